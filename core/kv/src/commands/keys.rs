//! Commands about keys, whatever their values.

use htring_resp::{integer, wrong_arity};

use super::arguments::{database_of, integer_arg, is, keyword};
use super::condition::Comparison;
use super::context::check_room;
use super::{Args, Done, Fault, NO_SUCH_KEY, Out, SYNTAX};
use crate::Op;
use crate::entry::Entry;
use crate::events::Class;
use crate::store::{DATABASES, Store, View};

const SAME_KEY: &str = "ERR source and destination objects are the same";

pub(super) async fn exists(view: View<'_>, keys: Args<'_>, out: &mut Out<'_>) -> Done {
    let mut count = 0;
    for key in keys.all {
        count += usize::from(view.get(key).is_some());
        view.meter().pace(0).await;
    }
    out.integer(count);
    Ok(())
}

pub(super) async fn type_of(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.status(view.get(args[0]).map_or("none", Entry::type_name));
    Ok(())
}

pub(super) async fn dbsize(view: View<'_>, _: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(view.totals().keys);
    Ok(())
}

pub(super) async fn del(store: &mut Store, keys: Args<'_>, out: &mut Out<'_>) -> Done {
    let mut count = 0;
    for key in keys.all {
        count += usize::from(store.delete(key));
        store.meter.pace(0).await;
    }
    out.integer(count);
    Ok(())
}

pub(super) async fn delex(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let applies = match (args.all, store.view().get(args[0])) {
        ([_], _) | ([_, _, _], None) => true,
        ([key, word, operand], _) => Comparison::parse(word)
            .ok_or("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE")?
            .holds(store.view(), key, operand)?,
        _ => return Err(wrong_arity("delex").into()),
    };
    out.flag(applies && store.delete(args[0]));
    Ok(())
}

pub(super) async fn rename(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (op, from, to) = (args.op, args[0], args[1]);
    let entry = store.view().get(from).ok_or(NO_SUCH_KEY)?.clone();
    let applies = from != to && (op == Op::Rename || store.view().get(to).is_none());
    if applies {
        store.remove(from);
        store.put_copy(to, &entry);
        store.notify(Class::GENERIC, "rename_from", from);
        store.notify(Class::GENERIC, "rename_to", to);
    }
    match op {
        Op::Rename => out.ok(),
        _ => out.flag(applies),
    }
    Ok(())
}

pub(super) async fn flush(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    match args.all {
        [] => {}
        [mode] => keyword(mode, &[("sync", ()), ("async", ())]).ok_or(SYNTAX)?,
        _ => return Err(SYNTAX.into()),
    }
    let selected = store.request.database;
    let numbers = if args.op == Op::Flushall { 0..DATABASES } else { selected..selected + 1 };
    numbers.for_each(|number| store.flush(number));
    out.ok();
    Ok(())
}

/// Gives a key of another database the value of `entry`.
fn put_in(store: &mut Store, database: usize, key: &[u8], entry: &Entry, event: &'static str) {
    let selected = std::mem::replace(&mut store.request.database, database);
    store.put_copy(key, entry);
    store.notify(Class::GENERIC, event, key);
    store.request.database = selected;
}

/// The copy of a collection shares its memory until one of them changes, and counts in full.
pub(super) async fn copy(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (view, from, to) = (store.view(), args[0], args[1]);
    let (mut database, mut replaces, mut words) = (view.database, false, args[2..].iter());
    while let Some(word) = words.next() {
        if is(word, "db") {
            database = database_of(integer_arg(words.next().ok_or(SYNTAX)?)?)?;
        } else {
            replaces = is(word, "replace").then_some(true).ok_or(SYNTAX)?;
        }
    }
    if (database, to) == (view.database, from) {
        return Err(SAME_KEY.into());
    }
    let is_free = replaces || View { database, ..view }.get(to).is_none();
    let entry = view.get(from).filter(|_| is_free).cloned();
    if let Some(entry) = &entry {
        check_room(store, entry.counted_bytes() + to.len() as u64)?;
        put_in(store, database, to, entry, "copy_to");
    }
    out.flag(entry.is_some());
    Ok(())
}

pub(super) async fn move_key(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (view, key, database) = (store.view(), args[0], database_of(integer_arg(args[1])?)?);
    if database == view.database {
        return Err(SAME_KEY.into());
    }
    let entry = view.get(key).filter(|_| View { database, ..view }.get(key).is_none()).cloned();
    if let Some(entry) = &entry {
        store.remove(key);
        store.notify(Class::GENERIC, "move_from", key);
        put_in(store, database, key, entry, "move_to");
    }
    out.flag(entry.is_some());
    Ok(())
}

pub(super) async fn swapdb(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let number = |at: usize, which| {
        let number = integer(args[at]).and_then(|number| i32::try_from(number).ok());
        number.ok_or_else(|| Fault::from(format!("ERR invalid {which} DB index")))
    };
    let (first, second) = (number(0, "first")?, number(1, "second")?);
    let (first, second) = (database_of(first.into())?, database_of(second.into())?);
    if first != second {
        store.swap([first, second]);
    }
    out.ok();
    Ok(())
}

//! Commands that read and write values.

use super::arguments::{integer_arg, keyword, pairs};
use super::condition::{self, Comparison};
use super::expiry::{self, Unit};
use super::{Args, Done, Fault, MAX_VALUE_BYTES, Out, SYNTAX, framed_bytes};
use crate::Op;
use crate::events::Class;
use crate::meter::{ARGUMENT, Meter};
use crate::store::{Expiry, Store, View};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Missing,
    Exists,
    Compare(Comparison),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    Keep,
    Persist,
    Until(Unit),
}

/// The options of SET and GETEX. A choice comes with its operand, which is empty if it has none.
#[derive(Default)]
struct Options<'a> {
    condition: Option<(Condition, &'a [u8])>,
    lifetime: Option<(Lifetime, &'a [u8])>,
    get: bool,
}

impl<'a> Options<'a> {
    async fn parse(op: Op, args: &[&'a [u8]], meter: &Meter) -> Option<Self> {
        /// An option may be repeated, but not joined by another of its group.
        fn choose<'a, T: PartialEq>(group: &mut Option<(T, &'a [u8])>, new: (T, &'a [u8])) -> bool {
            group.take().is_none_or(|old| old.0 == new.0) && group.replace(new).is_none()
        }

        let (mut options, mut words) = (Options::default(), args.iter().copied());
        while let Some(word) = words.next() {
            let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
            let presence = keyword(word, &[("nx", Condition::Missing), ("xx", Condition::Exists)]);
            let allowed = if let Some(unit) = Unit::parse(word) {
                choose(&mut options.lifetime, (Lifetime::Until(unit), words.next()?))
            } else if op == Op::Getex {
                is("persist") && choose(&mut options.lifetime, (Lifetime::Persist, b""))
            } else if let Some(presence) = presence {
                choose(&mut options.condition, (presence, b""))
            } else if let Some(comparison) = Comparison::parse(word) {
                choose(&mut options.condition, (Condition::Compare(comparison), words.next()?))
            } else if is("get") {
                options.get = true;
                true
            } else {
                is("keepttl") && choose(&mut options.lifetime, (Lifetime::Keep, b""))
            };
            allowed.then_some(())?;
            meter.pace(ARGUMENT).await;
        }
        Some(options)
    }

    fn expiry(&self, op: Op, view: View) -> Result<Option<Expiry>, Fault> {
        Ok(match self.lifetime {
            None => None,
            Some((Lifetime::Keep, _)) => Some(Expiry::Keep),
            Some((Lifetime::Persist, _)) => Some(Expiry::NEVER),
            Some((Lifetime::Until(unit), amount)) => {
                Some(Expiry::At(unit.option_ms(op, amount, view)?))
            }
        })
    }
}

pub(super) async fn get(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.value(view.string(args[0])?)
}

pub(super) async fn digest(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let value = view.string(args[0])?;
    view.meter().charge(value.map_or(0, <[u8]>::len));
    out.value(value.map(condition::digest).as_deref())
}

fn put(store: &mut Store, key: &[u8], value: &[u8], expiry: Expiry) {
    store.set(key, value, expiry);
    store.notify(Class::STRING, "set", key);
    if !matches!(expiry, Expiry::Keep | Expiry::NEVER) {
        store.notify(Class::GENERIC, "expire", key);
    }
}

/// SET without options.
pub(crate) fn plain_set(store: &mut Store, [key, value]: [&[u8]; 2], out: &mut Out<'_>) {
    put(store, key, value, Expiry::NEVER);
    out.ok();
}

pub(super) async fn set(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    if let [key, value] = *args.all {
        plain_set(store, [key, value], out);
        return Ok(());
    }
    set_with(store, &args, out).await
}

pub(super) async fn getset(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    set_with(store, &[args[0], args[1], b"get"], out).await
}

async fn set_with(store: &mut Store, args: &[&[u8]], out: &mut Out<'_>) -> Done {
    let (key, value) = (args[0], args[1]);
    let options = Options::parse(Op::Set, &args[2..], &store.meter).await.ok_or(SYNTAX)?;
    let expiry = options.expiry(Op::Set, store.view())?.unwrap_or(Expiry::NEVER);
    let view = store.view();
    let old = if options.get { view.string(key)? } else { None };
    let applies = match options.condition {
        None => true,
        Some((Condition::Missing, _)) => view.get(key).is_none(),
        Some((Condition::Exists, _)) => view.get(key).is_some(),
        Some((Condition::Compare(comparison), operand)) => comparison.holds(view, key, operand)?,
    };
    match (options.get, applies) {
        (true, _) => out.value(old)?,
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    if applies {
        put(store, key, value, expiry);
    }
    Ok(())
}

pub(super) async fn setex(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let expires_ms = Unit::of(args.op).option_ms(args.op, args[1], store.view())?;
    put(store, args[0], args[2], Expiry::At(expires_ms));
    out.ok();
    Ok(())
}

pub(super) async fn getex(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let options = Options::parse(Op::Getex, &args[1..], &store.meter).await.ok_or(SYNTAX)?;
    let Some(value) = store.view().string(args[0])? else { return out.value(None) };
    let expiry = options.expiry(Op::Getex, store.view())?;
    out.value(Some(value))?;
    match expiry {
        None | Some(Expiry::Keep) => {}
        Some(Expiry::NEVER) => _ = expiry::clear(store, args[0]),
        Some(Expiry::At(expires_ms)) => store.expire(args[0], expires_ms),
    }
    Ok(())
}

pub(super) async fn getdel(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let key = args[0];
    out.value(store.view().string(key)?)?;
    store.delete(key);
    Ok(())
}

pub(super) async fn mget(view: View<'_>, keys: Args<'_>, out: &mut Out<'_>) -> Done {
    let (mut values, mut reply_bytes) = (Vec::with_capacity(keys.len()), 0);
    for key in keys.all {
        let value = view.string(key).unwrap_or(None);
        values.push(value);
        reply_bytes += framed_bytes(value);
        view.meter().pace(0).await;
    }
    out.make_room(reply_bytes)?;
    out.array(values.len());
    for value in values {
        out.bulk_or_null(value);
        view.meter().pace(ARGUMENT + framed_bytes(value)).await;
    }
    Ok(())
}

async fn set_all(store: &mut Store, pairs: &[[&[u8]; 2]]) {
    for [key, value] in pairs {
        put(store, key, value, Expiry::NEVER);
        store.meter.pace(0).await;
    }
}

pub(super) async fn mset(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let pairs = pairs(Op::Mset, &args)?;
    set_all(store, pairs).await;
    out.ok();
    Ok(())
}

pub(super) async fn msetnx(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let pairs = pairs(Op::Msetnx, &args)?;
    for [key, _] in pairs {
        if store.view().get(key).is_some() {
            out.flag(false);
            return Ok(());
        }
        store.meter.pace(0).await;
    }
    set_all(store, pairs).await;
    out.flag(true);
    Ok(())
}

fn length(view: View, key: &[u8]) -> Result<usize, Fault> {
    Ok(view.string(key)?.map_or(0, <[u8]>::len))
}

pub(super) async fn strlen(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(length(view, args[0])?);
    Ok(())
}

pub(super) async fn getrange(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (first, last) = (integer_arg(args[1])?, integer_arg(args[2])?);
    let value = view.string(args[0])?.unwrap_or_default();
    let len = value.len() as i64;
    let place = |index: i64| if index < 0 { (index + len).max(0) } else { index };
    let range = place(first) as usize..place(last).saturating_add(1).min(len) as usize;
    let backwards = last < first && first < 0;
    out.value(Some(value.get(range).filter(|_| !backwards).unwrap_or_default()))
}

fn write_at(store: &mut Store, key: &[u8], offset: usize, part: &[u8]) -> Done {
    if offset.saturating_add(part.len()) > MAX_VALUE_BYTES {
        return Err("ERR string exceeds maximum allowed size (proto-max-bulk-len)".into());
    }
    store.write_at(key, offset, part);
    Ok(())
}

pub(super) async fn append(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let offset = length(store.view(), args[0])?;
    write_at(store, args[0], offset, args[1])?;
    store.notify(Class::STRING, "append", args[0]);
    out.integer(offset + args[1].len());
    Ok(())
}

pub(super) async fn setrange(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let offset =
        usize::try_from(integer_arg(args[1])?).map_err(|_| "ERR offset is out of range")?;
    length(store.view(), args[0])?;
    if !args[2].is_empty() {
        write_at(store, args[0], offset, args[2])?;
        store.notify(Class::STRING, "setrange", args[0]);
    }
    strlen(store.view(), args, out).await
}

//! Hashes.

use htring_resp::integer;

use super::arguments::{integer_arg, pairs};
use super::{Args, Done, Fault, Op, Out};
use crate::float::Number;
use crate::meter::{FLOAT_SUM, LOOKUP};
use crate::store::{Store, View};
use crate::types::Hash;

fn field<'a>(view: View<'a>, args: Args) -> Result<Option<&'a [u8]>, Fault> {
    Ok(view.collection::<Hash>(args[0])?.and_then(|hash| hash.get(args[1])))
}

pub(super) async fn hget(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.item(field(view, args)?, view.meter()).await
}

pub(super) async fn hexists(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.flag(field(view, args)?.is_some());
    Ok(())
}

pub(super) async fn hstrlen(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(field(view, args)?.map_or(0, <[u8]>::len));
    Ok(())
}

pub(super) async fn hlen(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(view.collection::<Hash>(args[0])?.map_or(0, |hash| hash.len()));
    Ok(())
}

pub(super) async fn hmget(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let hash = view.collection::<Hash>(args[0])?;
    out.array(args.len() - 1);
    for name in &args[1..] {
        view.meter().charge(LOOKUP);
        out.item(hash.and_then(|hash| hash.get(name)), view.meter()).await?;
    }
    Ok(())
}

pub(super) async fn hgetall(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let hash = view.collection::<Hash>(args[0])?;
    match hash.map_or(0, |hash| hash.len()) {
        len if args.op == Op::Hgetall => out.map(len),
        len => out.array(len),
    }
    let strings = hash.into_iter().flat_map(|hash| hash.iter()).flat_map(|(name, value)| {
        [(args.op != Op::Hvals).then_some(name), (args.op != Op::Hkeys).then_some(value)]
    });
    out.items(strings.flatten(), view.meter()).await
}

pub(super) async fn hset(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let pairs = pairs(args.op, &args[1..])?;
    let (mut hash, mut added) = (store.edit::<Hash>(args[0])?, 0);
    for [name, value] in pairs {
        added += usize::from(hash.set(name, value));
        hash.pace(LOOKUP + name.len() + value.len()).await;
    }
    hash.written("hset");
    match args.op {
        Op::Hmset => out.ok(),
        _ => out.integer(added),
    }
    Ok(())
}

pub(super) async fn hsetnx(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    if field(store.view(), args)?.is_none() {
        return hset(store, args, out).await;
    }
    out.flag(false);
    Ok(())
}

pub(super) async fn hincrby(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let amount = integer_arg(args[2])?;
    let mut hash = store.edit::<Hash>(args[0])?;
    let old =
        hash.get(args[1]).map_or(Some(0), integer).ok_or("ERR hash value is not an integer")?;
    let new = old.checked_add(amount).ok_or("ERR increment or decrement would overflow")?;
    hash.set(args[1], itoa::Buffer::new().format(new).as_bytes());
    hash.written("hincrby");
    out.integer(new);
    Ok(())
}

pub(super) async fn hincrbyfloat(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    store.meter.charge(FLOAT_SUM);
    let amount = Number::parse(args[2]).ok_or("ERR value is not a valid float")?;
    if !amount.is_finite() {
        return Err("ERR value is NaN or Infinity".into());
    }
    let mut hash = store.edit::<Hash>(args[0])?;
    let old = Number::parse(hash.get(args[1]).unwrap_or(b"0"));
    let new = old.ok_or("ERR hash value is not a float")?.add_to_text(amount);
    let new = new.ok_or("ERR increment would produce NaN or Infinity")?;
    out.value(Some(new.as_bytes()))?;
    hash.set(args[1], new.as_bytes());
    hash.written("hincrbyfloat");
    Ok(())
}

pub(super) async fn hdel(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    super::remove_members(store, args, (|it: &mut Hash, name: &[u8]| it.remove(name), LOOKUP), out)
        .await
}

//! The INCR and DECR family.

use super::arguments::integer_arg;
use super::{Args, Done, Out, framed_bytes};
use crate::events::Class;
use crate::float::Number;
use crate::meter::FLOAT_SUM;
use crate::store::{Expiry, Store};

fn add(store: &mut Store, key: &[u8], amount: i64, out: &mut Out) -> Done {
    let old = store.view().string(key)?.map_or(Ok(0), integer_arg)?;
    let new = old.checked_add(amount).ok_or("ERR increment or decrement would overflow")?;
    store.set(key, itoa::Buffer::new().format(new).as_bytes(), Expiry::Keep);
    store.notify(Class::STRING, "incrby", key);
    out.integer(new);
    Ok(())
}

pub(super) async fn incr(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    add(store, args[0], 1, out)
}

pub(super) async fn decr(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    add(store, args[0], -1, out)
}

pub(super) async fn incrby(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    add(store, args[0], integer_arg(args[1])?, out)
}

pub(super) async fn decrby(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let amount = integer_arg(args[1])?.checked_neg().ok_or("ERR decrement would overflow")?;
    add(store, args[0], amount, out)
}

pub(super) async fn incrbyfloat(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    store.meter.charge(FLOAT_SUM);
    let number = |text| Number::parse(text).ok_or("ERR value is not a valid float");
    let old = number(store.view().string(args[0])?.unwrap_or(b"0"))?;
    let new = old.add_to_text(number(args[1])?);
    let new = new.ok_or("ERR increment would produce NaN or Infinity")?.into_bytes();
    out.make_room(framed_bytes(Some(&new)))?;
    store.set(args[0], &new, Expiry::Keep);
    store.notify(Class::STRING, "incrbyfloat", args[0]);
    out.bulk(new);
    Ok(())
}

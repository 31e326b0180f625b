//! The EXPIRE and TTL families.
//!
//! The store keeps the cluster's time. A date that a client gives or gets is in real time, which is
//! behind that by the store's lead.

use htring_resp::printable;

use super::arguments::{integer_arg, keyword};
use super::{Args, Done, Fault, Out};
use crate::Op;
use crate::entry::NEVER;
use crate::meter::ARGUMENT;
use crate::store::{Store, View};

/// A way to name a time, called after SET's option for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Ex,
    Px,
    Exat,
    Pxat,
}

impl Unit {
    pub(super) fn parse(word: &[u8]) -> Option<Unit> {
        let words =
            [("ex", Unit::Ex), ("px", Unit::Px), ("exat", Unit::Exat), ("pxat", Unit::Pxat)];
        keyword(word, &words)
    }

    /// The unit in which a command takes or gives its time.
    pub(super) fn of(op: Op) -> Unit {
        match op {
            Op::Ttl | Op::Expire | Op::Setex => Unit::Ex,
            Op::Expiretime | Op::Expireat => Unit::Exat,
            Op::Pexpiretime | Op::Pexpireat => Unit::Pxat,
            _ => Unit::Px,
        }
    }

    fn step_ms(self) -> u32 {
        if matches!(self, Unit::Ex | Unit::Exat) { 1000 } else { 1 }
    }

    fn is_date(self) -> bool {
        matches!(self, Unit::Exat | Unit::Pxat)
    }

    /// The cluster's time that an amount of 0 names.
    fn origin_ms(self, view: View) -> u64 {
        if self.is_date() { view.store.lead_ms } else { view.now_ms() }
    }

    /// The cluster's time that `amount` names, or 0 if that is earlier.
    fn to_ms(self, amount: i64, view: View) -> Option<u64> {
        let (ms, origin_ms) = (amount.checked_mul(self.step_ms().into())?, self.origin_ms(view));
        // Redis takes any time that fits its integers. The lead must not change which dates do.
        let fits = self.is_date() || ms.checked_add_unsigned(origin_ms).is_some();
        fits.then(|| origin_ms.saturating_add_signed(ms))
    }

    /// The time that an option of SET or GETEX names. Unlike EXPIRE, they want a positive amount.
    pub(super) fn option_ms(self, op: Op, amount: &[u8], view: View) -> Result<u64, Fault> {
        let amount = integer_arg(amount)?;
        self.to_ms(amount, view).filter(|_| amount > 0).ok_or_else(|| invalid_time(op))
    }
}

fn invalid_time(op: Op) -> Fault {
    format!("ERR invalid expire time in '{}' command", op.spec().name).into()
}

pub(super) async fn expire(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (op, unit) = (args.op, Unit::of(args.op));
    let mut given = [false; 4];
    for word in &args[2..] {
        let index = keyword(word, &[("nx", 0), ("xx", 1), ("gt", 2), ("lt", 3)]);
        given[index.ok_or_else(|| format!("ERR Unsupported option {}", printable(word)))?] = true;
        store.meter.pace(ARGUMENT).await;
    }
    let [nx, xx, gt, lt] = given;
    if nx && (xx || gt || lt) {
        return Err("ERR NX and XX, GT or LT options at the same time are not compatible".into());
    }
    if gt && lt {
        return Err("ERR GT and LT options at the same time are not compatible".into());
    }
    let new_ms = unit.to_ms(integer_arg(args[1])?, store.view());
    let new_ms = new_ms.ok_or_else(|| invalid_time(op))?;
    let applies = store.view().get(args[0]).is_some_and(|entry| {
        let old_ms = entry.expires_ms;
        (!nx || old_ms == NEVER)
            && (!xx || old_ms != NEVER)
            && (!gt || new_ms > old_ms)
            && (!lt || new_ms < old_ms)
    });
    if applies {
        store.expire(args[0], new_ms);
    }
    out.flag(applies);
    Ok(())
}

/// Returns whether the key had an expiry time.
pub(super) fn clear(store: &mut Store, key: &[u8]) -> bool {
    let expires = store.view().get(key).is_some_and(|entry| entry.expires_ms != NEVER);
    if expires {
        store.expire(key, NEVER);
    }
    expires
}

pub(super) async fn persist(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.flag(clear(store, args[0]));
    Ok(())
}

pub(super) async fn ttl(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (key, unit) = (args[0], Unit::of(args.op));
    let step_ms = u64::from(unit.step_ms());
    match view.get(key).map(|entry| entry.expires_ms) {
        None => out.integer(-2),
        Some(NEVER) => out.integer(-1),
        Some(ms) => {
            let since_origin_ms = ms.saturating_sub(unit.origin_ms(view));
            out.integer(since_origin_ms.saturating_add(step_ms / 2) / step_ms);
        }
    }
    Ok(())
}

pub(super) async fn time(view: View<'_>, _: Args<'_>, out: &mut Out<'_>) -> Done {
    let real_us = view.now_us.saturating_sub(view.store.lead_ms * 1000);
    out.array(2);
    out.bulk((real_us / 1_000_000).to_string());
    out.bulk((real_us % 1_000_000).to_string());
    Ok(())
}

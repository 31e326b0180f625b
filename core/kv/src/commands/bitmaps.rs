//! Strings as rows of bits. Bit 0 is the highest of the first byte.

use std::ops::Range;

use htring_resp::integer;

use super::arguments::{integer_arg, keyword};
use super::bounds::entry;
use super::context::check_room;
use super::{Args, Done, Fault, MAX_VALUE_BYTES, Out, SYNTAX};
use crate::events::Class;
use crate::store::{Expiry, Store, View};

/// The work between two looks at the meter.
const STEP_BYTES: usize = 64 << 10;

/// An offset at which `width` bits fit a value.
pub(super) fn check_offset(offset: Option<i64>, width: usize) -> Result<usize, Fault> {
    let offset = offset.and_then(|offset| usize::try_from(offset).ok());
    let offset = offset.filter(|&offset| offset + width <= 8 * MAX_VALUE_BYTES);
    Ok(offset.ok_or("ERR bit offset is not an integer or out of range")?)
}

fn bit(value: &[u8], offset: usize) -> bool {
    value.get(offset / 8).is_some_and(|byte| byte & (0x80 >> (offset % 8)) != 0)
}

/// Checks that the string `old` may grow to `len`.
pub(super) fn check_growth(store: &Store, key: &[u8], old: Option<&[u8]>, len: usize) -> Done {
    check_room(store, old.map_or(entry(key, len), |old| len.saturating_sub(old.len()) as u64))
}

pub(super) async fn getbit(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    // Redis's strings are longer, and all that is beyond ours is zero.
    let offset = integer(args[1]).filter(|offset| (0..1 << 32).contains(offset));
    let offset = offset.map_or_else(|| check_offset(None, 1), |offset| Ok(offset as usize))?;
    out.flag(bit(view.string(args[0])?.unwrap_or_default(), offset));
    Ok(())
}

pub(super) async fn setbit(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (key, offset) = (args[0], check_offset(integer(args[1]), 1)?);
    let new = keyword(args[2], &[("0", false), ("1", true)]);
    let new = new.ok_or("ERR bit is not an integer or out of range")?;
    let value = store.view().string(key)?;
    check_growth(store, key, value, offset / 8 + 1)?;
    let (byte, mask) = (value.and_then(|it| it.get(offset / 8)).copied(), 0x80 >> (offset % 8));
    let old = byte.unwrap_or(0) & mask != 0;
    if byte.is_none() || old != new {
        store.write_at(key, offset / 8, &[byte.unwrap_or(0) & !mask | (mask * u8::from(new))]);
        store.notify(Class::STRING, "setbit", key);
    }
    out.flag(old);
    Ok(())
}

/// The bits from `first` to `last`, which count in `unit` and from the end if they are negative.
fn bits(value: &[u8], first: i64, last: i64, unit: Option<&&[u8]>) -> Result<Range<usize>, Fault> {
    let width = unit.map_or(Some(8), |it| keyword(it, &[("byte", 8), ("bit", 1)])).ok_or(SYNTAX)?;
    let len = (value.len() * 8 / width) as i64;
    let place = |index: i64| if index < 0 { (index + len).max(0) } else { index.min(len) };
    Ok(place(first) as usize * width..(place(last) + 1).min(len) as usize * width)
}

/// The bits before the first whole byte, the whole bytes, and the bits after them.
fn split(bits: Range<usize>) -> (Range<usize>, Range<usize>, Range<usize>) {
    match bits.start.div_ceil(8)..bits.end / 8 {
        bytes if bytes.is_empty() => (bits, 0..0, 0..0),
        bytes => (bits.start..bytes.start * 8, bytes.clone(), bytes.end * 8..bits.end),
    }
}

pub(super) async fn bitcount(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let Some(value) = view.string(args[0])? else {
        out.integer(0);
        return Ok(());
    };
    let (head, bytes, tail) = split(match args[1..] {
        [] => 0..value.len() * 8,
        [first, last] | [first, last, _] => match (integer_arg(first)?, integer_arg(last)?) {
            (first, last) if last < first && first < 0 => 0..0,
            (first, last) => bits(value, first, last, args.get(3))?,
        },
        _ => return Err(SYNTAX.into()),
    });
    let mut count = head.chain(tail).filter(|&offset| bit(value, offset)).count() as u64;
    for step in value[bytes].chunks(STEP_BYTES) {
        let (words, rest) = step.as_chunks();
        let ones = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones());
        count += u64::from(ones.chain(rest.iter().map(|byte| byte.count_ones())).sum::<u32>());
        view.meter().pace(step.len()).await;
    }
    out.integer(count);
    Ok(())
}

pub(super) async fn bitpos(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let wanted = match integer_arg(args[1])? {
        bit @ 0..=1 => bit == 1,
        _ => return Err("ERR The bit argument must be 1 or 0.".into()),
    };
    let Some(value) = view.string(args[0])? else {
        out.integer(-i8::from(wanted));
        return Ok(());
    };
    let index = |at: usize, default| args.get(at).map_or(Ok(default), |text| integer_arg(text));
    let range = match args.len() {
        ..=5 => bits(value, index(2, 0)?, index(3, -1)?, args.get(4))?,
        _ => return Err(SYNTAX.into()),
    };
    let (mut head, mut bytes, tail) = split(range.clone());
    let is_wanted = |&offset: &usize| bit(value, offset) == wanted;
    let mut found = head.find(is_wanted);
    while found.is_none() && !bytes.is_empty() {
        let step = &value[bytes.start..bytes.end.min(bytes.start + STEP_BYTES)];
        let at = step.iter().position(|&byte| byte != if wanted { 0 } else { u8::MAX });
        found = at.and_then(|at| ((bytes.start + at) * 8..).find(is_wanted));
        bytes.start += step.len();
        view.meter().pace(at.unwrap_or(step.len())).await;
    }
    // Without an end, the string counts as followed by zeros.
    let beyond = (!wanted && args.len() < 4 && !range.is_empty()).then_some(range.end);
    out.integer(
        found.or_else(|| tail.clone().find(is_wanted)).or(beyond).map_or(-1, |it| it as i64),
    );
    Ok(())
}

pub(super) async fn bitop(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let name = keyword(args[0], &[("and", '&'), ("or", '|'), ("xor", '^'), ("not", '!')]);
    let (operator, key, sources) = (name.ok_or(SYNTAX)?, args[1], &args[2..]);
    if operator == '!' && sources.len() != 1 {
        return Err("ERR BITOP NOT must be called with a single source key.".into());
    }
    let mut result = Vec::new();
    for (index, source) in sources.iter().enumerate() {
        let value = store.view().string(source)?.unwrap_or_default();
        result.resize(result.len().max(value.len()), 0);
        let pairs = result.iter_mut().zip(value);
        match operator {
            '&' if index > 0 => {
                pairs.for_each(|(to, from)| *to &= from);
                result[value.len()..].fill(0);
            }
            '^' => pairs.for_each(|(to, from)| *to ^= from),
            '!' => pairs.for_each(|(to, from)| *to = !from),
            _ => pairs.for_each(|(to, from)| *to |= from),
        }
        store.meter.pace(result.len()).await;
    }
    if result.is_empty() {
        store.delete(key);
    } else {
        check_room(store, entry(key, result.len()))?;
        store.set(key, &result, Expiry::NEVER);
        store.notify(Class::STRING, "set", key);
    }
    out.integer(result.len());
    Ok(())
}

//! KEYS and the SCAN family.
//!
//! A cursor is the start of the next name's hash. So it means the same on every replica, however
//! the store has changed, and a name that stays is returned exactly once.

use std::borrow::Cow;

use htring_resp::double_text;

use super::arguments::{integer_arg, is};
use super::{Args, Done, Fault, MAX_VALUE_BYTES, Out, SYNTAX, framed_bytes};
use crate::glob::matches_paced;
use crate::meter::{ARGUMENT, Meter, VISIT};
use crate::store::View;
use crate::types::{Hash, Kind, Set, SortedSet, Table};
use crate::{MAX_REPLY_BYTES, Op};

/// The low bits of a SCAN cursor name the shard.
pub const CURSOR_SHARD_BITS: u32 = 6;
/// Without these bits of the hash a cursor has 53, and survives clients that keep it in a double.
const CURSOR_DROPPED_BITS: u32 = 17;
const INVALID_CURSOR: &str = "ERR invalid cursor";
const MAX_SCAN_COUNT: i64 = 10_000;
/// A match can take the product of a pattern's length and the name's.
pub const MAX_PATTERN_BYTES: usize = 1024;

/// Reads the cursor of a SCAN.
pub fn cursor(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

pub(super) fn check_pattern(pattern: &[u8]) -> Result<&[u8], Fault> {
    match pattern.len() {
        ..=MAX_PATTERN_BYTES => Ok(pattern),
        _ => Err(format!("ERR a pattern holds at most {MAX_PATTERN_BYTES} bytes").into()),
    }
}

/// A name, and the value that goes with it in the reply, if any.
type Item<'a> = (&'a [u8], Option<Cow<'a, [u8]>>);

/// Strings for a reply.
#[derive(Default)]
struct Found<'a> {
    strings: Vec<Cow<'a, [u8]>>,
    reply_bytes: usize,
}

impl<'a> Found<'a> {
    async fn offer(&mut self, item: Option<Item<'a>>, pattern: &[u8], meter: &Meter) {
        meter.pace(VISIT).await;
        if let Some((name, value)) = item
            && matches_paced(pattern, name, meter).await
        {
            for string in [Cow::Borrowed(name)].into_iter().chain(value) {
                self.reply_bytes += framed_bytes(Some(&string));
                self.strings.push(string);
            }
        }
    }

    async fn write(self, meter: &Meter, out: &mut Out<'_>) {
        out.array(self.strings.len());
        for string in self.strings {
            out.bulk(&string);
            meter.pace(VISIT + string.len()).await;
        }
    }
}

pub(super) async fn keys(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (mut found, pattern) = (Found::default(), check_pattern(args[0])?);
    for entry in view.walk(0) {
        let item = view.shows(entry).then_some((entry.key(), None));
        found.offer(item, pattern, view.meter()).await;
        if found.reply_bytes > MAX_REPLY_BYTES {
            break;
        }
    }
    out.make_room(found.reply_bytes)?;
    found.write(view.meter(), out).await;
    Ok(())
}

struct Scan<'a> {
    cursor: u64,
    pattern: &'a [u8],
    count: i64,
    type_name: Option<&'a [u8]>,
    with_values: bool,
}

impl<'a> Scan<'a> {
    /// `args` start with the cursor.
    async fn parse(op: Op, args: &[&'a [u8]], meter: &Meter) -> Result<Self, Fault> {
        let cursor = cursor(args[0]).ok_or(INVALID_CURSOR)?;
        let mut scan =
            Scan { cursor, pattern: b"*", count: 10, type_name: None, with_values: true };
        let mut words = args[1..].iter();
        while let Some(word) = words.next() {
            meter.pace(ARGUMENT).await;
            if op == Op::Hscan && is(word, "novalues") {
                scan.with_values = false;
                continue;
            }
            match words.next() {
                Some(operand) if is(word, "match") => scan.pattern = check_pattern(operand)?,
                Some(operand) if is(word, "type") && op == Op::Scan => {
                    scan.type_name = Some(operand)
                }
                Some(operand) if is(word, "count") && integer_arg(operand)? > 0 => {
                    scan.count = integer_arg(operand)?.min(MAX_SCAN_COUNT);
                }
                _ => return Err(SYNTAX.into()),
            }
        }
        Ok(scan)
    }

    fn first_hash(&self) -> u64 {
        (self.cursor >> CURSOR_SHARD_BITS) << CURSOR_DROPPED_BITS
    }

    /// `items` come after their hashes. A small collection gives all with the same, and so at once.
    async fn answer<'i>(
        &self,
        items: impl Iterator<Item = (u64, Option<Item<'i>>)>,
        meter: &Meter,
        out: &mut Out<'_>,
    ) -> Done {
        let (mut found, mut count, mut last_place, mut next) = (Found::default(), self.count, 0, 0);
        for (hash, item) in items {
            let place = hash >> CURSOR_DROPPED_BITS;
            if (count <= 0 || found.reply_bytes > MAX_VALUE_BYTES) && place != last_place {
                next = (place << CURSOR_SHARD_BITS) | (self.cursor % (1 << CURSOR_SHARD_BITS));
                break;
            }
            (count, last_place) = (count - 1, place);
            found.offer(item, self.pattern, meter).await;
        }
        out.make_room(found.reply_bytes)?;
        out.array(2);
        out.bulk(next.to_string());
        found.write(meter, out).await;
        Ok(())
    }
}

pub(super) async fn scan(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let scan = Scan::parse(args.op, &args, view.meter()).await?;
    let items = view.walk(scan.first_hash()).map(|entry| {
        let is_wanted = scan.type_name.is_none_or(|name| is(name, entry.type_name()));
        (entry.hash, (is_wanted && view.shows(entry)).then_some((entry.key(), None)))
    });
    scan.answer(items, view.meter(), out).await
}

fn scanned<'a, T: Kind>(view: View<'a>, args: Args) -> Result<Option<&'a T>, Fault> {
    cursor(args[1]).ok_or(INVALID_CURSOR)?;
    Ok(view.collection(args[0])?)
}

/// As in Redis, the options are not checked for a missing key.
async fn parse_for<'a>(exists: bool, args: Args<'a>, meter: &Meter) -> Result<Scan<'a>, Fault> {
    Scan::parse(args.op, if exists { &args.all[1..] } else { &args.all[1..2] }, meter).await
}

async fn scan_table(
    table: Option<&Table>,
    args: Args<'_>,
    meter: &Meter,
    out: &mut Out<'_>,
) -> Done {
    let scan = parse_for(table.is_some(), args, meter).await?;
    let small = table.into_iter().filter(|it| it.is_small()).flat_map(Table::iter);
    let large = table.into_iter().filter(|it| !it.is_small());
    let all = small.map(|it| (0, it)).chain(large.flat_map(|it| it.walk(scan.first_hash())));
    let with_values = args.op == Op::Hscan && scan.with_values;
    let items =
        all.map(|(hash, (name, value))| (hash, Some((name, with_values.then_some(value.into())))));
    scan.answer(items, meter, out).await
}

pub(super) async fn hscan(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    scan_table(scanned::<Hash>(view, args)?.map(|it| &**it), args, view.meter(), out).await
}

pub(super) async fn sscan(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    scan_table(scanned::<Set>(view, args)?.map(|it| &**it), args, view.meter(), out).await
}

pub(super) async fn zscan(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let set = scanned::<SortedSet>(view, args)?;
    let scan = parse_for(set.is_some(), args, view.meter()).await?;
    let small = set.into_iter().filter(|it| it.is_small()).flat_map(|it| it.range(0..it.len()));
    let large = set.into_iter().flat_map(|it| it.walk(scan.first_hash()));
    let items = small.map(|it| (0, it)).chain(large).map(|(hash, (member, score))| {
        (hash, Some((member, Some(double_text(score).into_bytes().into()))))
    });
    scan.answer(items, view.meter(), out).await
}

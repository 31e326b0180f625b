//! Streams and their consumer groups.

pub(super) mod claims;
pub(super) mod entries;
pub(super) mod groups;
pub(super) mod info;
pub(super) mod reads;

use htring_resp::printable;

use super::context::check_overdraft;
use super::{Done, Fault, Out};
use crate::meter::Meter;
use crate::store::{Draft, Store, View};
use crate::tree;
use crate::types::Stream;
use crate::types::stream::{Fields, Group, Id};

const INVALID_ID: &str = "ERR Invalid stream ID specified as stream command argument";

fn number(text: &[u8]) -> Result<u64, Fault> {
    Ok(str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(INVALID_ID)?)
}

/// An id whose sequence may be left out, and is then `sequence`.
fn parse_id_with(text: &[u8], sequence: u64) -> Result<Id, Fault> {
    Ok(match memchr::memchr(b'-', text) {
        None => Id { ms: number(text)?, sequence },
        Some(at) => Id { ms: number(&text[..at])?, sequence: number(&text[at + 1..])? },
    })
}

fn parse_id(text: &[u8]) -> Result<Id, Fault> {
    parse_id_with(text, 0)
}

/// The lowest id of a range.
fn parse_start(text: &[u8]) -> Result<Id, Fault> {
    match text {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        [b'(', id @ ..] => {
            Ok(parse_id(id)?.next().ok_or("ERR invalid start ID for the interval")?)
        }
        id => parse_id(id),
    }
}

/// The highest id of a range.
fn parse_end(text: &[u8]) -> Result<Id, Fault> {
    match text {
        b"-" | b"+" => parse_start(text),
        [b'(', id @ ..] => Ok(parse_id_with(id, u64::MAX)?
            .previous()
            .ok_or("ERR invalid end ID for the interval")?),
        id => parse_id_with(id, u64::MAX),
    }
}

fn write_id(id: Id, out: &mut Out) {
    out.bulk(id.to_string());
}

/// `fields` are missing if a pending entry has been deleted.
async fn write_entry(id: Id, fields: Option<Fields<'_>>, meter: &Meter, out: &mut Out<'_>) -> Done {
    out.array(2);
    out.item(Some(id.to_string().as_bytes()), meter).await?;
    let Some(strings) = fields.map(Fields::strings) else {
        out.null_array();
        return Ok(());
    };
    out.array(strings.len());
    out.items(strings, meter).await
}

async fn write_entries(
    (len, entries): (usize, impl Iterator<Item = (Id, Fields<'_>)>),
    meter: &Meter,
    out: &mut Out<'_>,
) -> Done {
    out.array(len);
    for (id, fields) in entries {
        write_entry(id, Some(fields), meter, out).await?;
    }
    Ok(())
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> String {
    format!("NOGROUP No such key '{}' or consumer group '{}'", printable(key), printable(group))
}

fn no_group(key: &[u8], group: &[u8]) -> Fault {
    let (key, group) = (printable(key), printable(group));
    format!("NOGROUP No such consumer group '{group}' for key name '{key}'").into()
}

fn find_group<'a>(
    view: View<'a>,
    key: &[u8],
    name: &[u8],
) -> Result<(&'a Stream, &'a Group), Fault> {
    let found = view.collection::<Stream>(key)?.and_then(|it| Some((it, it.groups.get(name)?)));
    Ok(found.ok_or_else(|| no_key_or_group(key, name))?)
}

/// Checks that there is room for `count` more pending entries.
fn check_pending(store: &Store, count: usize, consumer: &[u8]) -> Done {
    check_overdraft(store, tree::counted_bytes(2 * count, (count * (40 + consumer.len())) as u64))
}

/// Notes that a consumer has asked for entries, and makes it if it is new.
fn see_consumer(stream: &mut Draft<Stream>, [group, consumer]: [&[u8]; 2], is_active: bool) {
    let now_ms = stream.view().real_ms();
    if stream.groups.edit(group).see(consumer, now_ms, is_active) {
        stream.notify("xgroup-createconsumer");
    }
}

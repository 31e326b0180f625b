//! Streams and their consumer groups.

pub(super) mod claims;
pub(super) mod entries;
pub(super) mod groups;
pub(super) mod info;
pub(super) mod reads;
pub(super) mod retention;

use std::ops::RangeInclusive;

use htring_core::blobs::Unreadable;
use htring_resp::printable;

use super::context::check_overdraft;
use super::{Done, Fault, Out};
use crate::meter::Meter;
use crate::store::{Draft, Store, View};
use crate::tree;
use crate::types::stream::{Cursor, Found, Gap, Group, Id};
use crate::types::{End, Stream};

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

impl From<Gap> for Fault {
    fn from(Gap { ids, cause }: Gap) -> Fault {
        let why = match cause {
            Unreadable::Lost => {
                "were lost before a restore; trim the stream, or read on after them"
            }
            Unreadable::Damaged => "are damaged on this node's disk; its status names the file",
        };
        format!("ERR the entries from {} to {} {why}", ids.start(), ids.end()).into()
    }
}

fn write_id(id: Id, out: &mut Out) {
    out.bulk(id.text(&mut [0; _]));
}

/// A stream, and the means to read it.
struct Entries<'a> {
    stream: &'a Stream,
    cursor: Cursor,
    meter: &'a Meter,
}

impl<'a> Entries<'a> {
    fn new(view: View<'a>, stream: &'a Stream) -> Self {
        Entries { stream, cursor: view.cursor(), meter: view.meter() }
    }

    async fn get(&mut self, id: Id) -> Result<Option<Found<'a>>, Fault> {
        let found = self.cursor.get(self.stream, id).await?;
        self.cursor.pace(self.meter, 0).await;
        Ok(found)
    }

    /// Takes the first entry among `ids` off them, counted from that end.
    async fn next(
        &mut self,
        ids: &mut RangeInclusive<Id>,
        from: End,
    ) -> Result<Option<Found<'a>>, Fault> {
        let found = self.cursor.next(self.stream, ids, from).await?;
        self.cursor.pace(self.meter, 0).await;
        Ok(found)
    }

    async fn write(&self, found: Found<'_>, out: &mut Out<'_>) -> Done {
        out.array(2);
        out.item(Some(found.id.text(&mut [0; _])), self.meter).await?;
        let body = self.cursor.body(self.stream, found).await?;
        let strings = body.fields().strings();
        out.array(strings.len());
        out.items(strings, self.meter).await
    }

    /// Writes the entry `id`. If it is pending, the stream may no longer have it.
    async fn write_one(&mut self, id: Id, out: &mut Out<'_>) -> Done {
        if let Some(found) = self.get(id).await? {
            return self.write(found, out).await;
        }
        out.array(2);
        out.item(Some(id.text(&mut [0; _])), self.meter).await?;
        out.null_array();
        Ok(())
    }

    /// Writes an array of up to `count` entries among `ids`, and shows `see` their ids.
    async fn write_range(
        &mut self,
        (mut ids, from, count): (RangeInclusive<Id>, End, usize),
        mut see: impl FnMut(Id),
        out: &mut Out<'_>,
    ) -> Done {
        // Mostly there are as many as were asked for, and then nothing has to be moved.
        let (start, expected, mut len) = (out.bytes.len(), count.min(self.stream.len()), 0);
        out.array(expected);
        let head = start..out.bytes.len();
        while len < count
            && let Some(found) = self.next(&mut ids, from).await?
        {
            see(found.id);
            self.write(found, out).await?;
            len += 1;
            if len == 1 {
                let room = out.limit.saturating_sub(out.bytes.len());
                let likely = (out.bytes.len() - head.end).saturating_mul(expected);
                out.bytes.reserve(likely.min(room));
            }
        }
        if len != expected {
            out.replace(head, |head| head.array(len));
        }
        Ok(())
    }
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

//! Reading the shards' logs.

use std::io::Write;
use std::ops::Range;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::{Result, bail};
use htring_io::{Client, Cursor, Error, Time};

use super::start::Start;
use super::stream::outlast;
use super::{Args, buffered_stdout, format};
use crate::cli::exit::usage;
use crate::cli::output::written;

/// Where to read from, and which of the first records to leave out.
struct Beginning {
    cursor: Cursor,
    skipped: u64,
    since: Time,
}

pub(super) fn print(args: &Args) -> Result<()> {
    let client = args.cluster.connect()?;
    let Beginning { cursor, mut skipped, since } = outlast(args, || begin(args, &client))?;
    let mut records = if args.follow { client.subscribe(&cursor) } else { client.replay(&cursor) };
    let mut out = buffered_stdout(args.follow)?;
    let mut printed = 0;
    while printed < args.most_records() {
        let next = match records.poll_next(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(next) => next,
            Poll::Pending => {
                written(out.flush())?;
                records.next()
            }
        };
        match next {
            None => break,
            Some(Ok(_)) if skipped > 0 => skipped -= 1,
            Some(Ok(record)) if record.time() < since => {}
            Some(Ok(record)) => {
                written(format::record(&mut out, &record, args.json))?;
                printed += 1;
            }
            Some(Err(Error::Refused(why))) if args.follow => tracing::warn!("{why}; trying again"),
            Some(Err(error @ Error::Refused(_))) if printed > 0 => {
                written(out.flush())?;
                bail!("{error}; to go on from here, use --from {}", records.cursor());
            }
            Some(Err(error)) => return written(out.flush()).and(Err(error.into())),
        }
    }
    written(out.flush())
}

fn begin(args: &Args, client: &Client) -> Result<Beginning> {
    let shards = args.shard.map_or(0..=client.shards() - 1, |shard| shard..=shard);
    let (mut skipped, mut since) = (0, Time::default());
    let cursor = match args.start.given().unwrap_or(Start::First) {
        Start::First => Cursor::first(shards),
        Start::End => Cursor::end(shards),
        Start::Number(offset) => shards.map(|shard| (shard, offset)).collect(),
        Start::Cursor(cursor) if args.shard.is_none() => cursor,
        Start::Cursor(_) => return Err(usage("a cursor names its shards; leave out --shard")),
        Start::Id(id) => return Err(usage(format_args!("{id} is a stream's id; add --stream"))),
        // Any one shard may hold them all, so each gives as many, and the merge finds the oldest.
        Start::Last(count) => {
            let tails = shards.map(|shard| Ok((shard, last_offsets(client, shard, count)?)));
            let tails = tails.collect::<Result<Vec<_>>>()?;
            skipped =
                tails.iter().map(|(_, it)| it.end - it.start).sum::<u64>().saturating_sub(count);
            tails.into_iter().map(|(shard, offsets)| (shard, offsets.start)).collect()
        }
        Start::Since(time) => {
            since = time;
            shards
                .map(|shard| Ok((shard, offset_at(client, shard, time)?)))
                .collect::<Result<_>>()?
        }
    };
    Ok(Beginning { cursor, skipped, since })
}

fn end_of(client: &Client, shard: u32) -> Result<u64> {
    let mut nothing = client.replay(&Cursor::end([shard]));
    nothing.next().transpose()?;
    Ok(nothing.cursor().offset(shard).expect("a replay that has ended knows where"))
}

/// The offsets of a shard's last `count` records, as far as it retains them.
fn last_offsets(client: &Client, shard: u32, count: u64) -> Result<Range<u64>> {
    let end = end_of(client, shard)?;
    let start = end.saturating_sub(count);
    match client.read(shard, start, 1, Duration::ZERO).wait() {
        Ok(_) => Ok(start..end),
        Err(Error::Trimmed { first_offset, .. }) => Ok(first_offset..end.max(first_offset)),
        Err(error) => Err(error.into()),
    }
}

/// The first retained offset whose record is not older than `time`. Within a shard time never goes
/// back, so a binary search finds it.
fn offset_at(client: &Client, shard: u32, time: Time) -> Result<u64> {
    let (mut low, mut high) = (0, end_of(client, shard)?);
    while low < high {
        let middle = low.midpoint(high);
        match client.read(shard, middle, 1, Duration::ZERO).wait() {
            Ok(found) if found.first().is_some_and(|it| it.time() < time) => low = middle + 1,
            Ok(_) => high = middle,
            Err(Error::Trimmed { first_offset, .. }) => low = first_offset,
            Err(error) => return Err(error.into()),
        }
    }
    Ok(low)
}

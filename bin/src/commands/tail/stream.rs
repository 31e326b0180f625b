//! Reading a stream, without changing it.

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use htring_io::Error;

use super::start::Start;
use super::{Args, buffered_stdout, format};
use crate::cli::exit::usage;
use crate::cli::interrupt;
use crate::cli::output::written;
use crate::commands::store::{Entry, Id, Stream};

/// A page holds about this much, going by the one before it.
const PAGE_BYTES: usize = 1 << 20;
const FIRST_PAGE_ENTRIES: usize = 16;

/// The native port has no blocking read of a stream. A follower asks again, less and less often.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// How many entries to ask for, and how long to wait when there were none.
pub(super) struct Pace {
    entries: usize,
    pause: Duration,
}

impl Pace {
    pub(super) fn new() -> Self {
        Self { entries: FIRST_PAGE_ENTRIES, pause: SHORTEST_PAUSE }
    }

    /// The size of the next page, if at most `left` entries are wanted.
    pub(super) fn page(&self, left: u64) -> usize {
        left.min(self.entries as u64) as usize
    }

    pub(super) fn saw(&mut self, page: &[Entry]) {
        let fields = page.iter().flat_map(|entry| &entry.fields);
        let bytes: usize = fields.map(|(name, value)| 64 + name.len() + value.len()).sum();
        if let Some(fitting) = (page.len() * PAGE_BYTES).checked_div(bytes) {
            *self = Self { entries: fitting.clamp(1, 4 * self.entries), pause: SHORTEST_PAUSE };
        }
    }

    pub(super) fn take_pause(&mut self) -> Duration {
        let next = LONGEST_PAUSE.min(2 * self.pause);
        std::mem::replace(&mut self.pause, next)
    }
}

/// With `--follow`, tries again for as long as the cluster is out of reach.
pub(super) fn outlast<T>(args: &Args, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(error) if args.follow && is_outage(&error) && !interrupt::requested() => {
                tracing::warn!("{error}; trying again");
                // Some refusals come at once.
                std::thread::sleep(Duration::from_millis(250));
            }
            result => return result,
        }
    }
}

fn is_outage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Refused(_) | Error::Unknown(_)))
}

/// The id of the last entry, or 0-0.
pub(super) fn last_id(stream: &Stream) -> Result<Id> {
    Ok(stream.range_back(Id::MAX, 1)?.first().map_or(Id::ZERO, |entry| entry.id))
}

/// The id after which the wanted entries come.
pub(super) fn id_before(stream: &Stream, start: &Start) -> Result<Id> {
    Ok(match *start {
        Start::First => Id::ZERO,
        Start::End | Start::Last(0) => last_id(stream)?,
        Start::Number(ms) => Id::at(ms).previous(),
        Start::Id(id) => id.previous(),
        Start::Since(time) => Id::at(time.as_micros() / 1000).previous(),
        Start::Cursor(_) => return Err(usage("a cursor is for the log; a stream takes an id")),
        Start::Last(mut left) => {
            let (mut before, mut pace) = (Id::MAX, Pace::new());
            while left > 0 {
                let page = stream.range_back(before, pace.page(left))?;
                let Some(oldest) = page.last() else { return Ok(Id::ZERO) };
                (before, left) = (oldest.id.previous(), left - page.len() as u64);
                pace.saw(&page);
            }
            before
        }
    })
}

pub(super) fn print(args: &Args, stream: &Stream) -> Result<()> {
    let start = args.start.given().unwrap_or(Start::First);
    let mut next = outlast(args, || id_before(stream, &start))?.next();
    let last = if args.follow { Id::MAX } else { last_id(stream)? };
    let (mut out, mut pace) = (buffered_stdout(args.follow)?, Pace::new());
    let mut left = args.most_records();
    while let Some(first) = next.filter(|&first| first <= last && left > 0) {
        let page = outlast(args, || stream.range(first, last, pace.page(left)))
            .with_context(|| format!("cannot read on; to go on from here, use --from {first}"))?;
        match page.last() {
            Some(newest) => (next, left) = (newest.id.next(), left - page.len() as u64),
            None if args.follow => std::thread::sleep(pace.take_pause()),
            None => break,
        }
        pace.saw(&page);
        written(page.iter().try_for_each(|entry| format::entry(&mut out, entry, args)))?;
        written(out.flush())?;
    }
    Ok(())
}

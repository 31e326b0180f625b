//! Fetching the retained entries that a snapshot made the log skip, and knowing when that is done.
//!
//! A node that calls its log complete gets a vote, and lets another node be removed. So it does
//! that only on evidence. However long a peer is silent, it may hold the only copy of the rest.

use std::time::Duration;

use htring_core::interface::Source;
use htring_core::types::{Instance, Moment, Offset};
use htring_wal::Disk;

use super::history;
use crate::event::StoreEvent;
use crate::fetch::{Fetcher, Lack, Pull};
use crate::state::{RetainedLog, Step};

/// A read can fail for a passing reason, so every node must fail at it for this long.
const UNREADABLE_PATIENCE: Duration = Duration::from_secs(30);

/// How the fetching has gone so far.
#[derive(Default)]
pub(super) struct Backfill {
    /// The entries before this have been given up.
    floor: Instance,
    /// An entry that no node gives, and since when.
    unreadable: Option<(Instance, Moment)>,
}

impl Backfill {
    /// Fetches one more file, or finds that the log is complete. Returns false if it has to wait.
    pub(super) async fn advance<D: Disk>(
        &mut self,
        log: &RetainedLog<D>,
        fetcher: &Fetcher<D>,
        disk_is_low: bool,
    ) -> Step<bool> {
        let (mut sources, first) = (fetcher.replica.sources(), log.first());
        let all_present = fetcher.replica.has_membership() && fetcher.replica.absent().is_empty();
        // Before offset 0 lie only commands, which the snapshot covers.
        let enough = first.offset == Offset(0) || log.suffices_from(first);
        let oldest = sources.iter().map(|source| source.first).min();
        let (mut next, mut end) =
            (oldest.unwrap_or(first.instance).max(self.floor).max(log.aged.get()), first.instance);
        for history in log.archive.histories() {
            if history.first.instance <= next {
                next = next.max(history.end.instance);
            } else {
                end = end.min(history.first.instance);
            }
        }
        if next >= first.instance || enough {
            // A peer whose log starts later may have older files, which it shows only once it has
            // closed the gap to them.
            let exhausted =
                all_present && sources.iter().all(|source| source.first <= first.instance);
            let done = enough || exhausted || sources.iter().any(|source| source.complete);
            if done {
                *self = Self::default();
                log.journal().set_incomplete(false);
                log.runtime.event(StoreEvent::Completed { first: first.offset });
            }
            return Ok(done);
        }
        if disk_is_low {
            return Ok(false);
        }

        let mut all_lack = all_present;
        sources.sort_by_key(|source| source.first > next);
        for source in &sources {
            match history::copy(log, fetcher, source, next, end).await? {
                Ok(end) => {
                    // Retention removes such a file at once, and it would be fetched for ever.
                    if log.suffices_from(end) {
                        self.floor = end.instance;
                    }
                    return Ok(true);
                }
                Err(lack) => all_lack &= lack != Lack::Silent,
            }
        }
        let since = self.unreadable.filter(|&(at, _)| at == next).map(|(_, since)| since);
        let since = since.unwrap_or(log.runtime.now());
        self.unreadable = all_lack.then_some((next, since));
        if all_lack
            && log.runtime.now() - since >= UNREADABLE_PATIENCE
            && let Some(readable) = next_readable(fetcher, &sources, next, end).await?
        {
            // The same entries are damaged on every node. Better a shorter log than no vote.
            self.floor = readable;
            log.runtime.event(StoreEvent::LogSkipped { first: next, end: readable });
            return Ok(true);
        }
        Ok(false)
    }
}

/// An instance up to `end` that follows right on one which all of `sources` lack, as they lack
/// `lost`. A log has no gaps, so it cannot start earlier. `None` if a source does not answer.
async fn next_readable<D: Disk>(
    fetcher: &Fetcher<D>,
    sources: &[Source],
    mut lost: Instance,
    mut end: Instance,
) -> Step<Option<Instance>> {
    while end - lost > 1 {
        let (middle, mut given) = (lost + (end - lost) / 2, false);
        for source in sources {
            match Pull::new(fetcher, source.node, middle).next(middle.next(), || false).await? {
                Ok(_) => given = true,
                Err(Lack::Silent) => return Ok(None),
                Err(_) => {}
            }
        }
        if given { end = middle } else { lost = middle }
    }
    Ok(Some(end))
}

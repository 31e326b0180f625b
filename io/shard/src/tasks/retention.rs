//! The task that removes what is no longer kept: old segments, history files, snapshots and blobs.

use std::rc::Rc;
use std::time::Duration;

use htring_core::types::{Instance, Moment};
use htring_core::wire::log::LogPosition;
use htring_wal::Disk;

use crate::event::StoreEvent;
use crate::state::{DiskSpace, Leases, ReplicaView, RetainedLog, Snapshots, Step, TICK};
use crate::store::{Summary, directory, snapshot};

/// Leases may hold this much of the log that would otherwise go, even if snapshots are small.
const MIN_HELD_BYTES: u64 = 64 << 20;

const ASIDE_PERIOD: Duration = Duration::from_secs(1);

/// All that decides how far the log may be cut.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Policy {
    summary: Summary,
    first: LogPosition,
    /// A restart needs the entries from here on.
    snapshot: Instance,
    /// Those who copy the log would like the entries from here on, and how much they may hold.
    leased: Option<Instance>,
    held_bytes: u64,
    retention_bytes: Option<u64>,
    aged: Instance,
    /// By how much the files are too large.
    excess_bytes: u64,
}

impl Policy {
    /// Whether the entries before `cut`, in a file of `size_bytes`, may go, leases aside.
    fn allows(&mut self, cut: LogPosition, size_bytes: u64) -> bool {
        let left_bytes = self.summary.stored.bytes.saturating_sub(cut.bytes);
        let expired = self.retention_bytes.is_some_and(|retention| left_bytes >= retention)
            || cut.instance <= self.aged;
        // Commands that a snapshot covers serve no reader, only a peer that lags.
        let no_records = !self.summary.incomplete && cut.offset <= self.first.offset;
        let allowed =
            cut.instance <= self.snapshot && (expired || no_records && self.excess_bytes > 0);
        self.excess_bytes = self.excess_bytes.saturating_sub(size_bytes);
        allowed
    }

    /// How many of the last `files` stay for a lease. Each comes as its end and its size.
    fn held(&self, files: &[(Instance, u64)]) -> usize {
        let mut held_bytes = 0;
        let is_held = |&&(end, size_bytes): &&(Instance, u64)| {
            let fits = held_bytes < self.held_bytes;
            held_bytes += size_bytes;
            fits && self.leased.is_some_and(|leased| leased < end)
        };
        files.iter().rev().take_while(is_held).count()
    }
}

pub(crate) struct Retention<D: Disk> {
    pub(crate) log: Rc<RetainedLog<D>>,
    pub(crate) snapshots: Rc<Snapshots<D>>,
    pub(crate) space: Rc<DiskSpace<D>>,
    pub(crate) leases: Rc<Leases>,
    pub(crate) replica: Rc<dyn ReplicaView>,
}

impl<D: Disk> Retention<D> {
    pub(crate) async fn run(self) -> Step {
        let runtime = &self.log.runtime;
        let (mut applied, mut looked_at) = (None, runtime.now());
        loop {
            runtime.sleep(TICK).await?;
            let policy = self.policy();
            let result = async {
                if applied != Some(policy) {
                    trim(&self.log, policy).await?;
                }
                if runtime.now() - looked_at >= ASIDE_PERIOD {
                    looked_at = runtime.now();
                    self.space.look_for_files_aside().await?;
                }
                self.remove_snapshots().await?;
                let is_held = |id| self.replica.blobs().is_some_and(|blobs| blobs.holds(id));
                self.snapshots.blobs.remove_obsolete(is_held).await
            };
            applied = runtime.tolerate(result.await, None).await?.map(|()| policy);
        }
    }

    fn policy(&self) -> Policy {
        let (log, tight, used_bytes) = (&self.log, self.space.is_tight(), self.space.used_bytes());
        let catalog = self.snapshots.catalog();
        // A copy may begin with a snapshot that is a whole period old. If it is faster than the
        // load, less than the snapshot's size is logged while it fetches that, or restores it.
        let copy_bytes = catalog.period_bytes(log.segment_bytes) + 2 * catalog.latest_bytes();
        let limit_bytes = if tight { 0 } else { log.retention_bytes.unwrap_or(u64::MAX) };
        Policy {
            summary: *log.journal().summary(),
            first: log.first(),
            snapshot: catalog.latest().unwrap_or_default(),
            leased: self.leases.lowest(log.runtime.now()).filter(|_| !tight),
            held_bytes: copy_bytes.max(MIN_HELD_BYTES),
            retention_bytes: log.retention_bytes,
            aged: log.aged.get(),
            excess_bytes: used_bytes.saturating_sub(limit_bytes),
        }
    }

    async fn remove_snapshots(&self) -> Step {
        let runtime = &self.log.runtime;
        loop {
            // On a full disk no reader keeps one.
            let now = if self.space.is_low() { Moment(u64::MAX) } else { runtime.now() };
            let Some(instance) = self.snapshots.catalog().take_obsolete(now) else { return Ok(()) };
            let name = snapshot::name_of(instance);
            if self.space.is_tight() {
                directory::remove(runtime.disk(), &name).await?;
                self.space.refill_reserve().await;
            } else {
                directory::remove_gently(runtime.disk(), &name).await?;
            }
        }
    }
}

async fn trim<D: Disk>(log: &RetainedLog<D>, mut policy: Policy) -> Step {
    let (written, first) = (log.wal.log(), policy.first);
    let histories = log.archive.histories().into_iter();
    let histories: Vec<_> =
        histories.take_while(|it| policy.allows(it.end, it.size_bytes)).collect();
    let mut files: Vec<_> = histories.iter().map(|it| (it.end.instance, it.size_bytes)).collect();

    let (segments, mut cuts) = (written.segments(), Vec::new());
    for pair in segments.windows(2) {
        let Some(state) = written.state_before(pair[1]).await? else { continue };
        let (before, size_bytes) =
            (Summary::decode(&state.note).stored, written.segment_bytes(pair[0]));
        if before.instance > policy.summary.base.instance {
            if !policy.allows(before, size_bytes) {
                break;
            }
            files.push((before.instance, size_bytes));
        }
        // Entries after the cut may name batches of the votes that were live at it.
        cuts.push((before, state.live_from.segment()));
    }
    let held = policy.held(&files);
    let held_segments = held.min(files.len() - histories.len());
    cuts.truncate(cuts.len() - held_segments);

    for history in &histories[..histories.len() - (held - held_segments)] {
        log.archive.forget(history);
        log.update_first();
        directory::remove(log.runtime.disk(), &history.name()).await?;
    }
    if let Some((base, kept)) = cuts.pop().filter(|&(_, kept)| kept > segments[0]) {
        assert!(
            base.instance <= policy.snapshot.max(policy.summary.base.instance),
            "a restart needs these entries"
        );
        log.journal().trim(base);
        log.update_first();
        // Or a restart would take the missing segments for damage.
        log.wal.sync().await?;
        log.wal.release(kept);
    }

    let now_first = log.first();
    if now_first.instance > first.instance {
        log.runtime.event(StoreEvent::Trimmed { first: now_first.offset });
    }
    Ok(())
}

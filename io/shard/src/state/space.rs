//! How much room the disk has, and the reserve that lets a full disk be emptied.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use htring_core::types::MAX_REQUEST_BYTES;
use htring_wal::{Access, Disk, Space};

use super::log::RetainedLog;
use super::runtime::Step;
use super::snapshots::{RESERVE, Snapshots};
use crate::event::StoreEvent;
use crate::store::directory::{self, ASIDE, Listing};

const MAX_RESERVE_BYTES: u64 = 4 << 20;
/// The disk is measured this often, and whenever the log has taken more of it.
const PERIOD: Duration = Duration::from_millis(100);

pub(crate) struct DiskSpace<D: Disk> {
    log: Rc<RetainedLog<D>>,
    snapshots: Rc<Snapshots<D>>,
    free_bytes: Cell<u64>,
    total_bytes: Cell<u64>,
    low: Cell<bool>,
    tight: Cell<bool>,
    /// The log has taken more of the disk since that was measured.
    outdated: Cell<bool>,
    reserve: Cell<Reserve>,
    has_files_aside: Cell<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reserve {
    /// It may be missing, or too small.
    Unsure,
    Held,
    /// A task is writing the file.
    Busy,
}

impl<D: Disk> DiskSpace<D> {
    pub(crate) fn new(log: Rc<RetainedLog<D>>, snapshots: Rc<Snapshots<D>>, all: &Listing) -> Self {
        let (free_bytes, total_bytes, low, tight, outdated) = Default::default();
        let aside = all.iter().any(|(name, bytes)| name.starts_with(ASIDE) && *bytes > 0);
        let (reserve, has_files_aside) = (Reserve::Unsure.into(), aside.into());
        Self {
            log,
            snapshots,
            free_bytes,
            total_bytes,
            low,
            tight,
            outdated,
            reserve,
            has_files_aside,
        }
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.free_bytes.get()
    }

    pub(crate) fn measured(&self) -> Space {
        Space { free_bytes: self.free_bytes.get(), total_bytes: self.total_bytes.get() }
    }

    /// The size of the log and the snapshots, to which `retention` applies.
    pub(crate) fn used_bytes(&self) -> u64 {
        self.log.size_bytes() + self.snapshots.catalog().size_bytes()
    }

    /// Clients' writes are refused.
    pub(crate) fn is_low(&self) -> bool {
        self.low.get()
    }

    /// It will soon be low, so nothing is kept that need not be.
    pub(crate) fn is_tight(&self) -> bool {
        self.tight.get()
    }

    /// Whether the directory holds the files of a former member.
    pub(crate) fn has_files_aside(&self) -> bool {
        self.has_files_aside.get()
    }

    /// Notices that the operator has removed those.
    pub(crate) async fn look_for_files_aside(&self) -> Step {
        if self.has_files_aside() {
            let listing = directory::list(self.log.runtime.disk()).await?;
            self.has_files_aside.set(listing.iter().any(|(name, _)| name.starts_with(ASIDE)));
        }
        Ok(())
    }

    /// Whether the next snapshot should go into the reserve. If so, call
    /// [`hold_reserve`](Self::hold_reserve) after it.
    pub(crate) fn lend_reserve(&self) -> bool {
        self.is_low() && self.reserve.replace(Reserve::Busy) != Reserve::Busy
    }

    /// Takes what the reserve lacks. Call it on freeing space, before another program takes that.
    pub(crate) async fn refill_reserve(&self) {
        if self.reserve.get() == Reserve::Unsure {
            self.hold_reserve().await;
        }
    }

    /// Makes the reserve, or cuts it back to its size after a snapshot that did not fit.
    pub(crate) async fn hold_reserve(&self) {
        let disk = self.log.runtime.disk();
        let bytes = (self.log.segment_bytes / 2).min(MAX_RESERVE_BYTES);
        self.reserve.set(Reserve::Busy);
        let held = async {
            let file = disk.open(RESERVE, Access::Write).await?;
            disk.allocate(&file, bytes).await?;
            disk.truncate(&file, bytes).await
        };
        self.reserve.set(if held.await.is_ok() { Reserve::Held } else { Reserve::Unsure });
    }

    pub(crate) fn log_grew(&self) {
        self.outdated.set(true);
        self.log.runtime.notify();
        self.log.runtime.wake();
    }

    /// The task that measures the disk, which can hang.
    pub(crate) async fn watch(self: Rc<Self>) -> Step {
        let runtime = &self.log.runtime;
        loop {
            runtime.within(PERIOD, || self.outdated.take().then_some(())).await?;
            if let Ok(space) = runtime.disk().measure().await {
                self.judge(space);
            }
            // The log's need comes first: a deletion must be decided before it can be in a
            // snapshot.
            if self.log.wal.last_room_bytes().is_none() {
                self.refill_reserve().await;
            }
        }
    }

    pub(crate) fn judge(&self, Space { free_bytes, total_bytes }: Space) {
        let RetainedLog { runtime, wal, segment_bytes, .. } = &*self.log;
        // Retention frees nothing until a new snapshot is written, beside the old one.
        let blobs = &self.snapshots.blobs;
        let snapshot_bytes =
            self.snapshots.catalog().next_bytes(*segment_bytes) + blobs.unwritten_bytes.get();
        // What has been taken from clients is never dropped, and deletions would wait behind it.
        let log_bytes = 2 * segment_bytes.max(&(MAX_REQUEST_BYTES as u64));
        let shards = u64::from(runtime.identity().shards);
        let reserve_bytes = (log_bytes * shards).min(total_bytes / 4) + snapshot_bytes * shards;
        // A snapshot that is being written uses the reserve up, as it is meant to.
        let free_bytes = free_bytes + self.snapshots.catalog().unpublished_bytes();
        // Some file systems, such as ramfs, report no size at all.
        let below = |bytes: u64| total_bytes > 0 && free_bytes < bytes;
        let low = below(reserve_bytes) || wal.last_room_bytes().is_some() || blobs.is_refused.get();
        self.free_bytes.set(free_bytes);
        self.total_bytes.set(total_bytes);
        self.tight.set(low || below(2 * reserve_bytes));
        match (self.low.replace(low), low) {
            (false, true) => runtime.event(StoreEvent::DiskLow { free_bytes }),
            (true, false) => runtime.event(StoreEvent::DiskRoomy {}),
            _ => {}
        }
    }
}

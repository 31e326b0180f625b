//! The task that keeps a recent snapshot. A node without a state machine fetches a replica's.

use std::rc::Rc;
use std::time::Duration;

use htring_core::StateMachine;
use htring_core::blobs::{Blobs, Manifest};
use htring_core::types::Instance;
use htring_core::wire::log::LogPosition;
use htring_wal::Disk;

use crate::event::StoreEvent;
use crate::fetch::Fetcher;
use crate::state::{DiskSpace, Driver, RESERVE, ReplicaView, RetainedLog, Snapshots, Step};

const TEMPORARY: &str = "snapshot-own.tmp";

/// On a full disk, a snapshot follows any change after this long, since that may free space.
const FULL_PAUSE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(250);
/// How long an acceptor waits for its log to reach a snapshot that it has fetched.
const LOG_PATIENCE: Duration = Duration::from_secs(10);
const BLOB_PATIENCE: Duration = Duration::from_secs(60);

/// The space of released blobs comes back after this long, if it is worth a snapshot.
const RELEASE_PAUSE: Duration = Duration::from_secs(2);
const SMALL_RELEASE_PAUSE: Duration = Duration::from_secs(600);
/// An acceptor cannot see that blobs are released, so it looks for a newer snapshot this often.
const LOOK_PAUSE: Duration = Duration::from_secs(5);

pub(crate) struct Snapshotter<D: Disk, M> {
    pub(crate) log: Rc<RetainedLog<D>>,
    pub(crate) snapshots: Rc<Snapshots<D>>,
    pub(crate) space: Rc<DiskSpace<D>>,
    pub(crate) fetcher: Rc<Fetcher<D>>,
    pub(crate) driver: Rc<Driver<D, M>>,
}

impl<D: Disk, M: StateMachine> Snapshotter<D, M> {
    pub(crate) async fn run(self) -> Step {
        let Self { log, snapshots, space, .. } = &self;
        let runtime = &log.runtime;
        let mut tried = (Instance::default(), runtime.now());
        loop {
            let due = || {
                let (delivered, mut catalog) = (log.end().instance, snapshots.catalog());
                if space.is_low() && delivered > tried.0 && runtime.now() - tried.1 >= FULL_PAUSE {
                    catalog.want(delivered);
                }
                let is_urgent = catalog.is_due(log.segment_bytes, delivered, space.is_tight());
                let logged_bytes = catalog.logged_bytes;
                drop(catalog);
                let due = is_urgent || self.may_free_blobs(runtime.now() - tried.1);
                due.then_some((delivered, logged_bytes, is_urgent))
            };
            let (delivered, logged_bytes, is_urgent) = runtime.until(due).await?;
            let name = if space.lend_reserve() { RESERVE } else { TEMPORARY };
            let result = match self.driver.make {
                Some(_) => self.take(name).await,
                None => self.fetch(name, is_urgent).await,
            };
            snapshots.catalog().written_bytes = 0;
            tried = (delivered, runtime.now());
            if name == RESERVE {
                space.hold_reserve().await;
            }
            match runtime.tolerate(result, Some(TEMPORARY)).await? {
                Some(true) => snapshots.catalog().logged_bytes -= logged_bytes,
                _ => runtime.sleep(PAUSE).await?,
            }
        }
    }

    /// Whether a snapshot is due for the sake of the blobs that it would leave out.
    fn may_free_blobs(&self, waited: Duration) -> bool {
        let Self { log, snapshots, driver, .. } = self;
        if driver.make.is_none() {
            let is_old = snapshots.latest() < Some(log.end().instance);
            return is_old && snapshots.blobs.size_bytes() > 0 && waited >= LOOK_PAUSE;
        }
        match driver.blobs().as_ref().map_or(0, Blobs::released_bytes) {
            0 => false,
            bytes if bytes >= snapshots.catalog().latest_bytes() => waited >= RELEASE_PAUSE,
            _ => waited >= SMALL_RELEASE_PAUSE,
        }
    }

    fn is_logged(&self, position: LogPosition) -> Option<()> {
        (self.log.end().instance >= position.instance).then_some(())
    }

    async fn take(&self, name: &str) -> Step<bool> {
        let runtime = &self.log.runtime;
        let began = runtime.now();
        let mut writer = self.snapshots.begin(name).await?;
        self.driver.finish_execution().await?;
        let position = self.driver.replica().log_position();
        let released = self.driver.blobs().map(|blobs| (blobs.released_bytes(), blobs));
        let pieces = self.driver.replica().snapshot();
        for piece in pieces {
            self.snapshots.catalog().written_bytes += piece.len() as u64;
            writer.push(&piece).await?;
            runtime.pace().await?;
        }
        writer.close().await?;
        runtime.until(|| self.is_logged(position)).await?;
        if !self.wait_for_blobs(&writer.head().1, position).await? {
            return Ok(false);
        }
        let bytes = self.snapshots.publish(writer, position).await?;
        released.inspect(|(bytes, blobs)| blobs.forget_released(*bytes));
        let took = runtime.now() - began;
        runtime.event(StoreEvent::SnapshotTaken { instance: position.instance, bytes, took });
        Ok(true)
    }

    /// Returns whether they all have their files. If not, a later snapshot may need fewer.
    async fn wait_for_blobs(&self, manifest: &Rc<Manifest>, at: LogPosition) -> Step<bool> {
        let (files, mut left) = (&self.snapshots.blobs, &manifest.blobs[..]);
        files.keep(manifest);
        let outcome = || {
            left = &left[left.iter().take_while(|&&id| files.has(id)).count()..];
            let is_overtaken = self.snapshots.latest() > Some(at.instance);
            (left.is_empty() || files.is_refused.get() || is_overtaken).then_some(left.is_empty())
        };
        Ok(self.log.runtime.within(BLOB_PATIENCE, outcome).await? == Some(true))
    }

    async fn fetch(&self, name: &str, is_urgent: bool) -> Step<bool> {
        let Self { log, snapshots, fetcher, .. } = self;
        let at_least = snapshots.latest().unwrap_or_default().next().max(log.first().instance);
        let mut sources = fetcher.replica.sources();
        sources.sort_by_key(|source| !source.has_machine);
        for node in sources.into_iter().map(|source| source.node) {
            if (is_urgent || fetcher.has_snapshot(node, at_least).await?)
                && let Some((writer, at)) =
                    fetcher.snapshot(node, at_least, snapshots, name).await?
                && log.runtime.within(LOG_PATIENCE, || self.is_logged(at)).await?.is_some()
            {
                let bytes = snapshots.publish(writer, at).await?;
                log.runtime.event(StoreEvent::SnapshotFetched {
                    node,
                    instance: at.instance,
                    bytes,
                });
                return Ok(true);
            }
        }
        Ok(false)
    }
}

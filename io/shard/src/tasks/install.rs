//! Puts a snapshot into the replica: this node's own at a start, or a peer's when the log is gone.

use std::cell::Cell;
use std::rc::Rc;

use htring_core::replica::Restore;
use htring_core::types::{Instance, NodeId};
use htring_core::{RestoreError, StateMachine};
use htring_wal::Disk;

use crate::event::StoreEvent;
use crate::fetch::{Fetcher, Pull};
use crate::state::{Driver, RetainedLog, Snapshots, Step};
use crate::store::ShardError;
use crate::store::snapshot::{self, SnapshotReader};

const TEMPORARY: &str = "snapshot-adopted.tmp";

/// What it takes to move the replica on by other means than the protocol.
pub(crate) struct Installer<D: Disk, M> {
    pub(crate) log: Rc<RetainedLog<D>>,
    pub(crate) snapshots: Rc<Snapshots<D>>,
    pub(crate) fetcher: Rc<Fetcher<D>>,
    pub(crate) driver: Rc<Driver<D, M>>,
    /// A task is adopting a snapshot.
    pub(crate) is_busy: Cell<bool>,
}

impl<D: Disk, M: StateMachine> Installer<D, M> {
    /// Moves the replica to a peer's snapshot, from `at_least` or later. Returns whether it did.
    /// Only the replay may ask to [extend the log](Self::extend_log), since no one else then writes it.
    pub(super) async fn adopt(
        &self,
        node: NodeId,
        at_least: Instance,
        extends_log: bool,
    ) -> Step<bool> {
        if self.is_busy.replace(true) {
            return Ok(false);
        }
        let attempt = async {
            let fetched = self.fetcher.snapshot(node, at_least, &self.snapshots, TEMPORARY);
            let Some((writer, position)) = fetched.await? else { return Ok(false) };
            let instance = position.instance;
            if extends_log {
                self.extend_log(node, instance).await?;
            }
            let bytes = self.snapshots.publish(writer, position).await?;
            self.log.runtime.event(StoreEvent::SnapshotFetched { node, instance, bytes });
            self.install(instance).await
        };
        let adopted = self.log.runtime.tolerate(attempt.await, Some(TEMPORARY)).await;
        self.is_busy.set(false);
        Ok(adopted? == Some(true))
    }

    /// Stores the entries up to a snapshot, if the peer has them. Then a node that only lost its
    /// own snapshot keeps its log, and need not fetch all of it again.
    async fn extend_log(&self, node: NodeId, end: Instance) -> Step {
        let mut pull = Pull::new(&self.fetcher, node, self.log.end().instance);
        while pull.next < end {
            let Ok(entries) = pull.next(end, || false).await? else { break };
            for entry in entries {
                self.driver.wait_for_room(&entry).await?;
                if entry.decision.before != self.log.end() {
                    return Ok(());
                }
                self.log.append(entry);
                self.driver.drain();
            }
        }
        Ok(())
    }

    /// Puts one of this node's snapshots into the replica. Returns false if it is damaged.
    pub(super) async fn install(&self, instance: Instance) -> Step<bool> {
        let Self { log, driver, .. } = self;
        let refused = |cause: RestoreError| ShardError::Restore {
            path: log.runtime.disk().path(&snapshot::name_of(instance)),
            cause: cause.to_string(),
        };
        let mut restore = Restore::new(driver.make.as_ref().map(|make| make()));
        let read = async |mut reader: SnapshotReader<D>| {
            let (first, manifest) = reader.first_piece().await?;
            restore.take(&first).map_err(refused)?;
            self.snapshots.note_manifest(instance, manifest.into());
            while restore.wants_more() {
                let Some(piece) = reader.next_piece().await? else { break };
                restore.take(&piece).map_err(refused)?;
                log.runtime.pace().await?;
            }
            Ok(reader.log_position)
        };
        let Some(position) = self.snapshots.read(instance, read).await? else { return Ok(false) };
        // The entries that the replica has delivered so far go into the log before it jumps.
        driver.drain();
        driver.replica().install(restore).map_err(refused)?;
        if position.instance > log.end().instance {
            log.journal().jump(position);
            log.update_first();
            // No heartbeat may show the new position beside the old claim to a complete log.
            driver.drain();
            log.runtime.event(StoreEvent::Jumped { instance });
        }
        log.runtime.notify();
        log.runtime.wake();
        Ok(true)
    }
}

//! Brings the replica up to the end of its own log: the newest good snapshot, then the entries.

use std::time::Duration;

use htring_core::StateMachine;
use htring_core::types::Instance;
use htring_wal::Disk;

use super::install::Installer;
use crate::event::StoreEvent;
use crate::interface::Effect;
use crate::state::Step;
use crate::store::{Miss, Seek, ShardError};

const READ_BYTES: usize = 1 << 20;
/// How long to wait for a hole to be repaired before asking for a snapshot from after it.
const REPAIR_TIME: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn run<D: Disk, M: StateMachine>(installer: &Installer<D, M>) -> Step {
    let Installer { log, snapshots, driver, .. } = installer;
    while let Some(latest) = snapshots.latest() {
        if installer.install(latest).await? {
            break;
        }
    }
    let mut replayed = 0;
    loop {
        let next = driver.replica().log_position().instance;
        if next >= log.end().instance {
            break;
        }
        let entries = match log.read(Seek::Instance(next), READ_BYTES).await? {
            Ok(entries) => entries,
            Err(miss) => {
                get_past(installer, miss).await?;
                continue;
            }
        };
        for entry in entries {
            log.runtime.until(|| (!driver.has_blob_backlog()).then_some(())).await?;
            if entry.instance() < driver.replica().log_position().instance {
                // A snapshot has taken the place of a command that could not read its blob.
                break;
            }
            replayed += 1;
            snapshots.catalog().logged(entry.size_bytes() as u64);
            log.runtime.queue(Effect::Delivered(entry.clone()));
            log.keep_in_cache(entry.clone());
            driver.replica().replay(entry);
            driver.finish_execution().await?;
            driver.drain();
            log.runtime.wake();
            log.runtime.pace().await?;
        }
    }
    driver.start();
    snapshots.keeps_damaged.set(false);
    let instance = log.end().instance;
    if instance > Instance::default() {
        log.runtime.event(StoreEvent::Replayed { instance, replayed });
    }
    log.runtime.wake();
    Ok(())
}

/// Makes one attempt at an entry that the replica needs and the disk does not give.
async fn get_past<D: Disk, M: StateMachine>(installer: &Installer<D, M>, miss: Miss) -> Step {
    let Installer { log, snapshots, fetcher, driver, .. } = installer;
    let alone = driver.options.is_alone();
    let needed = match miss {
        Miss::Failed(error) => return Err(error.into()),
        Miss::Hole(hole) if alone => return Err(ShardError::Lost(hole.cause).into()),
        Miss::Removed if alone => {
            let missing = ShardError::Missing(log.runtime.disk().path("snapshot-*"));
            return Err(snapshots
                .catalog()
                .loss()
                .cloned()
                .map_or(missing, ShardError::Lost)
                .into());
        }
        Miss::Hole(hole) => {
            let repaired = || (!log.holes().has(&hole)).then_some(());
            if log.runtime.within(REPAIR_TIME, repaired).await?.is_some() {
                return Ok(());
            }
            hole.end
        }
        Miss::Removed => log.first().instance,
    };
    for source in fetcher.replica.sources() {
        if installer.adopt(source.node, needed, true).await? {
            return Ok(());
        }
    }
    log.runtime.sleep(PAUSE).await
}

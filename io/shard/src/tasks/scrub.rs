//! The task that reads everything back, slowly, so that rot is repaired while peers still have a
//! copy.

use std::rc::Rc;
use std::time::Duration;

use htring_core::types::Instance;
use htring_wal::Disk;

use crate::event::StoreEvent;
use crate::state::{BlobFiles, RetainedLog, Snapshots, Step};
use crate::store::snapshot::SnapshotReader;
use crate::store::{Miss, Seek};

const FIRST_PAUSE: Duration = Duration::from_secs(5);
const ROUND_PAUSE: Duration = Duration::from_secs(600);
/// These two make 2 MiB a second: 10 GiB in an hour and a half.
const STEP_PAUSE: Duration = Duration::from_millis(125);
const STEP_BYTES: usize = 256 << 10;

pub(crate) async fn run<D: Disk>(log: Rc<RetainedLog<D>>, snapshots: Rc<Snapshots<D>>) -> Step {
    let runtime = &log.runtime;
    runtime.sleep(FIRST_PAUSE).await?;
    loop {
        if let Some(instance) = snapshots.latest() {
            let check = async |reader: SnapshotReader<D>| {
                let pages =
                    (0..reader.pages.pages()).take_while(|_| snapshots.latest() == Some(instance));
                for page in pages {
                    reader.pages.page(page).await?;
                    runtime.sleep(STEP_PAUSE).await?;
                }
                Ok(())
            };
            runtime.tolerate(snapshots.read(instance, check).await, None).await?;
        }
        check_log(&log).await?;
        check_blobs(&snapshots.blobs).await?;
        runtime.event(StoreEvent::Scrubbed {});
        runtime.sleep(ROUND_PAUSE).await?;
    }
}

async fn check_log<D: Disk>(log: &RetainedLog<D>) -> Step {
    let (mut next, end) = (Instance::default(), log.end().instance);
    loop {
        next = next.max(log.first().instance);
        if next >= end {
            return Ok(());
        }
        next = match log.read(Seek::Instance(next), STEP_BYTES).await? {
            Ok(entries) => next + entries.len() as u64,
            Err(Miss::Hole(hole)) => hole.end.max(next.next()),
            Err(Miss::Removed) => next,
            Err(Miss::Failed(cause)) => {
                log.runtime.tolerate::<()>(Err(cause.into()), None).await?;
                next.next()
            }
        };
        log.runtime.sleep(STEP_PAUSE).await?;
    }
}

async fn check_blobs<D: Disk>(files: &BlobFiles<D>) -> Step {
    // Under load, new files come faster than this reads them.
    let (mut last, newest) = (None, files.newest());
    while let Some(id) = files.next_after(last).filter(|&id| Some(id) <= newest) {
        for page in id.pages() {
            let Some(bytes) = files.page(id, page).await else { break };
            files.runtime.sleep(STEP_PAUSE * bytes.len() as u32 / STEP_BYTES as u32).await?;
        }
        last = Some(id);
    }
    Ok(())
}

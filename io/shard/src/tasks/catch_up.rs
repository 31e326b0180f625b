//! The task that fetches what the replica has missed: from a peer's log, or else its snapshot.

use std::time::Duration;

use htring_core::StateMachine;
use htring_core::types::{Instance, NodeId};
use htring_wal::Disk;

use super::install::Installer;
use crate::fetch::{Lack, Pull};
use crate::state::Step;

/// How long a peer gets to repair its own log before its snapshot is taken instead.
const REPAIR_TIME: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) async fn run<D: Disk, M: StateMachine>(installer: &Installer<D, M>) -> Step {
    let (runtime, driver) = (&installer.log.runtime, &installer.driver);
    let delivered = || driver.replica().log_position().instance;
    let mut stuck = (Instance::default(), runtime.now());
    loop {
        runtime.until(|| (driver.is_behind() && !driver.storage().blocked).then_some(())).await?;
        let (next, mut sources) = (delivered(), installer.fetcher.replica.sources());
        if stuck.0 != next {
            stuck = (next, runtime.now());
        }
        sources.sort_by_key(|source| source.delivered <= next);
        let mut ahead = Vec::new();
        for source in sources {
            let lack = match source.first > next {
                true => Some(Lack::Removed),
                false => learn_from(installer, source.node, next).await?,
            };
            match lack {
                None => {
                    ahead.clear();
                    break;
                }
                Some(Lack::Removed) => ahead.push(source.node),
                Some(Lack::Damaged) if runtime.now() - stuck.1 >= REPAIR_TIME => {
                    ahead.push(source.node);
                }
                Some(_) => {}
            }
        }
        for node in ahead {
            if delivered() == next && installer.adopt(node, next.next(), false).await? {
                break;
            }
        }
        if delivered() == next {
            runtime.sleep(PAUSE).await?;
        }
    }
}

/// Learns from one peer for as long as that works. Returns why not, if it gave nothing at all.
async fn learn_from<D: Disk, M: StateMachine>(
    Installer { log, fetcher, driver, .. }: &Installer<D, M>,
    node: NodeId,
    first: Instance,
) -> Step<Option<Lack>> {
    let (mut pull, mut end) = (Pull::new(fetcher, node, first), first);
    let behind = || driver.replica().behind();
    loop {
        let Some(target) = behind().filter(|&target| target > pull.next) else { return Ok(None) };
        if driver.replica().log_position().instance != pull.next {
            return Ok(None);
        }
        end = end.max(target);
        let entries = match pull.next(end, || behind().is_none()).await? {
            Ok(entries) => entries,
            Err(lack) => return Ok((pull.next == first).then_some(lack)),
        };
        for entry in entries {
            driver.wait_for_room(&entry).await?;
            driver.replica().learn(entry);
            driver.drain();
            log.runtime.wake();
            log.runtime.pace().await?;
        }
    }
}

//! The task that moves the start of the log past the entries that are older than `retention_age`.
//! The retention task then removes the files that lie before it.

use std::rc::Rc;
use std::time::Duration;

use htring_core::types::Time;
use htring_core::wire::log::LogPosition;
use htring_wal::Disk;

use crate::event::StoreEvent;
use crate::state::{Leases, ReplicaView, RetainedLog, Snapshots, Step};
use crate::store::Seek;

/// An entry outstays its age by up to this share of it, and by no more than a minute.
const ROUNDS_PER_AGE: u32 = 16;
const MIN_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(60);

pub(crate) struct Aging<D: Disk> {
    pub(crate) log: Rc<RetainedLog<D>>,
    pub(crate) snapshots: Rc<Snapshots<D>>,
    pub(crate) leases: Rc<Leases>,
    pub(crate) replica: Rc<dyn ReplicaView>,
    pub(crate) age: Duration,
}

impl<D: Disk> Aging<D> {
    pub(crate) async fn run(self) -> Step {
        let pause = (self.age / ROUNDS_PER_AGE).clamp(MIN_PAUSE, MAX_PAUSE);
        // A cut within a history file does not outlast a restart, so the first round comes at once.
        loop {
            self.cut_old_entries().await?;
            self.log.runtime.sleep(pause).await?;
        }
    }

    async fn cut_old_entries(&self) -> Step {
        let Self { log, snapshots, leases, .. } = self;
        let cut = self.end_of_old_entries().await?;
        // The search for a complete log would chase the peers' moving start.
        let may_cut = || cut.instance > log.first().instance && !log.is_incomplete();
        if !may_cut() {
            return Ok(());
        }
        log.aged.set(cut.instance);
        // A restart replays from the snapshot on.
        snapshots.catalog().want(cut.instance);
        let is_covered = || (snapshots.latest() >= Some(cut.instance)).then_some(());
        if log.runtime.within(MAX_PAUSE, is_covered).await?.is_some()
            && leases.lowest(log.runtime.now()).is_none_or(|leased| leased >= cut.instance)
            && may_cut()
        {
            log.journal().trim(cut);
            // A history file may begin earlier.
            log.holes().floor = cut;
            log.update_first();
            log.runtime.event(StoreEvent::Trimmed { first: cut.offset });
        }
        Ok(())
    }

    /// Times rise with the instances, so this is a binary search. A damaged entry counts as young.
    async fn end_of_old_entries(&self) -> Step<LogPosition> {
        let limit_us = self.replica.clock().as_micros().saturating_sub(self.age.as_micros() as u64);
        let (mut old, mut young) = (self.log.first(), self.log.end().instance);
        // Mostly not even the first is old.
        let mut probe = old.instance;
        while old.instance < young {
            let read = self.log.read(Seek::Instance(probe), 0).await?;
            match read.as_ref().map(|entries| &entries[0].decision) {
                Ok(it) if it.value.time <= Time::from_micros(limit_us) => old = it.after,
                Err(_) if probe == old.instance && young - probe > 1 => {}
                _ => young = probe,
            }
            probe = old.instance + (young - old.instance) / 2;
        }
        Ok(old)
    }
}

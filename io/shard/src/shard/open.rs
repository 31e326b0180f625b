//! Starting a shard: from a directory to a replica with its tasks.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use htring_core::membership::Level;
use htring_core::replica::Replica;
use htring_core::types::{Clock, Member};
use htring_core::{StateMachine, interface};
use htring_wal::{Disk, Identity, Space, WalError, Written};

use super::Parts;
use crate::event::StoreEvent;
use crate::fetch::Fetcher;
use crate::interface::{Effect, Options};
use crate::serve::{ReadQueue, RecordSource};
use crate::state::{
    DiskSpace, Driver, Leases, MakeMachine, RESERVE, RetainedLog, Runtime, Snapshots,
};
use crate::store::directory::{self, Contents, TEMPORARY};
use crate::store::{Archive, Journal, Recovered, ShardError};
use crate::tasks::aging::Aging;
use crate::tasks::blob_repair::BlobRepair;
use crate::tasks::blobs::{BlobIo, WRITERS};
use crate::tasks::install::Installer;
use crate::tasks::repair::Repair;
use crate::tasks::retention::Retention;
use crate::tasks::snapshot::Snapshotter;
use crate::tasks::{catch_up, format, replay, scrub};

const MIN_SEGMENT_BYTES: u64 = 1 << 20;
const MAX_SEGMENT_BYTES: u64 = 64 << 20;

fn segment_bytes(options: &Options, space: Space) -> u64 {
    let share = space.total_bytes / 16 / u64::from(options.core.shards.max(1));
    let fitting = options.retention_bytes.map_or(share, |retention| share.min(retention / 8));
    options.segment_bytes.unwrap_or(fitting.clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES))
}

/// Reads the member's log. Where there is none, or one that cannot be trusted, it makes a new
/// member.
async fn recover<D: Disk>(
    disk: &D,
    options: &Options,
    events: &mut Vec<StoreEvent>,
) -> Result<Recovered<D>, ShardError> {
    let blank = Identity {
        name: options.name.clone(),
        shards: options.core.shards,
        shard: options.core.shard,
        node: options.node.0,
        // Scrambled, since the replica makes the cluster's id of the same entropy.
        nonce: options.core.entropy.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(32),
    };
    let loss = match directory::examine(disk, &blank).await? {
        Contents::Nothing => None,
        Contents::Orphans(loss) => Some(loss),
        Contents::Member(identity) => match Recovered::read(disk, &identity).await {
            Err(error @ WalError::Damaged { .. }) => Some(ShardError::Lost(error)),
            result => return Ok(result?),
        },
    };
    if let Some(loss) = loss {
        let reason = match loss {
            _ if !options.has_other_acceptors() => return Err(loss),
            ShardError::Lost(error) => error.to_string(),
            _ => format!("{} is missing", disk.path(directory::IDENTITY).display()),
        };
        directory::set_aside(disk).await?;
        events.push(StoreEvent::SetAside { reason, fate: "set aside" });
    }
    directory::begin(disk, &blank).await?;
    Ok(Recovered::read(disk, &blank).await?)
}

/// The reserve for the next snapshot stays, since another program could take its room.
fn is_leftover(name: &str) -> bool {
    directory::is_ours(name) && name.ends_with(TEMPORARY) && name != RESERVE
}

pub(super) async fn open<D: Disk, M: StateMachine>(
    disk: D,
    options: Options,
    make: MakeMachine<M>,
    clock: Clock,
) -> Result<Parts<D, M>, ShardError> {
    let mut events = Vec::new();
    let recovered = recover(&disk, &options, &mut events).await?;
    events.extend(recovered.recovery.torn().map(|position| StoreEvent::TornWrite { position }));
    let log = recovered.recovery.log().clone();
    let format = Identity::read_format(&disk, directory::IDENTITY).await?;
    let listing = directory::list(&disk).await?;
    let (archive, damaged) = Archive::open(&log, &listing).await?;
    if let Some((_, cause)) = damaged.first().filter(|_| options.is_alone()) {
        return Err(ShardError::Lost(cause.clone()));
    }
    directory::remove_all(&disk, is_leftover).await?;

    let space = disk.space().map_err(WalError::io(&disk, "measure", ""))?;
    let segment_bytes = segment_bytes(&options, space);
    let sync = options.sync;
    let (mut journal, votes) =
        Journal::open(recovered, htring_wal::Options { sync, segment_bytes }).await?;
    for (name, cause) in damaged {
        journal.set_incomplete(true);
        journal.wal().sync().await?;
        directory::remove(&disk, &name).await?;
        events.push(StoreEvent::LogDamaged { cause });
    }

    let member = Member { node: options.node, nonce: log.identity().nonce };
    let recovered =
        interface::Recovered { member, hard_state: journal.summary().hard_state, votes };
    let machine = make.as_ref().map(|make| make());
    let replica = Replica::new(options.core.clone(), recovered, machine, clock);

    let runtime = Rc::new(Runtime::new(journal.wal().clone(), clock.now));
    events.into_iter().for_each(|event| runtime.queue(Effect::Store(event)));
    let sizes = (segment_bytes, options.retention_bytes);
    let log =
        Rc::new(RetainedLog::new(runtime.clone(), (journal, archive), sizes, Level(format as u16)));
    let snapshots = Rc::new(Snapshots::new(log.clone(), &listing, options.is_alone()));
    let disk_space = Rc::new(DiskSpace::new(log.clone(), snapshots.clone(), &listing));
    disk_space.judge(space);
    let driver = Rc::new(Driver::new(
        options,
        (replica, make),
        log.clone(),
        disk_space.clone(),
        snapshots.blobs.clone(),
    ));
    let (leases, records) =
        (Rc::default(), RecordSource { log: log.clone(), replica: driver.clone() });
    let queue =
        ReadQueue::new(records, snapshots.clone(), Rc::clone(&leases), driver.make.is_some());
    let parts = Parts {
        fetcher: Rc::new(Fetcher::new(runtime, driver.clone(), driver.options.core.clone())),
        queue: Rc::new(queue),
        driver,
        log,
        snapshots,
        space: disk_space,
        waiters: RefCell::default(),
        host_warnings: RefCell::default(),
    };
    listen_to_the_log(&parts);
    start_tasks(&parts, leases);
    Ok(parts)
}

/// The parts hold the write-ahead log, so it holds them weakly.
fn listen_to_the_log<D: Disk, M>(Parts { log, snapshots, space, .. }: &Parts<D, M>) {
    let (runtime, snapshots) = (Rc::downgrade(&log.runtime), Rc::downgrade(snapshots));
    log.wal.listen(move |result| match (runtime.upgrade().zip(snapshots.upgrade()), result) {
        (Some((runtime, snapshots)), Ok(Written { bytes, latency, .. })) => {
            snapshots.catalog().logged(bytes as u64);
            runtime.event(StoreEvent::Synced { latency, bytes });
        }
        (Some((runtime, _)), Err(error)) => runtime.fail(error.into()),
        (None, _) => {}
    });
    let space = Rc::downgrade(space);
    log.wal.listen_for_room(move || space.upgrade().iter().for_each(|space| space.log_grew()));
}

fn start_tasks<D: Disk, M: StateMachine>(parts: &Parts<D, M>, leases: Rc<Leases>) {
    let (log, snapshots) = (|| parts.log.clone(), || parts.snapshots.clone());
    let (space, fetcher) = (|| parts.space.clone(), || parts.fetcher.clone());
    let (driver, alone) = (|| parts.driver.clone(), parts.driver.options.is_alone());
    let repair =
        Repair { log: log(), snapshots: snapshots(), space: space(), fetcher: fetcher(), alone };
    let installer = Rc::new(Installer {
        log: log(),
        snapshots: snapshots(),
        fetcher: fetcher(),
        driver: driver(),
        is_busy: Cell::default(),
    });
    let blobs = Rc::new(BlobIo::new(parts.snapshots.blobs.clone(), driver()));
    let aging = |age| Aging {
        log: log(),
        snapshots: snapshots(),
        leases: leases.clone(),
        replica: driver(),
        age,
    };
    let aging = parts.driver.options.retention_age.map(aging);
    let retention =
        Retention { log: log(), snapshots: snapshots(), space: space(), leases, replica: driver() };
    let snapshotter = Snapshotter {
        log: log(),
        snapshots: snapshots(),
        space: space(),
        fetcher: fetcher(),
        driver: driver(),
    };
    let scrub = scrub::run(log(), snapshots());

    let runtime = &parts.log.runtime;
    runtime.spawn(space().watch());
    runtime.spawn(format::run(log(), driver()));
    runtime.spawn(repair.run());
    (0..WRITERS).for_each(|writer| runtime.spawn(blobs.clone().write_all(writer)));
    runtime.spawn(blobs.clone().load_all());
    runtime.spawn(BlobRepair { io: blobs, installer: installer.clone() }.run());
    runtime.spawn(async move {
        // Until the replay is over, the replica needs the files as they were found.
        replay::run(&installer).await?;
        installer.log.runtime.spawn(snapshotter.run());
        installer.log.runtime.spawn(retention.run());
        installer.log.runtime.spawn(scrub);
        aging.into_iter().for_each(|aging| installer.log.runtime.spawn(aging.run()));
        catch_up::run(&installer).await
    });
}

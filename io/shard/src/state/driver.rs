//! Joins the replica to the log. This is where a vote goes to disk, and comes back as durable.
//!
//! [`drain`](Driver::drain) gives the replica's storage operations to the journal, in their order,
//! and notes the log's ticket for each sync. The next [`flush`](Driver::flush) after the log has
//! reached that ticket tells the replica, which only then lets the promise or the vote count.
//!
//! It owns the replica, and the syncs that the replica waits for. Those are answered in order, and
//! never before the log has made them durable.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use htring_core::blobs::{Blobs, PageId};
use htring_core::interface::{Halt, Input, Output, Source, Storage, StorageOp};
use htring_core::membership::Level;
use htring_core::replica::{Budget, Replica};
use htring_core::types::{Instance, Lan, NodeId, WriteId};
use htring_core::wire::log::Entry;
use htring_core::{StateMachine, Time};
use htring_wal::Disk;

use super::blob_files::BlobFiles;
use super::log::RetainedLog;
use super::runtime::{SLICE, Step};
use super::space::DiskSpace;
use crate::event::StoreEvent;
use crate::interface::{Effect, Options};

/// With this much waiting for the disk, the store takes no more until half of it is written.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// The same for blobs.
const MAX_UNWRITTEN_BYTES: u64 = 64 << 20;
/// On a full disk the log goes on for longer, since it may bring a deletion.
const MAX_REFUSED_BYTES: u64 = 256 << 20;
const MAX_BLOB_CACHE_BYTES: u64 = 32 << 20;

/// Makes a new state machine. An acceptor has none.
pub(crate) type MakeMachine<M> = Option<Rc<dyn Fn() -> M>>;

/// What a task may know of the replica if it does not touch the state machine.
pub(crate) trait ReplicaView {
    /// The peers to fetch from, best first.
    fn sources(&self) -> Vec<Source>;
    /// The other members and the other nodes of the cluster file that are not among those.
    fn absent(&self) -> Vec<NodeId>;
    fn has_membership(&self) -> bool;
    fn route(&self, node: NodeId) -> Lan;
    fn level(&self) -> Level;
    /// All records that are yet to be delivered have a later time.
    fn time(&self) -> Time;
    /// The cluster's time now, by this node's clock.
    fn clock(&self) -> Time;
    /// Those of the state machine, which a snapshot replaces along with it.
    fn blobs(&self) -> Option<Blobs>;
    /// The page of a blob for which the log's execution waits.
    fn needed_page(&self) -> Option<PageId>;
    /// Why no leader serves this node's clients.
    fn unavailability(&self) -> String;
}

pub(crate) struct Driver<D: Disk, M> {
    pub(crate) options: Options,
    pub(crate) make: MakeMachine<M>,
    log: Rc<RetainedLog<D>>,
    space: Rc<DiskSpace<D>>,
    blob_files: Rc<BlobFiles<D>>,
    replica: RefCell<Replica<M>>,
    /// The replica's syncs, behind the log's tickets for them.
    syncs: RefCell<VecDeque<(u64, WriteId)>>,
    /// The answers to [`Input::Refresh`] that the readers have yet to take.
    refreshed: RefCell<Vec<(u64, bool)>>,
    /// What the replica was last told.
    storage: Cell<Option<Storage>>,
    started: Cell<bool>,
    /// A task waits for the replica to fall behind.
    in_step: Cell<bool>,
    /// How many tasks are running the state machine's job to its end.
    finishing: Cell<u32>,
    /// The instance and the size of the fetched entry that waits to be stored.
    fetched: Cell<Option<(Instance, u64)>>,
}

impl<D: Disk, M: StateMachine> Driver<D, M> {
    pub(crate) fn new(
        options: Options,
        (replica, make): (Replica<M>, MakeMachine<M>),
        log: Rc<RetainedLog<D>>,
        space: Rc<DiskSpace<D>>,
        blob_files: Rc<BlobFiles<D>>,
    ) -> Self {
        let (syncs, refreshed, storage, started, in_step, finishing) = Default::default();
        let replica = replica.into();
        Self {
            options,
            make,
            log,
            space,
            blob_files,
            replica,
            syncs,
            refreshed,
            storage,
            started,
            in_step,
            finishing,
            fetched: Cell::new(None),
        }
    }

    pub(crate) fn replica(&self) -> RefMut<'_, Replica<M>> {
        self.replica.borrow_mut()
    }

    /// Ends the replay.
    pub(crate) fn start(&self) {
        assert!(!self.started.replace(true), "a log is replayed once");
        self.replica().start();
    }

    pub(crate) fn has_started(&self) -> bool {
        self.started.get()
    }

    pub(crate) fn storage(&self) -> Storage {
        self.storage.get().unwrap_or_default()
    }

    /// Whether the replica lacks decided entries. If not, the tasks are notified when it does.
    pub(crate) fn is_behind(&self) -> bool {
        self.in_step.set(self.replica().behind().is_none());
        !self.in_step.get()
    }

    pub(crate) fn take_refreshed(&self) -> Vec<(u64, bool)> {
        self.refreshed.take()
    }

    /// Tells the replica what is durable, and has it act on all its inputs. `refresh` is the number
    /// under which readers want it brought up to date.
    pub(crate) fn flush(&self, refresh: Option<u64>) {
        let (durable, mut done) = (self.log.wal.durable(), None);
        while let Some((_, id)) = self.syncs.borrow_mut().pop_front_if(|sync| sync.0 <= durable) {
            done = Some(id);
        }
        self.report_storage();
        let mut replica = self.replica();
        done.into_iter().for_each(|id| replica.handle(Input::Durable(id)));
        refresh.into_iter().for_each(|number| replica.handle(Input::Refresh(number)));
        replica.set_room(self.log.journal().room_bytes());
        // A flush that ends a job begins the next, so a task that waits for a gap would never see
        // one.
        match self.finishing.get() {
            0 => self.for_one_slice(|budget| replica.flush_within(budget)),
            _ => replica.flush_within(&mut Budget::none()),
        }
        if let Some(bytes) = replica.wanted_room() {
            self.log.journal().want_room(bytes);
        }
        if self.in_step.get() && replica.behind().is_some() {
            self.in_step.set(false);
            self.log.runtime.notify();
        }
    }

    /// Carries out the replica's storage operations, and queues the rest of its output.
    pub(crate) fn drain(&self) {
        let runtime = &self.log.runtime;
        if runtime.has_ended() {
            return;
        }
        while let Some(output) = self.replica().poll() {
            match output {
                Output::Store(op) => self.store(op),
                Output::Send { to, lan, message } => {
                    runtime.queue(Effect::Send { to, lan, message })
                }
                Output::Reply(client, response) => runtime.queue(Effect::Reply(client, response)),
                Output::Event(event) => runtime.queue(Effect::Event(event)),
                Output::Wake(name) => runtime.queue(Effect::Wake(name)),
                Output::Fresh { number, reached } => {
                    self.refreshed.borrow_mut().push((number, reached))
                }
                Output::Halt(halt) => return self.halt(halt),
            }
        }
        self.report_storage();
    }

    fn store(&self, op: StorageOp) {
        let RetainedLog { runtime, wal, .. } = &*self.log;
        match op {
            StorageOp::HardState(hard_state) => self.log.journal().hard_state(hard_state),
            StorageOp::Vote(accepted) => {
                assert!(self.has_started(), "a node votes only after its replay");
                self.log.journal().vote(accepted);
            }
            StorageOp::Entry(entry) => {
                runtime.queue(Effect::Delivered(entry.clone()));
                self.log.append(entry);
            }
            StorageOp::Sync(id) => {
                let (ticket, mut syncs) = (wal.request_sync(), self.syncs.borrow_mut());
                assert!(ticket >= wal.durable(), "a sync covers all that is written");
                // One answer stands for all earlier syncs, so they must finish in order.
                assert!(syncs.back().is_none_or(|last| last.0 <= ticket && last.1 < id));
                syncs.push_back((ticket, id));
                if ticket <= wal.durable() {
                    runtime.wake();
                }
            }
        }
    }

    fn halt(&self, halt: Halt) {
        let abandoned = halt == Halt::Abandoned;
        let stale = matches!(halt, Halt::Stale(_)) && self.options.has_other_acceptors();
        if !abandoned && !stale {
            return self.log.runtime.fail(halt.into());
        }
        let fate = if abandoned { "removed" } else { "set aside" };
        self.log.runtime.event(StoreEvent::SetAside { reason: halt.to_string(), fate });
        self.log.runtime.give_up_files(abandoned);
    }

    /// Has the tasks see to the blobs that the state machine has made, or wants to read.
    fn attend_to_blobs(&self) {
        let Some(blobs) = self.blobs() else { return };
        self.blob_files.unwritten_bytes.set(blobs.unwritten_bytes());
        if blobs.take_news() {
            blobs.set_cache_bytes(self.log.segment_bytes.min(MAX_BLOB_CACHE_BYTES) as usize);
            self.log.runtime.notify();
        }
    }

    /// Whether the log should wait for the blobs that it has made.
    pub(crate) fn has_blob_backlog(&self) -> bool {
        let limit_bytes = match self.blob_files.is_refused.get() {
            true => MAX_REFUSED_BYTES,
            false => MAX_UNWRITTEN_BYTES >> u32::from(self.storage().blocked),
        };
        self.blob_files.unwritten_bytes.get() >= limit_bytes
    }

    fn report_storage(&self) {
        self.attend_to_blobs();
        let backlog_limit_bytes = MAX_BACKLOG_BYTES >> u32::from(self.storage().blocked);
        let lacks_room = |(instance, bytes)| {
            instance >= self.log.end().instance && bytes > self.log.journal().room_bytes()
        };
        let storage = Storage {
            first: self.log.first().instance,
            complete: self.has_complete_log(),
            low: self.space.is_low(),
            starved: self.space.is_low() && self.fetched.get().is_some_and(lacks_room),
            successor: self.space.has_files_aside(),
            blocked: self.log.format.get() < self.level()
                || self.log.wal.backlog_bytes() >= backlog_limit_bytes
                || self.has_blob_backlog(),
        };
        if self.storage.replace(Some(storage)) != Some(storage) {
            self.replica().handle(Input::Storage(storage));
            self.log.runtime.notify();
            self.log.runtime.wake();
        }
    }

    /// Whether this node knows that it holds the retained log.
    fn has_complete_log(&self) -> bool {
        let replica = self.replica.borrow();
        let Some(membership) = replica.membership().filter(|_| !self.log.is_incomplete()) else {
            return false;
        };
        // A voter that is merely behind lacks only what is on its way, unless it may have to jump.
        replica.behind().is_none()
            || membership.votes(replica.origin().member)
                && replica.sources().iter().all(|source| source.first <= self.log.end().instance)
    }

    fn for_one_slice<T>(&self, work: impl FnOnce(&mut Budget) -> T) -> T {
        let disk = self.log.runtime.disk();
        let end = disk.elapsed() + SLICE;
        work(&mut Budget::until(&|| disk.elapsed() >= end))
    }

    /// Returns when the state machine is between two jobs, and so can be replayed into or frozen.
    pub(crate) async fn finish_execution(&self) -> Step {
        while !self.for_one_slice(|budget| self.replica().resume(budget)) {
            self.log.runtime.wake();
            self.attend_to_blobs();
            self.finishing.update(|tasks| tasks + 1);
            let can_go_on = || (!self.replica().is_waiting_for_blob()).then_some(());
            let result = match can_go_on() {
                Some(()) => self.log.runtime.yield_now().await,
                None => self.log.runtime.until(can_go_on).await,
            };
            self.finishing.update(|tasks| tasks - 1);
            result?;
        }
        Ok(())
    }

    /// Returns when the store can take `entry`, and the state machine can begin on it. It also
    /// returns once the replica has delivered that instance, which from a vote takes far less room.
    pub(crate) async fn wait_for_room(&self, entry: &Entry) -> Step {
        let bytes = entry.size_bytes() as u64;
        let has_room = || {
            if entry.instance() < self.log.end().instance {
                return Some(());
            }
            let journal = self.log.journal();
            journal.want_room(bytes);
            (!self.storage().blocked && journal.room_bytes() >= bytes).then_some(())
        };
        loop {
            self.fetched.set(Some((entry.instance(), bytes)));
            self.log.runtime.until(has_room).await?;
            self.fetched.set(None);
            self.finish_execution().await?;
            if has_room().is_some() {
                return Ok(());
            }
        }
    }
}

impl<D: Disk, M: StateMachine> ReplicaView for Driver<D, M> {
    fn sources(&self) -> Vec<Source> {
        self.replica.borrow().sources()
    }

    fn absent(&self) -> Vec<NodeId> {
        let (replica, sources) = (self.replica.borrow(), self.sources());
        let slots = replica.membership().into_iter().flat_map(|membership| &membership.slots);
        let mut nodes: BTreeSet<_> = slots.map(|slot| slot.node).collect();
        nodes.extend(&self.options.core.peers);
        nodes.remove(&self.options.node);
        nodes.into_iter().filter(|&node| sources.iter().all(|it| it.node != node)).collect()
    }

    fn has_membership(&self) -> bool {
        self.replica.borrow().membership().is_some()
    }

    fn route(&self, node: NodeId) -> Lan {
        self.replica.borrow().route(node)
    }

    fn level(&self) -> Level {
        self.replica.borrow().level()
    }

    fn time(&self) -> Time {
        self.replica.borrow().time()
    }

    fn clock(&self) -> Time {
        self.replica.borrow().clock()
    }

    fn blobs(&self) -> Option<Blobs> {
        self.replica.borrow().blobs().cloned()
    }

    fn needed_page(&self) -> Option<PageId> {
        self.replica.borrow().needed_page()
    }

    fn unavailability(&self) -> String {
        self.replica.borrow().unavailability()
    }
}

//! What the threads of a node share. A request meets it only when a service hands it to another
//! shard.

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::task::Waker;
use std::time::Duration;

use htring_core::types::NodeId;
use htring_net::poller::Notifier;

use crate::counters::Sample;
use crate::presence::Watched;
use crate::security::Keyring;
use crate::{NodeError, service};

/// Several idle ticks, so that a shard which takes no turn in this time is stuck.
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// What another thread asks of a shard.
pub(super) enum ShardRequest {
    /// A client in this process connects.
    Connect(UnixStream),
    Report(mpsc::Sender<Sample>),
    Service(service::Job),
}

/// The way to one shard's thread.
pub(super) struct Mailbox {
    pub(super) shard: u32,
    pub(super) notifier: Notifier,
    pub(super) files: Watched,
    requests: mpsc::Sender<ShardRequest>,
    /// Someone has notified the shard since it last took its requests, so the next need not.
    has_mail: AtomicBool,
    turns: AtomicU64,
    /// 0 for none.
    leader: AtomicU32,
    waker: Mutex<Option<Waker>>,
}

impl Mailbox {
    pub(super) fn new(shard: u32) -> std::io::Result<(Self, mpsc::Receiver<ShardRequest>)> {
        let (requests, receiver) = mpsc::channel();
        let (files, has_mail, turns, leader, waker) = Default::default();
        Ok((
            Self {
                shard,
                notifier: Notifier::new()?,
                files,
                requests,
                has_mail,
                turns,
                leader,
                waker,
            },
            receiver,
        ))
    }

    /// False if the shard has ended.
    pub(super) fn post(&self, request: ShardRequest) -> bool {
        let sent = self.requests.send(request).is_ok();
        if !self.has_mail.swap(true, Ordering::AcqRel) {
            self.notifier.notify();
        }
        sent
    }

    /// For the shard's own thread, before it takes the requests.
    pub(super) fn open(&self) {
        self.has_mail.swap(false, Ordering::AcqRel);
    }

    pub(super) fn set_leader(&self, leader: Option<NodeId>) {
        self.leader.store(leader.map_or(0, |node| node.0), Ordering::Relaxed);
    }

    pub(super) fn leader(&self) -> Option<u32> {
        Some(self.leader.load(Ordering::Relaxed)).filter(|&node| node != 0)
    }

    /// For the shard's own thread.
    pub(super) fn count_turn(&self) {
        self.turns.store(self.turns.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
    }

    pub(super) fn turns(&self) -> u64 {
        self.turns.load(Ordering::Relaxed)
    }

    /// Wakes the shard's executor.
    pub(super) fn waker(&self) -> MutexGuard<'_, Option<Waker>> {
        self.waker.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Supervisor {
    pub(super) mailboxes: Vec<Mailbox>,
    pub(super) keyring: Arc<Keyring>,
    stopping: AtomicBool,
    halted: AtomicBool,
    /// How many services have not returned, on all shards.
    services: AtomicUsize,
    failure: OnceLock<NodeError>,
    /// Held until the last thread has ended, even one that outlives the time limit of a stop.
    _directory_lock: File,
}

impl Supervisor {
    pub(super) fn new(
        mailboxes: Vec<Mailbox>,
        keyring: Arc<Keyring>,
        directory_lock: File,
    ) -> Self {
        let (stopping, halted, services, failure) = Default::default();
        Self {
            mailboxes,
            keyring,
            stopping,
            halted,
            services,
            failure,
            _directory_lock: directory_lock,
        }
    }

    pub(super) fn mailbox_of(&self, shard: u32) -> Option<&Mailbox> {
        self.mailboxes.iter().find(|mailbox| mailbox.shard == shard)
    }

    /// Counts a service as running until the result is dropped.
    pub(super) fn count_service(self: &Arc<Self>) -> RunningService {
        self.services.fetch_add(1, Ordering::SeqCst);
        RunningService(self.clone())
    }

    pub(super) fn has_services(&self) -> bool {
        self.services.load(Ordering::SeqCst) > 0
    }

    pub(super) fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
        self.mailboxes.iter().for_each(|mailbox| mailbox.notifier.notify());
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// Stops the node. The first cause is the one that is kept.
    pub(super) fn fail(&self, error: NodeError) {
        let _ = self.failure.set(error);
        self.stop();
    }

    /// Like [`fail`](Self::fail), but the shards end at once: they hand nothing over, finish no
    /// request and write nothing more.
    pub(super) fn halt(&self, error: NodeError) {
        self.halted.store(true, Ordering::SeqCst);
        self.fail(error);
    }

    pub(super) fn is_halted(&self) -> bool {
        self.halted.load(Ordering::SeqCst)
    }

    pub(super) fn outcome(&self) -> Result<(), NodeError> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Wakes executors that take no turns, until `ended` is closed. Glommio can go to sleep with a
    /// task ready to run, when its preempt timer fires at the wrong moment.
    pub(super) fn watch(&self, ended: &mpsc::Receiver<()>) {
        let mut seen = vec![(0, 0_u64); self.mailboxes.len()];
        while ended.recv_timeout(WATCH_INTERVAL) == Err(mpsc::RecvTimeoutError::Timeout) {
            for (mailbox, (turns, misses)) in self.mailboxes.iter().zip(&mut seen) {
                let now = mailbox.turns();
                *misses = if std::mem::replace(turns, now) == now { *misses + 1 } else { 0 };
                // Wakes pile up while a task does not return, and glommio panics at 32,767.
                if misses.is_power_of_two() {
                    mailbox.waker().iter().for_each(Waker::wake_by_ref);
                }
            }
        }
    }
}

pub(super) struct RunningService(Arc<Supervisor>);

impl RunningService {
    pub(super) fn fail(&self, error: NodeError) {
        self.0.fail(error);
    }
}

impl Drop for RunningService {
    fn drop(&mut self) {
        self.0.services.fetch_sub(1, Ordering::SeqCst);
        self.0.mailboxes.iter().for_each(|mailbox| mailbox.notifier.notify());
    }
}

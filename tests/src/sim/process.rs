//! One shard of one node: the real [`Shard`] on a simulated disk.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};
use std::time::Duration;

use bytes::Bytes;
use htring_core::dissemination::multicast::Burst;
use htring_core::membership::Level;
use htring_core::types::{ClientId, Clock, Lan, Origin};
use htring_core::wire::client::Request;
use htring_core::wire::log::Decision;
use htring_core::wire::peer::Message;
use htring_io::{Role, ShardStatus};
use htring_shard::{Effect, Options, Shard, ShardError};
use htring_wal::sim::SimDisk;

use super::machine::Machine;
use super::plan::{Plan, node_id};

type Running = Shard<SimDisk, Machine>;

#[derive(Debug, Clone)]
#[expect(clippy::large_enum_variant, reason = "a box would allocate for every message")]
pub(super) enum Arrival {
    Message(Origin, Lan, Message),
    Fragment(Origin, Lan, Bytes),
    Reset(Origin),
    Request(ClientId, Request),
    ClientGone(ClientId),
}

impl Arrival {
    /// The run that sent it, unless a client did.
    pub(super) fn sender(&self) -> Option<Origin> {
        match *self {
            Self::Message(from, ..) | Self::Fragment(from, ..) | Self::Reset(from) => Some(from),
            Self::Request(..) | Self::ClientGone(_) => None,
        }
    }
}

/// The faults that a process is under.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Ailments {
    pub(super) paused: bool,
    pub(super) stopping: bool,
    pub(super) hung_disk: bool,
    pub(super) full_disk: bool,
}

#[expect(clippy::large_enum_variant, reason = "a box would allocate for every message")]
pub(super) enum Departure {
    Effect(Effect),
    Burst(Lan, Burst),
}

enum State {
    Down,
    Opening(Rc<RefCell<Option<Result<Running, ShardError>>>>),
    Up(Running),
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(super) struct Process {
    pub(super) node: usize,
    pub(super) shard: u32,
    pub(super) disk: SimDisk,
    pub(super) inbox: VecDeque<Arrival>,
    pub(super) wake_at: Option<Duration>,
    pub(super) ailments: Ailments,
    /// Of the release that it starts with next.
    pub(super) level: Level,
    /// The first entry of the cluster that it last joined.
    pub(super) bootstrap: Option<Decision>,
    /// The member and the run of its latest start.
    pub(super) origin: Option<Origin>,
    state: State,
    /// What clients sent while the shard had no room, in order.
    backlog: VecDeque<Arrival>,
    woken: Arc<Flag>,
}

impl Drop for Process {
    fn drop(&mut self) {
        self.disk.crash();
    }
}

impl Process {
    pub(super) fn new(plan: &Plan, node: usize, shard: u32, seed: u64) -> Self {
        let disk = SimDisk::new(seed);
        let (least, most) = plan.disk_micros.clone().into_inner();
        disk.set_latency(Duration::from_micros(least), Duration::from_micros(most));
        Self {
            node,
            shard,
            disk,
            inbox: VecDeque::new(),
            wake_at: None,
            ailments: Ailments::default(),
            level: if (plan.upgrades || plan.direct_votes) && node < plan.initial_members {
                Level::FIRST
            } else {
                Level::LATEST
            },
            bootstrap: None,
            origin: None,
            state: State::Down,
            backlog: VecDeque::new(),
            woken: Arc::default(),
        }
    }

    pub(super) fn is_down(&self) -> bool {
        matches!(self.state, State::Down)
    }

    pub(super) fn running(&self) -> Option<&Running> {
        match &self.state {
            State::Up(shard) => Some(shard),
            _ => None,
        }
    }

    pub(super) fn status(&self) -> Option<ShardStatus> {
        self.running().map(Running::status)
    }

    pub(super) fn set_hung(&mut self, hung: bool) {
        self.ailments.hung_disk = hung;
        self.disk.set_hung(hung);
    }

    pub(super) fn start(&mut self, plan: &Plan, entropy: u64, now: Duration, clock: Clock) {
        let options = Options {
            name: "simulated".into(),
            node: node_id(self.node),
            core: plan.settings(self.node, self.shard, self.level, entropy),
            sync: plan.sync,
            retention_bytes: plan.retention_bytes,
            retention_age: None,
            segment_bytes: Some(plan.segment_bytes),
        };
        let pace = if plan.slices { entropy | 1 } else { 0 };
        let has_store = plan.has_store;
        let make: Rc<dyn Fn() -> Machine> = Rc::new(move || Machine::new(pace, has_store));
        let make = (plan.roles[self.node] != Role::Acceptor).then_some(make);
        self.disk.advance(now);
        let opening = self.disk.start(Shard::open(self.disk.clone(), options, make, clock));
        self.state = State::Opening(opening);
    }

    pub(super) fn kill(&mut self) {
        self.disk.crash();
        (self.state, self.wake_at) = (State::Down, None);
        (self.ailments.paused, self.ailments.stopping) = (false, false);
        self.inbox.clear();
        self.backlog.clear();
    }

    /// Does all that is due, and returns when it next needs to run.
    pub(super) fn turn(
        &mut self,
        (now, clock): (Duration, Clock),
        lans: usize,
        departures: &mut Vec<Departure>,
    ) -> Duration {
        self.running().into_iter().for_each(|shard| shard.advance(clock));
        self.disk.advance(now);
        if let State::Opening(opening) = &self.state {
            match opening.take() {
                Some(Ok(shard)) => {
                    shard.advance(clock);
                    self.origin = Some(shard.origin());
                    self.state = State::Up(shard);
                }
                Some(Err(error)) => departures.push(Departure::Effect(Effect::Failed(error))),
                None => {}
            }
        }
        let State::Up(shard) = &self.state else {
            self.inbox.clear();
            return self.disk.next_wake().unwrap_or(now + Duration::from_millis(25));
        };

        for arrival in self.inbox.drain(..) {
            match arrival {
                Arrival::Message(from, lan, message) => shard.handle_message(from, lan, message),
                Arrival::Fragment(from, lan, bytes) => shard.handle_fragment(from, lan, &bytes),
                Arrival::Reset(from) => shard.handle_reset(from),
                from_client => self.backlog.push_back(from_client),
            }
        }
        loop {
            while let Some(arrival) = self.backlog.pop_front_if(|_| shard.has_room()) {
                match arrival {
                    Arrival::Request(client, request) => shard.handle_request(client, request),
                    Arrival::ClientGone(client) => shard.client_gone(client),
                    _ => unreachable!("only clients are held back"),
                }
            }
            shard.set_waker(Waker::from(self.woken.clone()));
            shard.flush();
            let mut multicast = false;
            for lan in Lan::all(lans) {
                while let Some(burst) = shard.poll_multicast(lan) {
                    departures.push(Departure::Burst(lan, burst));
                    multicast = lans > 1;
                }
            }
            departures.extend(std::iter::from_fn(|| shard.poll()).map(Departure::Effect));
            self.disk.advance(now);
            if !(self.woken.0.swap(false, Ordering::Relaxed) || multicast) {
                break;
            }
        }
        let tick = now + Duration::from_millis(if shard.is_busy() { 2 } else { 25 });
        self.disk.next_wake().map_or(tick, |disk| disk.min(tick))
    }
}

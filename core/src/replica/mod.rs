//! One node's part in one shard. It owns the roles and routes between them; they do the work.
//!
//! The driver calls [`advance`](Replica::advance), hands in all the inputs that it has, calls
//! [`flush`](Replica::flush), and polls for outputs. What arrives together is batched together.
//!
//! Besides the roles it owns what they share: the view, the outbox, the pool and the applied state.
//!
//! Invariants:
//!
//! - It sends nothing and takes no message before its incarnation is durable.
//! - It votes only after it has replayed its log, and the cluster's id is durable.
//! - The acceptor and the learner follow the applied state after each delivery.
//! - While it leads, its own acceptor's promise is exactly the leader's ballot.
//!
//! In the paper this is the start (Algorithm 1, line 1, and Algorithm 2, lines 34-35) and the
//! dispatch of messages (Algorithm 1, lines 34-35 and 39-40). `inputs` also serves a missing
//! request (Algorithm 1, lines 31-32).

mod delivery;
mod inputs;
mod report;
mod timers;

use std::time::Duration;

use report::Pace;

use crate::applied::AppliedState;
pub use crate::applied::{Budget, Restore};
use crate::cluster::audit::Audit;
use crate::cluster::availability;
use crate::cluster::changes::Changes;
use crate::cluster::copies::{self, Copies};
use crate::cluster::heartbeat::{Heartbeats, SUSPECT_AFTER};
use crate::cluster::leader_watch::LeaderWatch;
use crate::cluster::probes::Probes;
use crate::cluster::view::View;
use crate::dissemination::multicast::{Burst, Listener};
use crate::dissemination::pool::Pool;
use crate::election::{self, Leadership};
use crate::interface::{HardState, Outbox, Output, Recovered, Report, Settings, Source, StorageOp};
use crate::membership::{Level, Membership};
use crate::reads::pending::Reads;
use crate::roles::acceptor::Acceptor;
use crate::roles::broadcaster::Broadcaster;
use crate::roles::coordinator::Coordinator;
use crate::roles::learner::Learner;
use crate::roles::ring::Ring;
use crate::state_machine::{Gauges, Snapshot, StateMachine};
use crate::types::{Clock, Instance, Lan, Moment, NodeId, Origin, Time, WriteId};
use crate::wire::client::{Outcome, Refusal, Response};
use crate::wire::log::LogPosition;
use crate::wire::packed::Packer;
use crate::wire::peer::Impairment;

/// A longer step of the clock means that this node was paused, which says nothing of its peers.
const MAX_CLOCK_STEP: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Hash)]
pub struct Replica<M> {
    view: View,
    out: Outbox,
    applied: AppliedState<M>,
    pool: Pool,

    coordinator: Coordinator,
    broadcaster: Broadcaster,
    leadership: Leadership,
    acceptor: Acceptor,
    ring: Ring,
    learner: Learner,

    listener: Listener,
    heartbeats: Heartbeats,
    leader_watch: LeaderWatch,
    reads: Reads,
    changes: Changes,
    audit: Audit,
    probes: Probes,
    pace: Pace,

    tick_at: Moment,
    /// The writes that hold this incarnation, and the cluster that the member belongs to.
    incarnation_write: WriteId,
    cluster_write: WriteId,
}

impl<M: StateMachine> Replica<M> {
    pub fn new(settings: Settings, recovered: Recovered, machine: Option<M>, clock: Clock) -> Self {
        let Recovered { member, hard_state: last, votes } = recovered;
        let hard_state = HardState { incarnation: last.incarnation.next(settings.entropy), ..last };
        let mut out = Outbox::new(member.node);
        // Batch ids contain the incarnation, so using one twice could give two batches one id.
        out.store(StorageOp::HardState(hard_state));
        let incarnation_write = out.sync();
        Self {
            out,
            pool: Pool::default(),
            coordinator: Coordinator::default(),
            broadcaster: Broadcaster::new(&settings.sockets),
            leadership: Leadership::default(),
            acceptor: Acceptor::new(hard_state, votes),
            ring: Ring::default(),
            learner: Learner::default(),
            listener: Listener::new(settings.sockets.len()),
            heartbeats: Heartbeats::new(last.incarnation),
            leader_watch: LeaderWatch::default(),
            reads: Reads::default(),
            changes: Changes::default(),
            audit: Audit::default(),
            probes: Probes::default(),
            pace: Pace::default(),
            tick_at: clock.now,
            incarnation_write,
            cluster_write: incarnation_write,
            view: View::new(
                settings,
                Origin { member, incarnation: hard_state.incarnation },
                machine.is_some(),
                clock,
            ),
            applied: AppliedState::new(machine),
        }
    }

    /// Ends the replay. Until now the node has answered for none of its promises and votes.
    pub fn start(&mut self) {
        assert!(!self.view.node_state.ready, "a replica starts once");
        self.view.peers.review(|member| self.applied.origins().incarnation(member), &mut self.out);
        self.view.node_state.ready = true;
        self.view.led_at = self.view.now;
        self.tick_soon();
    }

    pub fn advance(&mut self, clock: Clock) {
        let step = clock.now - self.view.clock.own().now;
        self.view.now = self.view.now + step.min(MAX_CLOCK_STEP);
        self.view.clock.advance(clock);
        self.leader_watch.stepped(self.view.now, step);
    }

    /// Limits further votes and entries to `bytes` of the log. At first there is no limit.
    pub fn set_room(&mut self, bytes: u64) {
        self.view.room_bytes = Some(bytes);
    }

    /// The size of the vote or entry that waits for room, if one does.
    pub fn wanted_room(&self) -> Option<u64> {
        Some(self.view.wanted_bytes).filter(|&bytes| bytes > 0)
    }

    fn tick_soon(&mut self) {
        self.tick_at = self.view.now;
    }

    /// Does all that the inputs so far allow, but for the slices that a command has yet to take.
    pub fn flush(&mut self) {
        self.flush_within(&mut Budget::until(&|| false));
    }

    /// Like [`flush`](Self::flush), but the state machine works only as long as `budget` lasts.
    pub fn flush_within(&mut self, budget: &mut Budget) {
        while !self.out.is_halted() {
            while let Some(message) = self.out.pop_local() {
                self.dispatch(self.view.me, message);
            }
            // This comes before any leading, since a delivery may have ended the ballot or its
            // epoch.
            self.leadership.yield_to(self.acceptor.promised(), &mut self.out);
            self.leadership.conclude(&self.view, &self.applied, &mut self.out);
            let new_role = self.leadership.is_leader() != self.view.node_state.term.is_some();
            if self.out.is_durable(self.incarnation_write)
                && (self.view.now >= self.tick_at || new_role)
            {
                self.tick();
            }
            let frees_space = |commands: &_| self.applied.frees_space(commands);
            self.coordinator.flush(&self.view, frees_space, &mut self.out);
            if self.out.has_local() {
                continue;
            }
            let before = self.applied.delivered();
            self.lead();
            self.learn_and_vote(budget);
            self.reads.flush(&self.view, &mut self.out);
            if !self.out.has_local() && self.applied.delivered() == before {
                break;
            }
        }
        self.listener.flush(&self.view, &mut self.out);
        self.out.issue_sync(self.view.now);
    }

    fn lead(&mut self) {
        let Self { view, out, .. } = self;
        let Some(leader) = self.leadership.leader() else { return };
        assert_eq!(leader.ballot, self.acceptor.promised(), "it leads only in its own promise");
        leader.decide(view.now, self.acceptor.vouches_for(leader.ballot));
        let deadline = election::deadline(view, leader, &self.applied);
        if let Some(proposal) = leader.propose(view, &self.pool, deadline, &mut self.ring, out) {
            self.learner.handle(&proposal);
            self.broadcaster.announce(view, proposal, out);
        }
        leader.serve_read_indexes(view, out);
    }

    fn learn_and_vote(&mut self, budget: &mut Budget) {
        assert_eq!(self.learner.delivered(), self.applied.delivered());
        assert_eq!(self.acceptor.delivered(), self.applied.delivered());
        if !self.view.is_blocked() && (self.applied.is_idle() || !self.learner.is_full()) {
            let find = |id| self.pool.get(id).or_else(|| self.acceptor.batch(id));
            self.learner.assemble(self.applied.origins(), find);
        }
        self.view.wanted_bytes = 0;
        self.work(budget);
        if !self.view.storage.blocked {
            while self.view.as_voter().is_some()
                && let Some(instance) = self.acceptor.next_vote(self.learner.ballot())
                && let Some(accepted) = self.learner.whole(instance)
                && self.view.take_room(self.acceptor.cost_bytes(accepted))
            {
                assert_eq!(accepted.vote.instance, instance);
                assert!(self.out.is_durable(self.cluster_write), "a voter's cluster is on disk");
                self.acceptor.vote(accepted.clone(), &mut self.out);
            }
        }
        // Nobody waits for a spare, so its votes go to disk with the store's next write.
        if self.leadership.is_leader() || self.ring.is_member(self.learner.decided()) {
            self.acceptor.sync_votes(&mut self.out);
        }
        self.ring.flush(&self.view, &self.acceptor, &mut self.out);
    }

    /// All instances below this are decided, by one account or another.
    fn known_decided(&self) -> Instance {
        let peers =
            self.view.cluster_peers(self.acceptor.cluster()).map(|peer| peer.heartbeat.delivered);
        peers.fold(self.learner.decided().max(self.leadership.must_learn()), Instance::max)
    }

    /// The next datagrams for `lan`. Call it only when the socket has room: a batch is ordered as
    /// it leaves, so that on a slow link no proposal runs ahead of its batches.
    pub fn poll_multicast(&mut self, lan: Lan) -> Option<Burst> {
        if let Some(batches) = self.broadcaster.next_packet(lan) {
            if !batches.is_empty() {
                batches.iter().for_each(|b| self.pool.insert(b.clone(), self.applied.origins()));
                self.flush_within(&mut Budget::none());
            }
            self.broadcaster.send(lan, &batches, self.applied.level());
        }
        self.broadcaster.poll(self.view.now, lan).filter(|_| !self.out.is_halted())
    }

    pub fn poll(&mut self) -> Option<Output> {
        let mut output = self.out.pop(|node| self.view.peers.route(node))?;
        if let Output::Reply(_, Response::Done(done)) = &mut output
            && done.outcome == Outcome::Refused(Refusal::NoLeader)
        {
            let mut cause = Packer::default();
            cause.push(self.unavailability().as_bytes());
            done.replies = cause.finish();
        }
        Some(output)
    }

    /// Why a request would be refused with [`Refusal::NoLeader`].
    pub fn unavailability(&self) -> String {
        availability::unavailability(&self.view)
    }

    pub fn origin(&self) -> Origin {
        self.view.me
    }

    pub fn log_position(&self) -> LogPosition {
        self.applied.log_position()
    }

    /// All records that are yet to be delivered have a later time.
    pub fn time(&self) -> Time {
        self.applied.time()
    }

    /// The cluster's time, by this node's clock.
    pub fn clock(&self) -> Time {
        self.view.clock.now()
    }

    pub fn membership(&self) -> Option<&Membership> {
        self.view.membership.as_ref()
    }

    /// The level as far as this node has read the log.
    pub fn level(&self) -> Level {
        self.applied.level()
    }

    /// The state as of [`log_position`](Self::log_position). The node must have a state machine,
    /// and no backlog.
    pub fn snapshot(&self) -> Snapshot {
        self.applied.snapshot()
    }

    /// If the store should fetch decided entries: how far they are known to go.
    pub fn behind(&self) -> Option<Instance> {
        let decided = self.learner.behind_since().map(|_| self.known_decided());
        decided.filter(|&decided| decided > self.applied.delivered())
    }

    /// The peers to fetch from, best first.
    pub fn sources(&self) -> Vec<Source> {
        self.view.sources(self.acceptor.cluster(), self.applied.delivered())
    }

    /// The leader that this node follows, or is.
    pub fn leader(&self) -> Option<NodeId> {
        self.view.leader()
    }

    /// Whether `node` is this one, or has been heard from lately.
    pub fn is_live(&self, node: NodeId) -> bool {
        node == self.view.node() || self.view.is_live(node)
    }

    /// Who holds the decided instances below `end`. Without one, it is what holds for any decision.
    pub fn copies(&self, end: Option<Instance>) -> Copies {
        copies::count(&self.view, end)
    }

    pub fn route(&self, node: NodeId) -> Lan {
        self.view.peers.route(node)
    }

    pub fn report(&self) -> Report {
        let lag = self.known_decided() - self.applied.delivered();
        let waited = self.leadership.waited(self.view.now);
        report::report(&self.view, &self.applied, &self.audit, (lag, &self.pace, waited))
    }

    /// False if there is no state machine, or it is in the middle of a command.
    pub fn gauges(&self, gauges: &mut Gauges<'_>) -> bool {
        self.applied.idle_machine().map(|machine| machine.gauges(gauges)).is_some()
    }

    /// Whether it takes more request batches now.
    pub fn has_room(&self) -> bool {
        self.coordinator.has_room()
    }

    /// Whether a timer may soon be due, so that the driver should advance it often.
    pub fn is_busy(&self) -> bool {
        let electing =
            self.view.term.is_none() && self.view.now - self.view.led_at < 4 * SUSPECT_AFTER;
        let soon = self.view.clock.now().saturating_add(MAX_CLOCK_STEP);
        electing
            || self.has_backlog()
            || (self.view.term.is_some() && self.coordinator.is_busy())
            || (self.leadership.is_leader()
                && self.applied.next_deadline().is_some_and(|at| at < soon))
            || self.coordinator.relays.is_busy()
            || self.broadcaster.is_busy()
            || self.leadership.is_busy()
            || self.leader_watch.is_busy(self.view.now)
            || self.ring.is_busy()
            || self.learner.is_waiting()
            || self.listener.is_busy()
    }

    /// After [`Input::Stop`](crate::interface::Input::Stop): whether all its clients have answers,
    /// and any successor leads.
    pub fn is_stopped(&self) -> bool {
        let settled = self.view.term.is_some() || self.view.now - self.view.led_at >= SUSPECT_AFTER;
        let waited_on = self.coordinator.has_clients_waiting()
            || self.reads.is_busy()
            || !self.applied.is_idle()
            || self.applied.has_parked_queries();
        self.view.node_state.impairment == Impairment::Stopping && settled && !waited_on
    }
}

//! The way from follower through candidate to leader, and back.
//!
//! `Leadership` owns this node's role. `pre_vote` says when to stand, `candidate` runs Phase 1, and
//! a leader that is unfit, remote or not the preferred one hands over by stepping down. The leader
//! also starts the changes of membership that need no operator: promotions, and a higher feature
//! level.
//!
//! Invariants:
//!
//! - A node never leads twice in one ballot, even across restarts.
//! - It gives up its ballot as soon as it knows of a higher one, or its epoch ends.
//!
//! The paper leaves the election open. Stepping down on a nack is Algorithm 2, lines 29-30.

mod candidate;
mod pre_vote;

use std::time::Duration;

use crate::applied::AppliedState;
use crate::cluster::changes::{is_done, vet};
use crate::cluster::upgrade;
use crate::cluster::view::View;
use crate::dissemination::routes;
use crate::interface::{Event, Outbox};
use crate::membership::Membership;
use crate::roles::leader::Leader;
use crate::state_machine::StateMachine;
use crate::types::{Ballot, Instance, Moment, NodeId, Nodes, Origin, Time};
use crate::wire::peer::{Impairment, Message, RequestChange, Term};
use candidate::Candidate;
use pre_vote::{Election, Rank, ranking};

/// A leader that is merely not the preferred one stays at least this long.
const MIN_TENURE: Duration = Duration::from_secs(1);

/// A disk at the edge of being full or stalled crosses it again and again. So a leader makes way
/// only for a node whose disk has been well for this long.
const PROBATION: Duration = Duration::from_secs(10);

/// A node at most this many instances behind can take its voter slot without holding up votes.
const PROMOTION_LAG: u64 = 256;

#[derive(Debug, Clone, Default, Hash)]
enum Role {
    #[default]
    Follower,
    Candidate(Candidate),
    Leader(Box<Leader>),
}

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Leadership {
    pub(crate) election: Election,
    role: Role,
}

impl Leadership {
    pub(crate) fn leader(&mut self) -> Option<&mut Leader> {
        match &mut self.role {
            Role::Leader(leader) => Some(leader),
            _ => None,
        }
    }

    fn ballot(&self) -> Option<Ballot> {
        match &self.role {
            Role::Follower => None,
            Role::Candidate(candidate) => Some(candidate.ballot),
            Role::Leader(leader) => Some(leader.ballot),
        }
    }

    pub(crate) fn is_busy(&self) -> bool {
        match &self.role {
            Role::Follower => false,
            Role::Candidate(_) => true,
            Role::Leader(leader) => leader.is_busy(),
        }
    }

    /// The prefix that a candidate must learn before it may propose.
    pub(crate) fn must_learn(&self) -> Instance {
        match &self.role {
            Role::Candidate(candidate) => candidate.decided(),
            _ => Instance(0),
        }
    }

    fn step_down(&mut self, reason: &'static str, out: &mut Outbox) {
        if let Role::Leader(_) = std::mem::take(&mut self.role) {
            out.event(Event::SteppedDown { reason });
        }
    }

    /// Some acceptor has promised `ballot`, or its log implies as much.
    pub(crate) fn yield_to(&mut self, ballot: Ballot, out: &mut Outbox) {
        match self.ballot() {
            Some(own) if own.epoch < ballot.epoch => self.step_down("the epoch is over", out),
            Some(own) if own < ballot => self.step_down("there is a higher ballot", out),
            _ => {}
        }
    }

    /// Takes a message about an election, or one for the leader. `promised` is this node's promise.
    pub(crate) fn handle(
        &mut self,
        view: &View,
        from: Origin,
        message: Message,
        promised: Ballot,
        out: &mut Outbox,
    ) {
        let (Some(membership), node) = (view.as_voter(), from.member.node) else { return };
        match (message, &mut self.role) {
            (Message::PreVote(ask), _) => self.election.answer(view, node, ask, promised, out),
            (Message::Nack(nack), _) => self.yield_to(nack.promised, out),
            (Message::PreVoteGranted(grant), Role::Follower) => {
                let Some(heard) = self.election.count(view, from, grant) else { return };
                let Some(ballot) = unused_ballot(view.node(), membership.epoch, promised, heard)
                else {
                    return;
                };
                out.event(Event::Campaigned { ballot });
                assert!(ballot > promised, "a ballot is used once");
                let mut candidate = Candidate::new(ballot, view.now);
                candidate.tick(view, Instance(0), out);
                self.role = Role::Candidate(candidate);
            }
            (Message::Promise(promise), Role::Candidate(candidate)) => {
                candidate.count(membership, from.member, promise);
            }
            (Message::Promise(promise), Role::Leader(leader)) => {
                leader.count_present(from.member, &promise);
            }
            (Message::FetchProposals(fetch), Role::Leader(leader)) => {
                out.send(node, leader.proposals(fetch.first));
            }
            (Message::ReadIndex(ask), Role::Leader(leader)) => leader.read_indexes.ask(node, ask),
            (Message::Confirmed(reply), Role::Leader(leader)) if reply.ballot == leader.ballot => {
                if let Some(position) = membership.position(from.member) {
                    leader.read_indexes.confirmed(view, position, reply.round);
                }
            }
            (Message::Stamp(stamp), Role::Leader(leader)) => {
                leader.want_time(stamp.time, &view.clock)
            }
            (Message::RequestChange(RequestChange { epoch, change }), Role::Leader(leader)) => {
                // A late request from an earlier epoch could undo a change that was made since.
                if (epoch, false) == (membership.epoch, is_done(view, membership, &change))
                    && let Ok(next) = vet(view, membership, &change)
                {
                    leader.want_change(view, next);
                }
            }
            _ => {}
        }
    }

    /// Takes office if Phase 1 is complete.
    pub(crate) fn conclude<M>(&mut self, view: &View, applied: &AppliedState<M>, out: &mut Outbox)
    where
        M: StateMachine,
    {
        if let (Role::Candidate(candidate), Some(membership)) = (&self.role, view.as_voter())
            && let Some(values) = candidate.outcome(membership, view.me.member, applied.delivered())
        {
            if !values.is_empty() {
                out.event(Event::Recovered { instances: values.len() });
            }
            let (first, origins) = (applied.delivered(), applied.origins().clone());
            assert!(first >= candidate.decided(), "a leader proposes in no decided instance");
            let leader = Leader::new(view, candidate.ballot, first, origins, values);
            self.role = Role::Leader(Box::new(leader));
        }
    }

    pub(crate) fn tick(&mut self, view: &View, delivered: Instance, out: &mut Outbox) {
        let terms = view.live().filter_map(|peer| peer.node_state().term.as_ref());
        self.yield_to(terms.map(|term| term.ballot).max().unwrap_or_default(), out);
        let going = match &mut self.role {
            Role::Follower => true,
            Role::Candidate(candidate) => candidate.tick(view, delivered, out),
            Role::Leader(leader) => leader.tick(view, out),
        };
        if !going {
            self.step_down("no voter supplies what Phase 1 found", out);
            self.election.give_way(view);
        }
        if let Role::Leader(leader) = &mut self.role {
            promote_newcomers(view, leader);
            raise_level(view, leader);
            // Another node may reach a quorum that works. If this one reaches all, none does.
            let cut = view.as_voter().is_some_and(|all| {
                let able = view.voters_where(all, |it| it.impairment != Impairment::Stalled);
                view.live_in(all) != all.quorums().all() && !all.quorums().decides(able)
            });
            if cut && leader.is_stuck(view.now) {
                self.step_down("too few of the acceptors that it reaches can vote", out);
                self.election.give_way(view);
            } else if let Some(reason) = reason_to_leave(view) {
                self.step_down(reason, out);
            } else if let Some(reason) = reason_to_make_way(view, leader) {
                self.step_down(reason, out);
                // Over long trips its rank alone would let it stand before its successor has won.
                self.election.give_way(view);
            }
        }
    }

    /// Runs the election's timers, once the view shows the current term.
    pub(crate) fn watch(&mut self, view: &View, out: &mut Outbox) {
        if !matches!(self.role, Role::Candidate(_)) {
            self.election.tick(view, out);
        }
    }

    pub(crate) fn is_leader(&self) -> bool {
        matches!(self.role, Role::Leader(_))
    }

    /// How long this node has led without the decision that it waits for.
    pub(crate) fn waited(&self, now: Moment) -> Duration {
        match &self.role {
            Role::Leader(leader) => leader.waited(now),
            _ => Duration::ZERO,
        }
    }

    /// This node's own term, if it leads.
    pub(crate) fn term(&self, view: &View, out: &mut Outbox) -> Option<Term> {
        let Role::Leader(leader) = &self.role else { return None };
        let last = view.node_state.term.as_ref().filter(|last| last.ballot == leader.ballot);
        let (lan, broadcasters) = routes::assign(view, last.map(|last| last.lan));
        if leader.ring.count() > 1 && last.is_none_or(|last| last.ring != leader.ring) {
            let nodes = view.membership.as_ref()?.ring(view.node(), leader.ring);
            out.event(Event::Ring { nodes: Nodes(nodes) });
        }
        Some(Term { ballot: leader.ballot, broadcasters, lan, ring: leader.ring })
    }
}

/// A ballot in which `node` has never led. It led only in ballots that it had durably promised
/// itself, so any ballot above `promised` will do. `heard`, the others' round, only saves a defeat.
fn unused_ballot(node: NodeId, epoch: u64, promised: Ballot, heard: u64) -> Option<Ballot> {
    let ballot = Ballot { epoch, round: promised.round.max(heard).checked_add(1)?, node };
    (ballot > promised).then_some(ballot)
}

/// The state machine's next deadline. A leader without one goes by its peers' heartbeats.
pub(crate) fn deadline<M>(view: &View, leader: &Leader, applied: &AppliedState<M>) -> Option<Time>
where
    M: StateMachine,
{
    if applied.has_machine() {
        return applied.next_deadline().filter(|_| leader.heeds_deadline(applied.delivered()));
    }
    let current = view.live().filter(|peer| leader.heeds_deadline(peer.heartbeat.delivered));
    current.filter_map(|peer| peer.heartbeat.deadline).min()
}

/// Gives nodes their voter slots once they hold the log, in place of the members that they were
/// before a wipe. All go in together, because it may take all of them to elect the next leader.
fn promote_newcomers(view: &View, leader: &mut Leader) {
    let Some(membership) = &view.membership else { return };
    let newcomers = view.live().filter(|peer| {
        let member = peer.origin.member;
        let awaited = membership.slot(member.node).is_some() && !membership.votes(member);
        // A late heartbeat of the member that lost this voter slot must not win it back.
        let current = peer.heartbeat.delivered >= leader.first;
        awaited && peer.is_promotable() && current && peer.lag <= PROMOTION_LAG
    });
    let newcomers: Vec<_> = newcomers.map(|peer| peer.origin.member).collect();
    if !newcomers.is_empty() {
        let next = membership.with_voters(&newcomers);
        if next.slots != membership.slots && view.can_elect(&next) {
            leader.want_change(view, next);
        }
    }
}

/// A new leader first waits to hear of all nodes, since an old learner holds the level back too.
fn raise_level(view: &View, leader: &mut Leader) {
    let Some(membership) = view.membership.as_ref().filter(|it| it.level < view.settings.level)
    else {
        return;
    };
    let level = upgrade::common(view, membership);
    if level > membership.level
        && view.now - leader.since >= MIN_TENURE
        && view.can_elect(membership)
    {
        leader.want_change(view, Membership { level, ..membership.next() });
    }
}

/// Why this node cannot lead, or should leave it to a fitter one.
fn reason_to_leave(view: &View) -> Option<&'static str> {
    let (ranking, membership) = (ranking(view), view.membership.as_ref()?);
    if !membership.quorums().decides(view.live_in(membership)) {
        return Some("too few acceptors are reachable");
    }
    let &Rank { impairment, node: best, .. } = ranking.first()?;
    let own = view.node_state.impairment;
    // Followers may lag only because this leader cannot deliver what it has decided.
    let fit = if own >= Impairment::Stalled { Impairment::Lagging } else { Impairment::DiskFull };
    // A poor leader is better than none.
    let replaceable = own == Impairment::Stopping || view.can_elect(membership);
    if best == view.node() || impairment == own || impairment > fit || !replaceable {
        return None;
    }
    match own {
        Impairment::DiskFull => Some("its disk is nearly full"),
        Impairment::Stalled => Some("its disk has stalled"),
        Impairment::Stopping => Some("it is stopping"),
        Impairment::None | Impairment::Lagging | Impairment::CutOff => None,
    }
}

/// Why a voter that is just as fit should lead instead.
fn reason_to_make_way(view: &View, leader: &Leader) -> Option<&'static str> {
    let (best, own) = (*ranking(view).first()?, view.node_state.impairment);
    let is_equal =
        best.node != view.node() && best.impairment == own && own <= Impairment::DiskFull;
    let recovered_at = view.peers.get(best.node).and_then(|peer| peer.disk_recovered_at);
    let is_due = view.now - leader.since >= MIN_TENURE
        && recovered_at.is_none_or(|at| view.now - at >= PROBATION);
    if !is_equal || !is_due || !view.can_elect(view.membership.as_ref()?) {
        None
    } else if !best.unwanted {
        Some("another node is the preferred leader")
    } else if best.unmeasured {
        None
    } else if best.remoteness < view.remoteness(view.node()) {
        Some("it is far from the other acceptors")
    } else {
        (view.settings.shards > 1 && best.place == 0).then_some("leaders are spreading out")
    }
}

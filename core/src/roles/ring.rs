//! The ring: each acceptor adds itself to the token once its vote is durable, and passes it on.
//!
//! The ring is not configured anywhere. Each hop picks its successor, and picks another when that
//! one is late, so the ring heals without a change of view. In a grid it moves to another row.
//!
//! It owns the tokens that wait for this node's vote, and those that a successor has yet to pass
//! on.
//!
//! Invariants:
//!
//! - This node joins a token only if it vouches for every instance up to the token's end, in the
//!   token's ballot and epoch.
//! - A token holds a set of voters, so no route can count one twice.
//!
//! In the paper this is Algorithm 2, lines 45 and 50-55, where the token counts hops. Skipping a
//! late successor is the alternative of its section 3.3.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::acceptor::Acceptor;
use super::estimate::{Estimate, MIN_HOP_PATIENCE};
use crate::cluster::view::View;
use crate::interface::{Event, Outbox};
use crate::membership::Membership;
use crate::types::{Ballot, BitSet, Instance, Moment, NodeId};
use crate::wire::peer::{Passed, Token};

/// Another row costs more hops than the leader's own, so a row that was late is tried again.
const ROW_AVOIDED_FOR: Duration = Duration::from_secs(5);

/// After this long, a successor that was late is again preferred to a more remote one.
const NEAR_AVOIDED_FOR: Duration = Duration::from_secs(1);

/// Later tokens stand for earlier ones, so a node that cannot vote keeps only the newest.
const MAX_WAITING: usize = 256;

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Ring {
    /// Tokens that wait for this node's vote, each with the hop that sent it.
    waiting: VecDeque<(NodeId, Token)>,
    /// Tokens that a successor has not passed on yet.
    sent: VecDeque<Sent>,
    /// The end of the latest token that came here.
    received_end: Option<Instance>,
    skipped_at: BTreeMap<NodeId, Moment>,
    hop_time: Estimate,
}

#[derive(Debug, Clone, Hash)]
struct Sent {
    token: Token,
    to: NodeId,
    first_at: Moment,
    last_at: Moment,
}

/// Joins `later` to `token` if the same voters stand behind both, and otherwise gives it back.
fn join(token: &mut Token, later: Token) -> Option<Token> {
    if (token.voters, token.direct) != (later.voters, later.direct) {
        return Some(later);
    }
    token.proposal.absorb(later.proposal).map(|proposal| Token { proposal, ..later })
}

impl Ring {
    pub(crate) fn is_busy(&self) -> bool {
        !self.sent.is_empty()
    }

    /// Whether a token waits here, or can be expected because the latest decision came this way.
    pub(crate) fn is_member(&self, decided: Instance) -> bool {
        !self.waiting.is_empty() || self.received_end >= Some(decided)
    }

    /// A repeated token is taken like a new one, since it may have been lost further on.
    pub(crate) fn receive(&mut self, from: NodeId, token: Token) {
        assert!(self.waiting.len() <= MAX_WAITING);
        if self.waiting.len() == MAX_WAITING {
            self.waiting.pop_front();
        }
        self.received_end = Some(token.proposal.end());
        self.waiting.push_back((from, token));
    }

    /// Passes on the tokens for which this node's votes are durable, joining those that it can.
    pub(crate) fn flush(&mut self, view: &View, acceptor: &Acceptor, out: &mut Outbox) {
        let Some(membership) = view.as_voter() else { return self.waiting.clear() };
        let me = membership.position(view.me.member).expect("a voter");
        let mut ready: Vec<(NodeId, Token)> = Vec::new();
        for (from, mut token) in std::mem::take(&mut self.waiting) {
            let (ballot, end) = (token.proposal.ballot, token.proposal.end());
            // A node that could not return the token stays silent, so that it is skipped.
            if !view.is_live(ballot.node) || ballot < acceptor.promised() {
                continue;
            }
            // Positions in the set mean something only within one epoch, and the leader decides on
            // this node's bit without asking again. So the vote must be durable first.
            if ballot.epoch != membership.epoch || end > acceptor.vouches_for(ballot) {
                self.waiting.push_back((from, token));
                continue;
            }
            token.voters = token.voters.with(me);
            let apart = match ready.last_mut() {
                Some((last_from, last)) if *last_from == from => join(last, token),
                _ => Some(token),
            };
            ready.extend(apart.map(|token| (from, token)));
        }
        for (from, token) in ready {
            let passed = Passed { ballot: token.proposal.ballot, end: token.proposal.end() };
            assert!(token.voters.contains(me));
            assert!(passed.ballot >= acceptor.promised(), "an overtaken ballot gets no vote");
            assert!(passed.end <= acceptor.vouches_for(passed.ballot), "joining adds no claim");
            // The leader takes a token that returns to it for an acknowledgement too.
            if self.pass(view, membership, token, view.now, out) != Some(from) {
                out.send(from, passed);
            }
        }
    }

    /// Sends the token to a successor, or to the leader if it has its quorum or no way on.
    pub(crate) fn pass(
        &mut self,
        view: &View,
        membership: &Membership,
        mut token: Token,
        first_at: Moment,
        out: &mut Outbox,
    ) -> Option<NodeId> {
        let leader = token.proposal.ballot.node;
        // The leader is left out of the set, because only it knows when its own vote is durable.
        let voters = membership.position_of(leader).into_iter().fold(token.voters, BitSet::with);
        let leads = leader == view.node();
        let wanted = if token.direct {
            BitSet::default()
        } else {
            self.wanted(view, membership, voters, leads)
        };
        let successors = view.live_voters().filter(|voter| wanted.contains(voter.0));
        let successor = successors.min_by_key(|&(_, node, node_state)| {
            let skipped_at = self.skipped_at.get(&node);
            let lately = skipped_at.filter(|&&at| view.now - at < NEAR_AVOIDED_FOR);
            (
                node_state.is_slow(),
                lately,
                view.remoteness(node),
                skipped_at,
                node < view.node(),
                node,
            )
        });
        let Some((_, to, _)) = successor else {
            if leads {
                return None;
            }
            token.proposal.first = token.proposal.end();
            token.proposal.values.clear();
            out.send(leader, token);
            return Some(leader);
        };
        assert!(!token.direct, "a direct token goes straight back");
        assert!(first_at <= view.now);
        out.send(to, token.clone());
        self.sent.push_back(Sent { token, to, first_at, last_at: view.now });
        Some(to)
    }

    /// The voters that would bring a token of `voters` nearer to a quorum.
    fn wanted(&self, view: &View, membership: &Membership, voters: BitSet, leads: bool) -> BitSet {
        let quorums = membership.quorums();
        if quorums.decides(voters) {
            return BitSet::default();
        } else if quorums.rows().is_empty() {
            return quorums.all().minus(voters);
        }
        // A hop keeps to its own row if it can. It does not know whom the hops before it skipped,
        // and would otherwise send the token back to the row that they gave up. So only the leader
        // leaves its row for a nearer one.
        let (live, me) = (view.live_in(membership), membership.position(view.me.member));
        let cost = |row: &&BitSet| {
            let missing = || view.live_voters().filter(|it| row.minus(voters).contains(it.0));
            let skipped = missing().filter_map(|it| self.skipped_at.get(&it.1).copied()).max();
            let own = me.is_some_and(|me| row.contains(me));
            let lately = skipped.filter(|&at| view.now - at < ROW_AVOIDED_FOR);
            let remoteness = missing().map(|it| view.remoteness(it.1)).max();
            let slow = missing().any(|it| it.2.is_slow());
            (slow, lately, !own && !leads, remoteness, !own, missing().count())
        };
        let whole = quorums.rows().iter().filter(|row| row.minus(voters).minus(live).is_empty());
        whole.min_by_key(cost).map_or(BitSet::default(), |row| row.minus(voters))
    }

    /// `from` has passed on the tokens of `ballot` up to `end`.
    pub(crate) fn passed(&mut self, now: Moment, from: NodeId, ballot: Ballot, end: Instance) {
        self.sent.retain(|sent| {
            let proposal = &sent.token.proposal;
            let covered = sent.to == from && proposal.ballot == ballot && proposal.end() <= end;
            if covered {
                self.hop_time.record(now - sent.first_at);
            }
            !covered
        });
    }

    /// Skips a successor that is late. `ballot` is the newest, and has decided up to `decided`.
    pub(crate) fn tick(
        &mut self,
        view: &View,
        ballot: Ballot,
        decided: Instance,
        out: &mut Outbox,
    ) {
        let Some(membership) = view.as_voter() else { return self.sent.clear() };
        self.waiting.retain(|(_, token)| token.proposal.ballot >= ballot);
        self.sent.retain(|sent| {
            let of = sent.token.proposal.ballot;
            of == ballot && of.epoch == membership.epoch && view.term.is_some()
        });
        let patience = self.hop_time.patience(MIN_HOP_PATIENCE);
        let late = |sent: &&Sent| view.now - sent.last_at >= patience || !view.is_live(sent.to);
        let Some(node) = self.sent.iter().find(late).map(|sent| sent.to) else { return };
        self.skipped_at.insert(node, view.now);
        out.event(Event::Skipped { node });

        let mut again: Vec<Sent> = Vec::new();
        for sent in std::mem::take(&mut self.sent) {
            if sent.to != node {
                self.sent.push_back(sent);
            } else if sent.token.proposal.end() <= decided {
                // The slow way round was still quicker, so lateness is normal here.
                self.hop_time.record(view.now - sent.first_at);
            } else {
                let apart = match again.last_mut() {
                    Some(last) => join(&mut last.token, sent.token),
                    None => Some(sent.token),
                };
                again.extend(apart.map(|token| Sent { token, ..sent }));
            }
        }
        for sent in again {
            self.pass(view, membership, sent.token, sent.first_at, out);
        }
    }
}

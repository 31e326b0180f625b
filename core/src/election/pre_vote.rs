//! When to stand for election. Nothing here bears on safety: it only keeps leaders from duelling.
//!
//! All nodes rank the voters alike, and wait by their rank. So a leader hands over by merely
//! stepping down. A pre-vote keeps a node with one bad link from unseating a working leader.
//!
//! It owns the election's timers, the current poll, and the candidate that this node backs. A grant
//! binds nobody and is not stored, and counts only in the poll and the epoch that asked for it. The
//! paper has no such part; the pre-vote is Raft's.

use std::time::Duration;

use crate::cluster::heartbeat::SUSPECT_AFTER;
use crate::cluster::view::View;
use crate::interface::Outbox;
use crate::types::{Ballot, BitSet, Moment, NodeId, Origin};
use crate::wire::peer::{Impairment, PreVote, PreVoteGranted};

/// How long each rank waits longer than the one before it.
const STAGGER: Duration = Duration::from_millis(60);

/// Others may notice the leader's loss a moment later, so a pre-vote is asked for again.
const ASK_AGAIN: Duration = Duration::from_millis(10);
const POLL_LIFE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Election {
    /// Since when there has been neither a leader nor a candidate.
    vacant_since: Moment,
    /// The ballot that this node last promised, and when.
    backing: Option<(Ballot, Moment)>,
    quiet_until: Moment,
    polls: u64,
    poll: Option<Poll>,
}

#[derive(Debug, Clone, Hash)]
struct Poll {
    ask: PreVote,
    since: Moment,
    ask_at: Moment,
    granted: BitSet,
    /// The highest round of this epoch that a grant has named.
    round: u64,
}

/// What makes a voter a worse leader than another, the weightiest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub(crate) impairment: Impairment,
    /// It is not the one that an operator has asked for.
    pub(crate) unwanted: bool,
    /// A node that has just started may be anywhere, so it comes after those that know.
    pub(crate) unmeasured: bool,
    pub(crate) remoteness: u32,
    /// How many voters come between the shard's first choice and it.
    pub(crate) place: usize,
    pub(crate) node: NodeId,
}

/// The live voters, from the best leader to the worst. Shards start at different voters.
pub(crate) fn ranking(view: &View) -> Vec<Rank> {
    let count = view.membership.as_ref().map_or(1, |members| members.quorums().acceptors());
    let first_choice = view.settings.shard as usize % count;
    let preferred = view.membership.as_ref().and_then(|members| members.preferred_leader);
    let mut ranking: Vec<_> = (view.live_voters())
        .map(|(at, node, node_state)| Rank {
            impairment: node_state.impairment,
            unwanted: preferred != Some(node),
            unmeasured: view.measured_remoteness(node).is_none(),
            remoteness: view.remoteness(node),
            place: (at + count - first_choice) % count,
            node,
        })
        .collect();
    ranking.sort_unstable();
    ranking
}

impl Election {
    pub(crate) fn back(&mut self, ballot: Ballot, now: Moment) {
        self.backing = Some((ballot, now));
    }

    /// A leader asks for promises just before it ends its epoch, and is no candidate by those.
    fn backed(&self, view: &View) -> Option<NodeId> {
        let (Ballot { epoch, node, .. }, at) = self.backing?;
        let is_current = view.membership.as_ref().is_some_and(|members| members.epoch <= epoch);
        (is_current && view.now - at < SUSPECT_AFTER && view.is_live(node)).then_some(node)
    }

    /// Lets all others try first, after this node failed to get a term going or handed one over.
    pub(crate) fn give_way(&mut self, view: &View) {
        self.quiet_until = view.now + SUSPECT_AFTER + STAGGER * view.live_voters().count() as u32;
    }

    pub(crate) fn tick(&mut self, view: &View, out: &mut Outbox) {
        let now = view.now;
        if view.term.is_some() {
            self.backing = None;
        }
        let taken = view.term.is_some() || self.backed(view).is_some_and(|n| n != view.node());
        let able = view.node_state.impairment < Impairment::CutOff;
        let Some(membership) = view.as_voter().filter(|_| able && !taken) else {
            (self.vacant_since, self.poll) = (now, None);
            return;
        };
        let rank = ranking(view)
            .iter()
            .position(|voter| voter.node == view.node())
            .expect("a voter ranks itself");
        if now < self.quiet_until.max(self.vacant_since + STAGGER * rank as u32) {
            return;
        }
        let epoch = membership.epoch;
        self.poll.take_if(|poll| now - poll.since >= POLL_LIFE || poll.ask.epoch != epoch);
        let poll = self.poll.get_or_insert_with(|| {
            self.polls += 1;
            let ask = PreVote { epoch, attempt: view.settings.question(self.polls) };
            Poll { ask, since: now, ask_at: now, granted: BitSet::default(), round: 0 }
        });
        if now >= poll.ask_at {
            poll.ask_at = now + ASK_AGAIN.max((now - self.vacant_since) / 4).min(POLL_LIFE / 4);
            for (_, node, _) in view.live_voters().filter(|voter| !poll.granted.contains(voter.0)) {
                out.send(node, poll.ask.clone());
            }
        }
    }

    pub(crate) fn answer(
        &self,
        view: &View,
        from: NodeId,
        ask: PreVote,
        promised: Ballot,
        out: &mut Outbox,
    ) {
        let same_epoch = view.as_voter().is_some_and(|members| members.epoch == ask.epoch);
        let rival = view.leader().or(self.backed(view)).is_some_and(|node| node != from);
        if same_epoch && !rival {
            out.send(from, PreVoteGranted { attempt: ask.attempt, promised });
        }
    }

    /// Returns the highest round heard of, once enough voters would welcome an election.
    pub(crate) fn count(
        &mut self,
        view: &View,
        from: Origin,
        grant: PreVoteGranted,
    ) -> Option<u64> {
        let membership = view.as_voter()?;
        let answered = PreVote { epoch: membership.epoch, attempt: grant.attempt };
        let poll = self.poll.as_mut().filter(|poll| poll.ask == answered)?;
        poll.granted = poll.granted.with(membership.position(from.member)?);
        if grant.promised.epoch == membership.epoch {
            poll.round = poll.round.max(grant.promised.round);
        }
        let welcome = membership.quorums().leads(poll.granted);
        self.poll.take_if(|_| welcome).map(|poll| poll.round)
    }
}

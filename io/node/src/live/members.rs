//! The nodes of one shard, in the words of `htring status`.

use std::collections::BTreeSet;

use htring_config::Role;
use htring_core::interface::PeerReport;
use htring_core::wire::peer::Impairment;
use htring_core::wire::status::ShardState;
use serde::Serialize;

use crate::counters::Sample;

pub(super) const DOWN: &str = "down";

#[derive(Debug, Serialize)]
pub(super) struct Member {
    pub(super) id: u32,
    pub(super) state: String,
    duty: &'static str,
    /// In instances. Unknown while it is down.
    lag: Option<u64>,
    /// Its vote counts, and can be had now.
    #[serde(skip)]
    pub(super) can_vote: bool,
}

fn state_of(peer: &PeerReport) -> String {
    let state = match peer.state.impairment {
        Impairment::Stopping => return "stopping".into(),
        _ if !peer.state.ready => ShardState::Recovering,
        Impairment::Stalled => ShardState::Stalled,
        _ if peer.state.cluster.is_none() => ShardState::Forming,
        Impairment::Lagging => ShardState::CatchingUp,
        _ if !peer.state.complete => ShardState::CatchingUp,
        _ => ShardState::Serving,
    };
    state.to_string()
}

/// In the order of their ids.
pub(super) fn of(sample: &Sample) -> Vec<Member> {
    let Sample { status, report, .. } = sample;
    // Once there is a membership, the cluster file may be out of date about the voters.
    let listed = sample.config.iter().flat_map(|config| config.nodes()).filter(|node| {
        node.follows(status.shard) && (node.role() == Role::Learner || status.acceptors.is_empty())
    });
    let mut ids: BTreeSet<_> = listed.map(|node| node.id()).collect();
    ids.extend(status.acceptors.iter().chain(&status.joining));
    ids.extend(report.peers.iter().map(|peer| peer.node.0));
    ids.extend(sample.config.is_some().then_some(sample.node));

    let member = |id| {
        let (state, lag, votes) = match report.peers.iter().find(|peer| peer.node.0 == id) {
            Some(peer) => (state_of(peer), Some(peer.lag), peer.voting),
            None if id != sample.node => (DOWN.into(), None, false),
            None if sample.stuck => (ShardState::Stalled.to_string(), None, false),
            None => (status.state.to_string(), Some(report.lag), status.voting),
        };
        let duty = match () {
            () if state == DOWN => "",
            () if status.leader == Some(id) => "leader",
            () if status.ring.contains(&id) => "ring",
            () if votes => "spare",
            () if status.joining.contains(&id) => "joining",
            () => "no-vote",
        };
        Member { id, can_vote: votes && state != ShardState::Stalled.to_string(), state, duty, lag }
    };
    ids.into_iter().map(member).collect()
}

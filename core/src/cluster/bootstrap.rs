//! Which cluster a node belongs to: bootstrapping one, joining one, and noticing the wrong one.
//!
//! A cluster begins with a log entry that names its members. The listed acceptor with the lowest id
//! writes that entry, and only when all the others are present and blank. Everyone else fetches it
//! like any entry. A node that lost its files has a new nonce, finds itself in no membership, and
//! so does not vote.
//!
//! These functions own no state. Their invariant is that a node which may have voted, or may hold
//! the only copy of a write, never begins again as blank. The paper takes its acceptors as given.

use super::peers::Peer;
use super::upgrade;
use super::view::View;
use crate::applied::AppliedState;
use crate::interface::{AcceptedEntry, Settings};
use crate::membership::{Level, Membership, VoterSlot};
use crate::state_machine::StateMachine;
use crate::types::{Ballot, ClusterId, Instance, NodeId};
use crate::wire::log::{Value, Vote};

/// Whether the peer is blank, and would bootstrap the same cluster as this node.
pub(crate) fn is_ready_to_bootstrap<M: StateMachine>(
    view: &View,
    applied: &AppliedState<M>,
    peer: &Peer,
) -> bool {
    let (heartbeat, node_state) = (&peer.heartbeat, peer.node_state());
    // A heartbeat that names this incarnation cannot be left over from an earlier bootstrap.
    heartbeat.hears == Some(view.me)
        && (node_state.ready, node_state.cluster) == (true, None)
        && !node_state.successor
        && node_state.listing == view.node_state.listing
        && (heartbeat.delivered, heartbeat.digest) == (applied.delivered(), applied.digest())
}

/// The first membership, if it is for this blank node to bootstrap the cluster now.
pub(crate) fn first_membership<M: StateMachine>(
    view: &View,
    applied: &AppliedState<M>,
) -> Option<Membership> {
    assert!(view.is_blank(), "a member of one cluster bootstraps no other");
    let Settings { listed, ring_size, entropy, .. } = &view.settings;
    if listed.first()?.node != view.node()
        || view.storage.successor
        || view.formed_cluster().is_some()
    {
        return None;
    }
    let slot = |slot: &VoterSlot| {
        let member = match view.peers.get(slot.node) {
            _ if slot.node == view.node() => view.me.member,
            Some(peer) if is_ready_to_bootstrap(view, applied, peer) => peer.origin.member,
            _ => return None,
        };
        Some(VoterSlot { nonce: Some(member.nonce), ..slot.clone() })
    };
    let mut first = Membership {
        cluster: ClusterId(*entropy),
        epoch: applied.membership().map_or(0, |restored| restored.epoch) + 1,
        ring_size: *ring_size,
        level: applied.level(),
        time_lead: applied.time_lead(),
        preferred_leader: None,
        // All must be blank, not only a quorum: one that is absent may hold an earlier cluster.
        slots: listed.iter().map(slot).collect::<Option<_>>()?,
    };
    first.level = first.level.max(upgrade::common(view, &first));
    if first.is_grid() {
        // Only a learner can be too old for that, since an older release refuses the `row` key.
        first.level = first.level.max(Level::GRIDS);
    }
    assert!(first.votes(view.me.member), "the bootstrap node is a voter");
    Some(first)
}

/// The entry that bootstraps a cluster. It is decided by nobody's vote.
pub(crate) fn entry(view: &View, instance: Instance, membership: Membership) -> AcceptedEntry {
    let value = Value { time: view.clock.now(), batches: Vec::new(), change: Some(membership) };
    AcceptedEntry { vote: Vote { instance, ballot: Ballot::default(), value }, batches: Vec::new() }
}

/// Whether more than half of the listed acceptors are reachable peers for which `holds` is true.
pub(crate) fn most_listed(view: &View, holds: impl Fn(&Peer) -> bool) -> bool {
    let listed = &view.settings.listed;
    let is_listed = |peer: &&Peer| listed.iter().any(|slot| slot.node == peer.node());
    view.peers.reachable().filter(is_listed).filter(|peer| holds(peer)).count() > listed.len() / 2
}

/// The voters of `membership` whose nodes are back as other members.
pub(crate) fn lost(view: &View, membership: &Membership) -> Vec<NodeId> {
    let present = view.peers.reachable().map(|peer| peer.origin.member).chain([view.me.member]);
    let lost =
        present.filter(|&m| membership.position_of(m.node).is_some() && !membership.votes(m));
    let mut nodes: Vec<_> = lost.map(|member| member.node).collect();
    nodes.sort();
    nodes
}

/// Whether most of the listed acceptors belong to another cluster than `ours`.
pub(crate) fn is_outnumbered(view: &View, ours: ClusterId) -> bool {
    let other = view.formed_cluster().filter(|&other| other != ours);
    other.is_some() && most_listed(view, |peer| peer.node_state().cluster == other)
}

/// Whether the log holds only the first entry of a cluster that will never get further, as when
/// the bootstrap node was wiped. A node without votes then loses nothing by starting again.
pub(crate) fn is_abandoned<M: StateMachine>(view: &View, applied: &AppliedState<M>) -> bool {
    let only_bootstrapped = view.node_state.ready && applied.delivered() == Instance(1);
    let Some(membership) = applied.membership().filter(|_| only_bootstrapped) else { return false };
    let is_further = |peer: &Peer| {
        peer.node_state().cluster == Some(membership.cluster)
            && peer.heartbeat.delivered > Instance(1)
    };
    let quorums = membership.quorums();
    let lost_nodes = lost(view, membership);
    let lost = membership.positions(|voter| lost_nodes.contains(&voter.node));
    let hopeless = if membership.votes(view.me.member) {
        // If the lost members were a quorum, they may have acknowledged writes without this one.
        !quorums.leads(quorums.all().minus(lost)) && !quorums.decides(lost)
    } else {
        // A node without a voter slot would fetch the entry again from any member that is left.
        lost == quorums.all()
    };
    (hopeless || is_outnumbered(view, membership.cluster))
        && !view.peers.reachable().any(is_further)
}

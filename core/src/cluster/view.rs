//! What a node knows of its surroundings. Every role reads it, and none writes it.
//!
//! It owns the peers' records, the clocks, the membership, the followed term and the state of the
//! store. The replica keeps it up to date.
//!
//! Invariants:
//!
//! - `now` never goes back.
//! - There is a membership only once the log is replayed and the cluster's id is durable. From then
//!   on it follows the applied state.
//! - The term is only a hint for routing. Ballots, not terms, decide what counts.
//!
//! The paper's counterpart is the global variables of Algorithm 1, line 1.

use std::cmp::Reverse;
use std::time::Duration;

use super::clock::ClusterClock;
use super::copies::SyncMark;
use super::distance::Distances;
use super::peers::{Peer, Peers};
use crate::interface::{Event, Outbox, Settings, Source, Storage};
use crate::membership::{Level, Membership};
use crate::types::{BitSet, Clock, ClusterId, Instance, Lan, Member, Moment, NodeId, Origin};
use crate::wire::peer::{Impairment, Message, NodeState, Term};

/// A disk that has held up a sync, or taken no writes, for this long has stalled.
const STALLED_AFTER: Duration = Duration::from_millis(500);

/// A node lags if it has been catching up for this long, or is this many instances behind.
const LAGGING_AFTER: Duration = Duration::from_millis(250);
const LAGGING_INSTANCES: u64 = 1000;

#[derive(Debug, Clone, Hash)]
pub(crate) struct View {
    pub(crate) settings: Settings,
    pub(crate) me: Origin,
    /// The monotonic clock, without this node's pauses.
    pub(crate) now: Moment,
    pub(crate) clock: ClusterClock,
    pub(crate) peers: Peers,
    pub(crate) distances: Distances,
    pub(crate) sync_mark: SyncMark,
    /// `None` until this node belongs to a cluster and has replayed its log.
    pub(crate) membership: Option<Membership>,
    /// The term of the leader that this node follows, or its own.
    pub(crate) term: Option<Term>,
    /// When there last was a term.
    pub(crate) led_at: Moment,
    /// What this node says of itself.
    pub(crate) node_state: NodeState,
    pub(crate) storage: Storage,
    /// How much more the log can take, if the driver has said, and how much is being waited for.
    pub(crate) room_bytes: Option<u64>,
    pub(crate) wanted_bytes: u64,
    /// When the store last took writes.
    unblocked_at: Moment,
    pub(crate) stopping: bool,
}

impl View {
    pub(crate) fn new(settings: Settings, me: Origin, has_machine: bool, clock: Clock) -> Self {
        let may_vote = settings.listed.iter().any(|slot| slot.node == me.member.node);
        let listing = settings.listing();
        Self {
            me,
            now: clock.now,
            clock: ClusterClock::new(clock),
            peers: Peers::new(me, settings.lans),
            distances: Distances::default(),
            sync_mark: SyncMark::default(),
            membership: None,
            term: None,
            led_at: clock.now,
            node_state: NodeState { listing, has_machine, may_vote, ..NodeState::default() },
            storage: Storage::default(),
            room_bytes: None,
            wanted_bytes: 0,
            unblocked_at: clock.now,
            stopping: false,
            settings,
        }
    }

    /// Starts to take part in a cluster. An election is to be expected.
    pub(crate) fn enter(&mut self, membership: Option<Membership>) {
        assert!(self.is_blank(), "a node enters once, after its replay");
        assert!(membership.is_some());
        (self.membership, self.led_at) = (membership, self.now);
    }

    /// Whether the log can take `bytes` more, which then count as taken. A vote that had to wait
    /// for the disk to find room would hold up every promise behind it.
    pub(crate) fn take_room(&mut self, bytes: u64) -> bool {
        let Some(room_bytes) = &mut self.room_bytes else { return true };
        if bytes > *room_bytes {
            self.wanted_bytes = self.wanted_bytes.max(bytes);
            return false;
        }
        *room_bytes -= bytes;
        self.unblocked_at = self.now;
        true
    }

    /// Whether the store takes nothing now, or has no room yet for what comes next.
    pub(crate) fn is_blocked(&self) -> bool {
        self.storage.blocked || self.room_bytes.is_some_and(|room| room < self.wanted_bytes)
    }

    /// Brings up to date what this node says of its own fitness.
    pub(crate) fn assess(&mut self, lag: u64, behind: Option<Moment>, syncing: Option<Moment>) {
        if !self.storage.blocked && !self.storage.starved && self.wanted_bytes == 0 {
            self.unblocked_at = self.now;
        }
        let lasted = |since: Option<Moment>, limit| since.is_some_and(|at| self.now - at >= limit);
        let cut_off = self.as_voter().is_some_and(|all| !all.quorums().leads(self.live_in(all)));
        self.node_state.impairment = if self.stopping {
            Impairment::Stopping
        } else if lasted(syncing, STALLED_AFTER) || lasted(Some(self.unblocked_at), STALLED_AFTER) {
            Impairment::Stalled
        } else if cut_off && self.node_state.term.is_none() {
            Impairment::CutOff
        } else if lag >= LAGGING_INSTANCES || lasted(behind, LAGGING_AFTER) {
            Impairment::Lagging
        } else if self.storage.low {
            Impairment::DiskFull
        } else {
            Impairment::None
        };
        (self.node_state.complete, self.node_state.disk_full) =
            (self.storage.complete, self.storage.low);
        self.node_state.successor = self.storage.successor;
        if let Some(membership) = &self.membership {
            self.distances.assess(self.me.member.node, membership);
        }
    }

    /// Compares the clocks of the voters, or before there are any, of the initial members.
    pub(crate) fn compare_clocks(&mut self, out: &mut Outbox) {
        let votes = |member, node_state: &NodeState| {
            self.membership.as_ref().map_or(node_state.may_vote, |all| all.votes(member))
        };
        let voters =
            self.peers.reachable().filter(|peer| votes(peer.origin.member, peer.node_state()));
        let own = votes(self.me.member, &self.node_state);
        self.clock.compare(voters.filter_map(|peer| peer.clock), own, out);
    }

    /// Follows its `own` term, or else the highest of a live peer that is not of a past epoch.
    pub(crate) fn follow(&mut self, own: Option<Term>, out: &mut Outbox) {
        assert!(own.as_ref().is_none_or(|term| term.ballot.node == self.node()));
        let epoch = self.membership.as_ref().map_or(0, |membership| membership.epoch);
        let others = self.live().filter_map(|peer| peer.node_state().term.as_ref());
        let best = others.filter(|term| term.ballot.epoch >= epoch).max_by_key(|term| term.ballot);
        let term = own.as_ref().or(best).cloned();
        if let Some(Term { ballot, .. }) = term {
            if self.term.as_ref().is_none_or(|last| last.ballot != ballot) {
                out.event(Event::Leader { node: ballot.node, ballot });
            }
            self.led_at = self.now;
        }
        (self.node_state.term, self.term) = (own, term);
    }

    /// The cluster that most of the reachable peers belong to.
    pub(crate) fn formed_cluster(&self) -> Option<ClusterId> {
        let clusters = self.peers.reachable().filter_map(|peer| peer.node_state().cluster);
        clusters.clone().max_by_key(|&cluster| clusters.clone().filter(|&c| c == cluster).count())
    }

    /// Whether the node has read its files, and belongs to no cluster.
    pub(crate) fn is_blank(&self) -> bool {
        self.node_state.ready && self.membership.is_none()
    }

    /// The node that multicasts on the LAN with this index.
    pub(crate) fn broadcaster(&self, lan: usize) -> Option<NodeId> {
        let term = self.term.as_ref().filter(|_| lan < self.settings.sockets.len())?;
        term.broadcasters.get(lan).copied()
    }

    /// Whether messages from this incarnation count: its heartbeat shows it to be of this cluster.
    pub(crate) fn admits(&self, from: Origin) -> bool {
        let peer = self.peers.get(from.member.node);
        peer.is_some_and(|peer| peer.origin == from && self.shares_cluster(peer))
    }

    /// The reachable peers whose log is this node's log. `saved` is the cluster in its files.
    pub(crate) fn cluster_peers(&self, saved: Option<ClusterId>) -> impl Iterator<Item = &Peer> {
        let own = saved.filter(|_| !self.is_blank());
        let cluster = own.or_else(|| self.formed_cluster());
        self.peers
            .reachable()
            .filter(move |p| cluster.is_some() && p.node_state().cluster == cluster)
    }

    pub(crate) fn sources(&self, saved: Option<ClusterId>, delivered: Instance) -> Vec<Source> {
        let mut peers: Vec<_> = self.cluster_peers(saved).collect();
        peers.sort_by_key(|peer| {
            // The leader's link is the busiest, but it alone is sure to have the very latest.
            let (ahead, leads) =
                (peer.heartbeat.delivered > delivered, peer.node_state().term.is_some());
            // A node whose disk hangs would be silent once it had to read.
            let stalled = peer.node_state().impairment == Impairment::Stalled;
            (!ahead, stalled, ahead == leads, Reverse(peer.heartbeat.delivered))
        });
        let source = |peer: &Peer| Source {
            node: peer.node(),
            lan: self.peers.route(peer.node()),
            first: peer.heartbeat.first,
            delivered: peer.heartbeat.delivered,
            has_machine: peer.node_state().has_machine,
            complete: peer.node_state().complete,
        };
        peers.into_iter().map(source).collect()
    }

    pub(crate) fn node(&self) -> NodeId {
        self.me.member.node
    }

    pub(crate) fn leader(&self) -> Option<NodeId> {
        self.term.as_ref().map(|term| term.ballot.node)
    }

    /// How far `node` says that it is from a deciding quorum, if it knows yet. While a node of the
    /// first release may be among them, all count as near, because all must rank the voters alike.
    pub(crate) fn measured_remoteness(&self, node: NodeId) -> Option<u32> {
        if self.membership.as_ref().is_none_or(|all| all.level < Level::DISTANCES) {
            return Some(0);
        } else if node == self.node() {
            return self.distances.remoteness();
        }
        self.peers.get(node)?.heartbeat.extension.as_ref()?.remoteness
    }

    /// The same for choosing a route. That is cheap to change, so a node counts as near at first.
    pub(crate) fn remoteness(&self, node: NodeId) -> u32 {
        self.measured_remoteness(node).unwrap_or(0)
    }

    /// Whether `node` is more remote than the leader, and the ring does without it.
    pub(crate) fn is_distant(&self, node: NodeId) -> bool {
        self.leader().is_some_and(|leader| self.remoteness(node) > self.remoteness(leader))
            && !self.is_in_ring(node)
    }

    /// Sends on `lan` if the link to `node` works there, and otherwise on the best LAN.
    pub(crate) fn send_preferring(
        &self,
        lan: Lan,
        node: NodeId,
        message: impl Into<Message>,
        out: &mut Outbox,
    ) {
        match self.peers.get(node).is_some_and(|peer| peer.links.contains(lan.index())) {
            true => out.send_on(node, lan, message),
            false => out.send(node, message),
        }
    }

    /// Whether `node` is in the ring that the leader last announced.
    pub(crate) fn is_in_ring(&self, node: NodeId) -> bool {
        let position = self.membership.as_ref().and_then(|all| all.position_of(node));
        self.term.as_ref().zip(position).is_some_and(|(term, at)| term.ring.contains(at))
    }

    /// The membership, if this node is one of its voters.
    pub(crate) fn as_voter(&self) -> Option<&Membership> {
        self.membership.as_ref().filter(|membership| membership.votes(self.me.member))
    }

    pub(crate) fn shares_cluster(&self, peer: &Peer) -> bool {
        let NodeState { ready, cluster, .. } = *peer.node_state();
        let fits = |ours: &Membership| cluster == Some(ours.cluster) && peer.level() >= ours.level;
        ready && self.membership.as_ref().is_some_and(fits)
    }

    /// The reachable peers that take part in this cluster's protocol.
    pub(crate) fn live(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.peers.reachable().filter(|peer| self.shares_cluster(peer))
    }

    pub(crate) fn is_live(&self, node: NodeId) -> bool {
        let live = |peer: &Peer| !peer.links.is_empty() && self.shares_cluster(peer);
        node == self.node() || self.peers.get(node).is_some_and(live)
    }

    /// What `member` says of itself, if it is live or is this node.
    pub(crate) fn node_state_of(&self, member: Member) -> Option<&NodeState> {
        if member == self.me.member {
            return Some(&self.node_state);
        }
        let peer = self.peers.get(member.node).filter(|peer| peer.origin.member == member)?;
        self.is_live(member.node).then(|| peer.node_state())
    }

    /// The positions in `membership` of the live voters of which `holds` is true.
    pub(crate) fn voters_where(
        &self,
        membership: &Membership,
        holds: impl Fn(&NodeState) -> bool,
    ) -> BitSet {
        membership.positions(|voter| self.node_state_of(voter).is_some_and(&holds))
    }

    pub(crate) fn live_in(&self, membership: &Membership) -> BitSet {
        self.voters_where(membership, |_| true)
    }

    /// The voters of `membership` that are there to promise and to vote.
    pub(crate) fn able_in(&self, membership: &Membership) -> BitSet {
        self.voters_where(membership, |it| {
            !matches!(it.impairment, Impairment::Stalled | Impairment::Stopping)
        })
    }

    /// Whether, by their heartbeats, the voters of `membership` could elect a leader and decide.
    pub(crate) fn can_elect(&self, membership: &Membership) -> bool {
        membership.quorums().leads(self.able_in(membership))
    }

    /// The live voters, this node among them if it votes, each with its position.
    pub(crate) fn live_voters(&self) -> impl Iterator<Item = (usize, NodeId, &NodeState)> + Clone {
        let voters = self.membership.iter().flat_map(Membership::voters).enumerate();
        voters.filter_map(|(at, voter)| Some((at, voter.node, self.node_state_of(voter)?)))
    }
}

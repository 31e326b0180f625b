//! Dissemination without multicast: a batch goes along a chain of nodes, so that each link carries
//! it once, however many nodes there are.
//!
//! A small batch goes straight to every node instead, and so does any batch while the load is
//! spread evenly. The coordinator names the whole chain. A relay only passes the
//! batch on, and tells the coordinator that it has it. So the coordinator sees where a batch is
//! held up, and sends it round that node.
//!
//! [`Relays`] owns the coordinator's batches that have not reached the end of their chains, and the
//! nodes that it suspects. Both are bounded. Safety rests on none of it.
//!
//! Invariants:
//!
//! - A chain begins with the leader and the ring members that are not suspected, so a spare, a
//!   learner or a distant node is not on the way to a healthy quorum.
//! - A suspect comes after all other voters. It comes before the learners only while the ring
//!   visits it.
//!
//! The paper assumes IP multicast, and has no such part.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::fan_out::FanOut;
use super::shares::Shares;
use crate::cluster::view::View;
use crate::interface::{Event, Outbox};
use crate::membership::Level;
use crate::roles::estimate::{Estimate, MIN_HOP_PATIENCE};
use crate::types::{Ballot, BatchId, Lan, Moment, NodeId};
use crate::wire::batch::Batch;
use crate::wire::peer::{Relay, Relayed};

/// For a smaller batch, the time of the extra hops costs more than the copies do.
const MIN_BYTES: usize = 16 << 10;

const SUSPECTED_FOR: Duration = Duration::from_secs(10);

/// A batch that waits this long at a relay, and far longer than it took to get there, has met a
/// slow link.
const SLOW_WAIT: Duration = Duration::from_millis(40);

/// No cluster has more nodes.
const MAX_HOPS: usize = 255;

/// Older batches are forgotten. A node that still lacks one fetches it.
const MAX_UNDER_WAY_BYTES: usize = 16 << 20;
const PASSED_KEPT: usize = 64;

/// While relayed batches arrive this often, one that is missing is most likely on its way.
const EXPECTED_WITHIN: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Relays {
    under_way: VecDeque<UnderWay>,
    /// When each node last reported a batch.
    heard_at: BTreeMap<NodeId, Moment>,
    suspected_at: BTreeMap<NodeId, Moment>,
    /// The two ends of the last hop that was late.
    last_late: Option<(NodeId, NodeId)>,
    hop_time: Estimate,
    shares: Shares,
    fan_out: FanOut,
    /// When this node last got another coordinator's batch from a chain.
    received_at: Option<Moment>,
    /// The latest batches that it passed on: in which term, on which LAN and to whom.
    passed: VecDeque<(BatchId, Option<Ballot>, Lan, Option<NodeId>)>,
}

#[derive(Debug, Clone, Hash)]
struct UnderWay {
    batch: Batch,
    lan: Lan,
    sent_at: Moment,
    /// The last node that is known to have it, and since when.
    holder: NodeId,
    since: Moment,
    /// The nodes that have not reported it, in the order of the chain. There is at least one.
    hops: Vec<NodeId>,
}

/// Sends a batch to the first live one of `hops`, with the rest for it to go on to.
fn pass(view: &View, batch: &Batch, lan: Lan, hops: &[NodeId], out: &mut Outbox) -> bool {
    let is_live = |&node: &NodeId| node != view.node() && view.is_live(node);
    let Some(at) = hops.iter().position(is_live) else { return false };
    let (to, relay) =
        (hops[at], Relay { lan, hops: hops[at + 1..].to_vec(), batches: vec![batch.clone()] });
    view.send_preferring(lan, to, relay, out);
    true
}

impl Relays {
    pub(crate) fn is_busy(&self) -> bool {
        !self.under_way.is_empty() || self.fan_out.is_busy()
    }

    /// How many batches it takes to keep the links busy. A chain needs one on each link up to the
    /// quorum, and a few that wait for their votes.
    pub(crate) fn depth(&self, view: &View) -> usize {
        match &view.membership {
            Some(all) if !self.under_way.is_empty() => all.quorums().deciding() + 4,
            _ if self.fan_out.is_in_use(view.now) => 3,
            _ => 0,
        }
    }

    /// Whether batches are on their way to this node.
    pub(crate) fn is_expecting(&self, now: Moment) -> bool {
        self.received_at.is_some_and(|at| now - at < EXPECTED_WITHIN)
    }

    /// Notes a batch that is sent or has arrived over TCP.
    pub(crate) fn count(&mut self, view: &View, batch: &Batch) {
        let coordinator = batch.id().origin.member.node;
        if view.is_live(coordinator) {
            self.shares.record(view.now, coordinator, batch.size_bytes());
        }
    }

    /// Gets this node's batch to all of `nodes`: along a chain, or with a copy for each. Returns
    /// whether it sees to the leader's copy even if the leader is this node.
    pub(crate) fn send(
        &mut self,
        view: &View,
        batch: &Batch,
        lan: Lan,
        mut nodes: Vec<NodeId>,
        out: &mut Outbox,
    ) -> bool {
        let understood = view.membership.as_ref().is_some_and(|all| all.level >= Level::RELAYS);
        self.count(view, batch);
        let is_large = understood && nodes.len() >= 2 && batch.size_bytes() >= MIN_BYTES;
        if !is_large || self.shares.are_even(nodes.len()) {
            // Where multicast serves some nodes, the leader may get the batch that way.
            let fans_out = is_large && nodes.len() == view.live().count();
            if fans_out {
                self.fan_out.send(view, batch, lan, nodes, out);
            } else {
                nodes.into_iter().for_each(|node| out.send_on(node, lan, batch.clone()));
            }
            return fans_out;
        }
        self.order(view, &mut nodes);
        pass(view, batch, lan, &nodes, out);
        self.under_way.retain(|it| it.batch.id() != batch.id());
        let mut room_bytes = MAX_UNDER_WAY_BYTES;
        let fits = |it: &&UnderWay| {
            room_bytes.checked_sub(it.batch.size_bytes()).map(|left| room_bytes = left).is_some()
        };
        let kept = self.under_way.iter().rev().take_while(fits).count();
        self.under_way.drain(..self.under_way.len() - kept);
        let (batch, holder, since) = (batch.clone(), view.node(), view.now);
        self.under_way.push_back(UnderWay {
            batch,
            lan,
            sent_at: since,
            holder,
            since,
            hops: nodes,
        });
        false
    }

    /// Sorts `nodes` into a chain: the leader, its ring, the spares, the learners, the distant nodes,
    /// the suspects.
    fn order(&self, view: &View, nodes: &mut [NodeId]) {
        let leader = view.leader().unwrap_or(NodeId::NONE);
        nodes.sort_by_cached_key(|&node| {
            let (suspected_at, in_ring) = (self.suspected_at.get(&node), view.is_in_ring(node));
            let voter = view.live_voters().find(|voter| voter.1 == node);
            let place = match voter {
                _ if node == leader => 0,
                _ if suspected_at.is_some() => {
                    if in_ring {
                        4
                    } else {
                        7
                    }
                }
                _ if in_ring => 1,
                _ if view.is_distant(node) => 6,
                Some((.., spare)) => 2 + u8::from(spare.is_slow()),
                None => 5,
            };
            (place, suspected_at.copied(), node < leader, node)
        });
    }

    /// Passes another coordinator's batch on.
    pub(crate) fn relay(&mut self, view: &View, relay: &Relay, out: &mut Outbox) {
        let [batch] = &relay.batches[..] else { return };
        if relay.lan.index() >= view.settings.lans || relay.hops.len() > MAX_HOPS {
            return;
        }
        self.received_at = Some(view.now);
        self.count(view, batch);
        // A batch that was sent round a slow relay arrives twice, and need go on only once.
        let ballot = view.term.as_ref().map(|term| term.ballot);
        let step = (batch.id(), ballot, relay.lan, relay.hops.first().copied());
        if !self.passed.contains(&step) && pass(view, batch, relay.lan, &relay.hops, out) {
            self.passed.truncate(PASSED_KEPT - 1);
            self.passed.push_front(step);
            out.event(Event::Relayed {});
        }
        let coordinator = batch.id().origin.member.node;
        if coordinator != view.node() && view.is_live(coordinator) {
            out.send(coordinator, Relayed { id: batch.id() });
        }
    }

    /// `from` has this node's batch.
    pub(crate) fn relayed(
        &mut self,
        view: &View,
        from: NodeId,
        Relayed { id }: Relayed,
        out: &mut Outbox,
    ) {
        let heard_at = self.heard_at.insert(from, view.now).unwrap_or_default();
        self.fan_out.reported(view, from, id, out);
        let Some(sent) = self.under_way.iter_mut().find(|it| it.batch.id() == id) else { return };
        let (holder, since, sent_at) = (sent.holder, sent.since, sent.sent_at);
        // Reports can overtake each other, and a relay skips a node that it cannot reach.
        let is_next = sent.hops[0] == from;
        sent.hops.retain(|&node| node != from);
        if is_next {
            (sent.holder, sent.since) = (from, view.now);
        }
        self.under_way.retain(|it| !it.hops.is_empty());
        if is_next && !self.suspected_at.contains_key(&from) {
            self.hop_time.record(view.now - since.max(heard_at));
            if is_relay(view, holder) && view.now - since >= SLOW_WAIT.max((since - sent_at) * 3) {
                self.suspect(view, holder, from, out);
            }
        }
    }

    /// Sends batches round the nodes that hold them up.
    pub(crate) fn tick(&mut self, view: &View, out: &mut Outbox) {
        self.fan_out.release(view, out);
        self.heard_at.retain(|&node, _| view.is_live(node));
        self.suspected_at.retain(|_, at| view.now - *at < SUSPECTED_FOR);
        let largest_mib = self.under_way.iter().map(|it| it.batch.size_bytes() >> 20).max();
        let usual = self.hop_time.patience(MIN_HOP_PATIENCE);
        let patience = usual * (1 + 4 * largest_mib.unwrap_or(0) as u32);
        for mut sent in std::mem::take(&mut self.under_way) {
            let node = sent.hops[0];
            // A batch may wait long in a queue, so a node is late only if it reports none at all.
            let heard_at = self.heard_at.get(&node).copied().unwrap_or_default();
            let is_late = view.now - sent.since.max(heard_at) >= patience;
            if is_late && view.is_live(node) && !self.suspected_at.contains_key(&node) {
                // Each resend adds to the load, which may be all that made the node late.
                self.hop_time.record(usual);
                self.suspect(view, sent.holder, node, out);
            }
            let is_new_suspect = self.suspected_at.get(&node).is_some_and(|&at| at > sent.sent_at);
            if is_late || !view.is_live(node) || (is_new_suspect && sent.hops.len() > 1) {
                // Its copy may be stuck in a relay. A known suspect can fetch one instead.
                let deserves = is_new_suspect
                    || !self.suspected_at.contains_key(&node)
                    || view.is_in_ring(node);
                let again = is_late && sent.holder != view.node() && deserves;
                sent.hops.retain(|&hop| (hop != node || again) && view.is_live(hop));
                self.order(view, &mut sent.hops);
                (sent.holder, sent.since, sent.sent_at) = (view.node(), view.now, view.now);
                if !pass(view, &sent.batch, sent.lan, &sent.hops, out) {
                    continue;
                }
            }
            self.under_way.push_back(sent);
        }
    }

    /// A hop is late by the fault of either end. The receiver gets the blame, unless the same relay
    /// was late with another receiver last time.
    fn suspect(&mut self, view: &View, sender: NodeId, receiver: NodeId, out: &mut Outbox) {
        let node = match self.last_late.replace((sender, receiver)) {
            Some((from, to)) if from == sender && to != receiver && is_relay(view, sender) => {
                self.suspected_at.remove(&to);
                sender
            }
            _ => receiver,
        };
        self.suspected_at.insert(node, view.now);
        out.event(Event::RelaySkipped { node });
    }
}

/// Whether a chain could do without `node` in its place. Batches queue at the other two by nature.
fn is_relay(view: &View, node: NodeId) -> bool {
    node != view.node() && Some(node) != view.leader()
}

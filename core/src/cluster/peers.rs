//! What the other nodes last said of themselves, and which links to them work.
//!
//! It owns one record per node, and the latest incarnation heard of each member.
//!
//! Invariants:
//!
//! - A record is of one incarnation, which `admits` has passed, and is never of this node.
//! - A link works only on a LAN on which the peer is heard.
//!
//! The paper has no such part: it assumes that stable storage is never lost or rolled back.

use std::collections::BTreeMap;
use std::time::Duration;

use super::clock::Reading;
use crate::interface::{Event, Outbox};
use crate::membership::Level;
use crate::types::{BitSet, Incarnation, Instance, Lan, Member, Moment, NodeId, Origin};
use crate::wire::peer::{Heartbeat, Impairment, NodeState, Stale};

/// A node that is in no list and has been silent for this long gets no more heartbeats.
const FORGET_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Hash)]
pub(crate) struct Peer {
    pub(crate) origin: Origin,
    pub(crate) heartbeat: Heartbeat,
    /// How far it was behind this node when its heartbeat came.
    pub(crate) lag: u64,
    /// The LANs on which this node hears it, and until when each counts.
    pub(crate) heard: BitSet,
    heard_until: Vec<Moment>,
    /// The LANs on which its large messages get lost.
    pub(crate) narrow: BitSet,
    /// Those of `heard` that are not narrow, and on which it hears this node too.
    pub(crate) links: BitSet,
    /// Its wall clock, if its release tells it.
    pub(crate) clock: Option<Reading>,
    /// When its disk last stopped being full or stalled.
    pub(crate) disk_recovered_at: Option<Moment>,
    announced_up: bool,
}

impl Peer {
    pub(crate) fn node(&self) -> NodeId {
        self.origin.member.node
    }

    pub(crate) fn node_state(&self) -> &NodeState {
        &self.heartbeat.node_state
    }

    /// The highest level that its release has.
    pub(crate) fn level(&self) -> Level {
        self.heartbeat.extension.as_ref().map_or(Level::FIRST, |extension| extension.level)
    }

    /// What its monotonic clock showed in its last heartbeat, moved on to `uptime`.
    pub(crate) fn echo(&self, uptime: Moment) -> Option<u64> {
        let (extension, arrival) = self.heartbeat.extension.as_ref().zip(self.clock)?;
        Some((Moment(extension.sent_at) + (uptime - arrival.at)).0)
    }

    /// Whether all its messages arrive on `lan`, as far as this node knows.
    pub(crate) fn is_heard(&self, lan: Lan) -> bool {
        self.heard.contains(lan.index()) && !self.narrow.contains(lan.index())
    }

    pub(crate) fn answers_probes(&self, lan: Lan) -> bool {
        self.heard.contains(lan.index()) && self.level() > Level::FIRST
    }

    /// Whether it could vote at once if it had a voter slot.
    pub(crate) fn is_promotable(&self) -> bool {
        let NodeState { may_vote, complete, impairment, .. } = *self.node_state();
        // A node of level 1 calls itself cut off when the voters are too few, even if it is none.
        may_vote && complete && matches!(impairment, Impairment::None | Impairment::CutOff)
    }

    fn announce(&mut self, out: &mut Outbox) {
        assert!(self.links.count() <= self.heard.count(), "a link works only where it is heard");
        let (node, up) = (self.node(), !self.links.is_empty());
        if std::mem::replace(&mut self.announced_up, up) != up {
            out.event(if up { Event::PeerUp { node } } else { Event::PeerDown { node } });
        }
    }
}

#[derive(Debug, Clone, Hash)]
pub(crate) struct Peers {
    me: Origin,
    lans: usize,
    peers: BTreeMap<NodeId, Peer>,
    /// The latest incarnation of each member that has been heard.
    incarnations: BTreeMap<Member, Incarnation>,
}

impl Peers {
    pub(crate) fn new(me: Origin, lans: usize) -> Self {
        Self { me, lans, peers: BTreeMap::new(), incarnations: BTreeMap::new() }
    }

    pub(crate) fn get(&self, node: NodeId) -> Option<&Peer> {
        self.peers.get(&node)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.peers.values()
    }

    /// The peers with a link that works both ways.
    pub(crate) fn reachable(&self) -> impl Iterator<Item = &Peer> + Clone {
        self.all().filter(|peer| !peer.links.is_empty())
    }

    /// The best LAN to `node`.
    pub(crate) fn route(&self, node: NodeId) -> Lan {
        let lan = self.get(node).and_then(|peer| peer.links.iter().chain(peer.heard.iter()).next());
        Lan(lan.unwrap_or(0) as u8)
    }

    /// Turns away a node that has forgotten one of its own incarnations, and with it perhaps
    /// promises. `logged` is its latest incarnation in the log.
    pub(crate) fn admits(
        &mut self,
        from: Origin,
        lan: Lan,
        heartbeat: &Heartbeat,
        logged: Option<Incarnation>,
        out: &mut Outbox,
    ) -> bool {
        let node = from.member.node;
        let remembered = [self.incarnations.get(&from.member).copied(), logged];
        // An honest restart names the last incarnation in its directory. One that others know of
        // and that lies after it ran on files that the sender no longer has.
        if remembered.into_iter().flatten().any(|incarnation| {
            incarnation != from.incarnation && incarnation > heartbeat.previous_incarnation
        }) {
            out.send_on(node, lan, Stale { origin: from });
            self.peers.retain(|_, peer| peer.origin != from);
            // An incarnation that is merely over can still have a heartbeat on its way.
            if self.get(node).is_none_or(|peer| peer.heard.is_empty()) {
                out.event(Event::StalePeer { node });
            }
            return false;
        }
        self.incarnations.insert(from.member, from.incarnation);
        true
    }

    /// Judges the known peers again, now that the log has been read.
    pub(crate) fn review(
        &mut self,
        logged: impl Fn(Member) -> Option<Incarnation>,
        out: &mut Outbox,
    ) {
        for Peer { origin, heartbeat, .. } in self.peers.clone().into_values() {
            let lan = self.route(origin.member.node);
            self.admits(origin, lan, &heartbeat, logged(origin.member), out);
        }
    }

    /// Returns whether the peer is heard anew on this LAN, and should be told so at once. `uptime`
    /// is the monotonic clock with this node's pauses.
    pub(crate) fn record(
        &mut self,
        (now, uptime): (Moment, Moment),
        (from, lan): (Origin, Lan),
        heartbeat: Heartbeat,
        delivered: Instance,
        out: &mut Outbox,
    ) -> bool {
        let node = from.member.node;
        assert_ne!(node, self.me.member.node, "a node is not its own peer");
        assert!(lan.index() < self.lans);
        assert_eq!(self.incarnations.get(&from.member), Some(&from.incarnation), "it was admitted");
        let known = self.peers.get(&node);
        if known.is_none_or(|peer| peer.origin != from) {
            let peer = Peer {
                origin: from,
                heartbeat: heartbeat.clone(),
                lag: 0,
                heard: BitSet::default(),
                heard_until: vec![now; self.lans],
                narrow: BitSet::default(),
                links: BitSet::default(),
                clock: None,
                disk_recovered_at: None,
                announced_up: known.is_some_and(|peer| peer.announced_up),
            };
            self.peers.insert(node, peer);
        }
        let peer = self.peers.get_mut(&node).expect("just inserted");
        let (lan, anew) = (lan.index(), !peer.heard.contains(lan.index()));
        peer.heard = peer.heard.with(lan);
        peer.heard_until[lan] = now + Duration::from_millis(heartbeat.valid_ms.into());
        let mutual = heartbeat.hears == Some(self.me) && !peer.narrow.contains(lan);
        peer.links = if mutual { peer.links.with(lan) } else { peer.links.without(lan) };
        if heartbeat.serial >= peer.heartbeat.serial {
            let before = peer.node_state().impairment;
            if matches!(before, Impairment::DiskFull | Impairment::Stalled)
                && heartbeat.node_state.impairment < before
            {
                peer.disk_recovered_at = Some(now);
            }
            peer.lag = delivered - heartbeat.delivered;
            peer.clock =
                heartbeat.extension.as_ref().map(|it| Reading { time: it.clock, at: uptime });
            peer.heartbeat = heartbeat;
        }
        peer.announce(out);
        anew
    }

    /// Returns whether that is news.
    pub(crate) fn set_narrow(&mut self, node: NodeId, lan: Lan, narrow: bool) -> bool {
        let (Some(peer), lan) = (self.peers.get_mut(&node), lan.index()) else { return false };
        let before = peer.narrow;
        if narrow {
            (peer.narrow, peer.links) = (before.with(lan), peer.links.without(lan));
        } else {
            peer.narrow = before.without(lan);
        }
        peer.narrow != before
    }

    pub(crate) fn reset(&mut self, origin: Origin, out: &mut Outbox) {
        if let Some(peer) = self.peers.get_mut(&origin.member.node).filter(|p| p.origin == origin) {
            (peer.heard, peer.links) = Default::default();
            peer.announce(out);
        }
    }

    pub(crate) fn expire(&mut self, now: Moment, out: &mut Outbox) {
        self.peers.retain(|_, peer| {
            for lan in peer.heard.iter().filter(|&lan| peer.heard_until[lan] <= now) {
                (peer.heard, peer.links) = (peer.heard.without(lan), peer.links.without(lan));
            }
            peer.announce(out);
            peer.heard_until.iter().any(|&until| now < until + FORGET_AFTER)
        });
    }
}

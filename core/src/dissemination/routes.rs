//! Which LAN carries what, and who must be served over TCP instead.
//!
//! It owns no state: a route follows from the view, and offers a batch to every live node by one
//! way or another. In the paper this is the choice of a broadcaster in Algorithm 1, lines 21-22,
//! which is random there.

use super::relays::Relays;
use crate::cluster::peers::Peer;
use crate::cluster::view::View;
use crate::interface::Outbox;
use crate::types::{Lan, NodeId};
use crate::wire::batch::Batch;
use crate::wire::peer::{Forward, Impairment};

/// Whether a multicast on `lan` can be expected to reach the peer.
pub(crate) fn hears(peer: &Peer, lan: Lan) -> bool {
    peer.links.contains(lan.index()) && !peer.node_state().deaf.contains(lan.index())
}

fn unserved(view: &View, lan: Lan) -> usize {
    view.live().filter(|peer| !hears(peer, lan)).count()
}

/// The leader's choice of its own LAN, and of each LAN's broadcaster.
pub(crate) fn assign(view: &View, last: Option<Lan>) -> (Lan, Vec<NodeId>) {
    let (me, count) = (view.node(), view.settings.sockets.len());
    let usual = last.unwrap_or(Lan((view.settings.shard as usize % count.max(1)) as u8));
    let own = Lan::all(count).min_by_key(|&lan| (unserved(view, lan), lan != usual));
    let own = own.unwrap_or_default();

    let fit = view.live_voters().filter(|voter| voter.2.impairment != Impairment::Stopping);
    let others = fit.filter(|voter| voter.1 != me && !view.is_distant(voter.1));
    let mut loads: Vec<_> = others.map(|voter| (0, voter.1)).collect();
    loads.push((1, me));
    let broadcaster = |lan: Lan| {
        if lan == own {
            return me;
        }
        let linked = |node| view.peers.get(node).is_none_or(|p| p.links.contains(lan.index()));
        let candidates = loads.iter_mut().filter(|(_, node)| linked(*node));
        let (load, node) = candidates.min_by_key(|(load, node)| (*load, *node < me)).expect("me");
        *load += 1;
        *node
    };
    (own, Lan::all(count).map(broadcaster).collect())
}

/// The way that one batch takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Route {
    pub(crate) lan: Lan,
    /// `None` if all copies go over TCP.
    broadcaster: Option<NodeId>,
}

impl Route {
    fn on(view: &View, lan: Lan) -> Self {
        let linked = |node: &NodeId| {
            *node == view.node()
                || view.peers.get(*node).is_some_and(|peer| peer.links.contains(lan.index()))
        };
        let assigned = view.broadcaster(lan.index());
        let audience = |node: &NodeId| view.live().any(|p| p.node() != *node && hears(p, lan));
        Self { lan, broadcaster: assigned.filter(linked).filter(audience) }
    }

    /// The route that needs the fewest copies, and among those the least used one.
    pub(crate) fn choose(view: &View, in_flight_bytes: impl Fn(Lan) -> usize) -> Self {
        let leaders_lan = view.term.as_ref().map(|term| term.lan);
        let cost = |route: &Self| {
            let lan = route.lan;
            let unicast = route.broadcaster.is_none();
            (unicast, unserved(view, lan), in_flight_bytes(lan), Some(lan) != leaders_lan)
        };
        let routes = Lan::all(view.settings.lans).map(|lan| Self::on(view, lan));
        routes.min_by_key(cost).expect("there is a LAN")
    }

    /// Whether a batch that went this way may have been lost with its broadcaster or its LAN.
    pub(crate) fn is_broken(self, view: &View) -> bool {
        self.broadcaster.is_some() && self != Self::on(view, self.lan)
    }

    pub(crate) fn send(self, view: &View, batch: &Batch, relays: &mut Relays, out: &mut Outbox) {
        assert_eq!(batch.id().origin, view.me, "only its coordinator routes a batch");
        assert!(self.lan.index() < view.settings.lans);
        let (me, lan) = (view.node(), self.lan);
        if let Some(broadcaster) = self.broadcaster {
            out.send_on(broadcaster, lan, Forward { lan, batches: vec![batch.clone()] });
        }
        let mut unserved = Vec::new();
        for peer in view.live().filter(|peer| Some(peer.node()) != self.broadcaster) {
            if !peer.links.contains(lan.index()) {
                out.send(peer.node(), batch.clone());
            } else if self.broadcaster.is_none() || !hears(peer, lan) {
                unserved.push(peer.node());
            }
        }
        let held = relays.send(view, batch, lan, unserved, out);
        // The leader waits for its own batch to be multicast, so that no proposal runs ahead of it.
        let comes_back = self.broadcaster.is_some() && !view.node_state.deaf.contains(lan.index());
        if view.leader() != Some(me) || !(comes_back || held) {
            out.send(me, batch.clone());
        }
    }
}

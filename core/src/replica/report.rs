//! What a replica tells operators.

use std::time::Duration;

use crate::applied::AppliedState;
use crate::cluster::audit::Audit;
use crate::cluster::availability::unavailability;
use crate::cluster::bootstrap::{is_ready_to_bootstrap, lost};
use crate::cluster::peers::Peer;
use crate::cluster::upgrade;
use crate::cluster::view::View;
use crate::interface::{Event, PeerReport, Report};
use crate::membership::Membership;
use crate::state_machine::StateMachine;
use crate::types::{Instance, Lan, Moment, Nodes, Roughly};
use crate::wire::peer::Impairment;

/// A node that takes this long to deliver what is decided, or a leader to decide, is in trouble.
const LATE_AFTER: Duration = Duration::from_secs(1);

/// Whether a node keeps up. A count of instances cannot tell: their rate varies too much.
#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Pace {
    /// What was known to be decided, and since when the node has been working towards it.
    goal: Option<(Instance, Moment)>,
    late: bool,
}

impl Pace {
    pub(crate) fn update(&mut self, now: Moment, delivered: Instance, decided: Instance) {
        let slow = self.goal.is_some_and(|(_, since)| now - since >= LATE_AFTER);
        if self.goal.is_none_or(|(goal, _)| delivered >= goal.min(decided)) {
            self.goal = (delivered < decided).then_some((decided, now));
            // It stays late until it reaches a goal in time.
            self.late = slow && self.goal.is_some();
        } else {
            self.late |= slow;
        }
    }

    pub(crate) fn is_late(&self) -> bool {
        self.late
    }
}

/// `waited` is how long this node has led without a decision.
pub(crate) fn report<M: StateMachine>(
    view: &View,
    applied: &AppliedState<M>,
    audit: &Audit,
    (lag, pace, waited): (u64, &Pace, Duration),
) -> Report {
    let term = view.term.as_ref();
    let broadcasters = term.iter().flat_map(|term| &term.broadcasters).enumerate();
    let ring = term.zip(view.membership.as_ref()).map(|(t, all)| all.ring(t.ballot.node, t.ring));
    let stalled = view.node_state.impairment == Impairment::Stalled;
    let mut warnings = match &view.membership {
        Some(membership) => member_warnings(view, membership),
        None => forming_warnings(view, applied),
    };
    if waited >= LATE_AFTER {
        warnings.push("this node leads, but too few acceptors vote for what it proposes".into());
    }
    if stalled {
        warnings.push("the disk does not keep up, so this node does not vote in time".into());
    } else if pace.is_late() {
        warnings.push("this node is more than a second behind the others".into());
    }
    warnings.extend(link_warnings(view));
    warnings.extend(clock_warnings(view));
    for peer in view.live() {
        if audit.log_differs(peer) {
            warnings.push(format!("node {} has delivered other data than this node", peer.node()));
        } else if audit.state_differs(peer) {
            warnings.push(format!("the state of node {} differs from this node's", peer.node()));
        }
    }
    Report {
        membership: view.membership.clone(),
        blank: view.is_blank(),
        leader: view.leader(),
        voting: view.as_voter().is_some(),
        ring: ring.unwrap_or_default(),
        broadcasts: broadcasters.filter(|(_, node)| **node == view.node()).map(|b| b.0).collect(),
        multicast: view.node_state.deaf.count() < view.settings.sockets.len(),
        lost: view.membership.as_ref().map_or(Vec::new(), |members| lost(view, members)),
        lag,
        late: pace.is_late(),
        stalled,
        digest: applied.digest(),
        clock_ahead_micros: view.clock.ahead_micros(),
        peers: view.peers.reachable().filter_map(|peer| peer_report(view, peer)).collect(),
        warnings,
    }
}

fn peer_report(view: &View, peer: &Peer) -> Option<PeerReport> {
    let (ours, state) = (view.membership.as_ref(), peer.node_state());
    let is_stranger = ours.zip(state.cluster).is_some_and(|(ours, theirs)| ours.cluster != theirs);
    (!is_stranger).then(|| PeerReport {
        node: peer.node(),
        state: state.clone(),
        voting: view.shares_cluster(peer) && ours.is_some_and(|all| all.votes(peer.origin.member)),
        lag: peer.lag,
        skew: peer.clock.and_then(|reading| view.clock.skew_of(reading)),
    })
}

fn member_warnings(view: &View, membership: &Membership) -> Vec<String> {
    let mut warnings = Vec::new();
    warnings.extend(view.term.is_none().then(|| unavailability(view)));
    let node = view.node();
    match membership.slot(node) {
        _ if view.as_voter().is_some() || !view.node_state.may_vote => {}
        None => warnings.push(format!(
            "this node is an acceptor in its cluster file, but no member; `htring member add \
             {node}` gives it a vote"
        )),
        Some(_) if membership.is_alone_in_row(node) => warnings.push(
            "this node is alone in its row, and votes once the row has a second member".into(),
        ),
        Some(_) if !view.storage.complete => {
            warnings
                .push("this node is being rebuilt, and votes once it has copied the log".into());
        }
        Some(_) => warnings.push(
            "this node has no vote yet; it gets one when it is in step, and enough acceptors are \
             up for an election"
                .into(),
        ),
    }
    let listed = view.settings.listed.iter().find(|slot| slot.node == node);
    if let Some((file, log)) = listed.zip(membership.slot(node)).filter(|(a, b)| a.row != b.row) {
        let [file, log] =
            [file, log].map(|it| it.row.map_or("no row".into(), |row| format!("row {row}")));
        warnings.push(format!(
            "this node has {log} in the cluster, which counts, and {file} in its cluster file"
        ));
    }
    if view.leader() == Some(node) {
        warnings.extend(upgrade::obstacle(view, membership, view.settings.level));
    }
    warnings
}

fn clock_warnings(view: &View) -> Vec<String> {
    let mut warnings = Vec::new();
    warnings.extend(view.clock.skew().map(|skew| Event::WrongClock { skew }.to_string()));
    if let Some(excess) = view.clock.excess().filter(|_| view.leader() == Some(view.node())) {
        warnings.push(format!(
            "the cluster's time is {} ahead of the acceptors' clocks, so keys with a date expire \
             early; once the clocks are right, run `htring clock align`",
            Roughly(excess)
        ));
    }
    warnings
}

fn forming_warnings<M: StateMachine>(view: &View, applied: &AppliedState<M>) -> Vec<String> {
    if !view.node_state.ready || view.formed_cluster().is_some() {
        return Vec::new();
    }
    let successors = view.peers.reachable().filter(|peer| peer.node_state().successor);
    let own = view.storage.successor.then(|| view.node());
    let successors: Nodes = own.into_iter().chain(successors.map(|peer| peer.node())).collect();
    if !successors.0.is_empty() {
        return vec![format!(
            "nodes {successors} set their files aside, and no reachable node has the cluster's \
             data; start one that does, restore a backup, or remove the files `aside-*` to begin \
             an empty cluster"
        )];
    }
    let others = view.settings.listed.iter().filter(|slot| slot.node != view.node());
    let warning = |node| match view.peers.reachable().find(|peer| peer.node() == node) {
        Some(peer) if is_ready_to_bootstrap(view, applied, peer) => None,
        Some(peer) if peer.node_state().listing != view.node_state.listing => Some(format!(
            "node {node} has other acceptors, rows or another `ring_size` in its file"
        )),
        Some(peer) if peer.node_state().ready && view.node_state.may_vote => {
            Some(format!("node {node} was not restored from the same backup as this node"))
        }
        _ => Some(format!("the cluster forms when all its acceptors run; node {node} is missing")),
    };
    others.filter_map(|slot| warning(slot.node)).collect()
}

fn link_warnings(view: &View) -> Vec<String> {
    let mut warnings = Vec::new();
    for lan in Lan::all(view.settings.lans) {
        let cut = view.live().filter(|peer| !peer.links.contains(lan.index()));
        let cut: Nodes = cut.map(|peer| peer.node()).collect();
        if !cut.0.is_empty() {
            warnings.push(format!("LAN {lan} does not reach nodes {cut}; the others stand in"));
        } else if view.node_state.deaf.contains(lan.index()) {
            warnings.push(format!("no multicast arrives on LAN {lan}; TCP stands in for it"));
        }
    }
    for peer in view.peers.all() {
        let narrow = Lan::all(view.settings.lans).filter(|lan| peer.narrow.contains(lan.index()));
        warnings.extend(narrow.map(|lan| Event::Narrow { node: peer.node(), lan }.to_string()));
    }
    if let Some(ours) = &view.membership {
        warnings.extend(view.peers.reachable().filter_map(|peer| stranger_warning(ours, peer)));
    }
    warnings
}

fn stranger_warning(ours: &Membership, peer: &Peer) -> Option<String> {
    let (node, level) = (peer.node(), ours.level);
    if peer.node_state().cluster.is_some_and(|theirs| theirs != ours.cluster) {
        return Some(format!("node {node} holds the data of another cluster"));
    }
    (peer.level() < level).then(|| format!("node {node} lacks feature level {level}; upgrade it"))
}

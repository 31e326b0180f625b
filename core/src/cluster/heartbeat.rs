//! Tells every peer, on every LAN, that this node lives and how it stands.
//!
//! It owns the timers, and what the peers were last told. Serial numbers rise within an
//! incarnation, so a heartbeat that another LAN has overtaken changes nothing but the state of its
//! link. The paper has no failure detector.

use std::collections::BTreeSet;
use std::time::Duration;

use super::audit::Audit;
use super::view::View;
use crate::applied::AppliedState;
use crate::interface::Outbox;
use crate::membership::Level;
use crate::state_machine::StateMachine;
use crate::types::{Incarnation, Lan, Moment, NodeId};
use crate::wire::peer::{Heartbeat, HeartbeatExtension, NodeState, StateDigest};

/// Between the leader and each other node. It is just under two ticks of an idle driver. Silence
/// for `SUSPECT_AFTER` starts an election, if `leader_watch` has not done so before.
const BRISK_PERIOD: Duration = Duration::from_millis(47);
pub(crate) const SUSPECT_AFTER: Duration = Duration::from_millis(300);

/// Between followers, whose number of links grows with the square of the cluster's size.
const CALM_PERIOD: Duration = Duration::from_millis(250);
const CALM_VALID: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Heartbeats {
    previous_incarnation: Incarnation,
    serial: u64,
    brisk_at: Moment,
    calm_at: Moment,
    /// What all peers were last told, and who led then.
    told: Option<(NodeState, Option<NodeId>)>,
    /// A new remoteness is told at once too, since nodes that rank each other differently duel.
    told_remoteness: Option<u32>,
    /// Peers that wait to learn that they are heard.
    owed: BTreeSet<NodeId>,
}

impl Heartbeats {
    pub(crate) fn new(previous_incarnation: Incarnation) -> Self {
        Self { previous_incarnation, ..Self::default() }
    }

    pub(crate) fn owe(&mut self, node: NodeId) {
        self.owed.insert(node);
    }

    pub(crate) fn beat<M>(
        &mut self,
        view: &View,
        applied: &AppliedState<M>,
        audit: &Audit,
        out: &mut Outbox,
    ) where
        M: StateMachine,
    {
        let (now, leader) = (view.now, view.leader());
        let leads = leader == Some(view.node());
        let remoteness = view.distances.remoteness();
        let changed = std::mem::replace(&mut self.told_remoteness, remoteness) != remoteness
            || self.told.as_ref().is_none_or(|(node_state, _)| *node_state != view.node_state);
        let new_leader = self.told.as_ref().is_some_and(|(_, told)| *told != leader);
        let brisk = new_leader || now >= self.brisk_at;

        let mut nodes = std::mem::take(&mut self.owed);
        if changed || now >= self.calm_at || (brisk && leads) {
            let slots = view.membership.iter().flat_map(|members| &members.slots);
            nodes.extend(slots.map(|slot| slot.node));
            nodes.extend(view.peers.all().map(|peer| peer.node()));
            nodes.extend(&view.settings.peers);
            self.calm_at = now + CALM_PERIOD;
        }
        if brisk {
            nodes.extend(leader);
            self.brisk_at = now + BRISK_PERIOD;
        }
        if changed || new_leader {
            self.told = Some((view.node_state.clone(), leader));
        }
        nodes.remove(&view.node());
        self.serial += u64::from(!nodes.is_empty());

        let (level, clock) = (view.settings.level, view.clock.own().wall);
        let state = audit.state.latest().map(|(end, digest)| StateDigest { end, digest });
        let uptime = view.clock.own().now;
        for node in nodes {
            let peer = view.peers.get(node);
            let (sent_at, echo) = (uptime.0, peer.and_then(|peer| peer.echo(uptime)));
            let synced = view.sync_mark.synced;
            let extension =
                HeartbeatExtension { level, clock, state, sent_at, echo, remoteness, synced };
            let valid = if leads || leader == Some(node) { SUSPECT_AFTER } else { CALM_VALID };
            for lan in Lan::all(view.settings.lans) {
                let heartbeat = Heartbeat {
                    serial: self.serial,
                    previous_incarnation: self.previous_incarnation,
                    hears: peer.filter(|peer| peer.is_heard(lan)).map(|p| p.origin),
                    valid_ms: valid.as_millis() as u32,
                    node_state: view.node_state.clone(),
                    delivered: applied.delivered(),
                    digest: applied.digest(),
                    first: view.storage.first,
                    deadline: applied.next_deadline(),
                    extension: (level > Level::FIRST).then(|| extension.clone()),
                };
                out.send_on(node, lan, heartbeat);
            }
        }
    }
}

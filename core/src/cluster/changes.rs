//! Operators' requests to change the membership, from the asking node's side.
//!
//! It owns the requests that await an answer, and repeats each to the leader until the change is
//! delivered or overdue. The leader checks a request with the same [`vet`], so a change begins
//! exactly one epoch and leaves a working quorum. The paper's acceptors are fixed.

use std::time::Duration;

use super::upgrade;
use super::view::View;
use crate::interface::Outbox;
use crate::membership::{Change, Level, Membership};
use crate::types::{ClientId, Moment, NodeId, Nodes};
use crate::wire::client::{ChangeMembers, Changed, Failed, Response};
use crate::wire::peer::{Impairment, RequestChange};

const REPEAT: Duration = Duration::from_millis(100);
const GIVE_UP: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Changes(Vec<Pending>);

#[derive(Debug, Clone, Hash)]
struct Pending {
    client: ClientId,
    request: ChangeMembers,
    since: Moment,
    asked_at: Option<Moment>,
}

/// Whether `change` has nothing left to do.
pub(crate) fn is_done(view: &View, now: &Membership, change: &Change) -> bool {
    match change {
        Change::Add { node, .. } => now.slot(*node).is_some(),
        Change::AddToRow { slots, .. } => slots.iter().all(|it| now.slot(it.node).is_some()),
        Change::Remove { node } => now.slot(*node).is_none(),
        Change::AlignClock => view.clock.excess().is_none(),
        Change::PreferLeader { node } => now.preferred_leader.unwrap_or(NodeId::NONE) == *node,
    }
}

fn apply(view: &View, now: &Membership, change: &Change) -> Result<Membership, String> {
    match change {
        Change::Add { node, address } => {
            now.with(*node, address, None).map_err(|it| it.to_string())
        }
        Change::AddToRow { row, slots } => match &slots[..] {
            [slot] => now.with(slot.node, &slot.address, Some(*row)).map_err(|it| it.to_string()),
            _ => Err("acceptors are added one at a time".into()),
        },
        Change::Remove { node } => now.without(*node).map_err(|it| it.to_string()),
        Change::AlignClock => match upgrade::obstacle(view, now, Level::CLOCK_ALIGNMENT) {
            Some(obstacle) => Err(obstacle),
            None => {
                let time_lead = now.time_lead + view.clock.excess().unwrap_or_default();
                Ok(Membership { time_lead, ..now.next() })
            }
        },
        Change::PreferLeader { node } => {
            let preferred_leader = Some(*node).filter(|&node| node != NodeId::NONE);
            let obstacle = upgrade::obstacle(view, now, Level::PREFERRED_LEADER)
                .or_else(|| unfitness(view, now, preferred_leader?));
            obstacle.map_or(Ok(Membership { preferred_leader, ..now.next() }), Err)
        }
    }
}

/// Why `node` would not take over now, even if it were preferred.
fn unfitness(view: &View, now: &Membership, node: NodeId) -> Option<String> {
    let state = view.live_voters().find(|voter| voter.1 == node).map(|voter| voter.2);
    let why = match state.map(|state| state.impairment) {
        Some(Impairment::None) => return None,
        Some(impairment) => impairment.to_string(),
        None if now.position_of(node).is_some() => "is not reachable".into(),
        None => "has no vote".into(),
    };
    Some(format!("node {node} cannot lead: it {why}"))
}

/// The membership after `change`, unless it breaks a rule or would leave no working quorum.
pub(crate) fn vet(view: &View, now: &Membership, change: &Change) -> Result<Membership, String> {
    let next = apply(view, now, change)?;
    assert_eq!((next.cluster, next.epoch), (now.cluster, now.epoch + 1), "a change is one epoch");
    assert_eq!(next.level, now.level, "an operator's change keeps the level");
    let (quorums, live) = (next.quorums(), view.live_in(&next));
    let needed = quorums.needed();
    if !quorums.leads(live) {
        return Err(format!(
            "only {} of the remaining acceptors are reachable, and an election needs {needed}",
            live.count()
        ));
    }
    if !view.can_elect(&next) {
        let staying = view.live_voters().filter(|voter| next.position_of(voter.1).is_some());
        let unable = staying.filter(|voter| voter.2.impairment >= Impairment::Stalled);
        let unable = unable.filter(|voter| voter.2.impairment != Impairment::CutOff);
        let unable: Nodes = unable.map(|voter| voter.1).collect();
        return Err(format!(
            "an election would need {needed} of the remaining acceptors, and {} cannot vote, \
             because of a stalled disk or a shutdown",
            unable.named()
        ));
    }
    // A node that went on from a snapshot votes while it is still copying the records before it.
    let holders = view.voters_where(&next, |voter| voter.complete);
    if matches!(change, Change::Remove { .. }) && !quorums.decides(holders) {
        return Err("too few of the remaining acceptors have copied the whole log yet".into());
    }
    Ok(next)
}

impl Changes {
    pub(crate) fn push(&mut self, view: &View, client: ClientId, request: ChangeMembers) {
        self.0.push(Pending { client, request, since: view.now, asked_at: None });
    }

    pub(crate) fn tick(&mut self, view: &View, out: &mut Outbox) {
        let Some(membership) = &view.membership else { return };
        self.0.retain_mut(|pending| {
            let response = pending.pursue(view, membership, out);
            response.map(|response| out.reply(pending.client, response)).is_none()
        });
    }
}

impl Pending {
    fn pursue(&mut self, view: &View, members: &Membership, out: &mut Outbox) -> Option<Response> {
        let ChangeMembers { id, ref change } = self.request;
        if is_done(view, members, change) {
            // A removed node may be switched off only once the new epoch stands without it.
            if view.term.is_some() {
                return Some(Changed { id }.into());
            }
        } else if let Err(reason) = vet(view, members, change) {
            // Once the leader has been asked, the change may happen whatever this node thinks.
            return Some(Failed { id, reason, retry: self.asked_at.is_some() }.into());
        } else if let Some(leader) = view.leader()
            && self.asked_at.is_none_or(|at| view.now - at >= REPEAT)
        {
            self.asked_at = Some(view.now);
            out.send(leader, RequestChange { epoch: members.epoch, change: change.clone() });
        }
        let overdue = view.now - self.since >= GIVE_UP;
        overdue.then(|| {
            Failed { id, reason: "the change is not decided yet".into(), retry: true }.into()
        })
    }
}

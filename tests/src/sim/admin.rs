//! An operator who adds and removes acceptors and moves the leadership, storm or not.

use std::collections::BTreeSet;

use htring_core::membership::Change;
use htring_core::types::{ClientId, NodeId};
use htring_core::wire::client::{ChangeMembers, Response};
use htring_io::Role;

use super::plan::node_id;
use super::world::{Actor, World};

#[derive(Debug)]
pub(super) struct Admin {
    enabled: bool,
    calls: Vec<(ClientId, &'static str)>,
    /// The nodes whose removal has been asked for. It may take effect at any later time.
    pub(super) doomed: BTreeSet<usize>,
}

impl Admin {
    pub(super) fn new(world: &World) -> Self {
        Self { enabled: world.plan.changes_members, calls: Vec::new(), doomed: BTreeSet::new() }
    }

    /// While a node may be `forgetful`, the cluster must keep the voters to survive that.
    pub(super) fn step(&mut self, world: &mut World, forgetful: bool) {
        for (client, success) in self
            .calls
            .extract_if(.., |call| world.mailbox.contains_key(&call.0))
            .collect::<Vec<_>>()
        {
            if let Some(Some(Response::Changed(_))) = world.mailbox.remove(&client) {
                world.coverage.hit(success);
            }
            world.disconnect(client);
        }
        let formed = world.oracles.iter().all(|oracle| oracle.log_position().instance.0 > 1);
        if !self.enabled || !formed || world.rng.u8(..12) > 0 {
            return;
        }
        let voters = world.plan.roles.iter().filter(|&&role| role != Role::Learner).count();
        let node = world.rng.usize(..voters);
        let (change, success) = if world.rng.u8(..5) == 0 {
            let node = if world.rng.u8(..4) == 0 { NodeId::NONE } else { node_id(node) };
            (Change::PreferLeader { node }, "LeaderPreferred")
        } else if world.rng.bool() {
            for index in 0..world.processes.len() {
                if world.processes[index].node == node && world.processes[index].origin.is_none() {
                    world.start(index);
                }
            }
            (Change::add(node_id(node), String::new(), world.plan.row(node)), "MemberAdded")
        } else if forgetful {
            return;
        } else {
            self.doomed.insert(node);
            (Change::Remove { node: node_id(node) }, "MemberRemoved")
        };
        let index = world.rng.usize(..world.processes.len());
        if let Some(client) = world.connect(Actor::Caller, index) {
            world.log(format_args!(
                "asking for {change:?} in shard {}",
                world.processes[index].shard
            ));
            world.request(client, ChangeMembers { id: 0, change }.into());
            self.calls.push((client, success));
        }
    }
}

//! Liveness: once the faults stop, the cluster must serve again and become whole by itself.

use std::time::Duration;

use htring_core::StateMachine;
use htring_core::types::Offset;
use htring_core::wire::client::{Read, Records, Response};
use htring_io::{Role, ShardState};

use super::late::MAX_RELEASE;
use super::plan::{node_id, node_index};
use super::process::Process;
use super::world::{Actor, World};

const LIMIT: Duration = Duration::from_secs(30);
const STEP: Duration = Duration::from_millis(20);

fn wait_for(world: &mut World, what: &str, mut holds: impl FnMut(&mut World) -> bool) {
    let deadline = world.now() + LIMIT;
    while !holds(world) {
        assert!(world.now() < deadline, "still waiting for {what}");
        world.run_for(STEP);
    }
}

/// The processes that have been started at some time. A spare may never be.
fn started(world: &World) -> impl Iterator<Item = &Process> {
    world.processes.iter().filter(|p| p.origin.is_some() || p.node < world.plan.initial_members)
}

/// Whether every node follows a leader of the current epoch, and each that has a voter slot votes.
pub(super) fn is_whole(world: &World) -> bool {
    started(world).all(|process| {
        let membership = world.oracles[process.shard as usize].membership.as_ref();
        let (Some(status), Some(membership)) = (process.status(), membership) else { return false };
        let node = node_id(process.node);
        let with_voters = membership.slot(node).is_some() && !membership.is_alone_in_row(node);
        let current = status.state == ShardState::Serving && status.epoch == membership.epoch;
        current && status.leader.is_some() && status.voting == with_voters
    })
}

pub(super) fn recover(world: &mut World) {
    let calm_at = world.now();
    wait_for(world, "every client to write and to query", |world| {
        world.writers.iter().all(|writer| writer.wrote_at.min(writer.queried_at) >= calm_at)
    });
    world.writers.iter_mut().for_each(|writer| writer.quiet = true);
    wait_for(world, "the last replies", |world| world.writers.iter().all(|w| w.is_idle()));
    wait_for(world, "the readers", |world| world.readers.iter().all(|r| r.is_current(world)));
    wait_for(world, "a deadline that is due", |world| {
        // After a clock has jumped back, the cluster's time stands still until it catches up.
        let slowest = (0..world.skews.len()).map(|node| world.clock(node).wall).min();
        let soon = slowest.map(|wall| wall.saturating_add(Duration::from_millis(300)));
        world.oracles.iter().all(|o| o.machine.next_deadline().is_none_or(|at| Some(at) > soon))
    });
    wait_for(world, "all nodes to be in step, on the fast path", |world| {
        let transport = if world.plan.socket.is_some() { "multicast" } else { "unicast" };
        is_whole(world)
            && started(world).all(|process| {
                let end = world.oracles[process.shard as usize].log_position().instance;
                process.status().is_some_and(|s| s.delivered == end.0 && s.transport == transport)
            })
    });
    if !world.plan.rows.is_empty() {
        world.coverage.hit("GridRecovered");
    }
    if world.oracles.iter().any(|oracle| oracle.deadlines_passed > 0) {
        world.coverage.hit("DeadlinePassed");
    }
}

fn read(world: &mut World, index: usize, offset: Option<Offset>) -> Option<Records> {
    let client = world.connect(Actor::Caller, index)?;
    let read = Read { id: 0, offset, max_records: 500, fresh: false, wait_ms: 0, until_time: None };
    world.request(client, read.into());
    world.run_for(Duration::from_millis(1));
    wait_for(world, "the answer to a read", |world| world.mailbox.contains_key(&client));
    world.disconnect(client);
    match world.mailbox.remove(&client).flatten() {
        Some(Response::Records(records)) => Some(records),
        _ => None,
    }
}

/// Every node must serve all the records that retention keeps.
pub(super) fn read_back(world: &mut World) {
    for index in 0..world.processes.len() {
        let Process { node, shard, origin: Some(_), .. } = world.processes[index] else { continue };
        let mut next = None;
        wait_for(world, &format!("node {} to serve its retained log", node + 1), |world| {
            while let Some(answer) = read(world, index, next) {
                let oracle = &world.oracles[shard as usize];
                oracle.check_records(&answer);
                let kept_bytes = oracle.log_position().bytes - oracle.bytes_before(answer.first.0);
                let enough = world.plan.retention_bytes.is_some_and(|bytes| kept_bytes >= bytes);
                if (answer.first.0 > 0 && !enough) || answer.offset < answer.first {
                    next = None;
                    return false;
                }
                let end = answer.offset.0 + u64::from(answer.records.count());
                if end == oracle.records.len() as u64 || answer.records.count() == 0 {
                    return end == oracle.records.len() as u64;
                }
                next = Some(Offset(end));
            }
            false
        });
    }
}

/// Wipes so many voters that the rest can decide and not elect. That is safe only in a calm, with
/// all nodes in step. The leader must give them their votes back, and may then be lost itself.
pub(super) fn rebuild_all_but_the_ring(world: &mut World) {
    let Some(membership) = world.oracles[0].membership.clone() else { return };
    let quorums = membership.quorums();
    let leader_may_move = world.plan.shards > 1 || membership.preferred_leader.is_some();
    if leader_may_move || membership.is_grid() || quorums.deciding() >= quorums.electing() {
        return;
    }
    // Old heartbeats of the storm are still on their way, and could cost the leader its office.
    world.run_for(MAX_RELEASE);
    wait_for(world, "a calm", |world| is_whole(world));
    let leader = world.processes.iter().find_map(|process| process.status()?.leader);
    // With one shard, a node's index is its process's. The leader stays, and a state machine.
    let leader = leader.expect("a whole cluster has a leader") as usize - 1;
    let mut voters: Vec<_> = membership.voters().map(|voter| node_index(voter.node)).collect();
    voters.sort_by_key(|&node| (node != leader, world.plan.roles[node] == Role::Acceptor));
    for &node in &voters[quorums.deciding()..] {
        world.kill(node, true);
        world.processes[node].disk.wipe();
        world.start(node);
    }
    wait_for(world, "the wiped nodes to vote", |world| is_whole(world));
    world.kill(leader, true);
    world.start(leader);
    wait_for(world, "a leader after the rebuild", |world| is_whole(world));
    read_back(world);
    world.coverage.hit("RebuiltFromTheRing");
}

pub(super) fn print_statuses(world: &World) {
    for process in &world.processes {
        println!("node {}: {:?}", process.node + 1, process.status());
    }
}

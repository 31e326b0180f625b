//! A shard's status, from the replica's report and the state of the store.

use htring_core::StateMachine;
use htring_core::text::Size;
use htring_core::types::{NodeId, Nodes};
use htring_core::wire::status::{ShardState, ShardStatus};
use htring_wal::{Disk, SyncMode};

use super::Parts;
use crate::state::ReplicaView;
use crate::store::directory::ASIDE;

pub(super) fn status<D: Disk, M: StateMachine>(parts: &Parts<D, M>) -> ShardStatus {
    let Parts { driver, log, .. } = parts;
    let report = driver.replica().report();
    let ids = |nodes: &[NodeId]| nodes.iter().map(|node| node.0).collect();
    let lags = report.late || driver.replica().behind().is_some() || log.is_incomplete();

    let mut status = ShardStatus::default();
    status.shard = driver.options.core.shard;
    status.state = match () {
        () if !driver.has_started() => ShardState::Recovering,
        () if report.stalled => ShardState::Stalled,
        () if lags => ShardState::CatchingUp,
        () if report.blank || report.membership.is_none() => ShardState::Forming,
        () => ShardState::Serving,
    };
    status.leader = report.leader.map(|node| node.0);
    status.voting = report.voting;
    status.ring = ids(&report.ring);
    status.lost = ids(&report.lost);
    status.broadcasts = report.broadcasts.iter().map(|lan| lan as u32).collect();
    status.transport = if report.multicast { "multicast" } else { "unicast" }.into();
    status.delivered = driver.replica().log_position().instance.0;
    status.digest = format!("{:08x}", report.digest);
    status.first_offset = log.first().offset.0;
    status.next_offset = log.end().offset.0;
    status.feature_level = driver.level().0.into();
    status.supported_level = driver.options.core.level.0.into();
    if let Some(membership) = &report.membership {
        let empty_slots = membership.slots.iter().filter(|slot| slot.nonce.is_none());
        status.history = format!("{:016x}", membership.cluster.0);
        status.epoch = membership.epoch;
        status.preferred_leader = membership.preferred_leader.map(|node| node.0);
        status.acceptors = ids(&membership.nodes().0);
        status.joining = empty_slots.map(|slot| slot.node.0).collect();
        let row = |&row: &_| ids(&membership.ring(NodeId::NONE, row));
        status.rows = membership.quorums().rows().iter().map(row).collect();
        status.ring_size = membership.quorums().deciding() as u32;
        status.electing_quorum = membership.quorums().electing() as u32;
    }
    status.sync = driver.options.sync.to_string();
    status.disk_bytes = parts.space.used_bytes() + parts.snapshots.blobs.size_bytes();
    status.warnings =
        [report.warnings, warnings(parts), parts.host_warnings.borrow().clone()].concat();
    status
}

fn warnings<D: Disk, M: StateMachine>(parts: &Parts<D, M>) -> Vec<String> {
    let Parts { driver, log, snapshots, space, .. } = parts;
    let mut warnings = Vec::new();
    if driver.options.sync == SyncMode::UnsafeNone {
        warnings
            .push("sync is \"unsafe-none\", so a power cut can lose acknowledged writes".into());
    }
    if space.is_low() {
        warnings.push(format!(
            "the disk has {} left, so writes are refused; free some space or lower `retention`",
            Size(space.free_bytes())
        ));
    }
    warnings.extend(log.runtime.refusal().map(|cause| cause.to_string()));
    let waiting =
        log.holes().cause().cloned().into_iter().chain(snapshots.catalog().loss().cloned());
    let waiting = waiting.chain(snapshots.blobs.damaged().into_iter().take(1).map(|it| it.1));
    warnings.extend(waiting.map(|cause| format!("{cause}, and has not been replaced yet")));
    let awaited = Nodes(driver.absent());
    let waits = log.is_incomplete() && !driver.sources().iter().any(|source| source.complete);
    if waits && !awaited.0.is_empty() {
        warnings.push(format!(
            "nodes {awaited} may hold older records that this node lacks; start them, with empty \
             directories if their files are lost"
        ));
    }
    if space.has_files_aside() {
        warnings.push(format!(
            "this node gave up its files and started as a new member; once it has caught up, \
             remove {}*",
            log.runtime.disk().path(ASIDE).display()
        ));
    }
    warnings
}

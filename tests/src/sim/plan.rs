//! What a seed stands for: a cluster, a load, and a mix of faults.

use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use htring_core::interface::{Settings, Socket};
use htring_core::membership::{Level, VoterSlot};
use htring_core::types::NodeId;
use htring_io::Role;
use htring_wal::SyncMode;

use super::faults::Fault;

/// One simulated cluster and all that will happen to it.
#[derive(Debug, Clone)]
pub struct Plan {
    /// Decides all that the other fields leave open.
    pub seed: u64,
    /// The nodes' roles. Their ids count from 1.
    pub roles: Vec<Role>,
    /// How many of the first nodes found the cluster. Later voters wait to be added.
    pub initial_members: usize,
    /// The number of shards.
    pub shards: u32,
    /// The number of LANs.
    pub lans: usize,
    /// The multicast socket on each LAN, or `None` for the unicast transport.
    pub socket: Option<Socket>,
    /// The deciding quorum, where it is not a majority.
    pub ring_size: Option<u32>,
    /// The row of each node that may vote, if they form a grid.
    pub rows: Vec<u32>,
    /// How long a message takes.
    pub delay_micros: RangeInclusive<u64>,
    /// A node in another region, and how much longer its messages take.
    pub(super) distant: Option<(usize, Duration)>,
    /// How long a disk operation takes.
    pub disk_micros: RangeInclusive<u64>,
    /// How long a node takes to get to its inputs, and so how many it takes together.
    pub cpu_micros: RangeInclusive<u64>,
    /// Whether the network turns the leader's tokens into direct ones, as classical Paxos has it.
    /// The nodes then stay at the first feature level, and so relay nothing.
    pub direct_votes: bool,
    /// What the clients do.
    pub load: Load,
    /// The size of the log's segments.
    pub segment_bytes: u64,
    pub(super) sync: SyncMode,
    pub(super) retention_bytes: Option<u64>,
    pub(super) storm: Duration,
    pub(super) faults: Vec<Fault>,
    pub(super) mean_fault_gap_ms: u64,
    pub(super) changes_members: bool,
    /// How long one standstill of the storm lasts at least.
    pub(super) outage: Duration,
    /// If set, the other nodes' clocks stay right, and so must the cluster's time.
    pub(super) only_wrong_clock: Option<usize>,
    /// Whether the initial members begin at the first feature level, and are upgraded as they
    /// restart.
    pub(super) upgrades: bool,
    /// Whether the state machines cut their work into slices.
    pub(super) slices: bool,
    /// Whether they run the real key-value store too.
    pub(super) has_store: bool,
    /// Whether messages travel as bytes, which is slower and tests their encoding.
    pub(super) encodes: bool,
}

/// The clients of each shard.
#[derive(Debug, Clone)]
pub struct Load {
    /// How many write.
    pub writers: usize,
    /// How many follow the merged log.
    pub readers: usize,
    /// The pause between a writer's request batches.
    pub gap_micros: RangeInclusive<u64>,
    /// The size of a request, and the number of requests in a request batch.
    pub request_bytes: RangeInclusive<usize>,
    /// The number of requests in a request batch.
    pub requests_per_batch: RangeInclusive<u32>,
    /// How many request batches a writer has pending at most.
    pub depth: usize,
    /// Whether writers send commands and queries besides records.
    pub mixed: bool,
    /// The node that all writers start at. Otherwise they spread over the nodes.
    pub node: Option<usize>,
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// Rows of two initial members or more. A spare may join one of them, or begin another.
fn draw_rows(rng: &mut Rng, initial_members: usize, spares: usize) -> Vec<u32> {
    let count = rng.u32(2..=initial_members as u32 / 2);
    let mut rows: Vec<_> = (0..count).chain(0..count).collect();
    rows.resize_with(initial_members, || rng.u32(..count));
    rng.shuffle(&mut rows);
    rows.resize_with(initial_members + spares, || rng.u32(..=count + 1).min(count));
    rows
}

impl Plan {
    /// Replicas on quick disks and a quick network, with no fault at all.
    pub fn calm(replicas: usize, lans: usize, load: Load) -> Self {
        Self {
            seed: 0,
            roles: vec![Role::Replica; replicas],
            initial_members: replicas,
            shards: 1,
            lans,
            socket: Some(Socket { fragment_bytes: 1472, buffer_bytes: 4 << 20 }),
            ring_size: None,
            rows: Vec::new(),
            delay_micros: 100..=100,
            distant: None,
            disk_micros: 200..=200,
            cpu_micros: 0..=0,
            direct_votes: false,
            load,
            sync: SyncMode::Dsync,
            retention_bytes: None,
            segment_bytes: 4 << 20,
            storm: Duration::ZERO,
            faults: Vec::new(),
            mean_fault_gap_ms: 1,
            changes_members: false,
            outage: Duration::ZERO,
            only_wrong_clock: None,
            upgrades: false,
            slices: false,
            has_store: false,
            encodes: false,
        }
    }

    /// A different cluster, load and mix of faults for each seed.
    pub fn random(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let initial_members = pick(rng, &[1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 4, 4, 5, 5, 5, 6, 7, 9]);
        let changes_members = rng.u8(..3) == 0;
        let mut faults: Vec<_> = Fault::ALL.iter().copied().filter(|_| rng.u8(..3) == 0).collect();
        // An ambush needs a change of epoch, and a cluster that is well enough to make one.
        if changes_members && rng.bool() {
            faults.retain(|&fault| fault != Fault::Ambush && rng.u8(..4) == 0);
            faults.push(Fault::Ambush);
        }
        let spares = if changes_members { rng.usize(1..=2).min(9 - initial_members) } else { 0 };
        let mut roles = vec![Role::Replica; initial_members + spares];
        if rng.u8(..5) == 0 {
            // At least two replicas stay, so that a lost snapshot has a source.
            for _ in 0..rng.usize(..=initial_members.saturating_sub(2)) {
                roles[rng.usize(..initial_members)] = Role::Acceptor;
            }
        }
        roles.extend(vec![Role::Learner; pick(rng, &[0, 0, 0, 0, 1, 2]).min(9 - roles.len())]);
        let is_grid = initial_members >= 4 && rng.u8(..3) == 0;
        let rows = if is_grid { draw_rows(rng, initial_members, spares) } else { Vec::new() };
        let flexible = initial_members > 2 && !is_grid && rng.u8(..6) == 0;
        let fragment_bytes = pick(rng, &[500, 1400, 1400, 8900]);
        let socket = Socket { fragment_bytes, buffer_bytes: pick(rng, &[16 << 10, 208 << 10]) };
        let largest = pick(rng, &[16, 300, 3000, 3000, 12_000]);
        let load = Load {
            writers: rng.usize(1..=3),
            readers: rng.usize(..=1),
            gap_micros: 0..=pick(rng, &[30_000, 80_000, 200_000]),
            request_bytes: 8..=largest,
            requests_per_batch: 1..=3,
            depth: pick(rng, &[1, 4, 16]),
            mixed: true,
            node: None,
        };
        // At the first level no link is probed, and no clock is compared.
        let needs_level = [Fault::LostConnection, Fault::SmallMtu, Fault::ClockJump];
        let upgrades =
            seed % 2 == 1 && !is_grid && !needs_level.iter().any(|fault| faults.contains(fault));
        let outvoted = initial_members >= 3 && !changes_members && seed.is_multiple_of(2);
        Self {
            seed,
            only_wrong_clock: outvoted.then_some(seed as usize / 2 % initial_members),
            upgrades,
            shards: pick(rng, &[1, 1, 1, 1, 1, 1, 1, 2]),
            lans: pick(rng, &[1, 1, 1, 2]),
            socket: (rng.u8(..4) > 0).then_some(socket),
            ring_size: flexible
                .then(|| if rng.bool() { 2 } else { rng.u32(2..=initial_members as u32) }),
            delay_micros: pick(rng, &[20..=200, 20..=200, 100..=3000]),
            distant: (seed % 7 == 3)
                .then(|| (seed as usize / 7 % roles.len(), Duration::from_millis(3 + seed % 11))),
            disk_micros: pick(rng, &[200..=600, 200..=600, 100..=5000, 5000..=5000]),
            cpu_micros: 0..=pick(rng, &[20, 300]),
            direct_votes: false,
            load,
            sync: pick(rng, &[SyncMode::Dsync, SyncMode::Fdatasync]),
            retention_bytes: pick(rng, &[None, Some(64 << 10)]),
            segment_bytes: pick(rng, &[64 << 10, 256 << 10]),
            storm: Duration::from_millis(rng.u64(1000..5000)),
            faults,
            mean_fault_gap_ms: pick(rng, &[60, 200, 500]),
            changes_members,
            outage: Duration::from_secs(if rng.u8(..40) == 0 { rng.u64(35..200) } else { 0 }),
            slices: rng.bool(),
            has_store: seed % 5 == 2,
            encodes: rng.u8(..8) == 0,
            roles,
            rows,
            initial_members,
        }
    }

    /// The same storm on another number of bootstrap replicas and LANs.
    pub fn resized(self, replicas: usize, lans: usize) -> Self {
        let roles = vec![Role::Replica; replicas];
        let socket = Some(Socket { fragment_bytes: 1400, buffer_bytes: 208 << 10 });
        let (ring_size, rows, changes_members) = (None, Vec::new(), false);
        Self {
            roles,
            initial_members: replicas,
            lans,
            socket,
            ring_size,
            rows,
            changes_members,
            ..self
        }
    }

    pub(super) fn row(&self, node: usize) -> Option<u32> {
        self.rows.get(node).copied()
    }

    pub(super) fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    /// With several shards, the last learner leaves out shard 0.
    pub(super) fn follows(&self, node: usize, shard: u32) -> bool {
        let last_learner = node + 1 == self.roles.len() && self.roles[node] == Role::Learner;
        !(last_learner && self.shards > 1 && shard == 0)
    }

    /// A spare's cluster file lists the initial members and itself. The initial members' files
    /// never change.
    pub(super) fn settings(&self, node: usize, shard: u32, level: Level, entropy: u64) -> Settings {
        let known =
            || (0..self.roles.len()).filter(|&other| other < self.initial_members || other == node);
        let slot = |index| VoterSlot { row: self.row(index), ..VoterSlot::new(node_id(index), "") };
        Settings {
            level,
            shard,
            shards: self.shards,
            listed: known().filter(|&index| self.roles[index] != Role::Learner).map(slot).collect(),
            ring_size: self.ring_size,
            peers: known().filter(|&other| other != node).map(node_id).collect(),
            lans: self.lans,
            sockets: self.socket.map_or(Vec::new(), |socket| vec![socket; self.lans]),
            entropy,
        }
    }
}

pub(super) fn node_id(index: usize) -> NodeId {
    NodeId(index as u32 + 1)
}

pub(super) fn node_index(id: NodeId) -> usize {
    id.0 as usize - 1
}

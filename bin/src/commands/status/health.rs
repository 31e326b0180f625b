//! What the nodes' reports say of the cluster as a whole.

use std::collections::{BTreeMap, BTreeSet};

use htring_core::membership::Quorums;
use htring_core::types::{BitSet, MAX_ACCEPTORS};
use htring_io::{ClusterStatus, ShardState, ShardStatus};
use serde::Serialize;

use crate::cli::units::list;

/// One shard, over all nodes.
#[derive(Debug, Serialize)]
pub(super) struct ShardHealth {
    pub(super) shard: u32,
    pub(super) leader: Option<u32>,
    pub(super) preferred_leader: Option<u32>,
    pub(super) ring: Vec<u32>,
    pub(super) acceptors: Vec<u32>,
    pub(super) joining: Vec<u32>,
    /// The acceptors that answered, and vote. Unknown unless all were asked.
    pub(super) voting: Option<Vec<u32>>,
    pub(super) feature_level: u32,
    pub(super) rows: Vec<Vec<u32>>,
    pub(super) ring_size: u32,
    pub(super) electing_quorum: u32,
    /// How many of all the acceptors may fail while the leader goes on writing.
    pub(super) failures_survived_writing: u32,
    /// How many may fail while the rest still elect a leader.
    pub(super) failures_survived_electing: u32,
    /// Too many acceptors have lost their files for any leader to replace them.
    pub(super) quorum_lost: bool,
    #[serde(skip)]
    quorums: Option<Quorums>,
}

/// The quorums that a report describes, if it describes any.
fn quorums(view: &ShardStatus) -> Option<Quorums> {
    let count = Some(view.acceptors.len()).filter(|count| (1..=MAX_ACCEPTORS).contains(count))?;
    let row = |id| Some(view.rows.iter().position(|row| row.contains(id))? as u32);
    match view.acceptors.iter().map(row).collect::<Option<Vec<_>>>() {
        Some(rows) => Some(Quorums::grid(&rows)),
        None => (1..=count as u32)
            .contains(&view.ring_size)
            .then(|| Quorums::by_count(count, Some(view.ring_size))),
    }
}

fn positions(acceptors: &[u32], holds: impl Fn(&u32) -> bool) -> BitSet {
    (0..acceptors.len()).filter(|&at| holds(&acceptors[at])).collect()
}

fn reports(cluster: &ClusterStatus, shard: u32) -> impl Iterator<Item = (u32, &ShardStatus)> {
    cluster.nodes.iter().filter_map(move |node| Some((node.id, node.shard(shard)?)))
}

/// The report to believe: of the latest membership, and the leader's own if there is one.
pub(crate) fn best_view(cluster: &ClusterStatus, shard: u32) -> Option<&ShardStatus> {
    let rank = |(id, view): &(u32, &ShardStatus)| {
        (!view.acceptors.is_empty(), view.epoch, view.leader == Some(*id), view.delivered)
    };
    reports(cluster, shard).max_by_key(rank).map(|(_, view)| view)
}

impl ShardHealth {
    /// `None` if no node has reported on the shard.
    pub(super) fn new(cluster: &ClusterStatus, shard: u32) -> Option<Self> {
        let view = best_view(cluster, shard)?;
        let quorums = quorums(view);
        let asked = |id: &u32| cluster.nodes.iter().any(|node| node.id == *id);
        let able = |it: &ShardStatus| it.voting && it.state != ShardState::Stalled;
        let votes = |id: &u32| reports(cluster, shard).any(|(node, it)| node == *id && able(it));
        let lost = |id: &u32| {
            reports(cluster, shard).any(|(_, it)| it.epoch == view.epoch && it.lost.contains(id))
        };
        let hopeless = |all: &Quorums| !all.leads(positions(&view.acceptors, |id| !lost(id)));
        let voting = view.acceptors.iter().copied().filter(votes).collect();
        Some(Self {
            shard,
            leader: view.leader,
            preferred_leader: view.preferred_leader,
            ring: view.ring.clone(),
            acceptors: view.acceptors.clone(),
            joining: view.joining.clone(),
            voting: view.acceptors.iter().all(asked).then_some(voting),
            feature_level: view.feature_level,
            rows: view.rows.clone(),
            ring_size: view.ring_size,
            electing_quorum: view.electing_quorum,
            // It takes a quorum of the one kind to meet every quorum of the other.
            failures_survived_writing: view.electing_quorum.saturating_sub(1),
            failures_survived_electing: view.ring_size.saturating_sub(1),
            quorum_lost: view.leader.is_none() && quorums.as_ref().is_some_and(hopeless),
            quorums,
        })
    }

    /// Without a leader the nodes say why themselves.
    fn fragility(&self) -> Option<String> {
        let (ids, quorums) = (self.leader.and(self.voting.as_ref())?, self.quorums.as_ref()?);
        let voters = positions(&self.acceptors, |id| ids.contains(id));
        let fragile =
            voters.is_empty() || voters.iter().any(|at| !quorums.leads(voters.without(at)));
        let (shard, voting, all) = (self.shard, ids.len(), self.acceptors.len());
        (voting < all && fragile).then(|| {
            format!("shard {shard}: {voting} of {all} acceptors vote, so one more failure can stop writes")
        })
    }
}

/// What an operator should look at, the worst first.
pub(super) fn problems(cluster: &ClusterStatus, shards: &[ShardHealth]) -> Vec<String> {
    let mut found = Vec::new();
    for ShardHealth { shard, .. } in shards {
        let mut digests = BTreeMap::new();
        let serving = reports(cluster, *shard).filter(|(_, it)| it.state == ShardState::Serving);
        for (id, view) in serving {
            let (other, digest) = *digests.entry(view.delivered).or_insert((id, &view.digest));
            if *digest != view.digest {
                found.push(format!("shard {shard}: nodes {other} and {id} hold different logs"));
            }
        }
    }
    found.extend(warnings(cluster));
    found.extend(shards.iter().filter_map(ShardHealth::fragility));
    found.extend(cluster.nodes.iter().filter_map(|node| node.error.clone()));
    found
}

/// Many warnings come from every node and every shard. Each is said once.
fn warnings(cluster: &ClusterStatus) -> impl Iterator<Item = String> {
    let mut sources = BTreeMap::<_, Vec<u32>>::new();
    for node in &cluster.nodes {
        let warnings: BTreeSet<_> = node.shards.iter().flat_map(|view| &view.warnings).collect();
        for warning in warnings {
            let views = node.shards.iter().filter(|view| view.warnings.contains(warning));
            let shards: Vec<_> = views.map(|view| view.shard).collect();
            let only = (shards.len() < node.shards.len()).then_some(shards);
            sources.entry((warning, only)).or_default().push(node.id);
        }
    }
    let named = |noun: &str, ids: Vec<u32>| {
        format!("{noun}{} {}", if ids.len() == 1 { "" } else { "s" }, list(ids, ", "))
    };
    sources.into_iter().map(move |((warning, only), nodes)| match only {
        None => format!("{}: {warning}", named("node", nodes)),
        Some(shards) => format!("{}, {}: {warning}", named("node", nodes), named("shard", shards)),
    })
}

//! The status as text.

use htring_io::{NodeStatus, ShardStatus};

use super::{Report, ShardHealth, best_view};
use crate::cli::output::{printable, table};
use crate::cli::units::{self, counted, list};

const HEADER: [&str; 10] =
    ["SHARD", "NODE", "ROLE", "STATE", "DUTY", "TRANSPORT", "RECORDS", "LAG", "DIGEST", "DISK"];

pub(super) fn text(report: &Report) -> String {
    let Report { cluster, shards, problems } = report;
    let up = cluster.nodes.iter().filter(|node| node.up).count();
    let nodes = counted(cluster.nodes.len() as u64, "node");
    let level = shards.iter().map(|shard| shard.feature_level).min();
    let level = level.map_or(String::new(), |level| format!(", feature level {level}"));
    let mut parts = vec![format!("{}: {up} of {nodes} up{level}", printable(&cluster.name))];

    let mut rows = Vec::new();
    for health in shards {
        let newest = best_view(cluster, health.shard).map_or(0, |view| view.delivered);
        let views = cluster.nodes.iter().filter_map(|node| Some((node, node.shard(health.shard)?)));
        rows.extend(views.map(|(node, view)| row(node, view, health, newest)));
    }
    for node in cluster.nodes.iter().filter(|node| !node.up) {
        rows.push(vec!["-".into(), node.id.to_string(), node.role.clone(), "down".into()]);
    }
    parts.push(table(&HEADER, rows));
    parts.push(list(shards.iter().map(summary), "\n"));
    parts.push(list(problems.iter().map(|problem| format!("! {}", printable(problem))), "\n"));
    parts.retain(|part| !part.is_empty());
    parts.join("\n\n")
}

fn row(node: &NodeStatus, view: &ShardStatus, health: &ShardHealth, newest: u64) -> Vec<String> {
    let mut duty = match () {
        () if health.leader == Some(node.id) => "leader",
        () if health.ring.contains(&node.id) => "ring",
        () if view.voting => "spare",
        () if health.joining.contains(&node.id) => "joining",
        () => "no-vote",
    }
    .to_owned();
    view.broadcasts.iter().for_each(|lan| duty += &format!("+lan{lan}"));
    vec![
        view.shard.to_string(),
        node.id.to_string(),
        node.role.clone(),
        view.state.to_string(),
        duty,
        view.transport.clone(),
        format!("{}..{}", view.first_offset, view.next_offset),
        newest.saturating_sub(view.delivered).to_string(),
        view.digest.clone(),
        units::bytes(view.disk_bytes),
    ]
}

fn summary(health: &ShardHealth) -> String {
    let ShardHealth { shard, ring_size, electing_quorum, .. } = health;
    let leader = match health.leader {
        _ if health.acceptors.is_empty() => return format!("shard {shard}: not formed yet"),
        Some(id) if health.ring.is_empty() => format!("leader {id}"),
        Some(id) => format!("leader {id}, ring {}", list(&health.ring, " > ")),
        None => "no leader".to_owned(),
    };
    let preferred = health.preferred_leader.map_or(String::new(), |id| format!(", {id} preferred"));
    let rows: Vec<_> = health.rows.iter().map(|row| list(row, " ")).collect();
    let quorums = match rows.is_empty() {
        true => format!("{ring_size} decide and {electing_quorum} elect"),
        false => format!("a row of [{}] decides and one of each row elects", rows.join(" | ")),
    };
    format!(
        "shard {shard}: {leader}{preferred}; of {}, {quorums}, so writing survives {} and electing {}",
        counted(health.acceptors.len() as u64, "acceptor"),
        counted(health.failures_survived_writing.into(), "failure"),
        health.failures_survived_electing,
    )
}

//! What an operator should look at, in words.

use htring_core::text::Size;
use htring_core::types::{NodeId, Nodes};
use htring_core::wire::peer::Impairment;

use super::members::{self, DOWN, Member};
use crate::counters::Sample;

/// The key-value store's gauge, if that is the state machine.
const MEMORY: &str = "redis_memory_bytes";

/// One that several shards have is said once.
pub(super) fn of(samples: &[Sample]) -> Vec<String> {
    let mut found: Vec<(String, Vec<u32>)> = Vec::new();
    for sample in samples {
        for problem in of_shard(sample) {
            match found.iter_mut().find(|(known, _)| *known == problem) {
                Some((_, shards)) => shards.push(sample.status.shard),
                None => found.push((problem, vec![sample.status.shard])),
            }
        }
    }
    let say = |(problem, shards): (String, Vec<u32>)| match shards[..] {
        _ if shards.len() >= samples.len() => problem,
        [shard] => format!("shard {shard}: {problem}"),
        _ => {
            let numbers: Vec<_> = shards.iter().map(u32::to_string).collect();
            format!("shards {}: {problem}", numbers.join(", "))
        }
    };
    found.into_iter().map(say).collect()
}

fn of_shard(sample: &Sample) -> Vec<String> {
    if sample.stuck {
        return vec!["this node's thread does not answer".into()];
    }
    let (members, mut found) = (members::of(sample), sample.status.warnings.clone());
    let down = members.iter().filter(|member| member.state == DOWN);
    let down: Nodes = down.map(|member| NodeId(member.id)).collect();
    found.extend((!down.0.is_empty()).then(|| format!("{} cannot be reached", down.named())));
    found.extend(fragility(sample, &members));
    for peer in &sample.report.peers {
        let (node, impairment) = (peer.node, peer.state.impairment);
        found.extend((impairment != Impairment::None).then(|| format!("node {node} {impairment}")));
        found.extend(
            peer.skew.map(|skew| format!("the clock of node {node} is {skew} the others'")),
        );
    }
    found.extend(shortage_of_memory(sample));
    found
}

/// Without a leader, the node's own warning says more.
fn fragility(sample: &Sample, members: &[Member]) -> Option<String> {
    let membership = sample.report.leader.and(sample.report.membership.as_ref())?;
    let can_vote = |id| members.iter().any(|member| member.id == id && member.can_vote);
    let (voters, quorums) = (membership.positions(|it| can_vote(it.node.0)), membership.quorums());
    let (voting, all) = (voters.count(), quorums.acceptors());
    (voting < all && voters.iter().any(|at| !quorums.leads(voters.without(at))))
        .then(|| format!("{voting} of {all} acceptors vote, so one more failure can stop writes"))
}

fn shortage_of_memory(sample: &Sample) -> Option<String> {
    let used = sample.gauges.as_ref()?.iter().find(|gauge| gauge.name == MEMORY)?.value;
    let limit = sample.config.as_ref()?.kv_memory_bytes();
    (used >= limit - limit / 10).then(|| {
        format!(
            "the keys take {} of a shard's {}, past which writes are refused",
            Size(used),
            Size(limit)
        )
    })
}

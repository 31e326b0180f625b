//! How far this node is from a quorum, so that no commit waits for a trip to another region.
//!
//! Heartbeats measure the round trip to each peer. A node sums them up as its *remoteness*, and
//! tells its peers. The ring, the chain and the election then prefer the less remote voters.
//!
//! It owns the shortest round trip to each node. Queues lengthen a round trip, and a busy leader
//! must not take itself for a distant one. So only samples from an idle shard can raise a distance.
//!
//! It bears only on speed. The paper has one LAN, and no such part.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::membership::Membership;
use crate::types::{Instance, Moment, NodeId};

/// Remoteness 1 begins here, which is beyond the zones of one region. Each further step is four
/// times as far.
const NEAR: Duration = Duration::from_millis(4);
const STEP: u32 = 4;
const MOST_REMOTE: u32 = 4;

/// With fewer samples a node counts as near, since those of a starting process are often slow.
const ENOUGH_SAMPLES: u32 = 5;

/// So many samples from an idle shard, over this long, replace all that came before them.
const IDLE_SAMPLES: u32 = 20;
const IDLE_FOR: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Distances {
    links: BTreeMap<NodeId, Link>,
    remoteness: u32,
}

#[derive(Debug, Clone, Default, Hash)]
struct Link {
    all: Shortest,
    idle: Shortest,
    /// How far this node had delivered at the last sample.
    delivered: Instance,
}

#[derive(Debug, Clone, Copy, Default, Hash)]
struct Shortest {
    round_trip: Duration,
    samples: u32,
    since: Moment,
}

impl Shortest {
    fn record(&mut self, now: Moment, round_trip: Duration) {
        if self.samples == 0 {
            (self.round_trip, self.since) = (round_trip, now);
        }
        self.round_trip = self.round_trip.min(round_trip);
        self.samples = self.samples.saturating_add(1);
    }
}

fn step_of(distance: Duration) -> u32 {
    (0..MOST_REMOTE).take_while(|&step| distance >= NEAR * STEP.pow(step)).count() as u32
}

impl Distances {
    pub(crate) fn remoteness(&self) -> u32 {
        self.remoteness
    }

    pub(crate) fn record(
        &mut self,
        now: Moment,
        node: NodeId,
        round_trip: Duration,
        delivered: Instance,
    ) {
        let link = self.links.entry(node).or_default();
        link.all.record(now, round_trip);
        if std::mem::replace(&mut link.delivered, delivered) == delivered {
            link.idle.record(now, round_trip);
        }
        if link.idle.samples >= IDLE_SAMPLES && now - link.idle.since >= IDLE_FOR {
            link.all = std::mem::take(&mut link.idle);
        }
    }

    /// Finds the distance to the nearest deciding quorum. A voter that is down keeps its distance,
    /// so a failure changes no ranking.
    pub(crate) fn assess(&mut self, me: NodeId, membership: &Membership) {
        let distance = |node| match self.links.get(&node) {
            Some(link) if link.all.samples >= ENOUGH_SAMPLES => link.all.round_trip,
            None if node != me => Duration::MAX,
            _ => Duration::ZERO,
        };
        let marks: Vec<_> = membership.voters().map(|it| Reverse(distance(it.node))).collect();
        let Reverse(reach) = membership.quorums().reached(&marks);
        // A distance at the border of two steps must not move the leadership to and fro.
        if reach < Duration::MAX {
            self.remoteness = self.remoteness.clamp(step_of(reach * 4 / 5), step_of(reach));
        }
    }
}

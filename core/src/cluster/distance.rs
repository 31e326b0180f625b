//! How far this node is from a quorum, so that no commit waits for a trip to another region.
//!
//! Heartbeats measure the round trip to each peer. A node sums them up as its *remoteness*, and
//! tells its peers. The ring, the chain and the election then prefer the less remote voters.
//!
//! It owns the shortest round trip to each node, which it guards against two errors. A stalled turn
//! at either end makes a sample too short, so only the median of the latest samples counts. Queues
//! make it too long, and a busy leader must not take itself for a distant one. So only a shard that
//! stays idle can raise a distance.
//!
//! It bears only on speed. The paper has one LAN, and no such part.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::membership::Membership;
use crate::types::{Instance, Moment, NodeId};

/// Remoteness 1 begins here, which is beyond the zones of one region. Each further step is four
/// times as far.
const NEAR: Duration = Duration::from_millis(4);
const STEP: u32 = 4;
const MOST_REMOTE: u32 = 4;

/// How many samples a median is taken of. One stall spoils no more than two.
const WINDOW: usize = 5;

/// Heartbeats that come together, as on two LANs, share their error. They make one sample.
const SAMPLE_SPACING: Duration = Duration::from_millis(25);

/// So many samples in a row from an idle shard, over this long, replace all that came before them.
const IDLE_SAMPLES: u32 = 20;
const IDLE_FOR: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Distances {
    links: BTreeMap<NodeId, Link>,
    remoteness: Option<u32>,
}

#[derive(Debug, Clone, Default, Hash)]
struct Link {
    latest: VecDeque<Duration>,
    sample_at: Moment,
    /// The shortest median, once there has been one.
    distance: Option<Duration>,
    idle: Option<IdleSpell>,
}

/// The samples since this node last delivered anything.
#[derive(Debug, Clone, Copy, Hash)]
struct IdleSpell {
    delivered: Instance,
    since: Moment,
    samples: u32,
    shortest: Duration,
}

impl Link {
    /// Takes a sample. Returns the median of the latest, if it counts and they are enough.
    fn sample(&mut self, now: Moment, round_trip: Duration) -> Option<Duration> {
        if now < self.sample_at {
            return None;
        }
        self.sample_at = now + SAMPLE_SPACING;
        if self.latest.len() == WINDOW {
            self.latest.pop_front();
        }
        self.latest.push_back(round_trip);
        let mut window = <[Duration; WINDOW]>::try_from(&*self.latest.make_contiguous()).ok()?;
        Some(*window.select_nth_unstable(WINDOW / 2).1)
    }
}

fn step_of(distance: Duration) -> u32 {
    (0..MOST_REMOTE).take_while(|&step| distance >= NEAR * STEP.pow(step)).count() as u32
}

impl Distances {
    /// `None` until the distance to a deciding quorum has been measured.
    pub(crate) fn remoteness(&self) -> Option<u32> {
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
        let Some(median) = link.sample(now, round_trip) else { return };
        link.distance = Some(link.distance.map_or(median, |known| known.min(median)));

        let anew = IdleSpell { delivered, since: now, samples: 0, shortest: median };
        let mut idle = link.idle.take().filter(|it| it.delivered == delivered).unwrap_or(anew);
        (idle.samples, idle.shortest) = (idle.samples + 1, idle.shortest.min(median));
        if idle.samples >= IDLE_SAMPLES && now - idle.since >= IDLE_FOR {
            link.distance = Some(idle.shortest);
        } else {
            link.idle = Some(idle);
        }
    }

    /// Finds the distance to the nearest deciding quorum. A voter that is down keeps its distance,
    /// so a failure changes no ranking.
    pub(crate) fn assess(&mut self, me: NodeId, membership: &Membership) {
        let distance = |node| match self.links.get(&node) {
            _ if node == me => Duration::ZERO,
            Some(&Link { distance: Some(distance), .. }) => distance,
            _ => Duration::MAX,
        };
        let marks: Vec<_> = membership.voters().map(|it| Reverse(distance(it.node))).collect();
        let Reverse(reach) = membership.quorums().reached(&marks);
        // A distance at the border of two steps must not move the leadership to and fro.
        if reach < Duration::MAX {
            let last = self.remoteness.unwrap_or(0);
            self.remoteness = Some(last.clamp(step_of(reach * 4 / 5), step_of(reach)));
        }
    }
}

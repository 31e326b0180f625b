//! Commits do not wait for a node in another region.

use std::collections::VecDeque;

use htring_core::membership::Level;
use htring_core::wire::peer::Message;

use crate::cluster::{Cluster, Hop};

/// A cluster in which messages between the `far` nodes and the others take 5 ms. That is too little
/// for any timeout to notice.
struct Regions {
    cluster: Cluster,
    far: &'static [u32],
    /// Each step's messages that are on their way.
    under_way: VecDeque<Vec<Hop>>,
}

impl Regions {
    fn of(cluster: Cluster, far: &'static [u32]) -> Self {
        let mut regions = Self { cluster, far, under_way: [Vec::new()].into() };
        regions.run(25_000);
        regions
    }

    fn is_near(&self) -> impl Fn(&Hop) -> bool + use<> {
        let far = self.far;
        |hop| far.contains(&hop.from) == far.contains(&hop.to)
    }

    fn run(&mut self, millis: u64) {
        for _ in 0..millis / 5 {
            self.under_way.push_back(self.cluster.run(5, self.is_near()));
            self.under_way
                .pop_front()
                .into_iter()
                .flatten()
                .for_each(|it| self.cluster.deliver(it));
        }
    }

    /// Whether a write to `node` is answered before any message has crossed.
    fn commits_at_once(&mut self, node: u32, command: &str) -> bool {
        let write = self.cluster.write(node, command);
        let crossing = self.cluster.settle(&self.is_near());
        self.under_way[0].extend(crossing);
        let answered = self.cluster.reply(write).is_some();
        self.run(100);
        assert!(self.cluster.reply(write).is_some());
        answered
    }
}

#[test]
fn the_ring_leaves_out_a_distant_voter() {
    assert!(Regions::of(Cluster::of(3), &[2]).commits_at_once(1, "x"));
    assert!(Regions::of(Cluster::of(5), &[2, 4]).commits_at_once(1, "x"));
}

#[test]
fn a_grid_decides_in_a_row_without_a_distant_voter() {
    let mut cluster = Cluster::blank(4, 4, None);
    cluster.rows = &[0, 0, 1, 1];
    cluster.ids().for_each(|id| cluster.wipe(id));
    assert!(Regions::of(cluster.formed(), &[2]).commits_at_once(1, "x"));
}

#[test]
fn a_distant_leader_hands_over_and_does_not_come_back() {
    let mut regions = Regions::of(Cluster::of(3), &[1]);
    assert_eq!(regions.cluster.leader(1), Some(2));
    assert!(regions.commits_at_once(2, "x"));
    regions.cluster.restart(2);
    regions.run(3000);
    assert_ne!(regions.cluster.leader(1), Some(1));
}

#[test]
fn a_distant_voter_stands_in_only_while_a_near_one_is_stalled() {
    let mut regions = Regions::of(Cluster::of(3), &[2]);
    regions.cluster.node_mut(3).stalled = true;
    assert!(!regions.commits_at_once(1, "x"));
    regions.cluster.node_mut(3).stalled = false;
    regions.run(1000);
    assert!(regions.commits_at_once(1, "y"));
}

#[test]
fn a_chain_ends_with_the_distant_node() {
    let mut regions = Regions::of(Cluster::of(5), &[2]);
    regions.commits_at_once(1, "x");
    regions.cluster.write(1, &"x".repeat(64 << 10));
    let chain = regions.cluster.wire.iter().find_map(|hop| match &hop.message {
        Message::Relay(relay) => Some((hop.to, relay.hops.iter().map(|it| it.0).collect())),
        _ => None,
    });
    assert_eq!(chain, Some((3, vec![4, 5, 2])));
}

#[test]
fn a_busy_leader_whose_messages_queue_does_not_take_itself_for_a_distant_one() {
    let mut cluster = Cluster::of(3);
    cluster.run(2000, crate::cluster::all);
    let mut regions = Regions { cluster, far: &[1], under_way: [Vec::new()].into() };
    for _ in 0..2500 {
        regions.cluster.write(1, "x");
        regions.run(10);
    }
    assert_eq!(regions.cluster.leader(2), Some(1));
}

#[test]
fn distance_moves_no_leader_while_a_node_of_the_first_release_would_move_it_back() {
    let mut cluster = Cluster::released(Level::FIRST, 3, 3, None).formed();
    for id in [1, 2] {
        cluster.host(id).level = Level::LATEST;
        cluster.restart(id);
    }
    cluster.run(500, crate::cluster::all);
    assert_eq!(cluster.leader(1), Some(2));
    assert_eq!(Regions::of(cluster, &[2]).cluster.leader(1), Some(2));
}

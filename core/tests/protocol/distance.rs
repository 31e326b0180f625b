//! Commits do not wait for a node in another region.

use std::collections::VecDeque;

use htring_core::interface::{Input, Storage};
use htring_core::membership::Level;
use htring_core::wire::peer::Message;

use crate::cluster::{Cluster, Hop, all};

/// A cluster in which messages between the `far` nodes and the others take longer.
struct Regions {
    cluster: Cluster,
    far: &'static [u32],
    /// How long a message takes between the regions, and within one.
    across_ms: u64,
    within_ms: u64,
    /// Whether heartbeats that are delayed arrive twice, as they do with two LANs.
    doubled: bool,
    /// The messages that are on their way, by the step after which they arrive.
    under_way: VecDeque<Vec<Hop>>,
}

impl Regions {
    /// The regions are 5 ms apart from now on. That is too little for any timeout to notice.
    fn new(cluster: Cluster, far: &'static [u32]) -> Self {
        let under_way = vec![Vec::new(); 50].into();
        Self { cluster, far, across_ms: 5, within_ms: 0, doubled: false, under_way }
    }

    /// The same, once the nodes have measured it.
    fn of(cluster: Cluster, far: &'static [u32]) -> Self {
        let mut regions = Self::new(cluster, far);
        regions.run(25_000);
        regions
    }

    fn delay_ms(&self) -> impl Fn(&Hop) -> u64 + use<> {
        let Self { far, across_ms, within_ms, .. } = *self;
        move |hop| {
            if far.contains(&hop.from) == far.contains(&hop.to) { within_ms } else { across_ms }
        }
    }

    fn is_near(&self) -> impl Fn(&Hop) -> bool + use<> {
        let delay_ms = self.delay_ms();
        move |hop| delay_ms(hop) == 0
    }

    fn run(&mut self, millis: u64) {
        for _ in 0..millis / 5 {
            for hop in self.cluster.run(5, self.is_near()) {
                let steps = self.delay_ms()(&hop) as usize / 5;
                let copies = if self.doubled && hop.is_heartbeat() { 2 } else { 1 };
                self.under_way[steps].extend(vec![hop; copies]);
            }
            self.under_way[0].drain(..).for_each(|hop| self.cluster.deliver(hop));
            self.under_way.rotate_left(1);
        }
    }

    /// Runs, and checks at every step that `node` does not lead.
    fn run_without_leader(&mut self, node: u32, millis: u64) {
        for _ in 0..millis / 5 {
            self.run(5);
            assert_ne!(self.cluster.leader(node), Some(node));
        }
    }

    /// A turn of `node` that reads the clock, and then for `millis` takes the messages that come.
    /// Its host's clock must be that far ahead.
    fn stall(&mut self, node: u32, millis: u64) {
        for _ in 0..millis / 5 {
            self.cluster.host(node).gained_micros -= 5000;
            self.run(5);
        }
        self.cluster.host(node).gained_micros += millis * 1000;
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

fn two_rows() -> Cluster {
    let mut cluster = Cluster::blank(4, 4, None);
    cluster.rows = &[0, 0, 1, 1];
    cluster.ids().for_each(|id| cluster.wipe(id));
    cluster.formed()
}

/// Three nodes, and a shard that prefers node 1 as its leader.
fn one_of_two_shards() -> Cluster {
    let mut cluster = Cluster::blank(3, 3, None);
    cluster.shards = 2;
    cluster.ids().for_each(|id| cluster.wipe(id));
    cluster.formed()
}

#[test]
fn the_ring_leaves_out_a_distant_voter() {
    assert!(Regions::of(Cluster::of(3), &[2]).commits_at_once(1, "x"));
    assert!(Regions::of(Cluster::of(5), &[2, 4]).commits_at_once(1, "x"));
}

#[test]
fn a_grid_decides_in_a_row_without_a_distant_voter() {
    assert!(Regions::of(two_rows(), &[2]).commits_at_once(1, "x"));
}

#[test]
fn a_hop_keeps_to_its_distant_row_when_the_leader_has_given_up_the_near_one() {
    let mut regions = Regions::of(two_rows(), &[4]);
    regions.cluster.node_mut(2).stalled = true;
    regions.cluster.write(1, "x");
    let is_passed_on = |hop: &Hop| hop.from == 3 && matches!(hop.message, Message::Token(_));
    let tokens = regions.cluster.run(30, |hop| !is_passed_on(hop));
    assert_eq!(tokens.first().map(|hop| hop.to), Some(4));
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
fn a_leader_that_hands_over_lets_a_successor_win_whose_election_takes_long() {
    // Node 3 comes to lead. It would win any duel, by its id.
    let mut cluster = Cluster::of(3);
    for low in [true, false] {
        for id in [1, 2] {
            cluster
                .input(id, Input::Storage(Storage { complete: true, low, ..Storage::default() }));
        }
        cluster.run(2000, all);
    }
    // The nodes drift apart so slowly that none is suspected.
    let mut regions = Regions::new(cluster, &[3]);
    for millis in (5..=200).step_by(5) {
        (regions.across_ms, regions.within_ms) = (millis, millis.min(100));
        regions.run(100);
    }
    assert_eq!(regions.cluster.leader(1), Some(3));
    regions.run(25_000);
    regions.run_without_leader(3, 5000);
    assert!(regions.cluster.leader(3).is_some());
}

#[test]
fn a_restarted_node_gets_its_shard_back_only_if_it_proves_to_be_near() {
    let mut regions = Regions::of(one_of_two_shards(), &[1]);
    regions.cluster.restart(1);
    regions.run_without_leader(1, 3000);

    let mut regions = Regions::of(one_of_two_shards(), &[3]);
    regions.cluster.restart(1);
    regions.run(3000);
    assert_eq!(regions.cluster.leader(2), Some(1));
}

#[test]
fn a_leader_that_stops_is_not_succeeded_by_a_node_that_has_yet_to_measure() {
    let mut regions = Regions::of(Cluster::of(3), &[1]);
    regions.cluster.restart(1);
    regions.run(100);
    regions.cluster.input(2, Input::Stop);
    regions.run(20);
    assert_eq!(regions.cluster.leader(1), Some(3));
}

#[test]
fn a_stalled_turn_at_either_end_does_not_make_a_distant_node_near() {
    for (node, millis) in [(2, 10), (2, 60), (1, 10), (1, 60)] {
        let mut cluster = Cluster::of(3);
        cluster.host(node).gained_micros = millis * 1000;
        let mut regions = Regions::of(cluster, &[2]);
        regions.doubled = true;
        // The stalls meet the heartbeats at every phase.
        for _ in 0..20 {
            regions.stall(node, millis);
            regions.run(1205);
            assert!(regions.commits_at_once(1, "x"), "node {node} stalled for {millis} ms");
        }
    }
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
    for (period_ms, doubled) in [(10, false), (10, true), (200, false)] {
        let mut cluster = Cluster::of(3);
        cluster.run(2000, all);
        let mut regions = Regions { doubled, ..Regions::new(cluster, &[1]) };
        for _ in 0..25_000 / period_ms {
            regions.cluster.write(1, "x");
            regions.run(period_ms);
            assert_eq!(regions.cluster.leader(2), Some(1), "a write every {period_ms} ms");
        }
    }
}

#[test]
fn distance_moves_no_leader_while_a_node_of_the_first_release_would_move_it_back() {
    let mut cluster = Cluster::released(Level::FIRST, 3, 3, None).formed();
    for id in [1, 2] {
        cluster.host(id).level = Level::LATEST;
        cluster.restart(id);
    }
    cluster.run(500, all);
    assert_eq!(cluster.leader(1), Some(2));
    assert_eq!(Regions::of(cluster, &[2]).cluster.leader(1), Some(2));
}

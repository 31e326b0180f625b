//! The files of a state machine's blobs.

use std::time::Duration;

use htring_core::pipeline::Kind;
use htring_core::wire::client::{Query, Response};
use htring_wal::sim::SimDisk;

use super::starting::seeds;
use crate::testing::{READER, SEGMENT_BYTES, TestCluster};

/// Its snapshots hold 30 blobs, which no cache does, and its log no longer has their commands.
fn with_blobs(nodes: u32, acceptors: usize) -> TestCluster {
    let mut cluster = TestCluster::new(nodes, Some(4 * SEGMENT_BYTES), 0);
    cluster.nodes.iter_mut().rev().take(acceptors).for_each(|node| node.has_machine = false);
    cluster.start_all();
    cluster.add_blobs(1, 400_000);
    cluster.add_blobs(9, 20_000);
    cluster.append(800);
    let is_trimmed = |it: &TestCluster, at| it.status(at).is_some_and(|it| it.first_offset > 0);
    cluster.until("the logs are trimmed", |it| (0..it.nodes.len()).all(|at| is_trimmed(it, at)));
    cluster
}

/// Returns the name of the oldest blob, whose first page now fails its checksum.
fn spoil(cluster: &TestCluster, index: usize) -> String {
    let name = cluster.names(index, "blob-0000").remove(0);
    cluster.nodes[index].disk.overwrite(&name, 9000, b"rot");
    name
}

fn have_blobs(count: usize) -> impl Fn(&TestCluster) -> bool {
    move |cluster| (0..cluster.nodes.len()).all(|at| cluster.names(at, "blob-0000").len() == count)
}

#[test]
fn blobs_survive_power_cuts_at_any_moment_and_go_once_they_are_dropped() {
    for seed in seeds(24) {
        println!("seed {seed}");
        let mut cluster = TestCluster::new(1, Some(2 * SEGMENT_BYTES), seed);
        cluster.start_all();
        for round in 1..=6 {
            cluster.add_blobs(2, 30_000);
            cluster.call(0, Kind::Execute, "!d");
            let pause = Duration::from_micros(cluster.rng.u64(..60_000));
            cluster.run_for(pause);
            cluster.kill(0, SimDisk::power_cut);
            cluster.start_all();
            assert_eq!(cluster.call(0, Kind::Query, "?"), (5 * round).to_string());
        }
        cluster.until("the dropped ones are gone", have_blobs(30));
        assert!(!cluster.saw(0, "BlobDamaged"));
    }
}

#[test]
fn a_node_without_a_state_machine_keeps_the_blobs_and_can_rebuild_both_others() {
    let mut cluster = with_blobs(3, 1);
    assert!(have_blobs(30)(&cluster));
    cluster.kill(1, SimDisk::wipe);
    cluster.names(0, "blob-0000").into_iter().for_each(|name| cluster.remove(0, name));
    cluster.start(1);
    cluster.settle();
    for index in [0, 1] {
        assert_eq!(cluster.call(index, Kind::Execute, "?"), "30");
    }
    (0..29).for_each(|_| drop(cluster.call(0, Kind::Execute, "!d")));
    cluster.until("the space is back on an idle cluster", have_blobs(1));
}

#[test]
fn a_reader_the_scrub_or_a_start_has_a_blob_repaired() {
    let mut cluster = with_blobs(3, 0);
    spoil(&cluster, 0);
    assert_eq!(cluster.call(0, Kind::Query, "?"), "30");
    cluster.stop(1);
    let name = spoil(&cluster, 1);
    cluster.start(1);
    cluster.until("the scrub finds it", |cluster| cluster.saw(1, "BlobRepaired"));
    cluster.stop(2);
    cluster.remove(2, name.clone());
    cluster.start(2);
    cluster.until("the start misses it", |cluster| cluster.saw(2, "BlobRepaired"));
    let contents = |index: usize| cluster.nodes[index].disk.contents(&name);
    assert!(contents(0) == contents(1) && contents(1) == contents(2));
}

#[test]
fn a_command_whose_blob_the_peers_have_removed_gives_way_to_their_snapshot() {
    let mut cluster = with_blobs(3, 0);
    cluster.stop(2);
    let name = spoil(&cluster, 2);
    assert_eq!(cluster.call(0, Kind::Execute, "?"), "30");
    cluster.call(0, Kind::Execute, "!d");
    cluster.until("it is gone", |it| {
        [0, 1].iter().all(|&at| !it.names(at, "blob-0000").contains(&name))
    });
    cluster.start(2);
    cluster.until("it is gone there too", have_blobs(29));
    assert!(cluster.saw(2, "BlobDamaged") && cluster.saw(2, "SnapshotFetched"));
    assert_eq!(cluster.call(2, Kind::Execute, "?"), "29");
}

#[test]
fn alone_a_query_of_a_damaged_blob_fails_and_a_command_stops_the_node() {
    let mut cluster = with_blobs(1, 0);
    let name = cluster.names(0, "blob-0000").remove(0);
    let intact = cluster.nodes[0].disk.contents(&name);
    spoil(&cluster, 0);
    assert_eq!(cluster.call(0, Kind::Query, "?"), "Damaged");
    assert!(cluster.status(0).unwrap().warnings[0].contains(&name));
    cluster.push(Kind::Execute, ["?"].into_iter().collect());
    cluster.until("it stops", |cluster| cluster.nodes[0].failure.is_some());
    assert!(cluster.nodes[0].failure.as_ref().unwrap().to_string().contains(&name));

    cluster.nodes[0].disk.overwrite(&name, 0, &intact);
    cluster.start_all();
    assert_eq!(cluster.call(0, Kind::Query, "?"), "30");
}

#[test]
fn commands_go_on_while_a_query_waits_for_the_disk() {
    let mut cluster = with_blobs(3, 0);
    spoil(&cluster, 0);
    cluster.nodes[0].link_bytes_per_second = 1 << 20;
    let query = Query { sequence: 1, queries: ["?", ""].into_iter().collect() };
    cluster.nodes[0].shard.as_ref().unwrap().handle_request(READER, query.into());
    cluster.until("the read has begun", |cluster| cluster.saw(0, "BlobDamaged"));
    (0..3).for_each(|_| drop(cluster.call(0, Kind::Execute, "!d")));
    assert_eq!(cluster.answers, []);
    let Response::Done(done) = cluster.answer() else { panic!("a query is done") };
    assert_eq!(Vec::from_iter(done.replies.iter()), [b"30"]);
}

#[test]
fn a_disk_that_is_full_of_blobs_refuses_writes_until_they_are_dropped() {
    let mut cluster = TestCluster::new(1, Some(2 * SEGMENT_BYTES), 0);
    cluster.nodes[0].disk.set_capacity(4 << 20);
    cluster.start_all();
    cluster.add_blobs(1, 20_000);
    let mut count = 3;
    while let request_batch = cluster.request_batch(b'b', 20_000)
        && cluster.request(Kind::Execute, request_batch).is_ok()
    {
        count += 3;
    }
    assert!(count > 50 && cluster.saw(0, "DiskLow"), "{count}");
    cluster.kill(0, SimDisk::power_cut);
    cluster.start_all();
    assert_eq!(cluster.call(0, Kind::Query, "?"), count.to_string());
    (0..count - 1).for_each(|_| drop(cluster.call(0, Kind::Execute, "!d")));
    cluster.until("the space is back", have_blobs(1));
    cluster.until("it takes writes", |cluster| cluster.status(0).unwrap().warnings.is_empty());
    cluster.add_blobs(10, 20_000);
}

#[test]
fn a_copy_that_is_overtaken_leaves_no_blobs_behind_that_the_peers_have_dropped() {
    let mut cluster = with_blobs(3, 0);
    cluster.kill(2, SimDisk::wipe);
    cluster.start(2);
    cluster.nodes[2].link_bytes_per_second = 1 << 20;
    cluster.until("it has some", |cluster| cluster.names(2, "blob-0000").len() >= 3);
    cluster.kill(2, SimDisk::crash);
    let stale = cluster.names(2, "blob-0000");
    (0..30).for_each(|_| drop(cluster.call(0, Kind::Execute, "!d")));
    cluster.add_blobs(3, 300_000);
    cluster.run_for(Duration::from_secs(15));
    cluster.start(2);
    cluster.until("they go before the copy is done", |cluster| {
        let names = cluster.names(2, "blob-0000");
        assert!(names.len() < 9 + stale.len());
        !names.contains(&stale[0])
    });
    cluster.settle();
    assert_eq!(cluster.call(2, Kind::Query, "?"), "9");
}

//! Retention, snapshots, joining, and a disk that fills.

use std::time::Duration;

use htring_core::pipeline::{Cause, Kind};
use htring_core::wire::client::Refusal;
use htring_core::wire::status::ShardState;
use htring_wal::sim::SimDisk;

use crate::testing::{SEGMENT_BYTES, TestCluster, from};

const RETENTION_BYTES: u64 = 4 * SEGMENT_BYTES;

fn retained_bytes(cluster: &mut TestCluster, index: usize) -> u64 {
    let first = cluster.check(index);
    cluster.log.range(first..).map(|(_, record)| record.len() as u64 + 4).sum()
}

#[test]
fn retention_keeps_what_it_promises_and_little_more_even_without_a_state_machine() {
    let mut cluster = TestCluster::new(3, Some(RETENTION_BYTES), 0);
    cluster.nodes[2].has_machine = false;
    cluster.start_all();
    cluster.append(1500);
    cluster.run_for(Duration::from_secs(15));
    cluster.stop(2);
    cluster.start(2);
    cluster.settle();
    for index in 0..3 {
        assert!(retained_bytes(&mut cluster, index) >= RETENTION_BYTES);
        let used_bytes = cluster.nodes[index].disk.used_bytes();
        assert!(used_bytes < 2 * RETENTION_BYTES + 10 * SEGMENT_BYTES, "{index}: {used_bytes}");
        let page = cluster.read(index, from(0, 10));
        assert!(page.first > page.offset && page.records.count() == 0);
    }
}

#[test]
fn commands_go_once_the_files_are_too_large_but_records_behind_them_stay() {
    let mut cluster = TestCluster::formed(1, Some(RETENTION_BYTES));
    cluster.write(Kind::Execute, b'-', 600, 1);
    cluster.run_for(Duration::from_secs(1));
    assert!(cluster.nodes[0].disk.used_bytes() < RETENTION_BYTES + 4 * SEGMENT_BYTES);
    cluster.append(1);
    cluster.write(Kind::Execute, b'-', 600, 1);
    cluster.run_for(Duration::from_secs(1));
    assert_eq!(cluster.check(0), 0);
}

#[test]
fn every_node_can_be_wiped_in_turn() {
    let mut cluster = TestCluster::formed(3, Some(RETENTION_BYTES));
    cluster.write(Kind::Execute, b'+', 20, 10_000);
    cluster.append(600);
    for index in 0..3 {
        cluster.run_for(Duration::from_secs(1));
        cluster.kill(index, SimDisk::wipe);
        cluster.start(index);
        cluster.settle();
        assert!(cluster.saw(index, "Jumped"));
    }
    for index in 0..3 {
        cluster.stop(index);
    }
    cluster.start_all();
    for index in 0..3 {
        assert!(retained_bytes(&mut cluster, index) >= RETENTION_BYTES);
        assert_eq!(cluster.hoarded(index), 60);
    }
    // The fetched history expires like any other part of the log.
    cluster.append(600);
    cluster.run_for(Duration::from_secs(15));
    assert!(cluster.nodes[0].disk.listing().iter().all(|(name, _)| !name.starts_with("history")));
}

#[test]
fn a_joiner_survives_power_cuts_at_any_moment() {
    for seed in super::starting::seeds(6) {
        println!("seed {seed}");
        let mut cluster = TestCluster::new(3, Some(RETENTION_BYTES), seed);
        cluster.nodes[2].has_machine = seed % 3 > 0;
        cluster.start_all();
        cluster.kill(2, if seed % 2 == 0 { SimDisk::wipe } else { SimDisk::crash });
        cluster.write(Kind::Execute, b'+', 10, 10_000);
        cluster.append(300);
        for _ in 0..12 {
            cluster.start(2);
            cluster.append(2);
            let run_ms = cluster.rng.u64(..150);
            cluster.run_for(Duration::from_millis(run_ms));
            assert_eq!(cluster.nodes[2].failure, None);
            cluster.kill(2, SimDisk::power_cut);
        }
        cluster.start(2);
        cluster.settle();
        assert!(retained_bytes(&mut cluster, 2) >= RETENTION_BYTES);
        for event in ["SetAside", "LogDamaged", "SnapshotDamaged"] {
            assert!(!cluster.saw(2, event), "{event}");
        }
    }
}

#[test]
fn a_joiner_on_a_slow_link_converges_while_retention_runs() {
    let mut cluster = TestCluster::formed(3, Some(SEGMENT_BYTES));
    cluster.write(Kind::Execute, b'+', 30, 20_000);
    cluster.append(100);
    cluster.kill(2, SimDisk::wipe);
    cluster.nodes[2].link_bytes_per_second = 200_000;
    cluster.start(2);
    let mut rounds = 0;
    while !cluster
        .status(2)
        .is_some_and(|status| status.voting && status.state == ShardState::Serving)
    {
        cluster.append(2);
        cluster.run_for(Duration::from_millis(100));
        rounds += 1;
        assert!(rounds < 600, "{:?}", cluster.status(2));
    }
    assert!(rounds * 6000 > 4 * SEGMENT_BYTES, "retention had no chance to interfere");
    assert_eq!(cluster.hoarded(2), 90);
    cluster.check(2);
}

#[test]
fn a_full_disk_refuses_writes_survives_a_restart_and_serves_again_with_room() {
    let mut cluster = TestCluster::formed(1, None);
    cluster.nodes[0].disk.set_capacity(2 << 20);
    let failure = loop {
        let request_batch = cluster.request_batch(b'r', 1000);
        cluster.run_for(Duration::from_millis(10));
        if let Err(failure) = cluster.request(Kind::Append, request_batch) {
            break failure;
        }
    };
    assert_eq!((failure.unknown, failure.cause), (false, Cause::Refusal(Refusal::DiskFull)));
    assert!(
        cluster.status(0).unwrap().warnings.iter().any(|warning| warning.contains("retention"))
    );

    cluster.stop(0);
    cluster.nodes[0].disk.set_capacity(cluster.nodes[0].disk.used_bytes());
    cluster.start_all();
    assert_eq!(cluster.check(0), 0);

    cluster.nodes[0].disk.set_capacity(64 << 20);
    cluster.until("the room is noticed", |cluster| cluster.saw(0, "DiskRoomy"));
    cluster.append(100);
    assert_eq!(cluster.check(0), 0);
}

#[test]
fn a_node_whose_disk_another_program_fills_catches_up_afterwards() {
    let mut cluster = TestCluster::formed(3, None);
    cluster.nodes[2].disk.set_capacity(1);
    cluster.append(200);
    assert!(cluster.status(2).unwrap().next_offset < 600);
    cluster.nodes[2].disk.set_capacity(64 << 20);
    cluster.settle();
    assert_eq!(cluster.check(2), 0);
}

#[test]
fn a_node_that_has_no_room_to_catch_up_is_stalled() {
    let mut cluster = TestCluster::formed(3, None);
    cluster.stop(2);
    cluster.append(400);
    cluster.nodes[2].disk.set_capacity(cluster.nodes[2].disk.used_bytes());
    cluster.start(2);
    cluster.run_for(Duration::from_secs(2));
    assert_eq!(cluster.status(2).unwrap().state, ShardState::Stalled);
    cluster.nodes[2].disk.set_capacity(64 << 20);
    cluster.settle();
    assert_eq!(cluster.check(2), 0);
}

#[test]
fn a_joiner_does_not_fetch_again_what_its_own_retention_has_removed() {
    let mut cluster = TestCluster::formed(3, Some(10 * RETENTION_BYTES));
    cluster.append(1200);
    cluster.until("the log is trimmed", |cluster| {
        cluster.saw(0, "Trimmed") && cluster.saw(1, "Trimmed")
    });
    cluster.kill(2, SimDisk::wipe);
    cluster.nodes[2].options.retention_bytes = Some(RETENTION_BYTES);
    cluster.nodes[2].link_bytes_per_second = 2_000_000;
    cluster.start(2);
    let mut rounds = 0;
    while !cluster.status(2).is_some_and(|status| status.voting) {
        cluster.write(Kind::Append, b'r', 1, 10);
        cluster.run_for(Duration::from_millis(50));
        rounds += 1;
        assert!(rounds < 400, "{:?}", cluster.status(2));
    }
    assert!(cluster.saw(2, "Jumped"));
    assert!(retained_bytes(&mut cluster, 2) >= RETENTION_BYTES);
}

#[test]
fn the_reserve_is_taken_again_each_time_that_a_full_disk_has_used_it() {
    let mut cluster = TestCluster::formed(1, Some(4 * SEGMENT_BYTES));
    cluster.write(Kind::Execute, b'+', 4, 1000);
    cluster.write(Kind::Execute, b'-', 100, 1000);
    cluster.run_for(Duration::from_secs(2));
    let file = |cluster: &TestCluster, start: &str| {
        cluster.nodes[0].disk.listing().into_iter().rfind(|(name, _)| name.starts_with(start))
    };
    let reserve = file(&cluster, "snapshot-reserve").unwrap();
    for _ in 0..4 {
        let (disk, snapshot) = (cluster.nodes[0].disk.clone(), file(&cluster, "snapshot-0"));
        disk.set_capacity(disk.used_bytes());
        cluster.run_for(Duration::from_millis(300));
        cluster.write(Kind::Execute, b'!', 1, 10);
        cluster.run_for(Duration::from_secs(2));
        assert!(file(&cluster, "snapshot-0") > snapshot);
        assert_eq!(file(&cluster, "snapshot-reserve").as_ref(), Some(&reserve));
    }
}

#[test]
fn records_go_at_their_age_on_an_idle_cluster_and_stay_gone() {
    let mut cluster = TestCluster::new(3, None, 0);
    cluster.nodes[2].has_machine = false;
    let age = Duration::from_secs(16);
    cluster.nodes.iter_mut().for_each(|node| node.options.retention_age = Some(age));
    cluster.start_all();
    cluster.write(Kind::Execute, b'+', 1, 10);
    cluster.append(300);
    let full_bytes = cluster.status(0).unwrap().disk_bytes;
    cluster.run_for(age / 2);
    cluster.append(2);
    assert_eq!([0, 1, 2].map(|index| cluster.check(index)), [0; 3]);
    cluster.run_for(age * 3 / 4);
    assert_eq!([0, 1, 2].map(|index| cluster.check(index)), [900; 3]);
    assert!(cluster.status(0).unwrap().disk_bytes < full_bytes / 3);
    cluster.kill(1, SimDisk::wipe);
    cluster.start(1);
    cluster.settle();
    assert_eq!(cluster.check(1), 900);
    cluster.run_for(age);
    cluster.kill(0, SimDisk::power_cut);
    cluster.start(0);
    cluster.settle();
    assert_eq!([0, 1, 2].map(|index| cluster.check(index)), [906; 3]);
    assert_eq!(cluster.hoarded(0), 3);
}

//! Files that rot or vanish.

use std::time::Duration;

use htring_core::pipeline::Kind;
use htring_core::wire::client::Response;
use htring_wal::sim::SimDisk;

use super::starting::seeds;
use crate::ShardError;
use crate::testing::{SEGMENT_BYTES, TestCluster, from, spoil, spoil_bytes};

/// Three nodes, of which the last has been rebuilt.
fn with_history_files() -> TestCluster {
    let mut cluster = TestCluster::formed(3, Some(8 * SEGMENT_BYTES));
    cluster.append(400);
    cluster.until("the log is trimmed", |cluster| {
        cluster.saw(0, "Trimmed") && cluster.saw(1, "Trimmed")
    });
    cluster.kill(2, SimDisk::wipe);
    cluster.start(2);
    cluster.settle();
    cluster
}

fn failure(cluster: &mut TestCluster) -> String {
    cluster.start(0);
    cluster.until("it stops", |cluster| cluster.nodes[0].failure.is_some());
    cluster.nodes[0].failure.as_ref().unwrap().to_string()
}

#[test]
fn rot_anywhere_on_one_node_is_repaired_from_the_others() {
    for seed in seeds(24) {
        println!("seed {seed}");
        let mut cluster = TestCluster::new(3, (seed % 3 == 0).then_some(8 * SEGMENT_BYTES), seed);
        cluster.start_all();
        cluster.write(Kind::Execute, b'+', 5, 10_000);
        for _ in 0..3 {
            cluster.append(80);
            cluster.kill(2, SimDisk::power_cut);
            (0..4).for_each(|_| drop(cluster.nodes[2].disk.rot_detectably()));
            cluster.start(2);
            cluster.settle();
            cluster.run_for(Duration::from_secs(1));
            cluster.check(2);
            assert_eq!(cluster.hoarded(2), 15);
        }
    }
}

#[test]
fn the_scrub_repairs_different_damage_on_every_node_without_a_reader() {
    let mut cluster = TestCluster::formed(3, None);
    cluster.append(200);
    cluster.settle();
    spoil(&cluster, 0, 10);
    spoil(&cluster, 1, 300);
    let name = cluster.names(2, "segment").remove(4);
    cluster.remove(2, name);
    cluster.until("all are scrubbed", |cluster| (0..3).all(|index| cluster.saw(index, "Scrubbed")));
    cluster.run_for(Duration::from_secs(1));
    for index in 0..3 {
        assert!(cluster.saw(index, "LogRepaired") && !cluster.saw(index, "SetAside"));
        assert_eq!(cluster.status(index).unwrap().warnings, [""; 0]);
        cluster.nodes[index].events.clear();
        assert_eq!(cluster.check(index), 0);
        assert!(!cluster.saw(index, "LogDamaged"));
    }
}

#[test]
fn damage_to_a_file_that_repairs_damage_is_repaired_too() {
    let mut cluster = TestCluster::formed(3, None);
    cluster.append(100);
    cluster.settle();
    spoil(&cluster, 2, 10);
    cluster.check(2);
    assert!(spoil(&cluster, 2, 10).starts_with("history"));
    cluster.stop(2);
    cluster.start(2);
    cluster.settle();
    assert_eq!(cluster.check(2), 0);
}

#[test]
fn a_lone_node_serves_all_but_the_damaged_entries_and_says_why() {
    let mut cluster = TestCluster::formed(1, None);
    cluster.append(100);
    let name = spoil(&cluster, 0, 10);
    cluster.ask(0, from(10, 1));
    assert!(matches!(cluster.answer(), Response::Failed(failed) if failed.reason.contains(&name)));
    assert!(cluster.status(0).unwrap().warnings[0].contains(&name));
    assert_eq!(cluster.read(0, from(100, 1)).records.count(), 1);
    cluster.append(1);
}

#[test]
fn a_hole_that_nobody_can_fill_is_dropped_once_retention_has_no_claim_on_it() {
    let mut cluster = TestCluster::formed(1, Some(4 * SEGMENT_BYTES));
    let first_after = |cluster: &mut TestCluster, request_batches| {
        cluster.append(request_batches);
        cluster.run_for(Duration::from_millis(200));
        cluster.check(0)
    };
    // Right after a cut, retention may need every entry. A few more, and the first is spare.
    let before = first_after(&mut cluster, 300);
    while first_after(&mut cluster, 1) == before {}
    let first = first_after(&mut cluster, 5);
    spoil(&cluster, 0, first);
    cluster.run_for(Duration::from_secs(10));
    assert!(cluster.saw(0, "LogDamaged"));
    assert_eq!(cluster.status(0).unwrap().warnings, [""; 0]);
    assert!((first + 1..first + 30).contains(&cluster.check(0)));
}

#[test]
fn a_joiner_votes_even_if_no_peer_can_read_the_start_of_the_log() {
    let mut cluster = TestCluster::formed(3, None);
    cluster.append(100);
    cluster.settle();
    (0..2).for_each(|index| drop(spoil(&cluster, index, 10)));
    cluster.kill(2, SimDisk::wipe);
    cluster.start(2);
    cluster.settle();
    assert!(cluster.saw(2, "LogSkipped") && (11..60).contains(&cluster.check(2)));
}

#[test]
fn a_history_file_that_cannot_be_opened_is_fetched_again_whatever_a_power_cut_does() {
    let mut cluster = with_history_files();
    let (first, damaged) = (cluster.check(2), SimDisk::new(0));
    cluster.stop(2);
    cluster.nodes[2].disk.overwrite(&cluster.names(2, "history").pop().unwrap(), 0, &[1; 8192]);
    damaged.copy_from(&cluster.nodes[2].disk);
    for steps in 0..120 {
        let mut alone = TestCluster::new(3, Some(4 * SEGMENT_BYTES), steps);
        alone.nodes[2].disk.copy_from(&damaged);
        alone.start(2);
        (0..20 + steps % 20).for_each(|_| alone.step());
        alone.kill(2, SimDisk::power_cut);
        alone.start(2);
        alone.run_for(Duration::from_millis(200));
        assert_eq!(
            alone.status(2).unwrap().state,
            htring_core::wire::status::ShardState::CatchingUp
        );
    }
    cluster.start(2);
    cluster.settle();
    assert_eq!(cluster.check(2), first);
}

#[test]
fn a_damaged_snapshot_is_fetched_again_and_the_log_is_kept() {
    let mut cluster = TestCluster::formed(3, Some(4 * SEGMENT_BYTES));
    cluster.write(Kind::Execute, b'+', 5, 1000);
    cluster.append(300);
    cluster.run_for(Duration::from_secs(1));
    cluster.stop(2);
    cluster.append(30);
    cluster
        .names(2, "snapshot")
        .iter()
        .for_each(|name| cluster.nodes[2].disk.overwrite(name, 9000, b"rot"));
    cluster.start(2);
    cluster.settle();
    assert!(cluster.saw(2, "SnapshotDamaged") && !cluster.saw(2, "Jumped"));
    assert_eq!(cluster.hoarded(2), 15);
}

#[test]
fn a_lone_node_takes_a_damaged_snapshot_again_while_it_runs_and_stops_if_it_needs_one() {
    let mut cluster = TestCluster::formed(1, Some(SEGMENT_BYTES));
    cluster.write(Kind::Execute, b'+', 5, 1000);
    cluster.append(200);
    cluster.run_for(Duration::from_secs(1));
    let spoil = |cluster: &TestCluster| {
        let name = cluster.names(0, "snapshot").remove(0);
        cluster.nodes[0].disk.overwrite(&name, 9000, b"rot");
        name
    };
    spoil(&cluster);
    cluster.until("it is found", |cluster| cluster.saw(0, "SnapshotDamaged"));
    cluster.run_for(Duration::from_secs(1));
    cluster.stop(0);
    cluster.start_all();
    assert_eq!(cluster.hoarded(0), 15);

    cluster.stop(0);
    let name = spoil(&cluster);
    for _ in 0..2 {
        assert!(failure(&mut cluster).contains(&format!("{name} is damaged at byte 8192")));
    }
}

/// Leaves the first node stopped, with a damaged vote that it has not seen decided.
fn lose_a_vote(cluster: &mut TestCluster) -> String {
    let others = 1..cluster.nodes.len();
    others
        .clone()
        .for_each(|index| cluster.nodes[index].disk.stall(cluster.now + Duration::from_secs(2)));
    let request_batch = cluster.request_batch(b'r', 100);
    cluster.push(Kind::Append, request_batch.clone());
    cluster.run_for(Duration::from_secs(1));
    cluster.stop(0);
    spoil_bytes(&cluster.nodes[0].disk, request_batch.iter().next().unwrap())
}

#[test]
fn a_node_that_may_have_lost_a_vote_comes_back_as_a_new_member() {
    let mut cluster = TestCluster::formed(3, None);
    cluster.append(50);
    let member = cluster.nodes[0].shard.as_ref().unwrap().origin().member;
    let name = lose_a_vote(&mut cluster);
    let damaged = SimDisk::new(0);
    damaged.copy_from(&cluster.nodes[0].disk);

    // However a power cut interrupts it, the old member never returns.
    for steps in 0..200 {
        let mut alone = TestCluster::new(3, None, steps);
        alone.nodes[0].disk.copy_from(&damaged);
        alone.start(0);
        (0..steps % 40).for_each(|_| alone.step());
        alone.kill(0, SimDisk::power_cut);
        alone.start(0);
        alone.until("it opens", |cluster| cluster.nodes[0].shard.is_some());
        assert_ne!(alone.nodes[0].shard.as_ref().unwrap().origin().member, member);
        assert!(alone.names(0, "aside-").contains(&format!("aside-{name}")));
    }

    cluster.start(0);
    cluster.settle();
    assert!(cluster.status(0).unwrap().warnings[0].contains("aside-"));
    assert_eq!(cluster.check(0), 0);
}

#[test]
fn nodes_that_have_all_lost_their_logs_do_not_begin_an_empty_one_unasked() {
    let mut cluster = TestCluster::formed(3, None);
    cluster.append(5);
    for index in 0..3 {
        cluster.stop(index);
        cluster.remove(index, "identity".into());
    }
    (0..3).for_each(|index| cluster.start(index));
    for index in 0..3 {
        cluster.run_for(Duration::from_secs(5));
        let status = cluster.status(0).unwrap();
        assert!(status.delivered == 0 && status.warnings[0].contains("aside-"), "{status:?}");
        cluster.names(index, "aside-").into_iter().for_each(|name| cluster.remove(index, name));
    }
    cluster.settle();
}

#[test]
fn a_lone_node_that_has_lost_files_stops_and_changes_nothing() {
    for lost in ["identity", "segment"] {
        let mut cluster = TestCluster::formed(1, None);
        cluster.append(5);
        cluster.stop(0);
        cluster.names(0, lost).into_iter().for_each(|name| cluster.remove(0, name));
        let listing = cluster.nodes[0].disk.listing();
        assert!(failure(&mut cluster).contains(lost));
        assert!(matches!(
            cluster.nodes[0].failure,
            Some(ShardError::Lost(_) | ShardError::Missing(_))
        ));
        assert_eq!(cluster.nodes[0].disk.listing(), listing);
    }
}

#[test]
fn a_lone_node_removes_no_history_file_because_another_is_damaged_or_missing() {
    let mut cluster = with_history_files();
    cluster.stop(2);
    let mut older = cluster.names(2, "history");
    let last = older.pop().unwrap();
    assert!(!older.is_empty());

    let options = &mut cluster.nodes[2].options;
    (options.core.peers, options.retention_bytes) = Default::default();
    cluster.nodes[2].disk.overwrite(&last, 0, &[1; 8192]);
    let listing = cluster.nodes[2].disk.listing();
    cluster.start(2);
    cluster.until("it fails", |cluster| cluster.nodes[2].failure.is_some());
    assert!(cluster.nodes[2].failure.take().unwrap().to_string().contains(&last));
    assert_eq!(cluster.nodes[2].disk.listing(), listing);

    cluster.remove(2, last);
    cluster.start(2);
    cluster.run_for(Duration::from_secs(2));
    assert_eq!((cluster.names(2, "history"), &cluster.nodes[2].failure), (older, &None));
}

//! Power cuts under the real binary. `kill -9` loses no written data, so only these can show that a
//! sync is missing.

use htring_tests::harness::{Builder, Cluster, Ext4Disk, NumberedStream};

use crate::support::{dawdle, dice, redis};

fn on_own_disks(builder: Builder) -> (Vec<Ext4Disk>, Cluster) {
    let mut cluster = builder.prepare();
    let disks = cluster.ids().into_iter().map(|id| Ext4Disk::mount(&cluster.data_dir(id), 256));
    let disks = disks.collect();
    cluster.start_all();
    cluster.wait_until_serving();
    (disks, cluster)
}

fn cut_power(cluster: &mut Cluster, disks: &[Ext4Disk], ids: &[u32]) {
    cluster.kill_together(ids);
    ids.iter().for_each(|&id| disks[id as usize - 1].cut_power());
}

/// The log is short, and the memory small, so that the cuts fall into snapshots, trimming and the
/// writing of blobs too.
fn survives_power_cuts(sync: &str) {
    let builder = Cluster::builder().replicas(3).services().set("storage", "sync", sync);
    let builder =
        builder.segment_size("64KiB").retention("1MiB").set("redis", "max_memory", "1MiB");
    let ((disks, mut cluster), mut stream) = (on_own_disks(builder), NumberedStream::new("stream"));
    cluster.wait_for_view(1, 0, |view| view.feature_level > 1);
    let (load, mut dice) = (cluster.load().bursts(4, 1000).start(), dice());
    for round in 0..12 {
        load.wait_for_progress();
        assert_eq!(redis(&cluster, 1, &["SET", &format!("key{round}"), "value"]), "+OK");
        stream.add(&cluster, 1, 100);
        let victims = match round % 4 {
            0 => vec![cluster.leader(0)],
            3 => vec![dice.u32(1..=3)],
            _ => cluster.ids(),
        };
        if round % 4 == 3 {
            cluster.wait_until_serving();
            cluster.kill(victims[0]);
            disks[victims[0] as usize - 1].erase();
            cluster.start_all();
        }
        dawdle(&mut dice, 150);
        cut_power(&mut cluster, &disks, &victims);
        // Some lose it again while they recover.
        for _ in 0..dice.usize(..2) {
            cluster.start_all();
            dawdle(&mut dice, 150);
            cut_power(&mut cluster, &disks, &victims);
        }
        cluster.start_all();
        cluster.wait_until_serving();
    }
    load.wait_for_progress();
    load.finish().check(&cluster);
    for id in cluster.ids() {
        assert_eq!(redis(&cluster, id, &["DBSIZE"]), ":13");
        assert_eq!(stream.check(&cluster, id), 1);
        assert!(cluster.view(id, 0).unwrap().first_offset > 0);
        // A node that found damage would be repaired by its peers, and hide the fault.
        let log = cluster.log(id);
        assert!(!log.contains("damaged") && !log.contains("set aside"), "{log}");
    }
    cluster.kill_all();
}

#[test]
#[ignore = "needs root, loop devices, e2fsprogs and python3"]
fn power_cuts_amid_snapshots_trimming_and_rebuilds_lose_nothing_with_dsync() {
    survives_power_cuts("dsync");
}

#[test]
#[ignore = "needs root, loop devices, e2fsprogs and python3"]
fn power_cuts_amid_snapshots_trimming_and_rebuilds_lose_nothing_with_fdatasync() {
    survives_power_cuts("fdatasync");
}

#[test]
#[ignore = "needs root, loop devices, e2fsprogs and python3"]
fn a_lone_node_keeps_its_last_record_through_a_power_cut_unless_it_does_not_sync() {
    for (sync, kept) in [("dsync", true), ("fdatasync", true), ("unsafe-none", false)] {
        let builder = Cluster::builder().replicas(1).set("storage", "sync", sync);
        let (disks, mut cluster) = on_own_disks(builder.segment_size("32MiB"));
        // By then it has made its spare files, whose syncs would commit the journal too.
        cluster.wait_until("the reserve", || {
            cluster.data_dir(1).join("shard-0/snapshot-reserve.tmp").exists()
        });
        let client = cluster.client();
        (0..200).for_each(|_| _ = client.append(0, b"record").wait().unwrap());
        cut_power(&mut cluster, &disks, &[1]);
        let report = cluster.run(&format!("inspect --json {}", cluster.data_dir(1).display()), b"");
        let shard =
            &serde_json::from_slice::<serde_json::Value>(&report.stdout).unwrap()["shards"][0];
        let [delivered, voted] = ["next_offset", "open_votes"].map(|it| shard[it].as_u64());
        assert_eq!(delivered.unwrap_or(0) + voted.unwrap_or(0) >= 200, kept, "{sync}: {shard}");
    }
}

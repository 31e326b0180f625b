//! Backups of simulated nodes, and what becomes of them.

use std::time::Duration;

use futures_lite::future::block_on;
use htring_core::pipeline::Kind;
use htring_shard::testing::spoil;
use htring_shard::testing::{SEGMENT_BYTES, TestCluster};
use htring_wal::sim::SimDisk;

use crate::*;

/// A stopped node with a snapshot, and records on both sides of it.
fn stopped(retention_bytes: Option<u64>) -> TestCluster {
    let mut cluster = TestCluster::formed(1, retention_bytes);
    cluster.write(Kind::Execute, b'+', 4, 100);
    cluster.append(100);
    cluster.run_for(Duration::from_secs(1));
    cluster.append(2);
    cluster.stop(0);
    cluster
}

async fn copy(
    from: impl Files,
    to: impl Files,
    node: u32,
    name: &str,
    salvage: bool,
) -> Result<Copied, ToolError> {
    let source = Source::open(&from, 0).await?;
    let identity = Identity { node, nonce: 77 + u64::from(node), ..source.identity().clone() };
    let mut target = Target::begin(to, identity).await?;
    let copied = source.copy(&mut target, salvage, &drop).await?;
    target.finish(name).await?;
    Ok(copied)
}

/// Runs a job that uses two simulated disks, for at most `steps`.
fn on_both<T: 'static>(
    disks: [&SimDisk; 2],
    steps: u64,
    job: impl Future<Output = T> + 'static,
) -> Option<T> {
    let result = disks[0].start(job);
    for _ in 0..steps {
        let Some(next) = disks.iter().filter_map(|disk| disk.next_wake()).min() else { break };
        disks.iter().for_each(|disk| disk.advance(next));
    }
    result.take()
}

/// Puts a simulated node's files into `root`, as they are.
fn export(disk: &SimDisk, root: &Path) {
    std::fs::create_dir_all(shard_path(root, 0)).unwrap();
    for (name, _) in disk.listing() {
        std::fs::write(shard_path(root, 0).join(&name), disk.contents(&name)).unwrap();
    }
}

/// Starts a new cluster from the backup in `root`, and checks it against what `old` acknowledged.
fn revive(root: &Path, old: &TestCluster) -> TestCluster {
    let mut cluster = TestCluster::new(3, None, 5);
    for (node, disk) in (1..).zip(cluster.nodes.iter().map(|node| &node.disk)) {
        let backup = PlainDisk::new(&shard_path(root, 0));
        disk.block_on(copy(backup, disk.clone(), node, IDENTITY, false)).unwrap();
        disk.power_cut();
    }
    cluster.log = old.log.clone();
    cluster.start_all();
    assert_eq!(cluster.hoarded(1), 12);
    cluster
}

#[test]
fn a_cluster_goes_on_from_the_backup_of_a_stopped_node() {
    for retention_bytes in [None, Some(2 * SEGMENT_BYTES)] {
        let (old, dir) = (stopped(retention_bytes), tempfile::tempdir().unwrap());
        let (data, backup) = (dir.path().join("data"), dir.path().join("backup"));
        export(&old.nodes[0].disk, &data);
        let copied = backup_stopped(&data, &backup, false, &drop).unwrap().remove(0);
        assert_eq!((copied.first_offset > 0, copied.next_offset), (retention_bytes.is_some(), 306));
        let [of_data, of_backup] =
            [&data, &backup].map(|root| inspect(root, &drop).unwrap().remove(0));
        assert_eq!((of_data.problems, of_backup.problems), (vec![], vec![]));
        assert!(of_data.digest.is_some() && of_data.digest == of_backup.digest);

        let files = PlainDisk::new(&shard_path(&backup, 0));
        assert_eq!(block_on(Identity::read_format(&files, BACKUP)), Ok(2));

        let mut cluster = revive(&backup, &old);
        cluster.append(50);
        (0..3).for_each(|index| assert_eq!(cluster.check(index), copied.first_offset));
    }
}

#[test]
fn a_node_never_starts_from_a_restore_that_a_power_cut_interrupted() {
    let (old, mut finished) = (stopped(None), 0);
    for seed in 0..300 {
        let (mut cluster, from) = (TestCluster::new(1, None, seed), SimDisk::new(seed));
        from.copy_from(&old.nodes[0].disk);
        from.set_latency(Duration::ZERO, Duration::ZERO);
        let to = cluster.nodes[0].disk.clone();
        let done =
            on_both([&to, &from], seed % 50, copy(from.clone(), to.clone(), 1, IDENTITY, false));
        to.power_cut();
        let has_files = to.listing().iter().any(|(name, _)| !name.starts_with(IDENTITY));
        cluster.start(0);
        cluster.until("it opens", |cluster| {
            cluster.nodes[0].shard.is_some() || cluster.nodes[0].failure.is_some()
        });
        match &cluster.nodes[0].failure {
            Some(error) => {
                assert!(done.is_none() && matches!(error, ShardError::Interrupted(_)), "{error}")
            }
            None if has_files => {
                finished += 1;
                cluster.log = old.log.clone();
                cluster.settle();
                assert_eq!((cluster.check(0), cluster.hoarded(0)), (0, 12));
            }
            None => assert!(done.is_none()),
        }
    }
    assert!((10..290).contains(&finished), "{finished}");
}

#[test]
fn damage_is_named_and_fails_a_backup_unless_it_is_to_salvage() {
    for (offset, kept) in [(10, 11..306), (305, 0..303)] {
        let (old, dir) = (stopped(None), tempfile::tempdir().unwrap());
        let (data, backup) = (dir.path().join("data"), dir.path().join("backup"));
        let name = spoil(&old, 0, offset);
        export(&old.nodes[0].disk, &data);
        let problems = inspect(&data, &drop).unwrap().remove(0).problems;
        assert!(problems[0].contains(&name), "{problems:?}");
        assert!(
            backup_stopped(&data, &backup, false, &drop).unwrap_err().to_string().contains(&name)
        );
        assert!(inspect(&backup, &drop).unwrap()[0].problems[0].contains("interrupted"));

        let copied = backup_stopped(&data, &backup, true, &drop).unwrap().remove(0);
        assert!(copied.warnings[0].contains(&name));
        assert!((kept.start..kept.start + 30).contains(&copied.first_offset), "{copied:?}");
        assert!((kept.end - 6..=kept.end).contains(&copied.next_offset), "{copied:?}");
        let mut old = old;
        old.log.split_off(&copied.next_offset);
        revive(&backup, &old).check(0);
    }
}

#[test]
fn a_tool_neither_overwrites_data_nor_reads_a_directory_in_use() {
    let (old, dir) = (stopped(None), tempfile::tempdir().unwrap());
    let [data, backup, new] = ["data", "backup", "new"].map(|name| dir.path().join(name));
    export(&old.nodes[0].disk, &data);
    backup_stopped(&data, &backup, false, &drop).unwrap();
    let refused = |result: Result<Vec<Copied>, ToolError>, words: &str| {
        assert!(
            matches!(&result, Err(ToolError::Usage(text)) if text.contains(words)),
            "{result:?}"
        );
    };
    refused(backup_stopped(&data, &backup, false, &drop), "holds data already");
    refused(backup_stopped(&data, &data, false, &drop), "in use");
    refused(restore(&backup, &data, 1, None, &drop), "holds data already");
    refused(restore(&data, &new, 1, None, &drop), "is a data directory");
    refused(restore(dir.path(), &new, 1, None, &drop), "neither");
    let _node = lock(&data, File::try_lock).unwrap();
    refused(backup_stopped(&data, &new, false, &drop), "in use");

    let files = PlainDisk::new(&shard_path(&backup, 0));
    let identity = block_on(Identity::read(&files, BACKUP)).unwrap();
    assert!(matches!(block_on(directory::examine(&files, &identity)), Err(ShardError::Backup(_))));
}

#[test]
fn a_damaged_blob_costs_nothing_while_the_whole_log_is_there() {
    for (retention_bytes, outcome) in [(None, "6"), (Some(2 * SEGMENT_BYTES), "Lost")] {
        let (mut old, dir) = (stopped(retention_bytes), tempfile::tempdir().unwrap());
        old.start_all();
        old.add_blobs(2, 10_000);
        old.append(200);
        old.stop(0);
        let name = old.names(0, "blob-0").remove(0);
        old.nodes[0].disk.overwrite(&name, 9000, b"rot");
        let (data, backup) = (dir.path().join("data"), dir.path().join("backup"));
        export(&old.nodes[0].disk, &data);
        assert!(inspect(&data, &drop).unwrap()[0].problems[0].contains(&name));
        if let Err(error) = backup_stopped(&data, &backup, false, &drop) {
            assert!(retention_bytes.is_some() && error.to_string().contains(&name), "{error}");
            backup_stopped(&data, &backup, true, &drop).unwrap();
        }
        assert_eq!(revive(&backup, &old).call(2, Kind::Execute, "?"), outcome);
    }
}

//! Streams that are larger than memory, on the disks of real nodes.

use std::fs;
use std::path::{Path, PathBuf};

use htring_tests::harness::{Builder, Cluster, NumberedStream, files_under, flip_bit};
use htring_tests::resp::Connection;

use crate::redis;

/// Its memory holds 250 entries, and its log about as many.
fn small(builder: Builder) -> Builder {
    builder.services().segment_size("256KiB").retention("1MiB").set("redis", "max_memory", "1MiB")
}

fn blobs(dir: &Path) -> Vec<PathBuf> {
    let is_blob = |name: &str| name.starts_with("blob-") && !name.ends_with(".tmp");
    let mut files = files_under(dir);
    files.retain(|path| is_blob(&path.file_name().unwrap().to_string_lossy()));
    files.sort();
    files
}

/// A started cluster with a stream of 6 MB.
fn filled(builder: Builder) -> (Cluster, NumberedStream) {
    let (cluster, mut stream) = (small(builder).start(), NumberedStream::new("events"));
    cluster.wait_for_view(1, 0, |view| view.feature_level > 1);
    stream.add(&cluster, 1, 1500);
    (cluster, stream)
}

fn connect(cluster: &Cluster, id: u32) -> Connection {
    let address = cluster.config().node(id).unwrap().redis().unwrap().resolve().unwrap();
    cluster.wait_for("the Redis port", || Connection::open(address).ok())
}

#[test]
fn a_group_reads_every_entry_once_while_each_node_is_lost_in_turn() {
    let (mut cluster, mut stream) = filled(Cluster::builder().replicas(2).acceptors(1));
    assert_eq!(redis(&cluster, "XGROUP CREATE events g 0"), "+OK");
    let mut next = 1;
    for (lost, via) in [(1, 1), (3, 2), (2, 2)] {
        cluster.kill_all();
        cluster.wipe(lost);
        cluster.start_all();
        cluster.wait_until_serving();
        cluster.wait_until_settled();
        let mut consumer = connect(&cluster, via);
        assert_eq!(consumer.call("XPENDING events g").items()[0], ":0");
        let reply = consumer.call("XREADGROUP GROUP g c COUNT 400 STREAMS events >");
        let numbers = reply.items()[0].items()[1].items().iter().map(NumberedStream::number_of);
        assert!(numbers.eq(next..next + 400));
        let ids: String = (next..next + 400).map(|number| format!(" {number}")).collect();
        assert_eq!(consumer.call(&format!("XACK events g{ids}")), ":400");
        next += 400;
        stream.add(&cluster, via, 100);
    }
    assert_eq!([1, 2].map(|id| stream.check(&cluster, id)), [1, 1]);

    assert_eq!(redis(&cluster, "XTRIM events MAXLEN 10"), ":1790");
    let is_freed = |id| blobs(&cluster.data_dir(id)).len() <= 1;
    cluster.wait_until("the space is back", || cluster.ids().into_iter().all(is_freed));
    assert_eq!(stream.check(&cluster, 2), 1791);
}

#[test]
fn a_damaged_blob_is_named_by_inspect_and_replaced_from_a_peer() {
    let (mut cluster, stream) = filled(Cluster::builder().replicas(3));
    cluster.stop(1);
    let files = blobs(&cluster.data_dir(1));
    let intact = fs::read(&files[0]).unwrap();
    flip_bit(&files[0], 20_000);
    fs::remove_file(&files[1]).unwrap();
    let inspected = cluster.run(&format!("inspect {}", cluster.data_dir(1).display()), b"");
    inspected.assert_fails(1, &[&files[0].to_string_lossy(), "is damaged"]);
    cluster.start(1);
    assert_eq!(stream.check(&cluster, 1), 1);
    assert!(fs::read(&files[0]).unwrap() == intact && files[1].exists());
}

fn restored(backup: &Path) -> Cluster {
    let mut cluster = small(Cluster::builder().replicas(3)).prepare();
    for id in cluster.ids() {
        let (backup, data) = (backup.display(), cluster.data_dir(id));
        cluster.run(&format!("restore {backup} --id {id} --data {}", data.display()), b"").bytes();
    }
    cluster.start_all();
    cluster.wait_until_serving();
    cluster
}

#[test]
fn a_backup_of_a_running_cluster_has_the_whole_stream() {
    let (old, mut stream) = filled(Cluster::builder().replicas(3));
    let backup = old.dir().join("backup");
    old.run(&format!("backup {}", backup.display()), b"").bytes();
    let found = old.run(&format!("inspect --json {}", backup.display()), b"").json();
    assert!(found["shards"][0]["blobs"].as_u64().unwrap() > 5, "{found}");
    let new = restored(&backup);
    stream.add(&new, 2, 200);
    assert_eq!(stream.check(&new, 3), 1);
}

#[test]
fn a_salvaged_stream_names_its_lost_entries_and_keeps_the_others() {
    let (mut old, stream) = filled(Cluster::builder().replicas(1));
    old.stop(1);
    flip_bit(&blobs(&old.data_dir(1))[0], 20_000);
    let backup = old.dir().join("backup");
    let command = format!("backup {} --data {}", backup.display(), old.data_dir(1).display());
    old.run(&command, b"").assert_fails(1, &["blob-", "--salvage"]);
    old.run(&format!("{command} --salvage"), b"").bytes();

    let new = restored(&backup);
    let error = redis(&new, "XRANGE events - +");
    assert!(
        error.starts_with("-ERR the entries from 1-0 to ") && error.contains("lost"),
        "{error}"
    );
    assert_eq!(redis(&new, "XTRIM events MINID 300"), ":299");
    assert_eq!(stream.check(&new, 2), 300);
}

#[test]
fn the_cluster_files_retention_trims_streams_and_the_log_until_it_is_taken_out() {
    let builder = small(Cluster::builder().replicas(1)).set("storage", "retention_age", "1s");
    let mut cluster = builder.set("streams", "retention_age", "1s").start();
    cluster.wait_for_view(1, 0, |view| view.feature_level > 1);
    connect(&cluster, 1).call("STREAM.RETENTION kept AGE ALL MKSTREAM");
    let [mut aging, mut kept] = ["aging", "kept"].map(NumberedStream::new);
    kept.add(&cluster, 1, 10);
    aging.add(&cluster, 1, 500);
    cluster.run("append", b"old\n").bytes();
    cluster.wait_until("the stream is empty", || redis(&cluster, "XLEN aging") == ":0");
    cluster.wait_for_view(1, 0, |view| view.first_offset == 1);
    assert_eq!(kept.check(&cluster, 1), 1);

    cluster.stop(1);
    let text = fs::read_to_string(cluster.file()).unwrap().replace("\"1s\"", "\"all\"");
    fs::write(cluster.file(), text).unwrap();
    cluster.start(1);
    let has_no_age = || connect(&cluster, 1).call("STREAM.RETENTION aging").to_string();
    cluster.wait_until("the default is gone", || has_no_age().starts_with("*[$'age-ms', $-1"));
}

//! Files of each format version are read for good. A fixture must never be made again.
//!
//! Each is a lone node that was restored from a backup, and then took a record and a key. The
//! clock of format 2 had been a year ahead, and was aligned. `format-2-types` was restored from a
//! backup with a value of each type.

use std::fs;
use std::path::Path;

use htring_tests::harness::{Cluster, flip_bit};
use htring_tests::resp::Connection;

use crate::redis;

fn with_fixture(format: impl std::fmt::Display) -> Cluster {
    let cluster = Cluster::builder().replicas(1).services().prepare();
    let from =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/format-{format}/shard-0"));
    let to = cluster.data_dir(1).join("shard-0");
    fs::create_dir_all(&to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
    cluster
}

#[test]
fn a_directory_of_format_1_is_verified_and_served() {
    let mut cluster = with_fixture(1);
    let found =
        cluster.run(&format!("inspect --json {}", cluster.data_dir(1).display()), b"").json();
    let shard = &found["shards"][0];
    assert_eq!((&found["ok"], &shard["digest"]), (&true.into(), &"68f08731".into()));
    assert_eq!((&shard["promised"], &shard["snapshot"]), (&"2.1.1".into(), &6.into()));

    assert_serves_its_contents(&mut cluster);
}

#[test]
fn a_directory_of_format_2_is_verified_and_served() {
    let mut cluster = with_fixture(2);
    let found =
        cluster.run(&format!("inspect --json {}", cluster.data_dir(1).display()), b"").json();
    assert_eq!((&found["ok"], &found["shards"][0]["digest"]), (&true.into(), &"199e60b5".into()));
    assert_serves_its_contents(&mut cluster);
}

#[test]
fn a_directory_with_each_type_and_a_blob_is_verified_and_served() {
    let mut cluster = with_fixture("2-types");
    let found =
        cluster.run(&format!("inspect --json {}", cluster.data_dir(1).display()), b"").json();
    assert_eq!((&found["ok"], &found["shards"][0]["digest"]), (&true.into(), &"abbbf909".into()));
    cluster.start(1);
    cluster.wait_until_serving();
    assert_eq!(redis(&cluster, "XLEN stream"), ":40");
    let address = cluster.config().nodes()[0].redis().unwrap().resolve().unwrap();
    let replies = Connection::open(address).unwrap().pipeline(
        "hget hash f; lrange list 0 -1; smembers set; zscore zset m; pfcount hll; \
         evalsha 59b6ab2fbe0ee4b25733de0f62e6cda4899ef8e9 0; xpending stream g; xrange stream 41 +; select 3; get k",
    );
    let replies: Vec<_> = replies.iter().map(ToString::to_string).collect();
    assert_eq!(
        replies.join(" "),
        "$'v' *[$'a', $'b'] *[$'m'] $'1.5' :2 :7 *[:2, $'1-0', $'2-0', *[*[$'c', $'2']]] \
         *[*[$'41-0', *[$'n', $'41']]] +OK $'three'"
    );
    let first = cluster.run("tail --stream stream --field n --count 3", b"").text();
    assert_eq!(first, "1\n2\n4\n");
}

fn assert_serves_its_contents(cluster: &mut Cluster) {
    cluster.start(1);
    cluster.wait_until_serving();
    assert_eq!(cluster.run("tail", b"").text(), "first\n\nthird\nfourth\n");
    let commands = ["GET in-snapshot", "EXPIRETIME expiring", "GET in-log"];
    assert_eq!(commands.map(|command| redis(cluster, command)), ["one", ":99999999999", "three"]);
}

#[test]
fn inspect_names_the_file_with_a_flipped_bit_and_changes_nothing() {
    for start in ["history", "snapshot", "segment-0000000002"] {
        let cluster = with_fixture(1);
        let files = fs::read_dir(cluster.data_dir(1).join("shard-0")).unwrap().map(Result::unwrap);
        let file = files.into_iter().find(|it| it.file_name().to_string_lossy().starts_with(start));
        let path = file.unwrap().path();
        flip_bit(&path, 8192 + 100);
        let damaged = fs::read(&path).unwrap();
        let ended = cluster.run(&format!("inspect {}", cluster.data_dir(1).display()), b"");
        ended.assert_fails(1, &[start, "is damaged at byte 8192"]);
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
}

#[test]
fn bench_wal_measures_each_mode_and_leaves_only_its_plot() {
    let dir = htring_tests::harness::scratch();
    let mut command = htring_tests::harness::htring(["bench", "wal", "--json", "--time", "20ms"]);
    command.args(["--size", "1KiB", "--per-sync", "8", "--sync", "dsync,fdatasync"]);
    command.arg("--data").arg(dir.path()).arg("--plot").arg(dir.path().join("wal.svg"));
    let report = htring_tests::harness::Process::run(command, b"").json();
    let runs = report["runs"].as_array().unwrap();
    assert_eq!(runs.len(), 2);
    for run in runs {
        let [records, syncs] =
            ["records", "syncs"].map(|it| run[format!("{it}_per_second")].as_f64().unwrap());
        assert!(run["write_bytes"] == 12288 && (records / syncs - 8.0).abs() < 1e-6, "{run}");
    }
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
}

//! Wall clocks that are wrong, by way of libfaketime.

use std::fs;
use std::io::{self, Write};
use std::net::TcpStream;
use std::time::SystemTime;

use htring_tests::harness::Cluster;

use crate::support::redis;

const YEAR_AHEAD: &str = "+365d";
const RIGHT: &str = "+0";

fn set_clock(cluster: &Cluster, id: u32, offset: &str) {
    let (draft, file) = (cluster.dir().join("clock"), cluster.dir().join(format!("clock{id}")));
    fs::write(&draft, offset).and_then(|()| fs::rename(draft, file)).unwrap();
}

fn with_settable_clocks() -> Cluster {
    let mut cluster = Cluster::builder().replicas(3).services().prepare();
    for id in cluster.ids() {
        set_clock(&cluster, id, RIGHT);
        let mut command = cluster.serve(id, &cluster.file(), &cluster.data_dir(id));
        command.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
        command.env("FAKETIME_TIMESTAMP_FILE", cluster.dir().join(format!("clock{id}")));
        command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        cluster.start_command(id, command);
    }
    cluster.wait_until_serving();
    cluster
}

fn wait_for_status(cluster: &Cluster, words: &str) {
    cluster.wait_until(format_args!("status to say {words:?}"), || {
        cluster.run("status", b"").text().contains(words)
    });
}

fn get(cluster: &Cluster, id: u32, path: &str) -> String {
    let address = cluster.config().node(id).unwrap().http().unwrap().to_string();
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\n\r\n").unwrap();
    io::read_to_string(stream).unwrap()
}

fn skew_in_days(cluster: &Cluster, id: u32) -> f64 {
    let metrics = get(cluster, id, "/metrics");
    let seconds =
        metrics.lines().find_map(|it| it.strip_prefix("htring_clock_skew_seconds{shard=\"0\"} "));
    (seconds.unwrap().parse::<f64>().unwrap() / 86_400.0).round()
}

fn assert_keys_expire(cluster: &Cluster) {
    redis(cluster, 1, &["SET", "brief", "value", "PX", "200"]);
    cluster.wait_until("a key to expire", || redis(cluster, 1, &["EXISTS", "brief"]) == ":0");
}

#[test]
#[ignore = "needs libfaketime"]
fn a_leader_with_a_wrong_clock_is_named_and_keys_expire_as_they_should() {
    let cluster = with_settable_clocks();
    redis(&cluster, 1, &["SET", "lease", "held", "EX", "3600"]);
    for (offset, days, words) in
        [(YEAR_AHEAD, 365.0, "365 days ahead of"), ("-365d", -365.0, "365 days behind")]
    {
        let leader = cluster.leader(0);
        set_clock(&cluster, leader, offset);
        assert_keys_expire(&cluster);
        wait_for_status(&cluster, &format!("node {leader}: this node's clock is {words}"));
        let other = cluster.awake_except(&[leader])[0];
        assert_eq!([leader, other].map(|id| skew_in_days(&cluster, id)), [days, 0.0]);
        assert!(get(&cluster, other, "/live.json").contains(&format!("node {leader} is {words}")));
        set_clock(&cluster, leader, RIGHT);
        cluster.wait_for_view(leader, 0, |view| view.warnings.is_empty());
        assert_keys_expire(&cluster);
        assert_eq!(redis(&cluster, 1, &["GET", "lease"]), "held");
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn a_cluster_whose_time_is_a_year_ahead_goes_on_expiring_keys_and_can_be_aligned() {
    let mut cluster = with_settable_clocks();
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let expiry_of_new_key = |cluster: &Cluster| -> u64 {
        redis(cluster, 1, &["SET", "dated", "value", "EX", "3600"]);
        redis(cluster, 1, &["EXPIRETIME", "dated"])[1..].parse().unwrap_or(0)
    };
    cluster.ids().into_iter().for_each(|id| set_clock(&cluster, id, YEAR_AHEAD));
    cluster.wait_until("the time to jump", || expiry_of_new_key(&cluster) > now() + 86_400);
    cluster.ids().into_iter().for_each(|id| set_clock(&cluster, id, RIGHT));
    wait_for_status(&cluster, "run `htring clock align`");
    assert_keys_expire(&cluster);

    cluster.run("clock align --timeout 60s", b"").bytes();
    redis(&cluster, 1, &["SET", "kept", "value", "EXAT", &(now() + 3600).to_string()]);
    cluster.kill_all();
    cluster.start_all();
    assert!(expiry_of_new_key(&cluster).abs_diff(now() + 3600) < 120);
    assert_eq!(redis(&cluster, 1, &["GET", "kept"]), "value");
    assert_keys_expire(&cluster);
}

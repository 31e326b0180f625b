//! The `http` port.

use std::collections::BTreeSet;
use std::net::TcpStream;
use std::process::Command;

use htring_tests::harness::{Cluster, Process};
use htring_tests::resp::Connection;

use crate::{get, http_port, metric};

fn redis(cluster: &Cluster) -> Connection {
    Connection::open(cluster.config().node(1).unwrap().redis().unwrap().resolve().unwrap()).unwrap()
}

#[test]
fn a_node_is_healthy_whenever_it_runs_and_ready_only_with_a_leader() {
    let mut cluster = Cluster::builder().replicas(2).services().prepare();
    let wait_for = |cluster: &Cluster, path, code, body: &str| {
        cluster.wait_until(body, || get(cluster, 1, path) == (code, body.to_owned()));
    };
    cluster.start(1);
    wait_for(&cluster, "/readyz", 503, "shard 0 is forming\n");
    cluster.start(2);
    wait_for(&cluster, "/readyz", 200, "ok\n");
    cluster.kill(2);
    wait_for(&cluster, "/readyz", 503, "shard 0 has no leader\n");

    let _idlers: Vec<_> =
        (0..100).map(|_| TcpStream::connect(http_port(&cluster, 1)).unwrap()).collect();
    wait_for(&cluster, "/healthz", 200, "ok\n");
    assert_eq!(
        get(&cluster, 1, "/<script>"),
        (404, "try /, /metrics, /healthz or /readyz\n".into())
    );
}

#[test]
fn the_metrics_count_what_happened_and_are_those_that_the_docs_list() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    for _ in 0..10 {
        cluster.client_of(1).append(0, &[0; 1000]).wait().unwrap();
    }
    let of = |start| metric(&cluster, 1, start);
    assert_eq!((of("htring_next_offset"), of("htring_requests_total")), (10.0, 10.0));
    assert!((10_000.0..11_000.0).contains(&of("htring_request_bytes_total")));
    assert!(
        of("htring_commit_latency_seconds_count") >= 10.0
            && of("htring_batch_size_bytes_sum") > 10_000.0
    );
    assert!(of("htring_sync_latency_seconds_sum") > 0.0 && of("htring_disk_bytes") > 10_000.0);

    redis(&cluster).call("XGROUP CREATE s g 0 MKSTREAM");
    let leader = cluster.leader(0);
    let others = cluster.awake_except(&[leader]);
    let sum =
        |cluster: &Cluster, start| others.iter().map(|&id| metric(cluster, id, start)).sum::<f64>();
    let elections = sum(&cluster, "htring_elections_total");
    cluster.kill(leader);
    cluster.wait_until("an election", || {
        sum(&cluster, "htring_leader") == 1.0 && sum(&cluster, "htring_elections_total") > elections
    });

    let (_, text) = get(&cluster, others[0], "/metrics");
    let name = |line: &str| match line.strip_prefix("# TYPE ")?.split_once(' ')? {
        (name, "counter") => Some(format!("{name}_total")),
        (name, _) => Some(name.to_owned()),
    };
    let quoted = include_str!("../../../docs/monitoring.md").split('`');
    let listed = quoted.filter(|word| word.starts_with("htring_")).map(str::to_owned);
    assert_eq!(text.lines().filter_map(name).collect::<BTreeSet<_>>(), listed.collect());
}

#[test]
fn the_redis_port_the_store_and_the_disk_have_metrics() {
    let builder = Cluster::builder().replicas(2).shards(2).services();
    let cluster = builder.set("redis", "max_memory", "1MiB").start();
    let [mut redis, mut waiter] = [(); 2].map(|()| redis(&cluster));
    redis.pipeline("SET a 1; SET b 2; GET a; LPUSH a x");
    redis.call_args(&[b"SET", b"big", &[0; 950_000]]);
    assert!(redis.call_args(&[b"APPEND", b"big", &[0; 500_000]]).is_error("OOM"));
    waiter.send("BLPOP list 0\r\n").unwrap();
    let of = |id, start: &str| metric(&cluster, id, &format!("htring_{start}"));
    cluster.wait_until("the waiter", || of(1, "redis_blocked_connections") == 1.0);
    for (start, value) in [
        (r#"redis_commands_total{shard="0",command="set"}"#, 3.0),
        (r#"redis_errors_total{shard="0",code="WRONGTYPE"}"#, 1.0),
        (r#"redis_errors_total{shard="0",code="OOM"}"#, 1.0),
        ("redis_latency_seconds_count", of(1, "redis_commands_total")),
        ("redis_connections{", 2.0),
        ("redis_keys", 3.0),
        ("redis_memory_limit_bytes", f64::from(2 << 20)),
        ("disk_full", 0.0),
    ] {
        assert_eq!(of(1, start), value, "{start}");
    }
    assert!(of(1, "redis_latency_seconds_sum") > 0.0 && of(1, "redis_received_bytes") > 1.45e6);
    // The other node has taken no command, and holds the same.
    cluster.wait_until("node 2", || (0.95e6..1e6).contains(&of(2, "redis_memory_bytes")));
    assert!(get(&cluster, 2, "/live.json").1.contains("of a shard's 1 MiB"));

    let disk = rustix::fs::statvfs(cluster.dir()).unwrap();
    let [free, size] = ["free", "size"].map(|it| of(1, &format!("disk_{it}_bytes{{shard=\"0\"")));
    assert!(size == (disk.f_blocks * disk.f_frsize) as f64 && 0.0 < free && free < size);
}

#[test]
fn each_group_has_its_lag_up_to_a_bound_and_whatever_its_name() {
    let cluster = Cluster::builder().replicas(1).services().start();
    let mut redis = redis(&cluster);
    redis.pipeline(&(0..200).map(|it| format!("XADD a{it} * f v")).collect::<Vec<_>>().join(";"));
    redis.pipeline(&(1..=9).map(|id| format!("XADD s {id} f v")).collect::<Vec<_>>().join(";"));
    redis.pipeline("XGROUP CREATE s g 0; XREADGROUP GROUP g c COUNT 3 STREAMS s >; XACK s g 1");
    let of = |what: &str| {
        let labels = r#"{shard="0",database="0",stream="s",group="g"}"#;
        metric(&cluster, 1, &format!("htring_stream_group_{what}{labels}"))
    };
    assert_eq!([of("lag"), of("pending")], [6.0, 2.0]);
    redis.call("XDEL s 7");
    assert_eq!(of("lag"), 5.0);

    redis.call("SELECT 3");
    redis.call_args(&[b"XGROUP", b"CREATE", b"\"} 1\nx", b"\xff", b"0", b"MKSTREAM"]);
    let odd =
        r#"htring_stream_group_lag{shard="0",database="3",stream="\"} 1\\nx",group="\\xFF"} 0"#;
    assert!(get(&cluster, 1, "/metrics").1.lines().any(|line| line == odd));

    let create = |it| format!("XGROUP CREATE t{} g{it} 0 MKSTREAM", it % 7);
    redis.pipeline(&(0..150).map(create).collect::<Vec<_>>().join(";"));
    assert_eq!(get(&cluster, 1, "/metrics").1.matches("\nhtring_stream_group_lag").count(), 100);
}

fn words_starting_with<'a>(start: &str, text: &'a str) -> BTreeSet<&'a str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with(start)).collect()
}

#[test]
fn every_alert_has_a_test_and_a_remedy_and_uses_metrics_that_exist() {
    let rules = include_str!("../../../docs/alerts.yml");
    let alerts = words_starting_with("Htring", rules);
    for text in [include_str!("alerts.test.yml"), include_str!("../../../docs/operations.md")] {
        assert_eq!(words_starting_with("Htring", text), alerts);
    }
    let listed = words_starting_with("htring_", include_str!("../../../docs/monitoring.md"));
    let used = words_starting_with("htring_", rules).into_iter();
    let unknown = used.filter(|name| !listed.contains(name.trim_end_matches("_bucket")));
    assert_eq!(unknown.collect::<Vec<_>>(), [""; 0]);
}

#[test]
#[ignore = "needs promtool"]
fn each_alert_fires_when_it_should_and_only_then() {
    let mut promtool = Command::new("promtool");
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hosts/alerts.test.yml");
    promtool.args(["test", "rules", cases]);
    assert!(Process::run(promtool, b"").text().contains("SUCCESS"));
}

//! The live page, in a browser.

use std::process::Command;

use htring_tests::harness::{Cluster, Process, wait_for};
use htring_tests::resp::Connection;
use serde_json::{Value, json};

use crate::http_port;

/// Waits until the page shows something, and checks that it has shown nothing wrong on the way.
#[track_caller]
fn see(browser: &Process, what: &str, mut holds: impl FnMut(&Value) -> bool) -> Value {
    let mut last = Value::Null;
    let seen = wait_for(what, || {
        assert_eq!(browser.exit_status(), None, "{}", browser.stderr());
        let seen: Value = serde_json::from_str(browser.stdout().lines().last()?).ok()?;
        if seen != std::mem::replace(&mut last, seen.clone()) {
            eprintln!("{seen}");
        }
        holds(&seen).then_some(seen)
    });
    assert_eq!([&seen["faults"], &seen["markup"]], [&json!([]); 2]);
    seen
}

#[test]
#[ignore = "needs chromium and playwright-core"]
fn the_page_follows_a_failover_a_lost_quorum_and_the_death_of_its_own_node() {
    let name = "<b>orders</b>";
    let mut cluster =
        Cluster::builder().set("", "name", name).replicas(3).shards(2).services().start();
    // Left to themselves, the nodes go by round trips, which a busy host distorts.
    cluster.wait_until("node 1 to lead", || cluster.run("leader 1", b"").status.success());
    let mut node = Command::new("node");
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hosts/browser.js"));
    node.arg(format!("http://{}/", http_port(&cluster, 3)));
    let mut browser = Process::start(node);

    let shard = |leader: &[u32], hops: u32, states: [&str; 3]| json!({"leader": leader, "hops": hops, "states": states});
    let serving = json!([shard(&[1], 2, ["serving"; 3]), shard(&[1], 2, ["serving"; 3])]);
    let is_well = |seen: &Value| seen["verdict"] == "All is well" && seen["shards"] == serving;
    let seen = see(&browser, "a healthy cluster", is_well);
    assert_eq!(seen["name"], name);
    assert_eq!(
        seen["links"],
        json!([1, 2].map(|id| format!("http://{}/", http_port(&cluster, id))))
    );

    let address = cluster.config().node(3).unwrap().redis().unwrap().resolve().unwrap();
    let mut redis = Connection::open(address).unwrap();
    redis.call("XGROUP CREATE secret-stream secret-group 0 MKSTREAM");
    see(&browser, "a reading in every chart", |seen| {
        redis.pipeline("SET secret-a secret; SET secret-b secret");
        let readings = seen["readings"].as_object().unwrap();
        let is_shown = |text: &str| !text.starts_with("0") && !text.contains('–');
        readings.len() == 6 && readings.values().all(|text| is_shown(text.as_str().unwrap()))
    });
    assert!(!crate::get(&cluster, 3, "/live.json").1.contains("secret"));

    let elections = seen["elections"].as_u64();
    cluster.kill(1);
    let problems =
        ["node 1 cannot be reached", "2 of 3 acceptors vote, so one more failure can stop writes"];
    see(&browser, "the failover", |seen| {
        seen["shards"][0] == shard(&[cluster.leader(0)], 2, ["down", "serving", "serving"])
            && seen["elections"].as_u64() > elections
            && seen["problems"] == json!(problems)
    });
    cluster.kill(2);
    see(&browser, "the loss of the quorum", |seen| {
        seen["verdict"] == "No leader"
            && seen["shards"][1] == shard(&[], 0, ["down", "down", "serving"])
            && seen["problems"].to_string().contains("1 of 3 acceptors")
    });
    cluster.kill(3);
    assert_eq!(
        see(&browser, "silence", |seen| seen["verdict"] == "No answer")["links"],
        seen["links"]
    );
    cluster.start_all();
    see(&browser, "the recovery", is_well);
    drop(browser.take_stdin());
    browser.wait().bytes();
}

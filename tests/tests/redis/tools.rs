//! What tools and Sentinel clients ask of the port.

use htring_tests::harness::Cluster;

use crate::one_node::OneNode;
use crate::{address, connect};

#[test]
fn connections_are_listed_and_killed() {
    let node = OneNode::start("");
    let (mut redis, mut other) = (node.connect(), node.connect());
    let id = other.pipeline("client setname worker; select 3; multi; ping; client id; exec")[5]
        .items()[1]
        .clone();
    let list = redis.call(&format!("client list id {}", id.integer().unwrap())).to_string();
    assert!(
        list.contains("name=worker") && list.contains(" db=3 ") && list.contains("cmd=exec"),
        "{list}"
    );
    assert!(redis.call("client info").to_string().contains("cmd=client"));
    assert_eq!(redis.pipeline("client kill type pubsub; client kill type normal"), [":0", ":1"]);
    assert!(other.is_closed());
}

#[test]
fn a_muted_connection_gets_no_replies() {
    let node = OneNode::start("");
    let mut redis = node.connect();
    redis
        .send(
            "client reply off\nincr n\nnope\nclient reply on\nclient reply skip\nincr n\nincr n\n",
        )
        .unwrap();
    assert_eq!([(); 2].map(|()| redis.receive().unwrap()), ["+OK", ":3"]);
}

#[test]
fn commands_and_errors_are_counted_and_slow_ones_logged() {
    let node = OneNode::start("");
    let mut redis = node.connect();
    redis.pipeline("set k v; ping; lpush k v; lpush k; config set slowlog-log-slower-than 0");
    let info = redis.call("info all").to_string();
    for part in
        ["errorstat_WRONGTYPE:count=1", "cmdstat_set:calls=1,", "rejected_calls=1,failed_calls=1"]
    {
        assert!(info.contains(part), "{part} in {info}");
    }
    redis.call("hset h f v");
    assert_eq!(redis.call("slowlog get 1").items()[0].items()[3], "*[$'hset', $'h', $'f', $'v']");
    assert_eq!(redis.pipeline("memory usage k; object encoding h"), [":130", "$'listpack'"]);
    assert!(redis.call("config set maxmemory 1").is_error("ERR"));
}

#[test]
fn a_select_in_a_transaction_holds_only_if_that_runs() {
    let node = OneNode::start("");
    let mut redis = node.connect();
    assert_eq!(redis.pipeline("set k 0; multi; select 1; set k 1; exec; get k")[5], "$'1'");
    let replies = redis.pipeline("watch k; del k; select 0; multi; select 2; exec; get k");
    assert_eq!(replies[5..], ["*-1", "$'0'"]);
}

#[test]
fn a_sentinel_names_the_leader_announces_the_next_and_names_none_without_a_quorum() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    let (leader, name) = (cluster.leader(0), cluster.config().name().to_owned());
    let words = |cluster: &Cluster, id| {
        format!("{} {}", address(cluster, id).ip(), address(cluster, id).port())
    };
    let [first, second] = cluster.awake_except(&[leader])[..] else { unreachable!() };
    let [mut redis, mut subscriber] = [first; 2].map(|id| connect(&cluster, id));
    let mut ask = || redis.call(&format!("sentinel get-master-addr-by-name {name}"));
    let named = cluster.wait_for("a master", || Some(ask()).filter(|reply| *reply != "*-1"));
    assert_eq!(named.items()[0].bytes(), address(&cluster, leader).ip().to_string().as_bytes());

    subscriber.call("subscribe +switch-master");
    cluster.kill(leader);
    let message =
        String::from_utf8(subscriber.receive().unwrap().items()[2].bytes().into()).unwrap();
    let switch_to = |id| format!("{name} {} {}", words(&cluster, leader), words(&cluster, id));
    assert!([first, second].map(switch_to).contains(&message), "{message}");

    cluster.kill(second);
    assert_eq!(ask(), "*-1");
    assert!(redis.call("sentinel masters").to_string().contains("s_down,o_down,master"));
    assert!(redis.call("sentinel master other").is_error("ERR"));
}

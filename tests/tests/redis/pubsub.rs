//! Messages between the clients of different nodes.

use std::thread;

use htring_tests::harness::{Cluster, wait_until};
use htring_tests::resp::Connection;

use crate::connect;
use crate::one_node::OneNode;

fn payload(subscriber: &mut Connection) -> String {
    String::from_utf8_lossy(subscriber.receive().unwrap().items().last().unwrap().bytes()).into()
}

#[test]
fn subscribers_of_every_node_get_all_messages_in_one_order() {
    const EACH: usize = 200;
    let cluster =
        Cluster::builder().replicas(2).acceptors(1).learner_of(&[1]).shards(2).services().start();
    let mut subscribers: Vec<_> = (1..=4).map(|id| connect(&cluster, id)).collect();
    for (subscriber, command) in
        subscribers.iter_mut().zip(["subscribe b", "psubscribe [bc]"].repeat(2))
    {
        assert_eq!(subscriber.call(command).items()[2], ":1");
    }
    thread::scope(|scope| {
        for id in 1..=3 {
            let mut redis = connect(&cluster, id);
            scope.spawn(move || {
                (0..EACH).for_each(|n| assert_eq!(redis.call(&format!("publish b {id}-{n}")), ":4"))
            });
        }
    });
    let seen: Vec<Vec<_>> =
        subscribers.iter_mut().map(|it| (0..3 * EACH).map(|_| payload(it)).collect()).collect();
    assert!(seen.iter().all(|messages| *messages == seen[0]));
    let of_first =
        seen[0].iter().filter_map(|message| message.strip_prefix("1-")?.parse::<usize>().ok());
    assert!(of_first.eq(0..EACH));
}

#[test]
fn events_and_messages_come_from_transactions_and_scripts_of_any_shard() {
    let node = OneNode::start("shards = 2");
    let (mut redis, mut subscriber) = (node.connect(), node.connect());
    subscriber.pipeline("hello 3; psubscribe __key*; subscribe news; ssubscribe news");
    assert_eq!(redis.call("config set notify-keyspace-events Elx"), "+OK");
    for (commands, message) in [
        ("multi; rpush a x; exec", ">[$'pmessage', $'__key*', $'__keyevent@0__:rpush', $'a']"),
        ("select 2; set b v px 1", ">[$'pmessage', $'__key*', $'__keyevent@2__:expired', $'b']"),
        ("eval redis.call('publish','news',KEYS[1]) 1 a", ">[$'message', $'news', $'a']"),
        ("eval redis.call('publish','news',KEYS[1]) 1 b", ">[$'message', $'news', $'b']"),
        ("spublish news c", ">[$'smessage', $'news', $'c']"),
    ] {
        redis.pipeline(commands);
        assert_eq!(subscriber.receive().unwrap(), message);
    }
    assert_eq!(subscriber.call("unsubscribe"), ">[$'unsubscribe', $'news', :1]");
    assert_eq!(redis.pipeline("publish news d; pubsub numpat"), [":0", ":1"]);
}

#[test]
fn a_subscriber_misses_nothing_in_a_failover_and_the_dead_stop_counting() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    let leader = cluster.leader(0);
    let other = cluster.awake_except(&[leader])[0];
    let [mut redis, mut subscriber, mut doomed] =
        [other, other, leader].map(|id| connect(&cluster, id));
    subscriber.call("subscribe c");
    doomed.call("subscribe c");
    assert_eq!(redis.call("publish c before"), ":2");
    cluster.kill(leader);
    redis.call("publish c after");
    assert_eq!([(); 2].map(|()| payload(&mut subscriber)), ["before", "after"]);
    wait_until("the dead node's subscription to end", || {
        redis.call("pubsub numsub c") == "*[$'c', :1]"
    });
}

#[test]
fn a_subscriber_that_has_missed_messages_is_closed() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    let leader = cluster.leader(0);
    let other = cluster.awake_except(&[leader])[0];
    let [mut redis, mut subscriber] = [leader, other].map(|id| connect(&cluster, id));
    subscriber.call("subscribe c");
    cluster.freeze(other);
    wait_until("the frozen node's subscription to end", || redis.call("pubsub channels") == "*[]");
    assert_eq!(redis.call("publish c lost"), ":0");
    cluster.resume(other);
    assert!(subscriber.is_closed());
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_and_holds_nobody_up() {
    let node = OneNode::start("");
    let (mut redis, mut subscriber, message) =
        (node.connect(), node.connect(), vec![b'm'; 1 << 20]);
    subscriber.call("subscribe c");
    assert!(subscriber.call("get k").is_error("ERR"));
    wait_until("the subscriber to be closed", || {
        redis.call_args(&[b"publish", b"c", &message]) == ":0"
    });
}

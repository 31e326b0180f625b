//! Clients that wait for something to take.

use std::collections::BTreeSet;
use std::thread;

use htring_tests::harness::{Cluster, wait_until};
use htring_tests::resp::Connection;

use crate::connect;
use crate::limits::field;
use crate::one_node::OneNode;

/// Sends `command`, and waits until `observer`'s port has one more blocked client.
fn block(mut redis: Connection, command: &str, observer: &mut Connection) -> Connection {
    let before = field(observer, "blocked_clients");
    redis.send(format!("{command}\r\n")).unwrap();
    wait_until(command, || field(observer, "blocked_clients") > before);
    redis
}

#[test]
fn waiters_write_nothing_and_a_push_serves_the_first_with_one_more_entry() {
    let node = OneNode::start("");
    let mut redis = node.connect();
    let mut waiters: Vec<_> =
        (0..20).map(|_| block(node.connect(), "blpop other jobs 0", &mut redis)).collect();
    assert_eq!(redis.call("brpop jobs 1.1"), "*-1");
    assert_eq!(*node.executed(0), 0);

    assert_eq!(redis.call("rpush jobs 0"), ":1");
    assert_eq!(waiters[0].receive().unwrap(), "*[$'jobs', $'0']");
    assert_eq!((field(&mut redis, "blocked_clients"), *node.executed(0)), (19, 2));
    assert_eq!(redis.call("rpush jobs 1 2 3 4 5"), ":5");
    for (number, waiter) in (1..=5).zip(&mut waiters[1..]) {
        assert_eq!(waiter.receive().unwrap().items()[1].bytes(), number.to_string().as_bytes());
    }
    assert_eq!((field(&mut redis, "blocked_clients"), *node.executed(0)), (14, 8));
}

#[test]
fn a_waiter_that_has_left_or_been_unblocked_takes_nothing() {
    let node = OneNode::start("shards = 2");
    let (mut redis, mut stopped) = (node.connect(), node.connect());
    let id = stopped.call("client id").integer().unwrap();
    let leaver = block(node.connect(), "bzpopmin a 0", &mut redis);
    let mut stopped = block(stopped, "bzpopmin a 0", &mut redis);
    let mut last = block(node.connect(), "bzpopmin a 0", &mut redis);
    drop(leaver);
    assert_eq!(redis.call(&format!("client unblock {id} error")), ":1");
    assert!(stopped.receive().unwrap().is_error("UNBLOCKED"));
    assert_eq!(redis.call("zadd a 1 x 2 y"), ":2");
    assert_eq!(last.receive().unwrap(), "*[$'a', $'x', $'1']");
    assert_eq!(redis.call("zrange a 0 -1"), "*[$'y']");
}

#[test]
fn a_swap_of_databases_and_a_stream_entry_wake_their_waiters() {
    let node = OneNode::start("");
    let mut redis = node.connect();
    redis.pipeline("xadd s 1 old v; xgroup create s g $");
    let mut reader = block(node.connect(), "xread block 0 streams s $", &mut redis);
    let mut member = block(node.connect(), "xreadgroup group g c block 0 streams s >", &mut redis);
    let mut mover = block(node.connect(), "blmove a b left left 0", &mut redis);
    redis.call("xadd s 2 new v");
    for waiter in [&mut reader, &mut member] {
        assert_eq!(waiter.receive().unwrap(), "*[*[$'s', *[*[$'2-0', *[$'new', $'v']]]]]");
    }
    let mut member = block(member, "xreadgroup group g c block 0 streams s >", &mut redis);
    redis.pipeline("select 1; rpush a x; swapdb 0 1");
    assert_eq!(mover.receive().unwrap(), "$'x'");
    assert!(member.receive().unwrap().is_error("NOGROUP"));
}

#[test]
fn each_element_goes_to_exactly_one_waiter_of_any_node() {
    const JOBS: usize = 600;
    let cluster =
        Cluster::builder().replicas(2).acceptors(1).learners(1).shards(2).services().start();
    let workers: Vec<_> = (0..12).map(|n| connect(&cluster, 1 + n % 4)).collect();
    let work = |mut redis: Connection| {
        let take = || {
            Some(redis.call("blpop a 0").items()[1].bytes().to_vec()).filter(|job| job != b"end")
        };
        std::iter::from_fn(take).collect::<Vec<_>>()
    };
    let workers: Vec<_> =
        workers.into_iter().map(|redis| thread::spawn(move || work(redis))).collect();
    let mut redis = connect(&cluster, 1);
    (0..JOBS).for_each(|job| _ = redis.call(&format!("rpush a {job}")));
    redis.call(&format!("rpush a {}", "end ".repeat(workers.len())));
    let taken: Vec<_> = workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect();
    assert_eq!((taken.len(), BTreeSet::from_iter(taken).len()), (JOBS, JOBS));
}

#[test]
fn a_waiter_outlasts_a_change_of_leader_and_one_on_the_dead_node_takes_nothing() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    let leader = cluster.leader(0);
    let other = cluster.awake_except(&[leader])[0];
    let _dead = block(connect(&cluster, leader), "blpop a 0", &mut connect(&cluster, leader));
    let mut redis = connect(&cluster, other);
    let mut waiter = block(connect(&cluster, other), "blpop a 0", &mut redis);
    cluster.kill(leader);
    assert_eq!(redis.call("rpush a x y"), ":2");
    assert_eq!(waiter.receive().unwrap(), "*[$'a', $'x']");
    assert_eq!(redis.call("lrange a 0 -1"), "*[$'y']");
}

#[test]
fn wait_counts_only_the_nodes_that_have_the_write() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    let (leader, mut redis) = (cluster.leader(0), connect(&cluster, cluster.leader(0)));
    assert_eq!(redis.pipeline("set k 1; wait 2 0; waitaof 1 2 0"), ["+OK", ":2", "*[:1, :2]"]);
    cluster.kill(cluster.awake_except(&[leader])[0]);
    assert_eq!(redis.pipeline("set k 2; wait 2 600; waitaof 1 1 0"), ["+OK", ":1", "*[:1, :1]"]);
    assert!(OneNode::start("").connect().call("waitaof 0 0 0").is_error("ERR"));
}

#[test]
fn the_rest_of_a_departed_waiters_pipeline_takes_nothing() {
    let node = OneNode::start("");
    let mut redis = node.connect();
    let leaver = block(node.connect(), "blpop a 0\r\nblpop b 0", &mut redis);
    redis.call("rpush b job");
    drop(leaver);
    wait_until("the port to notice", || field(&mut redis, "connected_clients") == 1);
    assert_eq!(redis.call("llen b"), ":1");
}

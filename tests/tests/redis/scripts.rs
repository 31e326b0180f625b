//! Scripts in a cluster. `htring-script` has the tests of Lua itself.

use std::fs;

use htring_tests::harness::Cluster;

use crate::connect;
use crate::one_node::OneNode;

const COUNT: &str = "return(redis.call('incr',KEYS[1]))--a-mark-to-find-in-the-log";

#[test]
fn a_script_is_logged_once_and_outlives_every_process() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    let mut redis = connect(&cluster, cluster.leader(0));
    (1..=50).for_each(|count| {
        assert_eq!(redis.call(&format!("eval {COUNT} 1 n")).integer(), Some(count))
    });
    cluster.kill_all();
    let files = fs::read_dir(cluster.data_dir(1).join("shard-0")).unwrap();
    let bytes: Vec<_> = files.flat_map(|file| fs::read(file.unwrap().path()).unwrap()).collect();
    let logged = bytes.windows(COUNT.len()).filter(|window| *window == COUNT.as_bytes()).count();
    assert!(logged <= 2, "the text is in the log {logged} times");

    cluster.start_all();
    cluster.wait_until_serving();
    let sha = String::from_utf8_lossy(&htring_script::sha(COUNT.as_bytes())).into_owned();
    assert_eq!(connect(&cluster, 2).call(&format!("evalsha {sha} 1 n")), ":51");
}

#[test]
fn eval_works_in_a_pipeline_after_the_store_has_forgotten_its_script() {
    let node = OneNode::start("");
    let eval = format!("eval {COUNT} 1 n");
    let replies =
        node.connect().pipeline(&format!("{eval}; script flush; incr n; {eval}; ping; {eval}"));
    assert_eq!(replies, [":1", "+OK", ":2", ":3", "+PONG", ":4"]);
    let broken = format!("eval ){COUNT} 0");
    let replies = node.connect().pipeline(&format!("{broken}; {broken}; incr n"));
    assert!(
        replies[0] == replies[1] && replies[0].is_error("ERR") && replies[2] == ":5",
        "{replies:?}"
    );
}

#[test]
fn a_script_reaches_undeclared_keys_of_its_own_shard_only() {
    let node = OneNode::start("shards = 2");
    let mut redis = node.connect();
    let mut set = |key| redis.call(&format!("eval return(redis.call('set',ARGV[1],1)) 1 a {key}"));
    assert!(set("{a}x") == "+OK" && set("b").is_error("CROSSSLOT"));
    assert_eq!(redis.call("dbsize"), ":1");
    assert!(redis.pipeline("rpush a b; sort a by * alpha")[1].is_error("CROSSSLOT"));
}

#[test]
fn an_endless_script_ends_alike_on_all_replicas() {
    let cluster = Cluster::builder().replicas(3).services().start();
    let mut redis = connect(&cluster, 1);
    let script = b"while true do pcall(redis.call, 'append', KEYS[1], 'x') redis.call('lcs', KEYS[1], KEYS[1]) end";
    let reply = redis.call_args(&[b"eval", script, b"1", b"k"]);
    assert!(reply.to_string().contains("budget") || reply.is_error("UNKNOWN"), "{reply}");
    cluster.wait_until_settled();
    let lengths = [1, 2, 3].map(|id| connect(&cluster, id).call("strlen k").integer().unwrap());
    assert!(lengths[0] > 100 && lengths == [lengths[0]; 3], "{lengths:?}");
}

#[test]
fn many_scripts_that_pop_large_elements_at_once_all_get_theirs() {
    let (node, element) = (OneNode::start(""), vec![b'e'; 4_000_000]);
    let mut workers: Vec<_> = (0..40).map(|_| node.connect()).collect();
    workers.iter_mut().for_each(|worker| _ = worker.call_args(&[b"rpush", b"q", &element]));
    workers
        .iter_mut()
        .for_each(|worker| worker.send("eval \"return redis.call('lpop','q')\" 0\n").unwrap());
    assert!(workers.iter_mut().all(|worker| worker.receive().unwrap().bytes() == element));
}

#[test]
fn a_script_knows_every_command_that_the_port_has() {
    let node = crate::one_node::OneNode::start("");
    let mut redis = node.connect();
    for name in redis.call("command list").items() {
        let call = b"return redis.pcall(ARGV[1])";
        let reply = redis.call_args(&[b"eval", call, b"0", name.bytes()]).to_string();
        assert!(name.bytes().contains(&b'|') || !reply.contains("Unknown"), "{name}: {reply}");
    }
}

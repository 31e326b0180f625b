//! What the port does that Redis does not, or not in the release that we can compare with.

use std::collections::BTreeSet;
use std::net::Shutdown;

use htring_core::wire::client::{Outcome, Refusal};
use htring_tests::harness::wait_until;
use htring_tests::resp::{Value, encode};

use crate::one_node::OneNode;
use crate::stand_in::StandIn;

#[test]
fn a_pipeline_is_one_request_and_reads_alone_are_not_logged() {
    let node = OneNode::start("");
    let mut redis = node.connect();
    assert_eq!(
        redis.pipeline("ping; set a 1; nope; echo x; incr a; multi; get a; exec; ping"),
        [
            "+PONG",
            "+OK",
            "-ERR unknown command 'nope', with args beginning with: ",
            "$'x'",
            ":2",
            "+OK",
            "+QUEUED",
            "*[$'2']",
            "+PONG"
        ]
    );
    redis.pipeline("get a; ping; ttl a; keys *; scan 0; dbsize; watch a; multi; get a; exec; info");
    assert_eq!(*node.executed(0), 1);
}

#[test]
fn replies_change_protocol_at_the_hello_in_a_pipeline() {
    let node = OneNode::start("");
    let replies = node.connect().pipeline("get k; hello 3; get k; reset; get k");
    assert_eq!([&replies[0], &replies[2], &replies[4]], [&"$-1", &"_", &"$-1"]);
    assert!(replies[1].to_string().starts_with("%[$'server', $'redis', $'version'"));
}

#[test]
fn a_client_that_closes_its_side_still_gets_every_reply() {
    let node = OneNode::start("");
    let mut redis = node.connect();
    redis.send("set k \"a b\"\n\r\nget k\r\nlog.read 0 block 0\nget unfinished").unwrap();
    redis.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!([(); 3].map(|()| redis.receive().unwrap()), ["+OK", "$'a b'", "*[]"]);
    assert!(redis.is_closed());
}

#[test]
fn nothing_runs_after_quit_or_inside_an_http_request() {
    let node = OneNode::start("");
    let (mut polite, mut browser) = (node.connect(), node.connect());
    polite.send("quit\nset k v\n").unwrap();
    browser.send("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nset k v\r\n").unwrap();
    assert_eq!(polite.receive().unwrap(), "+OK");
    assert!(polite.is_closed() && browser.is_closed());
    assert_eq!(node.connect().call("dbsize"), ":0");
}

#[test]
fn a_clients_text_in_an_error_cannot_forge_a_reply() {
    let node = OneNode::start("");
    let (mut redis, text) = (node.connect(), b"x\r\n+OK");
    let commands: [&[&[u8]]; 5] = [
        &[text, text],
        &[b"client", text],
        &[b"client", b"setinfo", text, b"v"],
        &[b"hello", b"3", text],
        &[b"expire", b"k", b"1", text],
    ];
    for command in commands {
        assert!(redis.call_args(command).to_string().contains("x  +OK"));
    }
    assert_eq!(redis.call("ping"), "+PONG");
}

#[test]
fn the_port_describes_itself() {
    let node = OneNode::start("shards = 2\n[redis]\nmax_memory = '1MiB'");
    let mut redis = node.connect();
    redis.pipeline("set a 1; set b 2 ex 1000");
    let info = String::from_utf8(redis.call("info").bytes().into()).unwrap();
    for field in ["loading:0", "role:master", "used_memory:260", "db0:keys=2,expires=1,avg_ttl=0"] {
        assert!(info.lines().any(|line| line == field), "{field} in {info}");
    }
    assert_eq!(redis.call("info CLUSTER").bytes(), b"# Cluster\r\ncluster_enabled:0\r\n");
    assert_eq!(
        redis.call("config get MAXMEM?RY save"),
        "*[$'maxmemory', $'2097152', $'save', $'']"
    );
    assert_eq!(
        redis.call("command count").integer(),
        Some(redis.call("command").items().len() as i64)
    );
    assert_eq!(
        redis.call("command info mset nope"),
        "*[*[$'mset', :-3, *[+write, +denyoom], :1, :-1, :2, *[+@write, +@string, +@fast], *[], \
         *[*[$'flags', *[+RW], \
         $'begin_search', *[$'type', $'index', $'spec', *[$'index', :1]], $'find_keys', *[$'type', \
         $'range', $'spec', *[$'lastkey', :-1, $'keystep', :2, $'limit', :0]]]], *[]], $-1]"
    );
    assert_eq!(redis.pipeline("client setinfo LIB-NAME x; client id"), ["+OK", ":1"]);
    assert!(redis.call("literal x").is_error("ERR unknown command"));
}

#[test]
fn the_log_is_appended_to_and_read_by_offset() {
    let node = OneNode::start("shards = 2");
    let mut redis = node.connect();
    assert_eq!(
        redis.pipeline("log.append a; log.append b; ping; LOG.APPEND c SHARD 1; log.append d"),
        [":0", ":1", "+PONG", ":0", ":2"]
    );
    assert_eq!(
        redis.pipeline("log.read 1; log.read 0 count 1; log.read 0 shard 1; log.read 3 block 5"),
        ["*[*[:1, $'b'], *[:2, $'d']]", "*[*[:0, $'a']]", "*[*[:0, $'c']]", "*[]"]
    );
    for bad in
        ["read -1", "read 2 count 0", "read 2 count", "read x", "append a shard 2", "append a b"]
    {
        assert!(redis.call(&format!("log.{bad}")).is_error("ERR"), "{bad}");
    }
    assert!(redis.pipeline("multi; log.append e; exec")[2].is_error("EXECABORT"));
}

#[test]
fn a_read_of_what_retention_has_removed_names_the_first_offset() {
    let node = StandIn::start();
    node.shard().first_offset = 2;
    assert!(node.connect().call("log.read 1").to_string().ends_with("its first offset is 2"));
}

#[test]
fn a_blocked_read_holds_back_neither_earlier_replies_nor_other_clients() {
    let node = OneNode::start("");
    let (mut reader, mut leaver, mut writer) = (node.connect(), node.connect(), node.connect());
    for blocked in [&mut reader, &mut leaver] {
        blocked.send("ping\nlog.read 0 block 0\nping\n").unwrap();
        assert_eq!(blocked.receive().unwrap(), "+PONG");
    }
    drop(leaver);
    wait_until("the port to notice that a reader has left", || {
        writer.call("info clients").to_string().contains("connected_clients:2")
    });
    assert_eq!(writer.call("log.append a"), ":0");
    assert_eq!([(); 2].map(|()| reader.receive().unwrap()), ["*[*[:0, $'a']]", "+PONG"]);
}

#[test]
fn what_must_be_atomic_is_refused_across_shards() {
    let node = OneNode::start("shards = 2");
    let mut redis = node.connect();
    assert_eq!([b"a", b"b"].map(|key| htring_client::shard_for(key, 2)), [1, 0]);
    for command in ["mset a 1 b 2", "mget a b", "del a b", "rename a b", "watch a b"] {
        assert!(redis.call(command).is_error("CROSSSLOT"), "{command}");
    }
    for commands in ["multi; incr a; incr b", "watch b; multi; incr a", "multi; incr a; dbsize"] {
        let replies = redis.pipeline(&format!("unwatch; {commands}; exec"));
        assert!(
            replies[3].is_error("CROSSSLOT") && replies[4].is_error("EXECABORT"),
            "{replies:?}"
        );
    }
    assert!(redis.pipeline("watch a b; multi; incr a; exec")[3].is_error("EXECABORT"));
    assert_eq!(redis.pipeline("mset {x}a 1 {x}b 2; dbsize"), ["+OK", ":2"]);
}

#[test]
fn commands_about_all_keys_cover_every_shard() {
    let node = OneNode::start("shards = 3");
    let mut redis = node.connect();
    (0..200).for_each(|n| _ = redis.call(&format!("set k{n} v")));
    assert!((0..3).all(|shard| *node.executed(shard) > 0));
    let keys: BTreeSet<_> = redis.call("keys k*").items().iter().cloned().collect();
    assert_eq!((keys.len(), redis.call("dbsize").integer()), (200, Some(200)));

    let (mut cursor, mut seen) = (b"0".to_vec(), Vec::new());
    for step in 0.. {
        let page = redis.call_args(&[b"scan", &cursor, b"match", b"k*", b"count", b"7"]);
        seen.extend_from_slice(page.items()[1].items());
        cursor = page.items()[0].bytes().into();
        // The tables grow under the scan.
        redis.pipeline(&format!("set x{step} v; set y{step} v; set z{step} v"));
        if cursor == b"0" {
            break;
        }
    }
    seen.sort();
    assert_eq!(seen, Vec::from_iter(keys));
    assert_eq!(redis.pipeline("flushall; dbsize; flushdb x"), ["+OK", ":0", "-ERR syntax error"]);
}

#[test]
fn a_later_command_waits_for_an_earlier_one_on_another_shard() {
    let node = OneNode::start("shards = 2");
    let (mut redis, mut other) = (node.connect(), node.connect());
    let stalled = node.executed(1);
    redis.send("set b first\nset a 1\nset b second\n").unwrap();
    wait_until("the first write", || other.call("get b") != "$-1");
    assert_eq!(other.pipeline("incr {b}n; get b"), [":1", "$'first'"]);
    drop(stalled);
    assert_eq!([(); 3].map(|()| redis.receive().unwrap()), ["+OK"; 3]);
}

#[test]
fn a_failure_says_of_each_command_whether_it_may_have_happened() {
    let node = StandIn::start();
    let mut redis = node.connect();
    let mut codes = |failure| {
        node.shard().failure = failure;
        let code = |reply: &Value| reply.to_string().split(' ').next().unwrap().to_owned();
        let replies =
            redis.pipeline("incr {b}n; get {b}n; ping; multi; incr {b}n; exec; log.append r");
        replies.iter().map(code).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        codes(Some(Outcome::Refused(Refusal::DiskFull))),
        "-CLUSTERDOWN $-1 +PONG +OK +QUEUED -CLUSTERDOWN -CLUSTERDOWN"
    );
    assert_eq!(
        codes(Some(Outcome::Forgotten)),
        "-UNKNOWN -CLUSTERDOWN +PONG +OK +QUEUED -UNKNOWN -UNKNOWN"
    );
    assert_eq!(codes(None), ":1 $'1' +PONG +OK +QUEUED *[:2] :0");
}

#[test]
fn a_stop_lets_the_request_in_flight_finish() {
    let mut node = OneNode::start("shards = 2");
    let (mut redis, mut other, server) = (node.connect(), node.connect(), node.node.take());
    let stalled = node.executed(1);
    redis.send([encode(&["incr", "b"]), encode(&["incr", "a"])].concat()).unwrap();
    wait_until("the pipeline to begin", || other.call("get b") == "$'1'");
    let stop = std::thread::spawn(move || drop(server));
    wait_until("the port to close", || std::net::TcpStream::connect(node.address).is_err());
    drop(stalled);
    assert_eq!([(); 2].map(|()| redis.receive().unwrap()), [":1", ":1"]);
    stop.join().unwrap();
    assert!(redis.is_closed() && other.is_closed());
}

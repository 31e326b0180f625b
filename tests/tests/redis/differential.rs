//! Random commands go to htring and to a real Redis, and the replies must be the same.
//!
//! Collections and scripts are compared only with Redis 7.2, since other releases differ in details.
//! `HTRING_SEED` replays one seed, and `HTRING_SEEDS` sets how many run.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use htring_tests::grammar::{self, Generator};
use htring_tests::harness::{Cluster, PATIENCE, Process, scratch, wait_for};
use htring_tests::resp::{Connection, Value, encode};

use crate::{address, request};

/// Whether two replies to the command `name` differ only as two Redis servers' would.
fn agree(name: &str, ours: &Value, theirs: &Value, queued: &[String]) -> bool {
    let sorted = |list: &Value| {
        let mut items = list.items().to_vec();
        items.sort();
        items
    };
    match (name, ours, theirs) {
        _ if ours == theirs => true,
        ("ttl" | "pttl" | "expiretime" | "pexpiretime", ..) => {
            let slack = if name.starts_with('p') {
                PATIENCE.as_millis() as u64
            } else {
                PATIENCE.as_secs()
            };
            let times = ours.integer().zip(theirs.integer());
            times.is_some_and(|(a, b)| a.min(b) > 0 && a.abs_diff(b) <= slack)
        }
        (_, Value::List(our_kind, a), Value::List(kind, b))
            if (our_kind, a.len()) == (kind, b.len()) =>
        {
            match name {
                "keys" | "smembers" | "sinter" | "sunion" | "sdiff" | "spop" | "srandmember"
                | "hrandfield" | "zrandmember" => sorted(ours) == sorted(theirs),
                // All but the size of Redis's radix tree.
                "xinfo" => a.len() == 20 && (0..20).all(|at| matches!(at, 3 | 5) || a[at] == b[at]),
                "scan" | "sscan" | "zscan" => a[0] == b[0] && sorted(&a[1]) == sorted(&b[1]),
                // All but the version, the connection's id and the modules.
                "hello" => (0..a.len()).all(|at| matches!(at, 3 | 7 | 13) || a[at] == b[at]),
                "exec" => (0..a.len()).all(|at| agree(&queued[at], &a[at], &b[at], &[])),
                _ => false,
            }
        }
        _ => false,
    }
}

/// Returns how many transactions ran, and how many a watch stopped.
fn compare(seed: u64, grammar: Vec<&'static str>, addresses: [SocketAddr; 2]) -> (usize, usize) {
    let mut generator = Generator::new(seed, grammar);
    let connect = || addresses.map(|address| Connection::open(address).unwrap());
    let mut clients = [(connect(), Vec::new()), (connect(), Vec::new())];
    clients[0].0.iter_mut().for_each(|server| _ = server.call("flushall"));
    if seed % 2 == 1 {
        clients[1].0.iter_mut().for_each(|server| _ = server.call("hello 3"));
    }
    let (mut transcript, mut ran, mut stopped) = (Vec::new(), 0, 0);
    for _ in 0..400 {
        let (client, depth) = (generator.rng.usize(..2), generator.rng.usize(1..12));
        let ([ours, theirs], queued) = &mut clients[client];
        let commands: Vec<_> = (0..depth).flat_map(|_| generator.commands()).collect();
        let bytes: Vec<_> = commands.iter().flat_map(|command| encode(command)).collect();
        ours.send(&bytes).and(theirs.send(&bytes)).unwrap();
        for command in commands {
            let (ours, theirs) = (ours.receive().unwrap(), theirs.receive().unwrap());
            let words: Vec<_> = command.iter().map(|arg| arg.escape_ascii().to_string()).collect();
            transcript.push(format!("client {client}: {words:?} -> {theirs}"));
            let (name, recent) = (&words[0], &transcript[transcript.len().saturating_sub(30)..]);
            assert!(
                agree(name, &ours, &theirs, queued),
                "HTRING_SEED={seed}\n{}\nbut htring answered {ours}",
                recent.join("\n")
            );
            match name.as_str() {
                _ if theirs == "+QUEUED" => queued.push(name.clone()),
                "multi" if theirs == "+OK" => queued.clear(),
                "exec" if theirs == "*-1" || theirs == "_" => stopped += 1,
                "exec" if matches!(theirs, Value::List(..)) => ran += 1,
                _ => {}
            }
        }
    }
    (ran, stopped)
}

#[test]
#[ignore = "needs redis-server"]
fn random_commands_get_the_replies_that_redis_gives() {
    let (dir, [a, b, c]) = (scratch(), [(); 3].map(|()| fastrand::u8(1..255)));
    let redis = SocketAddr::from((Ipv4Addr::new(127, a, b, c), 26_000));
    let mut command = Command::new("redis-server");
    command.args(["--bind", &redis.ip().to_string(), "--port", &redis.port().to_string()]);
    command.args(["--save", "", "--protected-mode", "no"]).current_dir(&dir);
    let _server = Process::start(command);
    let mut probe = wait_for("redis-server", || Connection::open(redis).ok());
    let is_7_2 = probe.call("info server").to_string().contains("redis_version:7.2.");
    let grammars = match probe.call("delex a") == ":0" {
        true => vec![[grammar::STRINGS, grammar::WITH_COMPARISONS].concat()],
        false if is_7_2 => vec![grammar::STRINGS.to_vec(), grammar::COLLECTIONS.to_vec()],
        false => vec![[grammar::STRINGS, grammar::WITHOUT_COMPARISONS].concat()],
    };

    let cluster = Cluster::builder().replicas(3).services().start();
    // The first request fixes the hash function, on which a watch of a missing key depends.
    cluster.client().execute(0, &request("flushall")).wait().unwrap();

    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("HTRING_SEED").map_or(0..number("HTRING_SEEDS").unwrap_or(6), |n| n..n + 1);
    for seed in seeds {
        let servers = [address(&cluster, 1 + seed as u32 % 3), redis];
        for grammar in &grammars {
            let (ran, stopped) = compare(seed, grammar.clone(), servers);
            assert!(
                ran > 0 && (stopped > 0 || *grammar != grammars[0]),
                "seed {seed} tried too little"
            );
        }
    }
    cluster.wait_until_settled();
}

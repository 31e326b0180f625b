//! The rows of `peers` that go through the Redis port.

pub(crate) mod load;

use std::cell::RefCell;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use htring_tests::harness::{Process, wait_for, wait_until};
use htring_tests::resp::{Connection, encode};
use tempfile::TempDir;

use self::load::{Script, rounds_per_second};
use crate::dev::{Dev, free_addresses, scratch};
use crate::figures::Figures;
use crate::peers::{Args, bench_cluster, compare, output, version};

const KEYS: usize = 100_000;
const VALUE_BYTES: usize = 128;
/// A counter in a fixed window, as rate limiters have it.
const LIMITER: &str = "local count = redis.call('incr', KEYS[1]) \
    if count == 1 then redis.call('pexpire', KEYS[1], ARGV[1]) end return count";
const IDLE_CONNECTIONS: usize = 5000;

/// Valkey, or else Redis.
pub(crate) fn peer() -> &'static str {
    if version("valkey-server", "").is_ok() { "valkey-server" } else { "redis-server" }
}

/// One server of the peer, which syncs every write.
struct Server {
    _process: Process,
    _dir: TempDir,
    address: SocketAddr,
}

impl Server {
    fn start(data: &Path, primary: Option<&Server>) -> Result<Server> {
        let (dir, [address]) = (scratch(data)?, free_addresses()?);
        let mut command = Command::new(peer());
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
        command.args(["--appendonly", "yes", "--appendfsync", "always"]).current_dir(&dir);
        // It never compacts its log, which spares it work that htring's snapshots do.
        command.args(["--auto-aof-rewrite-percentage", "0", "--repl-diskless-sync", "no"]);
        if let Some(primary) = primary {
            command.args(["--replicaof", "127.0.0.1", &primary.address.port().to_string()]);
        }
        let process = Process::start(command);
        wait_for(peer(), || Connection::open(address).ok());
        Ok(Server { _process: process, _dir: dir, address })
    }
}

/// Where a client of htring that has the choice connects.
fn leader(cluster: &Dev) -> Result<SocketAddr> {
    let config = htring_io::Config::load(cluster.dir.path().join("cluster.toml"))?;
    let status = htring_io::Client::connect(&config)?.status();
    let leader = status.nodes[0].shard(0).and_then(|shard| shard.leader).context("no leader")?;
    Ok(cluster.redis[leader as usize - 1])
}

/// redis-benchmark stops at the first error, so every command that it counts has succeeded.
fn benchmark(
    server: SocketAddr,
    command: &str,
    (clients, depth): (usize, usize),
    count: usize,
) -> Result<f64> {
    let (mut benchmark, port) = (Command::new("redis-benchmark"), server.port());
    let work = match command {
        "EVALSHA" => {
            let sha =
                Connection::open(server)?.call_args(&[b"script", b"load", LIMITER.as_bytes()]);
            format!("EVALSHA {} 1 key:__rand_int__ 60000", sha.bytes().escape_ascii())
        }
        _ => format!("-t {command}"),
    };
    let args = format!(
        "-p {port} -d {VALUE_BYTES} -r {KEYS} -c {clients} -P {depth} -n {count} --csv {work}"
    );
    benchmark.args(args.split(' '));
    let report = String::from_utf8(output(benchmark)?)?;
    let rate = report.lines().nth(1).and_then(|line| line.split('"').nth(3));
    rate.and_then(|rate| rate.parse().ok()).with_context(|| format!("no rate in {report}"))
}

/// A short run warms the server up, and shows how many commands fill the time.
fn timed(args: &Args, server: SocketAddr, command: &str, shape: (usize, usize)) -> Result<f64> {
    if command == "GET" {
        fill(server)?;
    }
    let rate = benchmark(server, command, shape, 1000 * shape.0.isqrt() * shape.1.isqrt())?;
    benchmark(server, command, shape, (rate * args.time().as_secs_f64()) as usize)
}

fn key(tag: &str, number: usize) -> String {
    format!("{tag}key:{:012}", number % KEYS)
}

fn set(tag: &str, number: usize) -> Vec<u8> {
    encode(&["SET", &key(tag, number), &"v".repeat(VALUE_BYTES)])
}

fn fill(server: SocketAddr) -> Result<()> {
    let mut redis = Connection::open(server)?;
    for first in (0..KEYS).step_by(1000) {
        redis.send((first..first + 1000).flat_map(|number| set("", number)).collect::<Vec<_>>())?;
        for _ in 0..1000 {
            ensure!(redis.receive()? == "+OK", "a SET failed");
        }
    }
    Ok(())
}

/// The rounds of one of 50 connections, which together go through all the keys.
fn rounds(client: usize, depth: usize, command: impl Fn(usize) -> Vec<u8>) -> Vec<Vec<u8>> {
    let numbers: Vec<_> = (client..KEYS).step_by(50).collect();
    numbers
        .chunks_exact(depth)
        .map(|chunk| chunk.iter().flat_map(|&n| command(n)).collect())
        .collect()
}

pub(crate) fn standard(
    args: &Args,
    data: &Path,
    command: &str,
    clients: usize,
    depth: usize,
) -> Result<()> {
    compare(
        args,
        &format!("{command} a second, {clients} × {depth} in flight, against one server"),
        || Dev::start(data).and_then(|it| timed(args, leader(&it)?, command, (clients, depth))),
        || {
            Server::start(data, None)
                .and_then(|it| timed(args, it.address, command, (clients, depth)))
        },
    )
}

pub(crate) fn bullmq(args: &Args, data: &Path) -> Result<()> {
    let load = |address: SocketAddr| {
        let mut node = Command::new("node");
        node.args([concat!(env!("CARGO_MANIFEST_DIR"), "/bullmq.js"), "127.0.0.1"]);
        node.args(
            [address.port().into(), 4 * args.time().as_millis(), 100].map(|it| it.to_string()),
        );
        let report = output(node).context("put `npm install bullmq` on NODE_PATH")?;
        let report: serde_json::Value = serde_json::from_slice(&report)?;
        report["completed_per_second"].as_f64().context("no rate in the report")
    };
    compare(
        args,
        "BullMQ jobs completed a second, 100 at a time, against one server",
        || Dev::start(data).and_then(|it| load(leader(&it)?)),
        || Server::start(data, None).and_then(|it| load(it.address)),
    )
}

pub(crate) fn replicated(args: &Args, data: &Path) -> Result<()> {
    // Each write takes the rounds that `write` makes of it, with replies of these many lines.
    let load = |address, write: &dyn Fn(Vec<u8>) -> Vec<Vec<u8>>, lines: &[usize]| {
        let script = |client| {
            let rounds = rounds(client, 1, |number| set("", number)).into_iter().flat_map(write);
            Script { address, prelude: None, rounds: rounds.collect(), lines: lines.to_vec() }
        };
        anyhow::Ok(rounds_per_second((0..50).map(script), args.time())? / lines.len() as f64)
    };
    let theirs = || {
        let primary = Server::start(data, None)?;
        let replicas = [Server::start(data, Some(&primary))?, Server::start(data, Some(&primary))?];
        for replica in &replicas {
            let mut redis = Connection::open(replica.address)?;
            let mut info = || redis.call("info replication").to_string();
            wait_until("a replica's link", || info().contains("master_link_status:up"));
        }
        let mut redis = Connection::open(primary.address)?;
        ensure!(redis.call("set k v") == "+OK", "a SET failed");
        wait_until("the replicas", || redis.call("waitaof 1 2 100") == "*[:1, :2]");
        // The peer gets the faster of sending WAITAOF with its write, and after the write's reply.
        let wait = encode(&["WAITAOF", "1", "1", "0"]);
        let together = load(primary.address, &|set| vec![[set, wait.clone()].concat()], &[4])?;
        let apart = load(primary.address, &|set| vec![set, wait.clone()], &[1, 3])?;
        drop(replicas);
        Ok(together.max(apart))
    };
    let name = "SET a second, 50 × 1 in flight, against a primary, two replicas and WAITAOF 1 1 0";
    compare(
        args,
        name,
        || Dev::start(data).and_then(|it| load(leader(&it)?, &|set| vec![set], &[1])),
        theirs,
    )
}

pub(crate) fn local_reads(args: &Args, data: &Path) -> Result<()> {
    let load = |address, prelude| {
        fill(address)?;
        let rounds = (0..KEYS).map(|number| encode(&["GET", &key("", number * 7919)])).collect();
        rounds_per_second(
            [Script { address, prelude, rounds, lines: vec![2] }].into_iter(),
            args.time(),
        )
    };
    compare(
        args,
        "GET a second after READONLY, 1 × 1 in flight, against one server",
        || Dev::start(data).and_then(|it| load(leader(&it)?, Some("READONLY".into()))),
        || Server::start(data, None).and_then(|it| load(it.address, None)),
    )
}

/// Both sides use unicast, and spread their clients over the three nodes.
pub(crate) fn log_appends(args: &Args, data: &Path) -> Result<()> {
    for bytes in [128, 1 << 10] {
        let depth = (200 << 10) / (bytes + 32);
        let through_redis = || {
            let cluster = Dev::start(data)?;
            let round = encode(&["LOG.APPEND", &"r".repeat(bytes)]).repeat(depth);
            let script = |&address| Script {
                address,
                prelude: None,
                rounds: vec![round.clone()],
                lines: vec![depth],
            };
            let scripts = cluster.redis.iter().cycle().take(24).map(script);
            Ok(rounds_per_second(scripts, args.time())? * depth as f64)
        };
        let flags = format!("--size {bytes} --transport unicast");
        compare(
            args,
            &format!(
                "LOG.APPEND of {bytes} B a second, 24 × {depth} in flight, against htring's own client"
            ),
            through_redis,
            || bench_cluster(args, data, &flags, "records_per_second"),
        )?;
    }
    Ok(())
}

pub(crate) fn cluster_mode(args: &Args, data: &Path) -> Result<()> {
    let load = |shards: u16| {
        let cluster =
            Dev::with_flags(data, &format!("--nodes 1 --shards {shards} --redis-cluster"))?;
        let script = |client: usize| {
            let (shard, first) = (client as u16 % shards, cluster.redis[0]);
            let (address, tag) = (
                SocketAddr::new(first.ip(), first.port() + shard),
                ["{b}", "{a}"][usize::from(shard)],
            );
            Script {
                address,
                prelude: None,
                rounds: rounds(client, 64, |n| set(tag, n)),
                lines: vec![64],
            }
        };
        Ok(rounds_per_second((0..50).map(script), args.time())? * 64.0)
    };
    let name =
        "SET a second, 50 × 64 in flight, on one node in cluster mode: two shards against one";
    compare(args, name, || load(2), || load(1))
}

pub(crate) fn idle_connections(args: &Args, data: &Path) -> Result<()> {
    let kib_each = RefCell::new(Vec::new());
    let load = |count: usize| {
        let cluster = Dev::start(data)?;
        let (address, before_bytes) = (cluster.redis[0], cluster.memory_bytes()?);
        let connect = |_| -> Result<TcpStream> {
            let mut redis = Connection::open(address).context("raise `ulimit -n`")?;
            ensure!(redis.call("get k") == "$-1", "a connection was refused");
            Ok(redis.stream().try_clone()?)
        };
        let _idle = (0..count).map(connect).collect::<Result<Vec<_>>>()?;
        let grown_kib = cluster.memory_bytes()?.saturating_sub(before_bytes) as f64 / 1024.0;
        kib_each.borrow_mut().extend((count > 0).then(|| grown_kib / count as f64));
        timed(args, address, "SET", (50, 1))
    };
    let name = "SET a second, 50 × 1 in flight: beside 5,000 idle connections against none";
    compare(args, name, || load(IDLE_CONNECTIONS), || load(0))?;
    println!("| KiB for each idle connection | {:.1} | | |", Figures::from_iter(kib_each.take()));
    Ok(())
}

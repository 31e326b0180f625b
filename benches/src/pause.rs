//! One client fills the store and then overwrites it, while on each node another times its calls.

use std::net::SocketAddr;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use htring_tests::resp::{Connection, encode};

use crate::dev::Dev;

const PIPELINE: u64 = 500;
/// Between a probe's calls. A pause can look shorter by this much.
const PROBE_GAP: Duration = Duration::from_millis(1);
const MAX_PHASE: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many keys to make
    #[arg(long, default_value_t = 5_000_000, value_parser = clap::value_parser!(u64).range(1..))]
    keys: u64,
    /// The size of a value. The keys must fit the default `max_memory`
    #[arg(long, default_value_t = 32)]
    value_bytes: usize,
    /// Make one collection with so many members in place of the keys, and delete it at the end
    #[arg(long)]
    collection: Option<Kind>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Kind {
    List,
    Hash,
    Set,
    SortedSet,
}

pub(crate) fn run(args: &Args, data: &Path) -> Result<()> {
    let cluster = Dev::start(data)?;
    let mut loader = Loader { redis: Connection::open(cluster.redis[0])?, args, written: 0 };
    println!(
        "| While | Seconds | Writes/s | Calls timed | p50 ms | p99.9 ms | Longest ms | Disk alone |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    let before_bytes = cluster.memory_bytes()?;
    loader.phase(&format!("Growing to {}", args.keys), &cluster, |n| n >= args.keys)?;
    let info = loader.redis.call("info memory").to_string();
    let counted = info
        .split("used_memory:")
        .nth(1)
        .and_then(|rest| rest.split('\\').next()?.parse::<u64>().ok());
    let (counted, grown) =
        (counted.context("INFO has no used_memory")?, cluster.memory_bytes()? - before_bytes);
    ensure!(counted > args.keys * 16, "the store holds only {counted} bytes");

    // The first new snapshot may have been begun while the store still grew.
    let mut nodes: Vec<_> = (1..=3).map(|id| (id, latest_snapshot(&cluster, id), 0)).collect();
    loader.phase("Overwriting, until each node has saved two snapshots", &cluster, |_| {
        for (id, seen, count) in &mut nodes {
            let latest = latest_snapshot(&cluster, *id);
            if latest > *seen {
                (*seen, *count) = (latest, *count + 1);
            }
        }
        nodes.iter().all(|&(.., count)| count >= 2)
    })?;
    if args.collection.is_some() {
        let (mut redis, mut deleted) = (Connection::open(cluster.redis[0])?, None);
        let idle = Args { keys: 1, collection: None, ..*args };
        Loader { args: &idle, ..loader }.phase("Deleting it, and 3 s more", &cluster, |_| {
            let delete = || (redis.call("del big") == ":1").then(Instant::now);
            deleted.get_or_insert_with(delete).is_none_or(|at| at.elapsed().as_secs() >= 3)
        })?;
    }
    println!(
        "\nWhen grown it counted {} MiB, and node 1 had grown by {} MiB.",
        counted >> 20,
        grown >> 20
    );
    Ok(())
}

fn latest_snapshot(cluster: &Dev, id: u32) -> Option<u64> {
    let files = fs::read_dir(cluster.dir.path().join(format!("node{id}/shard-0"))).ok()?.flatten();
    files
        .filter_map(|file| file.file_name().to_str()?.strip_prefix("snapshot-")?.parse().ok())
        .max()
}

struct Loader<'a> {
    redis: Connection,
    args: &'a Args,
    written: u64,
}

impl Loader<'_> {
    /// Writes until `done`, which is told how much has been written in all, and prints a row.
    fn phase(
        &mut self,
        name: &str,
        cluster: &Dev,
        mut done: impl FnMut(u64) -> bool,
    ) -> Result<()> {
        let (stop, began, before) = (&AtomicBool::new(false), Instant::now(), self.written);
        let mut waits_us = Histogram::<u64>::new(3)?;
        let disk = thread::scope(|scope| {
            let disk = scope.spawn(|| longest_sync(cluster.dir.path(), stop));
            let probes = cluster.redis.iter().map(|&node| scope.spawn(move || probe(node, stop)));
            let probes: Vec<_> = probes.collect();
            let mut load = || {
                while !done(self.written) {
                    ensure!(began.elapsed() < MAX_PHASE, "gave up after {MAX_PHASE:?}");
                    self.write_pipeline()?;
                }
                Ok(())
            };
            let loaded = load();
            stop.store(true, Relaxed);
            for probe in probes {
                waits_us.add(probe.join().expect("a probe does not panic")?)?;
            }
            loaded.and(disk.join().expect("a probe does not panic"))
        })?;
        let disk = disk.as_secs_f64() * 1e3;
        let seconds = began.elapsed().as_secs_f64();
        let (rate, calls) = ((self.written - before) as f64 / seconds, waits_us.len());
        let [p50, p999, max] =
            [0.5, 0.999, 1.0].map(|q| waits_us.value_at_quantile(q) as f64 / 1e3);
        println!(
            "| {name} | {seconds:.1} | {rate:.0} | {calls} | {p50:.1} | {p999:.1} | {max:.1} | \
             {disk:.1} |"
        );
        Ok(())
    }

    fn write_pipeline(&mut self) -> Result<()> {
        let (value, numbers) =
            ("v".repeat(self.args.value_bytes), self.written..self.written + PIPELINE);
        let write = |number: u64| {
            let (name, score) = (
                format!("key:{:012}", number % self.args.keys),
                (number * 7919 % 99_991).to_string(),
            );
            match self.args.collection {
                None => encode(&["set", &name, &value]),
                Some(Kind::List) if number < self.args.keys => encode(&["rpush", "big", &value]),
                Some(Kind::List) => {
                    encode(&["lset", "big", &(number * 7919 % self.args.keys).to_string(), &value])
                }
                Some(Kind::Hash) => {
                    encode(&["hset", "big", &name, &format!("{score:>0$}", value.len())])
                }
                Some(Kind::Set) => encode(&["sadd", "big", &name]),
                Some(Kind::SortedSet) => encode(&["zadd", "big", &score, &name]),
            }
        };
        self.redis.send(numbers.map(write).collect::<Vec<_>>().concat())?;
        for _ in 0..PIPELINE {
            let reply = self.redis.receive()?;
            ensure!(reply == "+OK" || reply.integer().is_some(), "a write got {reply}");
        }
        self.written += PIPELINE;
        Ok(())
    }
}

/// Times reads and writes in turn. The write changes nothing, but goes through the log.
fn probe(node: SocketAddr, stop: &AtomicBool) -> Result<Histogram<u64>> {
    let (mut redis, mut waits_us) = (Connection::open(node)?, Histogram::new(3)?);
    for command in ["exists probe", "del probe"].iter().cycle().take_while(|_| !stop.load(Relaxed))
    {
        let began = Instant::now();
        let reply = redis.try_pipeline(command)?;
        waits_us.record(began.elapsed().as_micros() as u64)?;
        ensure!(reply == [":0"], "`{command}` got {reply:?}");
        thread::sleep(PROBE_GAP);
    }
    Ok(waits_us)
}

/// The longest that the disk keeps a plain writer of one block waiting. No commit can beat that.
fn longest_sync(dir: &Path, stop: &AtomicBool) -> Result<Duration> {
    let (file, mut longest) = (fs::File::create(dir.join("probe"))?, Duration::ZERO);
    while !stop.load(Relaxed) {
        let began = Instant::now();
        file.write_all_at(&[1; 4096], 0)?;
        file.sync_data()?;
        longest = longest.max(began.elapsed());
        thread::sleep(5 * PROBE_GAP);
    }
    Ok(longest)
}

//! The same work on htring and on NATS, in turns, each time on a new cluster. Both get whichever of
//! the same settings suits them best.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use htring_tests::harness::PATIENCE;

use super::client::{Connection, on_each, produce};
use super::{Args, redis_ports, replicas};
use crate::figures::Figures;
use crate::nats::Nats;
use crate::peers::{PUBLISHERS, WINDOWS, best};

const HEADER: &str = "\n| Work, a second | htring | NATS | htring / NATS | In flight, htring; NATS |\n|---|---|---|---|---|";
/// How many entries a consumer takes at a time.
const BATCHES: [usize; 2] = [256, 2048];

/// Prints a row. `[ours, theirs]` measure a rate with some settings.
fn compare<T: Copy>(
    args: &Args,
    name: &str,
    (settings, describe): (&[T], fn(T) -> String),
    [ours, theirs]: [&dyn Fn(T) -> Result<f64>; 2],
) -> Result<()> {
    let chosen = [best(settings.iter().copied(), ours)?, best(settings.iter().copied(), theirs)?];
    let runs = (0..args.runs).map(|_| Ok((ours(chosen[0])?, theirs(chosen[1])?)));
    let (ours, theirs): (Vec<_>, Vec<_>) = runs.collect::<Result<_>>()?;
    let [ours, theirs] = [ours, theirs].map(Figures::from_iter);
    let (ratio, chosen) = (ours.median() / theirs.median(), chosen.map(describe).join("; "));
    println!("| {name} | {ours} | {theirs} | {ratio:.2} | {chosen} |");
    Ok(())
}

pub(super) fn xadd(args: &Args, data: &Path) -> Result<()> {
    println!("{HEADER}");
    for bytes in [128, 1024] {
        let ours = |window| {
            let cluster = replicas().start();
            let (ports, began) = (redis_ports(&cluster)?, Instant::now());
            let added = produce(&ports, ("s", bytes), window, |_| began.elapsed() < args.time())?;
            let rate = added as f64 / began.elapsed().as_secs_f64();
            let held = Connection::open(ports[0])?.call("XLEN s")?;
            ensure!(held == added, "htring holds {held} of {added} entries");
            Ok(rate)
        };
        let theirs = |window| {
            Ok(Nats::start(data)?.publish(bytes, (PUBLISHERS, window), args.time())?.per_second)
        };
        let describe = |window| format!("{PUBLISHERS} × {window}");
        compare(args, &format!("XADD of {bytes} B"), (&WINDOWS, describe), [&ours, &theirs])?;
    }
    Ok(())
}

pub(super) fn group(args: &Args, data: &Path) -> Result<()> {
    println!("{HEADER}");
    let settings: Vec<_> =
        WINDOWS.iter().flat_map(|&it| BATCHES.map(|batch| (it, batch))).collect();
    let ours = |(window, batch)| produce_and_consume(args, window, batch);
    let theirs = |(window, batch)| {
        Nats::start(data)?.publish_and_consume(1024, (PUBLISHERS, window, batch), args.time())
    };
    let describe = |(window, batch)| format!("{PUBLISHERS} × {window}, read by {batch}");
    let name = "Entries of 1 KiB produced, read in a group and acknowledged";
    compare(args, name, (&settings, describe), [&ours, &theirs])
}

/// A producer and a consumer on each node. The time runs until the last entry is acknowledged.
fn produce_and_consume(args: &Args, window: usize, batch: usize) -> Result<f64> {
    let cluster = replicas().start();
    let ports = redis_ports(&cluster)?;
    let mut control = Connection::open(ports[0])?;
    control.ask("XGROUP CREATE s g 0 MKSTREAM")?;
    control.expect_ok()?;
    let (began, names) = (Instant::now(), AtomicU64::new(0));
    let (produced, acknowledged) = (AtomicU64::new(u64::MAX), AtomicU64::new(0));
    let finished_micros = AtomicU64::new(0);
    let consume = |mut connection: Connection| {
        let name = names.fetch_add(1, Ordering::Relaxed);
        let read = format!("XREADGROUP GROUP g {name} COUNT {batch} BLOCK 100 STREAMS s >");
        connection.ask(&read)?;
        while acknowledged.load(Ordering::Relaxed) < produced.load(Ordering::Relaxed) {
            ensure!(began.elapsed() < args.time() + PATIENCE, "the consumers have not caught up");
            if connection.number()? == 0 {
                connection.ask(&read)?;
                continue;
            }
            connection.number().and_then(|_| connection.skip_string())?;
            let ids = connection.entries()?;
            connection.ask(&format!("XACK s g {}", ids.join(" ")))?;
            connection.ask(&read)?;
            ensure!(connection.number()? == ids.len() as u64, "an entry was given out twice");
            acknowledged.fetch_add(ids.len() as u64, Ordering::Relaxed);
            finished_micros.fetch_max(began.elapsed().as_micros() as u64, Ordering::Relaxed);
        }
        Ok(0)
    };
    let added = thread::scope(|scope| {
        let consumers = scope.spawn(|| on_each(&ports, consume));
        let added = produce(&ports, ("s", 1024), window, |_| began.elapsed() < args.time());
        produced.store(*added.as_ref().unwrap_or(&0), Ordering::Relaxed);
        consumers.join().expect("a client does not panic").and(added)
    })?;
    Ok(added as f64 * 1e6 / finished_micros.into_inner() as f64)
}

//! A stream that is larger than memory.

use std::fs::File;
use std::net::SocketAddr;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use htring_core::text::Size;
use htring_tests::harness::Cluster;
use rustix::fs::OFlags;

use super::client::{Connection, produce};
use super::{Args, MIB, redis_ports, snapshots};
use crate::dev::scratch;
use crate::figures::Figures;

const ENTRY_BYTES: usize = 1024;
const WINDOW: usize = 512;

struct Subject {
    cluster: Cluster,
    ports: Vec<SocketAddr>,
    entries: u64,
    /// Of any node, over all its runs.
    peak_bytes: u64,
}

impl Subject {
    fn add(&mut self, bytes: u64) -> Result<()> {
        let share = bytes.div_ceil((ENTRY_BYTES * self.ports.len()) as u64);
        self.entries += produce(&self.ports, ("s", ENTRY_BYTES), WINDOW, |sent| sent < share)?;
        self.note_memory();
        Ok(())
    }

    fn note_memory(&mut self) {
        let peaks =
            self.cluster.ids().into_iter().map(|id| self.cluster.process(id).peak_memory_bytes());
        self.peak_bytes = peaks.fold(self.peak_bytes, u64::max);
    }

    /// Writes until the nodes have taken a snapshot each, and gives their mean time.
    fn snapshot_ms(&mut self) -> Result<f64> {
        let [count, seconds] = snapshots(&self.cluster)?;
        for _ in 0..2048 {
            self.add(MIB)?;
            let after = snapshots(&self.cluster)?;
            if after[0] - count >= self.ports.len() as f64 {
                return Ok(1e3 * (after[1] - seconds) / (after[0] - count));
            }
        }
        anyhow::bail!("2 GiB of writes have not led to a snapshot")
    }

    /// Kills all nodes, and gives the time from their start until the stream answers.
    fn restart_ms(&mut self) -> Result<f64> {
        self.cluster.kill_all();
        let began = Instant::now();
        self.cluster.start_all();
        let length = || Connection::open(self.ports[0])?.call("XLEN s");
        let length = self.cluster.wait_for("the stream", || length().ok());
        let elapsed = began.elapsed();
        ensure!(length == self.entries, "{length} of {} entries are left", self.entries);
        self.cluster.wait_until_settled();
        self.note_memory();
        Ok(elapsed.as_secs_f64() * 1e3)
    }
}

pub(super) fn run(args: &Args, data: &Path) -> Result<()> {
    println!("\n| Work, with max_memory = {} | Measure | Result |\n|---|---|---|", args.max_memory);
    let cluster = args.frugal_cluster();
    let mut subject = Subject { ports: redis_ports(&cluster)?, cluster, entries: 0, peak_bytes: 0 };
    let mut medians = Vec::new();
    for bytes in [args.stream_mib * MIB, 10 * args.stream_mib * MIB] {
        subject.add(bytes.saturating_sub(subject.entries * ENTRY_BYTES as u64))?;
        let runs = (0..args.runs).map(|run| {
            let snapshot = subject.snapshot_ms()?;
            // Each kill comes at another distance from that snapshot, but the same for both sizes.
            subject.add(args.stream_mib * MIB / 32 * u64::from(run + 1) / u64::from(args.runs))?;
            Ok((snapshot, subject.restart_ms()?))
        });
        let (snapshot, restart): (Vec<_>, Vec<_>) = runs.collect::<Result<_>>()?;
        let [snapshot, restart] = [snapshot, restart].map(Figures::from_iter);
        let work = format!(
            "A stream of {} to {}",
            Size(bytes),
            Size(subject.entries * ENTRY_BYTES as u64)
        );
        println!("| {work} | The largest node's peak memory, MiB | {} |", subject.peak_bytes / MIB);
        println!(
            "| {work} | From the start after a kill of all to the first read, ms | {restart} |"
        );
        println!("| {work} | One snapshot, under load, ms | {snapshot:.1} |");
        medians.push([restart.median(), snapshot.median()]);
    }
    let [restart, snapshot] = [0, 1].map(|at| medians[1][at] / medians[0][at]);
    println!("| Longer against shorter | Restart; snapshot | {restart:.2}; {snapshot:.2} |");
    replays(args, data, &mut subject)
}

fn replays(args: &Args, data: &Path, subject: &mut Subject) -> Result<()> {
    let ports = &subject.ports;
    let (entries, whole) = replay(ports[0], args.page, Duration::MAX)?;
    ensure!(entries == subject.entries, "the replay has {entries} of {} entries", subject.entries);
    let write = || {
        let began = Instant::now();
        let added =
            produce(ports, ("other", ENTRY_BYTES), WINDOW, |_| began.elapsed() < args.time())?;
        anyhow::Ok(megabytes_per_second(added * ENTRY_BYTES as u64, began))
    };
    // In turns, since the disk's speed drifts.
    let runs = (0..args.runs).map(|_| {
        let disk = direct_read(data, args.stream_mib)?;
        let alone = write()?;
        let (beside, read) = thread::scope(|scope| {
            let reader = scope.spawn(|| replay(ports[0], args.page, args.time()));
            (write(), reader.join().expect("a client does not panic"))
        });
        Connection::open(ports[0])?.call("DEL other")?;
        Ok([disk, alone, beside?, read?.1])
    });
    let runs = runs.collect::<Result<Vec<_>>>()?;
    let [disk, alone, beside, read] =
        [0, 1, 2, 3].map(|at| Figures::from_iter(runs.iter().map(|it| it[at])));
    let [of_whole, of_read] = [whole, read.median()].map(|it| 100.0 * it / disk.median());
    let kept = 100.0 * beside.median() / alone.median();
    println!("| The disk | Direct reads of 1 MiB, one at a time, MB/s | {disk} |");
    println!(
        "| One reader from the start, alone | MB/s, one run | {whole:.0}, {of_whole:.0}% of the disk |"
    );
    println!("| The same beside writers | MB/s | {read}, {of_read:.0}% of the disk |");
    println!("| The writers alone | MB/s | {alone} |");
    println!("| The writers beside the reader | MB/s | {beside}, {kept:.0}% of that |");
    subject.note_memory();
    println!("| All of it | The largest node's peak memory, MiB | {} |", subject.peak_bytes / MIB);
    Ok(())
}

fn megabytes_per_second(bytes: u64, since: Instant) -> f64 {
    bytes as f64 / 1e6 / since.elapsed().as_secs_f64()
}

/// Reads the stream from its start, once or else for `time`. Gives the entries, and their MB/s.
fn replay(port: SocketAddr, page: u64, time: Duration) -> Result<(u64, f64)> {
    let (mut connection, began) = (Connection::open(port)?, Instant::now());
    let (mut from, mut entries) = ("-".to_owned(), 0);
    while began.elapsed() < time {
        connection.ask(&format!("XRANGE s {from} + COUNT {page}"))?;
        let ids = connection.entries()?;
        entries += ids.len() as u64;
        from = match ids.last() {
            Some(last) => format!("({last}"),
            None if time == Duration::MAX => break,
            None => "-".to_owned(),
        };
    }
    Ok((entries, megabytes_per_second(entries * ENTRY_BYTES as u64, began)))
}

/// The MB/s at which one thread reads back a file of `mib`, past the page cache.
fn direct_read(data: &Path, mib: u64) -> Result<f64> {
    const ALIGNMENT: usize = 4096;
    let (dir, mut memory) = (scratch(data)?, vec![b'r'; MIB as usize + ALIGNMENT]);
    let start = memory.as_ptr().align_offset(ALIGNMENT);
    let block = &mut memory[start..][..MIB as usize];
    let mut options = File::options();
    options.read(true).write(true).create_new(true).custom_flags(OFlags::DIRECT.bits() as i32);
    let file = options.open(dir.path().join("file"))?;
    (0..mib).try_for_each(|at| file.write_all_at(block, at * MIB))?;
    file.sync_all()?;
    let began = Instant::now();
    (0..mib).try_for_each(|at| file.read_exact_at(block, at * MIB))?;
    Ok(megabytes_per_second(mib * MIB, began))
}

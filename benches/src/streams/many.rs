//! What many small streams cost, against one stream with the same entries.

use std::fs;

use anyhow::{Context, Result, ensure};
use htring_tests::harness::{Cluster, files_under};
use htring_tests::resp::encode;

use super::client::{Connection, xadd};
use super::{Args, MIB, redis_ports, snapshots};
use crate::figures::Figures;

const ENTRIES_EACH: u64 = 3;
const ENTRY_BYTES: usize = 128;
const PIPELINE: usize = 1000;

const MEASURES: [&str; 5] = [
    "Files",
    "Open descriptors",
    "Memory that counts against max_memory, KiB",
    "Resident memory once the entries are added, KiB",
    "Resident memory after a snapshot and a restart, KiB",
];

pub(super) fn run(args: &Args) -> Result<()> {
    let (streams, entries) = (args.streams, args.streams * ENTRIES_EACH);
    println!(
        "\n| One node, with {entries} entries of {ENTRY_BYTES} B | In 1 stream | In {streams} streams | More for each stream |"
    );
    println!("|---|---|---|---|");
    let runs = (0..args.runs).map(|_| Ok([measure(args, 1)?, measure(args, streams)?]));
    let runs = runs.collect::<Result<Vec<_>>>()?;
    for (row, name) in MEASURES.iter().enumerate() {
        let [one, many] =
            [0, 1].map(|at| Figures::from_iter(runs.iter().map(|it| it[at][row] as f64)));
        let each = (many.median() - one.median()) / (streams - 1) as f64;
        println!("| {name} | {one} | {many} | {each:.4} |");
    }
    Ok(())
}

/// The [`MEASURES`] of node 1, with the entries spread over so many streams.
fn measure(args: &Args, streams: u64) -> Result<[u64; 5]> {
    let mut cluster = args.frugal_cluster();
    let port = redis_ports(&cluster)?[0];
    let mut connection = Connection::open(port)?;
    let entries = args.streams * ENTRIES_EACH;
    let commands: Vec<_> =
        (0..entries).map(|it| xadd(&format!("s{}", it % streams), ENTRY_BYTES)).collect();
    for pipeline in commands.chunks(PIPELINE) {
        connection.send(&pipeline.concat())?;
        pipeline.iter().try_for_each(|_| connection.skip_string())?;
    }
    let (counted_kib, resident) = (counted_bytes(port)? >> 10, resident_kib(&cluster)?);

    // A snapshot is when a stream might get a file. One key is overwritten until all have taken one.
    let (filler, before) =
        (encode(&[&b"SET"[..], b"filler", &[0; MIB as usize]]), snapshots(&cluster)?[0]);
    for written_mib in 0.. {
        if snapshots(&cluster)?[0] >= before + cluster.ids().len() as f64 {
            break;
        }
        ensure!(written_mib < 2048, "2 GiB of writes have not led to a snapshot");
        connection.send(&filler)?;
        connection.expect_ok()?;
    }
    let descriptors = fs::read_dir(format!("{}/fd", process_dir(&cluster)))?.count() as u64;
    let files = files_under(&cluster.data_dir(1)).len() as u64;

    cluster.kill_all();
    cluster.start_all();
    cluster.wait_until_settled();
    let mut connection = Connection::open(port)?;
    ensure!(
        connection.call("DBSIZE")? == streams + 1
            && connection.call("XLEN s0")? == entries / streams
    );
    Ok([files, descriptors, counted_kib, resident, resident_kib(&cluster)?])
}

fn counted_bytes(port: std::net::SocketAddr) -> Result<u64> {
    let info = htring_tests::resp::Connection::open(port)?.call("INFO memory");
    let used = str::from_utf8(info.bytes())?.lines().find_map(|it| it.strip_prefix("used_memory:"));
    Ok(used.context("no used_memory")?.parse()?)
}

fn process_dir(cluster: &Cluster) -> String {
    format!("/proc/{}", cluster.process(1).pid().as_raw_pid())
}

fn resident_kib(cluster: &Cluster) -> Result<u64> {
    let status = fs::read_to_string(process_dir(cluster) + "/status")?;
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
    Ok(kib.context("no VmRSS")?.parse()?)
}

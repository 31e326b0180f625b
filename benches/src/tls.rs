//! Pipelined throughput with TLS against without, on one cluster whose ports take both.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use htring_io::{Client, Config};
use htring_tests::harness::{Builder, Cluster, use_this_program};
use htring_tests::resp::{Connection, encode};

use crate::dev::AS_HTRING;
use crate::figures::Figures;

const VALUE: [u8; 128] = [b'v'; 128];
/// Of the native client's records.
const IN_FLIGHT_BYTES: usize = 4 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How often to measure each
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// How long a run takes
    #[arg(long, default_value_t = 2000)]
    time_ms: u64,
}

pub(crate) fn run(args: &Args, data: &Path) -> Result<()> {
    use_this_program(AS_HTRING, data.to_owned());
    let builder = Builder::default().set("", "name", "tls").replicas(3).services().secure();
    let cluster = builder.retention("1GiB").tls().set("tls", "mode", "preferred").start();
    let time = Duration::from_millis(args.time_ms);
    println!("The median of {} runs, with the least and the most.\n", args.runs);
    println!("| Requests a second | Plain | TLS | Against plain |\n|---|---|---|---|");
    let row = |name: &str, measure: &dyn Fn(bool) -> Result<f64>| {
        // The two take turns, so that a machine which slows down affects both.
        let pairs = (0..args.runs).map(|_| Ok((measure(false)?, measure(true)?)));
        let pairs: Vec<_> = pairs.collect::<Result<_>>()?;
        let plain: Figures = pairs.iter().map(|pair| pair.0).collect();
        let tls: Figures = pairs.iter().map(|pair| pair.1).collect();
        println!("| {name} | {plain} | {tls} | {:.2} |", tls.median() / plain.median());
        anyhow::Ok(())
    };
    for (connections, depth) in [(50, 16), (8, 500)] {
        for command in ["SET", "GET"] {
            let name = format!("`{command}` of 128 B, {connections} connections, {depth} deep");
            row(&name, &|tls| redis(&cluster, tls, command, (connections, depth), time))?;
        }
    }
    for bytes in [128, 1024] {
        row(&format!("Native appends of {bytes} B"), &|tls| append(&cluster, tls, bytes, time))?;
    }
    Ok(())
}

/// One thread gives each connection its next round as soon as it has read the last one's replies.
fn redis(
    cluster: &Cluster,
    tls: bool,
    command: &str,
    (connections, depth): (usize, usize),
    time: Duration,
) -> Result<f64> {
    let leader = cluster.config().node(cluster.leader(0)).and_then(|node| node.redis());
    let (address, config) =
        (leader.context("no leader")?.resolve()?, cluster.authority().client(None));
    let connect = |number: usize| {
        let mut redis =
            if tls { Connection::open_tls(address, &config)? } else { Connection::open(address)? };
        ensure!(redis.try_call_args(&[b"auth", Builder::PASSWORD.as_bytes()])? == "+OK");
        let request = |at| {
            let key = format!("key:{:012}", number * depth + at);
            encode(
                &[command.as_bytes(), key.as_bytes(), &VALUE]
                    [..if command == "SET" { 3 } else { 2 }],
            )
        };
        let round: Vec<_> = (0..depth).flat_map(request).collect();
        redis.send(&round)?;
        Ok((redis, round))
    };
    let mut clients = (0..connections).map(connect).collect::<Result<Vec<_>>>()?;
    let reply = if command == "SET" {
        b"+OK\r\n".to_vec()
    } else {
        [b"$128\r\n", &VALUE[..], b"\r\n"].concat()
    };
    let (expected, mut replies) = (reply.repeat(depth), vec![0; reply.len() * depth]);
    let (began, mut count, mut goes_on) = (Instant::now(), 0, true);
    while goes_on {
        goes_on = began.elapsed() < time;
        for (redis, round) in &mut clients {
            redis.receive_bytes(&mut replies)?;
            ensure!(replies == expected, "a {command} failed");
            count += depth;
            if goes_on {
                redis.send(&round)?;
            }
        }
    }
    Ok(count as f64 / began.elapsed().as_secs_f64())
}

fn append(cluster: &Cluster, tls: bool, bytes: usize, time: Duration) -> Result<f64> {
    let text = std::fs::read_to_string(cluster.file())?;
    let text = if tls { text } else { text.replace("preferred", "allowed") };
    let client = Client::builder(&Config::parse(&text, cluster.dir())?).node(cluster.leader(0));
    let (client, record) = (client.connect()?, vec![b'r'; bytes]);
    let (began, mut count, mut pending) = (Instant::now(), 0, VecDeque::new());
    while began.elapsed() < time {
        pending.extend((0..256).map(|_| client.append(0, &record)));
        count += 256;
        let extra = pending.len().saturating_sub(IN_FLIGHT_BYTES / bytes);
        pending.drain(..extra).try_for_each(|it| it.wait().map(drop))?;
    }
    pending.into_iter().try_for_each(|it| it.wait().map(drop))?;
    Ok(f64::from(count) / began.elapsed().as_secs_f64())
}

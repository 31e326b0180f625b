//! Benchmarks that need more than `htring bench`: other servers, or a long run.

mod dev;
mod failover;
mod figures;
mod hosts;
mod nats;
mod paper;
mod pause;
mod peers;
mod redis;
mod resources;
mod shards;
mod streams;
mod tls;
mod wire;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// Benchmarks of htring. Build them with --release.
#[derive(Parser)]
struct Args {
    /// A directory on the disk to measure
    #[arg(long, global = true, value_name = "DIR", default_value = "/var/tmp")]
    data: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Compare with NATS JetStream and Redis; needs nats-server, valkey-server and redis-benchmark
    Peers(peers::Args),
    /// Count messages, bytes and message delays in the simulator, as the paper's section 4 does
    Paper(paper::Args),
    /// Find, in the simulator, how throughput and latency depend on the time of a sync
    Syncs,
    /// Find the longest wait of a Redis client while the store grows and is snapshotted
    Pause(pause::Args),
    /// Compare one shard with several, under a state machine that is CPU-bound
    Shards(shards::Args),
    /// Measure idle CPU and disk writes, memory under overload, and restarts with a long log
    Resources(resources::Args),
    /// Measure streams: against NATS JetStream, larger than memory, and many; needs nats-server
    Streams(streams::Args),
    /// Compare pipelined throughput with TLS and without
    Tls(tls::Args),
    /// Find how long a client pauses when a node fails; needs iproute2 and nftables
    Failover(failover::Args),
    /// Find how much of a 200 Mbit/s link is payload; needs iproute2, nftables and nats-server
    Wire(wire::Args),
}

fn main() -> ExitCode {
    if std::env::var_os(dev::AS_HTRING).is_some() {
        return htring::main();
    }
    let Args { data, command } = Args::parse();
    if matches!(command, Command::Failover(_) | Command::Wire(_)) {
        hosts::enter(&data);
    }
    if cfg!(debug_assertions) {
        eprintln!("This is not a release build, so its figures mean little.");
    }
    let result = match command {
        Command::Peers(args) => peers::run(&args, &data),
        Command::Paper(args) => paper::run(&args),
        Command::Syncs => paper::syncs::run(),
        Command::Pause(args) => pause::run(&args, &data),
        Command::Shards(args) => shards::run(&args, &data),
        Command::Resources(args) => resources::run(&args, &data),
        Command::Streams(args) => streams::run(&args, &data),
        Command::Tls(args) => tls::run(&args, &data),
        Command::Failover(args) => failover::run(&args),
        Command::Wire(args) => wire::run(&args, &data),
    };
    result
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

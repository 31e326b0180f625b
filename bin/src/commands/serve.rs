//! `htring serve`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use htring_io::{Config, Node};
use htring_node::NodeExt;
use rustix::process::{self, Pid, Resource, Rlimit, Signal};
use rustix::thread::CpuSet;

use crate::cli::{interrupt, log_queue, systemd};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The cluster file
    #[arg(long, short, env = "HTRING_CONFIG", value_name = "FILE")]
    config: PathBuf,
    /// Which node of the cluster file this is
    #[arg(long, env = "HTRING_ID", value_name = "N")]
    id: u32,
    /// The directory for this node's files; it is made if need be
    #[arg(long, env = "HTRING_DATA", value_name = "DIR")]
    data: PathBuf,
    /// The CPUs to pin the shards to, such as 2,3 or 0-3 [default: all that the process may use]
    #[arg(long, value_name = "LIST", value_parser = parse_cpus)]
    cpus: Option<Cpus>,
    /// End when the parent, which has this process id, does.
    #[arg(long, hide = true)]
    die_with: Option<i32>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Cpus(pub(crate) Vec<usize>);

pub(crate) fn parse_cpus(text: &str) -> Result<Cpus, &'static str> {
    let number = |text: &str| text.trim().parse().ok().filter(|&cpu| cpu < CpuSet::MAX_CPU);
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
    };
    let ranges: Option<Vec<_>> = text.split(',').map(range).collect();
    let ranges = ranges.ok_or("write numbers and ranges of CPUs, such as 2,3 or 0-3")?;
    Ok(Cpus(ranges.into_iter().flatten().collect()))
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let hangup = interrupt::Hangup::catch()?;
    prepare_process(args.die_with)?;
    let config = Config::load(&args.config)?;
    // Bound first, so that a port in use leaves the directory as it was.
    let port = htring_redis::Port::bind(&config, args.id)?;
    let builder = Node::builder(&config, args.id, &args.data).service(htring_redis::apply_defaults);
    let mut builder = htring_redis::with_users(builder);
    if let Some(Cpus(cpus)) = &args.cpus {
        builder = builder.cpus(cpus.clone());
    }
    if let Some(port) = port {
        builder = port.serve_on(builder);
    }
    let node = builder.start(htring_redis::machines(&config))?;
    systemd::ready("running");
    let mut watchdog = systemd::Watchdog::new(&node);
    while node.is_running() && !interrupt::requested() {
        if hangup.take() {
            reload(&node);
        }
        watchdog.tend(&node);
        std::thread::sleep(interrupt::POLL);
    }
    systemd::stopping();
    Ok(node.stop()?)
}

fn reload(node: &Node) {
    systemd::reloading();
    match node.reload_file() {
        Ok(()) => {
            tracing::info!(
                "reloaded the secrets, users and certificates; other settings wait for a restart"
            );
            systemd::ready("running");
        }
        Err(error) => {
            tracing::error!("the reload has failed, and changed nothing: {error}");
            systemd::ready(&format!("running; the last reload failed: {error}"));
        }
    }
}

fn prepare_process(parent: Option<i32>) -> Result<()> {
    if let Some(parent) = parent {
        process::set_parent_process_death_signal(Some(Signal::KILL))?;
        // No signal comes if the parent ended before that call.
        ensure!(Pid::as_raw(process::getppid()) == parent, "process {parent} has ended");
    }
    // Many hosts start a process with room for 1,024 connections, and allow it far more.
    let files = process::getrlimit(Resource::Nofile);
    _ = process::setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    // A write past `ulimit -f` then fails with an error that names the file, and not a core dump.
    signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default())?;
    log_queue::start().context("cannot start the thread that writes the log")?;
    htring_kv::start_freeing_thread().context("cannot start the thread that frees memory")?;
    interrupt::catch()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpus_are_numbers_and_ranges_in_the_order_given() {
        assert_eq!(parse_cpus("6, 0-2,4"), Ok(Cpus(vec![6, 0, 1, 2, 4])));
        for text in ["", "1,", "3-1", "-1", "one", "0-99999999999"] {
            assert!(parse_cpus(text).is_err(), "{text}");
        }
    }
}

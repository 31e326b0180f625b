//! `htring doctor`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use htring_host::{Finding, Verdict};
use htring_io::{Config, NodeConfig};

use super::serve::{Cpus, parse_cpus};
use crate::cli::exit::usage;
use crate::cli::output::{self, say};
use crate::cli::units;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Also check this host's addresses and LANs, and the secret, passwords and certificate
    #[arg(long, short, env = "HTRING_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which node of the cluster file this is [default: all whose addresses this host has]
    #[arg(long, visible_alias = "node", env = "HTRING_ID", value_name = "N", requires = "config")]
    id: Option<u32>,
    /// The node's data directory, which need not exist yet
    #[arg(long, env = "HTRING_DATA", value_name = "DIR", default_value = ".")]
    data: PathBuf,
    /// The CPUs that `serve` will be given
    #[arg(long, value_name = "LIST", value_parser = parse_cpus)]
    cpus: Option<Cpus>,
    /// How long to listen for the multicast of the doctors on the other hosts
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration, default_value = "3s")]
    wait: Duration,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let config = args.config.as_ref().map(Config::load).transpose()?;
    let config = config.as_ref();
    let nodes = config.map(|config| nodes_here(config, args.id)).transpose()?.unwrap_or_default();
    let all_shards = config.map_or(1, Config::shards);
    let followed = |node: &&NodeConfig| (0..all_shards).filter(|&it| node.follows(it)).count();
    let shards = nodes.iter().map(followed).max().unwrap_or(all_shards as usize);
    // The limit on locked memory is for all of a user's processes together.
    let mut findings = htring_host::check_machine(shards.max(nodes.iter().map(followed).sum()));
    findings.push(htring_host::check_cpus(args.cpus.as_ref().map(|cpus| &cpus.0[..]), shards));
    findings.push(htring_host::check_open_files(config));
    findings.extend(htring_host::check_directory(&args.data, config));
    findings.extend(htring_host::check_owned_by_root(&args.data));
    match config {
        Some(config) => findings.extend(check_nodes(config, &nodes, args.wait)),
        None => findings.extend(htring_host::check_network(None)),
    }

    if args.json {
        say!("{}", serde_json::json!({ "findings": findings }))?;
    } else {
        let row = |it: &Finding| vec![it.check.clone(), word(it.verdict).into(), it.detail.clone()];
        say!("{}", output::table(&["CHECK", "RESULT", "DETAIL"], findings.iter().map(row)))?;
    }
    let failed = findings.iter().filter(|finding| finding.verdict == Verdict::Failed).count();
    ensure!(failed == 0, "{} failed", units::counted(failed as u64, "check"));
    Ok(())
}

fn word(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "warning",
        Verdict::Failed => "FAILED",
    }
}

fn nodes_here(config: &Config, id: Option<u32>) -> Result<Vec<&NodeConfig>> {
    Ok(match id {
        Some(id) => {
            let ids = units::list(config.nodes().iter().map(NodeConfig::id), ", ");
            let missing = || usage(format_args!("there is no node {id}; the ids are {ids}"));
            vec![config.node(id).ok_or_else(missing)?]
        }
        None => config.nodes().iter().filter(|node| htring_host::is_here(node)).collect(),
    })
}

fn check_nodes(config: &Config, nodes: &[&NodeConfig], wait: Duration) -> Vec<Finding> {
    if nodes.is_empty() {
        let detail = "this host has no node's `peer` address; pass --id to see what one lacks";
        return vec![Finding {
            check: "addresses".into(),
            verdict: Verdict::Failed,
            detail: detail.into(),
        }];
    }
    // Nodes that share this host must listen at the same time to hear each other.
    let all: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> =
            nodes.iter().map(|node| scope.spawn(|| check_node(config, node, wait))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a check does not panic")).collect()
    });
    let several = nodes.len() > 1;
    let named = nodes.iter().zip(all).flat_map(|(node, findings)| {
        let name = if several { format!("node {} ", node.id()) } else { String::new() };
        findings.into_iter().map(move |it| Finding { check: format!("{name}{}", it.check), ..it })
    });
    named.collect()
}

fn check_node(config: &Config, node: &NodeConfig, wait: Duration) -> Vec<Finding> {
    let mut findings = htring_host::check_network(Some((config, node)));
    if findings.iter().all(|finding| finding.verdict != Verdict::Failed) {
        findings.extend(htring_host::probe_multicast(config, node, wait));
    }
    findings.splice(..0, htring_host::check_certificate(config, node));
    findings.insert(0, htring_host::check_credentials(config, node.id()));
    findings
}

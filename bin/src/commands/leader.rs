//! `htring leader`.

use std::time::Duration;

use anyhow::{Result, bail};

use super::member::changed;
use super::status::best_view;
use crate::cli::connect::ClusterArgs;
use crate::cli::output::say;
use crate::cli::{interrupt, units};

/// A leader that was elected in its place makes way after a second.
const TAKEOVER_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The node's id, or `auto` to let the nodes choose again
    #[arg(value_name = "ID", value_parser = parse_choice)]
    choice: Choice,
    #[command(flatten)]
    cluster: ClusterArgs,
}

#[derive(Debug, Clone)]
struct Choice(Option<u32>);

fn parse_choice(text: &str) -> Result<Choice, &'static str> {
    match text {
        "auto" => Ok(Choice(None)),
        id => id.parse().map(|id| Choice(Some(id))).map_err(|_| "write a node's id, or `auto`"),
    }
}

pub(crate) fn run(Args { choice: Choice(id), cluster }: &Args) -> Result<()> {
    let client = cluster.connect()?;
    changed(client.prefer_leader(*id))?;
    let Some(id) = id else { return say!("the nodes choose their leaders again") };
    let mut others = Vec::new();
    let leads_all = || {
        let status = client.status();
        let leader = |shard| best_view(&status, shard).and_then(|view| view.leader);
        others = (0..client.shards()).filter(|&shard| leader(shard) != Some(*id)).collect();
        Ok(others.is_empty().then_some(()))
    };
    if interrupt::wait_for(cluster.timeout.unwrap_or(TAKEOVER_PATIENCE), leads_all)?.is_none() {
        bail!(
            "node {id} is now preferred, but does not lead shard {} yet; it will once it is up and \
             in step",
            units::list(others, ", ")
        );
    }
    say!("node {id} leads every shard, until `htring leader auto`")
}

//! The flags of every command that talks to a cluster.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use htring_io::{Client, ClientBuilder, Config};

use super::exit::usage;
use super::units;
use crate::local::dev;

#[derive(Debug, clap::Args)]
pub(crate) struct ClusterArgs {
    /// The cluster file [default: that of a running `htring dev`]
    #[arg(long, short, env = "HTRING_CONFIG", value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// Log in as this user of the cluster file [default: the default user, or else the first]
    #[arg(long, env = "HTRING_USER", value_name = "NAME")]
    pub(crate) user: Option<String>,
    /// Use this node alone, and do not fail over
    #[arg(long, value_name = "ID")]
    pub(crate) node: Option<u32>,
    /// Give up after the cluster has made no progress for this long [default: 4s]
    #[arg(long, value_name = "TIME", value_parser = units::parse_duration)]
    pub(crate) timeout: Option<Duration>,
}

impl ClusterArgs {
    pub(crate) fn config(&self) -> Result<Config> {
        let path = self.config.clone().or_else(dev::find_running).ok_or_else(|| {
            usage(
                "no cluster to talk to: pass --config FILE, set HTRING_CONFIG, or run `htring dev`",
            )
        })?;
        Ok(Config::load(path)?)
    }

    pub(crate) fn builder(&self, config: &Config) -> ClientBuilder {
        let builder = self.node.into_iter().fold(Client::builder(config), ClientBuilder::node);
        let builder = self.user.iter().fold(builder, ClientBuilder::user);
        self.timeout.into_iter().fold(builder, ClientBuilder::timeout)
    }

    pub(crate) fn connect(&self) -> Result<Client> {
        Ok(self.builder(&self.config()?).connect()?)
    }
}

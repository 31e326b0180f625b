#![doc = include_str!("../README.md")]
//!
//! | Module | Holds |
//! |---|---|
//! | `start`, `threads`, `supervisor` | Starting, watching and stopping a node's threads |
//! | `executor`, `event_loop`, `turn` | One shard's pinned thread, and what it does in each turn |
//! | `clients`, `peers`, `lans` | Its sockets: to clients, to other nodes, and multicast |
//! | [`security`] | Its users, certificate and secrets, and their reloading |
//! | [`service`] | Code that runs beside the shard on its thread, such as the Redis port |
//! | `counters`, `samples`, `metrics`, `live`, `http` | From an event to `/metrics` and the live page. A new metric goes here |

#![forbid(unsafe_code)]

mod backend;
mod clients;
mod counters;
mod directory;
mod error;
mod event_loop;
mod executor;
#[cfg(test)]
mod fixtures;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod http;
mod lans;
mod live;
mod metrics;
mod notices;
mod peers;
mod presence;
mod resources;
mod samples;
pub mod security;
pub mod service;
mod start;
mod supervisor;
mod threads;
mod turn;

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use counters::Spread;
pub use error::NodeError;
pub use metrics::{RedisSample, count_dropped_log_line, report_redis};

use htring_client::Client;
use htring_config::Config;
use htring_core::StateMachine;

use samples::Samples;
use service::{ShardHandle, Starter};
use threads::Threads;

/// One node of a cluster, running on threads of its own. Dropping it stops it.
///
/// ```no_run
/// # fn run<M: htring_core::StateMachine>(machine: fn() -> M) -> Result<(), Box<dyn std::error::Error>> {
/// # use {htring_config::Config, htring_node::Node};
/// let node = Node::start(&Config::load("cluster.toml")?, 1, "data", move |_shard| machine())?;
/// node.wait_until_ready(std::time::Duration::from_secs(30))?;
/// let offset = node.client().append(0, b"hello").wait()?;
/// node.stop()?;
/// # Ok(()) }
/// ```
pub struct Node {
    id: u32,
    client: Client,
    threads: Threads,
}

/// The settings of a [`Node`] that has not started.
#[derive(Debug, Clone)]
#[must_use]
pub struct NodeBuilder {
    config: Config,
    id: u32,
    dir: PathBuf,
    cpus: Option<Vec<usize>>,
    services: Vec<Starter>,
    restrict: Option<security::Restrict>,
}

impl Node {
    /// Starts node `id` of the cluster, with its files in `dir`, which is made if need be.
    ///
    /// `make` is called with a shard's number, on that shard's thread, whenever the shard needs a
    /// new state machine: at the start, and to restore a snapshot into.
    ///
    /// This returns once the ports are bound and the files are open. It does not wait for the other
    /// nodes or for a leader. It raises the process's soft limits on open files and locked memory
    /// to the hard ones.
    pub fn start<M: StateMachine>(
        config: &Config,
        id: u32,
        dir: impl AsRef<Path>,
        make: impl Fn(u32) -> M + Send + Sync + 'static,
    ) -> Result<Self, NodeError> {
        Self::builder(config, id, dir).start(make)
    }

    /// Like [`Node::start`], with more settings.
    pub fn builder(config: &Config, id: u32, dir: impl AsRef<Path>) -> NodeBuilder {
        let (config, dir) = (config.clone(), dir.as_ref().to_owned());
        NodeBuilder { config, id, dir, cpus: None, services: Vec::new(), restrict: None }
    }

    /// A client that prefers this node, and uses the others while this one cannot serve. Every
    /// call gives a clone of the same client.
    pub fn client(&self) -> Client {
        self.client.clone()
    }

    /// Blocks until every shard of this node has a leader and has caught up, which is when
    /// `/readyz` would answer 200. Fails if the node ends, or with the shards that are not ready
    /// once `timeout` has passed. The node then goes on running.
    pub fn wait_until_ready(&self, timeout: Duration) -> Result<(), NodeError> {
        let (supervisor, began) = (&self.threads.supervisor, Instant::now());
        let mut samples = Samples::new(supervisor);
        loop {
            let troubles = samples::troubles(&samples.take(supervisor), supervisor, true);
            supervisor.outcome()?;
            if troubles.is_empty() {
                return Ok(());
            } else if began.elapsed() >= timeout {
                let (id, troubles) = (self.id, troubles.join(", "));
                let message = format!("node {id} is not ready after {timeout:?}: {troubles}");
                return Err(NodeError::failed(message));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Reads the secrets, users and certificates that `config` names, and puts them in force. Its
    /// other settings are ignored. If anything is wrong, nothing changes and the error says what.
    ///
    /// Within a moment, the connections of a user that is gone or has lost a right are closed, and
    /// so are those without TLS if that is now required.
    pub fn reload(&self, config: &Config) -> Result<(), NodeError> {
        Ok(self.threads.supervisor.keyring.reload(Some(config))?)
    }

    /// False once the node has ended by itself. [`Node::stop`] then returns the cause.
    pub fn is_running(&self) -> bool {
        !self.threads.supervisor.is_stopping()
    }

    /// Hands leadership over, finishes the requests in flight and closes the files, within 10 s.
    ///
    /// Returns the error that ended the node, if one did.
    pub fn stop(mut self) -> Result<(), NodeError> {
        self.threads.stop()
    }
}

/// What `htring serve` needs of a [`Node`]. `htring-io` does not offer this trait.
pub trait NodeExt {
    /// Like [`Node::reload`], with what the node's own cluster file says now.
    fn reload_file(&self) -> Result<(), NodeError>;

    /// For each shard, a number that rises with every turn of its event loop. An idle shard takes
    /// many turns a second.
    fn turns(&self) -> Vec<u64>;
}

impl NodeExt for Node {
    fn reload_file(&self) -> Result<(), NodeError> {
        Ok(self.threads.supervisor.keyring.reload(None)?)
    }

    fn turns(&self) -> Vec<u64> {
        self.threads.supervisor.mailboxes.iter().map(|mailbox| mailbox.turns()).collect()
    }
}

impl NodeBuilder {
    /// Pins the shards to these CPUs, in turn. By default they take turns at all the CPUs that the
    /// calling thread may use.
    pub fn cpus(self, cpus: impl IntoIterator<Item = usize>) -> Self {
        Self { cpus: Some(cpus.into_iter().collect()), ..self }
    }

    /// Adds a [`service`]. `start` is called once on each shard's thread, and the future that it
    /// gives runs there. If that ends with an error, the node stops.
    ///
    /// A node that stops waits up to 2 s for these futures, so they should end once
    /// [`ShardHandle::stopping`] does. Their other tasks are dropped when the shard ends.
    pub fn service<F>(mut self, start: impl Fn(ShardHandle) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = std::io::Result<()>> + 'static,
    {
        self.services.push(Starter::new(start));
        self
    }

    /// Starts the node, as [`Node::start`] does.
    pub fn start<M: StateMachine>(
        self,
        make: impl Fn(u32) -> M + Send + Sync + 'static,
    ) -> Result<Node, NodeError> {
        start::start(self, executor::runner(make))
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.id).finish_non_exhaustive()
    }
}

#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod address;
mod builder;
mod credentials;
mod error;
mod node_settings;
mod ports;
mod read;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod tls;
mod users;

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use address::{Address, AddressError, AddressExt};
pub use builder::{ConfigBuilder, NodeConfigBuilder, UserConfigBuilder};
pub use credentials::{CredentialFile, Password, Reveal, Secret};
pub use error::ConfigError;
use htring_wal::SyncMode;
pub use node_settings::{ConfigExt, Group};
pub use tls::{ClientCerts, TlsConfig, TlsMode};
pub use users::{Access, DEFAULT_USER, Rights, User};

use users::UserConfig;

/// Far above any real cluster file, and low enough that a wrong path cannot fill memory.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// A cluster file that has been read and checked.
///
/// Loading one opens none of the files that it names, and resolves no node's name.
#[derive(Clone, Debug)]
pub struct Config {
    path: Option<PathBuf>,
    absolute_path: Option<PathBuf>,
    name: String,
    shards: u32,
    transport: Transport,
    ring_size: Option<u32>,
    max_clients: usize,
    secret_files: Vec<CredentialFile>,
    users: Vec<UserConfig>,
    tls: Option<TlsConfig>,
    insecure: bool,
    storage: Storage,
    streams: Streams,
    kv_memory_bytes: u64,
    redis_mode: RedisMode,
    redis_closes_when_cut_off: bool,
    groups: Vec<Group>,
    nodes: Vec<NodeConfig>,
}

#[derive(Clone, Debug)]
struct Storage {
    sync: SyncMode,
    retention_bytes: Option<u64>,
    retention_age: Option<Duration>,
    segment_bytes: Option<u64>,
}

#[derive(Clone, Debug)]
struct Streams {
    retention_bytes: Option<u64>,
    retention_age: Option<Duration>,
}

/// One `[[node]]` of the cluster file.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    id: u32,
    role: Role,
    row: Option<u32>,
    peer: Vec<Address>,
    client: Address,
    redis: Option<Address>,
    http: Option<Address>,
    /// Bit s is set if the node has shard s.
    followed: u64,
    line: usize,
}

/// How batches travel between nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// One UDP multicast copy for all nodes, with TCP for votes and repairs.
    Multicast,
    /// TCP alone. Nodes pass large batches on for each other.
    Unicast,
}

/// How Redis clients see the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RedisMode {
    /// Each node has one port, which takes every key.
    Standalone,
    /// Each node has a port for each shard, and speaks Redis Cluster.
    Cluster,
}

/// What a node does in the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Votes, and runs the state machine.
    Replica,
    /// Votes, and runs no state machine.
    Acceptor,
    /// Runs the state machine, and never votes.
    Learner,
}

impl Config {
    /// Reads a cluster file. Relative paths in it are relative to the file.
    pub fn load(path: impl AsRef<Path>) -> Result<Config, ConfigError> {
        let path = path.as_ref();
        let read = || {
            let unreadable = |error| ConfigError::new(format!("cannot read the file: {error}"));
            let bytes = text::read_bounded(path, MAX_FILE_BYTES).map_err(unreadable)?;
            // Absolute, so that the credentials are still found after a change of directory.
            let absolute = std::path::absolute(path).map_err(unreadable)?;
            let base_dir = absolute.parent().unwrap_or(Path::new("/"));
            let config = Config::parse(&text::decode(&bytes), base_dir)?;
            Ok(Config { path: Some(path.to_owned()), absolute_path: Some(absolute), ..config })
        };
        read().map_err(|error: ConfigError| error.in_file(Some(path)))
    }

    /// Reads the text of a cluster file. Relative paths in it are relative to `base_dir`.
    pub fn parse(text: &str, base_dir: impl AsRef<Path>) -> Result<Config, ConfigError> {
        read::config(&text::normalize(text), base_dir.as_ref())
    }

    /// Starts on a configuration that is written in code.
    pub fn builder(name: impl Into<String>) -> ConfigBuilder {
        ConfigBuilder::new(name.into())
    }

    /// The cluster's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The number of shards, which are numbered from 0.
    pub fn shards(&self) -> u32 {
        self.shards
    }

    /// How batches travel between nodes.
    pub fn transport(&self) -> Transport {
        self.transport
    }

    /// How many acceptors decide, or `None` for a majority or a grid.
    pub fn ring_size(&self) -> Option<u32> {
        self.ring_size
    }

    /// The nodes, in the order of the file.
    pub fn nodes(&self) -> &[NodeConfig] {
        &self.nodes
    }

    /// The node with this id.
    pub fn node(&self, id: u32) -> Option<&NodeConfig> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// How many connections each `client` and `redis` port of a node takes.
    pub fn max_clients(&self) -> usize {
        self.max_clients
    }

    /// The memory that each shard's key-value store may use.
    pub fn kv_memory_bytes(&self) -> u64 {
        self.kv_memory_bytes
    }

    /// How Redis clients see the cluster.
    pub fn redis_mode(&self) -> RedisMode {
        self.redis_mode
    }

    /// Reads `password_file`, if the cluster has one. Of a list, it reads the first.
    pub fn password(&self) -> Result<Option<Password>, ConfigError> {
        let user = self.users.first().filter(|user| user.name == DEFAULT_USER);
        let password = user.and_then(|user| user.password_files.first()).map(Password::read);
        password.transpose().map_err(|error| self.locate(error))
    }
}

impl NodeConfig {
    /// Starts on a node for [`ConfigBuilder::node`]. Its addresses are written as `HOST:PORT`.
    pub fn builder(id: u32, peer: impl ToString, client: impl ToString) -> NodeConfigBuilder {
        NodeConfigBuilder::new(id, peer.to_string(), client.to_string())
    }

    /// The node's id, which is at least 1.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// What the node does.
    pub fn role(&self) -> Role {
        self.role
    }

    /// Its row, if the nodes that vote form a grid.
    pub fn row(&self) -> Option<u32> {
        self.row
    }

    /// Where other nodes reach shard 0, on each LAN.
    pub fn peer(&self) -> &[Address] {
        &self.peer
    }

    /// Where clients reach shard 0.
    pub fn client(&self) -> &Address {
        &self.client
    }

    /// Where the node serves the Redis protocol. In cluster mode, that is for shard 0.
    pub fn redis(&self) -> Option<&Address> {
        self.redis.as_ref()
    }

    /// Where the node serves `/metrics`, `/healthz` and `/readyz`.
    pub fn http(&self) -> Option<&Address> {
        self.http.as_ref()
    }

    /// Whether the node has this shard. Only a learner can leave one out.
    pub fn follows(&self, shard: u32) -> bool {
        self.followed.checked_shr(shard).is_some_and(|bits| bits & 1 == 1)
    }
}

/// A setting that is one of a few words.
trait Keyword: Copy + PartialEq + 'static {
    const WORDS: &'static [(&'static str, Self)];

    fn word(self) -> &'static str {
        Self::WORDS.iter().find(|(_, value)| *value == self).expect("every value has a word").0
    }
}

impl Keyword for Transport {
    const WORDS: &'static [(&'static str, Self)] =
        &[("multicast", Self::Multicast), ("unicast", Self::Unicast)];
}

impl Keyword for RedisMode {
    const WORDS: &'static [(&'static str, Self)] =
        &[("standalone", Self::Standalone), ("cluster", Self::Cluster)];
}

impl Keyword for Role {
    const WORDS: &'static [(&'static str, Self)] =
        &[("replica", Self::Replica), ("acceptor", Self::Acceptor), ("learner", Self::Learner)];
}

impl Keyword for SyncMode {
    const WORDS: &'static [(&'static str, Self)] = SyncMode::NAMED;
}

macro_rules! display_as_keyword {
    ($($type:ty),*) => {$(
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.word())
            }
        }
    )*};
}

display_as_keyword!(Transport, RedisMode, Role, Access, TlsMode, ClientCerts);

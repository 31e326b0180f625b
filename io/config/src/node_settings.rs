//! The settings that only htring's own crates read.

use std::net::SocketAddrV4;
use std::path::Path;

use htring_wal::SyncMode;

use crate::{Config, ConfigError, NodeConfig, Secret};

/// One `[[lan]]` of the cluster file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    /// Shard 0's.
    pub address: SocketAddrV4,
    /// The receive buffer to ask for, as the kernel counts it.
    pub buffer_bytes: usize,
}

impl Group {
    /// The buffer of a `[[lan]]` without `socket_buffer`.
    pub const DEFAULT_BUFFER_BYTES: usize = 8 << 20;

    /// Where a shard multicasts. Its last byte and its port are higher by the shard's number. In
    /// the first release all shards have one IP address, which is what `shared` asks for.
    pub fn of_shard(&self, shard: u32, shared: bool) -> SocketAddrV4 {
        let [a, b, c, last] = self.address.ip().octets();
        let last = if shared { last } else { last.wrapping_add(shard as u8) };
        SocketAddrV4::new([a, b, c, last].into(), self.address.port() + shard as u16)
    }
}

/// What a node needs of its [`Config`].
///
/// `htring-io` offers `Config` and not this trait, so these methods may change between releases.
pub trait ConfigExt {
    /// Reads `secret_file`, if the cluster has one. Only nodes need to be allowed to.
    fn secret(&self) -> Result<Option<Secret>, ConfigError>;

    /// Where `secret_file` and `password_file` are.
    fn credential_paths(&self) -> impl Iterator<Item = &Path>;

    /// The multicast group on each LAN; empty with the unicast transport.
    fn groups(&self) -> &[Group];

    /// The number of LANs, which is how many `peer` addresses every node has.
    fn lan_count(&self) -> usize;

    /// How the log is made durable.
    fn sync(&self) -> SyncMode;
    /// Whether a node that cannot commit closes its Redis connections.
    fn redis_closes_when_cut_off(&self) -> bool;

    /// How much of each shard's log is kept, or `None` for all of it.
    fn retention_bytes(&self) -> Option<u64>;

    /// The size of a log segment, a multiple of 4 KiB, if the file sets it.
    fn segment_bytes(&self) -> Option<u64>;

    /// Whether the nodes may listen beyond loopback without credentials.
    fn insecure(&self) -> bool;

    /// Like [`Config::node`], with an error that lists the ids there are.
    fn require_node(&self, id: u32) -> Result<&NodeConfig, ConfigError>;

    /// Refuses a node that would listen beyond loopback unprotected. Resolves its names.
    fn check_exposure(&self, id: u32) -> Result<(), ConfigError>;
}

impl ConfigExt for Config {
    fn secret(&self) -> Result<Option<Secret>, ConfigError> {
        let secret = self.secret_file.as_ref().map(Secret::read).transpose();
        secret.map_err(|error| error.in_file(self.path.as_deref()))
    }

    fn credential_paths(&self) -> impl Iterator<Item = &Path> {
        self.secret_file.iter().chain(&self.password_file).map(|file| file.path.as_path())
    }

    fn groups(&self) -> &[Group] {
        &self.groups
    }

    fn lan_count(&self) -> usize {
        self.nodes[0].peer.len()
    }

    fn sync(&self) -> SyncMode {
        self.storage.sync
    }

    fn redis_closes_when_cut_off(&self) -> bool {
        self.redis_closes_when_cut_off
    }

    fn retention_bytes(&self) -> Option<u64> {
        self.storage.retention_bytes
    }

    fn segment_bytes(&self) -> Option<u64> {
        self.storage.segment_bytes
    }

    fn insecure(&self) -> bool {
        self.insecure
    }

    fn require_node(&self, id: u32) -> Result<&NodeConfig, ConfigError> {
        self.node(id).ok_or_else(|| {
            let ids: Vec<_> = self.nodes.iter().map(|node| node.id.to_string()).collect();
            ConfigError::new(format!("there is no node {id}; the ids are {}", ids.join(", ")))
                .in_file(self.path.as_deref())
        })
    }

    fn check_exposure(&self, id: u32) -> Result<(), ConfigError> {
        let node = self.require_node(id)?;
        let missing = match (&self.secret_file, &self.password_file) {
            _ if self.insecure() => return Ok(()),
            (Some(_), Some(_)) => return Ok(()),
            (None, Some(_)) => "`secret_file`",
            (Some(_), None) => "`password_file`",
            (None, None) => "`secret_file` and `password_file`",
        };
        let refuse = |message| ConfigError::at(node.line, message).in_file(self.path.as_deref());
        for address in node.peer.iter().chain([&node.client]).chain(&node.redis).chain(&node.http) {
            let resolved = address.resolve().map_err(|error| refuse(error.to_string()))?;
            if !resolved.ip().to_canonical().is_loopback() {
                return Err(refuse(format!(
                    "node {id} would listen on {address}, beyond loopback, without {missing}; add \
                     what is missing at the top of the file, or `insecure = true` if everyone on \
                     that network may read and write the log"
                )));
            }
        }
        Ok(())
    }
}

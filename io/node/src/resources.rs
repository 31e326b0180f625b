//! What a shard is given to run on: its ports, keys and directory. It outlasts a rejoin.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use htring_config::{Address, AddressExt, Config, ConfigExt, NodeConfig, Role};
use htring_core::interface::{Settings, Socket};
use htring_core::membership::VoterSlot;
use htring_core::types::NodeId;
use htring_net::tcp;

use crate::NodeError;
use crate::peers::address_of;
use crate::security::{Keyring, Restrict};

pub(super) struct ShardResources {
    pub(super) config: Arc<Config>,
    pub(super) node: NodeConfig,
    pub(super) shard: u32,
    pub(super) dir: PathBuf,
    pub(super) keyring: Arc<Keyring>,
    pub(super) restrict: Option<Restrict>,
    /// One of each for each LAN.
    pub(super) peer_ips: Vec<IpAddr>,
    pub(super) peer_listeners: Vec<socket2::Socket>,
    pub(super) client_listener: socket2::Socket,
}

impl ShardResources {
    /// Binds the ports of every shard that `node` has.
    pub(super) fn bind_all(
        config: &Config,
        node: &NodeConfig,
        dir: &Path,
        (keyring, restrict): (&Arc<Keyring>, Option<Restrict>),
    ) -> Result<Vec<Self>, NodeError> {
        let config = Arc::new(config.clone());
        let peer_ips = node.peer().iter().map(resolve).collect::<Result<Vec<_>, _>>()?;
        let client_ip = resolve(node.client())?;
        let resources = |shard| {
            let peer =
                |(address, &ip): (&Address, _)| listen("peer", &address.for_shard(shard), ip);
            Ok(Self {
                config: config.clone(),
                node: node.clone(),
                shard,
                dir: dir.join(format!("shard-{shard}")),
                keyring: keyring.clone(),
                restrict,
                peer_ips: peer_ips.clone(),
                peer_listeners: node
                    .peer()
                    .iter()
                    .zip(&peer_ips)
                    .map(peer)
                    .collect::<Result<_, _>>()?,
                client_listener: listen("client", &node.client().for_shard(shard), client_ip)?,
            })
        };
        (0..config.shards()).filter(|&shard| node.follows(shard)).map(resources).collect()
    }

    pub(super) fn settings(&self, sockets: Vec<Socket>) -> Settings {
        let nodes = || self.config.nodes().iter();
        let slot = |node: &NodeConfig| VoterSlot {
            row: node.row(),
            ..VoterSlot::new(NodeId(node.id()), address_of(node))
        };
        let mut listed: Vec<_> =
            nodes().filter(|node| node.role() != Role::Learner).map(slot).collect();
        listed.sort_by_key(|slot| slot.node);
        let peers = nodes().filter(|node| node.id() != self.node.id() && node.follows(self.shard));
        Settings {
            level: htring_core::membership::Level::LATEST,
            shard: self.shard,
            shards: self.config.shards(),
            listed,
            ring_size: self.config.ring_size(),
            peers: peers.map(|node| NodeId(node.id())).collect(),
            lans: self.config.lan_count(),
            sockets,
            entropy: getrandom::u64().expect("the kernel gives random bytes"),
        }
    }
}

pub(super) fn resolve(address: &Address) -> Result<IpAddr, NodeError> {
    Ok(address.resolve().map_err(NodeError::failed)?.ip())
}

/// `key` is the setting that names the address.
pub(super) fn listen(
    key: &str,
    address: &Address,
    ip: IpAddr,
) -> Result<socket2::Socket, NodeError> {
    tcp::listen(SocketAddr::new(ip, address.port())).map_err(|error| {
        NodeError::failed(match error.kind() {
            std::io::ErrorKind::AddrInUse => format!(
                "the `{key}` port {address} is already in use; stop the process that holds it, or \
                 change the port"
            ),
            _ => format!("cannot listen on the `{key}` port {address}: {error}"),
        })
    })
}

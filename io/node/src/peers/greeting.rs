//! What two nodes tell each other about themselves when one connects.

use std::ops::RangeInclusive;

use htring_config::{Address, NodeConfig};
use htring_core::membership::Level;
use htring_core::types::{Incarnation, Lan, Member, NodeId, Origin};
use htring_net::secure::{DatagramKey, NOISE_VERSION, Salt, Sender};
use serde::{Deserialize, Serialize};

/// One of the one-way connections to or from a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Line {
    pub(super) node: NodeId,
    pub(super) lan: Lan,
    /// Whether it carries the messages that can be large.
    pub(super) bulk: bool,
}

/// The dialer's greeting, and also the listener's answer. It is JSON so that it can gain fields.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Greeting {
    node: u32,
    nonce: u64,
    #[serde(rename = "run")]
    incarnation: u64,
    shards: u32,
    /// As in [`address_of`].
    pub(super) address: String,
    salt: Salt,
    /// The generation and the root of its datagrams' keys. Only a dialer sends it, through Noise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key: Option<(u8, [u8; 32])>,
    to: u32,
    lan: u8,
    bulk: bool,
    /// Whether it sends acks, and wants them. Release 0.1.0 does neither.
    #[serde(default)]
    pub(super) acks: bool,
    /// The highest feature level that its release has. Release 0.1.0 names none.
    #[serde(default)]
    level: Option<u16>,
    /// The level that the shard is at, which this node asks of others.
    #[serde(skip)]
    pub(super) required: Level,
}

impl Greeting {
    pub(super) fn new(origin: Origin, shards: u32, node: &NodeConfig, sender: Sender) -> Self {
        let Origin {
            member: Member { node: NodeId(id), nonce },
            incarnation: Incarnation(incarnation),
        } = origin;
        Self {
            node: id,
            nonce,
            incarnation,
            shards,
            address: address_of(node),
            salt: sender.salt,
            key: sender.key.map(|key| (key.generation, key.root)),
            to: 0,
            lan: 0,
            bulk: false,
            acks: true,
            level: Some(Level::LATEST.0),
            required: Level::FIRST,
        }
    }

    /// The versions of the peer protocol that this node speaks now. Two nodes use the highest that
    /// they share, so a release that also speaks the one before can be rolled in one node at a time.
    pub(super) fn versions(&self) -> RangeInclusive<u16> {
        (if self.required >= Level::NOISE { NOISE_VERSION } else { 1 })..=NOISE_VERSION
    }

    pub(super) fn sender(&self) -> Sender {
        let key = self.key.map(|(generation, root)| DatagramKey { generation, root });
        Sender { salt: self.salt, key }
    }

    pub(super) fn set_key(&mut self, key: Option<DatagramKey>) {
        self.key = key.map(|key| (key.generation, key.root));
    }

    pub(super) fn origin(&self) -> Origin {
        Origin {
            member: Member { node: NodeId(self.node), nonce: self.nonce },
            incarnation: Incarnation(self.incarnation),
        }
    }

    pub(super) fn level(&self) -> Level {
        self.level.map_or(Level::FIRST, Level)
    }

    /// The connection as its receiver sees it.
    pub(super) fn line(&self) -> Line {
        Line { node: NodeId(self.node), lan: Lan(self.lan), bulk: self.bulk }
    }

    pub(super) fn encode(&self, line: Line) -> Vec<u8> {
        Self { key: None, ..self.clone() }.encode_with_key(line)
    }

    pub(super) fn encode_with_key(&self, line: Line) -> Vec<u8> {
        let addressed = Self { to: line.node.0, lan: line.lan.0, bulk: line.bulk, ..self.clone() };
        serde_json::to_vec(&addressed).expect("plain data")
    }

    /// Reads the other side's greeting, or says why the two do not belong together.
    pub(super) fn meet(&self, bytes: &[u8]) -> Result<Self, String> {
        let theirs: Self =
            serde_json::from_slice(bytes).map_err(|_| "the greeting is malformed")?;
        let (id, other) = (self.node, theirs.node);
        let lans = |greeting: &Self| peer_addresses(&greeting.address).len();
        let cause = if theirs.shards != self.shards {
            format!("node {other} has shards = {} and node {id} has {}", theirs.shards, self.shards)
        } else if lans(&theirs) != lans(self) || usize::from(theirs.lan) >= lans(self) {
            format!("node {other} is on {} LANs and node {id} on {}", lans(&theirs), lans(self))
        } else if theirs.to != id || other == id {
            format!("node {other} expects node {} at the address of node {id}", theirs.to)
        } else if theirs.level() < self.required {
            let level = self.required;
            return Err(format!(
                "the cluster is at feature level {level}, which the release of node {other} lacks; \
                 upgrade that node"
            ));
        } else {
            return Ok(theirs);
        };
        Err(format!("{cause}; give both nodes the same cluster file"))
    }
}

/// A node's addresses for shard 0 as text, which is how the membership holds them too.
pub(crate) fn address_of(node: &NodeConfig) -> String {
    let peers: Vec<_> = node.peer().iter().map(Address::to_string).collect();
    format!("{};{}", peers.join(","), node.client())
}

/// The `peer` addresses in such a text; none if it is malformed.
pub(super) fn peer_addresses(text: &str) -> Vec<Address> {
    let peers = text.split(';').next().unwrap_or_default();
    peers.split(',').map(str::parse).collect::<Result<_, _>>().unwrap_or_default()
}

//! What passes between a shard and the event loop that drives it.

use std::time::Duration;

use htring_core::interface::{Event, Settings};
use htring_core::types::{ClientId, Lan, NodeId};
use htring_core::wire::client::Response;
use htring_core::wire::log::Entry;
use htring_core::wire::peer::Message;
use htring_wal::SyncMode;

use crate::event::StoreEvent;
use crate::store::ShardError;

/// What a shard needs to know of the cluster file.
#[derive(Debug, Clone)]
pub struct Options {
    /// The cluster's name.
    pub name: String,
    /// This node.
    pub node: NodeId,
    /// For the replica. Its entropy also makes a new member's nonce.
    pub core: Settings,
    /// How the log is made durable.
    pub sync: SyncMode,
    /// `None` keeps all records.
    pub retention_bytes: Option<u64>,
    /// Older records go, however few there are.
    pub retention_age: Option<Duration>,
    /// `None` fits it to the retention and the disk.
    pub segment_bytes: Option<u64>,
}

impl Options {
    /// Whether the cluster can go on, and rebuild this node, if it forgets all it knows.
    pub(crate) fn has_other_acceptors(&self) -> bool {
        self.core.listed.iter().any(|slot| slot.node != self.node)
    }

    /// Whether no other node has a copy of the shard.
    pub(crate) fn is_alone(&self) -> bool {
        self.core.peers.is_empty()
    }
}

/// What a shard asks of its driver, or tells it.
#[derive(Debug, Clone)]
pub enum Effect {
    /// A message, which may be lost.
    Send {
        /// The receiver.
        to: NodeId,
        /// The LAN to use.
        lan: Lan,
        /// What to send.
        message: Message,
    },
    /// The one answer to a request.
    Reply(ClientId, Response),
    /// News of the protocol.
    Event(Event),
    /// The state machine has touched this name. `None` stands for all names.
    Wake(Option<Vec<u8>>),
    /// News of the files.
    Store(StoreEvent),
    /// An entry that has just been delivered or replayed.
    Delivered(Entry),
    /// The files are set aside and the tasks have ended. Drop the connections and open the shard
    /// again, with new entropy.
    Rejoin,
    /// The shard does nothing more.
    Failed(ShardError),
}

/// Who has asked for entries, pages or records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Asker {
    Peer(NodeId, Lan),
    Client(ClientId),
}

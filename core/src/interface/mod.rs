//! What passes between a replica and its driver.

mod event;
mod outbox;

pub use event::{Event, Severity};
pub(crate) use outbox::Outbox;

use crate::membership::{Level, Membership, VoterSlot};
use crate::types::{
    Ballot, BitSet, ClientId, ClusterId, Incarnation, Instance, Lan, Member, NodeId, Origin, Skew,
    Time, WriteId,
};
use crate::wire::batch::Batch;
use crate::wire::client::{ChangeMembers, Query, Response, Submit};
use crate::wire::log::{Entry, Vote};
use crate::wire::peer::{Message, NodeState};

/// What the cluster file and the host say. After forming, the log's membership overrules `listed`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Settings {
    pub shard: u32,
    pub shards: u32,
    /// The acceptors in the cluster file, without nonces, in the order of their ids.
    pub listed: Vec<VoterSlot>,
    pub ring_size: Option<u32>,
    /// The other nodes in the cluster file that have this shard.
    pub peers: Vec<NodeId>,
    pub lans: usize,
    /// One for each LAN, or none with the unicast transport.
    pub sockets: Vec<Socket>,
    /// The highest level that this node has. Tests lower it to play an older release.
    pub level: Level,
    /// Fresh randomness, for the incarnation, the numbers of questions and a new cluster's id.
    pub entropy: u64,
}

impl Settings {
    /// Sums up what the initial members must agree on.
    pub(crate) fn listing(&self) -> u32 {
        let words = self.listed.iter().map(|slot| slot.node.0).chain(self.ring_size.or(Some(0)));
        let words = words.chain(self.listed.iter().filter_map(|slot| slot.row));
        crc32fast::hash(&words.flat_map(u32::to_le_bytes).collect::<Vec<_>>())
    }

    /// The number for this incarnation's `serial`th question of some kind. An answer can outlive a
    /// restart or a wipe, so numbers that began at 1 would match it to the wrong question.
    pub fn question(&self, serial: u64) -> u64 {
        self.entropy.wrapping_mul(0xD6E8_FEB8_6659_FD93).wrapping_add(serial)
    }
}

/// The multicast socket on one LAN.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Socket {
    /// The most bytes of ours that one datagram carries.
    pub fragment_bytes: usize,
    /// The receive buffer, as the kernel reports it.
    pub buffer_bytes: u32,
}

/// What a member must never forget, besides its votes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct HardState {
    /// `None` while the member is blank.
    pub cluster: Option<ClusterId>,
    pub incarnation: Incarnation,
    pub promised: Ballot,
}

/// A vote with the batches that it needs. Those that were delivered earlier are left out.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct AcceptedEntry {
    pub vote: Vote,
    pub batches: Vec<Batch>,
}

impl From<Entry> for AcceptedEntry {
    fn from(Entry { decision, batches }: Entry) -> Self {
        let (instance, ballot) = (decision.before.instance, decision.ballot);
        Self { vote: Vote { instance, ballot, value: decision.value }, batches }
    }
}

/// What the shard's files held at the start.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Recovered {
    pub member: Member,
    pub hard_state: HardState,
    /// The latest vote in each instance that has no stored entry.
    pub votes: Vec<AcceptedEntry>,
}

/// Work for the store. It takes effect in order: a prefix of the operations survives a crash.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum StorageOp {
    HardState(HardState),
    Vote(AcceptedEntry),
    /// The next delivered entry. It needs no sync of its own.
    Entry(Entry),
    /// Make all earlier operations durable, then answer with [`Input::Durable`].
    Sync(WriteId),
}

/// The state of the store, as far as the protocol cares.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Storage {
    /// The first instance that it can serve.
    pub first: Instance,
    /// It holds all of the retained log that its peers have to give.
    pub complete: bool,
    /// Space is short: clients' writes are refused.
    pub low: bool,
    /// It takes no votes or entries now, for lack of space or because too many wait for the disk.
    pub blocked: bool,
    /// An entry that it has fetched waits for the disk to find room.
    pub starved: bool,
    /// It holds a former member's files. Bootstrapping a cluster would hide the loss of the old
    /// one.
    pub successor: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[expect(clippy::large_enum_variant, reason = "a box would allocate for every message")]
pub enum Input {
    /// A message that came over TCP.
    Message {
        from: Origin,
        lan: Lan,
        message: Message,
    },
    /// The node closed or reset its connection to us, so its process has probably died.
    Reset(Origin),
    /// Bytes have arrived on the connection for large messages.
    Progress {
        from: NodeId,
        lan: Lan,
        bytes: usize,
    },
    Submit(ClientId, Submit),
    Query(ClientId, Query),
    /// A query of this node's own state, which may be stale. It needs no leader.
    LocalQuery(ClientId, Query),
    ChangeMembers(ClientId, ChangeMembers),
    ClientGone(ClientId),
    /// Asks for [`Output::Fresh`] with this number.
    Refresh(u64),
    /// A reader waits for the shard's time to reach this. Repeat it every 50 ms while it waits.
    WantTime(Time),
    /// This sync and all before it are done.
    Durable(WriteId),
    Storage(Storage),
    /// Hand leadership over and refuse new requests.
    Stop,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Output {
    /// It may be lost, as when the connection is down or its queue is full.
    Send {
        to: NodeId,
        lan: Lan,
        message: Message,
    },
    Store(StorageOp),
    Reply(ClientId, Response),
    /// All that was acknowledged before the [`Input::Refresh`] is delivered here; or, if not
    /// `reached`, no leader could vouch for that.
    Fresh {
        number: u64,
        reached: bool,
    },
    Event(Event),
    /// The state machine has touched this name. `None` stands for all names.
    Wake(Option<Vec<u8>>),
    /// The replica does nothing more.
    Halt(Halt),
}

/// Why a replica cannot go on.
#[derive(Debug, Clone, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Halt {
    /// The driver sets the files aside and starts a new member.
    #[error("node {0} remembers a later start of this node, so the directory is an old copy")]
    Stale(NodeId),
    /// The driver removes the files, which hold nothing else, and starts a new member.
    #[error("the cluster that this node began to join was given up before it took any write")]
    Abandoned,
    #[error("the directory belongs to another cluster than those of the other nodes")]
    OtherCluster,
    #[error("what this node delivered before instance {0} differs from what the others did")]
    Diverged(Instance),
    #[error(
        "the state machine's state before instance {0} differs from that of most replicas, so \
         either it is not deterministic or this host has damaged it; empty the data directory to \
         rebuild this node"
    )]
    StateDiverged(Instance),
    #[error("the cluster is at feature level {0}, which this release lacks; upgrade this node")]
    TooOld(Level),
    #[error("the cluster formed with {formed}, but the cluster file has {file}; put it back")]
    RingSize { formed: String, file: String },
    #[error(
        "the acceptors, their rows or the `ring_size` in the cluster file differ from the other \
         nodes'; give every node the same file"
    )]
    Listing,
}

/// A peer that decided entries and snapshots can be fetched from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Source {
    pub node: NodeId,
    pub lan: Lan,
    /// Its log as of its last heartbeat.
    pub first: Instance,
    pub delivered: Instance,
    pub has_machine: bool,
    pub complete: bool,
}

/// How a replica sees its shard.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// `None` until a formed cluster's membership has been delivered.
    pub membership: Option<Membership>,
    /// Whether the member belongs to no cluster yet.
    pub blank: bool,
    pub leader: Option<NodeId>,
    pub voting: bool,
    pub ring: Vec<NodeId>,
    pub broadcasts: BitSet,
    /// Whether multicast reaches this node on any LAN.
    pub multicast: bool,
    /// Acceptors whose nodes are back without their files.
    pub lost: Vec<NodeId>,
    /// How many decided instances this node has yet to deliver.
    pub lag: u64,
    /// It has taken over a second to deliver what it knew to be decided.
    pub late: bool,
    /// Its disk holds up a sync, or takes no writes.
    pub stalled: bool,
    pub digest: u32,
    /// How far this node's clock is ahead of the median of the voters' clocks.
    pub clock_ahead_micros: i64,
    /// Those that it reaches, and that are of no other cluster.
    pub peers: Vec<PeerReport>,
    pub warnings: Vec<String>,
}

/// Another node, as of its last heartbeat.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PeerReport {
    pub node: NodeId,
    pub state: NodeState,
    pub voting: bool,
    /// How many instances it was behind this node.
    pub lag: u64,
    /// How far its clock is off, if it is wrong.
    pub skew: Option<Skew>,
}

//! The messages between the nodes of a shard. The driver knows who sent each.

use std::fmt;

use bytes::Bytes;
use rkyv::{Archive, Deserialize, Serialize};

use super::WireError;
use super::batch::Batch;
use super::frame::{Body, Frame, Payload, bodies, kinds};
use super::log::{Decision, LogPosition, Value, Vote};
use crate::archive::{Fixed, as_is};
use crate::blobs::BlobId;
use crate::membership::{Change, Level};
use crate::types::{
    Ballot, BatchId, BitSet, ClusterId, Incarnation, Instance, Lan, NodeId, Origin, Time,
};

/// What a leader tells about its term.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Term {
    pub ballot: Ballot,
    /// The broadcaster of each LAN.
    #[rkyv(with = Fixed)]
    pub broadcasters: Vec<NodeId>,
    /// The LAN that carries the proposals.
    pub lan: Lan,
    /// The voters that closed the ring last, the leader among them.
    pub ring: BitSet,
}

/// Why a node would make a poor leader, from the mildest reason to the gravest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[derive(Archive, Serialize, Deserialize)]
pub enum Impairment {
    #[default]
    None,
    DiskFull,
    Lagging,
    Stalled,
    /// It reaches too few acceptors to be elected.
    CutOff,
    Stopping,
}

/// What is said of such a node, after its name.
impl fmt::Display for Impairment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "is well",
            Self::DiskFull => "has a disk that is nearly full",
            Self::Lagging => "is catching up",
            Self::Stalled => "has a disk that has stalled",
            Self::CutOff => "reaches too few acceptors",
            Self::Stopping => "is stopping",
        })
    }
}

/// What a node tells its peers at once when it changes, and not only with the next heartbeat.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct NodeState {
    pub cluster: Option<ClusterId>,
    /// Sums up the acceptors and the `ring_size` in its cluster file. Initial members must agree on
    /// it.
    #[rkyv(with = Fixed)]
    pub listing: u32,
    /// Set while it leads.
    pub term: Option<Term>,
    /// The LANs on which it hears no multicast.
    pub deaf: BitSet,
    pub has_machine: bool,
    /// Its cluster file makes it an acceptor.
    pub may_vote: bool,
    /// It has replayed its own log, and takes part in the protocol.
    pub ready: bool,
    /// It holds the whole retained log.
    pub complete: bool,
    pub disk_full: bool,
    /// It has set a former member's files aside, so it bootstraps no cluster.
    pub successor: bool,
    pub impairment: Impairment,
}

/// A state machine's digest, after all instances below `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct StateDigest {
    pub end: Instance,
    #[rkyv(with = Fixed)]
    pub digest: u64,
}

as_is!(NodeState, StateDigest, Propose);

const EXTENSION_KIND: u8 = 35;

impl Payload for Option<HeartbeatExtension> {
    fn write(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|extension| extension.encode(EXTENSION_KIND, out));
    }

    fn read(mut bytes: Bytes) -> Result<Self, WireError> {
        while !bytes.is_empty() {
            let frame = Frame::split_from(&mut bytes)?;
            if frame.kind() == EXTENSION_KIND {
                return HeartbeatExtension::decode(frame).map(Some);
            }
        }
        Ok(None)
    }
}

bodies! {
    /// Goes to every peer, over TCP, on every LAN.
    struct Heartbeat {
        /// Orders the heartbeats of one incarnation.
        serial: u64,
        /// The incarnation that the sender's directory held when it started.
        previous_incarnation: Incarnation,
        /// The receiver, if the sender hears it on this LAN. A link must work both ways.
        hears: Option<Origin>,
        /// The link counts as down if no other heartbeat follows within this time.
        valid_ms: u32,
        node_state: NodeState,
        delivered: Instance,
        digest: u32,
        /// The first instance that it can serve.
        first: Instance,
        /// Its state machine's, for a leader that has none.
        deadline: Option<Time>,
    } + extension: Option<HeartbeatExtension>;

    /// What a heartbeat has told since level 2. It travels as a frame in the payload of a
    /// [`Heartbeat`], which the first release ignores. Later levels can add frames of other kinds.
    struct HeartbeatExtension {
        /// The highest that its release has.
        level: Level,
        clock: Time,
        state: Option<StateDigest>,
        /// The sender's monotonic clock, in microseconds.
        sent_at: u64,
        /// The `sent_at` of the receiver's last heartbeat, plus the time since that arrived.
        echo: Option<u64>,
        /// How far the sender is from a deciding quorum. It is 0 on a LAN, and `None` until it has
        /// been measured.
        remoteness: Option<u32>,
        /// All instances below this are on its disk.
        synced: Instance,
    }

    /// Asks for [`Padding`], to see whether large messages pass.
    struct Probe {
        /// The receiver should ask in turn.
        mutual: bool,
    }

    struct Padding {} + bytes: Bytes;

    /// The receiver started from an old copy of its directory, so it has forgotten promises.
    struct Stale {
        origin: Origin,
    }

    /// Asks a broadcaster to multicast batches.
    struct Forward {
        lan: Lan,
    } + batches: Vec<Batch>;

    /// One batch for the receiver, which passes it on to the next of `hops`.
    struct Relay {
        lan: Lan,
        hops: Vec<NodeId>,
    } + batches: Vec<Batch>;

    /// Tells a coordinator that its batch has come this far along the chain.
    struct Relayed {
        id: BatchId,
    }

    /// Asks whether an election would be welcome. It binds nobody.
    struct PreVote {
        epoch: u64,
        attempt: u64,
    }

    struct PreVoteGranted {
        attempt: u64,
        promised: Ballot,
    }

    /// Phase 1A, for all undecided instances.
    struct Prepare {
        ballot: Ballot,
    }

    /// Phase 1B.
    struct Promise {
        ballot: Ballot,
        /// All instances below this are decided, and `votes` leaves them out.
        decided: Instance,
        votes: Vec<Vote>,
    }

    /// The sender has promised a higher ballot than the one it was sent.
    struct Nack {
        promised: Ballot,
    }

    /// Proposals for consecutive instances, and the latest decisions.
    struct Propose {
        ballot: Ballot,
        first: Instance,
        values: Vec<Value>,
        /// All instances below this are decided.
        decided: Instance,
    }

    /// Phase 2A and 2B, going round the ring.
    struct Token {
        proposal: Propose,
        /// Who holds durable votes in this ballot for all undecided instances up to the end of
        /// the proposal.
        voters: BitSet,
        /// Return it to the leader without passing it on.
        direct: bool,
    }

    /// Tells the previous hop that a token has been passed on.
    struct Passed {
        ballot: Ballot,
        end: Instance,
    }

    /// Asks the leader for its proposals from `first` on.
    struct FetchProposals {
        first: Instance,
    }

    struct FetchBatches {
        ids: Vec<BatchId>,
    }

    /// Asks the leader how far reads must wait.
    struct ReadIndex {
        incarnation: Incarnation,
        round: u64,
    }

    struct ReadIndexReply {
        incarnation: Incarnation,
        round: u64,
        decided: Instance,
        clock: Time,
    }

    /// Asks an acceptor whether `ballot` is still the highest.
    struct Confirm {
        ballot: Ballot,
        round: u64,
    }

    struct Confirmed {
        ballot: Ballot,
        round: u64,
    }

    /// Asks the leader to move the shard's time to `time` at least.
    struct Stamp {
        time: Time,
    }

    /// Asks the leader for a change. It lapses with its epoch, so a late copy undoes nothing.
    struct RequestChange {
        epoch: u64,
        change: Change,
    }

    /// Gives a broadcaster credit, and names the fragments that were lost.
    struct Receipt {
        incarnation: Incarnation,
        lan: Lan,
        /// All fragments below this have arrived.
        complete: u64,
        /// All fragments below this have arrived or are lost.
        seen: u64,
        /// The size of the receiver's socket buffer.
        buffer_bytes: u32,
        /// Ranges of fragments: the first and the end.
        lost: Vec<[u64; 2]>,
    }

    /// Lost fragments, over TCP.
    struct Repair {
        lan: Lan,
        /// The fragments below this can no longer be repaired.
        kept: u64,
    } + fragments: super::packed::Packed;

    /// Asks for decided entries from `first` on, and below `end`.
    struct FetchEntries {
        id: u64,
        first: Instance,
        end: Instance,
        max_bytes: u32,
    }

    /// Answers [`FetchEntries`]. It is empty if the sender lacks the first entry.
    struct EntryRange {
        id: u64,
        /// The sender's log: where it starts, and the end of what it has delivered.
        first: LogPosition,
        end: Instance,
        decisions: Vec<Decision>,
    } + batches: Vec<Batch>;

    /// Asks for a page of the snapshot at `instance`, or with `None` of the latest one.
    struct FetchPage {
        id: u64,
        instance: Option<Instance>,
        page: u32,
        /// With `None`: a snapshot older than this is of no use, so the receiver makes a new one.
        at_least: Instance,
    }

    /// Asks for a page of a blob.
    struct FetchBlob {
        id: u64,
        blob: BlobId,
        page: u32,
        /// The snapshot that the asker is copying, which the receiver then keeps for a while.
        snapshot: Option<Instance>,
    }

    /// Answers [`FetchPage`] and [`FetchBlob`]. `pages` is 0 if the sender has no such file now.
    struct Page {
        id: u64,
        log_position: LogPosition,
        page: u32,
        pages: u32,
    } + bytes: Bytes;
}

kinds! {
    enum Message {
        1 => Batch,
        8 => Heartbeat,
        9 => Stale,
        10 => Forward,
        11 => PreVote,
        12 => PreVoteGranted,
        14 => Prepare,
        15 => Promise,
        16 => Nack,
        17 => Propose,
        18 => Token,
        19 => Passed,
        20 => FetchProposals,
        21 => FetchBatches,
        22 => ReadIndex,
        23 => ReadIndexReply,
        24 => Confirm,
        25 => Confirmed,
        26 => Stamp,
        27 => RequestChange,
        29 => Receipt,
        30 => Repair,
        31 => FetchEntries,
        32 => EntryRange,
        33 => FetchPage,
        34 => Page,
        36 => Probe,
        37 => Padding,
        38 => Relay,
        39 => Relayed,
        41 => FetchBlob,
    }
}

impl Message {
    /// Whether it can be large. Such messages get a connection of their own, so that votes and
    /// heartbeats never queue behind them.
    pub fn is_bulk(&self) -> bool {
        use Message::{Batch, EntryRange, Forward, Padding, Page, Relay, Repair};
        matches!(
            self,
            Batch(_) | Forward(_) | Relay(_) | Repair(_) | EntryRange(_) | Page(_) | Padding(_)
        )
    }
}

impl FetchPage {
    /// In place of a page: only whether there is such a snapshot, for which the answer has `pages`.
    pub const LOOK: u32 = u32::MAX;
}

impl NodeState {
    /// Whether the node would hold up a token or a batch that went through it.
    pub(crate) fn is_slow(&self) -> bool {
        self.impairment > Impairment::DiskFull
    }
}

impl Propose {
    /// The instance after the last one proposed.
    pub fn end(&self) -> Instance {
        self.first + self.values.len() as u64
    }

    /// Takes in `later` if it continues this proposal, and otherwise gives it back.
    pub(crate) fn absorb(&mut self, later: Self) -> Option<Self> {
        if (later.ballot, later.first) != (self.ballot, self.end()) {
            return Some(later);
        }
        self.values.extend(later.values);
        self.decided = self.decided.max(later.decided);
        None
    }
}

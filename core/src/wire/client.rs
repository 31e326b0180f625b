//! The conversation between a client and one shard of one node.
//!
//! The client starts with an [`Opening`] and need not wait for [`Welcome`]. Every later request
//! carries a number, which its response repeats.

use bytes::Bytes;
use rkyv::{Archive, Deserialize, Serialize};

use super::batch::Label;
use super::frame::{bodies, kinds};
use super::packed::Packed;
use super::peer::{EntryRange, FetchBlob, FetchEntries, FetchPage, Page};
use crate::archive::{Fixed, as_is};
use crate::membership::Change;
use crate::types::{MAX_REQUEST_BYTES, NodeId, Offset, SessionId, Time};

/// No frame from a client is longer.
pub const MAX_REQUEST_FRAME_BYTES: usize = MAX_REQUEST_BYTES + 1024;

/// The most that the replies to one request batch of commands or queries hold.
pub const MAX_REPLY_BYTES: usize = 64 << 20;

/// Why a node did not take a request. The attempt has had no effect and will have none.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[derive(Archive, Serialize, Deserialize)]
pub enum Refusal {
    #[error("the cluster has no leader, because too few acceptors reach each other")]
    NoLeader,
    #[error("the disk is nearly full; free some space or lower `retention`")]
    DiskFull,
    #[error("the node is an acceptor, which runs no state machine")]
    NoStateMachine,
    #[error("the node is stopping")]
    Stopping,
    #[error("a request holds at most 8 MiB")]
    TooLarge,
    #[error("NOPERM the user lacks the rights for this")]
    Denied,
}

/// What became of one attempt at a request batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Outcome {
    Opened(SessionId),
    /// The records have consecutive offsets from this one.
    Appended(Offset),
    /// All commands ran. Replies past [`MAX_REPLY_BYTES`] are left out.
    Executed,
    /// The first few queries are answered; the client asks the rest again.
    Answered,
    /// Neither this request batch nor any later one of this connection was taken. The one reply, if
    /// there is any, says why in more words.
    Refused(Refusal),
    /// The session is gone, so this attempt and all later ones do not run.
    Expired,
    /// The request batch ran, or was given up, so long ago that its reply is gone.
    Forgotten,
    /// This node cannot tell. The client sends everything again.
    Retry,
}

/// Consecutive records that share a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Span {
    pub time: Time,
    #[rkyv(with = Fixed)]
    pub count: u32,
}

as_is!(Outcome, Span);

bodies! {
    struct Hello {
        name: String,
        shards: u32,
        shard: u32,
        password: Vec<u8>,
    }

    /// In place of [`Hello`], for a user other than the default one.
    struct Login {
        name: String,
        shards: u32,
        shard: u32,
        user: String,
        password: Vec<u8>,
    }

    /// A request batch of writes.
    struct Submit {
        label: Label,
    } + requests: Packed;

    /// A request batch of linearizable queries.
    struct Query {
        sequence: u64,
    } + queries: Packed;

    /// Asks for records. It is answered by [`Records`] or [`Failed`].
    struct Read {
        id: u64,
        /// `None` starts at the first retained record.
        offset: Option<Offset>,
        /// With 0, the answer only tells where the log starts and ends.
        max_records: u32,
        /// First catch up with every write that was acknowledged before the request.
        fresh: bool,
        /// How long to wait at the end of the log.
        wait_ms: u32,
        /// End that wait when the shard's time reaches this, and ask the leader to make it so.
        until_time: Option<Time>,
    }

    struct GetStatus {
        id: u64,
    }

    /// Is answered by [`Changed`] once this node has delivered the change, or by [`Failed`].
    /// Asking again is harmless.
    struct ChangeMembers {
        id: u64,
        change: Change,
    }

    struct Welcome {
        node: NodeId,
    }

    /// The node closes the connection after this.
    struct Rejected {
        reason: String,
        /// Whether another node, or this one later, may accept.
        retry: bool,
    }

    /// The node owes this connection a response, and is working on it. Sent every 250 ms.
    struct Alive {}

    /// Answers [`Submit`] and [`Query`].
    struct Done {
        sequence: u64,
        outcome: Outcome,
    } + replies: Packed;

    struct Records {
        id: u64,
        /// The offset of the first of `records`, or the one asked for if there is none.
        offset: Offset,
        /// The log as this node has it. An `offset` below `first` has been removed.
        first: Offset,
        end: Offset,
        spans: Vec<Span>,
        /// Every record after these has a later time than this.
        watermark: Time,
    } + records: Packed;

    /// The shard's status as JSON, so that it can gain fields.
    struct StatusReport {
        id: u64,
    } + json: Bytes;

    struct Changed {
        id: u64,
    }

    struct Failed {
        id: u64,
        reason: String,
        /// Whether another node, or this one later, may succeed.
        retry: bool,
    }
}

kinds! {
    /// A client's first message.
    enum Opening {
        64 => Hello,
        72 => Login,
    }
}

kinds! {
    /// From a client to a node.
    enum Request {
        64 => Hello,
        65 => Submit,
        66 => Query,
        67 => Read,
        68 => GetStatus,
        69 => ChangeMembers,
        70 => FetchEntries,
        71 => FetchPage,
        73 => FetchBlob,
    }
}

kinds! {
    /// From a node to a client.
    enum Response {
        96 => Welcome,
        97 => Rejected,
        98 => Alive,
        99 => Done,
        100 => Records,
        101 => StatusReport,
        102 => Changed,
        103 => Failed,
        104 => EntryRange,
        105 => Page,
    }
}

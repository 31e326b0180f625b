//! The names of things: nodes, members, ballots, instances and batches.

use std::fmt;
use std::ops::{Add, Sub};

use rkyv::{Archive, Deserialize, Serialize};

use super::MAX_LANS;
use crate::archive::{Fixed, as_is};

macro_rules! plain_data {
    ($($item:item)*) => {$(
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Archive, Serialize, Deserialize)]
        $item
    )*};
}

plain_data! {
    /// A node's id in the cluster file.
    pub struct NodeId(#[rkyv(with = Fixed)] pub u32);

    /// A LAN's position in the cluster file.
    pub struct Lan(pub u8);

    /// Tells one formed cluster from another of the same name.
    pub struct ClusterId(#[rkyv(with = Fixed)] pub u64);

    /// A position in the sequence that Paxos decides.
    pub struct Instance(#[rkyv(with = Fixed)] pub u64);

    /// A position in the log of records.
    pub struct Offset(#[rkyv(with = Fixed)] pub u64);

    /// A client's session in the replicated state.
    pub struct SessionId(#[rkyv(with = Fixed)] pub u64);

    /// One start of a member. It rises with each start.
    pub struct Incarnation(#[rkyv(with = Fixed)] pub u64);

    /// A node with one particular set of files. Wiping the files makes a new member.
    pub struct Member {
        pub node: NodeId,
        #[rkyv(with = Fixed)]
        pub nonce: u64,
    }

    /// A member in one of its incarnations: the source of batches and messages.
    pub struct Origin {
        pub member: Member,
        pub incarnation: Incarnation,
    }

    /// What the leader orders in place of the batch itself.
    pub struct BatchId {
        pub origin: Origin,
        #[rkyv(with = Fixed)]
        pub counter: u64,
    }

    /// One attempt to lead; the paper's `rnd`. Ballots are ordered by epoch, round and node. Within
    /// an epoch a node id stands for exactly one member.
    pub struct Ballot {
        #[rkyv(with = Fixed)]
        pub epoch: u64,
        #[rkyv(with = Fixed)]
        pub round: u64,
        pub node: NodeId,
    }
}

as_is!(NodeId, Lan, Instance, Offset, Incarnation, Origin, BatchId, Ballot);

/// Counts the syncs that the core has asked for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WriteId(pub u64);

/// A client's connection to this node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

impl SessionId {
    /// No id that follows the time has this bit.
    const PRIVATE: u64 = 1 << 63;

    pub(crate) fn private(random: u64) -> Self {
        Self(random | Self::PRIVATE)
    }

    /// Whether only the client that opened the session can know this id.
    pub fn is_private(self) -> bool {
        self.0 & Self::PRIVATE != 0
    }
}

impl NodeId {
    /// Ids start at 1.
    pub const NONE: Self = Self(0);
}

impl Instance {
    pub fn next(self) -> Self {
        self + 1
    }
}

impl Add<u64> for Instance {
    type Output = Self;

    fn add(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }
}

impl Sub for Instance {
    type Output = u64;

    /// How far `self` is ahead of `other`; 0 if it is not.
    fn sub(self, other: Self) -> u64 {
        self.0.saturating_sub(other.0)
    }
}

impl Incarnation {
    const RANDOM_BITS: u32 = 24;

    /// The incarnation after this one. Its low bits are random, so that two starts from copies of
    /// one directory differ, which is how a peer notices the copy.
    pub fn next(self, random: u64) -> Self {
        let count = (self.0 >> Self::RANDOM_BITS) + 1;
        Self(count << Self::RANDOM_BITS | random & ((1 << Self::RANDOM_BITS) - 1))
    }
}

impl Lan {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// The first `count` LANs.
    pub fn all(count: usize) -> impl Iterator<Item = Self> + Clone {
        (0..count.min(MAX_LANS) as u8).map(Self)
    }
}

macro_rules! display_as_number {
    ($($name:ident),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

display_as_number!(NodeId, Lan, Instance, Offset);

impl fmt::Display for Ballot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.epoch, self.round, self.node)
    }
}

/// A list of nodes, for people.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Nodes(pub Vec<NodeId>);

impl FromIterator<NodeId> for Nodes {
    fn from_iter<I: IntoIterator<Item = NodeId>>(nodes: I) -> Self {
        Self(nodes.into_iter().collect())
    }
}

impl Nodes {
    /// As in "node 1" or "nodes 1, 2".
    pub fn named(&self) -> String {
        format!("node{} {self}", if self.0.len() == 1 { "" } else { "s" })
    }
}

impl fmt::Display for Nodes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(NodeId::to_string).collect::<Vec<_>>().join(", "))
    }
}

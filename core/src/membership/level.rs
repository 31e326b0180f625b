//! The feature level: what a shard's log, messages and files may hold.
//!
//! The level is part of the membership, so it changes at one place in the log for everyone.
//! Whatever an older release would misread, or apply differently, must wait for a level of its own.
//!
//! A level only rises, and a node stops before it applies one that it lacks. The paper has no such
//! part.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::{Fixed, as_is};

/// A set of features. Each level has all those of the levels below it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[derive(Archive, Serialize, Deserialize)]
pub struct Level(#[rkyv(with = Fixed)] pub u16);

as_is!(Level);

impl Level {
    /// The first release, which knows nothing of levels.
    pub const FIRST: Self = Self(1);
    /// The log can say how far the cluster's time is ahead of the clocks.
    pub const CLOCK_ALIGNMENT: Self = Self(2);
    /// The voters can form a grid.
    pub const GRIDS: Self = Self(2);
    /// Nodes pass batches on for each other.
    pub const RELAYS: Self = Self(2);
    /// Nodes rank each other by their distance from a quorum.
    pub const DISTANCES: Self = Self(2);
    /// Each shard multicasts to a group of its own.
    pub const SHARD_GROUPS: Self = Self(2);
    /// The key-value store has collections, databases, scripts and subscriptions.
    pub const DATA_TYPES: Self = Self(2);
    /// The membership can name a preferred leader.
    pub const PREFERRED_LEADER: Self = Self(2);
    /// A snapshot lists blobs, and nodes fetch them from each other.
    pub const BLOBS: Self = Self(2);
    /// Sessions have ids that other users cannot guess.
    pub const PRIVATE_SESSIONS: Self = Self(2);
    /// Nodes shake hands with Noise alone, and send each other the keys of their datagrams.
    pub const NOISE: Self = Self(2);
    /// The highest that this release has.
    pub const LATEST: Self = Self(2);

    /// The level as the version of a frame or a snapshot.
    pub(crate) fn byte(self) -> u8 {
        u8::try_from(self.0).expect("a node stops at a level that it lacks")
    }

    pub(crate) fn is_known(version: u8) -> bool {
        (Self::FIRST..=Self::LATEST).contains(&Self(version.into()))
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

use std::fmt::Display;
use std::sync::Arc;

use htring_core::wire::client::Refusal;

/// Why a request failed. It was either *refused* or its outcome is *unknown*.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request did not happen and never will. Sending it again is safe.
    #[error("{0}")]
    Refused(Arc<str>),
    /// The request may have happened. If so, it happened once.
    #[error("{0}; the request may have taken effect")]
    Unknown(Arc<str>),
    /// A refusal that trying again cannot repair: a wrong password, cluster, shard or size, or a
    /// user that lacks the rights, in which case the text starts with `NOPERM`.
    #[error("{0}")]
    Invalid(Arc<str>),
    /// A refusal to read records that retention has removed.
    #[error("shard {shard} no longer holds those records: its first offset is {first_offset}")]
    #[non_exhaustive]
    Trimmed {
        /// The shard that was read.
        shard: u32,
        /// The first record that it retains.
        first_offset: u64,
    },
    /// A refusal to go on from a cursor whose offsets may now hold other records.
    #[error(
        "the cursor is from another history of shard {shard}: the cluster was restored or made \
         anew, so records before offset {offset} may not be the ones that were read; choose an \
         offset to read from, and give it without the part from `@` on"
    )]
    #[non_exhaustive]
    HistoryChanged {
        /// The shard that was read.
        shard: u32,
        /// Where the cursor stands in it.
        offset: u64,
    },
}

impl Error {
    /// Whether the request did not happen and never will.
    pub fn is_refused(&self) -> bool {
        !self.is_unknown()
    }

    /// Whether the request may have happened.
    pub fn is_unknown(&self) -> bool {
        matches!(self, Self::Unknown(_))
    }

    /// Whether the request was refused because the disks are nearly full. A command that
    /// [frees space](htring_core::StateMachine::frees_space) is taken if no other write is pending.
    pub fn is_disk_full(&self) -> bool {
        matches!(self, Self::Refused(reason) if **reason == Refusal::DiskFull.to_string())
    }

    pub(super) fn refused(reason: impl Display) -> Self {
        Self::Refused(reason.to_string().into())
    }

    pub(super) fn unknown(reason: impl Display) -> Self {
        Self::Unknown(reason.to_string().into())
    }

    pub(super) fn invalid(reason: impl Display) -> Self {
        Self::Invalid(reason.to_string().into())
    }

    /// The same failure, for a request of which an attempt may have got through.
    pub(super) fn in_doubt(self, doubt: bool) -> Self {
        if doubt && self.is_refused() { Self::unknown(self) } else { self }
    }
}

/// A node's words, made safe for a terminal or a line of a protocol.
pub(super) fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}

//! Why a dump cannot be read to its end.

use std::io;

/// A fault in a dump, and its place.
#[derive(Debug, thiserror::Error)]
#[error("at byte {offset}: {cause}")]
#[non_exhaustive]
pub struct Error {
    /// Where the fault showed. For one inside a packed or compressed string, where that starts.
    pub offset: u64,
    /// What it is.
    pub cause: Cause,
}

/// The kinds of [`Error`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// The input failed.
    #[error("{0}")]
    Io(io::Error),
    /// The header is wrong.
    #[error("this is not a dump, which starts with REDIS or VALKEY; unpack it if it is compressed")]
    NotADump,
    /// The RDB version is from before Redis 5.
    #[error("RDB version {0} is too old; load the dump into Redis 6 or later, and save it again")]
    TooOld(u16),
    /// Nothing gives the length of a record, so one of an unknown type cannot be stepped over.
    #[error("the type {0} is unknown, so the dump is damaged or comes from too new a server")]
    UnknownType(u8),
    /// The input ends before the checksum does.
    #[error("the dump is cut short")]
    Truncated,
    /// The bytes break the format in the way that the text says.
    #[error("the dump is damaged: {0}")]
    Damaged(&'static str),
}

impl Error {
    pub(crate) fn damaged(offset: u64, how: &'static str) -> Self {
        Self { offset, cause: Cause::Damaged(how) }
    }
}

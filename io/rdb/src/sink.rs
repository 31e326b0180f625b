//! What the reader tells its caller.

use crate::{Command, Error};

/// A key of a dump.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Key {
    /// Empty if the name itself is [too large](Unsupported::TooLarge).
    pub name: Vec<u8>,
    /// The number of its database.
    pub database: u64,
    /// Its last millisecond, in Unix time.
    pub expiry_ms: Option<i64>,
    /// Where its record starts in the file.
    pub offset: u64,
}

/// Something in a dump that the commands do not make again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Unsupported {
    /// A value of the module's type that has this name.
    ModuleType(String),
    /// An array of Redis 8.8.
    Array,
    /// A hash in which some fields expire.
    FieldExpiry,
    /// A key with a string, or a consumer group, that is more than the reader will hold.
    TooLarge,
    /// What a module has attached to a key.
    KeyMetadata,
    /// A stream has pending entries that were since deleted or trimmed, which `XCLAIM` refuses.
    DeletedPending,
    /// A stream has pending entries that `XNACK` has taken from their consumers.
    UnownedPending,
    /// A stream remembers the ids that producers gave with `XADD IDMP`.
    ProducerIds,
    /// What the module with this type name keeps outside any key.
    ModuleData(String),
    /// The library of functions with this name.
    Library(String),
    /// Valkey was receiving slots, so it had only some of their keys.
    SlotImport,
    /// Bytes after the checksum, such as the commands of an append-only file.
    TrailingBytes,
}

impl Unsupported {
    /// Whether the key is lost as a whole. Any commands that came for it make only a part of it.
    pub fn loses_key(&self) -> bool {
        matches!(self, Self::ModuleType(_) | Self::Array | Self::FieldExpiry | Self::TooLarge)
    }
}

/// Takes the contents of a dump, in the order of the file. An error ends the reading.
pub trait Sink {
    /// The sink's own failures, and the reader's.
    type Error: From<Error>;

    /// A key starts.
    fn begin(&mut self, key: &Key) -> Result<(), Self::Error>;

    /// The next command for the key, which the first of them expects not to exist.
    fn command(&mut self, key: &Key, command: &Command) -> Result<(), Self::Error>;

    /// Something is left out: of a key, at most once for each kind, or of the dump as a whole.
    fn unsupported(&mut self, key: Option<&Key>, what: Unsupported);

    /// The key is complete.
    fn end(&mut self, _: &Key) {}
}

//! What a shard keeps on disk: its identity, its log, snapshots with their blobs, and history
//! fetched from peers.

mod archive;
pub mod blob;
mod cache;
mod cursor;
pub mod directory;
mod error;
mod history;
mod journal;
pub mod snapshot;
mod summary;

pub use archive::{Archive, Hole, Miss, Seek};
pub(crate) use cache::Cache;
pub use error::ShardError;
pub use history::{History, HistoryWriter};
pub use journal::{Journal, Recovered};
pub use summary::Summary;

//! What the store tells about itself: for logs, for metrics, and for the simulator's coverage.

use std::time::Duration;

use htring_core::types::{Instance, NodeId, Offset};
use htring_wal::{Position, WalError};

htring_core::events! {
    /// Something that happened to a shard's files.
    #[allow(missing_docs, reason = "the messages say it")]
    StoreEvent:
    Debug Synced { latency: Duration, bytes: usize } "wrote {bytes} bytes in {latency:?}",
    Debug Fetched { node: NodeId, entries: usize } "fetched {entries} entries from node {node}",
    Debug ReadFromDisk { entries: usize } "read {entries} entries from disk",
    Debug SnapshotTaken { instance: Instance, bytes: u64, took: Duration }
        "took a snapshot of {bytes} bytes at instance {instance}, in {took:?}",
    Debug SnapshotFetched { node: NodeId, instance: Instance, bytes: u64 }
        "fetched a snapshot of {bytes} bytes at instance {instance} from node {node}",
    Debug Trimmed { first: Offset } "the log now starts at offset {first}",
    Debug BlobWritten { bytes: u32 } "wrote a blob of {bytes} bytes",
    Debug BlobFetched { node: NodeId, bytes: u32 } "fetched a blob of {bytes} bytes from node {node}",
    Debug BlobPageLoaded {} "read a page of a blob from disk",
    Debug BlobRemoved {} "removed a blob that no snapshot needs",
    Debug Scrubbed {} "has read all retained entries, the snapshot and its blobs back",
    Info Replayed { instance: Instance, replayed: u64 }
        "recovered up to instance {instance}, of which {replayed} were replayed from the log",
    Info TornWrite { position: Position } "cut off a write that a crash tore, at {position}",
    Info Jumped { instance: Instance }
        "went on from a snapshot at instance {instance}; the log before it is being fetched",
    Info Completed { first: Offset } "holds the retained log again, from offset {first}",
    Info LogRepaired { first: Instance, end: Instance }
        "replaced instances {first} up to {end} with a copy from a peer",
    Info BlobRepaired { path: String } "{path} is intact again",
    Info DiskRoomy {} "the disk has room again",
    Warning DiskLow { free_bytes: u64 } "the disk has {free_bytes} bytes left; writes are refused",
    Warning LogDamaged { cause: WalError } "{cause}; the entries there are fetched again",
    Warning SnapshotDamaged { cause: WalError } "{cause}; the snapshot is replaced",
    Warning BlobDamaged { cause: WalError } "{cause}; the file is fetched again",
    Warning LogSkipped { first: Instance, end: Instance }
        "no peer can read instances {first} up to {end}, so this node's log starts after them",
    Warning Postponed { cause: WalError } "{cause}; this is tried again later",
    Warning SetAside { reason: String, fate: &'static str }
        "{reason}; the files are {fate}, and this node comes back as a new member",
}

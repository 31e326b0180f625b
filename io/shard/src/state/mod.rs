//! The parts of a shard's state. Each guards its own, and a task holds only the parts that it
//! needs.
//!
//! | Part          | Owns                                                         | Uses          |
//! |---------------|--------------------------------------------------------------|---------------|
//! | `Runtime`     | The time, waiting and waking, the queue of effects           |               |
//! | `RetainedLog` | The journal, history files, the cache and known damage       | The runtime   |
//! | `BlobFiles`   | The files of the state machine's blobs, and known damage     | The runtime   |
//! | `Snapshots`   | The snapshot files, and who reads them                       | Log and blobs |
//! | `DiskSpace`   | How full the disk is, and the reserve                        | The snapshots |
//! | `Driver`      | The replica, and the syncs that it waits for                 | The space     |
//!
//! All run on one thread. None holds a borrow over an `await`, or while it calls another.

mod blob_files;
mod driver;
mod holes;
mod leases;
mod log;
mod runtime;
mod snapshots;
mod space;

pub(crate) use blob_files::BlobFiles;
pub(crate) use driver::{Driver, MakeMachine, ReplicaView};
pub(crate) use leases::Leases;
pub(crate) use log::RetainedLog;
pub(crate) use runtime::{Runtime, Step, TICK};
pub(crate) use snapshots::{RESERVE, Snapshots};
pub(crate) use space::DiskSpace;

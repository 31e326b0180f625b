//! Clusters of real processes, the faults that befall them, and a load that is checked afterwards.
//!
//! A cluster runs on a loopback address of its own, so tests can run side by side. One with
//! [`lans`](Builder::lans) runs on test hosts in network namespaces, and must be made inside
//! [`isolated`]. Everything here panics when it fails, and prints the nodes' logs.
//!
//! ```no_run
//! use htring_tests::harness::Cluster;
//!
//! let mut cluster = Cluster::builder().replicas(3).start();
//! let load = cluster.load().start();
//! load.wait_for_progress();
//! cluster.kill(cluster.leader(0));
//! load.wait_for_progress();
//! load.finish().check(&cluster);
//! ```

#![allow(missing_docs, reason = "only tests use it, and a name says what most of it does")]

mod authority;
mod builder;
mod cluster;
mod credentials;
mod disk;
mod history;
mod isolation;
mod load;
mod network;
mod process;
mod stream;

use std::fmt::Display;
use std::time::{Duration, Instant};

pub use authority::{Authority, Certified};
pub use builder::Builder;
pub use cluster::Cluster;
pub use disk::{Ext4Disk, SmallDisk, StallingDisk, files_under, flip_bit, scratch};
pub use history::History;
pub use isolation::{isolate_program, isolated};
pub use load::{Load, LoadBuilder};
pub use network::Network;
pub use process::{Ended, Process, htring, htring_path, use_this_program};
pub use stream::NumberedStream;

/// How long a test waits for anything. Only a test that fails waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Asks `find` until it gives something.
#[track_caller]
pub fn wait_for<T>(what: impl Display, mut find: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = find() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "waited {PATIENCE:?} for {what}");
        std::thread::sleep(
            (began.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(50)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: impl Display, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#![doc = include_str!("../README.md")]
//!
//! Callers fill request batches in a `queue`. On the I/O thread a `session` carries them, and
//! `calls` carries everything else, each over a `link` that moves from node to node.

#![forbid(unsafe_code)]

mod admin;
mod builder;
mod calls;
mod connection;
mod credentials;
mod cursor;
mod dial;
mod direct;
mod driver;
mod embedded;
mod error;
mod fetch;
mod framed;
mod keys;
mod link;
mod merge;
#[cfg(test)]
mod mock;
mod pending;
mod queue;
mod record;
mod session;
mod status;
mod subscription;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use htring_core::pipeline::Kind;
use htring_core::types::{MAX_REQUEST_BYTES, Offset};
use htring_core::wire::client::Read;

pub use builder::{ClientBuilder, prefer_local};
pub use credentials::{CredentialSource, Credentials};
pub use cursor::Cursor;
pub use embedded::{Embedded, Outgoing};
pub use error::Error;
pub use fetch::{fetch_blob, fetch_entries, fetch_page};
pub use keys::{shard_for, slot, slots_of};
pub use merge::Merge;
pub use pending::{Pending, Reply, first_reply};
pub use record::Record;
pub use status::{ClusterStatus, NodeStatus};
pub use subscription::Subscription;

use htring_config::Config;

use calls::Ask;
use driver::{Channel, Command, Shared};
use pending::{Answer, Extract, Promise};

/// No lock here is held across anything that could leave its data half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A connection to a cluster, for plain threads and any async runtime.
///
/// Each request to a shard happens at most once and in the order of the calls, whichever nodes
/// fail meanwhile. Clones share that order. A call returns at once with a [`Pending`] result, so
/// make many before waiting for the first: they travel together.
///
/// A call blocks its thread only while 16 MiB are unanswered on the shard. Async callers avoid
/// that by awaiting [`ready`](Self::ready) first.
///
/// ```no_run
/// # use {htring_client::{Client, Cursor}, htring_config::Config};
///
/// let client = Client::connect(&Config::load("cluster.toml")?)?;
/// let sent: Vec<_> = ["one", "two"].iter().map(|text| client.append(0, text.as_bytes())).collect();
/// for pending in sent {
///     println!("durable at offset {}", pending.wait()?);
/// }
/// for record in client.replay(&Cursor::first([0])) {
///     println!("{}", record?.data().escape_ascii());
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    config: Config,
    /// For each shard, whether a node that this client may use has it.
    reachable: Vec<bool>,
    shared: Arc<Shared>,
    /// Already settled, so that being ready costs no allocation.
    finished: Promise,
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.shared.command(Command::Finish);
    }
}

impl Client {
    /// A client with the default settings. It does not wait for the cluster.
    pub fn connect(config: &Config) -> Result<Self, Error> {
        Self::builder(config).connect()
    }

    /// Starts on a client with other settings.
    pub fn builder(config: &Config) -> ClientBuilder {
        ClientBuilder::new(config)
    }

    /// The number of shards, which are numbered from 0.
    pub fn shards(&self) -> u32 {
        self.0.config.shards()
    }

    /// The shard of a key: its Redis Cluster hash slot, with the slots split evenly over the
    /// shards. Keys with the same `{tag}` have the same shard.
    pub fn shard_for(&self, key: &[u8]) -> u32 {
        shard_for(key, self.shards())
    }

    /// Adds a record to a shard's log. Its offset comes back once it is durable on a quorum.
    pub fn append(&self, shard: u32, record: &[u8]) -> Pending<u64> {
        self.submit(shard, Channel::Ordered, Kind::Append, record, Answer::offset)
    }

    /// Runs a command on a shard's state machine.
    ///
    /// The replies to one burst of commands hold 64 MiB in all. One past that is reported as
    /// [`Error::Unknown`].
    pub fn execute(&self, shard: u32, command: &[u8]) -> Pending<Reply> {
        self.submit(shard, Channel::Ordered, Kind::Execute, command, Answer::reply)
    }

    /// Reads a shard's state machine, after this client's earlier writes and before its later ones.
    pub fn query(&self, shard: u32, query: &[u8]) -> Pending<Reply> {
        self.submit(shard, Channel::Ordered, Kind::Query, query, Answer::reply)
    }

    /// A query that sees every write acknowledged before the call, but neither waits for this
    /// client's unacknowledged writes nor holds up its later ones.
    pub fn query_unordered(&self, shard: u32, query: &[u8]) -> Pending<Reply> {
        self.submit(shard, Channel::Unordered, Kind::Query, query, Answer::reply)
    }

    /// Finishes when the shard has room for a request of any size.
    pub fn ready(&self, shard: u32) -> Pending<()> {
        if let Err(error) = self.check_shard(shard) {
            return Pending::failed(error);
        }
        [Channel::Ordered, Channel::Unordered]
            .into_iter()
            .find_map(|channel| self.0.shared.queue(shard, channel).wait_for_room())
            .unwrap_or_else(|| self.0.finished.pending(0, Answer::unit))
    }

    /// Reads up to `max_records` from `offset` on, and fewer if they are large. It sees every
    /// append acknowledged before the call. At the end of the log it waits up to `wait` for one
    /// record, and then gives none. Dropping the result ends that wait.
    pub fn read(
        &self,
        shard: u32,
        offset: u64,
        max_records: u32,
        wait: Duration,
    ) -> Pending<Vec<Record>> {
        let offset = Some(Offset(offset));
        let read = Read { id: 0, offset, max_records, fresh: true, wait_ms: 0, until_time: None };
        self.ask(shard, Ask::Read { read, wait, with_history: false }, |answer, _| match answer {
            Answer::Records(shard, page, _) if page.offset < page.first => {
                Err(Error::Trimmed { shard: *shard, first_offset: page.first.0 })
            }
            Answer::Records(shard, page, _) => Record::unpack(*shard, page),
            _ => Err(Answer::mismatch()),
        })
    }

    /// Follows the cursor's shards without end. From an offset past a shard's end it logs a
    /// warning, and waits for that offset.
    pub fn subscribe(&self, from: &Cursor) -> Subscription {
        Subscription::new(self.clone(), from, true)
    }

    /// Reads the cursor's shards up to the end of the log as of this call.
    ///
    /// Of several shards it also yields any newer records that the merged order puts before that
    /// end, so that its cursor can be resumed from.
    pub fn replay(&self, from: &Cursor) -> Subscription {
        Subscription::new(self.clone(), from, false)
    }

    fn check_shard(&self, shard: u32) -> Result<(), Error> {
        match self.0.reachable.get(shard as usize) {
            Some(true) => Ok(()),
            Some(false) => {
                let node = self.0.shared.targets[0].node.id();
                Err(Error::invalid(format_args!("node {node} does not follow shard {shard}")))
            }
            None => Err(Error::invalid(match self.shards() - 1 {
                0 => format!("there is no shard {shard}: the cluster has only shard 0"),
                last => format!("there is no shard {shard}: the cluster has shards 0 to {last}"),
            })),
        }
    }

    fn submit<T>(
        &self,
        shard: u32,
        channel: Channel,
        kind: Kind,
        request: &[u8],
        extract: Extract<T>,
    ) -> Pending<T> {
        if let Err(error) = self.check_shard(shard) {
            return Pending::failed(error);
        }
        let shared = &self.0.shared;
        let queue = shared.queue(shard, channel);
        if request.len() > MAX_REQUEST_BYTES {
            if shared.stop_on_failure && channel == Channel::Ordered {
                queue.close_after_failure();
            }
            return Pending::failed(Error::invalid(format_args!(
                "a request of {} bytes is over the limit of {} MiB",
                request.len(),
                MAX_REQUEST_BYTES >> 20
            )));
        }
        let (pending, wake) = queue.push(kind, request, extract);
        if wake {
            shared.command(Command::Collect(shard, channel));
        }
        pending
    }

    fn ask<T>(&self, shard: u32, ask: Ask, extract: Extract<T>) -> Pending<T> {
        if let Err(error) = self.check_shard(shard) {
            return Pending::failed(error);
        }
        let promise = Promise::default();
        let pending = promise.pending(0, extract);
        self.0.shared.command(Command::Read(shard, ask, promise));
        pending
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("cluster", &self.0.config.name()).finish_non_exhaustive()
    }
}

//! What a service is given.

use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use futures_lite::future;
use htring_config::Config;
use htring_core::types::NodeId;

use super::host::Host;
use super::{Listener, Task};
use crate::security::Keyring;

/// A service's handle on the shard whose thread it runs on. Clones are cheap, and stay on that
/// thread.
///
/// Requests may name any shard. One for another shard of this node goes there through a lock-free
/// queue. While this node cannot serve a shard, requests go to another node, as those of a
/// [`Client`](htring_client::Client) do. Each happens at most once, and fails if the shard makes no
/// progress for 4 s. A write that has failed never takes effect after a later one to its shard.
///
/// Unlike a client's, these calls do nothing until they are awaited, and calls that are awaited
/// side by side have no order.
#[derive(Clone)]
pub struct ShardHandle(pub(super) Rc<Host>);

impl ShardHandle {
    pub(crate) fn keyring(&self) -> &Arc<Keyring> {
        &self.0.supervisor.keyring
    }

    /// The shard's number.
    pub fn shard(&self) -> u32 {
        self.0.shard
    }

    /// This node's id.
    pub fn node(&self) -> u32 {
        self.0.node
    }

    /// The cluster's configuration.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The shard of a key, as [`Client::shard_for`](htring_client::Client::shard_for) gives it.
    pub fn shard_for(&self, key: &[u8]) -> u32 {
        self.0.client.shard_for(key)
    }

    /// The leader of `shard`, if this node has that shard and knows of one.
    pub fn leader(&self, shard: u32) -> Option<u32> {
        self.0.supervisor.mailbox_of(shard)?.leader()
    }

    /// Whether `node` is this one, or this shard has heard from it lately.
    pub fn is_up(&self, node: u32) -> bool {
        self.0.backend().is_some_and(|shard| shard.is_live(NodeId(node)))
    }

    /// Starts a task on this thread. If it panics, the node stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) -> Task {
        self.0.tasks.spawn(Box::pin(task))
    }

    /// Takes connections from `listener` on this thread.
    pub fn listen(&self, listener: TcpListener) -> io::Result<Listener> {
        Listener::new(self, listener)
    }

    /// Waits for `time`, and a few milliseconds more at most while the shard is not overloaded.
    pub async fn sleep(&self, time: Duration) {
        match Instant::now().checked_add(time) {
            Some(end) => self.0.timers.add(end).await,
            None => future::pending().await,
        }
    }

    /// Whether the node has begun to stop.
    pub fn is_stopping(&self) -> bool {
        self.0.supervisor.is_stopping()
    }

    /// Waits until the node begins to stop. The shards then go on serving until every service has
    /// returned, for up to 2 s.
    pub async fn stopping(&self) {
        if !self.is_stopping() {
            self.0.stop_waiters.add(()).await;
        }
    }
}

impl fmt::Debug for ShardHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShardHandle").field("shard", &self.shard()).finish_non_exhaustive()
    }
}

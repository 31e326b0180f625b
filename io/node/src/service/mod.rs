//! Services: code that runs on a shard's own thread, beside its state machine.
//!
//! A service takes connections there, and its requests go straight into the shard's next batch.
//! Nothing crosses a core, a socket pair or a contended lock on the way. The Redis port is one.
//!
//! A service is an async function of a [`ShardHandle`], given to
//! [`NodeBuilder::service`](crate::NodeBuilder::service). Its tasks take turns with the protocol,
//! so **a task must never block**, and should await something every millisecond or so. Futures
//! that need no runtime of their own work in it, and other threads may wake them.

mod handle;
mod host;
mod listener;
mod local_reads;
mod requests;
mod tasks;
mod waits;
mod watching;

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::Arc;

pub use handle::ShardHandle;
pub(crate) use host::{Job, Services};
pub use htring_core::Copies;
pub use listener::{Connection, Listener};
pub use tasks::Task;
pub use watching::Woken;

type LocalFuture<T> = Pin<Box<dyn Future<Output = T>>>;

type Start = dyn Fn(ShardHandle) -> LocalFuture<std::io::Result<()>> + Send + Sync;

/// Makes a service's first task, on each shard's thread.
pub(crate) struct Starter(AssertUnwindSafe<Arc<Start>>);

impl Starter {
    pub(crate) fn new<F>(start: impl Fn(ShardHandle) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = std::io::Result<()>> + 'static,
    {
        Self(AssertUnwindSafe(Arc::new(move |shard| Box::pin(start(shard)))))
    }
}

impl Clone for Starter {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(self.0.0.clone()))
    }
}

impl fmt::Debug for Starter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Service")
    }
}

//! Waiting for what a shard does: for its state machine, or for more nodes to hold its writes.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_lite::future;
use htring_config::Role;
use htring_core::Copies;
use tokio::sync::oneshot;

use super::requests::hand_over;
use super::{LocalFuture, ShardHandle};
use crate::supervisor::ShardRequest;

/// How long a wait lasts where no state machine on this node could end it.
const BLIND_WAIT: Duration = Duration::from_millis(50);
const COPIES_POLL: Duration = Duration::from_millis(5);

/// Ends when the state machine touches a name. See [`ShardHandle::woken`].
#[must_use = "it only waits when it is awaited"]
pub struct Woken(LocalFuture<()>);

impl Future for Woken {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(cx)
    }
}

impl fmt::Debug for Woken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Woken").finish_non_exhaustive()
    }
}

impl ShardHandle {
    /// Waits until a shard's state machine, on this node,
    /// [wakes](htring_core::StateMachine::take_wakes) `name`.
    ///
    /// The wait begins with this call, so make it *before* looking at the state, and await it if
    /// there was nothing to take. Waiters on one name run in the order of their calls. A wait can
    /// also end for no reason, so look again after it. On a node that has no copy of the shard's
    /// state, or one that is behind, it ends after a moment.
    pub fn woken(&self, shard: u32, name: &[u8]) -> Woken {
        let name = name.to_vec();
        if let Some(there) = self.elsewhere(shard) {
            let (mut sender, woken) = oneshot::channel::<()>();
            // A query that follows goes through the same queue, and so comes after this.
            there.post(ShardRequest::Service(Box::new(move |there| {
                let woken = there.woken(shard, &name);
                there.spawn(async move { future::or(woken, sender.closed()).await });
            })));
            return Woken(Box::pin(async { _ = woken.await }));
        }
        let has_machine =
            self.config().node(self.node()).is_some_and(|it| it.role() != Role::Acceptor);
        if shard == self.shard() && has_machine && self.0.is_current() {
            return Woken(Box::pin(self.0.waiters.add(name)));
        }
        Woken(Box::pin(self.0.timers.add(Instant::now() + BLIND_WAIT)))
    }

    /// Tells which nodes hold all that this node's services have written to a shard, once that is
    /// `enough` or `limit` has passed.
    ///
    /// A write is on a quorum's disks when it is acknowledged. Of the other nodes this learns from
    /// their heartbeats, so it can count too few, and never counts too many.
    pub async fn copies(
        &self,
        shard: u32,
        enough: impl Fn(Copies) -> bool + Send + 'static,
        limit: Duration,
    ) -> Copies {
        let wait = async move |here: ShardHandle| {
            let (began, mut end) = (Instant::now(), None);
            loop {
                let backend = here.0.backend().filter(|_| shard == here.shard());
                end = end
                    .or(backend.as_ref().filter(|_| here.0.is_current()).map(|it| it.delivered()));
                let copies = backend.map_or_else(Copies::default, |backend| backend.copies(end));
                if enough(copies) || began.elapsed() >= limit {
                    return copies;
                }
                here.sleep(COPIES_POLL).await;
            }
        };
        match self.elsewhere(shard) {
            Some(there) => hand_over(there, wait).await.unwrap_or_default(),
            None => wait(self.clone()).await,
        }
    }
}

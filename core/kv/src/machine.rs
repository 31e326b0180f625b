//! The store as a state machine.
//!
//! A request runs as a future that pauses when its slice is used up, and is polled once for each
//! slice. It waits for nothing else, so it needs no executor.

use std::mem;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use htring_core::membership::Level;
use htring_core::{Gauges, RestoreError, Snapshot, StateMachine, Time, Wakes};
use triomphe::Arc;

use crate::store::Store;
use crate::{Effect, Header, execute, snapshot};

/// About a millisecond of work.
const REAP_PER_DEADLINE: usize = 2048;
const BETWEEN_COMMANDS: &str = "nothing comes between the slices of a command";

/// A request that can outlive a call. It owns all that it uses, and ends with the store and a
/// reply.
type Job = Pin<Box<dyn Future<Output = (Arc<Store>, Vec<u8>)>>>;

/// Which keys a shard has. Scripts and SORT make up keys, which no port has routed.
#[derive(Clone, Copy)]
pub struct Placement {
    /// This shard.
    pub shard: u32,
    /// How many there are.
    pub shards: u32,
    /// The shard of a key, among so many.
    pub shard_for: fn(&[u8], u32) -> u32,
}

impl Placement {
    pub(crate) fn holds(self, key: &[u8]) -> bool {
        (self.shard_for)(key, self.shards) == self.shard
    }
}

/// The key-value store of one shard.
pub struct Machine {
    /// A job that reads shares it, and one that writes takes it.
    store: Option<Arc<Store>>,
    job: Option<Job>,
}

impl Default for Machine {
    fn default() -> Self {
        Machine { store: Some(Arc::default()), job: None }
    }
}

impl Machine {
    /// An empty store. The default one is that of a cluster with one shard.
    pub fn new(placement: Placement) -> Machine {
        let placement = (placement.shards > 1).then_some(placement);
        Machine { store: Some(Arc::new(Store { placement, ..Store::default() })), job: None }
    }

    fn store(&self) -> &Arc<Store> {
        self.store.as_ref().expect(BETWEEN_COMMANDS)
    }

    fn store_mut(&mut self) -> &mut Store {
        Arc::make_mut(self.store.as_mut().expect(BETWEEN_COMMANDS))
    }

    fn run_slice(&mut self, reply: &mut Vec<u8>) -> Poll<()> {
        let job = self.job.as_mut().expect("the first slice of a request starts its job");
        let Poll::Ready((store, whole)) = poll(job.as_mut()) else {
            // This byte tells the next slice from the first one of another request.
            reply.resize(1, 0);
            return Poll::Pending;
        };
        (self.store, self.job, *reply) = (Some(store), None, whole);
        Poll::Ready(())
    }
}

impl StateMachine for Machine {
    fn apply(&mut self, now: Time, command: &[u8], reply: &mut Vec<u8>) {
        finish(execute::apply(self.store_mut(), now, command, reply));
    }

    fn query(&self, now: Time, query: &[u8], reply: &mut Vec<u8>) {
        finish(execute::query(self.store(), now, query, reply));
    }

    fn apply_slice(&mut self, now: Time, command: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        if reply.is_empty() {
            if execute::is_short(command) {
                self.apply(now, command, reply);
                return Poll::Ready(());
            }
            let mut store = self.store.take().expect(BETWEEN_COMMANDS);
            let (command, mut reply) = (command.to_vec(), mem::take(reply));
            self.job = Some(Box::pin(async move {
                execute::apply(Arc::make_mut(&mut store), now, &command, &mut reply).await;
                (store, reply)
            }));
        }
        self.run_slice(reply)
    }

    fn query_slice(&mut self, now: Time, query: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        if reply.is_empty() {
            if execute::is_short(query) {
                self.query(now, query, reply);
                return Poll::Ready(());
            }
            let (store, query, mut reply) =
                (self.store().clone(), query.to_vec(), mem::take(reply));
            self.job = Some(Box::pin(async move {
                execute::query(&store, now, &query, &mut reply).await;
                (store, reply)
            }));
        }
        self.run_slice(reply)
    }

    fn frees_space(&self, command: &[u8]) -> bool {
        Header::split(command).is_some_and(|(_, commands)| Effect::of(commands) == Effect::Frees)
    }

    fn state_digest(&self) -> Option<u64> {
        Some(self.store.as_ref()?.digest())
    }

    fn on_clock_aligned(&mut self, lead: Duration) {
        let lead_us = Time::default().saturating_add(lead).as_micros();
        self.store_mut().lead_ms = lead_us.saturating_add(500) / 1000;
    }

    fn on_feature_level(&mut self, level: u16) {
        self.store_mut().knows_all_commands = Level(level) >= Level::DATA_TYPES;
    }

    fn take_wakes(&mut self, wakes: &mut Wakes<'_>) {
        self.store_mut().notices.take_wakes(wakes);
    }

    fn gauges(&self, gauges: &mut Gauges<'_>) {
        crate::gauges::tell(self.store(), gauges);
    }

    fn next_deadline(&self) -> Option<Time> {
        self.store.as_ref()?.deadline_us().map(Time::from_micros)
    }

    fn on_deadline(&mut self, now: Time) {
        let store = self.store_mut();
        store.clock_us = store.clock_us.max(now.as_micros());
        store.reap(REAP_PER_DEADLINE);
        finish(store.publish_events());
    }

    fn snapshot(&self) -> Snapshot {
        snapshot::take(self.store())
    }

    fn restore(&mut self, piece: &[u8]) -> Result<(), RestoreError> {
        snapshot::restore(self.store_mut(), piece)
    }
}

fn poll<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Runs all the slices of a request.
fn finish(request: impl Future<Output = ()>) {
    let mut request = pin!(request);
    while poll(request.as_mut()).is_pending() {}
}

//! The store as a state machine.
//!
//! A request runs as a future that pauses when its slice is used up, and is polled once for each
//! slice. Otherwise it waits only for a page of a blob, for which the replica has it polled again,
//! so it needs no executor. A query keeps the store as it found it, and others go on while it waits.

use std::collections::BTreeMap;
use std::mem;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use htring_core::blobs::Blobs;
use htring_core::membership::Level;
use htring_core::{Gauges, RestoreError, Snapshot, StateMachine, Time, Wakes};
use triomphe::Arc;

use crate::store::Store;
use crate::{Effect, Header, execute, snapshot};

/// About a millisecond of work.
const REAP_PER_DEADLINE: usize = 2048;
const BETWEEN_COMMANDS: &str = "nothing comes between the slices of a command";

/// A request that can outlive a call. It owns all that it uses, and ends with a reply and, if it is
/// a command, the store.
type Job = Pin<Box<dyn Future<Output = (Option<Arc<Store>>, Vec<u8>)>>>;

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
    blobs: Blobs,
    /// Between two slices, a job's number stands in for its reply.
    jobs: BTreeMap<u64, Job>,
}

impl Default for Machine {
    fn default() -> Self {
        Machine::of(Store::default())
    }
}

impl Machine {
    /// An empty store. The default one is that of a cluster with one shard.
    pub fn new(placement: Placement) -> Machine {
        let placement = (placement.shards > 1).then_some(placement);
        Machine::of(Store { placement, ..Store::default() })
    }

    fn of(store: Store) -> Machine {
        Machine { blobs: store.blobs.clone(), store: Some(store.into()), jobs: BTreeMap::new() }
    }

    pub(crate) fn store(&self) -> &Arc<Store> {
        self.store.as_ref().expect(BETWEEN_COMMANDS)
    }

    pub(crate) fn store_mut(&mut self) -> &mut Store {
        Arc::make_mut(self.store.as_mut().expect(BETWEEN_COMMANDS))
    }

    fn run_slice(&mut self, mut job: Job, reply: &mut Vec<u8>) -> Poll<()> {
        let Poll::Ready((store, whole)) = poll(job.as_mut()) else {
            let number = self.jobs.last_key_value().map_or(0, |(last, _)| last + 1);
            self.jobs.insert(number, job);
            *reply = number.to_le_bytes().into();
            return Poll::Pending;
        };
        self.store = store.or(self.store.take());
        *reply = whole;
        Poll::Ready(())
    }

    /// The job that `reply` stands for, unless this is the first slice of a request.
    fn paused(&mut self, reply: &[u8]) -> Option<Job> {
        let number = u64::from_le_bytes(reply.try_into().ok()?);
        Some(self.jobs.remove(&number).expect("a reply is kept as it was left"))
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
        if let Some(job) = self.paused(reply) {
            return self.run_slice(job, reply);
        } else if execute::is_short(command) {
            self.apply(now, command, reply);
            return Poll::Ready(());
        }
        let mut store = self.store.take().expect(BETWEEN_COMMANDS);
        let (command, mut whole) = (command.to_vec(), mem::take(reply));
        let job = async move {
            execute::apply(Arc::make_mut(&mut store), now, &command, &mut whole).await;
            (Some(store), whole)
        };
        self.run_slice(Box::pin(job), reply)
    }

    fn query_slice(&mut self, now: Time, query: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        if let Some(job) = self.paused(reply) {
            return self.run_slice(job, reply);
        } else if execute::is_short(query) {
            self.query(now, query, reply);
            return Poll::Ready(());
        }
        let (store, query, mut whole) = (self.store().clone(), query.to_vec(), mem::take(reply));
        let job = async move {
            execute::query(&store, now, &query, &mut whole).await;
            (None, whole)
        };
        self.run_slice(Box::pin(job), reply)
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
        store.trim_due(REAP_PER_DEADLINE);
        finish(store.publish_events());
    }

    fn blobs(&self) -> Option<&Blobs> {
        Some(&self.blobs)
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

/// Runs all the slices of a request that needs no page from disk.
pub(crate) fn finish(request: impl Future<Output = ()>) {
    let mut request = pin!(request);
    while poll(request.as_mut()).is_pending() {}
}

//! The one trait that an embedder writes.

use std::error::Error;
use std::task::Poll;
use std::time::Duration;

use crate::blobs::Blobs;
use crate::types::Time;

/// A frozen view of a state machine, as the pieces that [`StateMachine::restore`] takes.
///
/// The shard keeps serving between two pieces and waits during one, so a piece should take about a
/// millisecond to make. A piece holds up to 1 GiB.
pub type Snapshot = Box<dyn Iterator<Item = Vec<u8>>>;

/// Why a piece of a snapshot could not be restored. It stops the node.
pub type RestoreError = Box<dyn Error + Send + Sync>;

/// Takes the names that [`StateMachine::take_wakes`] wakes.
pub struct Wakes<'a>(&'a mut dyn FnMut(&[u8]));

impl<'a> Wakes<'a> {
    /// Passes each name to `wake`. A test of a state machine can use this to see them.
    pub fn new(wake: &'a mut dyn FnMut(&[u8])) -> Self {
        Self(wake)
    }

    /// Wakes all of this node's waiters on `name`.
    pub fn wake(&mut self, name: &[u8]) {
        self.0(name);
    }
}

/// The names of a gauge's labels, each with its value.
type Labels<'a> = &'a [(&'static str, &'a [u8])];
type SetGauge<'a> = &'a mut dyn FnMut(&'static str, &'static str, Labels<'_>, u64);

/// Takes the figures of [`StateMachine::gauges`].
pub struct Gauges<'a>(SetGauge<'a>);

impl<'a> Gauges<'a> {
    /// Passes on the arguments of each [`set`](Self::set). A test can use this to see them.
    pub fn new(set: SetGauge<'a>) -> Self {
        Self(set)
    }

    /// Gives the metric `htring_NAME` a value, for this shard and these labels.
    ///
    /// Names consist of ASCII letters, digits and `_`. A label's value may be any bytes, and is
    /// escaped and shortened. A shard shows its first 1,000 values.
    pub fn set(&mut self, name: &'static str, help: &'static str, labels: Labels<'_>, value: u64) {
        self.0(name, help, labels, value);
    }
}

/// State that the cluster replicates. Each shard of each replica has one instance, on one thread.
///
/// All that changes the state must be deterministic: no clock but `now`, no randomness, no I/O,
/// and no dependence on the iteration order of a randomly seeded map.
pub trait StateMachine: 'static {
    /// Runs a command, and writes its reply to `reply`, which is empty.
    ///
    /// Commands come from clients unchecked. Answer a malformed one with an error of your own: a
    /// panic here stops every replica, and again at every restart.
    fn apply(&mut self, now: Time, command: &[u8], reply: &mut Vec<u8>);

    /// Answers a query, and writes its reply to `reply`, which is empty.
    ///
    /// `now` is the cluster's time, held back so that it passes no deadline that
    /// [`on_deadline`](Self::on_deadline) has yet to see.
    fn query(&self, now: Time, query: &[u8], reply: &mut Vec<u8>);

    /// Runs a command in slices, for one that can take longer than a few milliseconds. The shard
    /// votes and sends heartbeats between two slices. The default runs [`apply`](Self::apply).
    ///
    /// After `Poll::Pending` the call comes again with the same arguments, and `reply` as it was
    /// left. No other command, query, deadline or snapshot comes between. Replicas may cut a
    /// command at different places, so the cuts must not show in the state or the reply.
    fn apply_slice(&mut self, now: Time, command: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        self.apply(now, command, reply);
        Poll::Ready(())
    }

    /// Answers a query in slices, as [`apply_slice`](Self::apply_slice) runs a command. It may
    /// change nothing but its note of how far it has come. The default runs [`query`](Self::query).
    fn query_slice(&mut self, now: Time, query: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        self.query(now, query, reply);
        Poll::Ready(())
    }

    /// Whether a command can only shrink the state. Such commands are taken even when the disk is
    /// so full that others are refused. It must be cheap, and go by the command alone.
    fn frees_space(&self, command: &[u8]) -> bool {
        let _ = command;
        false
    }

    /// A hash of the state, which replicas compare at equal places in the log. One that differs
    /// from most of the others stops. With `None`, the default, nothing is compared.
    ///
    /// It is called after every few commands, so keep it up to date as the state changes. It must
    /// survive a snapshot, and stay the same across releases of your program that run together.
    fn state_digest(&self) -> Option<u64> {
        None
    }

    /// Says that `now` runs `lead` ahead of the real time from here on, after an operator has run
    /// `htring clock align`. A machine that takes or gives dates should add `lead` to those that it
    /// takes, subtract it from those that it gives, and keep it in its snapshots.
    fn on_clock_aligned(&mut self, lead: Duration) {
        let _ = lead;
    }

    /// Says that the shard's feature level is `level` from here on, and so that no replica runs a
    /// release of htring that lacks it. It starts at 1, and is told again after a restore.
    fn on_feature_level(&mut self, level: u16) {
        let _ = level;
    }

    /// Wakes each name that has been touched since the last call, such as that of a
    /// queue which has gained an item. This node's services that wait on the name then run.
    ///
    /// It is called after every few commands. The names are no part of the state: leave them out
    /// of snapshots, since a restore wakes every waiter.
    fn take_wakes(&mut self, wakes: &mut Wakes<'_>) {
        let _ = wakes;
    }

    /// Tells figures about the state, for `/metrics`. On a node with an `http` port it is called
    /// about once a second, and never between two slices. It must be cheap.
    fn gauges(&self, gauges: &mut Gauges<'_>) {
        let _ = gauges;
    }

    /// The time at which [`on_deadline`](Self::on_deadline) should next run. Must be cheap.
    fn next_deadline(&self) -> Option<Time> {
        None
    }

    /// Runs when `now` has reached the next deadline, ahead of the commands of that time.
    ///
    /// To spread long work out, do a part and leave the deadline in the past: the call comes again.
    fn on_deadline(&mut self, now: Time) {
        let _ = now;
    }

    /// The files in which htring's own key-value store keeps the old entries of streams. Their
    /// interface is not promised, so other state machines leave this as it is.
    fn blobs(&self) -> Option<&Blobs> {
        None
    }

    /// Freezes the state. Later commands must not show in the pieces.
    ///
    /// The shard waits during this call, so a large state should be shared and copied on write.
    fn snapshot(&self) -> Snapshot;

    /// Takes in one piece of a snapshot. A newly made instance gets all of them, in order, before
    /// any other call.
    fn restore(&mut self, piece: &[u8]) -> Result<(), RestoreError>;
}

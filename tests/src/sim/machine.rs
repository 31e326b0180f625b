//! A state machine whose state tells its whole history, so that any difference shows in a reply.

use std::task::{Poll, ready};
use std::time::Duration;

use htring_core::blobs::Blobs;
use htring_core::{RestoreError, Snapshot, StateMachine, Time};

use super::store::Store;

#[derive(Debug, Default)]
pub(super) struct Machine {
    /// Each command also runs a few random ones on this, whose replies go into the hash.
    store: Option<Store>,
    /// The store's reply to the command that it is in the middle of.
    store_reply: Vec<u8>,
    /// How many commands and deadlines it has seen.
    pub(super) version: u64,
    pub(super) hash: u64,
    deadline: Option<Time>,
    /// Decides where this node cuts its work into slices. With 0 it never does.
    pace: u64,
    unfinished: Option<Unfinished>,
    restored_pieces: usize,
}

/// A command or a query that has returned `Pending`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Unfinished {
    /// Whether it is a command, its time, and its first bytes.
    call: (bool, Time, Option<[u8; 8]>),
    slices: usize,
    done: usize,
}

/// Makes a snapshot span several pieces, with bytes that must come back intact.
const FILLER_BYTES: usize = 3000;

impl Machine {
    pub(super) fn new(pace: u64, has_store: bool) -> Self {
        Self { pace, store: has_store.then(Store::default), ..Self::default() }
    }

    /// Writes a byte of the reply in each slice, and the rest in the last.
    fn slice(
        &mut self,
        call: (bool, Time, Option<[u8; 8]>),
        reply: &mut Vec<u8>,
        begin: impl FnOnce(&mut Self),
    ) -> Poll<()> {
        let mut work = self.unfinished.take().unwrap_or_else(|| {
            begin(self);
            self.pace = self.pace.wrapping_mul(0x9E37_79B9_7F4A_7C15);
            let slices = [1, 1, 1, 1, 2, 2, 3, 9][(self.pace >> 61) as usize];
            Unfinished { call, slices, done: 0 }
        });
        assert_eq!(work.call, call, "another call came between two slices");
        assert_eq!(reply[..], self.describe()[..work.done], "a reply changed between two slices");
        if work.done + 1 == work.slices {
            reply.extend(&self.describe()[work.done..]);
            return Poll::Ready(());
        }
        reply.push(self.describe()[work.done]);
        work.done += 1;
        self.unfinished = Some(work);
        Poll::Pending
    }

    fn assert_finished(&self, what: &str) {
        let is_finished = self.unfinished.is_none() && self.store_reply.is_empty();
        assert!(is_finished, "{what} came between two slices");
    }

    /// Runs a slice of the store's part of a command.
    fn run_store(&mut self, now: Time) -> Poll<()> {
        if let Some(store) = &mut self.store {
            let seed = self.hash ^ now.as_micros();
            self.hash ^= ready!(store.run(now, seed, &mut self.store_reply));
            self.store_reply.clear();
        }
        Poll::Ready(())
    }

    /// Other calls may come while the store reads, so the answer is made first, and the store's
    /// reply follows it until the end.
    fn query_with_store(&mut self, now: Time, reply: &mut Vec<u8>) -> Poll<()> {
        if reply.is_empty() {
            self.query(now, &[], reply);
        }
        let mut store_reply = reply.split_off(self.describe().len());
        let poll = self.store.as_mut().expect("it has one").read(now, &mut store_reply);
        reply.extend(store_reply.into_iter().filter(|_| poll.is_pending()));
        poll
    }

    fn run_own(&mut self, now: Time, command: &[u8]) {
        self.assert_finished("a command");
        self.mix(now, command);
        if self.hash >> 60 == 0 {
            let delay = Duration::from_millis(self.hash >> 52);
            self.deadline.get_or_insert(now.saturating_add(delay));
        }
    }

    fn mix(&mut self, now: Time, bytes: &[u8]) {
        let words = bytes.iter().take(16).map(|&byte| u64::from(byte)).chain([now.as_micros()]);
        self.hash = words.fold(self.hash, |hash, word| (hash ^ word).wrapping_mul(0x100_0000_01b3));
        self.version += 1;
    }

    pub(super) fn describe(&self) -> [u8; 16] {
        (u128::from(self.hash) << 64 | u128::from(self.version)).to_le_bytes()
    }

    fn filler(&self) -> Vec<u8> {
        self.describe().into_iter().cycle().take(FILLER_BYTES).collect()
    }
}

impl StateMachine for Machine {
    fn apply(&mut self, now: Time, command: &[u8], reply: &mut Vec<u8>) {
        while self.run_store(now).is_pending() {}
        self.run_own(now, command);
        reply.extend(self.describe());
    }

    fn query(&self, now: Time, _: &[u8], reply: &mut Vec<u8>) {
        self.assert_finished("a query");
        assert!(self.deadline.is_none_or(|at| now <= at), "a query ran past a deadline");
        reply.extend(self.describe());
    }

    fn apply_slice(&mut self, now: Time, command: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        let call = (true, now, command.first_chunk().copied());
        if self.unfinished.is_none() {
            ready!(self.run_store(now));
        }
        self.slice(call, reply, |machine| machine.run_own(now, command))
    }

    fn query_slice(&mut self, now: Time, query: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        if self.store.is_some() {
            return self.query_with_store(now, reply);
        }
        let call = (false, now, query.first_chunk().copied());
        self.slice(call, reply, |machine| machine.query(now, query, &mut Vec::new()))
    }

    /// Half-way through a command it differs from node to node, as a real one may.
    fn state_digest(&self) -> Option<u64> {
        let half_way = self.unfinished.is_some_and(|work| work.call.0);
        let store = self.store.as_ref().and_then(|store| store.0.state_digest()).unwrap_or(0);
        Some(self.hash ^ store ^ if half_way { self.pace } else { 0 })
    }

    fn next_deadline(&self) -> Option<Time> {
        self.store
            .as_ref()
            .and_then(|store| store.0.next_deadline())
            .into_iter()
            .chain(self.deadline)
            .min()
    }

    fn on_feature_level(&mut self, level: u16) {
        self.store.iter_mut().for_each(|store| store.0.on_feature_level(level));
    }

    fn on_deadline(&mut self, now: Time) {
        self.assert_finished("a deadline");
        assert!(self.next_deadline().is_some_and(|at| at <= now), "a deadline came early");
        self.deadline.take_if(|at| *at <= now);
        self.store.iter_mut().for_each(|store| store.0.on_deadline(now));
        self.mix(now, &[]);
    }

    fn blobs(&self) -> Option<&Blobs> {
        self.store.as_ref()?.0.blobs()
    }

    fn snapshot(&self) -> Snapshot {
        self.assert_finished("a snapshot");
        let words = [self.version, self.hash, self.deadline.map_or(0, Time::as_micros)];
        let store = self.store.as_ref().map(|store| store.0.snapshot()).into_iter().flatten();
        Box::new([words.map(u64::to_le_bytes).concat(), self.filler()].into_iter().chain(store))
    }

    fn restore(&mut self, piece: &[u8]) -> Result<(), RestoreError> {
        self.restored_pieces += 1;
        if let (Some(store), 3..) = (&mut self.store, self.restored_pieces) {
            store.0.restore(piece).expect("a damaged snapshot reached the store");
        } else if let (&[version, hash, deadline], []) = piece.as_chunks() {
            (self.version, self.hash) = (u64::from_le_bytes(version), u64::from_le_bytes(hash));
            let deadline = u64::from_le_bytes(deadline);
            self.deadline = (deadline > 0).then_some(Time::from_micros(deadline));
        } else {
            assert!(piece == self.filler(), "a damaged snapshot reached the state machine");
        }
        Ok(())
    }
}

//! Counts work, so that a long request can pause about once a millisecond.
//!
//! It counts instead of reading a clock, which is cheaper and lets a simulation repeat itself. The
//! store charges for its own lookups and writes. A loop whose length a client can choose awaits
//! [`Meter::pace`] in each round.

use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

/// The unit is the work of copying or hashing one byte.
pub(super) const SLICE: usize = 2 << 20;

/// Finding a key, which misses the processor's cache a few times.
pub(super) const LOOKUP: usize = 1024;
/// Passing an entry in the trie's order.
pub(super) const VISIT: usize = 256;
/// Parsing an argument, or writing a short string.
pub(super) const ARGUMENT: usize = 64;
/// Comparing one byte with one element of a pattern.
pub(super) const MATCH_STEP: usize = 8;
/// Adding two floats in software, which is slow if their exponents are large.
pub(super) const FLOAT_SUM: usize = SLICE / 8;

/// One thread uses it at a time. It is atomic only so that another thread can free a store.
#[derive(Default)]
pub(super) struct Meter {
    slice: AtomicUsize,
    /// It wraps. A script's budget goes by this, so a charge changes only with the feature level.
    total: AtomicUsize,
}

impl Clone for Meter {
    fn clone(&self) -> Self {
        Meter::default()
    }
}

impl Meter {
    pub(super) fn begin_slice(&self) {
        self.slice.store(0, Relaxed);
    }

    pub(super) fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    pub(super) fn charge(&self, work: usize) {
        self.bill(work);
        self.expect(work);
    }

    /// Counts work against a script that takes nothing from this slice, such as the disk's.
    pub(super) fn bill(&self, work: usize) {
        self.total.store(self.total().wrapping_add(work), Relaxed);
    }

    /// Counts work that may be done, or only on some replicas, and so costs a script nothing.
    pub(super) fn expect(&self, work: usize) {
        self.slice.store(self.slice.load(Relaxed).saturating_add(work), Relaxed);
    }

    /// Charges for `work`, and waits for the next slice if this one is used up.
    pub(super) fn pace(&self, work: usize) -> impl Future<Output = ()> {
        self.charge(work);
        poll_fn(
            |_| if self.slice.load(Relaxed) < SLICE { Poll::Ready(()) } else { self.end_slice() },
        )
    }

    #[cold]
    fn end_slice(&self) -> Poll<()> {
        self.begin_slice();
        Poll::Pending
    }
}

//! The decided entries that a shard retains, wherever they lie: in memory, segments or history
//! files.
//!
//! Invariant: from `first` up to `end` there is no gap, though there can be holes that await
//! repair.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::rc::Rc;

use htring_core::membership::Level;
use htring_core::types::Instance;
use htring_core::wire::log::{Entry, LogPosition};
use htring_wal::{Disk, Wal};

use super::holes::Holes;
use super::runtime::{Runtime, Step};
use crate::event::StoreEvent;
use crate::store::{Archive, Cache, Journal, Miss, Seek, Summary};

const MAX_CACHE_BYTES: u64 = 16 << 20;

pub(crate) struct RetainedLog<D: Disk> {
    pub(crate) runtime: Rc<Runtime<D>>,
    pub(crate) wal: Wal<D>,
    pub(crate) archive: Archive<D>,
    pub(crate) segment_bytes: u64,
    pub(crate) retention_bytes: Option<u64>,
    /// The entries below this are older than `retention_age`.
    pub(crate) aged: Cell<Instance>,
    /// The level that the identity file names.
    pub(crate) format: Cell<Level>,
    journal: RefCell<Journal<D>>,
    cache: RefCell<Cache>,
    holes: RefCell<Holes>,
    first: Cell<LogPosition>,
}

impl<D: Disk> RetainedLog<D> {
    pub(crate) fn new(
        runtime: Rc<Runtime<D>>,
        (journal, archive): (Journal<D>, Archive<D>),
        (segment_bytes, retention_bytes): (u64, Option<u64>),
        format: Level,
    ) -> Self {
        Self {
            runtime,
            wal: journal.wal().clone(),
            first: archive.first(journal.summary().base).into(),
            archive,
            segment_bytes,
            retention_bytes,
            format: format.into(),
            aged: Cell::default(),
            journal: journal.into(),
            cache: Cache::new(segment_bytes.min(MAX_CACHE_BYTES) as usize).into(),
            holes: RefCell::default(),
        }
    }

    pub(crate) fn journal(&self) -> RefMut<'_, Journal<D>> {
        self.journal.borrow_mut()
    }

    pub(crate) fn cache(&self) -> Ref<'_, Cache> {
        self.cache.borrow()
    }

    pub(crate) fn holes(&self) -> RefMut<'_, Holes> {
        self.holes.borrow_mut()
    }

    pub(crate) fn first(&self) -> LogPosition {
        self.first.get()
    }

    /// The end of the entries that the journal has been given. The last may not be durable yet.
    pub(crate) fn end(&self) -> LogPosition {
        self.journal.borrow().summary().stored
    }

    /// Whether a snapshot made the log jump, and what it skipped has yet to be fetched.
    pub(crate) fn is_incomplete(&self) -> bool {
        self.journal.borrow().summary().incomplete
    }

    /// Whether the entries from `first` on are all that retention asks for.
    pub(crate) fn suffices_from(&self, first: LogPosition) -> bool {
        self.retention_bytes
            .is_some_and(|bytes| self.end().bytes.saturating_sub(first.bytes) >= bytes)
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        let histories: u64 = self.archive.histories().iter().map(|file| file.size_bytes).sum();
        self.wal.size_bytes() + histories
    }

    pub(crate) fn append(&self, entry: Entry) {
        self.journal().entry(&entry);
        self.keep_in_cache(entry);
    }

    pub(crate) fn keep_in_cache(&self, entry: Entry) {
        self.cache.borrow_mut().push(entry);
    }

    /// Works out where the retained entries start, after files have come or gone.
    pub(crate) fn update_first(&self) {
        let first = self.archive.first(self.journal().summary().base);
        self.first.set(std::cmp::max_by_key(first, self.holes().floor, |it| it.instance));
        assert!(self.first().instance <= self.end().instance, "the log starts after its end");
        self.runtime.wake();
    }

    /// Reads entries from disk, and has any hole that it finds repaired.
    pub(crate) async fn read(
        &self,
        seek: Seek,
        max_bytes: usize,
    ) -> Step<Result<Vec<Entry>, Miss>> {
        if seek.is_past(Summary::decode(&self.wal.log().state().note).stored) {
            self.wal.sync().await?;
        }
        let result = self.archive.read(seek, max_bytes).await;
        if result.is_err() && !seek.is_past(self.first()) {
            // Retention has overtaken the reader.
            return Ok(Err(Miss::Removed));
        }
        if let Err(Miss::Hole(hole)) = &result
            && self.holes().insert(hole)
        {
            self.runtime.event(StoreEvent::LogDamaged { cause: hole.cause.clone() });
            self.runtime.notify();
        }
        Ok(result)
    }
}

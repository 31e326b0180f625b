//! Reading the store.

use std::sync::atomic::Ordering::Relaxed;

use htring_core::blobs::Reader;

use super::{Database, Store};
use crate::entry::Entry;
use crate::meter::{LOOKUP, Meter};
use crate::trie::Totals;
use crate::types::Kind;
use crate::types::stream::Cursor;
use crate::{Rights, digest, marks};

pub(crate) const WRONG_TYPE: &str =
    "WRONGTYPE Operation against a key holding the wrong kind of value";

/// The keys of one database that are alive at one time.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) store: &'a Store,
    pub(crate) now_us: u64,
    pub(crate) database: usize,
    pub(crate) reader: Reader,
    /// `None` allows everything. The keys that a command names have been checked before it runs.
    pub(crate) rights: Option<&'a Rights>,
}

impl<'a> View<'a> {
    pub(crate) fn now_ms(self) -> u64 {
        self.now_us / 1000
    }

    /// The date, as clients know it.
    pub(crate) fn real_ms(self) -> u64 {
        self.now_ms().saturating_sub(self.store.lead_ms)
    }

    /// Whether every replica runs the command. Only one runs a query.
    pub(crate) fn is_in_log(self) -> bool {
        self.reader == Reader::Command
    }

    /// For the entries of streams.
    pub(crate) fn cursor(self) -> Cursor {
        Cursor::new(self.store.blobs.clone(), self.reader)
    }

    pub(crate) fn meter(self) -> &'a Meter {
        &self.store.meter
    }

    fn keys(self) -> Option<&'a Database> {
        self.store.databases.get(self.database)
    }

    pub(crate) fn totals(self) -> Totals {
        self.keys().map(|keys| keys.trie.totals()).unwrap_or_default()
    }

    /// The entries whose hash is `from` or more, in order. Some may be dead.
    pub(crate) fn walk(self, from: u64) -> impl Iterator<Item = &'a Entry> {
        self.keys().into_iter().flat_map(move |keys| keys.trie.walk(from))
    }

    /// The caller may read the whole string.
    fn find(self, hash: u64, key: &[u8]) -> Option<&'a Entry> {
        self.meter().charge(LOOKUP);
        self.keys()?.trie.get(hash, key).inspect(|entry| self.meter().expect(entry.value().len()))
    }

    pub(crate) fn get(self, key: &[u8]) -> Option<&'a Entry> {
        self.find(self.store.hash(key), key).filter(|entry| entry.is_alive(self.now_ms()))
    }

    pub(crate) fn string(self, key: &[u8]) -> Result<Option<&'a [u8]>, &'static str> {
        match self.get(key) {
            Some(entry) if entry.collection().is_some() => Err(WRONG_TYPE),
            entry => Ok(entry.map(Entry::value)),
        }
    }

    pub(crate) fn collection<T: Kind>(self, key: &[u8]) -> Result<Option<&'a T>, &'static str> {
        let of_kind = |entry: &'a Entry| entry.collection().and_then(|it| T::of(it));
        self.get(key).map(|entry| of_kind(entry).ok_or(WRONG_TYPE)).transpose()
    }

    /// Whether a list of keys may show this entry.
    pub(crate) fn shows(self, entry: &Entry) -> bool {
        entry.is_alive(self.now_ms()) && self.rights.is_none_or(|it| it.has_key(entry.key()))
    }

    /// For a key that no client has named, and so no port has routed.
    pub(crate) fn check_shard(self, key: &[u8]) -> Result<(), &'static str> {
        match self.store.placement.is_none_or(|placement| placement.holds(key)) {
            true => Ok(()),
            false => Err("CROSSSLOT the key belongs to another shard; give all keys one {tag}"),
        }
    }

    /// A number that clients cannot foresee. In a write it is the same on every replica.
    pub(crate) fn random(self) -> u64 {
        let draws = &self.store.request.draws;
        let draw = draws.load(Relaxed);
        draws.store(draw + 1, Relaxed);
        let moment = digest::of_words([self.now_us, self.store.version, draw]);
        self.store.hash(&moment.to_le_bytes())
    }

    /// A random number below `bound`.
    pub(crate) fn random_below(self, bound: usize) -> usize {
        ((u128::from(self.random()) * bound as u128) >> 64) as usize
    }

    fn version_of(self, entry: &Entry) -> u64 {
        entry.version.max(self.keys().map_or(0, |keys| keys.swapped_version))
    }

    /// What a client keeps in order to watch a key. The low bit says whether the key exists.
    pub(crate) fn stamp(self, key: &[u8]) -> u64 {
        self.get(key).map_or(self.store.version << 1, |entry| self.version_of(entry) << 1 | 1)
    }

    /// Whether the key may have been touched since it had `stamp`.
    ///
    /// This is exact unless the key was missing then and is now. It may have come and gone, and
    /// bounded memory cannot tell it from another key of its mark that did, or from a flushed one.
    pub(crate) fn has_changed(self, key: &[u8], stamp: u64) -> bool {
        let hash = self.store.hash(key);
        let entry = self.find(hash, key);
        let (existed, version) = (stamp & 1 == 1, stamp >> 1);
        if existed {
            return !entry
                .is_some_and(|e| self.version_of(e) == version && e.is_alive(self.now_ms()));
        }
        let cleared = self.keys().map_or(0, |it| it.flushed_version.max(it.swapped_version));
        let removed = self.store.marks.version(marks::place(self.database, hash)).max(cleared);
        entry.map_or(0, |entry| entry.version).max(removed) > version
    }
}

//! A stream: entries in the order of their ids, and the consumer groups that read them.
//!
//! New entries go into the *tail*, in memory. From time to time the tail is *sealed*: it becomes a
//! blob on disk, of which memory keeps only an index of *blocks*. Both follow from the log, so all
//! replicas have the same blobs. A [`Cursor`] reads entries of either kind.

mod block;
mod cursor;
mod group;
mod groups;
mod id;
mod sealed;
mod tail;
mod trim;

use htring_core::blobs::Blobs;

pub(crate) use self::cursor::{Cursor, Found, Gap};
pub(crate) use self::group::{Consumer, GROUP_OVERHEAD_BYTES, Group, Pending};
use self::groups::Groups;
pub(crate) use self::id::Id;
use self::sealed::Sealed;
pub(crate) use self::tail::MAX_TAIL_BYTES;
use self::tail::{HEAD_BYTES, Recent};
pub use self::trim::Retention;
use super::Contents;
use crate::codec::{Reader, put_number, put_string};
use crate::digest;
use crate::store::Seed;
use crate::tree::Tree;

/// What a stream counts against the memory limit, beyond any other collection.
const OVERHEAD_BYTES: u64 = 128;
/// Replies give counts as signed numbers.
const MAX_COUNT: u64 = i64::MAX as u64;

#[derive(Clone, Default)]
pub(crate) struct Stream {
    sealed: Sealed,
    /// By id. Each record is a [`Recent`].
    tail: Tree,
    pub(crate) retention: Retention,
    pub(crate) has_own: OwnLimits,
    pub(crate) last_id: Id,
    /// The highest id that XDEL has removed.
    pub(crate) max_deleted_id: Id,
    /// How many entries it has ever had.
    pub(crate) entries_added: u64,
    pub(crate) groups: Groups,
}

/// Which limits of its retention a stream has been given. The others are the cluster's default.
#[derive(Clone, Copy, Default)]
pub(crate) struct OwnLimits {
    pub(crate) age: bool,
    pub(crate) size: bool,
}

/// The names and values of an entry: their count, and each after its length.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    pub(crate) fn encode(strings: &[&[u8]]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(strings.iter().map(|it| it.len() + 4).sum());
        put_number(&mut bytes, strings.len() as u64);
        strings.iter().for_each(|string| put_string(&mut bytes, string));
        bytes
    }

    fn check(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        (0..reader.number()?).try_for_each(|_| reader.string().map(drop))?;
        reader.0.is_empty().then_some(Fields(bytes))
    }

    pub(crate) fn strings(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        const SOUND: &str = "fields are checked when they come in";
        let mut reader = Reader(self.0);
        (0..reader.number().expect(SOUND) as usize).map(move |_| reader.string().expect(SOUND))
    }
}

impl Stream {
    pub(super) fn new(_: Seed) -> Stream {
        Stream::default()
    }

    pub(crate) fn len(&self) -> usize {
        self.sealed.sums.entries as usize + self.tail.len()
    }

    /// Of all its entries' fields, in memory and on disk.
    pub(crate) fn size_bytes(&self) -> u64 {
        self.sealed.sums.bytes + self.tail.body_bytes() - HEAD_BYTES * self.tail.len() as u64
    }

    /// The id of its first entry.
    pub(crate) fn first_id(&self) -> Option<Id> {
        self.sealed.first().map(|block| block.first).or_else(|| Some(self.recent(0)?.id))
    }

    /// The id of its last entry.
    pub(crate) fn top_id(&self) -> Option<Id> {
        let recent = self.recent(self.tail.len().wrapping_sub(1));
        recent.map(|it| it.id).or_else(|| Some(self.sealed.last()?.last))
    }

    /// How many entries have a higher id. If some of those are on disk, it is an upper bound.
    pub(crate) fn count_after(&self, id: Id) -> usize {
        match id.next().filter(|_| id < self.last_id) {
            None => 0,
            Some(_) if self.sealed.last().is_some_and(|block| id < block.last) => self.len(),
            Some(next) => self.tail.len() - next.seek(&self.tail).0,
        }
    }

    /// `fields` come from [`Fields::encode`].
    pub(crate) fn append(&mut self, id: Id, added_ms: u64, fields: &[u8]) {
        assert!(id > self.last_id);
        self.push_recent(Recent { id, added_ms, fields: Fields(fields) });
        (self.last_id, self.entries_added) = (id, (self.entries_added + 1).min(MAX_COUNT));
    }

    /// Whether XDEL may have left a gap at `id` or after it.
    fn has_gap_from(&self, id: Id) -> bool {
        let deleted = self.max_deleted_id;
        deleted > Id::ZERO && id <= deleted && self.first_id().is_some_and(|first| first <= deleted)
    }

    /// How many entries had ever been added at `id`, where the counters show it.
    fn added_until(&self, id: Id) -> Option<u64> {
        let first = self.first_id();
        if self.entries_added == 0 || id == self.last_id || (first.is_none() && id < self.last_id) {
            return Some(self.entries_added);
        }
        let first = first.filter(|&first| id <= first && self.max_deleted_id < first)?;
        Some(self.entries_added.saturating_sub(self.len() as u64) + u64::from(id == first))
    }

    /// A group's count of entries read, once it has gone on from that
    /// [`progress`](Group::progress) to the entry `id`.
    pub(crate) fn count_read(&self, (last, read): (Id, Option<u64>), id: Id) -> Option<u64> {
        match read {
            Some(read) if self.first_id() <= Some(last) && !self.has_gap_from(last) => {
                Some((read + 1).min(MAX_COUNT))
            }
            _ => self.added_until(id),
        }
    }

    /// How many entries the group has yet to read, as Redis works it out from the counters.
    pub(crate) fn lag(&self, group: &Group) -> Option<i64> {
        // What was trimmed before the group got to it will never be read.
        if self.first_id().is_none_or(|first| group.last_delivered.max(self.max_deleted_id) < first)
        {
            return Some(self.len() as i64);
        }
        let is_exact = !self.has_gap_from(group.last_delivered);
        let read = group.entries_read.filter(|_| is_exact);
        let read = read.or_else(|| self.added_until(group.last_delivered))?;
        Some(self.entries_added.wrapping_sub(read) as i64)
    }

    fn save_fields(&self, piece: &mut Vec<u8>) {
        piece.push(FIELDS);
        self.last_id.save(piece);
        self.max_deleted_id.save(piece);
        put_number(piece, self.entries_added);
        let limits =
            [(self.has_own.age, self.retention.age_ms), (self.has_own.size, self.retention.bytes)];
        for (is_own, limit) in limits {
            piece.push(is_own.into());
            // "Unlimited" wraps to 0, which takes one byte.
            put_number(piece, limit.wrapping_add(1));
        }
    }
}

const FIELDS: u8 = 0;
const ENTRY: u8 = 1;
const OF_GROUP: u8 = 2;
const CHUNK: u8 = 3;

impl Contents for Stream {
    /// A stream outlives its last entry.
    fn is_empty(&self) -> bool {
        false
    }

    fn counted_bytes(&self) -> u64 {
        OVERHEAD_BYTES
            + self.sealed.counted_bytes()
            + self.tail.counted_bytes()
            + self.groups.counted_bytes()
    }

    fn digest(&self) -> u64 {
        let (last, deleted) = (self.last_id, self.max_deleted_id);
        let ids = digest::of_words([last.ms, last.sequence, deleted.ms, deleted.sequence]);
        let OwnLimits { age, size } = self.has_own;
        let limits = digest::of_words([self.retention.digest(), age.into(), size.into()]);
        let entries = self.sealed.sums.digest.wrapping_add(self.tail.digest());
        digest::of_words([entries, ids, limits, self.entries_added, self.groups.digest()])
    }

    /// The items are its own fields, its blobs, the entries of its tail, and then those of each group.
    fn save(&self, from: usize, piece: &mut Vec<u8>, until_bytes: usize) -> Option<usize> {
        let is_full = |piece: &[u8], item| item > from && piece.len() >= until_bytes;
        if from == 0 {
            self.save_fields(piece);
        }
        let mut item = from.max(1);
        while item <= self.sealed.chunks() {
            if is_full(piece, item) {
                return Some(item);
            }
            piece.push(CHUNK);
            self.sealed.save_chunk(item - 1, piece);
            item += 1;
        }
        let mut first = 1 + self.sealed.chunks();
        for entry in self.tail.range(item - first..usize::MAX).map(Recent::of) {
            if is_full(piece, item) {
                return Some(item);
            }
            piece.push(ENTRY);
            entry.id.save(piece);
            put_number(piece, entry.added_ms);
            put_string(piece, entry.fields.0);
            item += 1;
        }
        first += self.tail.len();
        for (name, group) in self.groups.iter() {
            while item < first + group.items() {
                if is_full(piece, item) {
                    return Some(item);
                }
                piece.push(OF_GROUP);
                put_string(piece, name);
                group.save_item(item - first, piece);
                item += 1;
            }
            first += group.items();
        }
        None
    }

    fn restore(&mut self, mut items: Reader, blobs: &Blobs) -> Option<()> {
        while let Some(kind) = items.byte() {
            match kind {
                FIELDS if self.len() == 0 => {
                    self.last_id = Id::restore(&mut items)?;
                    self.max_deleted_id = Id::restore(&mut items)?;
                    self.entries_added = items.number().filter(|&count| count <= MAX_COUNT)?;
                    let mut limit = || Some((items.flag()?, items.number()?.wrapping_sub(1)));
                    (self.has_own.age, self.retention.age_ms) = limit()?;
                    (self.has_own.size, self.retention.bytes) = limit()?;
                }
                CHUNK if self.tail.len() == 0 => {
                    self.sealed.restore_chunk(&mut items, blobs)?;
                    (self.top_id() <= Some(self.last_id)).then_some(())?;
                }
                ENTRY => {
                    let before = self.top_id().unwrap_or(Id::ZERO);
                    let id =
                        Id::restore(&mut items).filter(|&id| before < id && id <= self.last_id)?;
                    let (added_ms, fields) = (items.number()?, Fields::check(items.string()?)?);
                    self.push_recent(Recent { id, added_ms, fields });
                }
                OF_GROUP => {
                    let name = items.string()?;
                    if self.groups.get(name).is_none() {
                        self.groups.insert(name, Group::default());
                    }
                    self.groups.edit(name).restore_item(&mut items)?;
                }
                _ => return None,
            }
        }
        Some(())
    }
}

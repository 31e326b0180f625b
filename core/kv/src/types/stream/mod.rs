//! A stream: entries in the order of their ids, and the consumer groups that read them.

mod group;
mod groups;
mod id;

use std::ops::Range;

pub(crate) use self::group::{Consumer, GROUP_OVERHEAD_BYTES, Group, Pending};
use self::groups::Groups;
pub(crate) use self::id::Id;
use super::Contents;
use crate::codec::{Reader, put_number, put_string};
use crate::digest;
use crate::store::Seed;
use crate::tree::Tree;

/// Replies give counts as signed numbers.
const MAX_COUNT: u64 = i64::MAX as u64;

#[derive(Clone, Default)]
pub(crate) struct Stream {
    /// By id. The rest of the body is [`Fields`].
    entries: Tree,
    pub(crate) last_id: Id,
    /// The highest id that XDEL has removed.
    pub(crate) max_deleted_id: Id,
    /// How many entries it has ever had.
    pub(crate) entries_added: u64,
    pub(crate) groups: Groups,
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
        self.entries.len()
    }

    /// How many entries have a lower id.
    pub(crate) fn rank(&self, id: Id) -> usize {
        id.seek(&self.entries).0
    }

    /// How many entries have this id or a lower one.
    pub(crate) fn rank_after(&self, id: Id) -> usize {
        id.next().filter(|_| id < self.last_id).map_or(self.len(), |next| self.rank(next))
    }

    pub(crate) fn get(&self, id: Id) -> Option<Fields<'_>> {
        id.seek(&self.entries).1.map(Fields)
    }

    pub(crate) fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (Id, Fields<'_>)> + ExactSizeIterator {
        self.entries.range(ranks).map(Id::split).map(|(id, fields)| (id, Fields(fields)))
    }

    pub(crate) fn id_at(&self, rank: usize) -> Option<Id> {
        self.entries.get(rank).map(|record| Id::split(record).0)
    }

    /// `fields` come from [`Fields::encode`].
    pub(crate) fn append(&mut self, id: Id, fields: &[u8]) {
        assert!(id > self.last_id);
        self.entries.push(id.ms, &[&id.sequence.to_be_bytes(), fields]);
        (self.last_id, self.entries_added) = (id, (self.entries_added + 1).min(MAX_COUNT));
    }

    /// Returns whether the entry was there.
    pub(crate) fn delete(&mut self, id: Id) -> bool {
        let (rank, Some(_)) = id.seek(&self.entries) else { return false };
        self.entries.remove(rank);
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    pub(crate) fn trim_one(&mut self) {
        self.entries.remove(0);
    }

    /// Whether XDEL may have left a gap at `id` or after it.
    fn has_gap_from(&self, id: Id) -> bool {
        let deleted = self.max_deleted_id;
        deleted > Id::ZERO && id <= deleted && self.id_at(0).is_some_and(|first| first <= deleted)
    }

    /// How many entries had ever been added at `id`, where the counters show it.
    fn added_until(&self, id: Id) -> Option<u64> {
        let first = self.id_at(0);
        if self.entries_added == 0 || id == self.last_id || (first.is_none() && id < self.last_id) {
            return Some(self.entries_added);
        }
        let first = first.filter(|&first| id <= first && self.max_deleted_id < first)?;
        Some(self.entries_added.saturating_sub(self.len() as u64) + u64::from(id == first))
    }

    /// A group's count of entries read, once it has gone on to the entry `id`.
    pub(crate) fn count_read(&self, group: &Group, id: Id) -> Option<u64> {
        let last = group.last_delivered;
        match group.entries_read {
            Some(read) if self.id_at(0) <= Some(last) && !self.has_gap_from(last) => {
                Some((read + 1).min(MAX_COUNT))
            }
            _ => self.added_until(id),
        }
    }

    /// How many entries the group has yet to read, as Redis works it out from the counters.
    pub(crate) fn lag(&self, group: &Group) -> Option<i64> {
        // What was trimmed before the group got to it will never be read.
        if self.id_at(0).is_none_or(|first| group.last_delivered.max(self.max_deleted_id) < first) {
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
    }
}

const FIELDS: u8 = 0;
const ENTRY: u8 = 1;
const OF_GROUP: u8 = 2;

impl Contents for Stream {
    /// A stream outlives its last entry.
    fn is_empty(&self) -> bool {
        false
    }

    fn counted_bytes(&self) -> u64 {
        self.entries.counted_bytes() + self.groups.counted_bytes()
    }

    fn digest(&self) -> u64 {
        let (last, deleted) = (self.last_id, self.max_deleted_id);
        let ids = digest::of_words([last.ms, last.sequence, deleted.ms, deleted.sequence]);
        digest::of_words([self.entries.digest(), ids, self.entries_added, self.groups.digest()])
    }

    /// The items are its own fields, its entries, and then those of each group.
    fn save(&self, from: usize, piece: &mut Vec<u8>, until_bytes: usize) -> Option<usize> {
        let is_full = |piece: &[u8], item| item > from && piece.len() >= until_bytes;
        if from == 0 {
            self.save_fields(piece);
        }
        let mut item = from.max(1);
        for (id, fields) in self.range(item - 1..usize::MAX) {
            if is_full(piece, item) {
                return Some(item);
            }
            piece.push(ENTRY);
            id.save(piece);
            put_string(piece, fields.0);
            item += 1;
        }
        let mut first = 1 + self.len();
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

    fn restore(&mut self, mut items: Reader) -> Option<()> {
        while let Some(kind) = items.byte() {
            match kind {
                FIELDS if self.len() == 0 => {
                    self.last_id = Id::restore(&mut items)?;
                    self.max_deleted_id = Id::restore(&mut items)?;
                    self.entries_added = items.number().filter(|&count| count <= MAX_COUNT)?;
                }
                ENTRY => {
                    let before = self.id_at(self.len().wrapping_sub(1)).unwrap_or(Id::ZERO);
                    let id =
                        Id::restore(&mut items).filter(|&id| before < id && id <= self.last_id)?;
                    let fields = Fields::check(items.string()?)?;
                    self.entries.push(id.ms, &[&id.sequence.to_be_bytes(), fields.0]);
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

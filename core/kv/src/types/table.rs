//! Names with values: a hash, a set, or the index of a sorted set.
//!
//! A small table keeps the order in which its names came, as Redis does, and is searched from end
//! to end. Once it has grown, it is sorted by the hashes of its names for good.

use std::ops::{Deref, DerefMut, Range};

use htring_resp::integer;

use htring_core::blobs::Blobs;

use super::{Contents, save_each};
use crate::codec::{Length, Reader, put_string};
use crate::store::Seed;
use crate::tree::{Record, Tree};

const MAX_SMALL_LEN: usize = 128;

#[derive(Clone)]
pub(crate) struct Table {
    /// The tag is the name's hash. The body is the name after its length, and then the value.
    records: Tree,
    seed: Seed,
    is_sorted: bool,
}

fn split(body: &[u8]) -> (&[u8], &[u8]) {
    let mut reader = Reader(body);
    (reader.string().expect("a table writes its own records"), reader.0)
}

impl Table {
    pub(super) fn new(seed: Seed, is_sorted: bool) -> Table {
        Table { records: Tree::default(), seed, is_sorted }
    }

    pub(crate) fn len(&self) -> usize {
        self.records.len()
    }

    pub(crate) fn is_small(&self) -> bool {
        !self.is_sorted
    }

    /// The name's rank and value, or else the rank that it would get.
    pub(super) fn find(&self, hash: u64, name: &[u8]) -> Result<(usize, &[u8]), usize> {
        let value = |record: Record<'_>| record.tag == hash && split(record.body).0 == name;
        let (rank, record) = match self.is_sorted {
            true => self.records.seek(hash, |body| split(body).0 < name),
            false => {
                let found = self.records.iter().enumerate().find(|&(_, record)| value(record));
                found.map_or((self.len(), None), |(rank, record)| (rank, Some(record)))
            }
        };
        record.filter(|&record| value(record)).map(|it| (rank, split(it.body).1)).ok_or(rank)
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.find(self.seed.hash(name), name).ok().map(|(_, value)| value)
    }

    /// The tree and the tag by which a name is found, unless the table is small.
    pub(crate) fn way_to(&self, name: &[u8]) -> Option<(&Tree, u64)> {
        self.is_sorted.then(|| (&self.records, self.seed.hash(name)))
    }

    pub(crate) fn contains(&self, name: &[u8]) -> bool {
        self.get(name).is_some()
    }

    pub(crate) fn at(&self, rank: usize) -> (&[u8], &[u8]) {
        split(self.records.get(rank).expect("the rank exists").body)
    }

    pub(crate) fn range(&self, ranks: Range<usize>) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.records.range(ranks).map(|record| split(record.body))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.range(0..self.len())
    }

    /// Each name whose hash is `from` or more, after that hash and with its value. It is not small.
    pub(crate) fn walk(&self, from: u64) -> impl Iterator<Item = (u64, (&[u8], &[u8]))> {
        assert!(self.is_sorted);
        let (first, _) = self.records.seek(from, |_| false);
        self.records.range(first..self.len()).map(|record| (record.tag, split(record.body)))
    }

    /// Returns whether the name is new.
    pub(crate) fn set(&mut self, name: &[u8], value: &[u8]) -> bool {
        let (hash, length) = (self.seed.hash(name), Length::of(name));
        let parts = [&length, name, value];
        match self.find(hash, name) {
            Ok((_, old)) if old == value => return false,
            Ok((rank, _)) => {
                self.records.replace(rank, &parts);
                return false;
            }
            Err(rank) => self.records.insert(rank, hash, &parts),
        }
        if !self.is_sorted && self.len() > MAX_SMALL_LEN {
            let small = std::mem::replace(self, Table::new(self.seed, true));
            small.iter().for_each(|(name, value)| _ = self.set(name, value));
        }
        true
    }

    /// Returns whether the name was there.
    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        let rank = self.find(self.seed.hash(name), name).map(|(rank, _)| rank);
        rank.map(|rank| self.remove_at(rank)).is_ok()
    }

    pub(crate) fn remove_at(&mut self, rank: usize) {
        self.records.remove(rank);
    }

    pub(super) fn counted_bytes(&self) -> u64 {
        self.records.counted_bytes()
    }
}

macro_rules! table_of {
    ($kind:ident) => {
        #[derive(Clone)]
        pub(crate) struct $kind(Table);

        impl $kind {
            pub(super) fn new(seed: Seed) -> Self {
                $kind(Table::new(seed, false))
            }
        }

        impl Deref for $kind {
            type Target = Table;

            fn deref(&self) -> &Table {
                &self.0
            }
        }

        impl DerefMut for $kind {
            fn deref_mut(&mut self) -> &mut Table {
                &mut self.0
            }
        }

        impl Contents for $kind {
            fn is_empty(&self) -> bool {
                self.len() == 0
            }

            fn counted_bytes(&self) -> u64 {
                self.0.counted_bytes()
            }

            fn digest(&self) -> u64 {
                self.records.digest() ^ u64::from(self.is_sorted)
            }

            fn save(&self, from: usize, piece: &mut Vec<u8>, until_bytes: usize) -> Option<usize> {
                piece.push(self.is_sorted.into());
                let records = self.records.range(from..usize::MAX);
                save_each(records, from, (piece, until_bytes), |to, it| put_string(to, it.body))
            }

            fn restore(&mut self, items: Reader, _: &Blobs) -> Option<()> {
                self.0.restore(items)
            }
        }
    };
}

table_of!(Hash);
table_of!(Set);

impl Table {
    fn restore(&mut self, mut items: Reader) -> Option<()> {
        let is_sorted = items.flag()?;
        (self.len() == 0 || self.is_sorted == is_sorted).then_some(())?;
        self.is_sorted = is_sorted;
        while !items.0.is_empty() {
            let mut body = Reader(items.string()?);
            self.set(body.string()?, body.0).then_some(())?;
        }
        Some(())
    }
}

impl Set {
    /// Returns whether the member is new. A small set of integers is in their order, as in Redis.
    pub(crate) fn add(&mut self, member: &[u8]) -> bool {
        if self.len() < MAX_SMALL_LEN
            && self.is_small()
            && let Some(number) = integer(member)
        {
            let is_higher = |record: &Record| integer(split(record.body).0) > Some(number);
            let rank = self.len() - self.records.iter().rev().take_while(is_higher).count();
            let hash = self.seed.hash(member);
            let is_new = self.find(hash, member).is_err();
            if is_new {
                self.records.insert(rank, hash, &[&Length::of(member), member]);
            }
            return is_new;
        }
        self.set(member, b"")
    }
}

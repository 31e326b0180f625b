//! A sequence of records in a B-tree whose nodes are copied on write. Every collection is made of
//! these.
//!
//! A clone takes constant time, and a write after it copies one path of a few KiB. Each branch
//! counts the records under it, so a record is found by its rank. A user that keeps its records
//! sorted can also find them by value. Nothing that can be observed depends on the tree's shape,
//! which a restored replica need not share.

mod leaf;
mod node;

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::leaf::{Leaf, write_parts};
use self::node::Subtree;
use crate::garbage;

/// What a record counts against the memory limit, besides its body and an eighth of that.
///
/// Replicas must refuse the same writes, so this is part of the stored format, not a measurement.
const RECORD_OVERHEAD_BYTES: u64 = 17;

/// One item of a tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    /// In a sorted tree this is compared first, so most steps of a search read no body.
    pub(crate) tag: u64,
    pub(crate) body: &'a [u8],
}

impl Record<'_> {
    fn digest(self) -> u64 {
        xxh3_64_with_seed(self.body, 0).wrapping_mul(self.tag << 1 | 1).wrapping_add(self.tag)
    }
}

/// What `records` with bodies of `bytes` in all count against the memory limit.
pub(crate) fn counted_bytes(records: usize, bytes: u64) -> u64 {
    records as u64 * RECORD_OVERHEAD_BYTES + bytes + bytes / 8
}

#[derive(Clone, Default)]
pub(crate) struct Tree {
    root: Option<Subtree>,
    body_bytes: u64,
    digest: u64,
}

impl Tree {
    pub(crate) fn len(&self) -> usize {
        self.root.as_ref().map_or(0, |root| root.len)
    }

    pub(crate) fn body_bytes(&self) -> u64 {
        self.body_bytes
    }

    pub(crate) fn counted_bytes(&self) -> u64 {
        counted_bytes(self.len(), self.body_bytes)
    }

    /// It covers the records, and not their order.
    pub(crate) fn digest(&self) -> u64 {
        self.digest
    }

    pub(crate) fn get(&self, rank: usize) -> Option<Record<'_>> {
        self.root.as_ref().filter(|root| rank < root.len).map(|root| root.get(rank))
    }

    /// The records at these ranks. The range may pass the end.
    pub(crate) fn range(&self, ranks: Range<usize>) -> Records<'_> {
        let ranks = ranks.start..ranks.end.min(self.len());
        Records { root: self.root.as_ref(), ranks, leaf: None }
    }

    pub(crate) fn iter(&self) -> Records<'_> {
        self.range(0..usize::MAX)
    }

    /// In a sorted tree, finds the first record that has a higher tag, or has this tag and a body
    /// that is not `is_before`. Gives its rank, which is the length if there is none.
    pub(crate) fn seek(
        &self,
        tag: u64,
        is_before: impl Fn(&[u8]) -> bool,
    ) -> (usize, Option<Record<'_>>) {
        let (rank, record) = self.root.as_ref().map_or((0, None), |it| it.seek(tag, &is_before));
        (rank, record.or_else(|| self.get(rank)))
    }

    /// Adds a record whose body is `parts`, one after the other.
    pub(crate) fn insert(&mut self, rank: usize, tag: u64, parts: &[&[u8]]) {
        assert!(rank <= self.len());
        match &mut self.root {
            Some(root) => root.insert_at_root(rank, tag, parts),
            None => self.root = Some(Subtree::of_record(tag, parts)),
        }
        let record = match parts {
            [body] => Record { tag, body },
            _ => self.get(rank).expect("it was just added"),
        };
        (self.body_bytes, self.digest) =
            (self.body_bytes + record.body.len() as u64, self.digest.wrapping_add(record.digest()));
    }

    pub(crate) fn push(&mut self, tag: u64, parts: &[&[u8]]) {
        self.insert(self.len(), tag, parts);
    }

    pub(crate) fn remove(&mut self, rank: usize) {
        let root = self.root.as_mut().filter(|root| rank < root.len).expect("the rank exists");
        if root.len == 1 {
            *self = Tree::default();
            return;
        }
        root.remove_at_root(rank, |record| {
            self.body_bytes -= record.body.len() as u64;
            self.digest = self.digest.wrapping_sub(record.digest());
        });
    }

    /// Gives a record another body.
    pub(crate) fn replace(&mut self, rank: usize, parts: &[&[u8]]) {
        let old = self.get(rank).expect("the rank exists");
        let (tag, old_digest) = (old.tag, old.digest());
        if old.body.len() != parts.iter().map(|part| part.len()).sum() {
            self.remove(rank);
            return self.insert(rank, tag, parts);
        }
        let body = self.root.as_mut().expect("it has the record").body_mut(rank);
        write_parts(body, parts);
        self.digest =
            crate::digest::replace(self.digest, old_digest, Record { tag, body }.digest());
    }
}

/// Brings the way to each tag in its tree into the processor's cache, all of them side by side.
pub(crate) fn warm(ways: &[(&Tree, u64)]) {
    Subtree::warm(
        ways.iter().filter_map(|&(tree, tag)| Some((tree.root.as_ref()?, tag))).collect(),
    );
}

impl Drop for Tree {
    fn drop(&mut self) {
        let bytes = self.counted_bytes();
        garbage::free(self.root.take(), bytes);
    }
}

/// Gives a range of a tree's records, from either end.
#[derive(Clone)]
pub(crate) struct Records<'a> {
    root: Option<&'a Subtree>,
    ranks: Range<usize>,
    /// The leaf that was used last, after the rank of its first record.
    leaf: Option<(usize, &'a Leaf)>,
}

impl<'a> Records<'a> {
    fn at(&mut self, rank: usize) -> Option<Record<'a>> {
        let (first, leaf) = match self.leaf {
            Some((first, leaf)) if (first..first + leaf.len()).contains(&rank) => (first, leaf),
            _ => {
                let (leaf, at) = self.root?.leaf_of(rank);
                *self.leaf.insert((rank - at, leaf))
            }
        };
        Some(leaf.get(rank - first))
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    fn next(&mut self) -> Option<Record<'a>> {
        self.ranks.next().and_then(|rank| self.at(rank))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl DoubleEndedIterator for Records<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.ranks.next_back().and_then(|rank| self.at(rank))
    }
}

impl ExactSizeIterator for Records<'_> {}

#[cfg(test)]
mod tests;

//! A list.

use std::ops::Range;

use htring_core::blobs::Blobs;

use super::{Contents, save_each};
use crate::codec::{Reader, put_string};
use crate::store::Seed;
use crate::tree::Tree;

/// An end of a list, or of a sorted set, whose lowest score is on the left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Left,
    Right,
}

impl End {
    /// The ranks of up to `count` items at this end of `len`.
    pub(crate) fn ranks(self, count: usize, len: usize) -> Range<usize> {
        match self {
            End::Left => 0..count.min(len),
            End::Right => len.saturating_sub(count)..len,
        }
    }

    /// `items`, starting at this end.
    pub(crate) fn walk<I: DoubleEndedIterator>(
        self,
        mut items: I,
    ) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(move || if self == End::Left { items.next() } else { items.next_back() })
    }
}

#[derive(Clone, Default)]
pub(crate) struct List(Tree);

impl List {
    pub(super) fn new(_: Seed) -> List {
        List::default()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn get(&self, index: usize) -> Option<&[u8]> {
        self.0.get(index).map(|record| record.body)
    }

    pub(crate) fn range(
        &self,
        indices: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator {
        self.0.range(indices).map(|record| record.body)
    }

    pub(crate) fn insert(&mut self, index: usize, element: &[u8]) {
        self.0.insert(index, 0, &[element]);
    }

    pub(crate) fn push(&mut self, end: End, element: &[u8]) {
        self.insert(if end == End::Left { 0 } else { self.len() }, element);
    }

    pub(crate) fn set(&mut self, index: usize, element: &[u8]) {
        self.0.replace(index, &[element]);
    }

    pub(crate) fn remove(&mut self, index: usize) {
        self.0.remove(index);
    }

    pub(crate) fn pop(&mut self, end: End) {
        self.remove(end.ranks(1, self.len()).start);
    }
}

impl Contents for List {
    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn counted_bytes(&self) -> u64 {
        self.0.counted_bytes()
    }

    fn digest(&self) -> u64 {
        self.0.digest()
    }

    fn save(&self, from: usize, piece: &mut Vec<u8>, until_bytes: usize) -> Option<usize> {
        save_each(self.range(from..usize::MAX), from, (piece, until_bytes), put_string)
    }

    fn restore(&mut self, mut items: Reader, _: &Blobs) -> Option<()> {
        while !items.0.is_empty() {
            self.push(End::Right, items.string()?);
        }
        Some(())
    }
}

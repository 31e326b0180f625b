//! Lists of a trie's streams, by what the store must do for them without being asked.

use crate::entry::Entry;
use crate::tree::Tree;
use crate::types::{Kind, Stream};

/// Tails count in steps of this, so that few writes change a list. A smaller one is never sealed.
const TAIL_STEP_BYTES: u64 = 16 << 10;

/// A stream's place in each list.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Listing {
    /// That of its key's hash, which puts the streams with groups first.
    order: u64,
    due_ms: Option<u64>,
    tail_bytes: u64,
}

impl Listing {
    /// `None` for any other type.
    #[inline]
    pub(crate) fn of_entry(entry: &Entry) -> Option<Listing> {
        Stream::of(entry.collection()?).map(|stream| Listing::of(entry.hash, stream))
    }

    pub(crate) fn of(hash: u64, stream: &Stream) -> Listing {
        Listing {
            order: u64::from(stream.groups.len() == 0) << 63 | hash >> 1,
            due_ms: stream.due_ms(),
            tail_bytes: stream.tail_bytes() / TAIL_STEP_BYTES * TAIL_STEP_BYTES,
        }
    }

    fn tags(listing: Option<Listing>) -> [Option<u64>; 3] {
        let tags = |it: Listing| {
            [Some(it.order), it.due_ms, Some(it.tail_bytes).filter(|&bytes| bytes > 0)]
        };
        listing.map(tags).unwrap_or_default()
    }
}

/// In each list, the tag is the number from the [`Listing`] and the body is the key. They follow
/// from the streams, so no snapshot holds them.
#[derive(Clone, Default)]
pub(crate) struct Streams {
    all: Tree,
    by_due: Tree,
    by_tail: Tree,
    tail_bytes: u64,
}

impl Streams {
    pub(crate) fn update(&mut self, key: &[u8], old: Option<Listing>, new: Option<Listing>) {
        let [old_bytes, new_bytes] = [old, new].map(|it| it.map_or(0, |it| it.tail_bytes));
        self.tail_bytes = self.tail_bytes + new_bytes - old_bytes;
        let changes = Listing::tags(old).into_iter().zip(Listing::tags(new));
        let lists = [&mut self.all, &mut self.by_due, &mut self.by_tail];
        for ((old, new), list) in changes.zip(lists).filter(|((old, new), _)| old != new) {
            let rank = |list: &Tree, tag| list.seek(tag, |body| body < key).0;
            old.into_iter().for_each(|tag| list.remove(rank(list, tag)));
            new.into_iter().for_each(|tag| list.insert(rank(list, tag), tag, &[key]));
        }
    }

    /// The keys, first those of the streams that have groups.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.all.iter().map(|record| record.body)
    }

    /// The key of the stream that retention must trim first, after the time for that.
    pub(crate) fn first_due(&self) -> Option<(u64, &[u8])> {
        self.by_due.get(0).map(|record| (record.tag, record.body))
    }

    /// The key of the stream with the largest tail, after its size.
    pub(crate) fn largest_tail(&self) -> Option<(u64, &[u8])> {
        self.by_tail.iter().next_back().map(|record| (record.tag, record.body))
    }

    /// Of all the tails that could be sealed.
    pub(crate) fn tail_bytes(&self) -> u64 {
        self.tail_bytes
    }

    pub(crate) fn counted_bytes(&self) -> u64 {
        [&self.all, &self.by_due, &self.by_tail].map(Tree::counted_bytes).iter().sum()
    }
}

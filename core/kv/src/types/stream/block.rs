//! Neighbouring entries of a stream that lie in a blob, and what memory keeps of them.
//!
//! In the blob a block is a directory and then the entries' fields. The directory has a *slot* for
//! each entry: its id as two 8-byte numbers, and in 4 bytes where its fields end in the blob.
//!
//! A blob never changes, so a removed entry stays in it. The [`Block`] says which slots still count.

use std::ops::Range;

use bytes::Bytes;

use super::Id;
use crate::codec::{Reader, put_number};
use crate::digest;

pub(super) const SLOT_BYTES: usize = 20;
pub(super) const MAX_SLOTS: usize = 2048;
/// What a block counts against the memory limit, besides its holes.
const OVERHEAD_BYTES: u64 = 112;

pub(super) fn slot(id: Id, end: u32) -> [u8; SLOT_BYTES] {
    let mut slot = [0; SLOT_BYTES];
    slot[..8].copy_from_slice(&id.ms.to_le_bytes());
    slot[8..16].copy_from_slice(&id.sequence.to_le_bytes());
    slot[16..].copy_from_slice(&end.to_le_bytes());
    slot
}

/// A block's directory, as read from its blob.
pub(super) struct Directory {
    slots: Bytes,
    /// Where the first entry's fields start.
    start: u32,
}

impl Directory {
    pub(super) fn new(block: &Block, slots: Bytes) -> Directory {
        Directory { slots, start: block.directory().end }
    }

    fn slots(&self) -> &[[u8; SLOT_BYTES]] {
        self.slots.as_chunks().0
    }

    fn id_of(slot: &[u8; SLOT_BYTES]) -> Id {
        let [ms, sequence] = [0, 1].map(|at| u64::from_le_bytes(slot.as_chunks().0[at]));
        Id { ms, sequence }
    }

    pub(super) fn id(&self, slot: u16) -> Id {
        Self::id_of(&self.slots()[usize::from(slot)])
    }

    /// How many slots have a lower id.
    pub(super) fn rank(&self, id: Id) -> u16 {
        self.slots().partition_point(|slot| Self::id_of(slot) < id) as u16
    }

    /// Where the slot's fields lie in the blob.
    pub(super) fn fields(&self, slot: u16) -> Range<u32> {
        let end = |at: u16| u32::from_le_bytes(self.slots()[usize::from(at)].as_chunks().0[4]);
        slot.checked_sub(1).map_or(self.start, end)..end(slot)
    }
}

/// It always has an entry.
#[derive(Clone)]
pub(super) struct Block {
    /// Where it starts in its blob.
    pub(super) offset: u32,
    pub(super) slots: u16,
    /// From the slot of `first` to that of `last`.
    pub(super) live: Range<u16>,
    /// The slots between those whose entries have been deleted, in order.
    pub(super) holes: Vec<u16>,
    pub(super) first: Id,
    pub(super) last: Id,
    /// Of the fields of its entries.
    pub(super) bytes: u32,
    /// When the entry in its last slot was added.
    pub(super) added_ms: u64,
}

impl Block {
    pub(super) fn len(&self) -> usize {
        self.live.len() - self.holes.len()
    }

    pub(super) fn directory(&self) -> Range<u32> {
        self.offset..self.offset + u32::from(self.slots) * SLOT_BYTES as u32
    }

    /// The slots among these that have entries.
    pub(super) fn live_among(&self, slots: Range<u16>) -> impl DoubleEndedIterator<Item = u16> {
        let slots = slots.start.max(self.live.start)..slots.end.min(self.live.end);
        slots.filter(|slot| self.holes.binary_search(slot).is_err())
    }

    /// Removes an entry that is not the only one.
    pub(super) fn remove(&mut self, slot: u16, directory: &Directory) {
        assert!(self.len() > 1 && self.live.contains(&slot));
        self.bytes -= directory.fields(slot).len() as u32;
        self.holes.insert(self.holes.binary_search(&slot).expect_err("it is there"), slot);
        while self.holes.first() == Some(&self.live.start) {
            self.holes.remove(0);
            self.live.start += 1;
        }
        while self.holes.pop_if(|hole| *hole + 1 == self.live.end).is_some() {
            self.live.end -= 1;
        }
        (self.first, self.last) = (directory.id(self.live.start), directory.id(self.live.end - 1));
    }

    pub(super) fn counted_bytes(&self) -> u64 {
        OVERHEAD_BYTES + 3 * self.holes.len() as u64
    }

    /// The blob's checksum stands for the rest.
    pub(super) fn digest(&self) -> u64 {
        let holes = self.holes.iter().fold(0u64, |sum, &hole| sum + u64::from(hole).pow(2));
        let (start, end) = (self.live.start.into(), self.live.end.into());
        digest::of_words([self.offset.into(), start, end, holes, self.added_ms])
    }

    pub(super) fn save(&self, piece: &mut Vec<u8>) {
        self.first.save(piece);
        self.last.save(piece);
        let counts = [self.slots, self.live.start, self.live.end, self.holes.len() as u16];
        let numbers = [self.added_ms, self.offset.into(), self.bytes.into()].into_iter();
        let shorts = counts.into_iter().chain(self.holes.iter().copied()).map(u64::from);
        numbers.chain(shorts).for_each(|number| put_number(piece, number));
    }

    pub(super) fn restore(reader: &mut Reader, blob_bytes: u32) -> Option<Block> {
        let (first, last, added_ms) =
            (Id::restore(reader)?, Id::restore(reader)?, reader.number()?);
        let mut within_blob = || reader.number()?.try_into().ok().filter(|&it| it <= blob_bytes);
        let (offset, bytes): (u32, u32) = (within_blob()?, within_blob()?);
        let mut short = || reader.number().filter(|&it| it <= MAX_SLOTS as u64).map(|it| it as u16);
        let (slots, live) = (short()?, short()?..short()?);
        let holes: Vec<_> = (0..short()?).map(|_| short()).collect::<Option<_>>()?;
        let is_sound = first <= last
            && live.start < live.end
            && live.end <= slots
            && usize::from(slots) * SLOT_BYTES <= (blob_bytes - offset) as usize
            && holes.is_sorted_by(|a, b| a < b)
            && holes.iter().all(|&hole| live.start < hole && hole + 1 < live.end);
        is_sound.then_some(Block { offset, slots, live, holes, first, last, bytes, added_ms })
    }
}

//! The index of a stream's old entries, which lie in blobs. Nothing here reads one.

use std::collections::VecDeque;
use std::ops::Range;

use htring_core::blobs::{Blob, BlobId, Blobs};
use triomphe::Arc;

use super::Id;
use super::block::{Block, Directory};
use crate::codec::{Reader, put_number};
use crate::digest;

/// What a blob counts against the memory limit, besides its blocks.
const OVERHEAD_BYTES: u64 = 256;

/// A blob, and those of its blocks that still have entries. There is at least one.
#[derive(Clone)]
pub(super) struct Chunk {
    pub(super) blob: Blob,
    pub(super) blocks: VecDeque<Block>,
}

/// Names a block until one is removed.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct Place {
    chunk: usize,
    block: usize,
}

#[derive(Clone, Default)]
pub(super) struct Sealed {
    chunks: VecDeque<Arc<Chunk>>,
    pub(super) sums: Sums,
}

#[derive(Clone, Default)]
pub(super) struct Sums {
    pub(super) entries: u64,
    /// Of the entries' fields.
    pub(super) bytes: u64,
    counted_bytes: u64,
    pub(super) digest: u64,
}

impl Sums {
    /// `sign` is 1 or -1.
    fn add(&mut self, sign: i64, blob: &Blob, block: &Block) {
        let add =
            |sum: &mut u64, part: u64| *sum = sum.wrapping_add(part.wrapping_mul(sign as u64));
        add(&mut self.entries, block.len() as u64);
        add(&mut self.bytes, block.bytes.into());
        add(&mut self.counted_bytes, block.counted_bytes());
        // Replicas that were restored from different salvages must be found out before they differ.
        let BlobId { number, checksum, .. } = blob.id();
        add(
            &mut self.digest,
            digest::of_words([number, checksum.into(), blob.is_lost().into(), block.digest()]),
        );
    }
}

impl Sealed {
    pub(super) fn chunks(&self) -> usize {
        self.chunks.len()
    }

    pub(super) fn counted_bytes(&self) -> u64 {
        self.sums.counted_bytes + OVERHEAD_BYTES * self.chunks.len() as u64
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = (&Blob, &Block)> {
        self.chunks.iter().flat_map(|chunk| chunk.blocks.iter().map(|block| (&chunk.blob, block)))
    }

    pub(super) fn first(&self) -> Option<&Block> {
        self.chunks.front()?.blocks.front()
    }

    pub(super) fn last(&self) -> Option<&Block> {
        self.chunks.back()?.blocks.back()
    }

    pub(super) fn at(&self, place: Place) -> (&Blob, &Block) {
        let chunk = &self.chunks[place.chunk];
        (&chunk.blob, &chunk.blocks[place.block])
    }

    /// The first block that has `id` or a higher one.
    pub(super) fn at_or_after(&self, id: Id) -> Option<Place> {
        let is_before = |block: &Block| block.last < id;
        let chunk = self.chunks.partition_point(|it| it.blocks.back().is_some_and(is_before));
        Some(Place { chunk, block: self.chunks.get(chunk)?.blocks.partition_point(is_before) })
    }

    /// The last block that has `id` or a lower one.
    pub(super) fn at_or_before(&self, id: Id) -> Option<Place> {
        let has_begun = |block: &Block| block.first <= id;
        let chunk = self.chunks.partition_point(|it| has_begun(&it.blocks[0])).checked_sub(1)?;
        Some(Place { chunk, block: self.chunks[chunk].blocks.partition_point(has_begun) - 1 })
    }

    /// The parts of blobs that hold about `bytes` from the block at `place` on, or up to it.
    pub(super) fn around(
        &self,
        place: Place,
        is_forward: bool,
        bytes: u32,
    ) -> impl Iterator<Item = (&Blob, Range<u32>)> {
        let (blob, block) = self.at(place);
        let (size, offset) = (blob.id().bytes, block.offset);
        let (here, next) = match is_forward {
            true => (offset..size.min(offset.saturating_add(bytes)), place.chunk + 1),
            false => (offset.saturating_sub(bytes)..offset, place.chunk.wrapping_sub(1)),
        };
        let left = bytes - here.len() as u32;
        let there = self.chunks.get(next).map(|chunk| {
            let size = chunk.blob.id().bytes;
            (
                &chunk.blob,
                if is_forward { 0..left.min(size) } else { size.saturating_sub(left)..size },
            )
        });
        [(blob, here)].into_iter().chain(there)
    }

    /// Its ids come after all that are here.
    pub(super) fn push(&mut self, chunk: Chunk) {
        assert!(self.last().is_none_or(|last| last.last < chunk.blocks[0].first));
        chunk.blocks.iter().for_each(|block| self.sums.add(1, &chunk.blob, block));
        self.chunks.push_back(chunk.into());
    }

    /// Returns how many entries it had.
    pub(super) fn remove_block(&mut self, place: Place) -> usize {
        let chunk = Arc::make_mut(&mut self.chunks[place.chunk]);
        let block = chunk.blocks.remove(place.block).expect("the place exists");
        self.sums.add(-1, &chunk.blob, &block);
        if chunk.blocks.is_empty() {
            self.chunks.remove(place.chunk);
        }
        block.len()
    }

    pub(super) fn remove_entry(&mut self, place: Place, slot: u16, directory: &Directory) {
        if self.at(place).1.len() == 1 {
            self.remove_block(place);
            return;
        }
        let Chunk { blob, blocks } = Arc::make_mut(&mut self.chunks[place.chunk]);
        let block = &mut blocks[place.block];
        self.sums.add(-1, blob, block);
        block.remove(slot, directory);
        self.sums.add(1, blob, block);
    }

    pub(super) fn save_chunk(&self, index: usize, piece: &mut Vec<u8>) {
        let Chunk { blob, blocks } = &*self.chunks[index];
        let BlobId { number, bytes, checksum } = blob.id();
        for number in [number, bytes.into(), checksum.into(), blocks.len() as u64] {
            put_number(piece, number);
        }
        blocks.iter().for_each(|block| block.save(piece));
    }

    pub(super) fn restore_chunk(&mut self, reader: &mut Reader, blobs: &Blobs) -> Option<()> {
        let (number, bytes) = (reader.number()?, reader.number()?.try_into().ok()?);
        let id = BlobId { number, bytes, checksum: reader.number()?.try_into().ok()? };
        let (mut last, mut blocks) = (self.last().map_or(Id::ZERO, |it| it.last), VecDeque::new());
        for _ in 0..reader.number().filter(|&count| count > 0)? {
            let block = Block::restore(reader, bytes).filter(|block| last < block.first)?;
            last = block.last;
            blocks.push_back(block);
        }
        blocks.shrink_to_fit();
        self.push(Chunk { blob: blobs.restore(id), blocks });
        Some(())
    }
}

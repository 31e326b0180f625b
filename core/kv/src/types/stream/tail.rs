//! A stream's recent entries, which are in memory, and how they become a blob.

use std::collections::VecDeque;

use htring_core::blobs::{BlobBuilder, Blobs};

use super::block::{self, Block, MAX_SLOTS, SLOT_BYTES};
use super::sealed::Chunk;
use super::{Fields, Id, Stream};
use crate::meter::Meter;
use crate::tree::Record;

/// A tail of this size is sealed, however much memory there is.
pub(crate) const MAX_TAIL_BYTES: u64 = 4 << 20;
const BLOCK_BYTES: usize = 256 << 10;
/// Retention removes whole blocks, so one spans no more than this share of the age.
const BLOCKS_PER_AGE: u64 = 8;
/// A record's body has the id's sequence and the time at which it was added, and then the fields.
pub(super) const HEAD_BYTES: u64 = 16;

#[derive(Clone, Copy)]
pub(super) struct Recent<'a> {
    pub(super) id: Id,
    /// By the cluster's time. An id need not be a time at all.
    pub(super) added_ms: u64,
    pub(super) fields: Fields<'a>,
}

impl<'a> Recent<'a> {
    pub(super) fn of(record: Record<'a>) -> Self {
        let (id, rest) = Id::split(record);
        let (added_ms, fields) = rest.split_first_chunk().expect("the body has a time");
        Recent { id, added_ms: u64::from_le_bytes(*added_ms), fields: Fields(fields) }
    }
}

impl Stream {
    pub(super) fn push_recent(&mut self, Recent { id, added_ms, fields }: Recent) {
        self.tail.push(id.ms, &[&id.sequence.to_be_bytes(), &added_ms.to_le_bytes(), fields.0]);
    }

    pub(super) fn recent(&self, rank: usize) -> Option<Recent<'_>> {
        self.tail.get(rank).map(Recent::of)
    }

    /// What the tail counts against the memory limit.
    pub(crate) fn tail_bytes(&self) -> u64 {
        self.tail.counted_bytes()
    }

    /// Moves the tail, which is not empty, into a new blob.
    pub(crate) async fn seal(&mut self, blobs: &Blobs, meter: &Meter) {
        let (tail, span_ms) =
            (std::mem::take(&mut self.tail), self.retention.age_ms / BLOCKS_PER_AGE);
        let (mut builder, mut blocks) = (BlobBuilder::default(), VecDeque::new());
        let mut entries = tail.iter().map(Recent::of).peekable();
        while let Some(first) = entries.next() {
            let (mut members, mut bytes) = (vec![first], first.fields.0.len());
            while members.len() < MAX_SLOTS
                && bytes < BLOCK_BYTES
                && let Some(next) =
                    entries.next_if(|next| next.added_ms.saturating_sub(first.added_ms) <= span_ms)
            {
                bytes += next.fields.0.len();
                members.push(next);
            }
            blocks.push_back(write_block(&members, &mut builder));
            meter.pace(2 * bytes + members.len() * SLOT_BYTES).await;
        }
        blocks.shrink_to_fit();
        self.sealed.push(Chunk { blob: blobs.add(builder), blocks });
    }
}

fn write_block(entries: &[Recent], builder: &mut BlobBuilder) -> Block {
    let (offset, slots) = (builder.size_bytes(), entries.len() as u16);
    let start = offset + u32::from(slots) * SLOT_BYTES as u32;
    let mut end = start;
    for entry in entries {
        end += entry.fields.0.len() as u32;
        builder.write(&block::slot(entry.id, end));
    }
    entries.iter().for_each(|entry| builder.write(entry.fields.0));
    let (first, Recent { id: last, added_ms, .. }) = (entries[0].id, entries[entries.len() - 1]);
    let (live, holes) = (0..slots, Vec::new());
    Block { offset, slots, live, holes, first, last, bytes: end - start, added_ms }
}

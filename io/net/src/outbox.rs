//! What waits to be written to a stream. Small frames are joined, and large payloads are shared.

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use bytes::{Buf, Bytes};
use htring_core::wire::frame::{self, HEADER_BYTES};

#[cfg(feature = "node")]
use crate::secure::{MAX_RECORD_BYTES, Records};
use crate::stream::Stream;

/// Up to this size, copying bytes is cheaper than sending them as a piece of their own.
pub const COPY_BYTES: usize = 4 << 10;

/// An idle connection keeps a buffer only up to this size.
const KEEP_BYTES: usize = 1 << 10;

const PIECES_PER_WRITE: usize = 64;

#[derive(Debug, Default)]
pub struct Outbox {
    pieces: VecDeque<Bytes>,
    pieces_bytes: usize,
    /// Follows the pieces.
    tail: Vec<u8>,
}

impl Outbox {
    pub fn size_bytes(&self) -> usize {
        self.pieces_bytes + self.tail.len()
    }

    pub fn is_empty(&self) -> bool {
        self.size_bytes() == 0
    }

    pub fn push(&mut self, bytes: &Bytes) {
        if bytes.len() <= COPY_BYTES {
            return self.tail.extend_from_slice(bytes);
        }
        self.close_tail();
        self.pieces_bytes += bytes.len();
        self.pieces.push_back(bytes.clone());
    }

    /// Appends a frame. If there is a `payload`, then `encode` leaves it out.
    pub fn push_frame(&mut self, payload: &[Bytes], encode: impl FnOnce(&mut Vec<u8>)) {
        if payload.is_empty() {
            return encode(&mut self.tail);
        }
        let mut shell = Vec::with_capacity(128);
        encode(&mut shell);
        frame::enclose(&mut shell, payload);
        self.tail.extend_from_slice(&shell[..HEADER_BYTES]);
        payload.iter().for_each(|part| self.push(part));
        self.tail.extend_from_slice(&shell[HEADER_BYTES..]);
    }

    fn close_tail(&mut self) {
        if !self.tail.is_empty() {
            self.pieces_bytes += self.tail.len();
            self.pieces.push_back(std::mem::take(&mut self.tail).into());
        }
    }

    fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let tail = Some(&self.tail[..]).filter(|tail| !tail.is_empty());
        self.pieces.iter().map(|piece| &piece[..]).chain(tail)
    }

    fn consume(&mut self, mut bytes: usize) {
        if bytes == self.size_bytes() {
            self.pieces.clear();
            self.pieces_bytes = 0;
            self.tail.clear();
            if self.tail.capacity() > KEEP_BYTES {
                self.tail = Vec::new();
            }
            return;
        }
        self.close_tail();
        self.pieces_bytes -= bytes;
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.len() <= bytes) {
            bytes -= piece.len();
        }
        self.pieces[0].advance(bytes);
    }

    /// Writes until the stream is full, and returns how much that was.
    pub fn write(&mut self, stream: &mut Stream) -> io::Result<usize> {
        let before_bytes = self.size_bytes();
        while !self.is_empty() && stream.is_writable() {
            let mut slices = [IoSlice::new(&[]); PIECES_PER_WRITE];
            let mut count = 0;
            for (slot, slice) in slices.iter_mut().zip(self.slices()) {
                *slot = IoSlice::new(slice);
                count += 1;
            }
            let bytes = stream.write(&slices[..count])?;
            self.consume(bytes);
        }
        Ok(before_bytes - self.size_bytes())
    }

    /// Moves one record's worth from the front to `wire`, encrypted.
    #[cfg(feature = "node")]
    pub fn seal_record(&mut self, records: &mut Records, wire: &mut Vec<u8>) {
        let first = self.slices().next().expect("something waits");
        let bytes = first.len().min(MAX_RECORD_BYTES);
        records.seal(&first[..bytes], wire);
        self.consume(bytes);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn bytes_leave_in_the_order_they_came_however_little_is_taken_at_a_time(
            steps in prop::collection::vec((0..2 * COPY_BYTES, 0..3 * COPY_BYTES), 0..12),
        ) {
            let (mut outbox, mut model) = (Outbox::default(), Vec::new());
            for (step, (pushed, taken)) in steps.into_iter().enumerate() {
                let bytes: Bytes = (0..pushed).map(|at| (at + step) as u8).collect();
                outbox.push(&bytes);
                model.extend_from_slice(&bytes);
                let taken = taken.min(model.len());
                outbox.consume(taken);
                model.drain(..taken);
                prop_assert_eq!(outbox.size_bytes(), model.len());
                prop_assert!(outbox.slices().flatten().eq(&model));
            }
        }
    }
}

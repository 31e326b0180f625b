//! Cuts a stream into frames.
//!
//! Each frame gets an allocation of exactly its size, so one that is kept for long pins nothing
//! else. Small frames are copied there from a shared buffer, and large ones are read into it.

use std::collections::VecDeque;
use std::io;

use bytes::Bytes;
use htring_core::types::Moment;
use htring_core::wire::WireError;
use htring_core::wire::frame::{Frame, HEADER_BYTES};

use crate::stall::FrameWatch;
use crate::stream::Stream;

/// How much to read when it is not known what comes next.
pub const READ_AHEAD_BYTES: usize = 16 << 10;

/// With this much of a frame missing, a read of its own is cheaper than a copy.
const DIRECT_BYTES: usize = 8 << 10;

#[derive(Debug)]
pub struct Inbox {
    limit_bytes: usize,
    whole: VecDeque<Frame>,
    partial: Vec<u8>,
    /// The length of the partial frame, once its header is there.
    expected_bytes: Option<usize>,
    watch: FrameWatch,
}

impl Inbox {
    /// A frame over `limit_bytes` is an error as soon as its header has come.
    pub fn new(limit_bytes: usize) -> Self {
        let (whole, partial, watch) = Default::default();
        Self { limit_bytes, whole, partial, expected_bytes: None, watch }
    }

    pub fn set_limit(&mut self, limit_bytes: usize) {
        self.limit_bytes = limit_bytes;
    }

    pub fn pop(&mut self) -> Option<Frame> {
        let frame = self.whole.pop_front();
        if frame.is_none() {
            self.whole.shrink_to(8);
        }
        frame
    }

    pub fn is_empty(&self) -> bool {
        self.whole.is_empty() && self.partial.is_empty()
    }

    /// The length of the frame that is arriving. The next read sets that much memory aside.
    pub fn expected_bytes(&self) -> Option<usize> {
        self.expected_bytes
    }

    /// How many bytes complete the frame that is arriving, or else its header.
    pub fn missing_bytes(&self) -> usize {
        self.expected_bytes.unwrap_or(HEADER_BYTES) - self.partial.len()
    }

    /// Makes one read, of no more than fits the present frame or else `scratch`.
    pub fn read(&mut self, stream: &mut Stream, scratch: &mut [u8]) -> io::Result<usize> {
        self.reserve();
        if self.missing_bytes() >= DIRECT_BYTES {
            let bytes = stream.read_into(&mut self.partial)?;
            self.finish().map_err(invalid)?;
            return Ok(bytes);
        }
        let bytes = stream.read(scratch)?;
        self.absorb(bytes)?;
        Ok(bytes.len())
    }

    /// Takes the next bytes of the stream from memory.
    pub fn extend(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.reserve();
        self.absorb(bytes)
    }

    /// Fails if the frame that is arriving never will. See [`FrameWatch::check`].
    pub fn check(&mut self, now: Moment, sealed_bytes: usize, step_bytes: usize) -> io::Result<()> {
        self.watch.check(now, &self.partial, sealed_bytes, step_bytes)
    }

    /// The same, where TLS may hold the next part of the frame. Between frames it may hold a message
    /// of its own, after which nothing need come.
    pub fn check_on(&mut self, stream: &Stream, now: Moment, step_bytes: usize) -> io::Result<()> {
        let sealed_bytes = if self.partial.is_empty() { 0 } else { stream.unopened_bytes() };
        self.check(now, sealed_bytes, step_bytes)
    }

    fn reserve(&mut self) {
        self.partial.reserve_exact(self.missing_bytes());
    }

    fn absorb(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            if self.partial.is_empty() {
                self.expected_bytes = Frame::length(bytes, self.limit_bytes).map_err(invalid)?;
            }
            let (piece, rest) = bytes.split_at(self.missing_bytes().min(bytes.len()));
            self.partial.reserve_exact(piece.len());
            self.partial.extend_from_slice(piece);
            self.finish().map_err(invalid)?;
            bytes = rest;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), WireError> {
        self.expected_bytes = Frame::length(&self.partial, self.limit_bytes)?;
        if self.expected_bytes.take_if(|bytes| *bytes == self.partial.len()).is_some() {
            let mut bytes = Bytes::from(std::mem::take(&mut self.partial));
            self.watch = FrameWatch::default();
            self.whole.push_back(Frame::split_from(&mut bytes)?);
        }
        Ok(())
    }
}

/// Bytes that are no message end their connection, like any other error.
pub fn invalid(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

#[cfg(test)]
mod tests {
    use htring_core::wire::client::{Response, StatusReport};
    use proptest::prelude::*;

    use super::*;

    fn frame(bytes: usize) -> Bytes {
        Response::from(StatusReport { id: 1, json: vec![7; bytes].into() }).to_bytes()
    }

    #[test]
    fn a_declared_length_sets_nothing_aside_and_is_refused_over_the_limit() {
        let header = &frame(5000)[..HEADER_BYTES];
        let mut inbox = Inbox::new(6000);
        inbox.extend(header).unwrap();
        assert!(inbox.expected_bytes() > Some(5000) && inbox.partial.capacity() == HEADER_BYTES);

        let error = Inbox::new(4000).extend(header).unwrap_err();
        assert!(error.to_string().contains("limit of 4000 bytes"), "{error}");
    }

    proptest! {
        #[test]
        fn the_same_frames_come_out_however_the_stream_is_cut(
            sizes in prop::collection::vec(0..300_usize, 0..8),
            read_bytes in 1..400_usize,
        ) {
            let frames: Vec<_> = sizes.into_iter().map(frame).collect();
            let mut inbox = Inbox::new(1000);
            for read in frames.concat().chunks(read_bytes) {
                inbox.extend(read).unwrap();
            }
            let popped = std::iter::from_fn(|| inbox.pop()).map(|frame| frame.bytes().clone());
            prop_assert_eq!(popped.collect::<Vec<_>>(), frames);
            prop_assert!(inbox.is_empty());
        }
    }
}

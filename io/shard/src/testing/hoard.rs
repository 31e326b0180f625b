//! The state machine of the shard's tests.

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use htring_core::blobs::{Blob, BlobBuilder, BlobId, Blobs, Reader};
use htring_core::{RestoreError, Snapshot, StateMachine, Time};

/// Keeps the commands that start with `+` in memory, and those that start with `b` as blobs. The
/// empty query gives the number of the first kind.
///
/// `?`, as a command or a query, reads all blobs and gives their number. `!` followed by `d` drops
/// the oldest. A full disk takes the commands that start with `!`.
#[derive(Default)]
pub struct Hoard {
    kept: Vec<Vec<u8>>,
    held: VecDeque<Blob>,
    blobs: Blobs,
    /// Between two slices, a read's number stands in for its reply.
    reads: BTreeMap<Vec<u8>, Pin<Box<dyn Future<Output = String>>>>,
    serial: u64,
}

impl Hoard {
    fn read_all(&mut self, reader: Reader, reply: &mut Vec<u8>) -> Poll<()> {
        let (blobs, held) = (self.blobs.clone(), self.held.clone());
        let read = async move {
            for blob in &held {
                match blobs.read(blob, 0..blob.id().bytes, reader).await {
                    Ok(bytes) => assert_eq!(crc32fast::hash(&bytes), blob.id().checksum),
                    Err(cause) => return format!("{cause:?}"),
                }
            }
            held.len().to_string()
        };
        let mut read = self.reads.remove(reply).unwrap_or_else(|| Box::pin(read));
        let poll = read.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        if poll.is_pending() {
            self.serial += 1;
            *reply = self.serial.to_le_bytes().into();
            self.reads.insert(reply.clone(), read);
        }
        poll.map(|text| *reply = text.into())
    }
}

impl StateMachine for Hoard {
    fn apply(&mut self, _: Time, command: &[u8], _: &mut Vec<u8>) {
        match command {
            [b'+', ..] => self.kept.push(command.to_vec()),
            [b'b', ..] => {
                let mut builder = BlobBuilder::default();
                builder.write(command);
                self.held.push_back(self.blobs.add(builder));
            }
            b"!d" => drop(self.held.pop_front()),
            _ => {}
        }
    }

    fn apply_slice(&mut self, now: Time, command: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        if command == b"?" {
            return self.read_all(Reader::Command, reply);
        }
        self.apply(now, command, reply);
        Poll::Ready(())
    }

    fn frees_space(&self, command: &[u8]) -> bool {
        command.starts_with(b"!")
    }

    fn query(&self, _: Time, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(self.kept.len().to_string().bytes());
    }

    fn query_slice(&mut self, now: Time, query: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        if query == b"?" {
            return self.read_all(Reader::FrozenQuery, reply);
        }
        self.query(now, query, reply);
        Poll::Ready(())
    }

    fn blobs(&self) -> Option<&Blobs> {
        Some(&self.blobs)
    }

    fn snapshot(&self) -> Snapshot {
        let piece = |BlobId { number, bytes, checksum }| format!("{number} {bytes} {checksum}");
        let held: Vec<_> = self.held.iter().map(|blob| piece(blob.id()).into_bytes()).collect();
        Box::new(self.kept.clone().into_iter().chain(held))
    }

    fn restore(&mut self, piece: &[u8]) -> Result<(), RestoreError> {
        if piece.starts_with(b"+") {
            self.kept.push(piece.to_vec());
            return Ok(());
        }
        let mut words = str::from_utf8(piece)?.split(' ');
        let mut word = || words.next().ok_or("a blob has three numbers");
        let (number, bytes, checksum) = (word()?.parse()?, word()?.parse()?, word()?.parse()?);
        self.held.push_back(self.blobs.restore(BlobId { number, bytes, checksum }));
        Ok(())
    }
}

//! The id of a stream's entry.

use std::fmt;
use std::ops::RangeInclusive;

use crate::codec::{Reader, put_number};
use crate::tree::{Record, Tree};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id {
    pub(crate) ms: u64,
    pub(crate) sequence: u64,
}

impl Id {
    pub(crate) const ZERO: Id = Id { ms: 0, sequence: 0 };
    pub(crate) const MAX: Id = Id { ms: u64::MAX, sequence: u64::MAX };
    pub(crate) const ALL: RangeInclusive<Id> = Id::ZERO..=Id::MAX;
    pub(crate) const NONE: RangeInclusive<Id> = Id::MAX..=Id::ZERO;

    pub(crate) fn to_number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.sequence)
    }

    pub(crate) fn from_number(number: u128) -> Id {
        Id { ms: (number >> 64) as u64, sequence: number as u64 }
    }

    pub(crate) fn next(self) -> Option<Id> {
        self.to_number().checked_add(1).map(Id::from_number)
    }

    pub(crate) fn previous(self) -> Option<Id> {
        self.to_number().checked_sub(1).map(Id::from_number)
    }

    /// All higher ids.
    pub(crate) fn after(self) -> RangeInclusive<Id> {
        self.next().map_or(Id::NONE, |next| next..=Id::MAX)
    }

    /// As replies give it. Formatting would cost more than all else in a read.
    pub(crate) fn text(self, buffer: &mut [u8; 41]) -> &[u8] {
        let (mut digits, mut len) = (itoa::Buffer::new(), 0);
        for number in [self.ms, self.sequence] {
            let text = digits.format(number).as_bytes();
            buffer[len..len + text.len()].copy_from_slice(text);
            len += text.len() + 1;
            buffer.get_mut(len - 1).into_iter().for_each(|byte| *byte = b'-');
        }
        &buffer[..len - 1]
    }

    pub(super) fn save(self, piece: &mut Vec<u8>) {
        put_number(piece, self.ms);
        put_number(piece, self.sequence);
    }

    pub(super) fn restore(reader: &mut Reader) -> Option<Id> {
        Some(Id { ms: reader.number()?, sequence: reader.number()? })
    }

    /// In a tree that is sorted by id, the tag is the time and the body starts with the sequence.
    pub(super) fn split(record: Record<'_>) -> (Id, &[u8]) {
        let (sequence, rest) = record.body.split_first_chunk().expect("the body has a sequence");
        (Id { ms: record.tag, sequence: u64::from_be_bytes(*sequence) }, rest)
    }

    /// The rank of this id in such a tree, with the rest of its body if it is there.
    pub(super) fn seek(self, tree: &Tree) -> (usize, Option<&[u8]>) {
        let sequence = self.sequence.to_be_bytes();
        let (rank, record) = tree.seek(self.ms, |body| body[..8] < sequence[..]);
        (rank, record.map(Id::split).filter(|&(id, _)| id == self).map(|(_, rest)| rest))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.sequence)
    }
}

//! The outcomes of a script's commands, so that it can restart without running them twice.

use crate::exchange::{KEPT_BUFFER_BYTES, Strings};

const FULL_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(crate) struct Journal {
    replies: Strings,
    work: Vec<u64>,
    replayed: usize,
}

impl Journal {
    pub(crate) fn clear(&mut self) {
        self.replies.clear();
        self.work.clear();
        self.replayed = 0;
    }

    pub(crate) fn record(&mut self, reply: &[u8], work: u64) {
        self.replies.push(reply);
        self.work.push(work);
    }

    /// The oldest reply that has not been replayed, and the work that it took.
    pub(crate) fn replay(&mut self) -> Option<(&[u8], u64)> {
        let work = *self.work.get(self.replayed)?;
        self.replayed += 1;
        Some((self.replies.get(self.replayed - 1), work))
    }

    pub(crate) fn is_full(&self) -> bool {
        self.replies.bytes.len() + self.work.len() * size_of::<(usize, u64)>() > FULL_BYTES
    }

    pub(crate) fn is_worth_keeping(&self) -> bool {
        self.replies.capacity_bytes() <= KEPT_BUFFER_BYTES
    }
}

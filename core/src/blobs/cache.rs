//! The pages that were used last.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::PageId;

/// It evicts by the clock algorithm: the oldest page goes, unless it has been read since its last
/// turn.
#[derive(Debug, Default)]
pub(super) struct Cache {
    /// Each with whether it has been read.
    pages: BTreeMap<PageId, (Bytes, bool)>,
    order: VecDeque<PageId>,
    bytes: usize,
    limit_bytes: usize,
}

impl Cache {
    pub(super) fn set_limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
    }

    pub(super) fn limit_bytes(&self) -> usize {
        self.limit_bytes
    }

    pub(super) fn has(&self, id: PageId) -> bool {
        self.pages.contains_key(&id)
    }

    pub(super) fn get(&mut self, id: PageId) -> Option<Bytes> {
        let (page, was_read) = self.pages.get_mut(&id)?;
        *was_read = true;
        Some(page.clone())
    }

    pub(super) fn insert(&mut self, id: PageId, page: Bytes) {
        if self.has(id) || page.len() > self.limit_bytes {
            return;
        }
        self.bytes += page.len();
        while self.bytes > self.limit_bytes {
            let oldest = self.order.pop_front().expect("the new page fits");
            let (old, was_read) = self.pages.get_mut(&oldest).expect("it is listed");
            if std::mem::take(was_read) {
                self.order.push_back(oldest);
            } else {
                self.bytes -= old.len();
                self.pages.remove(&oldest);
            }
        }
        self.pages.insert(id, (page, false));
        self.order.push_back(id);
    }
}

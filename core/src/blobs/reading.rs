//! Reading a blob, which may mean waiting for the driver to load a page.
//!
//! A read is a future that nothing wakes. When it is pending it has left a note of the page, and
//! the replica polls it again once the driver has dealt with that page.

use std::cell::{Cell, OnceCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::task::Poll;

use bytes::Bytes;

use super::{Blob, BlobId, Blobs, PAGE_BYTES, PageId, Table};

/// Who reads, which decides what a wait costs and how it may end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reader {
    /// Every replica must get the same result, so it waits for as long as a repair takes.
    Command,
    /// It fails if no intact copy can be had now.
    Query,
    /// Like `Query`, but it has a frozen state of its own. So the replica goes on with other
    /// commands and queries between its slices.
    FrozenQuery,
}

/// Why a read fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unreadable {
    /// The backup that the cluster was restored from lacked the blob. All replicas know that.
    Lost,
    /// This node's copy is damaged and has not been replaced. Only a query is told so.
    Damaged,
}

/// The note of a read that waits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Awaited {
    pub(crate) page: PageId,
    pub(crate) reader: Reader,
}

#[derive(Debug, Default)]
pub(super) struct Loads {
    open: BTreeMap<PageId, Rc<Load>>,
    /// Those that the driver has yet to take. The ones that a reader waits for come first.
    wanted: VecDeque<PageId>,
    awaited: Option<Awaited>,
}

/// Its readers share it, so the page reaches them however small the cache is.
#[derive(Debug, Default)]
struct Load {
    page: OnceCell<Bytes>,
    has_failed: Cell<bool>,
}

impl Table {
    fn at_hand(&mut self, id: PageId) -> Option<Bytes> {
        let unwritten = self.unwritten.get(&id.blob).map(|pages| pages[id.page as usize].clone());
        unwritten.or_else(|| self.cache.get(id))
    }

    fn load(&mut self, id: PageId, enqueue: fn(&mut VecDeque<PageId>, PageId)) -> Rc<Load> {
        let begin = || {
            enqueue(&mut self.loads.wanted, id);
            self.has_news = true;
            Rc::default()
        };
        self.loads.open.entry(id).or_insert_with(begin).clone()
    }
}

fn pages_of(blob: BlobId, range: &Range<u32>) -> impl DoubleEndedIterator<Item = PageId> + use<> {
    assert!(range.start <= range.end && range.end <= blob.bytes, "a read stays within its blob");
    let pages = range.start / PAGE_BYTES as u32..range.end.div_ceil(PAGE_BYTES as u32);
    pages.map(move |page| PageId { blob, page })
}

/// The state machine's side.
impl Blobs {
    /// Some of a blob's bytes.
    pub async fn read(
        &self,
        blob: &Blob,
        range: Range<u32>,
        reader: Reader,
    ) -> Result<Bytes, Unreadable> {
        if blob.is_lost() {
            return Err(Unreadable::Lost);
        }
        let mut joined = Vec::new();
        for id in pages_of(blob.id(), &range) {
            let at_hand = self.0.borrow_mut().at_hand(id);
            let page = match at_hand {
                Some(page) => page,
                None => Box::pin(self.wait_for(Awaited { page: id, reader })).await?,
            };
            let start = id.page as usize * PAGE_BYTES;
            let end = page.len().min(range.end as usize - start);
            let part = (range.start as usize).saturating_sub(start)..end;
            if part.len() == range.len() {
                return Ok(page.slice(part));
            }
            joined.reserve_exact(range.len() - joined.len());
            joined.extend_from_slice(&page[part]);
        }
        Ok(joined.into())
    }

    async fn wait_for(&self, awaited: Awaited) -> Result<Bytes, Unreadable> {
        let load = self.0.borrow_mut().load(awaited.page, VecDeque::push_front);
        poll_fn(|_| match load.page.get() {
            Some(page) => Poll::Ready(Ok(page.clone())),
            None if self.is_awaited(awaited) => {
                self.0.borrow_mut().loads.awaited = Some(awaited);
                Poll::Pending
            }
            None => Poll::Ready(Err(Unreadable::Damaged)),
        })
        .await
    }

    /// Has the driver load bytes that will soon be read, as far as the cache could keep them.
    pub fn read_ahead(&self, blob: &Blob, range: Range<u32>) {
        let table = &mut *self.0.borrow_mut();
        if blob.is_lost() || table.unwritten.contains_key(&blob.id()) {
            return;
        }
        for id in pages_of(blob.id(), &range) {
            let has_room = table.loads.wanted.len() * PAGE_BYTES < table.cache.limit_bytes() / 4;
            if has_room && !table.cache.has(id) {
                table.load(id, VecDeque::push_back);
            }
        }
    }
}

/// The replica's side.
impl Blobs {
    /// What the slice that has just ended waits for, if it is not merely out of time.
    pub(crate) fn take_awaited(&self) -> Option<Awaited> {
        self.0.borrow_mut().loads.awaited.take()
    }

    pub(crate) fn is_awaited(&self, Awaited { page, reader }: Awaited) -> bool {
        let table = self.0.borrow();
        let load = table.loads.open.get(&page);
        load.is_some_and(|load| reader == Reader::Command || !load.has_failed.get())
    }
}

/// The driver's side.
impl Blobs {
    /// The next page to load.
    pub fn take_wanted(&self) -> Option<PageId> {
        self.0.borrow_mut().loads.wanted.pop_front()
    }

    /// Gives a page that has passed its checksum.
    pub fn loaded(&self, id: PageId, page: Bytes) {
        let table = &mut *self.0.borrow_mut();
        table.loads.open.remove(&id).into_iter().for_each(|load| _ = load.page.set(page.clone()));
        table.cache.insert(id, page);
    }

    /// A page could not be read, and no repair is to be had now. Queries of it fail. Returns
    /// whether that is news.
    pub fn failed(&self, id: PageId) -> bool {
        self.0.borrow().loads.open.get(&id).is_some_and(|load| !load.has_failed.replace(true))
    }

    /// Has a page that could not be read asked for again. Returns whether anything can want it.
    pub fn retry(&self, id: PageId) -> bool {
        let is_held = self.holds(id.blob);
        let loads = &mut self.0.borrow_mut().loads;
        match loads.open.get(&id).filter(|_| is_held) {
            Some(load) => {
                load.has_failed.set(false);
                loads.wanted.push_front(id);
            }
            None => drop(loads.open.remove(&id)),
        }
        is_held
    }
}

//! Parts of a state machine's state that lie on disk, so that the state can outgrow memory.
//!
//! A *blob* is a run of bytes that never changes. The state machine makes one, keeps a [`Blob`] in
//! its place, and reads it back when it needs to. The driver writes the file and loads its pages.
//! [`Blobs`] is where the two meet, and does no I/O itself.
//!
//! Invariants:
//!
//! - A blob's number and bytes follow from the log. So every replica makes the same files, and any
//!   of them can repair another.
//! - What a read gives depends on the blob alone. The cache decides only how long it waits.
//! - A snapshot's [`Manifest`] lists every blob that its state holds, but for the lost ones.
//!
//! The paper has no such part.

mod cache;
mod manifest;
mod reading;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use bytes::Bytes;

use self::cache::Cache;
pub use self::manifest::{BlobId, Manifest, PAGE_BYTES, PageId};
pub(crate) use self::reading::Awaited;
use self::reading::Loads;
pub use self::reading::{Reader, Unreadable};

/// Keeps a blob for as long as it, or a clone, exists. Any thread may drop it.
#[derive(Debug, Clone)]
pub struct Blob(Arc<Held>);

#[derive(Debug)]
struct Held {
    id: BlobId,
    /// `None` if the blob is lost, and so has no file.
    released_bytes: Option<Arc<AtomicU64>>,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.released_bytes.iter().for_each(|sum| _ = sum.fetch_add(self.id.bytes.into(), Relaxed));
    }
}

impl Blob {
    pub fn id(&self) -> BlobId {
        self.0.id
    }

    /// See [`Unreadable::Lost`].
    pub fn is_lost(&self) -> bool {
        self.0.released_bytes.is_none()
    }
}

/// The bytes of a new blob.
#[derive(Debug, Default)]
pub struct BlobBuilder {
    pages: Vec<Bytes>,
    last: Vec<u8>,
    checksum: crc32fast::Hasher,
}

impl BlobBuilder {
    pub fn size_bytes(&self) -> u32 {
        let bytes = self.pages.len() * PAGE_BYTES + self.last.len();
        bytes.try_into().expect("a blob holds a few MiB")
    }

    pub fn write(&mut self, mut bytes: &[u8]) {
        self.last.reserve_exact(PAGE_BYTES - self.last.len());
        while let Some(part) = bytes.split_off(..PAGE_BYTES - self.last.len()) {
            self.last.extend_from_slice(part);
            self.end_page();
            self.last.reserve_exact(PAGE_BYTES);
        }
        self.last.extend_from_slice(bytes);
    }

    fn end_page(&mut self) {
        self.checksum.update(&self.last);
        self.pages.push(std::mem::take(&mut self.last).into_boxed_slice().into());
    }
}

/// One state machine's blobs. A clone is another handle on the same ones.
#[derive(Debug, Clone, Default)]
pub struct Blobs(Rc<RefCell<Table>>);

#[derive(Debug, Default)]
struct Table {
    next_number: u64,
    /// Some may have been released.
    held: BTreeMap<BlobId, Weak<Held>>,
    /// Of the blobs that the last snapshot lists, or that came after it, and that nothing holds.
    released_bytes: Arc<AtomicU64>,
    /// The pages of those that have no file yet.
    unwritten: BTreeMap<BlobId, Vec<Bytes>>,
    unwritten_bytes: u64,
    /// The driver has been given the unwritten ones below this number.
    given_number: u64,
    cache: Cache,
    loads: Loads,
    /// The driver has something new to write or to load.
    has_news: bool,
}

impl Table {
    fn hold(&mut self, id: BlobId) -> Blob {
        let held = Arc::new(Held { id, released_bytes: Some(self.released_bytes.clone()) });
        self.held.insert(id, Arc::downgrade(&held));
        Blob(held)
    }
}

/// The state machine's side. See also [`read`](Self::read).
impl Blobs {
    /// Makes a blob, which is not empty. It can be read at once.
    pub fn add(&self, mut builder: BlobBuilder) -> Blob {
        let (table, bytes) = (&mut *self.0.borrow_mut(), builder.size_bytes());
        assert!(bytes > 0);
        if !builder.last.is_empty() {
            builder.end_page();
        }
        let id = BlobId { number: table.next_number, bytes, checksum: builder.checksum.finalize() };
        table.next_number += 1;
        table.unwritten.insert(id, builder.pages);
        table.unwritten_bytes += u64::from(bytes);
        table.has_news = true;
        table.hold(id)
    }

    /// Takes up a blob that a piece of a snapshot names. It is lost if the manifest lacks it.
    pub fn restore(&self, id: BlobId) -> Blob {
        let table = &mut *self.0.borrow_mut();
        match table.held.get(&id).map(Weak::upgrade) {
            Some(Some(held)) => Blob(held),
            Some(None) => {
                table.released_bytes.fetch_sub(id.bytes.into(), Relaxed);
                table.hold(id)
            }
            None => Blob(Arc::new(Held { id, released_bytes: None })),
        }
    }
}

/// The side of snapshots.
impl Blobs {
    /// It may list a few blobs that the state no longer has, if something else still holds them.
    pub fn manifest(&self) -> Manifest {
        let table = &mut *self.0.borrow_mut();
        table.held.retain(|_, held| held.strong_count() > 0);
        Manifest { next_number: table.next_number, blobs: table.held.keys().copied().collect() }
    }

    /// Comes ahead of the pieces of that manifest's snapshot.
    pub fn begin_restore(&self, manifest: &Manifest) {
        let table = &mut *self.0.borrow_mut();
        assert!(table.held.is_empty(), "only a new state machine is restored");
        table.next_number = manifest.next_number;
        table.held = manifest.blobs.iter().map(|&id| (id, Weak::new())).collect();
        table.released_bytes.store(manifest.size_bytes(), Relaxed);
    }

    /// How much space a new snapshot would free.
    pub fn released_bytes(&self) -> u64 {
        self.0.borrow().released_bytes.load(Relaxed)
    }

    /// A snapshot is durable that was begun when [`released_bytes`](Self::released_bytes) was this.
    pub fn forget_released(&self, bytes: u64) {
        self.0.borrow().released_bytes.fetch_sub(bytes, Relaxed);
    }
}

/// The driver's side. See also [`take_wanted`](Self::take_wanted).
impl Blobs {
    /// Whether there has been anything new to write or to load since the last call.
    pub fn take_news(&self) -> bool {
        std::mem::take(&mut self.0.borrow_mut().has_news)
    }

    pub fn set_cache_bytes(&self, bytes: usize) {
        self.0.borrow_mut().cache.set_limit(bytes);
    }

    /// The pages of the next blob to write. They stay in memory until it is
    /// [`written`](Self::written).
    pub fn take_unwritten(&self) -> Option<(BlobId, Vec<Bytes>)> {
        let table = &mut *self.0.borrow_mut();
        let (&id, pages) = table.unwritten.range(BlobId::lowest(table.given_number)..).next()?;
        table.given_number = id.number + 1;
        Some((id, pages.clone()))
    }

    /// The blob's file can be read, or nothing holds the blob any more.
    pub fn written(&self, blob: BlobId) {
        let table = &mut *self.0.borrow_mut();
        let pages = table.unwritten.remove(&blob).expect("a blob is written once");
        table.unwritten_bytes -= u64::from(blob.bytes);
        // Most readers are not far behind the writers.
        (0..).zip(pages).for_each(|(page, it)| table.cache.insert(PageId { blob, page }, it));
    }

    pub fn unwritten_bytes(&self) -> u64 {
        self.0.borrow().unwritten_bytes
    }

    /// Whether the state machine may still read the blob.
    pub fn holds(&self, id: BlobId) -> bool {
        self.0.borrow().held.get(&id).is_some_and(|held| held.strong_count() > 0)
    }
}

//! A shard's blob files: which there are, which are damaged, and which nothing needs any more.
//!
//! Invariant: a file stays while a manifest that someone keeps lists it, or the state machine holds
//! its blob. The latest snapshot keeps its manifest, and a start makes all later blobs again.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::rc::{Rc, Weak};

use bytes::Bytes;
use htring_core::blobs::{BlobId, Manifest};
use htring_wal::{Disk, PagedReader, WalError};

use super::runtime::{Runtime, Step};
use crate::event::StoreEvent;
use crate::store::blob;
use crate::store::directory::{self, Listing};

/// So many files stay open, for readers that go on where they were.
const OPEN_FILES: usize = 8;

pub(crate) struct BlobFiles<D: Disk> {
    pub(crate) runtime: Rc<Runtime<D>>,
    catalog: RefCell<Catalog>,
    /// The last one was used last.
    readers: RefCell<Vec<(BlobId, Rc<PagedReader<D>>)>>,
    /// Of the state machine's blobs that have no file yet.
    pub(crate) unwritten_bytes: Cell<u64>,
    /// The disk has refused the last of those that it was given.
    pub(crate) is_refused: Cell<bool>,
}

#[derive(Debug, Default)]
struct Catalog {
    /// With the damaged ones, even if their files are missing.
    files: BTreeSet<BlobId>,
    size_bytes: u64,
    damaged: BTreeMap<BlobId, WalError>,
    kept: Vec<Weak<Manifest>>,
    /// That of the latest snapshot.
    latest: Rc<Manifest>,
    /// The files that some snapshot has left out.
    obsolete: BTreeSet<BlobId>,
}

impl Catalog {
    fn insert(&mut self, id: BlobId) {
        if self.files.insert(id) {
            self.size_bytes += u64::from(id.bytes);
        }
        if id.number < self.latest.next_number && !self.latest.lists(id) {
            self.obsolete.insert(id);
        }
    }
}

impl<D: Disk> BlobFiles<D> {
    pub(crate) fn new(runtime: Rc<Runtime<D>>, listing: &Listing) -> Self {
        let mut catalog = Catalog::default();
        blob::listed(listing).for_each(|id| catalog.insert(id));
        let (readers, unwritten_bytes, is_refused) = Default::default();
        Self { runtime, catalog: catalog.into(), readers, unwritten_bytes, is_refused }
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.catalog.borrow().size_bytes
    }

    /// Whether the blob has a file, or else awaits its repair.
    pub(crate) fn has(&self, id: BlobId) -> bool {
        self.catalog.borrow().files.contains(&id)
    }

    pub(crate) fn newest(&self) -> Option<BlobId> {
        self.catalog.borrow().files.last().copied()
    }

    /// The first file after `last`.
    pub(crate) fn next_after(&self, last: Option<BlobId>) -> Option<BlobId> {
        let from = last.map_or(Bound::Unbounded, Bound::Excluded);
        self.catalog.borrow().files.range((from, Bound::Unbounded)).next().copied()
    }

    pub(crate) fn damaged(&self) -> Vec<(BlobId, WalError)> {
        self.catalog.borrow().damaged.clone().into_iter().collect()
    }

    pub(crate) fn is_damaged(&self, id: BlobId) -> bool {
        self.catalog.borrow().damaged.contains_key(&id)
    }

    /// Has a file repaired that could not be read, unless it has been removed on purpose.
    pub(crate) fn report_damage(&self, id: BlobId, cause: &WalError) {
        self.close(id);
        if self.has(id) && self.catalog.borrow_mut().damaged.insert(id, cause.clone()).is_none() {
            self.runtime.event(StoreEvent::BlobDamaged { cause: cause.clone() });
            self.runtime.notify();
        }
    }

    /// Its blobs stay for as long as the manifest does.
    pub(crate) fn keep(&self, manifest: &Rc<Manifest>) {
        let kept = &mut self.catalog.borrow_mut().kept;
        kept.retain(|it| it.strong_count() > 0);
        kept.push(Rc::downgrade(manifest));
    }

    /// Goes by the manifest of the latest snapshot, which is durable.
    pub(crate) fn follow(&self, latest: Rc<Manifest>) {
        let missing: Vec<_> = latest.blobs.iter().copied().filter(|&id| !self.has(id)).collect();
        self.catalog.borrow_mut().obsolete.clear();
        self.outdate(&latest);
        self.catalog.borrow_mut().latest = latest;
        for id in missing {
            self.catalog.borrow_mut().insert(id);
            let (name, cause) = (blob::name_of(id), std::io::ErrorKind::NotFound.into());
            self.report_damage(id, &WalError::io(self.runtime.disk(), "open", &name)(cause));
        }
    }

    /// Lets the files go that a snapshot has left out, once nothing else needs them. For a peer's
    /// snapshot, those are what earlier attempts to copy one have left.
    pub(crate) fn outdate(&self, manifest: &Manifest) {
        let Catalog { files, obsolete, .. } = &mut *self.catalog.borrow_mut();
        let older = files.range(..BlobId::lowest(manifest.next_number));
        obsolete.extend(older.filter(|&&id| !manifest.lists(id)));
    }

    pub(crate) async fn write(&self, temporary: &str, id: BlobId, pages: &[Bytes]) -> Step {
        blob::write(self.runtime.disk(), temporary, id, pages).await?;
        self.note_intact(id);
        Ok(())
    }

    /// Reads a whole file back, and returns whether it is intact.
    pub(crate) async fn verify(&self, id: BlobId) -> bool {
        let result = blob::read(self.runtime.disk(), id).await;
        match &result {
            Ok(_) if self.has(id) => self.note_intact(id),
            Ok(_) => return false,
            Err(cause) => self.report_damage(id, cause),
        }
        result.is_ok()
    }

    fn note_intact(&self, id: BlobId) {
        self.close(id);
        self.catalog.borrow_mut().insert(id);
        if self.catalog.borrow_mut().damaged.remove(&id).is_some() {
            let path = self.runtime.disk().path(&blob::name_of(id)).display().to_string();
            self.runtime.event(StoreEvent::BlobRepaired { path });
        }
        self.runtime.notify();
    }

    /// `None` if the file is damaged or gone.
    pub(crate) async fn open(&self, id: BlobId) -> Option<Rc<PagedReader<D>>> {
        let reader = match self.close(id) {
            Some(reader) => reader,
            None if !self.has(id) => return None,
            None => {
                let opened = blob::open(self.runtime.disk(), id).await;
                Rc::new(opened.inspect_err(|cause| self.report_damage(id, cause)).ok()?)
            }
        };
        if self.has(id) {
            self.close(id);
            let mut readers = self.readers.borrow_mut();
            readers.push((id, reader.clone()));
            let excess = readers.len().saturating_sub(OPEN_FILES);
            readers.drain(..excess);
        }
        Some(reader)
    }

    /// `None` if it is damaged or gone.
    pub(crate) async fn page(&self, id: BlobId, page: u32) -> Option<Bytes> {
        let result = self.open(id).await?.page(page.into()).await;
        result.inspect_err(|cause| self.report_damage(id, cause)).ok()
    }

    fn close(&self, id: BlobId) -> Option<Rc<PagedReader<D>>> {
        let mut readers = self.readers.borrow_mut();
        let at = readers.iter().position(|(open, _)| *open == id)?;
        Some(readers.remove(at).1)
    }

    /// Removes the files that nothing needs. `is_held` says which the state machine still does.
    pub(crate) async fn remove_obsolete(&self, is_held: impl Fn(BlobId) -> bool) -> Step {
        let mut from = BlobId::lowest(0);
        while let Some(id) = self.take_obsolete(from, &is_held) {
            self.close(id);
            let removed = directory::remove(self.runtime.disk(), &blob::name_of(id)).await;
            removed.inspect_err(|_| self.catalog.borrow_mut().insert(id))?;
            self.runtime.event(StoreEvent::BlobRemoved {});
            self.runtime.pace().await?;
            from = id;
        }
        Ok(())
    }

    fn take_obsolete(&self, from: BlobId, is_held: impl Fn(BlobId) -> bool) -> Option<BlobId> {
        let catalog = &mut *self.catalog.borrow_mut();
        let is_kept = |id| {
            catalog.latest.lists(id)
                || catalog.kept.iter().filter_map(Weak::upgrade).any(|it| it.lists(id))
        };
        let id = *catalog.obsolete.range(from..).find(|&&id| !is_kept(id) && !is_held(id))?;
        assert!(catalog.obsolete.remove(&id) && catalog.files.remove(&id));
        catalog.damaged.remove(&id);
        catalog.size_bytes -= u64::from(id.bytes);
        Some(id)
    }
}

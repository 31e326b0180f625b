//! The tasks that write the blobs which the state machine makes, and load the pages that it reads.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use htring_core::blobs::{BlobId, Blobs, PageId};
use htring_wal::Disk;

use crate::event::StoreEvent;
use crate::state::{BlobFiles, ReplicaView, Step};
use crate::store::blob;

/// A file takes several turns of the event loop, so one writer alone would trail a busy shard.
pub(crate) const WRITERS: usize = 3;
const MAX_LOADS: usize = 8;

/// Pages of one blob that could not be read, each with the state machine that asked.
type Unread = Vec<(Blobs, PageId)>;

pub(crate) struct BlobIo<D: Disk> {
    pub(super) files: Rc<BlobFiles<D>>,
    pub(super) replica: Rc<dyn ReplicaView>,
    loads: Cell<usize>,
    /// They wait for the repair.
    pub(super) unread: RefCell<BTreeMap<BlobId, Unread>>,
}

impl<D: Disk> BlobIo<D> {
    pub(crate) fn new(files: Rc<BlobFiles<D>>, replica: Rc<dyn ReplicaView>) -> Self {
        Self { files, replica, loads: Cell::default(), unread: RefCell::default() }
    }

    pub(crate) async fn write_all(self: Rc<Self>, writer: usize) -> Step {
        let (runtime, temporary) = (&self.files.runtime, blob::temporary_name(writer));
        loop {
            let next = || self.replica.blobs().and_then(|it| Some((it.take_unwritten()?, it)));
            let ((id, pages), blobs) = runtime.until(next).await?;
            loop {
                let result = self.write(&temporary, id, &pages).await;
                self.files.is_refused.set(result.is_err());
                runtime.wake();
                if runtime.tolerate(result, Some(&temporary)).await?.is_some() {
                    runtime.event(StoreEvent::BlobWritten { bytes: id.bytes });
                    break;
                } else if !blobs.holds(id) {
                    // It has been dropped meanwhile, and must not hold up those that come after it.
                    self.files.is_refused.set(false);
                    break;
                }
            }
            blobs.written(id);
            runtime.wake();
        }
    }

    async fn write(&self, temporary: &str, id: BlobId, pages: &[Bytes]) -> Step {
        // A replay makes the blobs after the snapshot again, and their files take no new room.
        if self.files.has(id) && self.files.verify(id).await {
            return Ok(());
        }
        self.files.write(temporary, id, pages).await
    }

    pub(crate) async fn load_all(self: Rc<Self>) -> Step {
        let runtime = &self.files.runtime;
        loop {
            let next = || {
                let blobs = self.replica.blobs().filter(|_| self.loads.get() < MAX_LOADS)?;
                Some((blobs.take_wanted()?, blobs))
            };
            let (id, blobs) = runtime.until(next).await?;
            // The loads of one file then share its descriptor.
            self.files.open(id.blob).await;
            self.loads.update(|loads| loads + 1);
            runtime.spawn(self.clone().load(blobs, id));
        }
    }

    async fn load(self: Rc<Self>, blobs: Blobs, id: PageId) -> Step {
        let runtime = &self.files.runtime;
        match self.files.page(id.blob, id.page).await {
            Some(page) => blobs.loaded(id, page),
            None => self.unread.borrow_mut().entry(id.blob).or_default().push((blobs, id)),
        }
        self.loads.update(|loads| loads - 1);
        runtime.event(StoreEvent::BlobPageLoaded {});
        runtime.notify();
        Ok(())
    }
}

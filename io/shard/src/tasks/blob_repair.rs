//! The task that replaces damaged blobs, and tells their readers how that went.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use htring_core::StateMachine;
use htring_core::blobs::BlobId;
use htring_core::types::Moment;
use htring_wal::{Disk, WalError};

use super::blobs::BlobIo;
use super::install::Installer;
use crate::state::Step;
use crate::store::{ShardError, blob};

/// Between two attempts at one blob.
const PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct BlobRepair<D: Disk, M> {
    pub(crate) io: Rc<BlobIo<D>>,
    pub(crate) installer: Rc<Installer<D, M>>,
}

impl<D: Disk, M: StateMachine> BlobRepair<D, M> {
    pub(crate) async fn run(self) -> Step {
        let BlobIo { files, unread, .. } = &*self.io;
        let mut failed_at = BTreeMap::<BlobId, Moment>::new();
        loop {
            let next = || {
                failed_at.retain(|&id, _| files.is_damaged(id));
                self.tell_readers(&failed_at);
                let now = files.runtime.now();
                let due = files.damaged().into_iter();
                let due = due.filter(|it| failed_at.get(&it.0).is_none_or(|&at| now - at >= PAUSE));
                due.min_by_key(|it| (!unread.borrow().contains_key(&it.0), failed_at.get(&it.0)))
            };
            let (id, cause) = files.runtime.until(next).await?;
            if files.runtime.tolerate(self.repair(id).await, None).await? != Some(true) {
                failed_at.insert(id, files.runtime.now());
                self.tell_readers(&failed_at);
                self.do_without(id, cause).await?;
            }
        }
    }

    /// Reads go on if their blob is intact again, and are told if an attempt at it has `failed`.
    fn tell_readers(&self, failed: &BTreeMap<BlobId, Moment>) {
        let BlobIo { files, unread, .. } = &*self.io;
        let mut has_news = false;
        unread.borrow_mut().retain(|&id, pages| {
            let is_damaged = files.is_damaged(id);
            for (blobs, page) in pages {
                has_news |= match is_damaged {
                    true => failed.contains_key(&id) && blobs.failed(*page),
                    false => blobs.retry(*page),
                };
            }
            is_damaged
        });
        if has_news {
            files.runtime.notify();
            files.runtime.wake();
        }
    }

    /// The fault may have passed, or the operator may have put the file back.
    async fn repair(&self, id: BlobId) -> Step<bool> {
        let (files, temporary) = (&self.io.files, blob::temporary_name("repaired"));
        Ok(files.verify(id).await
            || files.has(id) && self.installer.fetcher.blob(id, None, files, &temporary).await?)
    }

    /// If a command needs the blob, a peer may have executed that command and removed the blob
    /// since. Its snapshot is then the only way on.
    async fn do_without(&self, id: BlobId, cause: WalError) -> Step {
        let Installer { driver, fetcher, .. } = &*self.installer;
        let is_needed = || {
            let (needed, unread) = (self.io.replica.needed_page(), self.io.unread.borrow());
            unread.get(&id).is_some_and(|pages| pages.iter().any(|it| Some(it.1) == needed))
        };
        let may_pass = matches!(cause, WalError::Io { .. }) && !cause.is_missing();
        if is_needed() && driver.options.is_alone() && !may_pass {
            return Err(ShardError::Lost(cause).into());
        }
        for source in fetcher.replica.sources() {
            let executing = driver.replica().log_position().instance;
            if is_needed() && source.delivered >= executing {
                self.installer.adopt(source.node, executing, false).await?;
            }
        }
        Ok(())
    }
}

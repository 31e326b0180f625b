//! A shard's snapshot files: which there are, who reads them, and when the next is due.
//!
//! Invariant: a snapshot gets its name only once the log before it, and its blobs, are durable.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;

use htring_core::blobs::Manifest;
use htring_core::types::{Instance, Moment};
use htring_core::wire::log::LogPosition;
use htring_wal::{Disk, WalError};

use super::blob_files::BlobFiles;
use super::leases::LEASE;
use super::log::RetainedLog;
use super::runtime::{Step, Stop};
use crate::event::StoreEvent;
use crate::interface::Asker;
use crate::store::ShardError;
use crate::store::directory::{self, Listing};
use crate::store::snapshot::{self, SnapshotReader, SnapshotWriter};

/// Space that is held for a snapshot. However full another program makes the disk, a state that has
/// been emptied can then be written, which frees the old snapshot and the log.
pub(crate) const RESERVE: &str = "snapshot-reserve.tmp";

pub(crate) struct Snapshots<D: Disk> {
    log: Rc<RetainedLog<D>>,
    pub(crate) blobs: Rc<BlobFiles<D>>,
    catalog: RefCell<Catalog>,
    /// Until a lone node has started, a damaged file may be the only copy of its state. The file
    /// then stays, so that the operator is told of it again at the next start.
    pub(crate) keeps_damaged: Cell<bool>,
}

impl<D: Disk> Snapshots<D> {
    pub(crate) fn new(log: Rc<RetainedLog<D>>, listing: &Listing, alone: bool) -> Self {
        let blobs = Rc::new(BlobFiles::new(log.runtime.clone(), listing));
        Self { log, blobs, catalog: Catalog::new(listing).into(), keeps_damaged: alone.into() }
    }

    pub(crate) fn catalog(&self) -> RefMut<'_, Catalog> {
        self.catalog.borrow_mut()
    }

    pub(crate) fn latest(&self) -> Option<Instance> {
        self.catalog.borrow().latest()
    }

    /// Begins one in the file `temporary`.
    pub(crate) async fn begin(&self, temporary: &str) -> Step<SnapshotWriter<D>> {
        let (disk, identity) = (self.log.runtime.disk(), self.log.runtime.identity());
        Ok(match temporary {
            RESERVE => SnapshotWriter::reuse(disk, identity, temporary).await?,
            _ => SnapshotWriter::create(disk, identity, temporary).await?,
        })
    }

    /// Its blobs must have their files, and be [kept](BlobFiles::keep). Returns the file's size.
    pub(crate) async fn publish(&self, writer: SnapshotWriter<D>, at: LogPosition) -> Step<u64> {
        let (_, manifest) = writer.head();
        assert!(manifest.blobs.iter().all(|&id| self.blobs.has(id)));
        if !manifest.blobs.is_empty() {
            directory::sync(self.log.runtime.disk()).await?;
        }
        // Or a power cut could leave the snapshot ahead of the log, with records missing in
        // between.
        self.log.wal.sync().await?;
        let size_bytes = writer.publish(at).await?;
        self.catalog().files.entry(at.instance).or_default().size_bytes = size_bytes;
        self.catalog().loss = None;
        self.note_manifest(at.instance, manifest);
        self.log.runtime.notify();
        Ok(size_bytes)
    }

    /// The blobs that a snapshot lists stay for as long as it does.
    pub(crate) fn note_manifest(&self, instance: Instance, manifest: Rc<Manifest>) {
        self.blobs.keep(&manifest);
        if let Some(file) = self.catalog().files.get_mut(&instance) {
            file.manifest = manifest.clone();
        }
        if self.latest() == Some(instance) {
            self.blobs.follow(manifest);
        }
    }

    /// Opens one and has `read` use it. Gives `None` if it is damaged or gone, and has it replaced.
    pub(crate) async fn read<T>(
        &self,
        instance: Instance,
        read: impl AsyncFnOnce(SnapshotReader<D>) -> Step<T>,
    ) -> Step<Option<T>> {
        let runtime = &self.log.runtime;
        let result = match SnapshotReader::open(runtime.disk(), runtime.identity(), instance).await
        {
            Ok(reader) => read(reader).await,
            Err(error) => Err(error.into()),
        };
        let cause = match result {
            Err(Stop::Error(ShardError::Disk(cause)))
                if cause.is_missing() || matches!(cause, WalError::Damaged { .. }) =>
            {
                cause
            }
            result => return result.map(Some),
        };
        let was_latest = self.latest() == Some(instance);
        if self.catalog().files.remove(&instance).is_none() {
            return Ok(None);
        }
        runtime.event(StoreEvent::SnapshotDamaged { cause: cause.clone() });
        if was_latest {
            self.catalog().loss = Some(cause);
        }
        if !self.keeps_damaged.get() {
            directory::remove(runtime.disk(), &snapshot::name_of(instance)).await?;
        }
        Ok(None)
    }
}

/// The snapshots that a shard has.
#[derive(Debug, Default)]
pub(crate) struct Catalog {
    files: BTreeMap<Instance, SnapshotFile>,
    /// How much log has been written since the last one was begun.
    pub(crate) logged_bytes: u64,
    /// Someone waits for one at this instance or later.
    wanted: Instance,
    /// The damage to the last one, until another takes its place.
    loss: Option<WalError>,
    /// Of the one that is being written.
    pub(crate) written_bytes: u64,
}

#[derive(Debug, Default)]
struct SnapshotFile {
    size_bytes: u64,
    leases: Vec<Lease>,
    /// It is empty until the file has been read.
    manifest: Rc<Manifest>,
}

/// Someone is reading a snapshot.
#[derive(Debug)]
struct Lease {
    reader: Asker,
    until: Moment,
    /// It has been given the last page, and needs the file only if an answer was lost.
    finished: bool,
}

impl Catalog {
    pub(crate) fn new(listing: &Listing) -> Self {
        let file = |(instance, size_bytes)| {
            (instance, SnapshotFile { size_bytes, ..SnapshotFile::default() })
        };
        Self { files: snapshot::listed(listing).map(file).collect(), ..Self::default() }
    }

    pub(crate) fn latest(&self) -> Option<Instance> {
        self.files.keys().next_back().copied()
    }

    pub(crate) fn latest_bytes(&self) -> u64 {
        self.files.values().next_back().map_or(0, |file| file.size_bytes)
    }

    /// A generous guess at the size of the next snapshot.
    pub(crate) fn next_bytes(&self, segment_bytes: u64) -> u64 {
        let bytes = self.latest_bytes();
        bytes + self.logged_bytes.min(segment_bytes.max(bytes)).max(bytes / 4)
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.files.values().map(|file| file.size_bytes).sum()
    }

    pub(crate) fn unpublished_bytes(&self) -> u64 {
        self.written_bytes.min(self.latest_bytes())
    }

    pub(crate) fn loss(&self) -> Option<&WalError> {
        self.loss.as_ref()
    }

    pub(crate) fn logged(&mut self, bytes: u64) {
        self.logged_bytes += bytes;
    }

    pub(crate) fn want(&mut self, instance: Instance) {
        self.wanted = self.wanted.max(instance);
    }

    /// Keeps a snapshot for its reader. Returns whether there is one at `instance`.
    pub(crate) fn lease(
        &mut self,
        instance: Instance,
        reader: Asker,
        now: Moment,
        finished: bool,
    ) -> bool {
        // A reader that is overtaken again and again would otherwise hold a file for each attempt.
        for file in self.files.values_mut() {
            file.leases.retain(|it| it.until > now && !(it.reader == reader && it.finished));
        }
        let Some(file) = self.files.get_mut(&instance) else { return false };
        file.leases.retain(|lease| lease.reader != reader);
        file.leases.push(Lease { reader, until: now + LEASE, finished });
        true
    }

    /// Takes off one that is neither the latest nor being read.
    pub(crate) fn take_obsolete(&mut self, now: Moment) -> Option<Instance> {
        let mut older = self.files.iter().rev().skip(1);
        let (&instance, _) =
            older.find(|(_, file)| file.leases.iter().all(|it| it.until <= now))?;
        self.files.remove(&instance).map(|_| instance)
    }

    /// How much log lies between snapshots. One costs a sixteenth as much to write as that log,
    /// unless a start would then replay more than four segments, and never more than half.
    pub(crate) fn period_bytes(&self, segment_bytes: u64) -> u64 {
        let bytes = self.latest_bytes();
        (16 * bytes).clamp(segment_bytes, 4 * segment_bytes).max(2 * bytes)
    }

    pub(crate) fn is_due(&self, segment_bytes: u64, delivered: Instance, tight: bool) -> bool {
        let latest = self.latest().unwrap_or_default();
        let period_bytes = if tight { segment_bytes } else { self.period_bytes(segment_bytes) };
        latest < delivered
            && (self.logged_bytes >= period_bytes || latest < self.wanted || self.loss.is_some())
    }
}

//! Snapshot files. The contents are the pieces, each behind its length, and then a crc32 of all
//! that. The label is the log position.
//!
//! The last checksum is for transfers: two snapshots of one instance may differ in their bytes, so
//! pages of both must not pass for one.

use std::rc::Rc;

use bytes::{Buf, Bytes};
use htring_core::blobs::Manifest;
use htring_core::membership::Level;
use htring_core::types::Instance;
use htring_core::wire::log::LogPosition;
use htring_wal::{Files, Identity, PAGE_BYTES, PagedReader, PagedWriter, WalError};

use super::directory::Listing;
use super::summary::{get_log_position, put_log_position};

const CHECKSUM_BYTES: u64 = 4;

const LENGTH_BYTES: usize = 4;

/// The crc32 of any bytes that end with their own crc32.
const RESIDUE: u32 = 0x2144_DF1C;

pub fn name_of(instance: Instance) -> String {
    format!("snapshot-{:020}", instance.0)
}

/// The instances and sizes of the snapshots in a directory, oldest first.
pub fn listed(listing: &Listing) -> impl DoubleEndedIterator<Item = (Instance, u64)> {
    listing.iter().filter_map(|(name, size_bytes)| {
        let instance = Instance(name.strip_prefix("snapshot-")?.parse().ok()?);
        (name_of(instance) == *name).then_some((instance, *size_bytes))
    })
}

pub struct SnapshotWriter<F: Files> {
    writer: PagedWriter<F>,
    checksum: crc32fast::Hasher,
    /// The contents so far, until they reach the end of the manifest.
    start: Vec<u8>,
    head: Option<(Level, Rc<Manifest>)>,
}

impl<F: Files> SnapshotWriter<F> {
    fn new(writer: PagedWriter<F>) -> Self {
        Self { writer, checksum: crc32fast::Hasher::new(), start: Vec::new(), head: None }
    }

    pub async fn create(files: &F, identity: &Identity, name: &str) -> Result<Self, WalError> {
        let writer = PagedWriter::create(files, identity, name).await?;
        Ok(Self::new(writer))
    }

    /// Writes over the file `name`, in the space that it has.
    pub async fn reuse(files: &F, identity: &Identity, name: &str) -> Result<Self, WalError> {
        let writer = PagedWriter::reuse(files, identity, name).await?;
        Ok(Self::new(writer))
    }

    /// Adds contents as they are, such as a page of another node's snapshot.
    pub async fn copy(&mut self, bytes: &[u8]) -> Result<(), WalError> {
        if self.head.is_none() {
            self.start.extend_from_slice(bytes);
            let head = Manifest::split_head(&mut self.start.get(LENGTH_BYTES..).unwrap_or(&[]));
            self.head = head.map(|(level, manifest)| (level, manifest.into()));
        }
        for part in bytes.chunks(PAGE_BYTES) {
            self.checksum.update(part);
            self.writer.write(part).await?;
        }
        Ok(())
    }

    pub async fn push(&mut self, piece: &[u8]) -> Result<(), WalError> {
        let length = u32::try_from(piece.len()).expect("a piece of a snapshot holds at most 1 GiB");
        self.copy(&length.to_le_bytes()).await?;
        self.copy(piece).await
    }

    /// Follows the last [`push`](Self::push).
    pub async fn close(&mut self) -> Result<(), WalError> {
        self.copy(&self.checksum.clone().finalize().to_le_bytes()).await
    }

    /// The feature level and the blobs that a [whole](Self::is_whole) snapshot needs.
    pub fn head(&self) -> (Level, Rc<Manifest>) {
        self.head.clone().expect("the snapshot is whole")
    }

    /// Whether the contents are those of one whole snapshot.
    pub fn is_whole(&self) -> bool {
        self.head.is_some() && self.checksum.clone().finalize() == RESIDUE
    }

    /// Returns the file's size.
    pub async fn publish(self, log_position: LogPosition) -> Result<u64, WalError> {
        assert!(self.is_whole());
        let mut label = Vec::new();
        put_log_position(&mut label, log_position);
        self.writer.publish(&name_of(log_position.instance), &label).await
    }
}

pub struct SnapshotReader<F: Files> {
    pub log_position: LogPosition,
    pub pages: PagedReader<F>,
    /// How much of the contents has been handed out.
    at: u64,
    /// The rest of the page that `at` lies in.
    rest: Bytes,
}

impl<F: Files> SnapshotReader<F> {
    pub async fn open(
        files: &F,
        identity: &Identity,
        instance: Instance,
    ) -> Result<Self, WalError> {
        let name = name_of(instance);
        let pages = PagedReader::open(files, identity, &name).await?;
        match get_log_position(&mut pages.label()) {
            Some(log_position)
                if log_position.instance == instance && pages.length_bytes() > CHECKSUM_BYTES =>
            {
                Ok(Self { log_position, pages, at: 0, rest: Bytes::new() })
            }
            _ => Err(WalError::Damaged { path: files.path(&name), offset: 0 }),
        }
    }

    async fn take(&mut self, length: usize) -> Result<Bytes, WalError> {
        if self.at + length as u64 + CHECKSUM_BYTES > self.pages.length_bytes() {
            return Err(self.pages.damage(self.at));
        }
        if length <= self.rest.len() {
            self.at += length as u64;
            return Ok(self.rest.split_to(length));
        }
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            if self.rest.is_empty() {
                self.rest = self.pages.page(self.at / PAGE_BYTES as u64).await?;
            }
            let part = self.rest.split_to(self.rest.len().min(length - bytes.len()));
            bytes.extend_from_slice(&part);
            self.at += part.len() as u64;
        }
        Ok(bytes.into())
    }

    /// The first piece, and the manifest in it.
    pub async fn first_piece(&mut self) -> Result<(Bytes, Manifest), WalError> {
        assert_eq!(self.at, 0);
        let piece = self.next_piece().await?.unwrap_or_default();
        let head = Manifest::split_head(&mut &piece[..]);
        head.map(|(_, manifest)| (piece, manifest)).ok_or_else(|| self.pages.damage(0))
    }

    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, WalError> {
        if self.at + CHECKSUM_BYTES == self.pages.length_bytes() {
            return Ok(None);
        }
        let length = self.take(LENGTH_BYTES).await?.get_u32_le();
        self.take(length as usize).await.map(Some)
    }
}

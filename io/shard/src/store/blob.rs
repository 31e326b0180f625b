//! Blob files. The contents are the blob's bytes, and the name is its id.
//!
//! They carry no member's identity, so a blob's file is the same on every node and in every backup.

use bytes::Bytes;
use htring_core::blobs::{self, BlobId};
use htring_wal::{Files, Identity, PAGE_BYTES, PagedReader, PagedWriter, WalError};

use super::directory::{Listing, TEMPORARY};

const _: () = assert!(blobs::PAGE_BYTES == PAGE_BYTES);

/// A write of the log waits behind no more than these.
const PAGES_AT_ONCE: usize = 4;

pub fn name_of(id: BlobId) -> String {
    format!("blob-{:012}-{}-{:08x}", id.number, id.bytes, id.checksum)
}

/// The blobs in a directory.
pub fn listed(listing: &Listing) -> impl Iterator<Item = BlobId> {
    listing.iter().filter_map(|(name, _)| {
        let mut parts = name.strip_prefix("blob-")?.split('-');
        let (number, bytes) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        let id = BlobId { number, bytes, checksum: u32::from_str_radix(parts.next()?, 16).ok()? };
        (name_of(id) == *name).then_some(id)
    })
}

/// The nonce ties each page to its blob.
fn identity_of(id: BlobId) -> Identity {
    let nonce = id.number ^ u64::from(id.checksum) << 32;
    Identity { name: String::new(), shards: 0, shard: 0, node: 0, nonce }
}

/// The name under which a blob is written. No two who can be at work at once are the same `writer`.
pub fn temporary_name(writer: impl std::fmt::Display) -> String {
    format!("blob-{writer}{TEMPORARY}")
}

/// Whether `pages` are those of the blob.
pub fn is_whole(id: BlobId, pages: &[Bytes]) -> bool {
    let mut checksum = crc32fast::Hasher::new();
    pages.iter().for_each(|page| checksum.update(page));
    let lengths = id.pages().map(|it| PAGE_BYTES.min(id.bytes as usize - it as usize * PAGE_BYTES));
    pages.iter().map(Bytes::len).eq(lengths) && checksum.finalize() == id.checksum
}

/// A file that has a blob's name is whole. The name is durable after a sync of the directory.
pub async fn write(
    files: &impl Files,
    temporary: &str,
    id: BlobId,
    pages: &[Bytes],
) -> Result<(), WalError> {
    let mut writer = PagedWriter::create(files, &identity_of(id), temporary).await?;
    writer.allocate(id.bytes.into()).await?;
    for pages in pages.chunks(PAGES_AT_ONCE) {
        writer.write_pages(pages).await?;
    }
    assert_eq!(writer.length_bytes(), u64::from(id.bytes));
    writer.finish(&name_of(id), &[]).await.map(drop)
}

pub async fn open<F: Files>(files: &F, id: BlobId) -> Result<PagedReader<F>, WalError> {
    match PagedReader::open(files, &identity_of(id), &name_of(id)).await {
        Ok(reader) if reader.length_bytes() == u64::from(id.bytes) => Ok(reader),
        Ok(_) | Err(WalError::Foreign { .. }) => {
            Err(WalError::Damaged { path: files.path(&name_of(id)), offset: 0 })
        }
        Err(error) => Err(error),
    }
}

/// Reads and checks all of a blob.
pub async fn read(files: &impl Files, id: BlobId) -> Result<Vec<Bytes>, WalError> {
    let (reader, mut pages) = (open(files, id).await?, Vec::new());
    for page in id.pages() {
        pages.push(reader.page(page.into()).await?);
    }
    Ok(pages)
}

//! Files that are written once, whole, and then read a page at a time.
//!
//! After the preamble come pages of 256 KiB, the last one shorter. Each starts with a crc32 of
//! the member's nonce, its number and its contents.

use bytes::{Bytes, BytesMut};

use crate::disk::{Access, Files, sync_directory, whole_blocks};
use crate::preamble::{Kind, PREAMBLE_BYTES, Preamble};
use crate::{Identity, WalError};

const SLOT_BYTES: usize = 256 << 10;
const CHECKSUM_BYTES: usize = 4;

/// The contents of each page but the last.
pub const PAGE_BYTES: usize = SLOT_BYTES - CHECKSUM_BYTES;

fn checksum(nonce: u64, page: u64, contents: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    [&nonce.to_le_bytes()[..], &page.to_le_bytes(), contents].iter().for_each(|b| hasher.update(b));
    hasher.finalize().to_le_bytes()
}

fn offset_of(page: u64) -> u64 {
    PREAMBLE_BYTES as u64 + page * SLOT_BYTES as u64
}

fn size_of_file(length_bytes: u64) -> u64 {
    let checksums = length_bytes.div_ceil(PAGE_BYTES as u64) as usize * CHECKSUM_BYTES;
    (PREAMBLE_BYTES + whole_blocks(length_bytes as usize + checksums)) as u64
}

/// Writes a paged file under a temporary name.
pub struct PagedWriter<F: Files> {
    files: F,
    identity: Identity,
    name: String,
    file: F::File,
    /// What does not fill a page yet.
    rest: Vec<u8>,
    pages: u64,
    length_bytes: u64,
    /// The file may be longer than what is written into it.
    reused: bool,
}

impl<F: Files> PagedWriter<F> {
    /// Starts the file `name`, in place of any earlier attempt.
    pub async fn create(files: &F, identity: &Identity, name: &str) -> Result<Self, WalError> {
        match files.remove_gently(name).await.map_err(WalError::io(files, "remove", name)) {
            Err(error) if !error.is_missing() => return Err(error),
            _ => {}
        }
        Ok(Self { reused: false, ..Self::reuse(files, identity, name).await? })
    }

    /// Writes over the file `name`, and so takes no more of the disk until it has outgrown that.
    pub async fn reuse(files: &F, identity: &Identity, name: &str) -> Result<Self, WalError> {
        let file = files.open(name, Access::Write).await;
        Ok(Self {
            file: file.map_err(WalError::io(files, "create", name))?,
            files: files.clone(),
            identity: identity.clone(),
            name: name.to_owned(),
            rest: Vec::new(),
            pages: 0,
            length_bytes: 0,
            reused: true,
        })
    }

    /// How much has been written.
    pub fn length_bytes(&self) -> u64 {
        self.length_bytes
    }

    /// Adds to the contents.
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), WalError> {
        self.length_bytes += bytes.len() as u64;
        while let Some(part) = bytes.split_off(..PAGE_BYTES - self.rest.len()) {
            self.write_page(part).await?;
        }
        self.rest.extend_from_slice(bytes);
        assert!(self.rest.len() < PAGE_BYTES, "a full page is written at once");
        Ok(())
    }

    /// Adds whole pages, of which the file's last may be short. They are written side by side.
    pub async fn write_pages(&mut self, pages: &[Bytes]) -> Result<(), WalError> {
        assert_eq!(self.length_bytes, self.pages * PAGE_BYTES as u64, "the pages so far are full");
        self.length_bytes += pages.iter().map(|page| page.len() as u64).sum::<u64>();
        let buffers = (self.pages..).zip(pages).map(|(number, page)| self.slot(number, page));
        self.write_slots(buffers.collect()).await
    }

    /// Sets the space for all the contents aside. Writes that grow a file take turns.
    pub async fn allocate(&self, length_bytes: u64) -> Result<(), WalError> {
        let allocated = self.files.allocate(&self.file, size_of_file(length_bytes)).await;
        allocated.map_err(WalError::io(&self.files, "write", &self.name))
    }

    async fn write_page(&mut self, more: &[u8]) -> Result<(), WalError> {
        let slot = self.slot(self.pages, more);
        self.rest.clear();
        self.write_slots(vec![slot]).await
    }

    /// A page as it lies on disk. Its contents are the rest so far, and `more`.
    fn slot(&self, page: u64, more: &[u8]) -> F::Buffer {
        let length = self.rest.len() + more.len();
        assert!((1..=PAGE_BYTES).contains(&length));
        let mut buffer = self.files.buffer(whole_blocks(CHECKSUM_BYTES + length));
        let (front, contents) = buffer.as_mut().split_at_mut(CHECKSUM_BYTES);
        contents[..self.rest.len()].copy_from_slice(&self.rest);
        contents[self.rest.len()..length].copy_from_slice(more);
        contents[length..].fill(0);
        front.copy_from_slice(&checksum(self.identity.nonce, page, &contents[..length]));
        buffer
    }

    async fn write_slots(&mut self, slots: Vec<F::Buffer>) -> Result<(), WalError> {
        let offset = offset_of(self.pages);
        self.pages += slots.len() as u64;
        let written = self.files.write(&self.file, offset, slots).await;
        written.map_err(WalError::io(&self.files, "write", &self.name))
    }

    /// Makes the file durable under its final name. Returns its size.
    pub async fn publish(self, name: &str, label: &[u8]) -> Result<u64, WalError> {
        let files = self.files.clone();
        let size_bytes = self.finish(name, label).await?;
        sync_directory(&files).await.map(|()| size_bytes)
    }

    /// Like [`publish`](Self::publish), but the name is durable only after a sync of the directory.
    pub async fn finish(mut self, name: &str, label: &[u8]) -> Result<u64, WalError> {
        if !self.rest.is_empty() {
            self.write_page(&[]).await?;
        }
        let Self { files, identity, name: temporary, file, length_bytes, reused, .. } = self;
        let size_bytes = size_of_file(length_bytes);
        if reused {
            let cut = files.truncate(&file, size_bytes).await;
            cut.map_err(WalError::io(&files, "truncate", &temporary))?;
        }
        let preamble = Preamble::new(Kind::Paged, identity, length_bytes, label);
        preamble.write(&files, &file, &temporary).await?;
        files.sync(&file).await.map_err(WalError::io(&files, "sync", &temporary))?;
        files.rename(&temporary, name).await.map_err(WalError::io(&files, "rename", &temporary))?;
        Ok(size_bytes)
    }
}

/// Reads a paged file.
pub struct PagedReader<F: Files> {
    files: F,
    name: String,
    file: F::File,
    preamble: Preamble,
}

impl<F: Files> PagedReader<F> {
    /// Opens a file that was made under `identity`.
    pub async fn open(files: &F, identity: &Identity, name: &str) -> Result<Self, WalError> {
        let file = files.open(name, Access::Read).await;
        let file = file.map_err(WalError::io(files, "open", name))?;
        let preamble = Preamble::read(files, &file, name, Kind::Paged).await?;
        if preamble.identity != *identity {
            return Err(WalError::Foreign { path: files.path(name) });
        }
        Ok(Self { files: files.clone(), name: name.to_owned(), file, preamble })
    }

    /// What the writer said about the contents.
    pub fn label(&self) -> &[u8] {
        &self.preamble.label
    }

    /// The length of the contents.
    pub fn length_bytes(&self) -> u64 {
        self.preamble.number
    }

    /// How many pages there are.
    pub fn pages(&self) -> u64 {
        self.length_bytes().div_ceil(PAGE_BYTES as u64)
    }

    /// The error that names the page which holds byte `at` of the contents.
    pub fn damage(&self, at: u64) -> WalError {
        let offset = offset_of(at.min(self.length_bytes()) / PAGE_BYTES as u64);
        WalError::Damaged { path: self.files.path(&self.name), offset }
    }

    /// The contents of a page that exists.
    pub async fn page(&self, page: u64) -> Result<Bytes, WalError> {
        assert!(page < self.pages());
        let at = page * PAGE_BYTES as u64;
        let end = CHECKSUM_BYTES + (self.length_bytes() - at).min(PAGE_BYTES as u64) as usize;
        let bytes = self.files.read(&self.file, offset_of(page), whole_blocks(end)).await;
        let bytes = bytes.map_err(WalError::io(&self.files, "read", &self.name))?;
        let nonce = self.preamble.identity.nonce;
        match bytes.get(CHECKSUM_BYTES..end) {
            Some(contents) if bytes.starts_with(&checksum(nonce, page, contents)) => {
                Ok(bytes.slice_ref(contents))
            }
            _ => Err(self.damage(at)),
        }
    }

    /// The contents from byte `start` up to byte `end`.
    pub async fn range(&self, start: u64, end: u64) -> Result<Bytes, WalError> {
        if start > end || end > self.length_bytes() {
            return Err(self.damage(start));
        }
        let (mut bytes, mut at) = (BytesMut::new(), start);
        while at < end {
            let page = self.page(at / PAGE_BYTES as u64).await?;
            let part = &page[(at % PAGE_BYTES as u64) as usize..];
            let part = &part[..part.len().min((end - at) as usize)];
            bytes.extend_from_slice(part);
            at += part.len() as u64;
        }
        Ok(bytes.freeze())
    }
}

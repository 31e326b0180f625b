//! One key with its value.

use std::hint::black_box;
use std::iter;

use triomphe::Arc;

use crate::digest;
use crate::types::Collection;

/// The expiry time of a key that has none.
pub(super) const NEVER: u64 = u64::MAX;

/// What a key counts against the memory limit, besides its own bytes and its value's.
///
/// Replicas must refuse the same writes, so this is part of the stored format, not a measurement.
pub(super) const OVERHEAD_BYTES: u64 = 128;

/// A clone shares the bytes until one side changes them.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) hash: u64,
    /// The number of the write that last touched this key.
    pub(super) version: u64,
    /// The last millisecond in which the key is alive.
    pub(super) expires_ms: u64,
    value_digest: u64,
    key_len: u32,
    value_len: u32,
    /// The key, the string, and zeros that the string may grow into.
    bytes: Arc<[u8]>,
    /// Beside a collection, the string is empty.
    collection: Option<Arc<Collection>>,
}

fn allocate(key: &[u8], value: &[u8], room: usize) -> Arc<[u8]> {
    let mut bytes: Arc<[u8]> = iter::repeat_n(0, key.len() + room).collect();
    let (key_part, value_part) = Arc::get_mut(&mut bytes).expect("new").split_at_mut(key.len());
    key_part.copy_from_slice(key);
    value_part[..value.len()].copy_from_slice(value);
    bytes
}

impl Entry {
    pub(super) fn new(hash: u64, key: &[u8], value: &[u8], version: u64, expires_ms: u64) -> Self {
        let (key_len, value_len) = (key.len() as u32, value.len() as u32);
        let (bytes, value_digest) = (allocate(key, value, value.len()), digest::of_value(value));
        Entry {
            hash,
            version,
            expires_ms,
            value_digest,
            key_len,
            value_len,
            bytes,
            collection: None,
        }
    }

    pub(super) fn key(&self) -> &[u8] {
        &self.bytes[..self.key_len as usize]
    }

    pub(super) fn collection(&self) -> Option<&Arc<Collection>> {
        self.collection.as_ref()
    }

    /// As TYPE gives it.
    pub(super) fn type_name(&self) -> &'static str {
        self.collection().map_or("string", |collection| collection.name())
    }

    /// Leaves an empty string in its place.
    pub(super) fn take_collection(&mut self) -> Option<Arc<Collection>> {
        self.collection.take().inspect(|_| self.value_digest = 0)
    }

    /// The string must be empty.
    pub(super) fn put_collection(&mut self, collection: Arc<Collection>) {
        assert_eq!(self.value_len, 0);
        (self.value_digest, self.collection) = (collection.digest(), Some(collection));
    }

    /// The string.
    pub(super) fn value(&self) -> &[u8] {
        &self.bytes[self.key_len as usize..][..self.value_len as usize]
    }

    /// Brings the first bytes into the processor's cache. It fetches longer runs ahead by itself.
    pub(super) fn warm(&self) {
        let byte = |at: usize| self.bytes.get(at).or(self.bytes.last()).copied();
        black_box((Arc::strong_count(&self.bytes), [48, 112, 176].map(byte)));
    }

    /// Brings what a clone changes into the processor's cache.
    pub(super) fn warm_count(&self) {
        black_box(Arc::strong_count(&self.bytes));
    }

    pub(super) fn is_alive(&self, now_ms: u64) -> bool {
        now_ms <= self.expires_ms
    }

    /// The hash stands for the key.
    pub(super) fn digest(&self) -> u64 {
        digest::of_words([self.hash, self.version, self.expires_ms, self.value_digest])
    }

    pub(super) fn counted_bytes(&self) -> u64 {
        let collection = self.collection().map_or(0, |collection| collection.counted_bytes());
        OVERHEAD_BYTES + u64::from(self.key_len) + u64::from(self.value_len) + collection
    }

    /// `key` is this entry's key. The caller's copy is the one that is in the cache.
    pub(super) fn replace_value(&mut self, key: &[u8], value: &[u8]) {
        let same_size = self.bytes.len() == key.len() + value.len();
        match Arc::get_mut(&mut self.bytes) {
            Some(bytes) if same_size => bytes[key.len()..].copy_from_slice(value),
            _ => self.bytes = allocate(key, value, value.len()),
        }
        (self.value_len, self.collection) = (value.len() as u32, None);
        self.value_digest = digest::of_value(value);
    }

    /// Overwrites the value from `offset`, after padding it with zeros if it is too short.
    pub(super) fn write_at(&mut self, offset: usize, part: &[u8]) {
        let (key_len, end) = (self.key_len as usize, offset + part.len());
        let changed = offset.min(self.value().len())..end;
        let old_share = digest::of_blocks(self.value(), changed.clone());
        if key_len + end > self.bytes.len() {
            // The spare eighth keeps a run of appends linear.
            self.bytes = allocate(self.key(), self.value(), end + self.value().len() / 8);
        } else if !self.bytes.is_unique() {
            self.bytes = Arc::from(&self.bytes[..]);
        }
        let bytes = Arc::get_mut(&mut self.bytes).expect("a shared one has been copied");
        bytes[key_len..][offset..end].copy_from_slice(part);
        self.value_len = self.value_len.max(end as u32);
        let new_share = digest::of_blocks(self.value(), changed);
        self.value_digest = digest::replace(self.value_digest, old_share, new_share);
    }
}

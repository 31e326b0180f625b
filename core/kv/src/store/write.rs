//! Changing strings and whole keys, in the database that the request has selected.

use triomphe::Arc;

use super::Store;
use crate::entry::{Entry, NEVER};
use crate::events::Class;
use crate::garbage::{self, FREE_ELSEWHERE_BYTES};
use crate::marks;
use crate::meter::{LOOKUP, VISIT};
use crate::trie::{Edit, Trie};
use crate::types::{Collection, Kind, Stream};

/// The allocator may give an entry of this size back to the kernel, which takes time for each page.
const LARGE_ENTRY_BYTES: u64 = 16 << 10;

/// What a write does to a key's expiry time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expiry {
    Keep,
    At(u64),
}

impl Expiry {
    pub(crate) const NEVER: Expiry = Expiry::At(NEVER);
}

/// What a write found in its key's place.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Nothing,
    Dead,
    Alive,
    /// A group's blocked readers must learn that their stream has gone.
    Stream,
}

impl Found {
    fn of(entry: Option<&Entry>, now_ms: u64) -> Found {
        match entry {
            None => Found::Nothing,
            Some(entry) if !entry.is_alive(now_ms) => Found::Dead,
            Some(entry) if entry.collection().is_some_and(|it| Stream::of(it).is_some()) => {
                Found::Stream
            }
            Some(_) => Found::Alive,
        }
    }

    fn is_alive(self) -> bool {
        matches!(self, Found::Alive | Found::Stream)
    }
}

impl Store {
    pub(super) fn trie_mut(&mut self) -> &mut Trie {
        &mut self.database_mut(self.request.database).trie
    }

    pub(crate) fn next_version(&mut self) -> u64 {
        self.request.changes += 1;
        self.version += 1;
        self.version
    }

    pub(crate) fn set(&mut self, key: &[u8], value: &[u8], expiry: Expiry) {
        self.write(key, value, expiry, |entry| entry.replace_value(key, value));
    }

    /// Gives a key a collection that is not empty, in place of any value that it has.
    pub(crate) fn put(&mut self, key: &[u8], collection: Arc<Collection>, expiry: Expiry) {
        if collection.is_awaited() {
            self.wake(key);
        }
        self.set(key, b"", expiry);
        let hash = self.hash(key);
        self.trie_mut().edit(hash, key, |entry| {
            entry.into_iter().for_each(|entry| entry.put_collection(collection.clone()));
            Edit::Keep
        });
    }

    /// Gives a key the value and the expiry time of `entry`.
    pub(crate) fn put_copy(&mut self, key: &[u8], entry: &Entry) {
        match entry.collection() {
            Some(collection) => self.put(key, collection.clone(), Expiry::At(entry.expires_ms)),
            None => self.set(key, entry.value(), Expiry::At(entry.expires_ms)),
        }
    }

    /// Overwrites a string from `offset`. A missing key counts as empty.
    pub(crate) fn write_at(&mut self, key: &[u8], offset: usize, part: &[u8]) {
        let old_len = self.view().get(key).map(|entry| entry.value().len());
        if old_len.is_none() {
            self.set(key, b"", Expiry::NEVER);
        }
        self.meter.charge(LOOKUP + offset.saturating_sub(old_len.unwrap_or(0)) + part.len());
        self.write(key, b"", Expiry::Keep, |entry| entry.write_at(offset, part));
    }

    /// Sets the expiry time of a key that exists.
    pub(crate) fn expire(&mut self, key: &[u8], expires_ms: u64) {
        if expires_ms <= self.now_ms() {
            self.delete(key);
        } else {
            self.write(key, b"", Expiry::At(expires_ms), |_| {});
            self.notify(
                Class::GENERIC,
                if expires_ms == NEVER { "persist" } else { "expire" },
                key,
            );
        }
    }

    /// Runs `change` on the key's entry, or makes one with `value` if the key is not alive.
    fn write(&mut self, key: &[u8], value: &[u8], expiry: Expiry, change: impl FnOnce(&mut Entry)) {
        self.meter.charge(LOOKUP + value.len());
        let (hash, version, now_ms) = (self.hash(key), self.next_version(), self.now_ms());
        let expires_ms = |old_ms| if let Expiry::At(ms) = expiry { ms } else { old_ms };
        let (mut found, mut old_bytes) = (Found::Nothing, 0);
        self.trie_mut().edit(hash, key, |entry| {
            found = Found::of(entry.as_deref(), now_ms);
            old_bytes = entry.as_deref().map_or(0, work_to_free);
            match entry {
                Some(entry) if found.is_alive() => {
                    change(entry);
                    entry.version = version;
                    entry.expires_ms = expires_ms(entry.expires_ms);
                    Edit::Keep
                }
                _ => Edit::Put(Entry::new(hash, key, value, version, expires_ms(NEVER))),
            }
        });
        self.meter.expect(old_bytes);
        self.note_end(key, found);
        if !found.is_alive() {
            self.notify(Class::NEW, "new", key);
        }
        // A key that is born dead still counts as touched.
        if expires_ms(NEVER) < now_ms {
            self.remove_hashed(hash, key);
        }
    }

    fn note_end(&mut self, key: &[u8], found: Found) {
        if found == Found::Dead {
            self.notify(Class::EXPIRED, "expired", key);
        }
        if matches!(found, Found::Dead | Found::Stream) {
            self.wake(key);
        }
    }

    /// Removes a key as DEL does. Returns whether it was alive.
    pub(crate) fn delete(&mut self, key: &[u8]) -> bool {
        let was_alive = self.remove(key);
        if was_alive {
            self.notify(Class::GENERIC, "del", key);
        }
        was_alive
    }

    /// Returns whether the key was alive.
    pub(crate) fn remove(&mut self, key: &[u8]) -> bool {
        self.remove_hashed(self.hash(key), key)
    }

    pub(super) fn remove_hashed(&mut self, hash: u64, key: &[u8]) -> bool {
        let (now_ms, mut found, mut old) = (self.now_ms(), Found::Nothing, None);
        self.meter.charge(LOOKUP);
        self.trie_mut().edit(hash, key, |entry| {
            found = Found::of(entry.as_deref(), now_ms);
            old = entry.map(|entry| (entry.version, work_to_free(entry)));
            Edit::Remove
        });
        if let Some((version, work)) = old {
            self.meter.expect(work);
            self.marks.raise(marks::place(self.request.database, hash), version);
            self.request.changes += 1;
        }
        self.note_end(key, found);
        found.is_alive()
    }

    pub(crate) fn flush(&mut self, number: usize) {
        self.request.changes += 1;
        let version = self.version;
        let Some(database) = self.databases.get_mut(number) else { return };
        let totals = std::mem::take(&mut database.trie).totals();
        // Whether an unused database is listed differs between replicas, and so must not show.
        if number == 0 || totals.keys > 0 {
            database.flushed_version = version;
        }
        if totals.bytes < FREE_ELSEWHERE_BYTES {
            self.meter.expect(totals.keys as usize * VISIT + totals.bytes as usize);
        }
        self.wake_database(number);
    }

    pub(crate) fn swap(&mut self, numbers: [usize; 2]) {
        let version = self.next_version();
        let [first, second] = numbers.map(|it| std::mem::take(&mut self.database_mut(it).trie));
        for (number, trie) in numbers.into_iter().zip([second, first]) {
            let database = self.database_mut(number);
            (database.trie, database.swapped_version) = (trie, version);
            self.wake_database(number);
        }
    }

    /// Frees up to `limit` dead keys, in a time that does not depend on their sizes. Returns
    /// whether there were that many.
    pub(crate) fn reap(&mut self, limit: usize) -> bool {
        let (mut left, mut large, selected) = (limit, Vec::new(), self.request.database);
        for number in 0..self.databases.len() {
            self.request.database = number;
            while left > 0
                && let Some(dead) = self.databases[number].trie.first_dead(self.now_ms()).cloned()
            {
                left -= 1;
                self.remove_hashed(dead.hash, dead.key());
                if dead.counted_bytes() >= LARGE_ENTRY_BYTES {
                    large.push(dead);
                }
            }
        }
        self.request.database = selected;
        let bytes = large.iter().map(Entry::counted_bytes).sum();
        garbage::free(large, bytes);
        left == 0
    }
}

/// A large collection goes to another thread.
fn work_to_free(entry: &Entry) -> usize {
    entry.value().len().max(entry.counted_bytes().min(FREE_ELSEWHERE_BYTES) as usize)
}

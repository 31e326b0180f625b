//! Changing a collection.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use triomphe::Arc;

use super::{Store, View, WRONG_TYPE};
use crate::entry::{Entry, NEVER};
use crate::events::Class;
use crate::meter::{LOOKUP, Meter};
use crate::trie::{Edit, Listing};
use crate::types::{Collection, Kind, Stream};

const HELD: &str = "a draft holds a collection of its type until it is dropped";

/// A collection that has been taken out of the store, and goes back when this is dropped.
///
/// That of a missing key starts empty, and a key whose collection ends empty is removed.
pub(crate) struct Draft<'a, T: Kind> {
    store: &'a mut Store,
    key: &'a [u8],
    hash: u64,
    collection: Option<Arc<Collection>>,
    existed: bool,
    /// That of a stream which existed.
    listing: Option<Listing>,
    is_written: bool,
    kind: PhantomData<T>,
}

impl Store {
    pub(crate) fn edit<'a, T: Kind>(
        &'a mut self,
        key: &'a [u8],
    ) -> Result<Draft<'a, T>, &'static str> {
        self.meter.charge(LOOKUP);
        let (hash, now_ms) = (self.hash(key), self.now_ms());
        let (mut taken, mut is_dead) = (Ok(None), false);
        self.trie_mut().edit_unlisted(hash, key, |entry| {
            match entry {
                None => {}
                Some(entry) if !entry.is_alive(now_ms) => is_dead = true,
                Some(entry) if entry.collection().is_some_and(|it| T::of(it).is_some()) => {
                    taken = Ok(entry.take_collection());
                }
                Some(_) => taken = Err(WRONG_TYPE),
            }
            Edit::Keep
        });
        if is_dead {
            self.remove_hashed(hash, key);
        }
        let taken = taken?;
        let existed = taken.is_some();
        let listing = taken.as_deref().and_then(Stream::of).map(|it| Listing::of(hash, it));
        let collection = taken.or_else(|| Some(self.empty::<T>().into()));
        Ok(Draft {
            store: self,
            key,
            hash,
            collection,
            existed,
            listing,
            is_written: false,
            kind: PhantomData,
        })
    }

    fn empty<T: Kind>(&self) -> Collection {
        let mut collection = T::empty(self.seed()).into_collection();
        Stream::of_mut(&mut collection)
            .into_iter()
            .for_each(|it| it.inherit(self.stream_retention));
        collection
    }
}

impl<T: Kind> Draft<'_, T> {
    /// Says that the key has been written, as WATCH understands it, and publishes `event`.
    pub(crate) fn written(&mut self, event: &'static str) {
        self.touch();
        self.notify(event);
    }

    /// Says that the key has been written. A missing key comes to exist only after this.
    pub(crate) fn touch(&mut self) {
        if !std::mem::replace(&mut self.is_written, true) && !self.existed {
            self.store.notify(Class::NEW, "new", self.key);
        }
    }

    pub(crate) fn notify(&mut self, event: &'static str) {
        self.store.notify(T::EVENTS, event, self.key);
    }

    /// Has the clients that are blocked on the key look again.
    pub(crate) fn wake(&mut self) {
        self.store.wake(self.key);
    }

    /// For the time and for random numbers. It does not show the collection.
    pub(crate) fn view(&self) -> View<'_> {
        self.store.view()
    }

    /// The collection to change, beside the rest of the store.
    pub(crate) fn split(&mut self) -> (&mut T, &Store) {
        self.store.request.changes += 1;
        (self.collection.as_mut().map(Arc::make_mut).and_then(T::of_mut).expect(HELD), self.store)
    }

    pub(crate) fn meter(&self) -> &Meter {
        &self.store.meter
    }

    pub(crate) fn pace(&self, work: usize) -> impl Future<Output = ()> {
        self.store.meter.pace(work)
    }
}

impl<T: Kind> Deref for Draft<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.collection.as_deref().and_then(T::of).expect(HELD)
    }
}

impl<T: Kind> DerefMut for Draft<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.split().0
    }
}

impl<T: Kind> Drop for Draft<'_, T> {
    fn drop(&mut self) {
        let (collection, key, hash) = (self.collection.take().expect(HELD), self.key, self.hash);
        let (store, is_empty) = (&mut *self.store, collection.contents().is_empty());
        if self.existed && is_empty {
            store.remove_hashed(hash, key);
            return store.notify(Class::GENERIC, "del", key);
        } else if is_empty || !(self.existed || self.is_written) {
            return;
        }
        // Nobody waits for a list or a sorted set that exists, unless others are taking from it.
        let is_news = !self.existed || Stream::of(&collection).is_some();
        if self.is_written && is_news && collection.is_awaited() {
            store.wake(key);
        }
        let listing = Stream::of(&collection).map(|stream| Listing::of(hash, stream));
        if listing != self.listing {
            store.trie_mut().streams.update(key, self.listing, listing);
        }
        let version = self.is_written.then(|| store.next_version());
        store.trie_mut().edit_unlisted(hash, key, |entry| match entry {
            Some(entry) => {
                entry.put_collection(collection);
                entry.version = version.unwrap_or(entry.version);
                Edit::Keep
            }
            None => {
                let mut entry = Entry::new(hash, key, b"", version.expect("it is new"), NEVER);
                entry.put_collection(collection);
                Edit::Put(entry)
            }
        });
    }
}

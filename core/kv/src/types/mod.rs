//! The values that are not strings. Each is one or more [trees](crate::tree).
//!
//! A type holds data, and finds and changes it. Arguments, replies and pauses belong to `commands`.

mod list;
mod sorted_set;
pub(crate) mod stream;
mod table;

use htring_core::blobs::Blobs;

pub(crate) use self::list::{End, List};
pub(crate) use self::sorted_set::SortedSet;
pub(crate) use self::stream::Stream;
pub(crate) use self::table::{Hash, Set, Table};
use crate::codec::Reader;
use crate::digest;
use crate::events::Class;
use crate::store::Seed;

/// What a collection counts against the memory limit, besides its key and its records.
pub(crate) const COLLECTION_OVERHEAD_BYTES: u64 = 256;

/// What the store needs of each type.
pub(crate) trait Contents {
    fn is_empty(&self) -> bool;

    fn counted_bytes(&self) -> u64;

    fn digest(&self) -> u64;

    /// Appends items from the one numbered `from`, until `piece` has `until_bytes`. Returns the
    /// number of the next item, if there is one.
    fn save(&self, from: usize, piece: &mut Vec<u8>, until_bytes: usize) -> Option<usize>;

    /// Takes back what one call of [`save`](Self::save) has written. `None` if it is malformed.
    fn restore(&mut self, items: Reader, blobs: &Blobs) -> Option<()>;
}

/// Helps to [`save`](Contents::save) a sequence, which starts at the item numbered `from`.
fn save_each<T>(
    items: impl Iterator<Item = T>,
    from: usize,
    (piece, until_bytes): (&mut Vec<u8>, usize),
    save: impl Fn(&mut Vec<u8>, T),
) -> Option<usize> {
    for (number, item) in (from..).zip(items) {
        if number > from && piece.len() >= until_bytes {
            return Some(number);
        }
        save(piece, item);
    }
    None
}

/// One of the types, as commands name it.
pub(crate) trait Kind: Contents + Sized + 'static {
    /// The class of the keyspace events of its commands.
    const EVENTS: Class;

    fn empty(seed: Seed) -> Self;

    fn of(collection: &Collection) -> Option<&Self>;

    fn of_mut(collection: &mut Collection) -> Option<&mut Self>;

    fn into_collection(self) -> Collection;
}

macro_rules! kinds {
    ($($code:literal $kind:ident $name:literal $events:ident;)*) => {
        #[derive(Clone)]
        pub(crate) enum Collection {
            $($kind($kind),)*
        }

        impl Collection {
            /// An empty one of the type that has this number in a snapshot.
            pub(crate) fn from_code(code: u8, seed: Seed) -> Option<Collection> {
                match code {
                    $($code => Some(Collection::$kind($kind::new(seed))),)*
                    _ => None,
                }
            }

            pub(crate) fn code(&self) -> u8 {
                match self {
                    $(Collection::$kind(_) => $code,)*
                }
            }

            /// As TYPE gives it.
            pub(crate) fn name(&self) -> &'static str {
                match self {
                    $(Collection::$kind(_) => $name,)*
                }
            }

            pub(crate) fn contents(&self) -> &dyn Contents {
                match self {
                    $(Collection::$kind(it) => it,)*
                }
            }

            pub(crate) fn contents_mut(&mut self) -> &mut dyn Contents {
                match self {
                    $(Collection::$kind(it) => it,)*
                }
            }
        }

        $(impl Kind for $kind {
            const EVENTS: Class = Class::$events;

            fn empty(seed: Seed) -> Self {
                $kind::new(seed)
            }

            fn of(collection: &Collection) -> Option<&Self> {
                if let Collection::$kind(it) = collection { Some(it) } else { None }
            }

            fn of_mut(collection: &mut Collection) -> Option<&mut Self> {
                if let Collection::$kind(it) = collection { Some(it) } else { None }
            }

            fn into_collection(self) -> Collection {
                Collection::$kind(self)
            }
        })*
    };
}

kinds! {
    1 Hash "hash" HASH;
    2 List "list" LIST;
    3 Set "set" SET;
    4 SortedSet "zset" SORTED_SET;
    5 Stream "stream" STREAM;
}

impl Collection {
    pub(crate) fn counted_bytes(&self) -> u64 {
        COLLECTION_OVERHEAD_BYTES + self.contents().counted_bytes()
    }

    pub(crate) fn digest(&self) -> u64 {
        digest::of_words([self.code().into(), self.contents().digest()])
    }

    /// Whether a client can be blocked until this exists.
    pub(crate) fn is_awaited(&self) -> bool {
        !matches!(self, Collection::Hash(_) | Collection::Set(_))
    }
}

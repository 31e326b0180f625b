//! The state of one shard: its databases of keys, its scripts and its subscriptions.
//!
//! Commands read through a [`View`]. They change strings and whole keys through the [`Store`], and
//! collections through a [`Draft`].

mod draft;
mod upkeep;
mod view;
mod write;

use std::sync::atomic::AtomicU64;

use htring_core::Time;
use htring_core::blobs::{Blobs, Reader};
use siphasher::sip::SipHasher13;

pub(crate) use self::draft::Draft;
pub(crate) use self::view::{View, WRONG_TYPE};
pub(crate) use self::write::Expiry;
use crate::channels::Channels;
use crate::events::{Class, Notices};
use crate::machine::Placement;
use crate::marks::Marks;
use crate::meter::Meter;
use crate::scripts::Scripts;
use crate::trie::Trie;
use crate::types::stream::Retention;
use crate::{Rights, digest};

/// How many databases there are.
pub const DATABASES: usize = 16;

/// The key of the hash function. Clients never see it, so they cannot make names collide.
#[derive(Clone, Copy, Default)]
pub(crate) struct Seed(pub(crate) [u8; 16]);

impl Seed {
    pub(crate) fn hash(&self, name: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.0).hash(name)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Database {
    pub(crate) trie: Trie,
    /// The number of the latest write before the latest flush.
    pub(crate) flushed_version: u64,
    /// The number of the latest SWAPDB, which counts as a write to each key.
    pub(crate) swapped_version: u64,
}

/// A clone is a frozen view.
#[derive(Clone)]
pub(crate) struct Store {
    /// Up to the highest that has been written to.
    pub(crate) databases: Vec<Database>,
    pub(crate) seed: Option<Seed>,
    /// The latest time that a command or a deadline has brought.
    pub(crate) clock_us: u64,
    /// How far that time is ahead of the real one, in which clients give and get dates.
    pub(crate) lead_ms: u64,
    /// The number of the latest write.
    pub(crate) version: u64,
    pub(crate) marks: Marks,
    pub(crate) scripts: Scripts,
    pub(crate) channels: Channels,
    /// Which keyspace events are published.
    pub(crate) event_classes: Class,
    /// For the streams that have none of their own.
    pub(crate) stream_retention: Retention,

    // The rest is no part of a snapshot.
    pub(crate) blobs: Blobs,
    /// Whether every replica knows the commands that came after the first release.
    pub(crate) knows_all_commands: bool,
    /// `None` if this shard has all keys.
    pub(crate) placement: Option<Placement>,
    pub(crate) request: Request,
    /// The time of the latest instance, and the size of its replies so far.
    pub(crate) answered: (Time, usize),
    pub(crate) notices: Notices,
    pub(crate) meter: Meter,
}

/// What the store knows of the request that it runs.
#[derive(Default)]
pub(crate) struct Request {
    /// The database that writes go to.
    pub(crate) database: usize,
    /// Writes that could take the store past this are refused.
    pub(crate) memory_bytes: u64,
    pub(crate) overdraft_bytes: u64,
    /// `None` allows everything.
    rights: Option<Rights>,
    /// It rises with whatever could not be done again as if it were the first time.
    pub(crate) changes: u64,
    /// How many random numbers have been drawn. Only a write starts it again.
    draws: AtomicU64,
}

impl Request {
    pub(crate) fn new(memory_bytes: u64, rights: Option<Rights>) -> Request {
        Request { memory_bytes, rights, ..Request::default() }
    }
}

impl Clone for Request {
    fn clone(&self) -> Self {
        Request::default()
    }
}

impl Default for Store {
    fn default() -> Self {
        Store {
            databases: vec![Database::default()],
            seed: None,
            clock_us: 0,
            lead_ms: 0,
            version: 0,
            marks: Marks::default(),
            scripts: Scripts::default(),
            channels: Channels::default(),
            event_classes: Class::default(),
            stream_retention: Retention::default(),
            blobs: Blobs::default(),
            knows_all_commands: false,
            placement: None,
            request: Request::default(),
            answered: Default::default(),
            notices: Notices::default(),
            meter: Meter::default(),
        }
    }
}

impl Store {
    pub(crate) fn seed(&self) -> Seed {
        self.seed.unwrap_or_default()
    }

    pub(crate) fn hash(&self, key: &[u8]) -> u64 {
        self.seed().hash(key)
    }

    /// Covers all that a snapshot holds.
    pub(crate) fn digest(&self) -> u64 {
        let databases = (0..).zip(&self.databases).map(|(number, database)| {
            let words =
                [database.trie.digest(), database.flushed_version, database.swapped_version];
            if words == [0; 3] { 0 } else { digest::of_words([number, digest::of_words(words)]) }
        });
        digest::of_words([
            databases.fold(0, u64::wrapping_add),
            self.marks.digest(),
            self.seed.map_or(0, |seed| digest::of_value(&seed.0)),
            self.clock_us,
            self.lead_ms,
            self.version,
            self.scripts.digest(),
            self.channels.digest(),
            u64::from(self.event_classes.bits()) ^ self.stream_retention.digest(),
        ])
    }

    pub(crate) fn view(&self) -> View<'_> {
        View {
            store: self,
            now_us: self.clock_us,
            database: self.request.database,
            reader: Reader::Command,
            rights: self.request.rights.as_ref(),
        }
    }

    pub(crate) fn now_ms(&self) -> u64 {
        self.view().now_ms()
    }

    pub(crate) fn database_mut(&mut self, number: usize) -> &mut Database {
        if number >= self.databases.len() {
            self.databases.resize_with(number + 1, Database::default);
        }
        &mut self.databases[number]
    }

    /// What counts against the memory limit.
    pub(crate) fn counted_bytes(&self) -> u64 {
        let keys = self
            .databases
            .iter()
            .map(|it| it.trie.totals().bytes + it.trie.streams.counted_bytes());
        keys.sum::<u64>() + self.scripts.counted_bytes() + self.channels.counted_bytes()
    }

    pub(crate) fn has_room(&self, growth_bytes: u64) -> bool {
        let limit = self.request.memory_bytes.saturating_add(self.request.overdraft_bytes);
        growth_bytes == 0 || self.counted_bytes() + growth_bytes <= limit
    }

    /// The first moment at which some key is dead, or retention trims some stream.
    pub(crate) fn deadline_us(&self) -> Option<u64> {
        let first_ms = self.databases.iter().map(|database| database.trie.first_expiry_ms()).min();
        let first_ms = first_ms?.saturating_add(1).min(self.first_due_ms().unwrap_or(u64::MAX));
        first_ms.max(1).checked_mul(1000)
    }
}

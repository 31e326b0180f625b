//! The first pass: what the dump holds, and what of that the store cannot take.

use std::collections::BTreeSet;

use anyhow::Result;
use htring_rdb::{Command, Key, Sink, Summary, Unsupported};

use super::problems::{Kind, Problems, key_name};
use crate::cli::{interrupt, units};
use crate::commands::store::{self, Store};

// The least that the store counts against `max_memory`, beside the bytes themselves.
const KEY_BYTES: u64 = 128;
const COLLECTION_BYTES: u64 = 256;
const MEMBER_BYTES: u64 = 17;
/// When memory is short, a stream keeps no more of its entries there.
const TAIL_BYTES: u64 = 16 << 10;

/// What becomes of a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// It goes into this database, if the reader makes commands of it.
    Wanted(u8),
    Expired,
    Unsupported,
}

pub(super) struct Survey<'a> {
    store: &'a Store,
    /// Both passes judge expiry by this, so they agree.
    now_ms: i64,
    pub(super) keys: u64,
    pub(super) expired_keys: u64,
    pub(super) unsupported_keys: u64,
    pub(super) databases: BTreeSet<u8>,
    pub(super) problems: Problems,
    /// The offsets of the keys that were lost after their first command, or by its size. The second
    /// pass must know these in advance. They are few, since each is large.
    lost_late: BTreeSet<u64>,
    /// The least that each shard's keys need.
    shard_bytes: Vec<u64>,
    /// Of the key that is being read.
    fate: Fate,
    /// What its commands so far add to the store, if it has had any.
    value_bytes: Option<u64>,
    /// Its entries' share of that, if it is a stream.
    entry_bytes: u64,
}

impl<'a> Survey<'a> {
    pub(super) fn new(store: &'a Store) -> Result<Self> {
        Ok(Self {
            store,
            now_ms: store.now_ms()?,
            keys: 0,
            expired_keys: 0,
            unsupported_keys: 0,
            databases: BTreeSet::new(),
            problems: Problems::default(),
            lost_late: BTreeSet::new(),
            shard_bytes: vec![0; store.client.shards() as usize],
            fate: Fate::Expired,
            value_bytes: None,
            entry_bytes: 0,
        })
    }

    pub(super) fn fate(&self, key: &Key) -> Fate {
        match self.store.database(key.database) {
            _ if key.expiry_ms.is_some_and(|last_ms| last_ms < self.now_ms) => Fate::Expired,
            Some(database) if !self.lost_late.contains(&key.offset) => Fate::Wanted(database),
            _ => Fate::Unsupported,
        }
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.shard_bytes.iter().sum()
    }

    /// Adds the problems that only the whole dump shows.
    pub(super) fn finish(&mut self, dump: &Summary, replaces: bool) -> Result<()> {
        if let Some(stored) = dump.stored_checksum.filter(|&stored| stored != dump.checksum) {
            let example = format!("{:016x} in place of {stored:016x}", dump.checksum);
            self.problems.add(Kind::CHECKSUM, || Some(example));
        }
        let limit_bytes = self.store.memory_bytes();
        for (shard, &added_bytes) in (0..).zip(&self.shard_bytes).filter(|(_, bytes)| **bytes > 0) {
            // All that is there may be about to be replaced.
            let kept_bytes = if replaces { 0 } else { self.store.usage(shard..shard + 1)?.bytes };
            if kept_bytes + added_bytes > limit_bytes {
                let [needed, limit] = [kept_bytes + added_bytes, limit_bytes].map(units::bytes);
                let example = format!("shard {shard} needs at least {needed} of {limit}");
                self.problems.add(Kind::MEMORY, || Some(example));
            }
        }
        Ok(())
    }
}

impl Sink for Survey<'_> {
    type Error = anyhow::Error;

    fn begin(&mut self, key: &Key) -> Result<()> {
        (self.fate, self.value_bytes, self.entry_bytes) = (self.fate(key), None, 0);
        if self.fate == Fate::Unsupported {
            let kind = if self.store.is_cluster { Kind::CLUSTER_DATABASE } else { Kind::DATABASE };
            self.problems.add(kind, || Some(key_name(&key.name, key.database)));
        }
        interrupt::check()
    }

    fn command(&mut self, key: &Key, command: &Command) -> Result<()> {
        let first_bytes = if command.name() == "set" { 0 } else { COLLECTION_BYTES };
        let mut bytes = least_growth_bytes(command);
        if command.name() == "xadd" {
            bytes = bytes.min(TAIL_BYTES - self.entry_bytes);
            self.entry_bytes += bytes;
        }
        *self.value_bytes.get_or_insert(first_bytes) += bytes;
        if store::is_too_large(command) {
            self.unsupported(Some(key), Unsupported::TooLarge);
        }
        interrupt::check()
    }

    fn unsupported(&mut self, key: Option<&Key>, what: Unsupported) {
        if key.is_some() && !matches!(self.fate, Fate::Wanted(_)) {
            return;
        }
        self.problems.add_unsupported(key, &what);
        if let Some(key) = key.filter(|_| what.loses_key()) {
            self.fate = Fate::Unsupported;
            self.lost_late.extend(self.value_bytes.map(|_| key.offset));
        }
    }

    fn end(&mut self, key: &Key) {
        match (self.fate, self.value_bytes) {
            (Fate::Expired, _) => self.expired_keys += 1,
            (Fate::Unsupported, _) => self.unsupported_keys += 1,
            // Redis too takes an empty collection for no key.
            (Fate::Wanted(_), None) => {}
            (Fate::Wanted(database), Some(value_bytes)) => {
                self.keys += 1;
                self.databases.insert(database);
                let shard = self.store.client.shard_for(&key.name) as usize;
                self.shard_bytes[shard] += KEY_BYTES + key.name.len() as u64 + value_bytes;
            }
        }
    }
}

fn least_growth_bytes(command: &Command) -> u64 {
    let count = command.args().len() as u64 - 1;
    let bytes = |first, step| command.args().skip(first).step_by(step).map(<[u8]>::len).sum();
    let (members, bytes): (_, usize) = match command.name() {
        "set" => (0, bytes(1, 1)),
        "rpush" | "sadd" => (count, bytes(1, 1)),
        "hset" => (count / 2, bytes(1, 1)),
        // The store keeps scores and ids as numbers, which may be shorter than their text.
        "zadd" => (count / 2, bytes(2, 2)),
        "xadd" => (1, bytes(2, 1)),
        "xclaim" => (1, 0),
        _ => (0, 0),
    };
    members * MEMBER_BYTES + bytes as u64
}

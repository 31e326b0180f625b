//! Builds a store from pieces, which may be damaged.

use htring_core::RestoreError;
use triomphe::Arc;

use super::*;
use crate::codec::Reader;
use crate::entry::Entry;
use crate::events::Class;
use crate::store::{DATABASES, Seed, Store};
use crate::trie::Edit;
use crate::types::Collection;
use crate::types::stream::Retention;

pub(crate) fn restore(store: &mut Store, piece: &[u8]) -> Result<(), RestoreError> {
    let restored = match piece {
        [VERSION, kind, rest @ ..] => restore_kind(store, *kind, Reader(rest)),
        [] | [VERSION] => None,
        [version, ..] => {
            let known = format!("this release reads only format {VERSION}");
            return Err(format!("the key-value snapshot has format {version}; {known}").into());
        }
    };
    restored.ok_or_else(|| "a piece of the key-value snapshot is malformed".into())
}

fn restore_kind(store: &mut Store, kind: u8, mut reader: Reader) -> Option<()> {
    match kind {
        HEAD if store.seed.is_none() => return head(store, reader),
        STRINGS => return strings(store, 0, reader),
        STRINGS_OF_DATABASE => return strings(store, database(&mut reader)?, reader),
        COLLECTIONS => return collections(store, database(&mut reader)?, reader),
        PORTS => return store.channels.restore_ports(reader),
        SUBSCRIPTIONS => return store.channels.restore_subscriptions(store.seed?, reader),
        LEAD => store.lead_ms = reader.number().filter(|&ms| ms <= u64::MAX / 1000)?,
        EVENT_CLASSES => store.event_classes = Class::from_bits(reader.number()?)?,
        STREAM_RETENTION => {
            store.stream_retention =
                Retention { age_ms: reader.number()?, bytes: reader.number()? };
        }
        DATABASE => {
            let database = store.database_mut(database(&mut reader)?);
            database.flushed_version = reader.number()?;
            database.swapped_version = reader.number()?;
        }
        SCRIPTS => {
            while !reader.0.is_empty() {
                let text = reader.string()?;
                store.scripts.insert(&htring_script::sha(text), text);
            }
        }
        _ => return None,
    }
    reader.0.is_empty().then_some(())
}

fn database(reader: &mut Reader) -> Option<usize> {
    reader.byte().map(usize::from).filter(|&number| number < DATABASES)
}

fn head(store: &mut Store, mut reader: Reader) -> Option<()> {
    store.seed = match reader.string()? {
        [] => None,
        seed => Some(Seed(seed.try_into().ok()?)),
    };
    store.clock_us = reader.number()?;
    store.version = reader.number().filter(|&version| version < 1 << 62)?;
    store.databases[0].flushed_version = reader.number()?;
    while !reader.0.is_empty() {
        store.marks.restore(reader.number()?, reader.number()?)?;
    }
    Some(())
}

/// A key, after its version and its expiry time.
fn key<'a>(reader: &mut Reader<'a>) -> Option<(u64, u64, &'a [u8])> {
    Some((reader.number()?, reader.number()?.wrapping_sub(1), reader.string()?))
}

fn strings(store: &mut Store, database: usize, mut reader: Reader) -> Option<()> {
    // Only a seeded store has keys, and they cannot be placed before the head gives the seed.
    let (seed, trie) = (store.seed?, &mut store.database_mut(database).trie);
    while !reader.0.is_empty() {
        let ((version, expires_ms, key), value) = (key(&mut reader)?, reader.string()?);
        let entry = Entry::new(seed.hash(key), key, value, version, expires_ms);
        trie.edit(entry.hash, key, |_| Edit::Put(entry));
    }
    Some(())
}

fn collections(store: &mut Store, database: usize, mut reader: Reader) -> Option<()> {
    let (seed, blobs) = (store.seed?, store.blobs.clone());
    let trie = &mut store.database_mut(database).trie;
    while !reader.0.is_empty() {
        let ((version, expires_ms, key), code) = (key(&mut reader)?, reader.byte()?);
        let bytes = u32::from_le_bytes(reader.array()?);
        let items = Reader(reader.0.split_off(..bytes as usize)?);
        let (mut entry, mut begun) =
            (Entry::new(seed.hash(key), key, b"", version, expires_ms), None);
        trie.edit(entry.hash, key, |old| {
            begun = old.and_then(Entry::take_collection);
            Edit::Keep
        });
        let mut collection = match begun {
            Some(begun) => Some(begun).filter(|begun| begun.code() == code)?,
            None => Arc::new(Collection::from_code(code, seed)?),
        };
        Arc::make_mut(&mut collection).contents_mut().restore(items, &blobs)?;
        (!collection.contents().is_empty()).then_some(())?;
        entry.put_collection(collection);
        trie.edit(entry.hash, key, |_| Edit::Put(entry));
    }
    Some(())
}

//! Turns a frozen store into pieces.

use std::iter;

use htring_core::Snapshot;

use super::*;
use crate::codec::{put_number, put_string};
use crate::entry::Entry;
use crate::store::Store;
use crate::trie::Drain;
use crate::types::stream::Retention;

/// In counted bytes, so that many tiny entries, each a cache miss, also end a piece.
const PIECE_BYTES: u64 = 512 << 10;
/// Restoring a member of a sorted set takes a microsecond, for as few as a dozen bytes.
const ITEMS_BYTES: usize = 32 << 10;

pub(crate) fn take(store: &Store) -> Snapshot {
    let (scripts, channels) = (store.scripts.clone(), store.channels.frozen());
    let scripts = sequence(SCRIPTS, move |rank, piece| {
        scripts.at(rank).map(|text| put_string(piece, text)).is_some()
    });
    let subscriptions =
        sequence(SUBSCRIPTIONS, move |rank, piece| channels.save_subscription(rank, piece));
    let keys: Vec<_> = (0..)
        .zip(&store.databases)
        .map(|(number, it)| Keys { number, drain: Drain::of(&it.trie), unfinished: None })
        .collect();
    let keys = keys.into_iter().flatten().flatten();
    Box::new(fields(store).into_iter().chain(scripts).chain(subscriptions).chain(keys))
}

fn numbers(kind: u8, numbers: &[u64]) -> Vec<u8> {
    let mut piece = vec![VERSION, kind];
    numbers.iter().for_each(|&number| put_number(&mut piece, number));
    piece
}

fn fields(store: &Store) -> Vec<Vec<u8>> {
    let mut head = vec![VERSION, HEAD];
    put_string(&mut head, store.seed.as_ref().map_or(&[], |seed| &seed.0));
    for number in [store.clock_us, store.version, store.databases[0].flushed_version] {
        put_number(&mut head, number);
    }
    for (index, version) in store.marks.used() {
        put_number(&mut head, index);
        put_number(&mut head, version);
    }
    let mut pieces = vec![head];
    for (kind, number) in
        [(LEAD, store.lead_ms), (EVENT_CLASSES, store.event_classes.bits().into())]
    {
        pieces.extend((number > 0).then(|| numbers(kind, &[number])));
    }
    for (number, database) in (0..).zip(&store.databases) {
        let (flushed, swapped) = (database.flushed_version, database.swapped_version);
        if swapped > 0 || (number > 0 && flushed > 0) {
            pieces.push(numbers(DATABASE, &[number, flushed, swapped]));
        }
    }
    let Retention { age_ms, bytes } = store.stream_retention;
    if store.stream_retention != Retention::default() {
        pieces.push(numbers(STREAM_RETENTION, &[age_ms, bytes]));
    }
    let mut ports = vec![VERSION, PORTS];
    pieces.extend(store.channels.save_ports(&mut ports).then_some(ports));
    pieces
}

/// Pieces of items, which `save` writes by their ranks for as long as it has any.
fn sequence(kind: u8, save: impl Fn(usize, &mut Vec<u8>) -> bool) -> impl Iterator<Item = Vec<u8>> {
    let mut rank = 0;
    iter::from_fn(move || {
        let (mut piece, first) = (vec![VERSION, kind], rank);
        while piece.len() < ITEMS_BYTES && save(rank, &mut piece) {
            rank += 1;
        }
        (rank > first).then_some(piece)
    })
}

/// Gives the keys of a database, in rounds of a piece of strings and a piece of collections.
struct Keys {
    number: u8,
    drain: Drain,
    /// A large collection, and the number of its next item.
    unfinished: Option<(Entry, usize)>,
}

impl Iterator for Keys {
    type Item = Vec<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut strings = match self.number {
            0 => vec![VERSION, STRINGS],
            number => vec![VERSION, STRINGS_OF_DATABASE, number],
        };
        let mut collections = vec![VERSION, COLLECTIONS, self.number];
        let (empty, mut bytes) = ([strings.len(), collections.len()], 0);
        if let Some((entry, item)) = self.unfinished.take() {
            self.unfinished = save_items(&entry, item, &mut collections).map(|next| (entry, next));
        }
        while bytes < PIECE_BYTES
            && collections.len() < ITEMS_BYTES
            && self.unfinished.is_none()
            && let Some(entry) = self.drain.next()
        {
            bytes += entry.counted_bytes();
            if entry.collection().is_some() {
                let next = save_items(entry, 0, &mut collections);
                self.unfinished = next.map(|next| (entry.clone(), next));
            } else {
                save_key(entry, &mut strings);
                put_string(&mut strings, entry.value());
            }
        }
        let pieces = [strings, collections].into_iter().zip(empty);
        let pieces: Vec<_> =
            pieces.filter(|(it, empty)| it.len() > *empty).map(|it| it.0).collect();
        (!pieces.is_empty()).then_some(pieces)
    }
}

fn save_key(entry: &Entry, piece: &mut Vec<u8>) {
    put_number(piece, entry.version);
    // "Never" wraps to 0, which takes one byte.
    put_number(piece, entry.expires_ms.wrapping_add(1));
    put_string(piece, entry.key());
}

/// Returns the number of the collection's next item, if the piece is full before its end.
fn save_items(entry: &Entry, from: usize, piece: &mut Vec<u8>) -> Option<usize> {
    let collection = entry.collection().expect("it is no string");
    save_key(entry, piece);
    piece.push(collection.code());
    let start = piece.len() + size_of::<u32>();
    piece.resize(start, 0);
    // A long key must not be written again for every few items.
    let next = collection.contents().save(from, piece, ITEMS_BYTES.max(start + entry.key().len()));
    let bytes = (piece.len() - start) as u32;
    piece[start - size_of::<u32>()..start].copy_from_slice(&bytes.to_le_bytes());
    next
}

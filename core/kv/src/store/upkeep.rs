//! What the store does for streams unasked: it seals their tails, and applies their retention.

use super::{Draft, Store};
use crate::meter::VISIT;
use crate::trie::Streams;
use crate::types::Stream;
use crate::types::stream::Retention;

impl Store {
    pub(crate) fn streams(&self) -> impl Iterator<Item = (usize, &Streams)> {
        self.databases.iter().map(|database| &database.trie.streams).enumerate()
    }

    /// The first moment at which retention trims some stream.
    pub(super) fn first_due_ms(&self) -> Option<u64> {
        self.streams().filter_map(|(_, streams)| Some(streams.first_due()?.0)).min()
    }

    /// A stream in any database. `None` if it has expired, and has thereby left the lists.
    fn edit_listed<'a>(&'a mut self, database: usize, key: &'a [u8]) -> Option<Draft<'a, Stream>> {
        self.request.database = database;
        if self.view().get(key).is_none() {
            self.remove(key);
            return None;
        }
        Some(self.edit(key).expect("a listed key is a stream"))
    }

    /// Whether the tails take more than a third of the memory that nothing else does.
    #[inline]
    pub(crate) fn must_seal(&self) -> bool {
        let tail_bytes: u64 = self.streams().map(|(_, streams)| streams.tail_bytes()).sum();
        tail_bytes > 0
            && 2 * tail_bytes > self.request.memory_bytes.saturating_sub(self.counted_bytes())
    }

    /// Seals the largest tails until that is over.
    pub(crate) async fn seal_largest(&mut self) {
        let selected = self.request.database;
        while self.must_seal() {
            let tails = self.streams().filter_map(|(at, it)| Some((it.largest_tail()?, at)));
            let ((_, key), database) = tails.max().expect("there is a tail");
            let key = key.to_vec();
            if let Some(mut stream) = self.edit_listed(database, &key) {
                stream.seal().await;
            }
        }
        self.request.database = selected;
    }

    /// Applies the retention of the streams that are due, in up to `limit` steps.
    pub(crate) fn trim_due(&mut self, mut limit: usize) {
        let selected = self.request.database;
        for database in 0..self.databases.len() {
            while limit > 0
                && let Some((due_ms, key)) = self.databases[database].trie.streams.first_due()
                && due_ms <= self.now_ms()
            {
                let key = key.to_vec();
                let steps = self.edit_listed(database, &key).map(|mut it| it.retain(limit));
                limit -= steps.unwrap_or(0).clamp(1, limit);
            }
        }
        self.request.database = selected;
    }

    /// Gives each stream that has no limit of its own the cluster's new default.
    pub(crate) async fn set_stream_retention(&mut self, default: Retention) {
        if std::mem::replace(&mut self.stream_retention, default) == default {
            return;
        }
        let selected = self.request.database;
        self.request.changes += 1;
        for database in 0..self.databases.len() {
            for key in self.databases[database].trie.streams.clone().keys() {
                self.edit_listed(database, key).into_iter().for_each(|mut it| it.inherit(default));
                self.meter.pace(key.len()).await;
            }
        }
        self.request.database = selected;
    }
}

impl Draft<'_, Stream> {
    pub(crate) async fn seal(&mut self) {
        let (stream, store) = self.split();
        stream.seal(&store.blobs, &store.meter).await;
    }

    /// Removes what retention has no claim on, in up to `limit` steps. Returns how many it took.
    pub(crate) fn retain(&mut self, limit: usize) -> usize {
        let (now_ms, mut steps) = (self.view().now_ms(), 0);
        while steps < limit && self.is_overgrown(now_ms) {
            self.remove_oldest();
            steps += 1;
        }
        if steps > 0 {
            self.meter().charge(steps * VISIT);
            self.written("xtrim");
        }
        steps
    }
}

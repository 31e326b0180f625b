//! Removing a stream's entries, on request or by its retention.

use super::cursor::{At, Cursor, Gap};
use super::sealed::Place;
use super::{Id, Stream};
use crate::types::End;

/// A stream is trimmed by age at whole multiples of this, and not for each entry.
const AGE_STEP_MS: u64 = 1000;

/// How much of a stream is kept at least. [`UNLIMITED`](Self::UNLIMITED) keeps everything.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retention {
    /// Since an entry was added.
    pub age_ms: u64,
    /// Of the entries' names and values.
    pub bytes: u64,
}

impl Retention {
    /// It is 0 without a limit.
    pub(crate) fn digest(self) -> u64 {
        let of = |it: Retention| crate::digest::of_words([it.age_ms, it.bytes]);
        of(self) ^ of(Retention::default())
    }

    /// No limit, in either field.
    pub const UNLIMITED: u64 = u64::MAX;
}

impl Default for Retention {
    fn default() -> Self {
        Retention { age_ms: Self::UNLIMITED, bytes: Self::UNLIMITED }
    }
}

/// What can go from the start of a stream without a read: a block, or else an entry of the tail.
pub(crate) struct Oldest {
    pub(crate) entries: usize,
    pub(crate) last: Id,
    bytes: u64,
    added_ms: u64,
}

impl Stream {
    pub(crate) fn oldest(&self) -> Option<Oldest> {
        let Some(block) = self.sealed.first() else {
            let it = self.recent(0)?;
            let bytes = it.fields.0.len() as u64;
            return Some(Oldest { entries: 1, last: it.id, bytes, added_ms: it.added_ms });
        };
        let (entries, bytes) = (block.len(), block.bytes.into());
        Some(Oldest { entries, last: block.last, bytes, added_ms: block.added_ms })
    }

    /// Removes the [`oldest`](Self::oldest).
    pub(crate) fn remove_oldest(&mut self) {
        match self.sealed.first() {
            Some(_) => drop(self.sealed.remove_block(Place::default())),
            None => self.tail.remove(0),
        }
    }

    /// Removes the entry `id`, and returns whether it was there.
    pub(crate) async fn remove(&mut self, id: Id, cursor: &mut Cursor) -> Result<bool, Gap> {
        match cursor.get(self, id).await?.map(|found| found.at) {
            None => return Ok(false),
            Some(At::Tail { rank, .. }) => self.tail.remove(rank),
            Some(At::Sealed { place, slot, .. }) => {
                self.sealed.remove_entry(place, slot, cursor.directory());
            }
        }
        Ok(true)
    }

    /// Removes the first entry, which exists. In a trim, the next blocks are soon needed too.
    pub(crate) async fn remove_first(&mut self, cursor: &mut Cursor) -> Result<(), Gap> {
        let found = cursor.first(self, Id::ALL, End::Left).await?.expect("it has an entry");
        self.remove(found.id, cursor).await.map(drop)
    }

    /// How many entries have an id below `id`, if they are fewer than `most`.
    pub(crate) async fn count_below(&self, id: Id, most: usize, cursor: &mut Cursor) -> usize {
        let mut count = id.seek(&self.tail).0;
        for at @ (_, block) in self.sealed.blocks().take_while(|(_, block)| block.first < id) {
            count += match block.last < id {
                _ if count >= most => break,
                true => block.len(),
                false => {
                    cursor.open(at).await.map_or(0, |it| block.live_among(0..it.rank(id)).count())
                }
            };
        }
        count.min(most)
    }

    /// Whether retention has no claim on the oldest entries.
    pub(crate) fn is_overgrown(&self, now_ms: u64) -> bool {
        let Retention { age_ms, bytes } = self.retention;
        self.retention != Retention::default()
            && self.oldest().is_some_and(|oldest| {
                now_ms.saturating_sub(oldest.added_ms) >= age_ms
                    || self.size_bytes() - oldest.bytes >= bytes
            })
    }

    /// When it should next be trimmed, if nothing is added.
    pub(crate) fn due_ms(&self) -> Option<u64> {
        if self.retention == Retention::default() {
            return None;
        } else if self.is_overgrown(0) {
            return Some(0);
        }
        let expires_ms = self.oldest()?.added_ms.checked_add(self.retention.age_ms)?;
        expires_ms.checked_next_multiple_of(AGE_STEP_MS)
    }

    /// Takes the cluster's default for each limit that the stream has not been given itself.
    pub(crate) fn inherit(&mut self, default: Retention) {
        if !self.has_own.age {
            self.retention.age_ms = default.age_ms;
        }
        if !self.has_own.size {
            self.retention.bytes = default.bytes;
        }
    }
}

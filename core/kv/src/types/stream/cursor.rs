//! Finding and reading a stream's entries, wherever they lie.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use htring_core::blobs::{Blob, BlobId, Blobs, Reader, Unreadable};

use super::block::{Block, Directory};
use super::sealed::Place;
use super::tail::Recent;
use super::{Fields, Id, Stream};
use crate::meter::Meter;
use crate::types::End;

/// A reader that enters a block at its edge is likely to go on, and has this much loaded ahead.
const READ_AHEAD_BYTES: u32 = 2 << 20;
/// What a script pays for a block. Whether it was in the cache must not show.
const BLOCK_WORK: usize = 256 << 10;

/// Entries that cannot be read.
pub(crate) struct Gap {
    pub(crate) ids: RangeInclusive<Id>,
    pub(crate) cause: Unreadable,
}

/// An entry that has been found, and whose fields may yet have to be read.
pub(crate) struct Found<'a> {
    pub(crate) id: Id,
    pub(super) at: At<'a>,
}

pub(super) enum At<'a> {
    Tail { rank: usize, fields: Fields<'a> },
    Sealed { place: Place, slot: u16, fields: Range<u32> },
}

/// An entry's fields.
pub(crate) enum Body<'a> {
    Tail(Fields<'a>),
    Sealed(Bytes),
}

impl Body<'_> {
    pub(crate) fn fields(&self) -> Fields<'_> {
        match self {
            Body::Tail(fields) => *fields,
            Body::Sealed(bytes) => Fields(bytes),
        }
    }
}

/// It keeps the directory that it used last, and holds no stream, so one may change meanwhile.
pub(crate) struct Cursor {
    blobs: Blobs,
    reader: Reader,
    /// After its blob and its offset there.
    open: Option<((BlobId, u32), Directory)>,
    /// Where it last found an entry in a tail.
    rank: usize,
    /// For the blocks that it has opened and not yet been charged for.
    work: usize,
}

impl Cursor {
    pub(crate) fn new(blobs: Blobs, reader: Reader) -> Cursor {
        Cursor { blobs, reader, open: None, rank: 0, work: 0 }
    }

    /// Charges for `work` and for the blocks that it has opened, and pauses if the meter says so.
    pub(crate) fn pace<'m>(
        &mut self,
        meter: &'m Meter,
        work: usize,
    ) -> impl Future<Output = ()> + use<'m> {
        meter.bill(std::mem::take(&mut self.work));
        meter.pace(work)
    }

    async fn read(&self, (blob, block): (&Blob, &Block), range: Range<u32>) -> Result<Bytes, Gap> {
        let read = self.blobs.read(blob, range, self.reader).await;
        read.map_err(|cause| Gap { ids: block.first..=block.last, cause })
    }

    pub(super) async fn open(&mut self, at: (&Blob, &Block)) -> Result<&Directory, Gap> {
        let name = (at.0.id(), at.1.offset);
        if self.open.as_ref().is_none_or(|(open, _)| *open != name) {
            self.work += BLOCK_WORK;
            let slots = self.read(at, at.1.directory()).await?;
            self.open = Some((name, Directory::new(at.1, slots)));
        }
        Ok(self.directory())
    }

    /// That of the block in which it last found an entry.
    pub(super) fn directory(&self) -> &Directory {
        &self.open.as_ref().expect("a block has been opened").1
    }

    /// The first entry among `ids`, counted from that end.
    pub(crate) async fn first<'a>(
        &mut self,
        stream: &'a Stream,
        ids: RangeInclusive<Id>,
        from: End,
    ) -> Result<Option<Found<'a>>, Gap> {
        let (&low, &high) = (ids.start(), ids.end());
        let is_sealed = |id| stream.sealed.last().is_some_and(|block| id <= block.last);
        let place = match from {
            End::Left if is_sealed(low) => stream.sealed.at_or_after(low),
            End::Left => return Ok(self.in_tail(stream, low, from).filter(|it| it.id <= high)),
            End::Right => match self.in_tail(stream, high, from) {
                Some(found) => return Ok(Some(found).filter(|it| it.id >= low)),
                None => stream.sealed.at_or_before(high),
            },
        };
        let overlaps = |block: &Block| low <= high && low <= block.last && block.first <= high;
        let Some(place) = place.filter(|&place| overlaps(stream.sealed.at(place).1)) else {
            return Ok(None);
        };
        let at @ (_, block) = stream.sealed.at(place);
        let (is_forward, edge) = match from {
            End::Left => (true, low <= block.first),
            End::Right => (false, high >= block.last),
        };
        if edge && low < high && block.live == (0..block.slots) {
            let ahead = stream.sealed.around(place, is_forward, READ_AHEAD_BYTES);
            ahead.for_each(|(blob, range)| self.blobs.read_ahead(blob, range));
        }
        let directory = self.open(at).await?;
        let slot = match from {
            End::Left => block.live_among(directory.rank(low)..u16::MAX).next(),
            End::Right => {
                let end = high.next().map_or(u16::MAX, |after| directory.rank(after));
                block.live_among(0..end).next_back()
            }
        };
        let found = |slot| {
            let at = At::Sealed { place, slot, fields: directory.fields(slot) };
            Found { id: directory.id(slot), at }
        };
        Ok(slot.map(found).filter(|found| ids.contains(&found.id)))
    }

    /// The nearest entry of the tail at `id`, or beyond it as seen from that end.
    fn in_tail<'a>(&mut self, stream: &'a Stream, id: Id, from: End) -> Option<Found<'a>> {
        let id_at = |rank| stream.recent(rank).map(|it: Recent| it.id);
        // A walk asks for the id just after the last one.
        let follows = from == End::Left && id_at(self.rank).and_then(Id::next) == Some(id);
        self.rank = match if follows { (self.rank + 1, None) } else { id.seek(&stream.tail) } {
            (rank, None) if from == End::Right => rank.checked_sub(1)?,
            (rank, _) => rank,
        };
        let Recent { id, fields, .. } = stream.recent(self.rank)?;
        Some(Found { id, at: At::Tail { rank: self.rank, fields } })
    }

    /// Takes the first entry among `ids` off them, counted from that end.
    pub(crate) async fn next<'a>(
        &mut self,
        stream: &'a Stream,
        ids: &mut RangeInclusive<Id>,
        from: End,
    ) -> Result<Option<Found<'a>>, Gap> {
        let found = self.first(stream, ids.clone(), from).await?;
        let rest = found.as_ref().and_then(|found| match from {
            End::Left => Some(found.id.next()?..=*ids.end()),
            End::Right => Some(*ids.start()..=found.id.previous()?),
        });
        *ids = rest.unwrap_or(Id::NONE);
        Ok(found)
    }

    pub(crate) async fn get<'a>(
        &mut self,
        stream: &'a Stream,
        id: Id,
    ) -> Result<Option<Found<'a>>, Gap> {
        self.first(stream, id..=id, End::Left).await
    }

    pub(crate) async fn body<'a>(&self, stream: &Stream, it: Found<'a>) -> Result<Body<'a>, Gap> {
        match it.at {
            At::Tail { fields, .. } => Ok(Body::Tail(fields)),
            At::Sealed { place, fields, .. } => {
                self.read(stream.sealed.at(place), fields).await.map(Body::Sealed)
            }
        }
    }
}

//! Members in the order of their scores, and of their bytes among equal scores.

use std::ops::Range;

use htring_core::blobs::Blobs;

use super::{Contents, Table, save_each};
use crate::codec::{Reader, put_string};
use crate::store::Seed;
use crate::tree::{Record, Tree};

/// Up to this, a search from end to end costs less than keeping an index.
const MAX_SMALL_LEN: usize = 128;
const MAX_SMALL_BYTES: u64 = 16 << 10;

#[derive(Clone)]
pub(crate) struct SortedSet {
    /// The tag stands for the score, and the body is the member.
    order: Tree,
    /// Each member's tag. It is empty until the set has grown, and is kept from then on.
    index: Table,
}

/// A number that sorts as the score does. The two zeros are one score.
fn tag_of(score: f64) -> u64 {
    assert!(!score.is_nan());
    let bits = (score + 0.0).to_bits();
    if bits >> 63 == 1 { !bits } else { bits | 1 << 63 }
}

fn score_of(tag: u64) -> f64 {
    f64::from_bits(if tag >> 63 == 1 { tag & !(1 << 63) } else { !tag })
}

fn indexed_tag(value: &[u8]) -> u64 {
    u64::from_le_bytes(value.try_into().expect("an index holds tags"))
}

fn scored(record: Record<'_>) -> (&[u8], f64) {
    (record.body, score_of(record.tag))
}

impl SortedSet {
    pub(super) fn new(seed: Seed) -> SortedSet {
        SortedSet { order: Tree::default(), index: Table::new(seed, true) }
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }

    pub(crate) fn is_small(&self) -> bool {
        self.index.len() == 0
    }

    fn tag(&self, member: &[u8]) -> Option<u64> {
        match self.is_small() {
            true => self.order.iter().find(|record| record.body == member).map(|it| it.tag),
            false => self.index.get(member).map(indexed_tag),
        }
    }

    fn place(&self, tag: u64, member: &[u8]) -> usize {
        self.order.seek(tag, |body| body < member).0
    }

    pub(crate) fn score(&self, member: &[u8]) -> Option<f64> {
        self.tag(member).map(score_of)
    }

    /// As [`Table::way_to`].
    pub(crate) fn way_to(&self, member: &[u8]) -> Option<(&Tree, u64)> {
        self.index.way_to(member).filter(|_| !self.is_small())
    }

    pub(crate) fn way_to_score(&self, score: f64) -> Option<(&Tree, u64)> {
        (!score.is_nan()).then(|| (&self.order, tag_of(score)))
    }

    /// `hash` is the tag from [`way_to`](Self::way_to).
    pub(crate) fn way_to_score_of(&self, hash: u64, member: &[u8]) -> Option<(&Tree, u64)> {
        Some((&self.order, indexed_tag(self.index.find(hash, member).ok()?.1)))
    }

    pub(crate) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        self.tag(member).map(|tag| (self.place(tag, member), score_of(tag)))
    }

    /// How many members have a lower score, or with `or_equal` one that is not higher.
    pub(crate) fn count_below(&self, score: f64, or_equal: bool) -> usize {
        self.order.seek(tag_of(score), |_| or_equal).0
    }

    pub(crate) fn at(&self, rank: usize) -> (&[u8], f64) {
        scored(self.order.get(rank).expect("the rank exists"))
    }

    pub(crate) fn range(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = (&[u8], f64)> + ExactSizeIterator {
        self.order.range(ranks).map(scored)
    }

    /// As [`Table::walk`].
    pub(crate) fn walk(&self, from: u64) -> impl Iterator<Item = (u64, (&[u8], f64))> {
        self.index
            .walk(from)
            .map(|(hash, (member, tag))| (hash, (member, score_of(indexed_tag(tag)))))
    }

    /// Gives a member its score. `old` is what [`score`](Self::score) says of it.
    pub(crate) fn set(&mut self, member: &[u8], old: Option<f64>, score: f64) {
        if let Some(old) = old {
            self.order.remove(self.place(tag_of(old), member));
        }
        let tag = tag_of(score);
        self.order.insert(self.place(tag, member), tag, &[member]);
        if !self.is_small() {
            self.index.set(member, &tag.to_le_bytes());
        } else if self.len() > MAX_SMALL_LEN || self.order.counted_bytes() > MAX_SMALL_BYTES {
            self.build_index();
        }
    }

    fn build_index(&mut self) {
        self.order.iter().for_each(|it| _ = self.index.set(it.body, &it.tag.to_le_bytes()));
    }

    /// Returns whether the member was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        self.rank(member).map(|(rank, _)| self.remove_at(rank)).is_some()
    }

    pub(crate) fn remove_at(&mut self, rank: usize) {
        if !self.is_small() {
            let member = self.order.get(rank).expect("the rank exists").body;
            assert!(self.index.remove(member), "the index has every member");
        }
        self.order.remove(rank);
    }
}

impl Contents for SortedSet {
    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn counted_bytes(&self) -> u64 {
        self.order.counted_bytes() + self.index.counted_bytes()
    }

    fn digest(&self) -> u64 {
        self.order.digest() ^ u64::from(self.is_small())
    }

    fn save(&self, from: usize, piece: &mut Vec<u8>, until_bytes: usize) -> Option<usize> {
        piece.push((!self.is_small()).into());
        save_each(
            self.range(from..usize::MAX),
            from,
            (piece, until_bytes),
            |to, (member, score)| {
                to.extend(score.to_le_bytes());
                put_string(to, member);
            },
        )
    }

    fn restore(&mut self, mut items: Reader, _: &Blobs) -> Option<()> {
        let is_indexed = items.flag()?;
        while !items.0.is_empty() {
            let score = Some(f64::from_le_bytes(items.array()?)).filter(|it| !it.is_nan())?;
            let member = items.string().filter(|member| self.tag(member).is_none())?;
            self.set(member, None, score);
            if is_indexed && self.is_small() {
                self.build_index();
            }
        }
        Some(())
    }
}

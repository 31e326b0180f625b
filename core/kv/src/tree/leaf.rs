//! A few neighbouring records, packed into one run of bytes.

use std::hint::black_box;

use super::Record;

const MAX_RECORDS: usize = 64;
/// A longer record has a leaf of its own, so no change to another record copies it.
const MAX_BYTES: usize = 4096;
const CACHE_LINE_BYTES: usize = 64;

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Slot {
    tag: u64,
    /// Where the record's body ends.
    end: u32,
}

#[derive(Clone, Default)]
pub(super) struct Leaf {
    slots: Vec<Slot>,
    bodies: Vec<u8>,
}

/// Doubling would leave a third of the memory unused.
fn reserve<T>(items: &mut Vec<T>, more: usize) {
    if items.len() + more > items.capacity() {
        items.reserve_exact(more + items.len() / 4);
    }
}

fn release<T>(items: &mut Vec<T>) {
    if items.capacity() > items.len() + items.len() / 2 + 4 {
        items.shrink_to(items.len() + items.len() / 8);
    }
}

impl Leaf {
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    fn start(&self, at: usize) -> usize {
        at.checked_sub(1).map_or(0, |before| self.slots[before].end as usize)
    }

    pub(super) fn get(&self, at: usize) -> Record<'_> {
        let Slot { tag, end } = self.slots[at];
        Record { tag, body: &self.bodies[self.start(at)..end as usize] }
    }

    pub(super) fn body_mut(&mut self, at: usize) -> &mut [u8] {
        let range = self.start(at)..self.slots[at].end as usize;
        &mut self.bodies[range]
    }

    /// How many records come before the first that has a higher tag, or has this tag and a body
    /// that is not `is_before`.
    pub(super) fn seek(&self, tag: u64, is_before: &impl Fn(&[u8]) -> bool) -> usize {
        // A pass over all tags takes its cache misses together, where a search takes them in turn.
        let count = |is_counted: fn(u64, u64) -> bool| {
            self.slots.iter().filter(|it| is_counted(it.tag, tag)).count()
        };
        let (mut low, mut high) =
            (count(|found, tag| found < tag), count(|found, tag| found <= tag));
        while low < high {
            let middle = (low + high) / 2;
            (low, high) =
                if is_before(self.get(middle).body) { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    pub(super) fn warm_slots(&self) {
        let slots = self.slots.iter().step_by(CACHE_LINE_BYTES / size_of::<Slot>());
        black_box(slots.chain(self.slots.last()).fold(0, |sum, slot| sum ^ slot.end));
    }

    /// Those from the place of `tag` on, as far as the processor would not fetch them by itself.
    pub(super) fn warm_bodies(&self, tag: u64) {
        let start = self.start(self.slots.iter().filter(|slot| { slot.tag } < tag).count());
        let lines = self.bodies[start..].iter().step_by(CACHE_LINE_BYTES).take(4);
        black_box(lines.fold(0, |sum, byte| sum ^ byte));
    }

    pub(super) fn has_room(&self, records: usize, bytes: usize) -> bool {
        self.len() + records <= MAX_RECORDS && self.bodies.len() + bytes <= MAX_BYTES
    }

    pub(super) fn can_take(&self, other: &Leaf) -> bool {
        self.has_room(other.len(), other.bodies.len())
    }

    pub(super) fn is_sparse(&self) -> bool {
        self.has_room(MAX_RECORDS * 5 / 8, MAX_BYTES * 5 / 8)
    }

    pub(super) fn insert(&mut self, at: usize, tag: u64, parts: &[&[u8]]) {
        let (start, old_end) = (self.start(at), self.bodies.len());
        let bytes = parts.iter().map(|part| part.len()).sum();
        reserve(&mut self.bodies, bytes);
        self.bodies.resize(old_end + bytes, 0);
        self.bodies.copy_within(start..old_end, start + bytes);
        write_parts(&mut self.bodies[start..], parts);
        reserve(&mut self.slots, 1);
        self.slots.insert(at, Slot { tag, end: start as u32 });
        self.slots[at..].iter_mut().for_each(|slot| slot.end += bytes as u32);
    }

    pub(super) fn remove(&mut self, at: usize) {
        let range = self.start(at)..self.slots.remove(at).end as usize;
        self.slots[at..].iter_mut().for_each(|slot| slot.end -= range.len() as u32);
        self.bodies.drain(range);
        release(&mut self.slots);
        release(&mut self.bodies);
    }

    pub(super) fn split_off(&mut self, at: usize) -> Leaf {
        let start = self.start(at);
        let (mut slots, bodies) = (self.slots.split_off(at), self.bodies.split_off(start));
        slots.iter_mut().for_each(|slot| slot.end -= start as u32);
        release(&mut self.slots);
        release(&mut self.bodies);
        Leaf { slots, bodies }
    }

    pub(super) fn append(&mut self, other: &Leaf) {
        let start = self.bodies.len() as u32;
        reserve(&mut self.slots, other.len());
        self.slots.extend(other.slots.iter().map(|&slot| Slot { end: slot.end + start, ..slot }));
        reserve(&mut self.bodies, other.bodies.len());
        self.bodies.extend_from_slice(&other.bodies);
    }
}

pub(super) fn write_parts(mut room: &mut [u8], parts: &[&[u8]]) {
    for part in parts {
        room.split_off_mut(..part.len()).expect("the room was measured").copy_from_slice(part);
    }
}

//! A consumer group: how far it has read, and which entries its consumers have yet to acknowledge.

use std::ops::Range;

use super::Id;
use crate::codec::{Reader, put_number, put_string};
use crate::digest;
use crate::tree::Tree;

/// What a group counts against the memory limit, besides its name and its records.
pub(crate) const GROUP_OVERHEAD_BYTES: u64 = 512;

#[derive(Clone, Default)]
pub(crate) struct Group {
    pub(crate) last_delivered: Id,
    /// How many entries the stream had ever had at that id, if that is known.
    pub(crate) entries_read: Option<u64>,
    /// By name. The body is the three numbers of a [`Consumer`], and then its name.
    consumers: Tree,
    next_number: u64,
    /// By id. The rest of the body is the two numbers of a [`Pending`], and then the consumer.
    pending: Tree,
    /// The same ids, by their consumers' numbers.
    owned: Tree,
}

#[derive(Clone, Copy)]
pub(crate) struct Consumer<'a> {
    pub(crate) name: &'a [u8],
    number: u64,
    /// When it last asked for entries.
    pub(crate) seen_ms: u64,
    /// When it last got some, or 0.
    pub(crate) active_ms: u64,
}

/// An entry that has been delivered and not acknowledged.
#[derive(Clone, Copy)]
pub(crate) struct Pending<'a> {
    pub(crate) id: Id,
    pub(crate) consumer: &'a [u8],
    pub(crate) delivered_ms: u64,
    pub(crate) deliveries: u64,
}

fn numbers<const N: usize>(body: &[u8]) -> ([u64; N], &[u8]) {
    let (head, rest) = body.split_at(N * 8);
    (std::array::from_fn(|at| u64::from_le_bytes(head.as_chunks().0[at])), rest)
}

impl<'a> Consumer<'a> {
    fn of(body: &'a [u8]) -> Self {
        let ([number, seen_ms, active_ms], name) = numbers(body);
        Consumer { name, number, seen_ms, active_ms }
    }
}

impl<'a> Pending<'a> {
    fn of((id, rest): (Id, &'a [u8])) -> Self {
        let ([delivered_ms, deliveries], consumer) = numbers(rest);
        Pending { id, consumer, delivered_ms, deliveries }
    }
}

impl Group {
    pub(crate) fn new(last_delivered: Id, entries_read: Option<u64>) -> Group {
        Group { last_delivered, entries_read, ..Group::default() }
    }

    pub(crate) fn progress(&self) -> (Id, Option<u64>) {
        (self.last_delivered, self.entries_read)
    }

    pub(crate) fn consumers(&self) -> impl ExactSizeIterator<Item = Consumer<'_>> {
        self.consumers.iter().map(|record| Consumer::of(record.body))
    }

    fn seek_consumer(&self, name: &[u8]) -> (usize, Option<Consumer<'_>>) {
        let (rank, record) = self.consumers.seek(0, |body| Consumer::of(body).name < name);
        (rank, record.map(|record| Consumer::of(record.body)).filter(|it| it.name == name))
    }

    pub(crate) fn consumer(&self, name: &[u8]) -> Option<Consumer<'_>> {
        self.seek_consumer(name).1
    }

    fn put_consumer(&mut self, rank: usize, is_new: bool, consumer: Consumer) {
        let numbers = [consumer.number, consumer.seen_ms, consumer.active_ms].map(u64::to_le_bytes);
        let parts = [numbers.as_flattened(), consumer.name];
        match is_new {
            true => self.consumers.insert(rank, 0, &parts),
            false => self.consumers.replace(rank, &parts),
        }
    }

    /// Notes that a consumer has asked for entries, and whether it got some. Returns whether it is
    /// new.
    pub(crate) fn see(&mut self, name: &[u8], now_ms: u64, is_active: bool) -> bool {
        let (rank, old) = self.seek_consumer(name);
        let is_new = old.is_none();
        let (number, active_ms) = old.map_or((self.next_number, 0), |it| (it.number, it.active_ms));
        let active_ms = if is_active { now_ms } else { active_ms };
        self.put_consumer(rank, is_new, Consumer { name, number, seen_ms: now_ms, active_ms });
        self.next_number += u64::from(is_new);
        is_new
    }

    /// It must exist, and own nothing.
    pub(crate) fn remove_consumer(&mut self, name: &[u8]) {
        let (rank, consumer) = self.seek_consumer(name);
        assert!(self.owned_from(consumer.expect("it exists"), Id::ZERO).len() == 0);
        self.consumers.remove(rank);
    }

    pub(crate) fn pending(&self, id: Id) -> Option<Pending<'_>> {
        id.seek(&self.pending).1.map(|rest| Pending::of((id, rest)))
    }

    pub(crate) fn pending_from(
        &self,
        first: Id,
    ) -> impl DoubleEndedIterator<Item = Pending<'_>> + ExactSizeIterator {
        self.pending_at(first.seek(&self.pending).0..usize::MAX)
    }

    fn pending_at(
        &self,
        ranks: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Pending<'_>> + ExactSizeIterator {
        self.pending.range(ranks).map(Id::split).map(Pending::of)
    }

    fn owned_rank(&self, number: u64, id: Id) -> usize {
        let id = id.to_number().to_be_bytes();
        self.owned.seek(number, |body| body < &id[..]).0
    }

    pub(crate) fn owned_from(
        &self,
        consumer: Consumer,
        first: Id,
    ) -> impl ExactSizeIterator<Item = Pending<'_>> + use<'_> {
        let end = self.owned.seek(consumer.number, |_| true).0;
        self.owned.range(self.owned_rank(consumer.number, first)..end).map(|record| {
            let id = u128::from_be_bytes(record.body.try_into().expect("it is an id"));
            self.pending(Id::from_number(id)).expect("an owned entry is pending")
        })
    }

    /// Records a delivery to a consumer that exists, in place of any earlier one.
    pub(crate) fn deliver(&mut self, new: Pending) {
        self.acknowledge(new.id);
        let number = self.consumer(new.consumer).expect("it has been seen").number;
        let numbers = [new.delivered_ms, new.deliveries].map(u64::to_le_bytes);
        let parts = [&new.id.sequence.to_be_bytes(), numbers.as_flattened(), new.consumer];
        self.pending.insert(new.id.seek(&self.pending).0, new.id.ms, &parts);
        let rank = self.owned_rank(number, new.id);
        self.owned.insert(rank, number, &[&new.id.to_number().to_be_bytes()]);
    }

    /// Returns whether the entry was pending.
    pub(crate) fn acknowledge(&mut self, id: Id) -> bool {
        let (rank, Some(rest)) = id.seek(&self.pending) else { return false };
        let owner = self.consumer(Pending::of((id, rest)).consumer).expect("an owner exists");
        self.owned.remove(self.owned_rank(owner.number, id));
        self.pending.remove(rank);
        true
    }

    pub(super) fn counted_bytes(&self) -> u64 {
        let trees = [&self.consumers, &self.pending, &self.owned];
        GROUP_OVERHEAD_BYTES + trees.map(Tree::counted_bytes).iter().sum::<u64>()
    }

    pub(super) fn digest(&self) -> u64 {
        let Id { ms, sequence } = self.last_delivered;
        let read = self.entries_read.map_or(0, |read| read.wrapping_add(1));
        let (consumers, pending) = (self.consumers.digest(), self.pending.digest());
        digest::of_words([ms, sequence, read, self.next_number, consumers, pending])
    }

    /// In a snapshot a group is its own fields, then its consumers, then its pending entries.
    pub(super) fn items(&self) -> usize {
        1 + self.consumers.len() + self.pending.len()
    }

    pub(super) fn save_item(&self, item: usize, piece: &mut Vec<u8>) {
        let Some(rank) = item.checked_sub(1) else {
            piece.push(FIELDS);
            self.last_delivered.save(piece);
            put_number(piece, self.entries_read.map_or(0, |read| read + 1));
            return put_number(piece, self.next_number);
        };
        if let Some(record) = self.consumers.get(rank) {
            let Consumer { name, number, seen_ms, active_ms } = Consumer::of(record.body);
            piece.push(CONSUMER);
            [number, seen_ms, active_ms].into_iter().for_each(|it| put_number(piece, it));
            return put_string(piece, name);
        }
        let rank = rank - self.consumers.len();
        let pending = self.pending_at(rank..rank + 1).next().expect("the item exists");
        piece.push(PENDING);
        pending.id.save(piece);
        [pending.delivered_ms, pending.deliveries].into_iter().for_each(|it| put_number(piece, it));
        put_string(piece, pending.consumer);
    }

    pub(super) fn restore_item(&mut self, reader: &mut Reader) -> Option<()> {
        match reader.byte()? {
            FIELDS if self.items() == 1 => {
                self.last_delivered = Id::restore(reader)?;
                self.entries_read = reader.number().filter(|&it| it <= 1 << 63)?.checked_sub(1);
                self.next_number = reader.number().filter(|&number| number < 1 << 62)?;
            }
            CONSUMER => {
                let number = reader.number().filter(|&number| number < self.next_number)?;
                let (seen_ms, active_ms) = (reader.number()?, reader.number()?);
                let name = reader.string()?;
                let (rank, None) = self.seek_consumer(name) else { return None };
                self.put_consumer(rank, true, Consumer { name, number, seen_ms, active_ms });
            }
            PENDING => {
                let id = Id::restore(reader)?;
                let (delivered_ms, deliveries) = (reader.number()?, reader.number()?);
                let consumer = reader.string().filter(|name| self.consumer(name).is_some())?;
                self.deliver(Pending { id, consumer, delivered_ms, deliveries });
            }
            _ => return None,
        }
        Some(())
    }
}

const FIELDS: u8 = 0;
const CONSUMER: u8 = 1;
const PENDING: u8 = 2;

//! A stream: its entries, its counters, and its groups with their consumers and pending entries.
//!
//! What a server would refuse in the commands is refused here, so that it shows before any is sent.

use std::collections::VecDeque;
use std::fmt;
use std::io::BufRead;

use itoa::Buffer;

use crate::command::Output;
use crate::packed::{Elements, Layout, Packed};
use crate::source::Source;
use crate::{Error, Sink, Unsupported, foreign};

/// A group's pending entries come before their consumers, and so must be held: 160 MiB of them.
const MAX_PENDING: u64 = 4 << 20;
/// How many of the newest ids are kept, to tell whether a pending entry still exists.
const RECENT_IDS: usize = 1 << 20;

// The flags of an entry.
const DELETED: i64 = 1;
const SAME_FIELDS: i64 = 2;

/// Each adds something to the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Revision {
    First,
    /// Redis 7.0.
    Counters,
    /// Redis 7.2.
    ActiveTimes,
    /// Redis 8.6.
    ProducerIds,
    /// Redis 8.8.
    UnownedPending,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Id {
    ms: u64,
    sequence: u64,
}

impl Id {
    fn from_bytes(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self { ms: (both >> 64) as u64, sequence: both as u64 }
    }

    fn from_numbers(source: &mut Source<impl BufRead>) -> Result<Self, Error> {
        Ok(Self { ms: source.number()?, sequence: source.number()? })
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.sequence)
    }
}

/// The entries so far.
#[derive(Default)]
struct Entries {
    count: u64,
    first: Option<Id>,
    recent: VecDeque<Id>,
}

impl Entries {
    fn last(&self) -> Id {
        self.recent.back().copied().unwrap_or_default()
    }

    fn push(&mut self, id: Id) {
        if self.recent.len() == RECENT_IDS {
            self.recent.pop_front();
        }
        self.recent.push_back(id);
        self.first.get_or_insert(id);
        self.count += 1;
    }

    /// An id between the first and the recent ones gets the benefit of the doubt.
    fn may_hold(&self, id: Id) -> bool {
        self.first.is_some_and(|first| (first..self.recent[0]).contains(&id))
            || self.recent.binary_search(&id).is_ok()
    }
}

/// An entry that was delivered and not acknowledged.
struct Pending {
    id: Id,
    delivered_ms: i64,
    deliveries: i64,
    has_consumer: bool,
}

struct Stream<'a, 'b, R, S> {
    source: &'a mut Source<R>,
    out: &'a mut Output<'b, S>,
    revision: Revision,
    entries: Entries,
    has_deleted_pending: bool,
    has_unowned_pending: bool,
}

pub(crate) fn read<S: Sink>(
    source: &mut Source<impl BufRead>,
    revision: Revision,
    out: &mut Output<S>,
) -> Result<(), S::Error> {
    let (entries, has_deleted_pending, has_unowned_pending) = Default::default();
    Stream { source, out, revision, entries, has_deleted_pending, has_unowned_pending }.read()
}

impl<R: BufRead, S: Sink> Stream<'_, '_, R, S> {
    fn read(mut self) -> Result<(), S::Error> {
        (0..self.source.number()?).try_for_each(|_| self.node())?;
        self.counters()?;
        (0..self.source.number()?).try_for_each(|_| self.group())?;
        if self.has_deleted_pending {
            self.out.unsupported(Unsupported::DeletedPending);
        }
        if self.has_unowned_pending {
            self.out.unsupported(Unsupported::UnownedPending);
        }
        if self.revision >= Revision::ProducerIds && foreign::producer_ids(self.source)? {
            self.out.unsupported(Unsupported::ProducerIds);
        }
        Ok(())
    }

    /// An id and a listpack. That starts with a list of fields, which its entries may share.
    fn node(&mut self) -> Result<(), S::Error> {
        let base = self.source.string()?.and_then(|bytes| bytes.try_into().ok());
        let base = base.ok_or_else(|| self.source.damaged("a stream's node has no id"))?;
        let packed = Packed::read(self.source, Layout::Listpack)?;
        let Some(packed) = self.out.unless_too_large(packed) else { return Ok(()) };
        let mut elements = packed.elements()?;
        let (_live, _deleted) = (elements.integer()?, elements.integer()?);
        let shared = elements.clone();
        (0..elements.integer()?).try_for_each(|_| elements.next().map(drop))?;
        let _terminator = elements.integer()?;
        while !elements.is_empty() {
            self.entry(Id::from_bytes(base), shared.clone(), &mut elements)?;
        }
        Ok(())
    }

    fn entry<'a>(
        &mut self,
        base: Id,
        mut shared: Elements<'a>,
        elements: &mut Elements<'a>,
    ) -> Result<(), S::Error> {
        let flags = elements.integer()?;
        let (is_live, shares_fields) = (flags & DELETED == 0, flags & SAME_FIELDS != 0);
        let id = Id {
            ms: base.ms.wrapping_add_signed(elements.integer()?),
            sequence: base.sequence.wrapping_add_signed(elements.integer()?),
        };
        let count = if shares_fields { shared.integer()? } else { elements.integer()? };
        if is_live {
            if id <= self.entries.last() || count < 1 {
                return Err(elements.damaged("a stream's entry is empty or out of order").into());
            }
            self.entries.push(id);
            self.out.start("xadd").key().arg(id.to_string());
        }
        for _ in 0..count {
            let field = if shares_fields { shared.next()? } else { elements.next()? };
            let value = elements.next()?;
            if is_live {
                self.out.arg(field.text(&mut Buffer::new())).arg(value.text(&mut Buffer::new()));
            }
        }
        let _elements_of_entry = elements.integer()?;
        self.out.send()
    }

    fn counters(&mut self) -> Result<(), S::Error> {
        let (length, last) = (self.source.number()?, Id::from_numbers(self.source)?);
        // A server that loads the first revision starts its counters like this too.
        let (mut last_deleted, mut added) = (Id::default(), length);
        if self.revision >= Revision::Counters {
            let _first = Id::from_numbers(self.source)?;
            (last_deleted, added) = (Id::from_numbers(self.source)?, self.source.number()?);
        }
        if last < self.entries.last() || !(self.entries.count..=i64::MAX as u64).contains(&added) {
            return Err(self.source.damaged("a stream's counters contradict its entries").into());
        }
        if self.entries.count == 0 {
            // Only an entry, trimmed at once, makes a stream that has neither entries nor groups.
            self.out
                .start("xadd")
                .key()
                .arg("maxlen")
                .arg("0")
                .arg("0-1")
                .arg("")
                .arg("")
                .send()?;
        }
        self.out.start("xsetid").key().arg(last.to_string()).arg("entriesadded").number(added);
        // Some releases let `XSETID` go back behind a deleted entry, which later ones refuse.
        self.out.arg("maxdeletedid").arg(last_deleted.min(last).to_string()).send()
    }

    fn group(&mut self) -> Result<(), S::Error> {
        let (name, last) = (self.out.string(self.source)?, Id::from_numbers(self.source)?);
        self.out.start("xgroup").arg("create").key().arg(&name).arg(last.to_string());
        // A count that is not known is stored as -1.
        if self.revision >= Revision::Counters
            && let Ok(read) = i64::try_from(self.source.number()?)
        {
            self.out.arg("entriesread").number(read);
        }
        self.out.send()?;

        let mut pending = self.pending()?;
        for _ in 0..self.source.number()? {
            self.consumer(&name, pending.as_deref_mut())?;
        }
        self.has_unowned_pending |= pending.iter().flatten().any(|entry| !entry.has_consumer);
        if self.revision >= Revision::UnownedPending {
            (0..self.source.number()?).try_for_each(|_| self.source.skip(16))?;
        }
        Ok(())
    }

    /// In the order of their ids. `None` stands for too many.
    fn pending(&mut self) -> Result<Option<Vec<Pending>>, Error> {
        let count = self.source.number()?;
        let mut pending = self.out.unless_too_large((count <= MAX_PENDING).then(Vec::new));
        for _ in 0..count {
            let (id, delivered_ms) = (Id::from_bytes(self.source.array()?), self.source.time_ms()?);
            let deliveries = self.source.number()?.try_into().unwrap_or(i64::MAX);
            if let Some(pending) = &mut pending {
                pending.push(Pending { id, delivered_ms, deliveries, has_consumer: false });
            }
        }
        pending.iter_mut().for_each(|pending| pending.sort_unstable_by_key(|entry| entry.id));
        Ok(pending)
    }

    fn consumer(
        &mut self,
        group: &[u8],
        mut pending: Option<&mut [Pending]>,
    ) -> Result<(), S::Error> {
        let name = self.out.string(self.source)?;
        // No command sets when a consumer was last seen, or last active.
        self.source.time_ms()?;
        if self.revision >= Revision::ActiveTimes {
            self.source.time_ms()?;
        }
        self.out.start("xgroup").arg("createconsumer").key().arg(group).arg(&name).send()?;
        for _ in 0..self.source.number()? {
            let id = Id::from_bytes(self.source.array()?);
            let Some(pending) = &mut pending else { continue };
            let Ok(index) = pending.binary_search_by_key(&id, |entry| entry.id) else {
                return Err(self
                    .source
                    .damaged("a consumer has an entry that is not pending")
                    .into());
            };
            let entry = &mut pending[index];
            entry.has_consumer = true;
            if !self.entries.may_hold(id) {
                self.has_deleted_pending = true;
                continue;
            }
            self.out.start("xclaim").key().arg(group).arg(&name).arg("0").arg(id.to_string());
            self.out.arg("time").number(entry.delivered_ms);
            self.out
                .arg("retrycount")
                .number(entry.deliveries)
                .arg("force")
                .arg("justid")
                .send()?;
        }
        Ok(())
    }
}

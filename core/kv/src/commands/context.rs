//! What a command is given: the store, its arguments, and the reply so far.

use std::borrow::Cow;
use std::ops::{Deref, DerefMut, Range};

use htring_core::blobs::Reader;
use htring_resp::{Protocol, Writer};

use super::{OUT_OF_MEMORY, OVERDRAFT_BYTES, Op};
use crate::answer::{MAX_REPLY_BYTES, REPLY_TOO_LONG};
use crate::meter::{ARGUMENT, Meter};
use crate::store::{Store, View};

/// The most that the protocol adds to a string, with its share of an array's head.
pub(crate) const STRING_FRAME_BYTES: usize = 16;

/// The arguments after a command's name. There are as many as its row allows.
#[derive(Clone, Copy)]
pub(crate) struct Args<'a> {
    pub(crate) op: Op,
    pub(crate) all: &'a [&'a [u8]],
}

impl Args<'_> {
    /// The name of the subcommand, which has as many arguments as it allows.
    pub(super) fn subcommand(&self) -> Result<&'static str, Fault> {
        Ok(self.op.spec().subcommand(self[0], self.len())?)
    }
}

impl<'a> Deref for Args<'a> {
    type Target = [&'a [u8]];

    fn deref(&self) -> &Self::Target {
        self.all
    }
}

pub(crate) type Done = Result<(), Fault>;

pub(crate) enum Fault {
    Error(Cow<'static, str>),
    /// The reply needs this many bytes.
    NoRoom(usize),
}

impl<T: Into<Cow<'static, str>>> From<T> for Fault {
    fn from(text: T) -> Self {
        Fault::Error(text.into())
    }
}

impl Fault {
    pub(crate) fn text(&self) -> &str {
        match self {
            Fault::Error(text) => text,
            Fault::NoRoom(_) => REPLY_TOO_LONG,
        }
    }
}

/// A reply with a limit.
pub(crate) struct Out<'a> {
    pub(crate) writer: Writer<'a>,
    pub(crate) limit: usize,
    /// A script that has written may pass the limit, since it cannot be run again, but never this.
    pub(crate) ceiling: usize,
    /// Where the reply of the command that is running starts.
    pub(crate) start: usize,
}

impl<'a> Out<'a> {
    pub(crate) fn new(bytes: &'a mut Vec<u8>, protocol: Protocol, room: usize) -> Self {
        let start = bytes.len();
        Out {
            writer: Writer { bytes, protocol },
            limit: start + room,
            ceiling: start + MAX_REPLY_BYTES,
            start,
        }
    }

    /// Checks that what the command has written is within the limit.
    pub(crate) fn confirm(&self) -> Done {
        match self.bytes.len() > self.limit {
            true => Err(Fault::NoRoom(self.bytes.len() - self.start)),
            false => Ok(()),
        }
    }

    /// Writes one of many strings. It goes on past the limit, to learn how much room it needs.
    pub(super) async fn item(&mut self, string: Option<&[u8]>, meter: &Meter) -> Done {
        self.bulk_or_null(string);
        meter.pace(ARGUMENT + framed_bytes(string)).await;
        if self.bytes.len() - self.start > MAX_REPLY_BYTES { self.confirm() } else { Ok(()) }
    }

    /// Writes strings, without the head of an array.
    pub(super) async fn items<'s>(
        &mut self,
        strings: impl Iterator<Item = &'s [u8]>,
        meter: &Meter,
    ) -> Done {
        for string in strings {
            self.item(Some(string), meter).await?;
        }
        Ok(())
    }

    /// Puts what `write` writes in the place of `old`, for a head whose count comes late.
    pub(super) fn replace(&mut self, old: Range<usize>, write: impl FnOnce(&mut Writer)) {
        let mut head = Vec::new();
        write(&mut Writer { bytes: &mut head, protocol: self.protocol });
        self.bytes.splice(old, head);
    }

    /// The head of an array of pairs, which RESP2 runs together.
    pub(super) fn pairs(&mut self, pairs: usize) {
        let len = if self.protocol == Protocol::Resp2 { pairs.saturating_mul(2) } else { pairs };
        self.array(len);
    }

    /// The head of one of those pairs.
    pub(super) fn pair(&mut self) {
        if self.protocol == Protocol::Resp3 {
            self.array(2);
        }
    }

    pub(crate) fn make_room(&self, bytes: usize) -> Done {
        if self.bytes.len() + bytes > self.limit { Err(Fault::NoRoom(bytes)) } else { Ok(()) }
    }

    pub(super) fn value(&mut self, value: Option<&[u8]>) -> Done {
        self.make_room(framed_bytes(value))?;
        self.bulk_or_null(value);
        Ok(())
    }
}

pub(super) fn framed_bytes(string: Option<&[u8]>) -> usize {
    string.map_or(0, <[u8]>::len) + STRING_FRAME_BYTES
}

impl<'a> Deref for Out<'a> {
    type Target = Writer<'a>;

    fn deref(&self) -> &Writer<'a> {
        &self.writer
    }
}

impl DerefMut for Out<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.writer
    }
}

/// The store, as a query or a command may use it.
pub(crate) enum Access<'a> {
    Read(View<'a>),
    Write(&'a mut Store),
}

impl Access<'_> {
    pub(crate) fn view(&self) -> View<'_> {
        match self {
            Access::Read(view) => *view,
            Access::Write(store) => store.view(),
        }
    }

    pub(crate) fn meter(&self) -> &Meter {
        self.view().meter()
    }

    pub(crate) fn changes(&self) -> u64 {
        self.view().store.request.changes
    }

    pub(crate) fn select(&mut self, database: usize) {
        match self {
            Access::Read(view) => view.database = database,
            Access::Write(store) => store.request.database = database,
        }
    }

    /// Changes how a query waits for the disk, and returns how it did.
    pub(super) fn replace_reader(&mut self, reader: Reader) -> Reader {
        match self {
            Access::Read(view) => std::mem::replace(&mut view.reader, reader),
            Access::Write(_) => Reader::Command,
        }
    }

    /// A query has all the room that it can use.
    pub(crate) fn has_room(&self, growth_bytes: u64) -> bool {
        matches!(self, Access::Read(_)) || self.view().store.has_room(growth_bytes)
    }

    /// Lets the commands that follow pass the memory limit by the overdraft.
    pub(crate) fn overdraw(&mut self) {
        if let Access::Write(store) = self {
            store.request.overdraft_bytes = OVERDRAFT_BYTES;
        }
    }

    /// What a transaction or a script must put back at its end.
    pub(crate) fn scope(&self) -> (usize, u64) {
        (self.view().database, self.view().store.request.overdraft_bytes)
    }

    pub(crate) fn restore(&mut self, (database, overdraft_bytes): (usize, u64)) {
        self.select(database);
        if let Access::Write(store) = self {
            store.request.overdraft_bytes = overdraft_bytes;
        }
    }
}

/// What a command's function takes of an [`Access`].
pub(super) trait Borrowed<'b, 'a>: Sized {
    fn lend(access: &'b mut Access<'a>) -> Result<Self, Fault>;
}

impl<'b, 'a> Borrowed<'b, 'a> for View<'b> {
    fn lend(access: &'b mut Access<'a>) -> Result<Self, Fault> {
        Ok(access.view())
    }
}

impl<'b, 'a> Borrowed<'b, 'a> for &'b mut Store {
    fn lend(access: &'b mut Access<'a>) -> Result<Self, Fault> {
        match access {
            Access::Read(_) => Err("ERR a query cannot write".into()),
            Access::Write(store) => Ok(store),
        }
    }
}

impl<'b, 'a> Borrowed<'b, 'a> for &'b mut Access<'a> {
    fn lend(access: &'b mut Access<'a>) -> Result<Self, Fault> {
        Ok(access)
    }
}

/// For what must go on when the store is full, because it is how clients free memory.
pub(super) fn check_overdraft(store: &Store, growth_bytes: u64) -> Done {
    let limit = store.request.memory_bytes.saturating_add(OVERDRAFT_BYTES);
    let fits = growth_bytes == 0 || store.counted_bytes() + growth_bytes <= limit;
    if fits { Ok(()) } else { Err(OUT_OF_MEMORY.into()) }
}

/// For a command whose growth depends on what the store holds.
pub(super) fn check_room(store: &Store, growth_bytes: u64) -> Done {
    if store.has_room(growth_bytes) { Ok(()) } else { Err(OUT_OF_MEMORY.into()) }
}

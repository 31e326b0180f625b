//! Lines as entries of a stream.
//!
//! The store can refuse one XADD, for lack of memory, and take a shorter one after it. So that no
//! line follows a missing one, lines travel in transactions, and only one is on its way at a time.

use std::ffi::OsString;
use std::mem;
use std::os::unix::ffi::OsStringExt;

use anyhow::{Result, ensure};
use htring_io::{MAX_REQUEST_BYTES, Pending, Reply};
use htring_kv::{HEADER_BYTES, MAX_TRANSACTION_COMMANDS, Op};

use super::{Tally, Writer};
use crate::cli::units;
use crate::commands::store::{Id, Stream};

/// A transaction grows to this size while the one before it is on its way.
const TRANSACTION_BYTES: usize = 1 << 20;
/// A request less its header, and less the head of the transaction.
const MAX_XADD_BYTES: usize = MAX_REQUEST_BYTES - HEADER_BYTES - 8;

#[derive(Default)]
struct Transaction {
    commands: Vec<u8>,
    lines: usize,
}

pub(super) struct StreamWriter {
    stream: Stream,
    field: Vec<u8>,
    lines: u64,
    open: Transaction,
    sent: Option<(Transaction, Pending<Reply>)>,
    ids: Option<(Id, Id)>,
    tally: Tally,
}

impl StreamWriter {
    pub(super) fn new(stream: Stream, field: Option<OsString>) -> Result<Self> {
        stream.exists()?;
        let field = field.map_or(b"data".into(), OsString::into_vec);
        let (lines, open, sent, ids, tally) = Default::default();
        Ok(Self { stream, field, lines, open, sent, ids, tally })
    }

    /// Waits for the transaction that is on its way, and then sends the open one.
    fn rotate(&mut self) {
        if let Some((transaction, reply)) = self.sent.take()
            && let Err(error) = self.count(&transaction, reply)
        {
            self.tally.fail(transaction.lines as u64, error);
        }
        let open = mem::take(&mut self.open);
        if open.lines > 0 && self.tally.failure.is_none() {
            let reply = self.stream.send(Op::Transaction, &[&open.commands]);
            self.sent = Some((open, reply));
        }
    }

    fn count(&mut self, transaction: &Transaction, reply: Pending<Reply>) -> Result<()> {
        let ids = self.stream.receive(reply, Op::Transaction, &[&transaction.commands])?;
        for id in ids.into_list()? {
            let id = Id::read(id)?;
            self.ids.get_or_insert((id, id)).1 = id;
            self.tally.durable += 1;
        }
        Ok(())
    }
}

impl Writer for StreamWriter {
    fn push(&mut self, line: &[u8]) -> Result<()> {
        self.lines += 1;
        let bytes =
            htring_kv::encoded_bytes([self.stream.key(), b"*", &self.field, line].into_iter());
        ensure!(
            bytes <= MAX_XADD_BYTES,
            "line {} does not fit into the 8 MiB of a request, with the stream's name and field",
            self.lines
        );
        if self.open.commands.len() + bytes > TRANSACTION_BYTES
            || self.open.lines == MAX_TRANSACTION_COMMANDS
        {
            self.rotate();
        }
        let args = [self.stream.key(), b"*", &self.field, line];
        htring_kv::encode(&mut self.open.commands, Op::Xadd, args.into_iter());
        self.open.lines += 1;
        Ok(())
    }

    fn advance(&mut self, wait: bool) {
        if wait || self.sent.as_ref().is_none_or(|(_, reply)| reply.is_finished()) {
            self.rotate();
        }
        if wait {
            self.rotate();
        }
    }

    fn tally(&mut self) -> &mut Tally {
        &mut self.tally
    }

    fn summary(&self) -> String {
        let (count, stream) = (units::count(self.tally.durable), &self.stream);
        match self.ids {
            None => "appended 0 entries".into(),
            Some((first, last)) if first == last => {
                format!("appended 1 entry to {stream} with id {first}")
            }
            Some((first, last)) => {
                format!("appended {count} entries to {stream} with ids {first} to {last}")
            }
        }
    }
}

//! The commands of one read from a connection, as requests and replies in the order of the wire.

use std::iter;
use std::ops::Range;

use htring_kv::{HEADER_BYTES, Op};
use htring_resp::{Protocol, Writer};

use crate::scripts::Scripts;

/// Commands are joined into one request up to this size.
pub(super) const RUN_BYTES: usize = 256 << 10;

pub(super) enum Part {
    /// Replies that the port has made itself.
    Replies(Range<usize>),
    Record(u32, Range<usize>),
    Run(Run),
}

/// Where a request goes, and how it is answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Target {
    pub(super) shard: u32,
    pub(super) database: u8,
    pub(super) protocol: Protocol,
}

impl Target {
    /// For a request of the port's own.
    pub(super) fn of(shard: u32) -> Target {
        Target { shard, database: 0, protocol: Protocol::Resp2 }
    }
}

/// Neighbouring commands for one shard's store.
pub(super) struct Run {
    pub(super) target: Target,
    /// Starts with room for the header.
    pub(super) range: Range<usize>,
    pub(super) commands: usize,
    /// Where the last command that writes ends, or 0.
    pub(super) writes_end: usize,
    /// Whether a transaction in it must see every change to its watched keys.
    pub(super) has_watches: bool,
}

#[derive(Default)]
pub(super) struct Batch {
    pub(super) bytes: Vec<u8>,
    pub(super) parts: Vec<Part>,
    /// The port's own replies since the last part.
    pub(super) replies: Vec<u8>,
    /// The texts of the scripts that its commands name by their SHA-1, in case a shard lacks one.
    pub(super) scripts: Scripts,
    /// The place in the table of each command that has been taken, for the statistics.
    pub(super) commands: Vec<usize>,
}

impl Batch {
    pub(super) fn writer(&mut self, protocol: Protocol) -> Writer<'_> {
        Writer { bytes: &mut self.replies, protocol }
    }

    /// The shard on which a command without keys costs no request of its own.
    pub(super) fn latest_shard(&self) -> Option<u32> {
        if let Some(Part::Run(run)) = self.parts.last() { Some(run.target.shard) } else { None }
    }

    /// Whether a command for the store has to wait for one on another shard.
    pub(super) fn changes_shard(&self) -> bool {
        let mut shards = self.parts.iter().filter_map(|part| match part {
            Part::Run(run) => Some(run.target.shard),
            _ => None,
        });
        shards.next().is_some_and(|first| shards.any(|shard| shard != first))
    }

    /// Adds a command for the store, unless it is too large for a request.
    pub(super) fn push_command<'a>(
        &mut self,
        target: Target,
        (op, writes): (Op, bool),
        args: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    ) -> Result<(), String> {
        let bytes = htring_kv::encoded_bytes(args.clone());
        check_size(bytes)?;
        let joins = matches!(self.parts.last(), Some(Part::Run(run))
            if run.target == target
                && run.range.len() + self.replies.len() + bytes <= RUN_BYTES);
        let has_literal = joins && !self.replies.is_empty();
        if !joins {
            self.seal_replies();
            self.bytes.reserve(HEADER_BYTES + bytes);
            let range = self.append(&[0; HEADER_BYTES]);
            self.parts.push(Part::Run(Run {
                target,
                range,
                commands: 0,
                writes_end: 0,
                has_watches: false,
            }));
        } else if has_literal {
            htring_kv::encode(&mut self.bytes, Op::Literal, iter::once(&self.replies[..]));
            self.replies.clear();
        }
        htring_kv::encode(&mut self.bytes, op, args);
        let Some(Part::Run(run)) = self.parts.last_mut() else { unreachable!("it was just seen") };
        run.range.end = self.bytes.len();
        run.commands += 1 + usize::from(has_literal);
        if writes {
            run.writes_end = run.range.end;
        }
        Ok(())
    }

    /// The command that was just added is a transaction with watches.
    pub(super) fn note_watches(&mut self) {
        if let Some(Part::Run(run)) = self.parts.last_mut() {
            run.has_watches = true;
        }
    }

    pub(super) fn push_record(&mut self, shard: u32, record: &[u8]) {
        self.seal_replies();
        let range = self.append(record);
        self.parts.push(Part::Record(shard, range));
    }

    fn seal_replies(&mut self) {
        if !self.replies.is_empty() {
            let start = self.bytes.len();
            self.bytes.append(&mut self.replies);
            self.parts.push(Part::Replies(start..self.bytes.len()));
        }
    }

    fn append(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.bytes.len() + self.replies.len() + size_of_val(&self.parts[..])
    }

    pub(super) fn held_bytes(&self) -> usize {
        let lists = self.parts.capacity() * size_of::<Part>()
            + self.commands.capacity() * size_of::<usize>();
        let scripts = self.scripts.iter().map(|(_, text)| text.len()).sum::<usize>();
        self.bytes.capacity() + self.replies.capacity() + lists + scripts
    }

    pub(super) fn clear(&mut self) {
        if self.held_bytes() > 4 * RUN_BYTES {
            *self = Batch::default();
        }
        self.bytes.clear();
        self.parts.clear();
        self.scripts.clear();
        self.commands.clear();
        self.replies.clear();
    }
}

/// Whether encoded commands of this size fit a request.
pub(super) fn check_size(bytes: usize) -> Result<(), String> {
    match HEADER_BYTES + bytes <= htring_io::MAX_REQUEST_BYTES {
        true => Ok(()),
        false => Err("ERR a command or a transaction holds at most 8 MiB".into()),
    }
}

/// A request of one command, whose header is still to be written.
pub(super) fn request<'a>(op: Op, args: impl ExactSizeIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut request = vec![0; HEADER_BYTES];
    htring_kv::encode(&mut request, op, args);
    request
}

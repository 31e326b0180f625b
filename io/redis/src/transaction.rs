//! What MULTI and WATCH gather for EXEC.

use std::iter;

use htring_kv::{Commands, HEADER_BYTES, MAX_TRANSACTION_COMMANDS, Op};

use crate::batch::{self, Batch, Target, check_size};
use crate::session::{Call, Outcome};

pub(super) const CROSS_SHARD: &str = "CROSSSLOT Keys in request don't hash to the same slot";
const STAMP_BYTES: usize = 8;

#[derive(Default)]
pub(super) struct Transaction {
    /// Whether MULTI has come.
    pub(super) open: bool,
    /// A command or a watch was refused, so EXEC must not run the others.
    pub(super) aborted: bool,
    /// The shard of all keys so far, watched or used.
    shard: Option<u32>,
    /// Each watched key and its stamp with its database, one after the other, and where each ends.
    watches: Vec<u8>,
    ends: Vec<u32>,
    body: Vec<u8>,
    pub(super) commands: usize,
    pub(super) writes: bool,
    /// The database that its last SELECT names.
    pub(super) selects: Option<u8>,
}

impl Transaction {
    /// Checks that there is room for `bytes` more that concern `shard`.
    pub(super) fn admit(&mut self, shard: Option<u32>, bytes: usize) -> Result<(), String> {
        if shard.is_some_and(|shard| *self.shard.get_or_insert(shard) != shard) {
            return Err(CROSS_SHARD.into());
        }
        check_size(self.body.len() + self.watches.len() + size_of_val(&self.ends[..]) + bytes)
    }

    pub(super) fn queue<'a>(
        &mut self,
        shard: Option<u32>,
        op: Op,
        args: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    ) -> Result<(), String> {
        self.admit(shard, htring_kv::encoded_bytes(args.clone()))?;
        if self.commands == MAX_TRANSACTION_COMMANDS {
            return Err(format!("ERR a transaction has at most {} commands", self.commands));
        }
        htring_kv::encode(&mut self.body, op, args);
        self.commands += 1;
        self.writes |= op.spec().writes();
        Ok(())
    }

    /// Keeps the keys of an [`Op::Stamp`] request with the stamps that answered it.
    pub(super) fn watch(&mut self, request: &[u8], database: u8, stamps: &[u8]) {
        let mut keys = Vec::new();
        Commands::new(&request[HEADER_BYTES..]).next(&mut keys);
        self.aborted |= stamps.len() != keys.len() * STAMP_BYTES;
        for (key, stamp) in keys.into_iter().zip(stamps.chunks(STAMP_BYTES)) {
            for string in [key, &[stamp, &[database]].concat()] {
                self.watches.extend_from_slice(string);
                self.ends.push(self.watches.len() as u32);
            }
        }
    }

    /// The arguments of its [`Op::Transaction`], and its shard if it has one.
    fn arguments(&self, target: Target) -> Result<(Target, Vec<&[u8]>), String> {
        if self.aborted {
            return Err("EXECABORT Transaction discarded because of previous errors.".into());
        }
        let starts = iter::once(&0).chain(&self.ends);
        let watches = starts.zip(&self.ends).map(|(&a, &b)| &self.watches[a as usize..b as usize]);
        let mut args: Vec<_> = iter::once(&self.body[..]).chain(watches).collect();
        for stamp in args.iter_mut().skip(2).step_by(2) {
            // The first release takes a stamp only without a database.
            *stamp = stamp.strip_suffix(&[target.database]).unwrap_or(stamp);
        }
        Ok((Target { shard: self.shard.unwrap_or(target.shard), ..target }, args))
    }

    /// `target` has the shard for a transaction without keys.
    pub(super) fn exec(self, batch: &mut Batch, target: Target) -> Outcome {
        let (target, args) = self.arguments(target)?;
        if let Some(database) = self.selects {
            // Whether the connection changes its database depends on the reply.
            let request = batch::request(Op::Transaction, args.into_iter());
            return Ok(Some(Call::Exec { target, request, writes: self.writes, database }));
        }
        batch.push_command(target, (Op::Transaction, self.writes), args.iter().copied())?;
        if !self.ends.is_empty() {
            batch.note_watches();
        }
        Ok(None)
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.body.capacity() + self.watches.capacity() + self.ends.capacity() * size_of::<u32>()
    }
}

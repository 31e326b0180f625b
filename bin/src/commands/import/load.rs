//! The second pass: the dump's commands, joined into requests and pipelined to their shards.

use std::collections::VecDeque;
use std::{iter, mem};

use anyhow::{Context, Result};
use htring_io::{Pending, Reply};
use htring_kv::{Commands, HEADER_BYTES, Names, Op};
use htring_rdb::{Command, Key, Sink, Unsupported};

use super::problems::key_name;
use super::survey::{Fate, Survey};
use crate::cli::interrupt;
use crate::commands::store::{self, Store, Value};

/// Commands are joined into one request up to this size.
const REQUEST_BYTES: usize = 128 << 10;
/// How much may be unanswered. More would only hold up the cluster's other clients.
const WINDOW_BYTES: usize = 4 << 20;

/// Commands for one database of one shard.
#[derive(Default)]
struct Request {
    database: u8,
    /// With the header, unless it is empty.
    bytes: Vec<u8>,
    commands: usize,
}

impl Request {
    /// Names the key of a command that has failed.
    fn describe(&self, index: usize) -> String {
        let (mut commands, mut args) = (Commands::new(&self.bytes[HEADER_BYTES..]), Vec::new());
        let op = iter::from_fn(|| commands.next(&mut args)).nth(index).expect("we encoded it");
        let mut places = op.spec().keys.places(args.len(), |place| args[place]);
        let key = args[places.next().expect("each command has a key")];
        format!("cannot write the key {}", key_name(key, self.database.into()))
    }

    fn check(&self, pending: Pending<Reply>) -> Result<()> {
        let reply = pending.wait().with_context(|| self.describe(0))?;
        let mut replies = store::replies(&reply, self.commands)?;
        for index in 0..self.commands {
            Value::read(&mut replies).with_context(|| self.describe(index))?;
        }
        Ok(())
    }
}

pub(super) struct Load<'a> {
    store: &'a Store,
    survey: &'a Survey<'a>,
    replaces: bool,
    ops: Names<Op>,
    /// The request that is being filled for each shard.
    open: Vec<Request>,
    sent: VecDeque<(Request, Pending<Reply>)>,
    sent_bytes: usize,
    /// The shard and the database of the key that is being read, if it is wanted.
    target: Option<(u32, u8)>,
    /// It waits for the first command, so that a key which cannot be taken is left alone.
    must_delete: bool,
}

impl<'a> Load<'a> {
    pub(super) fn new(store: &'a Store, survey: &'a Survey, replaces: bool) -> Self {
        let ops = Names::new(Op::ALL.iter().copied(), |op| op.spec().name);
        let open = (0..store.client.shards()).map(|_| Request::default()).collect();
        let (sent, sent_bytes, target, must_delete) = Default::default();
        Self { store, survey, replaces, ops, open, sent, sent_bytes, target, must_delete }
    }

    pub(super) fn finish(mut self) -> Result<()> {
        (0..self.store.client.shards()).try_for_each(|shard| self.send(shard))?;
        self.collect(0)
    }

    fn push<'b>(
        &mut self,
        (shard, database): (u32, u8),
        op: Op,
        args: impl ExactSizeIterator<Item = &'b [u8]> + Clone,
    ) -> Result<()> {
        let (open, bytes) = (&self.open[shard as usize], htring_kv::encoded_bytes(args.clone()));
        if open.database != database || open.bytes.len() + bytes > REQUEST_BYTES {
            self.send(shard)?;
        }
        let open = &mut self.open[shard as usize];
        if open.commands == 0 {
            (open.database, open.bytes) = (database, self.store.header(database));
        }
        htring_kv::encode(&mut open.bytes, op, args);
        open.commands += 1;
        Ok(())
    }

    fn send(&mut self, shard: u32) -> Result<()> {
        let request = mem::take(&mut self.open[shard as usize]);
        if request.commands > 0 {
            self.collect(WINDOW_BYTES)?;
            let pending = self.store.client.execute(shard, &request.bytes);
            self.sent_bytes += request.bytes.len();
            self.sent.push_back((request, pending));
        }
        Ok(())
    }

    /// Checks the replies that have come, and waits until at most `room_bytes` are unanswered.
    fn collect(&mut self, room_bytes: usize) -> Result<()> {
        loop {
            let must_wait = self.sent_bytes > room_bytes;
            let oldest = self.sent.pop_front_if(|(_, pending)| must_wait || pending.is_finished());
            let Some((request, pending)) = oldest else { return Ok(()) };
            self.sent_bytes -= request.bytes.len();
            request.check(pending)?;
        }
    }

    fn delete(&mut self, target: (u32, u8), key: &Key) -> Result<()> {
        self.push(target, Op::Unlink, iter::once(&key.name[..]))
    }
}

impl Sink for Load<'_> {
    type Error = anyhow::Error;

    fn begin(&mut self, key: &Key) -> Result<()> {
        let shard = self.store.client.shard_for(&key.name);
        (self.target, self.must_delete) = (None, self.replaces);
        match (self.survey.fate(key), self.store.database(key.database)) {
            (Fate::Wanted(database), _) => self.target = Some((shard, database)),
            // An interrupted import may have left the key without its expiry.
            (Fate::Expired, Some(database))
                if self.replaces && store::fits_a_request(iter::once(&key.name[..])) =>
            {
                self.delete((shard, database), key)?;
            }
            _ => {}
        }
        interrupt::check()
    }

    fn command(&mut self, key: &Key, command: &Command) -> Result<()> {
        let Some(target) = self.target else { return Ok(()) };
        if mem::take(&mut self.must_delete) {
            self.delete(target, key)?;
        }
        let place = self.ops.position(command.name().as_bytes());
        let op = self.ops.all()[place.expect("the store has the reader's commands")];
        self.push(target, op, command.args())?;
        interrupt::check()
    }

    fn unsupported(&mut self, _: Option<&Key>, _: Unsupported) {}
}

//! One stream of the store.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, ensure};
use htring_core::membership::Level;
use htring_core::text::quoted;
use htring_io::{Pending, Reply};
use htring_kv::{Answer, Effect, Op, REPLY_TOO_LONG};

use super::{MALFORMED, Refusal, Store, Value};
use crate::cli::connect::ClusterArgs;
use crate::cli::exit::usage;

#[derive(Debug, clap::Args)]
pub(crate) struct StreamArgs {
    /// Use the Redis stream with this key, and not the log
    #[arg(long = "stream", id = "stream", value_name = "NAME", conflicts_with = "shard")]
    name: Option<OsString>,
    /// The stream's database [default: 0]
    #[arg(long, value_name = "N", requires = "stream")]
    database: Option<u64>,
}

/// The id of an entry: its time in milliseconds, above a sequence number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Id(u128);

impl Id {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const MAX: Self = Self(u128::MAX);

    /// The lowest id of a millisecond.
    pub(crate) fn at(ms: u64) -> Self {
        Self(u128::from(ms) << 64)
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (ms, sequence) = text.split_once('-')?;
        Some(Self(Self::at(ms.parse().ok()?).0 | u128::from(sequence.parse::<u64>().ok()?)))
    }

    pub(crate) fn read(value: Value) -> Result<Self> {
        str::from_utf8(&value.into_text()?).ok().and_then(Self::parse).context(MALFORMED)
    }

    /// No entry has the id 0-0, so nothing need come before that.
    pub(crate) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    pub(crate) fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0 >> 64, self.0 as u64)
    }
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) id: Id,
    /// Names and values. There are none if the entry was deleted while it was pending.
    pub(crate) fields: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Entry {
    pub(crate) fn read_all(list: Value) -> Result<Vec<Self>> {
        let read = |entry: Value| {
            let [id, fields] = entry.into_array()?;
            let fields = fields.into_pairs()?.into_iter().map(|it| Ok((it.0, it.1.into_text()?)));
            Ok(Self { id: Id::read(id)?, fields: fields.collect::<Result<_>>()? })
        };
        list.into_list()?.into_iter().map(read).collect()
    }
}

pub(crate) struct Stream {
    store: Store,
    name: OsString,
    shard: u32,
    database: u8,
}

impl fmt::Display for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "stream {}", quoted(&self.name))
    }
}

impl StreamArgs {
    /// `None` if the user means the log.
    pub(crate) fn connect(&self, cluster: &ClusterArgs) -> Result<Option<Stream>> {
        let Some(name) = self.name.clone() else { return Ok(None) };
        let (store, number) = (Store::connect(cluster, false)?, self.database.unwrap_or(0));
        let database = store.database(number).ok_or_else(|| {
            let all = if store.is_cluster { "only 0 in cluster mode" } else { "0 to 15" };
            usage(format_args!("there is no database {number}: the store has {all}"))
        })?;
        Ok(Some(Stream { shard: store.client.shard_for(name.as_bytes()), store, name, database }))
    }
}

impl Stream {
    pub(crate) fn key(&self) -> &[u8] {
        self.name.as_bytes()
    }

    /// Fails if the key holds another type, or the cluster has no streams yet.
    pub(crate) fn exists(&self) -> Result<bool> {
        let probe = self.send(Op::Xlen, &[self.key()]).wait()?;
        if Answer::parse(&probe).is_some_and(|answer| answer.done == 0) {
            self.store.require(Level::DATA_TYPES, "a stream")?;
        }
        match self.call(Op::Xlen, &[self.key()]) {
            Err(error) if Refusal::matches(&error, "WRONGTYPE") => {
                Err(usage(format_args!("the key {} holds no stream", quoted(&self.name))))
            }
            length => {
                Ok(length?.integer()? > 0 || self.call(Op::Exists, &[self.key()])?.integer()? > 0)
            }
        }
    }

    pub(crate) fn send(&self, op: Op, args: &[&[u8]]) -> Pending<Reply> {
        let mut request = self.store.header(self.database);
        htring_kv::encode(&mut request, op, args.iter().copied());
        match op.spec().effect == Effect::Reads && op != Op::Transaction {
            true => self.store.client.query(self.shard, &request),
            false => self.store.client.execute(self.shard, &request),
        }
    }

    /// The reply to what was sent. A shard that has just answered a great deal puts requests off,
    /// and such a one is sent again.
    pub(crate) fn receive(&self, sent: Pending<Reply>, op: Op, args: &[&[u8]]) -> Result<Value> {
        let mut reply = sent.wait()?;
        while Answer::parse(&reply).is_some_and(|it| (it.done, it.needs_bytes) == (0, 1)) {
            reply = self.send(op, args).wait()?;
        }
        Value::read(&mut super::replies(&reply, 1)?)
    }

    pub(crate) fn call(&self, op: Op, args: &[&[u8]]) -> Result<Value> {
        self.receive(self.send(op, args), op, args)
    }

    /// Up to `count` entries from `first` to `last`, or fewer if they are large.
    pub(crate) fn range(&self, first: Id, last: Id, count: usize) -> Result<Vec<Entry>> {
        self.walk(Op::Xrange, [first, last], count)
    }

    /// The same, from `last` back to the stream's start.
    pub(crate) fn range_back(&self, last: Id, count: usize) -> Result<Vec<Entry>> {
        self.walk(Op::Xrevrange, [last, Id::ZERO], count)
    }

    fn walk(&self, op: Op, ends: [Id; 2], count: usize) -> Result<Vec<Entry>> {
        let [from, to] = ends.map(|id| id.to_string());
        Entry::read_all(Self::fitting(count, |count| {
            let count = count.to_string();
            self.call(op, &[self.key(), from.as_bytes(), to.as_bytes(), b"COUNT", count.as_bytes()])
        })?)
    }

    /// Asks for `count` entries, and for ever fewer until they fit into a reply.
    pub(crate) fn fitting(mut count: usize, ask: impl Fn(usize) -> Result<Value>) -> Result<Value> {
        loop {
            match ask(count) {
                Err(error) if Refusal::matches(&error, REPLY_TOO_LONG) => {
                    ensure!(count > 1, error);
                    count = count.div_ceil(8);
                }
                reply => return reply,
            }
        }
    }
}

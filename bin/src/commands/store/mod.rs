//! The cluster's key-value store, as the commands reach it: through the native client, so that a
//! write happens exactly once through a failover.

mod stream;
mod value;

use std::iter;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use htring_core::membership::Level;
use htring_io::{Client, MAX_REQUEST_BYTES, RedisMode, Reply};
use htring_kv::{
    Answer, DATABASES, HEADER_BYTES, Header, MAX_NAME_BYTES, MAX_REPLY_BYTES, Op, Usage,
};
use htring_rdb::Command;
use htring_resp::Protocol;

pub(super) use self::stream::{Entry, Id, Stream, StreamArgs};
pub(super) use self::value::{Refusal, Value};
use crate::cli::connect::ClusterArgs;
use crate::cli::interrupt;

const MALFORMED: &str = "the store's reply is malformed";
/// A cluster that has just been started or upgraded is about to raise its level.
const LEVEL_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Store {
    pub(super) client: Client,
    pub(super) is_cluster: bool,
    header: Header,
}

impl Store {
    /// With `stop_on_failure`, no request runs after one that has failed.
    pub(super) fn connect(cluster: &ClusterArgs, stop_on_failure: bool) -> Result<Self> {
        let config = cluster.config()?;
        // This may be a store's first writer, whose seed keys its hash function for good.
        let mut seed = [0; 16];
        getrandom::fill(&mut seed).map_err(std::io::Error::other)?;
        let header = Header {
            protocol: Protocol::Resp2,
            database: 0,
            reply_bytes: MAX_REPLY_BYTES as u32,
            memory_bytes: config.kv_memory_bytes(),
            seed,
        };
        let client = cluster.builder(&config).stop_on_failure(stop_on_failure).connect()?;
        Ok(Self { client, is_cluster: config.redis_mode() == RedisMode::Cluster, header })
    }

    /// Below the level, a shard would stop silently at the first command that is new to it.
    pub(super) fn require(&self, level: Level, who: &str) -> Result<()> {
        let mut lowest = 0;
        let reached = interrupt::wait_for(LEVEL_PATIENCE, || {
            let nodes = self.client.status().nodes;
            let of_shard = |shard| {
                nodes.iter().filter_map(|node| Some(node.shard(shard)?.feature_level)).max()
            };
            lowest = (0..self.client.shards()).filter_map(of_shard).min().unwrap_or(level.0.into());
            Ok((lowest >= level.0.into()).then_some(()))
        });
        reached?.with_context(|| {
            format!(
                "the cluster is at feature level {lowest}, and {who} needs {level}; \
                 the level rises once every node is up and runs this release"
            )
        })
    }

    /// Each shard's limit.
    pub(super) fn memory_bytes(&self) -> u64 {
        self.header.memory_bytes
    }

    /// The database with this number, if clients can select it.
    pub(super) fn database(&self, number: u64) -> Option<u8> {
        let count = if self.is_cluster { 1 } else { DATABASES };
        u8::try_from(number).ok().filter(|&number| usize::from(number) < count)
    }

    /// The start of a request.
    pub(super) fn header(&self, database: u8) -> Vec<u8> {
        Header { database, ..self.header }.to_bytes().into()
    }

    /// The cluster's time, by which keys expire, and not that of this host.
    pub(super) fn now_ms(&self) -> Result<i64> {
        let reply = self.query(0, Op::Time)?;
        let [seconds, micros] = Value::read(&mut replies(&reply, 1)?)?.into_array()?;
        Ok(seconds.integer()? * 1000 + micros.integer()? / 1000)
    }

    /// What these shards hold together.
    pub(super) fn usage(&self, shards: Range<u32>) -> Result<Usage> {
        let mut usage = Usage::default();
        for shard in shards {
            usage.add(replies(&self.query(shard, Op::Stats)?, 1)?);
        }
        Ok(usage)
    }

    fn query(&self, shard: u32, op: Op) -> Result<Reply> {
        let mut request = self.header(0);
        htring_kv::encode(&mut request, op, iter::empty());
        Ok(self.client.query(shard, &request).wait()?)
    }
}

/// Whether a command with these arguments can be sent at all.
pub(super) fn fits_a_request<'a>(args: impl ExactSizeIterator<Item = &'a [u8]>) -> bool {
    HEADER_BYTES + htring_kv::encoded_bytes(args) <= MAX_REQUEST_BYTES
}

/// Whether the store would refuse a command for its size, or for that of a name in it.
pub(super) fn is_too_large(command: &Command) -> bool {
    // The names of groups and consumers follow the subcommand and the key.
    let has_long_name = || command.args().skip(2).any(|arg| arg.len() > MAX_NAME_BYTES);
    !fits_a_request(command.args()) || command.name() == "xgroup" && has_long_name()
}

/// The replies to a request of so many commands, which must all have run.
pub(super) fn replies(reply: &Reply, commands: usize) -> Result<&[u8]> {
    let Answer { done, replies, .. } = Answer::parse(reply).context(MALFORMED)?;
    ensure!(done == commands, "the store ran {done} of {commands} commands: is a node too old?");
    Ok(replies)
}

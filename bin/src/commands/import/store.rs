//! The cluster's key-value store, as an import reaches it: through the native client.

use std::iter;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use htring_core::membership::Level;
use htring_io::{Client, MAX_REQUEST_BYTES, RedisMode, Reply};
use htring_kv::{
    Answer, DATABASES, HEADER_BYTES, Header, MAX_NAME_BYTES, MAX_REPLY_BYTES, Op, Usage,
};
use htring_rdb::Command;
use htring_resp::Protocol;

use crate::cli::connect::ClusterArgs;
use crate::cli::interrupt;

pub(super) const MALFORMED: &str = "the store's reply is malformed";
/// A cluster that has just been started or upgraded is about to raise its level.
const LEVEL_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Store {
    pub(super) client: Client,
    pub(super) is_cluster: bool,
    header: Header,
}

impl Store {
    pub(super) fn connect(cluster: &ClusterArgs) -> Result<Self> {
        let config = cluster.config()?;
        // An import is often a store's first writer, whose seed keys its hash function for good.
        let mut seed = [0; 16];
        getrandom::fill(&mut seed).map_err(std::io::Error::other)?;
        let header = Header {
            protocol: Protocol::Resp2,
            database: 0,
            reply_bytes: MAX_REPLY_BYTES as u32,
            memory_bytes: config.kv_memory_bytes(),
            seed,
        };
        let client = cluster.builder(&config).stop_on_failure(true).connect()?;
        let store = Self { client, is_cluster: config.redis_mode() == RedisMode::Cluster, header };
        // Unlike a status, a query waits for its shard to have a leader.
        store.usage(0..config.shards())?;
        store.require(Level::DATA_TYPES)?;
        Ok(store)
    }

    /// Below the level, a shard would stop silently at the first command that is new to it.
    fn require(&self, level: Level) -> Result<()> {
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
                "the cluster is at feature level {lowest}, and an import needs {level}; \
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
        // The lines that frame the two numbers start with a mark, and so are no numbers.
        let lines = replies(&reply, 1)?.split(u8::is_ascii_whitespace);
        match lines.filter_map(htring_resp::integer).collect::<Vec<_>>()[..] {
            [seconds, micros] => Ok(seconds * 1000 + micros / 1000),
            _ => bail!(MALFORMED),
        }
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

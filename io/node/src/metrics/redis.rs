//! The metrics of the Redis port.

use std::fmt;

use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};

use super::MICROS;
use crate::counters::{Sample, Spread};
use crate::service::ShardHandle;

/// One Redis port at one moment.
#[derive(Debug, Clone)]
#[allow(missing_docs, reason = "the table below has their meaning")]
pub struct RedisSample {
    pub connections: u64,
    pub max_connections: u64,
    pub blocked: u64,
    pub accepted: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// The calls of each command that has had any.
    pub commands: Vec<(String, u64)>,
    /// The error replies, by their codes.
    pub errors: Vec<(String, u64)>,
    /// How long each command has taken.
    pub micros: Spread,
}

pub(crate) type RedisSource = Box<dyn Fn() -> Option<RedisSample>>;

/// Has `source` called whenever the shard is sampled, between the turns of its tasks.
pub fn report_redis(shard: &ShardHandle, source: impl Fn() -> Option<RedisSample> + 'static) {
    shard.set_redis_source(Box::new(source));
}

type Plain = (&'static str, &'static str, MetricType, fn(&RedisSample) -> u64);

#[rustfmt::skip]
const PLAIN: &[Plain] = &[
    ("redis_connections", "Connections to the Redis port", Gauge, |it| it.connections),
    ("redis_connections_limit", "max_clients", Gauge, |it| it.max_connections),
    ("redis_blocked_connections", "Connections that wait in a blocking command", Gauge, |it| it.blocked),
    ("redis_accepted_connections", "Connections that the Redis port has taken", Counter, |it| it.accepted),
    ("redis_received_bytes", "Bytes read from Redis clients", Counter, |it| it.received_bytes),
    ("redis_sent_bytes", "Bytes written to Redis clients", Counter, |it| it.sent_bytes),
];

/// A counter's name, its help, its second label, and the counts by that.
type Labelled = (&'static str, &'static str, &'static str, fn(&RedisSample) -> &[(String, u64)]);

const LABELLED: &[Labelled] = &[
    ("redis_commands", "Commands that the Redis port has run", "command", |it| &it.commands),
    ("redis_errors", "Error replies of the Redis port", "code", |it| &it.errors),
];

pub(super) fn encode(out: &mut DescriptorEncoder, samples: &[Sample]) -> fmt::Result {
    let ports = || samples.iter().filter_map(|sample| Some((sample, sample.redis.as_ref()?)));
    for &(name, help, kind, value) in PLAIN {
        let mut family = out.encode_descriptor(name, help, None, kind)?;
        for (sample, port) in ports() {
            let labels = [("shard", sample.status.shard)];
            let mut series = family.encode_family(&labels)?;
            match kind {
                Gauge => series.encode_gauge(&value(port))?,
                _ => series.encode_counter::<NoLabelSet, _, u64>(&value(port), None)?,
            }
        }
    }
    for &(name, help, label, counts) in LABELLED {
        let mut family = out.encode_descriptor(name, help, None, Counter)?;
        for (sample, port) in ports() {
            for (value, count) in counts(port) {
                let labels = ([("shard", sample.status.shard)], [(label, value.as_str())]);
                family.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(count, None)?;
            }
        }
    }
    let about = ["redis_latency_seconds", "From reading a command to having its reply"];
    MICROS.encode(out, about, ports().map(|(sample, port)| (sample, &port.micros)))
}

//! The shards' samples as Prometheus metrics.

mod machine;
mod redis;
mod security;

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use htring_core::wire::status::ShardState;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::counters::{Sample, Spread};
use crate::security::Keyring;
pub(crate) use machine::Gauge;
pub(crate) use redis::RedisSource;
pub use redis::{RedisSample, report_redis};

pub(super) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The log belongs to the process, and so does this.
static DROPPED_LOG_LINES: AtomicU64 = AtomicU64::new(0);

/// Adds one to `htring_log_lines_dropped_total`.
pub fn count_dropped_log_line() {
    DROPPED_LOG_LINES.fetch_add(1, Ordering::Relaxed);
}

/// A name, its help, and where its value is.
type Plain = (&'static str, &'static str, fn(&Sample) -> u64);

#[rustfmt::skip]
const GAUGES: &[Plain] = &[
    ("ready", "1 if the shard is in step and has a leader", |it| is_ready(it).into()),
    ("stalled", "1 if the shard's thread does not answer, or its disk hangs", |it| is_stalled(it).into()),
    ("leader", "1 if this node leads the shard", |it| it.leads.into()),
    ("voting", "1 if this node counts in quorums", |it| it.status.voting.into()),
    ("acceptors", "How many nodes have a vote", |it| it.status.acceptors.len() as u64),
    ("multicast", "1 if batches reach this node by multicast", |it| (it.status.transport == "multicast").into()),
    ("lag_instances", "Decided instances that this node has yet to deliver", |it| it.report.lag),
    ("delivered_instances", "Instances that this node has delivered", |it| it.status.delivered),
    ("first_offset", "The first record that this node retains", |it| it.status.first_offset),
    ("next_offset", "The offset that the next record gets", |it| it.status.next_offset),
    ("epoch", "The membership's epoch", |it| it.status.epoch),
    ("feature_level", "The feature level that the shard is at", |it| it.status.feature_level.into()),
    ("disk_bytes", "The size of the shard's files", |it| it.status.disk_bytes),
    ("disk_free_bytes", "Free space under the data directory", |it| it.disk_free_bytes),
    ("disk_size_bytes", "The size of that file system", |it| it.disk_total_bytes),
    ("disk_full", "1 if so little is free that writes are refused", |it| it.is_disk_full.into()),
    ("redis_memory_limit_bytes", "max_memory", |it| it.config.as_ref().map_or(0, |it| it.kv_memory_bytes())),
    ("clients", "Client connections", |it| it.clients as u64),
    ("warnings", "Warnings in the shard's status", |it| it.status.warnings.len() as u64),
];

#[rustfmt::skip]
const COUNTERS: &[Plain] = &[
    ("requests", "Records and commands delivered", |it| it.counters.requests),
    ("request_bytes", "Bytes of records and commands delivered", |it| it.counters.request_bytes),
    ("synced_bytes", "Bytes written to the log", |it| it.counters.synced_bytes),
    ("repaired_fragments", "Lost datagrams that this node sent again", |it| it.counters.repaired_fragments),
    ("ring_skips", "Times that the token went past a late node", |it| it.counters.ring_skips),
    ("elections", "Times that this node stood for election", |it| it.counters.elections),
    ("peer_sent_bytes", "Bytes sent to peers over TCP", |it| it.counters.peer_sent_bytes),
    ("peer_received_bytes", "Bytes received from peers over TCP", |it| it.counters.peer_received_bytes),
    ("multicast_sent_bytes", "Bytes of datagrams sent", |it| it.counters.multicast_sent_bytes),
    ("multicast_received_bytes", "Bytes of datagrams received", |it| it.counters.multicast_received_bytes),
    ("multicast_errors", "Sends that the kernel refused", |it| it.counters.multicast_errors),
    ("messages_dropped", "Messages dropped because a peer's queue was full", |it| it.counters.messages_dropped),
    ("peer_connections_remade", "Connections to or from peers that were given up as stalled or damaged", |it| it.counters.connections_remade),
    ("peers_refused", "Connections to the peer port that did not pass the handshake", |it| it.counters.peers_refused),
    ("clients_refused", "Connections to the client port that were turned away", |it| it.counters.clients_refused),
    ("clients_dropped", "Stalled clients dropped to free memory", |it| it.counters.clients_dropped),
];

/// The upper bounds of the buckets, in the recorded unit, and how many of that make the base unit.
struct Scale(&'static [u64], f64);

#[rustfmt::skip]
const MICROS: Scale = Scale(&[
    100, 150, 200, 300, 500, 700, 1_000, 1_500, 2_000, 3_000, 5_000, 7_000, 10_000, 15_000, 20_000,
    30_000, 50_000, 100_000, 200_000, 500_000, 1_000_000, 5_000_000,
], 1e6);
const LONG_MICROS: Scale = Scale(&[10_000, 100_000, 1_000_000, 10_000_000, 100_000_000], 1e6);
const BYTES: Scale =
    Scale(&[1 << 8, 1 << 10, 1 << 12, 1 << 14, 1 << 16, 1 << 18, 1 << 20, 1 << 22], 1.0);

type Distribution = (&'static str, &'static str, Scale, fn(&Sample) -> &Spread);

#[rustfmt::skip]
const HISTOGRAMS: &[Distribution] = &[
    ("commit_latency_seconds", "From sealing one of this node's batches to delivering it", MICROS, |it| &it.counters.commit_micros),
    ("sync_latency_seconds", "One durable write to the log", MICROS, |it| &it.counters.sync_micros),
    ("snapshot_duration_seconds", "From beginning a snapshot until it is durable", LONG_MICROS, |it| &it.counters.snapshot_micros),
    ("batch_size_bytes", "The batches that this node sealed", BYTES, |it| &it.counters.batch_bytes),
];

pub(super) fn is_ready(sample: &Sample) -> bool {
    !sample.stuck && sample.status.state == ShardState::Serving && sample.status.leader.is_some()
}

fn is_stalled(sample: &Sample) -> bool {
    sample.stuck || sample.status.state == ShardState::Stalled
}

pub(super) fn render(samples: Vec<Sample>, keyring: Option<&Keyring>) -> String {
    let mut registry = Registry::with_prefix("htring");
    registry.register_collector(Box::new(Shards(samples)));
    if let Some(keyring) = keyring {
        registry.register_collector(Box::new(security::Figures::of(keyring)));
    }
    let mut out = String::new();
    text::encode(&mut out, &registry).expect("writing to memory cannot fail");
    out
}

#[derive(Debug)]
struct Shards(Vec<Sample>);

impl Collector for Shards {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        for (metrics, kind) in [(GAUGES, MetricType::Gauge), (COUNTERS, MetricType::Counter)] {
            for (name, help, value) in metrics {
                let mut family = out.encode_descriptor(name, help, None, kind)?;
                for sample in &self.0 {
                    let labels = [("shard", sample.status.shard)];
                    let mut series = family.encode_family(&labels)?;
                    match kind {
                        MetricType::Gauge => series.encode_gauge(&value(sample))?,
                        _ => series.encode_counter::<NoLabelSet, _, u64>(&value(sample), None)?,
                    }
                }
            }
        }
        for (name, help, scale, spread) in HISTOGRAMS {
            scale.encode(&mut out, [name, help], self.0.iter().map(|it| (it, spread(it))))?;
        }
        let help = "How far this node's clock is ahead of the median of the acceptors' clocks";
        let mut family =
            out.encode_descriptor("clock_skew_seconds", help, None, MetricType::Gauge)?;
        for Sample { status, report, .. } in &self.0 {
            let seconds = report.clock_ahead_micros as f64 / 1e6;
            family.encode_family(&[("shard", status.shard)])?.encode_gauge(&seconds)?;
        }
        redis::encode(&mut out, &self.0)?;
        machine::encode(&mut out, &self.0)?;
        let help = "Log lines that standard error did not take in time";
        out.encode_descriptor("log_lines_dropped", help, None, MetricType::Counter)?
            .encode_counter::<NoLabelSet, _, u64>(
                &DROPPED_LOG_LINES.load(Ordering::Relaxed),
                None,
            )?;
        let help = "Datagrams dropped before they were parsed";
        self.encode_by(
            &mut out,
            ["datagrams_dropped", help, "cause"],
            |Sample { dropped, .. }| {
                vec![
                    ("malformed", dropped.malformed),
                    ("unknown_sender", dropped.unknown_sender),
                    ("wrong_lan", dropped.wrong_lan),
                    ("unauthentic", dropped.unauthentic),
                ]
            },
        )?;
        let help = "Other events; their names may change between releases";
        self.encode_by(&mut out, ["events", help, "event"], |sample| {
            sample.counters.events.iter().map(|(&name, &count)| (name, count)).collect()
        })
    }
}

impl Shards {
    /// A counter with a second label.
    fn encode_by(
        &self,
        out: &mut DescriptorEncoder,
        [name, help, label]: [&str; 3],
        counts: fn(&Sample) -> Vec<(&'static str, u64)>,
    ) -> fmt::Result {
        let mut family = out.encode_descriptor(name, help, None, MetricType::Counter)?;
        for sample in &self.0 {
            for (value, count) in counts(sample) {
                let labels = ([("shard", sample.status.shard)], [(label, value)]);
                family
                    .encode_family(&labels)?
                    .encode_counter::<NoLabelSet, _, u64>(&count, None)?;
            }
        }
        Ok(())
    }
}

impl Scale {
    fn encode<'a>(
        &self,
        out: &mut DescriptorEncoder,
        [name, help]: [&str; 2],
        spreads: impl Iterator<Item = (&'a Sample, &'a Spread)>,
    ) -> fmt::Result {
        let mut family = out.encode_descriptor(name, help, None, MetricType::Histogram)?;
        for (sample, spread) in spreads {
            let (sum, count) = (spread.sum as f64 / self.1, spread.histogram.len());
            let labels = [("shard", sample.status.shard)];
            let mut series = family.encode_family(&labels)?;
            series.encode_histogram::<NoLabelSet>(sum, count, &self.buckets(spread), None)?;
        }
        Ok(())
    }

    /// Each bucket's bound, and how many values lie between it and the one before.
    fn buckets(&self, Spread { histogram, .. }: &Spread) -> Vec<(f64, u64)> {
        let bounded =
            self.0.iter().map(|&bound| (bound as f64 / self.1, histogram.count_between(0, bound)));
        let mut below = 0;
        let all = bounded.chain([(f64::INFINITY, histogram.len())]);
        all.map(|(bound, count)| (bound, count - std::mem::replace(&mut below, count))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_land_in_their_buckets_in_base_units() {
        let mut sample = Sample::default();
        sample.status.shard = 3;
        sample.dropped.unauthentic = 2;
        [250, 280, 9_000_000]
            .into_iter()
            .for_each(|micros| sample.counters.sync_micros.record(micros));
        let text = render(vec![sample], None);
        for line in [
            r#"htring_sync_latency_seconds_bucket{le="0.0002",shard="3"} 0"#,
            r#"htring_sync_latency_seconds_bucket{le="0.0003",shard="3"} 2"#,
            r#"htring_sync_latency_seconds_bucket{le="5.0",shard="3"} 2"#,
            r#"htring_sync_latency_seconds_bucket{le="+Inf",shard="3"} 3"#,
            r#"htring_sync_latency_seconds_sum{shard="3"} 9.00053"#,
            r#"htring_datagrams_dropped_total{shard="3",cause="unauthentic"} 2"#,
        ] {
            assert!(text.lines().any(|found| found == line), "{line} is not in\n{text}");
        }
    }
}

//! What one shard counts. Only its own thread touches this, and a scrape is sent a copy.

use std::collections::BTreeMap;
use std::sync::Arc;

use hdrhistogram::Histogram;
use htring_config::Config;
use htring_core::interface::{Event, Report};
use htring_core::wire::status::ShardStatus;
use htring_net::secure::Dropped;
use htring_shard::StoreEvent;

use crate::metrics::{Gauge, RedisSample};

#[derive(Debug, Clone, Default)]
pub(super) struct Counters {
    pub(super) commit_micros: Spread,
    pub(super) sync_micros: Spread,
    pub(super) snapshot_micros: Spread,
    pub(super) batch_bytes: Spread,
    pub(super) requests: u64,
    pub(super) request_bytes: u64,
    pub(super) synced_bytes: u64,
    pub(super) repaired_fragments: u64,
    pub(super) ring_skips: u64,
    pub(super) elections: u64,
    /// All other events, by name.
    pub(super) events: BTreeMap<&'static str, u64>,
    pub(super) peer_sent_bytes: u64,
    pub(super) peer_received_bytes: u64,
    pub(super) multicast_sent_bytes: u64,
    pub(super) multicast_received_bytes: u64,
    pub(super) multicast_errors: u64,
    pub(super) messages_dropped: u64,
    pub(super) connections_remade: u64,
    pub(super) peers_refused: u64,
    pub(super) clients_refused: u64,
    pub(super) clients_dropped: u64,
}

impl Counters {
    pub(super) fn record(&mut self, event: &Event) {
        match *event {
            Event::Committed { bytes, latency } => {
                self.batch_bytes.record(bytes as u64);
                self.commit_micros.record(latency.as_micros() as u64);
            }
            Event::Delivered { requests, bytes } => {
                self.requests += requests;
                self.request_bytes += bytes;
            }
            Event::Repaired { fragments } => self.repaired_fragments += fragments as u64,
            Event::Skipped { .. } => self.ring_skips += 1,
            Event::Campaigned { .. } => self.elections += 1,
            _ => self.count(event.name()),
        }
    }

    pub(super) fn record_store(&mut self, event: &StoreEvent) {
        match *event {
            StoreEvent::Synced { latency, bytes } => {
                self.sync_micros.record(latency.as_micros() as u64);
                self.synced_bytes += bytes as u64;
            }
            StoreEvent::SnapshotTaken { took, .. } => {
                self.snapshot_micros.record(took.as_micros() as u64);
                self.count(event.name());
            }
            _ => self.count(event.name()),
        }
    }

    fn count(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }
}

/// The values seen so far, each to within 1%.
#[derive(Debug, Clone)]
pub struct Spread {
    pub(super) histogram: Histogram<u64>,
    pub(super) sum: u64,
}

impl Default for Spread {
    fn default() -> Self {
        Self { histogram: Histogram::new_with_max(1 << 32, 2).expect("valid bounds"), sum: 0 }
    }
}

impl Spread {
    pub(super) fn record(&mut self, value: u64) {
        self.record_many(value, 1);
    }

    /// Adds `value` so many times.
    pub fn record_many(&mut self, value: u64, times: u64) {
        self.histogram.saturating_record_n(value, times);
        self.sum += value * times;
    }
}

/// One shard at one moment.
#[derive(Debug, Clone, Default)]
pub(super) struct Sample {
    pub(super) status: ShardStatus,
    pub(super) leads: bool,
    /// Its thread does not answer, so the rest is from an earlier moment.
    pub(super) stuck: bool,
    /// This node's id and the cluster file, once the shard has answered.
    pub(super) node: u32,
    pub(super) config: Option<Arc<Config>>,
    pub(super) report: Report,
    pub(super) disk_free_bytes: u64,
    pub(super) disk_total_bytes: u64,
    pub(super) is_disk_full: bool,
    /// `None` unless a state machine has told them.
    pub(super) gauges: Option<Vec<Gauge>>,
    /// If a Redis port runs on the shard's thread.
    pub(super) redis: Option<RedisSample>,
    pub(super) clients: usize,
    pub(super) dropped: Dropped,
    pub(super) counters: Counters,
}

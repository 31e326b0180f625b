//! The metrics of logins, TLS and reloads. They are the whole node's, and have no labels.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use crate::security::Keyring;

#[derive(Debug)]
pub(super) struct Figures {
    /// Each with its name and its help.
    counters: [(&'static str, &'static str, u64); 4],
    /// `None` without TLS.
    expiry: Option<SystemTime>,
}

impl Figures {
    pub(super) fn of(keyring: &Keyring) -> Self {
        let counters = [
            (
                "failed_logins",
                "Logins with a wrong user or password",
                keyring.failed_logins.count(),
            ),
            (
                "failed_tls_handshakes",
                "Connections that TLS turned away",
                keyring.failed_handshakes.count(),
            ),
            (
                "plain_connections",
                "Connections without TLS that a port with TLS took",
                keyring.plain_connections.load(Relaxed),
            ),
            (
                "failed_reloads",
                "Reloads that changed nothing",
                keyring.failed_reloads.load(Relaxed),
            ),
        ];
        Self { counters, expiry: keyring.current().tls.as_ref().map(|tls| tls.expires_at()) }
    }
}

impl Collector for Figures {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        for (name, help, count) in &self.counters {
            out.encode_descriptor(name, help, None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(count, None)?;
        }
        let name = "certificate_expiry_timestamp_seconds";
        let help = "When the node's certificate, or its authority's, expires";
        let mut gauge = out.encode_descriptor(name, help, None, MetricType::Gauge)?;
        self.expiry.map_or(Ok(()), |expiry| {
            let since_epoch = expiry.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            gauge.encode_gauge(&(since_epoch.as_secs() as i64))
        })
    }
}

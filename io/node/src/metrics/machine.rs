//! The gauges of the state machine. Their labels can hold what a user wrote.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;

use htring_core::Gauges;
use htring_core::text::escaped;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

use crate::counters::Sample;

const MAX_GAUGES: usize = 1000;
const MAX_LABEL_BYTES: usize = 128;

#[derive(Debug, Clone)]
pub(crate) struct Gauge {
    pub(crate) name: &'static str,
    help: &'static str,
    labels: Vec<(String, String)>,
    pub(crate) value: u64,
}

impl Gauge {
    /// Those that `tell` sets, unless it returns false.
    pub(crate) fn collect(tell: impl FnOnce(&mut Gauges) -> bool) -> Option<Vec<Self>> {
        let mut all = Vec::new();
        let has_told = tell(&mut Gauges::new(&mut |name, help, labels, value| {
            if all.len() < MAX_GAUGES {
                let labels = labels.iter().map(|(name, value)| (identifier(name), text(value)));
                all.push(Self { name, help, labels: labels.collect(), value });
            }
        }));
        has_told.then_some(all)
    }
}

/// One bad name would make Prometheus refuse all the node's metrics.
fn identifier(name: &str) -> String {
    name.replace(|c: char| !c.is_ascii_alphanumeric(), "_")
}

/// A long value ends with a hash of the whole, so that two do not become one.
fn text(value: &[u8]) -> String {
    let start = escaped(OsStr::from_bytes(&value[..value.len().min(MAX_LABEL_BYTES)]));
    if value.len() <= MAX_LABEL_BYTES {
        return start;
    }
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{start}...{:016x}", hasher.finish())
}

pub(super) fn encode(out: &mut DescriptorEncoder, samples: &[Sample]) -> fmt::Result {
    let mut families = BTreeMap::<_, Vec<_>>::new();
    for sample in samples {
        for gauge in sample.gauges.iter().flatten() {
            families.entry(identifier(gauge.name)).or_default().push((sample.status.shard, gauge));
        }
    }
    for (name, gauges) in families {
        let help = gauges[0].1.help.replace(['\n', '\\', '"'], " ");
        let mut family = out.encode_descriptor(&name, &help, None, MetricType::Gauge)?;
        for (shard, Gauge { labels, value, .. }) in gauges {
            let labels = [&[("shard".into(), shard.to_string())], &labels[..]].concat();
            family.encode_family(&labels)?.encode_gauge(value)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_stay_within_their_label_and_the_number_of_gauges_is_bounded() {
        let long = |end| [&[b'x'; 5000][..], &[end]].concat();
        let gauges = Gauge::collect(|gauges| {
            for key in [&b"a\"} 1\n\\\xff"[..], &long(1), &long(2)] {
                gauges.set("my lag", "One\nline", &[("key", key)], 7);
            }
            (0..2 * MAX_GAUGES).for_each(|_| gauges.set("other", "", &[], 0));
            true
        });
        assert_eq!(gauges.as_ref().unwrap().len(), MAX_GAUGES);
        let text = crate::metrics::render(vec![Sample { gauges, ..Sample::default() }], None);
        let lines: Vec<_> = text.lines().filter(|line| line.starts_with("htring_my_lag")).collect();
        assert_eq!(lines[0], r#"htring_my_lag{shard="0",key="a\"} 1\\n\\\\\\xFF"} 7"#);
        assert!(lines[1] != lines[2] && lines[2].len() < 2 * MAX_LABEL_BYTES);
    }
}

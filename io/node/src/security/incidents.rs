//! Failures that strangers can cause at will: all are counted, and few are logged.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const LOG_GAP: Duration = Duration::from_secs(10);

/// Those of one kind, on all of a node's ports.
#[derive(Default)]
pub(crate) struct Incidents {
    count: AtomicU64,
    /// When the next may be logged, in milliseconds since the node's start.
    quiet_until_ms: AtomicU64,
}

impl Incidents {
    pub(crate) fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub(super) fn report(&self, uptime: Duration, what: fmt::Arguments) {
        let count = self.count.fetch_add(1, Relaxed) + 1;
        let [now_ms, next_ms] = [uptime, uptime + LOG_GAP].map(|it| it.as_millis() as u64);
        let claim = |until_ms| (now_ms >= until_ms).then_some(next_ms);
        if self.quiet_until_ms.fetch_update(Relaxed, Relaxed, claim).is_ok() {
            tracing::warn!(
                "{what} ({count} since the start; at most one is logged every {LOG_GAP:?})"
            );
        }
    }
}

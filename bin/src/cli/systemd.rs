//! What a node tells systemd. Outside a unit of `Type=notify` all of this does nothing.

use std::time::{Duration, Instant};

use htring_io::Node;
use htring_node::NodeExt;
use sd_notify::NotifyState;

/// The node runs just as well if nobody listens.
fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

/// Says that the ports and files are open. It does not wait for a quorum, or the first node of a
/// cluster could not be started before the second.
pub(crate) fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(status)]);
}

/// [`ready`] must follow.
pub(crate) fn reloading() {
    let now = NotifyState::monotonic_usec_now();
    notify(&[NotifyState::Reloading].into_iter().chain(now).collect::<Vec<_>>());
}

pub(crate) fn stopping() {
    notify(&[NotifyState::Stopping]);
}

/// systemd restarts a node that stops feeding this.
pub(crate) struct Watchdog {
    /// `None` if the unit has no `WatchdogSec`.
    period: Option<Duration>,
    fed_at: Instant,
    /// Each shard's count of turns at that time.
    turns: Vec<u64>,
}

impl Watchdog {
    pub(crate) fn new(node: &Node) -> Self {
        let period = sd_notify::watchdog_enabled().map(|limit| limit / 4);
        Self { period, fed_at: Instant::now(), turns: node.turns() }
    }

    /// Feeds it if that is due, and every shard has taken a turn since the last time.
    pub(crate) fn tend(&mut self, node: &Node) {
        if self.period.is_some_and(|period| self.fed_at.elapsed() >= period) {
            let turns = node.turns();
            if turns.iter().zip(&self.turns).all(|(now, then)| now != then) {
                (self.fed_at, self.turns) = (Instant::now(), turns);
                notify(&[NotifyState::Watchdog]);
            }
        }
    }
}

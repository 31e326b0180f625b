//! The time that a leader puts into the log, which no single clock can move.
//!
//! It is the median of the voters' clocks. The log's time never goes back, so it can be ahead of
//! that median, after most clocks were wrong or were set back. It then goes on by the monotonic
//! clock, a little slowly so that the median catches up, and leases keep running out meanwhile.
//!
//! It owns the latest median and the log's time, each with the moment at which it was read. It only
//! suggests times: delivery is what makes them rise, so agreement does not rest on any clock. The
//! paper has no time.

use std::time::Duration;

use crate::interface::{Event, Outbox};
use crate::types::{Clock, Moment, Skew, Time};

/// A peer's reading arrives late, so this node's own is used if it is this close to the median.
const CLOSE: Duration = Duration::from_secs(1);

/// A clock is called wrong once it has been this far off, for a while. A node that was paused first
/// reads old heartbeats.
pub(crate) const TOLERANCE: Duration = Duration::from_secs(2);
const WRONG_AFTER: Duration = Duration::from_millis(500);

/// While the log's time is ahead, it loses one part in this many.
const SLEW: u32 = 64;

/// What some clock showed, at a moment of this node's monotonic clock.
#[derive(Debug, Clone, Copy, Default, Hash)]
pub(crate) struct Reading {
    pub(crate) time: Time,
    pub(crate) at: Moment,
}

impl Reading {
    fn as_of(self, now: Moment) -> Time {
        self.time.saturating_add(now - self.at)
    }
}

fn distance(one: Time, other: Time) -> Duration {
    Duration::from_micros(one.as_micros().abs_diff(other.as_micros()))
}

#[derive(Debug, Clone, Hash)]
pub(crate) struct ClusterClock {
    own: Clock,
    median: Reading,
    /// The log's time, as of the delivery that shows it furthest on.
    logged: Reading,
    /// The time of the last delivery.
    delivered: Time,
    /// How far the log says that its time is ahead for good.
    lead: Duration,
    wrong_since: Option<Moment>,
    warned: bool,
}

impl ClusterClock {
    pub(crate) fn new(own: Clock) -> Self {
        Self {
            own,
            median: Reading { time: own.wall, at: own.now },
            logged: Reading { time: Time::default(), at: own.now },
            delivered: Time::default(),
            lead: Duration::ZERO,
            wrong_since: None,
            warned: false,
        }
    }

    /// The driver's clocks. The monotonic one runs on while the process is paused.
    pub(crate) fn own(&self) -> Clock {
        self.own
    }

    pub(crate) fn advance(&mut self, own: Clock) {
        self.own = own;
    }

    pub(crate) fn follow_log(&mut self, time: Time, lead: Duration) {
        if time > self.log_time() {
            self.logged = Reading { time, at: self.own.now };
        }
        (self.delivered, self.lead) = (time, lead);
        self.hold_back(time.saturating_add(CLOSE));
    }

    /// The monotonic clock is one node's too: it runs fast while NTP slews it, and a VM's can jump.
    fn hold_back(&mut self, limit: Time) {
        if self.log_time() > limit {
            self.logged = Reading { time: limit, at: self.own.now };
        }
    }

    fn log_time(&self) -> Time {
        let elapsed = self.own.now - self.logged.at;
        self.logged.time.saturating_add(elapsed - elapsed / SLEW)
    }

    /// Takes the median of the voters' clocks, which `votes` says include this node's own.
    pub(crate) fn compare(
        &mut self,
        others: impl Iterator<Item = Reading>,
        votes: bool,
        out: &mut Outbox,
    ) {
        let Clock { now, wall } = self.own;
        let mut times: Vec<_> = others.map(|reading| reading.as_of(now)).collect();
        times.extend((votes || times.is_empty()).then_some(wall));
        times.sort_unstable();
        // Between two in the middle, the log decides.
        let middle = [times[(times.len() - 1) / 2], times[times.len() / 2]];
        let from_log = |time: &Time| distance(time.saturating_add(self.lead), self.log_time());
        let time = middle.into_iter().min_by_key(from_log).expect("two");
        self.median = Reading { time, at: now };
        if self.delivered <= self.agreed().saturating_add(CLOSE) {
            self.hold_back(self.delivered.max(self.agreed()));
        }

        let wrong = votes && distance(wall, time) >= TOLERANCE;
        self.wrong_since = wrong.then(|| self.wrong_since.unwrap_or(now));
        let skew = self.skew();
        if let Some(skew) = skew.filter(|_| !self.warned) {
            out.event(Event::WrongClock { skew });
        }
        self.warned = skew.is_some();
    }

    /// How far this node's clock is off, if it is wrong.
    pub(crate) fn skew(&self) -> Option<Skew> {
        let (Clock { now, wall }, since) = (self.own, self.wrong_since?);
        let median = self.median.as_of(now);
        (now - since >= WRONG_AFTER)
            .then(|| Skew { ahead: wall > median, by: distance(wall, median) })
    }

    /// The same of another node's clock.
    pub(crate) fn skew_of(&self, reading: Reading) -> Option<Skew> {
        let [time, median] = [reading, self.median].map(|it| it.as_of(self.own.now));
        Some(Skew { ahead: time > median, by: distance(time, median) })
            .filter(|skew| skew.by >= TOLERANCE)
    }

    /// How far this node's clock is ahead of the median, however little.
    pub(crate) fn ahead_micros(&self) -> i64 {
        self.own.wall.as_micros().wrapping_sub(self.median.as_of(self.own.now).as_micros()) as i64
    }

    /// What the cluster's time would be if the log were not ahead.
    pub(crate) fn agreed(&self) -> Time {
        let median = self.median.as_of(self.own.now);
        let real = if distance(self.own.wall, median) <= CLOSE { self.own.wall } else { median };
        real.saturating_add(self.lead)
    }

    pub(crate) fn now(&self) -> Time {
        self.agreed().max(self.log_time())
    }

    /// How far the cluster's time leads the clocks, beyond what the log says, if that matters.
    pub(crate) fn excess(&self) -> Option<Duration> {
        Some(distance(self.now(), self.agreed())).filter(|&excess| excess >= TOLERANCE)
    }
}

//! The node's rates and latencies over the last minutes, a point for each second.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::counters::{Sample, Spread};

const SPAN: Duration = Duration::from_secs(300);
/// A little under the thread's tick, which must not be missed by a hair.
const SPACING: Duration = Duration::from_millis(900);

/// The median and the 99th percentile in microseconds, if anything was measured.
type Latency = Option<[u64; 2]>;

/// The rates are those of a second.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub(super) struct Point {
    age_s: f64,
    has_new_leader: bool,
    requests: f64,
    request_bytes: f64,
    redis_commands: f64,
    commit: Latency,
    sync: Latency,
    redis: Latency,
}

#[derive(Default)]
pub(crate) struct History {
    points: VecDeque<(Instant, Point)>,
    /// The samples of the last point, but with each shard's latest leader.
    last: Option<(Instant, Vec<Sample>)>,
}

impl History {
    pub(crate) fn is_due(&self, now: Instant) -> bool {
        self.last.as_ref().is_none_or(|(at, _)| now - *at >= SPACING)
    }

    pub(crate) fn record(&mut self, now: Instant, mut samples: Vec<Sample>) {
        if let Some((then, before)) = self.last.take() {
            for (new, old) in samples.iter_mut().zip(&before) {
                new.status.leader = new.status.leader.or(old.status.leader);
            }
            self.points.push_back((now, Point::between(&before, &samples, now - then)));
        }
        while self.points.pop_front_if(|(at, _)| now - *at >= SPAN).is_some() {}
        self.last = Some((now, samples));
    }

    /// From the oldest.
    pub(super) fn points(&self) -> Vec<Point> {
        let Some(&(latest, _)) = self.points.back() else { return Vec::new() };
        let aged = |(at, point): &(Instant, Point)| Point {
            age_s: rounded((latest - *at).as_secs_f64()),
            ..point.clone()
        };
        self.points.iter().map(aged).collect()
    }
}

impl Point {
    fn between(before: &[Sample], after: &[Sample], time: Duration) -> Self {
        let pairs = || before.iter().zip(after);
        let rate = |count: fn(&Sample) -> u64| {
            let gain: u64 = pairs().map(|(old, new)| count(new).saturating_sub(count(old))).sum();
            rounded(gain as f64 / time.as_secs_f64())
        };
        let latency = |spread: fn(&Sample) -> Option<&Spread>| {
            let gains = pairs().filter_map(|(old, new)| gain(spread(old)?, spread(new)?));
            let all = gains.reduce(|all, one| all + one)?;
            Some([0.5, 0.99].map(|quantile| all.value_at_quantile(quantile)))
        };
        let is_new = |old: Option<u32>, new| old.is_some() && old != new;
        Self {
            age_s: 0.0,
            has_new_leader: pairs().any(|(old, new)| is_new(old.status.leader, new.status.leader)),
            requests: rate(|it| it.counters.requests),
            request_bytes: rate(|it| it.counters.request_bytes),
            redis_commands: rate(|it| it.redis.as_ref().map_or(0, |it| it.micros.histogram.len())),
            commit: latency(|it| Some(&it.counters.commit_micros)),
            sync: latency(|it| Some(&it.counters.sync_micros)),
            redis: latency(|it| Some(&it.redis.as_ref()?.micros)),
        }
    }
}

/// Further digits would double the size of the JSON.
fn rounded(number: f64) -> f64 {
    (number * 10.0).round() / 10.0
}

/// The values that have been added, if there are any.
fn gain(old: &Spread, new: &Spread) -> Option<Histogram<u64>> {
    let mut gain = (new.histogram.len() > old.histogram.len()).then(|| new.histogram.clone())?;
    gain.subtract(&old.histogram).ok().map(|()| gain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_holds_what_all_shards_did_since_the_one_before_and_old_points_go() {
        let (mut history, began) = (History::default(), Instant::now());
        let mut samples = vec![Sample::default(); 2];
        let mut record = |seconds, samples: &[Sample]| {
            history.record(began + Duration::from_secs(seconds), samples.to_vec());
            history.points()
        };
        samples[0].counters.sync_micros.record(9000);
        samples[0].status.leader = Some(1);
        assert_eq!(record(0, &samples), []);

        (samples[0].counters.requests, samples[1].counters.requests) = (10, 30);
        samples[0].counters.sync_micros.record(100);
        samples[1].counters.sync_micros.record(200);
        samples[0].status.leader = None;
        let Point { requests, sync, commit, has_new_leader, .. } = record(2, &samples)[0];
        assert_eq!((requests, sync, commit, has_new_leader), (20.0, Some([100, 200]), None, false));

        samples[0].status.leader = Some(2);
        assert!(record(3, &samples)[1].has_new_leader);
        let ages: Vec<_> = record(302, &samples).iter().map(|point| point.age_s).collect();
        assert_eq!(ages, [299.0, 0.0]);
    }
}

//! Asking the shards for their samples, and standing in for those that do not answer.

use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use htring_core::wire::status::ShardState;

use crate::counters::Sample;
use crate::metrics;
use crate::supervisor::{ShardRequest, Supervisor};

/// A shard that takes longer to answer counts as stuck.
const ANSWER_LIMIT: Duration = Duration::from_millis(900);

/// One for each of the node's shards, in order.
pub(super) struct Samples(Vec<Source>);

struct Source {
    latest: Sample,
    /// A stuck shard is not asked again, so questions never pile up for it.
    unanswered: Option<Receiver<Sample>>,
}

impl Source {
    /// A state machine that is in the middle of a command keeps its last gauges.
    fn update(&mut self, sample: Sample) {
        let gauges = sample.gauges.or(self.latest.gauges.take());
        (self.latest, self.unanswered) = (Sample { gauges, ..sample }, None);
    }
}

impl Samples {
    pub(super) fn new(supervisor: &Supervisor) -> Self {
        let source = |shard| {
            let mut latest = Sample::default();
            latest.status.shard = shard;
            Source { latest, unanswered: None }
        };
        Self(supervisor.mailboxes.iter().map(|mailbox| source(mailbox.shard)).collect())
    }

    /// A sample of every shard. That of a stuck one is its latest, marked as such.
    pub(super) fn take(&mut self, supervisor: &Supervisor) -> Vec<Sample> {
        let (deadline, mut asked) = (Instant::now() + ANSWER_LIMIT, Vec::new());
        for (source, mailbox) in self.0.iter_mut().zip(&supervisor.mailboxes) {
            match source.unanswered.as_ref().map(Receiver::try_recv) {
                Some(Err(mpsc::TryRecvError::Empty)) => continue,
                Some(Ok(late)) => source.update(late),
                _ => {}
            }
            let (sender, answer) = mpsc::channel();
            mailbox.post(ShardRequest::Report(sender));
            asked.push((source, answer));
        }
        for (source, answer) in asked {
            match answer.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(sample) => source.update(sample),
                Err(_) => {
                    (source.latest.stuck, source.latest.leads) = (true, false);
                    source.unanswered = Some(answer);
                }
            }
        }
        self.0.iter().map(|source| source.latest.clone()).collect()
    }
}

/// One line for each shard that is not alive or, with `must_serve`, not ready.
pub(super) fn troubles(
    samples: &[Sample],
    supervisor: &Supervisor,
    must_serve: bool,
) -> Vec<String> {
    let trouble = |sample: &Sample| match sample.status.state {
        _ if supervisor.is_stopping() => {
            (must_serve || supervisor.outcome().is_err()).then(|| "is stopping".into())
        }
        _ if sample.stuck => Some("does not answer".to_owned()),
        _ if !must_serve || metrics::is_ready(sample) => None,
        ShardState::Serving => Some("has no leader".into()),
        state => Some(format!("is {state}")),
    };
    let line = |it: &Sample| Some(format!("shard {} {}", it.status.shard, trouble(it)?));
    samples.iter().filter_map(line).collect()
}

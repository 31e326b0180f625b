//! Delivery: all the state that follows from the decided values, and from nothing else.
//!
//! It owns the log position, the time, the digest, the membership, the origins, the sessions and
//! the state machine.
//!
//! Invariants:
//!
//! - Instances are delivered one at a time, in order, each after the one before has been executed.
//! - Nodes that have delivered the same prefix have the same state. Only `ballot` may differ, since
//!   a value can be chosen in several ballots.
//!
//! In the paper this is the execution of Algorithm 2, lines 64 and 69, and the `learned_set` of
//! line 70.

mod execution;
mod origins;
mod sessions;
mod snapshot;

use std::task::Poll;
use std::time::Duration;

use crate::interface::Output;
use crate::state_machine::Wakes;

pub use execution::Budget;
use execution::{Answering, Execution, Step};
pub(crate) use origins::Origins;
use sessions::{Sessions, Verdict};
pub use snapshot::Restore;

use crate::archive::Archived;
use crate::blobs::{Awaited, Blobs, PageId, Reader};
use crate::interface::{AcceptedEntry, Event, Outbox};
use crate::membership::{Level, Membership};
use crate::state_machine::StateMachine;
use crate::types::{Ballot, ClientId, Instance, Origin, Time};
use crate::wire::batch::{Label, Operation};
use crate::wire::client::{Done, Outcome, Query};
use crate::wire::log::{Decision, Entry, LogPosition, Value, Vote};
use crate::wire::packed::Packed;

/// Each holds a frozen state and part of a reply. Further ones make the state machine wait.
const MAX_PARKED_QUERIES: usize = 16;

/// What the state machine is in the middle of. It does one thing at a time.
#[derive(Debug, Clone, Hash)]
enum Job {
    Execution(Execution),
    Answering(Answering),
}

/// What a job has come to.
pub(crate) enum Finished {
    /// The reply to each request batch of the instance that this node coordinated.
    Instance(Vec<Done>),
    Queries {
        answered_bytes: usize,
    },
}

#[derive(Debug, Clone, Hash)]
pub(crate) struct AppliedState<M> {
    log_position: LogPosition,
    time: Time,
    digest: u32,
    /// The highest ballot known to have decided something.
    ballot: Ballot,
    membership: Option<Membership>,
    origins: Origins,
    sessions: Sessions,
    machine: Option<M>,
    job: Option<Job>,
    /// The page of a blob for which the job has paused.
    awaited: Option<Awaited>,
    /// Queries that wait for a page while other jobs run, oldest first.
    parked: Vec<(Awaited, Answering)>,
}

impl<M: StateMachine> AppliedState<M> {
    pub(crate) fn new(machine: Option<M>) -> Self {
        Self {
            log_position: LogPosition::default(),
            time: Time::default(),
            digest: 0,
            ballot: Ballot::default(),
            membership: None,
            origins: Origins::default(),
            sessions: Sessions::default(),
            machine,
            job: None,
            awaited: None,
            parked: Vec::new(),
        }
    }

    pub(crate) fn log_position(&self) -> LogPosition {
        self.log_position
    }

    /// The next instance to deliver.
    pub(crate) fn delivered(&self) -> Instance {
        self.log_position.instance
    }

    pub(crate) fn time(&self) -> Time {
        self.time
    }

    pub(crate) fn digest(&self) -> u32 {
        self.digest
    }

    pub(crate) fn membership(&self) -> Option<&Membership> {
        self.membership.as_ref()
    }

    pub(crate) fn level(&self) -> Level {
        self.membership.as_ref().map_or(Level::FIRST, |membership| membership.level)
    }

    pub(crate) fn time_lead(&self) -> Duration {
        self.membership.as_ref().map_or(Duration::ZERO, |membership| membership.time_lead)
    }

    pub(crate) fn origins(&self) -> &Origins {
        &self.origins
    }

    pub(crate) fn has_machine(&self) -> bool {
        self.machine.is_some()
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.machine.as_ref()?.next_deadline()
    }

    /// No lower ballot may count on this node: it was overtaken, or its epoch is over.
    pub(crate) fn lowest_ballot(&self) -> Ballot {
        let epoch = self.membership.as_ref().map_or(0, |membership| membership.epoch);
        self.ballot.max(Ballot { epoch, ..Ballot::default() })
    }

    /// Whether the state machine has finished with all that was delivered, and with all queries.
    pub(crate) fn is_idle(&self) -> bool {
        self.job.is_none()
    }

    /// The state machine, unless it is in the middle of something.
    pub(crate) fn idle_machine(&self) -> Option<&M> {
        self.machine.as_ref().filter(|_| self.is_idle())
    }

    pub(crate) fn blobs(&self) -> Option<&Blobs> {
        self.machine.as_ref()?.blobs()
    }

    fn is_awaited(&self, awaited: Awaited) -> bool {
        self.blobs().is_some_and(|blobs| blobs.is_awaited(awaited))
    }

    /// Whether the job can do nothing until the driver has loaded a page.
    pub(crate) fn is_waiting(&self) -> bool {
        self.awaited.is_some_and(|awaited| self.is_awaited(awaited))
    }

    /// The page without which the log cannot be executed any further.
    pub(crate) fn needed_page(&self) -> Option<PageId> {
        let awaited = self.awaited.filter(|it| it.reader == Reader::Command && self.is_waiting());
        awaited.map(|awaited| awaited.page)
    }

    pub(crate) fn has_parked_queries(&self) -> bool {
        !self.parked.is_empty()
    }

    /// Makes a parked query that can go on the job, if there is one.
    pub(crate) fn unpark(&mut self) -> bool {
        assert!(self.is_idle());
        let ready = self.parked.iter().position(|&(awaited, _)| !self.is_awaited(awaited));
        self.job = ready.map(|at| Job::Answering(self.parked.remove(at).1));
        self.job.is_some()
    }

    /// Notes what the job has paused for, and puts it aside if others need not wait with it.
    fn pause(&mut self) {
        self.awaited = self.blobs().and_then(Blobs::take_awaited);
        let may_park = |awaited: &mut Awaited| {
            awaited.reader == Reader::FrozenQuery && self.parked.len() < MAX_PARKED_QUERIES
        };
        if let Some(awaited) = self.awaited.take_if(may_park) {
            let Some(Job::Answering(answering)) = self.job.take() else {
                unreachable!("only a query has a frozen state")
            };
            self.parked.push((awaited, answering.parked()));
        }
    }

    pub(crate) fn state_digest(&self) -> Option<u64> {
        assert!(self.is_idle());
        self.machine.as_ref()?.state_digest()
    }

    pub(crate) fn take_wakes(&mut self, out: &mut Outbox) {
        if let Some(machine) = &mut self.machine {
            machine.take_wakes(&mut Wakes::new(&mut |name| {
                out.push(Output::Wake(Some(name.to_vec())))
            }));
        }
    }

    /// Whether the commands can only shrink the state.
    pub(crate) fn frees_space(&self, commands: &Packed) -> bool {
        self.machine.as_ref().is_some_and(|it| commands.iter().all(|one| it.frees_space(one)))
    }

    /// Takes in the next instance, and leaves its commands and replies to [`resume`](Self::resume).
    /// `me` is owed the replies to its own batches.
    pub(crate) fn deliver(
        &mut self,
        accepted: AcceptedEntry,
        me: Origin,
        out: &mut Outbox,
    ) -> Entry {
        assert!(self.is_idle());
        let AcceptedEntry { vote: Vote { instance, ballot, value }, batches: at_hand } = accepted;
        assert_eq!(instance, self.delivered());
        let before = self.log_position;
        // Leaders' clocks differ, so it is delivery that makes the time rise, alike on all nodes.
        self.time = value.time.max(self.time.saturating_add(Duration::from_micros(1)));
        self.ballot = self.ballot.max(ballot);
        self.sessions.sweep(self.time);
        if let Some(machine) = &mut self.machine
            && machine.next_deadline().is_some_and(|deadline| deadline <= self.time)
        {
            machine.on_deadline(self.time);
        }

        let mut at_hand = at_hand.into_iter();
        let mut batches = Vec::with_capacity(value.batches.len());
        for &id in &value.batches {
            // After a change of leader an id can be decided twice, or ahead of its predecessor.
            if self.origins.admit(id) {
                batches.push(
                    at_hand.find(|batch| batch.id() == id).expect("an accepted entry is whole"),
                );
            } else {
                out.event(Event::BatchSkipped {});
            }
        }

        let (mut skipped, mut position, mut requests) = (Vec::new(), 0, 0);
        let mut execution = Execution::default();
        for batch in &batches {
            for (label, packed) in batch.request_batches() {
                let count = packed.count();
                let (ran, step) = self.take_request_batch(label, packed, out);
                if ran {
                    requests += u64::from(count);
                } else {
                    skipped.push(position);
                }
                execution.push(label, step, batch.id().origin == me);
                position += 1;
            }
        }
        assert!(
            self.log_position.offset.0 - before.offset.0 <= requests,
            "only requests that ran take offsets"
        );
        self.job = Some(Job::Execution(execution));
        out.event(Event::Delivered { requests, bytes: self.log_position.bytes - before.bytes });

        if let Some(next) = &value.change {
            self.change_membership(next);
        }
        self.log_position.instance = instance.next();
        let value =
            Value { time: self.time, batches: batches.iter().map(|b| b.id()).collect(), ..value };
        let mut decision =
            Decision { before, after: self.log_position, ballot, value, skipped, digest: 0 };
        self.digest = chain(self.digest, &decision, batches.iter().map(|b| b.frame().checksum()));
        decision.digest = self.digest;
        Entry { decision, batches }
    }

    fn change_membership(&mut self, next: &Membership) {
        if self.membership.as_ref().is_some_and(|last| last.cluster != next.cluster) {
            // A restored cluster lacks the writes after its backup, which old sessions count as
            // done.
            self.sessions.expire_all();
        }
        if next.time_lead != self.time_lead()
            && let Some(machine) = &mut self.machine
        {
            machine.on_clock_aligned(next.time_lead);
        }
        self.membership = Some(next.clone());
        self.tell_level();
    }

    fn tell_level(&mut self) {
        let level = self.level();
        self.machine.iter_mut().for_each(|machine| machine.on_feature_level(level.0));
    }

    /// Returns whether the request batch runs, and what is left to do for it.
    fn take_request_batch(
        &mut self,
        label: Label,
        requests: Packed,
        out: &mut Outbox,
    ) -> (bool, Step) {
        if label.operation == Operation::Open {
            let salt = if self.level() >= Level::PRIVATE_SESSIONS { label.session.0 } else { 0 };
            return (true, Step::Reply(Outcome::Opened(self.sessions.open(self.time, salt))));
        }
        match self.sessions.judge(self.time, label) {
            Verdict::Run => self.log_position.bytes += requests.bytes().len() as u64,
            Verdict::Repeat => {
                out.event(Event::RequestBatchRepeated {});
                return (false, Step::Recall);
            }
            Verdict::Skip(outcome) => {
                if outcome == Outcome::Expired {
                    out.event(Event::SessionExpired {});
                }
                return (false, Step::Reply(outcome));
            }
        }
        let step = match label.operation {
            Operation::Execute if self.has_machine() => Step::Execute(requests),
            Operation::Execute => Step::Remember(Outcome::Forgotten),
            _ => {
                assert_eq!(label.operation, Operation::Append);
                let first = self.log_position.offset;
                self.log_position.offset.0 += u64::from(requests.count());
                Step::Remember(Outcome::Appended(first))
            }
        };
        (true, step)
    }

    /// Leaves a client's queries to [`resume`](Self::resume), as of the leader's `clock`.
    pub(crate) fn answer(&mut self, clock: Time, client: ClientId, query: Query) {
        assert!(self.is_idle());
        assert!(self.has_machine(), "a node without a state machine refuses queries");
        // Only the log may pass a deadline. Otherwise a node with a slow clock could undo it.
        let limit = self.next_deadline().map_or(u64::MAX, |at| at.as_micros().saturating_sub(1));
        let now = self.time.max(clock.min(Time::from_micros(limit)));
        self.job = Some(Job::Answering(Answering::new(client, query, now)));
    }

    /// Works on the job, if there is one, for as long as the budget lasts.
    pub(crate) fn resume(&mut self, budget: &mut Budget, out: &mut Outbox) -> Option<Finished> {
        if self.is_waiting() {
            return None;
        }
        let poll = match self.job.as_mut()? {
            Job::Execution(execution) => execution
                .resume(self.time, (&mut self.machine, &mut self.sessions), budget)
                .map(Finished::Instance),
            Job::Answering(answering) => {
                let machine = self.machine.as_mut().expect("only a replica takes queries");
                let poll = answering.resume(machine, budget, out);
                poll.map(|answered_bytes| Finished::Queries { answered_bytes })
            }
        };
        let Poll::Ready(finished) = poll else {
            self.pause();
            return None;
        };
        (self.job, self.awaited) = (None, None);
        Some(finished)
    }

    /// Ends this state, which a snapshot replaces.
    pub(crate) fn abandon(self, out: &mut Outbox) {
        if let Some(Job::Answering(answering)) = self.job {
            answering.abandon(out);
        }
        self.parked.into_iter().for_each(|(_, answering)| answering.abandon(out));
    }
}

/// Extends the digest by one decision. It leaves out the ballot, on which nodes may differ.
fn chain(digest: u32, decision: &Decision, checksums: impl Iterator<Item = u32>) -> u32 {
    let Decision { after, value, skipped, .. } = decision;
    let mut bytes = Vec::with_capacity(64);
    for word in [after.instance.0, after.offset.0, after.bytes, value.time.as_micros()] {
        bytes.extend_from_slice(&word.to_le_bytes());
    }
    for word in checksums.chain(skipped.iter().copied()) {
        bytes.extend_from_slice(&word.to_le_bytes());
    }
    if let Some(membership) = &value.change {
        membership.archive_to(&mut bytes);
    }
    let mut hasher = crc32fast::Hasher::new_with_initial(digest);
    hasher.update(&bytes);
    hasher.finalize()
}

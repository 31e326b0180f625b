//! The state machine's work on one instance or one client's queries, which can pause and go on.
//!
//! What a request batch does to the log and the sessions is settled at delivery. Only the commands
//! and their replies are left for here, so a slow command never keeps the node from voting.
//!
//! A job owns the steps that are left and the replies so far, which are bounded. Steps run in log
//! order, and where the work pauses has no effect on the state. In the paper this is Algorithm 2,
//! lines 64 and 69.

use std::collections::VecDeque;
use std::task::Poll;

use super::sessions::Sessions;
use crate::interface::Outbox;
use crate::state_machine::StateMachine;
use crate::types::{ClientId, Time};
use crate::wire::batch::Label;
use crate::wire::client::{Done, MAX_REPLY_BYTES, Outcome, Query, Refusal};
use crate::wire::packed::{PREFIX_BYTES, Packed, Packer};

/// Once the answers to one [`Query`] hold this much, the client must ask for the rest again.
const ANSWER_BYTES: usize = 1 << 20;

/// Small commands can have large replies. Past this much in one instance, clients must ask again,
/// and get what their sessions have kept.
const INSTANCE_REPLY_BYTES: usize = 2 * MAX_REPLY_BYTES;

/// Reading the clock costs a tenth of a small command.
const COMMANDS_PER_LOOK: u32 = 8;

/// How long the state machine may work in this turn. The driver has the clock.
pub struct Budget<'a> {
    is_late: &'a dyn Fn() -> bool,
    commands: u32,
    spent: bool,
}

impl<'a> Budget<'a> {
    /// It lasts until `is_late` says so, or a command asks for another slice.
    pub fn until(is_late: &'a dyn Fn() -> bool) -> Self {
        Self { is_late, commands: 0, spent: false }
    }

    /// It allows no work at all.
    pub fn none() -> Self {
        Self { spent: true, ..Self::until(&|| true) }
    }

    /// Runs a slice of a command, if there is time.
    fn run(&mut self, slice: impl FnOnce() -> Poll<()>) -> Poll<()> {
        if self.spent {
            return Poll::Pending;
        }
        let poll = slice();
        self.commands += 1;
        self.spent = poll.is_pending()
            || (self.commands.is_multiple_of(COMMANDS_PER_LOOK) && (self.is_late)());
        poll
    }
}

/// What is left to do for a delivered request batch.
#[derive(Debug, Clone, Hash)]
pub(super) enum Step {
    /// Run the commands that are left.
    Execute(Packed),
    /// Keep this outcome for a repeat.
    Remember(Outcome),
    /// Find the reply that the first attempt got.
    Recall,
    Reply(Outcome),
}

/// The replies to one request batch so far.
#[derive(Debug, Clone, Default, Hash)]
struct Replies {
    finished: Packer,
    current: Vec<u8>,
    /// One did not fit, so it and all later ones are left out.
    overflowed: bool,
}

impl Replies {
    fn end_current(&mut self) {
        self.overflowed |= self.finished.size_bytes() + self.current.len() > MAX_REPLY_BYTES;
        if !self.overflowed {
            self.finished.push(&self.current);
        }
        assert!(self.finished.size_bytes() <= MAX_REPLY_BYTES + PREFIX_BYTES);
        self.current.clear();
    }
}

/// The request batches of the instance that was delivered last.
#[derive(Debug, Clone, Default, Hash)]
pub(super) struct Execution {
    /// Each with whether this node coordinated it, and so owes the reply.
    steps: VecDeque<(Label, Step, bool)>,
    replies: Replies,
    owed: Vec<Done>,
    owed_bytes: usize,
}

impl Execution {
    pub(super) fn push(&mut self, label: Label, step: Step, owed: bool) {
        self.steps.push_back((label, step, owed));
    }

    /// Gives the replies that this node owes, once all request batches have run.
    pub(super) fn resume(
        &mut self,
        now: Time,
        (machine, sessions): (&mut Option<impl StateMachine>, &mut Sessions),
        budget: &mut Budget,
    ) -> Poll<Vec<Done>> {
        while let Some((label, step, owed)) = self.steps.front_mut() {
            let done = |outcome, replies| Done { sequence: label.sequence, outcome, replies };
            let done = match step {
                Step::Execute(commands) => {
                    let machine = machine.as_mut().expect("only a replica executes");
                    let replies =
                        std::task::ready!(apply(machine, now, commands, &mut self.replies, budget));
                    sessions.remember(label.session, done(Outcome::Executed, replies))
                }
                Step::Remember(outcome) => {
                    sessions.remember(label.session, done(*outcome, Packed::default()))
                }
                Step::Recall => {
                    sessions.recall(*label).unwrap_or(done(Outcome::Forgotten, Packed::default()))
                }
                Step::Reply(outcome) => done(*outcome, Packed::default()),
            };
            if *owed {
                self.owed_bytes += done.replies.bytes().len();
                let retry = Done { outcome: Outcome::Retry, replies: Packed::default(), ..done };
                self.owed.push(if self.owed_bytes <= INSTANCE_REPLY_BYTES { done } else { retry });
            }
            self.steps.pop_front();
        }
        assert!(self.replies.current.is_empty(), "no command is left half done");
        assert_eq!(self.replies.finished.count(), 0, "every reply went to its request batch");
        Poll::Ready(std::mem::take(&mut self.owed))
    }
}

/// Runs `commands`, and leaves in it those that it did not get to.
fn apply(
    machine: &mut impl StateMachine,
    now: Time,
    commands: &mut Packed,
    replies: &mut Replies,
    budget: &mut Budget,
) -> Poll<Packed> {
    let paused_at = commands.iter().position(|command| {
        let poll = budget.run(|| machine.apply_slice(now, command, &mut replies.current));
        poll.map(|()| replies.end_current()).is_pending()
    });
    match paused_at {
        Some(index) => {
            *commands = commands.skip(index as u32);
            Poll::Pending
        }
        None => Poll::Ready(std::mem::take(replies).finished.finish()),
    }
}

/// A request batch of queries that is being answered.
#[derive(Debug, Clone, Hash)]
pub(super) struct Answering {
    client: ClientId,
    /// With the queries that are left.
    query: Query,
    now: Time,
    replies: Replies,
}

impl Answering {
    pub(super) fn new(client: ClientId, query: Query, now: Time) -> Self {
        Self { client, query, now, replies: Replies::default() }
    }

    /// Leaves the queries after the current one for the client to ask again, since the state and
    /// its time will have moved on.
    pub(super) fn parked(mut self) -> Self {
        self.query.queries = self.query.queries.iter().take(1).collect();
        self
    }

    /// Answers the first few queries, and replies to the client. Gives the size of the answers.
    pub(super) fn resume(
        &mut self,
        machine: &mut impl StateMachine,
        budget: &mut Budget,
        out: &mut Outbox,
    ) -> Poll<usize> {
        let Self { now, replies, .. } = self;
        for (index, query) in self.query.queries.clone().iter().enumerate() {
            if budget.run(|| machine.query_slice(*now, query, &mut replies.current)).is_pending() {
                self.query.queries = self.query.queries.skip(index as u32);
                return Poll::Pending;
            }
            replies.end_current();
            if replies.overflowed || replies.finished.size_bytes() >= ANSWER_BYTES {
                break;
            }
        }
        let Replies { finished, overflowed, .. } = std::mem::take(replies);
        let bytes = finished.size_bytes();
        let outcome = match finished.count() {
            0 if overflowed => Outcome::Refused(Refusal::TooLarge),
            _ => Outcome::Answered,
        };
        let sequence = self.query.sequence;
        out.reply(self.client, Done { sequence, outcome, replies: finished.finish() });
        Poll::Ready(bytes)
    }

    /// Has the client ask again.
    pub(super) fn abandon(self, out: &mut Outbox) {
        out.conclude(self.client, self.query.sequence, Outcome::Retry);
    }
}

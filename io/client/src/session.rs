//! Carries the request batches of one queue through a session.

use std::sync::Arc;
use std::time::Duration;

use htring_core::pipeline::{Cause, Kind, Move, Pipeline, Settings, Success};
use htring_core::types::Moment;
use htring_core::wire::client::{Done, Outcome, Refusal, Response};

use crate::Error;
use crate::error::printable;
use crate::link::{Event, Link};
use crate::pending::{Answer, Promise};
use crate::queue::{Demand, Queue};

/// With this many request batches in flight, the open one fills until one of them is answered.
const EAGER_REQUEST_BATCHES: usize = 4;

/// With this much in flight, full request batches wait too.
const WINDOW_REQUEST_BATCHES: usize = 32;
const WINDOW_BYTES: usize = 12 << 20;

struct Ticket {
    kind: Kind,
    promise: Promise,
    cost_bytes: usize,
}

pub(super) struct Session {
    pub(super) link: Link,
    queue: Arc<Queue>,
    pipeline: Pipeline<Ticket>,
    timeout: Duration,
    /// How many of the pipeline's request batches are queries.
    queries: usize,
    /// Since when the node has owed a response, and given none.
    owed_since: Moment,
    /// The latest refusal that a node has put into words of its own.
    explained: Option<(Refusal, String)>,
}

impl Session {
    pub(super) fn new(
        link: Link,
        queue: Arc<Queue>,
        timeout: Duration,
        stop_on_failure: bool,
    ) -> Self {
        let pipeline =
            Pipeline::new(Settings { timeout, stop_on_failure, nodes: link.node_count() });
        let (owed_since, explained) = Default::default();
        Self { link, queue, pipeline, timeout, queries: 0, owed_since, explained }
    }

    /// Does all that can be done now. Returns when to come back, if anything is pending.
    pub(super) fn serve(&mut self, now: Moment) -> Option<Moment> {
        loop {
            self.fill(now);
            while let Some(event) = self.link.poll(now, self.is_busy()) {
                self.handle(now, event);
                self.fill(now);
            }
            while let Some(request) = self.pipeline.poll_request(now) {
                self.link.send(request);
            }
            if self.link.flush() && self.check_deadlines(now) {
                break;
            }
        }
        if !self.is_busy() {
            self.link.settle();
        }
        self.is_busy().then(|| self.link.next_poll(now))
    }

    fn is_busy(&self) -> bool {
        self.pipeline.pending_request_batches() > 0
    }

    fn demand(&self) -> Demand {
        match self.pipeline.pending_request_batches() {
            0 => Demand::Any,
            WINDOW_REQUEST_BATCHES.. => Demand::Nothing,
            _ if self.pipeline.pending_bytes() >= WINDOW_BYTES => Demand::Nothing,
            // A query travels alone, so a request batch next to one may as well go on filling.
            ..EAGER_REQUEST_BATCHES if self.queries == 0 => Demand::Writes,
            // Handing a small one over costs nothing there, and the coordinator joins them.
            _ if self.queries == 0 && self.link.is_direct() => Demand::Writes,
            _ => Demand::Closed,
        }
    }

    fn fill(&mut self, now: Moment) {
        while let Some(request_batch) = self.queue.take(self.demand()) {
            if !self.is_busy() {
                self.owed_since = now;
            }
            let (kind, cost_bytes) = (request_batch.kind, request_batch.cost_bytes());
            self.queries += usize::from(kind == Kind::Query);
            let ticket = Ticket { kind, promise: request_batch.promise, cost_bytes };
            self.pipeline.push(now, kind, request_batch.requests.finish(), ticket);
            self.report(None);
        }
    }

    fn handle(&mut self, now: Moment, event: Event) {
        match event {
            Event::Up => {
                self.pipeline.connected(now);
                self.owed_since = now;
            }
            Event::Down => self.pipeline.disconnected(),
            Event::Rejected(error) => {
                self.pipeline.abandon(now);
                self.report(Some(&error));
                self.queue.refuse_waiting(&error);
            }
            Event::Response(Response::Done(done)) => self.handle_done(now, done),
            Event::Response(Response::Alive(_)) => {}
            Event::Response(_) => {
                self.pipeline.disconnected();
                self.link.leave(now, Answer::mismatch());
            }
        }
    }

    fn handle_done(&mut self, now: Moment, done: Done) {
        let outcome = done.outcome;
        self.owed_since = now;
        if let Outcome::Refused(refusal) = outcome {
            let words = done.replies.iter().next().map(String::from_utf8_lossy);
            self.explained = words.map(|words| (refusal, printable(&words)));
        }
        match (self.pipeline.handle(now, done), outcome) {
            (Ok(()), Outcome::Opened(_)) => {}
            (Ok(()), _) => self.link.settle(),
            (Err(Move), Outcome::Refused(refusal)) => self.link.leave(now, self.explain(refusal)),
            (Err(Move), Outcome::Expired) => self.link.leave(now, "the session has expired"),
            (Err(Move), _) => self.link.leave(now, "it cannot tell what became of a request"),
        }
        self.report(None);
    }

    fn explain(&self, refusal: Refusal) -> String {
        let explained = self.explained.clone().filter(|(latest, _)| *latest == refusal);
        explained.map_or_else(|| refusal.to_string(), |(_, words)| words)
    }

    /// Returns whether all is as it was.
    fn check_deadlines(&mut self, now: Moment) -> bool {
        if self.link.take_heard() {
            self.pipeline.heard(now);
        }
        let was_busy = self.is_busy();
        let moved = self.pipeline.tick(now).is_err();
        let timed_out = was_busy && !self.is_busy();
        if timed_out && let Some(error) = self.report(None) {
            // They have waited too, and would otherwise wait a whole timeout more.
            self.queue.refuse_waiting(&error);
        }
        if moved {
            self.link.leave(now, "it does not answer");
        }
        let stuck = self.is_busy() && self.link.is_stuck(now - self.owed_since, self.timeout);
        if stuck {
            self.pipeline.disconnected();
            self.link.leave(now, "it does not finish a request");
        }
        !moved && !timed_out && !stuck
    }

    /// Tells callers of the request batches that have finished. Returns the last failure, as a
    /// refusal.
    fn report(&mut self, cause: Option<&Error>) -> Option<Error> {
        let mut last_failure = None;
        while let Some((ticket, result)) = self.pipeline.poll_done() {
            self.queries -= usize::from(ticket.kind == Kind::Query);
            self.queue.release(ticket.cost_bytes);
            ticket.promise.settle(match result {
                Ok(Success::Appended(first)) => Ok(Answer::Appended(first.0)),
                Ok(Success::Replies(replies)) => Ok(Answer::replies(&replies)),
                Err(failure) => {
                    let error = cause.cloned().unwrap_or_else(|| match failure.cause {
                        Cause::Timeout => Error::refused(self.link.explain_timeout(self.timeout)),
                        Cause::Refusal(refusal @ Refusal::Denied) => {
                            Error::invalid(self.explain(refusal))
                        }
                        Cause::Refusal(refusal) => Error::refused(self.explain(refusal)),
                        cause => Error::refused(cause),
                    });
                    Err(last_failure.insert(error).clone().in_doubt(failure.unknown))
                }
            });
        }
        last_failure
    }
}

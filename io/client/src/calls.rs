//! Requests that are harmless to repeat, and so need no session: reads, copies, status and
//! membership.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use htring_core::membership::Change;
use htring_core::pipeline::SILENCE;
use htring_core::types::{ClusterId, Moment};
use htring_core::wire::client::{ChangeMembers, GetStatus, Read, Records, Request, Response};
use htring_core::wire::peer::{FetchBlob, FetchEntries, FetchPage};
use htring_core::wire::status::ShardStatus;

use crate::Error;
use crate::cursor::parse_history;
use crate::error::printable;
use crate::link::{Event, Link};
use crate::pending::{Answer, Promise};

/// A long wait is made of rounds, so that a node which has lost its quorum is noticed, and a read
/// that nobody awaits any more does not linger on it.
const MAX_ROUND: Duration = Duration::from_secs(1);

/// Looking at every call on every event would be quadratic with thousands of waiting reads.
const SWEEP: Duration = Duration::from_millis(25);

/// The id of the request for the node's [`History`]. No call gets this far.
const HISTORY_ID: u64 = u64::MAX;

/// What is known of the history of the node at the other end.
///
/// A restored node has the old history until its new cluster has formed, and then never another
/// while a connection lasts. So its status is asked for once, after it has answered a fresh read.
enum History {
    /// Holds the answers that wait for the status, which is on its way if there are any.
    Unknown(Vec<Records>),
    /// Nodes of the first release do not tell.
    Known(Option<ClusterId>),
}

pub(super) enum Ask {
    /// `wait` takes the place of `wait_ms`.
    Read {
        read: Read,
        wait: Duration,
        with_history: bool,
    },
    /// Goes to one node, once: that it fails is the answer.
    Status,
    Change(Change),
    Entries(FetchEntries),
    Page(FetchPage),
    Blob(FetchBlob),
}

struct Call {
    ask: Ask,
    promise: Promise,
    began: Moment,
    deadline: Moment,
    attempts: u32,
    sent_at: Moment,
}

impl Call {
    fn request(&mut self, id: u64, now: Moment, round: Duration, history: &History) -> Request {
        (self.attempts, self.sent_at) = (self.attempts + 1, now);
        match &self.ask {
            Ask::Read { read, wait, with_history } => {
                let left = wait.saturating_sub(now - self.began).min(round);
                let wait_ms = left.as_micros().div_ceil(1000) as u32;
                let fresh = read.fresh || *with_history && matches!(history, History::Unknown(_));
                Read { id, wait_ms, fresh, ..read.clone() }.into()
            }
            Ask::Status => GetStatus { id }.into(),
            Ask::Change(change) => ChangeMembers { id, change: change.clone() }.into(),
            Ask::Entries(fetch) => FetchEntries { id, ..fetch.clone() }.into(),
            Ask::Page(fetch) => FetchPage { id, ..fetch.clone() }.into(),
            Ask::Blob(fetch) => FetchBlob { id, ..fetch.clone() }.into(),
        }
    }

    /// Whether this is a read that has found nothing yet and has time left.
    fn waits_on(&self, now: Moment, answer: &Records) -> bool {
        let Ask::Read { read, wait, .. } = &self.ask else { return false };
        now - self.began < *wait
            && read.max_records > 0
            && answer.records.count() == 0
            && answer.offset >= answer.first
            && read.until_time.is_none_or(|time| answer.watermark < time)
    }

    /// Fails the call, of whose attempts `void` are known to have done nothing.
    fn fail(&self, error: Error, void: u32) {
        let doubt = matches!(self.ask, Ask::Change(_)) && self.attempts > void;
        self.promise.settle(Err(error.in_doubt(doubt)));
    }
}

pub(super) struct Calls {
    pub(super) link: Link,
    timeout: Duration,
    calls: BTreeMap<u64, Call>,
    next_id: u64,
    /// The calls from this id on have not been sent on this connection.
    unsent: u64,
    heard_at: Moment,
    swept_at: Moment,
    history: History,
}

impl Calls {
    pub(super) fn new(link: Link, timeout: Duration) -> Self {
        let (heard_at, swept_at) = Default::default();
        let (calls, history) = (BTreeMap::new(), History::Unknown(Vec::new()));
        Self { link, timeout, calls, next_id: 0, unsent: 0, heard_at, swept_at, history }
    }

    pub(super) fn push(&mut self, now: Moment, ask: Ask, promise: Promise) {
        if self.calls.is_empty() {
            self.heard_at = now;
        }
        let deadline = now + self.timeout;
        self.insert(Call { ask, promise, began: now, deadline, attempts: 0, sent_at: now });
    }

    fn insert(&mut self, call: Call) {
        self.calls.insert(self.next_id, call);
        self.next_id += 1;
    }

    /// Does all that can be done now. Returns when to come back, if anything is pending.
    pub(super) fn serve(&mut self, now: Moment) -> Option<Moment> {
        loop {
            while let Some(event) = self.link.poll(now, !self.calls.is_empty()) {
                self.handle(now, event);
            }
            if self.link.is_up() {
                let round = MAX_ROUND.min(self.timeout / 4);
                for (&id, call) in self.calls.range_mut(self.unsent..) {
                    self.link.send(call.request(id, now, round, &self.history));
                }
                self.unsent = self.next_id;
            }
            if self.link.flush() {
                break;
            }
        }
        self.check_deadlines(now);
        if self.calls.is_empty() {
            self.link.settle();
        }
        (!self.calls.is_empty()).then(|| self.link.next_poll(now))
    }

    fn check_deadlines(&mut self, now: Moment) {
        if self.link.take_heard() {
            self.heard_at = now;
        }
        if now - self.swept_at < SWEEP {
            return;
        }
        self.swept_at = now;
        self.calls.retain(|_, call| {
            if now >= call.deadline {
                call.fail(Error::refused(self.link.explain_timeout(self.timeout)), 0);
            }
            now < call.deadline && call.promise.is_awaited()
        });
        if self.link.is_up() && !self.calls.is_empty() && now - self.heard_at >= SILENCE {
            self.leave(now, "it does not answer");
        }
        if let Some((_, oldest)) = self.calls.range(..self.unsent).next()
            && self.link.is_stuck(now - oldest.sent_at, self.timeout)
        {
            self.leave(now, "it does not finish a request");
        }
    }

    fn leave(&mut self, now: Moment, why: impl Display) {
        self.link.leave(now, why);
        self.handle(now, Event::Down);
    }

    fn handle(&mut self, now: Moment, event: Event) {
        match event {
            Event::Up => {
                (self.unsent, self.heard_at) = (0, now);
                self.history = History::Unknown(Vec::new());
            }
            Event::Down => {
                let once = self.calls.extract_if(.., |_, call| matches!(call.ask, Ask::Status));
                once.for_each(|(_, call)| call.fail(Error::refused(self.link.last_error()), 0));
            }
            Event::Rejected(error) => {
                let calls = std::mem::take(&mut self.calls);
                calls.values().for_each(|call| call.fail(error.clone(), 0));
            }
            Event::Response(response) => self.handle_response(now, response),
        }
    }

    fn handle_response(&mut self, now: Moment, response: Response) {
        match response {
            Response::Alive(_) => {}
            Response::Records(answer) => self.handle_records(now, answer),
            Response::StatusReport(report) if report.id == HISTORY_ID => {
                self.learn_history(now, &report.json);
            }
            Response::StatusReport(report) => self.finish(report.id, Answer::Status(report.json)),
            Response::Changed(changed) => self.finish(changed.id, Answer::Nothing),
            Response::EntryRange(entry_range) => {
                self.finish(entry_range.id, Answer::EntryRange(entry_range))
            }
            Response::Page(page) => self.finish(page.id, Answer::Page(page)),
            Response::Failed(failed) if !self.calls.contains_key(&failed.id) => {}
            Response::Failed(failed) if failed.retry => self.leave(now, printable(&failed.reason)),
            Response::Failed(failed) => {
                let call = self.calls.remove(&failed.id).expect("it was just found");
                call.fail(Error::refused(printable(&failed.reason)), 1);
            }
            _ => self.leave(now, Answer::mismatch()),
        }
    }

    fn handle_records(&mut self, now: Moment, answer: Records) {
        let Some(call) = self.calls.get(&answer.id) else { return };
        let history = match (&mut self.history, &call.ask) {
            (History::Known(history), _) => *history,
            (History::Unknown(held), Ask::Read { with_history: true, .. }) => {
                if held.is_empty() {
                    self.link.send(GetStatus { id: HISTORY_ID }.into());
                }
                return held.push(answer);
            }
            (History::Unknown(_), _) => None,
        };
        let mut call = self.calls.remove(&answer.id).expect("it was just found");
        self.link.settle();
        if !call.waits_on(now, &answer) {
            return call.promise.settle(Ok(Answer::Records(self.link.shard(), answer, history)));
        }
        if let Ask::Read { read, .. } = &mut call.ask {
            read.fresh = true;
        }
        self.insert(Call { deadline: now + self.timeout, ..call });
    }

    fn learn_history(&mut self, now: Moment, json: &[u8]) {
        let Ok(status) = serde_json::from_slice::<ShardStatus>(json) else {
            return self.leave(now, Answer::mismatch());
        };
        let known = History::Known(parse_history(&status.history));
        if let History::Unknown(held) = std::mem::replace(&mut self.history, known) {
            held.into_iter().for_each(|answer| self.handle_records(now, answer));
        }
    }

    fn finish(&mut self, id: u64, answer: Answer) {
        if let Some(call) = self.calls.remove(&id) {
            call.promise.settle(Ok(answer));
        }
    }
}

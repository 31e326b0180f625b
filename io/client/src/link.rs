//! A connection to one shard that moves from node to node.

use std::fmt::Display;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use htring_core::pipeline::SILENCE;
use htring_core::types::Moment;
use htring_core::wire::client::{GetStatus, Outcome, Rejected, Request, Response};
use htring_core::wire::status::{ShardState, ShardStatus};
use mio::Token;

use crate::Error;
use crate::connection::Connection;
use crate::dial::{Dialer, Target};
use crate::error::printable;

/// How often deadlines are checked while anything is pending.
const TICK: Duration = Duration::from_millis(50);

/// The pause after all nodes have failed is a tenth of the outage so far, within these bounds.
const MIN_PAUSE: Duration = Duration::from_millis(2);
const MAX_PAUSE: Duration = Duration::from_millis(100);

/// How long the local node is left alone. It doubles while returns do not last.
const MIN_ABSENCE: Duration = Duration::from_millis(100);
const MAX_ABSENCE: Duration = Duration::from_secs(10);

pub(super) enum Event {
    /// A node has welcomed us. Nothing sent to an earlier one will be answered.
    Up,
    /// The connection, or an attempt at one, has ended.
    Down,
    /// The same, and no other node will do better.
    Rejected(Error),
    Response(Response),
}

enum State {
    Closed,
    /// Requests wait for the welcome, so that a rejection leaves none of them in doubt.
    Greeting(Connection, Moment),
    Up(Connection),
}

/// The way back to the local node, which is the first of the targets.
struct Homing {
    probe: Option<Connection>,
    /// When the latest probe began, or the link left.
    since: Moment,
    absence: Duration,
}

pub(super) struct Link {
    dialer: Arc<Dialer>,
    shard: u32,
    token: Token,
    targets: Vec<Arc<Target>>,
    at: usize,
    /// The passwords that this attempt has shown to that node.
    tried: Vec<Vec<u8>>,
    state: State,
    /// When the present run of failures began, and how long it is.
    failures: Option<(Moment, usize)>,
    paused_until: Moment,
    last_error: Option<String>,
    homing: Homing,
}

fn shows_state(response: &Response) -> bool {
    match response {
        Response::Done(done) => {
            matches!(done.outcome, Outcome::Appended(_) | Outcome::Executed | Outcome::Answered)
        }
        Response::Records(_) => true,
        _ => false,
    }
}

impl Link {
    pub(super) fn new(
        dialer: Arc<Dialer>,
        shard: u32,
        token: Token,
        targets: Vec<Arc<Target>>,
    ) -> Self {
        Self {
            dialer,
            shard,
            token,
            targets,
            at: 0,
            tried: Vec::new(),
            state: State::Closed,
            failures: None,
            paused_until: Moment::default(),
            last_error: None,
            homing: Homing { probe: None, since: Moment::default(), absence: Duration::ZERO },
        }
    }

    pub(super) fn shard(&self) -> u32 {
        self.shard
    }

    pub(super) fn node_count(&self) -> usize {
        self.targets.len()
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(self.state, State::Up(_))
    }

    pub(super) fn is_direct(&self) -> bool {
        matches!(self.state, State::Up(Connection::Direct(_)))
    }

    fn connections(&mut self) -> impl Iterator<Item = &mut Connection> {
        let current = match &mut self.state {
            State::Closed => None,
            State::Greeting(connection, _) | State::Up(connection) => Some(connection),
        };
        current.into_iter().chain(&mut self.homing.probe)
    }

    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.connections().for_each(|connection| connection.notice(event));
    }

    /// Whether the node has shown life since the last call.
    pub(super) fn take_heard(&mut self) -> bool {
        let State::Up(connection) = &mut self.state else { return false };
        connection.take_heard()
    }

    pub(super) fn send(&mut self, request: Request) {
        if let State::Up(connection) = &mut self.state {
            connection.send(request);
        }
    }

    /// Writes what has been sent. False means that [`poll`](Self::poll) has news.
    pub(super) fn flush(&mut self) -> bool {
        self.connections().for_each(Connection::flush);
        !self.connections().any(|connection| connection.is_broken())
    }

    /// The next thing that has happened. Connects only if `wanted`.
    pub(super) fn poll(&mut self, now: Moment, wanted: bool) -> Option<Event> {
        let response = match &mut self.state {
            State::Closed if wanted && now >= self.paused_until => return self.dial(now),
            State::Closed => return None,
            State::Greeting(connection, since) => {
                let response = connection.receive(now);
                // TLS takes a round trip of its own, which a distant node needs time for.
                if connection.take_shaken() {
                    *since = now;
                }
                response
            }
            State::Up(connection) => connection.receive(now),
        };
        let problem = match (response, &self.state) {
            (Err(error), _) => error.to_string(),
            (Ok(Some(Response::Rejected(Rejected { retry: false, .. }))), State::Greeting(..))
                if self.dialer.has_untried(&self.tried) =>
            {
                self.close();
                return self.dial(now);
            }
            (Ok(Some(Response::Rejected(rejected))), _) => {
                self.leave(now, printable(&rejected.reason));
                let error = || Event::Rejected(Error::invalid(self.last_error()));
                return Some(if rejected.retry { Event::Down } else { error() });
            }
            (Ok(Some(response)), State::Up(_)) => {
                if shows_state(&response) && self.at != 0 && self.targets[0].local.is_some() {
                    self.dialer.detours.fetch_add(1, Ordering::Relaxed);
                }
                return Some(Event::Response(response));
            }
            (Ok(None), State::Up(_)) => return self.return_home(now, wanted).then_some(Event::Up),
            (Ok(Some(Response::Welcome(welcome))), _) => {
                if welcome.node.0 == self.targets[self.at].node.id() {
                    if let State::Greeting(connection, _) = self.close() {
                        self.state = State::Up(connection);
                    }
                    self.tried.clear();
                    return Some(Event::Up);
                }
                format!("node {} answers there; check the cluster file", welcome.node)
            }
            (Ok(Some(_)), _) => "it sent no welcome".to_owned(),
            (Ok(None), State::Greeting(_, since)) if now - *since < SILENCE => return None,
            (Ok(None), _) => "it does not answer".to_owned(),
        };
        self.leave(now, problem);
        Some(Event::Down)
    }

    fn dial(&mut self, now: Moment) -> Option<Event> {
        while now >= self.paused_until {
            let to = (&*self.targets[self.at], self.shard);
            match self.dialer.dial(to, &mut self.tried, self.token, now) {
                Ok(connection) => {
                    self.state = State::Greeting(connection, now);
                    break;
                }
                Err(error) => {
                    self.leave(now, &error);
                    if error.kind() != ErrorKind::WouldBlock {
                        return Some(Event::Down);
                    }
                }
            }
        }
        None
    }

    fn close(&mut self) -> State {
        self.homing.probe = None;
        std::mem::replace(&mut self.state, State::Closed)
    }

    /// Closes the connection. The next one goes to the next node.
    pub(super) fn leave(&mut self, now: Moment, why: impl Display) {
        self.close();
        let target = &self.targets[self.at];
        let error = format!("{}: {why}", target.describe(self.shard));
        tracing::debug!(shard = self.shard, "the client leaves {error}");
        self.last_error = Some(error);
        let (since, count) = self.failures.get_or_insert((now, 0));
        if target.local.is_some() && *count == 0 {
            let Homing { since, absence, .. } = &mut self.homing;
            let lasted = now - *since > 2 * MAX_ABSENCE;
            *absence = (*absence * if lasted { 0 } else { 2 }).clamp(MIN_ABSENCE, MAX_ABSENCE);
            *since = now;
        }
        *count += 1;
        if count.is_multiple_of(self.targets.len()) {
            self.paused_until = now + ((now - *since) / 10).clamp(MIN_PAUSE, MAX_PAUSE);
        }
        self.at = (self.at + 1) % self.targets.len();
        self.tried.clear();
    }

    /// Whether to try another node, after this one has finished nothing for `idle`. A node whose
    /// disk hangs, or that is far behind, says that it is alive while the others could serve.
    pub(super) fn is_stuck(&self, idle: Duration, timeout: Duration) -> bool {
        // Some time must be left for the next node, and an election must not count.
        self.is_up() && self.targets.len() > 1 && idle >= (timeout / 8 * 3).max(SILENCE)
    }

    /// The node has done some work, or none is left, so the run of failures is over.
    pub(super) fn settle(&mut self) {
        self.failures = None;
    }

    /// Asks the local node how it is, beside the connection in use, and switches when it serves.
    fn return_home(&mut self, now: Moment, wanted: bool) -> bool {
        let (home, homing) = (&self.targets[0], &mut self.homing);
        if self.at == 0 || home.local.is_none() {
            return false;
        }
        if wanted && now - homing.since >= homing.absence.max(MIN_ABSENCE) {
            homing.since = now;
            homing.probe =
                self.dialer.dial((home, self.shard), &mut Vec::new(), self.token, now).ok();
            homing.probe.iter_mut().for_each(|probe| probe.send(GetStatus { id: 0 }.into()));
        }
        while let Some(mut probe) = homing.probe.take() {
            match probe.receive(now) {
                Ok(None) => {
                    homing.probe = Some(probe);
                    break;
                }
                Ok(Some(Response::Welcome(_) | Response::Alive(_))) => homing.probe = Some(probe),
                Ok(Some(Response::StatusReport(report))) => {
                    let status: ShardStatus =
                        serde_json::from_slice(&report.json).unwrap_or_default();
                    if status.state == ShardState::Serving && status.leader.is_some() {
                        (self.at, self.state) = (0, State::Up(probe));
                        return true;
                    }
                }
                _ => {}
            }
        }
        false
    }

    /// When to poll again, if anything is pending and no event comes.
    pub(super) fn next_poll(&self, now: Moment) -> Moment {
        match self.state {
            State::Closed => self.paused_until.clamp(now, now + TICK),
            _ => now + TICK,
        }
    }

    pub(super) fn last_error(&self) -> &str {
        self.last_error.as_deref().unwrap_or("no connection was made")
    }

    /// Why nothing has come back within `timeout`.
    pub(super) fn explain_timeout(&self, timeout: Duration) -> String {
        if self.is_up() && self.failures.is_none() {
            let node = self.targets[self.at].describe(self.shard);
            format!("{node} did not finish within {timeout:?}; the cluster may lack a quorum")
        } else {
            format!("no node served the request within {timeout:?} ({})", self.last_error())
        }
    }
}

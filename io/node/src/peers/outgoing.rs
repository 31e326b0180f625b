//! A line on which this node sends. It is dialled whenever a message waits for it.
//!
//! When a connection stalls, the peer may only be busy, and would then gain nothing from a new one.
//! So a successor is dialled beside it, and takes over only if the peer answers that one first.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use htring_core::membership::Level;
use htring_core::types::{Moment, Origin};
use htring_core::wire::peer::Message;
use htring_net::outbox::Outbox;
use htring_net::poller::Token;
use htring_net::stall::STALL_LIMIT;
use htring_net::stream::Readiness;

use super::acks::Fault;
use super::connection::Connection;
use super::greeting::Line;
use super::{Failure, HANDSHAKE_LIMIT, Home};
use crate::turn::Turn;

/// Past this much, new messages are dropped whole. The protocol sends again what matters.
const CONTROL_QUEUE_BYTES: usize = 8 << 20;
const BULK_QUEUE_BYTES: usize = 32 << 20;

const MIN_PAUSE: Duration = Duration::from_millis(5);
const MAX_PAUSE: Duration = Duration::from_millis(100);
const MISMATCH_PAUSE: Duration = Duration::from_secs(1);

/// A shorter outage, such as a restart, is not worth a line in the log.
const OUTAGE_TO_REPORT: Duration = Duration::from_secs(2);

pub(super) struct Outgoing {
    pub(super) line: Line,
    token: Token,
    queue: Outbox,
    /// How many have been queued for the present connection, or else for the next.
    frames: u64,
    connection: Option<Connection>,
    /// It shares the token, and is there only while its handshake lasts.
    successor: Option<(Connection, Fault)>,
    /// One that is used no more, and since when. The peer would take its end for this node's, so it
    /// stays open until the next has replaced it there.
    retired: Option<(Connection, Moment)>,
    /// How long a handshake waits for each answer.
    patience: Duration,
    paused_until: Moment,
    pause: Duration,
    /// When the present outage began, and whether it has been logged.
    outage: Option<(Moment, bool)>,
}

impl Outgoing {
    pub(super) fn new(line: Line, token: Token) -> Self {
        let (queue, paused_until) = Default::default();
        Self {
            line,
            token,
            queue,
            frames: 0,
            connection: None,
            successor: None,
            retired: None,
            patience: STALL_LIMIT,
            paused_until,
            pause: Duration::ZERO,
            outage: None,
        }
    }

    /// False if the queue is full.
    pub(super) fn push(&mut self, mut message: Message) -> bool {
        let limit_bytes = if self.line.bulk { BULK_QUEUE_BYTES } else { CONTROL_QUEUE_BYTES };
        if self.queue.size_bytes() >= limit_bytes {
            return false;
        }
        self.frames += 1;
        if let Message::Batch(batch) = &message {
            self.queue.push(batch.frame().bytes());
            return true;
        }
        let payload = detach_payload(&mut message);
        self.queue.push_frame(&payload, |out| message.encode(out));
        true
    }

    pub(super) fn notice(&mut self, readiness: Readiness) {
        let successor = self.successor.iter_mut().map(|(connection, _)| connection);
        self.connection.iter_mut().chain(successor).for_each(|it| it.stream.notice(readiness));
    }

    /// The incarnation of the peer that it is connected to.
    pub(super) fn origin(&self) -> Option<Origin> {
        self.connection.as_ref()?.origin()
    }

    /// The peer has just connected to us as `origin`, so there is no reason to wait any longer.
    pub(super) fn hurry(&mut self, origin: Origin) {
        (self.paused_until, self.pause) = Default::default();
        // A host that lost power closed nothing.
        if self.origin().is_some_and(|connected| connected != origin) {
            self.close();
        }
    }

    pub(super) fn require(&mut self, level: Level) {
        if self.connection.as_ref().is_some_and(|connection| connection.lacks(level)) {
            self.close();
        }
    }

    /// Has the next message go on a new connection.
    pub(super) fn renew(&mut self, now: Moment) {
        self.retired = self.connection.take().map(|it| (it, now)).or(self.retired.take());
        self.close();
    }

    /// Drops what is queued too, whose start may have been written.
    pub(super) fn close(&mut self) {
        (self.connection, self.successor, self.queue, self.frames) = Default::default();
    }

    /// Dials, shakes hands and writes, as far as each goes now. False if the connection broke.
    pub(super) fn advance(&mut self, home: &mut Home, turn: &mut Turn) -> bool {
        let was_open = self.origin().is_some();
        self.retired.take_if(|(_, since)| was_open || turn.now - *since >= HANDSHAKE_LIMIT);
        let Err(failure) = self.try_advance(home, turn) else { return true };
        self.close();
        let Line { node, lan, bulk } = self.line;
        match failure {
            Failure::Mismatch(cause) => {
                // A handshake that was damaged on the way looks the same, once.
                self.pause = (2 * self.pause).clamp(MAX_PAUSE, MISMATCH_PAUSE);
                turn.warn(format!("cannot work with node {node}: {cause}"));
            }
            Failure::Io(error) => {
                self.pause = (2 * self.pause).clamp(MIN_PAUSE, MAX_PAUSE);
                let (since, reported) = self.outage.get_or_insert((turn.now, false));
                if !bulk && !*reported && turn.now - *since >= OUTAGE_TO_REPORT {
                    *reported = true;
                    tracing::info!("cannot reach node {node} on LAN {lan}: {error}");
                }
            }
        }
        self.paused_until = turn.now + self.pause;
        !was_open
    }

    fn try_advance(&mut self, home: &mut Home, turn: &mut Turn) -> Result<(), Failure> {
        if self.connection.is_none() && !self.queue.is_empty() && turn.now >= self.paused_until {
            self.connection = self.dial(home, turn)?;
        }
        let Some(connection) = &mut self.connection else { return Ok(()) };
        connection.shake(home, turn.now, &mut self.patience)?;
        if connection.origin().is_none() {
            return Ok(());
        }
        (self.pause, self.outage) = (Duration::ZERO, None);
        match connection.send(&mut self.queue, self.frames) {
            Ok(bytes) => turn.counters.peer_sent_bytes += bytes as u64,
            // The peer closes a connection when it accepts the successor.
            Err(_) if self.successor.as_ref().is_some_and(|(it, _)| it.is_answered()) => {
                self.hand_over(turn);
                return self.try_advance(home, turn);
            }
            Err(error) => return Err(error.into()),
        }
        let fault = connection.fault(turn.now);
        if fault.is_none() {
            self.successor.take_if(|(successor, _)| !successor.is_answered());
        }
        if fault.is_none() && self.successor.is_none() {
            self.patience = STALL_LIMIT;
        } else if self.advance_successor(fault, home, turn).is_err() {
            (self.successor, self.paused_until) = (None, turn.now + MAX_PAUSE);
        }
        Ok(())
    }

    fn advance_successor(
        &mut self,
        fault: Option<Fault>,
        home: &mut Home,
        turn: &mut Turn,
    ) -> Result<(), Failure> {
        if self.successor.is_none() && turn.now >= self.paused_until {
            self.successor = self.dial(home, turn)?.zip(fault);
        }
        let Some((successor, _)) = &mut self.successor else { return Ok(()) };
        successor.shake(home, turn.now, &mut self.patience)?;
        if successor.origin().is_some() {
            self.hand_over(turn);
        }
        Ok(())
    }

    fn hand_over(&mut self, turn: &mut Turn) {
        let (successor, fault) = self.successor.take().expect("there is a successor");
        self.close();
        self.connection = Some(successor);
        let Line { node, lan, .. } = self.line;
        turn.counters.connections_remade += 1;
        turn.warn(format!("remade a connection to node {node} on LAN {lan}: {fault}"));
    }

    fn dial(&self, home: &mut Home, turn: &Turn) -> io::Result<Option<Connection>> {
        let Some(to) = home.address_book.find(self.line, turn.now)? else { return Ok(None) };
        Connection::dial(self.line, to, self.token, home, turn).map(Some)
    }
}

/// Takes out of a message the bytes that can be written from where they lie.
fn detach_payload(message: &mut Message) -> Vec<Bytes> {
    let batches = match message {
        Message::Forward(forward) => &mut forward.batches,
        Message::Relay(relay) => &mut relay.batches,
        Message::EntryRange(entry_range) => &mut entry_range.batches,
        Message::Page(page) => return vec![std::mem::take(&mut page.bytes)],
        _ => return Vec::new(),
    };
    batches.drain(..).map(|batch| batch.frame().bytes().clone()).collect()
}

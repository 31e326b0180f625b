//! One attempt at an outgoing connection: its handshake, and then its writing.

use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::BytesMut;
use htring_core::membership::Level;
use htring_core::types::{Moment, Origin};
use htring_net::outbox::Outbox;
use htring_net::poller::Token;
use htring_net::secure::{Dialer, Records};
use htring_net::stream::Stream;
use htring_net::tcp;

use super::acks::{Acks, Fault};
use super::greeting::Line;
use super::{Failure, HANDSHAKE_READ_BYTES, Home};
use crate::turn::Turn;

/// Sooner than the kernel would send its SYN again, so that a healed link is soon found.
const CONNECT_LIMIT: Duration = Duration::from_millis(500);

/// How long sent bytes may go unacknowledged by TCP. It doubles its pauses, so after a longer
/// outage a new connection gets through sooner than the old one would. This allows three tries.
const CONTROL_SILENCE: Duration = Duration::from_millis(1500);
/// A busy peer may be slow to read bulk. If the link is down, the control line ends this one too.
const BULK_SILENCE: Duration = Duration::from_secs(10);

/// How much is encrypted ahead of one write.
const SEAL_AHEAD_BYTES: usize = 192 << 10;

struct Handshake {
    dialer: Dialer,
    input: BytesMut,
    /// When it began, or the peer last said something.
    since: Moment,
    connected: bool,
    answered: bool,
}

struct Open {
    records: Records,
    origin: Origin,
    level: Level,
    /// `None` if the peer's release sends none.
    acks: Option<Acks>,
}

enum Stage {
    Shaking(Box<Handshake>),
    Open(Box<Open>),
}

pub(super) struct Connection {
    pub(super) stream: Stream,
    stage: Stage,
    /// Bytes of the handshake, or encrypted records, of which `written` have left.
    wire: Vec<u8>,
    written: usize,
}

impl Connection {
    pub(super) fn dial(
        line: Line,
        to: SocketAddr,
        token: Token,
        home: &Home,
        turn: &Turn,
    ) -> io::Result<Self> {
        let socket = tcp::dial(home.sources[line.lan.index()], to)?;
        socket.set_tcp_user_timeout(Some(if line.bulk {
            BULK_SILENCE
        } else {
            CONTROL_SILENCE
        }))?;
        let dialer = Dialer::new(&home.keys, home.greeting.versions(), &home.greeting.encode(line));
        let handshake = Handshake {
            dialer: dialer.over_noise(home.greeting.encode_with_key(line)),
            input: BytesMut::new(),
            since: turn.now,
            connected: false,
            answered: false,
        };
        Ok(Self {
            stream: Stream::new(socket, &turn.registry, token)?,
            stage: Stage::Shaking(Box::new(handshake)),
            wire: Vec::new(),
            written: 0,
        })
    }

    /// The incarnation of the peer that it is connected to.
    pub(super) fn origin(&self) -> Option<Origin> {
        match &self.stage {
            Stage::Open(open) => Some(open.origin),
            Stage::Shaking(_) => None,
        }
    }

    /// Whether it is open to a release that lacks `level`.
    pub(super) fn lacks(&self, level: Level) -> bool {
        matches!(&self.stage, Stage::Open(open) if open.level < level)
    }

    /// Whether the peer may have put it in the place of the connection before it.
    pub(super) fn is_answered(&self) -> bool {
        !matches!(&self.stage, Stage::Shaking(handshake) if !handshake.answered)
    }

    /// Takes the handshake as far as it goes now. `patience` is for each answer of the peer, and
    /// doubles when it runs out.
    pub(super) fn shake(
        &mut self,
        home: &Home,
        now: Moment,
        patience: &mut Duration,
    ) -> Result<(), Failure> {
        while let Stage::Shaking(handshake) = &mut self.stage {
            let Handshake { dialer, input, since, connected, answered } = &mut **handshake;
            let step = dialer.advance(input, &mut self.wire);
            if let Some(accepted) = step.map_err(|error| Failure::Mismatch(error.to_string()))? {
                let theirs = home.greeting.meet(&accepted.answer).map_err(Failure::Mismatch)?;
                let acks = (theirs.acks && home.greeting.acks).then(Acks::default);
                let (records, origin, level) = (accepted.records, theirs.origin(), theirs.level());
                self.stage = Stage::Open(Box::new(Open { records, origin, level, acks }));
                break;
            }
            *connected |= write(&mut self.stream, &mut self.wire, &mut self.written)? > 0;
            if self.stream.is_readable() {
                let mut buffer = [0; HANDSHAKE_READ_BYTES];
                let bytes = self.stream.read(&mut buffer)?;
                if !bytes.is_empty() {
                    (*since, *answered) = (now, true);
                    input.extend_from_slice(bytes);
                }
            } else if now - *since < if *connected { *patience } else { CONNECT_LIMIT } {
                break;
            } else {
                if *connected {
                    *patience = (2 * *patience).min(super::HANDSHAKE_LIMIT);
                }
                return Err(io::Error::new(ErrorKind::TimedOut, "it does not answer").into());
            }
        }
        Ok(())
    }

    /// Writes what it can of `queue`, whose last frame is number `frames` of this connection.
    pub(super) fn send(&mut self, queue: &mut Outbox, frames: u64) -> io::Result<usize> {
        let Stage::Open(open) = &mut self.stage else { return Ok(0) };
        while self.stream.is_readable() {
            let mut buffer = [0; HANDSHAKE_READ_BYTES];
            let bytes = self.stream.read(&mut buffer)?;
            open.acks.iter_mut().for_each(|acks| acks.receive(bytes));
        }
        let mut bytes = write(&mut self.stream, &mut self.wire, &mut self.written)?;
        if !open.records.is_encrypted() {
            bytes += queue.write(&mut self.stream)?;
        }
        while open.records.is_encrypted() && self.stream.is_writable() && !queue.is_empty() {
            while !queue.is_empty() && self.wire.len() < SEAL_AHEAD_BYTES {
                queue.seal_record(&mut open.records, &mut self.wire);
            }
            bytes += write(&mut self.stream, &mut self.wire, &mut self.written)?;
        }
        if let Some(acks) = &mut open.acks {
            acks.sent(bytes, (queue.is_empty() && self.wire.is_empty()).then_some(frames));
        }
        Ok(bytes)
    }

    /// What the peer's acks say is wrong.
    pub(super) fn fault(&mut self, now: Moment) -> Option<Fault> {
        let Stage::Open(open) = &mut self.stage else { return None };
        open.acks.as_mut()?.fault(now)
    }
}

/// Writes `wire` from `written` on, and empties it when all has left.
fn write(stream: &mut Stream, wire: &mut Vec<u8>, written: &mut usize) -> io::Result<usize> {
    if wire.is_empty() || !stream.is_writable() {
        return Ok(0);
    }
    let bytes = stream.write(&[IoSlice::new(&wire[*written..])])?;
    *written += bytes;
    if *written == wire.len() {
        wire.clear();
        *written = 0;
    }
    Ok(bytes)
}

//! A connection on which a peer sends and this node only acknowledges.

use std::io::{self, IoSlice};
use std::net::IpAddr;

use bytes::BytesMut;
use htring_core::membership::Level;
use htring_core::types::{Moment, Origin};
use htring_core::wire::WireError;
use htring_core::wire::frame::MAX_FRAME_BYTES;
use htring_core::wire::peer::Message;
use htring_net::inbox::{Inbox, READ_AHEAD_BYTES, invalid};
use htring_net::secure::{HandshakeError, Listener, MAX_RECORD_BYTES, Records};
use htring_net::stream::Stream;

use super::acks::{ACK_INTERVAL, Position};
use super::greeting::{Greeting, Line};
use super::{Failure, HANDSHAKE_READ_BYTES, Home};

/// The most that is read in one turn, so that one peer cannot hold up the rest.
const TURN_BYTES: usize = 2 << 20;

/// Less than this is no progress on a control line without acks: heartbeats alone bring a third.
const CONTROL_STEP_BYTES: usize = 8 << 10;

/// A connection whose handshake is not over. It holds a few kilobytes at most.
pub(super) struct Stranger {
    pub(super) stream: Stream,
    pub(super) from: IpAddr,
    listener: Listener,
    input: BytesMut,
}

impl Stranger {
    pub(super) fn new(stream: Stream, from: IpAddr, home: &Home) -> Self {
        let listener = Listener::new(&home.keys, home.greeting.versions());
        Self { stream, from, listener, input: BytesMut::new() }
    }

    /// Takes the handshake as far as it goes now.
    pub(super) fn advance(
        &mut self,
        ours: &Greeting,
    ) -> Result<Option<(Greeting, Records)>, Failure> {
        while self.stream.is_readable() {
            self.input.extend_from_slice(self.stream.read(&mut [0; HANDSHAKE_READ_BYTES])?);
            let mut out = Vec::new();
            let step = self.step(ours, &mut out);
            // A new socket has room for a handshake, and the dialer of one that has not times out.
            if !out.is_empty() {
                let _ = self.stream.write(&[IoSlice::new(&out)]);
            }
            if let Some(met) = step? {
                return Ok(Some(met));
            }
        }
        Ok(None)
    }

    fn step(
        &mut self,
        ours: &Greeting,
        out: &mut Vec<u8>,
    ) -> Result<Option<(Greeting, Records)>, Failure> {
        let call = self.listener.advance(&mut self.input, out).map_err(|error| match error {
            // Port scanners and health checks are no reason for a warning.
            HandshakeError::NotAPeer => Failure::Io(invalid(error)),
            _ => Failure::Mismatch(error.to_string()),
        });
        let Some(call) = call? else { return Ok(None) };
        match ours.meet(call.bytes()) {
            Ok(theirs) => {
                let opener = call.accept(&ours.encode(theirs.line()), out);
                Ok(Some((theirs, opener)))
            }
            Err(reason) => {
                call.refuse(&reason, out);
                Err(Failure::Mismatch(reason))
            }
        }
    }
}

pub(super) struct Incoming {
    pub(super) stream: Stream,
    pub(super) line: Line,
    pub(super) origin: Origin,
    pub(super) level: Level,
    opener: Records,
    /// Encrypted bytes that are not yet a whole record.
    sealed: Vec<u8>,
    inbox: Inbox,
    received: Position,
    /// The latest ack and when the next may follow, if the peer wants them.
    acked: Option<(Position, Moment)>,
}

impl Incoming {
    pub(super) fn new(stream: Stream, theirs: &Greeting, opener: Records) -> Self {
        let (line, origin) = (theirs.line(), theirs.origin());
        let sealed =
            Vec::with_capacity(if opener.is_encrypted() { 4 * MAX_RECORD_BYTES } else { 0 });
        let (inbox, received) = (Inbox::new(MAX_FRAME_BYTES), Position::default());
        let acked = theirs.acks.then(Default::default);
        Self { stream, line, origin, level: theirs.level(), opener, sealed, inbox, received, acked }
    }

    /// Delivers the messages of one turn's reading.
    pub(super) fn receive(
        &mut self,
        now: Moment,
        scratch: &mut [u8],
        mut deliver: impl FnMut(Message),
    ) -> io::Result<usize> {
        let mut bytes = 0;
        while self.stream.is_readable() && bytes < TURN_BYTES {
            bytes += match self.opener.is_encrypted() {
                true => self.read_records()?,
                false => self.inbox.read(&mut self.stream, &mut scratch[..READ_AHEAD_BYTES])?,
            };
            while let Some(frame) = self.inbox.pop() {
                self.received.frames += 1;
                match Message::decode(frame) {
                    Ok(message) => deliver(message),
                    // A later release may add messages that an earlier one can do without.
                    Err(WireError::Kind(_)) => {}
                    Err(error) => return Err(invalid(error)),
                }
            }
        }
        self.received.bytes += bytes as u64;
        // A node that was busy thus answers on this connection before it answers a successor.
        self.acknowledge(now);
        Ok(bytes)
    }

    /// Acknowledges what is due, and fails if the frame that is arriving never will.
    pub(super) fn sweep(&mut self, now: Moment) -> io::Result<()> {
        self.acknowledge(now);
        let step_bytes = match (self.acked, self.line.bulk) {
            // A sender that gets acks finds a stall itself, and knows if it is the cause.
            (Some(_), _) => 0,
            (None, true) => 1,
            (None, false) => CONTROL_STEP_BYTES,
        };
        self.inbox.check(now, self.sealed.len(), step_bytes)
    }

    fn acknowledge(&mut self, now: Moment) {
        if self.acked.is_some_and(|(acked, due)| acked != self.received && now >= due) {
            self.acked = Some((self.received, now + ACK_INTERVAL));
            // A broken connection shows in the next read, and a lost ack makes the peer remake it.
            let _ = self.stream.write(&[IoSlice::new(&self.received.encode())]);
        }
    }

    fn read_records(&mut self) -> io::Result<usize> {
        let bytes = self.stream.read_into(&mut self.sealed)?;
        let mut rest = &mut self.sealed[..];
        while let Some(record) = self.opener.open(&mut rest).map_err(invalid)? {
            self.inbox.extend(record)?;
        }
        let left = rest.len();
        self.sealed.drain(..self.sealed.len() - left);
        Ok(bytes)
    }
}

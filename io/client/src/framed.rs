//! Requests and responses over one non-blocking stream.

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};

use htring_core::types::Moment;
use htring_core::wire::client::{Opening, Request, Response};
use htring_core::wire::frame::MAX_FRAME_BYTES;
use htring_net::inbox::{Inbox, READ_AHEAD_BYTES};
use htring_net::outbox::{COPY_BYTES, Outbox};
use htring_net::stream::{Readiness, Stream};
use htring_net::tls::Connector;
use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

/// Less of a response than this is no progress: the node's signs of life alone bring half.
const STEP_BYTES: usize = 128;

pub(super) struct Framed {
    stream: Stream,
    inbox: Inbox,
    scratch: Box<[u8]>,
    outbox: Outbox,
    write_error: Option<io::Error>,
    /// Whether the other side has shown life since this was last cleared.
    pub(super) heard: bool,
    /// Whether the handshake of TLS has ended since this was last cleared.
    pub(super) has_shaken: bool,
    /// The latest write left something behind.
    blocked: bool,
}

fn garbled(error: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("it does not speak htring's protocol: {error}"))
}

impl Framed {
    pub(super) fn new(socket: OwnedFd, registry: &Registry, token: Token) -> io::Result<Self> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, interest)?;
        Ok(Self {
            stream: Stream::polled_elsewhere(socket.into()),
            inbox: Inbox::new(MAX_FRAME_BYTES),
            scratch: vec![0; READ_AHEAD_BYTES].into(),
            outbox: Outbox::default(),
            write_error: None,
            heard: false,
            has_shaken: false,
            blocked: false,
        })
    }

    pub(super) fn connect_tls(&mut self, tls: &Connector, host: &str) -> io::Result<()> {
        self.stream.connect_tls(tls, host)
    }

    /// With TLS it waits, like all that follows, until the node has shown who it is.
    pub(super) fn open(&mut self, opening: &Opening) {
        self.outbox.push_frame(&[], |out| opening.encode(out));
    }

    /// The event may be for another stream with the same token, which costs one idle read.
    pub(super) fn notice(&mut self, event: &Event) {
        self.stream.notice(Readiness {
            readable: event.is_readable(),
            writable: event.is_writable(),
            ending: event.is_read_closed() || event.is_error(),
        });
    }

    pub(super) fn send(&mut self, mut request: Request) {
        let payload = match &mut request {
            Request::Submit(submit) => Some(&mut submit.requests),
            Request::Query(query) => Some(&mut query.queries),
            _ => None,
        };
        let payload = payload.filter(|payload| payload.bytes().len() > COPY_BYTES);
        let payload = payload.map(|payload| std::mem::take(payload).bytes().clone());
        self.outbox.push_frame(payload.as_slice(), |out| request.encode(out));
    }

    /// Writes what the stream takes. A failure shows in [`receive`](Self::receive), after the
    /// responses that came before it: one of them may be a refusal, which is worth having.
    pub(super) fn flush(&mut self) {
        if self.write_error.is_some() {
            return;
        }
        match self.outbox.write(&mut self.stream) {
            Ok(bytes) => {
                // A node is silent while a large request trickles in, but it does make room.
                self.heard |= self.blocked && bytes > 0;
                self.blocked = !self.outbox.is_empty();
            }
            Err(error) => {
                self.write_error = Some(error);
                self.stream.notice(Readiness { readable: true, writable: false, ending: true });
            }
        }
    }

    pub(super) fn is_broken(&self) -> bool {
        self.write_error.is_some()
    }

    pub(super) fn receive(&mut self, now: Moment) -> io::Result<Option<Response>> {
        if self.stream.is_shaking() {
            self.stream.shake(&[]).map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => io::Error::other("it closed the connection during TLS"),
                _ => error,
            })?;
            self.has_shaken = !self.stream.is_shaking();
        }
        loop {
            if let Some(frame) = self.inbox.pop() {
                return Response::decode(frame).map(Some).map_err(garbled);
            }
            if !self.stream.is_readable() {
                self.inbox.check_on(&self.stream, now, STEP_BYTES)?;
                return self.write_error.take().map_or(Ok(None), Err);
            }
            let unopened_bytes = self.stream.unopened_bytes();
            match self.inbox.read(&mut self.stream, &mut self.scratch) {
                Ok(bytes) => {
                    self.heard |= bytes > 0 || self.stream.unopened_bytes() > unopened_bytes
                }
                Err(error) if error.kind() == ErrorKind::InvalidData => return Err(garbled(error)),
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    let closed = || io::Error::other("it closed the connection");
                    return Err(self.write_error.take().unwrap_or_else(closed));
                }
                Err(error) => return Err(error),
            }
        }
    }
}

//! A non-blocking connection, with or without TLS.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::sync::Arc;

use socket2::Socket;

use crate::plain::Plain;
#[cfg(feature = "node")]
use crate::poller::{Registry, Token};
use crate::tls::{self, Acceptor, Connector, Session};

/// What has happened to a socket. Each change is reported once.
#[derive(Debug, Clone, Copy)]
pub struct Readiness {
    pub readable: bool,
    pub writable: bool,
    /// The other side has closed, or the connection has broken.
    pub ending: bool,
}

impl Readiness {
    pub fn is_readable(self) -> bool {
        self.readable || self.ending
    }

    pub fn is_writable(self) -> bool {
        self.writable || self.ending
    }
}

enum Layer {
    None,
    /// The client's first bytes will tell.
    Undecided(Arc<Acceptor>),
    Tls(Box<Session>),
}

/// A TCP or Unix connection. Its end, clean or not, shows as an error from a read.
///
/// While it [`is_shaking`](Self::is_shaking) hands, it is neither readable nor writable. That work
/// is costly, so it is done only when the owner calls [`shake`](Self::shake).
pub struct Stream {
    plain: Plain,
    layer: Layer,
}

impl Stream {
    /// Adds a socket to a shard's epoll set. It may still be connecting: writes then wait, as they
    /// do when it is full.
    #[cfg(feature = "node")]
    pub fn new(socket: Socket, registry: &Registry, token: Token) -> io::Result<Self> {
        Ok(Self { plain: Plain::new(socket, registry, token)?, layer: Layer::None })
    }

    /// For a caller that has a poller of its own, which reports both input and room to write.
    pub fn polled_elsewhere(socket: Socket) -> Self {
        Self { plain: Plain::polled_elsewhere(socket), layer: Layer::None }
    }

    /// Has a new connection of a client take TLS, if the port has that.
    #[must_use]
    pub fn accepting(mut self, tls: Option<&Arc<Acceptor>>) -> Self {
        self.layer = tls.cloned().map_or(Layer::None, Layer::Undecided);
        self
    }

    /// Has a client that has yet to speak meet these settings, and not those of when it connected.
    pub fn update_tls(&mut self, tls: Option<&Arc<Acceptor>>) {
        if let Layer::Undecided(_) = self.layer {
            self.layer = tls.cloned().map_or(Layer::None, Layer::Undecided);
        }
    }

    /// Whether the costly part of its handshake is done, so that it should finish before others start.
    pub fn is_half_shaken(&self) -> bool {
        matches!(&self.layer, Layer::Tls(session) if session.is_urgent())
    }

    /// How much has arrived of a record that cannot be read yet. That too is progress.
    pub fn unopened_bytes(&self) -> usize {
        if let Layer::Tls(session) = &self.layer { session.unopened_bytes() } else { 0 }
    }

    /// Starts TLS on a new connection to a node, which must have a certificate for `host`.
    pub fn connect_tls(&mut self, tls: &Connector, host: &str) -> io::Result<()> {
        self.layer = Layer::Tls(tls.connect(host)?);
        Ok(())
    }

    pub fn notice(&mut self, readiness: Readiness) {
        self.plain.notice(readiness);
        if let Layer::Tls(session) = &mut self.layer {
            // An error comes again with the next read or write.
            let _ = session.flush(&mut self.plain);
        }
    }

    pub fn socket(&self) -> &Socket {
        self.plain.socket()
    }

    /// Whether its bytes are known to travel in the clear.
    pub fn is_plain(&self) -> bool {
        matches!(self.layer, Layer::None)
    }

    pub fn is_shaking(&self) -> bool {
        match &self.layer {
            Layer::None => false,
            Layer::Undecided(_) => true,
            Layer::Tls(session) => session.is_shaking(),
        }
    }

    /// Whether [`shake`](Self::shake) has new bytes to work on.
    pub fn can_shake(&self) -> bool {
        self.is_shaking() && self.plain.is_readable()
    }

    /// Takes the handshake as far as it goes now. A client that comes without TLS where that is
    /// required is sent `refusal`.
    pub fn shake(&mut self, refusal: &[u8]) -> io::Result<()> {
        if let Layer::Undecided(acceptor) = &self.layer {
            let Some(is_tls) = tls::sniff(self.plain.peek(&mut [0; tls::SNIFF_BYTES])?) else {
                return Ok(());
            };
            self.plain.notice(Readiness { readable: true, writable: false, ending: false });
            if is_tls && self.plain.is_ending() {
                // It has given up waiting, and is not worth a signature.
                return Err(io::ErrorKind::UnexpectedEof.into());
            } else if is_tls {
                self.layer = Layer::Tls(acceptor.accept()?);
            } else if acceptor.is_required() {
                // Closing with input unread would reset the connection.
                self.plain.read(&mut [0; 4 << 10])?;
                self.plain.write(&[IoSlice::new(refusal)])?;
                return Err(tls::failure("it does not use TLS, which this port requires"));
            } else {
                self.layer = Layer::None;
            }
        }
        match &mut self.layer {
            Layer::Tls(session) => session.shake(&mut self.plain),
            _ => Ok(()),
        }
    }

    pub fn is_readable(&self) -> bool {
        let has_more = matches!(&self.layer, Layer::Tls(session) if session.may_have_more());
        !self.is_shaking() && (self.plain.is_readable() || has_more)
    }

    pub fn is_writable(&self) -> bool {
        !self.is_shaking() && self.plain.is_writable()
    }

    /// Whether all that was written has reached the socket. The rest follows by itself, unless the
    /// stream is dropped.
    pub fn is_flushed(&self) -> bool {
        !matches!(&self.layer, Layer::Tls(session) if session.has_unsent())
    }

    /// Reads what there is, which may be nothing, into the start of `buffer`.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<&'a mut [u8]> {
        let mut filled = 0;
        match &mut self.layer {
            Layer::None => return self.plain.read(buffer),
            Layer::Undecided(_) => {}
            Layer::Tls(session) => {
                session.read(&mut self.plain, buffer.len(), |bytes| {
                    buffer[filled..][..bytes.len()].copy_from_slice(bytes);
                    filled += bytes.len();
                })?;
            }
        }
        Ok(&mut buffer[..filled])
    }

    /// Reads into the spare capacity of `buffer`.
    pub fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        match &mut self.layer {
            Layer::None => self.plain.read_into(buffer),
            Layer::Undecided(_) => Ok(0),
            Layer::Tls(session) => {
                let room = buffer.capacity() - buffer.len();
                session.read(&mut self.plain, room, |bytes| buffer.extend_from_slice(bytes))
            }
        }
    }

    /// Writes as much as the socket takes.
    pub fn write(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        match &mut self.layer {
            Layer::None => self.plain.write(pieces),
            Layer::Tls(session) if !session.is_shaking() => session.write(&mut self.plain, pieces),
            _ => Ok(0),
        }
    }

    /// Tells the other side that nothing more will be sent. The stream should be flushed.
    pub fn shutdown(&mut self) -> io::Result<()> {
        if let Layer::Tls(session) = &mut self.layer {
            session.close(&mut self.plain)?;
        }
        self.socket().shutdown(Shutdown::Write)
    }
}

impl Drop for Stream {
    /// Without a last word, many clients report the end of TLS as an error.
    fn drop(&mut self) {
        if let Layer::Tls(session) = &mut self.layer {
            let _ = session.close(&mut self.plain);
        }
    }
}

//! Moves the records of one TLS connection between rustls and a socket.

use std::io::{self, BufRead, ErrorKind, IoSlice, Write};

use rustls::Connection;

use super::errors::{explain, failure};
use crate::plain::Plain;

/// One read of the socket takes what the caller has room for, within these bounds.
const MIN_READ_BYTES: usize = 4 << 10;
const MAX_READ_BYTES: usize = 128 << 10;

/// Callers bound their work by the bytes that they get. So a connection is ended once it has sent
/// this much beyond 32 bytes for each of those, which is more than a record of one byte takes.
const MAX_WASTED_BYTES: usize = 64 << 10;
const SEALED_PER_BYTE: usize = 32;

/// A handshake that has begun goes to the front of its queue, for so many steps.
const URGENT_STEPS: u8 = 2;

pub(crate) struct Session {
    tls: Connection,
    /// What was read from the socket, of which rustls has taken `taken`. An idle connection has no
    /// buffer.
    sealed: Vec<u8>,
    taken: usize,
    may_have_more: bool,
    steps: u8,
    wasted_bytes: usize,
    /// What rustls has taken since it last gave any bytes.
    unopened_bytes: usize,
    /// It came behind some bytes, and is for the next read.
    failure: Option<io::Error>,
}

struct Sink<'a>(&'a mut Plain);

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.write(pieces)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Session {
    pub(super) fn new(tls: Connection) -> Box<Self> {
        let (sealed, taken, may_have_more, steps, wasted_bytes, unopened_bytes, failure) =
            Default::default();
        Box::new(Self {
            tls,
            sealed,
            taken,
            may_have_more,
            steps,
            wasted_bytes,
            unopened_bytes,
            failure,
        })
    }

    pub(crate) fn is_urgent(&self) -> bool {
        self.steps <= URGENT_STEPS
    }

    pub(crate) fn unopened_bytes(&self) -> usize {
        self.unopened_bytes
    }

    pub(crate) fn is_shaking(&self) -> bool {
        self.tls.is_handshaking()
    }

    /// Whether a read may find something although the socket is empty.
    pub(crate) fn may_have_more(&self) -> bool {
        self.may_have_more
    }

    pub(crate) fn has_unsent(&self) -> bool {
        self.tls.wants_write()
    }

    pub(crate) fn flush(&mut self, plain: &mut Plain) -> io::Result<()> {
        while self.tls.wants_write() && plain.is_writable() {
            self.tls.write_tls(&mut Sink(plain))?;
        }
        Ok(())
    }

    pub(crate) fn shake(&mut self, plain: &mut Plain) -> io::Result<()> {
        self.steps = self.steps.saturating_add(1);
        while self.is_shaking() && self.feed(plain, 0)? {}
        // Data may have come right behind the last message.
        self.may_have_more = true;
        self.flush(plain)
    }

    /// Gives rustls the next bytes of the socket. False if there are none.
    fn feed(&mut self, plain: &mut Plain, room: usize) -> io::Result<bool> {
        if self.taken == self.sealed.len() {
            (self.sealed, self.taken) = (Vec::new(), 0);
            if !plain.is_readable() {
                return Ok(false);
            }
            self.sealed.reserve_exact(room.clamp(MIN_READ_BYTES, MAX_READ_BYTES));
            if plain.read_into(&mut self.sealed)? == 0 {
                self.sealed = Vec::new();
                return Ok(false);
            }
        }
        match self.tls.read_tls(&mut &self.sealed[self.taken..])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            bytes => {
                self.taken += bytes;
                self.wasted_bytes += bytes;
                self.unopened_bytes += bytes;
            }
        }
        if self.wasted_bytes > MAX_WASTED_BYTES {
            return Err(failure("it sends records that carry next to nothing"));
        }
        if let Err(error) = self.tls.process_new_packets() {
            // An alert tells the other side the cause.
            let _ = self.flush(plain);
            return Err(explain(&error));
        }
        Ok(true)
    }

    /// Passes up to `room` bytes to `take`, and returns how many.
    pub(crate) fn read(
        &mut self,
        plain: &mut Plain,
        room: usize,
        mut take: impl FnMut(&[u8]),
    ) -> io::Result<usize> {
        self.failure.take().map_or(Ok(()), Err)?;
        let mut bytes = 0;
        self.may_have_more = !self.is_shaking();
        while bytes < room && self.may_have_more {
            let mut reader = self.tls.reader();
            let has_more = match reader.fill_buf() {
                Ok([]) => Err(ErrorKind::UnexpectedEof.into()),
                Ok(chunk) => {
                    let count = chunk.len().min(room - bytes);
                    take(&chunk[..count]);
                    reader.consume(count);
                    bytes += count;
                    self.wasted_bytes = self.wasted_bytes.saturating_sub(SEALED_PER_BYTE * count);
                    self.unopened_bytes = 0;
                    Ok(true)
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.feed(plain, room - bytes)
                }
                Err(error) => Err(error),
            };
            match has_more {
                Ok(has_more) => self.may_have_more = has_more,
                Err(error) if bytes == 0 => return Err(error),
                Err(error) => {
                    self.failure = Some(error);
                    break;
                }
            }
        }
        Ok(bytes)
    }

    /// Encrypts more only once all before it has left, so at most rustls's 64 KiB stay behind.
    pub(crate) fn write(&mut self, plain: &mut Plain, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush(plain)?;
        let (mut pieces, mut bytes) = (pieces.to_vec(), 0);
        let mut rest = &mut pieces[..];
        while !rest.is_empty() && plain.is_writable() {
            let count = self.tls.writer().write_vectored(rest)?;
            IoSlice::advance_slices(&mut rest, count);
            if count == 0 && !rest.is_empty() && !self.has_unsent() {
                return Err(ErrorKind::WriteZero.into());
            }
            bytes += count;
            self.flush(plain)?;
        }
        Ok(bytes)
    }

    pub(crate) fn close(&mut self, plain: &mut Plain) -> io::Result<()> {
        if !self.is_shaking() {
            self.tls.send_close_notify();
        }
        self.flush(plain)
    }
}

//! A non-blocking socket that knows when a system call on it is worth making.

use std::io::{self, IoSlice};

use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendFlags};
use socket2::Socket;

#[cfg(feature = "node")]
use crate::poller::{Registry, Token};
use crate::stream::Readiness;

/// A TCP or Unix connection. Its end, clean or not, shows as an error from a read.
#[derive(Debug)]
pub(crate) struct Plain {
    socket: Socket,
    readable: bool,
    /// No further event will come, so only a read can find the end behind the data.
    ending: bool,
    writable: bool,
    /// Its place in a shard's epoll set, and whether that reports room to write.
    #[cfg(feature = "node")]
    watch: Option<(Registry, Token, bool)>,
}

impl Plain {
    /// Adds a socket to a shard's epoll set. It may still be connecting: writes then wait, as they
    /// do when it is full.
    #[cfg(feature = "node")]
    pub(crate) fn new(socket: Socket, registry: &Registry, token: Token) -> io::Result<Self> {
        registry.add(&socket, token)?;
        Ok(Self { watch: Some((registry.clone(), token, false)), ..Self::polled_elsewhere(socket) })
    }

    /// For a caller that has a poller of its own, which reports both input and room to write.
    pub(crate) fn polled_elsewhere(socket: Socket) -> Self {
        Self {
            socket,
            readable: false,
            ending: false,
            writable: true,
            #[cfg(feature = "node")]
            watch: None,
        }
    }

    pub(crate) fn notice(&mut self, readiness: Readiness) {
        self.ending |= readiness.ending;
        self.readable |= readiness.is_readable();
        self.writable |= readiness.is_writable();
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.readable
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.ending
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.writable
    }

    /// Reads what there is, which may be nothing, into the start of `buffer`.
    pub(crate) fn read<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<&'a mut [u8]> {
        let result = rustix::net::recv(&self.socket, &mut *buffer, RecvFlags::DONTWAIT);
        let bytes = self.after_read(result.map(|(bytes, _)| bytes), buffer.len())?;
        Ok(&mut buffer[..bytes])
    }

    /// Reads into the spare capacity of `buffer`.
    pub(crate) fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let room = buffer.capacity() - buffer.len();
        let result = rustix::net::recv(&self.socket, spare_capacity(buffer), RecvFlags::DONTWAIT);
        self.after_read(result.map(|(bytes, _)| bytes), room)
    }

    /// Like [`read`](Self::read), but leaves the bytes. The caller has seen them all, and so waits
    /// for more.
    pub(crate) fn peek<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let flags = RecvFlags::DONTWAIT | RecvFlags::PEEK;
        let result = rustix::net::recv(&self.socket, &mut *buffer, flags);
        let bytes = self.after_read(result.map(|(bytes, _)| bytes), buffer.len())?;
        self.readable = false;
        Ok(&buffer[..bytes])
    }

    fn after_read(&mut self, result: Result<usize, Errno>, room: usize) -> io::Result<usize> {
        assert!(room > 0, "an empty read would look like the end");
        match result {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(bytes) => {
                // A short read has emptied the socket, and more data raises a new event.
                self.readable = self.ending || bytes == room;
                Ok(bytes)
            }
            Err(Errno::AGAIN) => {
                (self.readable, self.ending) = (false, false);
                Ok(0)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Writes as much as the socket takes.
    pub(crate) fn write(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        #[cfg(target_os = "linux")]
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        #[cfg(not(target_os = "linux"))]
        let flags = SendFlags::DONTWAIT;
        let result = match pieces {
            [piece] => rustix::net::send(&self.socket, piece, flags),
            _ => rustix::net::sendmsg(
                &self.socket,
                pieces,
                &mut SendAncillaryBuffer::default(),
                flags,
            ),
        };
        let bytes = match result {
            // Outside Linux, a socket that is connecting gives the second.
            Err(Errno::AGAIN | Errno::NOTCONN) => 0,
            result => result?,
        };
        self.writable = bytes == pieces.iter().map(|piece| piece.len()).sum::<usize>();
        #[cfg(feature = "node")]
        if let Some((registry, token, watching_room)) = &mut self.watch
            && *watching_room == self.writable
        {
            *watching_room = !self.writable;
            registry.watch_room(&self.socket, *token, *watching_room);
        }
        Ok(bytes)
    }
}

//! A service's ports and connections, which are in the shard's own epoll set.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use htring_core::types::Moment;
use htring_net::connections::{Connections, Id, Policy, is_descriptor_scarce};
use htring_net::poller::Token;
use htring_net::stream::{Readiness, Stream};
use htring_net::tls::Handshakes;
use socket2::Socket;

use super::ShardHandle;
use crate::security::Watch;

const STRANGER_LIMIT: Duration = Duration::from_secs(10);
const KEEPALIVE: Duration = Duration::from_secs(100);
/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 4096;
const MIN_READ_BYTES: usize = 4 << 10;

struct Slot {
    stream: Stream,
    reader: Option<Waker>,
    writer: Option<Waker>,
    /// It stays a stranger until its handshake is over, and is admitted then.
    awaits_admission: bool,
}

impl Slot {
    fn wake(&mut self) {
        self.reader.take().into_iter().chain(self.writer.take()).for_each(Waker::wake);
    }
}

impl Drop for Slot {
    /// The port may close a stranger while its task waits.
    fn drop(&mut self) {
        self.wake();
    }
}

/// What a port that follows `[tls]` needs.
struct Tls {
    credentials: Watch,
    port: &'static str,
    refusal: &'static [u8],
}

/// One port of a service, with all its connections.
pub(super) struct Port {
    connections: Connections<Slot>,
    acceptor: Option<Waker>,
    tls: Option<Tls>,
    handshakes: Handshakes,
}

impl Port {
    pub(super) fn notice_callers(&mut self) {
        self.connections.notice_ports();
        self.acceptor.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn notice(&mut self, place: usize, readiness: Readiness) {
        let Some(id) = self.connections.at(place) else { return };
        let Slot { stream, reader, writer, .. } = &mut self.connections[id];
        self.handshakes.notice(id, stream, readiness);
        let reader = reader.take_if(|_| stream.is_readable());
        reader.into_iter().chain(writer.take_if(|_| readiness.is_writable())).for_each(Waker::wake);
    }

    pub(super) fn can_shake(&self) -> bool {
        !self.handshakes.is_empty()
    }

    pub(super) fn shake(&mut self) {
        let Some(Tls { credentials, port, refusal }) = &self.tls else { return };
        self.handshakes.run(|id| {
            let Some(slot) = self.connections.get_mut(id) else { return };
            if !credentials.shake(&mut slot.stream, port, refusal) {
                self.connections.remove(id);
            } else if !slot.stream.is_shaking() {
                slot.wake();
                if slot.awaits_admission {
                    self.connections.admit(id);
                }
            }
        });
    }

    fn admit(&mut self, id: Id) {
        let Some(slot) = self.connections.get_mut(id) else { return };
        // Where a client may stay plain, it may also stay silent.
        slot.awaits_admission = slot.stream.is_shaking()
            && self.tls.as_ref().is_some_and(|tls| tls.credentials.current().requires_tls());
        if !slot.awaits_admission {
            self.connections.admit(id);
        }
    }

    fn revoke(&mut self, id: Id, now: Moment) {
        self.connections.get_mut(id).into_iter().for_each(|slot| slot.awaits_admission = false);
        self.connections.revoke(id, now);
    }

    pub(super) fn sweep(&mut self, now: Moment) {
        self.notice_callers();
        let reloaded = self.tls.as_ref().and_then(|tls| tls.credentials.take_change());
        if reloaded.is_some_and(|credentials| credentials.requires_tls()) {
            self.connections.retain(|_, slot| !slot.stream.is_plain());
        }
        while let Some(id) = self.connections.unwelcome(now) {
            self.connections.remove(id);
        }
    }
}

/// A TCP port on a shard's thread. Dropping it closes the port, and leaves its connections open.
///
/// It keeps to `max_clients`, and leaves the node the descriptors that it needs.
pub struct Listener {
    shard: ShardHandle,
    port: Rc<RefCell<Port>>,
    refusal: Vec<u8>,
    needs_login: bool,
}

impl Listener {
    pub(super) fn new(shard: &ShardHandle, listener: TcpListener) -> io::Result<Self> {
        let listener = Socket::from(listener);
        listener.set_nonblocking(true)?;
        listener.listen(BACKLOG)?;
        let mut ports = shard.0.ports.borrow_mut();
        let place = ports.iter().position(|port| port.strong_count() == 0).unwrap_or(ports.len());
        let policy = Policy {
            port_token: Token::ServicePort(place.try_into().map_err(io::Error::other)?),
            max_strangers: usize::MAX,
            stranger_limit: STRANGER_LIMIT,
            keepalive: KEEPALIVE,
        };
        let connections = Connections::new([&listener], &shard.0.registry, policy)?;
        let handshakes = Handshakes::default();
        let port =
            Rc::new(RefCell::new(Port { connections, acceptor: None, tls: None, handshakes }));
        match ports.get_mut(place) {
            Some(free) => *free = Rc::downgrade(&port),
            None => ports.push(Rc::downgrade(&port)),
        }
        Ok(Self { shard: shard.clone(), port, refusal: Vec::new(), needs_login: false })
    }

    /// Sets what a client is sent when it is turned away because the port is full.
    #[must_use]
    pub fn with_refusal(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.refusal = bytes.into();
        self
    }

    /// Makes each new connection a *stranger*, until it is [admitted](Connection::set_admitted). A
    /// stranger is closed after 10 s, or to make room for a newer connection, so those who lack a
    /// password cannot keep clients out.
    #[must_use]
    pub fn with_login(mut self) -> Self {
        self.needs_login = true;
        self
    }

    pub(crate) fn with_tls(self, port: &'static str, refusal: &'static [u8]) -> Self {
        let credentials = self.shard.keyring().watch();
        self.port.borrow_mut().tls = Some(Tls { credentials, port, refusal });
        self
    }

    /// The next connection.
    pub async fn accept(&mut self) -> Connection {
        poll_fn(|cx| self.poll_accept(cx)).await
    }

    fn poll_accept(&self, cx: &Context<'_>) -> Poll<Connection> {
        let (host, mut port) = (&self.shard.0, self.port.borrow_mut());
        while host.tasks.may_do_io(cx) {
            let Some((socket, _)) = port.connections.accept() else {
                port.acceptor = Some(cx.waker().clone());
                break;
            };
            host.tasks.charge_io(0);
            let is_scarce = is_descriptor_scarce(&socket);
            if is_scarce || port.connections.count() >= host.config.max_clients() {
                let Some(stranger) = port.connections.oldest_stranger() else {
                    let limit = if is_scarce { "the limit on open files" } else { "`max_clients`" };
                    host.warn(format!("turning a service's clients away: {limit} is reached"));
                    // A new socket has room for this.
                    let _ = socket.send_with_flags(&self.refusal, libc::MSG_NOSIGNAL);
                    continue;
                };
                port.connections.remove(stranger);
            }
            let _ = socket.set_tcp_nodelay(true);
            let tls = port.tls.as_ref().and_then(|tls| tls.credentials.current().tls.clone());
            let slot = |_, stream: Stream| {
                let stream = stream.accepting(tls.as_ref());
                Slot { stream, reader: None, writer: None, awaits_admission: false }
            };
            if let Some(id) = port.connections.add(socket, host.now.get(), slot) {
                if !self.needs_login {
                    port.admit(id);
                }
                let (shard, port) = (self.shard.clone(), self.port.clone());
                return Poll::Ready(Connection { shard, port, id });
            }
        }
        Poll::Pending
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.port.borrow_mut().connections.close_ports();
    }
}

/// A client's TCP connection. Dropping it closes it.
///
/// One task at a time may wait to read, and one to write. Dropping a call that waits loses nothing.
pub struct Connection {
    shard: ShardHandle,
    port: Rc<RefCell<Port>>,
    id: Id,
}

impl Connection {
    /// Where the client connects from.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.with(|slot| {
            slot.stream.socket().peer_addr()?.as_socket().ok_or(ErrorKind::Unsupported.into())
        })
    }

    /// Says whether the client has shown who it is. See [`Listener::with_login`].
    pub fn set_admitted(&self, admitted: bool) {
        let mut port = self.port.borrow_mut();
        match admitted {
            true => port.admit(self.id),
            false => port.revoke(self.id, self.shard.0.now.get()),
        }
    }

    fn with<T>(&self, work: impl FnOnce(&mut Slot) -> io::Result<T>) -> io::Result<T> {
        let mut port = self.port.borrow_mut();
        work(port.connections.get_mut(self.id).ok_or(ErrorKind::ConnectionAborted)?)
    }

    /// Like [`read`](Self::read), but fails with `WouldBlock` where that would wait.
    pub fn try_read(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        self.with(|Slot { stream, .. }| {
            if !stream.is_readable() {
                return Err(ErrorKind::WouldBlock.into());
            }
            if buffer.len() == buffer.capacity() {
                buffer.reserve(MIN_READ_BYTES);
            }
            match stream.read_into(buffer) {
                Ok(0) => Err(ErrorKind::WouldBlock.into()),
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
                result => result,
            }
        })
    }

    /// Like [`write`](Self::write), but fails with `WouldBlock` where that would wait.
    pub fn try_write(&self, bytes: &[u8]) -> io::Result<usize> {
        self.with(|Slot { stream, .. }| match bytes {
            [] => Ok(0),
            _ if stream.is_writable() => {
                let count = stream.write(&[IoSlice::new(bytes)])?;
                if count > 0 { Ok(count) } else { Err(ErrorKind::WouldBlock.into()) }
            }
            _ => Err(ErrorKind::WouldBlock.into()),
        })
    }

    /// Appends what has arrived to `buffer`, up to its capacity, and returns how much that was. It
    /// grows a buffer that is full. 0 means that the client sends no more.
    pub async fn read(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        poll_fn(|cx| self.poll(cx, || self.try_read(buffer), |slot| &mut slot.reader)).await
    }

    /// Sends some of `bytes`, and returns how many.
    pub async fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        poll_fn(|cx| self.poll(cx, || self.try_write(bytes), |slot| &mut slot.writer)).await
    }

    /// Sends all of `bytes`. If this call is dropped, some may have been sent.
    pub async fn write_all(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.write(bytes).await?..];
        }
        Ok(())
    }

    pub(crate) async fn flush(&self) -> io::Result<()> {
        let attempt = || {
            self.with(|Slot { stream, .. }| match stream.is_flushed() {
                true => Ok(0),
                // This reports an error that keeps the rest from leaving.
                false => stream.write(&[]).and_then(|_| {
                    if stream.is_flushed() { Ok(0) } else { Err(ErrorKind::WouldBlock.into()) }
                }),
            })
        };
        poll_fn(|cx| self.poll(cx, attempt, |slot| &mut slot.writer)).await.map(drop)
    }

    /// Tells the client that nothing more will be sent.
    pub fn shutdown(&self) -> io::Result<()> {
        self.with(|slot| slot.stream.shutdown())
    }

    fn poll(
        &self,
        cx: &Context<'_>,
        attempt: impl FnOnce() -> io::Result<usize>,
        waker: fn(&mut Slot) -> &mut Option<Waker>,
    ) -> Poll<io::Result<usize>> {
        let tasks = &self.shard.0.tasks;
        if !tasks.may_do_io(cx) {
            return Poll::Pending;
        }
        match attempt() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.with(|slot| Ok(waker(slot).replace(cx.waker().clone())))?;
                Poll::Pending
            }
            result => {
                tasks.charge_io(*result.as_ref().unwrap_or(&0));
                Poll::Ready(result)
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.port.borrow_mut().connections.remove(self.id);
    }
}

impl std::fmt::Debug for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Listener").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Connection").finish_non_exhaustive()
    }
}

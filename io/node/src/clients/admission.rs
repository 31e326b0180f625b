//! A client's way in: its connection, TLS and login. A reload can undo the last two.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::time::Duration;

use htring_core::wire::client::{Opening, Rejected, Response};
use htring_core::wire::frame::Frame;
use htring_net::connections::{Id, is_descriptor_scarce};
use htring_net::inbox::invalid;
use htring_net::stream::Stream;
use socket2::Socket;

use super::Clients;
use super::connection::{Connection, Wait};
use crate::backend::Backend;
use crate::turn::Turn;

pub(super) const ONE_HELLO: &str = "a connection starts with one hello";
const NEEDS_TLS: &str = "the port requires TLS; give the client the [tls] section of the nodes";
const ACCEPTS_PER_TURN: usize = 32;
/// Often enough that the warning never lapses.
const EXPIRY_CHECK: Duration = Duration::from_secs(1);

impl Clients {
    /// Takes a connection that has yet to say hello. One from this process has no address.
    pub(crate) fn adopt(
        &mut self,
        socket: Socket,
        from: Option<IpAddr>,
        turn: &Turn,
    ) -> Option<Id> {
        let credentials = self.authenticator.credentials.current();
        let tls = from.and(credentials.tls.as_ref());
        let connection = |_, stream: Stream| Connection::new(stream.accepting(tls), from, turn.now);
        self.connections.add(socket, turn.now, connection)
    }

    pub(super) fn accept(&mut self, shard: &impl Backend, turn: &mut Turn) {
        if self.handshakes.is_full() {
            return;
        }
        for _ in 0..ACCEPTS_PER_TURN {
            let Some((socket, from)) = self.connections.accept() else { return };
            let scarce = is_descriptor_scarce(&socket);
            if let Some(id) = self.adopt(socket, Some(from), turn).filter(|_| scarce) {
                let reason = "the node is at its limit of open files; raise `ulimit -n`";
                turn.warn(format!("turning clients away: {reason}"));
                self.reject(id, Rejected { reason: reason.into(), retry: true }, shard, turn);
                // Strangers may be what holds the descriptors.
                if let Some(id) = self.connections.oldest_stranger() {
                    turn.counters.clients_refused += 1;
                    self.close(id, shard);
                }
            }
            self.drop_strangers(shard, turn);
        }
        turn.unfinished = true;
    }

    pub(super) fn drop_strangers(&mut self, shard: &impl Backend, turn: &mut Turn) {
        while let Some(id) = self.connections.unwelcome(turn.now) {
            turn.counters.clients_refused += 1;
            self.close(id, shard);
        }
    }

    pub(super) fn shake_hands(&mut self, shard: &impl Backend, turn: &mut Turn) {
        if self.handshakes.is_empty() {
            return;
        }
        // The client may be about to read its new cluster file, so it is told to try again.
        let refusal = Response::from(Rejected { reason: NEEDS_TLS.into(), retry: true }).to_bytes();
        let mut failed = Vec::new();
        self.handshakes.run(|id| {
            let Some(connection) = self.connections.get_mut(id) else { return };
            if !self.authenticator.credentials.shake(&mut connection.stream, "client", &refusal) {
                failed.push(id);
            } else if connection.stream.is_readable() {
                connection.wait = Wait::Visit;
                self.to_visit.push_back(id);
            }
        });
        turn.counters.clients_refused += failed.len() as u64;
        failed.into_iter().for_each(|id| self.close(id, shard));
    }

    /// Takes a connection's first frame.
    pub(super) fn greet(&mut self, id: Id, frame: Frame, turn: &mut Turn) -> io::Result<()> {
        let connection = &mut self.connections[id];
        let opening = Opening::decode(frame).map_err(|_| invalid(ONE_HELLO))?;
        let (welcome, user) =
            self.authenticator.answer(opening, connection.from).map_err(invalid)?;
        if !connection.is_local() {
            if self.admitted >= self.max_clients {
                let reason = format!(
                    "the node is at its limit of {} clients (`max_clients`)",
                    self.max_clients
                );
                turn.warn(format!("turning clients away: {reason}"));
                return Err(io::Error::new(ErrorKind::QuotaExceeded, reason));
            }
            self.admitted += 1;
        }
        connection.welcome(user);
        connection.push(welcome.into());
        self.connections.admit(id);
        self.list(id);
        Ok(())
    }

    /// Closes the connections that a reload has ruled out, and warns of the certificate's end.
    pub(super) fn review(&mut self, shard: &impl Backend, turn: &mut Turn) {
        let watch = &self.authenticator.credentials;
        if turn.now >= self.next_expiry_check {
            self.next_expiry_check = turn.now + EXPIRY_CHECK;
            let warning = watch.current().tls.as_ref().and_then(|tls| tls.expiry_warning());
            warning.into_iter().for_each(|text| turn.warn(text));
        }
        let Some(credentials) = watch.take_change() else { return };
        let mut ruled_out = Vec::new();
        for (id, connection) in self.connections.iter_mut().filter(|(_, it)| !it.is_local()) {
            match connection.user.as_ref().map(|user| credentials.successor(user)) {
                _ if credentials.requires_tls() && connection.stream.is_plain() => {
                    ruled_out.push((id, NEEDS_TLS));
                }
                Some(None) => ruled_out.push((id, "the user has been removed or changed")),
                successor => connection.user = successor.flatten().cloned(),
            }
        }
        for (id, reason) in ruled_out {
            self.reject(id, Rejected { reason: reason.into(), retry: true }, shard, turn);
        }
    }
}

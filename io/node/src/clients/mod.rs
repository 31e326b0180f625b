//! One shard's clients. All of them share a bounded amount of memory, and take turns.

mod admission;
mod authenticator;
mod connection;
mod rights;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::time::Duration;

use htring_core::types::{ClientId, Moment, Offset};
use htring_core::wire::client::{Alive, Rejected, Request, Response};
use htring_net::connections::{Connections, Id, Policy};
use htring_net::inbox::{READ_AHEAD_BYTES, invalid};
use htring_net::poller::Token;
use htring_net::stream::Readiness;
use htring_net::tls::Handshakes;

use crate::backend::Backend;
use crate::resources::ShardResources;
use crate::turn::Turn;
use authenticator::Authenticator;
use connection::{Connection, MAX_HELLO_BYTES, Wait};
use rights::Guard;

/// For frames that are arriving or wait for room. A frame as small as a hello is not counted.
const RECEIVE_BUDGET_BYTES: usize = 32 << 20;

/// Past this much unwritten in all, clients that have stopped reading are dropped.
const SEND_BUDGET_BYTES: usize = 64 << 20;

/// How long a client may stand still while it holds memory that others need.
const STALL_LIMIT: Duration = Duration::from_secs(1);

/// How much is read from one client before the next is visited, and from all in one turn.
const VISIT_BYTES: usize = 512 << 10;
const TURN_BYTES: usize = 2 << 20;
/// Charged for each visit, so that many small requests end a turn too.
const VISIT_COST_BYTES: usize = 4 << 10;

const POLICY: Policy = Policy {
    port_token: Token::ClientPort,
    max_strangers: 1024,
    stranger_limit: Duration::from_secs(3),
    keepalive: Duration::from_secs(10),
};

/// With a sweep every 50 ms, a client that is owed a response hears something every 250 ms.
const ALIVE_AFTER: Duration = Duration::from_millis(200);

pub(super) struct Clients {
    authenticator: Authenticator,
    guard: Guard,
    handshakes: Handshakes,
    next_expiry_check: Moment,
    max_clients: usize,
    connections: Connections<Connection>,
    /// Welcomed connections from other processes.
    admitted: usize,
    /// Each of these lists may still name connections that have gone.
    to_visit: VecDeque<Id>,
    need_room: VecDeque<Id>,
    need_memory: VecDeque<Id>,
    to_write: Vec<Id>,
    set_aside_bytes: usize,
    /// The end of the log, as last told to a client.
    log_end: Offset,
}

impl Clients {
    pub(super) fn new(resources: &ShardResources, turn: &Turn) -> io::Result<Self> {
        Ok(Self {
            authenticator: Authenticator::new(resources),
            guard: Guard::new(resources),
            handshakes: Handshakes::default(),
            next_expiry_check: Moment::default(),
            max_clients: resources.config.max_clients(),
            connections: Connections::new([&resources.client_listener], &turn.registry, POLICY)?,
            admitted: 0,
            to_visit: VecDeque::new(),
            need_room: VecDeque::new(),
            need_memory: VecDeque::new(),
            to_write: Vec::new(),
            set_aside_bytes: 0,
            log_end: Offset::default(),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.admitted
    }

    pub(super) fn notice(&mut self, token: Token, readiness: Readiness) {
        let Token::Client(place) = token else { return self.connections.notice_ports() };
        let Some(id) = self.connections.at(place) else { return };
        let connection = &mut self.connections[id];
        self.handshakes.notice(id, &mut connection.stream, readiness);
        if connection.wait == Wait::Input && connection.stream.is_readable() {
            connection.wait = Wait::Visit;
            self.to_visit.push_back(id);
        }
        if !connection.outbox.is_empty() {
            self.list(id);
        }
    }

    /// Accepts, reads and hands requests over, for one turn.
    pub(super) fn receive(&mut self, shard: &impl Backend, turn: &mut Turn) {
        self.accept(shard, turn);
        self.shake_hands(shard, turn);
        let mut spent_bytes = 0;
        while spent_bytes < TURN_BYTES {
            self.grant_memory();
            let next = self.to_visit.pop_front().map(|id| (id, false));
            let next =
                next.or_else(|| Some((self.need_room.pop_front_if(|_| shard.has_room())?, true)));
            let Some((id, first_for_room)) = next else { return };
            spent_bytes += VISIT_COST_BYTES + self.visit(id, first_for_room, shard, turn);
        }
        // Those that wait for room come last above, and must not starve.
        if let Some(id) = self.need_room.pop_front_if(|_| shard.has_room()) {
            self.visit(id, true, shard, turn);
        }
    }

    /// Whether [`receive`](Self::receive) has work without a new event.
    pub(super) fn can_go_on(&mut self, shard: &impl Backend) -> bool {
        !self.to_visit.is_empty()
            || !self.handshakes.is_empty()
            || (!self.need_room.is_empty() && shard.has_room())
            || self.next_for_memory().is_some()
    }

    /// The first that waits for memory and what it needs, if that is free.
    fn next_for_memory(&mut self) -> Option<(Id, usize)> {
        loop {
            let id = *self.need_memory.front()?;
            match self.connections.get_mut(id).and_then(|it| it.inbox.expected_bytes()) {
                Some(bytes) => {
                    return (self.set_aside_bytes + bytes <= RECEIVE_BUDGET_BYTES)
                        .then_some((id, bytes));
                }
                None => self.need_memory.pop_front(),
            };
        }
    }

    fn grant_memory(&mut self) {
        while let Some((id, bytes)) = self.next_for_memory() {
            self.need_memory.pop_front();
            self.set_aside_bytes += bytes;
            let connection = &mut self.connections[id];
            (connection.set_aside_bytes, connection.wait) = (bytes, Wait::Visit);
            self.to_visit.push_back(id);
        }
    }

    /// Returns how much was read.
    fn visit(
        &mut self,
        id: Id,
        first_for_room: bool,
        shard: &impl Backend,
        turn: &mut Turn,
    ) -> usize {
        if self.connections.get_mut(id).is_none() {
            return 0;
        }
        let (mut bytes, mut first_for_room) = (0, first_for_room);
        let outcome = loop {
            let connection = &mut self.connections[id];
            let opening = if connection.welcomed { None } else { connection.inbox.pop() };
            let step = match connection.next_request() {
                _ if let Some(frame) = opening => self.greet(id, frame, turn).map(|()| None),
                Ok(Some(request)) => self.hand_over(id, request, &mut first_for_room, shard),
                Ok(None) => self.read(id, &mut bytes, turn),
                Err(error) => Err(error),
            };
            if let Some(outcome) = step.transpose() {
                break outcome;
            }
        };
        match outcome {
            Ok(wait) => {
                self.connections[id].wait = wait;
                match wait {
                    Wait::Visit => self.to_visit.push_back(id),
                    Wait::Room => self.need_room.push_back(id),
                    Wait::Memory => self.need_memory.push_back(id),
                    Wait::Input | Wait::Responses => {}
                }
            }
            Err(error) => match error.kind() {
                ErrorKind::InvalidData | ErrorKind::QuotaExceeded => {
                    let retry = error.kind() == ErrorKind::QuotaExceeded;
                    self.reject(id, Rejected { reason: error.to_string(), retry }, shard, turn);
                }
                _ => self.close(id, shard),
            },
        }
        bytes
    }

    fn read(&mut self, id: Id, bytes: &mut usize, turn: &mut Turn) -> io::Result<Option<Wait>> {
        let connection = &mut self.connections[id];
        let expected_bytes = connection.inbox.expected_bytes().filter(|&it| it > MAX_HELLO_BYTES);
        if expected_bytes.is_some() && connection.set_aside_bytes == 0 {
            return Ok(Some(Wait::Memory));
        } else if !connection.stream.is_readable() {
            return Ok(Some(Wait::Input));
        } else if *bytes >= VISIT_BYTES {
            return Ok(Some(Wait::Visit));
        }
        // What is read ahead is outside the budget, so it is done only while nobody is held back.
        let ahead = connection.welcomed && self.need_room.is_empty() && self.need_memory.is_empty();
        let most_bytes = if ahead { READ_AHEAD_BYTES } else { connection.inbox.missing_bytes() };
        let scratch = &mut turn.scratch[..most_bytes.min(READ_AHEAD_BYTES)];
        *bytes += connection.inbox.read(&mut connection.stream, scratch)?;
        if connection.welcomed {
            connection.heard_at = turn.now;
        }
        Ok(None)
    }

    fn hand_over(
        &mut self,
        id: Id,
        mut request: Request,
        first_for_room: &mut bool,
        shard: &impl Backend,
    ) -> io::Result<Option<Wait>> {
        let connection = &mut self.connections[id];
        if !connection.welcomed || matches!(request, Request::Hello(_)) {
            return Err(invalid(admission::ONE_HELLO));
        }
        let mut may_submit =
            || (std::mem::take(first_for_room) || self.need_room.is_empty()) && shard.has_room();
        let wait = match request {
            _ if connection.is_saturated() => Wait::Responses,
            Request::Submit(_) if !may_submit() => Wait::Room,
            _ => {
                self.set_aside_bytes -= std::mem::take(&mut connection.set_aside_bytes);
                connection.owe(&request, self.log_end);
                let (client, is_write) = (ClientId(id.0), matches!(request, Request::Submit(_)));
                let verdict = match (&connection.denial, &connection.user) {
                    (Some(denial), _) if is_write => Err(denial.clone()),
                    (_, Some(user)) if !user.rights.are_all() => {
                        self.guard.check(&user.rights, shard.level(), &mut request)
                    }
                    _ => Ok(()),
                };
                match verdict {
                    Ok(()) => shard.handle_request(client, request),
                    Err(denial) => {
                        if is_write {
                            connection.denial = Some(denial.clone());
                        }
                        self.reply(client, rights::refuse(&request, denial));
                    }
                }
                return Ok(None);
            }
        };
        connection.held = Some(request);
        Ok(Some(wait))
    }

    fn reject(&mut self, id: Id, mut rejected: Rejected, shard: &impl Backend, turn: &mut Turn) {
        tracing::debug!("rejected a client: {}", rejected.reason);
        turn.counters.clients_refused += 1;
        let connection = &mut self.connections[id];
        // The client takes a final rejection to mean that nothing of this connection was done.
        rejected.retry |= connection.welcomed;
        connection.push(rejected.into());
        let _ = connection.outbox.write(&mut connection.stream);
        self.close(id, shard);
    }

    fn close(&mut self, id: Id, shard: &impl Backend) {
        let connection = self.connections.remove(id).expect("the connection is open");
        self.set_aside_bytes -= connection.set_aside_bytes;
        if connection.welcomed {
            self.admitted -= usize::from(!connection.is_local());
            shard.client_gone(ClientId(id.0));
        }
    }

    fn list(&mut self, id: Id) {
        if !std::mem::replace(&mut self.connections[id].listed, true) {
            self.to_write.push(id);
        }
    }

    /// Queues a response until the next [`flush`](Self::flush).
    pub(super) fn reply(&mut self, ClientId(id): ClientId, response: Response) {
        let id = Id(id);
        if let Response::Records(records) = &response {
            self.log_end = records.end;
        }
        if let Some(connection) = self.connections.get_mut(id) {
            connection.repay(&response);
            connection.push(response);
            self.list(id);
        }
    }

    pub(super) fn flush(&mut self, shard: &impl Backend, now: Moment) {
        let mut to_write = std::mem::take(&mut self.to_write);
        for id in to_write.drain(..) {
            let Some(connection) = self.connections.get_mut(id) else { continue };
            connection.listed = false;
            match connection.outbox.write(&mut connection.stream) {
                Ok(0) => {}
                Ok(_) => connection.served_at = now,
                Err(_) => {
                    self.close(id, shard);
                    continue;
                }
            }
            if connection.wait == Wait::Responses && !connection.is_saturated() {
                connection.wait = Wait::Visit;
                self.to_visit.push_back(id);
            }
        }
        self.to_write = to_write;
    }

    /// Shows life to those that wait, and drops those that only hold memory or whose request
    /// will never be whole.
    pub(super) fn sweep(&mut self, shard: &impl Backend, turn: &mut Turn) {
        self.connections.notice_ports();
        self.drop_strangers(shard, turn);
        self.review(shard, turn);
        self.need_room.retain(|&id| self.connections.get_mut(id).is_some());
        self.need_memory.retain(|&id| self.connections.get_mut(id).is_some());
        let unwritten_bytes: usize =
            self.connections.iter().map(|(_, it)| it.outbox.size_bytes()).sum();
        let (now, mut stalled, mut waiting) = (turn.now, Vec::new(), Vec::new());
        let mut broken = Vec::new();
        for (id, connection) in self.connections.iter_mut().filter(|(_, it)| it.welcomed) {
            let deaf = !connection.outbox.is_empty() && now - connection.served_at >= STALL_LIMIT;
            let mute = connection.wait == Wait::Input && now - connection.heard_at >= STALL_LIMIT;
            let in_the_way = connection.set_aside_bytes > 0 && !self.need_memory.is_empty();
            if (deaf && unwritten_bytes > SEND_BUDGET_BYTES) || (in_the_way && (deaf || mute)) {
                stalled.push(id);
            } else if let Err(error) = connection.check_input(now) {
                broken.push((id, Rejected { reason: error.to_string(), retry: true }));
            } else if connection.outbox.is_empty() && !connection.is_owed() {
                connection.served_at = now;
            } else if connection.outbox.is_empty() && now - connection.served_at >= ALIVE_AFTER {
                connection.push(Alive {}.into());
                waiting.push(id);
            }
        }
        waiting.into_iter().for_each(|id| self.list(id));
        turn.counters.clients_dropped += stalled.len() as u64;
        stalled.into_iter().for_each(|id| self.close(id, shard));
        broken.into_iter().for_each(|(id, rejected)| self.reject(id, rejected, shard, turn));
    }
}

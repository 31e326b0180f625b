//! One shard's TCP connections to and from the other nodes.
//!
//! Messages run one way on each connection, so two nodes never have to agree on which of them
//! dials. A pair of nodes has two each way on each LAN: votes and heartbeats never queue behind
//! batches.

mod acks;
mod address_book;
mod connection;
mod greeting;
mod incoming;
mod outgoing;
#[cfg(test)]
mod stall_tests;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use htring_core::membership::Level;
use htring_core::types::{Lan, Moment, NodeId, Origin};
use htring_core::wire::peer::Message;
use htring_net::connections::{Connections, Id, Policy};
use htring_net::stream::Readiness;

use address_book::AddressBook;
pub(super) use greeting::address_of;
use htring_net::poller::Token;
use htring_net::secure::{Keys, Sender};
use htring_net::stream::Stream;

use crate::resources::ShardResources;
use crate::security::{Credentials, Watch};
use crate::turn::Turn;
use greeting::{Greeting, Line};
use incoming::{Incoming, Stranger};
use outgoing::Outgoing;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(3);
const HANDSHAKE_READ_BYTES: usize = 1024;

const POLICY: Policy = Policy {
    port_token: Token::PeerPort,
    max_strangers: 128,
    stranger_limit: HANDSHAKE_LIMIT,
    keepalive: Duration::from_secs(5),
};
const ACCEPTS_PER_TURN: usize = 16;

#[allow(
    clippy::large_enum_variant,
    reason = "it is passed on at once, and nearly always a message"
)]
pub(super) enum Arrival {
    /// A peer has connected. This opens its datagrams.
    Greeted(Origin, Sender),
    Message(Origin, Lan, Message),
    /// This many bytes have come on the connection for large messages.
    Progress(NodeId, Lan, usize),
    /// The peer's process has probably died.
    Reset(Origin),
}

enum Failure {
    Io(io::Error),
    /// The other side is a node, but not one that this node can work with.
    Mismatch(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// What all connections know about this node.
struct Home {
    keys: Keys,
    greeting: Greeting,
    /// Its address on each LAN.
    sources: Vec<IpAddr>,
    address_book: AddressBook,
}

enum Caller {
    Stranger(Box<Stranger>),
    Peer(Box<Incoming>),
}

impl Caller {
    fn stream(&mut self) -> &mut Stream {
        match self {
            Self::Stranger(stranger) => &mut stranger.stream,
            Self::Peer(incoming) => &mut incoming.stream,
        }
    }
}

pub(super) struct Peers {
    home: Home,
    shard: u32,
    watch: Watch,
    /// Those that the keys come from.
    credentials: Arc<Credentials>,
    callers: Connections<Caller>,
    /// The callers that have something to read.
    to_read: Vec<Id>,
    outgoing: Vec<Outgoing>,
    lines: BTreeMap<Line, usize>,
    /// The outgoing connections that have something to do.
    to_advance: Vec<usize>,
}

/// These lists stay short, since they are emptied in every turn.
fn mark<T: PartialEq>(list: &mut Vec<T>, index: T) {
    if !list.contains(&index) {
        list.push(index);
    }
}

impl Peers {
    pub(super) fn new(
        resources: &ShardResources,
        origin: Origin,
        sender: Sender,
        turn: &Turn,
    ) -> io::Result<Self> {
        let watch = resources.keyring.watch();
        let credentials = watch.current();
        Ok(Self {
            home: Home {
                keys: credentials.keys(resources.shard),
                greeting: Greeting::new(origin, resources.config.shards(), &resources.node, sender),
                sources: resources.peer_ips.clone(),
                address_book: AddressBook::new(&resources.config, resources.shard),
            },
            shard: resources.shard,
            watch,
            credentials,
            callers: Connections::new(&resources.peer_listeners, &turn.registry, POLICY)?,
            to_read: Vec::new(),
            outgoing: Vec::new(),
            lines: BTreeMap::new(),
            to_advance: Vec::new(),
        })
    }

    pub(super) fn notice(&mut self, token: Token, readiness: Readiness) {
        match token {
            Token::Incoming(place) if let Some(id) = self.callers.at(place) => {
                self.callers[id].stream().notice(readiness);
                mark(&mut self.to_read, id);
            }
            Token::Outgoing(index) if index < self.outgoing.len() => {
                self.outgoing[index].notice(readiness);
                mark(&mut self.to_advance, index);
            }
            Token::PeerPort => self.callers.notice_ports(),
            _ => {}
        }
    }

    /// Accepts and reads, for one turn.
    pub(super) fn receive(&mut self, turn: &mut Turn, mut deliver: impl FnMut(Arrival)) {
        self.accept(turn);
        let mut to_read = std::mem::take(&mut self.to_read);
        to_read.retain(|&id| {
            match self.callers.get(id) {
                Some(Caller::Stranger(_)) => self.greet(id, turn, &mut deliver),
                Some(Caller::Peer(_)) => self.read(id, turn, &mut deliver),
                None => {}
            }
            self.callers.get_mut(id).is_some_and(|caller| caller.stream().is_readable())
        });
        turn.unfinished |= !to_read.is_empty();
        self.to_read = to_read;
    }

    fn accept(&mut self, turn: &mut Turn) {
        for _ in 0..ACCEPTS_PER_TURN {
            let Some((socket, from)) = self.callers.accept() else { return };
            self.callers.add(socket, turn.now, |_, stream| {
                Caller::Stranger(Box::new(Stranger::new(stream, from, &self.home)))
            });
            self.drop_strangers(turn);
        }
        turn.unfinished = true;
    }

    fn drop_strangers(&mut self, turn: &mut Turn) {
        while let Some(id) = self.callers.unwelcome(turn.now) {
            self.callers.remove(id);
            turn.counters.peers_refused += 1;
        }
    }

    fn greet(&mut self, id: Id, turn: &mut Turn, deliver: &mut impl FnMut(Arrival)) {
        let Caller::Stranger(stranger) = &mut self.callers[id] else { return };
        let Some(outcome) = stranger.advance(&self.home.greeting).transpose() else { return };
        let from = stranger.from;
        match outcome {
            Ok((theirs, opener)) => {
                self.callers.replace(id, |caller| {
                    let Caller::Stranger(stranger) = caller else { unreachable!("it just was") };
                    Caller::Peer(Box::new(Incoming::new(stranger.stream, &theirs, opener)))
                });
                self.callers.admit(id);
                self.welcome(id, &theirs);
                deliver(Arrival::Greeted(theirs.origin(), theirs.sender()));
            }
            Err(failure) => {
                turn.counters.peers_refused += 1;
                self.callers.remove(id);
                match failure {
                    Failure::Mismatch(cause) => {
                        turn.warn(format!("refused a node at {from}: {cause}"))
                    }
                    Failure::Io(error) => tracing::debug!("dropped a caller from {from}: {error}"),
                }
            }
        }
    }

    /// Drops the connections that the new one at `id` replaces.
    fn welcome(&mut self, id: Id, theirs: &Greeting) {
        let (line, origin) = (theirs.line(), theirs.origin());
        self.callers.retain(|at, caller| match caller {
            Caller::Peer(old) if at != id && old.line.node == line.node => {
                old.line != line && old.origin == origin
            }
            _ => true,
        });
        self.home.address_book.learn(line.node, &theirs.address);
        for (at, outgoing) in self.outgoing.iter_mut().enumerate() {
            if outgoing.line.node == line.node {
                outgoing.hurry(origin);
                mark(&mut self.to_advance, at);
            }
        }
    }

    fn read(&mut self, id: Id, turn: &mut Turn, deliver: &mut impl FnMut(Arrival)) {
        let Caller::Peer(peer) = &mut self.callers[id] else { return };
        let (origin, line @ Line { lan, bulk, .. }) = (peer.origin, peer.line);
        let pass = |message| deliver(Arrival::Message(origin, lan, message));
        let error = match peer.receive(turn.now, &mut turn.scratch, pass) {
            Ok(bytes) => {
                if bulk {
                    deliver(Arrival::Progress(line.node, lan, bytes));
                }
                return turn.counters.peer_received_bytes += bytes as u64;
            }
            Err(error) => error,
        };
        self.callers.remove(id);
        match error.kind() {
            // Silence says something about one link, but only the peer's own kernel closes.
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset if !bulk => {
                deliver(Arrival::Reset(origin));
            }
            ErrorKind::InvalidData => report_drop(line, &error, turn),
            _ => {}
        }
    }

    /// Shuts out the releases that lack `level`, so that none is sent an entry that it would
    /// misread.
    pub(super) fn require(&mut self, level: Level) {
        if std::mem::replace(&mut self.home.greeting.required, level) < level {
            self.callers.retain(|_, it| !matches!(it, Caller::Peer(peer) if peer.level < level));
            self.outgoing.iter_mut().for_each(|outgoing| outgoing.require(level));
        }
    }

    /// Takes up the secrets of a reload. If one is valid no more, whoever had only that one must be
    /// left with nothing: all connections are made anew, and `renew` gives the key that they carry.
    pub(super) fn follow_reload(&mut self, now: Moment, renew: impl FnOnce() -> Sender) {
        let Some(credentials) = self.watch.take_change() else { return };
        self.home.keys = credentials.keys(self.shard);
        let earlier = std::mem::replace(&mut self.credentials, credentials);
        if self.credentials.retires_a_secret_of(&earlier) {
            self.home.greeting.set_key(renew().key);
            self.callers.retain(|_, _| false);
            self.outgoing.iter_mut().for_each(|outgoing| outgoing.renew(now));
        }
    }

    pub(super) fn knows(&self, node: NodeId) -> bool {
        self.home.address_book.knows(node)
    }

    /// Takes a node's address from the membership.
    pub(super) fn learn(&mut self, node: NodeId, address: &str) {
        self.home.address_book.learn(node, address);
    }

    /// Queues a message until the next [`flush`](Self::flush). It may be lost.
    pub(super) fn send(&mut self, node: NodeId, lan: Lan, message: Message, turn: &mut Turn) {
        let line = Line { node, lan, bulk: message.is_bulk() };
        let index = *self.lines.entry(line).or_insert_with(|| {
            self.outgoing.push(Outgoing::new(line, Token::Outgoing(self.outgoing.len())));
            self.outgoing.len() - 1
        });
        if !self.outgoing[index].push(message) {
            turn.counters.messages_dropped += 1;
        }
        mark(&mut self.to_advance, index);
    }

    /// Writes in the order in which the connections got their first message of this turn.
    pub(super) fn flush(&mut self, turn: &mut Turn) {
        for index in self.to_advance.drain(..) {
            let line = self.outgoing[index].line;
            if !self.outgoing[index].advance(&mut self.home, turn)
                && let Some(&bulk) = self.lines.get(&Line { bulk: true, ..line })
            {
                self.outgoing[bulk].close();
            }
        }
    }

    /// Looks after what waits for a time to come.
    pub(super) fn tick(&mut self) {
        for (index, outgoing) in self.outgoing.iter().enumerate() {
            if outgoing.origin().is_none() {
                mark(&mut self.to_advance, index);
            }
        }
    }

    /// Does the slow chores.
    pub(super) fn sweep(&mut self, turn: &mut Turn) {
        self.callers.notice_ports();
        (0..self.outgoing.len()).for_each(|index| mark(&mut self.to_advance, index));
        self.drop_strangers(turn);
        self.callers.retain(|_, caller| match caller {
            Caller::Stranger(_) => true,
            Caller::Peer(peer) => peer
                .sweep(turn.now)
                .inspect_err(|error| report_drop(peer.line, error, turn))
                .is_ok(),
        });
    }
}

/// The peer dials again when it sees the connection end.
fn report_drop(Line { node, lan, .. }: Line, error: &io::Error, turn: &mut Turn) {
    turn.counters.connections_remade += 1;
    turn.warn(format!("dropped a connection from node {node} on LAN {lan}: {error}"));
}

/// Reads `bytes` as node 2's greeting to node 1, and as its acknowledgements.
#[cfg(feature = "fuzzing")]
pub fn fuzz(bytes: &[u8]) -> bool {
    use htring_config::{Config, NodeConfig};

    let mut acks = acks::Acks::default();
    acks.sent(1 << 20, Some(9));
    bytes.chunks(7).for_each(|chunk| acks.receive(chunk));
    acks.fault(Default::default());

    let node = NodeConfig::builder(1, "10.0.0.1:7100", "10.0.0.1:7200");
    let config = Config::builder("fuzz").node(node).build().expect("it is valid");
    let mut origin = Origin::default();
    origin.member.node = NodeId(1);
    let ours = Greeting::new(origin, 1, &config.nodes()[0], Default::default());
    let met = ours.meet(bytes);
    met.inspect(|theirs| AddressBook::new(&config, 0).learn(theirs.line().node, &theirs.address))
        .is_ok()
}

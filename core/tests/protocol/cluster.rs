//! Real replicas, with a wire and disks that do only what a test lets them.
//!
//! Every delivery is checked against the first one of its instance.

use std::sync::Arc;

use htring_core::Time;
use htring_core::interface::{Halt, Input, Output, Recovered, Settings, Storage, StorageOp};
use htring_core::membership::{Change, Level, VoterSlot};
use htring_core::replica::Replica;
use htring_core::types::{ClientId, Clock, Lan, Member, Moment, NodeId, Origin, SessionId};
use htring_core::wire::batch::{Label, Operation};
use htring_core::wire::client::{ChangeMembers, Done, Outcome, Query, Response, Submit};
use htring_core::wire::log::{Decision, Entry};
use htring_core::wire::peer::Message;

pub(crate) use crate::register::Register;

const MAX_NODES: usize = 9;

/// The client that asks for changes of membership.
pub(crate) const OPERATOR: ClientId = ClientId(u64::MAX);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Hop {
    pub(crate) from: u32,
    pub(crate) to: u32,
    pub(crate) message: Message,
    origin: Origin,
}

impl Hop {
    pub(crate) fn touches(&self, node: u32) -> bool {
        self.from == node || self.to == node
    }

    pub(crate) fn is_heartbeat(&self) -> bool {
        matches!(self.message, Message::Heartbeat(_))
    }
}

#[derive(Debug, Clone, Hash)]
pub(crate) struct Node {
    pub(crate) replica: Replica<Register>,
    pub(crate) ops: Vec<StorageOp>,
    /// How many of the operations are durable.
    pub(crate) durable: usize,
    pub(crate) stalled: bool,
    pub(crate) halt: Option<Halt>,
}

impl Node {
    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.ops
            .iter()
            .filter_map(|o| if let StorageOp::Entry(entry) = o { Some(entry) } else { None })
    }

    /// The next sync that the disk has been asked for.
    pub(crate) fn next_sync(&self) -> Option<usize> {
        (self.durable..self.ops.len()).find(|&at| matches!(self.ops[at], StorageOp::Sync(_)))
    }
}

/// What a node runs on. It outlasts restarts.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Host {
    /// Added to its wall clock.
    pub(crate) skew_micros: i64,
    /// Added to its monotonic clock.
    pub(crate) gained_micros: u64,
    /// Of its release. This and `faulty` count from the next start.
    pub(crate) level: Level,
    pub(crate) faulty: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Cluster {
    hosts: [Host; MAX_NODES],
    pub(crate) nodes: Vec<Arc<Node>>,
    pub(crate) wire: Vec<Hop>,
    pub(crate) log: Vec<Decision>,
    pub(crate) responses: Vec<(ClientId, Response)>,
    pub(crate) session: SessionId,
    /// Added to every wall clock.
    pub(crate) skew_micros: u64,
    pub(crate) disagrees: bool,
    acceptors: u32,
    ring_size: Option<u32>,
    /// Of each node, in a grid. It counts from the next start.
    pub(crate) rows: &'static [u32],
    /// How many shards the nodes take this to be the first of. It counts from the next start.
    pub(crate) shards: u32,
    micros: u64,
    serial: u64,
    sequence: u64,
}

pub(crate) fn all(_: &Hop) -> bool {
    true
}

impl Cluster {
    /// Blank nodes, with ids from 1. Those after the `acceptors` could be added later.
    pub(crate) fn blank(acceptors: u32, nodes: u32, ring_size: Option<u32>) -> Self {
        Self::released(Level::LATEST, acceptors, nodes, ring_size)
    }

    /// Blank nodes of the release that has `level`.
    pub(crate) fn released(
        level: Level,
        acceptors: u32,
        nodes: u32,
        ring_size: Option<u32>,
    ) -> Self {
        let mut cluster = Self {
            hosts: [Host { skew_micros: 0, gained_micros: 0, level, faulty: false }; MAX_NODES],
            nodes: Vec::new(),
            wire: Vec::new(),
            log: Vec::new(),
            responses: Vec::new(),
            session: SessionId(0),
            skew_micros: 0,
            disagrees: false,
            acceptors,
            ring_size,
            rows: &[],
            shards: 1,
            micros: 0,
            serial: 0,
            sequence: 0,
        };
        (1..=nodes).for_each(|id| cluster.wipe(id));
        cluster
    }

    /// A formed cluster that node 1 leads, with one session.
    pub(crate) fn of(acceptors: u32) -> Self {
        Self::blank(acceptors, acceptors, None).formed()
    }

    pub(crate) fn formed(mut self) -> Self {
        self.run(200, all);
        while self.leader(1) != Some(1) {
            assert!(
                self.micros < 2_000_000,
                "node 1 ranks first once it has measured its distance"
            );
            self.restart(self.leader(1).expect("a leader"));
            self.run(200, all);
        }
        self.open_session();
        self
    }

    pub(crate) fn open_session(&mut self) {
        let label =
            Label { operation: Operation::Open, session: SessionId(0), sequence: 0, floor: 0 };
        let open = self.submit(1, label, &[]);
        self.run(300, all);
        let Some(Outcome::Opened(session)) = self.outcome(open) else { panic!("no session") };
        (self.session, self.sequence) = (session, 0);
    }

    pub(crate) fn node(&self, id: u32) -> &Node {
        &self.nodes[id as usize - 1]
    }

    pub(crate) fn node_mut(&mut self, id: u32) -> &mut Node {
        Arc::make_mut(&mut self.nodes[id as usize - 1])
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = u32> + use<> {
        1..=self.nodes.len() as u32
    }

    pub(crate) fn leader(&self, seen_by: u32) -> Option<u32> {
        self.node(seen_by).replica.report().leader.map(|node| node.0)
    }

    pub(crate) fn voters(&self, seen_by: u32) -> Vec<u32> {
        let voters =
            self.node(seen_by).replica.membership().into_iter().flat_map(|all| all.voters());
        voters.map(|voter| voter.node.0).collect()
    }

    pub(crate) fn epoch(&self, seen_by: u32) -> u64 {
        self.node(seen_by).replica.membership().map_or(0, |membership| membership.epoch)
    }

    fn row(&self, id: u32) -> Option<u32> {
        self.rows.get(id as usize - 1).copied()
    }

    pub(crate) fn host(&mut self, id: u32) -> &mut Host {
        &mut self.hosts[id as usize - 1]
    }

    pub(crate) fn warns(&self, id: u32, words: &str) -> bool {
        self.node(id).replica.report().warnings.iter().any(|warning| warning.contains(words))
    }

    /// What a right clock shows.
    pub(crate) fn wall_micros(&self) -> u64 {
        self.micros + self.skew_micros
    }

    fn clock(&self, id: u32) -> Clock {
        let Host { skew_micros, gained_micros, .. } = self.hosts[id as usize - 1];
        let wall = Time::from_micros(self.wall_micros().saturating_add_signed(skew_micros));
        Clock { now: Moment(self.micros + gained_micros), wall }
    }

    /// Starts a node on these storage operations, as a store would recover them.
    pub(crate) fn boot(&mut self, member: Member, mut ops: Vec<StorageOp>) {
        let id = member.node.0;
        ops.retain(|op| !matches!(op, StorageOp::Sync(_)));
        let mut recovered = Recovered { member, ..Recovered::default() };
        for op in &ops {
            match op {
                StorageOp::HardState(hard_state) => recovered.hard_state = *hard_state,
                StorageOp::Vote(accepted) => recovered.votes.push(accepted.clone()),
                _ => {}
            }
        }
        self.serial += 1;
        let slot = |node| VoterSlot { row: self.row(node), ..VoterSlot::new(NodeId(node), "") };
        let known = || (1..=self.acceptors).chain((id > self.acceptors).then_some(id));
        let Host { level, faulty, .. } = self.hosts[id as usize - 1];
        let settings = Settings {
            level,
            shard: 0,
            shards: self.shards,
            listed: known().map(slot).collect(),
            ring_size: self.ring_size,
            peers: known().filter(|&other| other != id).map(NodeId).collect(),
            lans: 1,
            sockets: Vec::new(),
            entropy: self.serial,
        };
        let replica =
            Replica::new(settings, recovered, Some(Register::new(faulty)), self.clock(id));
        let mut node = Node { replica, durable: ops.len(), ops, stalled: false, halt: None };
        node.entries()
            .cloned()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|e| node.replica.replay(e));
        node.replica.handle(Input::Storage(Storage { complete: true, ..Storage::default() }));
        node.replica.start();
        self.nodes.resize(self.nodes.len().max(id as usize), Arc::new(node.clone()));
        self.nodes[id as usize - 1] = Arc::new(node);
        self.drain(id);
    }

    /// Cuts the power, which loses all that is not durable, and starts the node again.
    pub(crate) fn restart(&mut self, id: u32) {
        let node = self.node(id);
        self.boot(node.replica.origin().member, node.ops[..node.durable].to_vec());
    }

    pub(crate) fn wipe(&mut self, id: u32) {
        self.boot(Member { node: NodeId(id), nonce: self.serial }, Vec::new());
    }

    pub(crate) fn input(&mut self, id: u32, input: Input) {
        self.node_mut(id).replica.handle(input);
        self.drain(id);
    }

    pub(crate) fn drain(&mut self, id: u32) {
        let node = Arc::make_mut(&mut self.nodes[id as usize - 1]);
        node.replica.flush();
        while let Some(output) = node.replica.poll() {
            match output {
                Output::Send { to, message, .. } => {
                    self.wire.push(Hop {
                        from: id,
                        to: to.0,
                        message,
                        origin: node.replica.origin(),
                    });
                }
                Output::Store(op) => {
                    if let StorageOp::Entry(Entry { decision, .. }) = &op {
                        match self.log.get(decision.before.instance.0 as usize) {
                            // Each bootstrap has its own first entry, and is judged by its second.
                            Some(_) if decision.before.instance.0 == 0 => {}
                            Some(first) => {
                                self.disagrees |= (&first.value, first.digest)
                                    != (&decision.value, decision.digest)
                            }
                            None => self.log.push(decision.clone()),
                        }
                    }
                    node.ops.push(op);
                }
                Output::Reply(client, response) => self.responses.push((client, response)),
                Output::Halt(halt) => node.halt = Some(halt),
                Output::Event(_) | Output::Wake(_) | Output::Fresh { .. } => {}
            }
        }
    }

    pub(crate) fn deliver(&mut self, hop: Hop) {
        self.input(hop.to, Input::Message { from: hop.origin, lan: Lan(0), message: hop.message });
    }

    /// A message that `from` might have sent.
    pub(crate) fn hop(&self, from: u32, to: u32, message: impl Into<Message>) -> Hop {
        Hop { from, to, message: message.into(), origin: self.node(from).replica.origin() }
    }

    /// Finishes the node's next sync. Returns whether there was one.
    pub(crate) fn sync(&mut self, id: u32) -> bool {
        let Some(at) = self.node(id).next_sync() else { return false };
        let node = self.node_mut(id);
        node.durable = at + 1;
        let StorageOp::Sync(write) = node.ops[at] else { unreachable!() };
        self.input(id, Input::Durable(write));
        true
    }

    /// The entry that `id` needs next, if `from` has it.
    pub(crate) fn next_entry(&self, id: u32, from: u32) -> Option<&Entry> {
        self.node(from).entries().nth(self.node(id).replica.log_position().instance.0 as usize)
    }

    pub(crate) fn learn(&mut self, id: u32, from: u32) -> bool {
        let Some(entry) = self.next_entry(id, from).cloned() else { return false };
        self.node_mut(id).replica.learn(entry);
        self.drain(id);
        true
    }

    pub(crate) fn advance(&mut self, id: u32, millis: u64) {
        self.micros += millis * 1000;
        let clock = self.clock(id);
        self.node_mut(id).replica.advance(clock);
        self.drain(id);
    }

    /// Lets messages and syncs finish, in no time. Returns the messages that did not pass.
    pub(crate) fn settle(&mut self, passes: &impl Fn(&Hop) -> bool) -> Vec<Hop> {
        let mut stopped = Vec::new();
        loop {
            let mut moved = !self.wire.is_empty();
            for hop in std::mem::take(&mut self.wire) {
                if passes(&hop) { self.deliver(hop) } else { stopped.push(hop) }
            }
            for id in self.ids() {
                moved |= !self.node(id).stalled && self.sync(id);
            }
            assert!(!self.disagrees, "two nodes delivered different values in one instance");
            if !moved {
                return stopped;
            }
        }
    }

    /// Lets time pass too. Nodes that are behind catch up, if an `EntryRange` may pass.
    pub(crate) fn run(&mut self, millis: u64, passes: impl Fn(&Hop) -> bool) -> Vec<Hop> {
        let mut stopped = self.settle(&passes);
        for _ in 0..millis.div_ceil(5) {
            self.micros += 5000;
            for id in self.ids() {
                self.advance(id, 0);
                if self.node(id).halt == Some(Halt::Abandoned) {
                    self.wipe(id);
                }
                for from in self.node(id).replica.sources().iter().map(|source| source.node.0) {
                    let open = passes(&self.hop(from, id, entry_range()));
                    while open
                        && self.node(id).replica.behind().is_some()
                        && self.node(id).halt.is_none()
                        && self.learn(id, from)
                    {}
                }
            }
            stopped.extend(self.settle(&passes));
        }
        stopped
    }

    fn client(&mut self) -> ClientId {
        self.serial += 1;
        ClientId(self.serial)
    }

    pub(crate) fn submit(&mut self, id: u32, label: Label, requests: &[&str]) -> ClientId {
        let client = self.client();
        self.input(
            id,
            Input::Submit(client, Submit { label, requests: requests.iter().collect() }),
        );
        client
    }

    /// The label of the session's next request batch. Its client gives up on all earlier ones.
    pub(crate) fn label(&mut self, operation: Operation) -> Label {
        self.sequence += 1;
        Label { operation, session: self.session, sequence: self.sequence, floor: self.sequence }
    }

    pub(crate) fn write(&mut self, id: u32, command: &str) -> ClientId {
        let label = self.label(Operation::Execute);
        self.submit(id, label, &[command])
    }

    pub(crate) fn read(&mut self, id: u32) -> ClientId {
        let client = self.client();
        self.input(id, Input::Query(client, Query { sequence: 0, queries: [""].iter().collect() }));
        client
    }

    pub(crate) fn read_locally(&mut self, id: u32, query: &str) -> ClientId {
        let (client, queries) = (self.client(), [query].iter().collect());
        self.input(id, Input::LocalQuery(client, Query { sequence: 0, queries }));
        client
    }

    pub(crate) fn change(&mut self, through: u32, change: Change) {
        self.responses.retain(|(client, _)| *client != OPERATOR);
        self.input(through, Input::ChangeMembers(OPERATOR, ChangeMembers { id: 0, change }));
    }

    pub(crate) fn add(&mut self, through: u32, node: u32) {
        self.change(through, Change::add(NodeId(node), String::new(), self.row(node)));
    }

    pub(crate) fn remove(&mut self, through: u32, node: u32) {
        self.change(through, Change::Remove { node: NodeId(node) });
    }

    pub(crate) fn response(&self, client: ClientId) -> Option<&Response> {
        self.responses.iter().find(|(to, _)| *to == client).map(|(_, response)| response)
    }

    fn done(&self, client: ClientId) -> Option<&Done> {
        self.response(client)
            .map(|r| if let Response::Done(done) = r { done } else { panic!("{r:?}") })
    }

    pub(crate) fn outcome(&self, client: ClientId) -> Option<Outcome> {
        self.done(client).map(|done| done.outcome)
    }

    /// The reply to a command or a query, if it succeeded.
    pub(crate) fn reply(&self, client: ClientId) -> Option<&str> {
        self.text(client).filter(|_| !matches!(self.outcome(client), Some(Outcome::Refused(_))))
    }

    /// The reply, or the cause of a refusal.
    pub(crate) fn text(&self, client: ClientId) -> Option<&str> {
        self.done(client)?.replies.iter().next().map(|bytes| str::from_utf8(bytes).unwrap())
    }

    /// Reads the register through a node, with only these messages passing.
    pub(crate) fn value(&mut self, id: u32, passes: impl Fn(&Hop) -> bool) -> Option<String> {
        let read = self.read(id);
        self.run(100, passes);
        self.reply(read).map(String::from)
    }
}

/// Stands for the fetching of decided entries.
fn entry_range() -> Message {
    let (first, end, decisions, batches) = Default::default();
    htring_core::wire::peer::EntryRange { id: 0, first, end, decisions, batches }.into()
}

//! Who subscribes to what, across the cluster.
//!
//! Each Redis port says in the log how many of its clients have each subscription. So a
//! subscription begins at one place in the log, PUBLISH counts the clients of every node, and a
//! message that nobody wants is not kept. Ports fetch the messages from the [feed](crate::feed).

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::codec::{Reader, put_number, put_string};
use crate::digest;
use crate::feed::Backlog;
use crate::glob::matches_paced;
use crate::meter::{LOOKUP, VISIT};
use crate::store::{Seed, Store};
use crate::tree::{Record, Tree};

/// What the name of a subscription stands for. Its number is stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    /// `SUBSCRIBE`
    Channel = 0,
    /// `PSUBSCRIBE`
    Pattern = 1,
    /// `SSUBSCRIBE`
    ShardChannel = 2,
}

impl Scope {
    /// All of them, in the order of their numbers.
    pub const ALL: [Scope; 3] = [Scope::Channel, Scope::Pattern, Scope::ShardChannel];

    pub(crate) fn from_code(code: u8) -> Option<Scope> {
        Scope::ALL.get(usize::from(code)).copied()
    }

    fn first_tag(self) -> u64 {
        (self as u64) << 62
    }
}

/// A Redis port, from one start of its node to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PortId {
    /// The node.
    pub node: u32,
    /// The shard on whose thread the port runs.
    pub shard: u32,
    /// Random, and new at each start.
    pub incarnation: u64,
}

impl PortId {
    /// As commands take it.
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.address()) << 64 | u128::from(self.incarnation)).to_le_bytes()
    }

    pub(crate) fn from_bytes(bytes: [u8; 16]) -> PortId {
        let number = u128::from_le_bytes(bytes);
        PortId::at((number >> 64) as u64, number as u64)
    }

    fn at(address: u64, incarnation: u64) -> PortId {
        PortId { node: (address >> 32) as u32, shard: address as u32, incarnation }
    }

    fn address(self) -> u64 {
        u64::from(self.node) << 32 | u64::from(self.shard)
    }
}

/// The clients of one port that have one subscription.
#[derive(Clone, Copy)]
pub(crate) struct Subscription<'a> {
    pub(crate) name: &'a [u8],
    address: u64,
    pub(crate) clients: u64,
}

impl<'a> Subscription<'a> {
    fn of(body: &'a [u8]) -> Self {
        let (numbers, name) = body.split_at(16);
        let [address, clients] = [0, 1].map(|at| u64::from_le_bytes(numbers.as_chunks().0[at]));
        Subscription { name, address, clients }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Channels {
    /// By scope and hash, which make the tag, and then by name and port.
    subscriptions: Tree,
    /// The incarnation at each address.
    ports: BTreeMap<u64, u64>,
    /// A clone shares it, since it can be large and no frozen view reads it.
    backlog: Rc<RefCell<Backlog>>,
}

fn tag(seed: Seed, scope: Scope, name: &[u8]) -> u64 {
    scope.first_tag() | seed.hash(name) >> 2
}

impl Channels {
    pub(crate) fn backlog(&self) -> RefMut<'_, Backlog> {
        self.backlog.borrow_mut()
    }

    pub(crate) fn has_subscribers(&self) -> bool {
        self.subscriptions.len() > 0
    }

    pub(crate) fn ports(&self) -> impl Iterator<Item = PortId> {
        self.ports.iter().map(|(&address, &incarnation)| PortId::at(address, incarnation))
    }

    pub(crate) fn lists(&self, port: PortId) -> bool {
        self.ports.get(&port.address()) == Some(&port.incarnation)
    }

    /// Those of one name come together.
    pub(crate) fn of_scope(&self, scope: Scope) -> impl Iterator<Item = Subscription<'_>> {
        let rank = |tag| self.subscriptions.seek(tag, |_| false).0;
        let ranks = rank(scope.first_tag())..rank(scope.first_tag() + (1 << 62));
        self.subscriptions.range(ranks).map(|record| Subscription::of(record.body))
    }

    fn seek(&self, tag: u64, name: &[u8], address: u64) -> (usize, Option<Record<'_>>) {
        self.subscriptions.seek(tag, |body| {
            let known = Subscription::of(body);
            (known.name, known.address) < (name, address)
        })
    }

    pub(crate) fn count(&self, seed: Seed, scope: Scope, name: &[u8]) -> u64 {
        let tag = tag(seed, scope, name);
        let records = self.subscriptions.range(self.seek(tag, name, 0).0..usize::MAX);
        let all = records.take_while(|it| it.tag == tag).map(|it| Subscription::of(it.body));
        all.take_while(|it| it.name == name).map(|it| it.clients).sum()
    }

    /// Says how many clients of a port have a subscription now.
    pub(crate) fn set(
        &mut self,
        seed: Seed,
        port: PortId,
        scope: Scope,
        name: &[u8],
        clients: u32,
    ) {
        self.set_at(tag(seed, scope, name), name, port.address(), clients);
    }

    fn set_at(&mut self, tag: u64, name: &[u8], address: u64, clients: u32) {
        let (rank, old) = self.seek(tag, name, address);
        let old = old.filter(|old| old.tag == tag).map(|old| Subscription::of(old.body));
        if old.is_some_and(|old| (old.name, old.address) == (name, address)) {
            self.subscriptions.remove(rank);
        }
        if clients > 0 {
            let numbers = [address, clients.into()].map(u64::to_le_bytes);
            self.subscriptions.insert(rank, tag, &[numbers.as_flattened(), name]);
        }
    }

    pub(crate) fn counted_bytes(&self) -> u64 {
        self.subscriptions.counted_bytes()
    }

    pub(crate) fn digest(&self) -> u64 {
        let ports = self.ports.iter().map(|(&address, &it)| digest::of_words([address, it]));
        let ports = ports.fold(0, u64::wrapping_add);
        digest::of_words([self.subscriptions.digest(), ports, self.backlog().end()])
    }

    /// All but the backlog's messages.
    pub(crate) fn frozen(&self) -> Channels {
        let (subscriptions, ports) = (self.subscriptions.clone(), self.ports.clone());
        let backlog = RefCell::new(Backlog::starting_at(self.backlog().end())).into();
        Channels { subscriptions, ports, backlog }
    }

    /// Returns whether there is anything to say.
    pub(crate) fn save_ports(&self, piece: &mut Vec<u8>) -> bool {
        put_number(piece, self.backlog().end());
        self.ports().for_each(|port| piece.extend(port.to_bytes()));
        self.backlog().end() > 0 || !self.ports.is_empty()
    }

    pub(crate) fn restore_ports(&mut self, mut reader: Reader) -> Option<()> {
        *self.backlog() = Backlog::starting_at(reader.number().filter(|&end| end < 1 << 62)?);
        while !reader.0.is_empty() {
            let port = PortId::from_bytes(reader.array()?);
            self.ports.insert(port.address(), port.incarnation);
        }
        Some(())
    }

    /// Returns whether there is a subscription at `rank`.
    pub(crate) fn save_subscription(&self, rank: usize, piece: &mut Vec<u8>) -> bool {
        let Some(record) = self.subscriptions.get(rank) else { return false };
        let Subscription { name, address, clients } = Subscription::of(record.body);
        piece.push((record.tag >> 62) as u8);
        put_number(piece, address);
        put_number(piece, clients);
        put_string(piece, name);
        true
    }

    pub(crate) fn restore_subscriptions(&mut self, seed: Seed, mut reader: Reader) -> Option<()> {
        while let Some(code) = reader.byte() {
            let (scope, address) = (Scope::from_code(code)?, reader.number()?);
            let (clients, name) = (reader.number()?.try_into().ok()?, reader.string()?);
            self.set_at(tag(seed, scope, name), name, address, clients);
        }
        Some(())
    }
}

impl Store {
    /// Lists a port, in place of an earlier one at its address.
    pub(crate) async fn list_port(&mut self, port: PortId) {
        if let Some(&incarnation) = self.channels.ports.get(&port.address()) {
            self.drop_port(PortId { incarnation, ..port }).await;
        }
        self.channels.ports.insert(port.address(), port.incarnation);
    }

    /// Ends all subscriptions of a port, if it is listed.
    pub(crate) async fn drop_port(&mut self, port: PortId) {
        if !self.channels.lists(port) {
            return;
        }
        self.channels.ports.remove(&port.address());
        let subscriptions = &mut self.channels.subscriptions;
        for (rank, record) in subscriptions.clone().iter().enumerate().rev() {
            if Subscription::of(record.body).address == port.address() {
                subscriptions.remove(rank);
            }
            self.meter.pace(LOOKUP).await;
        }
        self.notices.wake_feed();
    }

    /// Adds a message to the feed if anyone wants it. Returns how many clients do.
    pub(crate) async fn publish(&mut self, scope: Scope, channel: &[u8], payload: &[u8]) -> u64 {
        self.meter.pace(LOOKUP + channel.len() + payload.len()).await;
        let mut clients = self.channels.count(self.seed(), scope, channel);
        let mut patterns: Vec<&[u8]> = Vec::new();
        if scope == Scope::Channel {
            for pattern in self.channels.of_scope(Scope::Pattern) {
                self.meter.charge(VISIT);
                if patterns.last() == Some(&pattern.name) {
                    clients += pattern.clients;
                } else if matches_paced(pattern.name, channel, &self.meter).await {
                    clients += pattern.clients;
                    patterns.push(pattern.name);
                }
            }
        }
        if clients > 0 {
            let message = crate::feed::encode(scope, channel, payload, &patterns);
            self.channels.backlog().push(self.clock_us, message);
            self.request.changes += 1;
            self.notices.wake_feed();
        }
        clients
    }
}

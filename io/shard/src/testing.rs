//! A few shards on simulated disks, joined by a network that is slow at worst, with one client.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use htring_core::Time;
use htring_core::interface::Settings;
use htring_core::membership::VoterSlot;
use htring_core::pipeline::{self, Failure, Kind, Pipeline, Success};
use htring_core::types::{ClientId, Clock, Lan, Moment, NodeId, Offset, Origin};
use htring_core::wire::client::{Read, Records, Response};
use htring_core::wire::packed::Packed;
use htring_core::wire::peer::Message;
use htring_core::wire::status::{ShardState, ShardStatus};
use htring_wal::SyncMode;
use htring_wal::sim::SimDisk;

mod hoard;

pub use self::hoard::Hoard;
use crate::{Effect, Options, Shard, ShardError};

const WRITER: ClientId = ClientId(1);
pub const READER: ClientId = ClientId(2);
const PATIENCE: Duration = Duration::from_secs(120);
pub const SEGMENT_BYTES: u64 = 64 << 10;

type Opening = Rc<RefCell<Option<Result<Shard<SimDisk, Hoard>, ShardError>>>>;

pub struct Node {
    pub disk: SimDisk,
    pub options: Options,
    pub has_machine: bool,
    pub shard: Option<Shard<SimDisk, Hoard>>,
    pub failure: Option<ShardError>,
    pub events: BTreeSet<&'static str>,
    /// For large messages to this node.
    pub link_bytes_per_second: u64,
    link_free_at: Duration,
    opening: Option<Opening>,
}

pub struct TestCluster {
    pub nodes: Vec<Node>,
    pub now: Duration,
    pub rng: fastrand::Rng,
    /// The acknowledged records, by offset.
    pub log: BTreeMap<u64, Vec<u8>>,
    /// The node that the client uses.
    pub via: usize,
    pipeline: Pipeline<Packed>,
    connected: bool,
    pub answers: Vec<Response>,
    results: Vec<Result<Success, Failure>>,
    wire: BTreeMap<(Duration, u64), (usize, Origin, Message)>,
    serial: u64,
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        self.nodes.iter().for_each(|node| node.disk.crash());
    }
}

impl TestCluster {
    /// Acceptors that have not been started.
    pub fn new(count: u32, retention_bytes: Option<u64>, seed: u64) -> Self {
        let ids = || (1..=count).map(NodeId);
        let node = |node: NodeId| Node {
            disk: SimDisk::new(seed * 100 + u64::from(node.0)),
            options: Options {
                name: "test".into(),
                node,
                core: Settings {
                    level: htring_core::membership::Level::LATEST,
                    shard: 0,
                    shards: 1,
                    listed: ids().map(|node| VoterSlot::new(node, "")).collect(),
                    ring_size: None,
                    peers: ids().filter(|&peer| peer != node).collect(),
                    lans: 1,
                    sockets: Vec::new(),
                    entropy: 0,
                },
                sync: [SyncMode::Dsync, SyncMode::Fdatasync][seed as usize % 2],
                retention_bytes,
                retention_age: None,
                segment_bytes: Some(SEGMENT_BYTES),
            },
            has_machine: true,
            shard: None,
            failure: None,
            events: BTreeSet::new(),
            link_bytes_per_second: 1 << 30,
            link_free_at: Duration::ZERO,
            opening: None,
        };
        let timeout = Duration::from_secs(5);
        Self {
            nodes: ids().map(node).collect(),
            now: Duration::ZERO,
            rng: fastrand::Rng::with_seed(seed),
            log: BTreeMap::new(),
            via: 0,
            pipeline: Pipeline::new(pipeline::Settings {
                timeout,
                stop_on_failure: false,
                nodes: 1,
            }),
            connected: false,
            answers: Vec::new(),
            results: Vec::new(),
            wire: BTreeMap::new(),
            serial: 0,
        }
    }

    pub fn formed(count: u32, retention_bytes: Option<u64>) -> Self {
        let mut cluster = Self::new(count, retention_bytes, 0);
        cluster.start_all();
        cluster
    }

    pub fn start_all(&mut self) {
        (0..self.nodes.len()).for_each(|index| self.start(index));
        self.settle();
    }

    fn clock(&self) -> Clock {
        let micros = self.now.as_micros() as u64;
        Clock { now: Moment(micros), wall: Time::from_micros(1_700_000_000_000_000 + micros) }
    }

    pub fn start(&mut self, index: usize) {
        let (clock, node) = (self.clock(), &mut self.nodes[index]);
        node.options.core.entropy = self.rng.u64(..);
        let make = node.has_machine.then(|| Rc::new(Hoard::default) as Rc<dyn Fn() -> Hoard>);
        let open = Shard::open(node.disk.clone(), node.options.clone(), make, clock);
        (node.opening, node.failure) = (Some(node.disk.start(open)), None);
    }

    /// Ends a node's process by `how`, which is a crash of its disk or worse.
    pub fn kill(&mut self, index: usize, how: fn(&SimDisk)) {
        let node = &mut self.nodes[index];
        (node.shard, node.opening) = (None, None);
        how(&node.disk);
        self.connected &= index != self.via;
    }

    pub fn stop(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let closed = node.disk.start(node.shard.take().expect("it runs").close());
        self.until("the shard closes", |_| closed.borrow().is_some());
        assert_eq!(closed.take(), Some(Ok(())));
        assert_eq!(self.nodes[index].disk.tasks(), 0);
        self.kill(index, SimDisk::power_cut);
    }

    pub fn status(&self, index: usize) -> Option<ShardStatus> {
        self.nodes[index].shard.as_ref().map(Shard::status)
    }

    pub fn saw(&self, index: usize, event: &str) -> bool {
        assert!(crate::StoreEvent::NAMES.contains(&event));
        self.nodes[index].events.contains(event)
    }

    /// Runs until the next thing happens.
    pub fn step(&mut self) {
        let busy = self.nodes.iter().flat_map(|node| &node.shard).any(Shard::is_busy);
        let disks = self.nodes.iter().filter_map(|node| node.disk.next_wake());
        let next = disks.chain(self.wire.keys().next().map(|&(at, _)| at));
        let tick = self.now + Duration::from_millis(if busy { 2 } else { 25 });
        self.now = next.fold(tick, Duration::min).max(self.now + Duration::from_micros(10));
        let clock = self.clock();
        for node in &mut self.nodes {
            node.shard.iter().for_each(|shard| shard.advance(clock));
            node.disk.advance(self.now);
            match node.opening.as_ref().and_then(|opening| opening.take()) {
                Some(Ok(shard)) => (node.shard, node.opening) = (Some(shard), None),
                Some(Err(error)) => (node.failure, node.opening) = (Some(error), None),
                None => {}
            }
        }
        while let Some(due) = self.wire.first_entry().filter(|due| due.key().0 <= self.now) {
            let (to, from, message) = due.remove();
            if let Some(shard) = &self.nodes[to].shard {
                shard.handle_message(from, Lan(0), message);
            }
        }
        self.drive_client(clock.now);
        (0..self.nodes.len()).for_each(|index| self.drive(index));
    }

    fn drive_client(&mut self, now: Moment) {
        let moved = self.pipeline.tick(now).is_err();
        let Some(shard) = &self.nodes[self.via].shard else { return self.collect() };
        if moved || !self.connected {
            shard.client_gone(WRITER);
            self.pipeline.connected(now);
            self.connected = true;
        }
        while let Some(request) = self.pipeline.poll_request(now) {
            shard.handle_request(WRITER, request);
        }
        self.collect();
    }

    fn collect(&mut self) {
        while let Some((requests, result)) = self.pipeline.poll_done() {
            if let Ok(Success::Appended(first)) = result {
                for (offset, record) in (first.0..).zip(requests.iter()) {
                    assert_eq!(self.log.insert(offset, record.to_vec()), None, "offset {offset}");
                }
            }
            self.results.push(result);
        }
    }

    fn drive(&mut self, index: usize) {
        let Some(shard) = self.nodes[index].shard.clone() else { return };
        shard.flush();
        while let Some(effect) = shard.poll() {
            match effect {
                Effect::Send { to, message, .. } => self.send(shard.origin(), to, message),
                Effect::Reply(WRITER, Response::Done(done)) if self.connected => {
                    self.connected = self.pipeline.handle(self.clock().now, done).is_ok();
                }
                Effect::Reply(READER, answer) => self.answers.push(answer),
                Effect::Store(event) => drop(self.nodes[index].events.insert(event.name())),
                Effect::Rejoin => {
                    self.kill(index, SimDisk::power_cut);
                    self.start(index);
                }
                Effect::Failed(error) => {
                    self.kill(index, SimDisk::crash);
                    self.nodes[index].failure = Some(error);
                }
                _ => {}
            }
        }
    }

    fn send(&mut self, from: Origin, to: NodeId, message: Message) {
        let (index, mut at) = (to.0 as usize - 1, self.now + Duration::from_micros(100));
        if matches!(message, Message::EntryRange(_) | Message::Page(_)) {
            let node = &mut self.nodes[index];
            let micros = message.to_bytes().len() as u64 * 1_000_000 / node.link_bytes_per_second;
            at = at.max(node.link_free_at) + Duration::from_micros(micros);
            node.link_free_at = at;
        }
        self.serial += 1;
        self.wire.insert((at, self.serial), (index, from, message));
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, mut done: impl FnMut(&Self) -> bool) {
        let deadline = self.now + PATIENCE;
        while !done(self) {
            let all = || (0..self.nodes.len()).map(|i| (self.status(i), &self.nodes[i].failure));
            assert!(
                self.now < deadline,
                "waited in vain until {what}: {:#?}",
                Vec::from_iter(all())
            );
            self.step();
        }
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        self.until("the time is up", |cluster| cluster.now >= end);
    }

    /// Waits until the nodes that were started all vote, and have delivered the same.
    #[track_caller]
    pub fn settle(&mut self) {
        self.until("the nodes agree", |cluster| {
            let all: Vec<_> =
                (0..cluster.nodes.len()).filter_map(|index| cluster.status(index)).collect();
            let ready = |status: &ShardStatus| {
                let serves = status.state == ShardState::Serving && status.leader.is_some();
                serves
                    && status.voting
                    && (status.delivered, &status.digest) == (all[0].delivered, &all[0].digest)
            };
            let opened = cluster.nodes.iter().all(|node| node.opening.is_none());
            opened
                && cluster.pipeline.pending_request_batches() == 0
                && !all.is_empty()
                && all.iter().all(ready)
        });
    }

    pub fn push(&mut self, kind: Kind, requests: Packed) {
        self.pipeline.push(self.clock().now, kind, requests.clone(), requests);
    }

    pub fn request(&mut self, kind: Kind, requests: Packed) -> Result<Success, Failure> {
        self.push(kind, requests);
        self.until("the client has its answers", |cluster| {
            cluster.pipeline.pending_request_batches() == 0
        });
        self.collect();
        self.results.drain(..).next_back().expect("it has finished")
    }

    /// Three requests of about `bytes` each, that start with `first`.
    pub fn request_batch(&mut self, first: u8, bytes: usize) -> Packed {
        let mut request = || {
            let mut request = vec![first; self.rng.usize(bytes / 2..=bytes * 3 / 2).max(1)];
            self.rng.fill(&mut request[1..]);
            request
        };
        [request(), request(), request()].into_iter().collect()
    }

    /// Writes request batches, four at a time. All must be acknowledged.
    #[track_caller]
    pub fn write(&mut self, kind: Kind, first: u8, request_batches: usize, bytes: usize) {
        self.results.clear();
        for _ in 0..request_batches {
            let request_batch = self.request_batch(first, bytes);
            self.push(kind, request_batch);
            self.step();
            self.until("the window opens", |cluster| {
                cluster.pipeline.pending_request_batches() < 4
            });
        }
        self.until("all is answered", |cluster| cluster.results.len() >= request_batches);
        assert_eq!(self.results.iter().find(|result| result.is_err()), None);
    }

    #[track_caller]
    pub fn append(&mut self, request_batches: usize) {
        self.write(Kind::Append, b'r', request_batches, 1000);
    }

    /// How many commands a node's state machine keeps.
    pub fn hoarded(&mut self, index: usize) -> usize {
        self.call(index, Kind::Query, "").parse().unwrap()
    }

    /// The reply to one command or query that goes through this node.
    #[track_caller]
    pub fn call(&mut self, index: usize, kind: Kind, request: &str) -> String {
        let via = std::mem::replace(&mut self.via, index);
        self.connected = false;
        let result = self.request(kind, [request].into_iter().collect());
        (self.via, self.connected) = (via, false);
        let Ok(Success::Replies(replies)) = result else { panic!("{result:?}") };
        str::from_utf8(replies.iter().next().unwrap()).unwrap().into()
    }

    /// The names of a node's files that start like this.
    pub fn names(&self, index: usize, start: &str) -> Vec<String> {
        let names = self.nodes[index].disk.listing().into_iter().map(|(name, _)| name);
        names.filter(|name| name.starts_with(start)).collect()
    }

    pub fn remove(&mut self, index: usize, name: String) {
        let disk = self.nodes[index].disk.clone();
        let remove = async move { htring_wal::Files::remove(&disk, &name).await.unwrap() };
        let removed = self.nodes[index].disk.start(remove);
        self.until("the file is gone", |_| removed.borrow().is_some());
    }

    /// Makes three blobs of about `bytes` for each request batch, once the level allows it.
    #[track_caller]
    pub fn add_blobs(&mut self, request_batches: usize, bytes: usize) {
        self.until("the level rises", |it| {
            it.status(it.via).is_some_and(|it| it.feature_level > 1)
        });
        self.write(Kind::Execute, b'b', request_batches, bytes);
    }

    pub fn ask(&mut self, index: usize, read: Read) {
        self.nodes[index].shard.as_ref().expect("it runs").handle_request(READER, read.into());
    }

    pub fn answer(&mut self) -> Response {
        self.until("the read is answered", |cluster| !cluster.answers.is_empty());
        self.answers.remove(0)
    }

    #[track_caller]
    pub fn read(&mut self, index: usize, read: Read) -> Records {
        self.ask(index, read);
        match self.answer() {
            Response::Records(records) => records,
            other => panic!("{other:?}"),
        }
    }

    /// Compares a node's retained log with what was acknowledged, and returns where it starts.
    #[track_caller]
    pub fn check(&mut self, index: usize) -> u64 {
        let mut page = self.read(index, Read { offset: None, fresh: true, ..from(0, 100) });
        let first = page.offset.0;
        assert!(page.end.0 >= self.log.keys().next_back().map_or(0, |last| last + 1));
        while page.offset < page.end {
            let Records { offset, records, .. } = &page;
            assert!(records.count() > 0 || page.first > *offset, "{page:?}");
            for (offset, record) in (offset.0..).zip(records.iter()) {
                assert!(
                    self.log.get(&offset).is_none_or(|known| known == record),
                    "offset {offset}"
                );
            }
            let next = (offset.0 + u64::from(records.count())).max(page.first.0);
            page = self.read(index, from(next, 100));
        }
        first
    }
}

pub fn from(offset: u64, max_records: u32) -> Read {
    let offset = Some(Offset(offset));
    Read { id: 7, offset, max_records, fresh: false, wait_ms: 0, until_time: None }
}

/// Flips a bit in the copy of a record, and returns the file's name.
pub fn spoil(cluster: &TestCluster, index: usize, offset: u64) -> String {
    spoil_bytes(&cluster.nodes[index].disk, &cluster.log[&offset][..16])
}

pub fn spoil_bytes(disk: &SimDisk, wanted: &[u8]) -> String {
    let find = |(name, _): (String, u64)| {
        let at = disk.contents(&name).windows(wanted.len()).position(|bytes| bytes == wanted)?;
        disk.overwrite(&name, at as u64, &[wanted[0] ^ 1]);
        Some(name)
    };
    disk.listing().into_iter().find_map(find).expect("the bytes are on disk")
}

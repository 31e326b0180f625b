//! A cluster of one real node in the test's process, whose state machines the test can watch.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;

use htring_io::{Config, Node, RestoreError, Snapshot, StateMachine, Time, Wakes};
use htring_kv::Machine;
use htring_redis::Port;
use htring_tests::harness::PATIENCE;
use htring_tests::resp::Connection;
use tempfile::TempDir;

/// The real store, which counts its requests.
struct Watched {
    machine: Machine,
    executed: Arc<Mutex<usize>>,
}

impl StateMachine for Watched {
    fn apply(&mut self, _: Time, _: &[u8], _: &mut Vec<u8>) {
        unreachable!("a node runs slices");
    }

    fn query(&self, _: Time, _: &[u8], _: &mut Vec<u8>) {
        unreachable!("a node runs slices");
    }

    fn apply_slice(&mut self, now: Time, command: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        let mut executed = self.executed.lock().unwrap();
        self.machine.apply_slice(now, command, reply).map(|()| *executed += 1)
    }

    fn query_slice(&mut self, now: Time, query: &[u8], reply: &mut Vec<u8>) -> Poll<()> {
        self.machine.query_slice(now, query, reply)
    }

    fn frees_space(&self, command: &[u8]) -> bool {
        self.machine.frees_space(command)
    }

    fn on_feature_level(&mut self, level: u16) {
        self.machine.on_feature_level(level);
    }

    fn take_wakes(&mut self, wakes: &mut Wakes<'_>) {
        self.machine.take_wakes(wakes);
    }

    fn next_deadline(&self) -> Option<Time> {
        self.machine.next_deadline()
    }

    fn on_deadline(&mut self, now: Time) {
        self.machine.on_deadline(now);
    }

    fn blobs(&self) -> Option<&htring_core::blobs::Blobs> {
        self.machine.blobs()
    }

    fn snapshot(&self) -> Snapshot {
        self.machine.snapshot()
    }

    fn restore(&mut self, piece: &[u8]) -> Result<(), RestoreError> {
        self.machine.restore(piece)
    }
}

pub(crate) struct OneNode {
    pub(crate) address: SocketAddr,
    pub(crate) node: Option<Node>,
    executed: Vec<Arc<Mutex<usize>>>,
    _dir: TempDir,
}

/// A loopback address that no other test has.
pub(crate) fn own_ip() -> Ipv4Addr {
    let [a, b, c] = [(); 3].map(|()| fastrand::u8(1..255));
    Ipv4Addr::new(127, a, b, c)
}

impl OneNode {
    /// `settings` start the cluster file. They may name the password file `pw`, which holds
    /// `sesame`.
    pub(crate) fn start(settings: &str) -> OneNode {
        let ip = own_ip();
        let node =
            format!("id = 1\npeer = '{ip}:25000'\nclient = '{ip}:25100'\nredis = '{ip}:25200'");
        let node = OneNode::start_as(1, &format!("{settings}\n[[node]]\n{node}"));
        node.node.as_ref().unwrap().wait_until_ready(PATIENCE).unwrap();
        node
    }

    pub(crate) fn start_as(id: u32, file: &str) -> OneNode {
        let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        fs::write(dir.path().join("pw"), "sesame\n").unwrap();
        // These tests are about the port, and a busy disk would only slow them.
        let storage = "[storage]\nsync = 'unsafe-none'\nretention = '64MiB'";
        let config = Config::parse(&format!("name = 'test'\n{file}\n{storage}"), &dir).unwrap();
        let executed: Vec<Arc<_>> = (0..config.shards()).map(|_| Arc::default()).collect();
        let (port, counters) = (Port::bind(&config, id).unwrap().unwrap(), executed.clone());
        let machines = htring_redis::machines(&config);
        let node = port.serve_on(Node::builder(&config, id, dir.path().join("data"))).start(
            move |shard| Watched {
                machine: machines(shard),
                executed: Arc::clone(&counters[shard as usize]),
            },
        );
        let address = config.node(id).unwrap().redis().unwrap().resolve().unwrap();
        OneNode { address, node: Some(node.unwrap()), executed, _dir: dir }
    }

    pub(crate) fn connect(&self) -> Connection {
        Connection::open(self.address).unwrap()
    }

    /// How many requests have gone through the shard's log. While this is held, the shard's thread
    /// stands still at its next write.
    pub(crate) fn executed(&self, shard: usize) -> MutexGuard<'_, usize> {
        self.executed[shard].lock().unwrap()
    }
}

//! Keeps the memory that the connections hold together within a bound, and lets them finish at a
//! stop.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use htring_io::service::{ShardHandle, Task};

use crate::profile::Profile;

/// Above this, connections read in small steps.
const TIGHT_BYTES: usize = 64 << 20;
/// Above this, a large command waits its turn.
const FULL_BYTES: usize = 128 << 20;
/// Above this, the connection that holds most is closed. Only clients that stall get it this far.
const MAX_BYTES: usize = 512 << 20;
/// A subscriber that has this much mail, beyond its unsent replies, is closed.
const MAX_MAIL_BYTES: usize = 32 << 20;
/// The memory may be held by clients that will never move, so nobody waits for it longer.
const MAX_WAIT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(5);
const WARNING_GAP: Duration = Duration::from_secs(10);

/// Bytes that many connections may be sending. They count once, for as long as any is.
pub(super) struct SharedBytes {
    bytes: Box<[u8]>,
    users: Cell<usize>,
}

impl SharedBytes {
    pub(super) fn new(bytes: Vec<u8>) -> Rc<Self> {
        Rc::new(SharedBytes { bytes: bytes.into(), users: Cell::new(0) })
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

struct Client {
    task: Task,
    profile: Rc<Profile>,
    /// Messages that it has yet to take, and their size.
    mail: Vec<Rc<SharedBytes>>,
    mail_bytes: usize,
    own_bytes: usize,
    /// In the order in which it sends them.
    shared: VecDeque<Rc<SharedBytes>>,
}

impl Client {
    /// What it holds alone, and its part of what it shares.
    fn held_bytes(&self) -> usize {
        let parts = self
            .shared
            .iter()
            .chain(&self.mail)
            .map(|shared| shared.bytes.len() / shared.users.get());
        self.own_bytes + parts.sum::<usize>()
    }
}

#[derive(Default)]
pub(super) struct Clients {
    last_id: Cell<u64>,
    clients: RefCell<BTreeMap<u64, Client>>,
    held_bytes: Cell<usize>,
    /// The same for all the ports of the node, and how many those are.
    node_bytes: Arc<AtomicUsize>,
    ports: usize,
    /// How many have a request in flight.
    busy: Cell<usize>,
    closing: Cell<bool>,
    warned_at: Cell<Option<Instant>>,
}

impl Clients {
    pub(super) fn new(node_bytes: Arc<AtomicUsize>, ports: usize) -> Self {
        Clients { node_bytes, ports, ..Clients::default() }
    }

    /// How many connections there have been.
    pub(super) fn total(&self) -> u64 {
        self.last_id.get()
    }

    /// `start` makes the task of the connection.
    pub(super) fn add(&self, address: SocketAddr, start: impl FnOnce(Rc<Profile>) -> Task) {
        self.last_id.update(|id| id + 1);
        let profile = Rc::new(Profile::new(self.last_id.get(), address));
        let (mail, mail_bytes, own_bytes, shared) = Default::default();
        let client =
            Client { task: start(profile.clone()), profile, mail, mail_bytes, own_bytes, shared };
        self.clients.borrow_mut().insert(self.last_id.get(), client);
    }

    /// Each with the memory that it holds, from the oldest.
    pub(super) fn profiles(&self) -> Vec<(Rc<Profile>, usize)> {
        self.clients.borrow().values().map(|it| (it.profile.clone(), it.held_bytes())).collect()
    }

    pub(super) fn profile(&self, id: u64) -> Option<Rc<Profile>> {
        self.clients.borrow().get(&id).map(|client| client.profile.clone())
    }

    /// Gives a subscriber a message.
    pub(super) fn post(&self, id: u64, message: &Rc<SharedBytes>) {
        let mut clients = self.clients.borrow_mut();
        let Some(client) = clients.get_mut(&id) else { return };
        self.retain(message);
        client.mail.push(message.clone());
        client.mail_bytes += message.bytes.len() + size_of::<SharedBytes>();
        client.profile.bell.notify_one();
        let is_stuck = client.mail_bytes > MAX_MAIL_BYTES;
        drop(clients);
        if is_stuck {
            self.remove(id);
            self.warn(format_args!("closed a Redis subscriber that does not read its messages"));
        }
        self.keep_limit();
    }

    pub(super) fn take_mail(&self, id: u64) -> Vec<Rc<SharedBytes>> {
        let mut clients = self.clients.borrow_mut();
        let Some(client) = clients.get_mut(&id) else { return Vec::new() };
        client.mail.iter().for_each(|message| self.release(message));
        client.mail_bytes = 0;
        std::mem::take(&mut client.mail)
    }

    /// Forgets a connection, and ends its task.
    pub(super) fn remove(&self, id: u64) {
        let Some(client) = self.clients.borrow_mut().remove(&id) else { return };
        self.exchange(client.own_bytes, 0);
        client.shared.iter().chain(&client.mail).for_each(|shared| self.release(shared));
        client.task.cancel();
    }

    fn exchange(&self, old_bytes: usize, new_bytes: usize) {
        self.held_bytes.update(|all| all - old_bytes + new_bytes);
        self.node_bytes.fetch_add(new_bytes.wrapping_sub(old_bytes), Ordering::Relaxed);
    }

    /// Records what a connection holds alone.
    pub(super) fn hold(&self, id: u64, bytes: usize) {
        if let Some(client) = self.clients.borrow_mut().get_mut(&id) {
            self.exchange(client.own_bytes, bytes);
            client.own_bytes = bytes;
        }
        self.keep_limit();
    }

    /// Records that a connection has `shared` to send.
    pub(super) fn share(&self, id: u64, shared: &Rc<SharedBytes>) {
        if let Some(client) = self.clients.borrow_mut().get_mut(&id) {
            self.retain(shared);
            client.shared.push_back(shared.clone());
        }
        self.keep_limit();
    }

    /// Records that a connection has sent the oldest of its shared bytes.
    pub(super) fn unshare(&self, id: u64) {
        let sent =
            self.clients.borrow_mut().get_mut(&id).and_then(|client| client.shared.pop_front());
        sent.iter().for_each(|shared| self.release(shared));
    }

    fn retain(&self, shared: &SharedBytes) {
        if shared.users.replace(shared.users.get() + 1) == 0 {
            self.exchange(0, shared.bytes.len());
        }
    }

    fn release(&self, shared: &SharedBytes) {
        shared.users.update(|users| users - 1);
        if shared.users.get() == 0 {
            self.exchange(shared.bytes.len(), 0);
        }
    }

    /// Only a port that holds more than its share closes connections for the node's sake.
    pub(super) fn keep_limit(&self) {
        while self.held_bytes() > MAX_BYTES && self.held_bytes.get() > MAX_BYTES / self.ports {
            let largest =
                self.clients.borrow().iter().map(|(&id, client)| (client.held_bytes(), id)).max();
            let (bytes, id) = largest.expect("somebody holds the memory");
            self.remove(id);
            self.warn(format_args!(
                "closed a Redis client that held {bytes} bytes, because all together held over {} MiB",
                MAX_BYTES >> 20
            ));
        }
    }

    /// What the connections of all the node's ports hold.
    pub(super) fn held_bytes(&self) -> usize {
        self.node_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn is_tight(&self) -> bool {
        self.held_bytes() > TIGHT_BYTES
    }

    pub(super) async fn wait_for_memory(&self, shard: &ShardHandle) {
        let began = Instant::now();
        while self.held_bytes() > FULL_BYTES && began.elapsed() < MAX_WAIT {
            shard.sleep(POLL).await;
        }
    }

    /// Holds off a stop until the result is dropped. `None` means that the port is stopping.
    pub(super) fn begin_work(&self) -> Option<Work<'_>> {
        (!self.closing.get()).then(|| {
            self.busy.update(|busy| busy + 1);
            Work(self)
        })
    }

    /// Lets no more work begin, and waits for the rest.
    pub(super) async fn close(&self, shard: &ShardHandle) {
        self.closing.set(true);
        while self.busy.get() > 0 {
            shard.sleep(POLL).await;
        }
    }

    /// Logs what a client has caused, but not so often that clients can fill the disk.
    pub(super) fn warn(&self, message: fmt::Arguments) {
        if self.warned_at.get().is_none_or(|at| at.elapsed() >= WARNING_GAP) {
            self.warned_at.set(Some(Instant::now()));
            tracing::warn!("{message}");
        }
    }
}

pub(super) struct Work<'a>(&'a Clients);

impl Drop for Work<'_> {
    fn drop(&mut self) {
        self.0.busy.update(|busy| busy - 1);
    }
}

//! The handle on a shard. In each turn its event loop calls [`advance`](Shard::advance), hands in
//! all that has arrived, calls [`flush`](Shard::flush), and [`poll`](Shard::poll)s until nothing is
//! left.

mod open;
mod status;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use std::task::Waker;

use htring_core::Copies;
use htring_core::StateMachine;
use htring_core::dissemination::multicast::Burst;
use htring_core::interface::Input;
use htring_core::membership::{Level, Membership};
use htring_core::replica::Replica;
use htring_core::types::{ClientId, Clock, Instance, Lan, NodeId, Origin};
use htring_core::wire::client::{Query, Request, StatusReport};
use htring_core::wire::peer::Message;
use htring_core::wire::status::ShardStatus;
use htring_wal::Disk;

use crate::fetch::{Answer, Fetcher};
use crate::interface::{Asker, Effect, Options};
use crate::serve::{Job, ReadQueue, Waiters};
use crate::state::{DiskSpace, Driver, RetainedLog, Runtime, Snapshots};
use crate::store::ShardError;

/// A handle on a shard. Its tasks run until [`close`](Self::close).
pub struct Shard<D: Disk, M>(Rc<Parts<D, M>>);

struct Parts<D: Disk, M> {
    driver: Rc<Driver<D, M>>,
    log: Rc<RetainedLog<D>>,
    snapshots: Rc<Snapshots<D>>,
    space: Rc<DiskSpace<D>>,
    fetcher: Rc<Fetcher<D>>,
    queue: Rc<ReadQueue<D>>,
    waiters: RefCell<Waiters>,
    host_warnings: RefCell<Vec<String>>,
}

impl<D: Disk, M> Clone for Shard<D, M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<D: Disk, M: StateMachine> Shard<D, M> {
    /// Checks whose directory it is and recovers the log. Replay goes on in a task. Without
    /// `make`, the node is an acceptor that runs no state machine.
    pub async fn open(
        disk: D,
        options: Options,
        make: Option<Rc<dyn Fn() -> M>>,
        clock: Clock,
    ) -> Result<Self, ShardError> {
        open::open(disk, options, make, clock).await.map(|parts| Self(Rc::new(parts)))
    }

    fn runtime(&self) -> &Runtime<D> {
        &self.0.log.runtime
    }

    fn replica(&self) -> RefMut<'_, Replica<M>> {
        self.0.driver.replica()
    }

    fn has_ended(&self) -> bool {
        self.runtime().has_ended()
    }

    fn input(&self, input: Input) {
        if !self.has_ended() {
            self.replica().handle(input);
        }
    }

    /// Who this is, in this incarnation.
    pub fn origin(&self) -> Origin {
        self.replica().origin()
    }

    /// Call it before each group of inputs: every 2 ms while busy, and otherwise every 25 ms.
    pub fn advance(&self, clock: Clock) {
        if self.has_ended() {
            return;
        }
        self.replica().advance(clock);
        let Some(tick) = self.runtime().advance(clock.now) else { return };
        if tick.is_multiple_of(2) {
            self.0.log.wal.tick();
        }
        if tick.is_multiple_of(40) {
            self.0.log.archive.sweep();
        }
        self.runtime().notify();
    }

    /// Takes a message from a peer.
    pub fn handle_message(&self, from: Origin, lan: Lan, message: Message) {
        let (node, asker) = (from.member.node, Asker::Peer(from.member.node, lan));
        match message {
            Message::FetchEntries(fetch) => self.0.queue.submit(asker, Job::Entries(fetch)),
            Message::FetchPage(fetch) => self.0.queue.submit(asker, Job::Page(fetch)),
            Message::FetchBlob(fetch) => self.0.queue.submit(asker, Job::Blob(fetch)),
            Message::EntryRange(range) => {
                self.0.fetcher.answer(node, range.id, Answer::EntryRange(range))
            }
            Message::Page(page) => self.0.fetcher.answer(node, page.id, Answer::Page(page)),
            message => self.input(Input::Message { from, lan, message }),
        }
    }

    /// Takes the contents of another node's datagram.
    pub fn handle_fragment(&self, from: Origin, lan: Lan, fragment: &[u8]) {
        if !self.has_ended() {
            self.replica().handle_fragment(from, lan, fragment);
        }
    }

    /// Bytes have arrived from a peer, on the connection for large messages.
    pub fn handle_progress(&self, from: NodeId, lan: Lan, bytes: usize) {
        self.input(Input::Progress { from, lan, bytes });
    }

    /// The peer has closed or reset its connection.
    pub fn handle_reset(&self, from: Origin) {
        self.input(Input::Reset(from));
    }

    /// Takes a request. Each but `Hello` gets exactly one reply.
    pub fn handle_request(&self, client: ClientId, request: Request) {
        let asker = Asker::Client(client);
        match request {
            Request::Hello(_) => {}
            Request::Submit(submit) => self.input(Input::Submit(client, submit)),
            Request::Query(query) => self.input(Input::Query(client, query)),
            Request::ChangeMembers(change) => self.input(Input::ChangeMembers(client, change)),
            Request::Read(read) => {
                self.0.waiters.borrow_mut().submit(self.runtime().now(), client, read)
            }
            Request::FetchEntries(fetch) => self.0.queue.submit(asker, Job::Entries(fetch)),
            Request::FetchPage(fetch) => self.0.queue.submit(asker, Job::Page(fetch)),
            Request::FetchBlob(fetch) => self.0.queue.submit(asker, Job::Blob(fetch)),
            Request::GetStatus(get) => {
                let json = serde_json::to_vec(&self.status()).expect("a status is plain data");
                self.runtime().reply(client, StatusReport { id: get.id, json: json.into() });
            }
        }
    }

    /// Takes a query of this node's own state, which may be stale.
    pub fn handle_local_query(&self, client: ClientId, query: Query) {
        self.input(Input::LocalQuery(client, query));
    }

    /// Forgets what the client waits for.
    pub fn client_gone(&self, client: ClientId) {
        self.input(Input::ClientGone(client));
        self.0.waiters.borrow_mut().forget(client);
        self.0.queue.forget(client);
    }

    /// Call it after a group of inputs, then `poll_multicast` and `poll`.
    pub fn flush(&self) {
        if !self.has_ended() {
            let refresh = self.0.waiters.borrow_mut().begin_refresh();
            self.0.driver.flush(refresh);
        }
    }

    /// The next datagrams for a LAN. Call it only while the socket has room.
    pub fn poll_multicast(&self, lan: Lan) -> Option<Burst> {
        if self.has_ended() { None } else { self.replica().poll_multicast(lan) }
    }

    /// The next effect. It also carries out the replica's writes, so always drain it.
    pub fn poll(&self) -> Option<Effect> {
        self.runtime().pop_effect().or_else(|| {
            self.0.driver.drain();
            if !self.has_ended() {
                self.attend_to_readers();
            }
            self.runtime().pop_effect()
        })
    }

    fn attend_to_readers(&self) {
        let mut waiters = self.0.waiters.borrow_mut();
        for (number, reached) in self.0.driver.take_refreshed() {
            waiters.refreshed(number, reached);
        }
        waiters.attend(&self.0.queue);
        for time in waiters.wanted_times(self.runtime().now()) {
            self.input(Input::WantTime(time));
            self.runtime().wake();
        }
    }

    /// `waker` is woken when there is work for `flush` and `poll`.
    pub fn set_waker(&self, waker: Waker) {
        self.runtime().set_waker(waker);
    }

    /// Whether the shard has woken that waker since the last call.
    pub fn take_wake(&self) -> bool {
        self.runtime().take_wake()
    }

    /// If not, give it no more writes for now.
    pub fn has_room(&self) -> bool {
        self.replica().has_room()
    }

    /// Whether it needs `advance` often.
    pub fn is_busy(&self) -> bool {
        self.replica().is_busy() || self.0.waiters.borrow().is_busy()
    }

    /// Whether the state machine has work left, for which it needs another `flush` at once.
    pub fn has_backlog(&self) -> bool {
        !self.has_ended() && self.replica().has_backlog()
    }

    /// The feature level, as far as the log has been read.
    pub fn level(&self) -> Level {
        self.replica().level().max(self.0.log.format.get())
    }

    /// `None` until the cluster has formed.
    pub fn membership(&self) -> Option<Membership> {
        self.replica().membership().cloned()
    }

    /// The leader that this node follows, or is.
    pub fn leader(&self) -> Option<NodeId> {
        self.replica().leader()
    }

    /// Whether `node` is this one, or has been heard from lately.
    pub fn is_live(&self, node: NodeId) -> bool {
        self.replica().is_live(node)
    }

    /// The next instance that it will deliver.
    pub fn delivered(&self) -> Instance {
        self.replica().log_position().instance
    }

    /// Who holds the decided instances below `end`. Without one, it is what holds for any decision.
    pub fn copies(&self, end: Option<Instance>) -> Copies {
        self.replica().copies(end)
    }

    /// How the replica sees the shard, and its peers.
    pub fn report(&self) -> htring_core::interface::Report {
        self.replica().report()
    }

    /// Asks the state machine for its figures. False if there is none, or it is busy.
    pub fn gauges(&self, gauges: &mut htring_core::Gauges<'_>) -> bool {
        self.replica().gauges(gauges)
    }

    /// The room on the disk, and whether it is so little that writes are refused.
    pub fn space(&self) -> (htring_wal::Space, bool) {
        (self.0.space.measured(), self.0.space.is_low())
    }

    /// The segment that holds the durable end of the log.
    pub fn last_segment(&self) -> u32 {
        self.0.log.wal.log().end().segment()
    }

    /// Whether it tells its peers that it holds the whole retained log.
    pub fn claims_complete_log(&self) -> bool {
        self.0.driver.storage().complete
    }

    /// How the shard sees itself.
    pub fn status(&self) -> ShardStatus {
        status::status(&self.0)
    }

    /// Sets what the host adds to the status.
    pub fn set_warnings(&self, from_host: Vec<String>) {
        self.0.host_warnings.replace(from_host);
    }

    /// Hands leadership over, and refuses new requests.
    pub fn stop(&self) {
        self.input(Input::Stop);
    }

    /// Whether there is nothing left to wait for after [`stop`](Self::stop).
    pub fn is_stopped(&self) -> bool {
        self.has_ended() || self.replica().is_stopped()
    }

    /// Ends the tasks, makes the log durable, and writes its last mark.
    pub async fn close(self) -> Result<(), ShardError> {
        self.0.driver.drain();
        self.runtime().close().await
    }
}

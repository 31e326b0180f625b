//! The event loop's side of a shard's services.
//!
//! Services outlive a rejoin, in which the shard itself is closed and opened again, so their
//! clients keep their connections.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use htring_client::{Client, Embedded, Outgoing, Reply};
use htring_config::Config;
use htring_core::types::{ClientId, MAX_REQUEST_BYTES, Moment};
use htring_core::wire::client::{Request, Response};
use htring_net::poller::{Registry, Token};
use htring_net::stream::Readiness;
use tokio::sync::{RwLock, oneshot};

use super::listener::Port;
use super::local_reads::LocalReads;
use super::tasks::Tasks;
use super::waits::WaitList;
use super::{ShardHandle, Starter};
use crate::NodeError;
use crate::backend::{Backend, ServiceBackend};
use crate::metrics::{RedisSample, RedisSource};
use crate::resources::ShardResources;
use crate::start::lacking;
use crate::supervisor::Supervisor;
use crate::turn::Turn;

/// How long the tasks run before the protocol has its turn. A finished sync and a peer's vote wait
/// this long to be noticed, so it is about as long as a fast sync.
const SLICE: Duration = Duration::from_micros(150);

/// No connection to the client port has one of these as the low half of its id.
const DIRECT: u32 = u32::MAX;
const LOCAL_READS: ClientId = ClientId(u32::MAX as u64 - 1);

fn direct_id(number: u32) -> ClientId {
    ClientId(u64::from(number) << 32 | u64::from(DIRECT))
}

/// What another shard's service wants done on this thread.
pub(crate) type Job = Box<dyn FnOnce(&ShardHandle) + Send>;

/// What the tasks and the event loop share. They never run at the same time.
pub(super) struct Host {
    pub(super) config: Arc<Config>,
    pub(super) node: u32,
    pub(super) shard: u32,
    pub(super) supervisor: Arc<Supervisor>,
    pub(super) registry: Registry,
    pub(super) now: Cell<Moment>,
    pub(super) tasks: Rc<Tasks>,
    pub(super) ports: RefCell<Vec<Weak<RefCell<Port>>>>,
    pub(super) timers: Rc<WaitList<Instant>>,
    pub(super) waiters: Rc<WaitList<Vec<u8>>>,
    pub(super) stop_waiters: Rc<WaitList<()>>,
    pub(super) client: Client,
    /// Held by each write in flight, and exclusively by one that must travel alone.
    pub(super) writers: RwLock<()>,
    embedded: RefCell<Embedded>,
    local_reads: RefCell<LocalReads>,
    backend: RefCell<Option<Rc<dyn ServiceBackend>>>,
    warning: Cell<Option<String>>,
    redis: RefCell<Option<RedisSource>>,
}

impl Host {
    pub(super) fn backend(&self) -> Option<Rc<dyn ServiceBackend>> {
        self.backend.borrow().clone()
    }

    pub(super) fn warn(&self, text: String) {
        self.warning.set(Some(text));
    }

    /// Whether this node's own copy holds all that its services have seen.
    pub(super) fn is_current(&self) -> bool {
        self.local_reads.borrow().is_current(self.embedded.borrow().detours())
    }

    /// Asks this node's own state machine, unless that may be behind what a service has seen.
    pub(super) fn query_own_copy(&self, query: &[u8]) -> Option<oneshot::Receiver<Reply>> {
        let shard = self.backend().filter(|_| query.len() <= MAX_REQUEST_BYTES)?;
        let detours = self.embedded.borrow().detours();
        let (query, answer) = self.local_reads.borrow_mut().ask(query, detours)?;
        shard.handle_local_query(LOCAL_READS, query);
        Some(answer)
    }
}

impl ShardHandle {
    pub(crate) fn set_redis_source(&self, source: RedisSource) {
        self.0.redis.replace(Some(source));
    }
}

/// All the services of one shard. Dropping it ends their tasks.
pub(crate) struct Services {
    handle: ShardHandle,
    /// Writes that wait for room in the shard.
    held: RefCell<VecDeque<(u32, Request)>>,
}

impl Services {
    /// `None` if the node has none, so that it pays nothing for them.
    pub(crate) fn start(
        starters: &[Starter],
        resources: &ShardResources,
        supervisor: &Arc<Supervisor>,
        registry: &Registry,
    ) -> Result<Option<Self>, NodeError> {
        if starters.is_empty() {
            return Ok(None);
        }
        let (config, node, shard) =
            (resources.config.clone(), resources.node.id(), resources.shard);
        let credentials = resources.keyring.client_credentials();
        let (client, embedded) =
            Embedded::new(&config, node, credentials).map_err(NodeError::failed)?;
        registry.add(&embedded, Token::ServiceClient).map_err(lacking)?;
        let notifier = supervisor.mailbox_of(shard).expect("the node has it").notifier.clone();
        let handle = ShardHandle(Rc::new(Host {
            config,
            node,
            shard,
            supervisor: supervisor.clone(),
            registry: registry.clone(),
            now: Cell::default(),
            tasks: Tasks::new(notifier),
            ports: RefCell::default(),
            timers: WaitList::new(),
            waiters: WaitList::new(),
            stop_waiters: WaitList::new(),
            client,
            writers: RwLock::default(),
            embedded: RefCell::new(embedded),
            local_reads: RefCell::default(),
            backend: RefCell::default(),
            warning: Cell::default(),
            redis: RefCell::default(),
        }));
        for starter in starters {
            let (service, running) = (starter.0(handle.clone()), supervisor.count_service());
            handle.spawn(async move {
                if let Err(error) = service.await {
                    running.fail(NodeError::failed(format_args!("a service failed: {error}")));
                }
            });
        }
        Ok(Some(Self { handle, held: RefCell::default() }))
    }

    fn host(&self) -> &Host {
        &self.handle.0
    }

    /// Gives the services a shard that has just been opened, or takes theirs away.
    pub(crate) fn attach(&self, shard: Option<Rc<dyn ServiceBackend>>) {
        let host = self.host();
        host.backend.replace(shard);
        host.embedded.borrow_mut().reset();
        host.local_reads.take();
        self.held.take();
        self.wake(None);
    }

    pub(crate) fn notice(&self, token: Token, readiness: Readiness) {
        let host = self.host();
        let port = |number: u16| host.ports.borrow().get(usize::from(number))?.upgrade();
        match token {
            Token::Service(number, place) if let Some(port) = port(number) => {
                port.borrow_mut().notice(place, readiness);
            }
            Token::ServicePort(number) if let Some(port) = port(number) => {
                port.borrow_mut().notice_callers();
            }
            Token::ServiceClient => host.embedded.borrow_mut().notice(host.now.get()),
            _ => {}
        }
    }

    pub(crate) fn redis_sample(&self) -> Option<RedisSample> {
        self.host().redis.borrow().as_ref()?()
    }

    pub(crate) fn take_job(&self, job: Job) {
        job(&self.handle);
    }

    /// Gives the tasks their slice, and hands their requests to the shard. Returns whether there
    /// were any, after which the shard needs a flush.
    pub(crate) fn run(&self, now: Moment, shard: &impl Backend) -> bool {
        let (host, began) = (self.host(), Instant::now());
        host.now.set(now);
        host.timers.wake(..(began, u64::MAX));
        if host.supervisor.is_stopping() {
            host.stop_waiters.wake(..);
        }
        host.ports.borrow().iter().filter_map(Weak::upgrade).for_each(|it| it.borrow_mut().shake());
        let mut has_input = self.exchange(now, shard);
        if host.tasks.has_ready() {
            let asked_before = host.local_reads.borrow().asked();
            host.tasks.run_until(began + SLICE);
            has_input |=
                self.exchange(now, shard) | (host.local_reads.borrow().asked() != asked_before);
        }
        has_input
    }

    /// Lets the client take in its responses and its callers' requests, and hands those over.
    fn exchange(&self, now: Moment, shard: &impl Backend) -> bool {
        let (mut embedded, mut held) = (self.host().embedded.borrow_mut(), self.held.borrow_mut());
        let mut has_input = false;
        loop {
            embedded.serve(now);
            while let Some(outgoing) = embedded.poll() {
                match outgoing {
                    Outgoing::Request(number, request @ Request::Submit(_)) => {
                        held.push_back((number, request));
                        continue;
                    }
                    Outgoing::Request(number, other) => {
                        shard.handle_request(direct_id(number), other)
                    }
                    Outgoing::Closed(number) => {
                        held.retain(|(owner, _)| *owner != number);
                        shard.client_gone(direct_id(number));
                    }
                }
                has_input = true;
            }
            if !embedded.has_responses() {
                break;
            }
        }
        while let Some((number, request)) = held.pop_front_if(|_| shard.has_room()) {
            shard.handle_request(direct_id(number), request);
            has_input = true;
        }
        let check = self.host().local_reads.borrow_mut().check(now, embedded.detours());
        check.map(|check| shard.handle_request(LOCAL_READS, check)).is_some() || has_input
    }

    /// Whether `client` is one of ours.
    pub(crate) fn owns(client: ClientId) -> bool {
        client.0 as u32 == DIRECT || client == LOCAL_READS
    }

    pub(crate) fn reply(&self, client: ClientId, response: Response) {
        match client {
            LOCAL_READS => self.host().local_reads.borrow_mut().take(response),
            _ => self.host().embedded.borrow_mut().respond((client.0 >> 32) as u32, response),
        }
    }

    /// The state machine has touched `name`. `None` stands for all names.
    pub(crate) fn wake(&self, name: Option<Vec<u8>>) {
        match name {
            Some(name) => self.host().waiters.wake((name.clone(), 0)..(name, u64::MAX)),
            None => self.host().waiters.wake(..),
        }
    }

    /// Whether [`run`](Self::run) has work without a new event.
    pub(crate) fn can_go_on(&self, shard: &impl Backend) -> bool {
        let ports = self.host().ports.borrow();
        self.host().embedded.borrow().has_responses()
            || ports.iter().filter_map(Weak::upgrade).any(|port| port.borrow().can_shake())
            || self.host().tasks.has_ready()
            || (!self.held.borrow().is_empty() && shard.has_room())
    }

    /// Whether something is due within `time`.
    pub(crate) fn is_due_within(&self, time: Duration) -> bool {
        let host = self.host();
        host.embedded.borrow().due().is_some_and(|due| due < host.now.get() + time)
            || host.timers.first().is_some_and(|due| due < Instant::now() + time)
    }

    pub(crate) fn sweep(&self, turn: &mut Turn) {
        let host = self.host();
        let ports = host.ports.borrow();
        ports.iter().filter_map(Weak::upgrade).for_each(|port| port.borrow_mut().sweep(turn.now));
        host.warning.take().into_iter().for_each(|text| turn.warn(text));
    }
}

impl Drop for Services {
    /// The tasks hold the host, which holds them.
    fn drop(&mut self) {
        self.host().tasks.clear();
        self.host().backend.take();
    }
}

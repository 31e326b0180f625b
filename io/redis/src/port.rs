//! A node's Redis port, or in cluster mode its port for each shard.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_lite::future;
use htring_io::service::ShardHandle;
use htring_io::{Config, NodeBuilder, RedisMode};
use htring_kv::{HEADER_BYTES, Header, Machine, Placement, PortId};
use htring_node::security::{self, Watch};
use tokio::sync::Semaphore;

use crate::batch::Target;
use crate::clients::Clients;
use crate::lines::Lines;
use crate::pubsub::{self, Hub, janitor};
use crate::readers::Readers;
use crate::slowlog::Slowlog;
use crate::stats::Stats;
use crate::{connection, runner, scripts, sentinel, users};

/// How often a port looks whether the other ports of its node need it to free memory.
const MEMORY_CHECK: Duration = Duration::from_millis(250);

/// What all the ports of a node have in common.
pub(super) struct Settings {
    /// Goes into each request. See [`htring_kv::Header`].
    seed: [u8; 16],
    /// Tells this start of the node from earlier ones.
    pub(super) incarnation: u64,
    pub(super) started: Instant,
    ports: usize,
    held_bytes: Arc<AtomicUsize>,
}

impl Settings {
    pub(super) fn header(
        &self,
        handle: &ShardHandle,
        target: Target,
        reply_bytes: usize,
    ) -> [u8; HEADER_BYTES] {
        let (Target { protocol, database, .. }, memory_bytes) =
            (target, handle.config().kv_memory_bytes());
        Header {
            protocol,
            database,
            reply_bytes: reply_bytes as u32,
            memory_bytes,
            seed: self.seed,
        }
        .to_bytes()
    }
}

/// Makes the state machine of each shard, for [`NodeBuilder::start`].
pub fn machines(config: &Config) -> impl Fn(u32) -> Machine + Clone + Send + Sync + use<> {
    let shards = config.shards();
    move |shard| Machine::new(Placement { shard, shards, shard_for: htring_client::shard_for })
}

/// Has the store keep native clients to their rights. A node needs this with or without a port.
pub fn with_users(node: NodeBuilder) -> NodeBuilder {
    security::restrict_with(node, users::restrict)
}

/// What all the connections of one port use.
pub(super) struct Shared {
    pub(super) settings: Arc<Settings>,
    pub(super) shard: ShardHandle,
    pub(super) credentials: Watch,
    pub(super) id: PortId,
    pub(super) address: SocketAddr,
    pub(super) clients: Clients,
    pub(super) lines: Lines,
    pub(super) hub: Hub,
    /// The value of `notify-keyspace-events`, as of a second ago at most.
    pub(super) event_classes: RefCell<String>,
    /// The host and the port of the master that the Sentinel has named last.
    pub(super) named_master: RefCell<Option<String>>,
    pub(super) known_scripts: scripts::Known,
    pub(super) stats: Stats,
    pub(super) slowlog: Slowlog,
    /// Bytes that replies in flight may take beyond their usual share.
    pub(super) long_replies: Semaphore,
    /// One for each shard.
    pub(super) readers: Vec<Rc<Readers>>,
    /// Whether the log has said what changes of shard cost a pipeline.
    pub(super) has_advised: Cell<bool>,
}

impl Shared {
    pub(super) fn config(&self) -> &Config {
        self.shard.config()
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.config().redis_mode() == RedisMode::Cluster
    }

    /// The shards whose keys this port takes.
    pub(super) fn shards(&self) -> Range<u32> {
        let here = self.shard.shard();
        if self.is_cluster() { here..here + 1 } else { 0..self.config().shards() }
    }
}

/// A node's Redis port, which is open and does not answer yet.
pub struct Port {
    /// By the shard on whose thread each is served.
    listeners: BTreeMap<u32, TcpListener>,
    settings: Settings,
}

impl Port {
    /// Opens the `redis` address of node `id`, if it has one.
    ///
    /// The first of the node's shards serves it. In cluster mode, each serves a port of its own.
    pub fn bind(config: &Config, id: u32) -> anyhow::Result<Option<Port>> {
        let Some(node) = config.node(id) else { return Ok(None) };
        let Some(address) = node.redis() else { return Ok(None) };
        let (first, is_cluster) = (address.resolve()?, config.redis_mode() == RedisMode::Cluster);
        let shards = (0..config.shards()).filter(|&shard| node.follows(shard));
        let mut listeners = BTreeMap::new();
        for shard in shards.take(if is_cluster { usize::MAX } else { 1 }) {
            let port = first.port() + if is_cluster { shard as u16 } else { 0 };
            let listener = TcpListener::bind((first.ip(), port)).with_context(|| {
                format!("cannot open the Redis port on {}:{port}", address.host())
            })?;
            listeners.insert(shard, listener);
        }
        let mut seed = [0; 16];
        getrandom::fill(&mut seed).map_err(io::Error::other)?;
        let (started, ports) = (Instant::now(), listeners.len());
        let incarnation = getrandom::u64().map_err(io::Error::other)?;
        let settings = Settings { seed, incarnation, started, ports, held_bytes: Arc::default() };
        Ok(Some(Port { listeners, settings }))
    }

    /// Has the node serve the port. Its state machines must be those of [`machines`].
    pub fn serve_on(self, node: NodeBuilder) -> NodeBuilder {
        let (listeners, settings) = (Mutex::new(self.listeners), Arc::new(self.settings));
        node.service(move |shard| {
            let listener = listeners.lock().expect("nothing panics here").remove(&shard.shard());
            serve(listener, shard, settings.clone())
        })
    }
}

async fn serve(
    listener: Option<TcpListener>,
    shard: ShardHandle,
    settings: Arc<Settings>,
) -> io::Result<()> {
    let Some(listener) = listener else {
        future::or(shard.stopping(), janitor::tend(&shard, &settings, &RefCell::default())).await;
        return Ok(());
    };
    let readers = |number| Readers::new(shard.clone(), number);
    let shared = Rc::new(Shared {
        id: PortId { node: shard.node(), shard: shard.shard(), incarnation: settings.incarnation },
        address: listener.local_addr()?,
        credentials: security::watch(&shard),
        lines: Lines::default(),
        hub: Hub::new(shard.config().shards()),
        event_classes: RefCell::default(),
        named_master: RefCell::default(),
        known_scripts: scripts::Known::default(),
        stats: Stats::new(),
        slowlog: Slowlog::default(),
        clients: Clients::new(settings.held_bytes.clone(), settings.ports),
        long_replies: Semaphore::new(runner::LONG_REPLIES_BYTES),
        readers: (0..shard.config().shards()).map(readers).collect(),
        has_advised: Cell::new(false),
        shard: shard.clone(),
        settings,
    });
    crate::stats::report(&shared);
    let listener = shard.listen(listener)?.with_refusal("-ERR max number of clients reached\r\n");
    let mut listener =
        security::with_tls(listener.with_login(), "redis", b"-ERR this port requires TLS\r\n");
    let accept = async {
        loop {
            connection::start(listener.accept().await, &shared);
        }
    };
    let share_memory = async {
        loop {
            shard.sleep(if shared.settings.ports > 1 { MEMORY_CHECK } else { Duration::MAX }).await;
            shared.clients.keep_limit();
        }
    };
    (0..shard.config().shards()).for_each(|it| _ = shard.spawn(pubsub::follow(shared.clone(), it)));
    tokio::select! {
        biased;
        () = shard.stopping() => {}
        () = accept => {}
        () = share_memory => {}
        () = users::follow_reloads(&shared) => {}
        () = janitor::tend(&shard, &shared.settings, &shared.event_classes) => {}
        () = sentinel::announce_switches(&shared) => {}
        () = sentinel::close_when_cut_off(&shared) => {}
        () = shared.stats.sample_rate(&shard) => {}
    }
    drop(listener);
    shared.clients.close(&shard).await;
    Ok(())
}

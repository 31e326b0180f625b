//! Opening a stream to a node without ever blocking.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use htring_config::{AddressExt, DEFAULT_USER, NodeConfig, Reveal};
use htring_core::types::Moment;
use htring_core::wire::client::{Hello, Login, Opening};
use htring_net::lookup::Lookup;
use mio::{Registry, Token};

use crate::connection::Connection;
use crate::credentials::FRESH;
use crate::direct::Connector;
use crate::framed::Framed;
use crate::{CredentialSource, Credentials, lock};

/// The way to the node in this process.
pub(super) enum Local {
    /// Opens a stream to a shard. It must not block.
    Socket(Box<dyn Fn(u32) -> io::Result<UnixStream> + Send + Sync>),
    /// To the one shard on whose thread the client runs.
    Direct(Connector),
}

/// A node that the client may use.
pub(super) struct Target {
    pub(super) node: NodeConfig,
    pub(super) local: Option<Local>,
    lookup: Mutex<Lookup>,
}

impl Target {
    pub(super) fn new(node: NodeConfig) -> Self {
        Self { lookup: Mutex::new(Lookup::new(node.client().clone())), node, local: None }
    }

    pub(super) fn describe(&self, shard: u32) -> String {
        match self.local {
            Some(_) => format!("node {}", self.node.id()),
            None => format!("node {} at {}", self.node.id(), self.node.client().for_shard(shard)),
        }
    }

    fn open(&self, shard: u32, now: Moment) -> io::Result<OwnedFd> {
        if let Some(Local::Socket(connect)) = &self.local {
            let stream = connect(shard)?;
            stream.set_nonblocking(true)?;
            return Ok(stream.into());
        }
        let unresolved = || io::Error::new(ErrorKind::WouldBlock, "its name is not resolved yet");
        let ip = lock(&self.lookup).ip(now)?.ok_or_else(unresolved)?;
        let port = self.node.client().for_shard(shard).port();
        let stream = mio::net::TcpStream::connect(SocketAddr::new(ip, port))?;
        stream.set_nodelay(true)?;
        Ok(stream.into())
    }
}

/// What all connections of a client have in common.
pub(super) struct Dialer {
    pub(super) name: String,
    pub(super) shards: u32,
    pub(super) credentials: CredentialSource,
    pub(super) registry: Registry,
    /// How many results have come from another node than the local one.
    pub(super) detours: AtomicU64,
}

fn untried<'a>(credentials: &'a Credentials, tried: &[Vec<u8>]) -> Option<&'a [u8]> {
    let mut passwords = credentials.user.passwords.iter().map(|password| password.reveal());
    passwords.find(|password| tried.iter().all(|it| it != password))
}

impl Dialer {
    /// Whether the files have another password by now. During a rotation, a node may know only one.
    pub(super) fn has_untried(&self, tried: &[Vec<u8>]) -> bool {
        untried(&(self.credentials)(Duration::ZERO), tried).is_some()
    }

    /// Logs in with a password that has not been `tried`, and adds it to those.
    pub(super) fn dial(
        &self,
        (target, shard): (&Target, u32),
        tried: &mut Vec<Vec<u8>>,
        token: Token,
        now: Moment,
    ) -> io::Result<Connection> {
        if let Some(Local::Direct(connector)) = &target.local {
            return Ok(Connection::Direct(connector.open()));
        }
        let mut connection = Framed::new(target.open(shard, now)?, &self.registry, token)?;
        let credentials = (self.credentials)(FRESH);
        if let Some(tls) = credentials.tls.as_ref().filter(|_| target.local.is_none()) {
            connection.connect_tls(tls, target.node.client().host())?;
        }
        let (name, shards, user) = (self.name.clone(), self.shards, &credentials.user);
        let password = untried(&credentials, tried).unwrap_or_default().to_vec();
        tried.push(password.clone());
        connection.open(&match &*user.name {
            DEFAULT_USER => Opening::from(Hello { name, shards, shard, password }),
            user => Login { name, shards, shard, user: user.to_owned(), password }.into(),
        });
        Ok(Connection::Framed(Box::new(connection)))
    }
}

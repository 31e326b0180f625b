//! A client's settings.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use htring_config::{Config, ConfigExt};

use crate::credentials::{self, CredentialSource};
use crate::dial::{Dialer, Local, Target};
use crate::driver::Driver;
use crate::pending::{Answer, Promise};
use crate::{Client, Error, Inner};

/// Leaves room, within five seconds, for the I/O thread to notice and the caller to be woken.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(4);

/// The settings of a [`Client`] that is not yet connected.
#[must_use]
pub struct ClientBuilder {
    config: Config,
    only: Option<u32>,
    user: Option<String>,
    /// The node in this process, and the credentials with which that reaches the others.
    local: Option<(u32, Local, CredentialSource)>,
    timeout: Duration,
    stop_on_failure: bool,
}

impl ClientBuilder {
    pub(super) fn new(config: &Config) -> Self {
        let (config, timeout) = (config.clone(), DEFAULT_TIMEOUT);
        Self { config, only: None, user: None, local: None, timeout, stop_on_failure: false }
    }

    /// Logs in as this `[[user]]`, with the password in its `password_file`. By default the client
    /// is the default user, or else the first in the cluster file.
    pub fn user(self, name: impl Into<String>) -> Self {
        Self { user: Some(name.into()), ..self }
    }

    /// Uses this node alone. By default the client starts at a random node and fails over.
    pub fn node(self, id: u32) -> Self {
        Self { only: Some(id), ..self }
    }

    /// How long a shard may go without finishing a request before all that wait on it fail.
    /// The default is 4 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// After one request to a shard fails, refuses all later ones to it, so that those which
    /// happened are a prefix of those sent. Reads and unordered queries are not affected.
    pub fn stop_on_failure(self, stop_on_failure: bool) -> Self {
        Self { stop_on_failure, ..self }
    }

    /// Reads the password and the certificates, and starts the I/O thread. It does not wait for the
    /// cluster: each connection is made when a request needs it. Those files and the cluster file
    /// are read again for later connections, so a client outlives their rotation.
    pub fn connect(self) -> Result<Client, Error> {
        let (client, driver, poll) = self.assemble(true)?;
        // A client may be made on a shard's thread.
        htring_wal::spawn_unpinned("htring-client", move || driver.run(poll))
            .map_err(cannot_start)?;
        Ok(client)
    }

    pub(super) fn with_local(self, id: u32, local: Local, credentials: CredentialSource) -> Self {
        Self { local: Some((id, local, credentials)), ..self }
    }

    /// `has_thread` says whether the driver sleeps, and so must be woken by the callers.
    pub(super) fn assemble(
        mut self,
        has_thread: bool,
    ) -> Result<(Client, Driver, mio::Poll), Error> {
        let config = self.config;
        let credentials = match &self.local {
            Some((.., of_the_node)) => of_the_node.clone(),
            None => {
                credentials::from_files(&config, self.user.as_deref()).map_err(Error::invalid)?
            }
        };
        let mut nodes = match self.only {
            Some(id) => vec![config.require_node(id).map_err(Error::invalid)?.clone()],
            None => config.nodes().to_vec(),
        };
        // A shuffle also spreads the clients of a node that fails over all the others.
        nodes.sort_by_cached_key(|_| getrandom::u32().unwrap_or(0));
        let mut targets: Vec<_> = nodes.into_iter().map(Target::new).collect();
        for target in &mut targets {
            let local = self.local.take_if(|(id, ..)| *id == target.node.id());
            target.local = local.map(|(_, connect, _)| connect);
        }
        targets.sort_by_key(|target| target.local.is_none());
        let reachable = (0..config.shards())
            .map(|shard| targets.iter().any(|target| target.node.follows(shard)))
            .collect();

        let start = || {
            let poll = mio::Poll::new()?;
            let (name, shards) = (config.name().to_owned(), config.shards());
            let (registry, detours) = (poll.registry().try_clone()?, Default::default());
            let dialer = Dialer { name, shards, credentials, registry, detours };
            let targets = targets.into_iter().map(Arc::new).collect();
            Ok((
                Driver::new(dialer, targets, self.timeout, self.stop_on_failure, has_thread)?,
                poll,
            ))
        };
        let (driver, poll) = start().map_err(cannot_start)?;
        let shared = driver.shared.clone();
        let finished = Promise::default();
        finished.settle(Ok(Answer::Nothing));
        Ok((Client(Arc::new(Inner { config, reachable, shared, finished })), driver, poll))
    }
}

fn cannot_start(error: io::Error) -> Error {
    Error::refused(format_args!("cannot start a client: {error}"))
}

/// Has the client prefer node `id`, which runs in this process and is reached through `connect`.
/// That is called with a shard on the I/O thread, and must not block.
pub fn prefer_local(
    builder: ClientBuilder,
    id: u32,
    credentials: CredentialSource,
    connect: impl Fn(u32) -> io::Result<UnixStream> + Send + Sync + 'static,
) -> ClientBuilder {
    builder.with_local(id, Local::Socket(Box::new(connect)), credentials)
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder")
            .field("cluster", &self.config.name())
            .finish_non_exhaustive()
    }
}

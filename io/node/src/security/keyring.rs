//! The credentials that are in force, and each thread's view of them.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use htring_client::CredentialSource;
use htring_config::{Config, ConfigError, ConfigExt, TlsMode, User};
use htring_net::stream::Stream;
use htring_net::tls;

use super::Credentials;
use super::incidents::Incidents;

pub(crate) struct Keyring {
    node: u32,
    /// Held only to copy or replace the pointer, and never for a request.
    current: Mutex<Arc<Credentials>>,
    /// How many reloads have succeeded.
    version: AtomicU64,
    started: Instant,
    /// A bit for each shard. See [`set_on_secret`](Self::set_on_secret).
    shards_on_secret: AtomicU64,
    pub(crate) failed_logins: Incidents,
    pub(crate) failed_handshakes: Incidents,
    pub(crate) failed_reloads: AtomicU64,
    /// Connections without TLS that a port with TLS has taken.
    pub(crate) plain_connections: AtomicU64,
}

impl Keyring {
    pub(crate) fn load(config: &Config, node: u32) -> Result<Arc<Self>, ConfigError> {
        Ok(Arc::new(Self {
            node,
            current: Mutex::new(Arc::new(Credentials::load(config.clone(), node, None)?)),
            version: AtomicU64::new(0),
            started: Instant::now(),
            shards_on_secret: AtomicU64::new(0),
            failed_logins: Incidents::default(),
            failed_handshakes: Incidents::default(),
            failed_reloads: AtomicU64::new(0),
            plain_connections: AtomicU64::new(0),
        }))
    }

    fn lock(&self) -> MutexGuard<'_, Arc<Credentials>> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn current(&self) -> Arc<Credentials> {
        self.lock().clone()
    }

    /// Puts the credentials of `newer` in force, or fails and changes nothing. Without it, the
    /// node's own cluster file is read again.
    pub(crate) fn reload(&self, newer: Option<&Config>) -> Result<(), ConfigError> {
        let earlier = self.current();
        let config = match newer {
            Some(newer) => earlier.config.with_credentials_of(newer),
            None => earlier.config.read_again(),
        };
        let loaded = config.and_then(|config| {
            let loaded = Credentials::load(config, self.node, Some(&earlier.own_user))?;
            let obstacle = self.obstacle(&earlier, &loaded);
            obstacle.map_or(Ok(loaded), |cause| Err(earlier.config.error(cause)))
        });
        let loaded =
            loaded.inspect_err(|_| _ = self.failed_reloads.fetch_add(1, Ordering::Relaxed))?;
        loaded.tls.iter().flat_map(|tls| tls.name_warnings()).for_each(|it| tracing::warn!("{it}"));
        *self.lock() = Arc::new(loaded);
        self.version.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// Why a running node cannot go from the one to the other.
    fn obstacle(&self, earlier: &Credentials, later: &Credentials) -> Option<&'static str> {
        let used_tls = earlier.config.tls().is_some_and(|tls| tls.mode > TlsMode::Allowed);
        let secrets_differ =
            later.retires_a_secret_of(earlier) || earlier.retires_a_secret_of(later);
        if later.has_secret() != earlier.has_secret() {
            Some("adding or removing `secret_file` needs a restart")
        } else if used_tls && later.tls.is_none() {
            Some("[tls] is missing; to leave TLS, first reload with mode = \"allowed\"")
        } else if secrets_differ && self.shards_on_secret.load(Ordering::Relaxed) != 0 {
            Some(
                "below feature level 2 the keys of multicast come from the secret, so changing it needs \
                  a restart; see `htring status`",
            )
        } else {
            None
        }
    }

    /// Says whether a shard multicasts under the first release's key, which no reload can change.
    pub(crate) fn set_on_secret(&self, shard: u32, is_on_secret: bool) {
        match is_on_secret {
            true => self.shards_on_secret.fetch_or(1 << shard, Ordering::Relaxed),
            false => self.shards_on_secret.fetch_and(!(1 << shard), Ordering::Relaxed),
        };
    }

    /// For the node's own clients.
    pub(crate) fn client_credentials(self: &Arc<Self>) -> CredentialSource {
        let keyring = self.clone();
        Arc::new(move |_| keyring.lock().as_client.clone())
    }

    pub(crate) fn watch(self: &Arc<Self>) -> Watch {
        let version = self.version.load(Ordering::Acquire);
        let latest = RefCell::new((version, self.current()));
        Watch { keyring: self.clone(), latest, enforced: Cell::new(version) }
    }
}

/// One port's view of its node's credentials. It takes a lock once for each reload.
pub struct Watch {
    keyring: Arc<Keyring>,
    latest: RefCell<(u64, Arc<Credentials>)>,
    /// The version that [`take_change`](Self::take_change) has given last.
    enforced: Cell<u64>,
}

impl Watch {
    /// Those that are in force.
    pub fn current(&self) -> Arc<Credentials> {
        let (version, mut latest) =
            (self.keyring.version.load(Ordering::Acquire), self.latest.borrow_mut());
        if latest.0 != version {
            *latest = (version, self.keyring.current());
        }
        latest.1.clone()
    }

    /// The same, once after each reload, for the port to apply to the connections that it has.
    pub fn take_change(&self) -> Option<Arc<Credentials>> {
        let version = self.keyring.version.load(Ordering::Acquire);
        (self.enforced.replace(version) != version).then(|| self.current())
    }

    /// The user with this name, if the password is one of its own. A failure is counted and logged.
    pub fn log_in(
        &self,
        (port, from): (&str, IpAddr),
        name: &[u8],
        password: &[u8],
    ) -> Option<Arc<User>> {
        let credentials = self.current();
        let user = credentials.check(name, password).cloned();
        if user.is_none() {
            // A name that is nobody's may be a password in the wrong place.
            let who = credentials.user(name).map_or("an unknown user", |user| &user.name);
            self.keyring.failed_logins.report(
                self.keyring.started.elapsed(),
                format_args!("a login as {who} from {from} on the `{port}` port failed"),
            );
        }
        user
    }

    /// Takes a client's handshake as far as it goes. False means that the stream must be closed.
    pub(crate) fn shake(&self, stream: &mut Stream, port: &str, refusal: &[u8]) -> bool {
        let keyring = &self.keyring;
        // After a failure the other side may be gone, and its address with it.
        let from = stream.socket().peer_addr().ok().and_then(|it| it.as_socket());
        stream.update_tls(self.current().tls.as_ref());
        match stream.shake(refusal) {
            Ok(()) if stream.is_plain() => {
                _ = keyring.plain_connections.fetch_add(1, Ordering::Relaxed)
            }
            Ok(()) => {}
            Err(error) if tls::is_failure(&error) => {
                let from = from.map_or("a client".to_owned(), |it| it.ip().to_string());
                let what = format_args!("TLS with {from} on the `{port}` port failed: {error}");
                keyring.failed_handshakes.report(keyring.started.elapsed(), what);
                return false;
            }
            Err(_) => return false,
        }
        true
    }
}

//! What a client shows to a node, and checks it by.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use htring_config::{Config, ConfigError, ConfigExt, User};
use htring_net::tls::Connector;

use crate::lock;

/// A new connection uses files that were read at most this long ago.
pub(super) const FRESH: Duration = Duration::from_millis(250);

/// A client's user and passwords, and its side of TLS.
pub struct Credentials {
    pub(super) user: User,
    pub(super) tls: Option<Connector>,
}

/// Gives the credentials for each new connection, so that a client outlives a rotation. It is told
/// how old they may be.
pub type CredentialSource = Arc<dyn Fn(Duration) -> Arc<Credentials> + Send + Sync>;

impl Credentials {
    /// Reads the files of TLS.
    pub fn load(config: &Config, user: User) -> Result<Self, ConfigError> {
        let tls = config.tls().map(Connector::load).transpose();
        Ok(Self { user, tls: tls.map_err(|error| config.locate(error))?.flatten() })
    }
}

/// Reads a user's files now, and again as connections are made. If that fails, the old ones hold.
pub(super) fn from_files(
    config: &Config,
    user: Option<&str>,
) -> Result<CredentialSource, ConfigError> {
    let first = Credentials::load(config, config.user(user)?)?;
    let name = first.user.name.clone();
    let latest = Mutex::new((config.clone(), Arc::new(first), Instant::now()));
    Ok(Arc::new(move |max_age| {
        let (config, credentials, read_at) = &mut *lock(&latest);
        if read_at.elapsed() >= max_age {
            let load = |newer: Config| {
                Ok((Arc::new(Credentials::load(&newer, newer.user(Some(&name))?)?), newer))
            };
            match config.read_again().and_then(load) {
                // A file that is half written may lack its [tls], and the password must not leak.
                Ok((newer, _)) if newer.tls.is_none() && credentials.tls.is_some() => {}
                Ok(newer) => (*credentials, *config) = newer,
                Err(error) => tracing::debug!("the client keeps its credentials: {error}"),
            }
            *read_at = Instant::now();
        }
        credentials.clone()
    }))
}

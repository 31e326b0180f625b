//! What a node has read from the files that its cluster file names.

use std::collections::BTreeMap;
use std::sync::Arc;

use htring_config::{Config, ConfigError, ConfigExt, DEFAULT_USER, Secret, User};
use htring_net::secure::Keys;
use htring_net::tls::Acceptor;

/// A node's secrets, users and certificate, as of its start or of one reload.
pub struct Credentials {
    pub(super) config: Config,
    secrets: Vec<Secret>,
    users: BTreeMap<String, Arc<User>>,
    pub(crate) tls: Option<Arc<Acceptor>>,
    pub(super) own_user: String,
    /// What the node's own clients show to the other nodes.
    pub(super) as_client: Arc<htring_client::Credentials>,
}

impl Credentials {
    /// The node stays `own_user` if it can, since the others may not know a newer user yet.
    pub(super) fn load(
        config: Config,
        id: u32,
        own_user: Option<&str>,
    ) -> Result<Self, ConfigError> {
        config.check_exposure(id)?;
        let (secrets, users, node) = (config.secrets()?, config.users()?, config.require_node(id)?);
        let kept = users.iter().find(|it| Some(&*it.name) == own_user && it.rights.are_all());
        let own = kept.cloned().map_or_else(|| config.user_of_nodes(), Ok)?;
        let tls = config.tls().map(|tls| Acceptor::load(tls, node)).transpose();
        Ok(Self {
            tls: tls.map_err(|error| config.locate(error))?.map(Arc::new),
            own_user: own.name.clone(),
            as_client: Arc::new(htring_client::Credentials::load(&config, own)?),
            users: users.into_iter().map(|user| (user.name.clone(), Arc::new(user))).collect(),
            secrets,
            config,
        })
    }

    /// In the order of their names.
    pub fn users(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.users.values()
    }

    /// The user with this name.
    pub fn user(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.users.get(str::from_utf8(name).ok()?)
    }

    /// The default user, if it has no password.
    pub fn anonymous(&self) -> Option<&Arc<User>> {
        self.users.get(DEFAULT_USER).filter(|user| user.passwords.is_empty())
    }

    /// Takes as long for a name that does not exist as for a user that does.
    pub(super) fn check(&self, name: &[u8], given: &[u8]) -> Option<&Arc<User>> {
        let user = self.user(name);
        let passwords = &user.or(self.users.values().next())?.passwords;
        let is_right = passwords.iter().fold(false, |found, it| found | it.matches(given));
        user.filter(|_| is_right || passwords.is_empty())
    }

    /// What a connection that logged in as `user` is now. `None` means that it must close: the user
    /// is gone, has lost a right, or has been given its first password.
    pub fn successor(&self, user: &User) -> Option<&Arc<User>> {
        let was_open = user.passwords.is_empty();
        let now = self.users.get(&user.name)?;
        (now.rights.include(&user.rights) && (!was_open || now.passwords.is_empty())).then_some(now)
    }

    pub(crate) fn requires_tls(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_required())
    }

    pub(crate) fn keys(&self, shard: u32) -> Keys {
        Keys::new(&self.secrets, self.config.name(), shard)
    }

    pub(super) fn has_secret(&self) -> bool {
        !self.secrets.is_empty()
    }

    /// Whether a secret of `earlier` is valid no more.
    pub(crate) fn retires_a_secret_of(&self, earlier: &Credentials) -> bool {
        earlier.secrets.iter().any(|old| !self.secrets.iter().any(|secret| secret.is(old)))
    }
}

//! The settings that only htring's own crates read.

use std::net::SocketAddrV4;
use std::path::Path;
use std::time::Duration;

use htring_core::text::quoted;
use htring_wal::SyncMode;

use crate::users::UserConfig;
use crate::{Config, ConfigError, NodeConfig, Secret, TlsConfig, User};

/// One `[[lan]]` of the cluster file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    /// Shard 0's.
    pub address: SocketAddrV4,
    /// The receive buffer to ask for, as the kernel counts it.
    pub buffer_bytes: usize,
}

impl Group {
    /// The buffer of a `[[lan]]` without `socket_buffer`.
    pub const DEFAULT_BUFFER_BYTES: usize = 8 << 20;

    /// Where a shard multicasts. Its last byte and its port are higher by the shard's number. In
    /// the first release all shards have one IP address, which is what `shared` asks for.
    pub fn of_shard(&self, shard: u32, shared: bool) -> SocketAddrV4 {
        let [a, b, c, last] = self.address.ip().octets();
        let last = if shared { last } else { last.wrapping_add(shard as u8) };
        SocketAddrV4::new([a, b, c, last].into(), self.address.port() + shard as u16)
    }
}

/// What a node needs of its [`Config`].
///
/// `htring-io` offers `Config` and not this trait, so these methods may change between releases.
pub trait ConfigExt {
    /// Reads each `secret_file`. Only nodes need to be allowed to.
    fn secrets(&self) -> Result<Vec<Secret>, ConfigError>;

    /// Reads the passwords of all users. Only nodes need to be allowed to.
    fn users(&self) -> Result<Vec<User>, ConfigError>;

    /// Reads the passwords of one user. Without a name that is the default user, or else the first.
    fn user(&self, name: Option<&str>) -> Result<User, ConfigError>;

    /// Reads the passwords of the user as which a node passes its clients' requests to another.
    fn user_of_nodes(&self) -> Result<User, ConfigError>;

    /// The `[tls]` section.
    fn tls(&self) -> Option<&TlsConfig>;

    /// Where the secrets, the passwords and the private key are.
    fn credential_paths(&self) -> impl Iterator<Item = &Path>;

    /// Adds the cluster file's name to an error.
    fn locate(&self, error: ConfigError) -> ConfigError;

    /// An error about the cluster file as a whole.
    fn error(&self, message: impl ToString) -> ConfigError;

    /// These settings, with the secrets, users and TLS of `newer`.
    fn with_credentials_of(&self, newer: &Config) -> Result<Config, ConfigError>;

    /// These settings, with the credentials that their file names now. All must be plain files.
    fn read_again(&self) -> Result<Config, ConfigError>;

    /// The multicast group on each LAN; empty with the unicast transport.
    fn groups(&self) -> &[Group];

    /// The number of LANs, which is how many `peer` addresses every node has.
    fn lan_count(&self) -> usize;

    /// How the log is made durable.
    fn sync(&self) -> SyncMode;
    /// Whether a node that cannot commit closes its Redis connections.
    fn redis_closes_when_cut_off(&self) -> bool;

    /// How much of each shard's log is kept, or `None` for all of it.
    fn retention_bytes(&self) -> Option<u64>;

    /// The age at which records leave each shard's log, if there is one.
    fn retention_age(&self) -> Option<Duration>;

    /// The age and the size that a stream keeps unless it has limits of its own.
    fn stream_retention(&self) -> (Option<Duration>, Option<u64>);

    /// The size of a log segment, a multiple of 4 KiB, if the file sets it.
    fn segment_bytes(&self) -> Option<u64>;

    /// Whether the nodes may listen beyond loopback without credentials.
    fn insecure(&self) -> bool;

    /// Like [`Config::node`], with an error that lists the ids there are.
    fn require_node(&self, id: u32) -> Result<&NodeConfig, ConfigError>;

    /// Refuses a node that would listen beyond loopback unprotected. Resolves its names.
    fn check_exposure(&self, id: u32) -> Result<(), ConfigError>;
}

impl ConfigExt for Config {
    fn secrets(&self) -> Result<Vec<Secret>, ConfigError> {
        let read = |file| Secret::read(file).map_err(|error| self.locate(error));
        self.secret_files.iter().map(read).collect()
    }

    fn users(&self) -> Result<Vec<User>, ConfigError> {
        self.users.iter().map(|user| user.load().map_err(|error| self.locate(error))).collect()
    }

    fn user(&self, name: Option<&str>) -> Result<User, ConfigError> {
        let is_wanted = |user: &&UserConfig| name.is_none_or(|name| user.name == name);
        let user = self.users.iter().find(is_wanted).ok_or_else(|| {
            let names: Vec<_> = self.users.iter().map(|user| &*user.name).collect();
            let (name, names) = (quoted(name.unwrap_or_default()), names.join(", "));
            self.error(format_args!("there is no user {name}; the users are {names}"))
        })?;
        user.load().map_err(|error| self.locate(error))
    }

    fn user_of_nodes(&self) -> Result<User, ConfigError> {
        let user = self.users.iter().find(|user| user.rights.are_all()).ok_or_else(|| {
            self.error(
                "no user has all rights, which a node needs to pass its clients' requests to \
                 another; add `password_file` at the top, or an \"admin\" without `keys`",
            )
        })?;
        self.user(Some(&user.name))
    }

    fn tls(&self) -> Option<&TlsConfig> {
        self.tls.as_ref()
    }

    fn credential_paths(&self) -> impl Iterator<Item = &Path> {
        let passwords = self.users.iter().flat_map(|user| &user.password_files);
        let key = self.tls.iter().flat_map(|tls| &tls.identity).map(|[_, key]| key);
        self.secret_files.iter().chain(passwords).chain(key).map(|file| file.path.as_path())
    }

    fn locate(&self, error: ConfigError) -> ConfigError {
        error.in_file(self.path.as_deref())
    }

    fn error(&self, message: impl ToString) -> ConfigError {
        self.locate(ConfigError::new(message.to_string()))
    }

    fn with_credentials_of(&self, newer: &Config) -> Result<Config, ConfigError> {
        if newer.name != self.name {
            let (ours, theirs) = (quoted(&self.name), quoted(&newer.name));
            return Err(newer.error(format_args!("it is for the cluster {theirs}, not {ours}")));
        }
        let Config { path, secret_files, users, tls, insecure, .. } = newer.clone();
        Ok(Config { path, secret_files, users, tls, insecure, ..self.clone() })
    }

    fn read_again(&self) -> Result<Config, ConfigError> {
        // Opening a pipe would wait for a writer that has long gone.
        let check = |path: &Path| match path.is_file() || !path.exists() {
            true => Ok(()),
            false => Err(self.error(format_args!("{} is not a plain file", quoted(path)))),
        };
        let newer = match &self.absolute_path {
            Some(path) => {
                self.with_credentials_of(&check(path).and_then(|()| Config::load(path))?)?
            }
            None => self.clone(),
        };
        let certificates = newer.tls.iter().flat_map(|tls| {
            tls.identity.iter().map(|[certificate, _]| certificate).chain([&tls.ca_file])
        });
        newer.credential_paths().chain(certificates.map(|file| &*file.path)).try_for_each(check)?;
        Ok(newer)
    }

    fn groups(&self) -> &[Group] {
        &self.groups
    }

    fn lan_count(&self) -> usize {
        self.nodes[0].peer.len()
    }

    fn sync(&self) -> SyncMode {
        self.storage.sync
    }

    fn redis_closes_when_cut_off(&self) -> bool {
        self.redis_closes_when_cut_off
    }

    fn retention_bytes(&self) -> Option<u64> {
        self.storage.retention_bytes
    }

    fn retention_age(&self) -> Option<Duration> {
        self.storage.retention_age
    }

    fn stream_retention(&self) -> (Option<Duration>, Option<u64>) {
        (self.streams.retention_age, self.streams.retention_bytes)
    }

    fn segment_bytes(&self) -> Option<u64> {
        self.storage.segment_bytes
    }

    fn insecure(&self) -> bool {
        self.insecure
    }

    fn require_node(&self, id: u32) -> Result<&NodeConfig, ConfigError> {
        self.node(id).ok_or_else(|| {
            let ids: Vec<_> = self.nodes.iter().map(|node| node.id.to_string()).collect();
            self.error(format_args!("there is no node {id}; the ids are {}", ids.join(", ")))
        })
    }

    fn check_exposure(&self, id: u32) -> Result<(), ConfigError> {
        let node = self.require_node(id)?;
        let has_passwords = self.users.iter().all(|user| !user.password_files.is_empty());
        let missing = match (!self.secret_files.is_empty(), has_passwords) {
            _ if self.insecure() => return Ok(()),
            (true, true) => return Ok(()),
            (false, true) => "`secret_file`",
            (true, false) => "`password_file`",
            (false, false) => "`secret_file` and `password_file`",
        };
        let refuse = |message| self.locate(ConfigError::at(node.line, message));
        for address in node.peer.iter().chain([&node.client]).chain(&node.redis).chain(&node.http) {
            let resolved = address.resolve().map_err(|error| refuse(error.to_string()))?;
            if !resolved.ip().to_canonical().is_loopback() {
                return Err(refuse(format!(
                    "node {id} would listen on {address}, beyond loopback, without {missing}; add \
                     what is missing at the top of the file, or `insecure = true` if everyone on \
                     that network may read and write the log"
                )));
            }
        }
        Ok(())
    }
}

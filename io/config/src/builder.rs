//! A configuration that is written in code.
//!
//! It becomes the text of a cluster file and is read as one, so the two can never follow different
//! rules.

use std::path::Path;

use htring_wal::SyncMode;
use toml::{Table, Value};

use crate::{Access, ClientCerts, Config, ConfigError, RedisMode, Role, TlsMode, Transport};

/// The settings of a [`Config`] that has not been checked. Each method sets the key of the cluster
/// file that it is named after, and a key that is not set has its usual default.
///
/// ```
/// # use htring_config::{Config, NodeConfig};
/// let node = |id| NodeConfig::builder(id, format!("10.0.0.{id}:7100"), format!("10.0.0.{id}:7200"));
/// let config = Config::builder("orders")
///     .shards(2)
///     .secret_file("/etc/orders/secret")
///     .password_file("/etc/orders/password")
///     .nodes([1, 2, 3].map(node))
///     .build()?;
/// assert_eq!(config.nodes().len(), 3);
/// # Ok::<(), htring_config::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct ConfigBuilder(Table);

/// One `[[node]]` of a [`ConfigBuilder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct NodeConfigBuilder(Table);

/// One `[[user]]` of a [`ConfigBuilder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct UserConfigBuilder(Table);

fn path_text(path: impl AsRef<Path>) -> Value {
    Value::from(&*path.as_ref().to_string_lossy())
}

/// A number that TOML cannot hold is over every limit, and so is the largest that it can.
fn number(number: impl TryInto<i64>) -> Value {
    Value::Integer(number.try_into().unwrap_or(i64::MAX))
}

fn push(table: &mut Table, key: &str, item: impl Into<Value>) {
    let list = table.entry(key).or_insert(Value::Array(Vec::new()));
    if !list.is_array() {
        *list = Value::Array(vec![list.clone()]);
    }
    list.as_array_mut().expect("it was just made one").push(item.into());
}

impl ConfigBuilder {
    pub(super) fn new(name: String) -> Self {
        Self(Table::new()).set("name", name)
    }

    fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.0.insert(key.to_owned(), value.into());
        self
    }

    fn set_under(mut self, section: &str, key: &str, value: impl Into<Value>) -> Self {
        let section = self.0.entry(section).or_insert(Table::new().into());
        section.as_table_mut().expect("a section").insert(key.to_owned(), value.into());
        self
    }

    /// The number of shards.
    pub fn shards(self, shards: u32) -> Self {
        self.set("shards", shards)
    }

    /// How batches travel between nodes.
    pub fn transport(self, transport: Transport) -> Self {
        self.set("transport", transport.to_string())
    }

    /// The file that holds the nodes' secret.
    pub fn secret_file(self, path: impl AsRef<Path>) -> Self {
        self.set("secret_file", path_text(path))
    }

    /// The file that holds the clients' password.
    pub fn password_file(self, path: impl AsRef<Path>) -> Self {
        self.set("password_file", path_text(path))
    }

    /// Adds a secret that is valid too, during a rotation.
    pub fn another_secret_file(mut self, path: impl AsRef<Path>) -> Self {
        push(&mut self.0, "secret_file", path_text(path));
        self
    }

    /// Adds a password that is valid too, during a rotation.
    pub fn another_password_file(mut self, path: impl AsRef<Path>) -> Self {
        push(&mut self.0, "password_file", path_text(path));
        self
    }

    /// Turns TLS on, and trusts the authorities in this file.
    pub fn tls_ca_file(self, path: impl AsRef<Path>) -> Self {
        self.set_under("tls", "ca_file", path_text(path))
    }

    /// The file that holds this host's certificate.
    pub fn tls_cert_file(self, path: impl AsRef<Path>) -> Self {
        self.set_under("tls", "cert_file", path_text(path))
    }

    /// The file that holds that certificate's private key.
    pub fn tls_key_file(self, path: impl AsRef<Path>) -> Self {
        self.set_under("tls", "key_file", path_text(path))
    }

    /// Who uses TLS.
    pub fn tls_mode(self, mode: TlsMode) -> Self {
        self.set_under("tls", "mode", mode.to_string())
    }

    /// Whether a client must show a certificate.
    pub fn tls_client_certs(self, client_certs: ClientCerts) -> Self {
        self.set_under("tls", "client_certs", client_certs.to_string())
    }

    /// Adds a user.
    pub fn user(mut self, user: UserConfigBuilder) -> Self {
        push(&mut self.0, "user", user.0);
        self
    }

    /// Lets the nodes listen beyond loopback without a secret and a password.
    pub fn insecure(self, insecure: bool) -> Self {
        self.set("insecure", insecure)
    }

    /// How many acceptors decide.
    pub fn ring_size(self, ring_size: u32) -> Self {
        self.set("ring_size", ring_size)
    }

    /// How many connections each port of a node takes.
    pub fn max_clients(self, max_clients: usize) -> Self {
        self.set("max_clients", number(max_clients))
    }

    /// How the log is made durable.
    pub fn sync(self, sync: SyncMode) -> Self {
        self.set_under("storage", "sync", sync.to_string())
    }

    /// How much of each shard's log is kept. `None` keeps all of it.
    pub fn retention_bytes(self, bytes: Option<u64>) -> Self {
        self.set_under("storage", "retention", bytes.map_or("all".into(), number))
    }

    /// The age at which records leave each shard's log.
    pub fn retention_age(self, age: std::time::Duration) -> Self {
        self.set_under("storage", "retention_age", htring_core::text::Age(age).to_string())
    }

    /// The size of one file of the log.
    pub fn segment_size_bytes(self, bytes: u64) -> Self {
        self.set_under("storage", "segment_size", number(bytes))
    }

    /// The memory that each shard's key-value store may use.
    pub fn max_memory_bytes(self, bytes: u64) -> Self {
        self.set_under("redis", "max_memory", number(bytes))
    }

    /// Whether a node that cannot commit closes its Redis connections, so that clients look for
    /// another.
    pub fn redis_close_when_cut_off(self, closes: bool) -> Self {
        self.set_under("redis", "close_when_cut_off", closes)
    }

    /// How Redis clients see the cluster.
    pub fn redis_mode(self, mode: RedisMode) -> Self {
        self.set_under("redis", "mode", mode.to_string())
    }

    /// Adds a LAN with this multicast group, as in `239.77.0.1:7400`, and optionally its
    /// `socket_buffer`.
    pub fn lan(mut self, group: impl ToString, socket_buffer_bytes: Option<u64>) -> Self {
        let mut lan = Table::from_iter([("group".to_owned(), group.to_string().into())]);
        lan.extend(socket_buffer_bytes.map(|bytes| ("socket_buffer".to_owned(), number(bytes))));
        push(&mut self.0, "lan", lan);
        self
    }

    /// Adds a node.
    pub fn node(mut self, node: NodeConfigBuilder) -> Self {
        push(&mut self.0, "node", node.0);
        self
    }

    /// Adds several nodes.
    pub fn nodes(self, nodes: impl IntoIterator<Item = NodeConfigBuilder>) -> Self {
        nodes.into_iter().fold(self, Self::node)
    }

    /// The same settings as a cluster file, which the `htring` command can use.
    pub fn to_toml(&self) -> String {
        self.0.to_string()
    }

    /// Checks the settings. Relative paths are relative to the working directory, and the lines
    /// that an error names are those of [`to_toml`](Self::to_toml).
    pub fn build(&self) -> Result<Config, ConfigError> {
        Config::parse(&self.to_toml(), std::env::current_dir().unwrap_or_default())
    }
}

impl NodeConfigBuilder {
    pub(super) fn new(id: u32, peer: String, client: String) -> Self {
        Self(Table::new()).set("id", id).set("client", client).another_peer(peer)
    }

    fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.0.insert(key.to_owned(), value.into());
        self
    }

    /// Adds the node's `peer` address on the next LAN.
    pub fn another_peer(mut self, address: impl ToString) -> Self {
        push(&mut self.0, "peer", address.to_string());
        self
    }

    /// What the node does.
    pub fn role(self, role: Role) -> Self {
        self.set("role", role.to_string())
    }

    /// The node's row, if the nodes that vote are to form a grid.
    pub fn row(self, row: u32) -> Self {
        self.set("row", row)
    }

    /// Where `htring serve` speaks the Redis protocol.
    pub fn redis(self, address: impl ToString) -> Self {
        self.set("redis", address.to_string())
    }

    /// Where the node serves `/metrics`, `/healthz` and `/readyz`.
    pub fn http(self, address: impl ToString) -> Self {
        self.set("http", address.to_string())
    }

    /// The shards that a learner follows.
    pub fn shards(self, shards: impl IntoIterator<Item = u32>) -> Self {
        self.set("shards", Vec::from_iter(shards))
    }
}

impl UserConfigBuilder {
    /// Starts on a user for [`ConfigBuilder::user`].
    pub fn new(name: impl Into<String>, password_file: impl AsRef<Path>, access: Access) -> Self {
        let settings = [("name", name.into()), ("access", access.to_string())];
        let table = settings.into_iter().map(|(key, text)| (key.to_owned(), text.into())).collect();
        Self(table).another_password_file(password_file)
    }

    /// Adds a password that is valid too, during a rotation.
    pub fn another_password_file(mut self, path: impl AsRef<Path>) -> Self {
        push(&mut self.0, "password_file", path_text(path));
        self
    }

    /// Limits the user to the keys and channels that match one of these patterns.
    pub fn keys(mut self, patterns: impl IntoIterator<Item: Into<String>>) -> Self {
        let patterns: Vec<String> = patterns.into_iter().map(Into::into).collect();
        self.0.insert("keys".to_owned(), patterns.into());
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ConfigExt, NodeConfig};

    fn node(id: u32) -> NodeConfigBuilder {
        NodeConfig::builder(id, format!("10.0.1.{id}:7100"), format!("10.0.0.{id}:7200"))
    }

    #[test]
    fn every_setting_arrives() {
        let on_two_lans = |id| node(id).another_peer(format!("10.0.2.{id}:7100"));
        let learner = on_two_lans(4).role(Role::Learner).shards([1]);
        let config = Config::builder("a \"b\" = 'c'")
            .nodes([1, 2, 3].map(on_two_lans))
            .node(learner.redis("0.0.0.0:6379").http("0.0.0.0:9100"))
            .lan("239.77.0.1:7400", None)
            .lan("239.77.0.2:7400", Some(1 << 20))
            .transport(Transport::Multicast)
            .shards(2)
            .ring_size(3)
            .max_clients(7)
            .insecure(true)
            .secret_file("/s")
            .another_secret_file("/t")
            .password_file("/p")
            .another_password_file("/q")
            .user(UserConfigBuilder::new("app", "/u", Access::Read).keys(["a:*"]))
            .tls_ca_file("/ca")
            .tls_cert_file("/cert")
            .tls_key_file("/key")
            .tls_mode(TlsMode::Preferred)
            .tls_client_certs(ClientCerts::Optional)
            .sync(SyncMode::Fdatasync)
            .retention_bytes(None)
            .segment_size_bytes(1 << 20)
            .max_memory_bytes(1 << 21)
            .redis_mode(RedisMode::Cluster)
            .build()
            .unwrap();
        assert_eq!((config.name(), config.shards()), ("a \"b\" = 'c'", 2));
        assert_eq!((config.ring_size(), config.max_clients()), (Some(3), 7));
        let paths = ["/s", "/t", "/p", "/q", "/u", "/key"].map(Path::new);
        assert!(config.insecure() && config.credential_paths().eq(paths));
        let tls = config.tls().unwrap();
        assert_eq!((tls.mode, tls.client_certs), (TlsMode::Preferred, ClientCerts::Optional));
        assert_eq!((config.sync(), config.retention_bytes()), (SyncMode::Fdatasync, None));
        assert_eq!((config.segment_bytes(), config.kv_memory_bytes()), (Some(1 << 20), 1 << 21));
        assert_eq!((config.lan_count(), config.groups()[1].buffer_bytes), (2, 1 << 20));
        assert_eq!(config.redis_mode(), RedisMode::Cluster);
        let learner = config.node(4).unwrap();
        assert!(learner.role() == Role::Learner && learner.follows(1) && !learner.follows(0));
        assert_eq!([learner.redis(), learner.http()].map(|it| it.unwrap().port()), [6379, 9100]);
    }

    #[test]
    fn the_rules_of_the_file_hold() {
        let cluster = || Config::builder("a").node(node(1));
        for (builder, cause) in [
            (cluster().node(node(1)), "is taken"),
            (cluster().ring_size(2), "only 1 of the nodes vote"),
            (cluster().retention_bytes(Some(u64::MAX)), "retention"),
            (Config::builder("a"), "there is no node"),
            (
                cluster()
                    .shards(2)
                    .redis_mode(RedisMode::Cluster)
                    .node(node(2).redis("10.0.0.2:7199")),
                "overlaps",
            ),
        ] {
            let error = builder.build().unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}

//! The settings, their defaults and limits, and the rules between them.

use std::net::SocketAddr;
use std::path::Path;

use htring_core::types::MAX_ACCEPTORS;
use htring_wal::{BLOCK_BYTES, SyncMode};

use crate::credentials::CredentialFile;
use crate::ports::Ports;
use crate::table::{self, Document, Table, Value};
use crate::{
    Address, AddressExt, Config, ConfigError, Group, NodeConfig, RedisMode, Role, Storage, Streams,
    TlsConfig, Transport, users,
};

type Result<T> = std::result::Result<T, ConfigError>;

const MAX_NAME_BYTES: usize = 64;
const MAX_SHARDS: u32 = 64;
const MAX_NODES: usize = 255;
const MAX_LANS: usize = 8;
const MAX_USERS: usize = 1024;
const MAX_SIZE_BYTES: u64 = 1 << 60;

const DEFAULT_MAX_CLIENTS: u32 = 10_000;
const DEFAULT_RETENTION_BYTES: u64 = 10 << 30;
const DEFAULT_KV_MEMORY_BYTES: u64 = 1 << 30;

pub(super) fn config(text: &str, base_dir: &Path) -> Result<Config> {
    let document = Document::parse(text)?;
    let top = document.top()?;
    // The sections come first, so that a key written below one is reported as out of place and
    // not as missing.
    let storage_table = top.read("storage", |value| value.table(&table::STORAGE))?;
    let redis_table = top.read("redis", |value| value.table(&table::REDIS))?;
    let tls_table = top.read("tls", |value| value.table(&table::TLS))?;
    let user_tables = tables(&top, "user", &table::USER, MAX_USERS)?;
    let streams_table = top.read("streams", |value| value.table(&table::STREAMS))?;
    let lan_tables = tables(&top, "lan", &table::LAN, MAX_LANS)?;
    let node_tables = tables(&top, "node", &table::NODE, MAX_NODES)?;

    let name = name(top.require("name", "\"orders\"")?)?;
    let shards = top.read("shards", |value| value.integer(1..=MAX_SHARDS))?.unwrap_or(1);
    let mut groups = groups(&lan_tables, shards)?;
    let transport = transport(&top, &groups)?;
    if transport == Transport::Unicast {
        groups.clear();
    }
    let redis_mode = redis_table.as_ref().and_then(|redis| redis.get("mode"));
    let redis_mode = redis_mode.map_or(Ok(RedisMode::Standalone), Value::keyword)?;
    let redis_ports = if redis_mode == RedisMode::Cluster { shards } else { 1 };
    let nodes = nodes(&node_tables, (shards, redis_ports), groups.len())?;
    let secret_files = top.read("secret_file", |value| CredentialFile::listed(value, base_dir))?;
    let max_clients = top.read("max_clients", |value| value.integer(1..=1_000_000))?;
    let closes = redis_table.as_ref().and_then(|redis| redis.get("close_when_cut_off"));
    let max_memory = redis_table.and_then(|redis| redis.get("max_memory"));
    Ok(Config {
        path: None,
        absolute_path: None,
        name,
        shards,
        transport,
        ring_size: top.read("ring_size", |value| ring_size(value, &nodes))?,
        max_clients: max_clients.unwrap_or(DEFAULT_MAX_CLIENTS) as usize,
        secret_files: secret_files.unwrap_or_default(),
        users: users::read(top.get("password_file"), &user_tables, base_dir)?,
        tls: tls_table.map(|table| TlsConfig::read(&table, base_dir)).transpose()?,
        insecure: top.read("insecure", Value::boolean)?.unwrap_or(false),
        storage: storage(storage_table)?,
        streams: streams(streams_table)?,
        kv_memory_bytes: max_memory
            .map_or(Ok(DEFAULT_KV_MEMORY_BYTES), |value| value.size(64 << 10..=MAX_SIZE_BYTES))?,
        redis_mode,
        redis_closes_when_cut_off: closes.map_or(Ok(false), Value::boolean)?,
        groups,
        nodes,
    })
}

fn tables<'a>(
    top: &Table<'a>,
    key: &'static str,
    section: &'static table::Section,
    max: usize,
) -> Result<Vec<Table<'a>>> {
    let values = top.get(key).map(Value::list).unwrap_or_default();
    if let Some(extra) = values.get(max) {
        return Err(extra.error(format_args!("is one too many: a cluster has up to {max}")));
    }
    values.into_iter().map(|value| value.table(section)).collect()
}

fn name(value: Value<'_>) -> Result<String> {
    let name = value.text()?;
    if name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
        return Err(value.error(format_args!("must be one line of up to {MAX_NAME_BYTES} bytes")));
    }
    Ok(name.to_owned())
}

fn transport(top: &Table<'_>, groups: &[Group]) -> Result<Transport> {
    let Some(value) = top.get("transport") else {
        return Ok(if groups.is_empty() { Transport::Unicast } else { Transport::Multicast });
    };
    match value.keyword()? {
        Transport::Multicast if groups.is_empty() => Err(value.error(
            "is multicast, but there is no group; add a [[lan]] with group = \"239.77.0.1:7400\"",
        )),
        transport => Ok(transport),
    }
}

fn streams(table: Option<Table<'_>>) -> Result<Streams> {
    let get = |key| table.as_ref().and_then(|table| table.get(key));
    let size = get("retention").filter(|value| !value.is_word("all"));
    Ok(Streams {
        retention_bytes: size.map(|value| value.size(1 << 10..=MAX_SIZE_BYTES)).transpose()?,
        retention_age: get("retention_age").map_or(Ok(None), Value::age)?,
    })
}

fn storage(table: Option<Table<'_>>) -> Result<Storage> {
    let get = |key| table.as_ref().and_then(|table| table.get(key));
    Ok(Storage {
        sync: get("sync").map_or(Ok(SyncMode::Dsync), Value::keyword)?,
        retention_bytes: match get("retention") {
            None => Some(DEFAULT_RETENTION_BYTES),
            Some(value) if value.is_word("all") => None,
            Some(value) => Some(value.size(64 << 10..=MAX_SIZE_BYTES)?),
        },
        retention_age: get("retention_age").map_or(Ok(None), Value::age)?,
        segment_bytes: get("segment_size")
            .map(|value| Ok(value.size(64 << 10..=1 << 30)?.next_multiple_of(BLOCK_BYTES as u64)))
            .transpose()?,
    })
}

fn groups(lans: &[Table<'_>], shards: u32) -> Result<Vec<Group>> {
    let mut ports = Ports::default();
    let group = |lan: &Table<'_>| {
        let value = lan.require("group", "\"239.77.0.1:7400\"")?;
        let address = value.address()?;
        ports.claim(value, &address, shards, &address)?;
        let buffer_bytes = lan.read("socket_buffer", |value| value.size(128 << 10..=1 << 30))?;
        let buffer_bytes = buffer_bytes.map_or(Group::DEFAULT_BUFFER_BYTES, |bytes| bytes as usize);
        match address.resolve().map_err(|error| value.error(format_args!("is wrong: {error}")))? {
            SocketAddr::V4(address) if address.ip().is_multicast() => {
                Ok(Group { address, buffer_bytes })
            }
            _ => Err(value.error(format_args!(
                "{address} is not an IPv4 multicast address; use one from 239.0.0.0 to \
                 239.255.255.255, such as \"239.77.0.1:{}\"",
                address.port()
            ))),
        }
    };
    lans.iter().map(group).collect()
}

fn nodes(
    tables: &[Table<'_>],
    (shards, redis_ports): (u32, u32),
    group_count: usize,
) -> Result<Vec<NodeConfig>> {
    let mut reader =
        Nodes { shards, redis_ports, group_count, ports: Ports::default(), read: Vec::new() };
    for table in tables {
        let node = reader.node(table)?;
        reader.read.push(node);
    }
    let nodes = reader.read;
    let Some(first) = nodes.first() else {
        let message = "there is no node; add a [[node]] with `id`, `peer` and `client`";
        return Err(ConfigError::new(message.to_owned()));
    };
    if !nodes.iter().any(|node| node.role == Role::Replica) {
        let message = "no node both votes and runs the state machine; give one role = \"replica\"";
        return Err(ConfigError::at(first.line, message.to_owned()));
    }
    if let Some(extra) = acceptors(&nodes).nth(MAX_ACCEPTORS) {
        let message = format!(
            "a cluster has up to {MAX_ACCEPTORS} nodes that vote; give the rest role = \"learner\""
        );
        return Err(ConfigError::at(extra.line, message));
    }
    check_grid(&nodes)?;
    Ok(nodes)
}

/// Refuses a grid that one lost disk would break.
fn check_grid(nodes: &[NodeConfig]) -> Result<()> {
    let Some(first) = nodes.iter().find(|node| node.row.is_some()) else { return Ok(()) };
    for node in acceptors(nodes) {
        let (id, mates) = (node.id, acceptors(nodes).filter(|it| it.row == node.row).count());
        let problem = match node.row {
            None => format!(
                "node {id} has no `row`, though node {} has; give one to every node that votes, \
                 or to none",
                first.id
            ),
            Some(row) if mates == 1 && acceptors(nodes).all(|it| it.row.is_some()) => format!(
                "node {id} is alone in row {row}, so a write would be lost with its disk; give each \
                 row two nodes or more"
            ),
            Some(row) if mates == acceptors(nodes).count() => format!(
                "all nodes that vote are in row {row}, so one lost disk would stop writes for good; \
                 make two rows or more"
            ),
            Some(_) => continue,
        };
        return Err(ConfigError::at(node.line, problem));
    }
    Ok(())
}

fn acceptors(nodes: &[NodeConfig]) -> impl Iterator<Item = &NodeConfig> {
    nodes.iter().filter(|node| node.role != Role::Learner)
}

fn ring_size(value: Value<'_>, nodes: &[NodeConfig]) -> Result<u32> {
    if nodes.iter().any(|node| node.row.is_some()) {
        return Err(value.error("does not apply to a grid, where a whole row decides; remove it"));
    }
    let voters = acceptors(nodes).count() as u32;
    let size = value.integer(0..=u32::MAX)?;
    let problem = match size {
        0 => "no node would store a write".to_owned(),
        1 if voters > 1 => "a write would be lost with one disk".to_owned(),
        _ if size > voters => format!("only {voters} of the nodes vote"),
        _ => return Ok(size),
    };
    Err(value.error(format_args!(
        "cannot be {size}: {problem}; use {} to {voters}, or remove the line for a majority",
        voters.min(2)
    )))
}

/// Reads the nodes one by one, checking each against those before it.
struct Nodes {
    shards: u32,
    redis_ports: u32,
    group_count: usize,
    ports: Ports,
    read: Vec<NodeConfig>,
}

impl Nodes {
    fn node(&mut self, table: &Table<'_>) -> Result<NodeConfig> {
        let id = self.id(table.require("id", "1")?)?;
        let role = table.read("role", Value::keyword)?.unwrap_or(Role::Replica);
        let row = table.read("row", |value| match role {
            Role::Learner => Err(value.error("is for nodes that vote, and a learner does not")),
            _ => value.integer(0..=u32::MAX),
        })?;
        let peer = self.peers(table.require("peer", "\"10.0.1.1:7100\"")?)?;
        let client_value = table.require("client", "\"10.0.0.1:7200\"")?;
        let client = reachable(client_value)?;
        self.ports.claim(client_value, &client, self.shards, &peer[0])?;
        let redis_ports = self.redis_ports;
        let mut listener = |value: Value<'_>, count| {
            let address = listenable(value)?;
            self.ports.claim(value, &address, count, &peer[0])?;
            Ok(address)
        };
        let redis = table.read("redis", |value| listener(value, redis_ports))?;
        let http = table.read("http", |value| listener(value, 1))?;
        let followed = table.read("shards", |value| self.followed(value, role))?;
        let followed = followed.unwrap_or(u64::MAX >> (MAX_SHARDS - self.shards));
        Ok(NodeConfig { id, role, row, peer, client, redis, http, followed, line: table.line })
    }

    fn id(&self, value: Value<'_>) -> Result<u32> {
        let id = value.integer(1..=u32::MAX)?;
        match self.read.iter().find(|node| node.id == id) {
            Some(twin) => Err(value.error(format_args!(
                "{id} is taken by the node on line {}; give each node its own",
                twin.line
            ))),
            None => Ok(id),
        }
    }

    fn peers(&mut self, value: Value<'_>) -> Result<Vec<Address>> {
        let items = value.list();
        let expected = match self.read.first() {
            _ if self.group_count > 0 => Some((self.group_count, "the number of [[lan]] sections")),
            Some(first) => Some((first.peer.len(), "the first node's count")),
            None => None,
        };
        let count = items.len();
        if let Some((lans, source)) = expected.filter(|(lans, _)| *lans != count) {
            return Err(value.error(format_args!(
                "lists {count}, but {source} is {lans}; give every node one address on each LAN"
            )));
        }
        if !(1..=MAX_LANS).contains(&count) {
            return Err(
                value.error(format_args!("needs 1 to {MAX_LANS} addresses, one on each LAN"))
            );
        }
        let peers = items.iter().map(|&item| reachable(item)).collect::<Result<Vec<_>>>()?;
        for (lan, (&item, address)) in items.iter().zip(&peers).enumerate() {
            self.check_lan(item, address, lan)?;
            self.ports.claim(item, address, self.shards, &peers[0])?;
        }
        Ok(peers)
    }

    fn check_lan(&self, value: Value<'_>, address: &Address, lan: usize) -> Result<()> {
        let Some(ip) = address.ip() else { return Ok(()) };
        if ip.is_ipv6() && self.group_count > 0 {
            return Err(value.error(format_args!(
                "{address} is IPv6, and multicast needs IPv4; change it, or set transport = \"unicast\""
            )));
        }
        let apart = |node: &&NodeConfig| {
            node.peer[lan].ip().is_some_and(|other| {
                other.is_loopback() != ip.is_loopback() || other.is_ipv4() != ip.is_ipv4()
            })
        };
        match self.read.iter().find(apart) {
            Some(node) => Err(value.error(format_args!(
                "{address} and node {}'s {} cannot reach each other; use addresses of one network",
                node.id, node.peer[lan]
            ))),
            None => Ok(()),
        }
    }

    fn followed(&self, value: Value<'_>, role: Role) -> Result<u64> {
        // A bare number is far more likely the cluster's shard count, written too low in the file.
        if role != Role::Learner || !value.is_list() {
            return Err(value.error(
                "under a [[node]] lists what a learner follows, as in shards = [0, 2]; the number \
                 of shards goes at the top of the file",
            ));
        }
        let mut followed = 0;
        for item in value.list() {
            followed |= 1 << item.integer(0..=self.shards - 1)?;
        }
        if followed == 0 {
            return Err(value.error("is empty; list a shard, or remove the line to follow all"));
        }
        Ok(followed)
    }
}

fn listenable(value: Value<'_>) -> Result<Address> {
    let address = value.address()?;
    if address.ip().is_some_and(|ip| ip.is_multicast()) {
        return Err(
            value.error(format_args!("{address} is a multicast group; use the node's own address"))
        );
    }
    Ok(address)
}

/// An address that the node listens on and that others dial.
fn reachable(value: Value<'_>) -> Result<Address> {
    let address = listenable(value)?;
    if address.is_wildcard() {
        return Err(value.error(format_args!(
            "{address} tells nobody where the node is; use its own address or host name"
        )));
    }
    Ok(address)
}

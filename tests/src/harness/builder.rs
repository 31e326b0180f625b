//! What a test's cluster looks like, and its cluster file.

use std::net::{Ipv4Addr, TcpListener};

use htring_io::Role;

use super::{Cluster, Network};

/// Each node has this many ports for each purpose, and so a cluster this many shards.
const PORT_STEP: u32 = 10;

#[derive(Clone)]
pub(super) struct NodePlan {
    pub(super) id: u32,
    pub(super) role: Role,
    pub(super) shards: Option<Vec<u32>>,
}

/// Nodes get their ids from 1, in the order in which they are added.
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    pub(super) nodes: Vec<NodePlan>,
    pub(super) lans: u8,
    pub(super) mtu: Option<u32>,
    pub(super) secure: bool,
    pub(super) has_retention: bool,
    /// Each name, with the other lines of its section.
    pub(super) users: Vec<(&'static str, String)>,
    unicast: bool,
    rows: Vec<u32>,
    services: bool,
    /// The section, the key, and the value as TOML.
    settings: Vec<(&'static str, &'static str, String)>,
}

/// Where the nodes run.
pub(super) enum Placement {
    /// The listener claims the address, which no other test then takes.
    Loopback(TcpListener),
    Hosts(Network),
}

impl Placement {
    pub(super) fn loopback() -> Self {
        let claim = |_| {
            let [a, b, c] = [(); 3].map(|()| fastrand::u8(1..255));
            TcpListener::bind((Ipv4Addr::new(127, a, b, c), 20_000)).ok()
        };
        Self::Loopback((0..100).find_map(claim).expect("some loopback address is free"))
    }

    fn address(&self, lan: Option<u8>, id: u32, first_port: u32) -> String {
        let ip = match (self, lan) {
            (Self::Loopback(claim), _) => claim.local_addr().unwrap().ip(),
            (Self::Hosts(network), Some(lan)) => network.lan_ip(lan, id).into(),
            (Self::Hosts(network), None) => network.front_ip(id).into(),
        };
        format!("\"{ip}:{}\"", first_port + id * PORT_STEP)
    }
}

impl Builder {
    /// The password of a [`secure`](Self::secure) cluster.
    pub const PASSWORD: &str = "open sesame";

    pub(super) fn add(&mut self, role: Role, shards: Option<Vec<u32>>) -> u32 {
        let id = self.nodes.last().map_or(1, |last| last.id + 1);
        self.nodes.push(NodePlan { id, role, shards });
        id
    }

    fn with(mut self, count: u32, role: Role) -> Self {
        (0..count).for_each(|_| _ = self.add(role, None));
        self
    }

    pub fn replicas(self, count: u32) -> Self {
        self.with(count, Role::Replica)
    }

    /// Nodes that vote and run no state machine.
    pub fn acceptors(self, count: u32) -> Self {
        self.with(count, Role::Acceptor)
    }

    pub fn learners(self, count: u32) -> Self {
        self.with(count, Role::Learner)
    }

    pub fn learner_of(mut self, shards: &[u32]) -> Self {
        self.add(Role::Learner, Some(shards.to_vec()));
        self
    }

    /// Puts the first nodes into these rows of a grid.
    pub fn rows(self, rows: &[u32]) -> Self {
        Self { rows: rows.to_vec(), ..self }
    }

    pub fn shards(self, count: u32) -> Self {
        assert!(count <= PORT_STEP);
        self.set("", "shards", count)
    }

    /// Puts each node on a test host of its own, with multicast on this many LANs.
    pub fn lans(self, lans: u8) -> Self {
        Self { lans, ..self }
    }

    pub fn mtu(self, bytes: u32) -> Self {
        Self { mtu: Some(bytes), ..self }
    }

    /// Uses no multicast on the LANs. On loopback none is used anyway.
    pub fn unicast(self) -> Self {
        Self { unicast: true, ..self }
    }

    /// Uses a secret and a password, as a cluster on LANs always does.
    pub fn secure(self) -> Self {
        Self { secure: true, ..self }
    }

    /// Uses TLS, with one certificate for all nodes.
    pub fn tls(self) -> Self {
        let files = [("ca_file", "ca.crt"), ("cert_file", "node.crt"), ("key_file", "node.key")];
        files.into_iter().fold(self, |builder, (key, file)| builder.set("tls", key, file))
    }

    /// Adds a user or replaces it. Without `keys` it has them all.
    pub fn user(self, name: &'static str, access: &str, keys: &[&str]) -> Self {
        let mut lines = format!("password_file = \"{name}.pw\"\naccess = {access:?}\n");
        lines.extend((!keys.is_empty()).then(|| format!("keys = {keys:?}\n")));
        let mut builder = self.without_user(name).secure();
        builder.users.push((name, lines));
        builder
    }

    pub fn without_user(mut self, name: &str) -> Self {
        self.users.retain(|user| user.0 != name);
        self
    }

    pub fn password_of(user: &str) -> String {
        if user == "default" { Self::PASSWORD.to_owned() } else { format!("{user}'s-password") }
    }

    /// Gives each node a `redis` and an `http` port.
    pub fn services(self) -> Self {
        Self { services: true, ..self }
    }

    pub fn retention(self, size: &str) -> Self {
        Self { has_retention: true, ..self }.set("storage", "retention", size)
    }

    pub fn segment_size(self, size: &str) -> Self {
        self.set("storage", "segment_size", size)
    }

    /// Sets any key: at the top with `""`, in the section of that name, or in every `"lan"`.
    pub fn set(
        mut self,
        section: &'static str,
        key: &'static str,
        value: impl std::fmt::Debug,
    ) -> Self {
        self.settings.retain(|old| (old.0, old.1) != (section, key));
        self.settings.push((section, key, format!("{value:?}")));
        self
    }

    /// Writes the cluster file and makes the hosts, but starts no node.
    pub fn prepare(self) -> Cluster {
        Cluster::new(self)
    }

    /// Starts every node, and waits until they agree.
    pub fn start(self) -> Cluster {
        let mut cluster = self.prepare();
        cluster.start_all();
        cluster.wait_until_settled();
        cluster
    }

    pub(super) fn text(&self, placement: &Placement) -> String {
        let section = |name: &str| -> String {
            let settings = self.settings.iter().filter(|(section, ..)| *section == name);
            settings.map(|(_, key, value)| format!("{key} = {value}\n")).collect()
        };
        let mut text = section("");
        for (key, file) in [("secret_file", "cluster.key"), ("password_file", "clients.pw")] {
            if (self.secure || self.lans > 0) && !text.contains(key) {
                text += &format!("{key} = {file:?}\n");
            }
        }
        for (name, lines) in &self.users {
            text += &format!("[[user]]\nname = {name:?}\n{lines}");
        }
        text += &format!("[storage]\n{}[redis]\n{}", section("storage"), section("redis"));
        // The first release does not know these sections.
        for name in ["streams", "tls"].into_iter().filter(|name| !section(name).is_empty()) {
            text += &format!("[{name}]\n{}", section(name));
        }
        for lan in (0..self.lans).filter(|_| !self.unicast) {
            text += &format!("[[lan]]\ngroup = \"239.77.0.{}:7400\"\n{}", lan + 1, section("lan"));
        }
        for NodePlan { id, role, shards } in &self.nodes {
            let peer = |lan| placement.address(Some(lan), *id, 21_000);
            let peers: Vec<_> = (0..self.lans.max(1)).map(peer).collect();
            text +=
                &format!("[[node]]\nid = {id}\nrole = \"{role}\"\npeer = [{}]\n", peers.join(", "));
            let ports = [("client", 22_000), ("redis", 23_000), ("http", 24_000)];
            for (key, first_port) in &ports[..if self.services { 3 } else { 1 }] {
                text += &format!("{key} = {}\n", placement.address(None, *id, *first_port));
            }
            text.extend(self.rows.get(*id as usize - 1).map(|row| format!("row = {row}\n")));
            text.extend(shards.iter().map(|shards| format!("shards = {shards:?}\n")));
        }
        text
    }
}

//! Cluster mode: the cluster as Redis Cluster clients see it.
//!
//! Each shard of each node appears as one Redis node. A shard's leader is shown as its master,
//! since requests are quickest there, and the others as replicas. That is only advice: every one of
//! them takes every command for its shard. So a client whose map is stale is slower, and never
//! wrong.

use std::fmt::Write;
use std::net::IpAddr;
use std::ops::Range;

use htring_client::{slot, slots_of};
use htring_io::{Address, NodeConfig, Role};
use htring_resp::Writer;

use crate::port::Shared;
use crate::session::Session;
use crate::table;

const DISABLED: &str = "ERR This instance has cluster support disabled";

/// One shard of one node.
pub(super) struct Endpoint<'a> {
    pub(super) id: String,
    pub(super) host: &'a str,
    pub(super) port: u32,
    peer_port: u32,
    pub(super) is_up: bool,
    pub(super) is_myself: bool,
}

fn ip(address: &Address) -> Option<IpAddr> {
    match address.host() {
        host if host.eq_ignore_ascii_case("localhost") => Some(IpAddr::from([127, 0, 0, 1])),
        host => host.parse().ok(),
    }
}

/// It never changes, and every node works out the same one.
fn node_id(shared: &Shared, node: u32, shard: u32) -> String {
    let name = format!("{node} {shard} {}", shared.config().name());
    format!("{:08x}{node:016x}{shard:016x}", crc32fast::hash(name.as_bytes()))
}

impl<'a> Endpoint<'a> {
    /// `None` if a client of this node could not use it.
    fn of(shared: &Shared, node: &'a NodeConfig, shard: u32) -> Option<Self> {
        let (redis, is_here) = (node.redis()?, node.id() == shared.shard.node());
        let is_loopback = |address| ip(address).is_some_and(|ip| ip.is_loopback());
        let is_for_its_own_host = is_loopback(redis) && !is_loopback(node.client());
        let is_usable = is_here || (!is_for_its_own_host && node.role() != Role::Acceptor);
        let is_wildcard = ip(redis).is_some_and(|ip| ip.is_unspecified());
        (is_usable && node.follows(shard)).then(|| Endpoint {
            id: node_id(shared, node.id(), shard),
            host: if is_wildcard { node.client() } else { redis }.host(),
            port: u32::from(redis.port()) + if shared.is_cluster() { shard } else { 0 },
            peer_port: u32::from(node.peer()[0].port()) + shard,
            is_up: is_here || shared.shard.is_up(node.id()),
            is_myself: is_here && shard == shared.shard.shard(),
        })
    }
}

/// The endpoints of `shard`, with its master first.
pub(super) fn endpoints(shared: &Shared, shard: u32) -> Vec<Endpoint<'_>> {
    let (leader, here) = (shared.shard.leader(shard), shared.shard.node());
    let nodes = shared.config().nodes().iter();
    let mut all: Vec<_> =
        nodes.filter_map(|node| Some((node.id(), Endpoint::of(shared, node, shard)?))).collect();
    if let Some(master) = (0..all.len())
        .min_by_key(|&at| (!all[at].1.is_up, Some(all[at].0) != leader, all[at].0 != here))
    {
        all[..=master].rotate_right(1);
    }
    all.into_iter().map(|(_, endpoint)| endpoint).collect()
}

/// The slots and the endpoints of each shard that has any.
fn shards(shared: &Shared) -> Vec<(Range<u32>, Vec<Endpoint<'_>>)> {
    let count = shared.config().shards();
    let all = (0..count).map(|shard| (slots_of(shard, count), endpoints(shared, shard)));
    all.filter(|(_, endpoints)| !endpoints.is_empty()).collect()
}

/// Unlike a lack of a leader, this does not hold during an ordinary election.
fn is_cut_off(shared: &Shared) -> bool {
    let voters = || shared.config().nodes().iter().filter(|node| node.role() != Role::Learner);
    let up = voters().filter(|node| shared.shard.is_up(node.id())).count();
    shared.shard.leader(shared.shard.shard()).is_none() && 2 * up <= voters().count()
}

/// The error for a key that belongs to another port.
pub(super) fn moved(shared: &Shared, key: &[u8]) -> String {
    match endpoints(shared, shared.shard.shard_for(key)).first() {
        Some(master) => format!("MOVED {} {}:{}", slot(key), master.host, master.port),
        None => "CLUSTERDOWN Hash slot not served".into(),
    }
}

/// Slots never migrate, so there is nothing to ask for.
pub(super) fn asking(session: &mut Session, _: &[&[u8]], out: &mut Writer) -> Result<(), String> {
    session.shared.is_cluster().then(|| out.ok()).ok_or(DISABLED.into())
}

pub(super) fn cluster(
    session: &mut Session,
    args: &[&[u8]],
    out: &mut Writer,
) -> Result<(), String> {
    let shared = session.shared;
    if !shared.is_cluster() {
        return Err(DISABLED.into());
    }
    match table::subcommand("cluster", args)? {
        "info" => out.text(&info(shared)),
        "keyslot" => out.integer(slot(args[1])),
        "myid" => out.bulk(node_id(shared, shared.shard.node(), shared.shard.shard())),
        "nodes" => out.text(&nodes(shared)),
        // Clients forget the nodes that a map lacks. They take an error as the cue to ask another.
        "shards" | "slots" if is_cut_off(shared) => {
            return Err("CLUSTERDOWN this node reaches no quorum; ask another".into());
        }
        "shards" => write_shards(shared, out),
        "slots" => write_slots(shared, out),
        _ => table::help("cluster", out),
    }
    Ok(())
}

fn info(shared: &Shared) -> String {
    let (shards, config) = (shards(shared), shared.config());
    let here = config.node(shared.shard.node()).expect("the node is listed");
    let leaderless = |&shard: &u32| here.follows(shard) && shared.shard.leader(shard).is_none();
    let slots = |shard| slots_of(shard, config.shards()).len();
    let failing: usize = (0..config.shards()).filter(leaderless).map(slots).sum();
    let assigned: usize = shards.iter().map(|(slots, _)| slots.len()).sum();
    let is_ok = failing == 0 && shards.len() as u32 == config.shards();
    format!(
        "cluster_state:{}\r\ncluster_slots_assigned:{assigned}\r\ncluster_slots_ok:{}\r\n\
         cluster_slots_pfail:0\r\ncluster_slots_fail:{failing}\r\ncluster_known_nodes:{}\r\n\
         cluster_size:{}\r\ncluster_current_epoch:0\r\ncluster_my_epoch:0\r\n",
        if is_ok { "ok" } else { "fail" },
        assigned - failing,
        shards.iter().map(|(_, endpoints)| endpoints.len()).sum::<usize>(),
        shards.len(),
    )
}

fn nodes(shared: &Shared) -> String {
    let mut text = String::new();
    for (slots, endpoints) in shards(shared) {
        for (at, Endpoint { id, host, port, peer_port, is_up, is_myself }) in
            endpoints.iter().enumerate()
        {
            let myself = if *is_myself { "myself," } else { "" };
            let (role, master) =
                if at == 0 { ("master", "-") } else { ("slave", &*endpoints[0].id) };
            let (fail, link) = if *is_up { ("", "connected") } else { (",fail", "disconnected") };
            _ = write!(
                text,
                "{id} {host}:{port}@{peer_port} {myself}{role}{fail} {master} 0 0 0 {link}"
            );
            if at == 0 {
                _ = write!(text, " {}-{}", slots.start, slots.end - 1);
            }
            text.push('\n');
        }
    }
    text
}

fn write_slots(shared: &Shared, out: &mut Writer) {
    let shards = shards(shared);
    out.array(shards.len());
    for (slots, endpoints) in shards {
        let shown = || endpoints.iter().enumerate().filter(|(at, it)| *at == 0 || it.is_up);
        out.array(2 + shown().count());
        out.integer(slots.start);
        out.integer(slots.end - 1);
        for (_, endpoint) in shown() {
            out.array(4);
            out.bulk(endpoint.host);
            out.integer(endpoint.port);
            out.bulk(&endpoint.id);
            out.map(0);
        }
    }
}

fn write_shards(shared: &Shared, out: &mut Writer) {
    let shards = shards(shared);
    out.array(shards.len());
    for (slots, endpoints) in shards {
        out.map(2);
        out.bulk("slots");
        out.array(2);
        out.integer(slots.start);
        out.integer(slots.end - 1);
        out.bulk("nodes");
        out.array(endpoints.len());
        for (at, Endpoint { id, host, port, is_up, .. }) in endpoints.iter().enumerate() {
            out.map(7);
            out.bulks(&["id", id, "port"]);
            out.integer(*port);
            out.bulks(&[
                "ip",
                host,
                "endpoint",
                host,
                "role",
                if at == 0 { "master" } else { "replica" },
            ]);
            out.bulk("replication-offset");
            out.integer(0);
            out.bulks(&["health", if *is_up { "online" } else { "failed" }]);
        }
    }
}

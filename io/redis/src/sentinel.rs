//! The port as a Sentinel, through which clients find a node that can commit.
//!
//! Every node takes writes, so the "master" is only advice: the leader, where commands are
//! quickest. A node gives that advice only after a quorum has just confirmed its leader.

use std::time::{Duration, Instant};

use htring_config::ConfigExt;
use htring_kv::{Message, Op, Scope};
use htring_resp::{Args, Writer};

use crate::batch::{self, Batch, Target};
use crate::cluster::{Endpoint, endpoints};
use crate::port::Shared;
use crate::runner::{Route, Runner};
use crate::session::{Call, Outcome, Session};
use crate::table;
use crate::time::timeout;

pub(super) const SWITCH_CHANNEL: &str = "+switch-master";

pub(super) const SUBCOMMANDS: &[(&str, i8)] = &[
    ("get-master-addr-by-name", 3),
    ("master", 3),
    ("masters", 2),
    ("myid", 2),
    ("replicas", 3),
    ("sentinels", 3),
    ("slaves", 3),
    ("help", 2),
];

/// It covers an election, and leaves a client time to ask another node.
const PATIENCE: Duration = Duration::from_millis(400);
const WATCH_PERIOD: Duration = Duration::from_millis(50);

pub(super) struct Question {
    subcommand: &'static str,
    /// Whether it names no master, or ours.
    is_ours: bool,
}

pub(super) fn ask(session: &mut Session, args: Args, _: &mut Batch) -> Outcome {
    let is_ours = args.len() < 2 || args.at(1) == session.shared.config().name().as_bytes();
    let subcommand = table::subcommand("sentinel", &args.to_vec())?;
    Ok(Some(Call::Sentinel(Question { subcommand, is_ours })))
}

/// To a client this means that the node takes writes, as every node does.
pub(super) fn role(_: &mut Session, _: &[&[u8]], out: &mut Writer) -> Result<(), String> {
    out.array(3);
    out.bulk("master");
    out.integer(0);
    out.array(0);
    Ok(())
}

/// Whether a quorum of each of the port's shards answers in time.
async fn can_commit(shared: &Shared) -> bool {
    let ask_all = async {
        let mut request = batch::request(Op::Literal, [&b""[..]].into_iter());
        for shard in shared.shards() {
            Runner::new(shared, None).ask(Target::of(shard), Route::Query, &mut request).await?;
        }
        Ok::<_, String>(())
    };
    timeout(&shared.shard, PATIENCE, ask_all).await.is_ok_and(|asked| asked.is_ok())
}

fn describe(endpoint: &Endpoint, name: &str, flags: &str, more: &[&str], out: &mut Writer) {
    let port = endpoint.port.to_string();
    let fields =
        ["name", name, "ip", endpoint.host, "port", &port, "runid", &endpoint.id, "flags", flags];
    out.map((fields.len() + more.len()) / 2);
    out.bulks(&fields);
    out.bulks(more);
}

impl Question {
    pub(super) async fn answer(self, shared: &Shared, out: &mut Writer<'_>) -> Result<(), String> {
        let subcommand = self.subcommand;
        let is_up = self.is_ours && subcommand.contains("master") && can_commit(shared).await;
        let all = endpoints(shared, shared.shard.shard());
        let (master, replicas) = all.split_first().expect("this node is one");
        if is_up {
            announce(shared, master);
        }
        let (others, port) = (replicas.len().to_string(), master.port.to_string());
        let list = |role: &str, listed: Vec<&Endpoint>, more: &[&str], out: &mut Writer| {
            out.array(listed.len());
            for other in listed {
                let flags =
                    if other.is_up { role.into() } else { format!("s_down,{role},disconnected") };
                describe(other, &format!("{}:{}", other.host, other.port), &flags, more, out);
            }
        };
        match subcommand {
            "get-master-addr-by-name" if is_up => {
                out.array(2);
                out.bulks(&[master.host, &port]);
            }
            "get-master-addr-by-name" => out.null_array(),
            _ if !self.is_ours => return Err("ERR No such master with that name".into()),
            "master" | "masters" => {
                (subcommand == "masters").then(|| out.array(1));
                let flags = if is_up { "master" } else { "s_down,o_down,master,disconnected" };
                let more = [
                    "role-reported",
                    "master",
                    "num-slaves",
                    &others,
                    "num-other-sentinels",
                    &others,
                ];
                describe(master, shared.config().name(), flags, &more, out);
            }
            "replicas" | "slaves" => {
                let more =
                    ["master-link-status", "ok", "master-host", master.host, "master-port", &port];
                list("slave", replicas.iter().collect(), &more, out);
            }
            "sentinels" => {
                list("sentinel", all.iter().filter(|it| !it.is_myself).collect(), &[], out)
            }
            "myid" => out.bulk(&all.iter().find(|it| it.is_myself).expect("this node is one").id),
            _ => table::help("sentinel", out),
        }
        Ok(())
    }
}

/// Tells this port's subscribers if `master` is not the one that it has named last.
fn announce(shared: &Shared, master: &Endpoint) {
    let new = format!("{} {}", master.host, master.port);
    if let Some(old) = shared.named_master.replace(Some(new.clone())).filter(|old| *old != new) {
        let text = format!("{} {old} {new}", shared.config().name());
        let (channel, payload) = (SWITCH_CHANNEL.as_bytes(), text.as_bytes());
        let message = Message { scope: Scope::Channel, channel, payload, patterns: Vec::new() };
        shared.hub.deliver(0, &message, &shared.clients);
    }
}

/// Announces each change of leader, also when no client asks.
pub(super) async fn announce_switches(shared: &Shared) {
    let (shard, mut last) = (shared.shard.shard(), None);
    loop {
        shared.shard.sleep(WATCH_PERIOD).await;
        let leader = shared.shard.leader(shard);
        if std::mem::replace(&mut last, leader) != leader && leader.is_some() {
            announce(shared, &endpoints(shared, shard)[0]);
        }
    }
}

/// Closes the connections while the node cannot commit, if the cluster file asks for that. A client
/// looks for another node only then.
pub(super) async fn close_when_cut_off(shared: &Shared) {
    let here = shared.config().node(shared.shard.node()).expect("the node is listed");
    let is_leaderless =
        || shared.shards().any(|it| here.follows(it) && shared.shard.leader(it).is_none());
    loop {
        let period =
            if shared.config().redis_closes_when_cut_off() { WATCH_PERIOD } else { Duration::MAX };
        shared.shard.sleep(period).await;
        let began = Instant::now();
        if !is_leaderless() || can_commit(shared).await || can_commit(shared).await {
            continue;
        }
        for (profile, _) in shared.clients.profiles() {
            // One that has just come may be asking the Sentinel. One that reads locally is served.
            if profile.opened + PATIENCE < began && !profile.state.get().reads_locally {
                shared.clients.remove(profile.id);
                shared.clients.warn(format_args!(
                    "closed the Redis connections, since this node reaches no quorum"
                ));
            }
        }
    }
}

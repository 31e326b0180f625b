//! INFO, with Redis's sections and those of its fields that have a true value here.

use std::fmt::{Display, Write};
use std::time::SystemTime;

use htring_kv::{Scope, Usage};
use htring_resp::Args;

use crate::batch::Batch;
use crate::port::Shared;
use crate::session::{Call, Outcome, Session, is};
use crate::stats::Counts;
use crate::table;

/// Clients choose commands by this. It is the first release with all that we have.
pub(super) const REDIS_VERSION: &str = "8.4.0";

type Section = fn(&Shared, Option<&Usage>, &mut Fields);

const SECTIONS: [(&str, Section); 12] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", |_, _, out| {
        out.all([("loading", &0), ("async_loading", &0), ("aof_enabled", &1)])
    }),
    ("Stats", stats),
    // To a client this means that the node takes writes, as every node does.
    ("Replication", |_, _, out| out.all([("role", &"master"), ("connected_slaves", &0)])),
    ("CPU", cpu),
    ("Modules", |_, _, _| {}),
    ("Commandstats", commands),
    ("Errorstats", errors),
    ("Cluster", |shared, _, out| out.one("cluster_enabled", u8::from(shared.is_cluster()))),
    ("Keyspace", keyspace),
];

/// The sections that INFO was asked for.
pub(super) struct Sections(Vec<(&'static str, Section)>);

impl Sections {
    pub(super) fn need_usage(&self) -> bool {
        self.0.iter().any(|(name, _)| matches!(*name, "Memory" | "Keyspace"))
    }
}

pub(super) fn ask(_: &mut Session, args: Args, _: &mut Batch) -> Outcome {
    let asked = |name: &str| args.iter().any(|arg| is(arg, name));
    let (all, usual) = (asked("all") || asked("everything"), args.is_empty() || asked("default"));
    let is_wanted =
        |(name, _): &(&str, _)| all || (usual && *name != "Commandstats") || asked(name);
    Ok(Some(Call::Info(Sections(SECTIONS.into_iter().filter(is_wanted).collect()))))
}

/// Without `usage`, the fields that come from the store are left out.
pub(super) fn info(shared: &Shared, sections: &Sections, usage: Option<Usage>) -> String {
    let mut out = Fields(String::new());
    for (name, write) in &sections.0 {
        let gap = if out.0.is_empty() { "" } else { "\r\n" };
        _ = write!(out.0, "{gap}# {name}\r\n");
        write(shared, usage.as_ref(), &mut out);
    }
    out.0
}

struct Fields(String);

impl Fields {
    fn one(&mut self, name: impl Display, value: impl Display) {
        _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn all<const N: usize>(&mut self, fields: [(&str, &dyn Display); N]) {
        fields.into_iter().for_each(|(name, value)| self.one(name, value));
    }

    /// A size, and the same for people.
    fn bytes(&mut self, name: &str, bytes: u64) {
        self.one(name, bytes);
        let human = match (bytes.max(1).ilog(1024) as usize).min(5) {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                &"KMGTP"[power - 1..power]
            ),
        };
        self.one(format_args!("{name}_human"), human);
    }
}

pub(super) fn max_memory_bytes(shared: &Shared) -> u64 {
    shared.config().kv_memory_bytes().saturating_mul(shared.shards().len() as u64)
}

fn server(shared: &Shared, _: Option<&Usage>, out: &mut Fields) {
    let (config, uptime) = (shared.config(), shared.settings.started.elapsed().as_secs());
    out.all([
        ("redis_version", &REDIS_VERSION),
        ("redis_mode", &config.redis_mode()),
        ("htring_version", &env!("CARGO_PKG_VERSION")),
        ("htring_cluster", &htring_core::text::escaped(config.name())),
        ("htring_shards", &config.shards()),
        ("os", &format_args!("Linux {}", std::env::consts::ARCH)),
        ("arch_bits", &usize::BITS),
        ("process_id", &std::process::id()),
        ("run_id", &format_args!("{:040x}", u128::from_le_bytes(shared.id.to_bytes()))),
        ("tcp_port", &shared.address.port()),
        ("server_time_usec", &SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros()),
        ("uptime_in_seconds", &uptime),
        ("uptime_in_days", &(uptime / 86_400)),
    ]);
}

fn clients(shared: &Shared, _: Option<&Usage>, out: &mut Fields) {
    let profiles = shared.clients.profiles();
    out.all([
        ("connected_clients", &profiles.len()),
        ("maxclients", &shared.config().max_clients()),
        ("blocked_clients", &profiles.iter().filter(|(it, _)| it.is_blocked.get()).count()),
        ("pubsub_clients", &profiles.iter().filter(|(it, _)| it.is_subscribed()).count()),
        ("total_blocking_keys", &shared.lines.count()),
    ]);
}

fn memory(shared: &Shared, usage: Option<&Usage>, out: &mut Fields) {
    if let Some(usage) = usage {
        out.bytes("used_memory", usage.bytes);
        out.one("number_of_cached_scripts", usage.scripts);
    }
    // No disk is behind this file, so reading it does not block.
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    for (name, label) in [("used_memory_rss", "VmRSS:"), ("used_memory_peak", "VmHWM:")] {
        let text =
            status.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next());
        text.and_then(|kib| kib.parse::<u64>().ok())
            .into_iter()
            .for_each(|kib| out.bytes(name, kib << 10));
    }
    out.bytes("used_memory_lua", htring_script::memory_bytes() as u64);
    out.bytes("maxmemory", max_memory_bytes(shared));
    out.all([
        ("maxmemory_policy", &"noeviction"),
        ("mem_clients_normal", &shared.clients.held_bytes()),
    ]);
}

fn stats(shared: &Shared, _: Option<&Usage>, out: &mut Fields) {
    let stats = &shared.stats;
    out.all([
        ("total_connections_received", &shared.clients.total()),
        ("total_commands_processed", &stats.calls()),
        ("instantaneous_ops_per_sec", &stats.calls_per_second()),
        ("total_net_input_bytes", &stats.input_bytes.get()),
        ("total_net_output_bytes", &stats.output_bytes.get()),
        ("evicted_keys", &0),
        ("pubsub_channels", &shared.hub.count(Scope::Channel)),
        ("pubsub_patterns", &shared.hub.count(Scope::Pattern)),
        ("pubsubshard_channels", &shared.hub.count(Scope::ShardChannel)),
        ("total_error_replies", &stats.errors.borrow().values().sum::<u64>()),
    ]);
}

fn cpu(_: &Shared, _: Option<&Usage>, out: &mut Fields) {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let times = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11);
    for (name, ticks) in ["used_cpu_user", "used_cpu_sys"].into_iter().zip(times) {
        out.one(name, format_args!("{:.6}", ticks.parse().unwrap_or(0.0) / TICKS_PER_SECOND));
    }
}

fn commands(shared: &Shared, _: Option<&Usage>, out: &mut Fields) {
    let all = shared.stats.commands.borrow();
    for (command, counts) in
        table::all().iter().zip(&*all).filter(|(_, it)| **it != Counts::default())
    {
        let Counts { calls, nanos, rejected, failed } = *counts;
        let (us, each) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
        out.one(
            format_args!("cmdstat_{}", command.spec.name),
            format_args!("calls={calls},usec={us},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
        );
    }
}

fn errors(shared: &Shared, _: Option<&Usage>, out: &mut Fields) {
    for (code, count) in &*shared.stats.errors.borrow() {
        out.one(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn keyspace(_: &Shared, usage: Option<&Usage>, out: &mut Fields) {
    let databases = usage.into_iter().flat_map(|usage| usage.databases).enumerate();
    for (number, [keys, expiring]) in databases.filter(|(_, [keys, _])| *keys > 0) {
        out.one(
            format_args!("db{number}"),
            format_args!("keys={keys},expires={expiring},avg_ttl=0"),
        );
    }
}

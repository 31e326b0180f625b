//! `htring dev`, and how other commands find it.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::value_parser;
use htring_core::text::quoted;
use htring_io::{Address, Config, RedisMode, Transport};

use super::cluster::{self, LocalCluster, Plan, TransportArg};
use crate::cli::exit::usage;
use crate::cli::output::{self, note, say};
use crate::cli::{interrupt, units};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// How many nodes to run [default: 3]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=63))]
    nodes: Option<u32>,
    /// How many shards the cluster has [default: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=64))]
    shards: Option<u32>,
    /// Keep the cluster here, and start it again from here [default: a directory that is removed]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// How batches travel; multicast stays on the loopback interface [default: unicast]
    #[arg(long, ignore_case = true)]
    transport: Option<TransportArg>,
    /// Speak Redis Cluster, with a Redis port for each shard of each node
    #[arg(long)]
    redis_cluster: bool,
}

/// The file in which a running `dev` names its cluster file. It counts only while it is locked.
fn signpost() -> Option<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let dir = std::env::temp_dir().join(format!("htring-user-{user}"));
    _ = DirBuilder::new().mode(0o700).create(&dir);
    // Another user's directory could send our records to their cluster.
    let about = fs::symlink_metadata(&dir).ok()?;
    (about.is_dir() && about.uid() == user && about.mode() & 0o077 == 0).then(|| dir.join("dev"))
}

/// The cluster file of this user's running `htring dev`.
pub(crate) fn find_running() -> Option<PathBuf> {
    let path = signpost()?;
    let held = matches!(File::open(&path).ok()?.try_lock_shared(), Err(TryLockError::WouldBlock));
    let named = fs::read(path).ok().filter(|name| held && !name.is_empty())?;
    Some(OsString::from_vec(named).into())
}

/// Makes `find_running` give this cluster file until the result is dropped, unless it gives
/// another.
fn announce(cluster_file: &Path) -> Option<File> {
    let mut file = File::options().create(true).append(true).open(signpost()?).ok()?;
    // A command that looks for us holds the lock for a moment.
    interrupt::wait_for(5 * interrupt::POLL, || Ok(file.try_lock().ok())).ok()??;
    file.set_len(0).and_then(|()| file.write_all(cluster_file.as_os_str().as_bytes())).ok()?;
    Some(file)
}

impl Args {
    fn transport(&self) -> Option<Transport> {
        self.transport.map(|transport| match transport {
            TransportArg::Multicast => Transport::Multicast,
            TransportArg::Unicast => Transport::Unicast,
        })
    }

    /// Writes the cluster file, or checks that the one of an earlier run is what the flags ask for.
    fn prepare(&self, dir: &Path) -> Result<()> {
        let path = cluster::cluster_file(dir);
        if !path.exists() {
            fs::create_dir_all(dir)
                .map_err(|e| usage(format_args!("cannot make {}: {e}", quoted(dir))))?;
            let plan = Plan {
                name: "dev",
                nodes: self.nodes.unwrap_or(3),
                shards: self.shards.unwrap_or(1),
                transport: self.transport().unwrap_or(Transport::Unicast),
                sync: "dsync",
                retention: None,
                services: true,
                redis_mode: if self.redis_cluster {
                    RedisMode::Cluster
                } else {
                    RedisMode::Standalone
                },
            };
            return plan.write(dir);
        }
        let config = Config::load(&path)?;
        let (nodes, shards) = (config.nodes().len() as u32, config.shards());
        let is_cluster = config.redis_mode() == RedisMode::Cluster;
        if self.nodes.is_some_and(|wanted| wanted != nodes)
            || self.shards.is_some_and(|wanted| wanted != shards)
            || self.transport().is_some_and(|wanted| wanted != config.transport())
            || (self.redis_cluster && !is_cluster)
        {
            return Err(usage(format_args!(
                "{} holds a cluster with --nodes {nodes} --shards {shards} --transport {}{}; \
                 leave those flags out, or choose another --data",
                quoted(dir),
                config.transport(),
                if is_cluster { " --redis-cluster" } else { "" }
            )));
        }
        Ok(())
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    interrupt::catch()?;
    let scratch;
    let dir = match &args.data {
        Some(dir) => std::path::absolute(dir)?,
        None => {
            scratch = cluster::scratch(None)?;
            scratch.path().to_owned()
        }
    };
    args.prepare(&dir)?;
    let path = cluster::cluster_file(&dir);
    let announced = announce(&path);
    let mut cluster = LocalCluster::start(&dir)?;
    say!("{}", greeting(&cluster, &path, announced.is_some(), args.data.is_some()))?;

    while !interrupt::requested() {
        if let Some((id, status)) = cluster.take_ended() {
            note!("node {id} ended ({status}); its log is {}", quoted(cluster.log_file(id)));
            ensure!(cluster.processes().next().is_some(), "every node has ended");
            let (path, data) = (for_shell(&path), for_shell(&cluster.data_dir(id)));
            note!("to start it again: htring serve --config {path} --id {id} --data {data}");
        }
        std::thread::sleep(interrupt::POLL);
    }
    cluster.stop();
    Ok(())
}

/// A path in a command that is there to be pasted.
fn for_shell(path: &Path) -> String {
    quoted(path).replace('$', "\\$").replace('`', "\\`")
}

fn greeting(cluster: &LocalCluster, path: &Path, announced: bool, kept: bool) -> String {
    let config = cluster.config();
    let text = |address: Option<&Address>| address.map_or("-".to_owned(), Address::to_string);
    let rows = cluster.processes().zip(config.nodes()).map(|((id, pid), node)| {
        let addresses = [Some(node.client()), node.redis(), node.http()].map(text);
        let log = cluster.log_file(id).display().to_string();
        [id.to_string(), pid.to_string()].into_iter().chain(addresses).chain([log]).collect()
    });
    let mut steps = Vec::new();
    if !announced {
        steps.push(format!("export HTRING_CONFIG={}", for_shell(path)));
    }
    steps.extend(["echo hello | htring append", "htring tail", "htring status"].map(String::from));
    let redis = config.nodes().iter().find_map(|node| node.redis());
    let cli = if config.redis_mode() == RedisMode::Cluster { "redis-cli -c" } else { "redis-cli" };
    steps.extend(redis.map(|redis| format!("{cli} -p {} set greeting hello", redis.port())));
    let http = config.nodes().iter().find_map(|node| node.http());
    steps.extend(http.map(|http| format!("xdg-open http://{http}/")));
    format!(
        "The cluster is ready: {}, {}, {}. Its file is {}\n\n{}\n\nIn another terminal:\n\n  {}\n\n\
         Ctrl-C stops it and {} its data.",
        units::counted(config.nodes().len() as u64, "node"),
        units::counted(config.shards().into(), "shard"),
        config.transport(),
        output::printable(&path.to_string_lossy()),
        output::table(&["NODE", "PID", "CLIENT", "REDIS", "HTTP", "LOG"], rows),
        steps.join("\n  "),
        if kept { "keeps" } else { "removes" },
    )
}

//! The processes of a cluster, and what a test does to them.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use htring_io::{Client, Config, Role, ShardState, ShardStatus};
use rustix::process::Signal;
use tempfile::TempDir;

use super::builder::Placement;
use super::{
    Authority, Builder, Ended, LoadBuilder, Network, PATIENCE, Process, htring, htring_path,
    scratch,
};

/// How much of each node's log a failing test prints.
const LOG_LINES: usize = 40;

/// Dropping it kills the nodes and removes their files.
pub struct Cluster {
    running: BTreeMap<u32, Process>,
    frozen: BTreeSet<u32>,
    /// What each node logged in its earlier runs.
    logs: BTreeMap<u32, String>,
    /// For each node, a client that uses it alone.
    clients: BTreeMap<u32, Client>,
    config: Config,
    pub(super) plan: Builder,
    first_cpu: usize,
    authority: Authority,
    placement: Placement,
    dir: TempDir,
}

impl Cluster {
    /// Segments are small, so that a short test passes through several.
    pub fn builder() -> Builder {
        Builder::default().set("", "name", "test").segment_size("1MiB")
    }

    pub(super) fn new(plan: Builder) -> Self {
        let placement = match plan.lans {
            0 => Placement::loopback(),
            lans => {
                let mut network = Network::new(lans, plan.mtu.unwrap_or(1500));
                plan.nodes.iter().for_each(|node| network.add_host(node.id));
                Placement::Hosts(network)
            }
        };
        let dir = scratch();
        let config = Config::parse(&plan.text(&placement), dir.path()).unwrap();
        let (running, frozen, logs, clients, authority) = Default::default();
        let first_cpu = fastrand::usize(..1024);
        let mut cluster = Self {
            running,
            frozen,
            logs,
            clients,
            config,
            plan,
            first_cpu,
            authority,
            placement,
            dir,
        };
        cluster.make_credentials();
        cluster.write_file();
        cluster
    }

    fn write_file(&mut self) {
        for (name, ..) in &self.plan.users {
            self.put(&format!("{name}.pw"), Builder::password_of(name));
        }
        // A node may be reading the file just now.
        let draft = self.dir().join("cluster.new");
        fs::write(&draft, self.plan.text(&self.placement)).unwrap();
        fs::rename(draft, self.file()).unwrap();
        self.config = Config::load(self.file()).unwrap();
        let client =
            |id| Client::builder(&self.config).node(id).timeout(PATIENCE).connect().unwrap();
        self.clients = self.ids().into_iter().map(|id| (id, client(id))).collect();
    }

    /// Rewrites the cluster file. The nodes that run know nothing of it.
    pub fn change_file(&mut self, change: impl FnOnce(Builder) -> Builder) {
        self.plan = change(self.plan.clone());
        self.write_file();
    }

    /// It has issued `node.crt`, and is in `ca.crt`.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// Adds a node to the cluster file and returns its id. It is neither started nor a member.
    pub fn add_to_file(&mut self, role: Role) -> u32 {
        let id = self.plan.add(role, None);
        if let Placement::Hosts(network) = &mut self.placement {
            network.add_host(id);
        }
        self.write_file();
        id
    }

    pub fn remove_from_file(&mut self, id: u32) {
        self.plan.nodes.retain(|node| node.id != id);
        self.write_file();
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn file(&self) -> PathBuf {
        self.dir().join("cluster.toml")
    }

    pub fn data_dir(&self, id: u32) -> PathBuf {
        self.dir().join(format!("node{id}"))
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn network(&self) -> &Network {
        let Placement::Hosts(network) = &self.placement else {
            panic!("the cluster is on loopback")
        };
        network
    }

    /// Every node of the cluster file.
    pub fn ids(&self) -> Vec<u32> {
        self.plan.nodes.iter().map(|node| node.id).collect()
    }

    /// The nodes that run and are not frozen.
    pub fn awake(&self) -> Vec<u32> {
        self.running.keys().copied().filter(|id| !self.frozen.contains(id)).collect()
    }

    pub fn awake_except(&self, others: &[u32]) -> Vec<u32> {
        self.awake().into_iter().filter(|id| !others.contains(id)).collect()
    }

    /// A client that fails over, and outwaits any fault that passes.
    pub fn client(&self) -> Client {
        Client::builder(&self.config).timeout(PATIENCE).connect().unwrap()
    }

    /// A client of one node alone, just as patient.
    pub fn client_of(&self, id: u32) -> &Client {
        &self.clients[&id]
    }

    pub fn load(&self) -> LoadBuilder {
        LoadBuilder::new(&self.config)
    }

    /// An `htring` command that talks to this cluster. The arguments are split at spaces.
    pub fn command(&self, args: &str) -> Command {
        let mut command = htring(args.split_whitespace());
        command.env("HTRING_CONFIG", self.file());
        command
    }

    #[track_caller]
    pub fn run(&self, args: &str, input: &[u8]) -> Ended {
        Process::run(self.command(args), input)
    }

    /// Any program, on a node's test host.
    pub fn program_on(&self, id: u32, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(self.network().entrance(id)).arg(program);
        command
    }

    /// An `htring` command on a node's host.
    pub fn command_on(&self, id: u32, args: &str) -> Command {
        let here = self.command(args);
        let Placement::Hosts(_) = &self.placement else { return here };
        let mut there = self.program_on(id, here.get_program());
        there.args(here.get_args());
        for (name, value) in here.get_envs() {
            match value {
                Some(value) => there.env(name, value),
                None => there.env_remove(name),
            };
        }
        there
    }

    /// The command that runs node `id` from any cluster file and directory.
    pub fn serve(&self, id: u32, file: &Path, data: &Path) -> Command {
        // Left alone, all nodes of all tests would pin their first shard to the same CPU.
        let allowed = rustix::thread::sched_getaffinity(None).unwrap();
        let cpus = (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
        let mut cpus: Vec<_> = cpus.map(|cpu| cpu.to_string()).collect();
        let shards = self.config.shards() as usize;
        cpus.rotate_left((self.first_cpu + id as usize * shards) % allowed.count() as usize);
        cpus.truncate(shards);
        let (cpus, parent) = (cpus.join(","), std::process::id());
        let mut command =
            self.command_on(id, &format!("serve --id {id} --cpus {cpus} --die-with {parent}"));
        command.arg("--config").arg(file).arg("--data").arg(data);
        command
    }

    /// Starts a node, and does not wait for it.
    pub fn start(&mut self, id: u32) {
        self.start_command(id, self.serve(id, &self.file(), &self.data_dir(id)));
    }

    /// Starts a node with another `htring`, such as an earlier release's.
    pub fn start_program(&mut self, id: u32, program: &Path) {
        let ours = self.serve(id, &self.file(), &self.data_dir(id));
        let swap =
            |word: &OsStr| if word == htring_path() { program.into() } else { word.to_owned() };
        let mut theirs = Command::new(swap(ours.get_program()));
        theirs.args(ours.get_args().map(swap));
        self.start_command(id, theirs);
    }

    /// Starts a node with a command that was made by [`serve`](Self::serve).
    pub fn start_command(&mut self, id: u32, command: Command) {
        let process = Process::start(command);
        assert!(self.running.insert(id, process).is_none(), "node {id} was running");
    }

    /// Starts the nodes that do not run.
    pub fn start_all(&mut self) {
        for id in self.ids() {
            if !self.running.contains_key(&id) {
                self.start(id);
            }
        }
    }

    pub fn process(&self, id: u32) -> &Process {
        self.running.get(&id).unwrap_or_else(|| panic!("node {id} does not run"))
    }

    /// Waits for a node to end by itself.
    #[track_caller]
    pub fn wait_for_exit(&mut self, id: u32) -> Ended {
        super::wait_for(format_args!("node {id} to end"), || self.process(id).exit_status());
        self.frozen.remove(&id);
        let ended = self.running.remove(&id).unwrap().wait();
        *self.logs.entry(id).or_default() += &format!("{}-- {}\n", ended.stderr, ended.status);
        ended
    }

    /// `kill -9`.
    #[track_caller]
    pub fn kill(&mut self, id: u32) {
        self.kill_together(&[id]);
    }

    #[track_caller]
    pub fn kill_together(&mut self, ids: &[u32]) {
        self.assert_none_ended();
        ids.iter().for_each(|&id| self.process(id).signal(Signal::KILL));
        ids.iter().for_each(|&id| _ = self.wait_for_exit(id));
    }

    #[track_caller]
    pub fn kill_all(&mut self) {
        self.kill_together(&self.running.keys().copied().collect::<Vec<_>>());
    }

    /// SIGTERM, after which the node must exit with status 0.
    #[track_caller]
    pub fn stop(&mut self, id: u32) {
        self.process(id).signal(Signal::TERM);
        self.wait_for_exit(id).bytes();
    }

    pub fn freeze(&mut self, id: u32) {
        self.process(id).freeze();
        self.frozen.insert(id);
    }

    pub fn resume(&mut self, id: u32) {
        self.process(id).signal(Signal::CONT);
        self.frozen.remove(&id);
    }

    /// Removes the files of a node that does not run.
    pub fn wipe(&self, id: u32) {
        assert!(!self.running.contains_key(&id), "node {id} runs");
        fs::remove_dir_all(self.data_dir(id)).unwrap();
    }

    /// All that a node has logged, over all its runs.
    pub fn log(&self, id: u32) -> String {
        let now = self.running.get(&id).map(Process::stderr);
        self.logs.get(&id).cloned().unwrap_or_default() + &now.unwrap_or_default()
    }

    #[track_caller]
    fn assert_none_ended(&self) {
        for (id, process) in &self.running {
            assert_eq!(process.exit_status(), None, "node {id} has ended unasked");
        }
    }

    /// Like [`wait_for`](super::wait_for), but fails at once if a node ends meanwhile.
    #[track_caller]
    pub fn wait_for<T>(&self, what: impl Display, mut find: impl FnMut() -> Option<T>) -> T {
        super::wait_for(what, || {
            self.assert_none_ended();
            find()
        })
    }

    #[track_caller]
    pub fn wait_until(&self, what: impl Display, mut holds: impl FnMut() -> bool) {
        self.wait_for(what, || holds().then_some(()));
    }

    /// What a node says of a shard, if it answers.
    pub fn view(&self, id: u32, shard: u32) -> Option<ShardStatus> {
        self.client_of(id).status().nodes[0].shard(shard).cloned()
    }

    /// Waits until what a node says of a shard meets a condition.
    #[track_caller]
    pub fn wait_for_view(
        &self,
        id: u32,
        shard: u32,
        holds: impl Fn(&ShardStatus) -> bool,
    ) -> ShardStatus {
        let what = format_args!("the status of node {id}, shard {shard}");
        self.wait_for(what, || self.view(id, shard).filter(&holds))
    }

    /// Waits until the awake nodes name one of themselves as the leader.
    #[track_caller]
    pub fn leader(&self, shard: u32) -> u32 {
        self.leader_among(&self.awake(), shard)
    }

    #[track_caller]
    pub fn leader_among(&self, ids: &[u32], shard: u32) -> u32 {
        self.wait_for(format_args!("a leader of shard {shard} among {ids:?}"), || {
            let views = self.views(ids, shard)?;
            let leader = views[0].1.leader.filter(|leader| ids.contains(leader))?;
            views.iter().all(|(_, view)| view.leader == Some(leader)).then_some(leader)
        })
    }

    /// What those of `ids` that follow the shard say, if all answer.
    fn views(&self, ids: &[u32], shard: u32) -> Option<Vec<(u32, ShardStatus)>> {
        let followers = ids.iter().filter(|&&id| self.config.node(id).unwrap().follows(shard));
        followers.map(|&id| Some((id, self.view(id, shard)?))).collect()
    }

    fn in_step(&self, shard: u32) -> Option<Vec<(u32, ShardStatus)>> {
        let views = self.views(&self.awake(), shard)?;
        let leader = views[0].1.leader.filter(|leader| self.awake().contains(leader))?;
        let serves = |(id, view): &(u32, ShardStatus)| {
            let votes = self.config.node(*id).unwrap().role() != Role::Learner;
            view.state == ShardState::Serving && view.leader == Some(leader) && view.voting == votes
        };
        views.iter().all(serves).then_some(views)
    }

    /// Waits until every awake node serves under one leader, and votes unless it is a learner.
    #[track_caller]
    pub fn wait_until_serving(&self) {
        for shard in 0..self.config.shards() {
            self.wait_for(format_args!("every node to serve shard {shard}"), || {
                self.in_step(shard)
            });
        }
    }

    /// Without load: also waits until they have delivered the same, and compares their digests.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        for shard in 0..self.config.shards() {
            let views = self.wait_for(format_args!("the nodes to settle on shard {shard}"), || {
                let views = self.in_step(shard)?;
                views
                    .iter()
                    .all(|(_, view)| view.delivered == views[0].1.delivered)
                    .then_some(views)
            });
            let summary = |view: &ShardStatus| (view.digest.clone(), view.next_offset);
            assert!(
                views.iter().all(|(_, view)| summary(view) == summary(&views[0].1)),
                "{views:#?}"
            );
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return self.assert_none_ended();
        }
        for id in self.ids() {
            let log = self.log(id);
            eprintln!("---- node {id}");
            log.lines()
                .skip(log.lines().count().saturating_sub(LOG_LINES))
                .for_each(|line| eprintln!("{line}"));
            for view in self.client_of(id).status().nodes.iter().flat_map(|node| &node.shards) {
                eprintln!("{}", serde_json::to_string(view).unwrap_or_default());
            }
        }
    }
}

//! Runs a script against a cluster whose nodes fail.
//!
//! A script finds the cluster in `SENTINELS` and `PASSWORD`. For each number on its standard input
//! it does one operation, and prints `acknowledged NUMBER MILLISECOND` or `failed NUMBER ERROR`.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::{ChildStdin, Command};

use htring_tests::harness::{Builder, Cluster, Process};

use crate::{address, connect};

/// The operations that a script is given just before a fault.
const BURST: u64 = 80;
/// The operations that must succeed before, between and after the faults.
const STRETCH: usize = 30;
/// How much of a script's standard error a failing test prints.
const LOG_LINES: usize = 60;

pub(super) const FAULTS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Kill,
    /// From its peers, but not from the clients.
    CutOff,
}

impl Fault {
    pub(super) fn cluster(self) -> Cluster {
        let builder = Cluster::builder().replicas(3).services().secure();
        match self {
            Self::Kill => builder.start(),
            Self::CutOff => builder.lans(1).set("redis", "close_when_cut_off", true).start(),
        }
    }

    fn inflict(self, cluster: &mut Cluster, id: u32) {
        match self {
            Self::Kill => cluster.kill(id),
            Self::CutOff => cluster.network().partition(&[id]),
        }
    }

    fn repair(self, cluster: &mut Cluster) {
        match self {
            Self::Kill => cluster.start_all(),
            Self::CutOff => cluster.network().heal(),
        }
        cluster.wait_until_serving();
    }
}

/// A program that runs in this directory.
pub(super) struct Script {
    line: &'static str,
    process: Process,
}

impl Script {
    pub(super) fn start(cluster: &Cluster, line: &'static str) -> Self {
        // With the leader first, a client's first choice of Sentinel fails along with its master.
        let (leader, mut ids) = (cluster.leader(0), cluster.ids());
        ids.sort_by_key(|&id| id != leader);
        ids.iter().for_each(|&id| drop(connect(cluster, id)));
        let sentinels = ids.iter().map(|&id| address(cluster, id)).map(|it| (it.ip(), it.port()));

        // Workers fork. In a namespace of their own, their children end with them.
        let mut command = Command::new("unshare");
        command
            .args(["--map-current-user", "--pid", "--kill-child"])
            .args(line.split_whitespace())
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/redis/apps"))
            .env("SENTINELS", serde_json::to_string(&sentinels.collect::<Vec<_>>()).unwrap())
            .env("PASSWORD", Builder::PASSWORD)
            .env("PYTHONDONTWRITEBYTECODE", "1");
        Self { line, process: Process::start(command) }
    }

    /// The leading numbers of each complete line that starts with `word`.
    pub(super) fn reports(&self, word: &str) -> Vec<Vec<u64>> {
        let stdout = self.process.stdout();
        let lines = stdout.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let rests = lines.filter_map(|line| line.strip_prefix(word)?.strip_prefix(' '));
        rests.map(|rest| rest.split(' ').map_while(|it| it.parse().ok()).collect()).collect()
    }

    /// The first number of each such line.
    pub(super) fn numbers(&self, word: &str) -> BTreeSet<u64> {
        self.reports(word).iter().map(|report| report[0]).collect()
    }

    #[track_caller]
    pub(super) fn assert_runs(&self) {
        assert_eq!(self.process.exit_status(), None, "`{}` has ended", self.line);
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let (stdout, stderr) = (self.process.stdout(), self.process.stderr());
            let failures = stdout.lines().filter(|line| line.starts_with("failed"));
            let lines: Vec<_> = failures.chain(stderr.lines()).collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES)..];
            eprintln!("---- {}\n{}", self.line, last.join("\n"));
        }
    }
}

/// A script that does operations.
pub(super) struct Client {
    pub(super) script: Script,
    input: Option<ChildStdin>,
    /// Operations are numbered from 0, so this is also the next one's number.
    pub(super) attempted: u64,
}

impl Client {
    pub(super) fn start(cluster: &Cluster, line: &'static str) -> Self {
        let mut script = Script::start(cluster, line);
        Self { input: Some(script.process.take_stdin()), script, attempted: 0 }
    }

    pub(super) fn acknowledged(&self) -> BTreeSet<u64> {
        self.script.numbers("acknowledged")
    }

    fn answered(&self) -> u64 {
        self.script.assert_runs();
        (self.acknowledged().len() + self.script.numbers("failed").len()) as u64
    }

    fn attempt(&mut self, count: u64) {
        let lines: String =
            (self.attempted..).take(count as usize).map(|n| format!("{n}\n")).collect();
        self.input.as_ref().expect("it has not finished").write_all(lines.as_bytes()).unwrap();
        self.attempted += count;
    }

    /// Goes on until a stretch of new operations has been acknowledged, and returns their numbers.
    pub(super) fn advance(&mut self, cluster: &Cluster) -> BTreeSet<u64> {
        let first = self.attempted;
        cluster.wait_for(format!("`{}` to go on", self.script.line), || {
            // In this order, an answer that comes in between is not missed.
            let pending = self.attempted - self.answered();
            let new = self.acknowledged().split_off(&first);
            let lacking = STRETCH.saturating_sub(new.len()) as u64;
            self.attempt(lacking.saturating_sub(pending));
            (lacking == 0 && pending == 0).then_some(new)
        })
    }

    /// Twice makes the node that is in use fail in the middle of a burst. The second stays down.
    pub(super) fn suffer(&mut self, cluster: &mut Cluster, fault: Fault) {
        for _ in 0..FAULTS {
            fault.repair(cluster);
            let victim = busiest(cluster, || drop(self.advance(cluster)));
            let first = self.attempted;
            self.attempt(BURST);
            cluster.wait_until("the burst to begin", || self.answered() >= first + BURST / 8);
            fault.inflict(cluster, victim);
            self.advance(cluster);
            let pause_ms = self.longest_pause_ms(first);
            eprintln!("`{}` paused for {pause_ms} ms: {fault:?} node {victim}", self.script.line);
        }
    }

    fn longest_pause_ms(&self, first: u64) -> u64 {
        let reports = self.script.reports("acknowledged");
        let mut times: Vec<_> =
            reports.iter().filter(|it| it[0] >= first).map(|it| it[1]).collect();
        times.sort();
        times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0)
    }

    /// Ends the script's input, after which it must make its last checks and print `finished`.
    pub(super) fn finish(&mut self) {
        self.input = None;
        self.script.process.wait_for_stdout("finished\n");
    }
}

/// The node whose Redis port takes the most commands during `work`.
fn busiest(cluster: &Cluster, work: impl FnOnce()) -> u32 {
    let commands = |id| -> u64 {
        let info = connect(cluster, id).call("info stats");
        let mut lines = str::from_utf8(info.bytes()).unwrap().lines();
        lines.find_map(|it| it.strip_prefix("total_commands_processed:")?.parse().ok()).unwrap()
    };
    let before: Vec<_> = cluster.ids().into_iter().map(|id| (id, commands(id))).collect();
    work();
    before.into_iter().max_by_key(|&(id, before)| commands(id) - before).unwrap().0
}

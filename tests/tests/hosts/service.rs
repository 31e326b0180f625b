//! The systemd unit.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use htring_tests::harness::{Cluster, Process, htring_path, scratch};

use crate::under;

const UNIT: &str = include_str!("../../../docs/htring.service");

fn analyze(args: &[&str]) -> Command {
    let mut command = Command::new("systemd-analyze");
    command.args(args);
    command
}

#[test]
#[ignore = "needs systemd"]
fn systemd_finds_no_fault_in_the_unit() {
    let dir = scratch();
    let path = dir.path().join("htring.service");
    let complaints = |unit: &str| {
        fs::write(&path, unit.replace("/usr/local/bin/htring", htring_path().to_str().unwrap()))
            .unwrap();
        let ended = Process::run(analyze(&["verify", path.to_str().unwrap()]), b"");
        // It also speaks of the host's own units.
        let ours = ended.stderr.lines().filter(|line| line.contains("htring.service"));
        (ended.status.success(), ours.collect::<String>())
    };
    assert_eq!(complaints(UNIT), (true, String::new()));
    assert!(complaints(&UNIT.replace("LimitMEMLOCK", "LimitMEMLOK")).1.contains("LimitMEMLOK"));
}

/// The system calls in one of systemd's groups.
fn expand(name: &str) -> Vec<String> {
    if !name.starts_with('@') {
        return vec![name.to_owned()];
    }
    let listing = Process::run(analyze(&["syscall-filter", name]), b"").text();
    let members = listing.lines().skip(1).map(str::trim).filter(|line| !line.starts_with('#'));
    members.flat_map(expand).collect()
}

#[test]
#[ignore = "needs systemd and strace"]
fn the_unit_allows_every_system_call_that_a_node_makes() {
    let filter = UNIT.lines().find_map(|line| line.strip_prefix("SystemCallFilter=")).unwrap();
    let allowed: BTreeSet<_> = filter.split(' ').flat_map(expand).collect();

    let mut cluster =
        Cluster::builder().replicas(2).secure().services().retention("1MiB").prepare();
    let (trace, serve) =
        (cluster.dir().join("trace"), cluster.serve(1, &cluster.file(), &cluster.data_dir(1)));
    // With -D the node is the child, and gets the signal.
    let mut traced = under("strace -D -f -c -U name", &Command::new("-o"));
    traced.arg(&trace).arg(serve.get_program()).args(serve.get_args());
    let node = Process::start(traced);
    cluster.start(2);
    for _ in 0..8 {
        cluster.client_of(1).append(0, &vec![0; 1 << 20]).wait().unwrap();
    }
    crate::get(&cluster, 1, "/metrics");
    node.signal(rustix::process::Signal::TERM);
    node.wait().bytes();

    let summary = cluster.wait_for("the trace", || {
        fs::read_to_string(&trace).ok().filter(|it| it.contains("total"))
    });
    let is_call = |word: &&str| !word.starts_with('-') && !["syscall", "total"].contains(word);
    let made: BTreeSet<_> = summary.split_whitespace().filter(is_call).map(str::to_owned).collect();
    assert!(made.contains("io_uring_enter"));
    assert_eq!(made.difference(&allowed).collect::<Vec<_>>(), [""; 0]);
}

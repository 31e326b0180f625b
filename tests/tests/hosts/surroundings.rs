//! What happens around a running node: its log is not read, its files go, its terminal closes.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command};

use htring_tests::harness::{Cluster, Process, SmallDisk, isolated, wait_for};
use rustix::process::Signal;

use crate::metric;

/// A node whose standard error is a pipe that nobody reads.
struct Unheard(Child);

impl Unheard {
    fn start(cluster: &Cluster, id: u32) -> Self {
        let mut command = cluster.serve(id, &cluster.file(), &cluster.data_dir(id));
        command.env("HTRING_LOG_LEVEL", "trace").stderr(std::process::Stdio::piped());
        let node = Self(command.spawn().unwrap());
        // The reason for turning a client away is logged, and quotes the name that it gave.
        let file = fs::read_to_string(cluster.file()).unwrap();
        let file = file.replace("\"test\"", &format!("\"{}\"", "x".repeat(60)));
        let config = htring_io::Config::parse(&file, cluster.dir()).unwrap();
        let stranger = htring_io::Client::builder(&config).node(id).connect().unwrap();
        cluster.wait_until("log lines to be dropped", || {
            (0..200).for_each(|_| _ = stranger.status());
            metric(cluster, id, "htring_log_lines_dropped_total") > 0.0
        });
        node
    }
}

impl Drop for Unheard {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_node_whose_log_is_not_read_takes_part_in_a_failover_and_later_says_what_it_dropped() {
    let mut cluster = Cluster::builder().replicas(3).services().prepare();
    cluster.start(1);
    cluster.start(2);
    let mut unheard = Unheard::start(&cluster, 3);
    cluster.wait_for_view(3, 0, |view| view.voting);
    let leader = cluster.leader_among(&[1, 2, 3], 0);
    cluster.kill(leader.min(2));
    cluster.client_of(3).append(0, b"x").wait().unwrap();

    let log = BufReader::new(unheard.0.stderr.take().unwrap());
    let reader = std::thread::spawn(|| {
        log.lines().map(Result::unwrap).any(|line| line.contains(" log lines, because"))
    });
    cluster.wait_until("a line about those that were dropped", || reader.is_finished());
    assert!(reader.join().unwrap());
}

#[test]
fn a_node_whose_log_is_not_read_still_ends_when_it_fails() {
    let cluster = Cluster::builder().replicas(1).services().prepare();
    let mut unheard = Unheard::start(&cluster, 1);
    fs::rename(cluster.data_dir(1), cluster.dir().join("moved")).unwrap();
    assert_eq!(wait_for("the node to end", || unheard.0.try_wait().unwrap()).code(), Some(1));
}

fn run(program: &str, flag: &str, paths: &[&Path]) {
    assert!(Command::new(program).arg(flag).args(paths).status().unwrap().success());
}

#[test]
fn a_node_stops_and_says_why_when_its_directory_is_deleted_or_replaced() {
    let mut cluster = Cluster::builder().replicas(3).start();
    let load = cluster.load().start();
    load.wait_for_progress();
    // It can fail on a file that the node makes meanwhile.
    _ = fs::remove_dir_all(cluster.data_dir(1));
    cluster.wait_for_exit(1).assert_fails(1, &["node1", "was deleted"]);
    load.wait_for_progress();
    _ = fs::remove_dir_all(cluster.data_dir(1));
    cluster.start(1);
    load.finish().check(&cluster);

    let (data, copy) = (cluster.data_dir(2), cluster.dir().join("copy"));
    cluster.freeze(2);
    run("cp", "-a", &[&data, &copy]);
    fs::remove_dir_all(&data).unwrap();
    fs::rename(&copy, &data).unwrap();
    cluster.resume(2);
    cluster.wait_for_exit(2).assert_fails(1, &["node2\" was replaced"]);
}

#[test]
#[ignore = "needs user namespaces and iproute2"]
fn a_node_stops_and_says_why_when_its_directory_is_unmounted() {
    isolated(|| {
        let mut cluster = Cluster::builder().replicas(1).prepare();
        let disk = SmallDisk::mount(&cluster.data_dir(1), 64);
        cluster.start(1);
        cluster.client().append(0, b"x").wait().unwrap();
        drop(disk);
        cluster.wait_for_exit(1).assert_fails(1, &["node1\" was unmounted"]);
        assert_eq!(fs::read_dir(cluster.data_dir(1)).unwrap().count(), 0);
    });
}

#[test]
fn a_node_outlives_a_hangup() {
    let mut cluster = Cluster::builder().replicas(1).start();
    cluster.process(1).signal(Signal::HUP);
    cluster.wait_until("the node to log it", || cluster.log(1).contains("reloaded the secrets"));
    cluster.client().append(0, b"x").wait().unwrap();
    cluster.stop(1);
}

/// Turns off the UDP checksums of a node's sockets. The kernel then refuses segment offload, with
/// the error that it gives on an IPsec route.
fn make_the_kernel_refuse_offload(node: &Process) {
    use rustix::net::{SocketType, sockopt::socket_type};
    use rustix::process::{PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

    const SET_NO_CHECK: &str = "import socket; socket.socket(fileno=0).setsockopt(1, 11, 1)";
    let process = pidfd_open(node.pid(), PidfdFlags::empty()).unwrap();
    for entry in fs::read_dir(format!("/proc/{}/fd", node.pid().as_raw_pid())).unwrap() {
        let number = entry.unwrap().file_name().to_str().unwrap().parse().unwrap();
        if let Ok(socket) = pidfd_getfd(&process, number, PidfdGetfdFlags::empty())
            && socket_type(&socket) == Ok(SocketType::DGRAM)
        {
            let status = Command::new("python3").args(["-c", SET_NO_CHECK]).stdin(socket).status();
            assert!(status.unwrap().success());
        }
    }
}

#[test]
#[ignore = "needs iproute2, nftables and python3"]
fn multicast_goes_on_one_datagram_at_a_time_when_the_kernel_refuses_segment_offload() {
    isolated(|| {
        let cluster = Cluster::builder().replicas(3).lans(1).services().start();
        cluster.ids().iter().for_each(|&id| make_the_kernel_refuse_offload(cluster.process(id)));
        let mut record = vec![0; 200 << 10];
        fastrand::fill(&mut record);
        let received = |id| metric(&cluster, id, "htring_multicast_received_bytes_total");
        cluster.wait_until("whole records to arrive by multicast", || {
            cluster.client_of(1).append(0, &record).wait().unwrap();
            cluster.ids().into_iter().filter(|&id| received(id) > 1e6).count() >= 2
        });
        cluster.wait_until_settled();
        let refused = |&id: &u32| cluster.log(id).contains("refuses UDP segment offload");
        assert!(cluster.ids().iter().any(refused));
        for id in cluster.ids() {
            assert_eq!(metric(&cluster, id, "htring_multicast_errors_total"), 0.0);
            assert_eq!(
                metric(
                    &cluster,
                    id,
                    "htring_datagrams_dropped_total{shard=\"0\",cause=\"malformed"
                ),
                0.0
            );
        }
    });
}

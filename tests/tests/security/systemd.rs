//! What a node tells systemd, for which a socket of the test stands in.

use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use htring_tests::harness::{Cluster, PATIENCE, Process};

/// The node should feed the watchdog every quarter of this.
const LIMIT: Duration = Duration::from_millis(200);

/// Starts node 1, and waits until it says that it is ready.
fn start(cluster: &mut Cluster) -> (UnixDatagram, tempfile::TempDir) {
    // The path of a socket must be short.
    let dir = tempfile::tempdir().unwrap();
    let socket = UnixDatagram::bind(dir.path().join("notify")).unwrap();
    let mut serve = cluster.serve(1, &cluster.file(), &cluster.data_dir(1));
    serve.env("NOTIFY_SOCKET", dir.path().join("notify"));
    // systemd names the process that is watched, and only a shell knows its id beforehand.
    let mut unit = Command::new("sh");
    unit.args(["-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh"])
        .arg(serve.get_program())
        .args(serve.get_args());
    unit.envs(serve.get_envs().filter_map(|(name, value)| Some((name, value?))));
    unit.env("WATCHDOG_USEC", LIMIT.as_micros().to_string());
    cluster.start_command(1, unit);
    assert!(receive(&socket, PATIENCE).unwrap().starts_with("READY=1\n"));
    (socket, dir)
}

fn receive(socket: &UnixDatagram, patience: Duration) -> Option<String> {
    let mut buffer = [0; 4096];
    socket.set_read_timeout(Some(patience)).unwrap();
    let count = socket.recv(&mut buffer).ok()?;
    Some(String::from_utf8(buffer[..count].to_vec()).unwrap())
}

#[test]
fn a_node_reports_its_start_without_a_quorum_and_then_each_reload_and_its_stop() {
    let mut cluster = Cluster::builder().replicas(3).secure().prepare();
    let (socket, _dir) = start(&mut cluster);
    assert!(cluster.view(1, 0).is_some(), "its ports are open by then");
    assert_eq!(receive(&socket, PATIENCE).unwrap(), "WATCHDOG=1\n");

    let (sender, news) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let all = std::iter::from_fn(|| receive(&socket, PATIENCE));
        all.filter(|it| it != "WATCHDOG=1\n").try_for_each(|it| sender.send(it))
    });
    cluster.put("clients.pw", "");
    cluster.try_reload(1).unwrap_err();
    assert!(news.recv().unwrap().starts_with("RELOADING=1\nMONOTONIC_USEC="));
    assert!(news.recv().unwrap().starts_with("READY=1\nSTATUS=running; the last reload failed: "));
    cluster.stop(1);
    assert_eq!(news.recv().unwrap(), "STOPPING=1\n");
}

#[test]
#[ignore = "needs strace"]
fn the_watchdog_is_not_fed_while_one_shard_stands_still() {
    let mut cluster = Cluster::builder().replicas(1).shards(2).prepare();
    let (socket, _dir) = start(&mut cluster);
    let threads =
        std::fs::read_dir(format!("/proc/{}/task", cluster.process(1).pid().as_raw_pid()));
    let is_shard = |thread: &std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("comm")).is_ok_and(|it| it == "htring-shard1\n")
    };
    let shard = threads.unwrap().map(Result::unwrap).filter(is_shard);
    // Its helper for blocking calls has the same name, and was made later.
    let shard = shard.map(|it| it.file_name().to_str().unwrap().parse::<u32>().unwrap()).min();

    // This holds that one thread in its next wait for events.
    let mut strace = Command::new("strace");
    strace.args(["-e", "trace=/epoll_p?wait", "-e", "inject=/epoll_p?wait:delay_enter=60s", "-p"]);
    strace.arg(shard.unwrap().to_string());
    let strace = Process::start(strace);
    cluster.wait_until("the feeding to stop", || receive(&socket, 5 * LIMIT).is_none());
    assert!(cluster.view(1, 0).is_some() && receive(&socket, LIMIT).is_none());

    drop(strace);
    assert_eq!(receive(&socket, PATIENCE).unwrap(), "WATCHDOG=1\n");
}

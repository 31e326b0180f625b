//! The command line as scripts see it: output, errors and exit status.

use std::io::Write;
use std::process::Command;

use htring_tests::harness::{Builder, Cluster, Process, htring, htring_path, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};

#[test]
fn wrong_usage_exits_with_2_and_names_the_fault() {
    let cluster = Cluster::builder().replicas(1).prepare();
    for (args, words) in [
        ("apend", "append"),
        ("append /no/such/file", "/no/such/file"),
        ("append /", "directory"),
        ("append --shard 1", "no shard 1"),
        ("append --node 7", "no node 7"),
        ("append --config /no/such.toml", "/no/such.toml"),
        ("tail --shard 4294967295", "no shard 4294967295"),
        ("tail --from soon", "an offset"),
        ("tail --from 0:1 --shard 0", "--shard"),
        ("status --timeout 0", "500ms"),
        ("member add 7", "[[node]]"),
        ("leader 7", "no node 7"),
        ("leader best", "`auto`"),
        ("tail --since 10", "10m"),
        ("tail --last 1 --from 0", "--last"),
        ("tail --from 5-1", "--stream"),
        ("tail --group g", "--stream"),
        ("tail --stream s --shard 0", "--shard"),
        ("append --stream s --shard 0", "--shard"),
        ("append --stream s --database 16", "0 to 15"),
        ("serve --id 7 --data unused", "no node 7"),
        ("serve --id 1 --data unused --cpus 3-1", "0-3"),
        ("dev --nodes 64", "63"),
        ("bench cluster --size 9MiB", "8 MiB"),
        ("bench cluster --plot /no/such/a.svg", "/no/such"),
        ("demo /no/such/file", "/no/such/file"),
    ] {
        cluster.run(args, b"").assert_fails(2, &[words]);
    }
}

#[test]
fn without_a_running_node_commands_fail_with_1() {
    let cluster = Cluster::builder().replicas(2).prepare();
    let words = ["0 lines are durable, and no later one", "refused"];
    cluster.run("append --timeout 200ms", b"a\nb\n").assert_fails(1, &words);
    cluster.run("tail --timeout 200ms", b"").assert_fails(1, &["refused"]);
    let status = cluster.run("status --json", b"");
    status.assert_fails(1, &["no node answers"]);
    assert_eq!(serde_json::from_slice::<Value>(&status.stdout).unwrap()["nodes"][1]["up"], false);
}

#[test]
fn a_wrong_password_is_an_error_of_configuration_and_no_secret_is_shown() {
    let cluster = Cluster::builder().replicas(1).secure().start();
    let shown = cluster.run("status --json", b"").text() + &cluster.log(1);
    assert!(!shown.contains(Builder::PASSWORD));
    std::fs::write(cluster.dir().join("clients.pw"), "guess").unwrap();
    for args in ["append", "tail", "member remove 1"] {
        cluster.run(args, b"a\n").assert_fails(2, &["password"]);
    }
    assert_eq!(cluster.view(1, 0).unwrap().next_offset, 0);
}

#[test]
fn tail_starts_where_it_is_told_to_and_prints_json_that_keeps_every_byte() {
    let cluster = Cluster::builder().replicas(1).start();
    assert_eq!(cluster.run("append", b"").text(), "appended 0 records\n");
    cluster.run("append --timeout 60s", b"zero\n\"one\"\x1b\r\n\xff\nthree").bytes();
    assert_eq!(cluster.run("tail --from 2", b"").bytes(), b"\xff\nthree\n");
    assert_eq!(cluster.run("tail --count 1", b"").text(), "zero\n");
    for from in ["4", "99", "end"] {
        assert_eq!(cluster.run(&format!("tail --from {from}"), b"").text(), "");
    }
    let lines = cluster.run("tail --json --from 0:1", b"").text();
    let records: Vec<Value> = lines.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!([&records[0]["offset"], &records[0]["data"]], [&json!(1), &json!("\"one\"\x1b\r")]);
    assert_eq!(records[1]["data_base64"], "/w==");
}

#[test]
fn tail_into_head_ends_quietly_even_on_an_idle_log() {
    let cluster = Cluster::builder().replicas(1).start();
    cluster.run("append --timeout 60s", "a record\n".repeat(200_000).as_bytes()).bytes();
    for args in ["tail", "tail --follow", "tail --follow --from 199999", "status --watch --json"] {
        let mut shell = Command::new("bash");
        shell.args(["-c", &format!("set -o pipefail; \"$0\" {args} | head -n 1")]);
        shell.arg(htring_path()).env("HTRING_CONFIG", cluster.file());
        let ended = Process::run(shell, b"");
        assert_eq!(ended.stderr, "");
        assert_eq!(ended.text().lines().count(), 1);
    }
}

#[test]
fn a_pipe_into_append_and_out_of_tail_flows_through_the_death_of_every_node() {
    let mut cluster = Cluster::builder().replicas(3).start();
    let tail = Process::start(cluster.command("tail --follow"));
    let mut append = Process::start(cluster.command("append --timeout 60s"));
    let mut pipe = append.take_stdin();
    for id in [1, 2, 3] {
        cluster.kill(id);
        writeln!(pipe, "without {id}").unwrap();
        tail.wait_for_stdout(&format!("without {id}\n"));
        cluster.start(id);
        cluster.wait_until_serving();
    }
    assert_eq!(tail.stdout(), "without 1\nwithout 2\nwithout 3\n");
    write!(pipe, "cut sho").unwrap();
    append.signal(Signal::INT);
    append.wait().assert_fails(1, &["3 lines are durable", "interrupted"]);
}

#[test]
fn append_without_a_quorum_says_how_many_lines_are_durable_and_is_right() {
    let mut cluster = Cluster::builder().replicas(3).start();
    let mut append = Process::start(cluster.command("append"));
    let mut pipe = append.take_stdin();
    pipe.write_all(b"1\n2\n").unwrap();
    cluster
        .ids()
        .into_iter()
        .for_each(|id| _ = cluster.wait_for_view(id, 0, |it| it.next_offset == 2));
    cluster.kill_together(&[1, 2]);
    pipe.write_all(b"3\n4\n").unwrap();
    // The pipe stays open, so the failure is not found by way of more input.
    let ended = append.wait();
    ended.assert_fails(1, &["lines are durable"]);
    cluster.start_all();
    let log = cluster.run("tail --timeout 60s", b"").text();
    let numbers = ended.stderr.split([' ', ',']).filter_map(|word| word.parse::<usize>().ok());
    let counts: Vec<_> = numbers.take(1 + usize::from(ended.stderr.contains("may be"))).collect();
    assert!("1\n2\n3\n4\n".starts_with(&log));
    assert!((counts[0]..=counts.iter().sum()).contains(&log.lines().count()), "{}", ended.stderr);
}

#[test]
fn status_has_the_promised_fields_and_shows_a_dead_node_and_a_lost_quorum() {
    let mut cluster = Cluster::builder().replicas(3).start();
    cluster.run("append --timeout 60s", b"a\nb\n").bytes();
    cluster.kill(3);
    cluster.wait_until_settled();
    let status = cluster.run("status --json", b"").json();
    let (view, down) = (&status["nodes"][0]["shards"][0], &status["nodes"][2]);
    assert_eq!(
        [&status["name"], &down["up"], &down["shards"]],
        [&json!("test"), &json!(false), &json!([])]
    );
    let expected = json!({
        "shard": 0, "voting": true, "transport": "unicast", "first_offset": 0, "next_offset": 2,
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(view[key], *value));
    assert!(view["leader"].is_u64() && view["delivered"].is_u64() && view["digest"].is_string());
    assert!(view["ring"].is_array() && view["broadcasts"].is_array());
    assert_eq!(status["shards"][0]["failures_survived_writing"], 1);

    let table = cluster.run("status", b"").text();
    assert!(
        ["2 of 3 nodes up", "leader", "down", "one more failure"]
            .iter()
            .all(|it| table.contains(it)),
        "{table}"
    );
    cluster.kill(2);
    cluster.wait_until("status to miss the quorum", || {
        cluster.run("status", b"").text().contains("1 of 3 acceptors")
    });
}

#[test]
fn json_logs_are_json_to_the_last_word() {
    let cluster = Cluster::builder().replicas(1).prepare();
    let serve = || {
        let mut command = cluster.serve(1, &cluster.file(), &cluster.data_dir(1));
        command.args(["--log-format", "json"]);
        Process::start(command)
    };
    let node = serve();
    wait_until("a leader", || node.stderr().contains("leads"));
    let second = serve().wait();
    node.signal(Signal::TERM);
    let first = node.wait();
    assert!(first.status.success() && !second.status.success() && !second.stderr.is_empty());
    for line in first.stderr.lines().chain(second.stderr.lines()) {
        let line: Value = serde_json::from_str(line).expect(line);
        assert!(
            ["timestamp", "level", "message"].iter().all(|key| line[key].is_string()),
            "{line}"
        );
    }
}

#[test]
fn bash_completes_a_command_and_a_flag() {
    let script = Process::run(htring(["completions", "bash"]), b"").text();
    let complete = |words: &str, count: usize| {
        let last = words.rsplit(' ').next().unwrap();
        let ask = format!("COMP_WORDS=({words}); COMP_CWORD={count}; _htring htring {last} x");
        Process::run(
            Command::new("bash"),
            format!("{script}\n{ask}; echo ${{COMPREPLY[@]}}").as_bytes(),
        )
    };
    assert_eq!(complete("htring ap", 1).text(), "append\n");
    assert_eq!(complete("htring tail --fol", 2).text(), "--follow\n");
    assert!(!script.contains("rehearse"));
}

//! `append` and `tail` on streams, and where `tail` starts.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use htring_tests::harness::{Cluster, Process, wait_until};
use htring_tests::resp::{Connection, Value};
use rustix::process::Signal;

use crate::support::pad;

fn port(cluster: &Cluster, id: u32) -> Connection {
    let address = cluster.config().node(id).unwrap().redis().unwrap().resolve().unwrap();
    cluster.wait_for("the Redis port", || Connection::open(address).ok())
}

#[track_caller]
fn run(cluster: &Cluster, args: &str, input: &str) -> String {
    cluster.run(&format!("{args} --timeout 60s"), input.as_bytes()).text()
}

fn numbers(range: std::ops::Range<u32>) -> String {
    range.map(|number| format!("{number}\n")).collect()
}

fn pending(port: &mut Connection) -> i64 {
    port.call("XPENDING s g").items()[0].integer().unwrap()
}

#[test]
fn lines_become_entries_and_any_entry_is_printed_without_loss() {
    let cluster = Cluster::builder().replicas(1).shards(2).services().start();
    let lines = b"one\n\n\xff\r\n";
    let said = cluster.run("append --stream s --timeout 60s", lines).text();
    assert!(said.starts_with("appended 3 entries to stream \"s\" with ids "), "{said}");
    assert_eq!(cluster.run("tail --stream s", b"").bytes(), lines);
    let mut port = port(&cluster, 1);
    assert_eq!(port.call("XRANGE s - + COUNT 1").items()[0].items()[1], "*[$'data', $'one']");

    port.pipeline("SELECT 2; XADD t 1-1 b 1 a \"; XADD t 2-0 a 1 a 2; XADD t 3-0 only 3; SET k v");
    let tail = |args: &str| run(&cluster, &format!("tail --stream t --database 2 {args}"), "");
    let [first, second] = [
        r#"{"id":"1-1","fields":{"b":"1","a":"\""}}"#,
        r#"{"id":"2-0","fields_base64":[["YQ==","MQ=="],["YQ==","Mg=="]]}"#,
    ];
    assert_eq!(tail(""), format!("{first}\n{second}\n3\n"));
    assert_eq!(tail("--field b --count 2"), format!("1\n{second}\n"));
    assert_eq!(tail("--json --from 2-1"), "{\"id\":\"3-0\",\"fields\":{\"only\":\"3\"}}\n");
    run(&cluster, "append --stream t --database 2 --field b", "4");
    assert_eq!(tail("--field b --last 1"), "4\n");

    cluster.run("tail --stream t", b"").assert_fails(1, &["there is no stream \"t\""]);
    for command in ["tail", "append"] {
        let args = format!("{command} --stream k --database 2");
        cluster.run(&args, b"a\n").assert_fails(2, &["holds no stream"]);
    }
}

#[test]
fn entries_that_overflow_one_reply_are_read_and_a_line_that_overflows_a_request_is_named() {
    let cluster = Cluster::builder().replicas(1).start();
    let line = |bytes| "x".repeat(bytes) + "\n";
    let fitting = line(7 << 20).repeat(5);
    let input = fitting.clone() + &line(8 << 20) + "never\n";
    let ended = cluster.run("append --stream s --timeout 60s", input.as_bytes());
    ended.assert_fails(1, &["5 lines are durable, and no later one", "line 6"]);
    for args in ["tail --stream s", "tail --stream s --group g"] {
        assert!(run(&cluster, args, "") == fitting);
    }
}

#[test]
fn no_line_follows_one_that_the_store_had_no_memory_for() {
    let cluster = Cluster::builder().replicas(1).set("redis", "max_memory", "1MiB").start();
    run(&cluster, "append --stream s", "first\n");
    let input = "x".repeat(2 << 20) + "\nshort\n";
    let ended = cluster.run("append --stream s --timeout 60s", input.as_bytes());
    ended.assert_fails(1, &["0 lines are durable, and no later one", "OOM"]);
    assert_eq!(run(&cluster, "tail --stream s", ""), "first\n");
}

#[test]
fn last_and_since_find_their_start_in_a_stream_and_in_the_merged_log() {
    let cluster = Cluster::builder().replicas(1).shards(2).start();
    let append = |lines: &[(u32, &str)]| {
        for (shard, text) in lines {
            run(&cluster, &format!("append --shard {shard}"), text);
            run(&cluster, "append --stream s", text);
        }
    };
    append(&[(0, &numbers(0..1000)), (1, "a\nb\n")]);
    // An id tells the time only to the millisecond.
    std::thread::sleep(Duration::from_millis(2));
    let between = Command::new("date").arg("--iso-8601=ns").output().unwrap().stdout;
    let between = String::from_utf8(between).unwrap();
    append(&[(0, "c\n"), (1, "d\ne\n"), (0, "f\n")]);
    for source in ["", "--stream s"] {
        let tail = |args: &str| run(&cluster, &format!("tail {source} {args}"), "");
        let all = numbers(0..1000) + "a\nb\nc\nd\ne\nf\n";
        for count in [0, 1, 3, 7, 900, 1006] {
            let expected: String = all.split_inclusive('\n').skip(1006 - count).collect();
            assert_eq!(tail(&format!("--last {count}")), expected);
        }
        assert_eq!([tail("-n 5000"), tail("--since 1h")], [all.clone(), all]);
        assert_eq!(tail(&format!("--since {between}")), "c\nd\ne\nf\n");
        assert_eq!(tail("--since 2999-01-01"), "");
        assert_eq!(tail("--last 2 --follow --count 1"), "e\n");
    }
}

#[test]
fn last_and_since_begin_at_the_first_record_that_retention_has_left() {
    let cluster = Cluster::builder().replicas(1).retention("1MiB").start();
    pad(&cluster.client(), 0, 6 << 10);
    cluster.wait_for_view(1, 0, |view| view.first_offset > 0);
    for args in ["--last 100000", "--since 1d"] {
        // Retention may still be at work.
        cluster.wait_until(args, || {
            let ended = cluster.run(&format!("tail {args}"), b"");
            let view = cluster.view(1, 0).unwrap();
            ended.stdout.len() as u64 == 1025 * (view.next_offset - view.first_offset)
        });
    }
}

#[test]
fn a_stream_gets_each_line_once_and_its_readers_miss_none_through_the_death_of_every_node() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    let start = |args: &str| Process::start(cluster.command(&format!("{args} --stream s")));
    let (alone, mut append) = (start("tail --follow"), start("append --timeout 60s"));
    let consumers = [(); 2].map(|()| start("tail --follow --group g"));
    let mut pipe = append.take_stdin();
    for id in [1, 2, 3] {
        pipe.write_all(numbers(id * 5000..(id + 1) * 5000).as_bytes()).unwrap();
        cluster.kill(id);
        alone.wait_for_stdout(&format!("{}\n", (id + 1) * 5000 - 1));
        cluster.start(id);
        cluster.wait_until_serving();
    }
    drop(pipe);
    assert!(append.wait().text().starts_with("appended 15,000 entries"));
    assert!(alone.stdout() == numbers(5000..20_000));
    let printed = || consumers.iter().map(Process::stdout).collect::<String>();
    cluster.wait_until("the group", || printed().len() >= alone.stdout().len());
    let mut shared: Vec<u32> = printed().lines().map(|line| line.parse().unwrap()).collect();
    shared.sort_unstable();
    assert!(shared.into_iter().eq(5000..20_000));

    let mut port = port(&cluster, 1);
    cluster.wait_until("the last acknowledgement", || pending(&mut port) == 0);
    for consumer in consumers {
        consumer.signal(Signal::TERM);
        consumer.wait().bytes();
    }
    assert_eq!(port.call("XINFO CONSUMERS s g"), "*[]");
}

#[test]
fn a_group_goes_on_where_it_was_and_acknowledges_nothing_that_could_not_be_written() {
    let cluster = Cluster::builder().replicas(1).services().start();
    run(&cluster, "append --stream s", &numbers(0..10));
    assert_eq!(run(&cluster, "tail --stream s --group g --last 8 --count 3", ""), numbers(2..5));
    let into = |file| cluster.command("tail --stream s --group g").stdout(file).output().unwrap();
    let failed = into(File::options().write(true).open("/dev/full").unwrap());
    assert!(String::from_utf8_lossy(&failed.stderr).contains("No space left"));
    assert_eq!((failed.status.code(), pending(&mut port(&cluster, 1))), (Some(1), 5));

    let path = cluster.dir().join("out");
    assert!(into(File::create(&path).unwrap()).status.success());
    assert_eq!(fs::read_to_string(path).unwrap(), numbers(5..10));
    let again = cluster.run("tail --stream s --group g --from first", b"");
    assert!(again.stderr.contains("exists") && again.text().is_empty());
}

#[test]
fn what_a_consumer_holds_is_taken_over_once_it_is_dead_and_not_while_it_is_slow() {
    let cluster = Cluster::builder().replicas(1).services().start();
    let lines: BTreeSet<_> = (0..300).map(|number| format!("{number:01000}")).collect();
    run(
        &cluster,
        "append --stream s",
        &lines.iter().map(|it| format!("{it}\n")).collect::<String>(),
    );
    let consume = "tail --stream s --group g --claim-after 2s";
    // Nobody reads its output, so it is stuck once the pipe is full.
    let mut slow = cluster.command(consume).stdout(Stdio::piped()).spawn().unwrap();
    let mut port = port(&cluster, 1);
    let mut renewals = 0;
    let mut idle_before = 0;
    cluster.wait_until("the hold to be renewed for longer than --claim-after", || {
        let Value::List(_, rows) = port.call("XPENDING s g - + 1") else { return false };
        let idle = rows.first().map_or(0, |row| row.items()[2].integer().unwrap());
        renewals += u32::from(idle_before > 250 && idle < idle_before);
        idle_before = idle;
        renewals >= 5
    });
    let held = pending(&mut port);
    let mut printed = run(&cluster, consume, "");
    assert!(held > 0 && pending(&mut port) == held);

    slow.kill().and_then(|()| slow.wait()).unwrap();
    slow.stdout.take().unwrap().read_to_string(&mut printed).unwrap();
    let heir = Process::start(cluster.command(&format!("{consume} --follow")));
    cluster.wait_until("the takeover", || pending(&mut port) == 0);
    heir.signal(Signal::INT);
    printed += &heir.wait().text();
    assert!(printed.lines().count() == 300 && lines.iter().all(|line| printed.contains(line)));
}

#[test]
fn a_named_consumer_gets_its_own_pending_entries_back_at_once_and_an_idle_one_writes_nothing() {
    let cluster = Cluster::builder().replicas(1).services().start();
    let mut port = port(&cluster, 1);
    port.pipeline("XADD s 1 n 1; XADD s 2 n 2; XADD s 3 n 3; XADD s 4 n 4; XGROUP CREATE s g 0");
    port.pipeline("XREADGROUP GROUP g ann COUNT 2 STREAMS s >; XDEL s 1");
    port.call("XREADGROUP GROUP g bob COUNT 1 STREAMS s >");
    let ann = Process::start(cluster.command("tail --stream s --group g --consumer ann --follow"));
    ann.wait_for_stdout("2\n4\n");
    cluster.wait_until("the acknowledgements", || pending(&mut port) == 1);
    let delivered = || cluster.view(1, 0).unwrap().delivered;
    let (before, began) = (delivered(), Instant::now());
    cluster.wait_until("many looks", || began.elapsed().as_millis() > 1200);
    assert_eq!(delivered(), before);
    port.call("XGROUP DESTROY s g");
    ann.wait().assert_fails(1, &["destroyed"]);
}

/// Kills a consumer at a moment when it holds entries.
fn crash(consumer: Process, name: &str, port: &mut Connection) {
    wait_until("the consumer to hold entries", || {
        assert_eq!(consumer.exit_status(), None, "{}", consumer.stderr());
        consumer.freeze();
        let held = port.call(&format!("XPENDING {{orders}} billing - + 100 {name}"));
        let holds = matches!(held, Value::List(_, entries) if entries.len() > 10);
        consumer.signal(if holds { Signal::KILL } else { Signal::CONT });
        holds
    });
}

#[test]
#[ignore = "needs redis-py"]
fn the_consumer_of_the_manual_counts_each_order_once_through_its_own_crash_and_every_nodes() {
    let mut cluster = Cluster::builder().replicas(3).services().start();
    let nodes = cluster.config().nodes().iter().map(|node| node.redis().unwrap().to_string());
    let nodes: Vec<_> = nodes.collect();
    let start = |name: &str, claim_after_ms: &str| {
        let mut python = Command::new("python3");
        python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/consumer.py"));
        python.args([name, "test", "--claim-after-ms", claim_after_ms]).args(&nodes);
        Process::start(python)
    };
    let mut orders = 0;
    let mut order = |port: &mut Connection| {
        port.pipeline(&["XADD {orders} * customer ann cents 1"; 400].join(";"));
        orders += 400;
        orders
    };
    let total = |port: &mut Connection| match port.call("HGET {orders}:totals ann") {
        Value::Bulk(_, digits) => String::from_utf8(digits).unwrap().parse().unwrap(),
        _ => 0,
    };
    let wait_for_total = |port: &mut Connection, wanted: u32| {
        wait_until("all to be counted", || total(port) >= wanted);
        assert_eq!(port.call("XPENDING {orders} billing").items()[0], ":0");
        assert_eq!(total(port), wanted);
    };

    // It comes back under its name, and nothing is old enough to be claimed.
    let mut redis = port(&cluster, 1);
    redis.call("XADD {orders} * cents many");
    let mut ordered = order(&mut redis);
    crash(start("a", "600000"), "a", &mut redis);
    let consumer = start("a", "600000");
    wait_for_total(&mut redis, ordered);
    drop(consumer);

    // The library may itself repeat a read whose reply was lost, so claims are needed here too.
    let consumer = start("a", "1000");
    for id in [1, 2, 3] {
        redis = port(&cluster, id % 3 + 1);
        let before = std::mem::replace(&mut ordered, order(&mut redis));
        wait_until("work to begin", || total(&mut redis) > before);
        cluster.kill(id);
        wait_for_total(&mut redis, ordered);
        cluster.start(id);
        cluster.wait_until_serving();
    }

    ordered = order(&mut redis);
    crash(consumer, "a", &mut redis);
    let _heir = start("b", "1000");
    wait_for_total(&mut redis, ordered);
}

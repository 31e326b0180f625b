//! `htring import`, on dumps that real servers wrote. `tests/fixtures/rdb/make` says how.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use htring_io::MAX_REQUEST_BYTES;
use htring_tests::harness::{Builder, Cluster, Ended, Process};
use htring_tests::resp::{Connection, Value};
use serde_json::json;

use crate::connect;

const RELEASES: [&str; 6] =
    ["redis-6.2", "redis-7.0", "redis-7.2", "redis-8.6", "redis-8.8", "valkey-9.1"];

fn one_node() -> Builder {
    Cluster::builder().replicas(1).services().secure()
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/rdb").join(name)
}

fn start_import(cluster: &Cluster, flags: &str, dump: &Path) -> Process {
    let mut command = cluster.command(&format!("import --timeout 60s {flags}"));
    command.arg(dump);
    Process::start(command)
}

fn import(cluster: &Cluster, flags: &str, dump: &Path) -> Ended {
    start_import(cluster, flags, dump).wait()
}

/// The problems for which an import is refused, with their examples in order.
#[track_caller]
fn problems(cluster: &Cluster, dump: &Path) -> serde_json::Value {
    let ended = import(cluster, "--json", dump);
    ended.assert_fails(1, &["nothing was written", "--skip-unsupported"]);
    let report: serde_json::Value = serde_json::from_slice(&ended.stdout).unwrap();
    assert_eq!(report["imported"], false);
    let entry = |problem: &serde_json::Value| {
        let mut examples = problem["examples"].as_array().unwrap().clone();
        examples.sort_by_key(ToString::to_string);
        (problem["kind"].as_str().unwrap().to_owned(), examples)
    };
    report["problems"].as_array().unwrap().iter().map(entry).collect()
}

/// A dump of lists, without a checksum.
fn lists(cluster: &Cluster, lists: &[(&str, Vec<Vec<u8>>)]) -> PathBuf {
    let number = |number: usize| [&[0x80][..], &(number as u32).to_be_bytes()].concat();
    let string = |bytes: &[u8]| [&number(bytes.len()), bytes].concat();
    let mut dump = b"REDIS0009".to_vec();
    for (key, members) in lists {
        dump.extend([vec![1], string(key.as_bytes()), number(members.len())].concat());
        dump.extend(members.iter().flat_map(|member| string(member)));
    }
    dump.extend(b"\xff\0\0\0\0\0\0\0\0");
    let path = cluster.dir().join("lists.rdb");
    fs::write(&path, dump).unwrap();
    path
}

/// Blanks the value after each of `names`, at any depth.
fn blank(value: &mut Value, names: &[&str]) {
    let Value::List(_, items) = value else { return };
    let mut follows_name = false;
    for item in items {
        if follows_name {
            *item = Value::Line(String::new());
        }
        follows_name = names.iter().any(|name| *item == Value::Bulk(b'$', name.as_bytes().into()));
        blank(item, names);
    }
}

/// Every key of the databases that the dumps use, with its value and its expiry time.
fn contents(redis: &mut Connection, has_counters: bool) -> BTreeMap<(u8, Value), [Value; 2]> {
    let mut contents = BTreeMap::new();
    for database in [15, 0] {
        redis.call(&format!("select {database}"));
        for key in redis.call("keys *").items() {
            let mut call = |command: &str| {
                let word = |word| if word == "K" { key.bytes() } else { str::as_bytes(word) };
                redis.call_args(&command.split(' ').map(word).collect::<Vec<_>>())
            };
            let sorted = |items: Value, width| {
                let mut items: Vec<_> = items.items().chunks(width).collect();
                items.sort();
                Value::List(b'*', items.concat())
            };
            let mut value = match &call("type K").to_string()[..] {
                "+string" => call("get K"),
                "+list" => call("lrange K 0 -1"),
                "+set" => sorted(call("smembers K"), 1),
                "+zset" => call("zrange K 0 -1 withscores"),
                "+hash" => sorted(call("hgetall K"), 2),
                _ => call("xinfo stream K full"),
            };
            assert!(!matches!(value, Value::Line(_)), "{key}: {value}");
            blank(&mut value, &["seen-time", "active-time", "radix-tree-keys", "radix-tree-nodes"]);
            if !has_counters {
                blank(
                    &mut value,
                    &["entries-added", "max-deleted-entry-id", "entries-read", "lag"],
                );
            }
            contents.insert((database, key.clone()), [value, call("pexpiretime K")]);
        }
    }
    contents
}

fn used_bytes(redis: &mut Connection) -> u64 {
    let info = String::from_utf8(redis.call("info memory").bytes().into()).unwrap();
    info.lines().find_map(|line| line.strip_prefix("used_memory:")?.parse().ok()).unwrap()
}

#[test]
fn a_dump_of_each_release_gives_what_the_commands_that_filled_it_give() {
    let cluster = one_node().shards(2).start();
    let mut redis = connect(&cluster, 1);
    for command in fs::read_to_string(fixture("data.txt")).unwrap().lines() {
        redis.send(format!("{command}\r\n")).unwrap();
        let reply = redis.receive().unwrap();
        assert!(!reply.to_string().starts_with('-'), "{command}: {reply}");
    }
    let expected = [false, true].map(|has_counters| contents(&mut redis, has_counters));
    for release in RELEASES {
        assert_eq!(redis.call("flushall"), "+OK");
        let report = import(&cluster, "--json", &fixture(&format!("{release}.rdb"))).json();
        let counts = [&report["keys"], &report["expired_keys"], &report["databases"]];
        assert_eq!(counts, [&json!(27), &json!(1), &json!([0, 15])], "{release}");
        let has_counters = release != "redis-6.2";
        let expected = &expected[usize::from(has_counters)];
        assert_eq!(&contents(&mut redis, has_counters), expected, "{release}");
        // A dump that fits must never be refused for its size.
        let (estimate, used) = (report["memory_bytes"].as_u64().unwrap(), used_bytes(&mut redis));
        assert!((used / 2..=used).contains(&estimate), "{estimate} for {used}");
    }
}

#[test]
fn what_cannot_be_taken_is_named_before_anything_is_written() {
    let cluster = one_node().start();
    let (mut redis, dump) = (connect(&cluster, 1), fixture("redis-unsupported.rdb"));
    let expected = json!({
        "functions": [r#""greetings""#],
        "module-type": [r#""vectors" (vectorset)"#],
        "array": [r#""array""#],
        "field-ttl": [r#""fields:long""#, r#""fields\u{1b}[2J""#],
        "deleted-pending": [r#""jobs""#],
        "unowned-pending": [r#""jobs""#],
        "producer-ids": [r#""once""#],
        "too-large": [r#""named" at byte 526"#],
        "database": [r#""beyond" in database 16"#],
    });
    assert_eq!(problems(&cluster, &dump), expected);
    let valkey = problems(&cluster, &fixture("valkey-unsupported.rdb"));
    assert_eq!(valkey, json!({ "field-ttl": [r#""fields""#] }));
    let report = import(&cluster, "--dry-run --skip-unsupported", &dump).text();
    assert!(
        report.contains("per-field TTLs") && report.contains("would import 4 keys"),
        "{report}"
    );
    assert_eq!(redis.call("dbsize"), ":0");

    redis.call("set array mine");
    let report = import(&cluster, "--skip-unsupported --replace", &dump).text();
    assert!(report.ends_with("skipped 1 expired and 6 unsupported\n"), "{report}");
    let replies =
        redis.pipeline("dbsize; get array; hget fields:persisted a; xlen jobs; xlen once");
    assert_eq!(replies, [":5", "$'mine'", "$'1'", ":2", ":1"]);
    assert_eq!(redis.call("xpending jobs workers").items()[..2], [":1", "$'3-1'"]);
}

#[test]
fn a_damaged_dump_writes_nothing() {
    let cluster = one_node().start();
    let (sound, path) = (fs::read(fixture("redis-7.2.rdb")).unwrap(), cluster.dir().join("a.rdb"));
    let mut changed = sound.clone();
    changed[memchr::memmem::find(&sound, b"soon").unwrap()] = b'n';
    fs::write(&path, changed).unwrap();
    assert!(problems(&cluster, &path)["checksum"].is_array());

    fs::write(&path, &sound[..1500]).unwrap();
    let words = ["nothing was written", "a.rdb", "at byte 1500", "cut short"];
    import(&cluster, "--skip-unsupported", &path).assert_fails(1, &words);
    import(&cluster, "", &fixture("data.txt")).assert_fails(1, &["not a dump"]);
    import(&cluster, "", cluster.dir()).assert_fails(2, &["ordinary file"]);
    assert_eq!(connect(&cluster, 1).call("dbsize"), ":0");
}

#[test]
fn only_replace_imports_into_a_database_that_holds_keys() {
    let cluster = one_node().shards(2).start();
    let (mut redis, dump) = (connect(&cluster, 1), fixture("redis-7.0.rdb"));
    redis.pipeline("select 7; set elsewhere 1");
    assert!(import(&cluster, "", &dump).text().starts_with("imported 27 keys in "));
    let imported = contents(&mut redis, true);

    redis.pipeline("set list:short other; expire text 99; sadd set:16 9; set expired unfinished");
    import(&cluster, "", &dump).assert_fails(1, &["database 0 already holds 26 keys", "--replace"]);
    import(&cluster, "--replace", &dump).text();
    assert_eq!(contents(&mut redis, true), imported);
    assert_eq!(redis.pipeline("select 7; get elsewhere")[1], "$'1'");
}

#[test]
fn cluster_mode_takes_only_database_0() {
    let cluster = one_node().set("redis", "mode", "cluster").start();
    let examples = [r#""hash:short" in database 15"#, r#""text" in database 15"#];
    assert_eq!(problems(&cluster, &fixture("redis-8.8.rdb")), json!({ "database": examples }));
}

#[test]
fn a_member_that_no_request_can_hold_costs_its_whole_key() {
    let cluster = one_node().start();
    let members = |bytes| vec![b"first".to_vec(), vec![0; bytes], b"last".to_vec()];
    let (over, under) = (members(MAX_REQUEST_BYTES), members(MAX_REQUEST_BYTES - 64));
    let dump = lists(&cluster, &[("over", over), ("under", under)]);
    assert_eq!(problems(&cluster, &dump), json!({ "too-large": [r#""over" at byte 9"#] }));
    import(&cluster, "--skip-unsupported", &dump).text();
    assert_eq!(connect(&cluster, 1).pipeline("exists over; llen under"), [":0", ":3"]);
}

#[test]
fn a_dump_that_cannot_fit_is_refused_or_else_stops_at_the_key_that_does_not() {
    let cluster = one_node().set("redis", "max_memory", "1MiB").start();
    let dump = lists(&cluster, &[("small", vec![vec![]]), ("large", vec![vec![0; 1000]; 2000])]);
    let expected = json!({ "memory": ["shard 0 needs at least 1.9 MiB of 1 MiB"] });
    assert_eq!(problems(&cluster, &dump), expected);
    let words = ["part-way", "--replace", "\"large\"", "OOM"];
    import(&cluster, "--skip-unsupported", &dump).assert_fails(1, &words);
}

#[test]
fn the_death_of_the_leader_neither_repeats_nor_loses_a_member() {
    const MEMBERS: usize = 200_000;
    let mut cluster = Cluster::builder().replicas(3).services().secure().start();
    let members: Vec<_> = (0..MEMBERS).map(|n| format!("{n:0200}").into_bytes()).collect();
    let dump = lists(&cluster, &[("list", members.clone())]);
    let leader = cluster.leader(0);
    let mut redis = connect(&cluster, cluster.awake_except(&[leader])[0]);

    let import = start_import(&cluster, "", &dump);
    cluster.wait_until("the first members", || redis.call("exists list") == ":1");
    cluster.kill(leader);
    import.wait().text();
    assert_eq!(redis.call("llen list").integer(), Some(MEMBERS as i64));
    for index in (0..MEMBERS).step_by(997) {
        assert_eq!(redis.call(&format!("lindex list {index}")).bytes(), members[index]);
    }
}

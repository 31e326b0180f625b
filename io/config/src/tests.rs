use std::fs;

use proptest::prelude::*;

use crate::*;

const FILE: &str = r#"name = "orders"
shards = 2
# for settings

[storage]
sync = "dsync"
retention = "10GiB"

[[lan]]
group = "239.77.0.1:7400"

[[node]]
id = 1
peer = ["10.0.1.1:7100"]
client = "10.0.0.1:7200"
redis = "10.0.0.1:6379"

[[node]]
id = 2
role = "replica"
peer = ["10.0.1.2:7100"]
client = "10.0.0.2:7200"

[[node]]
id = 3
role = "learner"
peer = ["10.0.1.3:7100"]
client = "10.0.0.3:7200"
shards = [1]
"#;

const SETTINGS: &str = "# for settings";

fn edited(from: &str, to: &str) -> Result<Config, ConfigError> {
    assert!(FILE.contains(from), "{from}");
    Config::parse(&FILE.replacen(from, to, 1), "")
}

fn load(bytes: &[u8]) -> Result<Config, ConfigError> {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("cluster.toml"), bytes).unwrap();
    Ok(Config { path: None, absolute_path: None, ..Config::load(dir.path().join("cluster.toml"))? })
}

fn local(settings: &str, nodes: u32) -> String {
    let node = |id| {
        format!("[[node]]\nid = {id}\npeer = '127.0.0.{id}:7100'\nclient = '127.0.0.{id}:7200'\n")
    };
    format!("name = 'x'\n{settings}\n{}", (1..=nodes).map(node).collect::<String>())
}

#[test]
fn a_full_file_is_read() {
    let config = Config::parse(FILE, "").unwrap();
    assert_eq!((config.name(), config.shards(), config.lan_count()), ("orders", 2, 1));
    assert_eq!(config.transport(), Transport::Multicast);
    assert_eq!(
        config.groups(),
        [Group { address: "239.77.0.1:7400".parse().unwrap(), buffer_bytes: 8 << 20 }]
    );
    let (first, learner) = (config.node(1).unwrap(), config.node(3).unwrap());
    assert_eq!(first.peer()[0].for_shard(1).to_string(), "10.0.1.1:7101");
    assert_eq!((first.redis().unwrap().port(), first.http()), (6379, None));
    assert_eq!([0, 1, 2, 64].map(|shard| first.follows(shard)), [true, true, false, false]);
    assert_eq!(
        (learner.role(), learner.follows(0), learner.follows(1)),
        (Role::Learner, false, true)
    );
}

#[test]
fn the_smallest_file_gets_the_defaults() {
    let config = Config::parse(&local("", 1), "").unwrap();
    assert_eq!((config.shards(), config.transport()), (1, Transport::Unicast));
    assert_eq!((config.ring_size(), config.max_clients()), (None, 10_000));
    assert_eq!((config.sync(), config.segment_bytes()), (SyncMode::Dsync, None));
    assert_eq!((config.retention_bytes(), config.kv_memory_bytes()), (Some(10 << 30), 1 << 30));
    assert!(config.password().unwrap().is_none() && config.secrets().unwrap().is_empty());
}

#[test]
fn every_way_of_saving_the_file_means_the_same() {
    let expected = format!("{:?}", load(FILE.as_bytes()).unwrap());
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let mut latin1_comment = FILE.replace(SETTINGS, "# caf?").into_bytes();
    *latin1_comment.iter_mut().find(|byte| **byte == b'?').unwrap() = 0xe9;
    let variants: [Vec<u8>; 12] = [
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        FILE.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        latin1_comment,
        FILE.replace('\n', "\r").into(),
        FILE.replace("dsync", "DSync").replace("learner", " LEARNER ").into(),
        FILE.replace("10GiB", "10 gib").into(),
        FILE.replace("[\"", "\"").replace("\"]", "\"").into(),
        FILE.replace("id = 2", "id = \"2\"").into(),
        FILE.replace("[[lan]]", "[lan]").into(),
    ];
    for (index, bytes) in variants.iter().enumerate() {
        assert_eq!(format!("{:?}", load(bytes).unwrap()), expected, "variant {index}");
    }
}

#[test]
fn a_value_in_a_legacy_code_page_is_not_guessed_at() {
    let error = load(b"\nname = 'caf\xe9'").unwrap_err();
    assert!(error.to_string().contains("cluster.toml, line 2"), "{error}");
    assert!(error.to_string().contains("save the file as UTF-8"), "{error}");
}

#[test]
fn sizes_take_decimal_and_binary_units() {
    let retention = |text| edited("\"10GiB\"", text).unwrap().retention_bytes();
    assert_eq!(retention("'10GB'"), Some(10_000_000_000));
    assert_eq!(retention("'1.5 MiB'"), Some(3 << 19));
    assert_eq!(retention("1_000_000"), Some(1_000_000));
    assert_eq!(retention("'All'"), None);
    let config =
        edited("[storage]", "[redis]\nmax_memory = '2MB'\n[storage]\nsegment_size = '1MB'");
    let config = config.unwrap();
    assert_eq!((config.kv_memory_bytes(), config.segment_bytes()), (2_000_000, Some(245 * 4096)));
}

#[test]
fn each_mistake_names_its_line_and_its_fix() {
    let cases = [
        ("shards = 2", "shard = 2", 2, "did you mean `shards`?"),
        ("shards = 2", "shards = 65", 2, "from 1 to 64"),
        ("name = \"orders\"", "", 1, "`name` is missing"),
        ("\"orders\"", "\"\"", 1, "`name` is empty; give it a value, as in name = \"orders\""),
        ("\"10.0.0.1:7200\"", "' '", 15, "`client` is empty; give it a value, as in"),
        ("\"orders\"", "हिन्दी", 1, "put text in quotes"),
        ("\"dsync\"", "'हिन्दी'", 6, "cannot be \"हिन्दी\""),
        ("\"orders\"", "orders", 1, "put text in quotes"),
        ("\"orders\"", "“orders”", 1, "straight quotes"),
        ("\"orders\"", "\"a\\nb\"", 1, "one line"),
        ("shards = 2", "shards\u{a0}= 2", 2, "no-break space"),
        (SETTINGS, "password = 'x'", 3, "did you mean `password_file`?"),
        (SETTINGS, "\"a\\u001bb\" = 1", 3, "`a\\u{1b}b`"),
        (SETTINGS, "secret_file = \"C:\\keys\"", 3, "single quotes"),
        (SETTINGS, "sync = 'dsync'", 3, "move it under [storage]"),
        (SETTINGS, "ring_size = 0", 3, "use 2 to 2"),
        (SETTINGS, "ring_size = 1", 3, "lost with one disk"),
        (SETTINGS, "ring_size = 3", 3, "only 2 of the nodes vote"),
        (SETTINGS, "insecure = 1", 3, "true or false"),
        ("\"dsync\"", "\"fsync\"", 6, "\"dsync\" or \"fdatasync\" or \"unsafe-none\""),
        ("10GiB", "10G", 7, "\"10GiB\" or \"10GB\""),
        ("10GiB", "1,5 GB", 7, "a number and a unit"),
        ("\"10GiB\"", "10", 7, "is 10 B; make it from 64 KiB"),
        ("[[lan]]", "[[lans]]", 9, "did you mean `lan`?"),
        ("239.77.0.1", "10.77.0.1", 10, "not an IPv4 multicast address"),
        ("239.77.0.1", "239.77.1", 10, "four numbers"),
        (":7400", ":65535", 10, "port 65534 or lower"),
        ("id = 1", "id = 0", 13, "from 1 to"),
        ("[\"10.0.1.1:7100\"]", "[]", 14, "one address on each LAN"),
        ("10.0.1.1:7100", "10.0.1.1", 14, "add a port"),
        ("10.0.1.1:7100", "0.0.0.0:7100", 14, "own address"),
        ("10.0.1.1:7100", "[fd00::1]:7100", 14, "multicast needs IPv4"),
        ("client = \"10.0.0.1:7200\"", "", 12, "`client` is missing"),
        ("10.0.0.1:7200", "10.0.1.1:7101", 15, "overlaps `peer` on line 14"),
        ("10.0.0.1:6379", "0.0.0.0:7201", 16, "overlaps `client` on line 15"),
        ("10.0.0.1:6379", "redis://a:6379", 16, "without a scheme"),
        ("[[node]]\nid = 2", "\nid = 2", 19, "start the next node"),
        ("id = 2", "id = 1", 19, "taken by the node on line 12"),
        ("role = \"replica\"", "insecure = true", 20, "move it to the top of the file"),
        ("role = \"replica\"", "shards = 4", 20, "number of shards goes at the top"),
        ("10.0.1.2:7100", "10.0.1.1:7100", 21, "repeats `peer` on line 14"),
        ("10.0.1.2:7100", "localhost:7100", 21, "cannot reach each other"),
        ("shards = [1]", "shards = [2]", 29, "from 0 to 1"),
        ("shards = [1]", "shards = []", 29, "is empty"),
    ];
    for (from, to, line, fix) in cases {
        let error = edited(from, to).expect_err(to);
        assert_eq!(error.line(), Some(line), "{error}");
        assert!(error.to_string().contains(fix), "{error}");
    }
}

#[test]
fn a_cluster_needs_a_replica_and_at_most_63_acceptors() {
    let error = |text: &str| Config::parse(text, "").unwrap_err().to_string();
    assert!(error(&local("", 0)).contains("there is no node"));
    assert!(error(&(local("", 1) + "role = 'acceptor'")).contains("role = \"replica\""));
    assert!(error(&local("", 64)).contains("up to 63"));
    assert!(error(&local("transport = 'multicast'", 1)).contains("add a [[lan]]"));
    assert_eq!(Config::parse(&(local("", 64) + "role = 'learner'"), "").unwrap().nodes().len(), 64);
    assert_eq!(Config::parse(&local("ring_size = 1", 1), "").unwrap().ring_size(), Some(1));
    assert!(Config::parse(&local("shards = 64", 1), "").unwrap().nodes()[0].follows(63));
}

#[test]
fn with_unicast_the_peer_addresses_count_the_lans() {
    let text = "name = 'x'\n[[node]]\nid = 1\npeer = ['a:1', 'a2:1']\nclient = 'a:2'\n\
                [[node]]\nid = 2\npeer = ['b:1', 'b2:1']\nclient = 'b:2'";
    assert_eq!(Config::parse(text, "").unwrap().lan_count(), 2);
    assert_eq!(Config::parse(&text.replace(", 'b2:1'", ""), "").unwrap_err().line(), Some(8));
    assert!(edited(SETTINGS, "transport = 'Unicast'").unwrap().groups().is_empty());
}

#[test]
fn separate_machines_may_each_serve_on_loopback_or_a_wildcard() {
    let both = "role = \"replica\"\nredis = '127.0.0.1:6379'\nhttp = '0.0.0.0:9100'";
    let text = FILE
        .replace("10.0.0.1:6379\"", "localhost:6379\"\nhttp = '0.0.0.0:9100'")
        .replace("role = \"replica\"", both);
    Config::parse(&text, "").unwrap();
    let one_machine = text.replace("10.0.1.2:7100", "10.0.1.1:7110");
    assert!(Config::parse(&one_machine, "").unwrap_err().to_string().contains("repeats `redis`"));
}

#[test]
fn listening_beyond_loopback_needs_both_credentials_or_consent() {
    let check = |settings| edited(SETTINGS, settings).unwrap().check_exposure(1);
    let error = |settings| check(settings).unwrap_err().to_string();
    assert!(error("").contains("10.0.1.1:7100, beyond loopback, without `secret_file` and"));
    assert!(error("secret_file = 'k'").contains("without `password_file`"));
    assert!(error("password_file = 'p'").contains("without `secret_file`;"));
    check("secret_file = 'k'\npassword_file = 'p'").unwrap();
    check("insecure = true").unwrap();

    let loopback = Config::parse(&(local("", 1) + "redis = 'localhost:6379'"), "").unwrap();
    loopback.check_exposure(1).unwrap();
    assert!(loopback.check_exposure(9).unwrap_err().to_string().contains("the ids are 1"));
    let wildcard = Config::parse(&(local("", 1) + "redis = '0.0.0.0:6379'"), "").unwrap();
    wildcard.check_exposure(1).unwrap_err();
}

#[test]
fn credentials_are_read_late_from_beside_the_file_and_never_shown() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name, bytes: &[u8]| fs::write(dir.path().join(name), bytes).unwrap();
    write("cluster.toml", local("secret_file = 'key'\npassword_file = 'pw'", 1).as_bytes());
    let config = Config::load(dir.path().join("cluster.toml")).unwrap();
    assert_eq!(config.secrets().unwrap_err().line(), Some(2));
    write("key", &[7; 31]);
    assert!(config.secrets().unwrap_err().to_string().contains("holds 31 bytes"));
    write("key", &[7; 32]);
    assert_eq!(config.secrets().unwrap()[0].reveal(), [7; 32]);

    write("pw", b"\n");
    assert!(config.password().unwrap_err().to_string().contains("is empty"));
    for saved in [&b"ab"[..], b"ab\r\n", b"\xef\xbb\xbfab\n", b"\xff\xfea\0b\0\r\0\n\0"] {
        write("pw", saved);
        let password = config.password().unwrap().unwrap();
        let tries = ["ab", "", "a", "ab\0", "aB"].map(|given| password.matches(given.as_bytes()));
        assert_eq!(tries, [true, false, false, false, false]);
        assert_eq!(format!("{password:?}"), "Password(..)");
    }
}

const APP: &str = "[[user]]\nname = 'app'\npassword_file = ['new', 'old']\naccess = 'Write'\n";

#[test]
fn users_have_their_rights_and_the_default_one_is_never_left_open_beside_them() {
    let dir = tempfile::tempdir().unwrap();
    ["new", "old"].iter().for_each(|name| fs::write(dir.path().join(name), name).unwrap());
    let parse = |settings: &str| Config::parse(&local(settings, 1), dir.path()).unwrap();
    let names = |config: Config| config.users().unwrap().into_iter().map(|user| user.name);
    assert!(names(parse("")).eq(["default"]) && names(parse(APP)).eq(["app"]));
    assert!(names(parse(&format!("password_file = 'old'\n{APP}"))).eq(["default", "app"]));

    let app = parse(&format!("{APP}keys = ['a *', ' b']")).user(None).unwrap();
    let keys = vec!["a *".to_owned(), " b".to_owned()];
    assert_eq!(app.rights, Rights { access: Access::Write, keys });
    assert!(app.passwords[0].matches(b"new") && app.passwords[1].matches(b"old"));
    let wider = parse(&format!("{APP}keys = ['a', '*']")).user(Some("app")).unwrap().rights;
    assert!(wider.include(&app.rights) && !app.rights.include(&wider) && !wider.are_all());
    let error = parse(APP).user(Some("web")).unwrap_err().to_string();
    assert!(error.contains("there is no user \"web\"; the users are app"), "{error}");
}

#[test]
fn a_mistake_in_a_user_or_in_tls_is_named() {
    for (settings, cause) in [
        (APP.replace("'app'", "'default'"), "line 3: `name` cannot be \"default\""),
        (APP.replace("'app'", "'my app'"), "without spaces"),
        (APP.repeat(2), "is taken by the user on line 2"),
        (APP.replace("'Write'", "'all'"), "write \"read\" or \"write\" or \"admin\""),
        (APP.replace("access = 'Write'", ""), "`access` is missing"),
        (APP.replace("['new', 'old']", "[]"), "must name 1 to 4 files"),
        (format!("{APP}keys = []"), "`keys` is empty"),
        (format!("{APP}keys = ['{}']", "k".repeat(129)), "up to 128 bytes"),
        ("[tls]\ncert_file = 'c'\nkey_file = 'k'".into(), "`ca_file` is missing"),
        ("[tls]\nca_file = 'a'\ncert_file = 'c'".into(), "`key_file` is missing"),
        ("ca_file = 'a'".into(), "move it under [tls]"),
        ("[tls]\nmode = 'allowed'\nclient_certs = 'required'".into(), "without TLS"),
    ] {
        let error = Config::parse(&local(&settings, 1), "").unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn an_endless_file_is_refused() {
    assert!(Config::load("/dev/zero").unwrap_err().to_string().contains("longer than 1 MiB"));
}

proptest! {
    #[test]
    fn a_damaged_file_is_read_or_refused_in_one_line(at in 0..FILE.len(), cut in 0..9_usize, noise in "(?s).{0,6}") {
        // Without the group, no edit can make the parser ask a resolver.
        let file = FILE.replace("[[lan]]", "       ").replace("group", "#    ");
        let text = [&file[..at], &noise, &file[(at + cut).min(file.len())..]].concat();
        match Config::parse(&text, "") {
            Ok(config) => prop_assert!(!config.nodes().is_empty()),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control), "{}", error),
        }
    }
}

#[test]
fn a_grid_that_one_lost_disk_would_break_is_refused() {
    let grid = |top: &str, rows: &[&str]| {
        let node = |(id, row)| {
            format!("[[node]]\nid = {id}\n{row}\npeer = 'h{id}:1'\nclient = 'h{id}:2'\n")
        };
        let nodes: String = (1..).zip(rows).map(node).collect();
        Config::parse(&format!("name = 'a'\n{top}\n{nodes}"), "")
    };
    let (one, two, learner) = ("row = 1", "row = 2", "role = 'learner'");
    let rows: Vec<_> = grid("", &[one, two, one, two, two, learner])
        .unwrap()
        .nodes()
        .iter()
        .map(|it| it.row())
        .collect();
    assert_eq!(rows, [Some(1), Some(2), Some(1), Some(2), Some(2), None]);
    for (top, rows, cause) in [
        ("", &[one, one, two][..], "node 3 is alone in row 2"),
        ("", &[one, one, one], "all nodes that vote are in row 1"),
        ("", &[one, "", two, two], "node 2 has no `row`"),
        ("", &[one, one, two, two, "role = 'learner'\nrow = 2"], "a learner does not"),
        ("ring_size = 2", &[one, one, two, two], "does not apply to a grid"),
    ] {
        let error = grid(top, rows).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn nothing_has_an_age_limit_unless_the_file_gives_one_with_its_unit() {
    let read = |text: &str| edited("[storage]", text);
    let limits = |config: Config| (config.retention_age(), config.stream_retention());
    assert_eq!(limits(read("[storage]").unwrap()), (None, (None, None)));
    let all = "[streams]\nretention = 'all'\nretention_age = 'all'\n[storage]";
    assert_eq!(limits(read(all).unwrap()), (None, (None, None)));
    let set =
        "[streams]\nretention = '1MiB'\nretention_age = '2h'\n[storage]\nretention_age = '1d'";
    let hours = |hours| Some(std::time::Duration::from_hours(hours));
    assert_eq!(limits(read(set).unwrap()), (hours(24), (hours(2), Some(1 << 20))));
    for age in ["7", "'7'", "'1M'"] {
        let error = read(&format!("[storage]\nretention_age = {age}")).unwrap_err().to_string();
        assert!(error.contains("retention_age") && error.contains("such as \"7d\""), "{error}");
    }
}

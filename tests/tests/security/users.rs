//! Users on the Redis port.

use htring_tests::harness::{Builder, Cluster};
use htring_tests::resp::{Connection, Value};

use crate::{log_in, metric, plain};

pub(crate) fn with_users() -> Builder {
    Cluster::builder()
        .services()
        .user("reader", "read", &[])
        .user("writer", "write", &[])
        .user("app", "write", &["app:*", "*:shared"])
        .user("viewer", "read", &["app:*"])
        .user("ops", "admin", &["app:*"])
}

fn connect(cluster: &Cluster, user: &str) -> Connection {
    log_in(plain(cluster, 1), user)
}

fn is_refused(reply: &Value) -> bool {
    reply.is_error("NOPERM")
}

fn sorted(list: &Value) -> Vec<&str> {
    let mut names: Vec<_> =
        list.items().iter().map(|it| str::from_utf8(it.bytes()).unwrap()).collect();
    names.sort_unstable();
    names
}

#[test]
fn each_user_may_run_what_its_access_and_keys_allow_and_nothing_else() {
    let cluster = with_users().replicas(1).start();
    // The first letters of the users that may run the commands.
    let rules = [
        ("rwavo", "ping; get app:k; mget app:k app:l; xrange app:s - +; xread streams app:s 0"),
        ("rwavo", "watch app:k; unwatch; keys *; scan 0; dbsize; info; role; config get port"),
        ("rwavo", "sentinel masters; acl whoami; client id; client setname me; pubsub channels"),
        ("rwavo", "eval return(1) 0; eval_ro return(1) 1 app:k; script exists a; sort_ro app:l"),
        ("rwa", "get x:shared; pubsub numsub x:shared"),
        ("rw", "get k; mget app:k k; exists k; xread streams app:s s 0 0; xinfo stream s"),
        ("rw", "randomkey; log.read 0; eval return(1) 1 k; object encoding k; pubsub numsub c"),
        ("rw", "watch k; memory usage k; zunion 2 app:z z; sort_ro k"),
        ("wao", "set app:k v; del app:k; xadd app:s * f v; publish app:c m; spublish app:c m"),
        ("wao", "blpop app:l 0.001; script load return(2); sort app:l store app:m; move app:k 1"),
        ("w", "set k v; mset app:k v k v; rename app:k k; copy app:k k; sort app:l store k"),
        ("w", "publish c m; spublish c m; xadd s * f v; blpop app:l l 0.001; log.append r"),
        ("w", "xreadgroup group g c streams s >; lmove app:l l left left; bitop not k app:k"),
        ("o", "client list; client kill id 999; client unblock 999; acl list; acl users"),
        ("o", "config set notify-keyspace-events K; config resetstat; script flush"),
        ("", "flushall; flushdb; swapdb 0 1; slowlog get; slowlog reset"),
    ];
    for user in ["reader", "writer", "app", "viewer", "ops", "default"] {
        let mut redis = connect(&cluster, user);
        assert_eq!(redis.call("acl whoami").bytes(), user.as_bytes());
        for (allowed, commands) in rules {
            let may = user == "default" || allowed.contains(&user[..1]);
            for command in commands.split(';') {
                let reply = redis.call(command);
                assert_eq!(is_refused(&reply), !may, "{user}: {command}: {reply}");
            }
        }
    }
    let mut admin = connect(&cluster, "default");
    let app = "user app on ~app:* &app:* ~*:shared &*:shared +@all -@admin";
    assert_eq!(admin.call("acl list").items()[0].bytes(), app.as_bytes());
    let mut victim = connect(&cluster, "viewer");
    assert!(admin.call("client list").to_string().contains("user=viewer"));
    assert!(admin.call("client kill user viewer").integer() >= Some(1) && victim.is_closed());
}

#[test]
fn a_transaction_with_a_forbidden_command_is_aborted() {
    let cluster = with_users().replicas(1).start();
    let mut app = connect(&cluster, "app");
    for forbidden in ["set k v", "flushall", "client list", "slowlog get", "script flush"] {
        let replies = app.pipeline(&format!("multi; set app:k v; {forbidden}; exec; exists app:k"));
        assert!(is_refused(&replies[2]) && replies[3].is_error("EXECABORT"), "{replies:?}");
        assert_eq!(replies[4], ":0");
    }
    let replies = app.pipeline("multi; set app:k v; eval return(redis.call('get','k')) 0; exec");
    assert!(replies[3].items()[0] == "+OK" && is_refused(&replies[3].items()[1]));
}

#[test]
fn a_script_has_its_callers_rights_on_every_replica_whatever_their_files_say() {
    let mut cluster = with_users().replicas(3).start();
    // Only node 1 still knows the user.
    cluster.change_file(|file| file.without_user("app"));
    [2, 3].into_iter().for_each(|id| cluster.try_reload(id).unwrap());
    let [mut admin, mut app, mut reader] =
        ["default", "app", "reader"].map(|it| connect(&cluster, it));
    admin.call("set secret s");
    let run = |redis: &mut Connection, call: &str| {
        let script = format!("return redis.call({call}) -- long enough to be sent as its hash");
        let [first, again] = [(); 2].map(|()| redis.call_args(&[b"eval", script.as_bytes(), b"0"]));
        assert_eq!(first, again);
        first
    };
    for call in
        ["'get','secret'", "'del','secret'", "'flushall'", "'publish','c','m'", "'randomkey'"]
    {
        assert!(is_refused(&run(&mut app, call)), "{call}");
    }
    assert_eq!(run(&mut app, "'set','app:k','v'"), "+OK");
    assert_eq!(run(&mut app, "'keys','*'"), "*[$'app:k']");
    assert_eq!(run(&mut reader, "'get','secret'"), "$'s'");
    assert!(is_refused(&run(&mut reader, "'del','secret'")));

    // A script that an admin has loaded gains nothing by it.
    let sha = admin.call("script load return(redis.pcall('del','secret'))");
    assert!(is_refused(&app.call_args(&[b"evalsha", sha.bytes(), b"0"])));
    cluster.wait_until_settled();
    for id in cluster.ids() {
        let mut local = log_in(plain(&cluster, id), "default");
        assert_eq!(local.pipeline("readonly; exists secret app:k")[1], ":2");
    }
}

#[test]
fn the_names_of_other_keys_are_neither_listed_nor_looked_up() {
    let cluster = with_users().replicas(1).shards(2).start();
    let [mut admin, mut app] = ["default", "app"].map(|user| connect(&cluster, user));
    admin.pipeline("set a 1; set b 1; set app:1 1; set app:2 1; set x:shared 1");
    let own = ["app:1", "app:2", "x:shared"];
    assert_eq!(sorted(&app.call("keys *")), own);
    let pages = [0, 1].map(|cursor| app.call(&format!("scan {cursor} count 100")));
    let mut scanned: Vec<_> = pages.iter().flat_map(|page| sorted(&page.items()[1])).collect();
    scanned.sort_unstable();
    assert_eq!(scanned, own);

    admin.pipeline("rpush app:{t}l 1; set {t}w1 secret; set app:{t}w1 own");
    for options in ["by {t}w* alpha", "get {t}w*", "get {t}w* store app:{t}copy"] {
        assert!(is_refused(&app.call(&format!("sort app:{{t}}l {options}"))), "{options}");
    }
    assert_eq!(app.call("sort app:{t}l get app:{t}w*"), "*[$'own']");
}

#[test]
fn channels_and_keyspace_events_follow_the_patterns() {
    let cluster = with_users().user("odd", "read", &["*e*"]).replicas(1).start();
    let [mut admin, mut other, mut app, mut odd] =
        ["default", "default", "app", "odd"].map(|user| connect(&cluster, user));
    admin.call("config set notify-keyspace-events KEA");
    other.call("subscribe news");
    for command in [
        "subscribe app:c news",
        "ssubscribe news",
        "psubscribe *",
        "psubscribe ap*",
        "subscribe __keyevent@0__:set",
        "subscribe __keyspace@0__:k",
        "psubscribe __keyspace@0__:*",
    ] {
        assert!(is_refused(&app.call(command)), "{command}");
    }
    assert_eq!(app.call("pubsub channels"), "*[]");
    for command in
        ["subscribe +switch-master", "psubscribe app:c*", "psubscribe __keyspace@*__:app:*"]
    {
        assert_eq!(app.call(command).items().len(), 3, "{command}");
    }
    // This pattern matches the name of every channel of events.
    odd.call("psubscribe *e*");

    admin.pipeline("set k v; set app:k v; publish app:c m; publish here m");
    let channel = |redis: &mut Connection| redis.receive().unwrap().items()[2].clone();
    assert!(channel(&mut app) == "$'__keyspace@0__:app:k'" && channel(&mut app) == "$'app:c'");
    assert_eq!(channel(&mut odd), "$'here'");
}

#[test]
fn a_later_login_or_reset_in_a_pipeline_does_not_count_for_what_came_before() {
    let cluster = with_users().replicas(1).start();
    let (steal, writer) =
        ("eval return(redis.call('set','k','v')) 0", Builder::password_of("writer"));
    for next in
        ["reset".into(), format!("auth writer {writer}"), format!("hello 2 auth writer {writer}")]
    {
        let replies = connect(&cluster, "app").pipeline(&format!("{steal}; {next}; {steal}"));
        assert!(is_refused(&replies[0]) && !is_refused(&replies[2]), "{replies:?}");
    }
    let reader = Builder::password_of("reader");
    let replies =
        connect(&cluster, "writer").pipeline(&format!("set k v; auth reader {reader}; set k v"));
    assert!(replies[0] == "+OK" && is_refused(&replies[2]));
}

#[test]
fn failed_logins_are_all_counted_and_few_are_logged() {
    let cluster = with_users().replicas(1).start();
    let wrong = |mut redis: Connection, command: &str, times| {
        (0..times).for_each(|_| assert!(redis.call(command).is_error("WRONGPASS")));
        redis
    };
    wrong(plain(&cluster, 1), "auth my-password-by-mistake x", 5);
    wrong(plain(&cluster, 1), &format!("auth app {}", Builder::password_of("writer")), 5);
    // One that has logged in gets no more guesses than a stranger.
    assert!(wrong(connect(&cluster, "reader"), "auth ops guess", 10).is_closed());
    cluster.put("app.pw", "wrong");
    cluster.run("append --user app", b"x").assert_fails(2, &["the user or its password is wrong"]);

    assert_eq!(metric(&cluster, 1, "htring_failed_logins_total"), 21.0);
    let line = "a login as an unknown user from 127.";
    cluster.wait_until("the first to be logged", || cluster.log(1).contains(line));
    let log = cluster.log(1);
    assert!(log.matches("a login as").count() < 4 && !log.contains("by-mistake"), "{log}");
}

#[test]
fn with_users_and_no_password_file_nobody_is_let_in_without_a_login() {
    let mut cluster = with_users().user("root", "admin", &[]).replicas(1).prepare();
    let text = std::fs::read_to_string(cluster.file()).unwrap();
    let text = text.replace("password_file = \"clients.pw\"\n", "");
    cluster.put("cluster.toml", text.replace("\"admin\"", "\"write\""));
    cluster.start(1);
    cluster.wait_for_exit(1).assert_fails(2, &["no user has all rights"]);

    cluster.put("cluster.toml", text);
    cluster.start(1);
    cluster.wait_until("the node", || cluster.run("append --user root", b"x").status.success());
    let replies = plain(&cluster, 1).pipeline("get k; auth default x; auth x");
    assert!(
        replies[0].is_error("NOAUTH") && replies[1..].iter().all(|it| it.is_error("WRONGPASS"))
    );
}

#[test]
fn no_client_can_pose_as_the_sentinel() {
    let cluster = with_users().replicas(1).start();
    let [mut victim, mut listener, mut writer] =
        ["reader", "writer", "writer"].map(|it| connect(&cluster, it));
    victim.call("subscribe +switch-master");
    victim.call("subscribe news");
    listener.call("psubscribe *");
    writer.pipeline("publish +switch-master forged; publish news real");
    assert_eq!(victim.receive().unwrap().items()[2], "$'real'");
}

#[test]
fn a_readers_subscriptions_cannot_fill_the_store() {
    let cluster = with_users().replicas(1).set("redis", "max_memory", "64KiB").start();
    let mut readers = [(); 5].map(|()| connect(&cluster, "viewer"));
    let subscribe =
        |redis: &mut Connection, bytes| redis.call(&format!("subscribe app:{}", "c".repeat(bytes)));
    assert!(subscribe(&mut readers[0], 100_000).is_error("ERR"));
    let refused = readers.each_mut().map(|redis| subscribe(redis, 1000).is_error("OOM"));
    assert_eq!(refused, [false, false, false, true, true]);
    assert!(!subscribe(&mut connect(&cluster, "app"), 1000).is_error("OOM"));
    readers[0].call("unsubscribe");
    assert!(!subscribe(&mut readers[4], 1000).is_error("OOM"));
}

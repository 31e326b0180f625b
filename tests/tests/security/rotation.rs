//! Passwords, certificates and the secret change under load, and no request fails.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use htring_io::Client;
use htring_tests::harness::{Authority, Builder, Cluster, Load, PATIENCE, isolated, wait_until};
use htring_tests::resp::Connection;

use crate::users::with_users;
use crate::{log_in, metric, plain, redis_address, total};

fn assert_flawless(load: Load, cluster: &Cluster) {
    let history = load.finish();
    assert_eq!(history.failures().next(), None);
    history.check(cluster);
}

/// Makes new connections to each node in turn while `steps` run, each of which must be able to
/// write. `steps` is given a function that waits for some on every node.
fn reconnecting(connect: impl Fn(u32) -> Connection + Sync, steps: impl FnOnce(&dyn Fn())) {
    let (count, is_over, began) = (AtomicU64::new(0), AtomicBool::new(false), Instant::now());
    thread::scope(|scope| {
        let clients = scope.spawn(|| {
            while !is_over.load(SeqCst) && began.elapsed() < PATIENCE {
                let done = count.load(SeqCst);
                let reply = connect(done as u32 % 3 + 1).call("incr n");
                assert_eq!(reply.integer(), Some(done as i64 + 1), "{reply}");
                count.fetch_add(1, SeqCst);
            }
        });
        steps(&|| {
            let goal = count.load(SeqCst) + 7;
            wait_until("new connections", || count.load(SeqCst) >= goal || clients.is_finished());
        });
        is_over.store(true, SeqCst);
    });
}

/// Node 3 has no state machine, and so logs in to the others itself.
fn three_nodes() -> Builder {
    Cluster::builder().replicas(2).acceptors(1).services().secure()
}

#[test]
fn a_password_is_rotated_under_load() {
    let mut cluster = three_nodes().start();
    let (load, idle) = (cluster.load().patient().start(), cluster.client());
    let addresses = [1, 2, 3].map(|id| redis_address(&cluster, id));
    let (password, mut lasting) =
        (Mutex::new(Builder::PASSWORD), log_in(plain(&cluster, 1), "default"));
    let connect = |id| {
        let mut redis = Connection::open(addresses[id as usize - 1]).unwrap();
        assert_eq!(redis.call_args(&[b"auth", password.lock().unwrap().as_bytes()]), "+OK");
        redis
    };
    reconnecting(connect, |wait| {
        cluster.put("new.pw", "new");
        for files in [&["new.pw", "clients.pw"][..], &["new.pw"]] {
            cluster.change_file(|file| file.set("", "password_file", files));
            cluster.reload_each(|| {
                wait();
                // It tries each password of its file on a node that may know only one.
                assert!(cluster.client().status().nodes.iter().all(|node| node.up));
            });
            *password.lock().unwrap() = "new";
        }
    });
    assert!(
        plain(&cluster, 1)
            .call_args(&[b"auth", Builder::PASSWORD.as_bytes()])
            .is_error("WRONGPASS")
    );
    assert_eq!(lasting.call("ping"), "+PONG");

    // Clients from before the rotation, a node's own among them, now have to connect again.
    for id in [1, 2] {
        cluster.stop(id);
        cluster.start(id);
        cluster.wait_until_serving();
        load.wait_for_progress();
        assert_eq!(connect(3).call("set k v"), "+OK");
    }
    assert!(idle.status().nodes.iter().all(|node| node.up));
    assert_flawless(load, &cluster);
}

#[test]
fn the_certificates_and_their_authority_are_rotated_under_load() {
    let mut cluster = three_nodes().tls().set("tls", "client_certs", "optional").start();
    let (load, new) = (cluster.load().patient().start(), Authority::default());
    let [old_root, new_root] = [cluster.authority(), &new].map(|it| it.own().certificate);
    let addresses = [1, 2, 3].map(|id| redis_address(&cluster, id));
    let [trusts_old, trusts_new] = [cluster.authority(), &new].map(|it| it.client(None));
    let connect = |id| {
        let open = |tls| Connection::open_tls(addresses[id as usize - 1], tls);
        log_in(open(&trusts_old).or_else(|_| open(&trusts_new)).unwrap(), "default")
    };
    let mut lasting = connect(1);
    reconnecting(connect, |wait| {
        cluster.put("ca.crt", old_root + &new_root);
        cluster.reload_each(wait);
        cluster.install(&new.issue(&cluster.hosts()));
        cluster.reload_each(wait);
        cluster.put("ca.crt", &new_root);
        cluster.reload_each(wait);
    });
    assert!(addresses.iter().all(|&address| Connection::open_tls(address, &trusts_old).is_err()));
    assert_eq!(lasting.call("ping"), "+PONG");

    for id in [1, 2] {
        cluster.stop(id);
        cluster.start(id);
        cluster.wait_until_serving();
        load.wait_for_progress();
        assert_eq!(connect(3).call("set k v"), "+OK");
    }
    assert_flawless(load, &cluster);
}

/// `check` runs once all nodes have only the new secret.
fn rotates_the_secret(builder: Builder, check: impl FnOnce(&Cluster, &Load)) {
    let mut cluster = builder.replicas(3).learners(1).services().secure().start();
    let load = cluster.load().bursts(4, 2000).patient().start();
    load.wait_for_progress();
    cluster.put("new.key", [7; 32]);
    for files in [&["new.key", "cluster.key"][..], &["new.key"]] {
        cluster.change_file(|file| file.set("", "secret_file", files));
        // Node 4 is left behind, as one would be that has been taken out of service.
        for id in 1..=3 {
            cluster.try_reload(id).unwrap();
            load.wait_for_records(100);
        }
    }
    check(&cluster, &load);
    // A leader may make way for a nearer node, but no voter may be taken for dead.
    let logs = [1, 2, 3].map(|id| cluster.log(id)).concat();
    assert!(!(1..=3).any(|id| logs.contains(&format!("node {id} is unreachable"))));

    cluster.wait_until("node 4 to be shut out", || cluster.log(4).contains("its secret is not"));
    let delivered = |id| cluster.wait_for_view(id, 0, |_| true).delivered;
    cluster.wait_until("node 4 to hear no more", || {
        let before = delivered(4);
        load.wait_for_records(400);
        delivered(4) == before
    });
    cluster.try_reload(4).unwrap();
    cluster.wait_until_serving();
    assert_flawless(load, &cluster);
}

#[test]
fn the_secret_is_rotated_under_load_and_shuts_out_a_node_that_has_only_the_old_one() {
    rotates_the_secret(Cluster::builder(), |_, _| {});
}

#[test]
#[ignore = "needs iproute2"]
fn the_secret_is_rotated_under_load_over_multicast() {
    isolated(|| {
        rotates_the_secret(Cluster::builder().lans(1), |cluster, load| {
            let unreadable = |id| {
                metric(
                    cluster,
                    id,
                    "htring_datagrams_dropped_total{shard=\"0\",cause=\"unauthentic\"",
                )
            };
            // The new keys are in use once node 4 cannot read them, and the others always can.
            cluster.wait_until("new keys", || unreadable(4) > 0.0);
            let received = metric(cluster, 2, "htring_multicast_received_bytes_total");
            load.wait_for_records(400);
            assert!(metric(cluster, 2, "htring_multicast_received_bytes_total") > received);
            assert_eq!([1, 2, 3].map(unreadable), [0.0; 3]);
        });
    });
}

#[test]
fn a_reload_closes_the_connections_of_a_user_that_is_removed_or_loses_a_right() {
    let mut cluster = with_users().replicas(1).start();
    let connect = |cluster: &Cluster, user| log_in(plain(cluster, 1), user);
    let [mut blocked, mut subscribed, mut narrowed, mut widened, mut untouched] =
        ["writer", "writer", "app", "viewer", "reader"].map(|user| connect(&cluster, user));
    blocked.send("blpop list 0\r\n").unwrap();
    subscribed.call("subscribe news");
    let native = Client::builder(cluster.config()).user("writer").connect().unwrap();
    native.append(0, b"before").wait().unwrap();
    let clients = metric(&cluster, 1, "htring_clients{");

    cluster.change_file(|file| {
        let file = file.without_user("writer").user("app", "write", &["app:*"]);
        file.user("viewer", "write", &[]).user("new", "read", &[])
    });
    cluster.try_reload(1).unwrap();
    assert!(blocked.is_closed() && subscribed.is_closed() && narrowed.is_closed());
    cluster
        .wait_until("the native client to go", || metric(&cluster, 1, "htring_clients{") < clients);
    assert!(native.append(0, b"after").wait().unwrap_err().to_string().contains("is wrong"));

    assert_eq!(widened.call("set k v"), "+OK");
    assert!(untouched.call("get k") == "$'v'" && connect(&cluster, "new").call("get k") == "$'v'");
    assert!(connect(&cluster, "app").call("get x:shared").is_error("NOPERM"));
}

#[test]
fn a_first_password_closes_the_connections_that_came_without_one() {
    let mut cluster = Cluster::builder().replicas(1).services().start();
    let mut anonymous = plain(&cluster, 1);
    assert_eq!(anonymous.call("acl whoami"), "$'default'");
    cluster.change_file(|file| file.set("", "password_file", "clients.pw"));
    cluster.try_reload(1).unwrap();
    assert!(anonymous.is_closed() && plain(&cluster, 1).call("ping").is_error("NOAUTH"));
}

#[test]
fn a_bad_file_changes_nothing_and_says_why() {
    let cluster = with_users().replicas(1).start();
    let mut reader = log_in(plain(&cluster, 1), "reader");
    // Each of the files below would also remove that user.
    let good = std::fs::read_to_string(cluster.file()).unwrap().replace("\"reader\"", "\"other\"");
    cluster.put("empty.pw", "\n");
    let cases = [
        ("access = \"write\"", "acess = \"write\"", "did you mean `access`?"),
        ("app.pw", "missing.pw", "missing.pw\" cannot be read"),
        ("app.pw", "empty.pw", "empty.pw\" is empty"),
        ("app.pw", "/dev/null", "is not a plain file"),
        ("cluster.key", "app.pw", "and needs 32"),
        ("secret_file = \"cluster.key\"", "", "needs a restart"),
        ("name = \"test\"", "name = \"another\"", "is for the cluster \"another\""),
        ("[storage]", "[tls]\nca_file = 'ca.crt'\n[storage]", "add `cert_file` and `key_file`"),
    ];
    for (from, to, cause) in cases {
        cluster.put("cluster.toml", good.replace(from, to));
        let error = cluster.try_reload(1).unwrap_err();
        assert!(error.contains(cause), "{error}");
        log_in(plain(&cluster, 1), "reader");
    }
    assert_eq!(reader.call("ping"), "+PONG");
    cluster.put("cluster.toml", good);
    cluster.try_reload(1).unwrap();
    assert!(reader.is_closed());
    assert_eq!(total(&cluster, "htring_failed_reloads_total"), cases.len() as f64);
}

#[test]
fn a_reset_behind_a_stalled_pipeline_does_not_outlive_its_user() {
    let mut cluster = with_users().replicas(1).start();
    let [mut app, mut admin] = ["app", "default"].map(|user| log_in(plain(&cluster, 1), user));
    app.call_args(&[b"set", b"app:big", &vec![0; 4 << 20]]);
    app.send("get app:big\r\n".repeat(20) + "set app:late 1\r\nreset\r\n").unwrap();
    app.receive().unwrap();
    cluster.change_file(|file| file.without_user("app"));
    cluster.try_reload(1).unwrap();
    cluster.wait_until("it to be closed", || {
        admin.call("client list").to_string().matches("id=").count() == 1
    });
    assert_eq!(admin.call("exists app:late"), ":0");
}

#[test]
fn a_reload_leaves_tls_only_by_way_of_allowed() {
    let mut cluster = Cluster::builder().replicas(1).secure().prepare();
    let without = std::fs::read_to_string(cluster.file()).unwrap();
    cluster.change_file(Builder::tls);
    cluster.start(1);
    cluster.wait_until_serving();
    cluster.put("cluster.toml", &without);
    assert!(cluster.try_reload(1).unwrap_err().contains("[tls] is missing"));
    cluster.change_file(|file| file.set("tls", "mode", "allowed"));
    cluster.try_reload(1).unwrap();
    cluster.put("cluster.toml", &without);
    cluster.try_reload(1).unwrap();
}

#[test]
#[ignore = "needs iproute2"]
fn the_secret_is_not_reloaded_while_multicast_depends_on_it() {
    isolated(|| {
        // A cluster that has not formed is at level 1.
        let mut cluster = Cluster::builder().replicas(2).lans(1).prepare();
        cluster.start(1);
        cluster.wait_for_view(1, 0, |_| true);
        cluster.put("new.key", [7; 32]);
        cluster.change_file(|file| file.set("", "secret_file", ["new.key", "cluster.key"]));
        assert!(cluster.try_reload(1).unwrap_err().contains("below feature level 2"));
    });
}

#[test]
fn a_node_keeps_its_login_when_a_reload_adds_an_admin_that_the_others_lack() {
    let mut cluster =
        Cluster::builder().replicas(1).acceptors(1).services().user("root", "admin", &[]).prepare();
    let with_default = std::fs::read_to_string(cluster.file()).unwrap();
    cluster.put("cluster.toml", with_default.replace("password_file = \"clients.pw\"\n", ""));
    cluster.start_all();
    cluster.wait_until("the cluster", || cluster.run("append", b"x").status.success());
    cluster.put("cluster.toml", with_default);
    cluster.try_reload(2).unwrap();
    cluster.stop(1);
    cluster.put(
        "cluster.toml",
        std::fs::read_to_string(cluster.file())
            .unwrap()
            .replace("password_file = \"clients.pw\"\n", ""),
    );
    cluster.start(1);
    let mut redis = log_in(plain(&cluster, 2), "default");
    let reply = cluster.wait_for("a leader", || {
        Some(redis.call("set k v")).filter(|it| !it.is_error("CLUSTERDOWN"))
    });
    assert_eq!(reply, "+OK");
}

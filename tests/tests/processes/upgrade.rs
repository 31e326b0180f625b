//! A cluster of the first release is upgraded, one node at a time.

use std::path::PathBuf;

use htring_tests::harness::{Builder, Cluster, Process, isolated};
use htring_tests::resp::Connection;

use crate::support::redis;

/// `.ci/run` builds it from the released commit.
fn first_release() -> PathBuf {
    let path = std::env::var_os("HTRING_FIRST_RELEASE");
    path.expect("HTRING_FIRST_RELEASE names the binary of release 0.1.0").into()
}

fn level(cluster: &Cluster, id: u32) -> u32 {
    cluster.wait_for_view(id, 0, |_| true).feature_level
}

fn upgrades_under_load(builder: Builder) {
    let builder = builder.replicas(3).learners(1).services();
    let (mut cluster, old) = (builder.segment_size("128KiB").prepare(), first_release());
    cluster.ids().into_iter().for_each(|id| cluster.start_program(id, &old));
    cluster.wait_until_serving();
    let load = cluster.load().bursts(4, 1000).patient().start();
    redis(&cluster, 1, &["SET", "lease", "held", "EX", "9000"]);

    for id in cluster.ids() {
        load.wait_for_records(200);
        assert!(cluster.ids().into_iter().all(|id| level(&cluster, id) == 1));
        cluster.stop(id);
        cluster.start(id);
        cluster.wait_until_serving();
        redis(&cluster, id, &["SET", &format!("key{id}"), "value"]);
        if id < 4 {
            let address = cluster.config().node(id).unwrap().redis().unwrap().resolve().unwrap();
            let mut port = Connection::open(address).unwrap();
            assert_eq!(port.call_args(&[b"auth", b"default", Builder::PASSWORD.as_bytes()]), "+OK");
            let refusal = cluster.wait_for("an answer from the store", || {
                Some(port.call("lpush list early")).filter(|reply| reply.is_error("ERR"))
            });
            assert!(refusal.to_string().contains("needs feature level 2"), "{refusal}");
        }
        if id == 1 {
            // An old node can still be rebuilt, from the files of old and new ones.
            cluster.kill(2);
            cluster.wipe(2);
            cluster.start_program(2, &old);
            cluster.wait_until_serving();
        }
        if id == 3 {
            cluster.wait_until("status to name the last old node", || {
                cluster.run("status", b"").text().contains("upgrade node 4")
            });
        }
    }
    cluster
        .ids()
        .into_iter()
        .for_each(|id| _ = cluster.wait_for_view(id, 0, |it| it.feature_level == 2));
    assert!(cluster.run("status", b"").text().contains("feature level 2"));
    assert_eq!(redis(&cluster, 1, &["LPUSH", "list", "late"]), ":1");
    load.wait_for_progress();

    // The old release opens the files no more, and is not let in without them.
    cluster.stop(4);
    cluster.start_program(4, &old);
    cluster.wait_for_exit(4).assert_fails(1, &["version 2"]);
    cluster.wipe(4);
    cluster.start_program(4, &old);
    cluster.wait_until("it to be refused", || cluster.log(4).contains("upgrade the older one"));
    assert_eq!(cluster.view(4, 0).unwrap().delivered, 0);
    cluster.stop(4);
    cluster.start(4);

    let history = load.finish();
    assert_eq!(history.failures().next(), None);
    history.check(&cluster);
    for id in cluster.ids() {
        assert_eq!(redis(&cluster, id, &["EXISTS", "lease", "key1", "key2", "key3", "key4"]), ":5");
    }
}

#[test]
#[ignore = "needs HTRING_FIRST_RELEASE"]
fn the_first_release_is_upgraded_node_by_node_under_load() {
    upgrades_under_load(Cluster::builder());
}

#[test]
#[ignore = "needs HTRING_FIRST_RELEASE, iproute2 and nftables"]
fn the_first_release_is_upgraded_node_by_node_over_multicast() {
    isolated(|| upgrades_under_load(Cluster::builder().lans(1)));
}

#[test]
#[ignore = "needs HTRING_FIRST_RELEASE"]
fn an_import_is_refused_until_the_cluster_is_upgraded() {
    let mut cluster = Cluster::builder().replicas(1).prepare();
    cluster.start_program(1, &first_release());
    cluster.wait_until_serving();
    let import = |cluster: &Cluster| {
        let mut command = cluster.command("import");
        command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/rdb/redis-7.0.rdb"));
        Process::run(command, b"")
    };
    import(&cluster).assert_fails(1, &["feature level 1", "needs 2"]);
    cluster.stop(1);
    cluster.start(1);
    cluster.wait_until("the level to rise", || level(&cluster, 1) > 1);
    assert!(import(&cluster).text().starts_with("imported 27 keys"));
}

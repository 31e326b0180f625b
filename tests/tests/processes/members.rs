//! Nodes are added, removed and made to lead under load.

use htring_io::Role;
use htring_tests::harness::{Cluster, Process};

use crate::support::{dawdle, dice};

fn acceptors(cluster: &Cluster, id: u32) -> [Vec<u32>; 2] {
    [0, 1].map(|shard| cluster.view(id, shard).unwrap().acceptors)
}

#[test]
fn every_node_is_replaced_by_a_new_one_under_load() {
    let mut cluster = Cluster::builder().replicas(3).shards(2).start();
    let mut histories = Vec::new();
    for old in [1, 2, 3] {
        let new = cluster.add_to_file(Role::Replica);
        let load = cluster.load().patient().start();
        load.wait_for_progress();
        cluster.start(new);
        let said = cluster.run(&format!("member add {new} --wait --timeout 60s"), b"").text();
        assert_eq!(said, format!("node {new} votes in every shard\n"));
        load.wait_for_progress();
        let said = cluster.run(&format!("member remove {old} --timeout 60s"), b"").text();
        assert!(said.starts_with(&format!("removed node {old}")), "{said}");
        load.wait_for_progress();
        cluster.kill(old);
        cluster.remove_from_file(old);
        load.wait_for_progress();
        histories.push(load.finish());
    }
    cluster.kill_all();
    cluster.start_all();
    for history in histories {
        assert_eq!(history.failures().next(), None);
        history.check(&cluster);
    }
    assert_eq!(acceptors(&cluster, 4), [[4, 5, 6]; 2]);
}

#[test]
fn a_change_that_is_interrupted_is_finished_by_asking_again() {
    let (mut cluster, mut dice) = (Cluster::builder().replicas(3).shards(2).start(), dice());
    let load = cluster.load().start();
    let id = cluster.add_to_file(Role::Replica);
    cluster.start(id);
    for (change, expected) in [("add 4 --wait", vec![1, 2, 3, 4]), ("remove 2", vec![1, 3, 4])] {
        let args = format!("member {change} --timeout 60s");
        let interrupted = Process::start(cluster.command(&args));
        dawdle(&mut dice, 30);
        cluster.kill_all();
        drop(interrupted);
        cluster.start_all();
        load.wait_for_progress();
        cluster.wait_until("the command to succeed", || cluster.run(&args, b"").status.success());
        cluster.wait_until("both shards to change", || {
            acceptors(&cluster, 1).iter().all(|it| *it == expected)
        });
    }
    cluster.kill(2);
    load.wait_for_progress();
    load.finish().check(&cluster);
}

#[test]
fn a_learner_joins_nodes_that_started_before_it_was_in_the_file() {
    let mut cluster = Cluster::builder().replicas(3).shards(2).start();
    let id = cluster.add_to_file(Role::Learner);
    cluster.start(id);
    let load = cluster.load().through(&[1, id]).patient().start();
    load.wait_for_progress();
    load.finish().check(&cluster);
    assert_eq!(acceptors(&cluster, id), [[1, 2, 3]; 2]);
}

#[test]
fn a_node_that_is_added_and_never_started_costs_no_quorum() {
    let mut cluster = Cluster::builder().replicas(3).start();
    let id = cluster.add_to_file(Role::Replica);
    assert!(cluster.run("member add 4 --timeout 60s", b"").text().contains("once it runs"));
    cluster.kill(1);
    cluster.run("append --timeout 60s", b"a\n").bytes();
    cluster.wait_for_view(2, 0, |view| view.joining == [id]);
    cluster.run("member remove 4 --timeout 60s", b"").bytes();
    cluster.wait_for_view(2, 0, |view| view.joining.is_empty());
}

#[test]
fn a_removal_that_would_stop_the_cluster_is_refused() {
    let mut cluster = Cluster::builder().replicas(3).start();
    cluster.kill(3);
    cluster.wait_until_settled();
    cluster.run("member remove 2", b"").assert_fails(1, &["only 1 of the remaining acceptors"]);
    assert!(cluster.run("member remove 9 --timeout 60s", b"").text().contains("nothing changed"));
    for id in [3, 2] {
        cluster.run(&format!("member remove {id} --timeout 60s"), b"").bytes();
    }
    cluster.kill(2);
    cluster.run("member remove 1 --timeout 60s", b"").assert_fails(1, &["last acceptor"]);
    cluster.run("append --timeout 60s", b"a\n").bytes();
}

#[test]
fn leadership_moves_under_load_to_the_node_that_is_named_and_spreads_again() {
    let mut cluster = Cluster::builder().replicas(3).learners(1).shards(2).start();
    let leaders = |cluster: &Cluster| [0, 1].map(|shard| cluster.leader(shard));
    let load = cluster.load().patient().start();
    for id in [3, 1, 2] {
        load.wait_for_progress();
        // Under load a node can be behind for a moment, and is then refused.
        let said = cluster.wait_for("the node to be fit", || {
            let ended = cluster.run(&format!("leader {id} --timeout 60s"), b"");
            (!ended.stderr.contains("catching up")).then(|| ended.text())
        });
        assert!(said.starts_with(&format!("node {id} leads every shard")), "{said}");
        cluster.wait_until("all to follow", || leaders(&cluster) == [id; 2]);
    }
    assert!(cluster.run("status", b"").text().contains("2 preferred"));
    cluster.kill(2);
    load.wait_for_progress();
    cluster.start(2);
    let history = load.finish();
    cluster.wait_until("node 2 to lead again", || leaders(&cluster) == [2; 2]);
    assert_eq!(history.failures().next(), None);
    history.check(&cluster);

    cluster.run("leader 4", b"").assert_fails(1, &["node 4 cannot lead: it has no vote"]);
    cluster.run("leader auto --timeout 60s", b"").text();
    cluster.wait_until("the leaders to spread", || leaders(&cluster) == [1, 2]);
}

//! The feature level: when it rises, and what becomes of a node that lacks it.

use htring_core::interface::Halt;
use htring_core::membership::{Change, Level};
use htring_core::types::SessionId;
use htring_core::wire::batch::{Label, Operation};
use htring_core::wire::client::{Outcome, Response};

use crate::cluster::{Cluster, OPERATOR, all};

fn run_release(cluster: &mut Cluster, id: u32, level: Level) {
    cluster.host(id).level = level;
    cluster.restart(id);
    cluster.run(3000, all);
}

fn levels(cluster: &Cluster) -> Vec<u16> {
    cluster.ids().map(|id| cluster.node(id).replica.level().0).collect()
}

#[test]
fn a_new_cluster_forms_at_the_level_of_its_oldest_node() {
    assert_eq!(levels(&Cluster::of(3)), [Level::LATEST.0; 3]);
    let mut cluster = Cluster::blank(3, 3, None);
    cluster.host(3).level = Level::FIRST;
    cluster.wipe(3);
    cluster.run(3000, all);
    assert_eq!(levels(&cluster), [1; 3]);
}

#[test]
fn the_level_rises_once_the_last_node_is_upgraded_even_if_that_is_a_learner() {
    let mut cluster = Cluster::released(Level::FIRST, 3, 3, None).formed();
    cluster.wipe(4);
    for id in 1..=4 {
        assert_eq!(levels(&cluster), [1; 4]);
        run_release(&mut cluster, id, Level(2));
    }
    assert_eq!(levels(&cluster), [2; 4]);
}

#[test]
fn an_acceptor_that_is_away_holds_the_level_back() {
    let mut cluster = Cluster::released(Level::FIRST, 3, 3, None).formed();
    for id in [1, 2] {
        cluster.host(id).level = Level(2);
        cluster.restart(id);
    }
    cluster.run(5000, |hop| !hop.touches(3));
    assert_eq!(levels(&cluster), [1; 3]);
    assert!(cluster.warns(cluster.leader(1).unwrap(), "start node 3"));
}

#[test]
fn a_feature_of_the_next_level_is_refused_with_the_nodes_to_upgrade() {
    let mut cluster = Cluster::released(Level::FIRST, 3, 3, None).formed();
    cluster.skew_micros = 60_000_000;
    cluster.run(10, all);
    cluster.write(1, "a");
    cluster.run(10, all);
    cluster.skew_micros = 0;
    run_release(&mut cluster, 2, Level(2));
    cluster.change(2, Change::AlignClock);
    cluster.run(100, all);
    let Some(Response::Failed(failed)) = cluster.response(OPERATOR) else { panic!("not refused") };
    assert_eq!(failed.reason, "the cluster is at feature level 1, not 2; upgrade nodes 1, 3");
}

#[test]
fn a_node_that_is_too_old_applies_nothing_of_the_level_that_it_lacks() {
    let mut cluster = Cluster::of(3);
    run_release(&mut cluster, 3, Level::FIRST);
    assert_eq!(cluster.node(3).halt, Some(Halt::TooOld(Level::LATEST)));

    cluster.wipe(3);
    cluster.run(1000, all);
    assert_eq!(cluster.node(3).halt, Some(Halt::TooOld(Level::LATEST)));
    assert_eq!(cluster.node(3).entries().count(), 0);
}

#[test]
fn a_salt_makes_a_session_private_from_level_2_on() {
    let open = |cluster: &mut Cluster, salt| {
        let session = SessionId(salt);
        let label = Label { operation: Operation::Open, session, sequence: 0, floor: 0 };
        let open = cluster.submit(1, label, &[]);
        cluster.run(300, all);
        let Some(Outcome::Opened(session)) = cluster.outcome(open) else { panic!("no session") };
        session
    };
    assert!(!open(&mut Cluster::released(Level::FIRST, 3, 3, None).formed(), 7).is_private());
    let mut cluster = Cluster::of(3);
    let [plain, one, two] = [0, 1 << 60, 1 << 61].map(|salt| open(&mut cluster, salt));
    assert!(!plain.is_private() && one.is_private() && two.is_private());
    assert!(one.0.abs_diff(two.0) > 1 << 59);
}

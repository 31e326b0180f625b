//! An operator names the node that should lead.

use htring_core::interface::{Input, Storage};
use htring_core::membership::{Change, Level};
use htring_core::types::NodeId;
use htring_core::wire::client::Response;

use crate::cluster::{Cluster, OPERATOR, all};

/// Asks through node 1, and gives the reason if it is refused.
fn prefer(cluster: &mut Cluster, node: u32) -> Result<(), String> {
    cluster.change(1, Change::PreferLeader { node: NodeId(node) });
    cluster.run(200, all);
    match cluster.response(OPERATOR) {
        Some(Response::Changed(_)) => Ok(()),
        Some(Response::Failed(failed)) => Err(failed.reason.clone()),
        other => panic!("{other:?}"),
    }
}

fn preferred(cluster: &Cluster) -> Option<NodeId> {
    cluster.node(1).replica.membership().unwrap().preferred_leader
}

#[test]
fn the_preferred_node_wins_the_election_of_the_new_epoch_and_loses_no_write() {
    let mut cluster = Cluster::of(3);
    for (node, text) in [(3, "a"), (2, "b"), (1, "c")] {
        let write = cluster.write(2, text);
        assert_eq!(prefer(&mut cluster, node), Ok(()));
        assert_eq!([1, 2, 3].map(|id| cluster.leader(id)), [Some(node); 3]);
        assert!(cluster.reply(write).is_some());
        assert_eq!(cluster.value(3, all).as_deref(), Some(text));
    }
}

#[test]
fn others_lead_while_the_preferred_node_is_away_and_then_make_way() {
    let mut cluster = Cluster::of(3);
    prefer(&mut cluster, 3).unwrap();
    cluster.run(2000, |hop| !hop.touches(3));
    assert_eq!(cluster.leader(1), Some(1));
    cluster.restart(3);
    cluster.run(3000, all);
    assert_eq!(cluster.leader(1), Some(3));
}

#[test]
fn a_disk_that_hovers_at_its_reserve_moves_the_leadership_once() {
    // Node 1 is wanted because an operator has said so, or because leaders spread out.
    for shards in [1, 2] {
        let mut cluster = Cluster::blank(3, 3, None);
        cluster.shards = shards;
        cluster.ids().for_each(|id| cluster.restart(id));
        let mut cluster = cluster.formed();
        if shards == 1 {
            prefer(&mut cluster, 1).unwrap();
        }
        for low in [true, false].repeat(5) {
            cluster.input(1, Input::Storage(Storage { low, complete: true, ..Storage::default() }));
            cluster.run(2000, all);
            assert_eq!(cluster.leader(3), Some(2));
        }
        cluster.run(9000, all);
        assert_eq!(cluster.leader(3), Some(1));
    }
}

#[test]
fn the_preference_outlasts_a_restart_and_outweighs_spreading_until_it_is_dropped() {
    let mut cluster = Cluster::of(3);
    prefer(&mut cluster, 2).unwrap();
    cluster.shards = 2;
    cluster.ids().for_each(|id| cluster.restart(id));
    cluster.run(5000, all);
    assert_eq!(cluster.leader(1), Some(2));
    prefer(&mut cluster, NodeId::NONE.0).unwrap();
    cluster.run(3000, all);
    assert_eq!((cluster.leader(1), preferred(&cluster)), (Some(1), None));
}

#[test]
fn a_node_that_is_removed_is_no_longer_preferred() {
    let mut cluster = Cluster::of(3);
    prefer(&mut cluster, 3).unwrap();
    cluster.remove(1, 3);
    cluster.run(1000, all);
    assert_eq!((cluster.voters(1), preferred(&cluster)), (vec![1, 2], None));
}

#[test]
fn a_node_that_could_not_take_over_is_refused_with_the_reason() {
    let mut cluster = Cluster::of(3);
    let epoch = cluster.epoch(1);
    assert_eq!(prefer(&mut cluster, 7).unwrap_err(), "node 7 cannot lead: it has no vote");
    cluster.input(2, Input::Storage(Storage { low: true, complete: true, ..Storage::default() }));
    cluster.run(2000, |hop| !hop.touches(3));
    cluster.change(1, Change::PreferLeader { node: NodeId(3) });
    cluster.run(10, |hop| !hop.touches(3));
    let Some(Response::Failed(failed)) = cluster.response(OPERATOR) else { panic!("not refused") };
    assert_eq!(failed.reason, "node 3 cannot lead: it is not reachable");
    assert!(prefer(&mut cluster, 2).unwrap_err().ends_with("nearly full"));
    assert_eq!(cluster.epoch(1), epoch);
}

#[test]
fn no_preference_enters_the_log_while_a_node_runs_the_first_release() {
    let mut cluster = Cluster::released(Level::FIRST, 3, 3, None).formed();
    cluster.host(1).level = Level(2);
    cluster.restart(1);
    cluster.run(3000, all);
    assert!(prefer(&mut cluster, 1).unwrap_err().ends_with("not 2; upgrade nodes 2, 3"));
}

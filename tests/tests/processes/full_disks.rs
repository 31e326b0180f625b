//! The way out of a full disk.

use htring_tests::harness::{Cluster, SmallDisk, isolated};
use htring_tests::resp::Connection;

use crate::support::{hasty, redis};

#[test]
#[ignore = "needs iproute2"]
fn a_store_that_has_outgrown_its_disks_can_be_emptied_and_then_takes_writes_again() {
    isolated(|| {
        let mut cluster = Cluster::builder().replicas(3).services().prepare();
        // The store must be larger than the reserve, or emptying it could not make up for the ballast.
        let disks = [1, 2, 3].map(|id| SmallDisk::mount(&cluster.data_dir(id), 160));
        cluster.start_all();
        cluster.wait_until_serving();
        let address = cluster.config().node(1).unwrap().redis().unwrap().resolve().unwrap();
        let mut connection = cluster.wait_for("the Redis port", || Connection::open(address).ok());
        let value = "v".repeat(300_000);
        let mut fill = || {
            let mut set = |key: &u32| connection.call(&format!("SET {key} {value}")).to_string();
            let refused = (0..1000).find(|key| set(key).contains("disk is nearly full"));
            refused.expect("300 MB do not fit")
        };

        for key in 0..fill() {
            redis(&cluster, 2, &["DEL", &key.to_string()]);
        }
        assert_eq!(redis(&cluster, 3, &["SET", "after", "DEL"]), "+OK");

        // This time another program takes what is left.
        fill();
        let _ballast = disks.each_ref().map(|disk| disk.fill_to_within(0));
        assert_eq!(redis(&cluster, 2, &["FLUSHALL"]), "+OK");
        assert_eq!(redis(&cluster, 3, &["SET", "after", "FLUSHALL"]), "+OK");
        cluster.wait_until_settled();
    });
}

#[test]
#[ignore = "needs iproute2"]
fn a_node_without_room_for_a_large_vote_still_promises() {
    isolated(|| {
        let mut cluster = Cluster::builder().replicas(3).prepare();
        let disks = [1, 2, 3].map(|id| SmallDisk::mount(&cluster.data_dir(id), 256));
        cluster.start_all();
        cluster.wait_until_settled();
        let leader = cluster.leader(0);
        let [full, next] = cluster.awake_except(&[leader])[..] else { unreachable!() };
        let ballast = disks[full as usize - 1].fill_to_within(0);
        cluster.client_of(leader).append(0, &vec![0; 4 << 20]).wait().unwrap();

        // The next leader needs the promise of the node that could not vote.
        let logged = cluster.log(next).len();
        cluster.kill(leader);
        cluster.wait_until("an election", || {
            cluster.log(next)[logged..].contains(&format!("node {next} leads"))
        });
        drop(ballast);
        cluster.wait_until("a write", || hasty(&cluster, full).append(0, b"x").wait().is_ok());
    });
}

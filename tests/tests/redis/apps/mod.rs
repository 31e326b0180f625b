//! Applications and clients that find the cluster through Sentinel outlive the node that they use.
//!
//! The scripts are set up as `docs/applications.md` says.

mod driver;

use std::collections::BTreeSet;

use htring_tests::harness::{Cluster, isolated};
use htring_tests::resp::Value;

use self::driver::{Client, FAULTS, Fault, Script};
use crate::connect;

/// The numbers in the reply to `command`.
fn members(cluster: &Cluster, database: u32, command: &str) -> BTreeSet<u64> {
    let mut redis = connect(cluster, cluster.leader(0));
    let reply = redis.pipeline(&format!("select {database}; {command}")).remove(1);
    let number = |item: &Value| str::from_utf8(item.bytes()).unwrap().parse().unwrap();
    reply.items().iter().map(number).collect()
}

/// The script adds each number to a set in database 1.
fn fails_over(line: &'static str, fault: Fault) {
    let mut cluster = fault.cluster();
    let mut client = Client::start(&cluster, line);
    client.suffer(&mut cluster, fault);
    client.finish();
    if let Fault::CutOff = fault {
        cluster.network().heal();
    }
    let stored = members(&cluster, 1, "smembers numbers");
    assert_eq!(&client.acknowledged() - &stored, BTreeSet::new(), "these are lost");
    assert_eq!(members(&cluster, 0, "smembers numbers"), BTreeSet::new());
}

#[test]
#[ignore = "needs redis-py 8"]
fn redis_py_leaves_a_dead_node() {
    fails_over("python3 redis_py_client.py", Fault::Kill);
}

#[test]
#[ignore = "needs redis-py 8, iproute2 and nftables"]
fn redis_py_leaves_a_node_that_is_cut_off() {
    isolated(|| fails_over("python3 redis_py_client.py", Fault::CutOff));
}

#[test]
#[ignore = "needs Node.js, and ioredis on NODE_PATH"]
fn ioredis_leaves_a_dead_node() {
    fails_over("node ioredis_client.js", Fault::Kill);
}

#[test]
#[ignore = "needs Node.js, ioredis on NODE_PATH, iproute2 and nftables"]
fn ioredis_leaves_a_node_that_is_cut_off() {
    isolated(|| fails_over("node ioredis_client.js", Fault::CutOff));
}

#[test]
#[ignore = "needs ruby-redis"]
fn redis_rb_leaves_a_dead_node() {
    fails_over("ruby redis_rb_client.rb", Fault::Kill);
}

#[test]
#[ignore = "needs ruby-redis, iproute2 and nftables"]
fn redis_rb_leaves_a_node_that_is_cut_off() {
    isolated(|| fails_over("ruby redis_rb_client.rb", Fault::CutOff));
}

/// A job queue after its producer and its worker have been through the kills.
///
/// The worker prints `done NUMBER`. Of ten jobs, one is delayed and one fails at first.
struct Queue {
    producer: Client,
    worker: Script,
    cluster: Cluster,
}

impl Queue {
    fn run(producer: &'static str, worker: &'static str) -> Self {
        let mut cluster = Fault::Kill.cluster();
        let worker = Script::start(&cluster, worker);
        let mut producer = Client::start(&cluster, producer);
        producer.advance(&cluster);
        cluster.wait_until("the worker to begin", || {
            worker.assert_runs();
            !worker.numbers("done").is_empty()
        });
        producer.suffer(&mut cluster, Fault::Kill);
        let after_the_kills = producer.advance(&cluster);
        producer.finish();
        let queue = Self { producer, worker, cluster };
        queue.wait_until_undone(|undone| undone.is_disjoint(&after_the_kills));
        queue
    }

    /// Waits until the jobs that were acknowledged and are not done meet a condition.
    fn wait_until_undone(&self, holds: impl Fn(&BTreeSet<u64>) -> bool) {
        let mut undone = self.undone();
        while !holds(&undone) {
            // A slow worker has as long as it needs, if it gets on.
            undone = self.cluster.wait_for(format_args!("the jobs {undone:?}"), || {
                self.worker.assert_runs();
                Some(self.undone()).filter(|now| *now != undone || holds(now))
            });
        }
    }

    fn undone(&self) -> BTreeSet<u64> {
        &self.producer.acknowledged() - &self.worker.numbers("done")
    }
}

#[test]
#[ignore = "needs Node.js, and BullMQ and ioredis on NODE_PATH"]
fn bullmq_does_every_job() {
    Queue::run("node bullmq_app.js produce", "node bullmq_app.js work")
        .wait_until_undone(BTreeSet::is_empty);
}

#[test]
#[ignore = "needs Celery 5.6"]
fn celery_does_every_job_but_those_being_popped() {
    // A worker has one BRPOP under way, however many processes it has.
    Queue::run("python3 celery_app.py", "celery --app celery_app worker --concurrency 2")
        .wait_until_undone(|undone| undone.len() <= FAULTS);
}

#[test]
#[ignore = "needs RQ 3"]
fn rq_does_every_job_or_keeps_it_for_recovery() {
    let queue = Queue::run("python3 rq_app.py", "rq worker --config rq_app --with-scheduler");
    // RQ leaves a job whose BLMOVE went unanswered in this list for over a minute.
    let kept = || members(&queue.cluster, 0, "lrange rq:queue:default:intermediate 0 -1");
    queue.wait_until_undone(|undone| undone.len() <= FAULTS && undone.is_subset(&kept()));
}

#[test]
#[ignore = "needs ruby-sidekiq"]
fn sidekiq_does_every_job_but_those_being_popped() {
    // Each of the two threads pops, and so does the poller of delayed jobs.
    Queue::run("ruby sidekiq_app.rb", "sidekiq --require ./sidekiq_app.rb --concurrency 2")
        .wait_until_undone(|undone| undone.len() <= 3 * FAULTS);
}

fn run_through_kills(line: &'static str) -> Client {
    let mut cluster = Fault::Kill.cluster();
    let mut client = Client::start(&cluster, line);
    client.suffer(&mut cluster, Fault::Kill);
    client.finish();
    client
}

/// Each operation adds one to each counter, and the script ends with `counted VALUE...`.
fn assert_counted(client: &Client) {
    let possible = client.acknowledged().len() as u64..=client.attempted;
    let counts = client.script.reports("counted").remove(0);
    assert!(counts.iter().all(|count| possible.contains(count)), "{counts:?}, not {possible:?}");
}

#[test]
#[ignore = "needs django-redis 7"]
fn django_redis_counts_every_increment() {
    assert_counted(&run_through_kills("python3 django_app.py"));
}

#[test]
#[ignore = "needs limits 5"]
fn limits_counts_every_hit_and_admits_no_more_than_the_limit() {
    assert_counted(&run_through_kills("python3 limits_app.py"));
}

#[test]
#[ignore = "needs redis-py 8"]
fn redis_pys_lock_is_released_and_never_has_two_holders() {
    let client = run_through_kills("python3 lock_app.py");
    let mut holds = client.script.reports("held");
    assert!(!holds.is_empty());
    holds.sort();
    for pair in holds.windows(2) {
        assert!(pair[0][1] <= pair[1][0], "these overlap: {pair:?}");
    }
}

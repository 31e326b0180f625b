//! A stream whose entries tell their numbers, so that any loss or change shows.

use super::Cluster;
use crate::resp::{Connection, Value, encode};

const VALUE_BYTES: usize = 4000;
const PIPELINE: u64 = 25;

/// Entry n has the id `n-0`, from 1 on.
pub struct NumberedStream {
    pub key: &'static str,
    /// How many entries have been acknowledged.
    pub len: u64,
}

fn value(number: u64) -> Vec<u8> {
    let mut value = vec![0; VALUE_BYTES];
    fastrand::Rng::with_seed(number).fill(&mut value);
    value
}

/// Sends commands to a node until it has answered them all.
fn call(cluster: &Cluster, id: u32, commands: &[Vec<u8>]) -> Vec<Value> {
    let node = cluster.config().node(id).expect("the node is in the file");
    let address = node.redis().expect("it has a Redis port").resolve().unwrap();
    cluster.wait_for(format_args!("node {id}'s replies"), || {
        let mut redis = Connection::open(address).ok()?;
        redis.send(commands.concat()).ok()?;
        let is_final = |reply: &Value| !reply.is_error("CLUSTERDOWN") && !reply.is_error("UNKNOWN");
        commands.iter().map(|_| redis.receive().ok().filter(is_final)).collect()
    })
}

impl NumberedStream {
    pub fn new(key: &'static str) -> Self {
        Self { key, len: 0 }
    }

    /// Adds `count` entries through a node. The ids make it harmless to repeat one.
    pub fn add(&mut self, cluster: &Cluster, id: u32, count: u64) {
        let end = self.len + count;
        while self.len < end {
            let add = |number: u64| {
                let id = number.to_string();
                encode(&[b"XADD", self.key.as_bytes(), id.as_bytes(), b"v", &value(number)])
            };
            let commands: Vec<_> = (self.len + 1..=end.min(self.len + PIPELINE)).map(add).collect();
            for reply in call(cluster, id, &commands) {
                let is_repeat = reply.to_string().contains("equal or smaller");
                assert!(is_repeat || !reply.is_error(""), "{reply}");
                self.len += 1;
            }
        }
    }

    /// Reads the whole stream from a node, and returns the number of its first entry.
    pub fn check(&self, cluster: &Cluster, id: u32) -> u64 {
        let (mut first, mut next) = (None, 0);
        loop {
            let read = encode(&["XRANGE", self.key, &next.to_string(), "+", "COUNT", "200"]);
            let reply = call(cluster, id, &[read]).remove(0);
            assert!(!reply.is_error(""), "{reply}");
            if reply.items().is_empty() {
                assert_eq!(next.max(1), self.len + 1, "node {id} lacks the end of the stream");
                return first.unwrap_or(1);
            }
            for entry in reply.items() {
                let number = Self::number_of(entry);
                assert!(
                    *first.get_or_insert(number) == number || number == next,
                    "{next} is missing"
                );
                next = number + 1;
            }
        }
    }

    /// The number of an entry in a reply, whose value must be the right one.
    pub fn number_of(entry: &Value) -> u64 {
        let [id, fields] = entry.items() else { panic!("{entry} is no entry") };
        let number = str::from_utf8(id.bytes()).unwrap().trim_end_matches("-0").parse().unwrap();
        assert!(fields.items()[1].bytes() == value(number), "entry {number} has changed");
        number
    }
}

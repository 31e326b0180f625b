//! The Redis port and the key-value store behind it.

mod apps;
mod blocking;
mod clients;
mod cluster_mode;
mod commands;
mod differential;
mod failover;
mod full_disk;
mod histories;
mod import;
mod limits;
mod one_node;
mod pubsub;
mod readonly;
mod replicas;
mod scripts;
mod stand_in;
mod tools;
mod waiters;
mod workload;

use std::io;
use std::net::SocketAddr;

use htring_kv::{Answer, Header};
use htring_resp::Protocol;
use htring_tests::harness::{Builder, Cluster, wait_for};
use htring_tests::resp::{Connection, Value, kv_commands};

fn address(cluster: &Cluster, id: u32) -> SocketAddr {
    cluster.config().node(id).unwrap().redis().unwrap().resolve().unwrap()
}

/// Connects, and gives the password in case one is needed.
fn try_connect(address: SocketAddr) -> io::Result<Connection> {
    let mut redis = Connection::open(address)?;
    assert_eq!(redis.try_call_args(&[b"auth", b"default", Builder::PASSWORD.as_bytes()])?, "+OK");
    Ok(redis)
}

fn connect(cluster: &Cluster, id: u32) -> Connection {
    wait_for(format_args!("node {id}'s Redis port"), || try_connect(address(cluster, id)).ok())
}

/// Commands between semicolons, as one request for the native client.
fn request(commands: &str) -> Vec<u8> {
    let (reply_bytes, memory_bytes) = (1 << 16, 1 << 30);
    let header =
        Header { protocol: Protocol::Resp2, database: 0, reply_bytes, memory_bytes, seed: [1; 16] };
    [&header.to_bytes()[..], &kv_commands(commands)].concat()
}

/// The replies to such a request.
fn replies(reply: &[u8]) -> Vec<Value> {
    let Answer { done, mut replies, .. } = Answer::parse(reply).unwrap();
    (0..done).map(|_| Value::read(&mut replies).unwrap()).collect()
}

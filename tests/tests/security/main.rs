//! TLS, users, rotations, and what a node tells systemd, all on real processes.

mod certificates;
mod isolation;
mod native;
mod rotation;
mod systemd;
mod tls;
mod tools;
mod users;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use htring_tests::harness::{Builder, Cluster};
use htring_tests::resp::Connection;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

fn redis_address(cluster: &Cluster, id: u32) -> SocketAddr {
    cluster.config().node(id).unwrap().redis().unwrap().resolve().unwrap()
}

fn http_address(cluster: &Cluster, id: u32) -> SocketAddr {
    cluster.config().node(id).unwrap().http().unwrap().resolve().unwrap()
}

fn plain(cluster: &Cluster, id: u32) -> Connection {
    Connection::open(redis_address(cluster, id)).unwrap()
}

fn encrypted(cluster: &Cluster, id: u32) -> Connection {
    Connection::open_tls(redis_address(cluster, id), &cluster.authority().client(None)).unwrap()
}

#[track_caller]
fn log_in(mut connection: Connection, user: &str) -> Connection {
    let password = Builder::password_of(user);
    assert_eq!(connection.call_args(&[b"auth", user.as_bytes(), password.as_bytes()]), "+OK");
    connection
}

/// The whole response to a GET.
fn get(address: SocketAddr, tls: Option<Arc<ClientConfig>>, path: &str) -> std::io::Result<String> {
    fn exchange(mut stream: impl Read + Write, path: &str) -> std::io::Result<String> {
        let mut response = String::new();
        stream.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut response).map(|_| response)
    }
    let socket = TcpStream::connect(address)?;
    match tls.map(|config| ClientConnection::new(config, address.ip().into()).unwrap()) {
        Some(tls) => exchange(StreamOwned::new(tls, socket), path),
        None => exchange(socket, path),
    }
}

/// The sum of a metric's samples on one node, read with TLS if the cluster file has that.
fn metric(cluster: &Cluster, id: u32, name: &str) -> f64 {
    let has_tls = std::fs::read_to_string(cluster.file()).unwrap().contains("[tls]");
    let tls = has_tls.then(|| cluster.authority().client(None));
    let text = get(http_address(cluster, id), tls, "/metrics").unwrap();
    let samples: Vec<_> = text.lines().filter(|line| line.starts_with(name)).collect();
    assert!(!samples.is_empty(), "there is no {name}");
    samples.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

/// That sum over all nodes that run.
fn total(cluster: &Cluster, name: &str) -> f64 {
    cluster.awake().into_iter().map(|id| metric(cluster, id, name)).sum()
}

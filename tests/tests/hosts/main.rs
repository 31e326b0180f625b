//! What a node needs from its host, whom it lets in, and how it is watched.

mod doctor;
mod guards;
mod health;
mod init;
mod mistakes;
mod monitoring;
mod ordinary;
mod page;
mod service;
mod surroundings;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use htring_tests::harness::Cluster;

/// `command`, started by another program such as `prlimit`.
fn under(wrapper: &str, command: &Command) -> Command {
    let mut words = wrapper.split(' ');
    let mut wrapped = Command::new(words.next().unwrap());
    wrapped.args(words).arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => wrapped.env(name, value),
            None => wrapped.env_remove(name),
        };
    }
    wrapped
}

fn http_port(cluster: &Cluster, id: u32) -> String {
    cluster.config().node(id).unwrap().http().unwrap().to_string()
}

/// The status code and the body, once the node listens.
fn get(cluster: &Cluster, id: u32, path: &str) -> (u16, String) {
    let connect = || TcpStream::connect(http_port(cluster, id)).ok();
    let (mut stream, mut response) = (cluster.wait_for("the http port", connect), String::new());
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())), "{head}");
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

/// The sum of the samples whose lines start with `start`.
fn metric(cluster: &Cluster, id: u32, start: &str) -> f64 {
    let (_, text) = get(cluster, id, "/metrics");
    let samples = text.lines().filter(|line| line.starts_with(start));
    samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

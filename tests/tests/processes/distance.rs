//! A node in another region, by way of a proxy that delays what is sent to it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use htring_tests::harness::Cluster;

/// Less than any timeout, so that only the measured distance can make the ring avoid the node.
const DELAY: Duration = Duration::from_millis(10);

fn forward(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    let (sender, receiver) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(bytes @ 1..) = from.read(&mut buffer) {
            _ = sender.send((Instant::now() + delay, buffer[..bytes].to_vec()));
        }
    });
    thread::spawn(move || {
        to.set_nodelay(true).unwrap();
        _ = receiver.iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        _ = to.shutdown(Shutdown::Both);
    });
}

fn cluster_with_distant(node: u32) -> Cluster {
    let mut cluster = Cluster::builder().replicas(3).prepare();
    let direct = cluster.config().node(node).unwrap().peer()[0].to_string();
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let (file, address) = (cluster.dir().join("proxied.toml"), proxy.local_addr().unwrap());
    let text = fs::read_to_string(cluster.file()).unwrap();
    fs::write(&file, text.replace(&direct, &address.to_string())).unwrap();
    thread::spawn(move || {
        for near in proxy.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&direct) else { continue };
            forward(near.try_clone().unwrap(), far.try_clone().unwrap(), DELAY);
            forward(far, near, Duration::ZERO);
        }
    });
    cluster.start(node);
    for id in cluster.ids().into_iter().filter(|&id| id != node) {
        cluster.start_command(id, cluster.serve(id, &file, &cluster.data_dir(id)));
    }
    cluster
}

fn wait_for_ring(cluster: &Cluster, ring: [u32; 2]) {
    cluster.wait_until(format_args!("the ring {ring:?}"), || {
        _ = cluster.client_of(ring[0]).append(0, b"x").wait();
        cluster.view(ring[0], 0).is_some_and(|view| view.ring == ring)
    });
}

#[test]
fn a_distant_node_is_in_the_ring_only_while_no_near_one_can_be() {
    let mut cluster = cluster_with_distant(2);
    cluster.wait_until_serving();
    let leader =
        cluster.wait_for("a near leader", || Some(cluster.leader(0)).filter(|&id| id != 2));
    let near = 4 - leader;
    wait_for_ring(&cluster, [leader, near]);
    cluster.freeze(near);
    wait_for_ring(&cluster, [leader, 2]);
    cluster.resume(near);
    wait_for_ring(&cluster, [leader, near]);
}

#[test]
fn a_distant_leader_hands_over() {
    let cluster = cluster_with_distant(1);
    cluster.wait_until("a near ring", || {
        _ = cluster.client_of(2).append(0, b"x").wait();
        cluster.view(2, 0).is_some_and(|view| matches!(view.ring[..], [2, 3] | [3, 2]))
    });
}

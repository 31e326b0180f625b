//! TLS on the three ports.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use htring_core::wire::client::{Hello, Query, Request, Response};
use htring_core::wire::frame::Frame;
use htring_io::{Client, Config};
use htring_tests::harness::{Authority, Builder, Cluster};
use htring_tests::resp::{Connection, encode};
use rustls::ClientConnection;

use crate::{encrypted, get, http_address, log_in, metric, plain, redis_address};

fn one_node() -> Builder {
    Cluster::builder().replicas(1).services().secure().tls()
}

/// The error of a client whose cluster file differs by one replacement.
fn error_with(cluster: &Cluster, from: &str, to: &str) -> String {
    let text = std::fs::read_to_string(cluster.file()).unwrap();
    assert!(text.contains(from), "{from}");
    let config = Config::parse(&text.replace(from, to), cluster.dir()).unwrap();
    Client::connect(&config).unwrap().status().nodes.remove(0).error.unwrap()
}

#[test]
fn requests_and_replies_of_every_size_pass_on_all_three_ports() {
    let cluster = one_node().start();
    let (client, mut redis) = (cluster.client(), log_in(encrypted(&cluster, 1), "default"));
    for bytes in [0, 1, 16 << 10, (64 << 10) + 1, 4 << 20] {
        let data: Vec<_> = (0..bytes).map(|at| (at % 251) as u8).collect();
        let offset = client.append(0, &data).wait().unwrap();
        assert!(client.read(0, offset, 1, Duration::ZERO).wait().unwrap()[0].data() == data);
        assert_eq!(redis.call_args(&[b"set", b"k", &data]), "+OK");
        assert!(redis.call("get k").bytes() == data);
    }

    // The client reads nothing until it has sent all, so the node's socket fills up.
    let commands = [encode(&["get", "k"]).repeat(3), encode(&["incr", "n"]).repeat(5000)];
    redis.send([&commands.concat()[..], b"get k\r\nquit\r\n"].concat()).unwrap();
    let replies: Vec<_> = (0..5005).map(|_| redis.receive().unwrap()).collect();
    assert!([0, 1, 2, 5003].iter().all(|&at| replies[at].bytes().len() == 4 << 20));
    assert!(replies[5002] == ":5000" && replies[5004] == "+OK" && redis.is_closed());

    let page = get(http_address(&cluster, 1), Some(cluster.authority().client(None)), "/readyz");
    assert!(page.unwrap().ends_with("\r\n\r\nok\n"));
}

#[test]
fn a_handshake_may_arrive_byte_by_byte() {
    let cluster = one_node().start();
    let address = redis_address(&cluster, 1);
    let mut tls =
        ClientConnection::new(cluster.authority().client(None), address.ip().into()).unwrap();
    let (mut socket, mut hello) = (TcpStream::connect(address).unwrap(), Vec::new());
    socket.set_nodelay(true).unwrap();
    tls.write_tls(&mut hello).unwrap();
    for byte in &hello[..8] {
        socket.write_all(&[*byte]).unwrap();
        // The node has seen the byte once it has served a later connection.
        encrypted(&cluster, 1);
    }
    socket.write_all(&hello[8..]).unwrap();
    let (mut stream, mut reply) = (rustls::StreamOwned::new(tls, socket), [0; 7]);
    stream.write_all(b"ping\r\n").and_then(|()| stream.read_exact(&mut reply)).unwrap();
    assert_eq!(&reply, b"-NOAUTH");
}

#[test]
fn a_plain_client_is_told_that_tls_is_required() {
    let cluster = one_node().start();
    let mut redis = plain(&cluster, 1);
    assert!(redis.call("ping") == "-ERR this port requires TLS" && redis.is_closed());
    let response = get(http_address(&cluster, 1), None, "/metrics").unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 400") && head.contains(&format!("Length: {}\r", body.len()))
    );
    assert_eq!(body, "this port requires https://\n");
    assert!(error_with(&cluster, "[tls]", "[tls]\nmode = 'allowed'").contains("requires TLS"));

    cluster.wait_until("three failures", || {
        metric(&cluster, 1, "htring_failed_tls_handshakes_total") == 3.0
    });
    assert_eq!(cluster.log(1).matches("it does not use TLS").count(), 1);
}

#[test]
fn our_client_tells_nothing_to_a_node_that_it_cannot_verify() {
    let cluster = one_node().start();
    cluster.put("other.crt", Authority::default().own().certificate);
    let error = error_with(&cluster, "ca.crt", "other.crt");
    assert!(
        error.contains("its certificate was not issued by an authority in `ca_file`"),
        "{error}"
    );

    // Another address of loopback leads to the same node.
    let (relay, node) = (
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
        cluster.config().nodes()[0].client().to_string(),
    );
    let (relayed, to) = (relay.local_addr().unwrap().to_string(), node.clone());
    let overheard = thread::spawn(move || {
        let (mut near, mut far) = (relay.accept().unwrap().0, TcpStream::connect(to).unwrap());
        let (mut back, mut from) = (near.try_clone().unwrap(), far.try_clone().unwrap());
        thread::spawn(move || std::io::copy(&mut from, &mut back));
        let (mut all, mut buffer) = (Vec::new(), [0; 4096]);
        while let Ok(count @ 1..) = near.read(&mut buffer) {
            all.extend(&buffer[..count]);
            _ = far.write_all(&buffer[..count]);
        }
        all
    });
    let error = error_with(&cluster, &node, &relayed);
    assert!(
        error.contains(&format!("is for {}, not for 127.0.0.1", cluster.hosts()[0])),
        "{error}"
    );
    assert!(
        memchr::memmem::find(&overheard.join().unwrap(), Builder::PASSWORD.as_bytes()).is_none()
    );

    let mut cluster = Cluster::builder().replicas(1).start();
    cluster.change_file(Builder::tls);
    cluster.run("append --timeout 1s", b"x").assert_fails(1, &["it does not speak TLS"]);
}

#[test]
fn a_client_that_has_used_tls_never_goes_back_to_plain() {
    let cluster = one_node().set("tls", "mode", "preferred").start();
    let (client, began) = (cluster.client(), Instant::now());
    cluster.put(
        "cluster.toml",
        std::fs::read_to_string(cluster.file()).unwrap().replace("preferred", "allowed"),
    );
    // Each status is a new connection, and the client reads its files again four times a second.
    while began.elapsed() < Duration::from_millis(600) {
        assert!(client.status().nodes[0].up);
    }
    assert_eq!(metric(&cluster, 1, "htring_plain_connections_total"), 0.0);
    cluster.run("status", b"").bytes();
    assert!(metric(&cluster, 1, "htring_plain_connections_total") > 0.0);
}

#[test]
fn client_certificates_are_demanded_and_checked_as_the_file_says() {
    let mut cluster = one_node().set("tls", "client_certs", "optional").start();
    let [good, expired, foreign] = [
        cluster.authority().issue(&["app".into()]),
        cluster.authority().issue_lasting(&["app".into()], -9..-2),
        Authority::default().issue(&["app".into()]),
    ];
    let admitted = |cluster: &Cluster| {
        [None, Some(&good), Some(&expired), Some(&foreign)].map(|shown| {
            let tls = cluster.authority().client(shown);
            let redis = Connection::open_tls(redis_address(cluster, 1), &tls);
            let on_redis = redis.and_then(|mut it| it.try_pipeline("ping")).is_ok();
            assert_eq!(get(http_address(cluster, 1), Some(tls), "/healthz").is_ok(), on_redis);
            on_redis
        })
    };
    assert_eq!(admitted(&cluster), [true, true, false, false]);
    assert!(cluster.log(1).contains("its certificate expired 2 days ago"));

    cluster.change_file(|file| file.set("tls", "client_certs", "required"));
    cluster.try_reload(1).unwrap();
    assert_eq!(admitted(&cluster), [false, true, false, false]);
    cluster.client().append(0, b"with a certificate").wait().unwrap();
    let error = error_with(&cluster, "\"required\"", "\"off\"");
    assert!(error.contains("it requires a certificate"), "{error}");
}

#[test]
fn a_node_without_the_state_passes_requests_on_over_tls() {
    let builder = Cluster::builder().replicas(1).acceptors(1).services().secure().tls();
    let cluster = builder.set("tls", "client_certs", "required").start();
    let tls = cluster.authority().client(Some(&cluster.authority().issue(&["app".into()])));
    let mut redis =
        log_in(Connection::open_tls(redis_address(&cluster, 2), &tls).unwrap(), "default");
    assert_eq!(redis.pipeline("set k v; get k"), ["+OK", "$'v'"]);
}

#[test]
fn a_running_cluster_moves_to_tls_without_a_failed_request() {
    let mut cluster = Cluster::builder().replicas(2).acceptors(1).services().secure().start();
    let load = cluster.load().patient().start();
    // Node 3 has no state machine, and so is a client of the others.
    let mut old = log_in(plain(&cluster, 3), "default");
    for mode in ["allowed", "preferred"] {
        cluster.change_file(|file| file.tls().set("tls", "mode", mode));
        cluster.reload_each(|| {
            load.wait_for_progress();
            assert!(old.call("incr n").integer().is_some());
            log_in(plain(&cluster, 3), "default");
        });
    }
    assert!(metric(&cluster, 3, "htring_plain_connections_total") >= 4.0);

    let mut new = log_in(encrypted(&cluster, 3), "default");
    cluster.change_file(|file| file.set("tls", "mode", "required"));
    cluster.reload_each(|| {
        load.wait_for_progress();
        assert!(new.call("incr n").integer().is_some());
    });
    assert!(old.is_closed() && plain(&cluster, 3).call("ping").is_error("ERR"));
    assert_eq!(new.call("get n"), "$'9'");
    let history = load.finish();
    assert_eq!(history.failures().next(), None);
    history.check(&cluster);
}

#[test]
fn a_write_is_committed_in_the_middle_of_a_storm_of_handshakes() {
    const WAVE: usize = 400;
    let cluster = Cluster::builder().replicas(3).services().secure().tls().start();
    let leader = cluster.leader(0);
    let mut redis = log_in(encrypted(&cluster, leader), "default");
    assert_eq!(redis.call("set k v"), "+OK");
    let native = cluster.config().node(leader).unwrap().client().resolve().unwrap();
    let mut hello = Vec::new();
    let tls = ClientConnection::new(cluster.authority().client(None), native.ip().into());
    tls.unwrap().write_tls(&mut hello).unwrap();

    for address in [native, redis_address(&cluster, leader)] {
        // A node that served all hellos before the write that follows them could never pass. One
        // that does not may need another wave, if this thread is slow to count.
        cluster.wait_until("a write to overtake most of a wave", || {
            let mut wave: Vec<_> =
                (0..WAVE).map(|_| TcpStream::connect(address).unwrap()).collect();
            // The whole wave has been accepted once a later connection is served.
            Connection::open_tls(address, &cluster.authority().client(None)).unwrap();
            wave.iter_mut().for_each(|socket| socket.write_all(&hello).unwrap());
            assert_eq!(redis.call("set k v"), "+OK");
            let waits = |socket: &&TcpStream| {
                socket.set_nonblocking(true).and_then(|()| socket.peek(&mut [0])).is_err()
            };
            wave.iter().filter(waits).count() > WAVE / 2
        });
    }
    assert!(cluster.ids().into_iter().all(|id| !cluster.log(id).contains("is unreachable")));
}

fn shaken(cluster: &Cluster, mut socket: TcpStream) -> (ClientConnection, TcpStream) {
    let host = socket.peer_addr().unwrap().ip().into();
    let mut tls = ClientConnection::new(cluster.authority().client(None), host).unwrap();
    tls.complete_io(&mut socket).unwrap();
    (tls, socket)
}

#[test]
fn records_that_carry_next_to_nothing_end_their_connection() {
    let cluster = one_node().start();
    let (mut tls, mut socket) =
        shaken(&cluster, TcpStream::connect(redis_address(&cluster, 1)).unwrap());
    // A byte of a command now and then resets rustls's own count of changes of key.
    let mut records = Vec::new();
    for byte in b"ping\r\n".repeat(100) {
        (0..20).for_each(|_| tls.refresh_traffic_keys().unwrap());
        tls.writer().write_all(&[byte]).unwrap();
        while tls.wants_write() {
            tls.write_tls(&mut records).unwrap();
        }
    }
    _ = socket.write_all(&records);
    let mut replies = Vec::new();
    _ = rustls::Stream::new(&mut tls, &mut socket).read_to_end(&mut replies);
    assert!(replies.split(|&byte| byte == b'\n').count() < 50);
}

#[test]
fn a_connection_that_was_silent_during_a_reload_meets_the_new_settings() {
    let mut cluster =
        Cluster::builder().replicas(1).services().tls().set("tls", "mode", "preferred").start();
    let silent = TcpStream::connect(redis_address(&cluster, 1)).unwrap();
    encrypted(&cluster, 1);
    cluster.change_file(|file| {
        file.set("tls", "mode", "required").set("tls", "client_certs", "required")
    });
    cluster.try_reload(1).unwrap();
    let (mut tls, mut socket) = shaken(&cluster, silent);
    let mut stream = rustls::Stream::new(&mut tls, &mut socket);
    assert!(stream.write_all(b"ping\r\n").and_then(|()| stream.read_exact(&mut [0])).is_err());
}

#[test]
fn a_request_whose_records_trickle_in_is_not_taken_for_a_stall() {
    let cluster = one_node().start();
    let socket = TcpStream::connect(cluster.config().nodes()[0].client().to_string()).unwrap();
    let (mut tls, mut socket) = shaken(&cluster, socket);
    let password = Builder::PASSWORD.into();
    let hello = Request::from(Hello { name: "test".into(), shards: 1, shard: 0, password });
    let query = Request::from(Query { sequence: 1, queries: [[0; 30_000]].into_iter().collect() });
    let mut records = Vec::new();
    for request in [hello, query] {
        tls.writer().write_all(&request.to_bytes()).unwrap();
        while tls.wants_write() {
            tls.write_tls(&mut records).unwrap();
        }
    }
    // The second record takes well over the limit for a frame that stands still.
    let (first, second) = records.split_at(20_000);
    socket.write_all(first).unwrap();
    for piece in second.chunks(second.len() / 40) {
        thread::sleep(Duration::from_millis(40));
        socket.write_all(piece).unwrap();
    }
    let (mut stream, mut input) = (rustls::Stream::new(&mut tls, &mut socket), BytesMut::new());
    loop {
        match Frame::take(&mut input, 1 << 20).unwrap().map(|it| Response::decode(it).unwrap()) {
            Some(Response::Done(_)) => break,
            Some(Response::Rejected(rejected)) => panic!("{}", rejected.reason),
            Some(_) => {}
            None => {
                let mut byte = [0];
                stream.read_exact(&mut byte).unwrap();
                input.extend(byte);
            }
        }
    }
}

//! Users on the native port.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bytes::BytesMut;
use htring_core::types::SessionId;
use htring_core::wire::batch::{Label, Operation};
use htring_core::wire::client::{Login, Opening, Outcome, Refusal, Request, Response, Submit};
use htring_core::wire::frame::Frame;
use htring_io::{Client, Error, Node, Reply};
use htring_kv::{Answer, Clearance, Header, Rights};
use htring_resp::Protocol;
use htring_tests::harness::{Builder, Cluster, PATIENCE};
use htring_tests::resp::kv_commands;

use crate::users::with_users;

fn client(cluster: &Cluster, user: &str) -> Client {
    Client::builder(cluster.config()).user(user).timeout(PATIENCE).connect().unwrap()
}

fn request(commands: &str) -> Vec<u8> {
    let (protocol, seed) = (Protocol::Resp2, [0; 16]);
    let header =
        Header { protocol, database: 0, reply_bytes: 1 << 20, memory_bytes: 1 << 40, seed };
    [&header.to_bytes()[..], &kv_commands(commands)].concat()
}

fn text(result: Result<Reply, Error>) -> String {
    match result {
        Ok(reply) => String::from_utf8_lossy(Answer::parse(&reply).unwrap().replies).into(),
        Err(error) => error.to_string(),
    }
}

#[test]
fn the_log_the_store_and_the_commands_keep_to_a_users_rights() {
    let cluster = with_users().replicas(2).start();
    for (user, may) in [
        ("reader", [false, true, false, false, true, true]),
        ("writer", [true; 6]),
        ("app", [false, false, true, false, true, false]),
        ("viewer", [false, false, false, false, true, false]),
    ] {
        let client = client(&cluster, user);
        let words =
            |result: Result<(), Error>| result.err().map_or(String::new(), |it| it.to_string());
        let outcomes = [
            words(client.append(0, b"record").wait().map(drop)),
            words(client.read(0, 0, 1, Duration::ZERO).wait().map(drop)),
            text(client.execute(0, &request("set app:k v")).wait()),
            text(client.execute(0, &request("eval return(redis.call('set','k','v')) 0")).wait()),
            text(client.query(0, &request("get app:k")).wait()),
            text(client.query(0, &request("get k")).wait()),
        ];
        assert_eq!(
            outcomes.each_ref().map(|it| !it.contains("NOPERM")),
            may,
            "{user}: {outcomes:?}"
        );
        assert!(client.status().nodes.iter().all(|node| node.up));
        assert!(client.remove_member(2).unwrap_err().to_string().contains("NOPERM"));
    }
    assert!(matches!(client(&cluster, "reader").append(0, b"").wait(), Err(Error::Invalid(_))));

    let backup = |user| {
        cluster.run(&format!("backup {}/{user} --user {user}", cluster.dir().display()), b"")
    };
    assert!(client(&cluster, "ops").remove_member(2).unwrap_err().to_string().contains("NOPERM"));
    ["writer", "ops"].into_iter().for_each(|user| backup(user).assert_fails(1, &["NOPERM"]));
    backup("default").bytes();
    cluster.run("append --user reader", b"x").assert_fails(2, &["NOPERM"]);
    cluster.run("append --user app --stream app:s", b"x").bytes();
    assert!(cluster.run("append --user app --stream s", b"x").stderr.contains("NOPERM"));
    cluster.run("status --user nobody", b"").assert_fails(2, &["there is no user \"nobody\""]);
}

#[test]
fn a_client_cannot_choose_its_own_envelope_or_limit_on_memory() {
    let cluster = with_users().replicas(1).set("redis", "max_memory", "64KiB").start();
    let run = |request: &[u8]| text(client(&cluster, "app").execute(0, request).wait());
    assert_eq!(run(&Rights::new(Clearance::Admin, &[""; 0]).enclose(&request("set k v"))), "");
    assert!(run(&request(&format!("set app:k {}", "v".repeat(100_000)))).starts_with("-OOM"));
    assert!(run(&request("setevents KEA")).starts_with("-NOPERM"));
    assert_eq!(text(cluster.client().query(0, &request("dbsize")).wait()), ":0\r\n");
}

#[test]
fn an_embedded_node_refuses_what_its_machine_cannot_limit_and_reloads_when_asked() {
    let mut cluster = with_users().replicas(1).prepare();
    let machines = htring_redis::machines(cluster.config());
    let node = Node::start(cluster.config(), 1, cluster.data_dir(1), machines).unwrap();
    let set = |cluster: &Cluster, user| {
        text(client(cluster, user).execute(0, &request("set app:k v")).wait())
    };
    assert_eq!(set(&cluster, "writer"), "+OK\r\n");
    assert!(
        set(&cluster, "reader").starts_with("NOPERM") && set(&cluster, "app").starts_with("NOPERM")
    );
    assert!(
        text(client(&cluster, "viewer").query(0, &request("get app:k")).wait())
            .starts_with("NOPERM")
    );

    cluster.change_file(|file| file.user("reader", "write", &[]).tls());
    node.reload(cluster.config()).unwrap();
    assert_eq!(set(&cluster, "reader"), "+OK\r\n");
    node.client().append(0, b"its own client needs no TLS").wait().unwrap();
}

/// Sends request batches as `user`, one at a time.
fn submitter(cluster: &Cluster, user: &str) -> impl FnMut(Operation, u64, u64) -> Outcome + use<> {
    let mut socket = TcpStream::connect(cluster.config().nodes()[0].client().to_string()).unwrap();
    let (name, password) = ("test".into(), Builder::password_of(user).into_bytes());
    let login = Login { name, shards: 1, shard: 0, user: user.into(), password };
    socket.write_all(&Opening::from(login).to_bytes()).unwrap();
    let mut input = BytesMut::new();
    move |operation, session, sequence| {
        let label = Label { operation, session: SessionId(session), sequence, floor: sequence };
        let submit = Submit { label, requests: Default::default() };
        socket.write_all(&Request::from(submit).to_bytes()).unwrap();
        loop {
            match Frame::take(&mut input, 1 << 20).unwrap().map(Response::decode) {
                Some(Ok(Response::Done(done))) => return done.outcome,
                Some(_) => {}
                None => {
                    let mut byte = [0];
                    socket.read_exact(&mut byte).unwrap();
                    input.extend(byte);
                }
            }
        }
    }
}

#[test]
fn the_session_of_another_user_cannot_be_guessed() {
    let cluster = with_users().replicas(1).start();
    let mut admin = submitter(&cluster, "default");
    let [one, two] = [(); 2].map(|()| match admin(Operation::Open, 0, 0) {
        Outcome::Opened(session) => session,
        other => panic!("{other:?}"),
    });
    assert!(one.is_private() && one.0.abs_diff(two.0) > 1 << 32);

    // Sessions from before an upgrade have the time as their id.
    let mut app = submitter(&cluster, "app");
    assert_eq!(
        app(Operation::Execute, 1_700_000_000_000_000, 1),
        Outcome::Refused(Refusal::Denied)
    );
    assert_eq!(
        app(Operation::Open, 0, 0),
        Outcome::Refused(Refusal::Denied),
        "it came behind a refusal"
    );
}

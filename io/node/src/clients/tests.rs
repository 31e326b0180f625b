use std::cell::{Cell, RefCell};
use std::io::{Read as _, Write};
use std::net::TcpStream;

use bytes::{Bytes, BytesMut};
use htring_core::membership::Level;
use htring_core::types::{MAX_REQUEST_BYTES, SessionId};
use htring_core::wire::batch::{Label, Operation};
use htring_core::wire::client::{GetStatus, Hello, Read, StatusReport, Submit};
use htring_core::wire::frame::{Frame, HEADER_BYTES, MAX_FRAME_BYTES};
use htring_net::poller::Poller;

use super::*;
use crate::fixtures::{self, cluster_file, repeat_until};

#[derive(Default)]
struct Shard {
    /// How many more request batches it takes.
    room: Cell<usize>,
    requests: RefCell<Vec<(ClientId, Request)>>,
    gone: Cell<usize>,
}

impl Backend for Shard {
    fn has_room(&self) -> bool {
        self.room.get() > 0
    }

    fn handle_request(&self, client: ClientId, request: Request) {
        self.room.update(|room| room - usize::from(matches!(request, Request::Submit(_))));
        self.requests.borrow_mut().push((client, request));
    }

    fn level(&self) -> Level {
        Level::LATEST
    }

    fn client_gone(&self, _: ClientId) {
        self.gone.update(|gone| gone + 1);
    }
}

struct Host {
    clients: Clients,
    shard: Shard,
    poller: Poller,
    turn: Turn,
    resources: ShardResources,
}

/// A client that never blocks, since it shares the test's thread with the host.
struct Caller {
    stream: TcpStream,
    unsent: VecDeque<Bytes>,
    input: BytesMut,
}

impl Caller {
    fn send(&mut self, request: impl Into<Request>) -> &mut Self {
        self.unsent.push_back(request.into().to_bytes());
        self.write()
    }

    fn write(&mut self) -> &mut Self {
        while let Some(Ok(bytes)) = self.unsent.front().map(|front| self.stream.write(front)) {
            let _ = self.unsent[0].split_to(bytes);
            self.unsent.pop_front_if(|front| front.is_empty());
        }
        self
    }
}

fn hello() -> Hello {
    Hello { name: "a".into(), shards: 1, shard: 0, password: b"sesame".into() }
}

fn submit(bytes: usize) -> Submit {
    let label =
        Label { operation: Operation::Append, session: SessionId(1), sequence: 1, floor: 0 };
    Submit { label, requests: [vec![7; bytes]].into_iter().collect() }
}

impl Host {
    fn start(more: &str) -> Self {
        let top = format!("name = 'a'\npassword_file = 'clients.pw'\n{more}");
        let (resources, poller, turn) = fixtures::resources(&cluster_file(&top, 1), 1);
        Self {
            clients: Clients::new(&resources, &turn).unwrap(),
            shard: Shard::default(),
            poller,
            turn,
            resources,
        }
    }

    fn step(&mut self) -> &mut Self {
        self.poller
            .events(false)
            .for_each(|(token, readiness)| self.clients.notice(token, readiness));
        self.clients.receive(&self.shard, &mut self.turn);
        self.clients.flush(&self.shard, self.turn.now);
        self
    }

    fn pass(&mut self, time: Duration) {
        self.turn.now = self.turn.now + time;
        self.clients.sweep(&self.shard, &mut self.turn);
        self.step();
    }

    fn dial(&self) -> Caller {
        let stream = TcpStream::connect(self.resources.node.client().to_string()).unwrap();
        stream.set_nonblocking(true).unwrap();
        stream.set_nodelay(true).unwrap();
        Caller { stream, unsent: VecDeque::new(), input: BytesMut::new() }
    }

    fn admit(&mut self) -> Caller {
        let mut caller = self.dial();
        assert!(matches!(self.response(caller.send(hello())), Some(Response::Welcome(_))));
        caller
    }

    /// The caller's next response, or `None` when its connection is closed.
    fn response(&mut self, caller: &mut Caller) -> Option<Response> {
        let (mut frame, mut buffer) = (None, vec![0; 1 << 16]);
        repeat_until(|| {
            frame = Frame::take(&mut caller.write().input, MAX_FRAME_BYTES).unwrap();
            self.step();
            frame.is_some()
                || match caller.stream.read(&mut buffer) {
                    Ok(bytes) => {
                        caller.input.extend_from_slice(&buffer[..bytes]);
                        bytes == 0
                    }
                    Err(error) => error.kind() != ErrorKind::WouldBlock,
                }
        });
        frame.map(|frame| Response::decode(frame).unwrap())
    }

    fn rejection(&mut self, caller: &mut Caller) -> Rejected {
        let Some(Response::Rejected(rejected)) = self.response(caller) else {
            panic!("not rejected")
        };
        assert_eq!(self.response(caller), None);
        rejected
    }

    fn handed(&self) -> usize {
        self.shard.requests.borrow().len()
    }
}

#[test]
fn a_wrong_hello_is_told_the_cause_and_nothing_behind_it_is_handled() {
    let mut host = Host::start("");
    for (request, cause) in [
        (Hello { password: Vec::new(), ..hello() }.into(), "needs a password"),
        (
            Hello { password: b"sesam".into(), name: "b".into(), ..hello() }.into(),
            "password is wrong",
        ),
        (Hello { name: "b\n".into(), ..hello() }.into(), r#"name is "a", not "b\n""#),
        (Hello { shards: 2, ..hello() }.into(), "shards = 1, not 2"),
        (Hello { shard: 1, ..hello() }.into(), "shard 0, not 1"),
        (GetStatus { id: 1 }.into(), "starts with one hello"),
        (Request::from(submit(2000)), "limit of 1024 bytes"),
    ] {
        let rejected = host.rejection(host.dial().send(request).send(GetStatus { id: 2 }));
        assert!(rejected.reason.contains(cause) && !rejected.retry, "{rejected:?}");
    }
    assert_eq!((host.handed(), host.shard.gone.get()), (0, 0));
}

#[test]
fn a_frame_over_the_limit_is_refused_on_its_header() {
    let mut host = Host::start("");
    let mut caller = host.admit();
    let frame = Request::from(submit(MAX_REQUEST_BYTES + 2000)).to_bytes();
    caller.unsent.push_back(frame.slice(..HEADER_BYTES));
    assert!(host.rejection(&mut caller).reason.contains("over the limit"));
}

#[test]
fn a_stranger_that_trickles_is_dropped_in_time() {
    let mut host = Host::start("");
    let (mut stranger, mut client) = (host.dial(), host.admit());
    for byte in &Request::from(hello()).to_bytes()[..3] {
        assert_eq!(host.clients.connections.count(), 2);
        stranger.stream.write_all(&[*byte]).unwrap();
        host.step().pass(POLICY.stranger_limit / 3);
    }
    assert_eq!(host.response(&mut stranger), None);
    client.send(GetStatus { id: 1 });
    repeat_until(|| host.step().handed() == 1);
}

#[test]
fn a_client_past_the_limit_is_told_so_until_another_leaves() {
    let mut host = Host::start("max_clients = 2");
    let (first, _second) = (host.admit(), host.admit());
    let rejected = host.rejection(host.dial().send(hello()));
    assert!(rejected.reason.contains("limit of 2 clients") && rejected.retry, "{rejected:?}");
    drop(first);
    repeat_until(|| host.step().shard.gone.get() == 1);
    host.admit();
}

#[test]
fn request_batches_wait_for_room_and_then_take_turns_while_their_clients_hear_alive() {
    let mut host = Host::start("");
    let mut callers = [host.admit(), host.admit(), host.admit()];
    for caller in &mut callers {
        (0..4).for_each(|_| _ = caller.send(submit(100)));
    }
    repeat_until(|| host.step().clients.need_room.len() == 3);
    host.pass(ALIVE_AFTER);
    assert!(callers.iter_mut().all(|caller| host.response(caller) == Some(Alive {}.into())));
    assert_eq!(host.handed(), 0);

    host.shard.room.set(12);
    repeat_until(|| host.step().handed() == 12);
    let order: Vec<_> = host.shard.requests.borrow().iter().map(|(id, _)| *id).collect();
    assert!(order.windows(3).all(|ids| ids[0] != ids[1] && ids[0] != ids[2]), "{order:?}");
}

#[test]
fn large_request_batches_share_a_budget_that_a_stalled_client_does_not_keep() {
    let mut host = Host::start("");
    let frame = Request::from(submit(MAX_REQUEST_BYTES)).to_bytes();
    let mut stalled: Vec<_> = (0..3).map(|_| host.admit()).collect();
    for caller in &mut stalled {
        caller.stream.write_all(&frame[..100]).unwrap();
    }
    repeat_until(|| host.step().clients.set_aside_bytes == 3 * frame.len());

    let mut eager: Vec<_> = (0..5).map(|_| host.admit()).collect();
    eager.iter_mut().for_each(|caller| caller.unsent.push_back(frame.clone()));
    let mut run_until = |host: &mut Host, done: fn(&Host) -> bool| {
        repeat_until(|| {
            eager.iter_mut().for_each(|caller| _ = caller.write());
            assert!(host.step().clients.set_aside_bytes <= RECEIVE_BUDGET_BYTES);
            done(host)
        });
    };
    run_until(&mut host, |host| host.clients.need_memory.len() == 5);
    host.admit().send(GetStatus { id: 1 });
    run_until(&mut host, |host| host.handed() == 1);

    host.shard.room.set(5);
    host.pass(STALL_LIMIT);
    run_until(&mut host, |host| host.handed() == 6);
    assert_eq!((host.turn.counters.clients_dropped, host.clients.set_aside_bytes), (3, 0));
}

#[test]
fn a_client_that_stops_sample_gets_no_more_done_and_holds_up_nobody() {
    let mut host = Host::start("");
    let (mut deaf, mut other) = (host.admit(), host.admit());
    deaf.send(GetStatus { id: 0 });
    repeat_until(|| host.step().handed() == 1);
    let id = host.shard.requests.borrow()[0].0;
    let large = Response::from(StatusReport { id: 0, json: vec![7; 24 << 20].into() });
    host.clients.reply(id, large.clone());
    deaf.send(GetStatus { id: 1 });
    other.send(GetStatus { id: 2 });
    repeat_until(|| host.step().handed() == 2 && host.clients.connections[Id(id.0)].held.is_some());
    host.pass(STALL_LIMIT);

    assert!(host.response(&mut deaf) == Some(large.clone()));
    repeat_until(|| host.step().handed() == 3);

    (0..4).for_each(|_| host.clients.reply(id, large.clone()));
    repeat_until(|| {
        host.pass(STALL_LIMIT);
        host.shard.gone.get() > 0
    });
    assert!(host.clients.connections.get(Id(id.0)).is_none() && host.clients.count() == 1);
}

#[test]
fn few_pages_are_owed_at_once_but_many_reads_may_wait_at_the_end() {
    let mut host = Host::start("");
    let mut caller = host.admit();
    let read = |id, wait_ms| Read {
        id,
        offset: Some(Offset(0)),
        max_records: 1,
        fresh: false,
        wait_ms,
        until_time: None,
    };
    (0..500).for_each(|id| _ = caller.send(read(id, 1000)));
    (500..600).for_each(|id| _ = caller.send(read(id, 0)));
    repeat_until(|| {
        host.step().clients.connections.iter().any(|(_, it)| it.wait == Wait::Responses)
    });
    assert_eq!(host.handed(), 500 + 16);
}

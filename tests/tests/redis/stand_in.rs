//! The real port, on a node that lacks shard 0 and so sends its requests to a stand-in.
//!
//! The stand-in keeps its log in memory, and fails at exactly the moment that a test says. Keys
//! with the tag `{b}` are on shard 0.

use std::io::{Read as _, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::thread;
use std::time::{Duration, SystemTime};

use bytes::BytesMut;
use htring_core::membership::Level;
use htring_core::types::{NodeId, Offset, SessionId};
use htring_core::wire::batch::Operation;
use htring_core::wire::client::*;
use htring_core::wire::frame::Frame;
use htring_core::wire::packed::Packed;
use htring_io::{StateMachine, Time};
use htring_kv::Machine;
use htring_tests::resp::Connection;

use crate::one_node::{OneNode, own_ip};

const FIRST_PORT: u16 = 25_000;
const HEARTBEAT: Duration = Duration::from_millis(250);

type Job = Box<dyn FnOnce(&mut Machine) + Send>;

/// A state machine on a thread of its own, which it cannot leave.
struct Store(mpsc::Sender<Job>);

impl Default for Store {
    fn default() -> Self {
        let (sender, jobs) = mpsc::channel::<Job>();
        thread::spawn(|| {
            let mut machine = Machine::default();
            machine.on_feature_level(Level::LATEST.0);
            jobs.into_iter().for_each(|job| job(&mut machine));
        });
        Store(sender)
    }
}

impl Store {
    /// Appends the reply, after the deadlines that have passed.
    fn run(&self, writes: bool, now: Time, request: &[u8], reply: &mut Vec<u8>) {
        let ((sender, answer), request) = (mpsc::channel(), request.to_vec());
        let job = move |machine: &mut Machine| {
            while machine.next_deadline().is_some_and(|deadline| deadline <= now) {
                machine.on_deadline(now);
            }
            let mut reply = Vec::new();
            match writes {
                true => machine.apply(now, &request, &mut reply),
                false => machine.query(now, &request, &mut reply),
            }
            sender.send(reply).unwrap();
        };
        self.0.send(Box::new(job)).unwrap();
        reply.extend(answer.recv().unwrap());
    }
}

#[derive(Default)]
pub(crate) struct Shard {
    machine: Store,
    pub(crate) log: Vec<Vec<u8>>,
    pub(crate) first_offset: u64,
    /// What writes get in place of their result.
    pub(crate) failure: Option<Outcome>,
    /// It takes only request batches that free space, until it has refused one on the same
    /// connection.
    pub(crate) disk_full: bool,
    /// The most that the replies to one request batch have held.
    pub(crate) longest_burst_bytes: usize,
}

pub(crate) struct StandIn {
    node: OneNode,
    shard: Arc<Mutex<Shard>>,
}

impl StandIn {
    pub(crate) fn start() -> StandIn {
        let ip = own_ip();
        let [shard, _] = [0, 1].map(|index| {
            let listener = TcpListener::bind((ip, FIRST_PORT + index)).unwrap();
            let shard = Arc::<Mutex<Shard>>::default();
            let shared = shard.clone();
            thread::spawn(move || {
                for stream in listener.incoming() {
                    let shard = shared.clone();
                    thread::spawn(move || serve(stream.unwrap(), &shard));
                }
            });
            shard
        });
        let file = format!(
            "shards = 2\n[[node]]\nid = 1\npeer = '{ip}:1'\nclient = '{ip}:{FIRST_PORT}'\n\
             [[node]]\nid = 2\nrole = 'learner'\nshards = [1]\n\
             peer = '{ip}:25100'\nclient = '{ip}:25200'\nredis = '{ip}:25300'"
        );
        StandIn { node: OneNode::start_as(2, &file), shard }
    }

    pub(crate) fn connect(&self) -> Connection {
        self.node.connect()
    }

    pub(crate) fn shard(&self) -> MutexGuard<'_, Shard> {
        self.shard.lock().unwrap()
    }
}

fn serve(mut stream: TcpStream, shard: &Mutex<Shard>) -> Option<()> {
    let (mut input, mut chunk) = (BytesMut::new(), vec![0; 1 << 16]);
    stream.set_nodelay(true).ok()?;
    // However slow the test's machine is, the client must not give up and send a request batch
    // again.
    let output = Arc::new(Mutex::new(stream.try_clone().ok()?));
    let send = |output: &Mutex<TcpStream>, response: Response| {
        output.lock().unwrap().write_all(&response.to_bytes()).ok()
    };
    let heartbeat = Arc::downgrade(&output);
    thread::spawn(move || {
        thread::sleep(HEARTBEAT);
        while heartbeat.upgrade().and_then(|output| send(&output, Alive {}.into())).is_some() {
            thread::sleep(HEARTBEAT);
        }
    });
    let mut refused = false;
    loop {
        let count = stream.read(&mut chunk).ok().filter(|&count| count > 0)?;
        input.extend_from_slice(&chunk[..count]);
        while let Some(frame) = Frame::take(&mut input, MAX_REQUEST_FRAME_BYTES).unwrap() {
            let request = Request::decode(frame).unwrap();
            if matches!(request, Request::Read(Read { wait_ms: 1.., .. })) {
                // The client asks again until its own wait is over.
                thread::sleep(Duration::from_millis(1));
            }
            let response = shard.lock().unwrap().respond(request, &mut refused);
            send(&output, response)?;
        }
    }
}

impl Shard {
    fn has_room_for(&self, Submit { label, requests }: &Submit) -> bool {
        let frees = || requests.iter().all(|command| Machine::default().frees_space(command));
        !self.disk_full || (label.operation != Operation::Append && frees())
    }

    fn respond(&mut self, request: Request, refused: &mut bool) -> Response {
        let now = Time::from_micros(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64);
        let each = |requests: Packed, run: &mut dyn FnMut(&[u8], &mut Vec<u8>)| -> Packed {
            let reply = |request| {
                let mut reply = Vec::new();
                run(request, &mut reply);
                reply
            };
            requests.iter().map(reply).collect()
        };
        let (sequence, outcome, replies) = match request {
            Request::Hello(_) => return Welcome { node: NodeId(1) }.into(),
            Request::Read(read) => return self.read(&read).into(),
            Request::Query(Query { sequence, queries }) => {
                let replies =
                    each(queries, &mut |query, out| self.machine.run(false, now, query, out));
                (sequence, Outcome::Answered, replies)
            }
            Request::Submit(request_batch) if *refused || !self.has_room_for(&request_batch) => {
                *refused = true;
                (
                    request_batch.label.sequence,
                    Outcome::Refused(Refusal::DiskFull),
                    Packed::default(),
                )
            }
            Request::Submit(Submit { label, requests }) => match (label.operation, self.failure) {
                (Operation::Open, _) => {
                    (label.sequence, Outcome::Opened(SessionId(1)), Packed::default())
                }
                (_, Some(failure)) => (label.sequence, failure, Packed::default()),
                (Operation::Append, None) => {
                    let first = Offset(self.log.len() as u64);
                    self.log.extend(requests.iter().map(<[u8]>::to_vec));
                    (label.sequence, Outcome::Appended(first), Packed::default())
                }
                (Operation::Execute, None) => {
                    let replies =
                        each(requests, &mut |it, out| self.machine.run(true, now, it, out));
                    (label.sequence, Outcome::Executed, replies)
                }
            },
            other => panic!("the port sent {other:?}"),
        };
        self.longest_burst_bytes = self.longest_burst_bytes.max(replies.bytes().len());
        Done { sequence, outcome, replies }.into()
    }

    fn read(&self, read: &Read) -> Records {
        let offset = read.offset.unwrap_or_default();
        let records: Packed =
            self.log.iter().skip(offset.0 as usize).take(read.max_records as usize).collect();
        let spans = vec![Span { time: Time::default(), count: records.count() }];
        let (first, end) = (Offset(self.first_offset), Offset(self.log.len() as u64));
        Records { id: read.id, offset, first, end, spans, watermark: Time::default(), records }
    }
}

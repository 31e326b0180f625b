//! The real key-value store, with scripts and with streams on disk, as a part of the simulator's
//! state machine.

use std::fmt;
use std::task::Poll;

use fastrand::Rng;
use htring_core::{StateMachine, Time};
use htring_kv::{Answer, Header, Machine, Op};
use htring_resp::Protocol;

use crate::grammar::{self, Generator};

/// Few entries make a blob. Each is this many copies of one byte.
const VALUE_BYTES: usize = 6000;

/// In a database of their own, with so little memory that tails are soon sealed.
const STREAM_COMMANDS: [&str; 12] = [
    "xadd x * f V",
    "xadd x * f V",
    "xadd x * f V",
    "xadd x maxlen 25 * f V",
    "xadd y * f V",
    "xgroup create x g 0",
    "xreadgroup group g c count 2 noack streams x >",
    "xgroup setid x g 0",
    "xrange y - + count 2",
    "copy x y replace",
    "stream.retention y age 2s size 50000",
    "xrevrange x + - count 1",
];

#[derive(Default)]
pub(super) struct Store(pub(super) Machine);

fn stream_request(text: &str, byte: u8) -> Vec<u8> {
    let (reply_bytes, memory_bytes, protocol) = (1 << 20, 80_000, Protocol::Resp2);
    let header = Header { protocol, database: 9, reply_bytes, memory_bytes, seed: [1; 16] };
    let (mut request, value) = (header.to_bytes().to_vec(), [byte; VALUE_BYTES]);
    let words: Vec<_> = text.split(' ').collect();
    let op = Op::ALL.iter().find(|op| op.spec().name == words[0]).expect("it is a command");
    let args = words[1..].iter().map(|&word| if word == "V" { &value } else { word.as_bytes() });
    htring_kv::encode(&mut request, *op, args);
    request
}

impl Store {
    /// Runs a slice of the commands that `seed` draws. Gives a checksum of their replies.
    pub(super) fn run(&mut self, now: Time, seed: u64, reply: &mut Vec<u8>) -> Poll<u64> {
        let mut rng = Rng::with_seed(seed);
        let request = if rng.bool() {
            stream_request(rng.choice(STREAM_COMMANDS).expect("there are some"), rng.u8(128..))
        } else {
            // The limits are low enough to be reached.
            let (reply_bytes, protocol) = (200, Protocol::Resp2);
            let memory_bytes = rng.choice([6000, 80_000]).expect("there are two");
            let header = Header { protocol, database: 0, reply_bytes, memory_bytes, seed: [1; 16] };
            [&header.to_bytes()[..], &Generator::new(seed, grammar::all()).encoded(2)].concat()
        };
        self.0.apply_slice(now, &request, reply).map(|()| crc32fast::hash(reply).into())
    }

    /// Runs a slice of a query of a whole stream, whose values must come back as they were added.
    pub(super) fn read(&mut self, now: Time, reply: &mut Vec<u8>) -> Poll<()> {
        std::task::ready!(self.0.query_slice(now, &stream_request("xrange x - +", 0), reply));
        let runs = Answer::parse(reply).expect("it has a head").replies.chunk_by(u8::eq);
        assert!(runs.filter(|run| run[0] >= 128).all(|run| run.len() == VALUE_BYTES));
        Poll::Ready(())
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.0.state_digest()).finish()
    }
}

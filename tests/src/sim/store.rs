//! The real key-value store, with scripts, as a part of the simulator's state machine.

use std::fmt;

use htring_core::{StateMachine, Time};
use htring_kv::{Header, Machine};
use htring_resp::Protocol;

use crate::grammar::{self, Generator};

#[derive(Default)]
pub(super) struct Store(pub(super) Machine);

impl Store {
    /// Runs the commands that `seed` draws. Returns a checksum of their replies.
    pub(super) fn run(&mut self, now: Time, seed: u64) -> u64 {
        // The limits are low enough to be reached.
        let (reply_bytes, memory_bytes, protocol) = (200, 6000, Protocol::Resp2);
        let header = Header { protocol, database: 0, reply_bytes, memory_bytes, seed: [1; 16] };
        let commands = Generator::new(seed, grammar::all()).encoded(2);
        let mut reply = Vec::new();
        self.0.apply(now, &[&header.to_bytes()[..], &commands].concat(), &mut reply);
        crc32fast::hash(&reply).into()
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.0.state_digest()).finish()
    }
}

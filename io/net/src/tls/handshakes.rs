//! Keeps a storm of handshakes from stalling a shard.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::connections::Id;
use crate::stream::{Readiness, Stream};

/// About one signature. The protocol and the clients that are connected then have their turn.
const SLICE: Duration = Duration::from_micros(150);

/// The connections of one port whose handshakes can go on, in the order in which they came to.
#[derive(Default)]
pub struct Handshakes(VecDeque<Id>);

impl Handshakes {
    /// Passes an event to a stream, and queues it if that lets its handshake go on.
    pub fn notice(&mut self, id: Id, stream: &mut Stream, readiness: Readiness) {
        let was_queued = stream.can_shake();
        stream.notice(readiness);
        if stream.can_shake() && !was_queued {
            self.0.push_back(id);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those to work on now: at least one, and more while the slice lasts. Some may have gone.
    pub fn slice(&mut self) -> impl Iterator<Item = Id> {
        let mut end = None;
        std::iter::from_fn(move || {
            self.0.pop_front_if(|_| {
                let now = Instant::now();
                now < *end.get_or_insert(now + SLICE)
            })
        })
    }
}

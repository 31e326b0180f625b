//! Keeps a storm of handshakes from stalling a shard.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::connections::Id;
use crate::stream::{Readiness, Stream};

/// About one signature. The protocol and the clients that are connected then have their turn.
const SLICE: Duration = Duration::from_micros(150);
const MAX_QUEUED: usize = 512;
/// No key is slower than this. A slice that took longer was interrupted.
const MAX_REST: Duration = Duration::from_millis(10);

/// The connections of one port whose handshakes can go on, in the order in which they came to.
/// Those that have been signed for come first, or a long queue would finish none.
#[derive(Default)]
pub struct Handshakes {
    queue: VecDeque<Id>,
    resting_until: Option<Instant>,
}

impl Handshakes {
    /// Passes an event to a stream, and queues it if that lets its handshake go on.
    pub fn notice(&mut self, id: Id, stream: &mut Stream, readiness: Readiness) {
        let was_queued = stream.can_shake();
        stream.notice(readiness);
        if stream.can_shake() && !was_queued {
            if stream.is_half_shaken() {
                self.queue.push_front(id)
            } else {
                self.queue.push_back(id)
            }
        }
    }

    /// Whether new connections should wait in the kernel. They would push the queued ones out.
    pub fn is_full(&self) -> bool {
        self.queue.len() >= MAX_QUEUED
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Has `shake` work on some, which may have gone: on one, and on more while the slice lasts.
    /// The queue then rests for as long as that took, so that even with a slow key it gets no more
    /// than half of the thread.
    pub fn run(&mut self, mut shake: impl FnMut(Id)) {
        if self.is_empty() || self.resting_until.is_some_and(|end| Instant::now() < end) {
            return;
        }
        let (began, mut spent) = (Instant::now(), Duration::ZERO);
        while let Some(id) = self.queue.pop_front_if(|_| spent < SLICE) {
            shake(id);
            spent = began.elapsed();
        }
        self.resting_until = Some(began + spent + spent.min(MAX_REST));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_handshakes_run_one_at_a_time_in_order_and_leave_half_of_the_time() {
        let mut handshakes = Handshakes { queue: (0..5).map(Id).collect(), resting_until: None };
        let mut started = Vec::new();
        while !handshakes.is_empty() {
            let before = started.len();
            handshakes.run(|id| {
                started.push((id, Instant::now()));
                std::thread::sleep(4 * SLICE);
            });
            assert!(started.len() <= before + 1);
        }
        assert!(started.iter().map(|it| it.0).eq((0..5).map(Id)));
        assert!(started.windows(2).all(|pair| pair[1].1 - pair[0].1 >= 8 * SLICE));
    }
}

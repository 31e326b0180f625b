//! Queries of this node's own copy of the state, which must never go back in time.
//!
//! The copy only moves forward, and it holds whatever this node has answered. It can be behind what
//! a service has seen in two ways: the node has started again, or a result came from another node
//! (a *detour*). After either, a read index shows when the copy has caught up. Until then no query
//! is answered from it.

use std::collections::BTreeMap;
use std::time::Duration;

use htring_client::{Reply, first_reply};
use htring_core::types::Moment;
use htring_core::wire::client::{Outcome, Query, Read, Request, Response};
use tokio::sync::oneshot;

const CHECK_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct LocalReads {
    /// The copy has caught up with so many detours.
    current_at: Option<u64>,
    /// A read index is on its way, which was asked for after so many.
    checking: Option<u64>,
    next_check: Moment,
    sequence: u64,
    waiting: BTreeMap<u64, oneshot::Sender<Reply>>,
}

impl LocalReads {
    /// The request that shows when the copy has caught up, if one is due.
    pub(super) fn check(&mut self, now: Moment, detours: u64) -> Option<Request> {
        if self.is_current(detours) || self.checking.is_some() || now < self.next_check {
            return None;
        }
        (self.checking, self.next_check) = (Some(detours), now + CHECK_PAUSE);
        let read =
            Read { id: 0, offset: None, max_records: 0, fresh: true, wait_ms: 0, until_time: None };
        Some(read.into())
    }

    pub(super) fn is_current(&self, detours: u64) -> bool {
        self.current_at == Some(detours)
    }

    /// `None` if the copy may be behind. If the answer does not come, the caller asks the leader.
    pub(super) fn ask(
        &mut self,
        query: &[u8],
        detours: u64,
    ) -> Option<(Query, oneshot::Receiver<Reply>)> {
        self.is_current(detours).then_some(())?;
        let (sender, answer) = oneshot::channel();
        self.sequence += 1;
        self.waiting.insert(self.sequence, sender);
        Some((Query { sequence: self.sequence, queries: [query].into_iter().collect() }, answer))
    }

    /// How many queries there have been.
    pub(super) fn asked(&self) -> u64 {
        self.sequence
    }

    pub(super) fn take(&mut self, response: Response) {
        match response {
            Response::Done(done) => {
                let reply =
                    first_reply(&done.replies).filter(|_| done.outcome == Outcome::Answered);
                if let Some((sender, reply)) = self.waiting.remove(&done.sequence).zip(reply) {
                    let _ = sender.send(reply);
                }
            }
            Response::Records(_) => self.current_at = self.checking.take(),
            _ => self.checking = None,
        }
    }
}

#[cfg(test)]
mod tests {
    use htring_core::wire::client::{Failed, Records};

    use super::*;

    fn caught_up() -> Response {
        let (offset, first, end, spans, watermark, records) = Default::default();
        Records { id: 0, offset, first, end, spans, watermark, records }.into()
    }

    #[test]
    fn the_copy_is_read_only_after_a_read_index_that_followed_the_latest_detour() {
        let (mut reads, at) = (LocalReads::default(), |step| Moment(0) + step * CHECK_PAUSE);
        assert!(reads.check(at(0), 0).is_some() && reads.ask(b"", 0).is_none());
        reads.take(Failed { id: 0, reason: String::new(), retry: true }.into());
        assert!(reads.ask(b"", 0).is_none() && reads.check(at(1), 0).is_some());
        reads.take(caught_up());
        assert!(reads.ask(b"", 0).is_some() && reads.check(at(2), 0).is_none());

        assert!(reads.ask(b"", 1).is_none() && reads.check(at(3), 1).is_some());
        reads.take(caught_up());
        assert!(reads.ask(b"", 2).is_none() && reads.check(at(4), 2).is_some());
        reads.take(caught_up());
        assert!(reads.ask(b"", 2).is_some());
    }
}

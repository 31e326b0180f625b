//! From decided instances to the applied state, and from there to the roles that follow it.

use super::{Budget, Replica, Restore};
use crate::applied::Finished;
use crate::blobs::{Blobs, PageId};
use crate::interface::{AcceptedEntry, Event, Halt, Output, StorageOp};
use crate::state_machine::{RestoreError, StateMachine};
use crate::wire::batch::Batch;
use crate::wire::log::Entry;

impl<M: StateMachine> Replica<M> {
    /// Moves to a snapshot that is durable on this node, unless the node has executed as much.
    pub fn install(&mut self, restore: Restore<M>) -> Result<(), RestoreError> {
        let applied = restore.finish()?;
        let is_way_out =
            applied.delivered() == self.applied.delivered() && self.needed_page().is_some();
        if applied.delivered() > self.applied.delivered() || is_way_out {
            std::mem::replace(&mut self.applied, applied).abandon(&mut self.out);
            self.pool.remove_past(self.applied.origins());
            self.follow_applied_state();
            self.coordinator.settle(self.view.now, self.applied.origins(), None, &mut self.out);
            self.out.push(Output::Wake(None));
            self.record_state();
        }
        Ok(())
    }

    /// Delivers the next entry of this node's own log.
    pub fn replay(&mut self, entry: Entry) {
        assert!(!self.view.node_state.ready, "the log is replayed before the start");
        self.redo(entry);
    }

    /// Delivers an entry that was fetched from a peer, if it is the next one.
    pub fn learn(&mut self, entry: Entry) {
        if entry.instance() == self.applied.delivered()
            && let Some(entry) = self.redo(entry)
        {
            self.out.store(StorageOp::Entry(entry));
        }
    }

    /// Lets the state machine go on with what it has begun, and returns whether it is done. A
    /// driver that must not wait calls this until it is, before it replays, learns or freezes.
    pub fn resume(&mut self, budget: &mut Budget) -> bool {
        match self.applied.resume(budget, &mut self.out) {
            Some(Finished::Instance(replies)) => {
                let (now, origins) = (self.view.now, self.applied.origins());
                self.coordinator.settle(now, origins, Some(replies), &mut self.out);
                self.applied.take_wakes(&mut self.out);
                self.record_state();
            }
            Some(Finished::Queries { answered_bytes }) => self.reads.answered(answered_bytes),
            None => {}
        }
        self.applied.is_idle()
    }

    /// Whether the state machine has work left, so that the driver should flush again at once.
    pub fn has_backlog(&self) -> bool {
        !self.applied.is_idle() && !self.applied.is_waiting()
    }

    /// The state machine's blobs. Flush after giving it a page.
    pub fn blobs(&self) -> Option<&Blobs> {
        self.applied.blobs()
    }

    /// Whether the state machine can do nothing until it is given a page.
    pub fn is_waiting_for_blob(&self) -> bool {
        self.applied.is_waiting()
    }

    /// The page for which a command waits, and all later ones with it.
    pub fn needed_page(&self) -> Option<PageId> {
        self.applied.needed_page()
    }

    /// Serves the reads and delivers the instances that are ready, as far as the budget goes.
    pub(super) fn work(&mut self, budget: &mut Budget) {
        while self.resume(budget) && !self.out.is_halted() {
            if self.applied.unpark()
                || self.reads.serve(&self.view, &mut self.applied, &mut self.changes, &mut self.out)
                || (self.reads.has_local_turn()
                    && self.reads.serve_local(&self.view, &mut self.applied))
            {
                continue;
            }
            let fits = |accepted: &AcceptedEntry| {
                !self.view.storage.blocked
                    && self.view.take_room(self.acceptor.cost_bytes(accepted))
            };
            match self.learner.take_decided(fits) {
                Some(accepted) => {
                    self.deliver(accepted);
                    self.reads.delivered();
                }
                None if self.reads.serve_local(&self.view, &mut self.applied) => {}
                None => return,
            }
        }
    }

    pub(super) fn deliver(&mut self, accepted: AcceptedEntry) {
        if let Some(entry) = self.take(accepted) {
            let bytes = entry.batches.iter().map(Batch::size_bytes).sum();
            self.leader_watch.delivered(self.view.now, bytes);
            self.out.store(StorageOp::Entry(entry));
        }
    }

    fn redo(&mut self, entry: Entry) -> Option<Entry> {
        let expected = entry.decision.clone();
        let redone =
            (expected.before == self.applied.log_position()).then(|| self.take(entry.into()));
        let redone = redone.flatten().filter(|entry| entry.decision == expected);
        if redone.is_none() {
            self.out.halt(Halt::Diverged(expected.after.instance));
        }
        redone
    }

    fn take(&mut self, accepted: AcceptedEntry) -> Option<Entry> {
        while !self.resume(&mut Budget::until(&|| false)) {
            assert!(!self.applied.is_waiting(), "a driver with blobs lets each job finish");
        }
        if let Some(next) = &accepted.vote.value.change
            && next.level > self.view.settings.level
        {
            self.out.halt(Halt::TooOld(next.level));
            return None;
        }
        let entry = self.applied.deliver(accepted, self.view.me, &mut self.out);
        assert_eq!(entry.decision.after, self.applied.log_position());
        assert_eq!(entry.batches.len(), entry.decision.value.batches.len());
        entry.decision.value.batches.iter().for_each(|&id| self.pool.remove_through(id));
        self.follow_applied_state();
        Some(entry)
    }

    fn follow_applied_state(&mut self) {
        let Self { view, applied, out, .. } = self;
        self.acceptor.follow(applied.delivered(), applied.lowest_ballot());
        self.learner.follow(applied.delivered());
        self.audit.log.record(applied.delivered(), applied.digest());
        view.clock.follow_log(applied.time(), applied.time_lead());
        if let (Some(last), Some(next)) = (&mut view.membership, applied.membership())
            && last.epoch != next.epoch
        {
            *last = next.clone();
            let (epoch, level) = (next.epoch, next.level);
            out.event(Event::Membership { epoch, acceptors: next.nodes(), level });
            self.tick_at = view.now;
        }
    }

    fn record_state(&mut self) {
        if let Some(digest) = self.applied.state_digest() {
            self.audit.state.record(self.applied.delivered(), digest);
        }
    }
}

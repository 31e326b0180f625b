//! Collects what the roles want done, and holds back each message that must wait for the disk.
//!
//! It owns the queue of outputs, the messages to this node itself, the held messages and the count
//! of syncs.
//!
//! Invariants:
//!
//! - Outputs leave in the order in which they were made, and none follows a halt.
//! - Syncs are numbered consecutively and finish in order, so one number says what is durable.
//! - A held message leaves only after a sync that covers all that was stored before it.
//!
//! This is the "write to stable storage, then send" of the paper's Algorithm 2, lines 14-15, 27-28
//! and 51-55, which is applied here to promises. Votes wait for the same syncs, in the ring.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Event, Halt, Output, StorageOp};
use crate::types::{ClientId, Lan, Moment, NodeId, WriteId};
use crate::wire::client::{Done, Outcome, Response};
use crate::wire::packed::Packed;
use crate::wire::peer::Message;

/// Nobody waits for a spare's or a learner's disk. A sync now and then shows whether it has hung.
const SYNC_PERIOD: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Hash)]
enum Queued {
    Output(Output),
    /// A message that may take any LAN.
    Unrouted(NodeId, Message),
}

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct Outbox {
    me: NodeId,
    queue: VecDeque<Queued>,
    /// Messages to this node itself.
    local: VecDeque<Message>,
    held: VecDeque<(WriteId, NodeId, Message)>,
    durable: WriteId,
    /// When each unfinished sync was issued.
    syncs: VecDeque<Moment>,
    wants_sync: bool,
    /// Whether anything was stored after the latest sync, and when that sync was issued.
    unsynced: bool,
    issued_at: Moment,
    halted: bool,
}

impl Outbox {
    pub(crate) fn new(me: NodeId) -> Self {
        Self { me, ..Self::default() }
    }

    pub(crate) fn push(&mut self, output: Output) {
        if !self.halted {
            self.queue.push_back(Queued::Output(output));
        }
    }

    pub(crate) fn event(&mut self, event: Event) {
        self.push(Output::Event(event));
    }

    pub(crate) fn reply(&mut self, client: ClientId, response: impl Into<Response>) {
        self.push(Output::Reply(client, response.into()));
    }

    /// Answers a request batch that has no replies.
    pub(crate) fn conclude(&mut self, client: ClientId, sequence: u64, outcome: Outcome) {
        self.reply(client, Done { sequence, outcome, replies: Packed::default() });
    }

    pub(crate) fn halt(&mut self, why: Halt) {
        self.push(Output::Halt(why));
        self.halted = true;
    }

    pub(crate) fn is_halted(&self) -> bool {
        self.halted
    }

    pub(crate) fn send(&mut self, to: NodeId, message: impl Into<Message>) {
        if to == self.me {
            self.local.push_back(message.into());
        } else if !self.halted {
            self.queue.push_back(Queued::Unrouted(to, message.into()));
        }
    }

    pub(crate) fn send_on(&mut self, to: NodeId, lan: Lan, message: impl Into<Message>) {
        if to == self.me {
            self.local.push_back(message.into());
        } else {
            self.push(Output::Send { to, lan, message: message.into() });
        }
    }

    /// Sends the message once all that has been stored so far is durable.
    pub(crate) fn send_when_durable(&mut self, to: NodeId, message: impl Into<Message>) {
        // A message to this node itself waits too: a candidate counts its own promise like any
        // other.
        let write = self.sync();
        assert!(self.held.back().is_none_or(|last| last.0 <= write), "held messages are in order");
        self.held.push_back((write, to, message.into()));
    }

    pub(crate) fn store(&mut self, op: StorageOp) {
        self.unsynced = !matches!(op, StorageOp::Sync(_));
        self.push(Output::Store(op));
    }

    /// Asks for a sync of all that has been stored so far. Calls in one flush share it.
    pub(crate) fn sync(&mut self) -> WriteId {
        self.wants_sync = true;
        self.next_write()
    }

    /// The sync, issued or to come, that covers all that has been stored so far.
    pub(crate) fn covering_write(&self) -> WriteId {
        WriteId(self.next_write().0 - u64::from(!self.unsynced))
    }

    fn next_write(&self) -> WriteId {
        WriteId(self.durable.0 + self.syncs.len() as u64 + 1)
    }

    /// Ends a flush.
    pub(crate) fn issue_sync(&mut self, now: Moment) {
        let overdue = self.unsynced && self.syncs.is_empty() && now - self.issued_at >= SYNC_PERIOD;
        if std::mem::take(&mut self.wants_sync) || overdue {
            self.issued_at = now;
            self.store(StorageOp::Sync(self.next_write()));
            self.syncs.push_back(now);
        }
        assert!(
            self.held.back().is_none_or(|last| last.0 < self.next_write()),
            "every held message has its sync under way"
        );
    }

    pub(crate) fn synced(&mut self, write: WriteId) {
        while self.durable < write {
            self.syncs.pop_front().expect("only a sync that was issued finishes");
            self.durable.0 += 1;
        }
        while let Some((_, to, message)) = self.held.pop_front_if(|held| held.0 <= write) {
            self.send(to, message);
        }
        assert!(
            self.held.front().is_none_or(|next| !self.is_durable(next.0)),
            "none is left behind"
        );
    }

    pub(crate) fn is_durable(&self, write: WriteId) -> bool {
        write <= self.durable
    }

    /// Since when the oldest unfinished sync has been waiting.
    pub(crate) fn syncing_since(&self) -> Option<Moment> {
        self.syncs.front().copied()
    }

    pub(crate) fn has_local(&self) -> bool {
        !self.local.is_empty()
    }

    pub(crate) fn pop_local(&mut self) -> Option<Message> {
        self.local.pop_front()
    }

    pub(crate) fn pop(&mut self, route: impl FnOnce(NodeId) -> Lan) -> Option<Output> {
        Some(match self.queue.pop_front()? {
            Queued::Output(output) => output,
            Queued::Unrouted(to, message) => Output::Send { to, lan: route(to), message },
        })
    }
}

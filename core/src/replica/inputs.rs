//! Takes each input to the role that it is for.

use super::Replica;
use crate::interface::{Halt, Input};
use crate::reads::pending::Read;
use crate::state_machine::StateMachine;
use crate::types::{Lan, Moment, Origin};
use crate::wire::peer::{Heartbeat, Message, Stamp};

impl<M: StateMachine> Replica<M> {
    pub fn handle(&mut self, input: Input) {
        let Self { view, out, .. } = self;
        match input {
            Input::Message { from, lan, message } => self.receive(from, lan, message),
            Input::Progress { from, lan, bytes } => self.probes.arrived((from, lan), bytes),
            Input::Submit(client, submit) => self.coordinator.submit(view, client, submit, out),
            Input::Query(client, query) => self.reads.push(view, Read::Query(client, query), out),
            Input::LocalQuery(client, query) => self.reads.push_local(view, client, query, out),
            Input::Refresh(number) => self.reads.push(view, Read::Refresh(number), out),
            Input::ChangeMembers(client, ask) => {
                self.reads.push(view, Read::Change(client, ask), out)
            }
            Input::ClientGone(client) => self.coordinator.client_gone(client),
            Input::WantTime(time) => {
                view.leader().into_iter().for_each(|to| out.send(to, Stamp { time }))
            }
            Input::Durable(write) => {
                out.synced(write);
                self.acceptor.synced(write);
            }
            Input::Storage(storage) => view.storage = storage,
            Input::Reset(origin) => {
                view.peers.reset(origin, out);
                self.tick_soon();
            }
            Input::Stop => {
                view.stopping = true;
                self.tick_soon();
            }
        }
    }

    pub fn handle_fragment(&mut self, from: Origin, lan: Lan, fragment: &[u8]) {
        if self.view.admits(from) {
            self.leader_watch.hear(self.view.now, from);
            let messages = self.listener.take(self.view.now, (from, lan), fragment, &mut self.out);
            messages.into_iter().for_each(|message| self.dispatch(from, message));
        }
    }

    fn receive(&mut self, from: Origin, lan: Lan, message: Message) {
        let usable = lan.index() < self.view.settings.lans && from.member.node != self.view.node();
        if !usable || !self.out.is_durable(self.incarnation_write) {
            return;
        }
        self.leader_watch.hear(self.view.now, from);
        match message {
            Message::Heartbeat(heartbeat) => self.receive_heartbeat(from, lan, heartbeat),
            Message::Stale(stale) if stale.origin == self.view.me => {
                self.out.halt(Halt::Stale(from.member.node));
            }
            Message::Probe(probe) => {
                self.probes.answer(self.view.now, (from.member.node, lan), probe, &mut self.out);
            }
            Message::Padding(padding) => {
                self.probes.arrived((from.member.node, lan), padding.bytes.len());
            }
            // A node of another cluster, or one that has forgotten its promises, counts in no
            // quorum.
            message if self.view.admits(from) => self.dispatch(from, message),
            _ => {}
        }
    }

    fn receive_heartbeat(&mut self, from: Origin, lan: Lan, heartbeat: Heartbeat) {
        let Self { view, applied, out, .. } = self;
        if !view.peers.admits(
            from,
            lan,
            &heartbeat,
            applied.origins().incarnation(from.member),
            out,
        ) {
            return;
        }
        let term = heartbeat.node_state.term.as_ref().map(|term| term.ballot);
        let moments = (view.now, view.clock.own().now);
        // A turn that stalled after it read the clock can meet an echo from its own future.
        if let Some(echo) = heartbeat.extension.as_ref().and_then(|extension| extension.echo)
            && heartbeat.hears == Some(view.me)
            && Moment(echo) <= moments.1
        {
            let round_trip = moments.1 - Moment(echo);
            view.distances.record(view.now, from.member.node, round_trip, applied.delivered());
        }
        if view.peers.record(moments, (from, lan), heartbeat, applied.delivered(), out) {
            self.heartbeats.owe(from.member.node);
        }
        // An idle leader would not otherwise learn that it has been overtaken.
        if let Some(ballot) = term.filter(|_| view.as_voter().is_some() && view.admits(from)) {
            self.acceptor.accepts(ballot, out);
        }
        self.tick_soon();
    }

    /// Takes a message from a node of this cluster, or from this node itself.
    pub(super) fn dispatch(&mut self, from: Origin, message: Message) {
        assert!(from == self.view.me || self.view.admits(from), "strangers reach no role");
        let Self { view, out, pool, acceptor, leadership, .. } = self;
        let (node, votes) = (from.member.node, view.as_voter().is_some());
        match message {
            Message::Batch(batch) => {
                if node != view.node() {
                    self.coordinator.relays.count(view, &batch);
                }
                pool.insert(batch, self.applied.origins());
            }
            Message::Forward(forward) => self.broadcaster.forward(forward),
            Message::Relay(relay) => {
                self.coordinator.relays.relay(view, &relay, out);
                relay.batches.into_iter().for_each(|it| pool.insert(it, self.applied.origins()));
            }
            Message::Relayed(relayed) => self.coordinator.relays.relayed(view, node, relayed, out),
            Message::Propose(proposal) => self.learner.handle(&proposal),
            Message::Token(token) if token.proposal.ballot.node == view.node() => {
                self.ring.passed(view.now, node, token.proposal.ballot, token.proposal.end());
                leadership.leader().into_iter().for_each(|leader| leader.count(&token));
            }
            Message::Token(token) => {
                self.learner.handle(&token.proposal);
                if votes {
                    acceptor.accepts(token.proposal.ballot, out);
                    self.ring.receive(node, token);
                }
            }
            Message::Passed(passed) => self.ring.passed(view.now, node, passed.ballot, passed.end),
            Message::Receipt(receipt) => self.broadcaster.receipt(view, node, receipt, out),
            Message::Repair(repair) => {
                let messages = self.listener.repair(view.now, from, repair);
                messages.into_iter().for_each(|message| self.dispatch(from, message));
            }
            Message::FetchBatches(fetch) => {
                let found = fetch.ids.iter().filter_map(|&id| pool.get(id).or(acceptor.batch(id)));
                found.for_each(|batch| out.send(node, batch.clone()));
            }
            Message::ReadIndexReply(reply) => self.reads.place(view, reply),
            Message::Confirm(confirm) if votes => acceptor.confirm(confirm, out),
            Message::Prepare(prepare) if votes => {
                if acceptor.prepare(prepare.ballot, out) {
                    leadership.election.back(prepare.ballot, view.now);
                }
            }
            message => leadership.handle(view, from, message, acceptor.promised(), out),
        }
    }
}

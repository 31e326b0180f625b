//! The broadcaster: multicasts the batches that coordinators forward, and its leader's proposals.
//!
//! For each LAN it owns a queue of batches, the proposal that waits to go out, and the multicast
//! sender. The queue is bounded, and a LAN has one packet under way at a time. Safety rests on none
//! of this: what is dropped here is sent again or fetched.
//!
//! In the paper this is Algorithm 1, lines 15-16 and 23-25. The same stream carries the leader's
//! decisions, which is Algorithm 2, line 32.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::cluster::view::View;
use crate::dissemination::multicast::{Burst, Sender};
use crate::dissemination::routes::hears;
use crate::interface::{Outbox, Socket};
use crate::membership::Level;
use crate::types::{Lan, Moment, NodeId};
use crate::wire::batch::Batch;
use crate::wire::frame;
use crate::wire::peer::{Forward, Message, Propose, Receipt};

/// A packet takes no more batches once it holds this much, since proposals queue behind it.
const PACKET_BYTES: usize = 256 << 10;

/// Smaller batches are copied together, and larger ones are sent from where they lie.
const SHARE_BYTES: usize = 8 << 10;

/// Coordinators' windows keep the queue far below this. What is dropped, they send again.
const QUEUE_BYTES: usize = 64 << 20;

#[derive(Debug, Clone, Hash)]
pub(crate) struct Broadcaster(Vec<Channel>);

#[derive(Debug, Clone, Hash)]
struct Channel {
    queue: VecDeque<Batch>,
    queue_bytes: usize,
    proposal: Option<Propose>,
    sender: Sender,
}

impl Broadcaster {
    pub(crate) fn new(sockets: &[Socket]) -> Self {
        let channel = |(lan, socket): (Lan, &Socket)| Channel {
            queue: VecDeque::new(),
            queue_bytes: 0,
            proposal: None,
            sender: Sender::new(lan, socket.fragment_bytes),
        };
        Self(Lan::all(sockets.len()).zip(sockets).map(channel).collect())
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.0.iter().any(|c| !c.queue.is_empty() || c.proposal.is_some() || c.sender.is_busy())
    }

    pub(crate) fn forward(&mut self, Forward { lan, batches }: Forward) {
        let Some(channel) = self.0.get_mut(lan.index()) else { return };
        for batch in batches {
            if channel.queue_bytes < QUEUE_BYTES {
                channel.queue_bytes += batch.size_bytes();
                channel.queue.push_back(batch);
            }
        }
    }

    /// Gets a proposal to every live peer: by multicast where that is heard, or else over TCP.
    pub(crate) fn announce(&mut self, view: &View, proposal: Propose, out: &mut Outbox) {
        assert_eq!(proposal.ballot.node, view.node(), "a node announces only its own proposals");
        assert!(proposal.decided <= proposal.first, "a decided instance is not proposed");
        let lan = view.term.as_ref().map_or(Lan(0), |term| term.lan);
        let channel = self.0.get_mut(lan.index());
        for peer in view.live().filter(|peer| channel.is_none() || !hears(peer, lan)) {
            out.send(peer.node(), proposal.clone());
        }
        if let Some(channel) = channel.filter(|_| view.live().any(|peer| hears(peer, lan))) {
            let apart = match &mut channel.proposal {
                Some(waiting) => waiting.absorb(proposal),
                None => Some(proposal),
            };
            channel.proposal = apart.or(channel.proposal.take());
        }
    }

    /// The batches of the next packet, or `None` unless one can start now.
    pub(crate) fn next_packet(&mut self, lan: Lan) -> Option<Vec<Batch>> {
        let channel = self.0.get_mut(lan.index()).filter(|channel| channel.sender.is_free())?;
        let (mut batches, mut bytes) = (Vec::new(), 0);
        while bytes < PACKET_BYTES
            && let Some(batch) = channel.queue.pop_front()
        {
            bytes += batch.size_bytes();
            batches.push(batch);
        }
        channel.queue_bytes -= bytes;
        assert_eq!(channel.queue.is_empty(), channel.queue_bytes == 0);
        (bytes > 0 || channel.proposal.is_some()).then_some(batches)
    }

    /// Starts that packet. The waiting proposal, which may name these very batches, goes with it.
    pub(crate) fn send(&mut self, lan: Lan, batches: &[Batch], level: Level) {
        let channel = &mut self.0[lan.index()];
        assert!(!batches.is_empty() || channel.proposal.is_some(), "a packet is never empty");
        let (large, small): (Vec<_>, Vec<_>) =
            batches.iter().map(|batch| batch.frame().bytes()).partition(|b| b.len() >= SHARE_BYTES);
        let mut tail =
            Vec::with_capacity(small.iter().map(|bytes| bytes.len()).sum::<usize>() + 256);
        small.into_iter().for_each(|bytes| tail.extend_from_slice(bytes));
        if let Some(proposal) = channel.proposal.take() {
            let start = tail.len();
            Message::from(proposal).encode(&mut tail);
            // No handshake keeps a node that is too old from hearing a multicast.
            frame::restrict(&mut tail[start..], level);
        }
        channel.sender.push(large.into_iter().cloned().chain([Bytes::from(tail)]).collect());
    }

    pub(crate) fn poll(&mut self, now: Moment, lan: Lan) -> Option<Burst> {
        self.0.get_mut(lan.index())?.sender.poll(now)
    }

    pub(crate) fn receipt(
        &mut self,
        view: &View,
        from: NodeId,
        receipt: Receipt,
        out: &mut Outbox,
    ) {
        if let Some(channel) = self.0.get_mut(receipt.lan.index())
            && receipt.incarnation == view.me.incarnation
        {
            channel.sender.receipt(view.now, from, receipt, out);
            if view.is_distant(from) {
                channel.sender.go_on_without(from);
            }
        }
    }

    pub(crate) fn tick(&mut self, view: &View, out: &mut Outbox) {
        for (lan, channel) in Lan::all(self.0.len()).zip(&mut self.0) {
            let audience = view.live().filter(|peer| hears(peer, lan)).map(|peer| peer.node());
            let audience: Vec<_> = audience.collect();
            let distant = audience.iter().filter(|&&node| view.is_distant(node)).count();
            let broadcaster = view.broadcaster(lan.index());
            let on_duty = broadcaster == Some(view.node()) && view.live().next().is_some();
            channel.sender.tick(view.now, &audience, distant, on_duty, out);
        }
    }
}

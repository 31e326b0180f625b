//! One broadcaster's stream on one LAN. It goes as fast as the slowest receiver that is in step.
//!
//! It owns the packets that may need repair, and each receiver's progress. Only the newest packet
//! can be partly unsent, and no receiver is credited with more than was sent.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use super::{
    Burst, HEADER_BYTES, Header, MAX_PACKET_BYTES, MAX_SLICE_BYTES, MIN_SLICE_BYTES, window,
};
use crate::interface::{Event, Outbox};
use crate::types::{Lan, Moment, NodeId};
use crate::wire::packed::Packer;
use crate::wire::peer::{Receipt, Repair};

/// A receiver that holds everyone up for this long is no longer waited for, for a while.
/// If most are slow, going on would gain nothing and overrun them all, so they get longer.
const HOLD_LIMIT: Duration = Duration::from_millis(25);
const COMMON_HOLD_LIMIT: Duration = Duration::from_millis(250);
const OUT_OF_STEP_FOR: Duration = Duration::from_millis(200);

/// After this much silence a probe shows receivers whether they lost the last fragments.
const TAIL_PROBE_AFTER: Duration = Duration::from_millis(3);

/// A full-sized probe this often shows receivers that multicast works.
const BEACON_PERIOD: Duration = Duration::from_millis(100);

const KEPT_BYTES: usize = 16 << 20;
const REPAIR_BYTES: usize = 256 << 10;

#[derive(Debug, Clone, Hash)]
pub(crate) struct Sender {
    lan: Lan,
    slice_bytes: usize,
    /// The next fragment to send, and the end of the packet that it belongs to.
    next: u64,
    end: u64,
    /// The packets that may still need repair.
    kept: VecDeque<Burst>,
    kept_bytes: usize,
    receivers: BTreeMap<NodeId, Progress>,
    sent_at: Moment,
    probe_at: Moment,
    beacon_at: Moment,
    probe: Option<Burst>,
}

#[derive(Debug, Clone, Default, Hash)]
struct Progress {
    complete: u64,
    seen: u64,
    window: u64,
    in_step: bool,
    rejoin_at: Moment,
    holding_since: Option<Moment>,
}

impl Sender {
    pub(crate) fn new(lan: Lan, fragment_bytes: usize) -> Self {
        let slice_bytes = fragment_bytes.saturating_sub(HEADER_BYTES);
        Self {
            lan,
            slice_bytes: slice_bytes.clamp(MIN_SLICE_BYTES, MAX_SLICE_BYTES),
            next: 0,
            end: 0,
            kept: VecDeque::new(),
            kept_bytes: 0,
            receivers: BTreeMap::new(),
            sent_at: Moment(0),
            probe_at: Moment(0),
            beacon_at: Moment(0),
            probe: None,
        }
    }

    fn in_step(&self) -> impl Iterator<Item = &Progress> {
        self.receivers.values().filter(|receiver| receiver.in_step)
    }

    fn limit(&self) -> u64 {
        self.in_step().map(|receiver| receiver.seen + receiver.window).min().unwrap_or(u64::MAX)
    }

    /// Whether a packet that is pushed now would start at once.
    pub(crate) fn is_free(&self) -> bool {
        self.next == self.end && self.next < self.limit()
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.next < self.end || self.in_step().any(|receiver| receiver.seen < self.next)
    }

    pub(crate) fn push(&mut self, parts: Vec<Bytes>) {
        assert_eq!(self.next, self.end, "one packet is sent at a time");
        let (packet_bytes, slice_bytes) = (parts.iter().map(Bytes::len).sum(), self.slice_bytes);
        // Only a peer with other limits makes such a batch. The leader gets it over TCP.
        if packet_bytes > MAX_PACKET_BYTES {
            return;
        }
        assert!(packet_bytes > 0, "an empty packet would read as a probe");
        let first = Header { number: self.end, packet_bytes, position: 0, slice_bytes };
        let packet =
            Burst { first, count: packet_bytes.div_ceil(slice_bytes), parts: parts.into() };
        self.end = packet.end();
        self.kept_bytes += packet.count * slice_bytes;
        self.kept.push_back(packet);
        self.trim();
    }

    fn trim(&mut self) {
        let complete = self.receivers.values().map(|receiver| receiver.complete).min();
        let complete = complete.unwrap_or(0).min(self.next);
        while let Some(gone) = self.kept.pop_front_if(|oldest| {
            oldest.end() <= complete || (self.kept_bytes > KEPT_BYTES && oldest.end() <= self.next)
        }) {
            self.kept_bytes -= gone.count * self.slice_bytes;
            assert!(gone.end() <= self.next, "an unsent fragment is kept");
            assert_eq!(self.kept.is_empty(), self.kept_bytes == 0);
        }
    }

    pub(crate) fn poll(&mut self, now: Moment) -> Option<Burst> {
        if let Some(probe) = self.probe.take() {
            return Some(probe);
        }
        let numbers = self.next..self.end.min(self.limit());
        if numbers.is_empty() {
            return None;
        }
        assert_eq!(self.kept.back().map(Burst::end), Some(self.end));
        self.next = numbers.end;
        (self.sent_at, self.probe_at) = (now, now + TAIL_PROBE_AFTER);
        Some(self.kept.back().expect("an unsent packet is kept").part(numbers))
    }

    pub(crate) fn receipt(
        &mut self,
        now: Moment,
        from: NodeId,
        receipt: Receipt,
        out: &mut Outbox,
    ) {
        let receiver = self.receivers.entry(from).or_default();
        let seen = receipt.seen.min(self.next);
        if seen > receiver.seen {
            (receiver.seen, receiver.holding_since) = (seen, None);
        }
        receiver.complete = receiver.complete.max(receipt.complete.min(seen));
        assert!(receiver.complete <= receiver.seen);
        assert!(receiver.seen <= self.next, "no credit is given for what was not sent");
        receiver.window = window(receipt.buffer_bytes, self.slice_bytes);
        receiver.in_step |= now >= receiver.rejoin_at && self.next < seen + receiver.window;
        if !receipt.lost.is_empty() {
            self.repair(from, &receipt.lost, out);
        }
        self.trim();
    }

    /// Stops waiting for `node` until its next receipt. It still gets repairs.
    pub(crate) fn go_on_without(&mut self, node: NodeId) {
        self.receivers.entry(node).and_modify(|receiver| receiver.in_step = false);
    }

    fn repair(&self, to: NodeId, lost: &[[u64; 2]], out: &mut Outbox) {
        let (lan, kept) =
            (self.lan, self.kept.front().map_or(self.end, |first| first.first.number));
        let (mut fragments, mut fragment, mut count) = (Packer::default(), Vec::new(), 0);
        let mut done = 0;
        for &[first, end] in lost {
            let numbers = first.max(done)..end.min(self.next);
            done = done.max(numbers.end);
            let from = self.kept.partition_point(|packet| packet.end() <= numbers.start);
            for packet in self.kept.range(from..).take_while(|p| p.first.number < numbers.end) {
                let burst = packet.part(numbers.clone());
                for index in 0..burst.count {
                    if fragments.size_bytes() >= REPAIR_BYTES {
                        let fragments = std::mem::take(&mut fragments).finish();
                        out.send_on(to, lan, Repair { lan, kept, fragments });
                    }
                    fragment.clear();
                    burst.write(index, &mut fragment);
                    fragments.push(&fragment);
                }
                count += burst.count;
            }
        }
        out.send_on(to, lan, Repair { lan, kept, fragments: fragments.finish() });
        out.event(Event::Repaired { fragments: count });
    }

    /// `audience` are the nodes that should hear the LAN, and `distant` of them are not waited for.
    /// Only the LAN's broadcaster is `on_duty`.
    pub(crate) fn tick(
        &mut self,
        now: Moment,
        audience: &[NodeId],
        distant: usize,
        on_duty: bool,
        out: &mut Outbox,
    ) {
        assert!(self.next <= self.end);
        assert!(distant <= audience.len());
        self.receivers.retain(|node, _| audience.contains(node));
        let ready = self.in_step().filter(|r| self.next < r.seen + r.window / 2).count();
        // The distant receivers count as one that is ready. They may have to stand in for the only
        // near one, but must not outweigh several.
        let (near, stand_in) = (audience.len() - distant, distant.min(1));
        let most_are_slow = 2 * (ready + stand_in) < near + stand_in;
        let limit = if most_are_slow { COMMON_HOLD_LIMIT } else { HOLD_LIMIT };
        for (&node, receiver) in self.receivers.iter_mut().filter(|(_, r)| r.in_step) {
            if self.next >= receiver.seen + receiver.window
                && now - *receiver.holding_since.get_or_insert(now) >= limit
            {
                (receiver.in_step, receiver.rejoin_at) = (false, now + OUT_OF_STEP_FOR);
                receiver.holding_since = None;
                out.event(Event::OutOfStep { node });
            }
        }
        if audience.is_empty() && self.next == self.end {
            (self.kept, self.kept_bytes) = Default::default();
        }

        let unseen = self.in_step().any(|receiver| receiver.seen < self.next);
        let beacon = on_duty && now >= self.beacon_at;
        if beacon || (unseen && now >= self.probe_at) {
            let ask = unseen || self.in_step().count() < audience.len();
            let (number, slice_bytes) = (self.next, self.slice_bytes);
            let first = Header { number, packet_bytes: 0, position: ask.into(), slice_bytes };
            let padding = Bytes::from(vec![0; if beacon { slice_bytes } else { 0 }]);
            self.probe = Some(Burst { first, count: 1, parts: [padding].into() });
            self.probe_at = now + TAIL_PROBE_AFTER.max((now - self.sent_at) / 4);
            if beacon {
                self.beacon_at = now + BEACON_PERIOD;
            }
        }
    }
}

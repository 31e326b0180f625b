//! The LANs: delay, loss, duplication, reordering and cut links.
//!
//! Messages between peers suffer all of these too, although real ones go over TCP. A connection
//! that breaks and is made again has the same effects.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;
use htring_core::types::Lan;

use super::process::Arrival;

/// From one node to another, on one LAN.
pub(super) type Link = (usize, usize, Lan);

/// What one node has sent and received, clients' requests and replies included.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Messages and datagrams in. A multicast counts once at its sender.
    pub messages_in: u64,
    /// Messages and datagrams out.
    pub messages_out: u64,
    /// Their bytes in.
    pub bytes_in: u64,
    /// Their bytes out.
    pub bytes_out: u64,
}

/// Chances, each from 0 to 1.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Weather {
    pub(super) datagram_loss: f32,
    pub(super) message_loss: f32,
    pub(super) duplication: f32,
    pub(super) straggling: f32,
}

/// What a path with too small an MTU still carries.
pub(super) const SMALL_BYTES: usize = 1200;

/// The part of its traffic that a link loses, on every LAN.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    BulkConnection,
    ControlConnection,
    LargeMessages,
}

impl Part {
    fn covers(self, arrival: &Arrival) -> bool {
        match (self, arrival) {
            (Self::BulkConnection, Arrival::Message(.., message)) => message.is_bulk(),
            (Self::ControlConnection, Arrival::Message(.., message)) => !message.is_bulk(),
            (Self::LargeMessages, Arrival::Message(.., message)) => {
                message.to_bytes().len() > SMALL_BYTES
            }
            (Self::LargeMessages, Arrival::Fragment(.., bytes)) => bytes.len() > SMALL_BYTES,
            _ => false,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Net {
    pub(super) weather: Weather,
    distant: Option<(usize, Duration)>,
    /// How many faults hold each link down, for everything or only for multicast.
    pub(super) cuts: BTreeMap<Link, u32>,
    pub(super) deaf: BTreeSet<(usize, Lan)>,
    /// What is lost on the way from one node to another.
    pub(super) partial_cuts: BTreeSet<(usize, usize, Part)>,
    /// The latest arrival on each link, of messages and of datagrams, which keeps them in order.
    last_arrival: BTreeMap<(Link, bool), Duration>,
}

impl Net {
    /// Without faults. Messages to and from one node may take longer, by a given time.
    pub(super) fn new(distant: Option<(usize, Duration)>) -> Self {
        Self { distant, ..Self::default() }
    }

    /// When the copies of a message arrive: none if it is lost, two if it is doubled.
    pub(super) fn arrivals(
        &mut self,
        rng: &mut Rng,
        (now, delay_micros): (Duration, &RangeInclusive<u64>),
        link: Link,
        datagram: bool,
    ) -> impl Iterator<Item = Duration> + use<> {
        let Weather { datagram_loss, message_loss, duplication, straggling } = self.weather;
        let blocked = self.is_cut(link) || (datagram && self.deaf.contains(&(link.1, link.2)));
        if blocked || rng.f32() < if datagram { datagram_loss } else { message_loss } {
            return [None, None].into_iter().flatten();
        }
        let far = self.distant.filter(|&(node, _)| node == link.0 || node == link.1);
        let way = far.map_or(Duration::ZERO, |(_, delay)| delay);
        let last = self.last_arrival.entry((link, datagram)).or_default();
        *last = (*last).max(now + way + Duration::from_micros(rng.u64(delay_micros.clone())));
        let late = |rng: &mut Rng| {
            let longest_micros = 1 << rng.u32(8..21);
            *last + Duration::from_micros(rng.u64(..longest_micros))
        };
        let first = if rng.f32() < straggling { late(rng) } else { *last };
        [Some(first), (rng.f32() < duplication).then(|| late(rng))].into_iter().flatten()
    }

    pub(super) fn lost_parts(&self, from: usize, to: usize) -> impl Iterator<Item = Part> {
        let all = (from, to, Part::BulkConnection)..=(from, to, Part::LargeMessages);
        self.partial_cuts.range(all).map(|cut| cut.2)
    }

    pub(super) fn loses(&self, (from, to, _): Link, arrival: &Arrival) -> bool {
        self.lost_parts(from, to).any(|part| part.covers(arrival))
    }

    pub(super) fn is_cut(&self, link: Link) -> bool {
        self.cuts.get(&link).is_some_and(|&faults| faults > 0)
    }
}

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::interface::{Outbox, Output};
use crate::types::{Incarnation, Lan, Moment, NodeId};
use crate::wire::peer::{Message, Receipt};

const BUFFER_BYTES: u32 = 208 << 10;
const PEER: NodeId = NodeId(2);

/// A sender, one receiver, and a LAN between them that loses what it is told to.
struct Link {
    now: Moment,
    sender: Sender,
    receiver: Receiver,
    out: Outbox,
    packets: Vec<Bytes>,
    lost: usize,
    repaired: usize,
}

impl Link {
    fn new() -> Self {
        let mut link = Self {
            now: Moment(0),
            sender: Sender::new(Lan(0), 1400),
            receiver: Receiver::default(),
            out: Outbox::new(NodeId(1)),
            packets: Vec::new(),
            lost: 0,
            repaired: 0,
        };
        link.step(|| false);
        link
    }

    fn fragments(&mut self) -> Vec<Vec<u8>> {
        self.now = self.now + Duration::from_millis(1);
        self.sender.tick(self.now, &[PEER], 0, true, &mut self.out);
        let mut fragments = Vec::new();
        while let Some(burst) = self.sender.poll(self.now) {
            fragments.extend((0..burst.count()).map(|index| {
                let mut fragment = Vec::new();
                burst.write(index, &mut fragment);
                fragment
            }));
        }
        fragments
    }

    fn step(&mut self, mut loses: impl FnMut() -> bool) {
        let fragments = self.fragments();
        assert!(fragments.iter().map(Vec::len).sum::<usize>() <= BUFFER_BYTES as usize / 2);
        for fragment in fragments {
            if loses() {
                self.lost += usize::from(!Header::read(&fragment).unwrap().0.is_probe());
            } else {
                self.packets.extend(self.receiver.take(self.now, &fragment).unwrap());
            }
        }
        if let Some(receipt) = self.receiver.receipt(self.now, Incarnation(0), Lan(0), BUFFER_BYTES)
        {
            self.sender.receipt(self.now, PEER, receipt, &mut self.out);
        }
        while let Some(output) = self.out.pop(|_| Lan(0)) {
            let Output::Send { message: Message::Repair(repair), .. } = output else { continue };
            self.repaired += repair.fragments.count() as usize;
            for fragment in repair.fragments.iter() {
                self.packets.extend(self.receiver.take(self.now, fragment).unwrap());
            }
        }
    }
}

fn pattern(bytes: usize) -> Bytes {
    (0..bytes).map(|at| (at % 251) as u8).collect()
}

#[test]
fn the_largest_request_passes_a_stock_buffer_and_only_what_was_lost_is_repaired() {
    let (mut link, packet) = (Link::new(), pattern(8 << 20));
    link.sender.push(vec![packet.slice(..1000), packet.slice(1000..)]);
    let mut every_fifth = (0..5).cycle();
    for _ in 0..1000 {
        link.step(|| every_fifth.next() == Some(0));
    }
    assert!(link.packets == [packet]);
    assert!(link.lost > 1000);
    assert_eq!(link.repaired, link.lost);
}

#[test]
fn a_probe_reveals_the_loss_of_the_last_fragment() {
    let mut link = Link::new();
    link.sender.push(vec![pattern(100)]);
    link.step(|| true);
    (0..5).for_each(|_| link.step(|| false));
    assert_eq!(link.packets, [pattern(100)]);
}

#[test]
fn a_receiver_that_holds_the_window_too_long_is_left_behind() {
    let mut link = Link::new();
    link.sender.push(vec![pattern(1 << 20)]);
    (0..200).for_each(|_| drop(link.fragments()));
    assert!(!link.sender.is_free());
    (0..100).for_each(|_| drop(link.fragments()));
    assert!(link.sender.is_free());
}

/// How long a full window holds the stream. Of the `near` receivers, the first `paused` are silent.
fn hold_ms(near: u32, paused: u32, distant: u32) -> u64 {
    let (mut sender, mut out) = (Sender::new(Lan(0), 1400), Outbox::new(NodeId(1)));
    let audience: Vec<_> = (2..2 + near + distant).map(NodeId).collect();
    sender.push(vec![pattern(1 << 20)]);
    let mut seen = 0;
    let holds = |&millis: &u64| {
        let now = Moment(millis * 1000);
        for (at, &node) in (0..).zip(&audience).filter(|&(at, _)| millis == 0 || at >= paused) {
            let (incarnation, lan, buffer_bytes) = (Incarnation(0), Lan(0), BUFFER_BYTES);
            let receipt =
                Receipt { incarnation, lan, buffer_bytes, seen, complete: 0, lost: Vec::new() };
            sender.receipt(now, node, receipt, &mut out);
            if at >= near {
                sender.go_on_without(node);
            }
        }
        sender.tick(now, &audience, distant as usize, false, &mut out);
        let before = seen;
        while let Some(burst) = sender.poll(now) {
            seen += if burst.first.is_probe() { 0 } else { burst.count as u64 };
        }
        millis == 0 || seen == before
    };
    (0..1000).take_while(holds).last().expect("the first window goes out")
}

#[test]
fn distant_receivers_do_not_make_one_paused_receiver_look_like_most() {
    assert_eq!(hold_ms(2, 1, 0), 25);
    assert_eq!(hold_ms(2, 1, 2), 25);
    assert_eq!(hold_ms(1, 1, 1), 25);
    assert_eq!(hold_ms(2, 2, 2), 250);
}

fn fragment() -> impl Strategy<Value = Vec<u8>> {
    let shaped = (0..40_u64, 0..3000_usize, 0..8_usize, 256..258_usize).prop_map(
        |(number, packet_bytes, position, slice_bytes)| {
            let header = Header { number, packet_bytes, position, slice_bytes };
            let mut fragment = Vec::new();
            header.write(&mut fragment);
            fragment.resize(HEADER_BYTES + header.slice().len(), 7);
            fragment
        },
    );
    prop_oneof![4 => shaped, 1 => prop::collection::vec(any::<u8>(), 0..64)]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn no_datagrams_make_a_receiver_panic_or_yield_bytes_that_were_not_sent(
        fragments in prop::collection::vec(fragment(), 0..200),
    ) {
        let mut receiver = Receiver::default();
        for fragment in fragments {
            if let Ok(Some(packet)) = receiver.take(Moment(0), &fragment) {
                prop_assert!(packet.iter().all(|&byte| byte == 7));
            }
            receiver.receipt(Moment(0), Incarnation(0), Lan(0), BUFFER_BYTES);
        }
    }
}

//! Frames and datagrams.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use htring_config::Secret;
use htring_core::dissemination::multicast::Receiver;
use htring_core::types::{Moment, SessionId};
use htring_core::wire::batch::{Batch, Label, Operation};
use htring_core::wire::client::{Done, Hello, Outcome, Request, Response, Submit};
use htring_core::wire::frame::{Frame, HEADER_BYTES};
use htring_core::wire::log::{Entries, Stored};
use htring_core::wire::packed::Packed;
use htring_core::wire::peer::Message;
use htring_net::inbox::Inbox;
use htring_net::secure::{DatagramOpener, DatagramSealer, Dialer, Keys, Listener, NOISE_VERSION};

use super::{join, parts};

/// The input is a kind, a payload behind its length, and an archive. No fuzzer would guess the
/// header that goes with them.
fn forge(input: &[u8]) -> Option<Bytes> {
    let (&kind, rest) = input.split_first()?;
    let payload = parts(rest).next()?;
    let mut frame = vec![0, 0, 0, 0, 1, kind, 0, 0];
    frame.extend(
        [payload.len(), rest.len() - 2 - payload.len()]
            .map(|n| (n as u32).to_le_bytes())
            .as_flattened(),
    );
    frame.extend(&rest[2..]);
    let checksum = crc32fast::hash(&frame[4..]);
    frame[..4].copy_from_slice(&checksum.to_le_bytes());
    Some(frame.into())
}

fn unforge(frame: Bytes) -> Vec<u8> {
    [&frame[5..6], &frame[8..10], &frame[HEADER_BYTES..]].concat()
}

fn walk(batch: &Batch) {
    for (_, requests) in batch.request_batches() {
        assert_eq!(requests.iter().count(), requests.count() as usize);
    }
}

/// What is decoded can be read all through, and comes back the same from being sent on.
pub(super) fn frame(input: &[u8]) -> bool {
    _ = Frame::take(&mut BytesMut::from(input), 1 << 20);
    let Some(frame) = forge(input) else { return false };
    macro_rules! decode {
        ($kind:ident) => {
            $kind::from_bytes(frame.clone()).ok().inspect(|decoded| {
                assert_eq!($kind::from_bytes(decoded.to_bytes()).as_ref(), Ok(decoded));
            })
        };
    }
    let stored = decode!(Stored);
    match stored.clone() {
        Some(Stored::Batch(batch)) => walk(&batch),
        Some(Stored::Entries(entries)) => {
            for entry in entries.unpack().into_iter().flatten() {
                entry.batches.iter().for_each(walk);
                entry.records().for_each(drop);
            }
        }
        _ => {}
    }
    stored.is_some()
        | decode!(Message).is_some()
        | decode!(Request).is_some()
        | decode!(Response).is_some()
}

pub(super) fn frame_seeds() -> Vec<Vec<u8>> {
    let requests: Packed = ["one", "", "three"].into_iter().collect();
    let label =
        Label { operation: Operation::Append, session: SessionId(1), sequence: 2, floor: 1 };
    let hello = Hello { name: "a cluster's name".into(), shards: 2, shard: 1, password: vec![1] };
    let done = Done { sequence: 1, outcome: Outcome::Executed, replies: requests.clone() };
    let frames = [
        Request::from(hello).to_bytes(),
        Request::from(Submit { label, requests }).to_bytes(),
        Response::from(done).to_bytes(),
        Stored::from(Entries::pack([])).to_bytes(),
    ];
    // Zeros are a valid archive of most kinds, and so lead the fuzzer into each.
    let zeros = (0..128).map(|kind| [&[kind][..], &[0; 258]].concat()).filter(|input| frame(input));
    frames.into_iter().map(unforge).chain(zeros).collect()
}

/// A part is a fragment's header and the length of its contents, which would only slow the fuzzer.
pub(super) fn datagram(input: &[u8]) -> bool {
    let (mut receiver, mut now, mut packets) = (Receiver::default(), Moment(0), 0);
    for part in parts(input) {
        now = now + Duration::from_millis(100);
        let Some((header, [low, high, ..])) = part.split_first_chunk::<16>() else {
            assert!(part.len() >= 16 || receiver.take(now, part).is_err());
            continue;
        };
        let mut fragment = header.to_vec();
        fragment.resize(16 + usize::from(u16::from_le_bytes([*low, *high])), 1);
        if let Ok(Some(packet)) = receiver.take(now, &fragment) {
            assert_eq!(packet.len() as u32, u32::from_le_bytes(header[8..12].try_into().unwrap()));
            assert!(!packet.contains(&0), "a packet was delivered with a hole");
            packets += 1;
        }
    }
    packets > 0
}

pub(super) fn datagram_seeds() -> Vec<Vec<u8>> {
    let fragment = |(number, packet_bytes, position, bytes): (u64, u32, u16, u16)| {
        let rest = [position, 256, bytes].map(u16::to_le_bytes);
        [&number.to_le_bytes()[..], &packet_bytes.to_le_bytes(), rest.as_flattened()].concat()
    };
    let repaired = [(0, 600, 0, 256), (2, 600, 2, 88), (3, 0, 1, 0), (1, 600, 1, 256)];
    vec![join([(5, 9, 0, 9)].map(fragment)), join(repaired.map(fragment))]
}

/// The input is flipped into a sealed datagram and into the handshake between two nodes, and also
/// takes their place. With a secret, nothing but what was sent gets through.
pub(super) fn envelope(input: &[u8]) -> bool {
    const SENT: &[u8] = b"what was sent";
    let Some((&mode, bits)) = input.split_first() else { return false };
    let secret = (mode & 1 == 0).then(|| Secret::new(vec![7; 32]));
    let keys = Keys::new(secret.as_ref(), "fuzz", 0);
    let mut bits = bits;
    let mut tamper = |sent: &mut Vec<u8>| {
        let part =
            bits.split_off(..bits.len().min(sent.len() + usize::from(mode >> 2 & 31))).unwrap();
        if mode & 2 != 0 {
            sent.clear();
        }
        sent.resize(sent.len().max(part.len()), 0);
        sent.iter_mut().zip(part).for_each(|(byte, bits)| *byte ^= bits);
    };
    let mut passed = 0;
    let mut receive = |bytes: &[u8]| {
        assert!(secret.is_none() || bytes == SENT);
        passed += 1;
    };

    let (mut sealer, mut opener) = (DatagramSealer::new(&keys), DatagramOpener::new(&keys));
    // The top bit chooses between the first release's cryptography and today's.
    let version = if mode >> 7 == 0 { 1 } else { NOISE_VERSION };
    if version == NOISE_VERSION {
        sealer.adopt_key();
    }
    opener.insert(&sealer.sender(), ());
    let mut wire = Vec::new();
    sealer.seal(0, &mut wire, |out| out.extend(SENT));
    tamper(&mut wire);
    opener.open(0, &mut wire, |(), payload| receive(payload));

    let (mut dialer, mut listener) =
        (Dialer::new(&keys, 1..=version, SENT), Listener::new(&keys, 1..=version));
    let (mut to_dialer, mut to_listener) = (BytesMut::new(), BytesMut::new());
    let mut carry = |wire: &mut Vec<u8>, to: &mut BytesMut| {
        tamper(wire);
        to.extend(wire.drain(..));
    };
    wire.clear();
    for round in 0..4 {
        match dialer.advance(&mut to_dialer, &mut wire) {
            Ok(None) if round < 3 => carry(&mut wire, &mut to_listener),
            Ok(Some(accepted)) => {
                receive(&accepted.answer);
                break;
            }
            _ => break,
        }
        match listener.advance(&mut to_listener, &mut wire) {
            Ok(Some(greeting)) => {
                receive(greeting.bytes());
                greeting.accept(SENT, &mut wire);
            }
            Ok(None) => {}
            Err(_) => break,
        }
        carry(&mut wire, &mut to_dialer);
    }
    passed == 3
}

pub(super) fn envelope_seeds() -> Vec<Vec<u8>> {
    [0, 1, 128].map(|mode| [vec![mode], vec![0; 400]].concat()).into()
}

/// However a stream is cut into reads, the same frames come out of it.
pub(super) fn stream(input: &[u8]) -> bool {
    let frames = |read_bytes: usize| {
        let mut inbox = Inbox::new(1 << 16);
        let is_sound = input.chunks(read_bytes).all(|read| inbox.extend(read).is_ok());
        let frames = std::iter::from_fn(|| inbox.pop()).map(|frame| frame.bytes().clone());
        (frames.collect::<Vec<_>>(), is_sound)
    };
    let (whole, is_sound) = frames(input.len().max(1));
    assert_eq!(frames(1 + input.len() % 23), (whole.clone(), is_sound));
    assert!(input.starts_with(&whole.concat()));
    is_sound
}

pub(super) fn stream_seeds() -> Vec<Vec<u8>> {
    vec![frame_seeds().iter().take(4).flat_map(|seed| forge(seed).unwrap()).collect()]
}

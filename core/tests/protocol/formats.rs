//! The bytes of every message are fixed for good, and no bytes make a decoder panic.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use htring_core::Time;
use htring_core::blobs::BlobId;
use htring_core::membership::{Change, Level, Membership, VoterSlot};
use htring_core::replica::Restore;
use htring_core::types::{
    Ballot, BatchId, BitSet, ClusterId, Incarnation, Instance, Lan, Member, NodeId, Offset, Origin,
    SessionId,
};
use htring_core::wire::WireError;
use htring_core::wire::batch::{Label, OpenBatch, Operation};
use htring_core::wire::client::{self, Outcome, Refusal, Request, Response, Span};
use htring_core::wire::log::{
    Decision, Entries, LogPosition, LoggedDecision, LoggedVote, Stored, Value, Vote,
};
use htring_core::wire::packed::Packed;
use htring_core::wire::peer::*;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::cluster::{Cluster, Register, all};

/// One frame of each kind, by its name.
static SAMPLES: LazyLock<BTreeMap<String, Bytes>> = LazyLock::new(|| {
    let (node, incarnation, lan, id) = (NodeId(2), Incarnation(3), Lan(1), 4);
    let (first, end, time) = (Instance(5), Instance(6), Time::from_micros(7));
    let (ballot, round) = (Ballot { epoch: 8, round: 9, node }, 10);
    let origin = Origin { member: Member { node, nonce: 11 }, incarnation };
    let packed = || ["ab", ""].iter().collect::<Packed>();
    let label =
        Label { operation: Operation::Execute, session: SessionId(12), sequence: 13, floor: 14 };
    let mut open = OpenBatch::default();
    open.push(label, packed());
    let batch = open.seal(BatchId { origin, counter: 15 });
    let (ids, batches) = (|| vec![batch.id()], || vec![batch.clone()]);
    let change = || Change::Add { node, address: "a:1;b:2".into() };
    let slots = vec![VoterSlot { nonce: Some(11), ..VoterSlot::new(node, "c") }];
    let members = Membership {
        cluster: ClusterId(16),
        epoch: 8,
        ring_size: Some(1),
        level: Level::FIRST,
        time_lead: Duration::ZERO,
        preferred_leader: None,
        slots,
    };
    let value = || Value { time, batches: ids(), change: Some(members.clone()) };
    let vote = || Vote { instance: first, ballot, value: value() };
    let log_position = LogPosition { instance: first, offset: Offset(17), bytes: 18 };
    let decision = || Decision {
        before: log_position,
        after: log_position,
        ballot,
        value: value(),
        skipped: vec![19],
        digest: 20,
    };
    let propose = || Propose { ballot, first, values: vec![value()], decided: end };
    let set = BitSet::default().with(3);
    let node_state = NodeState {
        cluster: Some(ClusterId(16)),
        listing: 21,
        term: Some(Term { ballot, broadcasters: vec![node], lan, ring: set }),
        deaf: set,
        ready: true,
        impairment: Impairment::Stalled,
        ..NodeState::default()
    };
    let (hears, deadline, bytes) = (Some(origin), Some(time), || Bytes::from("xy"));

    let heartbeat = |extension| Heartbeat {
        serial: 22,
        previous_incarnation: incarnation,
        hears,
        valid_ms: 23,
        node_state: node_state.clone(),
        delivered: end,
        digest: 20,
        first,
        deadline,
        extension,
    };
    let (level, time_lead) = (Level(2), Duration::from_micros(38));
    let change_2 = Some(Membership { level, time_lead, ..members.clone() });
    let level_2: Vec<Message> = vec![
        heartbeat(Some(HeartbeatExtension {
            level,
            clock: time,
            state: Some(StateDigest { end, digest: 39 }),
            sent_at: 40,
            echo: Some(41),
            remoteness: Some(2),
            synced: Instance(42),
        }))
        .into(),
        Propose { values: vec![Value { change: change_2, ..value() }], ..propose() }.into(),
        RequestChange { epoch: 8, change: Change::AlignClock }.into(),
        Probe { mutual: true }.into(),
        Padding { bytes: bytes() }.into(),
        Relay { lan, hops: vec![node], batches: batches() }.into(),
        Relayed { id: batch.id() }.into(),
    ];
    let slots = vec![VoterSlot { row: Some(40), ..members.slots[0].clone() }];
    let change_grid = Some(Membership { level, ring_size: None, slots, ..members.clone() });
    let grid: Vec<Message> = vec![
        Propose { values: vec![Value { change: change_grid, ..value() }], ..propose() }.into(),
        RequestChange { epoch: 8, change: Change::add(node, "a".into(), Some(40)) }.into(),
    ];
    let change_leader = Some(Membership { level, preferred_leader: Some(node), ..members.clone() });
    let leader: Vec<Message> = vec![
        Propose { values: vec![Value { change: change_leader, ..value() }], ..propose() }.into(),
        RequestChange { epoch: 8, change: Change::PreferLeader { node } }.into(),
    ];
    let messages: Vec<Message> = vec![
        batch.clone().into(),
        heartbeat(None).into(),
        Stale { origin }.into(),
        Forward { lan, batches: batches() }.into(),
        PreVote { epoch: 8, attempt: 24 }.into(),
        PreVoteGranted { attempt: 24, promised: ballot }.into(),
        Prepare { ballot }.into(),
        Promise { ballot, decided: end, votes: vec![vote()] }.into(),
        Nack { promised: ballot }.into(),
        propose().into(),
        Token { proposal: propose(), voters: set, direct: true }.into(),
        Passed { ballot, end }.into(),
        FetchProposals { first }.into(),
        FetchBatches { ids: ids() }.into(),
        ReadIndex { incarnation, round }.into(),
        ReadIndexReply { incarnation, round, decided: end, clock: time }.into(),
        Confirm { ballot, round }.into(),
        Confirmed { ballot, round }.into(),
        Stamp { time }.into(),
        RequestChange { epoch: 8, change: change() }.into(),
        Receipt {
            incarnation,
            lan,
            complete: 25,
            seen: 26,
            buffer_bytes: 27,
            lost: vec![[25, 26]],
        }
        .into(),
        Repair { lan, kept: 25, fragments: packed() }.into(),
        FetchEntries { id, first, end, max_bytes: 28 }.into(),
        EntryRange {
            id,
            first: log_position,
            end,
            decisions: vec![decision()],
            batches: batches(),
        }
        .into(),
        FetchPage { id, instance: Some(first), page: 29, at_least: end }.into(),
        Page { id, log_position, page: 29, pages: 30, bytes: bytes() }.into(),
        FetchBlob {
            id,
            blob: BlobId { number: 41, bytes: 42, checksum: 43 },
            page: 29,
            snapshot: Some(first),
        }
        .into(),
    ];
    let offset = Offset(17);
    let requests: Vec<Request> = vec![
        client::Hello { name: "n".into(), shards: 31, shard: 32, password: vec![33] }.into(),
        client::Submit { label, requests: packed() }.into(),
        client::Query { sequence: 13, queries: packed() }.into(),
        client::Read {
            id,
            offset: Some(offset),
            max_records: 34,
            fresh: true,
            wait_ms: 35,
            until_time: deadline,
        }
        .into(),
        client::GetStatus { id }.into(),
        client::ChangeMembers { id, change: change() }.into(),
    ];
    let (name, user, password) = ("n".into(), "u".into(), vec![33]);
    let openings: Vec<client::Opening> =
        vec![client::Login { name, shards: 31, shard: 32, user, password }.into()];
    let spans = vec![Span { time, count: 2 }];
    let responses: Vec<Response> = vec![
        client::Welcome { node }.into(),
        client::Rejected { reason: "r".into(), retry: true }.into(),
        client::Alive {}.into(),
        client::Done {
            sequence: 13,
            outcome: Outcome::Refused(Refusal::Stopping),
            replies: packed(),
        }
        .into(),
        client::Records {
            id,
            offset,
            first: Offset(1),
            end: Offset(36),
            spans,
            watermark: time,
            records: packed(),
        }
        .into(),
        client::StatusReport { id, json: bytes() }.into(),
        client::Changed { id }.into(),
        client::Failed { id, reason: "r".into(), retry: false }.into(),
    ];
    let stored: Vec<Stored> = vec![
        LoggedVote { vote: vote(), positions: vec![37] }.into(),
        LoggedDecision { decision: decision(), positions: vec![37] }.into(),
        Entries { decisions: vec![decision()], batches: batches() }.into(),
    ];

    let mut samples = BTreeMap::new();
    macro_rules! add {
        ($($list:ident: $type:ty = $suffix:literal),*) => {$(
            for sample in $list {
                assert_eq!(<$type>::from_bytes(sample.to_bytes()).as_ref(), Ok(&sample));
                let name = format!("{sample:?}").split('(').next().unwrap().to_owned() + $suffix;
                samples.insert(name, sample.to_bytes());
            }
        )*};
    }
    add!(messages: Message = "", requests: Request = "", responses: Response = "");
    add!(openings: client::Opening = "");
    add!(stored: Stored = "", level_2: Message = "/2", grid: Message = "/grid");
    add!(leader: Message = "/leader");
    samples
});

/// A new kind of message adds a line to the file. No line that is there may ever change.
#[test]
fn every_message_has_the_bytes_that_it_was_released_with() {
    let mut text = String::new();
    for (name, bytes) in SAMPLES.iter() {
        writeln!(text, "{name} {bytes:x}").unwrap();
    }
    assert!(text == include_str!("formats.txt"), "the messages are now:\n{text}");
}

#[test]
fn a_frame_of_a_later_release_is_named_as_such() {
    let mut frame = SAMPLES["Stamp"].to_vec();
    frame[5] = 200;
    assert_eq!(Message::from_bytes(resealed(frame.clone())), Err(WireError::Kind(200)));
    frame[4] = 100;
    assert_eq!(Message::from_bytes(resealed(frame)), Err(WireError::Version(100)));
}

fn resealed(mut frame: Vec<u8>) -> Bytes {
    let checksum = crc32fast::hash(&frame[4..]);
    frame[..4].copy_from_slice(&checksum.to_le_bytes());
    frame.into()
}

fn decodes(frame: &Bytes) -> bool {
    if let Ok(Message::Batch(batch)) = Message::from_bytes(frame.clone()) {
        batch.request_batches().for_each(|(_, request_batch)| {
            assert_eq!(request_batch.iter().count(), request_batch.count() as usize)
        });
    }
    Message::from_bytes(frame.clone()).is_ok()
        | Request::from_bytes(frame.clone()).is_ok()
        | Response::from_bytes(frame.clone()).is_ok()
        | Stored::from_bytes(frame.clone()).is_ok()
}

fn sample(index: Index) -> Vec<u8> {
    SAMPLES.values().nth(index.index(SAMPLES.len())).unwrap().to_vec()
}

static FIRST_PIECE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut cluster = Cluster::of(3);
    cluster.write(1, "a");
    cluster.settle(&all);
    cluster.node(1).replica.snapshot().next().unwrap()
});

fn damaged(mut bytes: Vec<u8>, edits: &[(Index, u8)]) -> Vec<u8> {
    for (at, byte) in edits {
        *at.get_mut(&mut bytes) = *byte;
    }
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 5000,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_flipped_bit_or_a_missing_end_is_always_noticed(index: Index, at: Index, bit in 0..8) {
        let mut frame = sample(index);
        prop_assert!(!decodes(&Bytes::copy_from_slice(&frame[..at.index(frame.len())])));
        *at.get_mut(&mut frame) ^= 1_u8 << bit;
        prop_assert!(!decodes(&frame.into()));
    }

    #[test]
    fn damage_under_a_valid_checksum_is_an_error_or_a_usable_message(
        index: Index,
        edits in prop::collection::vec(any::<(Index, u8)>(), 1..6),
    ) {
        let frame = resealed(damaged(sample(index), &edits));
        let sizes =
            [8, 12].map(|at| u32::from_le_bytes(frame[at..at + 4].try_into().unwrap()) as usize);
        prop_assert!(!decodes(&frame) || frame.len() == 16 + sizes[0] + sizes[1]);
    }

    #[test]
    fn a_damaged_first_piece_of_a_snapshot_is_an_error_or_a_state(
        edits in prop::collection::vec(any::<(Index, u8)>(), 1..6),
    ) {
        let mut restore = Restore::<Register>::new(None);
        let taken = restore.take(&damaged(FIRST_PIECE.clone(), &edits));
        prop_assert_eq!(taken.is_err(), restore.wants_more());
    }
}

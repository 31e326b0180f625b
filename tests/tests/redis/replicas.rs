//! Replicas of the store with different pasts do the same with any command.

use std::collections::BTreeSet;

use htring_io::{StateMachine, Time};
use htring_kv::{Answer, Commands, Header, Machine, Op};
use htring_resp::Protocol;
use htring_tests::grammar::{self, Generator};

fn restored(pieces: impl Iterator<Item = Vec<u8>>) -> Machine {
    let mut machine = Machine::default();
    pieces.for_each(|piece| machine.restore(&piece).unwrap());
    machine.on_feature_level(2);
    machine
}

#[test]
fn one_that_is_restored_often_and_runs_in_slices_equals_one_that_never_stops() {
    let (mut steady, mut other) = (restored([].into_iter()), restored([].into_iter()));
    let (mut generator, mut succeeded) = (Generator::new(1, grammar::all()), BTreeSet::new());
    for step in 0..30_000u64 {
        let (now, rng) = (Time::from_micros(1_000_000 + step * 300), &mut generator.rng);
        let header = Header {
            protocol: [Protocol::Resp2, Protocol::Resp3][rng.usize(..2)],
            database: [0, 0, 0, 1][rng.usize(..4)],
            reply_bytes: [1 << 20, 1 << 20, 30][rng.usize(..3)],
            memory_bytes: [1 << 20, 1 << 20, 5000][rng.usize(..3)],
            seed: [1; 16],
        };
        let (mut request, commands) = (header.to_bytes().to_vec(), generator.encoded(1));
        match step % 5 {
            0 => htring_kv::encode(&mut request, Op::Transaction, [&commands[..]].into_iter()),
            _ => request.extend(&commands),
        }
        for machine in [&mut steady, &mut other] {
            if machine.next_deadline().is_some_and(|deadline| deadline <= now) {
                machine.on_deadline(now);
            }
        }
        let (mut reply, mut sliced) = (Vec::new(), Vec::new());
        other.query(now, &request, &mut Vec::new());
        steady.apply(now, &request, &mut reply);
        while other.apply_slice(now, &request, &mut sliced).is_pending() {}
        assert!(reply == sliced, "step {step}: {}", commands.escape_ascii());
        assert_eq!(steady.state_digest(), other.state_digest(), "{}", commands.escape_ascii());

        let (Answer { done, replies, .. }, mut ran) =
            (Answer::parse(&reply).unwrap(), Commands::new(&commands));
        if step % 5 != 0 && !replies.windows(4).any(|bytes| bytes == b"-ERR") {
            succeeded
                .extend((0..done).filter_map(|_| ran.next(&mut Vec::new())).map(|op| op as u8));
        }
        if step % 50 == 0 {
            other = restored(other.snapshot());
        }
    }
    let is_missed = |op: &&Op| !op.spec().is_internal && !succeeded.contains(&(**op as u8));
    let missed: Vec<_> = Op::ALL.iter().filter(is_missed).collect();
    assert_eq!(missed, [&Op::Flushall], "the grammar must have every other command");
}

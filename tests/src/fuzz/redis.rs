//! The Redis protocol, and the key-value store's requests and snapshots.

use htring_io::{StateMachine, Time};
use htring_kv::{Answer, Header, Machine, Op};
use htring_resp::{Parser, Protocol, ProtocolError};

use super::{join, parts};
use crate::resp::{Value, encode, kv_commands as script};

const HEADER: Header = Header {
    protocol: Protocol::Resp2,
    database: 0,
    reply_bytes: u32::MAX,
    memory_bytes: 1 << 16,
    seed: [7; 16],
};

const SCRIPTS: [&str; 5] = [
    "set a 1 px 3 nx get; append a 23; setrange a 9 x; getrange a -3 -1; rename a b; pttl b",
    "mset a 1 b 2.5; incrby a 7; incrbyfloat b 1e-3; msetnx c 3 d 4; mget a b c; del a d",
    "set a v; digest a; set a w ifeq v keepttl; delex a ifdne 0123456789abcdef; flushall async",
    "psetex ab 2 v; expire ab 5 gt; getex ab persist; scan 0 match [a-c]* count 1; keys *\\b?",
    "stamp a; stats; time; literal x; dbsize; getdel a",
];

type Commands = Vec<Vec<Vec<u8>>>;

fn parse(input: &[u8], step: usize, authenticated: bool) -> (Commands, Option<ProtocolError>) {
    let (mut parser, mut commands, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        let unread = &input[start..end];
        match parser.advance(unread, authenticated) {
            Ok(Some(bytes)) => {
                commands.push(parser.args(unread).iter().map(<[u8]>::to_vec).collect());
                start += bytes;
            }
            Ok(None) if end < input.len() => end = input.len().min(end + step),
            result => return (commands, result.err()),
        }
    }
}

/// The size of the reads makes no difference, and what is parsed can be sent again.
pub(super) fn resp(input: &[u8]) -> bool {
    let Some((&mode, input)) = input.split_first() else { return false };
    let (commands, error) = parse(input, input.len(), mode % 2 == 0);
    let again: Vec<_> = commands.iter().flat_map(|command| encode(command)).collect();
    assert_eq!(parse(&again, again.len(), true), (commands.clone(), None));
    assert_eq!(parse(input, usize::from(mode / 2) + 1, mode % 2 == 0), (commands, error));
    error.is_none()
}

pub(super) fn resp_seeds() -> Vec<Vec<u8>> {
    let inline = b"\0set \"a\\x41\\n\" 'b\\'c'\r\nping\n".to_vec();
    vec![inline, [vec![3], encode(&["set", "key", "value"]), b"*0\r\n*-1\r\n".to_vec()].concat()]
}

fn pieces(machine: &Machine) -> Vec<Vec<u8>> {
    machine.snapshot().collect()
}

fn restore(pieces: impl IntoIterator<Item: AsRef<[u8]>>) -> Option<Machine> {
    let mut machine = Machine::default();
    pieces.into_iter().try_for_each(|piece| machine.restore(piece.as_ref())).ok().map(|()| machine)
}

/// A millisecond passes with each request.
fn apply(machine: &mut Machine, ms: u64, commands: &[u8]) -> Vec<u8> {
    let (now, mut reply) = (Time::from_micros(ms * 1000), Vec::new());
    if machine.next_deadline().is_some_and(|deadline| deadline <= now) {
        machine.on_deadline(now);
    }
    let header = if ms.is_multiple_of(4) { Header { reply_bytes: 40, ..HEADER } } else { HEADER };
    let request = [&header.to_bytes()[..], commands].concat();
    machine.query(now, &request, &mut reply);
    reply.clear();
    machine.apply(now, &request, &mut reply);
    reply
}

/// A replica that is restored half-way answers the same, the memory limit holds, and each command
/// gets exactly one reply.
pub(super) fn commands(input: &[u8]) -> bool {
    let (mut steady, mut restored, mut ran) = (Machine::default(), Machine::default(), true);
    for (ms, commands) in (1..).zip(parts(input)) {
        if ms == 3 {
            restored = restore(pieces(&restored)).expect("its own snapshot is sound");
        }
        let reply = apply(&mut steady, ms, commands);
        assert_eq!(apply(&mut restored, ms, commands), reply);
        let Answer { done, needs_bytes, mut replies } = Answer::parse(&reply).unwrap();
        ran &= done > 0 || needs_bytes > 0;
        // The port's own commands answer in raw bytes, and a transaction may hold one.
        if done == 1 && commands[0] >= Op::Get as u8 {
            Value::read(&mut replies).expect("the reply is well formed");
            assert_eq!(replies, b"");
        }
    }
    assert_eq!(pieces(&steady), pieces(&restored));
    let stats = apply(&mut steady, 1, &script("stats"));
    assert!(u64::from_le_bytes(*stats.last_chunk().unwrap()) <= HEADER.memory_bytes);
    ran
}

pub(super) fn command_seeds() -> Vec<Vec<u8>> {
    let transaction = |text| {
        let mut out = Vec::new();
        htring_kv::encode(
            &mut out,
            Op::Transaction,
            [&script(text)[..], b"w", &[0; 8]].into_iter(),
        );
        join([out])
    };
    let plain = SCRIPTS.map(|text| join(text.split(';').map(script)));
    plain.into_iter().chain(SCRIPTS.map(transaction)).collect()
}

/// What is restored can be used, and saved again.
pub(super) fn snapshot(input: &[u8]) -> bool {
    let Some(mut machine) = restore(parts(input)) else { return false };
    assert_eq!(restore(pieces(&machine)).as_ref().map(pieces), Some(pieces(&machine)));
    (1..).zip(SCRIPTS).for_each(|(ms, text)| _ = apply(&mut machine, ms, &script(text)));
    true
}

pub(super) fn snapshot_seeds() -> Vec<Vec<u8>> {
    let after = |text| {
        let mut machine = Machine::default();
        apply(&mut machine, 1, &script(text));
        join(pieces(&machine))
    };
    SCRIPTS.map(after).into()
}

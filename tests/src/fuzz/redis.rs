//! The Redis protocol, and the key-value store's requests and snapshots.

use htring_io::{StateMachine, Time};
use htring_kv::{Answer, Commands, Header, Machine, Op, Usage};
use htring_resp::{Parser, Protocol, ProtocolError};

use super::{join, parts};
use crate::grammar::{self, Generator};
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

type Parsed = Vec<Vec<Vec<u8>>>;

fn parse(input: &[u8], step: usize, authenticated: bool) -> (Parsed, Option<ProtocolError>) {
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

fn new_machine() -> Machine {
    let mut machine = Machine::default();
    machine.on_feature_level(htring_core::membership::Level::LATEST.0);
    machine
}

/// Requests that together use most commands.
fn drawn(seed: u64) -> Vec<Vec<u8>> {
    let mut generator = Generator::new(seed, grammar::all());
    (0..30).map(|_| generator.encoded(1)).filter(|commands| !commands.is_empty()).collect()
}

fn pieces(machine: &Machine) -> Vec<Vec<u8>> {
    machine.snapshot().collect()
}

fn restore(pieces: impl IntoIterator<Item: AsRef<[u8]>>) -> Option<Machine> {
    let mut machine = new_machine();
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
    let (mut steady, mut restored, mut ran) = (new_machine(), new_machine(), true);
    for (ms, commands) in (1..).zip(parts(input)) {
        if ms % 8 == 3 {
            restored = restore(pieces(&restored)).expect("its own snapshot is sound");
        }
        let reply = apply(&mut steady, ms, commands);
        assert_eq!(apply(&mut restored, ms, commands), reply);
        let Answer { done, needs_bytes, mut replies } = Answer::parse(&reply).unwrap();
        assert_eq!(restored.state_digest(), steady.state_digest());
        ran &= done > 0 || needs_bytes > 0;
        // The port's own commands answer in raw bytes, and a transaction may hold one.
        if done == 1 && commands[0] >= Op::Get as u8 {
            Value::read(&mut replies).expect("the reply is well formed");
            assert_eq!(replies, b"");
        }
    }
    assert_eq!(pieces(&steady), pieces(&restored));
    let mut usage = Usage::default();
    usage.add(Answer::parse(&apply(&mut steady, 1, &script("stats"))).unwrap().replies);
    let may_overdraw = parts(input).any(|commands| !is_of_first_release(commands));
    assert!(usage.bytes <= HEADER.memory_bytes + if may_overdraw { 65 << 20 } else { 0 });
    ran
}

fn is_of_first_release(commands: &[u8]) -> bool {
    let (mut commands, mut args) = (Commands::new(commands), Vec::new());
    let mut ops = std::iter::from_fn(|| commands.next(&mut args));
    ops.all(|op| op.is_in_first_release() && op != Op::Transaction)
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
    plain.into_iter().chain(SCRIPTS.map(transaction)).chain((0..40).map(drawn).map(join)).collect()
}

/// What is restored can be used, and saved again.
pub(super) fn snapshot(input: &[u8]) -> bool {
    let Some(mut machine) = restore(parts(input)) else { return false };
    assert_eq!(restore(pieces(&machine)).as_ref().map(pieces), Some(pieces(&machine)));
    (1..).zip(SCRIPTS).for_each(|(ms, text)| _ = apply(&mut machine, ms, &script(text)));
    drawn(input.len() as u64).iter().for_each(|commands| _ = apply(&mut machine, 9, commands));
    true
}

pub(super) fn snapshot_seeds() -> Vec<Vec<u8>> {
    let after = |text| {
        let mut machine = Machine::default();
        apply(&mut machine, 1, &script(text));
        join(pieces(&machine))
    };
    let after_drawn = |seed: u64| {
        let mut machine = new_machine();
        (seed * 4..seed * 4 + 4)
            .flat_map(drawn)
            .for_each(|commands| _ = apply(&mut machine, 1, &commands));
        join(pieces(&machine))
    };
    SCRIPTS.map(after).into_iter().chain((0..10).map(after_drawn)).collect()
}

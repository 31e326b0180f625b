//! What Redis cannot be asked about: the stored formats, the cluster's time, and replicas.

mod collections;
mod hooks;
mod rights;
mod slices;
mod streams;

use htring_core::{StateMachine, Time};
use htring_resp::Protocol;
use proptest::prelude::*;

use crate::*;

const HEADER: Header = Header {
    protocol: Protocol::Resp2,
    database: 0,
    reply_bytes: 1 << 20,
    memory_bytes: 1 << 30,
    seed: *b"0123456789abcdef",
};

/// `text` is commands between semicolons.
fn commands(text: &str) -> Vec<u8> {
    let mut out = Vec::new();
    for command in text.split(';') {
        let words: Vec<_> = command.split_whitespace().collect();
        let op = Op::ALL.iter().find(|op| op.spec().name == words[0]).unwrap();
        encode(&mut out, *op, words[1..].iter().map(|word| word.as_bytes()));
    }
    out
}

fn request(header: Header, text: &str) -> Vec<u8> {
    [&header.to_bytes()[..], &commands(text)].concat()
}

fn transaction(header: Header, text: &str, watch: &[&[u8]]) -> Vec<u8> {
    let (mut request, body) = (header.to_bytes().to_vec(), commands(text));
    encode(&mut request, Op::Transaction, [&[&body[..]], watch].concat().into_iter());
    request
}

fn at(ms: u64) -> Time {
    Time::from_micros(ms * 1000)
}

fn words(reply: &[u8]) -> String {
    String::from_utf8_lossy(Answer::parse(reply).unwrap().replies)
        .replace("\r\n", " ")
        .trim()
        .into()
}

impl Machine {
    fn apply_raw(&mut self, ms: u64, request: &[u8]) -> Vec<u8> {
        let mut reply = Vec::new();
        self.apply(at(ms), request, &mut reply);
        reply
    }

    fn query_raw(&self, ms: u64, request: &[u8]) -> Vec<u8> {
        let mut reply = Vec::new();
        self.query(at(ms), request, &mut reply);
        reply
    }

    fn run(&mut self, ms: u64, text: &str) -> String {
        words(&self.apply_raw(ms, &request(HEADER, text)))
    }

    fn ask(&self, ms: u64, text: &str) -> String {
        words(&self.query_raw(ms, &request(HEADER, text)))
    }

    fn stamp(&self, ms: u64, key: &str) -> Vec<u8> {
        self.query_raw(ms, &request(HEADER, &format!("stamp {key}"))).split_off(8)
    }

    fn exec(&mut self, ms: u64, header: Header, text: &str, watch: &[&[u8]]) -> String {
        words(&self.apply_raw(ms, &transaction(header, text, watch)))
    }

    fn pieces(&self) -> Vec<Vec<u8>> {
        self.snapshot().collect()
    }

    fn from_pieces(pieces: impl IntoIterator<Item = Vec<u8>>) -> Machine {
        let mut machine = Machine::default();
        pieces.into_iter().for_each(|piece| machine.restore(&piece).unwrap());
        machine
    }
}

#[test]
fn the_bytes_of_a_request_and_its_reply_are_fixed() {
    let golden = b"\x01\x02\0\0\x10\0\0\0\0\x40\0\0\0\x000123456789abcdef\
                   \x40\x02\x01k\x02hi\x10\x01\x01k";
    assert_eq!(request(HEADER, "set k hi; get k"), golden);
    assert_eq!(Machine::default().apply_raw(1, golden), b"\x02\0\0\0\0\0\0\0+OK\r\n$2\r\nhi\r\n");
    assert_eq!(commands(&format!("get {}", "k".repeat(300)))[..4], [16, 1, 0xac, 2]);
}

#[test]
fn the_numbers_of_the_commands_are_fixed() {
    let numbered = (0..=u8::MAX).filter_map(|code| Some((code, Op::from_code(code)?.spec().name)));
    let actual: String = numbered.map(|(code, name)| format!("{code} {name}\n")).collect();
    assert_eq!(actual, include_str!("tests/numbers.txt"));
}

/// The order of the entries and the place of the mark also pin the hash function.
#[test]
fn the_bytes_of_a_snapshot_are_fixed() {
    let golden: [&[u8]; 2] = [
        b"\x01\x00\x100123456789abcdef\xe8\x07\x05\x01\x91\x5e\x04",
        b"\x01\x01\x05\x00\x01d\x014\x03\xca\x01\x01b\x0222\x02\x00\x01a\x011",
    ];
    let mut machine = Machine::default();
    machine.run(1, "set x 0; flushall; set a 1; set b 22 px 200; set c 3; set d 4; del c");
    assert_eq!(machine.pieces(), golden);
    let restored = Machine::from_pieces(golden.map(<[u8]>::to_vec));
    assert_eq!(restored.ask(1, "mget a b c; pttl b; dbsize"), "*3 $1 1 $2 22 $-1 :200 :3");
}

#[test]
fn a_later_format_is_not_guessed_at() {
    let error = Machine::default().restore(&[2, 0]).unwrap_err();
    assert!(error.to_string().contains("has format 2"), "{error}");
    let (mut machine, mut request) = (Machine::default(), request(HEADER, "set k v"));
    request[0] = 2;
    assert_eq!(Answer::parse(&machine.apply_raw(1, &request)).unwrap().done, 0);
    assert_eq!(machine.ask(1, "dbsize"), ":0");
}

#[test]
fn a_snapshot_shows_nothing_that_came_after_it() {
    let mut machine = Machine::default();
    (0..10_000).for_each(|n| _ = machine.run(1, &format!("set {n} old")));
    let (before, mut snapshot) = (machine.pieces(), machine.snapshot());
    assert!(before.len() > 3);
    let mut pieces: Vec<_> = snapshot.by_ref().take(2).collect();
    for n in 0..10_000 {
        let change = ["set # new", "setrange # 0 x", "del #", "pexpire # 9", "set #b v"][n % 5];
        machine.run(2, &change.replace('#', &n.to_string()));
    }
    pieces.extend(snapshot);
    assert!(pieces == before && machine.pieces() != before);
}

#[test]
fn a_query_sees_a_key_die_only_when_the_log_has_passed_that_time() {
    let mut machine = Machine::default();
    machine.run(1000, "set k v px 50");
    assert_eq!(machine.next_deadline(), Some(at(1051)));
    assert_eq!(machine.ask(1020, "pttl k"), ":30");
    assert_eq!(machine.ask(9999, "exists k"), ":1");
    machine.on_deadline(at(1051));
    // A new leader whose clock is behind.
    assert_eq!(machine.ask(1000, "exists k"), ":0");
}

#[test]
fn dead_keys_are_hidden_at_once_and_freed_in_steps_without_being_read() {
    let mut machine = Machine::default();
    (0..5000).for_each(|n| _ = machine.run(1, &format!("set {n} v px 10")));
    machine.on_deadline(at(12));
    assert_eq!(machine.ask(12, "keys *"), "*0");
    assert_eq!(machine.next_deadline(), Some(at(12)));
    while machine.next_deadline().is_some() {
        machine.on_deadline(at(12));
    }
    assert_eq!(machine.query_raw(12, &request(HEADER, "stats"))[8..], [0; 24]);
}

#[test]
fn the_limit_in_the_request_refuses_growth_and_nothing_else() {
    // Two entries of 128 + 1 + 1 bytes fit.
    let (mut machine, header) = (Machine::default(), Header { memory_bytes: 260, ..HEADER });
    let mut run = |text| words(&machine.apply_raw(1, &request(header, text)));
    assert_eq!(run("set a 1; set b 2"), "+OK +OK");
    for write in ["set c 3", "append a x", "incr a", "setrange a 8000000 x", "rename a aa"] {
        assert!(run(write).starts_with("-OOM"), "{write}");
    }
    assert_eq!(run("expire a 9; getdel b; set c 3; dbsize"), ":1 $1 2 +OK :2");
    assert!(machine.exec(1, header, "del a; set d 4", &[]).starts_with("-EXECABORT"));
    assert_eq!(machine.run(1, "exists a; set d 4"), ":1 +OK");
}

#[test]
fn a_command_whose_reply_does_not_fit_has_no_effect_and_nor_have_those_behind_it() {
    let mut machine = Machine::default();
    machine.run(1, "setrange big 999 x");
    let tight = Header { reply_bytes: 500, ..HEADER };
    let reply = machine.apply_raw(1, &request(tight, "incr n; getdel big; incr n"));
    assert_eq!(
        Answer::parse(&reply),
        Some(Answer { done: 1, needs_bytes: 1016, replies: b":1\r\n" })
    );
    assert_eq!(machine.exec(1, tight, "incr n; get big", &[]), "");
    assert_eq!(machine.ask(1, "get n; strlen big"), "$1 1 :1000");
}

#[test]
fn a_watch_notices_every_way_in_which_its_key_can_change() {
    for (before, between, runs) in [
        ("set k v", "set other v; del other; get k", true),
        ("set k v", "set k v", false),
        ("set k v", "del k; set k v", false),
        ("set k v", "pexpire k 999", false),
        ("set k v", "flushall", false),
        ("set k v px 5", "get k", false),
        ("set k v; del k", "set other v; del other; del k", true),
        ("del k", "set k v; del k", false),
        ("del k", "set k v; flushall", false),
        ("del k", "set k v pxat 1", false),
    ] {
        let mut machine = Machine::default();
        machine.run(1, before);
        let stamp = machine.stamp(1, "k");
        machine.run(2, between);
        let mut machine = Machine::from_pieces(machine.pieces());
        let reply = machine.exec(10, HEADER, "incr n", &[b"k", &stamp]);
        assert_eq!(reply, if runs { "*1 :1" } else { "*-1" }, "{before}, then {between}");
    }
}

/// Debian's Redis is too old to check these against.
#[test]
fn comparisons_work_as_in_redis_8_4() {
    let mut machine = Machine::default();
    for (command, reply) in [
        ("set k a ifeq a", "$-1"),
        ("set k a ifne a", "+OK"),
        ("set k b ifeq x; set k b ifne a", "$-1 $-1"),
        ("set k b ifeq x get", "$1 a"),
        ("set k b ifeq a get px 70; pttl k", "$1 a :70"),
        ("set k c ifeq b nx; set k c ifeq", "-ERR syntax error -ERR syntax error"),
        ("delex k ifeq a; delex k ifne b; delex k ifeq b; delex k ifeq b", ":0 :0 :1 :0"),
        ("set k a; digest k", "+OK $16 e6c632b61e964e1f"),
        ("set k b ifdne E6C632B61E964E1F; set k b ifdeq e6c632b61e964e1f", "$-1 +OK"),
        ("delex k ifdeq e6c632b61e964e1f; delex k; digest k", ":0 :1 $-1"),
    ] {
        assert_eq!(machine.run(1, command), reply, "{command}");
    }
}

#[test]
fn a_query_cannot_write() {
    assert_eq!(Machine::default().ask(1, "set k v"), "-ERR a query cannot write");
}

#[test]
fn a_restored_replica_answers_like_one_that_never_stopped() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut steady, mut restored) = (Machine::default(), Machine::default());
    let header = Header { memory_bytes: 60_000, ..HEADER };
    let texts = ["set # v", "set # v px ~", "append # xy", "del #", "rename # ~", "scan # count 3"];
    let mut refusals = 0;
    for step in 0..20_000 {
        let text = rng.choice(texts).unwrap().replace('#', &rng.u32(..1500).to_string());
        let request = request(header, &text.replace('~', &rng.u32(1..900).to_string()));
        let reply = steady.apply_raw(step / 4, &request);
        assert_eq!(restored.apply_raw(step / 4, &request), reply);
        assert_eq!(restored.next_deadline(), steady.next_deadline());
        refusals += usize::from(words(&reply).starts_with("-OOM"));
        if step % 1000 == 0 {
            restored = Machine::from_pieces(restored.pieces());
        }
    }
    assert!(refusals > 0 && restored.pieces() == steady.pieces());
}

fn any_command() -> impl Strategy<Value = Vec<u8>> {
    let word =
        "[ab*]|-?(0|1|999|9223372036854775807)|ex|pxat|get|nx|ifdeq|count|1e4000|(?s:.{0,9})";
    (prop::sample::select(Op::ALL), prop::collection::vec(word, 0..5)).prop_map(|(op, args)| {
        let mut out = Vec::new();
        encode(&mut out, op, args.iter().map(String::as_bytes));
        out
    })
}

proptest! {
    #[test]
    fn no_commands_leave_a_state_that_a_snapshot_cannot_carry(
        commands in prop::collection::vec(prop_oneof![9 => any_command(), 1 => any::<Vec<u8>>()], 0..60),
    ) {
        let mut machine = Machine::default();
        machine.on_feature_level(2);
        for (ms, command) in (0..).zip(commands) {
            let reply = machine.apply_raw(ms, &[&HEADER.to_bytes()[..], &command].concat());
            prop_assert!(Answer::parse(&reply).is_some());
        }
        prop_assert_eq!(Machine::from_pieces(machine.pieces()).pieces(), machine.pieces());
    }

    #[test]
    fn a_damaged_piece_is_refused_or_leaves_a_store_that_works(
        piece in 0..2usize,
        place: prop::sample::Index,
        byte: u8,
    ) {
        let mut machine = Machine::default();
        machine.run(1, "mset a 1 b 2 c 3; del b; pexpire c 5");
        let mut pieces = machine.pieces();
        *place.get_mut(&mut pieces[piece]) = byte;
        let mut machine = Machine::default();
        if pieces.iter().all(|piece| machine.restore(piece).is_ok()) {
            prop_assert_eq!(machine.run(9, "set a 5; incr a"), "+OK :6");
        }
    }
}

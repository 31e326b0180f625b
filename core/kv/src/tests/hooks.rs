//! What the machine tells the core: its digest, and which commands free space. And the clock's
//! lead.

use std::collections::HashSet;
use std::time::Duration;

use super::*;

const YEAR_MS: u64 = 365 * 86_400_000;

fn digest_after(text: &str) -> u64 {
    let mut machine = Machine::default();
    machine.run(1, text);
    machine.state_digest().unwrap()
}

/// Nodes of different releases compare digests.
#[test]
fn the_digest_of_a_state_is_fixed() {
    let text = "set x 0; flushall; set a 1; set b 22 px 200; set c 3; setrange d 3000 4; del c";
    assert_eq!(digest_after(text), 10_514_278_026_458_021_245);
}

#[test]
fn states_that_differ_in_any_one_part_have_different_digests() {
    let digests = [
        "set a 1; set b 2",
        "set b 2; set a 1",
        "set a 2; set b 1",
        "set a 1; set c 2",
        "set a 1; set b 3",
        "set a 1; set b 2 px 9",
        "set a 1; set b 2 px 8",
        "set a 0; set a 1; set b 2",
        "set z 0; del z; set a 1; set b 2",
        "set y 0; del y; set a 1; set b 2",
        "set z 0; flushall; set a 1; set b 2",
        "setrange a 1024 x; setrange a 3071 y",
        "setrange a 0 x; setrange a 3071 y",
        "setrange a 0 x; setrange a 3072 y",
    ]
    .map(digest_after);
    assert_eq!(HashSet::from(digests).len(), digests.len());
}

#[test]
fn the_digest_that_is_kept_up_equals_one_made_afresh_from_a_snapshot() {
    let (mut rng, mut machine) = (fastrand::Rng::with_seed(1), Machine::default());
    let texts = [
        "set # $",
        "set # v px ~",
        "append # $",
        "setrange # ~ $",
        "setrange # 1023 x; append # y",
        "del #",
        "rename # 0",
        "incr #",
        "persist #",
    ];
    for step in 0..1500 {
        let text = if step % 400 == 399 { "flushall" } else { rng.choice(texts).unwrap() };
        let text = text.replace('#', &rng.u32(..6).to_string());
        let text = text.replace('~', &rng.u32(1..3000).to_string());
        let value = rng.alphanumeric().to_string().repeat(rng.usize(1..1500));
        machine.run(step * 100, &text.replace('$', &value));
        if step % 10 == 0 {
            assert_eq!(
                Machine::from_pieces(machine.pieces()).state_digest(),
                machine.state_digest()
            );
        }
    }
}

#[test]
fn a_request_frees_space_if_it_removes_keys_and_can_add_nothing() {
    let machine = Machine::default();
    for (text, frees) in [
        ("del a b; unlink c; getdel d; delex e ifeq v", true),
        ("flushall async", true),
        ("flushdb", true),
        ("literal +OK; get a; expire a 0", true),
        ("get a; keys *", false),
        ("del a; set b v", false),
        ("rename a b", false),
        ("persist a", false),
        ("del a; del", false),
    ] {
        assert_eq!(machine.frees_space(&request(HEADER, text)), frees, "{text}");
        assert_eq!(machine.frees_space(&transaction(HEADER, text, &[])), frees, "{text}");
    }
    assert!(!machine.frees_space(b"") && !machine.frees_space(&HEADER.to_bytes()));
}

#[test]
fn dates_are_real_ones_once_the_clock_has_a_lead() {
    let (mut machine, now_ms) = (Machine::default(), 5_000_000 + YEAR_MS);
    machine.run(now_ms, "set old v px 700");
    machine.on_clock_aligned(Duration::from_millis(YEAR_MS) + Duration::from_micros(321));
    let digest = machine.state_digest();
    let mut machine = Machine::from_pieces(machine.pieces());
    assert_eq!(machine.state_digest(), digest);
    for (command, reply) in [
        ("time", "*2 $4 5000 $1 0"),
        ("pttl old; pexpiretime old", ":700 :5000700"),
        ("set k v exat 5009; ttl k; expiretime k", "+OK :9 :5009"),
        ("set k v pxat 5000123; pttl k", "+OK :123"),
        ("getex k exat 5007; ttl k", "$1 v :7"),
        ("expireat k 5006 gt; expireat k 5006 lt; ttl k", ":0 :1 :6"),
        ("pexpireat k 9223372036854775807; pexpiretime k", ":1 :9223372036854775807"),
        ("expire k 5; expiretime k", ":1 :5005"),
        ("pexpireat k 4999999; exists k", ":1 :0"),
    ] {
        assert_eq!(machine.run(now_ms, command), reply, "{command}");
    }
    assert_eq!(machine.next_deadline(), Some(at(now_ms + 701)));
}

#[test]
fn a_later_lead_replaces_the_one_before_and_none_leaves_no_trace_in_a_snapshot() {
    let mut machine = Machine::default();
    machine.run(9000, "set k v");
    let (pieces, digest) = (machine.pieces(), machine.state_digest());
    machine.on_clock_aligned(Duration::from_secs(2));
    machine.on_clock_aligned(Duration::from_secs(3));
    assert_eq!(machine.ask(9000, "time"), "*2 $1 6 $1 0");
    assert_eq!(machine.pieces()[1], b"\x01\x02\xb8\x17");
    assert_ne!(machine.state_digest(), digest);
    machine.on_clock_aligned(Duration::ZERO);
    assert_eq!((machine.pieces(), machine.state_digest()), (pieces, digest));
}

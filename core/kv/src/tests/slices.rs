//! Long requests pause often, and the pauses show in neither the state nor the reply.

use super::*;

const ROOMY: Header = Header { reply_bytes: u32::MAX, ..HEADER };
const KEYS: usize = 20_000;

fn numbered(text: &str, count: usize) -> String {
    (0..count).map(|n| text.replace('#', &n.to_string())).collect()
}

/// Runs a request in slices. Returns how many it took, and the reply.
pub(super) fn in_slices(
    machine: &mut Machine,
    ms: u64,
    request: &[u8],
    writes: bool,
) -> (usize, Vec<u8>) {
    let run = if writes { Machine::apply_slice } else { Machine::query_slice };
    let (mut slices, mut reply) = (1, Vec::new());
    while run(machine, at(ms), request, &mut reply).is_pending() {
        slices += 1;
    }
    (slices, reply)
}

/// Checks that the request takes `least` slices or more, and does what it does in one go.
#[track_caller]
fn assert_sliced(before: &[Vec<u8>], request: &[u8], least: usize) {
    let [mut whole, mut sliced] = [(); 2].map(|()| Machine::from_pieces(before.to_vec()));
    let (slices, reply) = in_slices(&mut sliced, 9, request, true);
    let start = request[HEADER_BYTES..].escape_ascii().take(60).map(char::from).collect::<String>();
    assert!(slices >= least, "{start} took {slices} slices");
    assert!(reply == whole.apply_raw(9, request), "{start}");
    assert_eq!(sliced.state_digest(), whole.state_digest(), "{start}");
}

fn after(text: &str) -> Vec<Vec<u8>> {
    let mut machine = Machine::default();
    machine.run(1, text);
    machine.pieces()
}

#[test]
fn a_command_on_many_keys_pauses_inside_a_transaction_too() {
    let before = after(&format!("mset {}", numbered("# v ", KEYS)));
    let keys = numbered("# ", KEYS);
    for (text, least) in [
        ("keys *".into(), 4),
        ("scan 0 count 99999999".into(), 2),
        (format!("mget {keys}"), 9),
        (format!("exists {keys}"), 9),
        (format!("del {keys}"), 9),
        (format!("msetnx {}", numbered("new# v ", KEYS)), 18),
        (format!("{} get 0", numbered("incr n#;", KEYS)), 18),
    ] {
        assert_sliced(&before, &request(ROOMY, &text), least);
        assert_sliced(&before, &transaction(ROOMY, &text, &[]), least);
    }
    let watches: Vec<_> = (0..KEYS).flat_map(|_| [&b"missing"[..], &[0xfe; 8]]).collect();
    assert_sliced(&before, &transaction(ROOMY, "get 0", &watches), 9);
}

#[test]
fn short_commands_on_a_large_value_pause_between_them() {
    let before = after("setrange big 2200000 x");
    for text in [
        "digest big",
        "get big",
        "rename big other; rename other big",
        "setrange new 2200000 x; flushall",
        "set big x ifdeq 0123456789abcdef",
    ] {
        assert_sliced(&before, &request(ROOMY, &[text; 5].join(";")), 5);
    }
}

#[test]
fn one_costly_match_pauses() {
    let before = after(&format!("set {} v", "a".repeat(5000)));
    for pattern in [format!("*{}b", "a".repeat(500)), format!("*[{}]", "b".repeat(500))] {
        assert_sliced(&before, &request(ROOMY, &format!("keys {pattern}")), 8);
        assert_sliced(&before, &request(ROOMY, &format!("scan 0 match {pattern}")), 8);
    }
}

#[test]
fn endless_options_pause() {
    let before = after("set k v");
    for (start, option) in [("set k v", " xx"), ("expire k 9", " nx"), ("getex k", " persist")] {
        assert_sliced(&before, &request(ROOMY, &format!("{start}{}", option.repeat(100_000))), 6);
    }
}

#[test]
fn freeing_dead_keys_after_a_request_pauses() {
    let before = after(&format!("{} get 0", numbered("set # v px 2;", 9000)));
    assert_sliced(&before, &request(ROOMY, &format!("set k {}", "v".repeat(200_000))), 4);
}

#[test]
fn a_query_that_is_given_up_leaves_no_trace_in_the_next() {
    let mut machine = Machine::from_pieces(after(&format!("mset {}", numbered("# v ", KEYS))));
    let keys = request(ROOMY, "keys *");
    assert!(machine.query_slice(at(2), &keys, &mut Vec::new()).is_pending());
    assert_eq!(machine.run(2, "del 7"), ":1");
    assert_eq!(words(&in_slices(&mut machine, 2, &request(ROOMY, "keys 7"), false).1), "*0");
    let (slices, reply) = in_slices(&mut machine, 2, &keys, false);
    assert!(slices >= 4 && reply == machine.query_raw(2, &keys));
}

/// Each long request, and each call of a script, moves one of these into a box.
#[test]
fn the_state_of_a_paused_command_is_small() {
    let (mut store, mut reply) = (store::Store::default(), Vec::new());
    let bytes = size_of_val(&execute::apply(&mut store, at(1), b"", &mut reply));
    assert!(bytes < 2048, "{bytes}");
}

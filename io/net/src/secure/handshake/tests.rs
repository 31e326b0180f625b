use htring_config::Secret;
use proptest::prelude::*;

use super::HandshakeError::*;
use super::*;
use crate::secure::test_keys;

type Outcome<T> = Result<T, HandshakeError>;

fn keys() -> Keys {
    test_keys(Some(1), "test", 0)
}

/// Runs both sides to their ends. The listener refuses a greeting of "no".
fn meet(
    mut dialer: Dialer,
    mut listener: Listener,
) -> (Outcome<Accepted>, Outcome<Option<Records>>) {
    let (mut answer, mut heard) = (Vec::new(), None);
    loop {
        let (dialed, call) = step(&answer, |input, out| dialer.advance(input, out));
        if let Some(dialed) = dialed.transpose() {
            return (dialed, heard.expect("the listener ends first"));
        }
        let greeting;
        (greeting, answer) = step(&call, |input, out| listener.advance(input, out));
        heard = greeting.transpose().map(|greeting| {
            let greeting = greeting?;
            let echo = greeting.bytes().clone();
            if echo == "no" {
                greeting.refuse("not a\nmember", &mut answer);
                return Ok(None);
            }
            Ok(Some(greeting.accept(&echo, &mut answer)))
        });
    }
}

/// The two ends of an encrypted stream.
pub(crate) fn stream(version: u16) -> (Records, Records) {
    let (dialer, listener) =
        (Dialer::new(&keys(), 1..=version, b"hi"), Listener::new(&keys(), 1..=9));
    let (dialed, heard) = meet(dialer, listener);
    (dialed.unwrap().records, heard.unwrap().unwrap())
}

fn errors(dialer: Keys, versions: RangeInclusive<u16>) -> (HandshakeError, HandshakeError) {
    let (dialed, heard) =
        meet(Dialer::new(&dialer, versions, b"hi"), Listener::new(&keys(), 2..=3));
    (dialed.unwrap_err(), heard.unwrap_err())
}

fn step<T>(
    input: &[u8],
    advance: impl FnOnce(&mut BytesMut, &mut Vec<u8>) -> Outcome<Option<T>>,
) -> (Outcome<Option<T>>, Vec<u8>) {
    let mut out = Vec::new();
    (advance(&mut input.into(), &mut out), out)
}

#[test]
fn matching_sides_agree_on_the_highest_version_and_carry_a_stream() {
    for keys in [keys(), test_keys(None, "test", 0)] {
        let greeting = [7; MAX_GREETING_BYTES];
        let (dialed, heard) =
            meet(Dialer::new(&keys, 1..=3, &greeting), Listener::new(&keys, 2..=4));
        let (mut accepted, mut opener) = (dialed.unwrap(), heard.unwrap().unwrap());
        assert_eq!((accepted.version, &accepted.answer[..]), (3, &greeting[..]));
        let mut wire = Vec::new();
        accepted.records.seal(b"payload", &mut wire);
        assert_eq!(wire.ends_with(b"payload"), !keys.has_secret());
        assert_eq!(opener.open(&mut &mut wire[..]).unwrap().unwrap(), b"payload");
    }
}

#[test]
fn both_sides_name_each_mismatch() {
    let other = |secret, name, shard| errors(test_keys(secret, name, shard), 2..=3);
    assert!(matches!(other(Some(2), "test", 0), (WrongSecret, WrongSecret)));
    assert!(matches!(other(None, "test", 0), (SecretOnlyThere, SecretOnlyHere)));
    assert!(matches!(other(Some(1), "other", 0), (OtherCluster, OtherCluster)));
    assert!(matches!(
        other(Some(1), "test", 1),
        (OtherShard { ours: 1, theirs: 0 }, OtherShard { .. })
    ));
    assert!(matches!(errors(keys(), 4..=5), (NoCommonVersion { .. }, NoCommonVersion { .. })));
}

#[test]
fn a_refusal_reaches_the_dialer_as_one_line() {
    let (dialed, _) = meet(Dialer::new(&keys(), 1..=1, b"no"), Listener::new(&keys(), 1..=1));
    assert!(matches!(dialed, Err(Refused(reason)) if reason == "not a member"));
}

#[test]
fn another_protocol_is_noticed_at_once_and_gets_no_answer() {
    let (outcome, out) =
        step(b"GET", |input, out| Listener::new(&keys(), 1..=1).advance(input, out));
    assert!(matches!(outcome, Err(NotAPeer)) && out.is_empty());
}

/// All that the dialer and the listener send in one handshake.
fn record_handshake(version: u16) -> [Vec<u8>; 2] {
    let mut dialer = Dialer::new(&keys(), 1..=version, b"hi");
    let mut listener = Listener::new(&keys(), 1..=version);
    let (mut calls, mut answers, mut answer) = (Vec::new(), Vec::new(), Vec::new());
    loop {
        let call = step(&answer, |input, out| dialer.advance(input, out)).1;
        let greeting;
        (greeting, answer) = step(&call, |input, out| listener.advance(input, out));
        calls.extend(call);
        answers.extend(&answer);
        if let Some(greeting) = greeting.unwrap() {
            greeting.accept(b"", &mut answers);
            return [calls, answers];
        }
    }
}

#[test]
fn a_recorded_handshake_is_no_use_to_either_side() {
    for version in [1, NOISE_VERSION] {
        let [calls, answers] = record_handshake(version);
        let mut listener = Listener::new(&keys(), 1..=version);
        assert!(matches!(step(&calls, |it, out| listener.advance(it, out)).0, Err(WrongSecret)));
        let mut dialer = Dialer::new(&keys(), 1..=version, b"hi");
        assert!(matches!(step(&answers, |it, out| dialer.advance(it, out)).0, Err(WrongSecret)));
    }
}

#[test]
fn versions_that_are_lowered_on_the_way_fail_the_handshake() {
    for lowered in [1, 2] {
        let (mut dialer, mut listener) =
            (Dialer::new(&keys(), 1..=3, b"hi"), Listener::new(&keys(), 1..=3));
        let mut hello = step(b"", |input, out| dialer.advance(input, out)).1;
        assert_eq!(&hello[..17], b"HTRINGP\n\x01\0\x03\0\0\0\0\0\x01");
        hello[10] = lowered;
        let mut answer = step(&hello, |input, out| listener.advance(input, out)).1;
        answer[10] = lowered;
        let next = step(&answer, |input, out| dialer.advance(input, out)).1;
        assert!(matches!(step(&next, |it, out| listener.advance(it, out)).0, Err(WrongSecret)));
    }
}

#[test]
fn one_common_secret_is_enough_wherever_it_is_listed() {
    let keys = |bytes: &[u8]| {
        let secrets: Vec<_> = bytes.iter().map(|&byte| Secret::new(vec![byte; 32])).collect();
        Keys::new(&secrets, "test", 0)
    };
    let meets = |dialer: &[u8], listener: &[u8]| {
        let dialer = Dialer::new(&keys(dialer), 2..=2, b"hi");
        meet(dialer, Listener::new(&keys(listener), 2..=2)).0.is_ok()
    };
    assert!(meets(&[2, 1], &[1]) && meets(&[1], &[2, 1]) && meets(&[1, 2, 3, 4], &[5, 6, 7, 4]));
    assert!(!meets(&[2, 1], &[3, 4]));
}

#[test]
fn only_noise_carries_the_greeting_that_is_meant_for_it() {
    for (version, sent) in [(1, "old"), (NOISE_VERSION, "new")] {
        let dialer = Dialer::new(&keys(), 1..=2, b"old").over_noise(b"new".to_vec());
        assert_eq!(meet(dialer, Listener::new(&keys(), 1..=version)).0.unwrap().answer, sent);
    }
}

proptest! {
    #[test]
    fn a_made_up_offer_gets_an_empty_answer(offer in prop::collection::vec(any::<u8>(), 0..200)) {
        let mut input = Preamble::new(&keys(), 2..=2).as_bytes().to_vec();
        Records::clear().seal(&offer, &mut input);
        let (outcome, out) = step(&input, |it, out| Listener::new(&keys(), 2..=2).advance(it, out));
        prop_assert!(matches!(outcome, Err(WrongSecret)) && out[72..] == [0; 4]);
    }

    #[test]
    fn garbage_after_a_good_preamble_is_never_a_greeting(
        length in prop_oneof![0..64_u32, any::<u32>()],
        noise in prop::collection::vec(any::<u8>(), 0..96),
    ) {
        let input = [Preamble::new(&keys(), 1..=1).as_bytes(), &length.to_le_bytes(), &noise].concat();
        match step(&input, |input, out| Listener::new(&keys(), 1..=1).advance(input, out)).0 {
            Ok(greeting) => prop_assert!(greeting.is_none() && length as usize <= MAX_MESSAGE_BYTES),
            Err(error) => prop_assert!(matches!(error, WrongSecret)),
        }
    }
}

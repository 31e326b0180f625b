//! The envelope of a user's rights. The tests on real nodes cover what each user may do.

use super::*;

fn writer() -> Rights {
    Rights::new(Clearance::Write, &["a*", "b"])
}

fn at_level_2() -> Machine {
    let mut machine = Machine::default();
    machine.on_feature_level(2);
    machine
}

#[test]
fn the_bytes_of_an_envelope_are_fixed() {
    assert_eq!(writer().enclose(b"request"), b"\x80\x01\x05\x02a*\x01brequest");
}

#[test]
fn nothing_in_an_envelope_runs_below_level_2_or_in_a_second_one() {
    let enclosed = writer().enclose(&request(HEADER, "set a 1"));
    let twice = writer()
        .enclose(&Rights::new(Clearance::Admin, &[""; 0]).enclose(&request(HEADER, "set c 1")));
    for (mut machine, request) in [(Machine::default(), &enclosed), (at_level_2(), &twice)] {
        assert_eq!(machine.apply_raw(1, request), [0; 8]);
        assert_eq!(machine.ask(1, "dbsize"), ":0");
    }
    assert_eq!(words(&at_level_2().apply_raw(1, &enclosed)), "+OK");
}

#[test]
fn rights_end_with_their_request() {
    let mut machine = at_level_2();
    machine.run(1, "mset a 1 c 1");
    assert_eq!(
        words(&machine.apply_raw(1, &writer().enclose(&request(HEADER, "keys *")))),
        "*1 $1 a"
    );
    assert!(
        machine.ask(1, "keys *").starts_with("*2") && machine.run(1, "keys *").starts_with("*2")
    );
}

#[test]
fn a_transaction_with_one_forbidden_part_does_nothing() {
    let (mut machine, stamp) = (at_level_2(), [0; 8]);
    for (body, watch) in [("set a 1; set c 1", &[][..]), ("set a 1", &[&b"c"[..], &stamp])] {
        let request = writer().enclose(&transaction(HEADER, body, watch));
        assert!(words(&machine.apply_raw(1, &request)).starts_with("-NOPERM"));
    }
    assert_eq!(machine.ask(1, "dbsize"), ":0");
}

#[test]
fn a_waiter_cannot_look_at_the_keys_of_others() {
    let look = |key| {
        let mut request = HEADER.to_bytes().to_vec();
        encode(&mut request, Op::Available, [&commands(&format!("blpop {key} 0"))[..]].into_iter());
        words(&at_level_2().query_raw(1, &writer().enclose(&request))).starts_with("-NOPERM")
    };
    assert!(look("c") && !look("a"));
}

#[test]
fn a_reader_may_run_nothing_that_writes_and_a_writer_nothing_that_runs_a_port() {
    let may = |clearance, op| Rights::new(clearance, &[""; 0]).check(op, 0, |_| b"").is_ok();
    for &op in Op::ALL {
        assert!(
            may(Clearance::Admin, op) && !(op.spec().writes() && may(Clearance::Read, op)),
            "{op:?}"
        );
    }
    let of_ports = [Op::Feed, Op::Subscriptions, Op::DropPort, Op::SetEvents, Op::ScriptFlush];
    assert!(!of_ports.into_iter().any(|op| may(Clearance::Write, op)));
}

//! Random commands cannot see or change a key that their user's patterns leave out.

use htring_io::{StateMachine, Time};
use htring_kv::{Answer, Clearance, Header, Machine, Rights};
use htring_resp::Protocol;
use htring_tests::grammar::{self, Generator};
use htring_tests::resp::kv_commands;

const HEADER: Header = Header {
    protocol: Protocol::Resp2,
    database: 0,
    reply_bytes: 1 << 20,
    memory_bytes: 1 << 30,
    seed: [7; 16],
};

/// The grammar also uses the keys of `FILL`.
const OWN_KEYS: [&str; 7] = ["a", "c", "h", "l", "s", "z", "x"];
const FILL: &str =
    "mset b # ab #; hset h2 f #; rpush l2 #; sadd s2 #; zadd z2 # m#; xadd x2 0-# f #";
const DUMP: &str = "mget b ab; hgetall h2; lrange l2 0 -1; smembers s2; zrange z2 0 -1 withscores; \
                    xrange x2 - +; xinfo groups x2; ttl b; ttl h2; ttl l2; ttl s2; ttl z2; ttl x2";

fn run(machine: &mut Machine, rights: Option<&Rights>, commands: &[u8]) -> String {
    let (request, mut reply) = ([&HEADER.to_bytes()[..], commands].concat(), Vec::new());
    let request = rights.map_or(request.clone(), |rights| rights.enclose(&request));
    machine.apply(Time::from_micros(1_000_000), &request, &mut reply);
    Answer::parse(&reply).unwrap().replies.escape_ascii().to_string()
}

/// Whether two stores that differ only in the other keys answer alike, and keep those as they were.
fn is_isolated(seed: u64, rights: &Rights) -> bool {
    let mut stores = ["1", "2"].map(|value| {
        let mut machine = Machine::default();
        machine.on_feature_level(2);
        run(&mut machine, None, &kv_commands(&FILL.replace('#', value)));
        machine
    });
    let dump = |machine: &mut Machine| run(machine, None, &kv_commands(DUMP));
    let (before, mut generator) =
        (stores.each_mut().map(dump), Generator::new(seed, grammar::all()));
    let answer_alike = (0..300).all(|_| {
        let commands = generator.encoded(1);
        let [one, other] = stores.each_mut().map(|machine| run(machine, Some(rights), &commands));
        one == other
    });
    answer_alike && stores.each_mut().map(dump) == before
}

#[test]
fn no_command_sees_or_changes_a_key_outside_the_patterns() {
    for seed in 0..40 {
        assert!(is_isolated(seed, &Rights::new(Clearance::Admin, &OWN_KEYS)), "seed {seed}");
    }
    assert!(!is_isolated(0, &Rights::new(Clearance::Write, &["*"])));
}

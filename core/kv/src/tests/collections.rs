//! Collections: their stored form, their size, and what they must not do before feature level 2.

use super::slices::in_slices;
use super::*;

fn upgraded(mut machine: Machine) -> Machine {
    machine.on_feature_level(2);
    machine
}

const ONE_OF_EACH: &str = "hset h f v; rpush l a b; sadd s 2 1; zadd z 1.5 m; xadd x 5-1 f v; \
    xgroup create x g 0; xreadgroup group g c streams x >; script-load return(1); set-events KA; \
    select 3; set k v; swapdb 3 4";

#[test]
fn the_bytes_of_a_snapshot_with_each_type_are_fixed() {
    let mut machine = upgraded(Machine::default());
    machine.run(1, ONE_OF_EACH);
    let text: String =
        machine.pieces().iter().map(|it| format!("{}\n", it.escape_ascii())).collect();
    assert_eq!(text, include_str!("snapshot.txt"), "it is now:\n{text}");
    assert_eq!(
        Machine::from_pieces(machine.pieces()).state_digest(),
        Some(14_412_335_947_447_923_489)
    );
}

#[test]
fn before_level_2_a_later_command_does_what_it_does_in_the_first_release() {
    let mut machine = Machine::default();
    let reply = machine.apply_raw(1, &request(HEADER, "incr n; lpush l a; incr n"));
    assert_eq!(Answer::parse(&reply), Some(Answer { done: 1, needs_bytes: 0, replies: b":1\r\n" }));
    let refusal = machine.exec(1, HEADER, "incr n; lpush l a", &[]);
    assert_eq!(refusal.len(), "-ERR malformed transaction".len());
    assert_eq!(
        words(&machine.apply_raw(1, &request(Header { database: 1, ..HEADER }, "incr n"))),
        ""
    );
    assert_eq!(machine.ask(1, "dbsize; get n"), ":1 $1 1");
    assert!(machine.pieces().iter().all(|piece| piece[1] < 2));
}

#[test]
fn a_command_whose_reply_does_not_fit_takes_nothing() {
    let (mut machine, big) = (upgraded(Machine::default()), "m".repeat(900));
    machine.run(
        1,
        &"rpush l #; sadd s #; zadd z 1 #; xadd x 1 f #; xgroup create x g 0".replace('#', &big),
    );
    let takers = "lpop l; rpop l 2; lmove l m left left; blpop l 0; lmpop 1 l left; spop s; zpopmin z; \
        bzpopmax z 0; zmpop 1 z min; xreadgroup group g c streams x >; xclaim x g c 0 1 force; \
        eval return(redis.call('lrange','l',0,0)) 0";
    machine.run(1, "script-load return(redis.call('lrange','l',0,0))");
    let before = machine.pieces();
    for text in takers.split(';') {
        let reply = machine.apply_raw(1, &request(Header { reply_bytes: 500, ..HEADER }, text));
        assert!(
            matches!(
                Answer::parse(&reply),
                Some(Answer { done: 0, needs_bytes: 900.., replies: b"" })
            ),
            "{text}"
        );
        assert!(machine.pieces() == before, "{text}");
    }
}

#[test]
fn a_full_store_refuses_growth_of_every_type_but_lets_a_script_finish() {
    let mut machine = upgraded(Machine::default());
    machine.run(1, "rpush l a b; sadd s a; zadd z 1 a; set k v");
    let mut run =
        |text| words(&machine.apply_raw(1, &request(Header { memory_bytes: 1, ..HEADER }, text)));
    let writes = "hset h f v; lpush l a; sadd s b; zadd z 1 b; xadd x * f v; pfadd p a; setbit k 99 1; \
        copy l m; sunionstore t s; zunionstore y 1 z; zrangestore y z 0 0; sort l alpha store m; \
        bitop not n k; bitfield k set u8 64 1; xgroup create x g 0 mkstream; eval redis.call('set','a',1) 0";
    for text in writes.split(';') {
        assert!(run(text).starts_with("-OOM"), "{text}");
    }
    assert_eq!(
        run("lpop l; eval return(redis.call('rpush','m',redis.call('lpop','l'))) 0"),
        "$1 a :1"
    );
}

#[test]
fn a_watch_notices_a_change_inside_a_collection_and_a_swap() {
    for (between, runs) in [
        ("sadd s a; srem s b; sadd t a", true),
        ("sadd s b; srem s b", false),
        ("swapdb 0 1; swapdb 0 1", false),
    ] {
        let mut machine = upgraded(Machine::default());
        machine.run(1, "sadd s a");
        let stamp = machine.stamp(1, "s");
        machine.run(2, between);
        let reply = upgraded(Machine::from_pieces(machine.pieces())).exec(
            3,
            HEADER,
            "incr n",
            &[b"s", &stamp],
        );
        assert_eq!(reply, if runs { "*1 :1" } else { "*-1" }, "{between}");
    }
}

fn large() -> Machine {
    let mut machine = upgraded(Machine::default());
    for (command, each) in
        [("rpush l", " #"), ("sadd s", " #"), ("hset h", " # #"), ("zadd z", " # #")]
    {
        let members: String = (0..20_000).map(|n| each.replace('#', &n.to_string())).collect();
        machine.run(1, &format!("{command}{members}"));
    }
    (1..=5000).for_each(|n| _ = machine.run(1, &format!("xadd x {n} field value")));
    machine.run(1, "xgroup create x g 0; xreadgroup group g c streams x >");
    machine
}

#[test]
fn a_large_collection_is_saved_in_small_pieces_that_later_writes_leave_alone() {
    let mut machine = large();
    let (before, digest, snapshot) = (machine.pieces(), machine.state_digest(), machine.snapshot());
    machine.run(2, "lset l 9999 x; spop s 500; hset h 7 x; zremrangebyrank z 5 900; xack x g 77; xtrim x maxlen 9");
    assert!(before.len() > 20 && before.iter().all(|piece| piece.len() < 70_000));
    assert_eq!(Machine::from_pieces(snapshot).state_digest(), digest);
}

#[test]
fn a_command_that_goes_through_a_large_collection_pauses() {
    let pieces = large().pieces();
    let texts = "lrange l 0 -1; lrem l 0 7; ltrim l 9000 -1; sort l; smembers s; sdiffstore t s z2; spop s 20000; \
        hgetall h; hrandfield h -20000; zrange z 0 -1; zunionstore y 2 z s; zpopmin z 20000; \
        zremrangebyscore z 0 9999; xautoclaim x g d 0 0 count 9999; xgroup delconsumer x g c; \
        eval repeat(tostring)(1)until(redis.call('incr','n')>9999) 0";
    for text in texts.split(';') {
        let [mut whole, mut sliced] =
            [(); 2].map(|()| upgraded(Machine::from_pieces(pieces.clone())));
        let request = request(HEADER, &format!("{text}; {text}"));
        let (slices, reply) = in_slices(&mut sliced, 9, &request, true);
        assert!(slices > 1 && reply == whole.apply_raw(9, &request), "{text} took {slices} slices");
        assert_eq!(sliced.state_digest(), whole.state_digest(), "{text}");
    }
}

#[test]
fn a_scan_of_a_large_collection_gives_each_member_once() {
    let machine = large();
    for (command, strings) in [("sscan s", 1), ("hscan h", 2), ("zscan z", 2)] {
        let (mut cursor, mut seen) = ("0".to_owned(), Vec::new());
        while seen.is_empty() || cursor != "0" {
            let reply = machine.ask(1, &format!("{command} {cursor} count 700"));
            let words: Vec<_> = reply.split(' ').collect();
            cursor = words[2].into();
            seen.extend(
                words[4..].iter().skip(1).step_by(2 * strings).map(|it| it.parse::<u32>().unwrap()),
            );
        }
        seen.sort();
        assert!(seen.into_iter().eq(0..20_000), "{command}");
    }
}

#[test]
fn scripts_that_have_written_cannot_answer_more_than_a_client_can_get() {
    let mut machine = upgraded(Machine::default());
    let script = "eval redis.call('incr','n')return(string.rep('x',12e6)) 0";
    let reply = machine.apply_raw(1, &transaction(HEADER, &[script; 5].join(";"), &[]));
    assert!((24_000_000..MAX_REPLY_BYTES).contains(&reply.len()));
    // The next request of the same instance must come again.
    assert_eq!(Answer::parse(&machine.apply_raw(1, &request(HEADER, script))).unwrap().done, 0);
    assert_eq!(machine.run(2, "get n"), "$1 5");
    let push = "eval return(redis.pcall('rpush','l',string.rep('x',9e6))) 0";
    assert_eq!(machine.run(3, push), "-ERR a command holds at most 8 MiB");
}

#[test]
fn groups_may_read_a_full_store_but_not_fill_it_without_end() {
    let (mut machine, header) = (large(), Header { memory_bytes: 1, ..HEADER });
    let refusal = (0..20).find(|group| {
        machine.run(2, &format!("xgroup create x {group} 0"));
        let read = format!("xreadgroup group {group} {} streams x >", "c".repeat(1024));
        words(&machine.apply_raw(2, &request(header, &read))).starts_with("-OOM")
    });
    assert!(refusal > Some(5));
    let again = format!("xreadgroup group g c streams {}{}", "x ".repeat(3000), "0 ".repeat(3000));
    assert_eq!(machine.run(3, &again), format!("-{REPLY_TOO_LONG}"));
}

#[test]
fn a_stream_whose_counters_are_at_their_end_can_be_restored() {
    let mut machine = upgraded(Machine::default());
    machine.run(1, &format!("xadd s 1 a b; xsetid s 1 entriesadded {}; xadd s 2 a b", i64::MAX));
    machine.run(1, "xgroup create s g 1; xreadgroup group g c streams s >");
    assert_eq!(Machine::from_pieces(machine.pieces()).state_digest(), machine.state_digest());
}

#[test]
fn a_port_learns_that_it_was_dropped_however_often_it_asks() {
    let (mut machine, port) = (upgraded(Machine::default()), "p".repeat(16));
    let tell = |machine: &mut Machine, has_some: u8| {
        let (mut request, head) =
            (HEADER.to_bytes().to_vec(), subscription_head(Scope::Channel, 1));
        encode(
            &mut request,
            Op::Subscriptions,
            [port.as_bytes(), &[has_some], &head, b"c"].into_iter(),
        );
        Feed::parse(Answer::parse(&machine.apply_raw(1, &request)).unwrap().replies)
            .unwrap()
            .is_whole
    };
    assert!(tell(&mut machine, 0) && tell(&mut machine, 1));
    assert_eq!(machine.run(1, &format!("publish c m; drop-port {port}; publish c m")), ":1 +OK :0");
    assert!(!tell(&mut machine, 1) && !tell(&mut machine, 1) && tell(&mut machine, 0));
}

//! Streams whose entries lie in blobs, and their retention.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;
use htring_core::blobs::{BlobId, Blobs};

use super::*;
use crate::types::Stream;

/// A machine with a disk, and without a cache.
struct Replica {
    machine: Machine,
    header: Header,
    files: BTreeMap<BlobId, Vec<Bytes>>,
    loads: usize,
}

impl Replica {
    fn new(memory_bytes: u64) -> Replica {
        let (mut machine, header) = (Machine::default(), Header { memory_bytes, ..HEADER });
        machine.on_feature_level(2);
        Replica { machine, header, files: BTreeMap::new(), loads: 0 }
    }

    fn blobs(&self) -> Blobs {
        self.machine.blobs().unwrap().clone()
    }

    fn use_disk(&mut self) {
        let blobs = self.blobs();
        while let Some((id, pages)) = blobs.take_unwritten() {
            self.files.insert(id, pages);
            blobs.written(id);
        }
        while let Some(id) = blobs.take_wanted() {
            blobs.loaded(id, self.files[&id.blob][id.page as usize].clone());
            self.loads += 1;
        }
    }

    fn run(&mut self, ms: u64, text: &str) -> String {
        if self.machine.next_deadline().is_some_and(|deadline| deadline <= at(ms)) {
            self.machine.on_deadline(at(ms));
        }
        let (request, mut reply) = (request(self.header, text), Vec::new());
        while self.machine.apply_slice(at(ms), &request, &mut reply).is_pending() {
            self.use_disk();
        }
        self.use_disk();
        words(&reply)
    }

    /// Seals a tail of any size.
    fn seal(&mut self, key: &str) {
        let mut stream = self.machine.store_mut().edit::<Stream>(key.as_bytes()).unwrap();
        if stream.tail_bytes() > 0 {
            machine::finish(stream.seal());
        }
        drop(stream);
        self.use_disk();
    }

    /// Only the blobs that `keeps` lets through are in the manifest.
    fn restart(&mut self, keeps: impl Fn(&BlobId) -> bool) {
        let (mut manifest, mut machine) = (self.blobs().manifest(), Machine::default());
        let is_whole = manifest.blobs.iter().all(&keeps);
        manifest.blobs.retain(keeps);
        self.files.retain(|&id, _| manifest.lists(id));
        machine.blobs().unwrap().begin_restore(&manifest);
        self.machine.snapshot().for_each(|piece| machine.restore(&piece).unwrap());
        machine.on_feature_level(2);
        assert_eq!(machine.state_digest() == self.machine.state_digest(), is_whole);
        assert_eq!(machine.store().counted_bytes(), self.machine.store().counted_bytes());
        assert_eq!(machine.next_deadline(), self.machine.next_deadline());
        self.machine = machine;
    }
}

fn random_command(rng: &mut Rng, last: &mut u64) -> String {
    let rules = "xadd $ # f V|xadd $ # f V|xadd $ # f V|xadd $ # f V; xadd $ # g V|xadd $ maxlen W # f V|\
        xadd $ minid @ # f V|xtrim $ maxlen W|xtrim $ minid @|xtrim $ minid ~ @ limit W|xdel $ @ @ @|\
        xdel $ @|xrange $ @ @|xrange $ (@ + count N|xrevrange $ @ - count N|xrevrange $ + @|xlen $|\
        xread count N streams $ @|xgroup create $ g @|xgroup setid $ g @|xack $ g @ @|xinfo stream $|\
        xreadgroup group g c count N streams $ >|xreadgroup group g c count N streams $ @|\
        xclaim $ g d 0 @ @ force|xautoclaim $ g c 0 @ count N|xinfo stream $ full count N|\
        xinfo groups $|xsetid $ @|copy x y replace|eval return(redis.call('xrange','x','-','@')) 0";
    let rule = rng.choice(rules.split('|').collect::<Vec<_>>()).unwrap();
    let fill = |symbol| match symbol {
        '$' => ["x", "x", "x", "y"][rng.usize(..4)].into(),
        '#' => {
            *last += rng.u64(..3);
            format!("{}-*", *last + 1)
        }
        '@' => format!("{}-{}", last.saturating_sub(rng.u64(..60)) + 2, rng.u8(..2)),
        'V' => "v".repeat(if rng.u8(..60) == 0 { 140_000 } else { rng.usize(1..40) }),
        'N' => rng.u8(1..9).to_string(),
        'W' => rng.u8(20..90).to_string(),
        other => other.to_string(),
    };
    rule.chars().map(fill).collect()
}

#[test]
fn sealed_entries_behave_as_those_in_memory_do() {
    for seed in 0..40 {
        let (mut rng, mut last) = (Rng::with_seed(seed), 0);
        let [mut in_memory, mut on_disk] = [1 << 30; 2].map(Replica::new);
        for step in 0..600 {
            let command = random_command(&mut rng, &mut last);
            let is_same = on_disk.run(step, &command) == in_memory.run(step, &command);
            assert!(is_same, "seed {seed}, step {step}: {command:.80}");
            match rng.u8(..80) {
                0 => on_disk.restart(|_| true),
                1..4 => on_disk.seal("x"),
                _ => {}
            }
        }
        assert!(on_disk.loads > 50 && in_memory.loads == 0, "seed {seed}");
    }
}

#[test]
fn streams_far_outgrow_the_memory_limit_however_the_writes_are_spread() {
    let value = "v".repeat(5000);
    for (streams, run) in [(1, 1), (20, 1), (20, 100)] {
        let mut replica = Replica::new(1 << 20);
        for count in 0..2000 {
            let key = count / run % streams;
            assert!(replica.run(1, &format!("xadd {key} * f {value}")).starts_with('$'));
            assert!(replica.machine.store().counted_bytes() < 1 << 19, "others need room too");
        }
        assert_eq!(replica.run(1, "xlen 0"), format!(":{}", 2000 / streams));
        assert!(replica.files.len() < 400, "{} files", replica.files.len());
    }
}

#[test]
fn a_query_that_waits_for_the_disk_answers_from_the_state_that_it_found() {
    let mut replica = Replica::new(1 << 30);
    replica.run(1, "xadd x 1 f old; set k old");
    replica.seal("x");
    let (query, mut reply) = (request(HEADER, "xrange x - +; get k"), Vec::new());
    assert!(replica.machine.query_slice(at(1), &query, &mut reply).is_pending());
    assert_eq!(replica.machine.run(2, "del x; set k new"), ":1 +OK");
    assert_eq!(replica.blobs().released_bytes(), 0);
    while replica.machine.query_slice(at(1), &query, &mut reply).is_pending() {
        replica.use_disk();
    }
    assert_eq!(words(&reply), "*1 *2 $3 1-0 *2 $1 f $3 old $3 old");
    assert_eq!(replica.run(3, "get k"), "$3 new");
    assert_eq!(replica.blobs().manifest().blobs, []);
}

#[test]
fn a_blob_is_released_with_its_last_entry_in_any_copy() {
    for removal in ["del #", "xtrim # maxlen 0", "xdel # 2 1", "set # v", "pexpire # 1"] {
        let mut replica = Replica::new(1 << 30);
        replica.run(1, "xadd x 1 f v; xadd x 2 f v");
        replica.seal("x");
        replica.run(1, "copy x y");
        for (ms, key, left) in [(2, "x", 1), (10, "y", 0)] {
            replica.run(ms, &removal.replace('#', key));
            replica.run(ms + 5, "dbsize");
            assert_eq!(replica.blobs().manifest().blobs.len(), left, "{removal}");
        }
    }
}

#[test]
fn lost_entries_are_named_and_can_be_trimmed_away() {
    let mut replica = Replica::new(1 << 30);
    for text in ["xadd x 1 f a; xadd x 2 f b; xgroup create x g 0", "xadd x 3 f c"] {
        replica.run(1, text);
        replica.seal("x");
    }
    replica.restart(|id| id.number > 0);
    let before = replica.machine.pieces();
    for text in ["xrange x - +", "xreadgroup group g c streams x >", "xdel x 3 1"] {
        assert!(replica.run(1, text).starts_with("-ERR the entries from 1-0 to 2-0 were lost"));
    }
    assert_eq!(replica.run(1, "xtrim x maxlen 2"), ":0");
    assert!(replica.machine.pieces() == before);
    assert_eq!(replica.run(1, "xtrim x minid 3; xrange x - +"), ":2 *1 *2 $3 3-0 *2 $1 f $1 c");
}

#[test]
fn an_entry_ages_from_when_it_was_added_whatever_its_id_says() {
    let mut replica = Replica::new(1 << 30);
    replica.run(1000, "xadd x 1 f v; xadd kept 1 f v; stream.retention x age 80s");
    replica.run(2000, "xadd x 2 f v");
    replica.run(20_000, "xadd x 3 f v");
    replica.seal("x");
    replica.run(30_500, "xadd x 99999999 f v; rename x y; swapdb 0 1; swapdb 1 0");
    replica.restart(|_| true);
    // The first two share a block.
    let lengths = [81_999, 82_000, 99_999, 100_000, 110_999, 111_000];
    let lengths = lengths.map(|ms| replica.run(ms, "xlen y"));
    assert_eq!(lengths, [":4", ":2", ":2", ":1", ":1", ":0"]);
    assert_eq!(
        (replica.run(1 << 40, "xlen kept"), replica.machine.next_deadline()),
        (":1".into(), None)
    );
}

#[test]
fn a_default_reaches_every_stream_that_has_no_limit_of_its_own() {
    let mut replica = Replica::new(1 << 30);
    let set_default = |replica: &mut Replica, bytes| {
        let mut request = HEADER.to_bytes().to_vec();
        encode(
            &mut request,
            Op::SetStreamDefault,
            [&Retention::new(None, bytes).to_bytes()[..]].into_iter(),
        );
        assert_eq!(words(&replica.machine.apply_raw(1, &request)), "+OK");
    };
    let fill = |replica: &mut Replica, key| {
        (0..10).for_each(|_| _ = replica.run(1, &format!("xadd {key} * f 123456")));
    };
    replica.run(1, "stream.retention all size all mkstream; stream.retention own size 50 mkstream");
    ["all", "own", "idle"].into_iter().for_each(|key| fill(&mut replica, key));
    set_default(&mut replica, Some(25));
    replica.restart(|_| true);
    fill(&mut replica, "new");
    assert_eq!(replica.run(1, "xlen all; xlen own; xlen idle; xlen new"), ":10 :5 :3 :3");
    assert_eq!(
        replica.run(1, "stream.retention own size default"),
        "*10 $6 age-ms $-1 $14 age-is-default :1 $10 size-bytes :25 $15 size-is-default :1 \
         $10 used-bytes :50"
    );
    set_default(&mut replica, None);
    fill(&mut replica, "new");
    assert_eq!(replica.run(1, "xlen new"), ":13");
    replica.header.memory_bytes = 1;
    assert!(replica.run(1, "stream.retention own size 10").starts_with("*10"));
    assert!(replica.run(1, "stream.retention other mkstream").starts_with("-OOM"));
    for text in ["own age 7", "own size 0", "own age", "own soon 1s", "missing age 1s"] {
        assert!(replica.run(1, &format!("stream.retention {text}")).starts_with("-ERR"), "{text}");
    }
}

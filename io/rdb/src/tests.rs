//! Dumps that no server at hand would write. Those of real servers are in `tests/fixtures/rdb`.

use std::io::BufReader;

use crate::source::MAX_STRING_BYTES;
use crate::{Cause, Command, Error, Key, Sink, Unsupported, read};

/// A line for each command, and for each thing that is left out.
impl Sink for Vec<String> {
    type Error = Error;

    fn begin(&mut self, _: &Key) -> Result<(), Error> {
        Ok(())
    }

    fn command(&mut self, _: &Key, command: &Command) -> Result<(), Error> {
        let args = command.args().map(|arg| format!(" {}", arg.escape_ascii()));
        self.push(command.name().to_owned() + &args.collect::<String>());
        Ok(())
    }

    fn unsupported(&mut self, _: Option<&Key>, what: Unsupported) {
        self.push(format!("{what:?}"));
    }
}

fn lines(dump: &[u8]) -> Result<Vec<String>, Error> {
    let mut lines = Vec::new();
    read(dump, &mut lines).map(|_| lines)
}

/// It has no checksum.
fn dump(records: &[&[u8]]) -> Vec<u8> {
    [b"REDIS0014", &records.concat()[..], b"\xff\0\0\0\0\0\0\0\0"].concat()
}

fn number(number: usize) -> Vec<u8> {
    [&[0x81][..], &(number as u64).to_be_bytes()].concat()
}

fn string(bytes: &[u8]) -> Vec<u8> {
    [&number(bytes.len()), bytes].concat()
}

fn listpack(elements: &[u8]) -> Vec<u8> {
    string(
        &[&(elements.len() as u32 + 7).to_le_bytes(), &[0xff; 2][..], elements, b"\xff"].concat(),
    )
}

/// A stream `s` of the first revision, with an entry `MS-0 7 8` for each of `times_ms`.
fn stream(times_ms: &[u8], last_ms: u8, groups: &[u8]) -> Vec<u8> {
    let entries = times_ms.iter().flat_map(|&ms| [2, ms, 0, 8, 4]);
    let numbers = [times_ms.len() as u8, 0, 1, 7, 0].into_iter().chain(entries);
    let node = listpack(&numbers.flat_map(|number| [number, 1]).collect::<Vec<_>>());
    dump(&[b"\x0f\x01s\x01", &string(&[0; 16]), &node, &[times_ms.len() as u8, last_ms, 0], groups])
}

/// One group `g`, in which consumer `c` has each of `owned_ms`.
fn group(pending_ms: &[u8], owned_ms: &[u8]) -> Vec<u8> {
    let id = |&ms: &u8| (u128::from(ms) << 64).to_be_bytes();
    let mut bytes = [b"\x01\x01g\x09\0", &[pending_ms.len() as u8][..]].concat();
    bytes.extend(pending_ms.iter().flat_map(|ms| [&id(ms), &[0; 8][..], &[1]].concat()));
    bytes.extend([b"\x01\x01c", &[0; 8][..], &[owned_ms.len() as u8]].concat());
    bytes.extend(owned_ms.iter().flat_map(id));
    bytes
}

#[track_caller]
fn assert_damaged(dump: &[u8], words: &str) {
    let error = lines(dump).unwrap_err();
    assert!(matches!(error.cause, Cause::Damaged(how) if how.contains(words)), "{error}");
}

#[test]
fn the_checksum_and_the_commands_do_not_depend_on_the_size_of_the_reads() {
    let dump = dump(&[b"\xfc\x01\x02\0\0\0\0\0\0\0\x01k\xc1\x00\x80"]);
    let [one, all] = [1, 4096].map(|bytes| {
        let mut lines = Vec::new();
        (read(BufReader::with_capacity(bytes, &dump[..]), &mut lines).unwrap(), lines)
    });
    assert_eq!(one, all);
    assert_eq!(one.1, ["set k -32768", "pexpireat k 513"]);
    assert_eq!(one.0.stored_checksum, None);
}

#[test]
fn encodings_that_servers_only_read_are_read_too() {
    let dump = dump(&[
        b"\xfd\x02\0\0\0\x01\x01l\x02\x01a\x01b",
        b"\x03\x01z\x03\x01a\x031.5\x01b\xfe\x01c\xff",
        b"\x0a\x01p\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf3\xff",
    ]);
    let expected = ["rpush l a b", "pexpireat l 2000", "zadd z 1.5 a inf b -inf c", "rpush p a 2"];
    assert_eq!(lines(&dump).unwrap(), expected);
}

#[test]
fn a_list_may_have_a_member_outside_its_listpacks() {
    let dump = dump(&[b"\x12\x01l\x02\x01\x05large\x02", &listpack(b"\xdf\xff\x02")]);
    assert_eq!(lines(&dump).unwrap(), ["rpush l large -1"]);
}

#[test]
fn both_ways_in_which_releases_repeat_a_size_of_16383_are_read() {
    for repeated in [&b"\x7f\xff"[..], b"\0\xff\xff"] {
        let elements = [b"\xf0\xfa\x3f\0\0", &[b'a'; 16378][..], repeated, b"\x05\x01"].concat();
        let lines = lines(&dump(&[b"\x14\x01s", &listpack(&elements)])).unwrap();
        assert!(lines[0].ends_with("aa 5"));
    }
}

#[test]
fn a_long_collection_comes_in_short_commands_and_its_expiry_after_them() {
    let members = b"\x01m".repeat(100_000);
    let dump = dump(&[b"\xfd\x02\0\0\0\x01\x01l", &number(100_000), &members]);
    let mut lines = lines(&dump).unwrap();
    assert_eq!(lines.pop().unwrap(), "pexpireat l 2000");
    assert!(lines.iter().all(|line| line.starts_with("rpush l m") && line.len() < 64 << 10));
    assert_eq!(lines.concat().matches('m').count(), 100_000);
}

#[test]
fn an_empty_collection_makes_no_command() {
    assert_eq!(lines(&dump(&[b"\xfd\x02\0\0\0\x02\x01s\0"])).unwrap(), [""; 0]);
}

#[test]
fn a_string_that_is_too_large_costs_only_its_key() {
    let large = string(&vec![0; MAX_STRING_BYTES + 1]);
    for (before, after) in [(&b"\0"[..], &b"\x01v"[..]), (b"\x02\x01s\x02", b"\x01m")] {
        let dump = dump(&[b"\xfd\x02\0\0\0", before, &large, after, b"\0\x01k\x01v"]);
        assert_eq!(lines(&dump).unwrap(), ["TooLarge", "set k v"]);
    }
}

#[test]
fn false_lengths_are_errors_and_not_allocations() {
    let huge = number(usize::MAX);
    for start in [&b"\0\x01k"[..], b"\x0f\x01s\0\0\0\0\x01\x01g\0\0"] {
        let error = lines(&dump(&[start, &huge])).unwrap_err();
        assert!(matches!(error.cause, Cause::Truncated), "{error}");
    }
    assert_damaged(&dump(&[b"\0\x01k\xc3\x02", &huge, b"\0a"]), "compressed");
    assert_damaged(&dump(&[b"\x0b\x01s\x08\x08\0\0\0\xff\xff\xff\xff"]), "wrong size");
}

#[test]
fn an_error_names_its_cause_and_its_place() {
    let error = |dump: &[u8]| lines(dump).unwrap_err().to_string();
    assert!(error(b"").contains("not a dump") && error(b"\x1f\x8b\x08").contains("compressed"));
    assert!(error(b"REDIS0008").contains("version 8 is too old"));
    assert!(error(b"REDIS00").contains("cut short"));
    assert_eq!(error(b"REDIS0009\0\x05ke"), "at byte 13: the dump is cut short");
    assert!(error(&dump(&[b"\xfe\0\x63"])).starts_with("at byte 11: the type 99 is unknown"));
    assert_damaged(&dump(&[b"\x05\x01z\x01\x01m", &f64::NAN.to_le_bytes()]), "score");
    assert_damaged(&dump(&[b"\x10\x01h", &listpack(b"\x01\x01")]), "missing");
}

#[test]
fn the_header_says_what_a_shared_number_means() {
    let key = b"\0\x01k\x01v";
    let redis = dump(&[b"\xf3\x01name\x02\x07\x05\x01x\0", key]);
    assert_eq!(lines(&redis).unwrap(), ["set k v", "KeyMetadata"]);
    let valkey = [b"VALKEY080", &dump(&[b"\xf3\x03job\x01\0\x3f", key])[9..]].concat();
    assert_eq!(lines(&valkey).unwrap(), ["SlotImport", "set k v"]);
}

#[test]
fn a_modules_own_data_is_named_and_stepped_over() {
    let id = number(0xbde7_2da2_bb1e_b400);
    let dump = dump(&[b"\xf7", &id, b"\x02\x01\x03four\x04eight...\x05\x01x\0"]);
    assert_eq!(lines(&dump).unwrap(), ["ModuleData(\"vectorset\")"]);
}

#[test]
fn bytes_after_the_end_are_named_unless_they_are_the_mark_of_a_transfer() {
    let after = |rest: &[u8]| lines(&[&dump(&[]), rest].concat()).unwrap();
    assert_eq!(after(b"*1\r\n$5\r\nMULTI\r\n"), ["TrailingBytes"]);
    assert_eq!(after(&[b'a'; 40]), [""; 0]);
}

#[test]
fn a_pending_entry_is_claimed_only_if_it_still_exists() {
    let lines = lines(&stream(&[2, 4], 9, &group(&[1, 2, 3, 5], &[1, 2, 3, 5]))).unwrap();
    let expected = [
        "xadd s 2-0 7 8",
        "xadd s 4-0 7 8",
        "xsetid s 9-0 entriesadded 2 maxdeletedid 0-0",
        "xgroup create s g 9-0",
        "xgroup createconsumer s g c",
        "xclaim s g c 0 2-0 time 0 retrycount 1 force justid",
        "DeletedPending",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn a_stream_that_a_server_would_refuse_half_way_is_damaged() {
    assert_damaged(&stream(&[4, 2], 9, b"\0"), "out of order");
    assert_damaged(&stream(&[2, 4], 3, b"\0"), "counters");
    assert_damaged(&stream(&[2, 4], 9, &group(&[2], &[4])), "not pending");
}

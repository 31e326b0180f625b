//! Values on their way to a command, from a command, and to the client.

use htring_resp::Protocol::{Resp2, Resp3};

use super::*;

#[test]
fn a_scripts_name_is_its_sha1() {
    assert_eq!(&sha(b"return 1+1"), b"a27e7e8a43702b7046d4f6a7ccf5b60cef6b9bd9");
}

#[test]
fn keys_and_arguments_are_lists() {
    assert_eq!(reply("return {KEYS, ARGV, ...}"), "*2 *2 $2 k1 $2 k2 *1 $2 a1");
}

#[test]
fn results_take_the_clients_protocol() {
    for (result, resp2, resp3) in [
        ("", "$-1", "_"),
        ("-2.9", ":-2", ":-2"),
        ("true", ":1", ":1"),
        ("false", "$-1", "_"),
        ("type", "$-1", "_"),
        ("{1, {'a'}, nil, 4}", "*2 :1 *1 $1 a", "*2 :1 *1 $1 a"),
        ("{ok = 'a\\r\\nb'}", "+a  b", "+a  b"),
        ("{err = 'MY a\\nb'}", "-MY a b", "-MY a b"),
        ("{double = 1.5}", "$3 1.5", ",1.5"),
        ("{double = -1/0}", "$4 -inf", ",-inf"),
        ("{big_number = '1\\n2'}", "$3 1 2", "(1 2"),
        ("{verbatim_string = {format = 'md', string = 'a'}}", "$1 a", "=5 md :a"),
        ("{map = {[{1}] = 2}}", "*2 *1 :1 :2", "%1 *1 :1 :2"),
        ("{set = {a = true}}", "*1 $1 a", "~1 $1 a"),
        ("setmetatable({}, {__index = error})", "*0", "*0"),
        ("_G", "*0", "*0"),
    ] {
        let source = format!("return {result}");
        assert_eq!([reply_in(Resp2, &source), reply_in(Resp3, &source)], [resp2, resp3]);
    }
}

#[test]
fn booleans_are_booleans_once_the_script_speaks_resp3() {
    let source = "redis.setresp(3) return {true, false, redis.call('PROTOCOL')}";
    assert_eq!(reply_in(Resp3, source), "*3 #t #f :3");
    assert_eq!(reply_in(Resp2, source), "*3 :1 :0 :3");
    assert_eq!(reply("return redis.call('PROTOCOL')"), ":2");
}

#[test]
fn a_commands_reply_becomes_a_lua_value() {
    for (resp, json) in [
        (":-5 ", "-5"),
        ("$-1 ", "false"),
        ("*-1 ", "false"),
        ("_ ", "null"),
        ("#t ", "true"),
        ("+OK ", r#"{"ok":"OK"}"#),
        ("*2 $1 a -MY ", r#"["a",{"err":"MY"}]"#),
        (",1.5 ", r#"{"double":1.5}"#),
        ("(12 ", r#"{"big_number":"12"}"#),
        ("%1 $1 a :1 ", r#"{"map":{"a":1}}"#),
        ("~1 $1 a ", r#"{"set":{"a":true}}"#),
    ] {
        let resp = resp.replace(' ', "\\r\\n");
        assert_values(&[(&format!("cjson.encode(redis.call('RAW', '{resp}'))"), json)]);
    }
    assert_eq!(reply_in(Resp3, r"return redis.call('RAW', '=5\r\ntxt:a\r\n')"), "=5 txt:a");
}

#[test]
fn numbers_reach_a_command_with_all_their_digits() {
    let outcome = run("redis.call('SET', 2^53 - 1, 1e17, 0.1 + 0.2, 1e25, 1.5e-7, 1/0, 0/0)");
    let numbers = "9007199254740991 100000000000000000 0.30000000000000004 1e+25 1.5e-7 inf nan";
    assert_eq!(outcome.commands, [format!("SET {numbers}")]);
}

#[test]
fn a_command_can_have_as_many_arguments_as_unpack_gives() {
    let outcome = run("local t = {} for i = 1, 7999 do t[i] = i end redis.call('A', 1, unpack(t))");
    assert_eq!(outcome.commands[0].split(' ').count(), 8001);
}

#[test]
fn a_recursive_result_ends_in_an_error() {
    let reply = reply("local a = {} a[1] = {a} return a");
    assert_eq!(reply.trim_start_matches("*1 "), "-ERR reached lua stack limit");
}

#[test]
fn the_work_of_the_last_slice_includes_the_commands() {
    let source = b"redis.call('A')";
    let sha = sha(source);
    let mut run = Run::new(invocation(&sha, source));
    let Step::Call { reply, .. } = run.step() else { panic!("no call") };
    reply.extend(b"+OK\r\n");
    run.charge(500_000);
    assert!(matches!(run.step(), Step::Done { work: 500_000..600_000, .. }));
    assert!(crate::memory_bytes() > 0);
}

//! Errors, as the client and `pcall` see them, and what a script may not touch.

use super::*;

#[test]
fn an_error_names_its_script_and_line() {
    for (source, text) in [
        ("error('x')", "ERR user_script:2: x"),
        ("error('x', 0)", "ERR x"),
        ("error({err = 'MY x'})", "MY x"),
        ("error({})", "ERR unknown error"),
        ("error()", "ERR nil"),
        ("local t, k return t[k]", "ERR user_script:2: attempt to index nil with nil"),
        ("table.sort({1, 'a'})", "ERR user_script:2: attempt to compare string < number"),
        ("bit.bnot()", "ERR user_script:2: bad argument #1 to 'bnot' (number expected, got nil)"),
        (r"redis.call('RAW', '-WRONGTYPE no\r\n')", "WRONGTYPE no"),
    ] {
        let expected = format!("-{text} script: SHA, on @user_script:2.");
        assert_eq!(reply(&format!("#!lua\n{source}")), expected);
    }
}

#[test]
fn the_stores_refusals_are_reworded() {
    assert_errors(&[
        (r"redis.call('RAW', '-ERR unknown command x\r\n')", "Unknown Redis command called from"),
        (r"redis.call('RAW', '-ERR wrong number of arguments\r\n')", "Wrong number of args"),
        (r"redis.call('RAW', '-READONLY no\r\n')", "ERR Write commands are not allowed"),
    ]);
}

#[test]
fn the_redis_library_checks_its_arguments() {
    assert_errors(&[
        ("redis.call()", "at least one argument"),
        ("redis.call('GET', {})", "must be strings or integers"),
        ("redis.sha1hex()", "wrong number of arguments"),
        ("redis.setresp(4)", "must be 2 or 3"),
        ("redis.set_repl(redis.REPL_NONE)", "use REPL_ALL"),
        ("redis.log(9, 'x')", "Invalid debug level"),
        ("return redis.status_reply(1)", "wrong number or type"),
    ]);
}

#[test]
fn protected_calls_give_plain_values() {
    assert_values(&[
        ("pcall(math.max, 1, 2)", "true|2"),
        (r"pcall(redis.call, 'RAW', '-MY x\r\n')", "false|MY x"),
        (r"redis.pcall('RAW', '-MY x\r\n').err", "MY x"),
        ("type(select(2, pcall(cjson.decode, '')))", "string"),
        ("select(2, pcall(error, {code = 5})).code", "5"),
        ("xpcall(redis.call, type)", "false|table"),
        ("xpcall(bit.bnot, type)", "false|string"),
        ("type(select(2, xpcall(error, bit.bnot)))", "string"),
        ("redis.error_reply('x').err, redis.error_reply('-MY x\\r\\n').err", "ERR x|MY x"),
    ]);
}

#[test]
fn nothing_leads_outside_the_interpreter() {
    let names = "print dofile loadfile require os io debug getfenv setfenv collectgarbage gcinfo \
        newproxy coroutine typeof rawlen bit32 buffer vector integer utf8";
    for name in names.split(' ') {
        assert_errors(&[(&format!("{name}(1)"), &format!("nonexistent global variable '{name}'"))]);
    }
    assert_errors(&[
        ("return vector.create(1, 2, 3)", "nonexistent global"),
        ("return math.round(1.5)", "attempt to call a nil value"),
        ("return ('a'):split()", "attempt to call missing method"),
        ("return loadstring(string.dump(function() end))()", "attempt to call a nil value"),
        ("return loadstring('\\27Lua')()", "attempt to call a nil value"),
    ]);
}

#[test]
fn nothing_that_scripts_share_can_be_changed() {
    for source in [
        "a = 1",
        "redis = 1",
        "_G = {}",
        "cjson.encode = 1",
        "rawset(string, 'x', 1)",
        "table.insert(math, 1)",
        "setmetatable(_G, {})",
        "setmetatable(bit, {})",
        "getmetatable(_G).__index = {}",
        "getmetatable('').__index = {}",
        "getmetatable('').__index.len = 1",
    ] {
        assert_errors(&[(source, "Attempt to modify a readonly table")]);
    }
    assert_errors(&[("setmetatable(cjson.null, {})", "table expected")]);
    assert_values(&[("getmetatable(1), getmetatable(type), getmetatable(nil)", "nil|nil|nil")]);
}

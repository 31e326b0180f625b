//! Scripts that would never end, or would take all memory.

use super::*;

/// Checks that each script pauses all the way through a twentieth of the budget, and then ends.
#[track_caller]
fn assert_paced(sources: &[&str]) {
    for source in sources {
        let outcome = run(&format!("redis.call('WORK', 2^31 - 50 * 2^21); {source}"));
        assert!(outcome.reply.starts_with("-ERR Script exceeded its budget"), "{}", outcome.reply);
        assert!(outcome.pauses >= 25, "{source}: {} pauses", outcome.pauses);
    }
}

#[test]
fn an_endless_loop_gets_about_a_thousand_slices() {
    assert!((1000..1050).contains(&run("while true do end").pauses));
}

#[test]
fn a_loop_pauses_and_ends_wherever_it_is() {
    assert_paced(&[
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "table.sort({1, 2}, function() while true do end end)",
        "string.gsub('a', 'a', function() while true do end end)",
        "return setmetatable({}, {__index = function() repeat until false end}).x",
        "local function f() pcall(f) pcall(f) end f()",
        "while true do redis.pcall('A') end",
    ]);
}

#[test]
fn a_pattern_pauses_and_ends() {
    assert_paced(&[
        "('a'):rep(40):find(('a*'):rep(40) .. 'b')",
        "('('):rep(1e5):find('%b()')",
        "('a'):rep(1e5):find('[' .. ('b'):rep(1e5) .. ']')",
        "('a'):rep(1e5):find('(a*)%1b')",
        "('a'):rep(1e5):gsub('', ('%0'):rep(1e5))",
    ]);
}

#[test]
fn work_on_long_strings_and_lists_is_charged_by_size() {
    let strings = "local a, b = ('1'):rep(1e5), ('1'):rep(1e5) .. 2";
    let list = "local t = {} for i = 1, 7000 do t[i] = i end";
    for (setup, action) in [
        (strings, "local c = a .. 'x'"),
        (strings, "local c = a < b"),
        (strings, "a:sub(2)"),
        (strings, "a:upper()"),
        (strings, "a:reverse()"),
        (strings, "a:find(b, 1, true)"),
        (strings, "tonumber(a)"),
        (strings, "redis.sha1hex(a)"),
        (strings, "string.rep('x', 1e5)"),
        (list, "table.insert(t, 1, table.remove(t, 1))"),
        (list, "table.sort(t, rawequal)"),
        (list, "table.concat(t)"),
        (list, "unpack(t)"),
        ("local x = 0", &"x = x + 1 ".repeat(2000)),
    ] {
        assert_paced(&[&format!("{setup} for i = 1, 5000 do {action} end")]);
    }
}

#[test]
fn a_plain_search_takes_linear_time() {
    assert_eq!(reply("return ('a'):rep(2e6):find(('a'):rep(1e6) .. 'b', 1, true)"), "$-1");
}

#[test]
fn a_table_that_holds_another_many_times_is_not_expanded_for_ever() {
    let graph = "local t = {} for i = 1, 60 do t = {t, t, t, t} end";
    assert_paced(&[&format!("{graph} cjson.encode(t)"), &format!("{graph} cmsgpack.pack(t)")]);
    let outcome = run(&format!("{graph} return t"));
    assert!(outcome.reply.starts_with("-ERR Script's reply is longer") && outcome.pauses > 25);
}

#[test]
fn running_out_of_memory_cannot_be_caught() {
    for action in [
        "('x'):rep(2^30)",
        &format!("local s = ('x'):rep(5e6) s = s{}", " .. s".repeat(30)),
        "local s, t = ('x'):rep(1e6), {} for i = 1, 99 do t[i] = s end cmsgpack.pack(t)",
        "local s, t = ('x'):rep(1e6), {} for i = 1, 99 do t[i] = s end redis.call(unpack(t))",
    ] {
        let outcome = run(&format!("pcall(function() {action} end) redis.call('A')"));
        assert!(outcome.reply.starts_with("-ERR Script exceeded its memory"), "{}", outcome.reply);
        assert!(outcome.commands.is_empty());
    }
}

#[test]
fn garbage_does_not_count_against_memory() {
    assert_eq!(reply("for i = 1, 200 do local s = ('x'):rep(1e6 + i) end return 1"), ":1");
}

#[test]
fn recursion_ends_in_an_error() {
    assert_errors(&[
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local t = setmetatable({}, {__index = function(t) return t.x end}) return t.x", "stack"),
        ("local function f() table.sort({1, 2}, f) end f()", "stack"),
        ("local function f() ('a'):gsub('a', f) end f()", "stack"),
    ]);
}

#[test]
fn the_deepest_library_call_fits_under_the_deepest_callbacks() {
    let source = "local function f(n)
            if n > 0 then return select(2, pcall(f, n - 1)) end
            assert(('a'):rep(999):match(('a?'):rep(999)))
            return #cjson.encode(cjson.decode(('['):rep(1000) .. (']'):rep(1000)))
        end
        return f(190)";
    assert_eq!(reply(source), ":2000");
}

#[test]
fn a_library_function_takes_only_so_many_arguments() {
    let source = format!(
        "local function grow(n) if n > 0 then return {} grow(n - 1) end end redis.call(grow(200))",
        "'a', ".repeat(100)
    );
    assert_errors(&[(&source, "too many arguments")]);
}

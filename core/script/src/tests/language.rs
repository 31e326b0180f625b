//! What compiles, and that the guards leave its meaning alone.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::{Flags, MAX_SOURCE_BYTES, check, flags};

#[test]
fn the_shebang_sets_flags() {
    assert_eq!(flags(b"return 1"), Ok(Flags::default()));
    let all = Flags { has_shebang: true, no_writes: true, allow_oom: true };
    assert_eq!(flags(b"#!lua flags=no-writes,no-cluster flags=allow-oom flags=\r\n"), Ok(all));
    assert_errors(&[
        ("#!lua", "ERR Invalid script shebang"),
        ("#!js\n", "ERR Unexpected engine in script shebang: #!js"),
        ("#!lua a=b\n", "ERR Unknown lua shebang option: a=b"),
        ("#!lua flags=x\n", "ERR Unexpected flag in script shebang: x"),
    ]);
}

#[test]
fn a_syntax_error_names_its_line() {
    let text =
        "ERR Error compiling script (new function): user_script:3: unexpected symbol near ')'";
    assert_eq!(check(b"x = [[\r\n]]\nreturn )"), Err(text.into()));
    assert_eq!(reply("x = [[\r\n]]\nreturn )"), format!("-{text}"));
}

#[test]
fn only_lua_5_1_compiles() {
    for source in [
        "local x = 1 x += 1",
        "local x: number",
        "return `a`",
        "return 1 // 2",
        "return 0b1",
        "return 1_0",
        "return if a then 1 else 2",
        "while true do continue end",
        "end, function()",
        "local __ht_key",
        "return '\\256'",
        "break",
        "\x1bLua",
    ] {
        assert!(check(source.as_bytes()).is_err(), "{source}");
    }
}

#[test]
fn lua_5_1_keeps_its_meaning() {
    assert_eq!(reply("local continue, type = 1, 2 continue = type; return continue --"), ":2");
    assert_eq!(reply("--[==[ ]] \0 ]==] return #'\0\u{e9}' -- \0 + 1"), ":3");
    assert_values(&[
        (r#"'\x41\z\65\0651"', [=[]]]=]"#, "x41zAA1\"|]]"),
        ("0xff, 1e2, .5, 3., 1e999", "255|100|0.5|3|inf"),
        ("-2^2, 2^-1*4, 2^3^2, '2'^'3'", "-4|2|512|8"),
        ("setmetatable({}, {__pow = function() return 7 end})^2", "7"),
        ("1 .. 2, 0.1 + 0.2 .. '', 1e15 .. '', 2^53", "12|0.3|1e+15|9.007199254741e+15"),
        ("KEYS[1] < KEYS[2], KEYS[1] .. KEYS[2] >= ARGV[1]", "true|true"),
    ]);
}

#[test]
fn a_long_strings_delimiter_can_be_any_length() {
    let level = "=".repeat(200_000);
    assert_eq!(reply(&format!("return [{level}[a]=]]{level}]")), "$4 a]=]");
    assert_errors(&[(&format!("return [{level}[a]{level}"), "unfinished long string")]);
}

#[test]
fn tables_and_functions_work_as_keys() {
    let source = "
        local a, f = {}, function() end
        local t = {[a] = 1}
        t[f] = 2
        rawset(t, t, 4)
        local sum = 0
        for key, value in pairs(t) do sum = sum + t[key] + #type(key) * 100 end
        local key = next(t)
        while key do sum, key = sum + rawget(t, key) * 10 + #type(key) * 1e4, next(t, key) end
        local lazy = setmetatable({}, {__index = function(_, key) return key == a end})
        return {sum, lazy[a], t[{}]}";
    assert_eq!(reply(source), "*2 :181877 :1");
}

#[test]
fn deep_or_long_source_is_refused() {
    let chains =
        format!("return {}1{}", "(".repeat(150), format!("{})", "+a".repeat(800)).repeat(150));
    for source in [
        format!("return {}", "(".repeat(100_000)),
        format!("return {}", "{".repeat(100_000)),
        format!("return {}1", "not ".repeat(100_000)),
        format!("return a{}", ".b".repeat(100_000)),
        format!("if a then {} end", "elseif a then ".repeat(10_000)),
        "do ".repeat(100_000),
        chains,
    ] {
        assert!(check(source.as_bytes()).unwrap_err().contains("too many syntax levels"));
    }
    assert_eq!(reply(&format!("local a = 1 return a{}", "+a".repeat(800))), ":801");
    assert!(check(&vec![b' '; MAX_SOURCE_BYTES + 1]).unwrap_err().contains("longer than"));
}

fn expression() -> impl Strategy<Value = String> {
    let leaves = ["a", "t", "2", "'3'", "nil", "...", "#t", "ARGV", "'%b(.-)[^'", "-1e99"];
    let forms = [
        "X ^ Y",
        "X .. Y",
        "X < Y",
        "X or Y",
        "- X",
        "(X)[Y]",
        "{[X] = Y}",
        "(X)\n",
        "next(X, Y)",
        "pcall(X, Y)",
        "unpack(t, X, Y)",
        "string.gsub(X, Y, X)",
        "string.format(X, Y)",
        "cjson.encode(X)",
        "cmsgpack.pack(X, Y)",
        "redis.pcall(X, Y)",
        "table.concat(t, X, Y)",
        "(function(...) for k in pairs(t) do t[k] = X end return Y end)()",
    ];
    select(leaves.to_vec()).prop_map(String::from).prop_recursive(5, 30, 2, move |inner| {
        (select(forms.to_vec()), inner.clone(), inner)
            .prop_map(|(form, x, y)| form.replace('X', &x).replace('Y', &y))
    })
}

/// A panic in a library function would come out as this error.
fn assert_no_panic(source: &[u8]) {
    let reply = finish(invocation(&sha(source), source)).reply;
    assert!(reply.ends_with("\r\n") && !reply.contains("exceeded its stack"), "{reply}");
}

proptest! {
    #[test]
    fn no_bytes_panic(source in prop::collection::vec(any::<u8>(), 0..40)) {
        assert_no_panic(&source);
    }

    #[test]
    fn no_run_of_tokens_panics(
        source in r#"((local|function|end|if|then|return|do) |[a1 \n(){}\[\].,:=^<'"\\#-]){0,20}"#
    ) {
        assert_no_panic(source.as_bytes());
    }

    #[test]
    fn every_expression_compiles_with_its_guards(expression in expression()) {
        let source = format!("local a, t = 1, {{1, 2}} return {expression}");
        prop_assert_eq!(check(source.as_bytes()), Ok(()));
        assert_no_panic(source.as_bytes());
    }

    #[test]
    fn no_input_panics_a_library(
        text in r#"([\[\]{}()^$*+?%.,:"<>!#-]|[0-2bcdfgisux]|\\\\|\\[0-2][0-4][0-9]){0,12}"#
    ) {
        assert_no_panic(format!(
            "local s = '{text}'
            for _, f in ipairs{{string.find, string.gsub, string.format, cmsgpack.unpack,
                struct.pack, struct.unpack, struct.size}} do
                pcall(f, s, s, s) pcall(f, s, s) pcall(f, s, 1.5, -1e300)
            end
            pcall(cjson.decode, s)"
        ).as_bytes());
    }
}

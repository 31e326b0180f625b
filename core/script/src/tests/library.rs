//! The standard library and `bit`. The expected values are those of Redis 7.2.

use super::*;

#[test]
fn format_follows_c() {
    assert_values(&[
        ("('%5d|%-3d|%05d|%+d|%.3d|%i'):format(1, 2, -3, 4, 5, 6.9)", "    1|2  |-0003|+4|005|6"),
        ("('%x|%#X|%#o|%c|%%'):format(-1, 255, 8, 65)", "ffffffffffffffff|0XFF|010|A|%"),
        (
            "('%.2f|%08.2f|%.0f|%e'):format(3.14159, -1.5, 2.5, 1234.5)",
            "3.14|-0001.50|2|1.234500e+03",
        ),
        (
            "('%g|%G|%#g|%.17g'):format(1e20, 1e-10, 1.5, 0.1)",
            "1e+20|1E-10|1.50000|0.10000000000000001",
        ),
        (r#"('%5.2s|%s|%q'):format('abc', 1.5, '"\0')"#, r#"   ab|1.5|"\"\000""#),
    ]);
    assert_errors(&[
        ("('%*'):format({})", "invalid option '%*'"),
        ("('%s'):format({})", "string expected, got table"),
        ("('%100d'):format(1)", "width or precision too long"),
    ]);
}

#[test]
fn patterns_match() {
    assert_values(&[
        ("('hello'):find('l+')", "3|4"),
        ("('a.b'):find('.', 1, true)", "2|2"),
        ("('abc'):find('(b)()', -2)", "2|2|b|3"),
        ("('abc'):find('', 10)", "4|3"),
        ("('abc'):find('x')", "nil"),
        ("(('a'):rep(32767) .. 'bc'):find('bc')", "32768|32769"),
        ("('key:12:ab'):match('^(%a+):(%d+):(.-)$')", "key|12|ab"),
        ("('f(a(b)c)d'):match('%b()'), ('THE (quick)'):match('%f[%a]%a+', 2)", "(a(b)c)|quick"),
        ("('abab'):match('(ab)%1'), ('a]-'):match('[]-]+'), ('b'):match('a?[^a-a]')", "ab|]-|b"),
    ]);
    assert_errors(&[
        ("('a'):match('[a')", "missing ']'"),
        ("('a'):match('(a')", "unfinished capture"),
        ("('a'):match('%1')", "invalid capture index"),
        ("('a'):rep(9999):match(('a?'):rep(9999))", "pattern too complex"),
    ]);
}

#[test]
fn gsub_and_gmatch_visit_every_match() {
    assert_values(&[
        ("('a b'):gsub('(%w) (%w)', '%2 %1 %0%%')", "b a a b%|1"),
        ("('abc'):gsub('', '-')", "-a-b-c-|4"),
        ("('aaa'):gsub('^a', 'b')", "baa|1"),
        ("('aaa'):gsub('a', 1, 2)", "11a|2"),
        ("('abc'):gsub('.', {a = 1, b = false})", "1bc|3"),
        ("('abc'):gsub('b*', function(x) return '<' .. x .. '>' end)", "<>a<b><>c<>|4"),
    ]);
    let source = "local r = '' for k, v in ('a=1, b=2'):gmatch('(%w)=(%w)') do r = r .. v .. k end";
    assert_eq!(reply(&format!("{source} return r")), "$4 1a2b");
}

#[test]
fn strings_are_cut_and_built() {
    assert_values(&[
        ("('hello'):sub(2, -2), ('hello'):sub(-1/0, 2^40), string.len(123)", "ell|hello|3"),
        ("('aB'):upper(), ('aB'):lower(), ('ab'):reverse(), ('ab'):rep(2)", "AB|ab|ba|abab"),
        ("string.char(65), ('abc'):byte(), ('abc'):byte(2, -1)", "A|97|98|99"),
        ("tonumber('0x10'), tonumber('z', 36), tonumber(' 1e1 '), tonumber('x')", "16|35|10|nil"),
        ("redis.sha1hex('')", "da39a3ee5e6b4b0d3255bfef95601890afd80709"),
    ]);
}

#[test]
fn lists_are_edited_and_sorted() {
    let source = "local t = {3, 1, 2}
        table.sort(t) table.insert(t, 1, 9) table.insert(t, 8) table.remove(t, 2) table.remove(t)
        table.sort(t, function(a, b) return a > b end)
        return {table.concat(t, ','), table.getn(t), table.maxn({[7] = 1}), unpack(t, 3)}";
    assert_eq!(reply(source), "*4 $5 9,3,2 :3 :7 :2");
}

#[test]
fn a_huge_range_is_not_unpacked() {
    assert_errors(&[
        ("unpack({1, 2, 3}, -2, 2147483647)", "too many results to unpack"),
        ("unpack({1, 2, 3}, 0, 2147483647)", "too many results to unpack"),
        ("unpack({1, 2, 3}, -1/0, 1/0)", "too many results to unpack"),
        ("('x'):rep(1e5):byte(1, -1)", "string slice too long"),
    ]);
}

#[test]
fn a_seeded_generator_draws_what_redis_does() {
    let source = "math.randomseed('10') return {math.random(100), math.random(5, 1000)}";
    assert_eq!(reply(source), "*2 :88 :797");
    assert_errors(&[("math.random(0)", "interval is empty")]);
}

#[test]
fn bit_works_on_32_bits() {
    assert_values(&[
        ("bit.tobit(2^32 + 1.5), bit.bnot(0), bit.bswap(1)", "2|-1|16777216"),
        ("bit.band(7, 3), bit.bxor(1, 3), bit.bor(1, 2, 4, 8, 16, 32, 64, 128)", "3|2|255"),
        ("bit.rshift(-1, 28), bit.arshift(-16, 2), bit.lshift(1, 33)", "15|-4|2"),
        ("bit.rol(-2, 1), bit.ror(2, 1)", "-3|1"),
        ("bit.tohex(255), bit.tohex(255, -2), bit.tohex(65535, -2^31)", "000000ff|FF|0000FFFF"),
    ]);
}

//! `cjson`, `cmsgpack` and `struct`. The expected values are those of Redis 7.2.

use super::*;

#[test]
fn json_is_encoded() {
    assert_values(&[
        (r"cjson.encode({'a/\n\1', true, cjson.null, {}})", r#"["a\/\n\u0001",true,null,{}]"#),
        ("cjson.encode({0.1, 1e15, 1700000000000})", "[0.1,1e+15,1700000000000]"),
        ("cjson.encode({[1] = 1, [3] = 3}), cjson.encode({[0] = 1})", r#"[1,null,3]|{"0":1}"#),
        ("cjson.encode_sparse_array(true), cjson.encode({[99] = 1})", r#"true|{"99":1}"#),
        ("cjson.encode_invalid_numbers('null'), cjson.encode(1/0)", "null|null"),
        ("cjson.encode_number_precision(3), cjson.encode(math.pi)", "3|3.14"),
    ]);
    assert_errors(&[
        ("cjson.encode({[99] = 1})", "excessively sparse array"),
        ("cjson.encode({[{}] = 1})", "Cannot serialise table: table key must be a number or"),
        ("cjson.encode(0/0)", "must not be NaN or Inf"),
        ("cjson.encode(type)", "type not supported"),
        ("cjson.encode_max_depth(1) cjson.encode({{}})", "excessive nesting (2)"),
        ("cjson.encode_max_depth(1e9) local a = {} a[1] = a cjson.encode(a)", "nesting (1001)"),
    ]);
}

#[test]
fn json_is_decoded() {
    assert_values(&[
        ("unpack(cjson.decode('[0.0, -5e3, 0.3e-3, 0x10, false]'))", "0|-5000|0.0003|16|false"),
        (r#"cjson.decode([[ {"a": "\u00e9\ud83d\ude00\t"} ]]).a"#, "\u{e9}\u{1f600}\t"),
        ("cjson.decode('null') == cjson.null", "true"),
    ]);
    assert_errors(&[
        ("cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
        (r#"cjson.decode('{"a" 1}')"#, "Expected colon but found T_NUMBER at character 6"),
        (r#"cjson.decode([["\ud83d"]])"#, "invalid unicode escape code"),
        ("cjson.decode('\"a')", "unexpected end of string"),
        ("cjson.decode_invalid_numbers(false) cjson.decode('01')", "invalid number"),
        ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6))", "too many nested"),
    ]);
}

#[test]
fn messagepack_takes_the_shortest_form() {
    assert_values(&[
        ("hex(cmsgpack.pack(127, 128, 256, 2^32))", "7fcc80cd0100cf0000000100000000"),
        ("hex(cmsgpack.pack(-32, -128, -129, -2^40))", "e0d080d1ff7fd3ffffff0000000000"),
        ("hex(cmsgpack.pack(0.5, 0.1))", "ca3f000000cb3fb999999999999a"),
        ("hex(cmsgpack.pack('a', {}, {1}, {[2] = true}, nil, type))", "a1619091018102c3c0c0"),
        ("hex(cmsgpack.pack(('x'):rep(256)):sub(1, 3))", "da0100"),
    ]);
}

#[test]
fn messagepack_cuts_a_cycle_at_16_levels() {
    let source = "local a = {x = nil, y = 5} a.x = {x = a}
        return cmsgpack.pack(a) == ('\\130\\161y\\5\\161x\\129\\161x'):rep(8) .. '\\192'";
    assert_eq!(reply(source), ":1");
}

#[test]
fn messagepack_is_unpacked() {
    let source = "local list, map = {}, {}
        for i = 1, 70000 do list[i], map['k' .. i] = -i, i / 10 end
        local a, b = cmsgpack.unpack(cmsgpack.pack(list, map))
        return {#a, a[70000], b.k69999 == 6999.9}";
    assert_eq!(reply(source), "*3 :70000 :-70000 :1");
    assert_values(&[
        (r"cmsgpack.unpack_one('\1\2')", "1|1"),
        (r"cmsgpack.unpack_limit('\1\2\3', 2, 1)", "-1|2|3"),
        (r"type((next(cmsgpack.unpack('\129\144\1'))))", "table"),
    ]);
    assert_errors(&[
        (r"cmsgpack.unpack('\221\255\255\255\255')", "Missing bytes in input."),
        (r"cmsgpack.unpack('\219\255\255\255\255')", "Missing bytes in input."),
        (r"cmsgpack.unpack('\193')", "Bad data format in input."),
        (r"cmsgpack.unpack(('\145'):rep(1e6))", "Too many nested"),
        (r"cmsgpack.unpack(('\1'):rep(2e6))", "too many results"),
        ("cmsgpack.unpack_one('a', 2^62)", "greater than input length"),
        ("cmsgpack.unpack_limit('a', -1)", "Invalid request"),
    ]);
}

#[test]
fn structs_are_packed_and_unpacked() {
    assert_values(&[
        ("hex(struct.pack('>I2<i3bf', 258, -2, -1, 1.5))", "0102feffffff0000c03f"),
        ("hex(struct.pack('sc2c0x!4i', 'a', 'xyz', 'q', 1))", "610078797100000001000000"),
        (r"struct.unpack('>hBc0s', '\255\254\2abcd\0')", "-2|ab|cd|9"),
        ("struct.unpack('>d', struct.pack('b>d', 1, 0.1), 2)", "0.1|10"),
        ("struct.size('!bdh')", "18"),
    ]);
    assert_errors(&[
        ("struct.unpack('i', 'a')", "data string too short"),
        ("struct.unpack('b', 'a', 1/0)", "data string too short"),
        (r"struct.unpack('bc0', '\255')", "data string too short"),
        ("struct.unpack('b', 'a', 0)", "offset must be 1 or greater"),
        ("struct.pack('>I2147483648', 1)", "integral size overflow"),
        ("struct.pack('I33', 1)", "larger than limit"),
        ("struct.size('s')", "no fixed size"),
    ]);
}

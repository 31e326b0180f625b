//! Numbers as text and as integers, without the C library or the processor having a say.

use mlua::Value;

/// The sign and payload of a computed NaN depend on the processor, so all of them become this one.
const NAN: f64 = f64::from_bits(0x7ff8 << 48);
const TWO_TO_THE_63: f64 = (1u64 << 63) as f64;
/// The significant digits that Lua 5.1 writes.
pub(crate) const LUA_DIGITS: usize = 14;

/// Lua has one type of number, which mlua presents as two.
pub(crate) fn of(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(if number.is_nan() { NAN } else { number }),
        _ => None,
    }
}

/// Drops the fraction. What does not fit becomes the lowest integer, as in Redis on x86-64.
pub(crate) fn truncate(number: f64) -> i64 {
    if number.abs() < TWO_TO_THE_63 { number as i64 } else { i64::MIN }
}

/// The 64 bits of a signed or an unsigned integer.
pub(crate) fn to_bits(number: f64) -> u64 {
    if number >= TWO_TO_THE_63 { number as u64 } else { truncate(number) as u64 }
}

pub(crate) fn to_single(number: f64) -> f32 {
    if number.is_nan() { f32::from_bits(0x7fc0 << 16) } else { number as f32 }
}

pub(crate) fn exact_integer(number: f64) -> Option<i64> {
    Some(truncate(number)).filter(|&integer| integer as f64 == number)
}

/// A decimal number, or a hexadecimal integer.
pub(crate) fn parse(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u128::from_str_radix(digits, 16).ok().map(|integer| integer as f64),
        None => text.parse().ok(),
    }
}

pub(crate) fn non_finite(number: f64) -> Option<&'static str> {
    match number {
        f64::INFINITY => Some("inf"),
        f64::NEG_INFINITY => Some("-inf"),
        _ => number.is_nan().then_some("nan"),
    }
}

/// As Lua 5.1's `tostring` writes it.
pub(crate) fn lua_text(number: f64) -> String {
    general(number, LUA_DIGITS, false)
}

/// C's `%e`, for a finite number.
pub(crate) fn scientific(number: f64, precision: usize) -> String {
    let (mantissa, exponent) = split_exponent(format!("{number:.precision$e}"));
    format!("{mantissa}e{exponent:+03}")
}

/// C's `%g`, or `%#g` if it `keeps_zeros`.
pub(crate) fn general(number: f64, digits: usize, keeps_zeros: bool) -> String {
    if let Some(text) = non_finite(number) {
        return text.to_owned();
    }
    let trim = |text: String| match text.contains('.') && !keeps_zeros {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text,
    };
    let precision = digits.saturating_sub(1);
    let (mantissa, exponent) = split_exponent(format!("{number:.precision$e}"));
    match precision.checked_add_signed(-exponent) {
        Some(decimals) if exponent >= -4 => trim(format!("{number:.decimals$}")),
        _ => format!("{}e{exponent:+03}", trim(mantissa)),
    }
}

/// As Redis writes a double: the fewest digits that read back as the same number.
pub(crate) fn write_shortest(bytes: &mut Vec<u8>, number: f64) {
    if let Some(integer) = exact_integer(number).filter(|integer| integer.unsigned_abs() <= 1 << 62)
    {
        return bytes.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
    }
    if let Some(text) = non_finite(number) {
        return bytes.extend_from_slice(text.as_bytes());
    }
    let (mantissa, exponent) = split_exponent(format!("{number:e}"));
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as isize;
    let decimals = digits - 1 - exponent;
    let is_plain = if decimals <= 0 { decimals > -8 } else { decimals < 7 || exponent.abs() < 4 };
    let text = if is_plain { number.to_string() } else { format!("{mantissa}e{exponent:+}") };
    bytes.extend_from_slice(text.as_bytes());
}

fn split_exponent(mut text: String) -> (String, isize) {
    let at = text.find('e').expect("a finite number in scientific notation has an exponent");
    let exponent = text[at + 1..].parse().expect("an exponent is an integer");
    text.truncate(at);
    (text, exponent)
}

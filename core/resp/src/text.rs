//! Numbers and errors, as Redis writes them.

/// The error for an option that a command does not have.
pub const SYNTAX: &str = "ERR syntax error";

/// Whether `word` is the keyword `name`, in any letter case.
#[inline]
pub fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

/// Reads an integer in its one shortest form, as Redis does: no `+`, space or leading zero.
pub fn integer(text: &[u8]) -> Option<i64> {
    match text {
        // The lengths in every command come this way.
        [digit @ b'0'..=b'9'] => Some((digit - b'0').into()),
        [b'1'..=b'9', ..] if text.len() <= 18 => text.iter().try_fold(0, |number, digit| {
            digit.is_ascii_digit().then(|| number * 10 + i64::from(digit - b'0'))
        }),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

/// A client's bytes as one short line of text, fit to quote in an error.
pub fn printable(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(128)]).replace(char::is_control, " ")
}

/// The error for a command that has too many arguments or too few.
pub fn wrong_arity(name: &str) -> String {
    format!("ERR wrong number of arguments for '{name}' command")
}

/// Reads a float as Redis does. It is not NaN, and did not overflow or vanish.
pub fn double(text: &[u8]) -> Option<f64> {
    if let Some(number) = integer(text) {
        return Some(number as f64);
    }
    let text = str::from_utf8(text).ok()?;
    if let Some(digits) = text.strip_prefix("0x") {
        return u64::from_str_radix(digits, 16).ok().map(|number| number as f64);
    }
    let number: f64 = text.parse().ok()?;
    let mut mantissa = text.bytes().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let is_out_of_range =
        (number == 0.0 || number.is_infinite()) && mantissa.any(|it| matches!(it, b'1'..=b'9'));
    (!number.is_nan() && !is_out_of_range).then_some(number)
}

/// The shortest digits that read back as `number`, laid out as Redis 7.2 does.
pub fn double_text(number: f64) -> String {
    if number.fract() == 0.0 && number.abs() <= (i64::MAX / 2) as f64 {
        return itoa::Buffer::new().format(number as i64).to_owned();
    }
    let scientific = format!("{number:e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return scientific };
    let exponent: i32 = exponent.parse().expect("it was just written");
    // The power of ten of the last digit.
    let last = exponent + 1 - mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    match (-7 < last && last < 8) || (last < 0 && exponent.abs() < 4) {
        true => number.to_string(),
        false => format!("{mantissa}e{exponent:+}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_are_written_as_redis_writes_them() {
        let texts = "0 -3 0.1 1.5e-7 0.000001 1234.5678912345 1.23456789123e+4 100000000000000000 \
                     1e+19 -1.7976931348623157e+308 inf -inf";
        for text in texts.split_whitespace() {
            assert_eq!(double_text(double(text.as_bytes()).unwrap()), text);
        }
    }

    #[test]
    fn what_redis_refuses_is_no_double() {
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "1x"] {
            assert_eq!(double(text.as_bytes()), None, "{text}");
        }
    }
}

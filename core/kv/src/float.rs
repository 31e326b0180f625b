//! The arithmetic of INCRBYFLOAT.
//!
//! Redis adds in x86's 80-bit format, which is why 0.1 and 0.2 make 0.3 there. Doing that in
//! software gives its digits, and the same ones on every replica's processor.

use std::fmt::Write;

use rustc_apfloat::ieee::X87DoubleExtended as Extended;
use rustc_apfloat::{Float, Round, Status};

/// No number is read from or written as this many bytes.
pub(super) const MAX_TEXT_BYTES: usize = 5 << 10;
const DECIMALS: u32 = 17;

#[derive(Clone, Copy)]
pub(super) struct Number(Extended);

impl Number {
    pub(super) fn parse(text: &[u8]) -> Option<Number> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        // The standard library checks the syntax, so the parser below sees only plain decimals.
        if text.parse::<f64>().ok()?.is_nan() {
            return None;
        }
        if !text.contains(|c: char| c.is_ascii_digit()) {
            return Some(Number(Extended::INFINITY));
        }
        if let Some((_, exponent)) = text.split_once(['e', 'E']) {
            exponent.parse::<i16>().ok()?;
        }
        let parsed = Extended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.value.is_zero() && parsed.status != Status::OK;
        (parsed.value.is_finite() && !vanished).then_some(Number(parsed.value))
    }

    pub(super) fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum to 17 decimals without trailing zeros, or `None` if it is not finite.
    pub(super) fn add_to_text(self, other: Number) -> Option<String> {
        let sum = Some((self.0 + other.0).value).filter(|sum| sum.is_finite())?;
        let bits = sum.to_bits();
        // The magnitude is mantissa * 2^exponent.
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) as i32 & 0x7fff) - 16383 - 63);
        let digits = match u32::try_from(exponent) {
            Ok(exponent) => whole(mantissa, exponent),
            Err(_) => fraction(mantissa, exponent.unsigned_abs()),
        };
        Some(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// `mantissa * 2^exponent` in decimal.
fn whole(mantissa: u64, mut exponent: u32) -> String {
    const BASE: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(mantissa) % BASE, u128::from(mantissa) / BASE];
    while exponent > 0 {
        let step = exponent.min(56);
        exponent -= step;
        let mut carry = 0;
        for limb in &mut limbs {
            let wide = (*limb << step) + carry;
            (*limb, carry) = (wide % BASE, wide / BASE);
        }
        if carry > 0 {
            limbs.push(carry);
        }
    }
    let mut text = String::new();
    for limb in limbs.iter().rev() {
        let _ = write!(text, "{limb:018}");
    }
    text.trim_start_matches('0').to_owned()
}

/// `mantissa / 2^shift` in decimal, with a tie rounded to even.
fn fraction(mantissa: u64, shift: u32) -> String {
    const ONE: u128 = 10u128.pow(DECIMALS);
    // The product is under 2^121, so any longer shift rounds to zero as this one does.
    let (scaled, shift) = (u128::from(mantissa) * ONE, shift.min(127));
    let (floor, rest, half) = (scaled >> shift, scaled & ((1 << shift) - 1), 1 << (shift - 1));
    let rounded = floor + u128::from(rest > half || rest == half && floor % 2 == 1);
    let text = format!("{}.{:017}", rounded / ONE, rounded % ONE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(left: &str, right: &str) -> Option<String> {
        Number::parse(left.as_bytes())?.add_to_text(Number::parse(right.as_bytes())?)
    }

    #[test]
    fn sums_have_the_digits_of_extended_precision() {
        assert_eq!(add("0.1", "0.2").unwrap(), "0.3");
        assert_eq!(add("1000", "0.1").unwrap(), "1000.09999999999999998");
        assert_eq!(add("5.0e3", "+2.E2").unwrap(), "5200");
        assert_eq!(add("-1e-30", "0").unwrap(), "0");
        assert_eq!(add("-18446744073709551616", "0").unwrap(), "-18446744073709551616");
        assert_eq!(add("1.1e4932", "0").unwrap().len(), 4933);
    }

    #[test]
    fn what_is_not_a_finite_number_has_no_sum() {
        for text in ["", " 1", "1 ", "nan", "-inf", "1e", ".", "1e5000", "1e-5000", "1e99999999999"]
        {
            assert_eq!(add(text, "1"), None, "{text}");
        }
        assert_eq!(add("1e4932", "1e4932"), None);
    }
}

//! Ages as people write and read them.

use std::fmt;
use std::time::Duration;

const UNITS: [(&str, u64); 6] = [
    ("w", 604_800_000),
    ("d", 86_400_000),
    ("h", 3_600_000),
    ("m", 60_000),
    ("s", 1000),
    ("ms", 1),
];
/// A hundred years.
const MAX_MS: u64 = 36_525 * 86_400_000;

/// Whole milliseconds, shown in the largest unit up to days that divides them.
#[derive(Clone, Copy, Debug)]
pub struct Age(pub Duration);

impl fmt::Display for Age {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ms = self.0.as_millis() as u64;
        let fitting = UNITS[1..].iter().find(|(_, unit_ms)| ms.is_multiple_of(*unit_ms));
        let (unit, unit_ms) = fitting.expect("a millisecond is a unit");
        write!(f, "{}{unit}", ms / unit_ms)
    }
}

/// Reads `7d`, `36 h` or `500ms`. The error is the advice to give.
///
/// It takes no bare number and no capital `M`, since a wrong guess at the unit would delete data.
pub fn parse(text: &str) -> Result<Duration, String> {
    let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
    let (number, unit) = (&text[..digits], text[digits..].trim_start());
    let is_unit = |name: &str| unit != "M" && name.eq_ignore_ascii_case(unit);
    let unit_ms = UNITS.iter().find(|(name, _)| is_unit(name)).filter(|_| digits > 0);
    let (_, unit_ms) =
        unit_ms.ok_or("write a whole number and ms, s, m, h, d or w, such as \"7d\" or \"90m\"")?;
    let ms = number.parse().ok().and_then(|number: u64| number.checked_mul(*unit_ms));
    let ms = ms.filter(|ms| (1..=MAX_MS).contains(ms)).ok_or("write an age from 1ms to 36525d")?;
    Ok(Duration::from_millis(ms))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_needs_a_unit_that_cannot_be_mistaken() {
        let shown = |text| parse(text).ok().map(|age| Age(age).to_string());
        let read = ["2w", "36 H", "90m", "120s", "1500ms"].map(|text| shown(text).unwrap());
        assert_eq!(read, ["14d", "36h", "90m", "2m", "1500ms"]);
        for text in ["", "7", "d", "1M", "0s", "-1d", "1.5h", "1d2h", "99999999999999999999w"] {
            assert_eq!(shown(text), None, "{text}");
        }
    }
}

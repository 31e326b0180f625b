//! The comparisons of SET and DELEX.

use xxhash_rust::xxh3::xxh3_64;

use super::Fault;
use super::arguments::keyword;
use crate::store::View;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Comparison {
    Equal,
    Differs,
    DigestEqual,
    DigestDiffers,
}

impl Comparison {
    pub(super) fn parse(word: &[u8]) -> Option<Self> {
        let words = [
            ("ifeq", Self::Equal),
            ("ifne", Self::Differs),
            ("ifdeq", Self::DigestEqual),
            ("ifdne", Self::DigestDiffers),
        ];
        keyword(word, &words)
    }

    /// A missing key equals nothing.
    pub(super) fn holds(self, view: View, key: &[u8], operand: &[u8]) -> Result<bool, Fault> {
        let value = view.string(key)?;
        view.meter().charge(value.map_or(0, <[u8]>::len));
        let equal = match (self, value) {
            (_, None) => false,
            (Self::Equal | Self::Differs, Some(value)) => value == operand,
            (_, Some(value)) if operand.len() == 16 => digest(value).eq_ignore_ascii_case(operand),
            _ => return Err("ERR must be exactly 16 hexadecimal characters".into()),
        };
        Ok(equal == matches!(self, Self::Equal | Self::DigestEqual))
    }
}

pub(super) fn digest(value: &[u8]) -> Vec<u8> {
    format!("{:016x}", xxh3_64(value)).into_bytes()
}

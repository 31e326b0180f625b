//! Reading a command's arguments, with Redis's errors.

use std::ops::Range;

pub(super) use htring_resp::is;
use htring_resp::{double, integer, wrong_arity};

use super::{Fault, Op, SYNTAX};
use crate::store::DATABASES;
use crate::types::End;

/// The meaning of a keyword, in any letter case.
pub(super) fn keyword<T: Copy>(word: &[u8], meanings: &[(&str, T)]) -> Option<T> {
    meanings.iter().find(|(name, _)| is(word, name)).map(|&(_, meaning)| meaning)
}

pub(super) fn integer_arg(text: &[u8]) -> Result<i64, Fault> {
    Ok(integer(text).ok_or("ERR value is not an integer or out of range")?)
}

/// An integer of `least` or more. Anything else gets `error`.
pub(super) fn at_least(least: usize, text: &[u8], error: &'static str) -> Result<usize, Fault> {
    let number = integer(text).and_then(|number| usize::try_from(number).ok());
    Ok(number.filter(|&number| number >= least).ok_or(error)?)
}

pub(super) fn count_arg(text: &[u8]) -> Result<usize, Fault> {
    at_least(0, text, "ERR value is out of range, must be positive")
}

/// An integer that can be negated.
pub(super) fn signed_arg(text: &[u8]) -> Result<i64, Fault> {
    const MOST: i64 = i64::MAX;
    match integer_arg(text)? {
        i64::MIN => {
            Err(format!("ERR value is out of range, value must between -{MOST} and {MOST}").into())
        }
        number => Ok(number),
    }
}

pub(super) fn double_arg(text: &[u8]) -> Result<f64, Fault> {
    Ok(double(text).ok_or("ERR value is not a valid float")?)
}

pub(super) fn database_of(number: i64) -> Result<usize, Fault> {
    let number = usize::try_from(number).ok().filter(|&number| number < DATABASES);
    Ok(number.ok_or("ERR DB index is out of range")?)
}

pub(super) fn pairs<'a, 'b>(op: Op, args: &'a [&'b [u8]]) -> Result<&'a [[&'b [u8]; 2]], Fault> {
    match args.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(wrong_arity(op.spec().name).into()),
    }
}

/// The indices from `first` to `last` among `len`. A negative one counts from the end.
pub(super) fn indices(first: i64, last: i64, len: usize) -> Range<usize> {
    let place = |index: i64| if index < 0 { index + len as i64 } else { index };
    let (start, end) = (place(first).max(0), place(last).saturating_add(1).min(len as i64));
    if start < end { start as usize..end as usize } else { 0..0 }
}

/// The arguments of LMPOP or ZMPOP.
pub(super) struct MultiPop<'a> {
    pub(super) keys: &'a [&'a [u8]],
    pub(super) end: End,
    pub(super) count: usize,
}

impl<'a> MultiPop<'a> {
    /// `ends` are the words for the left and the right.
    pub(super) fn parse(args: &'a [&'a [u8]], ends: [&str; 2]) -> Result<Self, Fault> {
        let keys = at_least(1, args[0], "ERR numkeys should be greater than 0")?;
        let (keys, [end, options @ ..]) = args[1..].split_at_checked(keys).ok_or(SYNTAX)? else {
            return Err(SYNTAX.into());
        };
        let end = keyword(end, &[(ends[0], End::Left), (ends[1], End::Right)]).ok_or(SYNTAX)?;
        let count = match options {
            [] => 1,
            [word, count, rest @ ..] if is(word, "count") => {
                let count = at_least(1, count, "ERR count should be greater than 0")?;
                rest.is_empty().then_some(count).ok_or(SYNTAX)?
            }
            _ => return Err(SYNTAX.into()),
        };
        Ok(MultiPop { keys, end, count })
    }
}

/// The `LIMIT` of SINTERCARD and ZINTERCARD, in which 0 is none.
pub(super) fn cardinality_limit(options: &[&[u8]]) -> Result<usize, Fault> {
    let mut limit = 0;
    for option in options.chunks(2) {
        match option {
            [word, count] if is(word, "limit") => {
                limit = at_least(0, count, "ERR LIMIT can't be negative")?;
            }
            _ => return Err(SYNTAX.into()),
        }
    }
    Ok(if limit == 0 { usize::MAX } else { limit })
}

//! Lua's patterns.
//!
//! Luau's matcher interrupts only when it recurses, so `%b`, a long set or a back-reference could
//! do any amount of work unseen. This one counts every byte that it looks at.

use std::ops::Range;

use mlua::{Error, Result};

use crate::host::{Host, PIECE_BYTES};
use crate::meter::{self, MAX_DEPTH};

const MAX_CAPTURES: usize = 32;
/// Trying the rest of a pattern at one place costs as much as looking at this many bytes.
const ATTEMPT_STEPS: usize = 3;

#[derive(Clone)]
pub(super) enum Capture {
    Open(usize),
    Text(Range<usize>),
    /// What `()` captures.
    Position(usize),
}

pub(super) struct Matcher<'a> {
    host: &'a Host<'a>,
    subject: &'a [u8],
    pattern: &'a [u8],
    pub(super) is_anchored: bool,
    /// Those of the last match.
    pub(super) captures: Vec<Capture>,
    uncharged_steps: usize,
}

impl<'a> Matcher<'a> {
    /// Unless it `may_anchor`, a leading `^` is an ordinary character, as it is for `gmatch`.
    pub(super) fn new(
        host: &'a Host<'a>,
        subject: &'a [u8],
        pattern: &'a [u8],
        may_anchor: bool,
    ) -> Self {
        let is_anchored = may_anchor && pattern.starts_with(b"^");
        let pattern = &pattern[usize::from(is_anchored)..];
        Matcher { host, subject, pattern, is_anchored, captures: Vec::new(), uncharged_steps: 0 }
    }

    /// The first match that starts at `from` or later.
    pub(super) fn find(&mut self, from: usize) -> Result<Option<Range<usize>>> {
        let starts =
            (from..=self.subject.len()).take(if self.is_anchored { 1 } else { usize::MAX });
        let mut found = None;
        for start in starts {
            self.captures.clear();
            if let Some(end) = self.attempt(start, self.pattern, 0)? {
                found = Some(start..end);
                break;
            }
        }
        self.charge()?;
        Ok(found)
    }

    fn step(&mut self, steps: usize) -> Result<()> {
        self.uncharged_steps += steps;
        if self.uncharged_steps < PIECE_BYTES { Ok(()) } else { self.charge() }
    }

    fn charge(&mut self) -> Result<()> {
        self.host.charge_each(std::mem::take(&mut self.uncharged_steps), meter::SCAN)
    }

    /// Where a match of `pattern` that starts exactly `at` ends.
    fn attempt(
        &mut self,
        mut at: usize,
        mut pattern: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        if depth > MAX_DEPTH {
            return Err(Error::runtime("pattern too complex"));
        }
        loop {
            self.step(ATTEMPT_STEPS)?;
            let end;
            (end, pattern) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', rest @ ..] => {
                    return self.open(Capture::Position(at), at, rest, depth);
                }
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Error::runtime("unbalanced pattern")),
                [b'%', b'f', rest @ ..] => {
                    let (set, rest) = self.split_class(rest)?;
                    (self.frontier(at, set)?, rest)
                }
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match self.split_class(pattern)? {
                    (class, [b'*', rest @ ..]) => return self.longest(at, class, 0, rest, depth),
                    (class, [b'+', rest @ ..]) => return self.longest(at, class, 1, rest, depth),
                    (class, [b'-', rest @ ..]) => return self.shortest(at, class, rest, depth),
                    (class, [b'?', rest @ ..]) => {
                        if self.accepts(at, class)?
                            && let Some(end) = self.attempt(at + 1, rest, depth + 1)?
                        {
                            return Ok(Some(end));
                        }
                        (Some(at), rest)
                    }
                    (class, rest) => (self.accepts(at, class)?.then_some(at + 1), rest),
                },
            };
            let Some(end) = end else { return Ok(None) };
            at = end;
        }
    }

    /// Splits off the first item that matches one byte.
    fn split_class<'p>(&mut self, pattern: &'p [u8]) -> Result<(&'p [u8], &'p [u8])> {
        let malformed = |problem| Error::runtime(format!("malformed pattern ({problem})"));
        let len = match pattern {
            [b'%'] => return Err(malformed("ends with '%'")),
            [b'%', ..] => 2,
            [b'[', rest @ ..] => {
                // The first member may be a `]`.
                let mut len = 1 + usize::from(rest.starts_with(b"^"));
                loop {
                    let member = pattern.get(len).ok_or_else(|| malformed("missing ']'"))?;
                    len += 1 + usize::from(*member == b'%');
                    self.step(1)?;
                    if pattern.get(len) == Some(&b']') {
                        break len + 1;
                    }
                }
            }
            _ => pattern.len().min(1),
        };
        Ok(pattern.split_at(len))
    }

    fn accepts(&mut self, at: usize, class: &[u8]) -> Result<bool> {
        self.step(class.len())?;
        Ok(self.subject.get(at).is_some_and(|&byte| is_in_class(byte, class)))
    }

    fn longest(
        &mut self,
        at: usize,
        class: &[u8],
        least: usize,
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        let mut limit = at;
        while self.accepts(limit, class)? {
            limit += 1;
        }
        let mut ends = (at + least..=limit).rev().map(|next| self.attempt(next, rest, depth + 1));
        ends.find_map(Result::transpose).transpose()
    }

    fn shortest(
        &mut self,
        mut at: usize,
        class: &[u8],
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        loop {
            let end = self.attempt(at, rest, depth + 1)?;
            if end.is_some() || !self.accepts(at, class)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(
        &mut self,
        new: Capture,
        at: usize,
        rest: &[u8],
        depth: usize,
    ) -> Result<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Error::runtime("too many captures"));
        }
        self.captures.push(new);
        let end = self.attempt(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> Result<Option<usize>> {
        let mut captures = self.captures.iter().enumerate();
        let Some((index, &Capture::Open(start))) =
            captures.rfind(|(_, capture)| matches!(capture, Capture::Open(_)))
        else {
            return Err(Error::runtime("invalid pattern capture"));
        };
        self.captures[index] = Capture::Text(start..at);
        let end = self.attempt(at, rest, depth + 1)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&mut self, at: usize, open: u8, close: u8) -> Result<Option<usize>> {
        if self.subject.get(at) != Some(&open) {
            return Ok(None);
        }
        let mut unclosed = 1;
        for (next, &byte) in self.subject.iter().enumerate().skip(at + 1) {
            self.step(1)?;
            unclosed += if byte == close { -1 } else { i64::from(byte == open) };
            if unclosed == 0 {
                return Ok(Some(next + 1));
            }
        }
        Ok(None)
    }

    /// Both ends of the subject count as a zero byte.
    fn frontier(&self, at: usize, set: &[u8]) -> Result<Option<usize>> {
        if !set.starts_with(b"[") {
            return Err(Error::runtime("missing '[' after '%f' in pattern"));
        }
        let before = self.subject[..at].last().copied().unwrap_or(0);
        let after = self.subject.get(at).copied().unwrap_or(0);
        Ok((!is_in_class(before, set) && is_in_class(after, set)).then_some(at))
    }

    /// Matches the text of an earlier capture again.
    fn repeated(&mut self, at: usize, digit: u8) -> Result<Option<usize>> {
        let index = digit.checked_sub(b'1').map(usize::from);
        match index.and_then(|index| self.captures.get(index)).cloned() {
            Some(Capture::Text(span)) => {
                self.step(span.len() / meter::SCAN as usize)?;
                let end = at + span.len();
                Ok(self.subject[at..].starts_with(&self.subject[span]).then_some(end))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Error::runtime("invalid capture index")),
        }
    }
}

fn is_in_class(byte: u8, class: &[u8]) -> bool {
    match class {
        [b'.'] => true,
        [b'%', name] => is_in_named_class(byte, *name),
        [b'[', b'^', members @ .., b']'] => !is_in_set(byte, members),
        [b'[', members @ .., b']'] => is_in_set(byte, members),
        _ => class == [byte],
    }
}

fn is_in_set(byte: u8, mut members: &[u8]) -> bool {
    loop {
        let is_member;
        (is_member, members) = match members {
            [] => return false,
            [b'%', name, rest @ ..] => (is_in_named_class(byte, *name), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_member {
            return true;
        }
    }
}

fn is_in_named_class(byte: u8, name: u8) -> bool {
    let is_member = match name.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == name,
    };
    is_member != name.is_ascii_uppercase()
}

//! The functions that search strings or build them piece by piece.

use std::ops::Range;

use mlua::{Error, LuaString, MultiValue, Result, Value};

use super::args::{append_number, type_name};
use super::pattern::{Capture, Matcher};
use super::{Args, Natives};
use crate::host::{Host, PIECE_BYTES};
use crate::{meter, number};

pub(super) fn register(natives: &Natives) -> Result<()> {
    natives.fixed("string.find", find)?;
    natives.fixed("string.match", first_match)?;
    natives.fixed("string.lower", |args| map_bytes(args, <[u8]>::make_ascii_lowercase))?;
    natives.fixed("string.upper", |args| map_bytes(args, <[u8]>::make_ascii_uppercase))?;
    natives.fixed("table.concat", concat)?;
    natives.fixed("private.search", search)?;
    natives.fixed("private.gsub", substitute)
}

fn position(offset: usize) -> Value {
    Value::Number(offset as f64)
}

/// The offset that the third argument names, which counts from the end if it is negative.
fn start_offset(args: Args, len: usize) -> Result<usize> {
    let start = args.integer_or(3, 1)?;
    let offset = if start < 0 { start + len as i64 } else { start - 1 };
    Ok(offset.clamp(0, len as i64) as usize)
}

fn find(args: Args) -> Result<MultiValue> {
    let (host, subject, pattern) = (args.host, args.string(1)?, args.string(2)?);
    let from = start_offset(args, subject.len())?;
    host.charge_each(pattern.len(), meter::SCAN)?;
    let mut matcher = Matcher::new(host, &subject, &pattern, true);
    let is_plain = args.is_true(4) || !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte));
    let found =
        if is_plain { find_plain(host, &subject, &pattern, from)? } else { matcher.find(from)? };
    let Some(span) = found else { return Ok(MultiValue::from_iter([Value::Nil])) };
    let bounds = [position(span.start + 1), position(span.end)].map(Ok);
    let captures = matcher.captures.iter().map(|it| capture_value(host, &subject, it));
    bounds.into_iter().chain(captures).collect()
}

/// Takes linear time. The windows overlap by less than half, so that each can be charged for.
fn find_plain(
    host: &Host,
    subject: &[u8],
    needle: &[u8],
    from: usize,
) -> Result<Option<Range<usize>>> {
    let finder = memchr::memmem::Finder::new(needle);
    let stride = PIECE_BYTES.max(needle.len());
    for start in (from..=subject.len()).step_by(stride) {
        let window = &subject[start..subject.len().min(start + stride + needle.len())];
        let found = finder.find(window);
        host.charge_each(found.unwrap_or(window.len()), meter::BYTE)?;
        if let Some(offset) = found {
            return Ok(Some(start + offset..start + offset + needle.len()));
        }
    }
    Ok(None)
}

fn first_match(args: Args) -> Result<MultiValue> {
    let (subject, pattern) = (args.string(1)?, args.string(2)?);
    let mut matcher = Matcher::new(args.host, &subject, &pattern, true);
    match matcher.find(start_offset(args, subject.len())?)? {
        Some(span) => captures_or_whole(args.host, &subject, &matcher, span),
        None => Ok(MultiValue::from_iter([Value::Nil])),
    }
}

/// One round of `gmatch` or `gsub`. It takes a subject, a pattern, an offset and whether `^`
/// anchors. It gives the offsets of the match's two ends, and its captures.
fn search(args: Args) -> Result<MultiValue> {
    let (subject, pattern) = (args.string(1)?, args.string(2)?);
    let mut matcher = Matcher::new(args.host, &subject, &pattern, args.is_true(4));
    let Some(span) = matcher.find(args.integer(3)? as usize)? else { return Ok(MultiValue::new()) };
    let mut results = captures_or_whole(args.host, &subject, &matcher, span.clone())?;
    results.push_front(position(span.end));
    results.push_front(position(span.start));
    Ok(results)
}

fn captures_or_whole(
    host: &Host,
    subject: &[u8],
    matcher: &Matcher,
    whole: Range<usize>,
) -> Result<MultiValue> {
    let whole = [Capture::Text(whole)];
    let captures = if matcher.captures.is_empty() { &whole[..] } else { &matcher.captures };
    captures.iter().map(|capture| capture_value(host, subject, capture)).collect()
}

fn unfinished_capture() -> Error {
    Error::runtime("unfinished capture")
}

fn capture_value(host: &Host, subject: &[u8], capture: &Capture) -> Result<Value> {
    match capture {
        Capture::Text(span) => host.string_value(&subject[span.clone()]),
        Capture::Position(offset) => Ok(position(offset + 1)),
        Capture::Open(_) => Err(unfinished_capture()),
    }
}

/// `gsub` with a string as the replacement.
fn substitute(args: Args) -> Result<(LuaString, i64)> {
    let (host, subject, pattern) = (args.host, args.string(1)?, args.string(2)?);
    let template = args.string(3)?;
    let mut matcher = Matcher::new(host, &subject, &pattern, true);
    let limit = args.integer_or(4, i64::MAX)?.min(if matcher.is_anchored { 1 } else { i64::MAX });
    let mut out = Vec::new();
    let (mut count, mut copied, mut from) = (0, 0, 0);
    while count < limit
        && let Some(span) = matcher.find(from)?
    {
        host.append(&mut out, &subject[copied..span.start])?;
        (count, copied, from) = (count + 1, span.end, span.end + usize::from(span.is_empty()));
        expand(host, &mut out, &template, &subject, span, &matcher.captures)?;
    }
    host.append(&mut out, &subject[copied..])?;
    Ok((host.string(&out)?, count))
}

/// Appends `template`, with captures in place of `%0` to `%9`.
fn expand(
    host: &Host,
    out: &mut Vec<u8>,
    mut template: &[u8],
    subject: &[u8],
    whole: Range<usize>,
    captures: &[Capture],
) -> Result<()> {
    while let Some(percent) = memchr::memchr(b'%', template) {
        host.charge(meter::INTERRUPT)?;
        host.append(out, &template[..percent])?;
        let name = template.get(percent + 1).copied().unwrap_or(0);
        template = template.get(percent + 2..).unwrap_or_default();
        match name {
            b'0' => host.append(out, &subject[whole.clone()]),
            b'1' if captures.is_empty() => host.append(out, &subject[whole.clone()]),
            b'1'..=b'9' => match captures.get(usize::from(name - b'1')) {
                Some(Capture::Text(span)) => host.append(out, &subject[span.clone()]),
                Some(Capture::Position(at)) => host.append(out, (at + 1).to_string().as_bytes()),
                Some(Capture::Open(_)) => Err(unfinished_capture()),
                None => Err(Error::runtime("invalid capture index")),
            },
            other => host.append(out, &[other]),
        }?;
    }
    host.charge(meter::INTERRUPT)?;
    host.append(out, template)
}

/// Luau's own case conversions follow the process's locale.
fn map_bytes(args: Args, map: fn(&mut [u8])) -> Result<LuaString> {
    let mut out = Vec::new();
    for piece in args.string(1)?.chunks(PIECE_BYTES) {
        let start = out.len();
        args.host.append(&mut out, piece)?;
        map(&mut out[start..]);
    }
    args.host.string(&out)
}

fn concat(args: Args) -> Result<LuaString> {
    let (host, table) = (args.host, args.table(1)?);
    let separator = (!args.get(2).is_nil()).then(|| args.string(2)).transpose()?;
    let (first, last) = (args.integer_or(3, 1)?, args.integer_or(4, table.raw_len() as i64)?);
    let mut out = Vec::new();
    for index in first..=last {
        host.charge(meter::VALUE)?;
        let value: Value = table.raw_get(index as f64)?;
        if let Value::String(string) = &value {
            host.append(&mut out, &string.as_bytes())?;
        } else if let Some(number) = number::of(&value) {
            append_number(host, &mut out, number, number::LUA_DIGITS)?;
        } else {
            let kind = type_name(&value);
            let problem = format!("invalid value ({kind}) at index {index} in table for 'concat'");
            return Err(Error::runtime(problem));
        }
        if let Some(separator) = separator.as_ref().filter(|_| index < last) {
            host.append(&mut out, separator)?;
        }
    }
    host.string(&out)
}

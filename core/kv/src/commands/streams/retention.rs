//! STREAM.RETENTION, and the cluster's default for it.

use std::time::Duration;

use htring_core::text::{parse_age, parse_size};
use htring_resp::printable;

use crate::commands::arguments::is;
use crate::commands::{Args, Done, Fault, NO_SUCH_KEY, Out, SYNTAX};
use crate::store::{Store, View};
use crate::types::Stream;
use crate::types::stream::Retention;

/// A limit as a command gives it. `None` is the cluster's default.
type Limit = Option<u64>;

fn parse_limit(text: &[u8], parse: fn(&str) -> Result<u64, String>) -> Result<Limit, Fault> {
    if is(text, "default") || is(text, "all") {
        return Ok(is(text, "all").then_some(Retention::UNLIMITED));
    }
    let invalid =
        |advice| format!("ERR invalid limit '{}'; {advice}, ALL or DEFAULT", printable(text));
    Ok(Some(parse(str::from_utf8(text).unwrap_or("")).map_err(invalid)?))
}

fn parse_age_ms(text: &str) -> Result<u64, String> {
    parse_age(text).map(|age| age.as_millis() as u64)
}

fn parse_bytes(text: &str) -> Result<u64, String> {
    let bytes = Some(parse_size(text)?).filter(|bytes| (1..1 << 62).contains(bytes));
    bytes.ok_or_else(|| "write a size of one byte or more".into())
}

pub(crate) async fn retention(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (mut words, mut age, mut size, mut makes_stream) = (&args[1..], None, None, false);
    while let Some(word) = words.split_off_first() {
        if is(word, "mkstream") {
            makes_stream = true;
            continue;
        }
        match words.split_off_first() {
            Some(text) if is(word, "age") => age = Some(parse_limit(text, parse_age_ms)?),
            Some(text) if is(word, "size") => size = Some(parse_limit(text, parse_bytes)?),
            _ => return Err(SYNTAX.into()),
        }
    }
    let (known, default) = (store.view().collection::<Stream>(args[0])?, store.stream_retention);
    if known.is_none() && !makes_stream {
        return Err(NO_SUCH_KEY.into());
    }
    let is_change = known.is_none() || age.is_some() || size.is_some();
    let mut stream = store.edit::<Stream>(args[0])?;
    if is_change {
        if let Some(limit) = age {
            (stream.has_own.age, stream.retention.age_ms) = (limit.is_some(), limit.unwrap_or(0));
        }
        if let Some(limit) = size {
            (stream.has_own.size, stream.retention.bytes) = (limit.is_some(), limit.unwrap_or(0));
        }
        stream.inherit(default);
        stream.touch();
    }
    let Retention { age_ms, bytes } = stream.retention;
    out.map(5);
    for (name, limit, source, is_own) in [
        ("age-ms", age_ms, "age-is-default", stream.has_own.age),
        ("size-bytes", bytes, "size-is-default", stream.has_own.size),
    ] {
        out.bulk(name);
        out.integer_or_null(Some(limit).filter(|&limit| limit != Retention::UNLIMITED));
        out.bulk(source);
        out.flag(!is_own);
    }
    out.bulk("used-bytes");
    out.integer(stream.size_bytes());
    Ok(())
}

impl Retention {
    /// `None` is no limit.
    pub fn new(age: Option<Duration>, bytes: Option<u64>) -> Retention {
        let age_ms = age.map_or(Self::UNLIMITED, |age| age.as_millis() as u64);
        Retention { age_ms, bytes: bytes.unwrap_or(Self::UNLIMITED) }
    }

    /// The argument of [`Op::SetStreamDefault`](crate::Op::SetStreamDefault), and the answer to
    /// [`Op::StreamDefault`](crate::Op::StreamDefault).
    pub fn to_bytes(self) -> Vec<u8> {
        [self.age_ms, self.bytes].map(u64::to_le_bytes).concat()
    }
}

pub(crate) async fn default(view: View<'_>, _: Args<'_>, out: &mut Out<'_>) -> Done {
    out.raw(&view.store.stream_retention.to_bytes());
    Ok(())
}

pub(crate) async fn set_default(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (&[age_ms, bytes], []) = args[0].as_chunks() else { return Err(SYNTAX.into()) };
    let [age_ms, bytes] = [age_ms, bytes].map(u64::from_le_bytes);
    if age_ms == 0 || bytes == 0 {
        return Err(SYNTAX.into());
    }
    store.set_stream_retention(Retention { age_ms, bytes }).await;
    out.ok();
    Ok(())
}

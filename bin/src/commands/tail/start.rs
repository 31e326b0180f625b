//! Where `tail` starts, as the user says it.

use htring_io::{Cursor, Time};
use jiff::civil::{self, DateTime};
use jiff::{Span, Timestamp, Zoned};

use crate::commands::store::Id;

#[derive(Debug, clap::Args)]
#[group(multiple = false)]
pub(super) struct StartArgs {
    /// Where to start: an offset, `first`, `end`, a cursor such as `0:120,1:87`, or an entry's id
    /// [default: first]
    #[arg(long, value_name = "OFFSET", value_parser = parse_position)]
    from: Option<Start>,
    /// Start with the last N records
    #[arg(long, short = 'n', value_name = "N")]
    pub(super) last: Option<u64>,
    /// Start at a time, such as `10m` ago, `14:30`, `2026-03-01 14:30` or `2026-03-01T14:30Z`
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_time(text, &Zoned::now()))]
    since: Option<Time>,
}

#[derive(Debug, Clone)]
pub(super) enum Start {
    First,
    End,
    /// An offset of the log, or the milliseconds of a stream's id.
    Number(u64),
    Cursor(Cursor),
    Id(Id),
    Last(u64),
    Since(Time),
}

impl StartArgs {
    pub(super) fn given(&self) -> Option<Start> {
        self.from.clone().or(self.last.map(Start::Last)).or(self.since.map(Start::Since))
    }
}

fn parse_position(text: &str) -> Result<Start, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "first" => Ok(Start::First),
        "end" => Ok(Start::End),
        text if text.contains(':') => text.parse().map(Start::Cursor).map_err(|e| e.to_string()),
        text => text.parse().ok().map(Start::Number).or(Id::parse(text).map(Start::Id)).ok_or(
            "write an offset from 0, `first`, `end`, a cursor such as 0:120,1:87, or an entry's id \
             such as 1797852000123-0"
                .to_owned(),
        ),
    }
}

/// A time without an offset is in the zone of `now`.
fn parse_time(text: &str, now: &Zoned) -> Result<Time, String> {
    let text = text.trim();
    let local = |time: DateTime| Some(time.to_zoned(now.time_zone().clone()).ok()?.timestamp());
    // Each of these forms would also pass for one further down, with another meaning.
    let found = if let Some(seconds) = text.strip_prefix('@') {
        seconds.parse().ok().and_then(|seconds| Timestamp::from_second(seconds).ok())
    } else if text.bytes().all(|byte| byte.is_ascii_digit()) {
        None
    } else if let Ok(time) = text.parse::<Timestamp>() {
        Some(time)
    } else if let Ok(time) = text.parse::<DateTime>() {
        local(time)
    } else if text.contains(':') {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_digit() || b":.".contains(&byte));
        let time = text.parse::<civil::Time>().ok().filter(|_| is_plain);
        time.and_then(|time| local(now.date().to_datetime(time)))
    } else {
        let span = text.to_ascii_lowercase().parse::<Span>().ok();
        span.and_then(|span| Some(now.checked_sub(span.abs()).ok()?.timestamp()))
    };
    found.map(|time| Time::from_micros(time.as_microsecond().max(0) as u64)).ok_or(
        "write how long ago, such as 90s, 10m or 2d; a local time, such as 14:30 or \"2026-03-01 \
         14:30\"; one with its offset, such as 2026-03-01T14:30Z; or Unix seconds after an @"
            .to_owned(),
    )
}

#[cfg(test)]
mod tests {
    use jiff::tz::{self, TimeZone};

    use super::*;

    fn since(text: &str) -> Option<String> {
        let now = "2026-03-01T12:00Z".parse::<Timestamp>().unwrap();
        let time = parse_time(text, &now.to_zoned(TimeZone::fixed(tz::offset(2)))).ok()?;
        Some(Timestamp::from_microsecond(time.as_micros() as i64).unwrap().to_string())
    }

    #[test]
    fn a_time_is_how_long_ago_or_local_unless_it_has_an_offset() {
        for (text, meaning) in [
            ("90s", "2026-03-01T11:58:30Z"),
            ("1h 30m", "2026-03-01T10:30:00Z"),
            ("2 Days ago", "2026-02-27T12:00:00Z"),
            ("09:15", "2026-03-01T07:15:00Z"),
            ("2026-02-01", "2026-01-31T22:00:00Z"),
            (" 2026-02-01 14:30", "2026-02-01T12:30:00Z"),
            ("2026-02-01T14:30Z", "2026-02-01T14:30:00Z"),
            ("2026-02-01 14:30:00.25-05:00", "2026-02-01T19:30:00.25Z"),
            ("@86400", "1970-01-02T00:00:00Z"),
            ("1900-01-01", "1970-01-01T00:00:00Z"),
        ] {
            assert_eq!(since(text).as_deref(), Some(meaning), "{text}");
        }
    }

    #[test]
    fn a_time_that_could_be_misread_is_refused() {
        for text in ["", "10", "1797852000", "20260201", "01/02/2026", "2026-02-30", "14:30+01:00"]
        {
            assert_eq!(since(text), None, "{text}");
        }
    }
}

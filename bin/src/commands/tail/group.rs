//! A consumer in a stream's group.
//!
//! An entry is acknowledged only once its whole line is written, so each is printed at least once.
//! The consumer looks with queries before it takes, and so an idle one writes nothing to the log.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use htring_core::text::quoted;
use htring_kv::Op;
use rustix::event::{PollFd, PollFlags, Timespec};

use super::start::Start;
use super::stream::{Pace, id_before, last_id, outlast};
use super::{Args, format, stdout};
use crate::cli::interrupt;
use crate::cli::output::{ReaderGone, written};
use crate::commands::store::{Entry, Id, Refusal, Stream, Value};

const CLAIM_AFTER: Duration = Duration::from_secs(30);
/// How often a consumer looks for abandoned entries, and renews its hold on its own.
const UPKEEP: Duration = Duration::from_secs(1);
/// A consumer takes no more at a time, so that the others get their share.
const MAX_HELD: usize = 1024;
/// A pipe that has any room takes this much without blocking.
const PIPE_BYTES: usize = 4096;

struct Consumer<'a> {
    args: &'a Args,
    stream: &'a Stream,
    group: &'a OsStr,
    name: Vec<u8>,
    claim_after: Duration,
    pace: Pace,
    /// Entries may be pending under this name that it does not hold, after a crash or a lost reply.
    has_history: bool,
    /// When it last found nothing to take over.
    searched_at: Option<Instant>,
    out: File,
    is_file: bool,
    /// The entries that it has taken and not acknowledged, each with the end of its line.
    held: VecDeque<(Id, usize)>,
    lines: Vec<u8>,
    written_bytes: usize,
}

pub(super) fn consume(args: &Args, stream: &Stream, group: &OsStr) -> Result<()> {
    outlast(args, || create(args, stream, group))?;
    let out = stdout()?;
    let mut consumer = Consumer {
        args,
        stream,
        group,
        name: args.consumer.clone().map_or_else(new_name, OsString::into_vec),
        claim_after: args.claim_after.unwrap_or(CLAIM_AFTER),
        pace: Pace::new(),
        has_history: args.consumer.is_some(),
        searched_at: None,
        is_file: out.metadata()?.is_file(),
        out,
        held: VecDeque::new(),
        lines: Vec::new(),
        written_bytes: 0,
    };
    interrupt::catch()?;
    let result = consumer.work();
    // Without the cluster there is no way to leave, and the entries wait to be taken over.
    if !result.as_ref().is_err_and(|error| error.is::<htring_io::Error>()) {
        consumer.leave()?;
    }
    result
}

fn new_name() -> Vec<u8> {
    let host = rustix::system::uname();
    format!("{}-{:012x}", host.nodename().to_string_lossy(), fastrand::u64(..1 << 48)).into()
}

/// Makes the group unless it exists.
fn create(args: &Args, stream: &Stream, group: &OsStr) -> Result<()> {
    let start = args.start.given();
    let id = id_before(stream, start.as_ref().unwrap_or(&Start::First))?.to_string();
    match stream
        .call(Op::Xgroup, &[b"CREATE", stream.key(), group.as_bytes(), id.as_bytes(), b"MKSTREAM"])
    {
        Err(error) if !Refusal::matches(&error, "BUSYGROUP") => return Err(error),
        Err(_) if start.is_some() => {
            tracing::warn!("the group {} exists, so it goes on from where it is", quoted(group));
        }
        _ => {}
    }
    Ok(())
}

impl Consumer<'_> {
    fn work(&mut self) -> Result<()> {
        let args = self.args;
        let last = if args.follow { Id::MAX } else { last_id(self.stream)? };
        let mut left = args.count.unwrap_or(u64::MAX);
        while left > 0 && !interrupt::requested() {
            let count = self.pace.page(left).min(MAX_HELD);
            let Some(page) = outlast(args, || self.take(count, last))? else {
                if !args.follow {
                    return Ok(());
                }
                let pause = self.pace.take_pause();
                self.wait_for_output(PollFlags::empty(), pause)?;
                continue;
            };
            self.pace.saw(&page);
            (self.written_bytes, self.lines) = (0, Vec::new());
            for entry in &page {
                if !entry.fields.is_empty() {
                    format::entry(&mut self.lines, entry, args)?;
                    left -= 1;
                }
                self.held.push_back((entry.id, self.lines.len()));
            }
            self.write_out()?;
        }
        // A signal is how a follower is meant to end.
        if args.follow { Ok(()) } else { interrupt::check() }
    }

    /// Its own entries first, then abandoned ones, then new ones if the group is not past `last`.
    /// `None` if there is nothing to take.
    fn take(&mut self, count: usize, last: Id) -> Result<Option<Vec<Entry>>> {
        if self.has_history {
            let page = self.read(b"0", count)?;
            self.has_history = !page.is_empty();
            return Ok(Some(page));
        }
        let (delivered, has_pending) = self.progress()?;
        if has_pending && self.searched_at.is_none_or(|at| at.elapsed() >= self.upkeep()) {
            match self.pending(self.claim_after, count, None)? {
                ids if ids.is_empty() => self.searched_at = Some(Instant::now()),
                ids => {
                    let idle_ms = self.claim_after.as_millis().to_string();
                    let claim = |count| self.claim(&idle_ms, &ids[..count], &[]);
                    return Entry::read_all(Stream::fitting(ids.len(), claim)?).map(Some);
                }
            }
        }
        match delivered.next() {
            Some(next) if !self.stream.range(next, last, 1)?.is_empty() => {
                self.read(b">", count).map(Some)
            }
            _ => Ok(None),
        }
    }

    fn upkeep(&self) -> Duration {
        UPKEEP.min(self.claim_after / 4)
    }

    /// The last id that the group has given out, and whether any entry is pending.
    fn progress(&self) -> Result<(Id, bool)> {
        for group in self.stream.call(Op::Xinfo, &[b"GROUPS", self.stream.key()])?.into_list()? {
            let mut facts = group.into_pairs()?;
            let mut fact = |name: &str| {
                let at = facts.iter().position(|(key, _)| key == name.as_bytes());
                at.map_or(Value::Null, |at| facts.swap_remove(at).1)
            };
            if fact("name").into_text()? == self.group.as_bytes() {
                return Ok((Id::read(fact("last-delivered-id"))?, fact("pending").integer()? > 0));
            }
        }
        bail!("the group {} of {} has been destroyed", quoted(self.group), self.stream)
    }

    fn read(&mut self, from: &[u8], count: usize) -> Result<Vec<Entry>> {
        let (key, group) = (self.stream.key(), self.group.as_bytes());
        let reply = Stream::fitting(count, |count| {
            let count = count.to_string();
            let words =
                [b"GROUP", group, &self.name, b"COUNT", count.as_bytes(), b"STREAMS", key, from];
            self.stream.call(Op::Xreadgroup, &words)
        });
        self.has_history |= reply.is_err();
        let Some(found) = reply?.into_list()?.pop() else { return Ok(Vec::new()) };
        let [_key, entries] = found.into_array()?;
        Entry::read_all(entries)
    }

    /// The first ids that have been pending for `idle`, with `owner` or with anyone.
    fn pending(&self, idle: Duration, count: usize, owner: Option<&[u8]>) -> Result<Vec<Id>> {
        let (idle_ms, count) = (idle.as_millis().to_string(), count.to_string());
        let mut words = vec![self.stream.key(), self.group.as_bytes()];
        words.extend([b"IDLE", idle_ms.as_bytes(), b"-", b"+", count.as_bytes()]);
        words.extend(owner);
        let rows = self.stream.call(Op::Xpending, &words)?.into_list()?.into_iter();
        rows.map(|row| row.into_array().and_then(|[id, _owner, _idle, _count]| Id::read(id)))
            .collect()
    }

    fn claim(&self, min_idle_ms: &str, ids: &[Id], options: &[&[u8]]) -> Result<Value> {
        self.call_with_ids(Op::Xclaim, &[&self.name, min_idle_ms.as_bytes()], ids, options)
    }

    fn call_with_ids(&self, op: Op, head: &[&[u8]], ids: &[Id], tail: &[&[u8]]) -> Result<Value> {
        if ids.is_empty() {
            return Ok(Value::Null);
        }
        let ids: Vec<_> = ids.iter().map(Id::to_string).collect();
        let ids: Vec<_> = ids.iter().map(String::as_bytes).collect();
        self.stream
            .call(op, &[&[self.stream.key(), self.group.as_bytes()], head, &ids, tail].concat())
    }

    /// Writes the held entries. Behind a slow reader it keeps claiming those that are left, so that
    /// nobody takes it for dead.
    fn write_out(&mut self) -> Result<()> {
        let (args, mut renewed_at) = (self.args, Instant::now());
        while self.written_bytes < self.lines.len() && !interrupt::requested() {
            if self.wait_for_output(PollFlags::OUT, interrupt::POLL)? {
                let end = self.end_of_next_write();
                match self.out.write(&self.lines[self.written_bytes..end]) {
                    Ok(bytes) => self.written_bytes += bytes,
                    Err(e)
                        if matches!(e.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
                    Err(error) => written(Err(error))?,
                }
            }
            if renewed_at.elapsed() >= self.upkeep() {
                outlast(args, || self.acknowledge())?;
                outlast(args, || self.claim("0", &self.held_ids(), &[b"JUSTID"]))?;
                renewed_at = Instant::now();
            }
        }
        outlast(args, || self.acknowledge())
    }

    /// A write into a pipe ends with a line if it can, so that consumers can share one.
    fn end_of_next_write(&self) -> usize {
        if self.is_file {
            return self.lines.len();
        }
        let limit = self.written_bytes + PIPE_BYTES;
        let ends = self.held.iter().map(|&(_, end)| end).take_while(|&end| end <= limit);
        ends.last().filter(|&end| end > self.written_bytes).unwrap_or(limit)
    }

    /// Whether standard output is ready for `wanted` within `limit`.
    fn wait_for_output(&self, wanted: PollFlags, limit: Duration) -> Result<bool> {
        let mut watched = [PollFd::new(&self.out, wanted)];
        _ = rustix::event::poll(&mut watched, Timespec::try_from(limit).ok().as_ref());
        match watched[0].revents() {
            found if wanted.contains(found) => Ok(!found.is_empty()),
            _ => Err(ReaderGone.into()),
        }
    }

    fn held_ids(&self) -> Vec<Id> {
        self.held.iter().map(|&(id, _)| id).collect()
    }

    /// Acknowledges the entries whose lines are written, and in a file also durable.
    fn acknowledge(&mut self) -> Result<()> {
        let count = self.held.partition_point(|&(_, end)| end <= self.written_bytes);
        if count > 0
            && self.is_file
            && let Err(error) = self.out.sync_data()
        {
            // A second sync could succeed although the lines are lost.
            self.written_bytes = 0;
            return Err(error).context("cannot sync standard output");
        }
        self.call_with_ids(Op::Xack, &[], &self.held_ids()[..count], &[])?;
        self.held.drain(..count);
        Ok(())
    }

    /// Lets the others have at once what it has not written, or else gives up a name that it made.
    fn leave(&mut self) -> Result<()> {
        self.acknowledge()?;
        self.claim("0", &self.held_ids(), &[b"TIME", b"0", b"JUSTID"])?;
        // Deleting a consumer would drop its pending entries.
        if self.args.consumer.is_none()
            && self.pending(Duration::ZERO, 1, Some(&self.name))?.is_empty()
        {
            let words = [b"DELCONSUMER", self.stream.key(), self.group.as_bytes(), &self.name];
            self.stream.call(Op::Xgroup, &words)?;
        }
        Ok(())
    }
}

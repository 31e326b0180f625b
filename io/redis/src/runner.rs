//! Takes a connection's requests to the shards, one after the other, and writes the replies.
//!
//! A nearly full disk takes only requests that free space. So after it has refused one, the
//! deletions in that request are sent again, apart from their neighbours.

use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{io, iter};

use htring_io::{Error, Reply};
use htring_kv::{Answer, Commands, Effect, HEADER_BYTES, MAX_REPLY_BYTES, Op, Rights, Stretch};
use htring_resp::{Protocol, Writer};

use crate::batch::{self, Batch, Part, Run, Target};
use crate::port::Shared;
use crate::profile::Profile;
use crate::scripts::Scripts;
use crate::socket::Socket;

/// A client's burst has up to 256 commands, and loses replies past 64 MiB. So each request may
/// have this much of a reply, and borrows any more from [`LONG_REPLIES_BYTES`].
const USUAL_REPLY_BYTES: usize = 64 << 10;
pub(super) const LONG_REPLIES_BYTES: usize = 40 << 20;
/// A failure that took this long is passed on for this long. See [`Runner::outage`].
const OUTAGE: Duration = Duration::from_secs(1);
const NOT_UNDERSTOOD: &str = "ERR the cluster's state machine did not understand the command";
const TOO_NEW: &str = "ERR this needs feature level 2, which comes once every node has been \
                       upgraded; see `htring status`";

/// How a request goes to the cluster.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Write,
    /// A write with no other in flight.
    Alone,
    Query,
    /// A query of this node's own state.
    Local,
}

/// Why a request has no answer.
#[derive(Clone)]
pub(super) struct Failure {
    code: &'static str,
    cause: String,
    unknown: bool,
    disk_full: bool,
    /// Even a read of this node's own state has failed.
    was_local: bool,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (unknown, disk_full) = (error.is_unknown(), error.is_disk_full());
        let (code, cause) = match error {
            Error::Refused(cause) | Error::Unknown(cause) => ("CLUSTERDOWN", cause.to_string()),
            error => ("ERR", error.to_string()),
        };
        Failure { code, cause, unknown, disk_full, was_local: false }
    }
}

impl Failure {
    /// The error for a command that was in the request. One that only reads has never happened.
    pub(super) fn text(&self, writes: bool) -> String {
        match self.unknown && writes {
            true => format!("UNKNOWN {}; the command may have taken effect", self.cause),
            false => format!("{} {}", self.code, self.cause),
        }
    }
}

pub(super) struct Runner<'a> {
    pub(super) shared: &'a Shared,
    /// `None` for the port's own requests.
    profile: Option<Rc<Profile>>,
    /// They go with each request. `None` allows everything.
    pub(super) rights: Option<Rc<Rights>>,
    /// Set by READONLY.
    pub(super) reads_locally: bool,
    /// How long a reply the next request may have. It follows what the connection has needed.
    reply_bytes: usize,
    /// After a timeout, the commands that waited behind it are refused at once. Each request of a
    /// long pipeline would otherwise wait out a timeout of its own.
    outage: Option<(Instant, Failure)>,
}

impl<'a> Runner<'a> {
    pub(super) fn new(shared: &'a Shared, profile: Option<Rc<Profile>>) -> Self {
        Runner {
            shared,
            profile,
            rights: None,
            reads_locally: false,
            reply_bytes: USUAL_REPLY_BYTES,
            outage: None,
        }
    }

    /// Must come before the last replies are sent: what follows them has not been waiting.
    pub(super) fn end_batch(&mut self, socket: &mut Socket) {
        self.outage.take_if(|(since, _)| since.elapsed() > OUTAGE || !socket.has_more());
    }

    pub(super) fn check_outage(&self) -> Result<(), Failure> {
        self.outage.as_ref().map_or(Ok(()), |(_, failure)| Err(failure.clone()))
    }

    pub(super) fn fail(&mut self, error: Error, began: Instant) -> Failure {
        let failure = Failure::from(error);
        if began.elapsed() > OUTAGE && !failure.disk_full {
            self.outage = Some((Instant::now(), Failure { unknown: false, ..failure.clone() }));
        }
        failure
    }

    pub(super) async fn run(
        &mut self,
        batch: &mut Batch,
        socket: &mut Socket<'_>,
    ) -> io::Result<()> {
        if batch.parts.len() > 1 && !self.shared.has_advised.get() && batch.changes_shard() {
            self.shared.has_advised.set(true);
            tracing::warn!(
                "a Redis pipeline waits for a round trip at each change of shard; give its keys one \
                 {{tag}}, or set mode = \"cluster\" under [redis] and use a cluster client"
            );
        }
        let same_log = |a: &Part, b: &Part| matches!((a, b), (Part::Record(a, _), Part::Record(b, _)) if a == b);
        for parts in batch.parts.chunk_by(same_log) {
            match &parts[0] {
                Part::Replies(range) => socket.output().extend(&batch.bytes[range.clone()]),
                Part::Record(shard, _) => self.append(*shard, parts, &batch.bytes, socket).await?,
                Part::Run(run) => {
                    self.run_commands(run, (&mut batch.bytes, &batch.scripts), socket).await?
                }
            }
        }
        socket.output().extend(&batch.replies);
        socket.make_room().await
    }

    async fn run_commands(
        &mut self,
        run: &Run,
        (bytes, scripts): (&mut [u8], &Scripts),
        socket: &mut Socket<'_>,
    ) -> io::Result<()> {
        let Some((mut start, failure)) =
            self.run_part(run, false, (bytes, scripts), socket).await?
        else {
            return Ok(());
        };
        while start + HEADER_BYTES < run.range.end {
            let rest = Commands::new(&bytes[start + HEADER_BYTES..run.range.end]);
            let stretch = Stretch::first_of(rest);
            let range = start..start + HEADER_BYTES + stretch.bytes;
            start += stretch.bytes;
            if stretch.effect == Effect::Grows {
                let mut out = Writer { bytes: socket.output(), protocol: run.target.protocol };
                self.refuse(Commands::new(&bytes[range][HEADER_BYTES..]), &failure, true, &mut out);
            } else {
                let writes_end = if stretch.effect == Effect::Frees { range.end } else { 0 };
                let part = Run { range, commands: stretch.commands, writes_end, ..*run };
                self.run_part(&part, true, (bytes, scripts), socket).await?;
            }
        }
        Ok(())
    }

    /// Answers all of `run`, unless a full disk refuses commands that were not sent `apart`. Then
    /// it returns where their request starts, and the refusal.
    async fn run_part(
        &mut self,
        run: &Run,
        apart: bool,
        (bytes, scripts): (&mut [u8], &Scripts),
        socket: &mut Socket<'_>,
    ) -> io::Result<Option<(usize, Failure)>> {
        let (mut start, end) = (run.range.start, run.range.end);
        while start + HEADER_BYTES < end {
            socket.make_room().await?;
            let (request, writes) = (&mut bytes[start..end], run.writes_end > start + HEADER_BYTES);
            let route = match self.route(writes) {
                Route::Write if apart => Route::Alone,
                Route::Local if run.has_watches => Route::Query,
                route => route,
            };
            let reply = socket.during(self.send(run.target, route, request)).await?;
            let mut commands = Commands::new(&request[HEADER_BYTES..]);
            let mut out = Writer { bytes: socket.output(), protocol: run.target.protocol };
            let answer = match &reply {
                Ok(reply) => Answer::parse(reply).expect("it was parsed when it came"),
                Err(failure) if failure.disk_full && !apart => {
                    return Ok(Some((start, failure.clone())));
                }
                Err(failure) => {
                    self.refuse(commands, failure, writes, &mut out);
                    break;
                }
            };
            out.raw(answer.replies);
            self.shared.stats.count_errors(commands.clone(), answer.replies);
            if answer.done == run.commands {
                break;
            }
            let mut args = Vec::new();
            (0..answer.done).for_each(|_| _ = commands.next(&mut args));
            let mut rest = commands.clone();
            if answer.needs_bytes == 0
                && let Some(op) = rest.next(&mut args)
                && let Err(error) =
                    socket.during(self.explain(run.target, op, &args, scripts)).await?
            {
                Writer { bytes: socket.output(), protocol: run.target.protocol }.error(&error);
                commands = rest;
            }
            // The next header takes the place of commands that have run.
            start = end - commands.unread_bytes() - HEADER_BYTES;
        }
        Ok(None)
    }

    /// Says why the store has stopped at a command, or loads the script that it lacked.
    async fn explain(
        &mut self,
        target: Target,
        op: Op,
        args: &[&[u8]],
        scripts: &Scripts,
    ) -> Result<(), String> {
        let script = scripts.iter().find(|(sha, _)| op == Op::EvalLoaded && args[0] == sha);
        let (_, text) = script.ok_or_else(|| self.not_understood(target, op))?;
        let mut load = batch::request(Op::ScriptLoad, iter::once(&text[..]));
        self.ask_ok(target, Route::Write, &mut load).await.map_err(|error| {
            // Whatever became of the loading, the script has not run.
            error
                .strip_prefix("UNKNOWN")
                .map_or(error.clone(), |_| "CLUSTERDOWN the script could not be loaded".into())
        })?;
        Ok(())
    }

    /// Sends a request, again with more room if its first command's reply did not fit.
    async fn send(
        &mut self,
        target @ Target { shard, .. }: Target,
        route: Route,
        request: &mut [u8],
    ) -> Result<Reply, Failure> {
        // A node without a quorum can mostly still read its own state.
        if route != Route::Local || self.outage.as_ref().is_some_and(|(_, it)| it.was_local) {
            self.check_outage()?;
        }
        let (Shared { shard: handle, settings, long_replies, .. }, began) =
            (self.shared, Instant::now());
        loop {
            let _borrowed = match (self.reply_bytes - USUAL_REPLY_BYTES) as u32 {
                0 => None,
                bytes => Some(long_replies.acquire_many(bytes).await.expect("it is never closed")),
            };
            request[..HEADER_BYTES].copy_from_slice(&settings.header(
                handle,
                target,
                self.reply_bytes,
            ));
            // This connection's earlier writes have been answered, which is all the order it needs.
            let enclosed = self.rights.as_ref().map(|rights| rights.enclose(request));
            let sent = enclosed.as_deref().unwrap_or(request);
            let reply = match route {
                Route::Write => handle.execute(shard, sent).await,
                Route::Alone => handle.execute_alone(shard, sent).await,
                Route::Query => handle.query(shard, sent).await,
                Route::Local => handle.query_local(shard, sent).await,
            };
            let reply = reply.map_err(|error| {
                let failure = self.fail(error, began);
                self.outage.iter_mut().for_each(|(_, it)| it.was_local |= route == Route::Local);
                failure
            })?;
            let Some(answer) = Answer::parse(&reply) else {
                let cause = "the cluster does not run the key-value store".into();
                return Err(Failure {
                    code: "ERR",
                    cause,
                    unknown: true,
                    disk_full: false,
                    was_local: false,
                });
            };
            let wanted = answer.replies.len() + answer.needs_bytes;
            self.reply_bytes = (wanted + wanted / 2).clamp(USUAL_REPLY_BYTES, MAX_REPLY_BYTES);
            if answer.done > 0 || answer.needs_bytes == 0 {
                if let Some(profile) = &self.profile {
                    self.shared.slowlog.offer(began.elapsed(), &request[HEADER_BYTES..], profile);
                }
                return Ok(reply);
            }
        }
    }

    async fn append(
        &mut self,
        shard: u32,
        records: &[Part],
        bytes: &[u8],
        socket: &mut Socket<'_>,
    ) -> io::Result<()> {
        let record = |part: &Part| match part {
            Part::Record(_, range) => &bytes[range.clone()],
            _ => unreachable!("they are all records"),
        };
        let (records, began): (Vec<_>, _) = (records.iter().map(record).collect(), Instant::now());
        if let Err(failure) = self.check_outage() {
            let mut out = Writer { bytes: socket.output(), protocol: Protocol::Resp2 };
            records.iter().for_each(|_| out.error(&failure.text(true)));
            return Ok(());
        }
        let offsets = socket.during(self.shared.shard.append(shard, &records)).await?;
        let mut out = Writer { bytes: socket.output(), protocol: Protocol::Resp2 };
        for offset in offsets {
            match offset {
                Ok(offset) => out.integer(offset),
                Err(error) => out.error(&self.fail(error, began).text(true)),
            }
        }
        Ok(())
    }

    /// The reply to a request of one command.
    pub(super) async fn ask(
        &mut self,
        target: Target,
        route: Route,
        request: &mut [u8],
    ) -> Result<Vec<u8>, String> {
        let mut reply = self.send(target, route, request).await;
        if reply.as_ref().is_err_and(|failure| failure.disk_full) {
            reply = self.send(target, Route::Alone, request).await;
        }
        match Answer::parse(&reply.map_err(|failure| failure.text(route == Route::Write))?) {
            Some(Answer { done: 1, replies, .. }) => Ok(replies.to_vec()),
            _ => {
                let op = Commands::new(&request[HEADER_BYTES..]).next(&mut Vec::new());
                Err(op.map_or(NOT_UNDERSTOOD, |op| self.not_understood(target, op)).into())
            }
        }
    }

    /// Like [`ask`](Self::ask), for a command whose reply may be an error.
    pub(super) async fn ask_ok(
        &mut self,
        target: Target,
        route: Route,
        request: &mut [u8],
    ) -> Result<Vec<u8>, String> {
        match self.ask(target, route, request).await? {
            reply if reply.starts_with(b"-") => {
                Err(String::from_utf8_lossy(reply[1..].trim_ascii_end()).into())
            }
            reply => Ok(reply),
        }
    }

    pub(super) fn route(&self, writes: bool) -> Route {
        match (writes, self.reads_locally) {
            (true, _) => Route::Write,
            (false, true) => Route::Local,
            (false, false) => Route::Query,
        }
    }

    /// Answers each command of a request that has failed.
    fn refuse(&self, commands: Commands, failure: &Failure, writes: bool, out: &mut Writer) {
        let (mut args, texts) = (Vec::new(), [failure.text(false), failure.text(writes)]);
        let (mut rest, start) = (commands.clone(), out.bytes.len());
        while let Some(op) = rest.next(&mut args) {
            match op {
                Op::Literal => out.raw(args[0]),
                _ => out.error(&texts[usize::from(op.spec().writes() || op == Op::Transaction)]),
            }
        }
        self.shared.stats.count_errors(commands, &out.bytes[start..]);
    }

    fn not_understood(&self, target: Target, op: Op) -> &'static str {
        let is_old = op.is_in_first_release() && target.database == 0 && self.rights.is_none();
        if is_old { NOT_UNDERSTOOD } else { TOO_NEW }
    }
}

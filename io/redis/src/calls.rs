//! Commands whose reply is not simply one shard's: they ask several, or keep part of the answer.

use std::io;
use std::time::{Duration, Instant};

use htring_kv::{MAX_REPLY_BYTES, Op, Usage};
use htring_resp::{Protocol, Writer, integer};

use crate::batch::Target;
use crate::runner::{Route, Runner};
use crate::session::Session;
use crate::socket::Socket;
use crate::time::timeout;
use crate::{batch, blocking, config, copies, info, log, pubsub, sentinel};

/// Clients send INFO to see if a node is up, so it answers without a quorum too.
const INFO_TIMEOUT: Duration = Duration::from_secs(1);

/// What ends a batch, because it is more than a request whose reply is the store's.
pub(super) enum Call {
    Watch {
        target: Target,
        request: Vec<u8>,
    },
    /// A transaction that selects `database` if it runs.
    Exec {
        target: Target,
        request: Vec<u8>,
        writes: bool,
        database: u8,
    },
    Scan {
        target: Target,
        request: Vec<u8>,
    },
    EveryShard {
        op: Op,
        request: Vec<u8>,
    },
    Block {
        target: Target,
        request: Vec<u8>,
    },
    Subscribe(pubsub::Change),
    Configure(config::Change),
    Copies(copies::Wanted),
    Sentinel(sentinel::Question),
    Info(info::Sections),
    Read(log::Read),
    /// From here on, reads come from this node's own state, or no longer do.
    ReadLocally(bool),
    /// CLIENT REPLY has come.
    ReplyMode,
    Reset,
    /// The command took long, so other tasks and the shard come next.
    Pause,
    Close,
}

pub(super) async fn run(
    call: Call,
    runner: &mut Runner<'_>,
    session: &mut Session<'_>,
    socket: &mut Socket<'_>,
) -> io::Result<()> {
    let (mut reply, shared) = (Vec::new(), runner.shared);
    let mut out = Writer { bytes: &mut reply, protocol: session.identity.protocol };
    let result = match call {
        Call::Watch { target, mut request } => {
            let stamps = socket.during(runner.ask(target, Route::Query, &mut request)).await?;
            session.transaction.watch(
                &request,
                target.database,
                stamps.as_deref().unwrap_or_default(),
            );
            stamps.map(|_| out.ok())
        }
        Call::Exec { target, mut request, writes, database } => {
            let route = if writes { Route::Write } else { Route::Query };
            let reply = socket.during(runner.ask_ok(target, route, &mut request)).await?;
            if reply.as_ref().is_ok_and(|reply| !blocking::is_null(reply)) {
                session.database = database;
            }
            reply.map(|reply| out.raw(&reply))
        }
        Call::Scan { target, request } => {
            socket.during(scan(runner, target, request, &mut out)).await?
        }
        Call::EveryShard { op, request } => {
            let replies =
                socket.during(on_every_shard(runner, session.target(0), op, request)).await?;
            replies.map(|replies| join(op, &replies, &mut out))
        }
        Call::Block { target, request } => {
            let profile = &session.identity.profile;
            blocking::run(runner, profile, target, request, socket)
                .await?
                .map(|reply| out.raw(&reply))
        }
        Call::Subscribe(change) => session.subscriber.change(change, out.protocol, socket).await?,
        Call::Configure(change) => socket.during(change.make(runner)).await?.map(|()| out.ok()),
        Call::Copies(wanted) => {
            wanted.wait(shared, &session.identity.profile, socket, &mut out).await?
        }
        Call::Sentinel(question) => socket.during(question.answer(shared, &mut out)).await?,
        Call::Info(sections) => {
            let asked = async { if sections.need_usage() { usage(runner).await } else { None } };
            let usage = socket.during(timeout(&shared.shard, INFO_TIMEOUT, asked)).await?;
            out.text(&info::info(shared, &sections, usage.ok().flatten()));
            Ok(())
        }
        Call::Read(asked) => read(runner, &asked, socket).await?,
        Call::ReadLocally(locally) => {
            runner.reads_locally = locally;
            Ok(())
        }
        Call::ReplyMode => {
            socket.set_muted(session.is_muted || session.skips_reply);
            out.ok();
            Ok(())
        }
        Call::Reset => {
            runner.reads_locally = false;
            session.subscriber.leave_all();
            socket.set_muted(false);
            out.status("RESET");
            Ok(())
        }
        Call::Pause | Call::Close => Ok(()),
    };
    if let Err(error) = result {
        shared.stats.count_failure(session.last_command, error.as_bytes());
        out.error(&error);
    }
    socket.output().extend(reply);
    Ok(())
}

async fn scan(
    runner: &mut Runner<'_>,
    target: Target,
    mut request: Vec<u8>,
    out: &mut Writer<'_>,
) -> Result<(), String> {
    let reply = runner.ask_ok(target, runner.route(false), &mut request).await?;
    match reply.strip_prefix(b"*2\r\n$1\r\n0\r\n") {
        // The number of a shard is also the cursor of its start.
        Some(keys) if target.shard + 1 < runner.shared.shards().end => {
            out.array(2);
            out.bulk((target.shard + 1).to_string());
            out.raw(keys);
        }
        _ => out.raw(&reply),
    }
    Ok(())
}

/// The reply of each shard, in RESP2.
pub(super) async fn on_every_shard(
    runner: &mut Runner<'_>,
    target: Target,
    op: Op,
    mut request: Vec<u8>,
) -> Result<Vec<Vec<u8>>, String> {
    let (writes, mut replies) = (op.spec().writes(), Vec::new());
    for shard in runner.shared.shards() {
        let target = Target { shard, protocol: Protocol::Resp2, ..target };
        match runner.ask_ok(target, runner.route(writes), &mut request).await {
            Ok(reply) => replies.push(reply),
            Err(error) if writes && !replies.is_empty() => {
                let done =
                    if matches!(op, Op::Flushdb | Op::Flushall) { "flushed" } else { "changed" };
                return Err(format!("UNKNOWN only some shards were {done}: {error}"));
            }
            Err(error) => return Err(error),
        }
        if replies.iter().map(Vec::len).sum::<usize>() > MAX_REPLY_BYTES {
            return Err(htring_kv::REPLY_TOO_LONG.into());
        }
    }
    Ok(replies)
}

/// Makes one reply of the shards'. Those to a write are all the same.
fn join(op: Op, replies: &[Vec<u8>], out: &mut Writer) {
    // The number in a reply's first line, and the rest.
    let parts = replies.iter().map(|reply| {
        let (line, rest) = reply.split_at(memchr::memchr(b'\n', reply).map_or(0, |at| at + 1));
        (line.trim_ascii_end().get(1..).and_then(integer).unwrap_or(0), rest)
    });
    let sum = parts.clone().map(|(number, _)| number).sum::<i64>();
    match op {
        Op::Dbsize => out.integer(sum),
        Op::Keys => {
            out.array(sum as usize);
            parts.for_each(|(_, keys)| out.raw(keys));
        }
        Op::Randomkey => {
            let found: Vec<_> = replies.iter().filter(|reply| !blocking::is_null(reply)).collect();
            match getrandom::u32().unwrap_or(0).checked_rem(found.len() as u32) {
                Some(at) => out.raw(found[at as usize]),
                None => out.null(),
            }
        }
        // They differ only in the digits 0 and 1, and a script must be on every shard.
        Op::ScriptExists => {
            let lowest =
                |at| replies.iter().filter_map(|reply: &Vec<u8>| reply.get(at).copied()).min();
            out.bytes.extend((0..replies[0].len()).filter_map(lowest));
        }
        _ => out.raw(&replies[0]),
    }
}

async fn usage(runner: &mut Runner<'_>) -> Option<Usage> {
    let (mut request, mut sum) = (batch::request(Op::Stats, [].into_iter()), Usage::default());
    for shard in runner.shared.shards() {
        sum.add(&runner.ask(Target::of(shard), runner.route(false), &mut request).await.ok()?);
    }
    Some(sum)
}

async fn read(
    runner: &mut Runner<'_>,
    read: &log::Read,
    socket: &mut Socket<'_>,
) -> io::Result<Result<(), String>> {
    if let Err(failure) = runner.check_outage() {
        return Ok(Err(failure.text(false)));
    }
    let (readers, began) = (&runner.shared.readers[read.shard as usize], Instant::now());
    let within = |wait| readers.read(read.offset, read.count, wait);
    // A client that has closed its side may be gone, so it gets only what is there already.
    let page = match socket.unless_ended(within(read.wait)).await? {
        Some(page) => page,
        None => socket.during(within(Duration::ZERO)).await?,
    };
    let page = page.map_err(|error| runner.fail(error, began).text(false));
    Ok(page.map(|page| page.answer(read, socket)))
}

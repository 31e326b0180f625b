//! EVAL and the loaded scripts. `htring-script` runs the Lua, and this the commands that it calls.

use std::sync::LazyLock;

use htring_core::blobs::Reader;
use htring_script::{Invocation, Run, Sha, Step};

use super::arguments::{integer_arg, is};
use super::context::check_overdraft;
use super::streams::reads::Read;
use super::{Access, Args, Done, Fault, Group, MAX_VALUE_BYTES, Names, OUT_OF_MEMORY, Op, Out};
use crate::MAX_REPLY_BYTES;
use crate::meter::{ARGUMENT, LOOKUP, SLICE};
use crate::store::{Store, View};

static CALLABLE: LazyLock<Names<Op>> = LazyLock::new(|| {
    let ops = Op::ALL.iter().copied().filter(|&op| !op.spec().is_internal || op == Op::Select);
    Names::new(ops, |op| op.spec().name)
});

/// Commands of the port, which concern a connection or a node.
const OF_THE_PORT: &str = "acl asking auth client cluster command config discard exec hello info \
    log.append log.read multi psubscribe punsubscribe quit readonly readwrite reset role script \
    sentinel slowlog ssubscribe subscribe sunsubscribe unsubscribe unwatch waitaof watch";

fn parse_sha(text: &[u8]) -> Option<Sha> {
    Sha::try_from(text).ok().map(|sha| sha.map(|digit| digit.to_ascii_lowercase()))
}

fn text_of<'v>(view: View<'v>, sha: &[u8]) -> Option<(Sha, &'v [u8])> {
    view.meter().charge(LOOKUP);
    parse_sha(sha).and_then(|sha| Some((sha, view.store.scripts.get(&sha)?)))
}

pub(crate) fn is_loaded(view: View, sha: &[u8]) -> bool {
    text_of(view, sha).is_some()
}

/// Checks a script, and keeps it unless this is a query.
fn admit(access: &mut Access, text: &[u8], keeps: bool) -> Result<Sha, Fault> {
    access.meter().charge(8 * text.len());
    let sha = htring_script::sha(text);
    if access.view().store.scripts.get(&sha).is_none() {
        access.meter().expect(256 * text.len());
        htring_script::check(text)?;
        if let (Access::Write(store), true) = (access, keeps) {
            check_overdraft(store, text.len() as u64)?;
            store.scripts.insert(&sha, text);
        }
    }
    Ok(sha)
}

pub(super) async fn load(access: &mut Access<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.bulk(admit(access, args[0], true)?);
    Ok(())
}

pub(super) async fn exists(view: View<'_>, shas: Args<'_>, out: &mut Out<'_>) -> Done {
    out.array(shas.len());
    for sha in shas.all {
        out.flag(is_loaded(view, sha));
        view.meter().pace(0).await;
    }
    Ok(())
}

pub(super) async fn flush(store: &mut Store, _: Args<'_>, out: &mut Out<'_>) -> Done {
    store.scripts = Default::default();
    store.request.changes += 1;
    out.ok();
    Ok(())
}

pub(super) async fn eval(access: &mut Access<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    const NO_SCRIPT: &str = "NOSCRIPT No matching script. Please use EVAL.";
    let has_text = matches!(args.op, Op::Eval | Op::EvalRo);
    if !has_text && args[0].len() != size_of::<Sha>() {
        return Err(NO_SCRIPT.into());
    }
    let count = usize::try_from(integer_arg(args[1])?)
        .map_err(|_| "ERR Number of keys can't be negative")?;
    let (keys, others) = args[2..]
        .split_at_checked(count)
        .ok_or("ERR Number of keys can't be greater than number of args")?;
    // The clone is cheap, and keeps the text while the script changes the store.
    let scripts = access.view().store.scripts.clone();
    let (sha, source) = match has_text {
        true => (admit(access, args[0], args.op.spec().writes())?, args[0]),
        false => {
            parse_sha(args[0]).and_then(|it| Some((it, scripts.get(&it)?))).ok_or(NO_SCRIPT)?
        }
    };
    let flags = htring_script::flags(source)?;
    let outer = access.scope();
    if flags.has_shebang && !flags.no_writes && !args.op.spec().writes() {
        return Err("ERR Can not execute a script with write flag using *_ro command.".into());
    } else if flags.has_shebang && !flags.no_writes && !flags.allow_oom && !access.has_room(1) {
        return Err(OUT_OF_MEMORY.into());
    }

    // An interpreter can be large, so no other may begin while this one waits for the disk.
    let reader = access.replace_reader(Reader::Query);
    let (seed, protocol) = (access.view().random(), out.protocol);
    let max_reply_bytes = out.ceiling.saturating_sub(out.bytes.len());
    let mut run = Run::new(Invocation {
        sha: &sha,
        source,
        keys,
        args: others,
        protocol,
        seed,
        max_reply_bytes,
    });
    let (changes, may_write) = (access.changes(), args.op.spec().writes() && !flags.no_writes);
    loop {
        match run.step() {
            Step::Pause => access.meter().expect(SLICE),
            Step::Done { reply, work } => {
                access.meter().expect(work as usize + reply.len());
                out.raw(reply);
                break;
            }
            Step::Call { command, protocol, reply } => {
                if flags.has_shebang || access.changes() != changes {
                    access.overdraw();
                }
                let (began, words) = (access.meter().total(), command.iter().collect::<Vec<_>>());
                let mut out = Out::new(reply, protocol, MAX_REPLY_BYTES);
                access.meter().charge(words.iter().map(|word| ARGUMENT + word.len()).sum());
                if let Err(fault) = call(access, &words, may_write, &mut out).await {
                    out.error(fault.text());
                }
                let work = access.meter().total().wrapping_sub(began) + out.bytes.len() - out.start;
                run.charge(work as u64);
            }
        }
        access.meter().pace(0).await;
    }
    access.restore(outer);
    access.replace_reader(reader);
    Ok(())
}

/// Runs a command that a script has called. `words` start with its name.
async fn call(
    access: &mut Access<'_>,
    words: &[&[u8]],
    may_write: bool,
    out: &mut Out<'_>,
) -> Done {
    const NOT_ALLOWED: &str = "ERR This Redis command is not allowed from script";
    const ARITY: &str = "ERR Wrong number of args calling Redis command from script";
    let (name, all) = words.split_first().expect("a call has a name");
    let Some(op) = CALLABLE.position(name).map(|at| CALLABLE.all()[at]) else {
        match all {
            [] if is(name, "ping") => out.status("PONG"),
            [text] if is(name, "ping") || is(name, "echo") => out.bulk(text),
            // The script's own writes are not yet acknowledged by anyone.
            [_, _] if is(name, "wait") => out.integer(0),
            _ if ["ping", "echo", "wait"].iter().any(|it| is(name, it)) => return Err(ARITY.into()),
            _ if OF_THE_PORT.split_whitespace().any(|it| is(name, it)) => {
                return Err(NOT_ALLOWED.into());
            }
            _ => return Err("ERR Unknown Redis command called from script".into()),
        }
        return Ok(());
    };
    let (spec, args, view) = (op.spec(), Args { op, all }, access.view());
    if !spec.takes(all.len()) {
        return Err(ARITY.into());
    } else if all.iter().map(|arg| arg.len()).sum::<usize>() > MAX_VALUE_BYTES {
        return Err("ERR a command holds at most 8 MiB".into());
    } else if spec.group == Group::Scripting {
        return Err(NOT_ALLOWED.into());
    } else if let Some(Err(error)) = view.rights.map(|it| it.check(op, all.len(), |at| all[at])) {
        return Err(error.into());
    } else if spec.writes() && !may_write {
        return Err("ERR Write commands are not allowed from read-only scripts.".into());
    } else if matches!(op, Op::Xread | Op::Xreadgroup) && Read::parse(args)?.block.is_some() {
        return Err(format!(
            "ERR {} command is not allowed with BLOCK option from scripts",
            spec.name
        )
        .into());
    } else if view.store.placement.is_some() {
        if spec.spans_shards {
            return Err("CROSSSLOT a script sees the keys of one shard only".into());
        }
        spec.keys.places(all.len(), |at| all[at]).try_for_each(|at| view.check_shard(all[at]))?;
    }
    if !access.has_room((spec.growth_bytes)(all)) {
        return Err(OUT_OF_MEMORY.into());
    }
    Box::pin(super::run(access, args, out)).await
}

//! Runs requests against the store.

use htring_core::Time;
use htring_core::blobs::Reader;

use crate::commands::{self, Access, Args, Fault, Out};
use crate::store::{Request, Seed, Store, View};
use crate::trie::WARM_KEYS;
use crate::warm::warm;
use crate::{Answer, Header, MAX_REPLY_BYTES, Op, Rights, transaction};

const MAX_REAP_PER_REQUEST: usize = 8192;
const REAP_PER_PAUSE: usize = 256;
/// The work of a command with no more arguments is bounded by the limits on values and replies.
const FEW_ARGS: usize = 8;
/// A request of no more bytes frees few dead keys.
const FEW_BYTES: usize = 32 << 10;

/// A client loses its replies if those of one request batch pass 64 MiB, and what a script will
/// answer is not known beforehand. So once an instance has answered this much, the requests that are
/// left must come again.
const INSTANCE_REPLY_BYTES: usize = 20 << 20;

/// Whether a request is a single command that never takes long, and so need not be able to pause.
pub(super) fn is_short(request: &[u8]) -> bool {
    let Some((_, mut commands)) = Header::split(request) else { return true };
    let Some((op, _)) = commands.skip(FEW_ARGS) else { return false };
    !op.spec().is_slow && commands.unread_bytes() == 0 && request.len() <= FEW_BYTES
}

pub(super) async fn apply(store: &mut Store, now: Time, request: &[u8], reply: &mut Vec<u8>) {
    store.clock_us = store.clock_us.max(now.as_micros());
    // The time rises with each instance, and a snapshot comes only between two.
    let answered = if store.answered.0 == now { store.answered.1 } else { 0 };
    if answered > INSTANCE_REPLY_BYTES && store.knows_all_commands {
        reply.resize(Answer::HEAD_BYTES, 0);
        return Answer::write_head(reply, 0, 1);
    }
    run(Access::Write(store), request, reply).await;
    store.answered = (now, answered + reply.len());
    // No key takes less than four bytes of a request to make, and few less than sixteen. So
    // however busy the shard is, dead keys go at about the rate that new ones come.
    let mut left = (request.len() / 16).min(MAX_REAP_PER_REQUEST);
    while left > 0 && store.reap(left.min(REAP_PER_PAUSE)) {
        left = left.saturating_sub(REAP_PER_PAUSE);
        store.meter.pace(0).await;
    }
    if store.has_events() {
        Box::pin(store.publish_events()).await;
    }
    store.channels.backlog().trim(store.clock_us);
}

pub(super) async fn query(store: &Store, now: Time, request: &[u8], reply: &mut Vec<u8>) {
    // A key may only be seen dead by a time that is in the log: the next leader's clock could
    // be behind this one's, and the key would come back.
    let last_safe_us = store.deadline_us().map_or(u64::MAX, |us| us - 1);
    let now_us = now.as_micros().min(last_safe_us).max(store.clock_us);
    let rights = Rights::of(request);
    let (reader, rights) = (Reader::FrozenQuery, rights.as_ref());
    let view = View { store, now_us, database: 0, reader, rights };
    run(Access::Read(view), request, reply).await;
}

/// Runs commands until the request ends, one is not understood or lacks its script, or the reply is
/// full.
async fn run(mut access: Access<'_>, request: &[u8], reply: &mut Vec<u8>) {
    access.meter().begin_slice();
    reply.resize(Answer::HEAD_BYTES, 0);
    let Some((header, mut commands)) = Header::split(request) else { return };
    // Until all replicas know the later commands, each must do just what the first release does.
    let knows_all = access.view().store.knows_all_commands;
    if !knows_all && (header.database != 0 || Rights::of(request).is_some()) {
        return;
    }
    if let Access::Write(store) = &mut access {
        store.seed.get_or_insert(Seed(header.seed));
        store.request = Request::new(header.memory_bytes, Rights::of(request));
    }
    access.select(header.database.into());
    let mut out =
        Out::new(reply, header.protocol, MAX_REPLY_BYTES.min(header.reply_bytes as usize));
    let (mut done, mut needs_bytes) = (0, 0);
    let mut args = Vec::new();
    while commands.unread_bytes() > 0 {
        if (done as usize).is_multiple_of(WARM_KEYS) {
            warm(access.view(), commands.clone());
        }
        let Some(op) = commands.next_paced(&mut args, access.meter()).await else { break };
        let lacks_script = op == Op::EvalLoaded && !commands::is_loaded(access.view(), args[0]);
        if lacks_script || !(knows_all || op.is_in_first_release()) {
            break;
        }

        // This and a transaction are boxed, so that not every request carries room for them.
        if let Some(rights) = access.view().rights
            && out.make_room(0).is_ok()
            && let Err(refusal) = Box::pin(rights.admit(op, &args, access.meter())).await
        {
            out.error(&refusal);
            done += 1;
            continue;
        }
        let result = match (out.make_room(0), op) {
            (Err(fault), _) => Err(fault),
            (_, Op::Transaction) => Box::pin(transaction::run(&mut access, &args, &mut out)).await,
            _ if !access.has_room((op.spec().growth_bytes)(&args)) => {
                Err(commands::OUT_OF_MEMORY.into())
            }
            // The commonest write skips the table, and so the cost of its futures. It has no events.
            (_, Op::Set)
                if let (Access::Write(store), &[key, value]) = (&mut access, &args[..])
                    && !store.channels.has_subscribers() =>
            {
                commands::plain_set(store, [key, value], &mut out);
                Ok(())
            }
            _ => commands::run(&mut access, Args { op, all: &args }, &mut out).await,
        };
        match result {
            Ok(()) => {}
            Err(Fault::NoRoom(bytes)) if bytes <= MAX_REPLY_BYTES => {
                needs_bytes = bytes.max(1) as u32;
                break;
            }
            Err(fault) => out.error(fault.text()),
        }
        done += 1;
    }
    Answer::write_head(reply, done, needs_bytes);
    if let Access::Write(store) = access
        && store.must_seal()
    {
        Box::pin(store.seal_largest()).await;
    }
}

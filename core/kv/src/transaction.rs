//! EXEC: several commands as one, if no watched key has changed.
//!
//! Nothing can be undone, so whatever could stop a transaction half-way is checked first. What a
//! command on a collection or a script will need cannot be known. A transaction with one may
//! therefore pass the request's room for replies, and overdraw the memory.

use crate::commands::{self, Access, Args, Done, Fault, Lengthens, Out, STRING_FRAME_BYTES};
use crate::meter::Meter;
use crate::store::{DATABASES, View};
use crate::{Commands, MAX_REPLY_BYTES, Op};

/// The most commands that one EXEC runs.
pub const MAX_TRANSACTION_COMMANDS: usize = 100_000;
/// Room for a number, a status or a usual error.
const SHORT_REPLY_BYTES: usize = 64;

pub(super) async fn run(access: &mut Access<'_>, args: &[&[u8]], out: &mut Out<'_>) -> Done {
    const MALFORMED: &str = "ERR malformed transaction";
    let (body, (watches, [])) = (Commands::new(args[0]), args[1..].as_chunks()) else {
        return Err(MALFORMED.into());
    };
    let needs = Needs::of(body.clone(), access.meter()).await.ok_or(MALFORMED)?;
    let view = access.view();
    if needs.is_open_ended && !view.store.knows_all_commands {
        // It is as long as the first release's answer, which decides what else fits the reply.
        return Err("ERR needs feature level 2".into());
    }
    for [key, stamp] in watches {
        let (stamp, database) = match stamp.split_first_chunk().ok_or(MALFORMED)? {
            (stamp, []) => (stamp, view.database),
            (stamp, &[other]) if view.store.knows_all_commands => {
                (stamp, usize::from(other) % DATABASES)
            }
            _ => return Err(MALFORMED.into()),
        };
        if (View { database, ..view }).has_changed(key, u64::from_le_bytes(*stamp)) {
            out.null_array();
            return Ok(());
        }
        access.meter().pace(0).await;
    }
    if !access.has_room(needs.growth_bytes) {
        let cause = commands::OUT_OF_MEMORY;
        return Err(format!("EXECABORT Transaction discarded because of: {cause}").into());
    }
    let mut reply_bytes = needs.commands * SHORT_REPLY_BYTES + needs.fixed_reply_bytes;
    if needs.values > 0 {
        let longest = longest_value(access.view(), body.clone()).await;
        let each = longest.saturating_add(STRING_FRAME_BYTES);
        reply_bytes = reply_bytes.saturating_add(needs.values.saturating_mul(each));
    }
    out.make_room(reply_bytes.min(MAX_REPLY_BYTES))?;

    let (outer, limit, start, changes) =
        (access.scope(), out.limit, out.bytes.len(), access.changes());
    if needs.is_open_ended {
        out.limit = out.ceiling;
    }
    out.array(needs.commands);
    let (mut body, mut args) = (body, Vec::new());
    while let Some(op) = body.next_paced(&mut args, access.meter()).await {
        if let Err(fault) = commands::run(access, Args { op, all: &args }, out).await {
            out.error(Fault::text(&fault));
        }
        if access.changes() != changes {
            access.overdraw();
        }
    }
    access.restore(outer);
    (out.limit, out.start) = (limit, start);
    match needs.is_open_ended && access.changes() == changes {
        true => out.confirm().inspect_err(|_| out.bytes.truncate(start)),
        false => Ok(()),
    }
}

/// Upper bounds for the commands of a transaction.
#[derive(Default)]
struct Needs {
    commands: usize,
    growth_bytes: u64,
    /// How many values the replies hold.
    values: usize,
    fixed_reply_bytes: usize,
    /// It has a command that came after the first release, which these bounds do not cover.
    is_open_ended: bool,
}

impl Needs {
    async fn of(mut body: Commands<'_>, meter: &Meter) -> Option<Needs> {
        let (mut needs, mut args) = (Needs::default(), Vec::new());
        while let Some(op) = body.next_paced(&mut args, meter).await {
            if matches!(op, Op::Transaction | Op::Stamp) {
                return None;
            }
            let reply = (op.spec().reply)(&args);
            needs.commands += 1;
            needs.is_open_ended |= !op.is_in_first_release();
            needs.growth_bytes += (op.spec().growth_bytes)(&args);
            needs.values += reply.values;
            needs.fixed_reply_bytes += reply.bytes;
        }
        (body.unread_bytes() == 0 && needs.commands <= MAX_TRANSACTION_COMMANDS).then_some(needs)
    }
}

/// No key that the transaction names has a longer value at any point of it.
async fn longest_value(view: View<'_>, mut body: Commands<'_>) -> usize {
    let (mut longest, mut appended, mut args) = (SHORT_REPLY_BYTES, 0, Vec::new());
    while let Some(op) = body.next_paced(&mut args, view.meter()).await {
        for at in op.spec().keys.places(args.len(), |at| args[at]) {
            longest = longest.max(view.get(args[at]).map_or(0, |entry| entry.value().len()));
            view.meter().pace(0).await;
        }
        longest = args.iter().map(|arg| arg.len()).fold(longest, usize::max);
        match (op.spec().lengthens)(&args) {
            Lengthens::By(bytes) => appended += bytes,
            Lengthens::To(bytes) => longest = longest.max(bytes),
        }
    }
    longest + appended
}

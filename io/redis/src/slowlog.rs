//! SLOWLOG. The time of an entry is that of a whole request, with its way through the cluster.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime};

use htring_kv::{Commands, Op};
use htring_resp::{Args, Protocol, Writer, integer};

use crate::batch::Batch;
use crate::profile::Profile;
use crate::session::{Outcome, Session};
use crate::table;

const MAX_ARGS: usize = 31;
const MAX_ARG_BYTES: usize = 128;
pub(super) const MAX_LEN: i64 = 10_000;

pub(super) struct Slowlog {
    /// Negative for none.
    pub(super) threshold_us: Cell<i64>,
    pub(super) max_len: Cell<i64>,
    /// Each as its part of a reply, which is the same in both protocols. The latest is first.
    entries: RefCell<VecDeque<Vec<u8>>>,
    next_id: Cell<u64>,
    /// When it last noted a pipeline.
    pipeline_at: Cell<Option<Instant>>,
}

impl Default for Slowlog {
    fn default() -> Self {
        let (entries, next_id, pipeline_at) = Default::default();
        Slowlog {
            threshold_us: Cell::new(10_000),
            max_len: Cell::new(128),
            entries,
            next_id,
            pipeline_at,
        }
    }
}

fn shortened(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(MAX_ARG_BYTES) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}

impl Slowlog {
    /// Of a pipeline it keeps the command that is most likely to blame.
    pub(super) fn offer(&self, time: Duration, commands: &[u8], profile: &Profile) {
        let threshold = u64::try_from(self.threshold_us.get()).map(Duration::from_micros);
        let Some(threshold) = threshold.ok().filter(|&threshold| time >= threshold) else { return };
        // Under overload every pipeline is slow, and reading them all again would add to that.
        let is_recent = self.pipeline_at.get().is_some_and(|at| at.elapsed() < threshold);
        let (mut commands, mut args, mut count) = (Commands::new(commands), Vec::new(), 0);
        let mut chosen: Option<(Op, &str, Vec<&[u8]>)> = None;
        while let Some(op) = commands.next(&mut args) {
            let Some(name) = table::name_of(op) else { continue };
            count += 1;
            if count > 1 && is_recent {
                return;
            }
            if chosen.as_ref().is_none_or(|(first, ..)| op.spec().is_slow && !first.spec().is_slow)
            {
                chosen =
                    Some((op, name, if op == Op::Transaction { Vec::new() } else { args.clone() }));
            }
        }
        let Some((_, name, args)) = chosen else { return };
        if count > 1 {
            self.pipeline_at.set(Some(Instant::now()));
        }
        let mut words = vec![name.as_bytes().to_vec()];
        words.extend(args.iter().take(MAX_ARGS).map(|arg| shortened(arg)));
        words.extend(
            (args.len() > MAX_ARGS)
                .then(|| format!("... ({} more arguments)", args.len() - MAX_ARGS).into()),
        );
        words
            .extend((count > 1).then(|| format!("... (in a pipeline of {count} commands)").into()));

        let mut entry = Vec::new();
        let mut out = Writer { bytes: &mut entry, protocol: Protocol::Resp2 };
        out.array(6);
        out.integer(self.next_id.replace(self.next_id.get() + 1));
        out.integer(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
        out.integer(time.as_micros());
        out.array(words.len());
        words.iter().for_each(|word| out.bulk(word));
        out.bulks(&[&profile.address.to_string(), &profile.name.borrow()]);
        let mut entries = self.entries.borrow_mut();
        entries.push_front(entry);
        entries.truncate(self.max_len.get() as usize);
    }
}

pub(super) fn slowlog(
    session: &mut Session,
    args: &[&[u8]],
    out: &mut Writer,
) -> Result<(), String> {
    let entries = session.shared.slowlog.entries.borrow();
    match table::subcommand("slowlog", args)? {
        "len" => out.integer(entries.len()),
        "get" => {
            let count =
                args.get(1).map_or(Some(10), |text| integer(text)).filter(|&count| count >= -1);
            let count = count.ok_or("ERR count should be greater than or equal to -1")?;
            let shown = entries.iter().take(usize::try_from(count).unwrap_or(usize::MAX));
            out.array(shown.len());
            shown.for_each(|entry| out.raw(entry));
        }
        _ => table::help("slowlog", out),
    }
    Ok(())
}

pub(super) fn reset(session: &mut Session, _: Args, batch: &mut Batch) -> Outcome {
    session.shared.slowlog.entries.take();
    session.reply(b"+OK\r\n", batch)
}

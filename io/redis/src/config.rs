//! CONFIG. Most settings are the cluster file's, and can only be read here.

use std::iter;

use htring_kv::{DATABASES, Op, Overview, matches};
use htring_resp::{Args, Writer, integer, printable, wrong_arity};

use crate::batch::{self, Batch, Target};
use crate::calls::on_every_shard;
use crate::port::Shared;
use crate::runner::{Route, Runner};
use crate::session::{Call, Outcome, Session, is};
use crate::{info, slowlog, table};

/// These are matched in one go, on the shard's thread.
const MAX_PATTERNS_BYTES: usize = 1024;

fn settings(shared: &Shared) -> Vec<(&'static str, String)> {
    vec![
        ("appendonly", "yes".to_owned()),
        ("cluster-enabled", if shared.is_cluster() { "yes" } else { "no" }.to_owned()),
        ("databases", if shared.is_cluster() { 1 } else { DATABASES }.to_string()),
        ("maxclients", shared.config().max_clients().to_string()),
        ("maxmemory", info::max_memory_bytes(shared).to_string()),
        ("maxmemory-policy", "noeviction".to_owned()),
        ("notify-keyspace-events", shared.event_classes.borrow().clone()),
        ("port", shared.address.port().to_string()),
        ("proto-max-bulk-len", htring_io::MAX_REQUEST_BYTES.to_string()),
        ("save", String::new()),
        ("slowlog-log-slower-than", shared.slowlog.threshold_us.get().to_string()),
        ("slowlog-max-len", shared.slowlog.max_len.get().to_string()),
        ("timeout", "0".to_owned()),
    ]
}

pub(super) fn config(
    session: &mut Session,
    args: &[&[u8]],
    out: &mut Writer,
) -> Result<(), String> {
    if table::subcommand("config", args)? == "help" {
        table::help("config", out);
        return Ok(());
    }
    if args[1..].iter().map(|pattern| pattern.len().max(1)).sum::<usize>() > MAX_PATTERNS_BYTES {
        return Err(format!("ERR the patterns hold at most {MAX_PATTERNS_BYTES} bytes together"));
    }
    let patterns: Vec<_> = args[1..].iter().map(|pattern| pattern.to_ascii_lowercase()).collect();
    let mut settings = settings(session.shared);
    settings.retain(|(name, _)| patterns.iter().any(|pattern| matches(pattern, name.as_bytes())));
    out.map(settings.len());
    settings.iter().for_each(|(name, value)| out.bulks(&[name, value]));
    Ok(())
}

/// What CONFIG SET asks for.
#[derive(Default)]
pub(super) struct Change {
    event_classes: Option<Vec<u8>>,
    slowlog_threshold_us: Option<i64>,
    slowlog_len: Option<i64>,
}

pub(super) fn act(session: &mut Session, args: Args, batch: &mut Batch) -> Outcome {
    let (args, settings, mut change) = (args.to_vec(), settings(session.shared), Change::default());
    if is(args[0], "resetstat") {
        session.shared.stats.reset();
        return session.reply(b"+OK\r\n", batch);
    }
    let (pairs, []) = args[1..].as_chunks() else { return Err(wrong_arity("config|set")) };
    for [name, value] in pairs {
        let (name, current) =
            settings.iter().find(|(known, _)| is(name, known)).ok_or_else(|| {
                format!(
                    "ERR Unknown option or number of arguments for CONFIG SET - '{}'",
                    printable(name)
                )
            })?;
        let failed = |cause: &str| {
            format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}")
        };
        let number = |least, most| {
            let number = integer(value).filter(|number| (least..=most).contains(number));
            number.ok_or_else(|| {
                failed(&format!("argument must be between {least} and {most} inclusive"))
            })
        };
        match *name {
            "notify-keyspace-events" => {
                change.event_classes = Some(value[..value.len().min(1024)].to_vec())
            }
            "slowlog-log-slower-than" => change.slowlog_threshold_us = Some(number(-1, i64::MAX)?),
            "slowlog-max-len" => change.slowlog_len = Some(number(0, slowlog::MAX_LEN)?),
            _ if is(value, current) => {}
            _ => return Err(failed("it is fixed, or set in the cluster file")),
        }
    }
    Ok(Some(Call::Configure(change)))
}

impl Change {
    pub(super) async fn make(self, runner: &mut Runner<'_>) -> Result<(), String> {
        let (shared, target) = (runner.shared, Target::of(runner.shared.shard.shard()));
        if let Some(letters) = self.event_classes {
            let request = batch::request(Op::SetEvents, iter::once(&letters[..]));
            on_every_shard(runner, target, Op::SetEvents, request).await?;
            let answer = runner
                .ask(target, Route::Local, &mut batch::request(Op::Overview, iter::empty()))
                .await;
            if let Some(overview) = answer.ok().and_then(|answer| Overview::parse(&answer)) {
                shared.event_classes.replace(overview.event_classes);
            }
        }
        self.slowlog_threshold_us.into_iter().for_each(|us| shared.slowlog.threshold_us.set(us));
        self.slowlog_len.into_iter().for_each(|len| shared.slowlog.max_len.set(len));
        Ok(())
    }
}

//! `htring import`.
//!
//! The dump is read twice. The `survey` writes nothing, and finds the `problems`. Then `load` sends
//! the same commands to the store.

mod load;
mod problems;
mod survey;

use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use htring_core::membership::Level;
use htring_core::text::quoted;
use htring_rdb::{Sink, Summary};

use self::load::Load;
use self::survey::Survey;
use super::store::Store;
use crate::cli::connect::ClusterArgs;
use crate::cli::exit::usage;
use crate::cli::output::{self, say};
use crate::cli::{interrupt, units};

const READ_BYTES: usize = 256 << 10;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The dump: an RDB file of Redis 6 to 8, or of Valkey
    file: PathBuf,
    /// Check the dump and the store, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Import the rest of a dump that has things which cannot be taken
    #[arg(long)]
    skip_unsupported: bool,
    /// Import into databases that are not empty, and delete each of the dump's keys first
    #[arg(long)]
    replace: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

/// It stays open, so a server that saves a new dump under the same name changes nothing.
struct Dump {
    file: File,
    size_bytes: u64,
}

impl Dump {
    fn open(path: &Path) -> Result<Self> {
        let unreadable = |why: &dyn std::fmt::Display| {
            usage(format_args!("cannot read {}: {why}", quoted(path)))
        };
        // Before it is opened, since that would wait for the writer of a pipe.
        let about = path.metadata().map_err(|error| unreadable(&error))?;
        if !about.is_file() {
            return Err(unreadable(&"a dump is read twice, so it must be an ordinary file"));
        }
        let file = File::open(path).map_err(|error| unreadable(&error))?;
        Ok(Self { file, size_bytes: about.len() })
    }

    fn read(&self, doing: &str, sink: &mut impl Sink<Error = anyhow::Error>) -> Result<Summary> {
        (&self.file).rewind()?;
        let bar = output::progress(doing, Some(self.size_bytes));
        htring_rdb::read(BufReader::with_capacity(READ_BYTES, bar.wrap_read(&self.file)), sink)
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let began = Instant::now();
    let dump = Dump::open(&args.file)?;
    let store = Store::connect(&args.cluster, true)?;
    // Unlike a status, a query waits for its shard to have a leader.
    store.usage(0..store.client.shards())?;
    store.require(Level::DATA_TYPES, "an import")?;
    interrupt::catch()?;

    let mut survey = Survey::new(&store)?;
    let summary = dump.read("checking", &mut survey);
    let summary =
        summary.with_context(|| format!("nothing was written: {}", quoted(&args.file)))?;
    survey.finish(&summary, args.replace)?;
    if !args.json && !survey.problems.is_empty() {
        // A closed pipe must not pass for success while the work is still to be done.
        _ = say!("{}\n", survey.problems.table());
    }

    let verdict = judge(args, &store, &survey);
    let writes = verdict.is_ok() && !args.dry_run;
    if writes {
        load(&dump, &summary, Load::new(&store, &survey, args.replace))
            .context("the import stopped part-way, and --replace repeats it safely")?;
    }
    let printed = if args.json {
        say!("{}", json(&survey, &summary, writes, began))
    } else if verdict.is_ok() {
        say!("{}", sentence(&survey, writes, began))
    } else {
        Ok(())
    };
    verdict.context("nothing was written").and(printed)
}

/// Whether the import may go ahead.
fn judge(args: &Args, store: &Store, survey: &Survey) -> Result<()> {
    ensure!(
        survey.problems.is_empty() || args.skip_unsupported,
        "not all of the dump can be taken; --skip-unsupported imports the rest"
    );
    let usage = store.usage(0..store.client.shards())?;
    for &database in &survey.databases {
        let [keys, _expiring] = usage.databases[usize::from(database)];
        ensure!(
            keys == 0 || args.replace,
            "database {database} already holds {}; --replace overwrites those that the dump has",
            units::counted(keys, "key")
        );
    }
    Ok(())
}

fn load(dump: &Dump, surveyed: &Summary, mut load: Load) -> Result<()> {
    let loaded = dump.read("importing", &mut load)?;
    load.finish()?;
    ensure!(loaded == *surveyed, "the file changed while it was read");
    Ok(())
}

fn sentence(survey: &Survey, has_written: bool, began: Instant) -> String {
    let keys = units::counted(survey.keys, "key");
    let mut sentence = match has_written {
        true => format!("imported {keys} in {}", units::duration(began.elapsed())),
        false => {
            let memory = units::bytes(survey.memory_bytes());
            format!("would import {keys}, which need at least {memory}")
        }
    };
    let skipped = [(survey.expired_keys, "expired"), (survey.unsupported_keys, "unsupported")];
    let skipped = skipped.iter().filter(|(keys, _)| *keys > 0);
    let skipped = skipped.map(|(keys, why)| format!("{} {why}", units::count(*keys)));
    let skipped = units::list(skipped, " and ");
    if !skipped.is_empty() {
        sentence += &format!("; skipped {skipped}");
    }
    sentence
}

fn json(survey: &Survey, dump: &Summary, has_written: bool, began: Instant) -> serde_json::Value {
    serde_json::json!({
        "imported": has_written,
        "rdb_version": dump.version,
        "keys": survey.keys,
        "expired_keys": survey.expired_keys,
        "unsupported_keys": survey.unsupported_keys,
        "databases": survey.databases,
        "memory_bytes": survey.memory_bytes(),
        "seconds": began.elapsed().as_secs_f64(),
        "problems": survey.problems,
    })
}

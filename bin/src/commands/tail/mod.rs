//! `htring tail`, of the `log`, of a `stream`, or as a consumer in a stream's `group`.

mod format;
mod group;
mod log;
mod start;
mod stream;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Result, bail};
use rustix::event::{PollFd, PollFlags};

use self::start::StartArgs;
use super::store::StreamArgs;
use crate::cli::connect::ClusterArgs;
use crate::cli::units;

const BUFFER_BYTES: usize = 256 << 10;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    start: StartArgs,
    /// Wait for new records at the end
    #[arg(long, short)]
    follow: bool,
    /// Read this shard alone [default: all, in merged order]
    #[arg(long, value_name = "N")]
    shard: Option<u32>,
    /// Stop after this many records
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Print each record as a JSON object, with its position and time
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    stream: StreamArgs,
    /// Print this field of each entry [default: its only field]
    #[arg(long, value_name = "NAME", requires = "stream", conflicts_with = "json")]
    field: Option<OsString>,
    /// Share the entries with this group's other consumers, and acknowledge each once it is written
    #[arg(long, value_name = "NAME", requires = "stream")]
    group: Option<OsString>,
    /// This consumer's name; after a crash it gets its pending entries back at once [default: a new
    /// one]
    #[arg(long, value_name = "NAME", requires = "group")]
    consumer: Option<OsString>,
    /// Take over the entries that a consumer has left pending for this long [default: 30s]
    #[arg(long, value_name = "TIME", requires = "group", value_parser = units::parse_duration)]
    claim_after: Option<Duration>,
    #[command(flatten)]
    cluster: ClusterArgs,
}

impl Args {
    /// `--last` bounds it too, since more may arrive while the start is being found.
    fn most_records(&self) -> u64 {
        let last = self.start.last.filter(|_| !self.follow);
        self.count.into_iter().chain(last).min().unwrap_or(u64::MAX)
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let Some(stream) = args.stream.connect(&args.cluster)? else { return log::print(args) };
    match stream::outlast(args, || stream.exists())? {
        true => {}
        false if args.follow => tracing::info!("there is no {stream} yet; waiting for it"),
        false => bail!("there is no {stream}"),
    }
    match &args.group {
        Some(group) => group::consume(args, &stream, group),
        None => stream::print(args, &stream),
    }
}

/// Standard output without its own buffer, which would look for line ends and write at each.
fn stdout() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// Standard output, for a reader that has nothing to finish when nobody listens any more.
fn buffered_stdout(follow: bool) -> io::Result<BufWriter<File>> {
    if follow {
        std::thread::spawn(exit_when_reader_leaves);
    }
    Ok(BufWriter::with_capacity(BUFFER_BYTES, stdout()?))
}

/// On an idle log there is no write to fail, and `tail --follow | head` would never end.
fn exit_when_reader_leaves() {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    if rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, None)).is_ok() {
        std::process::exit(0);
    }
}

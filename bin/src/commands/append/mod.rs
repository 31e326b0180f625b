//! `htring append`.

mod log;
mod stream;

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use htring_core::text::quoted;
use indicatif::ProgressBar;
use rustix::event::{PollFd, PollFlags, Timespec};

use self::log::LogWriter;
use self::stream::StreamWriter;
use super::store::StreamArgs;
use crate::cli::connect::ClusterArgs;
use crate::cli::exit::usage;
use crate::cli::interrupt;
use crate::cli::lines::Lines;
use crate::cli::output::{self, say};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The file to read [default: standard input]
    file: Option<PathBuf>,
    /// The shard to append to
    #[arg(long, value_name = "N", default_value_t = 0)]
    shard: u32,
    #[command(flatten)]
    stream: StreamArgs,
    /// The field of the stream's entry that holds the line [default: data]
    #[arg(long, value_name = "NAME", requires = "stream")]
    field: Option<OsString>,
    /// Take the bytes as they are, even if they look like UTF-16 or UTF-32 text
    #[arg(long)]
    binary: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
}

/// Where the lines go. It stops at a failure, so those that arrive are a prefix of the input.
trait Writer {
    fn push(&mut self, line: &[u8]) -> Result<()>;

    /// Sends on what it has, and counts what has finished. With `wait`, until nothing is left.
    fn advance(&mut self, wait: bool);

    fn tally(&mut self) -> &mut Tally;

    /// What was appended where, once all is durable.
    fn summary(&self) -> String;
}

/// What has become of the lines so far.
#[derive(Default)]
struct Tally {
    durable: u64,
    unknown: u64,
    failure: Option<anyhow::Error>,
}

impl Tally {
    fn fail(&mut self, lines: u64, error: anyhow::Error) {
        if error.downcast_ref().is_some_and(htring_io::Error::is_unknown) {
            self.unknown += lines;
        }
        self.failure.get_or_insert(error);
    }

    fn describe_failure(&self) -> String {
        let operation = if self.durable == 1 { "line is" } else { "lines are" };
        // Without separators, since a script may resume from these numbers.
        match self.unknown {
            0 => format!("{} {operation} durable, and no later one was appended", self.durable),
            unknown => format!(
                "{} {operation} durable, the next {unknown} may be, and no later one was appended",
                self.durable
            ),
        }
    }
}

/// Opens the file, or standard input for `-` or none.
pub(crate) fn open(path: Option<&Path>) -> Result<File> {
    let (name, file) = match path.filter(|path| *path != Path::new("-")) {
        Some(path) => (quoted(path), File::open(path)),
        None => {
            let input = std::io::stdin().as_fd().try_clone_to_owned();
            ("standard input".to_owned(), input.map(File::from))
        }
    };
    let file = file.map_err(|error| usage(format_args!("cannot read {name}: {error}")))?;
    if file.metadata().is_ok_and(|about| about.is_dir()) {
        return Err(usage(format_args!("cannot read {name}: it is a directory")));
    }
    Ok(file)
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let input = open(args.file.as_deref())?;
    let mut writer: Box<dyn Writer> = match args.stream.connect(&args.cluster)? {
        Some(stream) => Box::new(StreamWriter::new(stream, args.field.clone())?),
        None => Box::new(LogWriter::connect(&args.cluster, args.shard)?),
    };
    interrupt::catch()?;

    let size_bytes = input.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
    let typed = std::io::IsTerminal::is_terminal(&input);
    let bar = if typed { ProgressBar::hidden() } else { output::progress("appending", size_bytes) };
    let sent = send(Lines::new(input).binary(args.binary), &mut *writer, &bar);
    writer.advance(true);
    drop(bar);

    let tally = writer.tally();
    tally.failure.take().map_or(sent, Err).with_context(|| tally.describe_failure())?;
    say!("{}", writer.summary())
}

/// Sends lines until the input ends or one of them has failed.
fn send(mut lines: Lines<File>, writer: &mut dyn Writer, bar: &ProgressBar) -> Result<()> {
    while writer.tally().failure.is_none() {
        // A quiet pipe must hide neither a failure nor a signal. Ctrl-C also ends the pipe's
        // writer, whose last line is then cut short, so the signal is looked for last.
        let more = !is_readable(lines.input()) || lines.fill()?;
        interrupt::check()?;
        if !more {
            break;
        }
        let mut bytes = 0;
        while let Some(line) = lines.next_buffered() {
            bytes += line.len() as u64 + 1;
            writer.push(line)?;
        }
        bar.inc(bytes);
        writer.advance(false);
    }
    Ok(())
}

fn is_readable(input: &File) -> bool {
    let timeout = Timespec::try_from(interrupt::POLL).ok();
    let ready = rustix::event::poll(&mut [PollFd::new(input, PollFlags::IN)], timeout.as_ref());
    !matches!(ready, Ok(0) | Err(rustix::io::Errno::INTR))
}

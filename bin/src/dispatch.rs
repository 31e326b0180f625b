//! The commands, and which module runs each.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::bench;
use crate::cli::{exit, logging, output};
use crate::commands::{
    append, backup, clock, doctor, import, init, inspect, leader, member, serve, status, tail,
};
use crate::local::{demo, dev, netns};

/// A durable replicated log and key-value store, built on HT-Ring Paxos
#[derive(Debug, Parser)]
#[command(name = "htring", version)]
#[command(after_help = "Start with `htring demo`, or `htring dev` for a cluster to play with.\n\
                        Exit status: 0 done, 1 failed, 2 wrong usage or configuration.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Args,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Replicate a file over three nodes, kill the leader part-way, and compare the replicas
    Demo(demo::Args),
    /// Run a cluster on 127.0.0.1 until Ctrl-C
    Dev(dev::Args),
    /// Write all that a secured cluster needs on some hosts, and print the commands that install it
    Init(init::Args),
    /// Run one node; SIGTERM hands leadership over and stops it
    Serve(serve::Args),
    /// Append each line of a file or of standard input to the log or to a stream
    Append(append::Args),
    /// Print the log's records or a stream's entries, one a line
    Tail(tail::Args),
    /// Show every node and shard
    Status(status::Args),
    /// Change which nodes vote
    #[command(subcommand)]
    Member(member::Command),
    /// Move the leadership of every shard to one node, as before maintenance on the others
    Leader(leader::Args),
    /// Repair the cluster's time
    #[command(subcommand)]
    Clock(clock::Command),
    /// Copy the state and the retained log of a running cluster, or of a stopped node
    Backup(backup::BackupArgs),
    /// Make a new cluster's data directory from a backup
    Restore(backup::RestoreArgs),
    /// Load a dump of Redis or Valkey into the key-value store
    Import(import::Args),
    /// Verify and describe a stopped node's data directory, or a backup
    Inspect(inspect::Args),
    /// Check this host, and with a cluster file its LANs
    Doctor(doctor::Args),
    /// Measure this disk or a cluster
    #[command(subcommand)]
    Bench(bench::Command),
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
    #[command(name = netns::REHEARSAL, hide = true)]
    Rehearsal,
}

impl Command {
    fn run(self) -> Result<()> {
        match self {
            Self::Demo(args) => demo::run(&args),
            Self::Dev(args) => dev::run(&args),
            Self::Init(args) => init::run(&args),
            Self::Serve(args) => serve::run(&args),
            Self::Append(args) => append::run(&args),
            Self::Tail(args) => tail::run(&args),
            Self::Status(args) => status::run(&args),
            Self::Member(command) => member::run(&command),
            Self::Leader(args) => leader::run(&args),
            Self::Clock(command) => clock::run(&command),
            Self::Backup(args) => backup::backup(&args),
            Self::Restore(args) => backup::restore(&args),
            Self::Import(args) => import::run(&args),
            Self::Inspect(args) => inspect::run(&args),
            Self::Doctor(args) => doctor::run(&args),
            Self::Bench(command) => bench::run(&command),
            Self::Completions { shell } => completions(shell),
            Self::Rehearsal => Ok(netns::enter_for_good()?),
        }
    }
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let all = Cli::command();
    // The generator would offer hidden commands too, and panics on a closed pipe.
    let mut shown = clap::Command::new("htring")
        .version(env!("CARGO_PKG_VERSION"))
        .args(all.get_arguments().cloned())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()).cloned());
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut shown, "htring", &mut script);
    output::written(std::io::stdout().write_all(&script))
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(&cli.logging);
    let status = exit::report(cli.command.run(), cli.logging.is_json());
    _ = crate::cli::log_queue::Stderr.flush();
    status
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_and_flag_has_help_and_none_clashes() {
        fn check(command: &clap::Command) {
            assert!(command.get_about().is_some(), "{command}");
            for arg in command.get_arguments().filter(|arg| !arg.is_hide_set()) {
                assert!(arg.get_help().is_some(), "{command} {}", arg.get_id());
            }
            command.get_subcommands().filter(|command| !command.is_hide_set()).for_each(check);
        }
        Cli::command().debug_assert();
        check(&Cli::command());
    }
}

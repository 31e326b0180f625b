//! One run of a script.
//!
//! A new interpreter costs as much as hundreds of small scripts, so each thread keeps a warm one.
//! But the heap of that one depends on what it ran before, which differs between replicas. So it
//! never collects during a script, and never decides that memory has run out. A script that needs
//! more than a little starts again in a fresh interpreter, which is the same everywhere, and gets
//! the replies that it has already had from the journal. Whatever finishes warm is too small to
//! meet a collection or the limit when fresh, so both give the same result.

use std::cell::{Cell, RefCell};
use std::mem::take;

use htring_resp::Protocol;

use crate::Sha;
use crate::exchange::{Command, Event, Exchange, Job};
use crate::journal::Journal;
use crate::meter::Tier;
use crate::vm::Vm;

thread_local! {
    /// The warm interpreter and its size, unless a run has it.
    static IDLE: RefCell<Option<(Vm, usize)>> = const { RefCell::new(None) };
    static SPARE_BUFFERS: Cell<Option<(Exchange, Journal)>> = const { Cell::new(None) };
}

/// The heap of this thread's idle interpreter, or 0 if there is none.
pub fn memory_bytes() -> usize {
    IDLE.with_borrow(|idle| idle.as_ref().map_or(0, |&(_, bytes)| bytes))
}

/// Everything that a run depends on, besides the replies to its commands.
#[derive(Clone, Copy, Debug)]
pub struct Invocation<'a> {
    /// It must be the [`sha`](crate::sha) of `source`, since compiled scripts are cached by it.
    pub sha: &'a Sha,
    /// The script, with its shebang if it has one.
    pub source: &'a [u8],
    /// The script's `KEYS`.
    pub keys: &'a [&'a [u8]],
    /// The script's `ARGV`.
    pub args: &'a [&'a [u8]],
    /// The protocol of the final reply.
    pub protocol: Protocol,
    /// The seed of `math.random`.
    pub seed: u64,
    /// A longer final reply becomes an error.
    pub max_reply_bytes: usize,
}

/// What a run needs next. Only the calls and the reply are the same on every replica: the pauses
/// and `work` also cover compiling and tidying.
pub enum Step<'r> {
    /// Run this command, and then step again.
    Call {
        /// It is never empty.
        command: Command<'r>,
        /// The protocol that the script chose with `redis.setresp`.
        protocol: Protocol,
        /// Append exactly one reply, which may be an error.
        reply: &'r mut Vec<u8>,
    },
    /// About a millisecond has been used. Let other work run, and then step again.
    Pause,
    /// The script has ended.
    Done {
        /// Its result or its error, as RESP.
        reply: &'r [u8],
        /// The work done since the last pause, including what was charged.
        work: u64,
    },
}

/// A script in progress. It can be dropped at any point, and interleaved with other runs.
pub struct Run<'a> {
    invocation: Invocation<'a>,
    tier: Tier,
    vm: Option<Vm>,
    exchange: Exchange,
    journal: Journal,
}

impl<'a> Run<'a> {
    /// Nothing runs until the first step.
    pub fn new(invocation: Invocation<'a>) -> Self {
        let (exchange, mut journal) = SPARE_BUFFERS.take().unwrap_or_default();
        journal.clear();
        let exchange = Exchange { event: Event::Idle, ..exchange };
        Run { invocation, tier: Tier::Warm, vm: None, exchange, journal }
    }

    /// Runs the script until it needs its caller.
    pub fn step(&mut self) -> Step<'_> {
        match self.exchange.event {
            Event::Idle => self.start(),
            Event::Call(_) if self.tier == Tier::Warm => {
                self.journal.record(&self.exchange.reply, self.exchange.work);
                if self.journal.is_full() {
                    return self.restart();
                }
            }
            Event::Done { .. } => return self.done(),
            _ => {}
        }
        loop {
            let vm = self.vm.as_mut().expect("a run in progress has an interpreter");
            self.exchange = vm.resume(take(&mut self.exchange));
            match self.exchange.event {
                Event::Uncached => self.exchange.source = self.invocation.source.to_vec(),
                Event::Call(protocol) => {
                    if self.tier == Tier::Fresh && self.replay() {
                        continue;
                    }
                    let Exchange { strings, reply, .. } = &mut self.exchange;
                    return Step::Call { command: Command(strings), protocol, reply };
                }
                Event::Pause => return Step::Pause,
                Event::Outgrown => return self.restart(),
                Event::Done { reusable_bytes } => {
                    if let Some(idle) = self.vm.take().zip(reusable_bytes) {
                        IDLE.set(Some(idle));
                    }
                    return self.done();
                }
                Event::Idle => unreachable!("an interpreter says why it stopped"),
            }
        }
    }

    /// Counts the work of the command that was just run against the script's budget. It must be
    /// the same on every replica. About 2^21 units are a millisecond.
    pub fn charge(&mut self, work: u64) {
        if matches!(self.exchange.event, Event::Call(_)) {
            self.exchange.work = self.exchange.work.saturating_add(work);
        }
    }

    fn start(&mut self) {
        let Invocation { sha, keys, args, protocol, seed, max_reply_bytes, .. } = self.invocation;
        let job = Job { sha: *sha, keys: keys.len(), protocol, seed, max_reply_bytes };
        self.exchange.job = Some(job);
        self.exchange.strings.clear();
        keys.iter().chain(args).for_each(|string| self.exchange.strings.push(string));
        let idle = if self.tier == Tier::Warm { IDLE.take() } else { None };
        self.vm = Some(idle.map_or_else(|| Vm::new(self.tier), |(vm, _)| vm));
    }

    fn restart(&mut self) -> Step<'_> {
        assert_eq!(self.tier, Tier::Warm, "a script restarts at most once");
        self.tier = Tier::Fresh;
        self.vm = None;
        self.exchange.event = Event::Idle;
        Step::Pause
    }

    /// Answers the pending call from the journal, if it was made before the restart.
    fn replay(&mut self) -> bool {
        let Some((reply, work)) = self.journal.replay() else { return false };
        self.exchange.reply.extend_from_slice(reply);
        self.exchange.work = work;
        true
    }

    fn done(&self) -> Step<'_> {
        Step::Done { reply: &self.exchange.reply, work: self.exchange.work }
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        if self.exchange.is_worth_keeping() && self.journal.is_worth_keeping() {
            let buffers = (take(&mut self.exchange), take(&mut self.journal));
            // This fails only while the thread exits, when nothing needs them.
            let _ = SPARE_BUFFERS.try_with(|spare| spare.set(Some(buffers)));
        }
    }
}

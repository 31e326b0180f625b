//! What a user may do to the store.
//!
//! Every replica runs every script, and their cluster files may differ. So the rights travel with
//! the request, in an envelope that the node puts around it: a mark, the user's [`Clearance`], and
//! its patterns as one string of strings. A request without an envelope may do anything, and one
//! with two is not understood.

use htring_resp::printable;

use crate::codec::{Reader, put_string};
use crate::glob::matches;
use crate::meter::{MATCH_STEP, Meter};
use crate::{Commands, Keys, Op};

/// No header starts with this byte, so the first release runs nothing that is in an envelope.
const MARK: u8 = 0x80;

/// Keyspace events are published on channels that start with these.
const KEYSPACE: &[u8] = b"__keyspace@";
const KEYEVENT: &[u8] = b"__keyevent@";

/// Which commands a user may run. Its number is stored in the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Clearance {
    /// Those that change nothing.
    Read = 0,
    /// Also those that change the keys which they name.
    Write = 1,
    /// Also those that flush, or change a setting.
    Admin = 2,
}

/// The limits of a user. Each check fails with the text of a `NOPERM` error.
#[derive(Debug, Clone)]
pub struct Rights {
    clearance: Clearance,
    /// Each after its length. Without any, all names are allowed.
    patterns: Vec<u8>,
}

/// The clearance that a command needs, and whether it is only for users that have all keys.
fn demands(op: Op) -> (Clearance, bool) {
    let usual = if op.spec().writes() { Clearance::Write } else { Clearance::Read };
    let (names_its_keys, needs_all_keys) = (false, true);
    match op {
        Op::Flushdb | Op::Flushall | Op::Swapdb => (Clearance::Admin, needs_all_keys),
        Op::SetEvents | Op::Overview | Op::ScriptFlush => (Clearance::Admin, names_its_keys),
        // These show no name, or only those that the user may use.
        Op::Literal | Op::Select | Op::Time | Op::Stats | Op::Dbsize | Op::Keys | Op::Scan => {
            (usual, names_its_keys)
        }
        Op::Publish | Op::Pubsub | Op::ScriptLoad | Op::ScriptExists => (usual, names_its_keys),
        // The commands inside these are checked.
        Op::Transaction | Op::Available => (usual, names_its_keys),
        Op::Stamp | Op::EvalLoaded => (usual, names_its_keys),
        // So a new command of these two kinds is closed until it is listed here.
        _ if op.spec().is_internal => (Clearance::Admin, needs_all_keys),
        _ => (usual, op.spec().keys == Keys::None),
    }
}

impl Rights {
    /// Without any `patterns`, all keys and channels are allowed.
    pub fn new(clearance: Clearance, patterns: &[impl AsRef<[u8]>]) -> Rights {
        let mut bytes = Vec::new();
        patterns.iter().for_each(|pattern| put_string(&mut bytes, pattern.as_ref()));
        Rights { clearance, patterns: bytes }
    }

    /// `request` in its envelope.
    pub fn enclose(&self, request: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(8 + self.patterns.len() + request.len());
        out.extend([MARK, self.clearance as u8]);
        put_string(&mut out, &self.patterns);
        out.extend_from_slice(request);
        out
    }

    /// Takes the envelope off the start of a request, if it has a well-formed one.
    pub(super) fn unwrap<'a>(request: &mut &'a [u8]) -> Option<(Clearance, &'a [u8])> {
        let [MARK, code, rest @ ..] = *request else { return None };
        let clearance =
            [Clearance::Read, Clearance::Write, Clearance::Admin].get(*code as usize)?;
        let mut reader = Reader(rest);
        let patterns = reader.string()?;
        *request = reader.0;
        Some((*clearance, patterns))
    }

    /// The rights in a request's envelope.
    pub(super) fn of(mut request: &[u8]) -> Option<Rights> {
        let (clearance, patterns) = Rights::unwrap(&mut request)?;
        Some(Rights { clearance, patterns: patterns.to_vec() })
    }

    fn patterns(&self) -> impl Iterator<Item = &[u8]> {
        let mut reader = Reader(&self.patterns);
        std::iter::from_fn(move || reader.string())
    }

    /// Whether the user may name this key.
    pub(super) fn has_key(&self, key: &[u8]) -> bool {
        self.patterns.is_empty() || self.patterns().any(|pattern| matches(pattern, key))
    }

    /// Whether the user may name this channel, and hear what is said on it. The events of a key go
    /// with the key. A channel for a kind of event tells of all keys.
    pub fn has_channel(&self, channel: &[u8]) -> bool {
        self.patterns.is_empty()
            || (!channel.starts_with(KEYEVENT) && self.has_key(key_of(channel).unwrap_or(channel)))
    }

    /// Checks that the user may run the command `name`, which needs `clearance` and perhaps all keys.
    pub fn demand(&self, name: &str, clearance: Clearance, all_keys: bool) -> Result<(), String> {
        match self.clearance >= clearance && (!all_keys || self.patterns.is_empty()) {
            true => Ok(()),
            false => {
                Err(format!("NOPERM this user has no permissions to run the '{name}' command"))
            }
        }
    }

    pub(super) fn check_key(&self, key: &[u8]) -> Result<(), String> {
        if self.has_key(key) { Ok(()) } else { Err(refusal(key, "key")) }
    }

    /// Checks a channel that is named in full.
    pub fn check_channel(&self, channel: &[u8]) -> Result<(), String> {
        if self.has_channel(channel) { Ok(()) } else { Err(refusal(channel, "channel")) }
    }

    /// Checks a pattern of channels. It must be one of the user's own, or narrow one that is a
    /// prefix and a star. Each message is checked too, so this only makes a mistake loud.
    pub fn check_pattern(&self, pattern: &[u8]) -> Result<(), String> {
        let asked = key_of(pattern).unwrap_or(pattern);
        let covers = |own: &[u8]| match own.strip_suffix(b"*") {
            Some(prefix) if !prefix.iter().any(|it| b"*?[\\".contains(it)) => {
                asked.starts_with(prefix)
            }
            _ => asked == own,
        };
        match self.patterns.is_empty() || self.patterns().any(covers) {
            true => Ok(()),
            false => Err(refusal(pattern, "channel")),
        }
    }

    /// Checks a command of `count` arguments, which `arg` gives, but not the commands inside it.
    pub fn check<'a>(
        &self,
        op: Op,
        count: usize,
        arg: impl Fn(usize) -> &'a [u8],
    ) -> Result<(), String> {
        let (spec, (clearance, all_keys)) = (op.spec(), demands(op));
        self.demand(spec.name, clearance, all_keys)?;
        match op {
            _ if self.patterns.is_empty() => Ok(()),
            Op::Publish => self.check_channel(arg(0)),
            Op::Pubsub if arg(0).to_ascii_lowercase().ends_with(b"numsub") => {
                (1..count).try_for_each(|at| self.check_channel(arg(at)))
            }
            Op::Transaction => (1..count).step_by(2).try_for_each(|at| self.check_key(arg(at))),
            _ => spec.keys.places(count, &arg).try_for_each(|at| self.check_key(arg(at))),
        }
    }

    /// Checks a command and those inside it, so that a transaction is refused whole.
    pub(super) async fn admit(&self, op: Op, args: &[&[u8]], meter: &Meter) -> Result<(), String> {
        let check = |op, args: &[&[u8]]| {
            meter.expect(MATCH_STEP * self.patterns.len() * args.len());
            self.check(op, args.len(), |at| args[at])
        };
        check(op, args)?;
        if matches!(op, Op::Transaction | Op::Available) {
            let (mut inner, mut args) = (Commands::new(args[0]), Vec::new());
            while let Some(inner_op) = inner.next_paced(&mut args, meter).await {
                check(inner_op, &args)?;
                // It would look at keys that nobody has checked, and no port sends it there.
                if inner_op == Op::Available {
                    self.demand("available", Clearance::Read, true)?;
                }
            }
        }
        Ok(())
    }

    /// The command to send for `op`. A reader's script cannot write, and so need not be stored.
    pub fn form_of(&self, op: Op) -> Op {
        match (self.clearance, op) {
            (Clearance::Read, Op::Eval) => Op::EvalRo,
            (Clearance::Read, Op::Evalsha) => Op::EvalshaRo,
            _ => op,
        }
    }
}

/// The key whose events a channel carries.
fn key_of(channel: &[u8]) -> Option<&[u8]> {
    let rest = channel.strip_prefix(KEYSPACE)?;
    Some(&rest[memchr::memmem::find(rest, b"__:")? + 3..])
}

fn refusal(name: &[u8], what: &str) -> String {
    format!("NOPERM this user has no permissions to access the '{}' {what}", printable(name))
}

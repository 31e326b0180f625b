//! SCRIPT, and keeping the text of a script out of the log once the store has it.

use std::cell::RefCell;
use std::collections::HashSet;

use htring_kv::Op;
use htring_resp::Args;
use htring_script::Sha;

use crate::batch::{Batch, Target};
use crate::port::Shared;
use crate::session::{Outcome, Session, is};
use crate::table;

const MAX_KNOWN: usize = 10_000;

pub(super) const SUBCOMMANDS: &[(&str, i8)] =
    &[("exists", -3), ("flush", -2), ("kill", 2), ("load", 3), ("help", 2)];

pub(super) type Scripts = Vec<(Sha, Box<[u8]>)>;

/// The scripts that this port has sent to each shard. It is only a guess at what they have.
#[derive(Default)]
pub(super) struct Known(RefCell<HashSet<(u32, Sha)>>);

impl Known {
    /// Returns whether it was known.
    fn note(&self, shard: u32, sha: Sha) -> bool {
        let mut known = self.0.borrow_mut();
        if known.len() == MAX_KNOWN {
            known.clear();
        }
        !known.insert((shard, sha))
    }
}

/// Adds an EVAL. From its second time on, only the script's SHA-1 goes with it.
pub(super) fn push_eval(
    shared: &Shared,
    target: Target,
    args: Args,
    batch: &mut Batch,
) -> Result<(), String> {
    let text = args.at(0);
    let is_worth_it = (size_of::<Sha>()..=htring_script::MAX_SOURCE_BYTES).contains(&text.len());
    let sha = is_worth_it.then(|| htring_script::sha(text));
    let Some(sha) = sha.filter(|&sha| shared.known_scripts.note(target.shard, sha)) else {
        return batch.push_command(target, (Op::Eval, true), args.iter());
    };
    if !batch.scripts.iter().any(|(known, _)| *known == sha) {
        batch.scripts.push((sha, text.into()));
    }
    let args = (0..args.len()).map(|at| if at == 0 { &sha[..] } else { args.at(at) });
    batch.push_command(target, (Op::EvalLoaded, true), args)
}

pub(super) fn script(session: &mut Session, args: Args, batch: &mut Batch) -> Outcome {
    let (_, rest) = args.split_first().expect("it has a subcommand");
    let reply = match table::subcommand("script", &args.to_vec())? {
        "load" => return session.store(Op::ScriptLoad, rest, batch),
        "exists" => return session.store(Op::ScriptExists, rest, batch),
        "flush" => match rest.split_first() {
            None => return session.store(Op::ScriptFlush, rest, batch),
            Some((mode, none)) if none.is_empty() && (is(mode, "sync") || is(mode, "async")) => {
                return session.store(Op::ScriptFlush, none, batch);
            }
            _ => b"-ERR SCRIPT FLUSH only support SYNC|ASYNC option\r\n".to_vec(),
        },
        "kill" => {
            b"-NOTBUSY no script can be killed: one that runs too long ends by itself\r\n".to_vec()
        }
        _ => {
            let mut reply = Vec::new();
            table::help(
                "script",
                &mut htring_resp::Writer { bytes: &mut reply, protocol: session.identity.protocol },
            );
            reply
        }
    };
    session.reply(&reply, batch)
}

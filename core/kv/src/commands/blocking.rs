//! What a port needs in order to make a client wait.
//!
//! The store knows of no waiter: in it, a blocking command takes what there is or answers null. A
//! port asks its node's own copy what there is, which writes nothing, and sends the command to the
//! log only when it expects it to succeed. So a waiter that has gone, or whose node has died,
//! leaves nothing behind.

use std::time::Duration;

use htring_resp::double;

use super::arguments::MultiPop;
use super::sorted_sets::members;
use super::streams::reads::Read;
use super::{Args, Done, Fault, Op, Out, lists};
use crate::Commands;
use crate::store::View;
use crate::types::stream::Id;
use crate::types::{Kind, List, SortedSet};

/// Clients that wait in the same line for the same key compete for its items.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Line {
    /// For the elements of a list.
    List,
    /// For the members of a sorted set.
    SortedSet,
    /// For the entries that this group has not read.
    Group(Box<[u8]>),
}

/// How a blocking command waits.
pub struct Wait<'a> {
    /// Zero is for ever.
    pub timeout: Duration,
    /// The keys that it takes from.
    pub keys: &'a [&'a [u8]],
    /// `None` if it takes nothing from others.
    pub line: Option<Line>,
}

impl<'a> Wait<'a> {
    /// `None` if the command answers at once, if only with an error.
    pub fn of(op: Op, all: &'a [&'a [u8]]) -> Option<Wait<'a>> {
        let (args, (last, earlier)) = (Args { op, all }, all.split_last()?);
        let (seconds, keys, line) = match op {
            Op::Blpop | Op::Brpop => (last, earlier, Line::List),
            Op::Bzpopmin | Op::Bzpopmax => (last, earlier, Line::SortedSet),
            Op::Blmove | Op::Brpoplpush => {
                lists::parse_move(args).ok().map(|_| (last, &all[..1], Line::List))?
            }
            Op::Blmpop => (&all[0], multi_pop(args, lists::ENDS).ok()?.keys, Line::List),
            Op::Bzmpop => (&all[0], multi_pop(args, members::ENDS).ok()?.keys, Line::SortedSet),
            Op::Xread | Op::Xreadgroup => {
                let read = Read::parse(args).ok()?;
                let line = read.group.map(|(group, _)| Line::Group(group.into()));
                return Some(Wait { timeout: read.block?, keys: read.keys, line });
            }
            _ => return None,
        };
        Some(Wait { timeout: timeout(seconds).ok()?, keys, line: Some(line) })
    }
}

/// What one of a waiter's keys has for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Availability {
    /// How many waiters like it would get something.
    pub takers: u64,
    /// It is of another type. That is an error only for a command that has just come.
    pub is_other_type: bool,
    pub(super) last_id: Id,
}

impl Availability {
    const BYTES: usize = 25;

    pub(super) fn of(takers: u64, last_id: Id) -> Availability {
        Availability { takers, is_other_type: false, last_id }
    }

    fn write(self, out: &mut Out) {
        out.raw(&self.takers.to_le_bytes());
        out.raw(&self.last_id.to_number().to_le_bytes());
        out.raw(&[self.is_other_type.into()]);
    }

    /// Reads the answer to [`Op::Available`], which has one for each key.
    pub fn parse(answer: &[u8]) -> impl Iterator<Item = Availability> + Clone {
        answer.as_chunks::<{ Self::BYTES }>().0.iter().map(|bytes| {
            let (takers, [last_id @ .., flag]) = bytes.split_at(8) else {
                unreachable!("it is longer")
            };
            Availability {
                takers: u64::from_le_bytes(takers.try_into().expect("it was cut so")),
                last_id: Id::from_number(u128::from_le_bytes(
                    last_id.try_into().expect("so was it"),
                )),
                is_other_type: *flag == 1,
            }
        })
    }

    /// What `$` stands for, if the key is a stream.
    pub fn last_id(&self) -> String {
        self.last_id.to_string()
    }
}

/// Its argument is one encoded command that blocks.
pub(super) async fn available(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let mut all = Vec::new();
    let op = Commands::new(args[0]).next_paced(&mut all, view.meter()).await;
    let (op, wait) =
        op.and_then(|op| Some((op, Wait::of(op, &all)?))).ok_or("ERR it does not block")?;
    let read = Read::parse(Args { op, all: &all }).ok();
    let of_length = |len: Result<usize, _>| Availability {
        is_other_type: len.is_err(),
        ..Availability::of(len.unwrap_or(0) as u64, Id::ZERO)
    };
    for (at, key) in wait.keys.iter().enumerate() {
        let availability = match wait.line {
            Some(Line::List) => of_length(view.collection(key).map(|it| it.map_or(0, List::len))),
            Some(Line::SortedSet) => {
                of_length(view.collection(key).map(|it| it.map_or(0, SortedSet::len)))
            }
            _ => read.as_ref().expect("it reads streams").availability(view, at),
        };
        availability.write(out);
        view.meter().pace(0).await;
    }
    Ok(())
}

pub(super) fn timeout(seconds: &[u8]) -> Result<Duration, Fault> {
    let seconds = double(seconds).ok_or("ERR timeout is not a float or out of range")?;
    match (seconds * 1000.0).ceil() {
        ms if ms > i64::MAX as f64 => Err("ERR timeout is out of range".into()),
        ms if ms < 0.0 => Err("ERR timeout is negative".into()),
        ms => Ok(Duration::from_millis(ms as u64)),
    }
}

/// The arguments of LMPOP or ZMPOP, or of their blocking forms.
pub(super) fn multi_pop<'a>(args: Args<'a>, ends: [&str; 2]) -> Result<MultiPop<'a>, Fault> {
    let (seconds, rest) = args.all.split_at(args.op.spec().blocks.into());
    let pop = MultiPop::parse(rest, ends)?;
    seconds.iter().try_for_each(|seconds| timeout(seconds).map(drop))?;
    Ok(pop)
}

/// The first of `keys` that exists, with its collection.
pub(super) async fn first_of<'v, 'k, T: Kind>(
    view: View<'v>,
    keys: &[&'k [u8]],
) -> Result<Option<(&'k [u8], &'v T)>, Fault> {
    for key in keys {
        if let Some(collection) = view.collection(key)? {
            return Ok(Some((key, collection)));
        }
        view.meter().pace(0).await;
    }
    Ok(None)
}

//! Commands on a range of a sorted set, by rank, by score or by name.

use std::ops::Range;

use htring_resp::double;

use super::write_members;
use crate::commands::arguments::{indices, integer_arg, is};
use crate::commands::{Args, Done, Fault, Op, Out, SYNTAX, store_result};
use crate::meter::LOOKUP;
use crate::store::{Store, View};
use crate::types::{End, Kind, SortedSet};

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

impl By {
    fn of(op: Op) -> By {
        match op {
            Op::Zcount | Op::Zrangebyscore | Op::Zrevrangebyscore | Op::Zremrangebyscore => {
                By::Score
            }
            Op::Zlexcount | Op::Zrangebylex | Op::Zrevrangebylex | Op::Zremrangebylex => By::Name,
            _ => By::Rank,
        }
    }
}

/// A place between two members. With the flag, it is after those that are equal.
#[derive(Clone, Copy)]
enum Border<'a> {
    Start,
    Score(f64, bool),
    Name(&'a [u8], bool),
    End,
}

impl<'a> Border<'a> {
    fn parse(by: By, text: &'a [u8], is_upper: bool) -> Result<Self, &'static str> {
        let (is_open, rest) = text.strip_prefix(b"(").map_or((false, text), |rest| (true, rest));
        let is_after = is_open != is_upper;
        match (by, text) {
            (By::Score, _) => {
                let score =
                    if rest.is_empty() { Some(0.0) } else { double(rest.trim_ascii_start()) };
                Ok(Border::Score(score.ok_or("ERR min or max is not a float")?, is_after))
            }
            (_, b"-") => Ok(Border::Start),
            (_, b"+") => Ok(Border::End),
            (_, [b'(' | b'[', name @ ..]) => Ok(Border::Name(name, is_after)),
            _ => Err("ERR min or max not valid string range item"),
        }
    }

    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Border::Start => 0,
            Border::End => set.len(),
            Border::Score(score, is_after) => set.count_below(score, is_after),
            // This has a meaning only if all scores are equal, and is deterministic anyway.
            Border::Name(name, is_after) => {
                let (mut low, mut high) = (0, set.len());
                while low < high {
                    let middle = (low + high) / 2;
                    let member = set.at(middle).0;
                    let is_below = member < name || (is_after && member == name);
                    (low, high) = if is_below { (middle + 1, high) } else { (low, middle) };
                }
                low
            }
        }
    }
}

#[derive(Clone, Copy)]
enum Span<'a> {
    Indices(i64, i64),
    Between(Border<'a>, Border<'a>),
}

impl<'a> Span<'a> {
    fn parse(by: By, lower: &'a [u8], upper: &'a [u8]) -> Result<Self, Fault> {
        Ok(match by {
            By::Rank => Span::Indices(integer_arg(lower)?, integer_arg(upper)?),
            _ => Span::Between(Border::parse(by, lower, false)?, Border::parse(by, upper, true)?),
        })
    }

    /// Indices count `from` that end.
    fn ranks(self, set: &SortedSet, from: End) -> Range<usize> {
        match self {
            Span::Indices(first, last) => {
                let Range { start, end } = indices(first, last, set.len());
                if from == End::Left { start..end } else { set.len() - end..set.len() - start }
            }
            Span::Between(lower, upper) => {
                let start = lower.rank(set);
                start..upper.rank(set).max(start)
            }
        }
    }
}

/// What ZRANGE and its older forms ask for.
struct Query<'a> {
    span: Span<'a>,
    from: End,
    /// How many are skipped, and how many taken. A negative count takes all.
    limit: (i64, i64),
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `args` follow the key.
    fn parse(op: Op, args: &[&'a [u8]]) -> Result<Self, Fault> {
        let is_general = matches!(op, Op::Zrange | Op::Zrangestore);
        let reversed = matches!(op, Op::Zrevrange | Op::Zrevrangebyscore | Op::Zrevrangebylex);
        let (mut by, mut from) = (By::of(op), if reversed { End::Right } else { End::Left });
        let (mut limit, mut with_scores, mut options) = ((0, -1), false, &args[2..]);
        while let [word, rest @ ..] = options {
            options = rest;
            match rest {
                _ if is(word, "withscores") && op != Op::Zrangestore => with_scores = true,
                [offset, count, rest @ ..] if is(word, "limit") => {
                    (limit, options) = ((integer_arg(offset)?, integer_arg(count)?), rest);
                }
                _ if is_general && from == End::Left && is(word, "rev") => from = End::Right,
                _ if is_general && by == By::Rank && is(word, "byscore") => by = By::Score,
                _ if is_general && by == By::Rank && is(word, "bylex") => by = By::Name,
                _ => return Err(SYNTAX.into()),
            }
        }
        if by == By::Rank && limit.1 != -1 {
            let cause = "LIMIT is only supported in combination with either BYSCORE or BYLEX";
            return Err(format!("{SYNTAX}, {cause}").into());
        } else if by == By::Name && with_scores {
            return Err(
                format!("{SYNTAX}, WITHSCORES not supported in combination with BYLEX").into()
            );
        }
        let span = match (by, from) {
            (By::Score | By::Name, End::Right) => Span::parse(by, args[1], args[0])?,
            _ => Span::parse(by, args[0], args[1])?,
        };
        Ok(Query { span, from, limit: if by == By::Rank { (0, -1) } else { limit }, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let all = self.span.ranks(set, self.from);
        let skipped = usize::try_from(self.limit.0).unwrap_or(usize::MAX).min(all.len());
        let count = usize::try_from(self.limit.1).unwrap_or(usize::MAX).min(all.len() - skipped);
        let start =
            if self.from == End::Left { all.start + skipped } else { all.end - skipped - count };
        start..start + count
    }
}

pub(crate) async fn zrange(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (query, empty) = (Query::parse(args.op, &args[1..])?, SortedSet::empty(view.store.seed()));
    let set = view.collection(args[0])?.unwrap_or(&empty);
    let members = set.range(query.ranks(set));
    view.meter().charge(2 * LOOKUP);
    write_members((members.len(), query.from.walk(members)), query.with_scores, view.meter(), out)
        .await
}

pub(crate) async fn zrangestore(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (query, mut result) = (Query::parse(args.op, &args[2..])?, SortedSet::empty(store.seed()));
    if let Some(set) = store.view().collection::<SortedSet>(args[1])? {
        for (member, score) in set.range(query.ranks(set)) {
            result.set(member, None, score);
            store.meter.pace(2 * (LOOKUP + member.len())).await;
        }
    }
    out.integer(result.len());
    store_result(store, args[0], result, "zrangestore")
}

pub(crate) async fn zcount(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let span = Span::parse(By::of(args.op), args[1], args[2])?;
    view.meter().charge(2 * LOOKUP);
    out.integer(view.collection(args[0])?.map_or(0, |set| span.ranks(set, End::Left).len()));
    Ok(())
}

pub(crate) async fn zremrange(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let span = Span::parse(By::of(args.op), args[1], args[2])?;
    let mut set = store.edit::<SortedSet>(args[0])?;
    let (ranks, len) = (span.ranks(&set, End::Left), set.len());
    out.integer(ranks.len());
    if ranks.is_empty() {
        return Ok(());
    }
    set.written(args.op.spec().name);
    if ranks.len() > len / 4 * 3 {
        // Another thread frees the rest.
        let empty = SortedSet::empty(set.view().store.seed());
        let old = std::mem::replace(&mut *set, empty);
        for (member, score) in old.range(0..ranks.start).chain(old.range(ranks.end..len)) {
            set.set(member, None, score);
            set.pace(2 * (LOOKUP + member.len())).await;
        }
    } else {
        for rank in ranks.rev() {
            set.remove_at(rank);
            set.pace(2 * LOOKUP).await;
        }
    }
    Ok(())
}

//! Unions, intersections and differences. A plain set counts as one whose scores are all 1.

use htring_resp::double;

use super::write_members;
use crate::commands::arguments::{cardinality_limit, integer_arg, is, keyword};
use crate::commands::{Args, Done, Fault, Op, Out, SYNTAX, store_result};
use crate::meter::{LOOKUP, Meter};
use crate::store::{Store, View};
use crate::types::{Kind, Set, SortedSet};

#[derive(Clone, Copy)]
struct Source<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
}

/// Zero times infinity, and the sum of the two infinities, count as zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl<'a> Source<'a> {
    fn of(view: View<'a>, key: &[u8]) -> Result<Self, Fault> {
        Ok(match view.collection::<SortedSet>(key) {
            Ok(sorted) => Source { sorted, plain: None, weight: 1.0 },
            Err(_) => Source { sorted: None, plain: view.collection(key)?, weight: 1.0 },
        })
    }

    fn len(self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, |set| set.len())
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        let plain = self.plain.filter(|set| set.contains(member)).map(|_| 1.0);
        Some(self.sorted.and_then(|set| set.score(member)).or(plain)? * self.weight)
    }

    fn members(self) -> impl Iterator<Item = (&'a [u8], f64)> {
        let sorted = self.sorted.into_iter().flat_map(|set| set.range(0..set.len()));
        let plain = self.plain.into_iter().flat_map(|set| set.iter()).map(|(it, _)| (it, 1.0));
        sorted.chain(plain).map(move |(member, score)| (member, or_zero(score * self.weight)))
    }
}

type Aggregate = fn(f64, f64) -> f64;
const SUM: Aggregate = |a, b| or_zero(a + b);

struct Combination<'a> {
    op: Op,
    sources: Vec<Source<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Combination<'a> {
    /// `args` start with the number of keys.
    async fn parse(view: View<'a>, op: Op, args: &[&[u8]]) -> Result<Self, Fault> {
        let count = usize::try_from(integer_arg(args[0])?).ok().filter(|&count| count > 0);
        let needs_key =
            || format!("ERR at least 1 input key is needed for '{}' command", op.spec().name);
        let (keys, mut options) =
            args[1..].split_at_checked(count.ok_or_else(needs_key)?).ok_or(SYNTAX)?;
        let mut this =
            Self { op, sources: Vec::new(), aggregate: SUM, with_scores: false, limit: usize::MAX };
        for key in keys {
            this.sources.push(Source::of(view, key)?);
            view.meter().pace(0).await;
        }
        if op == Op::Zintercard {
            return Ok(Self { limit: cardinality_limit(options)?, ..this });
        }
        let is_difference = matches!(op, Op::Zdiff | Op::Zdiffstore);
        while let Some(word) = options.split_off_first() {
            if is(word, "withscores") && !op.spec().writes() {
                this.with_scores = true;
            } else if is(word, "weights") && !is_difference {
                let weights = options.split_off(..keys.len()).ok_or(SYNTAX)?;
                for (source, weight) in this.sources.iter_mut().zip(weights) {
                    source.weight = double(weight).ok_or("ERR weight value is not a float")?;
                }
            } else if is(word, "aggregate") && !is_difference {
                let all = [("sum", SUM), ("min", f64::min as Aggregate), ("max", f64::max)];
                let name = options.split_off_first();
                this.aggregate = name.and_then(|name| keyword(name, &all)).ok_or(SYNTAX)?;
            } else {
                return Err(SYNTAX.into());
            }
        }
        if !is_difference {
            // Redis adds the scores in this order, which decides how they are rounded.
            this.sources.sort_by_key(|source| source.len());
        }
        Ok(this)
    }

    async fn result(&self, mut result: SortedSet, meter: &Meter) -> SortedSet {
        let is_union = matches!(self.op, Op::Zunion | Op::Zunionstore);
        let is_difference = matches!(self.op, Op::Zdiff | Op::Zdiffstore);
        let (sources, filters) =
            self.sources.split_at(if is_union { self.sources.len() } else { 1 });
        'members: for (member, mut score) in sources.iter().flat_map(|source| source.members()) {
            for filter in filters {
                meter.pace(LOOKUP + member.len()).await;
                match filter.score(member) {
                    found if found.is_some() == is_difference => continue 'members,
                    Some(other) => score = (self.aggregate)(score, other),
                    None => {}
                }
            }
            let old = result.score(member);
            result.set(member, old, old.map_or(score, |old| (self.aggregate)(old, score)));
            if result.len() == self.limit {
                break;
            }
            meter.pace(3 * (LOOKUP + member.len())).await;
        }
        result
    }
}

pub(crate) async fn combine(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let combination = Combination::parse(view, args.op, &args).await?;
    let result = combination.result(SortedSet::empty(view.store.seed()), view.meter()).await;
    if args.op == Op::Zintercard {
        out.integer(result.len());
        return Ok(());
    }
    let members = (result.len(), result.range(0..result.len()));
    write_members(members, combination.with_scores, view.meter(), out).await
}

pub(crate) async fn store(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let combination = Combination::parse(store.view(), args.op, &args[1..]).await?;
    let result = combination.result(SortedSet::empty(store.seed()), &store.meter).await;
    out.integer(result.len());
    store_result(store, args[0], result, args.op.spec().name)
}

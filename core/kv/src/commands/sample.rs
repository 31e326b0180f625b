//! Commands that choose at random.

use std::collections::BTreeMap;

use super::arguments::{is, signed_arg};
use super::{Args, Done, Fault, Out, SYNTAX};
use crate::meter::{LOOKUP, VISIT};
use crate::store::View;
use crate::types::{Hash, Set, SortedSet};

/// Random ranks below some length.
pub(super) struct Draws<'a> {
    view: View<'a>,
    len: usize,
    count: usize,
    drawn: usize,
    /// A Fisher-Yates shuffle that stores only what it has moved. `None` lets ranks repeat.
    moved: Option<BTreeMap<usize, usize>>,
}

impl<'a> Draws<'a> {
    /// Up to `count` ranks that differ, or exactly `-count` that may repeat.
    pub(super) fn new(view: View<'a>, len: usize, count: i64) -> Self {
        let moved = (count >= 0).then(BTreeMap::new);
        let most = if count < 0 && len > 0 { usize::MAX } else { len };
        Draws { view, len, count: most.min(count.unsigned_abs() as usize), drawn: 0, moved }
    }
}

impl Iterator for Draws<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let place = Some(self.drawn).filter(|&drawn| drawn < self.count)?;
        self.drawn += 1;
        self.view.meter().charge(LOOKUP);
        let Some(moved) = &mut self.moved else { return Some(self.view.random_below(self.len)) };
        if self.count == self.len {
            return Some(place);
        }
        let chosen = place + self.view.random_below(self.len - place);
        let displaced = moved.remove(&place).unwrap_or(place);
        Some(if chosen == place {
            displaced
        } else {
            moved.insert(chosen, displaced).unwrap_or(chosen)
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count - self.drawn, Some(self.count - self.drawn))
    }
}

impl ExactSizeIterator for Draws<'_> {}

pub(super) async fn randomkey(view: View<'_>, _: Args<'_>, out: &mut Out<'_>) -> Done {
    for entry in view.walk(view.random()).chain(view.walk(0)) {
        if entry.is_alive(view.now_ms()) {
            return out.value(Some(entry.key()));
        }
        view.meter().pace(VISIT).await;
    }
    out.value(None)
}

/// The count, if one is given, and whether `option` follows it.
fn parse(args: Args, option: Option<&str>) -> Result<(Option<i64>, bool), Fault> {
    let count = || signed_arg(args[1]);
    match (&args[1..], option) {
        ([], _) => Ok((None, false)),
        ([_], _) => Ok((Some(count()?), false)),
        ([_, word], Some(option)) if is(word, option) => match count()? {
            count if count.abs() > i64::MAX / 2 => Err("ERR value is out of range".into()),
            count => Ok((Some(count), true)),
        },
        (_, Some(_)) => count().and(Err(SYNTAX.into())),
        _ => Err(SYNTAX.into()),
    }
}

/// Writes the names at random ranks. `value` writes what goes with one.
async fn answer<'a>(
    view: View<'_>,
    (len, (count, with_values)): (usize, (Option<i64>, bool)),
    name: impl Fn(usize) -> &'a [u8],
    value: impl Fn(usize, &mut Out),
    out: &mut Out<'_>,
) -> Done {
    let mut draws = Draws::new(view, len, count.unwrap_or(1));
    match (count, with_values) {
        (None, _) => return out.value(draws.next().map(name)),
        (_, false) => out.array(draws.len()),
        (_, true) => out.pairs(draws.len()),
    }
    for rank in draws {
        if with_values {
            out.pair();
        }
        out.item(Some(name(rank)), view.meter()).await?;
        if with_values {
            value(rank, out);
        }
    }
    Ok(())
}

const DRAWN: &str = "nothing is drawn from a missing key";

pub(super) async fn hrandfield(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (options, hash) = (parse(args, Some("withvalues"))?, view.collection::<Hash>(args[0])?);
    let (len, at) = (hash.map_or(0, |it| it.len()), |rank| hash.expect(DRAWN).at(rank));
    answer(view, (len, options), |rank| at(rank).0, |rank, out| out.bulk(at(rank).1), out).await
}

pub(super) async fn srandmember(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (options, set) = (parse(args, None)?, view.collection::<Set>(args[0])?);
    let len = set.map_or(0, |it| it.len());
    answer(view, (len, options), |rank| set.expect(DRAWN).at(rank).0, |_, _| {}, out).await
}

pub(super) async fn zrandmember(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (options, set) = (parse(args, Some("withscores"))?, view.collection::<SortedSet>(args[0])?);
    let (len, at) = (set.map_or(0, SortedSet::len), |rank| set.expect(DRAWN).at(rank));
    answer(view, (len, options), |rank| at(rank).0, |rank, out| out.double(at(rank).1), out).await
}

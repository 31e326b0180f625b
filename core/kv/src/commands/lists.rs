//! Lists. Here a blocking command finds nothing and answers null; the port does the waiting.

use super::arguments::{
    MultiPop, at_least, count_arg, indices, integer_arg, is, keyword, signed_arg,
};
use super::blocking::{first_of, multi_pop, timeout};
use super::{Args, Done, Fault, NO_SUCH_KEY, Op, Out, SYNTAX, framed_bytes};
use crate::meter::{ARGUMENT, VISIT};
use crate::store::{Store, View};
use crate::types::{End, List};

pub(super) const ENDS: [&str; 2] = ["left", "right"];

fn end_of(op: Op) -> End {
    if matches!(op, Op::Lpush | Op::Lpushx | Op::Lpop | Op::Blpop) { End::Left } else { End::Right }
}

/// The place that an index names, if it is in the list.
fn place(list: &List, index: &[u8]) -> Result<Option<usize>, Fault> {
    let index = integer_arg(index)?;
    let place = if index < 0 { index + list.len() as i64 } else { index };
    Ok(usize::try_from(place).ok().filter(|&place| place < list.len()))
}

pub(super) async fn llen(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(view.collection(args[0])?.map_or(0, List::len));
    Ok(())
}

pub(super) async fn lindex(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let Some(list) = view.collection::<List>(args[0])? else { return out.value(None) };
    out.item(place(list, args[1])?.and_then(|place| list.get(place)), view.meter()).await
}

pub(super) async fn lrange(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (first, last, empty) = (integer_arg(args[1])?, integer_arg(args[2])?, List::default());
    let list = view.collection(args[0])?.unwrap_or(&empty);
    let elements = list.range(indices(first, last, list.len()));
    out.array(elements.len());
    out.items(elements, view.meter()).await
}

/// What [`find`] looks for.
struct Search<'a> {
    element: &'a [u8],
    from: End,
    /// How many matches are passed over, how many are wanted, and how many elements are compared.
    skipped: usize,
    wanted: usize,
    compared: usize,
}

impl<'a> Search<'a> {
    fn new(element: &'a [u8], from: End, wanted: usize) -> Self {
        Search { element, from, skipped: 0, wanted, compared: usize::MAX }
    }
}

/// The places of the matches, in the order in which they are found.
async fn find(view: View<'_>, key: &[u8], mut search: Search<'_>) -> Result<Vec<usize>, Fault> {
    let mut places = Vec::new();
    let Some(list) = view.collection::<List>(key)? else { return Ok(places) };
    let elements = search.from.walk(list.range(0..list.len()).enumerate());
    for (place, element) in elements.take(search.compared) {
        if element == search.element {
            match search.skipped {
                0 => places.push(place),
                _ => search.skipped -= 1,
            }
            if places.len() == search.wanted {
                break;
            }
        }
        view.meter().pace(ARGUMENT + element.len().min(search.element.len())).await;
    }
    Ok(places)
}

pub(super) async fn lpos(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (mut search, mut has_count) = (Search::new(args[1], End::Left, 1), false);
    let or_all = |count| if count == 0 { usize::MAX } else { count };
    for option in args[2..].chunks(2) {
        match option {
            [word, rank] if is(word, "rank") => {
                let rank = signed_arg(rank)?;
                search.from = if rank < 0 { End::Right } else { End::Left };
                search.skipped = (rank.unsigned_abs() as usize).checked_sub(1).ok_or(
                    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the \
                     second ... or use negative to start from the end of the list",
                )?;
            }
            [word, count] if is(word, "count") => {
                search.wanted = or_all(at_least(0, count, "ERR COUNT can't be negative")?);
                has_count = true;
            }
            [word, count] if is(word, "maxlen") => {
                search.compared = or_all(at_least(0, count, "ERR MAXLEN can't be negative")?);
            }
            _ => return Err(SYNTAX.into()),
        }
    }
    let places = find(view, args[0], search).await?;
    if !has_count {
        out.integer_or_null(places.first().copied());
        return Ok(());
    }
    out.array(places.len());
    for place in places {
        out.integer(place);
        view.meter().pace(ARGUMENT).await;
    }
    Ok(())
}

fn push_event(end: End) -> &'static str {
    if end == End::Left { "lpush" } else { "rpush" }
}

pub(super) async fn push(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (mut list, end) = (store.edit::<List>(args[0])?, end_of(args.op));
    if list.len() > 0 || matches!(args.op, Op::Lpush | Op::Rpush) {
        for element in &args[1..] {
            list.push(end, element);
            list.pace(VISIT + element.len()).await;
        }
        list.written(push_event(end));
    }
    out.integer(list.len());
    Ok(())
}

pub(super) async fn linsert(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let step = keyword(args[1], &[("before", 0), ("after", 1)]).ok_or(SYNTAX)?;
    let places = find(store.view(), args[0], Search::new(args[2], End::Left, 1)).await?;
    let mut list = store.edit::<List>(args[0])?;
    match places[..] {
        [place] => {
            list.insert(place + step, args[3]);
            list.written("linsert");
            out.integer(list.len());
        }
        _ => out.integer(if list.len() == 0 { 0 } else { -1 }),
    }
    Ok(())
}

pub(super) async fn lset(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let mut list =
        Some(store.edit::<List>(args[0])?).filter(|it| it.len() > 0).ok_or(NO_SUCH_KEY)?;
    let place = place(&list, args[1])?.ok_or("ERR index out of range")?;
    list.set(place, args[2]);
    list.written("lset");
    out.ok();
    Ok(())
}

pub(super) async fn lrem(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let count = signed_arg(args[1])?;
    let from = if count < 0 { End::Right } else { End::Left };
    let wanted = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let places = find(store.view(), args[0], Search::new(args[2], from, wanted)).await?;
    if !places.is_empty() {
        let mut list = store.edit::<List>(args[0])?;
        for (removed, place) in places.iter().enumerate() {
            list.remove(if from == End::Left { place - removed } else { *place });
            list.pace(VISIT + args[2].len()).await;
        }
        list.written("lrem");
    }
    out.integer(places.len());
    Ok(())
}

pub(super) async fn ltrim(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (first, last) = (integer_arg(args[1])?, integer_arg(args[2])?);
    let mut list = store.edit::<List>(args[0])?;
    let (len, kept) = (list.len(), indices(first, last, list.len()));
    if kept.len() < len / 4 {
        // Another thread frees the rest.
        let old = std::mem::take(&mut *list);
        for element in old.range(kept) {
            list.push(End::Right, element);
            list.pace(VISIT + element.len()).await;
        }
    } else {
        for index in (0..kept.start).chain(kept.end..len) {
            list.pop(if index < kept.start { End::Left } else { End::Right });
            list.pace(VISIT).await;
        }
    }
    if len > 0 {
        list.written("ltrim");
    }
    out.ok();
    Ok(())
}

/// Moves up to `count` elements into the reply, which has their head. The list exists.
async fn take(store: &mut Store, key: &[u8], end: End, count: usize, out: &mut Out<'_>) -> Done {
    let mut list = store.edit::<List>(key)?;
    let ranks = end.ranks(count, list.len());
    out.items(end.walk(list.range(ranks.clone())), list.view().meter()).await?;
    out.confirm()?;
    for _ in ranks {
        list.pop(end);
        list.pace(VISIT).await;
    }
    if count > 0 {
        list.written(if end == End::Left { "lpop" } else { "rpop" });
    }
    Ok(())
}

pub(super) async fn pop(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let count = match args[1..] {
        [] => None,
        [count] => Some(count_arg(count)?),
        _ => return Err(htring_resp::wrong_arity(args.op.spec().name).into()),
    };
    match (store.view().collection::<List>(args[0])?, count) {
        (None, None) => out.null(),
        (None, Some(_)) => out.null_array(),
        (Some(list), _) => {
            count.into_iter().for_each(|count| out.array(count.min(list.len())));
            take(store, args[0], end_of(args.op), count.unwrap_or(1), out).await?;
        }
    }
    Ok(())
}

pub(super) async fn blpop(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (seconds, keys) = args.split_last().expect("it has arguments");
    timeout(seconds)?;
    let Some((key, _)) = first_of::<List>(store.view(), keys).await? else {
        out.null_array();
        return Ok(());
    };
    out.array(2);
    out.bulk(key);
    take(store, key, end_of(args.op), 1, out).await
}

pub(super) async fn lmpop(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let MultiPop { keys, end, count } = multi_pop(args, ENDS)?;
    let Some((key, list)) = first_of::<List>(store.view(), keys).await? else {
        out.null_array();
        return Ok(());
    };
    out.array(2);
    out.bulk(key);
    out.array(count.min(list.len()));
    take(store, key, end, count, out).await
}

/// The ends that an element leaves and comes to.
pub(super) fn parse_move(args: Args) -> Result<[End; 2], Fault> {
    let end = |word| keyword(word, &[(ENDS[0], End::Left), (ENDS[1], End::Right)]).ok_or(SYNTAX);
    let ends = match args.op {
        Op::Lmove | Op::Blmove => [end(args[2])?, end(args[3])?],
        _ => [End::Right, End::Left],
    };
    if args.op.spec().blocks {
        timeout(args[args.len() - 1])?;
    }
    Ok(ends)
}

pub(super) async fn lmove(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let ([from, to], view) = (parse_move(args)?, store.view());
    let Some(source) = view.collection::<List>(args[0])? else { return out.value(None) };
    view.collection::<List>(args[1])?;
    let element = source.get(from.ranks(1, source.len()).start).expect("no list is empty").to_vec();
    out.make_room(framed_bytes(Some(&element)))?;
    // The push comes first, so that a list of one element keeps its expiry time when it rotates.
    let mut destination = store.edit::<List>(args[1])?;
    destination.push(to, &element);
    destination.written(push_event(to));
    drop(destination);
    take(store, args[0], from, 1, out).await
}

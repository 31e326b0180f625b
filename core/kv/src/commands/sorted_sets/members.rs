//! Commands on single members of a sorted set, and on its ends.

use htring_resp::Protocol;

use crate::commands::arguments::{MultiPop, count_arg, double_arg, is, keyword};
use crate::commands::blocking::{first_of, multi_pop, timeout};
use crate::commands::{Args, Done, Op, Out, SYNTAX};
use crate::meter::{ARGUMENT, LOOKUP};
use crate::store::{Store, View};
use crate::types::{End, SortedSet};

pub(crate) const ENDS: [&str; 2] = ["min", "max"];

pub(crate) async fn zcard(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(view.collection(args[0])?.map_or(0, SortedSet::len));
    Ok(())
}

fn write_score(score: Option<f64>, out: &mut Out) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

pub(crate) async fn zscore(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let set = view.collection::<SortedSet>(args[0])?;
    if args.op == Op::Zmscore {
        out.array(args.len() - 1);
    }
    for member in &args[1..] {
        write_score(set.and_then(|set| set.score(member)), out);
        view.meter().pace(LOOKUP).await;
    }
    Ok(())
}

pub(crate) async fn zrank(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let with_score = match args[2..] {
        [] => false,
        [word] => is(word, "withscore").then_some(true).ok_or(SYNTAX)?,
        _ => return Err(htring_resp::wrong_arity(args.op.spec().name).into()),
    };
    let found = view.collection::<SortedSet>(args[0])?.and_then(|set| {
        let (rank, score) = set.rank(args[1])?;
        Some((if args.op == Op::Zrank { rank } else { set.len() - 1 - rank }, score))
    });
    match found {
        _ if !with_score => out.integer_or_null(found.map(|(rank, _)| rank)),
        None => out.null_array(),
        Some((rank, score)) => {
            out.array(2);
            out.integer(rank);
            out.double(score);
        }
    }
    Ok(())
}

pub(crate) async fn zadd(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let words = [("nx", 0), ("xx", 1), ("gt", 2), ("lt", 3), ("ch", 4), ("incr", 5)];
    let (mut given, mut rest) =
        ([false, false, false, false, false, args.op == Op::Zincrby], &args[1..]);
    while let Some(index) = rest.first().and_then(|word| keyword(word, &words)) {
        (given[index], rest) = (true, &rest[1..]);
    }
    let [nx, xx, gt, lt, ch, incr] = given;
    let (pairs @ [_, ..], []) = rest.as_chunks::<2>() else { return Err(SYNTAX.into()) };
    if nx && xx {
        return Err("ERR XX and NX options at the same time are not compatible".into());
    } else if (nx && (gt || lt)) || (gt && lt) {
        return Err("ERR GT, LT, and/or NX options at the same time are not compatible".into());
    } else if incr && pairs.len() > 1 {
        return Err("ERR INCR option supports a single increment-element pair".into());
    }
    for [score, _] in pairs {
        double_arg(score)?;
        store.meter.pace(ARGUMENT).await;
    }

    let (mut set, mut added, mut updated, mut last) =
        (store.edit::<SortedSet>(args[0])?, 0, 0, None);
    for [score, member] in pairs {
        set.pace(2 * (LOOKUP + member.len())).await;
        let old = set.score(member);
        if old.map_or(xx, |_| nx) {
            continue;
        }
        let new = double_arg(score)? + old.filter(|_| incr).unwrap_or(0.0);
        if new.is_nan() {
            return Err("ERR resulting score is not a number (NaN)".into());
        } else if old.is_some_and(|old| (gt && new <= old) || (lt && new >= old)) {
            continue;
        } else if old != Some(new) {
            set.set(member, old, new);
            *(if old.is_none() { &mut added } else { &mut updated }) += 1;
        }
        last = Some(new);
    }
    if added + updated > 0 {
        set.written(if incr { "zincr" } else { "zadd" });
    }
    match incr {
        true => write_score(last, out),
        false => out.integer(added + if ch { updated } else { 0usize }),
    }
    Ok(())
}

pub(crate) async fn zrem(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    crate::commands::remove_members(
        store,
        args,
        (|it: &mut SortedSet, name: &[u8]| it.remove(name), 2 * LOOKUP),
        out,
    )
    .await
}

fn end_of(op: Op) -> End {
    if matches!(op, Op::Zpopmin | Op::Bzpopmin) { End::Left } else { End::Right }
}

/// Moves up to `count` members into the reply, which has their head. With `nested` each is an array.
async fn take(
    store: &mut Store,
    key: &[u8],
    (end, count, nested): (End, usize, bool),
    out: &mut Out<'_>,
) -> Done {
    let mut set = store.edit::<SortedSet>(key)?;
    let ranks = end.ranks(count, set.len());
    for (member, score) in end.walk(set.range(ranks.clone())) {
        if nested {
            out.array(2);
        }
        out.item(Some(member), set.view().meter()).await?;
        out.double(score);
    }
    out.confirm()?;
    if !ranks.is_empty() {
        set.written(if end == End::Left { "zpopmin" } else { "zpopmax" });
    }
    for rank in ranks.rev() {
        set.remove_at(rank);
        set.pace(2 * LOOKUP).await;
    }
    Ok(())
}

pub(crate) async fn zpop(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (count, nested) = match args[1..] {
        [] => (1, false),
        [count] => (count_arg(count)?, out.protocol == Protocol::Resp3),
        _ => return Err(SYNTAX.into()),
    };
    let count = count.min(store.view().collection(args[0])?.map_or(0, SortedSet::len));
    out.array(if nested { count } else { 2 * count });
    take(store, args[0], (end_of(args.op), count, nested), out).await
}

pub(crate) async fn bzpop(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (seconds, keys) = args.split_last().expect("it has arguments");
    timeout(seconds)?;
    let Some((key, _)) = first_of::<SortedSet>(store.view(), keys).await? else {
        out.null_array();
        return Ok(());
    };
    out.array(3);
    out.bulk(key);
    take(store, key, (end_of(args.op), 1, false), out).await
}

pub(crate) async fn zmpop(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let MultiPop { keys, end, count } = multi_pop(args, ENDS)?;
    let Some((key, set)) = first_of::<SortedSet>(store.view(), keys).await? else {
        out.null_array();
        return Ok(());
    };
    out.array(2);
    out.bulk(key);
    out.array(count.min(set.len()));
    take(store, key, (end, count, true), out).await
}

//! Sets.

use super::arguments::{at_least, cardinality_limit, count_arg};
use super::sample::Draws;
use super::{Args, Done, Fault, Op, Out, SYNTAX, store_result};
use crate::meter::{LOOKUP, Meter};
use crate::store::{Store, View};
use crate::types::{Kind, Set};

pub(super) async fn scard(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(view.collection::<Set>(args[0])?.map_or(0, |set| set.len()));
    Ok(())
}

pub(super) async fn sismember(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let set = view.collection::<Set>(args[0])?;
    if args.op == Op::Smismember {
        out.array(args.len() - 1);
    }
    for member in &args[1..] {
        out.flag(set.is_some_and(|set| set.contains(member)));
        view.meter().pace(LOOKUP).await;
    }
    Ok(())
}

async fn write_all(set: Option<&Set>, meter: &Meter, out: &mut Out<'_>) -> Done {
    out.set(set.map_or(0, |set| set.len()));
    out.items(set.into_iter().flat_map(|set| set.iter()).map(|(member, _)| member), meter).await
}

pub(super) async fn smembers(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    write_all(view.collection(args[0])?, view.meter(), out).await
}

pub(super) async fn sadd(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (mut set, mut added) = (store.edit::<Set>(args[0])?, 0);
    for member in &args[1..] {
        added += usize::from(set.add(member));
        set.pace(LOOKUP + member.len()).await;
    }
    if added > 0 {
        set.written("sadd");
    }
    out.integer(added);
    Ok(())
}

pub(super) async fn srem(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    super::remove_members(store, args, (|it: &mut Set, name: &[u8]| it.remove(name), LOOKUP), out)
        .await
}

pub(super) async fn spop(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let count = match args[1..] {
        [] => None,
        [count] => Some(count_arg(count)?),
        _ => return Err(SYNTAX.into()),
    };
    let mut set = store.edit::<Set>(args[0])?;
    let (view, mut ranks) = (set.view(), std::collections::BinaryHeap::new());
    let draws = Draws::new(view, set.len(), count.unwrap_or(1) as i64);
    match count {
        Some(_) => out.set(draws.len()),
        None if draws.len() == 0 => out.null(),
        None => {}
    }
    for rank in draws {
        out.item(Some(set.at(rank).0), view.meter()).await?;
        ranks.push(rank);
    }
    out.confirm()?;
    if !ranks.is_empty() {
        set.written("spop");
    }
    while let Some(highest) = ranks.pop() {
        set.remove_at(highest);
        set.pace(LOOKUP).await;
    }
    Ok(())
}

pub(super) async fn smove(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (view, [from, to, member]) = (store.view(), [args[0], args[1], args[2]]);
    let source = view.collection::<Set>(from)?;
    source.map(|_| view.collection::<Set>(to)).transpose()?;
    let moves = source.is_some_and(|set| set.contains(member));
    if moves && from != to {
        let mut source = store.edit::<Set>(from)?;
        source.remove(member);
        source.written("srem");
        drop(source);
        let mut destination = store.edit::<Set>(to)?;
        if destination.add(member) {
            destination.written("sadd");
        }
    }
    out.flag(moves);
    Ok(())
}

/// Shows `take` each member of what `op` makes of the sets, until it says to stop. Those of a union
/// may repeat.
async fn visit(
    view: View<'_>,
    op: Op,
    keys: &[&[u8]],
    mut take: impl FnMut(&[u8]) -> bool,
) -> Done {
    let (mut sets, empty) = (Vec::new(), Set::empty(view.store.seed()));
    for key in keys {
        sets.push(view.collection::<Set>(key)?.unwrap_or(&empty));
        view.meter().pace(0).await;
    }
    let intersects = matches!(op, Op::Sinter | Op::Sinterstore | Op::Sintercard);
    if intersects {
        sets.sort_by_key(|set| set.len());
    }
    let is_union = matches!(op, Op::Sunion | Op::Sunionstore);
    let (sources, filters) = sets.split_at(if is_union { sets.len() } else { 1 });
    'members: for (member, _) in sources.iter().flat_map(|set| set.iter()) {
        for filter in filters {
            view.meter().pace(LOOKUP + member.len()).await;
            if filter.contains(member) != intersects {
                continue 'members;
            }
        }
        if !take(member) {
            break;
        }
        view.meter().pace(LOOKUP + member.len()).await;
    }
    Ok(())
}

async fn combined(view: View<'_>, op: Op, keys: &[&[u8]]) -> Result<Set, Fault> {
    let mut result = Set::empty(view.store.seed());
    let take = |member: &[u8]| {
        result.add(member);
        true
    };
    visit(view, op, keys, take).await.map(|()| result)
}

pub(super) async fn combine(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    write_all(Some(&combined(view, args.op, &args).await?), view.meter(), out).await
}

pub(super) async fn store(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let result = combined(store.view(), args.op, &args[1..]).await?;
    out.integer(result.len());
    store_result(store, args[0], result, args.op.spec().name)
}

pub(super) async fn sintercard(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let keys = at_least(1, args[0], "ERR numkeys should be greater than 0")?;
    let (keys, options) = (args[1..].split_at_checked(keys))
        .ok_or("ERR Number of keys can't be greater than number of args")?;
    let (limit, mut count) = (cardinality_limit(options)?, 0);
    let take = |_: &[u8]| {
        count += 1;
        count < limit
    };
    visit(view, args.op, keys, take).await?;
    out.integer(count);
    Ok(())
}

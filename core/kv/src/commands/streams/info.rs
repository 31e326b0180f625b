//! XPENDING and XINFO.

use super::*;
use crate::commands::arguments::{integer_arg, is};
use crate::commands::{Args, NO_SUCH_KEY, SYNTAX};
use crate::meter::{LOOKUP, VISIT};
use crate::types::stream::{Consumer, Pending};

pub(crate) const XINFO: &[(&str, i8)] =
    &[("consumers", 4), ("groups", 3), ("stream", -3), ("help", 2)];

pub(crate) async fn xpending(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (min_idle_ms, range) = match &args[2..] {
        [] => return summary(find_group(view, args[0], args[1])?.1, view.meter(), out).await,
        [word, ms, range @ ..] if is(word, "idle") && args.len() >= 5 => (integer_arg(ms)?, range),
        range => (0, range),
    };
    let ([start, end, count, consumer @ ..], 5..=8) = (range, args.len()) else {
        return Err(SYNTAX.into());
    };
    let (count, start, end) =
        (integer_arg(count)?.max(0) as usize, parse_start(start)?, parse_end(end)?);
    let (_, group) = find_group(view, args[0], args[1])?;
    let all = consumer.is_empty().then(|| group.pending_from(start)).into_iter().flatten();
    let owner = consumer.first().and_then(|name| group.consumer(name));
    let all = all.chain(owner.into_iter().flat_map(|owner| group.owned_from(owner, start)));
    let idle_ms = |pending: &Pending| view.real_ms().saturating_sub(pending.delivered_ms);
    let mut found = Vec::new();
    for pending in all.take_while(|pending| pending.id <= end) {
        if found.len() == count {
            break;
        }
        found.extend(Some(pending).filter(|it| idle_ms(it) >= min_idle_ms.max(0) as u64));
        view.meter().pace(VISIT).await;
    }
    out.array(found.len());
    for pending in found {
        out.array(4);
        write_id(pending.id, out);
        out.item(Some(pending.consumer), view.meter()).await?;
        out.integer(idle_ms(&pending));
        out.integer(pending.deliveries);
    }
    Ok(())
}

fn owned(group: &Group, consumer: Consumer) -> usize {
    group.owned_from(consumer, Id::ZERO).len()
}

async fn summary(group: &Group, meter: &Meter, out: &mut Out<'_>) -> Done {
    let all = || group.pending_from(Id::ZERO);
    out.array(4);
    out.integer(all().len());
    for end in [all().next(), all().next_back()] {
        out.bulk_or_null(end.map(|pending| pending.id.to_string()).as_deref().map(str::as_bytes));
    }
    let mut owners = Vec::new();
    for consumer in group.consumers() {
        owners.extend(Some((consumer.name, owned(group, consumer))).filter(|it| it.1 > 0));
        meter.pace(LOOKUP).await;
    }
    match owners.len() {
        0 => out.null_array(),
        len => out.array(len),
    }
    for (name, count) in owners {
        out.array(2);
        out.items([name, count.to_string().as_bytes()].into_iter(), meter).await?;
    }
    Ok(())
}

/// The fields of a map.
impl Out<'_> {
    fn number(&mut self, name: &str, number: Option<impl itoa::Integer>) {
        self.bulk(name);
        self.integer_or_null(number);
    }

    fn id(&mut self, name: &str, id: Id) {
        self.bulk(name);
        write_id(id, self);
    }

    async fn name(&mut self, name: &[u8], meter: &Meter) -> Done {
        meter.charge(LOOKUP);
        self.items([b"name", name].into_iter(), meter).await
    }

    fn progress(&mut self, stream: &Stream, group: &Group) {
        self.id("last-delivered-id", group.last_delivered);
        self.number("entries-read", group.entries_read);
        self.number("lag", stream.lag(group));
    }
}

pub(crate) async fn xinfo(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (subcommand, meter) = (args.subcommand()?, view.meter());
    if subcommand == "help" {
        args.op.spec().help(out);
        return Ok(());
    }
    let stream = view.collection::<Stream>(args[1])?.ok_or(NO_SUCH_KEY)?;
    match subcommand {
        "stream" => return Box::pin(describe(Entries::new(view, stream), args, out)).await,
        "groups" => {
            out.array(stream.groups.len());
            for (name, group) in stream.groups.iter() {
                out.map(6);
                out.name(name, meter).await?;
                out.number("consumers", Some(group.consumers().len()));
                out.number("pending", Some(group.pending_from(Id::ZERO).len()));
                out.progress(stream, group);
            }
        }
        _ => {
            let group = stream.groups.get(args[2]).ok_or_else(|| no_group(args[1], args[2]))?;
            let since = |ms| view.real_ms().saturating_sub(ms) as i64;
            out.array(group.consumers().len());
            for consumer in group.consumers() {
                out.map(4);
                out.name(consumer.name, meter).await?;
                out.number("pending", Some(owned(group, consumer)));
                out.number("idle", Some(since(consumer.seen_ms)));
                out.number(
                    "inactive",
                    Some(if consumer.active_ms == 0 { -1 } else { since(consumer.active_ms) }),
                );
            }
        }
    }
    Ok(())
}

async fn describe(mut entries: Entries<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let Entries { stream, meter, .. } = entries;
    let count = match args[2..] {
        [] => None,
        [full] if is(full, "full") => Some(10),
        [full, word, count] if is(full, "full") && is(word, "count") => {
            Some(match integer_arg(count)? {
                ..0 => 10,
                0 => usize::MAX,
                count => count as usize,
            })
        }
        _ => return Err(groups::wrong_use(args)),
    };
    out.map(if count.is_some() { 9 } else { 10 });
    out.number("length", Some(stream.len()));
    // Clients expect the fields. There is no radix tree.
    out.number("radix-tree-keys", Some(0));
    out.number("radix-tree-nodes", Some(0));
    out.id("last-generated-id", stream.last_id);
    out.id("max-deleted-entry-id", stream.max_deleted_id);
    out.number("entries-added", Some(stream.entries_added));
    out.id("recorded-first-entry-id", stream.first_id().unwrap_or(Id::ZERO));
    let Some(count) = count else {
        out.number("groups", Some(stream.groups.len()));
        for (name, id) in [("first-entry", stream.first_id()), ("last-entry", stream.top_id())] {
            out.bulk(name);
            match id {
                Some(id) => entries.write_one(id, out).await?,
                None => out.null(),
            }
        }
        return Ok(());
    };
    out.bulk("entries");
    entries.write_range((Id::ALL, End::Left, count), drop, out).await?;
    out.bulk("groups");
    out.array(stream.groups.len());
    for (name, group) in stream.groups.iter() {
        out.map(7);
        out.name(name, meter).await?;
        out.progress(stream, group);
        write_pending(group.pending_from(Id::ZERO), (count, true), meter, out).await?;
        out.bulk("consumers");
        out.array(group.consumers().len());
        for consumer in group.consumers() {
            out.map(5);
            out.name(consumer.name, meter).await?;
            out.number("seen-time", Some(consumer.seen_ms));
            out.number(
                "active-time",
                Some(if consumer.active_ms == 0 { -1 } else { consumer.active_ms as i64 }),
            );
            write_pending(group.owned_from(consumer, Id::ZERO), (count, false), meter, out).await?;
        }
    }
    Ok(())
}

async fn write_pending(
    all: impl ExactSizeIterator<Item = Pending<'_>>,
    (count, with_consumers): (usize, bool),
    meter: &Meter,
    out: &mut Out<'_>,
) -> Done {
    out.number("pel-count", Some(all.len()));
    out.bulk("pending");
    out.array(all.len().min(count));
    for pending in all.take(count) {
        out.array(3 + usize::from(with_consumers));
        let id = pending.id.to_string();
        out.items(
            [id.as_bytes()].into_iter().chain(with_consumers.then_some(pending.consumer)),
            meter,
        )
        .await?;
        out.integer(pending.delivered_ms);
        out.integer(pending.deliveries);
    }
    Ok(())
}

//! Reading a stream, alone or in a group.

use std::time::Duration;

use htring_resp::{Protocol, integer};

use super::*;
use crate::commands::arguments::{integer_arg, is};
use crate::commands::{Args, Availability, Op, SYNTAX};
use crate::meter::{ARGUMENT, LOOKUP, VISIT};
use crate::store::Store;
use crate::types::End;
use crate::types::stream::Pending;

pub(crate) async fn xrange(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (from, start, end) = match args.op {
        Op::Xrange => (End::Left, args[1], args[2]),
        _ => (End::Right, args[2], args[1]),
    };
    let (start, end, mut count) = (parse_start(start)?, parse_end(end)?, usize::MAX);
    for option in args[3..].chunks(2) {
        match option {
            [word, text] if is(word, "count") => count = integer_arg(text)?.max(0) as usize,
            _ => return Err(SYNTAX.into()),
        }
    }
    match view.collection::<Stream>(args[0])? {
        None => out.array(0),
        Some(_) if count == 0 => out.null_array(),
        Some(stream) => {
            let entries = stream.range(stream.rank(start)..stream.rank_after(end));
            let entries = (entries.len().min(count), from.walk(entries).take(count));
            write_entries(entries, view.meter(), out).await?;
        }
    }
    Ok(())
}

/// The arguments of XREAD or XREADGROUP.
pub(crate) struct Read<'a> {
    pub(crate) keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
    /// With the consumer.
    pub(crate) group: Option<(&'a [u8], &'a [u8])>,
    pub(crate) block: Option<Duration>,
    count: usize,
    needs_ack: bool,
}

/// Where a read of one stream starts.
#[derive(Clone, Copy)]
enum Start {
    /// `$`, or for a group `>`.
    New,
    After(Id),
}

impl<'a> Read<'a> {
    pub(crate) fn parse(args: Args<'a>) -> Result<Self, Fault> {
        let (mut words, is_group) = (args.all, args.op == Op::Xreadgroup);
        let mut read = Read {
            keys: &[],
            ids: &[],
            group: None,
            block: None,
            count: usize::MAX,
            needs_ack: true,
        };
        let only_for_groups = |option| {
            let error = format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            );
            if is_group { Ok(()) } else { Err(error) }
        };
        while read.keys.is_empty() {
            words = match words {
                [word, ms, rest @ ..] if is(word, "block") => {
                    let ms = integer(ms).ok_or("ERR timeout is not an integer or out of range")?;
                    let ms = u64::try_from(ms).map_err(|_| "ERR timeout is negative")?;
                    read.block = Some(Duration::from_millis(ms));
                    rest
                }
                [word, count, rest @ ..] if is(word, "count") => {
                    let count = integer_arg(count)?;
                    read.count = if count > 0 { count as usize } else { usize::MAX };
                    rest
                }
                [word, rest @ ..] if is(word, "streams") && !rest.is_empty() => {
                    if rest.len() % 2 == 1 {
                        let (name, id) = (args.op.spec().name, if is_group { '>' } else { '$' });
                        let cause =
                            format!("for each stream key an ID or '{id}' must be specified.");
                        return Err(
                            format!("ERR Unbalanced '{name}' list of streams: {cause}").into()
                        );
                    }
                    (read.keys, read.ids) = rest.split_at(rest.len() / 2);
                    &[]
                }
                [word, group, consumer, rest @ ..] if is(word, "group") => {
                    only_for_groups("GROUP")?;
                    groups::check_name(consumer)?;
                    read.group = Some((group, consumer));
                    rest
                }
                [word, rest @ ..] if is(word, "noack") => {
                    only_for_groups("NOACK")?;
                    read.needs_ack = false;
                    rest
                }
                _ => return Err(SYNTAX.into()),
            };
        }
        match is_group && read.group.is_none() {
            true => Err("ERR Missing GROUP option for XREADGROUP".into()),
            false => Ok(read),
        }
    }

    /// The stream at `at` among the keys, with the group, and where to start.
    fn source<'v>(
        &self,
        view: View<'v>,
        at: usize,
    ) -> Result<(Option<&'v Stream>, Option<&'v Group>, Start), Fault> {
        let (key, stream) = (self.keys[at], view.collection::<Stream>(self.keys[at])?);
        let group = self.group.map(|(name, _)| {
            let missing = || no_key_or_group(key, name) + " in XREADGROUP with GROUP option";
            stream.and_then(|stream| stream.groups.get(name)).ok_or_else(missing)
        });
        let group = group.transpose()?;
        let start = match (self.ids[at], group) {
            (b"$", None) | (b">", Some(_)) => Start::New,
            (b"$", _) => {
                return Err(
                    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to \
                            read the history of this consumer by specifying a proper ID, or use \
                            the > ID to get new messages. The $ ID would just return an empty \
                            result set."
                        .into(),
                );
            }
            (b">", _) => {
                return Err(
                    "ERR The > ID can be specified only when calling XREADGROUP using the \
                            GROUP <group> <consumer> option."
                        .into(),
                );
            }
            (id, _) => Start::After(parse_id(id)?),
        };
        Ok((stream, group, start))
    }

    /// Whatever makes the command answer, an error too, counts as something for all.
    pub(crate) fn availability(&self, view: View, at: usize) -> Availability {
        let Ok((stream, group, start)) = self.source(view, at) else {
            let is_other_type =
                self.group.is_none() && view.collection::<Stream>(self.keys[at]).is_err();
            let takers = if is_other_type { 0 } else { u64::MAX };
            return Availability { is_other_type, ..Availability::of(takers, Id::ZERO) };
        };
        let unread = |id| stream.map_or(0, |it| it.len() - it.rank_after(id));
        let takers = match (group.zip(self.group), start) {
            (None, Start::New) => 0,
            (None, Start::After(id)) => unread(id) as u64,
            (Some((group, (_, consumer))), Start::New) if group.consumer(consumer).is_some() => {
                unread(group.last_delivered).div_ceil(self.count) as u64
            }
            (Some(_), _) => u64::MAX,
        };
        Availability::of(takers, stream.map_or(Id::ZERO, |stream| stream.last_id))
    }
}

fn write_head(streams: usize, out: &mut Out) {
    match (streams, out.protocol) {
        (0, _) => out.null_array(),
        (_, Protocol::Resp2) => out.array(streams),
        (_, Protocol::Resp3) => out.map(streams),
    }
}

fn write_key(key: &[u8], out: &mut Out) {
    if out.protocol == Protocol::Resp2 {
        out.array(2);
    }
    out.bulk(key);
}

pub(crate) async fn xread(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (read, mut found) = (Read::parse(args)?, Vec::new());
    for (at, key) in read.keys.iter().enumerate() {
        if let (Some(stream), _, Start::After(id)) = read.source(view, at)? {
            let entries = stream.range(stream.rank_after(id)..usize::MAX).take(read.count);
            found.extend((entries.len() > 0).then_some((key, entries)));
        }
        view.meter().pace(LOOKUP).await;
    }
    write_head(found.len(), out);
    for (key, entries) in found {
        write_key(key, out);
        write_entries((entries.len(), entries), view.meter(), out).await?;
    }
    Ok(())
}

/// The ids that a group's read of one stream gives.
struct Delivery {
    ids: Vec<Id>,
    is_history: bool,
}

impl Read<'_> {
    async fn delivery(&self, view: View<'_>, at: usize, most: usize) -> Result<Delivery, Fault> {
        let ((Some(stream), Some(group), start), Some((_, consumer))) =
            (self.source(view, at)?, self.group)
        else {
            unreachable!("a group's read has a stream, or fails")
        };
        let ids: Box<dyn Iterator<Item = Id>> = match start {
            // A key that is named twice must not give its entries twice.
            Start::New if self.keys[..at].contains(&self.keys[at]) => Box::new(std::iter::empty()),
            Start::New => Box::new(
                stream.range(stream.rank_after(group.last_delivered)..usize::MAX).map(|it| it.0),
            ),
            Start::After(id) => {
                let owned = group.consumer(consumer).zip(id.next()).into_iter();
                Box::new(owned.flat_map(|(it, first)| group.owned_from(it, first)).map(|it| it.id))
            }
        };
        let mut delivery =
            Delivery { ids: Vec::new(), is_history: matches!(start, Start::After(_)) };
        for id in ids.take(self.count.min(most)) {
            delivery.ids.push(id);
            view.meter().pace(VISIT).await;
        }
        view.meter().pace(at * ARGUMENT).await;
        Ok(delivery)
    }
}

/// No reply holds more entries.
const MAX_DELIVERIES: usize = crate::MAX_REPLY_BYTES / 16;

pub(crate) async fn xreadgroup(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (read, view, mut deliveries) = (Read::parse(args)?, store.view(), Vec::new());
    let (mut count, mut new) = (0, 0);
    for at in 0..read.keys.len() {
        let delivery = read.delivery(view, at, MAX_DELIVERIES - count).await?;
        count += delivery.ids.len();
        new += if delivery.is_history || !read.needs_ack { 0 } else { delivery.ids.len() };
        deliveries.push(delivery);
    }
    let (name, consumer) = read.group.expect("it was parsed");
    check_pending(store, new + read.keys.len(), consumer)?;
    let shown = || {
        (read.keys.iter().zip(&deliveries)).filter(|(_, it)| it.is_history || !it.ids.is_empty())
    };
    write_head(shown().count(), out);
    for (key, delivery) in shown() {
        let stream = view.collection::<Stream>(key)?.expect("it has been found");
        write_key(key, out);
        out.array(delivery.ids.len());
        for &id in &delivery.ids {
            write_entry(id, stream.get(id), view.meter(), out).await?;
        }
    }
    out.confirm()?;

    let delivered_ms = view.real_ms();
    for (key, Delivery { ids, is_history }) in read.keys.iter().zip(deliveries) {
        let mut stream = store.edit::<Stream>(key)?;
        see_consumer(&mut stream, [name, consumer], !is_history && !ids.is_empty());
        for id in ids {
            let mut deliveries = 1;
            if !is_history {
                let entries_read = stream.count_read(stream.groups.found(name), id);
                let mut group = stream.groups.edit(name);
                (group.last_delivered, group.entries_read) = (id, entries_read);
            } else if stream.get(id).is_some() {
                deliveries = stream
                    .groups
                    .found(name)
                    .pending(id)
                    .map_or(1, |it| it.deliveries.saturating_add(1));
            } else {
                continue;
            }
            if is_history || read.needs_ack {
                stream.groups.edit(name).deliver(Pending {
                    id,
                    consumer,
                    delivered_ms,
                    deliveries,
                });
            }
            stream.pace(2 * LOOKUP + consumer.len()).await;
        }
    }
    Ok(())
}

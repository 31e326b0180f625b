//! Reading a stream, alone or in a group.

use std::time::Duration;

use htring_resp::{Protocol, Writer, integer};

use super::*;
use crate::commands::arguments::{integer_arg, is};
use crate::commands::{Args, Availability, Op, SYNTAX};
use crate::meter::{ARGUMENT, LOOKUP};
use crate::store::Store;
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
            let mut entries = Entries::new(view, stream);
            Box::pin(entries.write_range((start..=end, from, count), drop, out)).await?;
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
        let unread = |id| stream.map_or(0, |it| it.count_after(id));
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

fn write_head(streams: usize, out: &mut Writer) {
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
            found.extend((stream.top_id() > Some(id)).then_some((key, stream, id.after())));
        }
        view.meter().pace(LOOKUP).await;
    }
    write_head(found.len(), out);
    for (key, stream, ids) in found {
        write_key(key, out);
        let mut entries = Entries::new(view, stream);
        Box::pin(entries.write_range((ids, End::Left, read.count), drop, out)).await?;
    }
    Ok(())
}

/// What a group's read of one stream gives.
struct Delivery {
    /// Without the pending entries that the stream no longer has.
    ids: Vec<Id>,
    is_history: bool,
}

impl Read<'_> {
    /// Writes the part of the reply for the stream at `at`, if it has one.
    async fn deliver(
        &self,
        view: View<'_>,
        at: usize,
        out: &mut Out<'_>,
    ) -> Result<Delivery, Fault> {
        let ((Some(stream), Some(group), start), Some((_, consumer))) =
            (self.source(view, at)?, self.group)
        else {
            unreachable!("a group's read has a stream, or fails")
        };
        view.meter().pace(at * ARGUMENT).await;
        let (key, mut entries, mut ids) = (self.keys[at], Entries::new(view, stream), Vec::new());
        let Start::After(after) = start else {
            // A key that is named twice must not give its entries twice.
            if stream.top_id() > Some(group.last_delivered) && !self.keys[..at].contains(&key) {
                write_key(key, out);
                let unread = (group.last_delivered.after(), End::Left, self.count);
                entries.write_range(unread, |id| ids.push(id), out).await?;
            }
            return Ok(Delivery { ids, is_history: false });
        };
        let owner = group.consumer(consumer).zip(after.next());
        let owned = owner.map(|(it, first)| group.owned_from(it, first).take(self.count));
        write_key(key, out);
        out.array(owned.as_ref().map_or(0, ExactSizeIterator::len));
        for Pending { id, .. } in owned.into_iter().flatten() {
            ids.extend(entries.get(id).await?.map(|found| found.id));
            entries.write_one(id, out).await?;
        }
        Ok(Delivery { ids, is_history: true })
    }
}

pub(crate) async fn xreadgroup(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (read, view, mut deliveries) = (Read::parse(args)?, store.view(), Vec::new());
    let (start, mut shown, mut new) = (out.bytes.len(), 0, 0);
    write_head(read.keys.len(), out);
    let head = start..out.bytes.len();
    for at in 0..read.keys.len() {
        let delivery = Box::pin(read.deliver(view, at, out)).await?;
        shown += usize::from(delivery.is_history || !delivery.ids.is_empty());
        new += if delivery.is_history || !read.needs_ack { 0 } else { delivery.ids.len() };
        deliveries.push(delivery);
    }
    if shown != read.keys.len() {
        out.replace(head, |head| write_head(shown, head));
    }
    let (name, consumer) = read.group.expect("it was parsed");
    check_pending(store, new + read.keys.len(), consumer)?;
    out.confirm()?;

    let delivered_ms = view.real_ms();
    for (key, Delivery { ids, is_history }) in read.keys.iter().zip(deliveries) {
        let mut stream = store.edit::<Stream>(key)?;
        see_consumer(&mut stream, [name, consumer], !is_history && !ids.is_empty());
        let (stream, store) = stream.split();
        let (mut last, mut entries_read) = stream.groups.found(name).progress();
        for &id in ids.iter().filter(|_| !is_history) {
            (last, entries_read) = (id, stream.count_read((last, entries_read), id));
        }
        let mut group = stream.groups.edit(name);
        (group.last_delivered, group.entries_read) = (last, entries_read);
        for id in ids.into_iter().filter(|_| is_history || read.needs_ack) {
            let earlier = is_history.then(|| group.pending(id)).flatten();
            let deliveries = earlier.map_or(1, |it| it.deliveries.saturating_add(1));
            group.deliver(Pending { id, consumer, delivered_ms, deliveries });
            store.meter.pace(2 * LOOKUP + consumer.len()).await;
        }
    }
    Ok(())
}

//! Taking over the entries that another consumer has left pending.

use std::collections::BTreeSet;

use htring_resp::integer;

use super::*;
use crate::commands::arguments::is;
use crate::commands::{Args, SYNTAX};
use crate::meter::{ARGUMENT, LOOKUP};
use crate::store::Store;
use crate::types::stream::Pending;

/// XAUTOCLAIM looks at so many pending entries for each that it may claim.
const LOOKS_PER_CLAIM: usize = 10;

/// What a claim comes to. It is worked out first, so that the reply can be written before anything
/// changes.
struct Claim {
    min_idle_ms: u64,
    delivered_ms: u64,
    deliveries: Option<u64>,
    just_ids: bool,
    /// Each with its new count of deliveries.
    claimed: Vec<(Id, u64)>,
    /// Pending entries that the stream no longer has.
    deleted: Vec<Id>,
}

fn number_of(text: &[u8], what: &str, args: Args) -> Result<i64, Fault> {
    let invalid =
        || format!("ERR Invalid {what} argument for {}", args.op.spec().name.to_uppercase());
    Ok(integer(text).ok_or_else(invalid)?)
}

impl Claim {
    fn new(view: View, args: Args) -> Result<Claim, Fault> {
        groups::check_name(args[2])?;
        let min_idle_ms = number_of(args[3], "min-idle-time", args)?.max(0) as u64;
        let (delivered_ms, claimed, deleted) = (view.real_ms(), Vec::new(), Vec::new());
        Ok(Claim { min_idle_ms, delivered_ms, deliveries: None, just_ids: false, claimed, deleted })
    }

    async fn consider(
        &mut self,
        entries: &mut Entries<'_>,
        pending: Pending<'_>,
        now_ms: u64,
    ) -> Done {
        if entries.get(pending.id).await?.is_none() {
            self.deleted.push(pending.id);
        } else if now_ms.saturating_sub(pending.delivered_ms) >= self.min_idle_ms {
            let counted = pending.deliveries.saturating_add((!self.just_ids).into());
            self.claimed.push((pending.id, self.deliveries.unwrap_or(counted)));
        }
        Ok(())
    }

    async fn write(&self, entries: &mut Entries<'_>, out: &mut Out<'_>) -> Done {
        out.array(self.claimed.len());
        for &(id, _) in &self.claimed {
            match self.just_ids {
                true => out.item(Some(id.text(&mut [0; _])), entries.meter).await?,
                false => entries.write_one(id, out).await?,
            }
        }
        Ok(())
    }

    async fn carry_out(self, stream: &mut Draft<'_, Stream>, [name, consumer]: [&[u8]; 2]) {
        see_consumer(stream, [name, consumer], !self.claimed.is_empty());
        for id in self.deleted {
            stream.groups.edit(name).acknowledge(id);
            stream.pace(LOOKUP).await;
        }
        for (id, deliveries) in self.claimed {
            let delivered_ms = self.delivered_ms;
            stream.groups.edit(name).deliver(Pending { id, consumer, delivered_ms, deliveries });
            stream.pace(2 * LOOKUP + consumer.len()).await;
        }
    }
}

pub(crate) async fn xclaim(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (view, now_ms) = (store.view(), store.view().real_ms());
    let (stream, group) = find_group(view, args[0], args[1])?;
    let (mut claim, mut words, mut ids) = (Claim::new(view, args)?, &args[4..], Vec::new());
    while let Some(id) = words.first().and_then(|word| parse_id(word).ok()) {
        ids.push(id);
        words = &words[1..];
        view.meter().pace(ARGUMENT).await;
    }
    let (mut forces, mut last_id) = (false, Id::ZERO);
    let past = |ms: i64| u64::try_from(ms).ok().filter(|&ms| ms <= now_ms).unwrap_or(now_ms);
    while let Some(word) = words.split_off_first() {
        let takes_operand = ["idle", "time", "retrycount", "lastid"].iter().any(|it| is(word, it));
        let operand = if takes_operand { words.split_off_first() } else { None };
        let number =
            |text| number_of(text, &format!("{} option", printable(word).to_uppercase()), args);
        match operand {
            None if is(word, "force") => forces = true,
            None if is(word, "justid") => claim.just_ids = true,
            None => {
                return Err(format!("ERR Unrecognized XCLAIM option '{}'", printable(word)).into());
            }
            Some(ms) if is(word, "idle") => {
                claim.delivered_ms = past((now_ms as i64).saturating_sub(number(ms)?));
            }
            Some(ms) if is(word, "time") => claim.delivered_ms = past(number(ms)?),
            Some(id) if is(word, "lastid") => last_id = parse_id(id)?,
            Some(count) => claim.deliveries = number(count)?.try_into().ok(),
        }
    }
    let (mut seen, mut entries) = (BTreeSet::new(), Entries::new(view, stream));
    for id in ids.into_iter().filter(|&id| seen.insert(id)) {
        let unowned = Pending { id, consumer: b"", delivered_ms: 0, deliveries: 1 };
        if let Some(pending) = group.pending(id).or(forces.then_some(unowned)) {
            claim.consider(&mut entries, pending, now_ms).await?;
        }
        view.meter().pace(2 * LOOKUP).await;
    }
    Box::pin(claim.write(&mut entries, out)).await?;
    out.confirm()?;
    check_pending(store, claim.claimed.len() + 1, args[2])?;
    let mut stream = store.edit::<Stream>(args[0])?;
    let mut group = stream.groups.edit(args[1]);
    group.last_delivered = group.last_delivered.max(last_id);
    drop(group);
    claim.carry_out(&mut stream, [args[1], args[2]]).await;
    Ok(())
}

pub(crate) async fn xautoclaim(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (view, mut words) = (store.view(), &args[5..]);
    let (mut claim, start, mut count) = (Claim::new(view, args)?, parse_start(args[4])?, 100);
    while let Some(word) = words.split_off_first() {
        if is(word, "justid") {
            claim.just_ids = true;
        } else {
            let text = words.split_off_first().filter(|_| is(word, "count")).ok_or(SYNTAX)?;
            let asked = integer(text).filter(|count| (1..=i64::MAX / 16).contains(count));
            count = asked.ok_or("ERR COUNT must be > 0")? as usize;
        }
    }
    let (stream, group) = find_group(view, args[0], args[1])?;
    let (mut pending, mut looks) = (group.pending_from(start), count * LOOKS_PER_CLAIM);
    let mut entries = Entries::new(view, stream);
    while looks > 0
        && claim.claimed.len() + claim.deleted.len() < count
        && let Some(pending) = pending.next()
    {
        claim.consider(&mut entries, pending, view.real_ms()).await?;
        looks -= 1;
        view.meter().pace(LOOKUP).await;
    }
    out.array(3);
    write_id(pending.next().map_or(Id::ZERO, |next| next.id), out);
    drop(pending);
    Box::pin(claim.write(&mut entries, out)).await?;
    out.array(claim.deleted.len());
    for id in &claim.deleted {
        out.item(Some(id.to_string().as_bytes()), view.meter()).await?;
    }
    out.confirm()?;
    check_pending(store, claim.claimed.len() + 1, args[2])?;
    claim.carry_out(&mut store.edit(args[0])?, [args[1], args[2]]).await;
    Ok(())
}

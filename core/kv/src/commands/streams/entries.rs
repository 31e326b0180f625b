//! Adding and removing a stream's entries.

use htring_resp::wrong_arity;

use super::{Entries, number, parse_id, write_id};
use crate::commands::arguments::{integer_arg, is};
use crate::commands::{Args, Done, Fault, NO_SUCH_KEY, Op, Out, SYNTAX};
use crate::meter::{ARGUMENT, LOOKUP, VISIT};
use crate::store::{Draft, Store, View};
use crate::types::Stream;
use crate::types::stream::{Fields, Id, MAX_TAIL_BYTES};

/// `~` trims in steps of this many entries, as Redis does with its default size of nodes.
const TRIM_STEP: usize = 100;
/// XADD leaves a longer trim by retention to the next deadline.
const RETAIN_STEPS: usize = 64;

pub(crate) async fn xlen(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(view.collection(args[0])?.map_or(0, Stream::len));
    Ok(())
}

#[derive(Clone, Copy)]
enum Keep {
    Latest(usize),
    From(Id),
}

#[derive(Default)]
struct Options {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<usize>,
    must_exist: bool,
}

impl Options {
    /// Takes the options off `words`. XADD's end at the first word that is none.
    fn parse(op: Op, words: &mut &[&[u8]]) -> Result<Options, Fault> {
        let mut options = Options::default();
        let natural = |text, name| {
            let error = |_| Fault::from(format!("ERR The {name} argument must be >= 0."));
            usize::try_from(integer_arg(text)?).map_err(error)
        };
        loop {
            *words = match *words {
                [word, operands @ ..]
                    if (is(word, "maxlen") || is(word, "minid")) && !operands.is_empty() =>
                {
                    if options.keep.is_some() {
                        let cause = "MAXLEN and MINID options at the same time are not compatible";
                        return Err(format!("{SYNTAX}, {cause}").into());
                    }
                    let has_sign = operands.len() > 1 && matches!(operands[0], b"~" | b"=");
                    let (threshold, rest) =
                        (operands[usize::from(has_sign)], &operands[1 + usize::from(has_sign)..]);
                    options.is_approximate = has_sign && operands[0] == b"~";
                    options.keep = Some(match is(word, "maxlen") {
                        true => Keep::Latest(natural(threshold, "MAXLEN")?),
                        false => Keep::From(parse_id(threshold)?),
                    });
                    rest
                }
                [word, count, rest @ ..] if is(word, "limit") => {
                    options.limit = Some(natural(count, "LIMIT")?);
                    rest
                }
                [word, rest @ ..] if is(word, "nomkstream") && op == Op::Xadd => {
                    options.must_exist = true;
                    rest
                }
                [_, ..] if op == Op::Xtrim => return Err(SYNTAX.into()),
                _ => return Ok(options),
            };
        }
    }

    fn check(&self, op: Op) -> Done {
        let cause = match (self.keep, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if op == Op::Xtrim => "XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.is_approximate => {
                "LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        };
        Err(format!("{SYNTAX}, {cause}").into())
    }

    /// Returns how many entries it has removed.
    async fn trim(&self, stream: &mut Draft<'_, Stream>) -> usize {
        let Some(keep) = self.keep else { return 0 };
        let (len, view) = (stream.len(), stream.view());
        let (mut count, below) = match keep {
            Keep::Latest(kept) => (len.saturating_sub(kept), Id::MAX),
            Keep::From(id) => (len, id),
        };
        if self.is_approximate {
            count =
                count.min(self.limit.map_or(100 * TRIM_STEP, |it| if it == 0 { len } else { it }));
            if matches!(keep, Keep::From(_)) {
                count = stream.count_below(below, count, &mut view.cursor()).await;
            }
            let gone = stream.entries_added.saturating_sub(len as u64) as usize % TRIM_STEP;
            if count < len {
                count = count.saturating_sub((gone + count) % TRIM_STEP);
            }
        }
        let is_below = |id| matches!(keep, Keep::Latest(_)) || id < below;
        let mut cursor = view.cursor();
        while let left @ 1.. = count - (len - stream.len())
            && stream.first_id().is_some_and(is_below)
        {
            if stream.oldest().is_some_and(|it| it.entries <= left && is_below(it.last)) {
                stream.remove_oldest();
            } else if stream.remove_first(&mut cursor).await.is_err() {
                // Lost entries can go only as a whole block.
                break;
            }
            cursor.pace(stream.meter(), VISIT).await;
        }
        if stream.len() < len {
            stream.written("xtrim");
        }
        len - stream.len()
    }
}

pub(crate) async fn xadd(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let mut words = &args[1..];
    let options = Options::parse(args.op, &mut words)?;
    let asked = match words.split_off_first().copied().unwrap_or(b"*") {
        b"*" => None,
        [ms @ .., b'-', b'*'] => Some((number(ms)?, None)),
        id => parse_id(id).map(|id| Some((id.ms, Some(id.sequence))))?,
    };
    options.check(args.op)?;
    if words.is_empty() || words.len() % 2 == 1 {
        return Err(wrong_arity("xadd").into());
    } else if asked == Some((0, Some(0))) {
        return Err("ERR The ID specified in XADD must be greater than 0-0".into());
    } else if options.must_exist && store.view().collection::<Stream>(args[0])?.is_none() {
        return out.value(None);
    }
    let mut stream = store.edit::<Stream>(args[0])?;
    let next = (stream.last_id.next())
        .ok_or("ERR The stream has exhausted the last possible ID, unable to add more items")?;
    let id = match asked {
        None => next.max(Id { ms: stream.view().real_ms(), sequence: 0 }),
        Some((ms, None)) if ms == next.ms => next,
        Some((ms, sequence)) => Id { ms, sequence: sequence.unwrap_or(0) },
    };
    if id < next {
        let error =
            "ERR The ID specified in XADD is equal or smaller than the target stream top item";
        return Err(error.into());
    }
    let fields = Fields::encode(words);
    let now_ms = stream.view().now_ms();
    stream.append(id, now_ms, &fields);
    stream.written("xadd");
    stream.pace(LOOKUP + 2 * fields.len()).await;
    if options.keep.is_some() {
        Box::pin(options.trim(&mut stream)).await;
    }
    // By age it waits for its deadline, so that not every entry brings an event.
    if stream.is_overgrown(0) {
        stream.retain(RETAIN_STEPS);
    }
    if stream.tail_bytes() >= MAX_TAIL_BYTES {
        Box::pin(stream.seal()).await;
    }
    drop(stream);
    if store.must_seal() {
        Box::pin(store.seal_largest()).await;
    }
    write_id(id, out);
    Ok(())
}

pub(crate) async fn xtrim(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let options = Options::parse(args.op, &mut &args[1..])?;
    options.check(args.op)?;
    out.integer(Box::pin(options.trim(&mut store.edit(args[0])?)).await);
    Ok(())
}

pub(crate) async fn xdel(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let view = store.view();
    let Some(stream) = view.collection::<Stream>(args[0])? else {
        out.integer(0);
        return Ok(());
    };
    let mut entries = Entries::new(view, stream);
    for id in &args[1..] {
        entries.get(parse_id(id)?).await?;
        view.meter().pace(ARGUMENT).await;
    }
    let Entries { mut cursor, .. } = entries;
    let (mut stream, mut deleted) = (store.edit::<Stream>(args[0])?, 0);
    for id in &args[1..] {
        let id = parse_id(id)?;
        if stream.remove(id, &mut cursor).await? {
            (stream.max_deleted_id, deleted) = (stream.max_deleted_id.max(id), deleted + 1);
        }
        cursor.pace(stream.meter(), LOOKUP).await;
    }
    if deleted > 0 {
        stream.written("xdel");
    }
    out.integer(deleted);
    Ok(())
}

pub(crate) async fn xsetid(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (id, mut added, mut deleted) = (parse_id(args[1])?, None, Id::ZERO);
    let refuse =
        |cause| Err(format!("ERR The ID specified in XSETID is smaller than {cause}").into());
    for option in args[2..].chunks(2) {
        match option {
            [word, count] if is(word, "entriesadded") => {
                let count = u64::try_from(integer_arg(count)?);
                added = Some(count.map_err(|_| "ERR entries_added must be positive")?);
            }
            [word, text] if is(word, "maxdeletedid") => deleted = parse_id(text)?,
            _ => return Err(SYNTAX.into()),
        }
        if id < deleted {
            return refuse("the provided max_deleted_entry_id");
        }
    }
    let stream = store.view().collection::<Stream>(args[0])?.ok_or(NO_SUCH_KEY)?;
    if id < stream.max_deleted_id {
        return refuse("current max_deleted_entry_id");
    } else if stream.top_id().is_some_and(|top| id < top) {
        return refuse("the target stream top item");
    } else if added.is_some_and(|added| added < stream.len() as u64) {
        let error =
            "ERR The entries_added specified in XSETID is smaller than the target stream length";
        return Err(error.into());
    }
    let mut stream = store.edit::<Stream>(args[0])?;
    (stream.last_id, stream.entries_added) = (id, added.unwrap_or(stream.entries_added));
    if deleted > Id::ZERO {
        stream.max_deleted_id = deleted;
    }
    stream.written("xsetid");
    out.ok();
    Ok(())
}

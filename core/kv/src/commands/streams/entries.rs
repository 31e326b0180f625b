//! Adding and removing a stream's entries.

use htring_resp::wrong_arity;

use super::{number, parse_id, write_id};
use crate::commands::arguments::{integer_arg, is};
use crate::commands::{Args, Done, Fault, NO_SUCH_KEY, Op, Out, SYNTAX};
use crate::meter::{ARGUMENT, LOOKUP, VISIT};
use crate::store::{Draft, Store, View};
use crate::types::Stream;
use crate::types::stream::{Fields, Id};

/// `~` trims in steps of this many entries, as Redis does with its default size of nodes.
const TRIM_STEP: usize = 100;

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
        let mut count = match self.keep {
            None => 0,
            Some(Keep::Latest(len)) => stream.len().saturating_sub(len),
            Some(Keep::From(id)) => stream.rank(id),
        };
        if self.is_approximate {
            count = count
                .min(self.limit.map_or(100 * TRIM_STEP, |it| if it == 0 { count } else { it }));
            let gone =
                stream.entries_added.saturating_sub(stream.len() as u64) as usize % TRIM_STEP;
            if count < stream.len() {
                count = count.saturating_sub((gone + count) % TRIM_STEP);
            }
        }
        for _ in 0..count {
            stream.trim_one();
            stream.pace(VISIT).await;
        }
        if count > 0 {
            stream.written("xtrim");
        }
        count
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
    stream.append(id, &fields);
    stream.written("xadd");
    stream.pace(LOOKUP + 2 * fields.len()).await;
    options.trim(&mut stream).await;
    write_id(id, out);
    Ok(())
}

pub(crate) async fn xtrim(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let options = Options::parse(args.op, &mut &args[1..])?;
    options.check(args.op)?;
    out.integer(options.trim(&mut store.edit(args[0])?).await);
    Ok(())
}

pub(crate) async fn xdel(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    if store.view().collection::<Stream>(args[0])?.is_none() {
        out.integer(0);
        return Ok(());
    }
    for id in &args[1..] {
        parse_id(id)?;
        store.meter.pace(ARGUMENT).await;
    }
    let (mut stream, mut deleted) = (store.edit::<Stream>(args[0])?, 0);
    for id in &args[1..] {
        deleted += usize::from(stream.delete(parse_id(id)?));
        stream.pace(LOOKUP).await;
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
    } else if stream.id_at(stream.len().wrapping_sub(1)).is_some_and(|top| id < top) {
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

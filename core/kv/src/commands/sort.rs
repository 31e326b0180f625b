//! SORT and SORT_RO.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use htring_resp::double;

use super::arguments::{integer_arg, is};
use super::context::check_room;
use super::{Args, Done, Fault, Op, Out, SYNTAX, store_result};
use crate::meter::{LOOKUP, VISIT};
use crate::store::{Store, View, WRONG_TYPE};
use crate::types::{Collection, Contents, End, Hash, List};

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    gets: Vec<&'a [u8]>,
    destination: Option<&'a [u8]>,
    limit: Option<(i64, i64)>,
    descends: bool,
    is_alphabetic: bool,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>) -> Result<Self, Fault> {
        let (mut options, mut words) = (Options::default(), args.all[1..].iter().copied());
        while let Some(word) = words.next() {
            let mut operand = || words.next().ok_or(SYNTAX);
            match () {
                () if is(word, "asc") || is(word, "desc") => options.descends = is(word, "desc"),
                () if is(word, "alpha") => options.is_alphabetic = true,
                () if is(word, "by") => options.by = Some(operand()?),
                () if is(word, "get") => options.gets.push(operand()?),
                () if is(word, "store") && args.op == Op::Sort => {
                    options.destination = Some(operand()?)
                }
                () if is(word, "limit") => {
                    let (offset, count) = (operand()?, operand()?);
                    options.limit = Some((integer_arg(offset)?, integer_arg(count)?));
                }
                () => return Err(SYNTAX.into()),
            }
        }
        Ok(options)
    }
}

/// The string or the field that `pattern` names for an element.
fn look_up<'v>(
    view: View<'v>,
    pattern: &[u8],
    element: &'v [u8],
) -> Result<Option<&'v [u8]>, Fault> {
    if pattern == b"#" {
        return Ok(Some(element));
    }
    let Some(star) = memchr::memchr(b'*', pattern) else { return Ok(None) };
    let rest = &pattern[star + 1..];
    let arrow = memchr::memmem::find(rest, b"->").filter(|at| at + 2 < rest.len());
    let key = [&pattern[..star], element, &rest[..arrow.unwrap_or(rest.len())]].concat();
    view.meter().charge(pattern.len() + key.len());
    view.rights.map_or(Ok(()), |rights| rights.check_key(&key))?;
    view.check_shard(&key)?;
    Ok(match arrow {
        None => view.string(&key).unwrap_or(None),
        Some(at) => {
            view.collection::<Hash>(&key).unwrap_or(None).and_then(|it| it.get(&rest[at + 2..]))
        }
    })
}

/// An element, with what it is sorted by.
struct Item<'a> {
    number: f64,
    text: Option<&'a [u8]>,
    element: &'a [u8],
    descends: bool,
}

impl Ord for Item<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_bytes = || (self.text, self.element).cmp(&(other.text, other.element));
        let order = self.number.total_cmp(&other.number).then_with(by_bytes);
        if self.descends { order.reverse() } else { order }
    }
}

impl PartialOrd for Item<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Item<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Item<'_> {}

/// The elements of `key` that the options select, in their order.
async fn select<'v>(
    view: View<'v>,
    key: &[u8],
    options: &Options<'_>,
) -> Result<Vec<&'v [u8]>, Fault> {
    let Some(entry) = view.get(key) else { return Ok(Vec::new()) };
    let is_unsorted = options.by.is_some_and(|pattern| !pattern.contains(&b'*'));
    let from = if options.descends { End::Right } else { End::Left };
    let (elements, has_order): (Box<dyn Iterator<Item = &[u8]>>, _) =
        match entry.collection().map(|it| &**it) {
            Some(Collection::List(list)) => (Box::new(from.walk(list.range(0..usize::MAX))), true),
            Some(Collection::SortedSet(set)) => {
                (Box::new(from.walk(set.range(0..usize::MAX)).map(|it| it.0)), true)
            }
            Some(Collection::Set(set)) => (Box::new(set.iter().map(|it| it.0)), false),
            _ => return Err(WRONG_TYPE.into()),
        };
    let (offset, count) = options.limit.unwrap_or((0, -1));
    let (offset, count) = (offset.max(0) as usize, usize::try_from(count).unwrap_or(usize::MAX));

    // A heap sorts in steps, and only as far as the limit needs.
    let mut heap = BinaryHeap::new();
    let mut elements = elements.fuse();
    if !(is_unsorted && has_order) {
        for element in &mut elements {
            let mut item = Item { number: 0.0, text: None, element, descends: options.descends };
            let weight = options.by.map_or(Ok(Some(element)), |by| look_up(view, by, element))?;
            match weight {
                Some(text @ [_, ..]) if !options.is_alphabetic => {
                    let number = double(text.trim_ascii_start());
                    item.number = number
                        .ok_or("ERR One or more scores can't be converted into double")?
                        + 0.0;
                }
                text => item.text = text.filter(|_| options.is_alphabetic),
            }
            heap.push(Reverse(item));
            view.meter().pace(VISIT + element.len() + weight.map_or(0, <[u8]>::len)).await;
        }
    }
    let (mut selected, sorted) =
        (Vec::new(), std::iter::from_fn(|| heap.pop().map(|it| it.0.element)));
    for (place, element) in elements.chain(sorted).take(offset.saturating_add(count)).enumerate() {
        selected.extend((place >= offset).then_some(element));
        view.meter().pace(LOOKUP + element.len()).await;
    }
    Ok(selected)
}

async fn answer(view: View<'_>, key: &[u8], mut options: Options<'_>, out: &mut Out<'_>) -> Done {
    let elements = select(view, key, &options).await?;
    options.gets.extend(options.gets.is_empty().then_some(&b"#"[..]));
    out.array(elements.len() * options.gets.len());
    for element in elements {
        for pattern in &options.gets {
            out.item(look_up(view, pattern, element)?, view.meter()).await?;
        }
    }
    Ok(())
}

pub(super) async fn sort_ro(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    answer(view, args[0], Options::parse(args)?, out).await
}

pub(super) async fn sort(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (view, mut options) = (store.view(), Options::parse(args)?);
    let Some(destination) = options.destination else {
        return answer(view, args[0], options, out).await;
    };
    let (elements, mut result) = (select(view, args[0], &options).await?, List::default());
    options.gets.extend(options.gets.is_empty().then_some(&b"#"[..]));
    for element in elements {
        for pattern in &options.gets {
            let value = look_up(view, pattern, element)?.unwrap_or_default();
            result.push(End::Right, value);
            // Patterns can make the result far larger than the store.
            check_room(store, result.counted_bytes())?;
            view.meter().pace(VISIT + value.len()).await;
        }
    }
    out.integer(result.len());
    store_result(store, destination, result, "sortstore")
}

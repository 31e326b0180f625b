//! OBJECT and MEMORY, which tools use to see how a key is stored.

use htring_resp::integer;

use super::arguments::{integer_arg, is};
use super::{Args, Done, Out, SYNTAX};
use crate::entry::Entry;
use crate::store::View;
use crate::types::Collection;

pub(super) const OBJECT: &[(&str, i8)] =
    &[("encoding", 3), ("freq", 3), ("idletime", 3), ("refcount", 3), ("help", 2)];
pub(super) const MEMORY: &[(&str, i8)] = &[("usage", -3), ("help", 2)];

/// The name of Redis's encoding that is most like ours.
fn encoding(entry: &Entry) -> &'static str {
    match entry.collection().map(|collection| &**collection) {
        None if integer(entry.value()).is_some() => "int",
        None if entry.value().len() <= 44 => "embstr",
        None => "raw",
        Some(Collection::Hash(hash)) if !hash.is_small() => "hashtable",
        Some(Collection::Set(set)) if !set.is_small() => "hashtable",
        Some(Collection::SortedSet(set)) if !set.is_small() => "skiplist",
        Some(Collection::List(list)) if list.len() > 128 => "quicklist",
        Some(Collection::Stream(_)) => "stream",
        Some(_) => "listpack",
    }
}

pub(super) async fn object(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let name = args.subcommand()?;
    match args.get(1).map(|key| view.get(key)) {
        None => args.op.spec().help(out),
        Some(None) => out.null(),
        Some(Some(entry)) if name == "encoding" => out.bulk(encoding(entry)),
        Some(Some(_)) if name == "refcount" => out.integer(1),
        Some(Some(_)) => return Err("ERR reads are not recorded, since no key is evicted".into()),
    }
    Ok(())
}

/// Gives what the key counts against the memory limit.
pub(super) async fn memory(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    if args.subcommand()? == "help" {
        args.op.spec().help(out);
        return Ok(());
    }
    match args[2..] {
        [] => {}
        [word, count] if is(word, "samples") && integer_arg(count)? >= 0 => {}
        _ => return Err(SYNTAX.into()),
    }
    out.integer_or_null(view.get(args[1]).map(Entry::counted_bytes));
    Ok(())
}

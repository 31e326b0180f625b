//! Making and changing consumer groups, and acknowledging their entries.

use super::*;
use crate::commands::Args;
use crate::commands::arguments::{integer_arg, is};
use crate::meter::{ARGUMENT, LOOKUP};
use crate::store::Store;

pub(crate) const XGROUP: &[(&str, i8)] = &[
    ("create", -5),
    ("createconsumer", 5),
    ("delconsumer", 5),
    ("destroy", 4),
    ("setid", -5),
    ("help", 2),
];

/// The first write after a snapshot copies the list of a stream's groups.
const MAX_GROUPS: usize = 10_000;
/// The longest name of a group or a consumer. Each pending entry holds its consumer's name.
pub const MAX_NAME_BYTES: usize = 1024;

pub(super) fn check_name(name: &[u8]) -> Done {
    match name.len() {
        ..=MAX_NAME_BYTES => Ok(()),
        _ => Err(format!(
            "ERR the name of a group or a consumer holds at most {MAX_NAME_BYTES} bytes"
        )
        .into()),
    }
}

pub(super) fn wrong_use(args: Args) -> Fault {
    let (name, command) = (printable(args[0]), args.op.spec().name.to_uppercase());
    format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try {command} HELP.")
        .into()
}

/// Whether the stream may be made, and the count of entries read.
fn parse_options(args: Args, creates: bool) -> Result<(bool, Option<u64>), Fault> {
    let (mut makes_stream, mut entries_read, mut words) = (false, None, &args[4..]);
    while let Some(word) = words.split_off_first() {
        if creates && is(word, "mkstream") {
            makes_stream = true;
        } else if let Some(count) = words.split_off_first().filter(|_| is(word, "entriesread")) {
            entries_read = match integer_arg(count)? {
                ..-1 => return Err("ERR value for ENTRIESREAD must be positive or -1".into()),
                count => count.try_into().ok(),
            };
        } else {
            return Err(wrong_use(args));
        }
    }
    Ok((makes_stream, entries_read))
}

pub(crate) async fn xgroup(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let subcommand = args.subcommand()?;
    let (makes_stream, entries_read) = match subcommand {
        "help" => {
            args.op.spec().help(out);
            return Ok(());
        }
        "create" | "setid" => parse_options(args, subcommand == "create")?,
        _ => (false, None),
    };
    let (key, name) = (args[1], args[2]);
    if store.view().collection::<Stream>(key)?.is_none() && !makes_stream {
        return Err(
            "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you \
                    may want to use the MKSTREAM option to create an empty stream automatically."
                .into(),
        );
    }
    let mut stream = store.edit::<Stream>(key)?;
    let (exists, last_id) = (stream.groups.get(name).is_some(), stream.last_id);
    match subcommand {
        "create" => {
            let id = if args[3] == b"$" { last_id } else { parse_id(args[3])? };
            check_name(name)?;
            if exists {
                return Err("BUSYGROUP Consumer Group name already exists".into());
            }
            if stream.groups.len() == MAX_GROUPS {
                return Err(format!("ERR a stream has at most {MAX_GROUPS} groups").into());
            }
            stream.groups.insert(name, Group::new(id, entries_read));
            stream.written("xgroup-create");
            out.ok();
        }
        "destroy" => {
            if exists {
                stream.groups.remove(name);
                stream.notify("xgroup-destroy");
                stream.wake();
            }
            out.flag(exists);
        }
        _ if !exists => return Err(no_group(key, name)),
        "setid" => {
            let id = match args[3] {
                b"$" => last_id,
                b"-" | b"+" => parse_start(args[3])?,
                id => parse_id(id)?,
            };
            let mut group = stream.groups.edit(name);
            (group.last_delivered, group.entries_read) = (id, entries_read);
            drop(group);
            stream.notify("xgroup-setid");
            stream.wake();
            out.ok();
        }
        "createconsumer" => {
            check_name(args[3])?;
            let is_new = stream.groups.found(name).consumer(args[3]).is_none();
            if is_new {
                see_consumer(&mut stream, [name, args[3]], false);
            }
            out.flag(is_new);
        }
        _ => out.integer(delete_consumer(&mut stream, name, args[3]).await),
    }
    Ok(())
}

/// Returns how many pending entries went with it.
async fn delete_consumer(stream: &mut Draft<'_, Stream>, name: &[u8], consumer: &[u8]) -> usize {
    let mut count = 0;
    while let Some(known) = stream.groups.found(name).consumer(consumer) {
        let first = stream.groups.found(name).owned_from(known, Id::ZERO).next().map(|it| it.id);
        match first {
            Some(id) => count += usize::from(stream.groups.edit(name).acknowledge(id)),
            None => {
                stream.groups.edit(name).remove_consumer(consumer);
                stream.notify("xgroup-delconsumer");
            }
        }
        stream.pace(2 * LOOKUP).await;
    }
    count
}

pub(crate) async fn xack(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (mut stream, name, mut count) = (store.edit::<Stream>(args[0])?, args[1], 0);
    if stream.groups.get(name).is_some() {
        for id in &args[2..] {
            parse_id(id)?;
            stream.pace(ARGUMENT).await;
        }
        for id in &args[2..] {
            count += usize::from(stream.groups.edit(name).acknowledge(parse_id(id)?));
            stream.pace(LOOKUP).await;
        }
    }
    out.integer(count);
    Ok(())
}

//! CLIENT. It concerns the connections of this port only.

use std::fmt::Write;
use std::rc::Rc;

use htring_resp::{Args, Writer, integer, printable};

use crate::batch::Batch;
use crate::port::Shared;
use crate::profile::{Profile, Unblock};
use crate::session::{Call, NOT_AN_INTEGER, Outcome, SYNTAX, Session, is};
use crate::table;

const MAX_WORD_BYTES: usize = 1024;

pub(super) const SUBCOMMANDS: &[(&str, i8)] = &[
    ("getname", 2),
    ("id", 2),
    ("info", 2),
    ("kill", -3),
    ("list", -2),
    ("no-touch", 3),
    ("reply", 3),
    ("setinfo", 4),
    ("setname", 3),
    ("unblock", -3),
    ("help", 2),
];

/// A name, which CLIENT LIST shows without quotes.
pub(super) fn parse_word(what: &str, word: &[u8]) -> Result<String, String> {
    if !word.iter().all(u8::is_ascii_graphic) {
        return Err(format!("ERR {what} cannot contain spaces, newlines or special characters."));
    } else if word.len() > MAX_WORD_BYTES {
        return Err(format!("ERR a client's name holds at most {MAX_WORD_BYTES} bytes"));
    }
    Ok(word.iter().copied().map(char::from).collect())
}

fn describe(shared: &Shared, (profile, held_bytes): &(Rc<Profile>, usize), text: &mut String) {
    let (Profile { id, address, .. }, state) = (&**profile, profile.state.get());
    let ([library, version], [channels, patterns, sharded]) =
        (&*profile.library.borrow(), state.subscriptions);
    let flags = [
        ('P', profile.is_subscribed()),
        ('x', state.queued.is_some()),
        ('b', profile.is_blocked.get()),
        ('r', state.reads_locally),
    ];
    let flags: String = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
    _ = writeln!(
        text,
        "id={id} addr={address} laddr={} name={} age={} idle={} flags={} db={} sub={channels} \
         psub={patterns} ssub={sharded} multi={} tot-mem={held_bytes} cmd={} user={} resp={} \
         lib-name={library} lib-ver={version}",
        shared.address,
        profile.name.borrow(),
        profile.opened.elapsed().as_secs(),
        state.active.elapsed().as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        state.database,
        state.queued.map_or(-1, |queued| queued as i64),
        state.command,
        profile.user_name(),
        state.protocol as u8,
    );
}

fn has_type(profile: &Profile, kind: &[u8]) -> Result<bool, String> {
    match &kind.to_ascii_lowercase()[..] {
        b"normal" => Ok(!profile.is_subscribed()),
        b"pubsub" => Ok(profile.is_subscribed()),
        b"master" | b"replica" | b"slave" => Ok(false),
        _ => Err(format!("ERR Unknown client type '{}'", printable(kind))),
    }
}

fn list(
    shared: &Shared,
    wanted: impl Fn(&Profile) -> Result<bool, String>,
) -> Result<String, String> {
    let mut text = String::new();
    for client in shared.clients.profiles() {
        if wanted(&client.0)? {
            describe(shared, &client, &mut text);
        }
    }
    Ok(text)
}

fn parse_id(text: &[u8], error: &str) -> Result<u64, String> {
    Ok(integer(text).and_then(|id| id.try_into().ok()).filter(|&id| id > 0).ok_or(error)?)
}

/// The subcommands that change nothing that a transaction would have to undo.
pub(super) fn client(
    session: &mut Session,
    args: &[&[u8]],
    out: &mut Writer,
) -> Result<(), String> {
    let (shared, profile) = (session.shared, &session.identity.profile);
    match (table::subcommand("client", args)?, &args[1..]) {
        ("id", _) => out.integer(profile.id),
        ("getname", _) => {
            let name = profile.name.borrow();
            out.bulk_or_null(Some(name.as_bytes()).filter(|name| !name.is_empty()));
        }
        ("info", _) => {
            session.show(std::time::Instant::now(), profile.state.get().reads_locally);
            out.text(&list(shared, |other| Ok(other.id == profile.id))?);
        }
        ("list", []) => out.text(&list(shared, |_| Ok(true))?),
        ("list", [word, kind]) if is(word, "type") => {
            out.text(&list(shared, |it| has_type(it, kind))?)
        }
        ("list", [word, ids @ ..]) if is(word, "id") && !ids.is_empty() => {
            let ids = ids.iter().map(|id| parse_id(id, "ERR Invalid client ID"));
            let ids = ids.collect::<Result<std::collections::HashSet<_>, _>>()?;
            out.text(&list(shared, |other| Ok(ids.contains(&other.id)))?);
        }
        // No read ever touches a key.
        ("no-touch", [word]) if is(word, "on") || is(word, "off") => out.ok(),
        ("setinfo", [field, value]) => {
            let at = ["lib-name", "lib-ver"].iter().position(|known| is(field, known));
            let at = at.ok_or_else(|| format!("ERR Unrecognized option '{}'", printable(field)))?;
            profile.library.borrow_mut()[at] =
                parse_word(&printable(field), &value[..value.len().min(MAX_WORD_BYTES)])?;
            out.ok();
        }
        ("help", _) => table::help("client", out),
        _ => return Err(SYNTAX.into()),
    }
    Ok(())
}

/// The other subcommands.
pub(super) const ACTIONS: &[&str] = &["kill", "reply", "setname", "unblock"];

pub(super) fn act(session: &mut Session, args: Args, batch: &mut Batch) -> Outcome {
    let (args, mut out) = (args.to_vec(), session.writer(batch));
    match (table::subcommand("client", &args)?, &args[1..]) {
        ("kill", filters) => return kill(session, filters, &mut out),
        ("setname", [name]) => {
            session.identity.profile.name.replace(parse_word("Client names", name)?);
            out.ok();
        }
        ("reply", [mode]) if is(mode, "skip") => session.skips_reply = true,
        ("reply", [mode]) if is(mode, "on") || is(mode, "off") => {
            session.is_muted = is(mode, "off")
        }
        ("unblock", [id, how @ ..]) if how.len() <= 1 => {
            let how = match how {
                [word] if is(word, "error") => Unblock::Error,
                [word] if !is(word, "timeout") => {
                    return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".into());
                }
                _ => Unblock::Timeout,
            };
            let other = session.shared.clients.profile(integer(id).ok_or(NOT_AN_INTEGER)? as u64);
            let other = other.filter(|other| other.is_blocked.get());
            out.flag(other.is_some());
            if let Some(other) = other {
                other.unblock.set(Some(how));
                other.bell.notify_one();
            }
        }
        _ => return Err(SYNTAX.into()),
    }
    // A batch is answered whole or not at all.
    Ok(is(args[0], "reply").then_some(Call::ReplyMode))
}

fn kill(session: &Session, filters: &[&[u8]], out: &mut Writer) -> Outcome {
    const MAX_FILTERS: usize = 16;
    let (shared, own_id) = (session.shared, session.identity.profile.id);
    let (is_old_form, mut victims) = (filters.len() == 1, shared.clients.profiles());
    let filters = if is_old_form { &[b"addr", filters[0], b"skipme", b"no"][..] } else { filters };
    let (filters @ [_, ..], []) = filters.as_chunks() else { return Err(SYNTAX.into()) };
    let mut skips_me = true;
    for [name, value] in Some(filters).filter(|all| all.len() <= MAX_FILTERS).ok_or(SYNTAX)? {
        let mut keep =
            |wanted: &dyn Fn(&Profile) -> bool| victims.retain(|(other, _)| wanted(other));
        match &name.to_ascii_lowercase()[..] {
            b"id" => {
                let id = parse_id(value, "ERR client-id should be greater than 0")?;
                keep(&|other| other.id == id);
            }
            b"type" => {
                has_type(&session.identity.profile, value)?;
                keep(&|other| has_type(other, value) == Ok(true));
            }
            b"addr" => keep(&|other| other.address.to_string().as_bytes() == *value),
            b"laddr" => keep(&|_| shared.address.to_string().as_bytes() == *value),
            b"user" if shared.credentials.current().user(value).is_some() => {
                keep(&|other| {
                    let was =
                        other.former.borrow().iter().any(|it| it.user.name.as_bytes() == *value);
                    was || other.user_name().as_bytes() == *value
                });
            }
            b"user" => return Err(format!("ERR No such user '{}'", printable(value))),
            b"skipme" if is(value, "yes") || is(value, "no") => skips_me = is(value, "yes"),
            _ => return Err(SYNTAX.into()),
        }
    }
    let ids = victims.iter().map(|(other, _)| other.id).filter(|&id| id != own_id || !skips_me);
    let ids: Vec<_> = ids.collect();
    match is_old_form {
        true if ids.is_empty() => return Err("ERR No such client".into()),
        true => out.ok(),
        false => out.integer(ids.len()),
    }
    ids.iter().filter(|&&id| id != own_id).for_each(|&id| shared.clients.remove(id));
    Ok(ids.contains(&own_id).then_some(Call::Close))
}

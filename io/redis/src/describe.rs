//! COMMAND, from which cluster clients learn where each command's keys are.

use htring_kv::{Effect, Group, Keys, Spec, matches};
use htring_resp::Writer;

use crate::session::{SYNTAX, Session, is};
use crate::table::{self, Command, Handler};

/// The reply is made in one go, on the shard's thread.
const MAX_NAMES: usize = 1024;

pub(super) fn command(_: &mut Session, args: &[&[u8]], out: &mut Writer) -> Result<(), String> {
    let name = if args.is_empty() { "info" } else { table::subcommand("command", args)? };
    match (name, args.get(1..).unwrap_or_default()) {
        ("count", _) => out.integer(table::all().len()),
        ("docs", _) => out.map(0),
        ("getkeys", [name, args @ ..]) => {
            let spec = table::find(name).ok_or("ERR Invalid command specified")?.spec;
            if spec.keys == Keys::None {
                return Err("ERR The command has no key arguments".into());
            }
            if !spec.takes(args.len()) {
                return Err("ERR Invalid number of arguments specified for command".into());
            }
            let places = spec.keys.places(args.len(), |at| args[at]);
            let count = places.clone().count();
            if count == 0 && spec.group != Group::Scripting {
                return Err("ERR Invalid arguments specified for command".into());
            }
            out.array(count);
            places.for_each(|at| out.bulk(args[at]));
        }
        ("info", []) => {
            out.array(table::all().len());
            table::all().iter().for_each(|command| describe(command, out));
        }
        ("info", asked) if asked.len() > MAX_NAMES => {
            return Err(format!("ERR at most {MAX_NAMES} commands are described at once"));
        }
        ("info", asked) => {
            out.array(asked.len());
            for name in asked {
                match table::find(name) {
                    Some(command) => describe(command, out),
                    None => out.null(),
                }
            }
        }
        ("list", filter) => {
            let is_wanted = |command: &&Command| match filter {
                [_, kind, pattern] if is(kind, "pattern") => {
                    matches(pattern, command.spec.name.as_bytes())
                }
                [_, kind, name] if is(kind, "aclcat") => {
                    categories(command).any(|it| is(name, &it[1..]))
                }
                _ => filter.is_empty(),
            };
            let is_sound =
                matches!(filter, [word, _, it] if is(word, "filterby") && it.len() <= MAX_NAMES);
            if !filter.is_empty() && !is_sound {
                return Err(SYNTAX.into());
            }
            out.array(table::all().iter().filter(is_wanted).count());
            table::all().iter().filter(is_wanted).for_each(|command| out.bulk(command.spec.name));
        }
        _ => table::help("command", out),
    }
    Ok(())
}

fn describe(command: &Command, out: &mut Writer) {
    describe_as(command.spec.name, command.spec.arity, command, out);
    out.set(command.spec.subcommands.len());
    for (name, arity) in command.spec.subcommands {
        describe_as(&format!("{}|{name}", command.spec.name), *arity, command, out);
        out.set(0);
    }
}

/// Whether it writes keys, and whether it only reads them. A script's text decides that.
fn access(command: &Command) -> (bool, bool) {
    let spec = &command.spec;
    let has_keys = spec.keys != Keys::None || spec.spans_shards;
    let is_read = !spec.writes() && has_keys && matches!(command.handler, Handler::Store(_));
    (spec.writes() && !matches!(spec.group, Group::Scripting | Group::PubSub), is_read)
}

fn categories(command: &Command) -> impl Iterator<Item = &'static str> + Clone {
    let ((writes, reads), spec) = (access(command), &command.spec);
    let group = match spec.group {
        Group::Admin => "@admin",
        Group::Bitmap => "@bitmap",
        Group::Connection => "@connection",
        Group::Hash => "@hash",
        Group::HyperLogLog => "@hyperloglog",
        Group::Keyspace => "@keyspace",
        Group::List => "@list",
        Group::PubSub => "@pubsub",
        Group::Scripting => "@scripting",
        Group::Set => "@set",
        Group::SortedSet => "@sortedset",
        Group::Stream => "@stream",
        Group::String => "@string",
        Group::Transaction => "@transaction",
    };
    let speed = if spec.is_slow || command.is_costly { "@slow" } else { "@fast" };
    applying([
        ("@write", writes),
        ("@read", reads),
        (group, true),
        (speed, true),
        ("@blocking", spec.blocks),
    ])
}

/// All of a description but its last item, which lists the subcommands.
fn describe_as(name: &str, arity: i8, command: &Command, out: &mut Writer) {
    let ((writes, reads), spec) = (access(command), &command.spec);
    let searches = searches(spec.keys);
    let is_callable =
        matches!(command.handler, Handler::Store(_)) && spec.group != Group::Scripting;
    out.array(10);
    out.bulk(name);
    out.integer(arity);
    let flags = [
        ("write", writes),
        ("readonly", reads),
        ("denyoom", writes && spec.effect == Effect::Grows),
        ("pubsub", spec.group == Group::PubSub),
        ("noscript", !is_callable && !["echo", "ping", "select", "wait"].contains(&spec.name)),
        ("blocking", spec.blocks),
        ("no_auth", !command.needs_password),
        ("no_multi", matches!(command.handler, Handler::Outside(_))),
        ("movablekeys", searches.iter().any(|it| !matches!(it, Search::Range { .. }))),
    ];
    statuses(applying(flags), out);
    match searches.first() {
        Some(&Search::Range { first, last, step }) => [first, last, step],
        _ => [0; 3],
    }
    .into_iter()
    .for_each(|number| out.integer(number));
    statuses(categories(command), out);
    tips(spec, out);
    out.set(searches.len());
    searches.iter().for_each(|search| search.describe(spec, out));
}

fn applying<const N: usize>(
    words: [(&'static str, bool); N],
) -> impl Iterator<Item = &'static str> + Clone {
    words.into_iter().filter(|(_, applies)| *applies).map(|(word, _)| word)
}

fn statuses(words: impl Iterator<Item = &'static str> + Clone, out: &mut Writer) {
    out.set(words.clone().count());
    words.for_each(|word| out.status(word));
}

/// One of Redis's key specifications. Places count the command's name.
enum Search {
    Range {
        first: i8,
        last: i8,
        step: i8,
    },
    /// The count of the keys is at this place, and they follow it.
    Counted(i8),
    /// After a keyword comes one key, or keys up to half of the rest.
    After {
        keyword: &'static str,
        is_half: bool,
    },
}

fn searches(keys: Keys) -> Vec<Search> {
    let range = |first, last| Search::Range { first, last, step: 1 };
    match keys {
        Keys::None => vec![],
        Keys::First => vec![range(1, 1)],
        Keys::Second => vec![range(2, 2)],
        Keys::FirstTwo => vec![range(1, 2)],
        Keys::All => vec![range(1, -1)],
        Keys::Later => vec![range(2, -1)],
        Keys::Earlier => vec![range(1, -2)],
        Keys::Pairs => vec![Search::Range { first: 1, last: -1, step: 2 }],
        Keys::Counted => vec![Search::Counted(1)],
        Keys::CountedLater => vec![Search::Counted(2)],
        Keys::FirstAndCounted => vec![range(1, 1), Search::Counted(2)],
        Keys::Streams => vec![Search::After { keyword: "STREAMS", is_half: true }],
        Keys::FirstAndStore => {
            vec![range(1, 1), Search::After { keyword: "STORE", is_half: false }]
        }
    }
}

impl Search {
    fn describe(&self, spec: &Spec, out: &mut Writer) {
        out.map(3);
        out.bulk("flags");
        statuses(applying([("RW", spec.writes()), ("RO", !spec.writes())]), out);
        let mut step = |name, kind, keyword: Option<&str>, fields: &[(&str, i8)]| {
            out.bulk(name);
            out.map(2);
            out.bulks(&["type", kind, "spec"]);
            out.map(fields.len() + usize::from(keyword.is_some()));
            keyword.into_iter().for_each(|keyword| out.bulks(&["keyword", keyword]));
            for &(name, number) in fields {
                out.bulk(name);
                out.integer(number);
            }
        };
        match *self {
            Search::Range { first, .. } | Search::Counted(first) => {
                step("begin_search", "index", None, &[("index", first)]);
            }
            Search::After { keyword, .. } => {
                step("begin_search", "keyword", Some(keyword), &[("startfrom", 1)])
            }
        }
        let (last, stride, limit) = match *self {
            Search::Counted(_) => {
                return step(
                    "find_keys",
                    "keynum",
                    None,
                    &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)],
                );
            }
            Search::Range { first, last, step } => {
                (if last < 0 { last } else { last - first }, step, 0)
            }
            Search::After { is_half, .. } => {
                if is_half {
                    (-1, 1, 2)
                } else {
                    (0, 1, 0)
                }
            }
        };
        step(
            "find_keys",
            "range",
            None,
            &[("lastkey", last), ("keystep", stride), ("limit", limit)],
        );
    }
}

/// Tells a cluster client which commands to send to every shard, and how to join the replies.
fn tips(spec: &Spec, out: &mut Writer) {
    let tips: &[&str] = match spec.name {
        _ if !spec.spans_shards => &[],
        "scan" => &["request_policy:special", "response_policy:special"],
        "dbsize" => &["request_policy:all_shards", "response_policy:agg_sum"],
        _ if spec.writes() => &["request_policy:all_shards", "response_policy:all_succeeded"],
        _ => &["request_policy:all_shards"],
    };
    out.set(tips.len());
    out.bulks(tips);
}

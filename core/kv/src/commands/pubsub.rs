//! Publishing, and the commands with which ports keep their [subscriptions](crate::channels).

use super::scan::check_pattern;
use super::{Args, Done, Fault, Op, Out};
use crate::channels::{PortId, Scope};
use crate::codec::{Reader, put_string};
use crate::events::Class;
use crate::glob::matches_paced;
use crate::meter::{LOOKUP, VISIT};
use crate::store::{Store, View};

pub(super) const PUBSUB: &[(&str, i8)] = &[
    ("channels", -2),
    ("numpat", 2),
    ("numsub", -2),
    ("shardchannels", -2),
    ("shardnumsub", -2),
    ("help", 2),
];

const MALFORMED: &str = "ERR malformed subscription";

pub(super) async fn publish(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let scope = if args.op == Op::Publish { Scope::Channel } else { Scope::ShardChannel };
    out.integer(store.publish(scope, args[0], args[1]).await);
    Ok(())
}

pub(super) async fn pubsub(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (subcommand, channels) = (args.subcommand()?, &view.store.channels);
    let scope = match subcommand {
        "numpat" => Scope::Pattern,
        "channels" | "numsub" => Scope::Channel,
        _ => Scope::ShardChannel,
    };
    if subcommand == "help" {
        args.op.spec().help(out);
    } else if subcommand.ends_with("numsub") {
        out.array(2 * (args.len() - 1));
        for name in &args[1..] {
            view.meter().charge(LOOKUP);
            out.item(Some(name), view.meter()).await?;
            out.integer(channels.count(view.store.seed(), scope, name));
        }
    } else {
        let (pattern, mut names) = (check_pattern(args.get(1).map_or(b"*", |it| it))?, Vec::new());
        for subscription in channels.of_scope(scope) {
            view.meter().charge(VISIT);
            let name = subscription.name;
            let is_shown =
                scope == Scope::Pattern || view.rights.is_none_or(|it| it.has_channel(name));
            let is_new = is_shown && names.last() != Some(&name);
            if matches_paced(pattern, name, view.meter()).await && is_new {
                names.push(name);
            }
        }
        if scope == Scope::Pattern {
            out.integer(names.len());
        } else {
            out.array(names.len());
            out.items(names.into_iter(), view.meter()).await?;
        }
    }
    Ok(())
}

fn port(bytes: &[u8]) -> Result<PortId, Fault> {
    Ok(PortId::from_bytes(bytes.try_into().map_err(|_| MALFORMED)?))
}

/// What comes before a name in [`Op::Subscriptions`].
pub fn subscription_head(scope: Scope, clients: u32) -> [u8; 5] {
    let [a, b, c, d] = clients.to_le_bytes();
    [scope as u8, a, b, c, d]
}

/// Takes a port, a byte that says whether that believes it has subscriptions here, and then for each
/// name that has changed a [`subscription_head`] and the name. It can be repeated safely.
///
/// The answer is a [`Feed`](crate::Feed) without messages. If that is not whole, the port's belief
/// was wrong and nothing has changed.
pub(super) async fn subscriptions(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (port, [has_some], (changes, [])) = (port(args[0])?, args[1], args[2..].as_chunks()) else {
        return Err(MALFORMED.into());
    };
    let parse = |[head, name]: &[&[u8]; 2]| {
        let (scope, clients) = head.split_first()?;
        let scope = Scope::from_code(*scope)
            .filter(|&it| it != Scope::Pattern || check_pattern(name).is_ok());
        Some((scope?, u32::from_le_bytes(clients.try_into().ok()?)))
    };
    let heads = changes.iter().map(parse).collect::<Option<Vec<_>>>().ok_or(MALFORMED)?;
    let (was_listed, seed) = (store.channels.lists(port), store.seed());
    let is_whole = was_listed || *has_some == 0;
    store.channels.backlog().fetch(u64::MAX, is_whole, out.bytes);
    if !is_whole {
        return Ok(());
    }
    store.request.changes += 1;
    if !was_listed {
        store.list_port(port).await;
    }
    for ((scope, clients), [_, name]) in heads.into_iter().zip(changes) {
        store.channels.set(seed, port, scope, name, clients);
        store.meter.pace(LOOKUP + name.len()).await;
    }
    Ok(())
}

/// Takes a port, and the number of the first message that it wants as 8 bytes.
pub(super) async fn feed(view: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (channels, from) = (&view.store.channels, args[1].try_into().map_err(|_| MALFORMED)?);
    // What a replica has kept is its own affair, and must not decide what a write does.
    if view.is_in_log() {
        return Err("ERR only a query can read the feed".into());
    }
    channels.backlog().fetch(u64::from_le_bytes(from), channels.lists(port(args[0])?), out.bytes);
    view.meter().expect(out.bytes.len() - out.start);
    Ok(())
}

pub(super) async fn drop_port(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    store.drop_port(port(args[0])?).await;
    store.request.changes += 1;
    out.ok();
    Ok(())
}

pub(super) async fn set_events(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let failed = "ERR CONFIG SET failed (possibly related to argument 'notify-keyspace-events')";
    store.event_classes = Class::parse(args[0]).map_err(|cause| format!("{failed} - {cause}"))?;
    store.request.changes += 1;
    out.ok();
    Ok(())
}

/// The answer to [`Op::Overview`].
pub struct Overview {
    /// The value of `notify-keyspace-events`.
    pub event_classes: String,
    /// The ports that have had subscribers.
    pub ports: Vec<PortId>,
}

impl Overview {
    /// Reads the answer.
    pub fn parse(answer: &[u8]) -> Option<Overview> {
        let mut reader = Reader(answer);
        let event_classes = str::from_utf8(reader.string()?).ok()?.to_owned();
        let ports = reader.0.as_chunks().0.iter().copied().map(PortId::from_bytes).collect();
        Some(Overview { event_classes, ports })
    }
}

pub(super) async fn overview(view: View<'_>, _: Args<'_>, out: &mut Out<'_>) -> Done {
    put_string(out.bytes, view.store.event_classes.to_string().as_bytes());
    view.store.channels.ports().for_each(|port| out.raw(&port.to_bytes()));
    Ok(())
}

//! Subscribers. The store knows [who subscribes to what](htring_kv::Scope) across the cluster.
//!
//! | Module | Holds |
//! |---|---|
//! | here | The commands, and one connection's subscriptions |
//! | `hub` | Those of the whole port |
//! | `follower` | The task for each shard that tells it of them, and fetches its messages |
//! | `janitor` | The task that ends the subscriptions of nodes that have gone |

mod follower;
mod hub;
pub(super) mod janitor;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use htring_kv::{MAX_PATTERN_BYTES, Scope};
use htring_resp::{Args, Protocol, Writer};

pub(super) use self::follower::follow;
pub(super) use self::hub::Hub;
use self::hub::is_local;
use crate::batch::Batch;
use crate::port::Shared;
use crate::session::{Call, Outcome, Session};
use crate::socket::Socket;

const MAX_CHANNEL_BYTES: usize = 1 << 20;
/// What a subscription takes besides its name.
const OVERHEAD_BYTES: usize = 256;
/// Subscriptions count against `max_memory`, and are never refused for that. So a user that lacks
/// some right has short names, and on each port this part of the memory.
const MAX_USER_CHANNEL_BYTES: usize = 1 << 10;
const USER_SHARE: u64 = 64;
const MIN_USER_BYTES: u64 = 4 << 10;

type Name = Rc<[u8]>;
type Share = Rc<Cell<usize>>;

/// A command that subscribes or unsubscribes.
pub(super) struct Change {
    scope: Scope,
    joins: bool,
    names: Vec<Name>,
}

fn parse(session: &mut Session, scope: Scope, joins: bool, names: Args) -> Outcome {
    let (what, most) = match scope {
        Scope::Pattern => ("a pattern", MAX_PATTERN_BYTES),
        _ if session.identity.profile.rights().is_some() => {
            ("a channel's name", MAX_USER_CHANNEL_BYTES)
        }
        _ => ("a channel's name", MAX_CHANNEL_BYTES),
    };
    if names.iter().any(|name| name.len() > most) {
        return Err(format!("ERR {what} holds at most {most} bytes"));
    }
    session.authorize(|rights| {
        names.iter().filter(|name| joins && !is_local(scope, name)).try_for_each(|name| match scope
        {
            Scope::Pattern => rights.check_pattern(name),
            _ => rights.check_channel(name),
        })
    })?;
    Ok(Some(Call::Subscribe(Change {
        scope,
        joins,
        names: names.iter().map(Name::from).collect(),
    })))
}

macro_rules! commands {
    ($($name:ident $scope:ident $joins:literal;)*) => {
        $(pub(super) fn $name(session: &mut Session, names: Args, _: &mut Batch) -> Outcome {
            parse(session, Scope::$scope, $joins, names)
        })*

        impl Change {
            fn command(&self) -> &'static str {
                match (self.scope, self.joins) {
                    $((Scope::$scope, $joins) => stringify!($name),)*
                }
            }
        }
    };
}

commands! {
    subscribe Channel true;
    unsubscribe Channel false;
    psubscribe Pattern true;
    punsubscribe Pattern false;
    ssubscribe ShardChannel true;
    sunsubscribe ShardChannel false;
}

/// One connection's subscriptions, which end with it.
pub(super) struct Subscriber<'a> {
    shared: &'a Shared,
    id: u64,
    /// By their scopes, each with the share of the user that it counts against.
    names: [BTreeMap<Name, Option<Share>>; 3],
    held_bytes: usize,
}

impl<'a> Subscriber<'a> {
    pub(super) fn new(shared: &'a Shared, id: u64) -> Self {
        Subscriber { shared, id, names: Default::default(), held_bytes: 0 }
    }

    pub(super) fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(BTreeMap::len)
    }

    pub(super) fn is_subscribed(&self) -> bool {
        self.held_bytes > 0
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// The user's share, if it has one, provided that there is room in it for these names.
    fn share_for(&self, scope: Scope, names: &[Name]) -> Result<Option<Share>, String> {
        let profile = self.shared.clients.profile(self.id).filter(|it| it.rights().is_some());
        let Some(share) = profile.map(|it| self.shared.hub.held_by(&it.user_name())) else {
            return Ok(None);
        };
        let new = names.iter().filter(|name| !self.names[scope as usize].contains_key(*name));
        let bytes = share.get() + new.map(|name| OVERHEAD_BYTES + name.len()).sum::<usize>();
        let most = (self.shared.config().kv_memory_bytes() / USER_SHARE).max(MIN_USER_BYTES);
        match bytes as u64 <= most {
            true => Ok(Some(share)),
            false => Err(format!("OOM a user's subscriptions hold at most {most} bytes on a node")),
        }
    }

    fn add(&mut self, scope: Scope, name: &Name, share: &Option<Share>) -> bool {
        let is_new = !self.names[scope as usize].contains_key(name);
        if is_new {
            self.names[scope as usize].insert(name.clone(), share.clone());
            share.iter().for_each(|it| it.update(|bytes| bytes + OVERHEAD_BYTES + name.len()));
            self.held_bytes += OVERHEAD_BYTES + name.len();
            self.shared.hub.join(self.id, (scope, name.clone()));
        }
        is_new
    }

    fn remove(&mut self, scope: Scope, name: &Name) {
        if let Some(share) = self.names[scope as usize].remove(name) {
            share.iter().for_each(|it| it.update(|bytes| bytes - OVERHEAD_BYTES - name.len()));
            self.held_bytes -= OVERHEAD_BYTES + name.len();
            self.shared.hub.remove(self.id, &(scope, name.clone()));
        }
    }

    pub(super) fn leave_all(&mut self) {
        for scope in Scope::ALL {
            self.names[scope as usize].clone().keys().for_each(|name| self.remove(scope, name));
        }
        self.shared.clients.take_mail(self.id);
    }

    /// The number that a confirmation gives.
    fn count(&self, scope: Scope) -> usize {
        let [channels, patterns, sharded] = self.counts();
        if scope == Scope::ShardChannel { sharded } else { channels + patterns }
    }

    /// Confirms a subscription once every shard has it, so it misses no later message. It confirms
    /// the end of one after all earlier messages, or at once if the cluster cannot be reached.
    pub(super) async fn change(
        &mut self,
        mut change: Change,
        protocol: Protocol,
        socket: &mut Socket<'_>,
    ) -> io::Result<Result<(), String>> {
        let (scope, hub, mut counts) = (change.scope, &self.shared.hub, Vec::new());
        socket.take_mail(protocol);
        if change.joins {
            let (mut added, share) = match self.share_for(scope, &change.names) {
                Ok(share) => (Vec::new(), share),
                Err(error) => return Ok(Err(error)),
            };
            for name in &change.names {
                added.extend(self.add(scope, name, &share).then_some(name));
                counts.push(self.count(scope));
            }
            if let Err(error) = socket.during(hub.settle(scope, &change.names)).await? {
                added.into_iter().for_each(|name| self.remove(scope, name));
                return Ok(Err(error));
            }
        } else {
            if change.names.is_empty() {
                change.names = self.names[scope as usize].keys().cloned().collect();
            }
            let leaving = change
                .names
                .iter()
                .filter(|name| hub.begin_to_leave(self.id, &(scope, Name::clone(name))));
            _ = socket.during(hub.settle(scope, &leaving.cloned().collect::<Vec<_>>())).await?;
            socket.take_mail(protocol);
            for name in &change.names {
                self.remove(scope, name);
                counts.push(self.count(scope));
            }
        }
        let names = change.names.iter().map(|name| Some(&name[..])).zip(counts);
        let none = change.names.is_empty().then(|| (None, self.count(scope)));
        socket.unmuted(|socket| {
            let mut out = Writer { bytes: socket.output(), protocol };
            for (name, count) in names.chain(none) {
                out.push(3);
                out.bulk(change.command());
                out.bulk_or_null(name);
                out.integer(count);
            }
        });
        Ok(Ok(()))
    }
}

impl Drop for Subscriber<'_> {
    fn drop(&mut self) {
        self.leave_all();
    }
}

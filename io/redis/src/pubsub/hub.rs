//! The subscriptions of one port, and what each shard has yet to hear of them.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use htring_kv::{Message, Scope};
use htring_resp::{Protocol, Writer};
use tokio::sync::{Notify, oneshot};

use super::Name;
use crate::clients::{Clients, SharedBytes};
use crate::sentinel::SWITCH_CHANNEL;

pub(super) type Topic = (Scope, Name);

struct Member {
    /// A bit for each shard that knows of it, and whose messages it therefore gets.
    shards: u64,
    /// It is no longer counted, and gets the messages that came before that.
    is_leaving: bool,
}

/// What one shard's [follower](super::follower) has to do.
#[derive(Default)]
pub(super) struct Outbox {
    pub(super) changed: RefCell<BTreeSet<Topic>>,
    /// Each wants to know when the shard has heard of all that has changed so far.
    pub(super) waiting: RefCell<Vec<oneshot::Sender<Result<(), String>>>>,
    pub(super) bell: Notify,
}

pub(crate) struct Hub {
    /// The members of each, by their connections.
    topics: RefCell<BTreeMap<Topic, BTreeMap<u64, Member>>>,
    held_by_users: RefCell<BTreeMap<String, Rc<Cell<usize>>>>,
    pub(super) outboxes: Vec<Outbox>,
}

/// A Sentinel client needs this channel most when there is no quorum, so no shard hears of it.
pub(super) fn is_local(scope: Scope, name: &[u8]) -> bool {
    scope == Scope::Channel && name == SWITCH_CHANNEL.as_bytes()
}

impl Hub {
    pub(crate) fn new(shards: u32) -> Hub {
        Hub {
            topics: RefCell::default(),
            held_by_users: RefCell::default(),
            outboxes: (0..shards).map(|_| Outbox::default()).collect(),
        }
    }

    /// How many names of this scope have subscribers here.
    pub(crate) fn count(&self, scope: Scope) -> usize {
        self.topics.borrow().keys().filter(|topic| topic.0 == scope).count()
    }

    pub(super) fn wants_messages(&self) -> bool {
        self.topics.borrow().keys().any(|(scope, name)| !is_local(*scope, name))
    }

    fn note(&self, topic: &Topic) {
        for outbox in self.outboxes.iter().filter(|_| !is_local(topic.0, &topic.1)) {
            outbox.changed.borrow_mut().insert(topic.clone());
            outbox.bell.notify_one();
        }
    }

    pub(super) fn join(&self, id: u64, topic: Topic) {
        self.note(&topic);
        let member = Member { shards: is_local(topic.0, &topic.1).into(), is_leaving: false };
        self.topics.borrow_mut().entry(topic).or_default().insert(id, member);
    }

    /// Returns whether it was a member.
    pub(super) fn begin_to_leave(&self, id: u64, topic: &Topic) -> bool {
        let mut topics = self.topics.borrow_mut();
        let Some(member) = topics.get_mut(topic).and_then(|all| all.get_mut(&id)) else {
            return false;
        };
        member.is_leaving = true;
        self.note(topic);
        true
    }

    pub(super) fn remove(&self, id: u64, topic: &Topic) {
        let mut topics = self.topics.borrow_mut();
        let Some(members) = topics.get_mut(topic) else { return };
        if members.remove(&id).is_some_and(|member| !member.is_leaving) {
            self.note(topic);
        }
        if members.is_empty() {
            topics.remove(topic);
        }
    }

    /// Waits until every shard has heard of the changes to these names.
    pub(super) async fn settle(&self, scope: Scope, names: &[Name]) -> Result<(), String> {
        let mut answers = Vec::new();
        for outbox in self.outboxes.iter().filter(|_| names.iter().any(|it| !is_local(scope, it))) {
            let (sender, answer) = oneshot::channel();
            outbox.waiting.borrow_mut().push(sender);
            outbox.bell.notify_one();
            answers.push(answer);
        }
        for answer in answers {
            answer.await.unwrap_or_else(|_| Err("CLUSTERDOWN the node is stopping".into()))?;
        }
        Ok(())
    }

    /// The connections that a shard should count.
    pub(super) fn members(&self, topic: &Topic) -> Vec<u64> {
        let topics = self.topics.borrow();
        let members = topics.get(topic).into_iter().flatten();
        members.filter(|(_, member)| !member.is_leaving).map(|(&id, _)| id).collect()
    }

    /// From now on, these members get the shard's messages.
    pub(super) fn activate(&self, shard: u32, topic: &Topic, ids: &[u64]) {
        if let Some(members) = self.topics.borrow_mut().get_mut(topic) {
            for id in ids {
                members.entry(*id).and_modify(|member| member.shards |= 1 << shard);
            }
        }
    }

    /// The connections that get a shard's messages.
    pub(super) fn listeners(&self, shard: u32) -> BTreeSet<u64> {
        let topics = self.topics.borrow();
        let shared = topics.iter().filter(|((scope, name), _)| !is_local(*scope, name));
        let members = shared.flat_map(|(_, members)| members);
        members.filter(|(_, member)| member.shards >> shard & 1 == 1).map(|(&id, _)| id).collect()
    }

    /// Delivers what a client has published. None may pose as the Sentinel, whose listeners would
    /// take their passwords wherever it said.
    pub(super) fn deliver_published(
        &self,
        shard: u32,
        message: &Message,
        clients: &Clients,
    ) -> usize {
        if is_local(message.scope, message.channel) {
            0
        } else {
            self.deliver(shard, message, clients)
        }
    }

    /// What the subscriptions of a user that lacks some right hold on this port.
    pub(super) fn held_by(&self, user: &str) -> Rc<Cell<usize>> {
        self.held_by_users.borrow_mut().entry(user.to_owned()).or_default().clone()
    }

    /// Returns how many connections it has reached.
    pub(crate) fn deliver(&self, shard: u32, message: &Message, clients: &Clients) -> usize {
        let &Message { scope, channel, payload, .. } = message;
        let kind = if scope == Scope::Channel { "message" } else { "smessage" };
        let patterns = message.patterns.iter();
        let by_pattern = patterns.map(|&it| {
            self.post(shard, Scope::Pattern, &[b"pmessage", it, channel, payload], clients)
        });
        self.post(shard, scope, &[kind.as_bytes(), channel, payload], clients)
            + by_pattern.sum::<usize>()
    }

    /// The second of `strings` is the topic's name, and the last but one is the channel.
    fn post(&self, shard: u32, scope: Scope, strings: &[&[u8]], clients: &Clients) -> usize {
        let topics = self.topics.borrow();
        let members = topics.get(&(scope, strings[1].into())).into_iter().flatten();
        // A pattern may match more than its user may hear, and a subscriber may log in again.
        let may_hear = |id: &u64| {
            let rights = clients.profile(*id).and_then(|profile| profile.rights());
            rights.is_none_or(|rights| {
                rights.has_channel(strings[strings.len() - 2]) || is_local(scope, strings[1])
            })
        };
        let ids = members.filter(|(_, it)| it.shards >> shard & 1 == 1).map(|(&id, _)| id);
        let ids: Vec<_> = ids.filter(may_hear).collect();
        // A post can close a connection, which then leaves its topics.
        drop(topics);
        if !ids.is_empty() {
            let mut bytes = Vec::new();
            let mut out = Writer { bytes: &mut bytes, protocol: Protocol::Resp3 };
            out.push(strings.len());
            strings.iter().for_each(|string| out.bulk(string));
            let bytes = SharedBytes::new(bytes);
            ids.iter().for_each(|&id| clients.post(id, &bytes));
        }
        ids.len()
    }
}

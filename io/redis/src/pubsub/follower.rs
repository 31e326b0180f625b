//! Tells one shard of a port's subscriptions, and fetches its messages.
//!
//! One task does both, so a subscriber gets exactly the messages that follow its subscription in
//! the log. If that cannot be kept up, its connection is closed: a client expects to have missed
//! messages then, and at no other time.

use std::rc::Rc;
use std::time::Duration;

use futures_lite::future;
use htring_kv::{FEED_WAKE_NAME, Feed, Op, REPLY_TOO_LONG, subscription_head};

use super::hub::Topic;
use crate::batch::{self, RUN_BYTES, Target};
use crate::port::Shared;
use crate::runner::{Route, Runner};

/// After a failure, and at the latest for news.
const RETRY: Duration = Duration::from_secs(1);
/// So many posts take about a tenth of a millisecond.
const POSTS_PER_PAUSE: usize = 1024;
const MALFORMED: &str = "ERR the cluster's answer about subscriptions is malformed";

struct Follower<'a> {
    shared: &'a Shared,
    shard: u32,
    /// The number of the next message, while there are subscribers.
    next: Option<u64>,
}

pub(crate) async fn follow(shared: Rc<Shared>, shard: u32) {
    let (hub, handle) = (&shared.hub, &shared.shard);
    let (outbox, mut follower) =
        (&hub.outboxes[shard as usize], Follower { shared: &shared, shard, next: None });
    loop {
        let waiting = outbox.waiting.take();
        let told = follower.tell().await;
        waiting.into_iter().for_each(|sender| _ = sender.send(told.clone()));
        follower.next = follower.next.filter(|_| hub.wants_messages());
        let woken = follower.next.map(|_| handle.woken(shard, FEED_WAKE_NAME));
        let has_more = follower.fetch(u64::MAX).await;
        tokio::select! {
            biased;
            () = outbox.bell.notified() => {}
            () = future::yield_now(), if has_more == Ok(true) => {}
            () = async { woken.expect("it is followed").await }, if follower.next.is_some() => {}
            () = handle.sleep(RETRY), if told.is_err() || follower.next.is_some() => {}
        }
    }
}

impl Follower<'_> {
    async fn ask(&self, op: Op, args: &[&[u8]]) -> Result<Vec<u8>, String> {
        let (port, route) = (
            self.shared.id.to_bytes(),
            if op.spec().writes() { Route::Write } else { Route::Local },
        );
        let mut request = batch::request(op, [&[&port[..]], args].concat().into_iter());
        Runner::new(self.shared, None).ask_ok(Target::of(self.shard), route, &mut request).await
    }

    /// Tells the shard of all that has changed. What fails stays to be told.
    async fn tell(&mut self) -> Result<(), String> {
        let changed = &self.shared.hub.outboxes[self.shard as usize].changed;
        let mut left = changed.take();
        while !left.is_empty() {
            let (mut topics, mut bytes) = (Vec::new(), 0);
            while bytes < RUN_BYTES
                && let Some(topic) = left.pop_first()
            {
                bytes += 64 + topic.1.len();
                topics.push(topic);
            }
            if let Err(error) = self.tell_of(&topics).await {
                changed.borrow_mut().extend(topics.into_iter().chain(left));
                return Err(error.replace("UNKNOWN", "CLUSTERDOWN"));
            }
        }
        Ok(())
    }

    async fn tell_of(&mut self, topics: &[Topic]) -> Result<(), String> {
        let hub = &self.shared.hub;
        let members: Vec<_> = topics.iter().map(|topic| hub.members(topic)).collect();
        let heads =
            topics.iter().zip(&members).map(|(it, ids)| subscription_head(it.0, ids.len() as u32));
        let heads: Vec<_> = heads.collect();
        let args: Vec<_> =
            heads.iter().zip(topics).flat_map(|(head, it)| [&head[..], &it.1]).collect();
        let end = loop {
            let has_some = [self.next.is_some().into()];
            let answer =
                self.ask(Op::Subscriptions, &[&[&has_some[..]], &args[..]].concat()).await?;
            match Feed::parse(&answer).ok_or(MALFORMED)? {
                Feed { is_whole: true, end, .. } => break end,
                _ => self.give_up(),
            }
        };
        while self.next.is_some_and(|next| next < end) {
            self.fetch(end).await?;
        }
        self.next.get_or_insert(end);
        topics.iter().zip(&members).for_each(|(topic, ids)| hub.activate(self.shard, topic, ids));
        Ok(())
    }

    /// Delivers some of the messages below `end`. Returns whether the shard has more.
    async fn fetch(&mut self, end: u64) -> Result<bool, String> {
        let Some(first) = self.next else { return Ok(false) };
        let answer = self.ask(Op::Feed, &[&first.to_le_bytes()]).await;
        // A message that tens of thousands of long patterns match can never be fetched.
        let answer =
            answer.inspect_err(|error| _ = (error == REPLY_TOO_LONG).then(|| self.give_up()))?;
        let feed = Feed::parse(&answer).ok_or(MALFORMED)?;
        if !feed.is_whole {
            self.give_up();
            return Ok(false);
        }
        let mut posts = 0;
        for (number, message) in (first..end).zip(&feed.messages) {
            posts += self.shared.hub.deliver_published(self.shard, message, &self.shared.clients);
            self.next = Some(number + 1);
            if posts >= POSTS_PER_PAUSE {
                posts = 0;
                future::yield_now().await;
            }
        }
        Ok(self.next < Some(feed.end))
    }

    fn give_up(&mut self) {
        let (listeners, clients) = (self.shared.hub.listeners(self.shard), &self.shared.clients);
        self.next = None;
        if !listeners.is_empty() {
            clients.warn(format_args!(
                "closed the Redis subscribers, since this node has missed messages"
            ));
        }
        listeners.into_iter().for_each(|id| clients.remove(id));
    }
}

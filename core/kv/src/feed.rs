//! The messages that have been published lately, which ports fetch for their subscribers.
//!
//! Messages are numbered alike on every replica, so a port can ask any of them. Only the count is
//! part of the state. A replica keeps the messages themselves for a short time, and a port that has
//! missed some sees that from their numbers.

use std::collections::VecDeque;

use crate::channels::Scope;
use crate::codec::{Reader, put_number, put_string};

const KEEP_BYTES: usize = 64 << 20;
const KEEP_US: u64 = 10_000_000;
/// What a message takes besides its bytes.
const OVERHEAD_BYTES: usize = 48;
/// One answer stops after this much.
const FETCH_BYTES: usize = 48 << 10;

#[derive(Clone, Default)]
pub(crate) struct Backlog {
    /// Each after the time when it was published.
    messages: VecDeque<(u64, Box<[u8]>)>,
    /// The number of the first.
    start: u64,
    bytes: usize,
}

impl Backlog {
    pub(crate) fn starting_at(start: u64) -> Backlog {
        Backlog { start, ..Backlog::default() }
    }

    /// The number of the next message.
    pub(crate) fn end(&self) -> u64 {
        self.start + self.messages.len() as u64
    }

    pub(crate) fn push(&mut self, now_us: u64, message: Vec<u8>) {
        self.trim(now_us);
        self.bytes += OVERHEAD_BYTES + message.len();
        self.messages.push_back((now_us, message.into()));
    }

    /// Forgets a bounded number of old messages, and as many as the bound on memory asks.
    pub(crate) fn trim(&mut self, now_us: u64) {
        let mut budget = 64;
        while let Some((_, message)) = (self.messages).pop_front_if(|(us, _)| {
            self.bytes > KEEP_BYTES || (budget > 0 && *us + KEEP_US < now_us)
        }) {
            self.bytes -= OVERHEAD_BYTES + message.len();
            (self.start, budget) = (self.start + 1, budget - 1);
        }
    }

    /// Writes the answer that [`Feed::parse`] reads.
    pub(crate) fn fetch(&self, from: u64, is_listed: bool, reply: &mut Vec<u8>) {
        let (end, reply_start) = (self.end(), reply.len());
        reply.push((is_listed && from >= self.start).into());
        put_number(reply, end);
        let skipped = from.clamp(self.start, end) - self.start;
        for (_, message) in self.messages.range(skipped as usize..) {
            if reply.len() - reply_start >= FETCH_BYTES {
                break;
            }
            put_string(reply, message);
        }
    }
}

pub(crate) fn encode(scope: Scope, channel: &[u8], payload: &[u8], patterns: &[&[u8]]) -> Vec<u8> {
    let mut message = Vec::with_capacity(channel.len() + payload.len() + 8);
    message.push(scope as u8);
    [channel, payload].iter().chain(patterns).for_each(|string| put_string(&mut message, string));
    message
}

/// The answer to [`Op::Feed`](crate::Op::Feed).
pub struct Feed<'a> {
    /// False if the port has missed messages, or its subscriptions have been ended.
    pub is_whole: bool,
    /// The number of the next message that will be published.
    pub end: u64,
    /// Consecutive ones, from the number that was asked for.
    pub messages: Vec<Message<'a>>,
}

/// A published message.
pub struct Message<'a> {
    /// Whether it went to a channel or to a shard channel.
    pub scope: Scope,
    /// That channel.
    pub channel: &'a [u8],
    /// What was published.
    pub payload: &'a [u8],
    /// The patterns that had subscribers and match the channel.
    pub patterns: Vec<&'a [u8]>,
}

impl<'a> Feed<'a> {
    /// Reads the answer.
    pub fn parse(reply: &'a [u8]) -> Option<Feed<'a>> {
        let mut reader = Reader(reply);
        let mut feed =
            Feed { is_whole: reader.flag()?, end: reader.number()?, messages: Vec::new() };
        while !reader.0.is_empty() {
            let mut message = Reader(reader.string()?);
            let scope = Scope::from_code(message.byte()?)?;
            let (channel, payload) = (message.string()?, message.string()?);
            let patterns = std::iter::from_fn(|| message.string()).collect();
            feed.messages.push(Message { scope, channel, payload, patterns });
        }
        Some(feed)
    }
}

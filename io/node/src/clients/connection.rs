//! One client's connection: what it has sent, what it is owed, and what waits to reach it.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use htring_config::User;
use htring_core::types::{Moment, Offset};
use htring_core::wire::client::{MAX_REQUEST_FRAME_BYTES, Request, Response};
use htring_net::inbox::{Inbox, invalid};
use htring_net::outbox::{COPY_BYTES, Outbox};
use htring_net::stream::Stream;

use super::rights::Denial;

/// Holds the longest names and password. Besides TLS, it is all the memory that a stranger gets.
pub(super) const MAX_HELLO_BYTES: usize = 1024;

/// With this much unwritten, the client must read before more of its requests are taken.
const OUTPUT_BYTES: usize = 1 << 20;

/// Requests that are answered at once with a page of the log, and those of any kind.
const MAX_PAGES_OWED: usize = 16;
const MAX_OWED: usize = 1 << 15;

/// What a connection waits for before more of its input is handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    Input,
    /// Its place in the queue of those that can go on.
    Visit,
    /// Room in the shard for its request batch.
    Room,
    /// Memory for the frame that it has announced.
    Memory,
    /// Its own responses, to be made or read.
    Responses,
}

pub(super) struct Connection {
    pub(super) stream: Stream,
    /// `None` if it comes from this process, and so counts against no limit.
    pub(super) from: Option<IpAddr>,
    pub(super) welcomed: bool,
    /// Who has logged in, if it comes from another process.
    pub(super) user: Option<Arc<User>>,
    /// A client takes the refusal of a write to mean that none behind it will run either.
    pub(super) denial: Option<Denial>,
    pub(super) wait: Wait,
    pub(super) inbox: Inbox,
    /// The next request, which could not be handed over yet.
    pub(super) held: Option<Request>,
    /// Its share of the receive budget, for the frame that is arriving or held.
    pub(super) set_aside_bytes: usize,
    pub(super) outbox: Outbox,
    /// It is in the list of those to write to.
    pub(super) listed: bool,
    owed: usize,
    /// The ids of the requests that count against [`MAX_PAGES_OWED`].
    pages_owed: Vec<u64>,
    /// When it connected, or the latest bytes came.
    pub(super) heard_at: Moment,
    /// When the latest bytes left, or it was last seen to expect none.
    pub(super) served_at: Moment,
}

impl Connection {
    pub(super) fn new(stream: Stream, from: Option<IpAddr>, now: Moment) -> Self {
        Self {
            stream,
            from,
            welcomed: false,
            user: None,
            denial: None,
            wait: Wait::Input,
            inbox: Inbox::new(MAX_HELLO_BYTES),
            held: None,
            set_aside_bytes: 0,
            outbox: Outbox::default(),
            listed: false,
            owed: 0,
            pages_owed: Vec::new(),
            heard_at: now,
            served_at: now,
        }
    }

    pub(super) fn is_local(&self) -> bool {
        self.from.is_none()
    }

    pub(super) fn welcome(&mut self, user: Option<Arc<User>>) {
        (self.welcomed, self.user) = (true, user);
        self.inbox.set_limit(MAX_REQUEST_FRAME_BYTES);
    }

    pub(super) fn next_request(&mut self) -> io::Result<Option<Request>> {
        match self.held.take() {
            Some(request) => Ok(Some(request)),
            None => self.inbox.pop().map(Request::decode).transpose().map_err(invalid),
        }
    }

    /// Fails if the request that is arriving never will. The client cannot tell, since it hears
    /// that the node is alive.
    pub(super) fn check_input(&mut self, now: Moment) -> io::Result<()> {
        match self.wait == Wait::Input && !self.is_local() {
            true => self.inbox.check_on(&self.stream, now, 1),
            false => Ok(()),
        }
    }

    /// Whether the client has sent something that it has no answer to.
    pub(super) fn is_owed(&self) -> bool {
        self.owed > 0 || self.held.is_some() || !self.inbox.is_empty()
    }

    /// Whether another request would let its responses pile up.
    pub(super) fn is_saturated(&self) -> bool {
        self.outbox.size_bytes() >= OUTPUT_BYTES
            || self.pages_owed.len() >= MAX_PAGES_OWED
            || self.owed >= MAX_OWED
    }

    /// Notes a request that is handed over. A read that waits at `log_end` is not counted as a
    /// page: thousands of them may share a connection, and none may hold up the others.
    pub(super) fn owe(&mut self, request: &Request, log_end: Offset) {
        self.owed += 1;
        self.pages_owed.extend(match request {
            Request::Read(read) if read.wait_ms == 0 || read.offset < Some(log_end) => {
                Some(read.id)
            }
            Request::FetchEntries(fetch) => Some(fetch.id),
            Request::FetchPage(fetch) => Some(fetch.id),
            Request::FetchBlob(fetch) => Some(fetch.id),
            _ => None,
        });
    }

    pub(super) fn repay(&mut self, response: &Response) {
        self.owed = self.owed.saturating_sub(1);
        let id = match response {
            Response::Records(records) => records.id,
            Response::EntryRange(entry_range) => entry_range.id,
            Response::Page(page) => page.id,
            Response::Failed(failed) => failed.id,
            _ => return,
        };
        if let Some(at) = self.pages_owed.iter().position(|&owed| owed == id) {
            self.pages_owed.swap_remove(at);
        }
    }

    pub(super) fn push(&mut self, mut response: Response) {
        let payload = detach_payload(&mut response);
        self.outbox.push_frame(&payload, |out| response.encode(out));
    }
}

/// Takes out of a response the bytes that are worth writing from where they lie.
fn detach_payload(response: &mut Response) -> Vec<Bytes> {
    let packed = match response {
        Response::Done(done) => &mut done.replies,
        Response::Records(records) => &mut records.records,
        Response::Page(page) => return vec![std::mem::take(&mut page.bytes)],
        Response::EntryRange(entry_range) => {
            return entry_range
                .batches
                .drain(..)
                .map(|batch| batch.frame().bytes().clone())
                .collect();
        }
        _ => return Vec::new(),
    };
    if packed.bytes().len() <= COPY_BYTES {
        return Vec::new();
    }
    vec![std::mem::take(packed).bytes().clone()]
}

//! A client without a thread of its own, which a shard's event loop drives.
//!
//! It has the sessions and the failover of any client. While its own node serves, it hands requests
//! straight to the shard. When that node cannot, it takes the same session to another over TCP.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use htring_config::Config;
use htring_core::types::{Moment, NodeId};
use htring_core::wire::client::{Request, Response, Welcome};
use mio::{Events, Poll};

use crate::dial::Local;
use crate::direct::{Connector, Event};
use crate::driver::Driver;
use crate::{Client, CredentialSource, Error};

const EVENTS_PER_POLL: usize = 64;

/// What the client has for its own shard. The number names a connection.
#[derive(Debug)]
pub enum Outgoing {
    /// Its response goes to [`Embedded::respond`].
    Request(u32, Request),
    /// The connection has ended.
    Closed(u32),
}

/// The driver of a [`Client`] that is used on one shard's thread. Nothing there may block on it.
pub struct Embedded {
    driver: Driver,
    poll: Poll,
    events: Events,
    node: NodeId,
    from_client: Receiver<(u32, Event)>,
    connections: BTreeMap<u32, Sender<Response>>,
    has_responses: bool,
    due: Option<Moment>,
}

impl Embedded {
    /// A client of the cluster, inside node `id`.
    pub fn new(
        config: &Config,
        id: u32,
        credentials: CredentialSource,
    ) -> Result<(Client, Self), Error> {
        let (connector, from_client) = Connector::new();
        let builder = Client::builder(config).with_local(id, Local::Direct(connector), credentials);
        let (client, driver, poll) = builder.assemble(false)?;
        let embedded = Self {
            driver,
            poll,
            events: Events::with_capacity(EVENTS_PER_POLL),
            node: NodeId(id),
            from_client,
            connections: BTreeMap::new(),
            has_responses: false,
            due: None,
        };
        Ok((client, embedded))
    }

    /// Looks at the connections to other nodes. Call it when this descriptor is readable.
    pub fn notice(&mut self, now: Moment) {
        while self.poll.poll(&mut self.events, Some(Duration::ZERO)).is_ok() {
            self.driver.notice(now, &self.events);
            self.due = Some(now);
            if self.events.iter().count() < EVENTS_PER_POLL {
                return;
            }
        }
    }

    /// Takes the callers' new requests, and tells them of those that have finished.
    pub fn serve(&mut self, now: Moment) {
        if std::mem::take(&mut self.has_responses) {
            self.driver.rouse_all(now);
            self.due = Some(now);
        }
        if self.driver.obey_callers(now) || self.due.is_some_and(|due| due <= now) {
            self.due = self.driver.serve(now);
        }
    }

    /// Whether [`serve`](Self::serve) has news to take in.
    pub fn has_responses(&self) -> bool {
        self.has_responses
    }

    /// When [`serve`](Self::serve) must next run, if anything is pending.
    pub fn due(&self) -> Option<Moment> {
        self.due
    }

    /// The next thing to hand to the shard.
    pub fn poll(&mut self) -> Option<Outgoing> {
        loop {
            match self.from_client.try_recv().ok()? {
                (number, Event::Opened(responses)) => {
                    self.connections.insert(number, responses);
                    self.respond(number, Welcome { node: self.node }.into());
                }
                // It was made before a reset.
                (number, _) if !self.connections.contains_key(&number) => {}
                (number, Event::Request(request)) => {
                    return Some(Outgoing::Request(number, request));
                }
                (number, Event::Closed) => {
                    self.connections.remove(&number);
                    return Some(Outgoing::Closed(number));
                }
            }
        }
    }

    /// Takes the shard's response.
    pub fn respond(&mut self, number: u32, response: Response) {
        self.has_responses |=
            self.connections.get(&number).is_some_and(|to| to.send(response).is_ok());
    }

    /// Breaks the connections to the shard, which has started again.
    pub fn reset(&mut self) {
        self.connections.clear();
        self.has_responses = true;
    }

    /// How many results have come from other nodes in place of this one. After each, a caller may
    /// know of a state that this node has yet to reach.
    pub fn detours(&self) -> u64 {
        self.driver.dialer.detours.load(Relaxed)
    }
}

impl AsFd for Embedded {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poll.registry().as_fd()
    }
}

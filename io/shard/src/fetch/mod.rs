//! Asking peers for entries, snapshots and blobs, several requests at a time, at the link's pace.

mod blobs;
mod entries;
mod snapshot;

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use htring_core::interface::Settings;
use htring_core::types::NodeId;
use htring_core::wire::peer::{EntryRange, Message, Page};
use htring_wal::Disk;

pub(crate) use entries::{Lack, Pull};

use crate::interface::Effect;
use crate::state::{ReplicaView, Runtime, Step};

/// Requests in flight to one peer, so that its disk, the link and our disk work at once.
const DEPTH: usize = 3;

const MIN_PATIENCE: Duration = Duration::from_millis(400);
const MAX_PATIENCE: Duration = Duration::from_secs(30);
const MIN_ENTRY_RANGE_BYTES: u32 = 32 << 10;
const MAX_ENTRY_RANGE_BYTES: u32 = 2 << 20;

pub(crate) enum Answer {
    EntryRange(EntryRange),
    Page(Page),
}

pub(crate) struct Fetcher<D: Disk> {
    runtime: Rc<Runtime<D>>,
    pub(crate) replica: Rc<dyn ReplicaView>,
    settings: Settings,
    serial: Cell<u64>,
    /// The requests that await an answer, by their ids.
    open: RefCell<BTreeMap<u64, (NodeId, Option<Answer>)>>,
    links: RefCell<BTreeMap<NodeId, Link>>,
}

/// What has been learnt about the way to one peer.
#[derive(Clone, Copy)]
struct Link {
    patience: Duration,
    entry_range_bytes: u32,
    /// The requests up to this one were under way when another had to be repeated.
    doubted_serial: u64,
}

impl<D: Disk> Fetcher<D> {
    pub(crate) fn new(
        runtime: Rc<Runtime<D>>,
        replica: Rc<dyn ReplicaView>,
        settings: Settings,
    ) -> Self {
        let (serial, open, links) = Default::default();
        Self { runtime, replica, settings, serial, open, links }
    }

    fn link(&self, node: NodeId) -> RefMut<'_, Link> {
        let new = Link { patience: MIN_PATIENCE, entry_range_bytes: 256 << 10, doubted_serial: 0 };
        RefMut::map(self.links.borrow_mut(), |links| links.entry(node).or_insert(new))
    }

    fn call(&self, node: NodeId, message: impl FnOnce(u64) -> Message) -> Call<'_, D> {
        self.serial.update(|serial| serial + 1);
        let id = self.settings.question(self.serial.get());
        self.open.borrow_mut().insert(id, (node, None));
        let call =
            Call { fetcher: self, node, serial: self.serial.get(), id, message: message(id) };
        call.send();
        call
    }

    pub(crate) fn answer(&self, from: NodeId, id: u64, answer: Answer) {
        if let Some((node, slot)) = self.open.borrow_mut().get_mut(&id)
            && *node == from
        {
            *slot = Some(answer);
            self.runtime.notify();
        }
    }
}

/// A request to a peer. Dropping it drops the answer.
struct Call<'a, D: Disk> {
    fetcher: &'a Fetcher<D>,
    node: NodeId,
    serial: u64,
    id: u64,
    message: Message,
}

impl<D: Disk> Call<'_, D> {
    fn send(&self) {
        let (lan, message) = (self.fetcher.replica.route(self.node), self.message.clone());
        self.fetcher.runtime.emit(Effect::Send { to: self.node, lan, message });
    }

    /// `None` if the peer stays silent or goes away, or once the answer is `needless`.
    async fn wait(&self, needless: impl Fn() -> bool) -> Step<Option<Answer>> {
        let Fetcher { runtime, replica, open, .. } = self.fetcher;
        let started = runtime.now();
        let check = || {
            let answer = open.borrow_mut().get_mut(&self.id).and_then(|(_, slot)| slot.take());
            let gone = || !replica.sources().iter().any(|source| source.node == self.node);
            (answer.is_some() || needless() || gone()).then_some(answer)
        };
        // Requests are mostly lost together, and each would otherwise wait out its own patience.
        let unanswered = open.borrow().get(&self.id).is_some_and(|(_, slot)| slot.is_none());
        let doubted = unanswered && self.serial <= self.fetcher.link(self.node).doubted_serial;
        for attempt in 0..2 {
            if attempt > 0 || doubted {
                self.send();
            }
            let patience = self.fetcher.link(self.node).patience;
            let answer = runtime.within(patience, check).await?;
            let (mut link, waited) = (self.fetcher.link(self.node), runtime.now() - started);
            match answer {
                Some(None) => break,
                Some(answer) => {
                    if attempt == 0 {
                        let patience = (4 * waited).max(link.patience / 2);
                        link.patience = patience.clamp(MIN_PATIENCE, MAX_PATIENCE);
                    } else {
                        // The answer may be to either attempt, so the wait measures nothing.
                        link.doubted_serial = self.fetcher.serial.get();
                    }
                    let bytes = match waited {
                        _ if waited < MIN_PATIENCE / 8 => link.entry_range_bytes * 2,
                        _ if waited > MIN_PATIENCE / 2 => link.entry_range_bytes / 2,
                        _ => link.entry_range_bytes,
                    };
                    link.entry_range_bytes =
                        bytes.clamp(MIN_ENTRY_RANGE_BYTES, MAX_ENTRY_RANGE_BYTES);
                    return Ok(answer);
                }
                // One entry can be large and the link slow, so the wait grows steeply.
                None => link.patience = (3 * patience).min(MAX_PATIENCE),
            }
        }
        Ok(None)
    }
}

impl<D: Disk> Drop for Call<'_, D> {
    fn drop(&mut self) {
        self.fetcher.open.borrow_mut().remove(&self.id);
    }
}

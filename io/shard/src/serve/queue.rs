//! Serves entries, pages and records from disk, a few requests at a time.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use htring_core::types::ClientId;
use htring_core::wire::client::{Read, Response};
use htring_core::wire::log::{Entries, Entry, LogPosition};
use htring_core::wire::peer::{EntryRange, FetchBlob, FetchEntries, FetchPage, Message, Page};
use htring_wal::Disk;

use super::records::RecordSource;
use crate::event::StoreEvent;
use crate::interface::{Asker, Effect};
use crate::state::{Leases, Snapshots, Step};
use crate::store::Seek;
use crate::store::snapshot::SnapshotReader;

const WORKERS: usize = 4;
/// A peer has few requests open, so more than this are repeats.
const MAX_PEER_JOBS: usize = 256;
const MAX_ENTRY_RANGE_BYTES: u32 = 4 << 20;
/// A request waits this long for a snapshot to be made. The asker comes back for a larger one.
const SNAPSHOT_PATIENCE: Duration = Duration::from_millis(250);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Job {
    Entries(FetchEntries),
    Page(FetchPage),
    Blob(FetchBlob),
    Read(Read),
}

#[derive(Debug, Default)]
struct Jobs {
    /// Peers go first, since the cluster may be waiting for one to catch up.
    peers: VecDeque<(Asker, Job)>,
    clients: VecDeque<(Asker, Job)>,
    workers: usize,
}

pub(crate) struct ReadQueue<D: Disk> {
    pub(super) records: RecordSource<D>,
    snapshots: Rc<Snapshots<D>>,
    leases: Rc<Leases>,
    /// Whether this node has a state machine to take a snapshot of.
    takes_snapshots: bool,
    jobs: RefCell<Jobs>,
}

impl<D: Disk> ReadQueue<D> {
    pub(crate) fn new(
        records: RecordSource<D>,
        snapshots: Rc<Snapshots<D>>,
        leases: Rc<Leases>,
        takes_snapshots: bool,
    ) -> Self {
        Self { records, snapshots, leases, takes_snapshots, jobs: RefCell::default() }
    }

    pub(crate) fn forget(&self, client: ClientId) {
        self.jobs.borrow_mut().clients.retain(|(asker, _)| *asker != Asker::Client(client));
    }

    pub(crate) fn submit(self: &Rc<Self>, asker: Asker, job: Job) {
        let (log, runtime) = (&self.records.log, &self.records.log.runtime);
        if runtime.has_ended() {
            return;
        }
        if let Job::Entries(fetch) = &job {
            self.leases.renew(fetch.first, runtime.now());
            let seek = Seek::Instance(fetch.first);
            let absent = !seek.is_past(log.first()) || seek.is_past(log.end());
            let cached = log.cache().from(seek).filter(|_| !absent).map(|all| choose(fetch, all));
            if absent || cached.is_some() {
                return self.answer(asker, self.entry_range(fetch, cached.unwrap_or_default()));
            }
        }
        let (mut jobs, job) = (self.jobs.borrow_mut(), (asker, job));
        match asker {
            Asker::Client(_) => jobs.clients.push_back(job),
            Asker::Peer(..) if jobs.peers.len() >= MAX_PEER_JOBS || jobs.peers.contains(&job) => {
                return;
            }
            Asker::Peer(..) => jobs.peers.push_back(job),
        }
        assert!(jobs.peers.len() <= MAX_PEER_JOBS);
        if jobs.workers < WORKERS {
            jobs.workers += 1;
            runtime.spawn(self.clone().work());
        }
    }

    async fn work(self: Rc<Self>) -> Step {
        let runtime = &self.records.log.runtime;
        loop {
            runtime.pace().await?;
            let next =
                |jobs: &mut Jobs| jobs.peers.pop_front().or_else(|| jobs.clients.pop_front());
            let Some((asker, job)) = next(&mut self.jobs.borrow_mut()) else { break };
            match (job, asker) {
                (Job::Entries(fetch), _) => {
                    let entries = self.read_entries(&fetch).await?;
                    self.answer(asker, self.entry_range(&fetch, entries));
                }
                (Job::Page(fetch), _) => self.answer(asker, self.read_page(asker, &fetch).await?),
                (Job::Blob(fetch), _) => self.answer(asker, self.read_blob(asker, &fetch).await),
                (Job::Read(read), Asker::Client(client)) => {
                    runtime.reply(client, self.records.read(&read).await?);
                }
                (Job::Read(_), Asker::Peer(..)) => unreachable!("only clients read records"),
            }
        }
        assert!((1..=WORKERS).contains(&self.jobs.borrow().workers), "this worker is counted");
        self.jobs.borrow_mut().workers -= 1;
        Ok(())
    }

    fn answer(&self, asker: Asker, body: impl Into<Message> + Into<Response>) {
        let runtime = &self.records.log.runtime;
        match asker {
            Asker::Peer(to, lan) => runtime.emit(Effect::Send { to, lan, message: body.into() }),
            Asker::Client(client) => runtime.reply(client, body),
        }
    }

    fn entry_range(&self, fetch: &FetchEntries, entries: Vec<Entry>) -> EntryRange {
        let (log, Entries { decisions, batches }) = (&self.records.log, Entries::pack(entries));
        EntryRange { id: fetch.id, first: log.first(), end: log.end().instance, decisions, batches }
    }

    async fn read_entries(&self, fetch: &FetchEntries) -> Step<Vec<Entry>> {
        let log = &self.records.log;
        let (mut entries, mut next) = (Vec::new(), fetch.first);
        let mut room_bytes = fetch.max_bytes.clamp(1, MAX_ENTRY_RANGE_BYTES) as usize;
        let end = fetch.end.min(log.end().instance);
        while next < end && room_bytes > 0 {
            // Reading on past `end` would leave the cursor ahead of the asker's next request.
            let Ok(more) = log.read(Seek::Instance(next), room_bytes.min(64 << 10)).await? else {
                break;
            };
            next = next + more.len() as u64;
            room_bytes = room_bytes.saturating_sub(more.iter().map(Entry::size_bytes).sum());
            entries.extend(more);
        }
        log.runtime.event(StoreEvent::ReadFromDisk { entries: entries.len() });
        Ok(choose(fetch, entries.iter()))
    }

    async fn read_blob(&self, asker: Asker, fetch: &FetchBlob) -> Page {
        let (&FetchBlob { id, blob, page, snapshot }, log) = (fetch, &self.records.log);
        if let Some(instance) = snapshot
            && self.snapshots.catalog().lease(instance, asker, log.runtime.now(), true)
        {
            self.leases.renew(instance, log.runtime.now());
        }
        let bytes = match blob.pages().contains(&page) {
            true => self.snapshots.blobs.page(blob, page).await,
            false => None,
        };
        let pages = if bytes.is_some() { blob.pages().end } else { 0 };
        let log_position = LogPosition::default();
        Page { id, log_position, page, pages, bytes: bytes.unwrap_or_default() }
    }

    async fn read_page(&self, asker: Asker, fetch: &FetchPage) -> Step<Page> {
        let (log, runtime) = (&self.records.log, &self.records.log.runtime);
        let FetchPage { id, page, at_least, .. } = *fetch;
        let log_position = LogPosition::default();
        let none = Page { id, log_position, page, pages: 0, bytes: Default::default() };
        if page == FetchPage::LOOK {
            return Ok(Page { pages: (self.snapshots.latest() >= Some(at_least)).into(), ..none });
        }
        let latest = || {
            // One from before the retained log would leave the asker with a gap.
            let at_least = at_least.max(log.first().instance);
            let found = self.snapshots.latest().filter(|&latest| latest >= at_least);
            let can_make = self.takes_snapshots && log.end().instance >= at_least;
            if found.is_none() && can_make {
                self.snapshots.catalog().want(at_least);
            }
            (found.is_some() || !can_make).then_some(found)
        };
        let mut instance = fetch.instance;
        if instance.is_none() {
            latest();
            runtime.notify();
            instance = runtime.within(SNAPSHOT_PATIENCE, latest).await?.flatten();
        }
        let now = runtime.now();
        let lease = |at, finished| self.snapshots.catalog().lease(at, asker, now, finished);
        let Some(instance) = instance.filter(|&at| lease(at, false)) else { return Ok(none) };
        self.leases.renew(instance, now);
        let read = async |SnapshotReader { log_position, pages: file, .. }: SnapshotReader<D>| {
            if u64::from(page) >= file.pages() {
                return Ok(None);
            }
            let (pages, bytes) = (file.pages() as u32, file.page(page.into()).await?);
            lease(instance, page + 1 == pages);
            Ok(Some(Page { id, log_position, page, pages, bytes }))
        };
        let result = self.snapshots.read(instance, read).await;
        Ok(runtime.tolerate(result, None).await?.flatten().flatten().unwrap_or(none))
    }
}

/// The first of `entries`, and those after it that `fetch` has room for.
fn choose<'a>(fetch: &FetchEntries, entries: impl Iterator<Item = &'a Entry>) -> Vec<Entry> {
    let (limit_bytes, mut bytes) = (fetch.max_bytes.min(MAX_ENTRY_RANGE_BYTES) as usize, 0);
    let fits = |entry: &&Entry| {
        let is_first = bytes == 0;
        bytes += entry.size_bytes();
        entry.instance() < fetch.end && (is_first || bytes <= limit_bytes)
    };
    entries.take_while(fits).cloned().collect()
}

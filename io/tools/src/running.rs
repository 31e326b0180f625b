//! Copying one shard of a running cluster, with the requests that peers use to catch up.

use std::ops::Range;
use std::time::Duration;

use htring_client::{
    Client, ClientBuilder, ClusterStatus, Error, Pending, fetch_blob, fetch_entries, fetch_page,
};
use htring_core::blobs::BlobId;
use htring_core::types::Instance;
use htring_core::wire::log::Entries;
use htring_core::wire::peer::{EntryRange, FetchBlob, FetchEntries, FetchPage, Page};
use htring_core::wire::status::ShardState;
use htring_wal::Files;

use crate::target::Target;
use crate::{Copied, Progress, ToolError};

const ENTRY_RANGE_BYTES: u32 = 4 << 20;
/// Each request waits a quarter of a second for the node to finish a snapshot.
const SNAPSHOT_ATTEMPTS: u32 = 2400;
/// Retention can pass the first entry between our asking for its number and for the entry.
const START_ATTEMPTS: u32 = 8;

pub(super) fn failed(error: Error) -> ToolError {
    match error {
        Error::Invalid(_) => ToolError::Usage(error.to_string()),
        _ => ToolError::Failed(error.to_string()),
    }
}

/// The nodes to copy a shard from, best first.
pub(super) fn choices(status: &ClusterStatus, shard: u32) -> Result<Vec<u32>, ToolError> {
    let serving = status.nodes.iter().filter_map(|node| {
        let view = node.shard(shard).filter(|view| view.state == ShardState::Serving)?;
        let leads = view.leader == Some(node.id);
        Some(((view.leader.is_none(), node.role == "acceptor", view.first_offset, leads), node.id))
    });
    let mut serving: Vec<_> = serving.collect();
    serving.sort_unstable();
    if serving.is_empty() {
        let errors = status.nodes.iter().filter_map(|node| node.error.as_deref());
        let errors: String = errors.map(|error| format!("\n{error}")).collect();
        return Err(ToolError::Failed(format!("no node serves shard {shard}{errors}")));
    }
    Ok(serving.into_iter().map(|(_, node)| node).collect())
}

/// Tries each of `nodes`, from the start.
pub(super) async fn copy(
    builder: &dyn Fn() -> ClientBuilder,
    nodes: &[u32],
    target: &mut Target<impl Files>,
    progress: Progress<'_>,
) -> Result<Copied, ToolError> {
    let (shard, mut failures) = (target.identity.shard, String::new());
    for &node in nodes {
        let client = builder().node(node).connect().map_err(failed)?;
        match (Remote { client, shard, progress }).copy(target).await {
            Ok(copied) => return Ok(copied),
            Err(error) => failures += &format!("\nfrom node {node}: {error}"),
        }
        target.clear().await?;
    }
    Err(ToolError::Failed(format!("cannot copy shard {shard}{failures}")))
}

struct Remote<'a> {
    client: Client,
    shard: u32,
    progress: Progress<'a>,
}

impl Remote<'_> {
    /// This also keeps the node from removing the log from `first` on, for a while.
    fn entries(&self, first: Instance, end: Instance) -> Pending<EntryRange> {
        let fetch = FetchEntries { id: 0, first, end, max_bytes: ENTRY_RANGE_BYTES };
        fetch_entries(&self.client, self.shard, fetch)
    }

    fn page(&self, instance: Option<Instance>, page: u32, at_least: Instance) -> Pending<Page> {
        fetch_page(&self.client, self.shard, FetchPage { id: 0, instance, page, at_least })
    }

    /// This also keeps the node from removing the blobs of `snapshot`, for a while.
    fn blob(&self, blob: BlobId, page: u32, snapshot: Instance) -> Pending<Page> {
        let fetch = FetchBlob { id: 0, blob, page, snapshot: Some(snapshot) };
        fetch_blob(&self.client, self.shard, fetch)
    }

    async fn copy(&self, target: &mut Target<impl Files>) -> Result<Copied, ToolError> {
        // After a read, the node has all that was acknowledged before.
        let fresh = self.client.read(self.shard, u64::MAX, 1, Duration::ZERO).await;
        let stale = fresh.err().map(|error| format!("the last writes may be missing: {error}"));
        let mut attempts = 0;
        let (first, end) = loop {
            let nothing = self.entries(Instance::default(), Instance::default());
            let EntryRange { first, end, .. } = nothing.await.map_err(failed)?;
            attempts += 1;
            match self.copy_log(target, first.instance..end, None).await {
                Err(_) if target.end().is_none() && attempts < START_ATTEMPTS => {}
                result => break result.map(|()| (first.instance, end))?,
            }
        };
        let (state, blobs) = self.copy_snapshot(target, first, end).await?;
        // The node holds little of its log for a copy, but all the blobs of a snapshot.
        self.copy_log(target, end..state, blobs.first().map(|&blob| (blob, state))).await?;
        for blob in blobs {
            let asked: Vec<_> = blob.pages().map(|page| self.blob(blob, page, state)).collect();
            let mut pages = Vec::new();
            for page in asked {
                pages.push(page.await.map_err(failed)?.bytes);
            }
            (self.progress)(blob.bytes.into());
            target.push_blob(blob, &pages).await?;
        }
        target.close(stale.into_iter().collect()).await
    }

    /// `held` is a blob and its snapshot, which must outlast this.
    async fn copy_log(
        &self,
        target: &mut Target<impl Files>,
        Range { start: mut next, end }: Range<Instance>,
        held: Option<(BlobId, Instance)>,
    ) -> Result<(), ToolError> {
        let mut pending = (next < end).then(|| self.entries(next, end));
        while let Some(entry_range) = pending.take() {
            if let Some((blob, snapshot)) = held {
                self.blob(blob, blob.pages().end, snapshot).await.map_err(failed)?;
            }
            let EntryRange { first, decisions, batches, .. } = entry_range.await.map_err(failed)?;
            if next < first.instance {
                let advice = "back up over a faster link or under less load, or raise `retention`";
                return Err(ToolError::Failed(format!("retention overtook the copy; {advice}")));
            }
            let entries = Entries { decisions, batches }.unpack().unwrap_or_default();
            if entries.first().is_none_or(|entry| entry.instance() != next) {
                return Err(ToolError::Failed(format!("the node cannot read instance {next}")));
            }
            next = next + entries.len() as u64;
            pending = (next < end).then(|| self.entries(next, end));
            for entry in entries {
                (self.progress)(entry.size_bytes() as u64);
                target.push(entry).await?;
            }
        }
        Ok(())
    }

    /// Copies a snapshot from `first` or later, and returns its instance and its blobs. The log is
    /// copied up to `end`, and may have to be continued from there.
    async fn copy_snapshot(
        &self,
        target: &mut Target<impl Files>,
        first: Instance,
        end: Instance,
    ) -> Result<(Instance, Vec<BlobId>), ToolError> {
        let (at_least, mut attempts) = (first.max(Instance(1)), 0);
        let Page { log_position, pages, mut bytes, .. } = loop {
            self.entries(end, end).await.map_err(failed)?;
            attempts += 1;
            match self.page(None, 0, at_least).await.map_err(failed)? {
                page if page.pages > 0 => break page,
                _ if first == Instance::default() => return Ok((first, Vec::new())),
                _ if attempts < SNAPSHOT_ATTEMPTS => {}
                _ => return Err(ToolError::Failed("the node has no snapshot to give".into())),
            }
        };
        let mut writer = target.begin_snapshot().await?;
        for page in 1..=pages {
            let next =
                (page < pages).then(|| self.page(Some(log_position.instance), page, at_least));
            let lease = self.entries(end, end);
            (self.progress)(bytes.len() as u64);
            writer.copy(&bytes).await?;
            lease.await.map_err(failed)?;
            if let Some(next) = next {
                bytes = next.await.map_err(failed)?.bytes;
            }
        }
        target.end_snapshot(writer, log_position).await.map(|blobs| (log_position.instance, blobs))
    }
}

//! Fetching blobs, from whichever peer has an intact copy.

use std::collections::VecDeque;

use bytes::Bytes;
use htring_core::blobs::{BlobId, Manifest};
use htring_core::types::{Instance, NodeId};
use htring_core::wire::peer::FetchBlob;
use htring_wal::Disk;

use super::{Answer, DEPTH, Fetcher};
use crate::event::StoreEvent;
use crate::state::{BlobFiles, Step};
use crate::store::{blob, directory};

impl<D: Disk> Fetcher<D> {
    /// Copies the blobs of `node`'s snapshot at `instance` that this node lacks. Returns whether it
    /// has them all. Those that it has got serve the next attempt.
    pub(super) async fn blobs_of(
        &self,
        (node, instance): (NodeId, Instance),
        manifest: &Manifest,
        files: &BlobFiles<D>,
        temporary: &str,
    ) -> Step<bool> {
        files.outdate(manifest);
        for &id in &manifest.blobs {
            if !files.has(id) && !self.blob(id, Some((node, instance)), files, temporary).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Copies a blob by way of the file `temporary`, and returns whether a peer had it. `snapshot`
    /// is the one that it belongs to, whose node is asked first.
    pub(crate) async fn blob(
        &self,
        id: BlobId,
        snapshot: Option<(NodeId, Instance)>,
        files: &BlobFiles<D>,
        temporary: &str,
    ) -> Step<bool> {
        let mut nodes: Vec<_> = self.replica.sources().iter().map(|source| source.node).collect();
        nodes.sort_by_key(|&node| snapshot.is_none_or(|(first, _)| first != node));
        for node in nodes {
            let pages = self.pages(node, id, snapshot.map(|(_, instance)| instance)).await?;
            if !blob::is_whole(id, &pages) {
                continue;
            }
            let written = files.write(temporary, id, &pages).await;
            if written.is_err() {
                // It may hold the last of the disk's room.
                let _ = directory::remove(self.runtime.disk(), temporary).await;
            }
            written?;
            self.runtime.event(StoreEvent::BlobFetched { node, bytes: id.bytes });
            return Ok(true);
        }
        Ok(false)
    }

    /// As many of a blob's pages as `node` gives.
    async fn pages(
        &self,
        node: NodeId,
        blob: BlobId,
        snapshot: Option<Instance>,
    ) -> Step<Vec<Bytes>> {
        let ask = |page| self.call(node, |id| FetchBlob { id, blob, page, snapshot }.into());
        let (mut unasked, mut calls, mut pages) = (blob.pages(), VecDeque::new(), Vec::new());
        loop {
            calls.extend(unasked.by_ref().take(DEPTH - calls.len()).map(ask));
            let Some(call) = calls.pop_front() else { return Ok(pages) };
            match call.wait(|| false).await? {
                Some(Answer::Page(page)) if page.pages > 0 => pages.push(page.bytes),
                _ => return Ok(pages),
            }
        }
    }
}

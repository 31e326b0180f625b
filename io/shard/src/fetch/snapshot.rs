//! Fetching a peer's snapshot, page by page.

use std::collections::VecDeque;

use htring_core::types::{Instance, NodeId};
use htring_core::wire::log::LogPosition;
use htring_core::wire::peer::{FetchPage, Page};
use htring_wal::Disk;

use super::{Answer, DEPTH, Fetcher};
use crate::state::{RESERVE, Snapshots, Step};
use crate::store::snapshot::SnapshotWriter;
use crate::store::{blob, directory};

impl<D: Disk> Fetcher<D> {
    /// Whether a peer has a snapshot from `at_least` or later. It neither makes one nor keeps one.
    pub(crate) async fn has_snapshot(&self, node: NodeId, at_least: Instance) -> Step<bool> {
        let look = |id| FetchPage { id, instance: None, page: FetchPage::LOOK, at_least }.into();
        let answer = self.call(node, look).wait(|| false).await?;
        Ok(matches!(answer, Some(Answer::Page(page)) if page.pages > 0))
    }

    /// Copies a peer's snapshot into the file `temporary`, and the blobs that this node lacks.
    pub(crate) async fn snapshot(
        &self,
        node: NodeId,
        at_least: Instance,
        snapshots: &Snapshots<D>,
        temporary: &str,
    ) -> Step<Option<(SnapshotWriter<D>, LogPosition)>> {
        let ask = |instance, page| {
            self.call(node, |id| FetchPage { id, instance, page, at_least }.into())
        };
        let Some(Answer::Page(first)) = ask(None, 0).wait(|| false).await? else { return Ok(None) };
        let Page { log_position, pages, .. } = first;
        if pages == 0 || log_position.instance < at_least {
            return Ok(None);
        }
        let mut writer = snapshots.begin(temporary).await?;
        writer.copy(&first.bytes).await?;
        let (mut unasked, mut calls) = (1..pages, VecDeque::new());
        loop {
            let more = unasked.by_ref().take(DEPTH - calls.len());
            calls.extend(more.map(|page| ask(Some(log_position.instance), page)));
            let Some(call) = calls.pop_front() else { break };
            // Starting over is costly, so a silent peer is asked for as long as it is reachable.
            let mut answer = None;
            for _ in 0..3 {
                if answer.is_none() {
                    answer = call.wait(|| false).await?;
                }
            }
            match answer {
                Some(Answer::Page(page)) if page.pages == pages => writer.copy(&page.bytes).await?,
                _ => break,
            }
        }
        let is_whole = writer.is_whole() && {
            let (_, manifest) = writer.head();
            snapshots.blobs.keep(&manifest);
            let (source, name) = ((node, log_position.instance), blob::temporary_name(temporary));
            self.blobs_of(source, &manifest, &snapshots.blobs, &name).await?
        };
        if !is_whole {
            if temporary != RESERVE {
                directory::remove(self.runtime.disk(), temporary).await?;
            }
            return Ok(None);
        }
        Ok(Some((writer, log_position)))
    }
}

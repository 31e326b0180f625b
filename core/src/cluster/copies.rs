//! Which nodes hold a prefix of the log, for clients that want more than a quorum.
//!
//! It owns this node's mark of what is on its disk, which heartbeats tell the peers. The mark only
//! rises, and nothing in the protocol depends on it. The paper has no such part.

use super::view::View;
use crate::interface::Outbox;
use crate::types::{Instance, WriteId};

/// How many nodes are known to hold some writes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Copies {
    /// The other nodes that have them.
    pub others: u32,
    /// The other nodes that have them synced to disk.
    pub others_synced: u32,
    /// Whether this node has them synced to disk.
    pub is_synced_here: bool,
}

#[derive(Debug, Clone, Default, Hash)]
pub(crate) struct SyncMark {
    /// All instances below this are on this node's disk.
    pub(crate) synced: Instance,
    /// The same will hold of this one after that write.
    next: Option<(WriteId, Instance)>,
}

impl SyncMark {
    /// `voted` is the end of its durable votes in a ballot that has decided something.
    pub(crate) fn follow(&mut self, delivered: Instance, voted: Instance, out: &Outbox) {
        let done = self.next.take_if(|(write, _)| out.is_durable(*write)).map(|(_, end)| end);
        self.synced = self.synced.max(voted.min(delivered)).max(done.unwrap_or_default());
        if self.synced < delivered {
            self.next.get_or_insert((out.covering_write(), delivered));
        }
    }
}

/// Who holds the decided instances below `end`. Without one, it is what holds for any decision.
pub(crate) fn count(view: &View, end: Option<Instance>) -> Copies {
    let Some(membership) = &view.membership else { return Copies::default() };
    let quorum = (membership.quorums().deciding() - usize::from(view.as_voter().is_some())) as u32;
    let (mut others, mut others_synced) = (0, 0);
    for peer in view.cluster_peers(Some(membership.cluster)) {
        let synced = peer.heartbeat.extension.as_ref().map(|extension| extension.synced);
        others += u32::from(end.is_some_and(|end| peer.heartbeat.delivered >= end));
        others_synced += u32::from(end.is_some() && synced >= end);
    }
    let is_synced_here = end.is_some_and(|end| view.sync_mark.synced >= end);
    Copies { others: others.max(quorum), others_synced: others_synced.max(quorum), is_synced_here }
}

//! One shard's directory while a backup or a restore fills it.

use bytes::Bytes;
use htring_core::blobs::BlobId;
use htring_core::interface::Halt;
use htring_core::membership::Level;
use htring_core::types::Instance;
use htring_core::wire::log::{Entry, LogPosition};
use htring_shard::store::directory::{self, COPYING, IDENTITY};
use htring_shard::store::snapshot::SnapshotWriter;
use htring_shard::store::{HistoryWriter, Summary, blob};
use htring_wal::{Files, Identity, WalError};

use crate::{Copied, ToolError};

/// Retention removes whole files.
const HISTORY_BYTES: u64 = 64 << 20;

pub(super) struct Target<F: Files> {
    files: F,
    pub(super) identity: Identity,
    history: Option<HistoryWriter<F>>,
    /// The first entry's start and the last one's end.
    log: Option<(LogPosition, LogPosition)>,
    snapshot: Option<LogPosition>,
    /// The highest that the entries or the snapshot name.
    level: Level,
}

impl<F: Files> Target<F> {
    pub(super) async fn begin(files: F, identity: Identity) -> Result<Self, WalError> {
        identity.write(&files, COPYING).await?;
        let mut target =
            Self { files, identity, history: None, log: None, snapshot: None, level: Level::FIRST };
        target.clear().await?;
        Ok(target)
    }

    /// Removes all that has been copied.
    pub(super) async fn clear(&mut self) -> Result<(), WalError> {
        (self.history, self.log, self.snapshot) = (None, None, None);
        let identities = |name: &str| name.starts_with(IDENTITY) && name != COPYING;
        directory::remove_all(&self.files, identities).await?;
        directory::remove_all(&self.files, |name| directory::is_ours(name) && name != COPYING).await
    }

    /// The end of the entries so far.
    pub(super) fn end(&self) -> Option<LogPosition> {
        self.log.map(|(_, end)| end)
    }

    /// Whether it has every entry from the very first up to `end`.
    pub(super) fn has_log_until(&self, end: Instance) -> bool {
        self.log.is_some_and(|(first, last)| first.instance.0 == 0 && last.instance >= end)
    }

    fn require(&mut self, level: Level) -> Result<(), ToolError> {
        if level > Level::LATEST {
            return Err(ToolError::Failed(Halt::TooOld(level).to_string()));
        }
        self.level = self.level.max(level);
        Ok(())
    }

    pub(super) async fn push(&mut self, entry: Entry) -> Result<(), ToolError> {
        let (before, after) = (entry.decision.before, entry.decision.after);
        if self.end().is_some_and(|end| end != before) {
            return Err(ToolError::Failed(format!(
                "the log breaks off at instance {}",
                before.instance
            )));
        }
        self.log = Some((self.log.map_or(before, |(first, _)| first), after));
        let named = entry.decision.value.change.as_ref().map(|membership| membership.level);
        self.require(named.unwrap_or_default())?;
        let mut history = match self.history.take() {
            Some(history) => history,
            None => HistoryWriter::create(&self.files, &self.identity, before).await?,
        };
        history.push(entry).await?;
        match history.size_bytes() {
            HISTORY_BYTES.. => drop(history.publish().await?),
            _ => self.history = Some(history),
        }
        Ok(())
    }

    pub(super) async fn push_blob(&self, id: BlobId, pages: &[Bytes]) -> Result<(), ToolError> {
        if !blob::is_whole(id, pages) {
            return Err(ToolError::Failed(format!("{} is damaged or gone", blob::name_of(id))));
        }
        Ok(blob::write(&self.files, &blob::temporary_name("copied"), id, pages).await?)
    }

    pub(super) async fn begin_snapshot(&self) -> Result<SnapshotWriter<F>, WalError> {
        SnapshotWriter::create(&self.files, &self.identity, "snapshot-copied.tmp").await
    }

    /// Returns the blobs that the snapshot needs.
    pub(super) async fn end_snapshot(
        &mut self,
        writer: SnapshotWriter<F>,
        log_position: LogPosition,
    ) -> Result<Vec<BlobId>, ToolError> {
        if !writer.is_whole() {
            return Err(ToolError::Failed("the snapshot changed while it was copied".into()));
        }
        let (level, manifest) = writer.head();
        self.require(level)?;
        writer.publish(log_position).await?;
        self.snapshot = Some(log_position);
        Ok(manifest.blobs.clone())
    }

    /// Makes all durable but the identity file's final name.
    pub(super) async fn close(&mut self, warnings: Vec<String>) -> Result<Copied, ToolError> {
        let state = self.snapshot.unwrap_or_default();
        let (first, end) = self.log.unwrap_or((state, state));
        if !(first.instance..=end.instance).contains(&state.instance) {
            return Err(ToolError::Failed("the snapshot does not meet the log".into()));
        }
        if let Some(history) = self.history.take() {
            history.publish().await?;
        }
        if self.level > Level::FIRST {
            self.identity.raise_format(&self.files, COPYING, self.level.0.into()).await?;
        }
        directory::sync(&self.files).await?;
        let summary = Summary { base: end, stored: end, ..Summary::default() };
        directory::begin_log(&self.files, &self.identity, summary).await?;
        let bytes = directory::list(&self.files).await?.iter().map(|(_, bytes)| bytes).sum();
        let (first_offset, next_offset) = (first.offset.0, end.offset.0);
        Ok(Copied { shard: self.identity.shard, first_offset, next_offset, bytes, warnings })
    }

    pub(super) async fn finish(self, name: &str) -> Result<(), WalError> {
        directory::rename(&self.files, COPYING, name).await?;
        directory::sync(&self.files).await
    }
}

//! Reads all of one shard's files, and says what they hold and what is wrong with them.

use htring_core::wire::log::Entry;
use htring_shard::store::directory::ASIDE;
use htring_shard::store::{Miss, Seek, Summary, blob, snapshot};
use htring_wal::{Files, Found, Position};
use serde::Serialize;

use crate::source::{READ_BYTES, Source};
use crate::{Progress, ToolError};

/// A file of noise should not fill the screen.
const MAX_PROBLEMS: usize = 20;

/// What one shard's directory holds. Where it cannot be opened, only `problems` says anything.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[allow(missing_docs, reason = "docs/storage.md describes the fields")]
pub struct Findings {
    pub shard: u32,
    pub backup: bool,
    pub name: Option<String>,
    pub shards: Option<u32>,
    pub node: Option<u32>,
    pub member: Option<String>,
    pub cluster: Option<String>,
    pub promised: Option<String>,
    pub first_offset: u64,
    pub next_offset: u64,
    pub delivered: u64,
    pub digest: Option<String>,
    pub open_votes: usize,
    pub snapshot: Option<u64>,
    pub segments: usize,
    pub history_files: usize,
    pub blobs: usize,
    pub disk_bytes: u64,
    pub notes: Vec<String>,
    pub problems: Vec<String>,
}

pub(super) async fn run(files: &impl Files, shard: u32, progress: Progress<'_>) -> Findings {
    let mut findings = Findings { shard, ..Findings::default() };
    let result = async {
        let source = Source::open(files, shard).await?;
        findings.describe(&source);
        findings.check_snapshots(&source, progress).await;
        findings.check_entries(&source, progress).await?;
        findings.check_segments(&source, progress).await
    };
    if let Err(error) = result.await {
        findings.problem(error);
    }
    findings
}

impl Findings {
    fn problem(&mut self, problem: impl ToString) {
        let problem = problem.to_string();
        match self.problems.len() {
            _ if self.problems.iter().any(|known| known.starts_with(&format!("{problem},"))) => {}
            _ if self.problems.contains(&problem) => {}
            ..MAX_PROBLEMS => self.problems.push(problem),
            MAX_PROBLEMS => self.problems.push("there is more damage".into()),
            _ => {}
        }
    }

    fn describe(&mut self, source: &Source<impl Files>) {
        let (identity, Summary { hard_state, stored, incomplete, .. }) =
            (source.identity(), source.summary);
        *self = Self {
            shard: self.shard,
            backup: source.is_backup,
            name: Some(identity.name.clone()),
            shards: Some(identity.shards),
            node: (!source.is_backup).then_some(identity.node),
            member: (!source.is_backup).then(|| format!("{:016x}", identity.nonce)),
            cluster: hard_state.cluster.map(|cluster| format!("{:016x}", cluster.0)),
            promised: hard_state.cluster.map(|_| hard_state.promised.to_string()),
            first_offset: source.first.offset.0,
            next_offset: stored.offset.0,
            delivered: stored.instance.0,
            open_votes: source.open_votes.clone().unwrap_or(0),
            segments: source.log.segments().len(),
            history_files: source.archive.histories().len(),
            blobs: blob::listed(&source.listing).count(),
            disk_bytes: source.listing.iter().map(|(_, bytes)| bytes).sum(),
            ..Self::default()
        };
        if let Err(error) = &source.open_votes {
            self.problem(format!("{error}, where a vote may be lost"));
        }
        source.gaps().into_iter().for_each(|gap| self.problem(gap));
        let aside = source.listing.iter().any(|(name, _)| name.starts_with(ASIDE));
        let notes = [
            source.torn.map(|at| format!("the last write, at {at}, is torn and will be cut off")),
            incomplete.then(|| "older records have yet to be fetched from the peers".to_owned()),
            aside.then(|| format!("the files {ASIDE}* are a former member's, and are not checked")),
        ];
        self.notes.extend(notes.into_iter().flatten());
    }

    async fn check_snapshots(&mut self, source: &Source<impl Files>, progress: Progress<'_>) {
        let mut needed = Vec::new();
        for (instance, _) in snapshot::listed(&source.listing) {
            let check =
                async { source.check_snapshot(instance, progress).await?.first_piece().await };
            match check.await {
                Ok((_, manifest)) => (self.snapshot, needed) = (Some(instance.0), manifest.blobs),
                Err(error) => self.problem(error),
            }
        }
        // A start makes the later ones again, and removes the others.
        for id in needed {
            if let Err(error) = blob::read(source.files(), id).await {
                self.problem(error);
            }
            progress(id.bytes.into());
        }
        if self.snapshot.unwrap_or(0) < source.first.instance.0
            && let Err(error) = source.usable_snapshot().await
        {
            self.problem(error);
        }
    }

    async fn check_entries(
        &mut self,
        source: &Source<impl Files>,
        progress: Progress<'_>,
    ) -> Result<(), ToolError> {
        let mut next = source.first.instance;
        while next < source.summary.stored.instance {
            next = match source.archive.read(Seek::Instance(next), READ_BYTES).await {
                Ok(entries) => {
                    progress(entries.iter().map(Entry::size_bytes).sum::<usize>() as u64);
                    self.digest =
                        entries.last().map(|last| format!("{:08x}", last.decision.digest));
                    next + entries.len() as u64
                }
                Err(Miss::Hole(hole)) => {
                    let (cause, last) = (hole.cause, hole.end.0 - 1);
                    self.problem(format!("{cause}, and instances {next} to {last} cannot be read"));
                    self.digest = None;
                    hole.end
                }
                Err(Miss::Failed(error)) => return Err(error.into()),
                Err(Miss::Removed) => {
                    return Err(ToolError::Failed(format!("instance {next} is gone")));
                }
            };
        }
        Ok(())
    }

    /// Finds the damage that cost no entry, and that which has been repaired.
    async fn check_segments(
        &mut self,
        source: &Source<impl Files>,
        progress: Progress<'_>,
    ) -> Result<(), ToolError> {
        let (log, base) = (&source.log, source.summary.base);
        let start: Position =
            log.seek(|note| Summary::decode(note).stored.instance < base.instance).await?;
        let (mut scanner, mut reached) = (log.scan(start), base.instance);
        let (histories, sound) = (source.archive.histories(), self.problems.is_empty());
        while let Some(found) = scanner.next().await? {
            match found {
                Found::Write(write) => {
                    progress(write.records.iter().map(|(_, bytes)| bytes.len() as u64).sum());
                    reached = Summary::decode(&write.after.note).stored.instance;
                }
                // A segment is never rewritten, so repairing leaves the damage where it is.
                Found::Damage(at)
                    if sound && histories.iter().any(|file| file.end.instance > reached) =>
                {
                    self.notes.push(format!("{}, but nothing there is needed", log.damage(at)));
                }
                Found::Damage(at) if sound => self.problem(log.damage(at)),
                Found::Damage(_) => {}
            }
        }
        self.notes.truncate(MAX_PROBLEMS);
        Ok(())
    }
}

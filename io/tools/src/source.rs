//! One shard of a stopped node or of a backup, opened for reading only.

use bytes::Bytes;
use htring_core::blobs::Manifest;
use htring_core::types::Instance;
use htring_core::wire::log::LogPosition;
use htring_shard::ShardError;
use htring_shard::store::directory::{self, BACKUP, COPYING, IDENTITY, Listing};
use htring_shard::store::snapshot::{self, SnapshotReader};
use htring_shard::store::{Archive, Miss, Recovered, Seek, Summary, blob};
use htring_wal::{Files, Identity, Log, Position, Recovery, WalError};

use crate::target::Target;
use crate::{Copied, Progress, ToolError};

pub(super) const READ_BYTES: usize = 1 << 20;

pub(super) struct Source<F: Files> {
    pub(super) log: Log<F>,
    pub(super) archive: Archive<F>,
    pub(super) listing: Listing,
    pub(super) summary: Summary,
    pub(super) first: LogPosition,
    pub(super) is_backup: bool,
    pub(super) torn: Option<Position>,
    /// How many votes are in instances that have no entry, or why that is not known.
    pub(super) open_votes: Result<usize, WalError>,
    /// The history files that cannot be opened.
    pub(super) unreadable: Vec<WalError>,
}

impl<F: Files> Source<F> {
    pub(super) async fn open(files: &F, shard: u32) -> Result<Self, ToolError> {
        let (listing, path) = (directory::list(files).await?, files.path(""));
        let has = |wanted: &str| listing.iter().any(|(name, _)| name == wanted);
        if has(COPYING) {
            return Err(ShardError::Interrupted(path).into());
        }
        let is_backup = has(BACKUP);
        let identity = Identity::read(files, if is_backup { BACKUP } else { IDENTITY }).await?;
        if identity.shard != shard {
            return Err(
                ShardError::OtherShard { path, found: identity.shard, expected: shard }.into()
            );
        }
        let (recovery, open_votes) = match Recovered::read(files, &identity).await {
            Ok(recovered) => (recovered.recovery, Ok(recovered.votes.len())),
            Err(error) => (Recovery::find_end(files.clone(), identity).await?, Err(error)),
        };
        let (log, torn) = (recovery.log().clone(), recovery.torn());
        let (archive, unreadable) = Archive::open(&log, &listing).await?;
        let unreadable = unreadable.into_iter().map(|(_, error)| error).collect();
        let summary = Summary::decode(&log.state().note);
        let first = archive.first(summary.base);
        Ok(Self { log, archive, listing, summary, first, is_backup, torn, open_votes, unreadable })
    }

    pub(super) fn files(&self) -> &F {
        self.log.files()
    }

    pub(super) fn identity(&self) -> &Identity {
        self.log.identity()
    }

    /// Reads all of a snapshot.
    pub(super) async fn check_snapshot(
        &self,
        instance: Instance,
        progress: Progress<'_>,
    ) -> Result<SnapshotReader<F>, WalError> {
        let reader = SnapshotReader::open(self.files(), self.identity(), instance).await?;
        for page in 0..reader.pages.pages() {
            progress(reader.pages.page(page).await?.len() as u64);
        }
        Ok(reader)
    }

    /// What has gone from the front of the log without retention's doing.
    pub(super) fn gaps(&self) -> Vec<String> {
        let mut gaps: Vec<_> = self.unreadable.iter().map(ToString::to_string).collect();
        let stranded =
            self.archive.histories().iter().any(|file| file.end.instance < self.first.instance);
        if self.is_backup && stranded && gaps.is_empty() {
            let (path, first) = (self.files().path(""), self.first.instance);
            gaps.push(format!("{} lacks the history file that ends at {first}", path.display()));
        }
        gaps
    }

    /// The newest intact snapshot that the log goes on from. There need be none if it starts at 0.
    pub(super) async fn usable_snapshot(&self) -> Result<Option<SnapshotReader<F>>, ToolError> {
        let mut loss = None;
        let instances = snapshot::listed(&self.listing).rev().map(|(instance, _)| instance);
        for instance in instances.filter(|&instance| instance >= self.first.instance) {
            match self.check_snapshot(instance, &drop).await {
                Ok(reader) => return Ok(Some(reader)),
                Err(error) => loss = loss.or(Some(error)),
            }
        }
        match loss {
            _ if self.first.instance == Instance::default() => Ok(None),
            Some(error) => Err(error.into()),
            None => Err(ToolError::Failed(format!(
                "{} has no snapshot for its log, which starts at instance {}",
                self.files().path("").display(),
                self.first.instance
            ))),
        }
    }

    pub(super) async fn copy(
        &self,
        target: &mut Target<impl Files>,
        salvage: bool,
        progress: Progress<'_>,
    ) -> Result<Copied, ToolError> {
        let hint = if self.is_backup { "" } else { "; use another node, or --salvage" };
        let mut warnings = Vec::new();
        let mut lose = |what: String| {
            if !salvage {
                return Err(ToolError::Failed(what + hint));
            }
            warnings.push(what);
            Ok(())
        };
        self.gaps().into_iter().try_for_each(&mut lose)?;
        let snapshot = self.usable_snapshot().await?;
        let state =
            snapshot.as_ref().map_or(Instance::default(), |reader| reader.log_position.instance);
        let (mut next, end) = (self.first.instance, self.summary.stored.instance);
        if state.max(end) == Instance::default() {
            let path = self.files().path("");
            return Err(ToolError::Failed(format!("{} holds no data yet", path.display())));
        }
        // A crash can leave a fetched snapshot ahead of the log.
        while state <= end && next < end {
            match self.archive.read(Seek::Instance(next), READ_BYTES).await {
                Ok(entries) => {
                    for entry in entries {
                        progress(entry.size_bytes() as u64);
                        next = entry.decision.after.instance;
                        target.push(entry).await?;
                    }
                }
                Err(Miss::Hole(hole)) if next < state => {
                    lose(format!("{}, so the records up to there are lost", hole.cause))?;
                    target.clear().await?;
                    next = hole.end.min(state);
                }
                Err(Miss::Hole(hole)) => {
                    lose(format!("{}, so the writes from there on are lost", hole.cause))?;
                    break;
                }
                Err(Miss::Failed(error)) => return Err(error.into()),
                Err(Miss::Removed) => {
                    return Err(ToolError::Failed(format!("instance {next} is gone")));
                }
            }
        }
        if let Some(reader) = snapshot
            && (!target.has_log_until(state) || self.has_blobs_of(&reader).await?)
        {
            self.copy_state(reader, target, &mut lose, progress).await?;
        }
        warnings.extend(self.doubts());
        target.close(warnings).await
    }

    /// If not, and the whole log is there, a copy does better without the snapshot: its start then
    /// makes the blobs again.
    async fn has_blobs_of(&self, snapshot: &SnapshotReader<F>) -> Result<bool, WalError> {
        let instance = snapshot.log_position.instance;
        let mut reader = SnapshotReader::open(self.files(), self.identity(), instance).await?;
        for id in reader.first_piece().await?.1.blobs {
            if blob::read(self.files(), id).await.is_err() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Copies a snapshot and its blobs. One that `lose` lets go is struck from the manifest.
    async fn copy_state(
        &self,
        mut reader: SnapshotReader<F>,
        target: &mut Target<impl Files>,
        lose: &mut impl FnMut(String) -> Result<(), ToolError>,
        progress: Progress<'_>,
    ) -> Result<(), ToolError> {
        let (first, _) = reader.first_piece().await?;
        let mut rest = &first[..];
        let (level, listed) = Manifest::split_head(&mut rest).expect("it has been read");
        let mut copied = Manifest { blobs: Vec::new(), ..listed };
        for id in listed.blobs {
            match blob::read(self.files(), id).await {
                Ok(pages) => {
                    target.push_blob(id, &pages).await?;
                    copied.blobs.push(id);
                }
                Err(cause) => lose(format!(
                    "{cause}, so its entries of a stream are lost, and the writes since the \
                     snapshot that read them will have another result"
                ))?,
            }
            progress(id.bytes.into());
        }
        let mut writer = target.begin_snapshot().await?;
        let mut next = Some([&copied.to_head(level), rest].concat().into());
        while let Some(piece) = next {
            progress(Bytes::len(&piece) as u64);
            writer.push(&piece).await?;
            next = reader.next_piece().await?;
        }
        writer.close().await?;
        target.end_snapshot(writer, reader.log_position).await.map(drop)
    }

    /// What the node knew to be missing from its log.
    fn doubts(&self) -> impl Iterator<Item = String> {
        let votes = match &self.open_votes {
            Ok(0) => None,
            Ok(votes) => Some(format!(
                "the node had voted in {votes} more instances, which may hold acknowledged writes \
                 and are not in the backup"
            )),
            Err(error) => Some(format!("{error}, so the node's last votes are not known")),
        };
        let older = "the node was still fetching older records from its peers";
        votes.into_iter().chain(self.summary.incomplete.then(|| older.to_owned()))
    }
}

//! A shard's directory: whose it is, how it is begun, and how it is given up.
//!
//! The identity file is written first, under another name, and renamed last. So a directory that
//! was never finished is not mistaken for one that has lost its log.

use htring_wal::{Files, Identity, Options, Recovery, WalError};

use super::Summary;
use crate::ShardError;

pub const IDENTITY: &str = "identity";
/// The identity file while a node makes a blank directory.
pub const BEGUN: &str = "identity.new";
/// The identity file while a backup or a restore is under way.
pub const COPYING: &str = "identity.copying";
/// The identity file of a finished backup.
pub const BACKUP: &str = "identity.backup";
/// Starts the names of files that a former member left.
pub const ASIDE: &str = "aside-";
/// Ends the names of files that are still being written.
pub const TEMPORARY: &str = ".tmp";

pub type Listing = Vec<(String, u64)>;

/// What a directory holds.
pub enum Contents {
    Nothing,
    Member(Identity),
    /// Files whose identity file is damaged or gone.
    Orphans(ShardError),
}

pub fn is_ours(name: &str) -> bool {
    [IDENTITY, "segment-", "snapshot-", "history-", "blob-"]
        .iter()
        .any(|start| name.starts_with(start))
}

pub async fn list(files: &impl Files) -> Result<Listing, WalError> {
    files.list().await.map_err(WalError::io(files, "list", ""))
}

pub async fn remove(files: &impl Files, name: &str) -> Result<(), WalError> {
    removed(files, name, files.remove(name).await)
}

pub async fn remove_gently(files: &impl Files, name: &str) -> Result<(), WalError> {
    removed(files, name, files.remove_gently(name).await)
}

fn removed(files: &impl Files, name: &str, result: std::io::Result<()>) -> Result<(), WalError> {
    match result.map_err(WalError::io(files, "remove", name)) {
        Err(error) if error.is_missing() => Ok(()),
        result => result,
    }
}

pub async fn remove_all(files: &impl Files, chosen: impl Fn(&str) -> bool) -> Result<(), WalError> {
    for (name, _) in list(files).await?.iter().filter(|(name, _)| chosen(name)) {
        remove(files, name).await?;
    }
    Ok(())
}

pub async fn sync(files: &impl Files) -> Result<(), WalError> {
    files.sync_directory().await.map_err(WalError::io(files, "sync", ""))
}

pub async fn rename(files: &impl Files, from: &str, to: &str) -> Result<(), WalError> {
    files.rename(from, to).await.map_err(WalError::io(files, "rename", from))
}

/// Looks at a directory, and changes nothing. Only the nonce may differ from `expected`.
pub async fn examine(files: &impl Files, expected: &Identity) -> Result<Contents, ShardError> {
    let (listing, path) = (list(files).await?, files.path(""));
    let has = |wanted: &str| listing.iter().any(|(name, _)| name == wanted);
    if !has(IDENTITY) {
        return match () {
            () if has(BACKUP) => Err(ShardError::Backup(path)),
            () if has(COPYING) => Err(ShardError::Interrupted(path)),
            () if has(BEGUN) || !listing.iter().any(|(name, _)| is_ours(name)) => {
                Ok(Contents::Nothing)
            }
            () => Ok(Contents::Orphans(ShardError::Missing(files.path(IDENTITY)))),
        };
    }
    match Identity::read(files, IDENTITY).await {
        Ok(found) => check(files, &found, expected).map(|()| Contents::Member(found)),
        Err(error @ WalError::Damaged { .. }) => Ok(Contents::Orphans(ShardError::Lost(error))),
        Err(error) => Err(error.into()),
    }
}

fn check(files: &impl Files, found: &Identity, expected: &Identity) -> Result<(), ShardError> {
    let path = files.path("");
    Err(if found.name != expected.name {
        let (found, expected) = (found.name.clone(), expected.name.clone());
        ShardError::OtherCluster { path, found, expected }
    } else if found.node != expected.node {
        ShardError::OtherNode { path, found: found.node, expected: expected.node }
    } else if found.shards != expected.shards {
        ShardError::ShardCount { path, found: found.shards, expected: expected.shards }
    } else if found.shard != expected.shard {
        ShardError::OtherShard { path, found: found.shard, expected: expected.shard }
    } else {
        return Ok(());
    })
}

/// Makes the files of a blank member, in a directory that holds [`Contents::Nothing`].
pub async fn begin<F: Files>(files: &F, identity: &Identity) -> Result<(), WalError> {
    remove_all(files, |name| is_ours(name) && name != BEGUN).await?;
    identity.write(files, BEGUN).await?;
    begin_log(files, identity, Summary::default()).await?;
    rename(files, BEGUN, IDENTITY).await
}

/// Writes a log that holds no more than `summary`.
pub async fn begin_log<F: Files>(
    files: &F,
    identity: &Identity,
    summary: Summary,
) -> Result<(), WalError> {
    let options = Options { sync: htring_wal::SyncMode::Fdatasync, segment_bytes: 0 };
    Recovery::blank(files.clone(), identity.clone(), summary.encode()).seal(options).await
}

/// Gives up files that hold nothing of worth, and so leaves [`Contents::Nothing`].
pub async fn discard(files: &impl Files) -> Result<(), WalError> {
    rename(files, IDENTITY, BEGUN).await?;
    sync(files).await
}

/// Renames the member's files, in place of those set aside before, and so leaves
/// [`Contents::Nothing`]. If it is interrupted, the rest are [`Contents::Orphans`].
pub async fn set_aside(files: &impl Files) -> Result<(), WalError> {
    if list(files).await?.iter().any(|(name, _)| name == IDENTITY) {
        remove_all(files, |name| name.starts_with(ASIDE)).await?;
        // Without its newest segments the log would look whole, and have forgotten promises.
        rename(files, IDENTITY, &format!("{ASIDE}{IDENTITY}")).await?;
        sync(files).await?;
    }
    for (name, _) in list(files).await?.iter().filter(|(name, _)| is_ours(name)) {
        rename(files, name, &format!("{ASIDE}{name}")).await?;
    }
    // Or the next member's identity file could survive a power cut beside this one's segments.
    sync(files).await
}

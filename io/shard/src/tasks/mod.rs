//! The work that goes on beside the protocol. Each task is a struct of the parts that it needs.
//!
//! | Task        | Runs                   | Job                                                  |
//! |-------------|------------------------|------------------------------------------------------|
//! | `replay`    | Once, at the start     | Brings the replica to the end of its own log         |
//! | `catch_up`  | When the replica lags  | Fetches entries, or has `install` take a snapshot in |
//! | `snapshot`  | As the log grows       | Keeps a recent snapshot                              |
//! | `retention` | Every tick             | Removes what is no longer kept                       |
//! | `aging`     | With `retention_age`   | Finds the entries that are too old                   |
//! | `scrub`     | Slowly, all the time   | Reads everything back                                |
//! | `repair`    | After damage or a jump | Fetches retained entries; `backfill` after a jump    |
//! | `blobs`     | As the machine asks    | Writes blobs and loads pages; `blob_repair` on damage |
//! | `format`    | When the level rises   | Marks the directory with it                          |

pub(crate) mod aging;
mod backfill;
pub(crate) mod blob_repair;
pub(crate) mod blobs;
pub(crate) mod catch_up;
pub(crate) mod format;
mod history;
pub(crate) mod install;
pub(crate) mod repair;
pub(crate) mod replay;
pub(crate) mod retention;
pub(crate) mod scrub;
pub(crate) mod snapshot;

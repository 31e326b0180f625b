//! What nodes say about themselves.
//!
//! These types travel as JSON between releases that may differ, so a missing field takes its
//! default and an unknown one is ignored.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One shard, as one node sees it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ShardStatus {
    /// The shard's number.
    pub shard: u32,
    /// What the node is doing for this shard.
    pub state: ShardState,
    /// The node that leads, if this one knows of any.
    pub leader: Option<u32>,
    /// The node that leads whenever it is fit to, if an operator has named one.
    pub preferred_leader: Option<u32>,
    /// Whether this node counts in quorums.
    pub voting: bool,
    /// The nodes that the token visits, from the leader on.
    pub ring: Vec<u32>,
    /// The LANs on which this node is the broadcaster, by their position in the cluster file.
    pub broadcasts: Vec<u32>,
    /// How batches reach this node now: `multicast` or `unicast`.
    pub transport: String,
    /// How many instances this node has delivered.
    pub delivered: u64,
    /// A digest of them, in hexadecimal. Equal `delivered` means an equal digest.
    pub digest: String,
    /// Names the history that the offsets belong to, in hexadecimal. A restore begins a new one.
    /// Empty until the cluster has formed.
    pub history: String,
    /// The first record that this node retains.
    pub first_offset: u64,
    /// The offset that the next record gets.
    pub next_offset: u64,
    /// The membership's epoch. It rises with each change.
    pub epoch: u64,
    /// The feature level that the shard is at. It rises once every node's release has the next.
    #[serde(default = "first_level")]
    pub feature_level: u32,
    /// The highest feature level that this node's release has.
    #[serde(default = "first_level")]
    pub supported_level: u32,
    /// The nodes whose members count in quorums.
    pub acceptors: Vec<u32>,
    /// The nodes that have been added, and will vote once they have copied the log.
    pub joining: Vec<u32>,
    /// Those of `acceptors` that lost their files, and cannot vote until a leader replaces them.
    pub lost: Vec<u32>,
    /// The acceptors of each row, if they form a grid.
    pub rows: Vec<Vec<u32>>,
    /// How many acceptors decide a write. In a grid, this is the length of the shortest row.
    pub ring_size: u32,
    /// How many acceptors elect a leader.
    pub electing_quorum: u32,
    /// How writes reach the disk: `dsync`, `fdatasync` or `unsafe-none`.
    pub sync: String,
    /// The size of the shard's files.
    pub disk_bytes: u64,
    /// What an operator should look at, a sentence each.
    pub warnings: Vec<String>,
}

/// The first release reports no levels.
fn first_level() -> u32 {
    1
}

/// What a node is doing for a shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ShardState {
    /// It is blank, and waits for the other initial members.
    Forming,
    /// It is reading its own files.
    Recovering,
    /// It is fetching what it missed from its peers, or is more than a second behind them.
    CatchingUp,
    /// It is in step.
    Serving,
    /// Its disk holds up a sync, or has no room for the next write.
    Stalled = 5,
    /// A state that this release does not know.
    #[default]
    #[serde(other)]
    Unknown = 4,
}

impl fmt::Display for ShardState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Forming => "forming",
            Self::Recovering => "recovering",
            Self::CatchingUp => "catching-up",
            Self::Serving => "serving",
            Self::Stalled => "stalled",
            Self::Unknown => "unknown",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_from_another_release_is_read_as_far_as_it_is_understood() {
        let json = r#"{"shard": 2, "state": "dreaming", "leader": 3, "mood": {"calm": true}}"#;
        let first = ShardStatus { feature_level: 1, supported_level: 1, ..ShardStatus::default() };
        let expected = ShardStatus { shard: 2, leader: Some(3), ..first };
        assert_eq!(serde_json::from_str::<ShardStatus>(json).unwrap(), expected);
    }

    #[test]
    fn a_state_has_the_same_name_in_json_and_in_text() {
        use ShardState::*;
        for state in [Forming, Recovering, CatchingUp, Serving, Stalled, Unknown] {
            assert_eq!(serde_json::to_value(state).unwrap(), state.to_string());
        }
    }
}

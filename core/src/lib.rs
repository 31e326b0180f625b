#![doc = include_str!("../README.md")]
//!
//! # The map
//!
//! Each module uses only those above it.
//!
//! | Module | Holds |
//! |---|---|
//! | `archive` | The byte layout of rkyv archives |
//! | [`types`], [`text`] | Ballots, instances, ids and times; users' text in messages |
//! | [`membership`] | Who votes, the quorums, and the feature level |
//! | [`blobs`] | The parts of a state machine's state that lie on disk |
//! | `state_machine` | The trait that an embedder writes |
//! | [`wire`] | Every message and stored record |
//! | [`interface`] | What passes between a replica and its driver |
//! | `applied` | Delivery: the state that follows from the decided log |
//! | `cluster` | What a node knows of its peers; bootstrap, changes of membership, cluster time |
//! | [`dissemination`] | How a batch reaches every node |
//! | `reads` | Linearizable reads, by read index |
//! | `roles` | The paper's roles: coordinator, broadcaster, leader, acceptor, ring, learner |
//! | `election` | Pre-vote, Phase 1 and handover |
//! | [`replica`] | One node's part in one shard, which routes inputs to the roles |
//! | [`pipeline`] | A client's side of a session |
//!
//! Start with [`replica`], then follow one write through `roles`. "The paper" is Kumar and Agarwal,
//! *HT-Ring Paxos: Theory of High Throughput State-Machine Replication for Clustered Data Centers*.

#![forbid(unsafe_code)]
#![allow(missing_docs, reason = "most fields are named by their types; the promised items opt in")]

mod applied;
mod archive;
pub mod blobs;
mod cluster;
pub mod dissemination;
mod election;
pub mod interface;
pub mod membership;
pub mod pipeline;
mod reads;
pub mod replica;
mod roles;
#[warn(missing_docs)]
mod state_machine;
pub mod text;
pub mod types;
pub mod wire;

pub use cluster::copies::Copies;
pub use state_machine::{Gauges, RestoreError, Snapshot, StateMachine, Wakes};
pub use types::Time;

//! The simulator of htring, and the harness for tests on real processes.

pub mod fuzz;
#[cfg(doctest)]
#[doc = include_str!("../../docs/embedding.md")]
mod embedding_page {}
pub mod grammar;
pub mod harness;
pub mod linearizability;
pub mod resp;
pub mod sim;

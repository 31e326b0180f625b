#![doc = include_str!("../README.md")]
//!
//! | Module | Holds |
//! |---|---|
//! | [`stream`], [`inbox`], [`outbox`], [`stall`] | Frames over a non-blocking connection |
//! | [`tls`] | TLS between clients and nodes, and the checks of certificates |
//! | [`lookup`] | Host names, resolved without blocking |
//! | `poller`, `tcp`, `connections` | A shard's epoll set, its ports, and those who have connected |
//! | `multicast`, `interface` | UDP multicast, with segment offload |
//! | `secure` | Authentication and encryption between nodes |
//!
//! The last three rows need the `node` feature. They hold all of htring's `unsafe` code.

#![allow(unsafe_code)]
#![allow(missing_docs, reason = "only htring's own crates use it")]

#[cfg(feature = "node")]
pub mod connections;
pub mod inbox;
#[cfg(feature = "node")]
pub mod interface;
pub mod lookup;
#[cfg(feature = "node")]
pub mod multicast;
pub mod outbox;
mod plain;
#[cfg(feature = "node")]
pub mod poller;
#[cfg(feature = "node")]
pub mod secure;
pub mod stall;
pub mod stream;
#[cfg(feature = "node")]
mod sys;
#[cfg(feature = "node")]
pub mod tcp;
pub mod tls;

#[cfg(feature = "node")]
pub use sys::try_io_uring;

#![doc = include_str!("../README.md")]
//!
//! A request is a list of Redis commands, and its reply is their answers, ready for the wire. So
//! the cluster's cost is paid once for a whole pipeline, and the port only copies bytes.
//!
//! | Module | Holds |
//! |---|---|
//! | `commands` | The table of commands, and one function for each. A new command goes here |
//! | `request`, `answer`, `snapshot` | The bytes that are stored or sent |
//! | `store`, `trie`, `entry`, `marks` | The keys, their expiry, and what `WATCH` needs |
//! | `types`, `tree`, `sketch` | The values that are more than strings |
//! | `channels`, `feed`, `events` | Subscriptions, messages, and what a write tells the ports |
//! | `execute`, `transaction`, `warm` | Running a request, `EXEC`, and looking ahead |
//! | `rights` | What a user may do, which travels with its requests |
//! | `machine`, `meter` | The state machine, which runs a long request in slices |

#![forbid(unsafe_code)]

mod answer;
mod channels;
mod codec;
mod commands;
mod digest;
mod effect;
mod entry;
mod events;
mod execute;
mod feed;
mod float;
mod garbage;
mod gauges;
mod glob;
mod machine;
mod marks;
mod meter;
mod request;
mod rights;
mod scripts;
mod sketch;
mod snapshot;
mod store;
mod transaction;
mod tree;
mod trie;
mod types;
mod warm;

#[cfg(test)]
mod tests;

pub use answer::{Answer, MAX_REPLY_BYTES, REPLY_TOO_LONG};
pub use channels::{PortId, Scope};
pub use commands::{
    Availability, CURSOR_SHARD_BITS, Effect, Group, Keys, Line, MAX_NAME_BYTES, MAX_PATTERN_BYTES,
    Names, Op, Overview, Spec, Usage, Wait, cursor, subscription_head,
};
pub use effect::Stretch;
pub use events::{FEED_WAKE_NAME, wake_name};
pub use feed::{Feed, Message};
pub use garbage::start_freeing_thread;
pub use glob::matches;
pub use machine::{Machine, Placement};
pub use request::{Commands, HEADER_BYTES, Header, encode, encoded_bytes};
pub use rights::{Clearance, Rights};
pub use store::DATABASES;
pub use transaction::MAX_TRANSACTION_COMMANDS;
pub use types::stream::Retention;

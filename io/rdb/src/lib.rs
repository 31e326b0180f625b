#![doc = include_str!("../README.md")]
//!
//! | Module | Holds |
//! |---|---|
//! | `file` | The header, the records and the checksum |
//! | `value`, `stream` | One key's value in each of its encodings. A new type goes here |
//! | `foreign` | Stepping over what no command can make, such as a module's data |
//! | `source`, `packed` | Lengths and strings, and the small lists that one string can hold |
//! | `command`, `sink` | What the caller gets |

#![forbid(unsafe_code)]

mod command;
mod error;
mod file;
mod foreign;
mod packed;
mod sink;
mod source;
mod stream;
mod value;

#[cfg(test)]
mod tests;

pub use command::Command;
pub use error::{Cause, Error};
pub use file::{Summary, read};
pub use sink::{Key, Sink, Unsupported};

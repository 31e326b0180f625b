//! The `htring` command. It is a library so that the project's tests can link it, and it promises
//! nothing: programs use `htring-io`.
//!
//! | Module | Holds |
//! |---|---|
//! | `dispatch` | The list of commands. A new one goes here, and into `commands` |
//! | `commands` | One module for each command that works on a node or a cluster |
//! | `local` | `demo` and `dev`, and the local cluster that they run |
//! | `bench` | `bench`, and its plots |
//! | `cli` | What commands share: input, output, logging, signals and exit statuses |

#![forbid(unsafe_code)]

mod bench;
mod cli;
mod commands;
mod dispatch;
mod local;

pub use bench::plot::Plot;
pub use cli::lines::{Lines, LinesError};
pub use dispatch::main;

#![doc = include_str!("../README.md")]
//!
//! The port is a [service](htring_io::service): it runs on a shard's own thread. Each connection is
//! a task there, and has one request in flight. So its commands keep their order, and its next
//! batch gathers meanwhile.
//!
//! | Module | Holds |
//! |---|---|
//! | `port` | Opening the port, and what its connections share |
//! | `connection`, `socket`, `buffer` | One connection's life, and its bytes |
//! | `table` | Every command by name. One that the store does not run is a row here and a function |
//! | `session`, `batch`, `transaction` | Sorting commands into requests and replies |
//! | `runner`, `calls`, `readers` | Taking those requests to the shards |
//! | `blocking`, `lines` | Clients that wait for something to take, and their order |
//! | `pubsub` | Subscribers, and the messages that are fetched for them |
//! | `users` | What each user may do |
//! | `sentinel` | Telling clients of a node that can commit |
//! | `identity`, `client`, `info`, `config`, `describe`, `cluster`, `log`, `scripts`, `copies` | The other commands that the port answers or translates |
//! | `clients`, `profile`, `stats`, `slowlog` | All connections: their memory, and what they have done |

#![forbid(unsafe_code)]

mod batch;
mod blocking;
mod buffer;
mod calls;
mod client;
mod clients;
mod cluster;
mod config;
mod connection;
mod copies;
mod defaults;
mod describe;
mod identity;
mod info;
mod lines;
mod log;
mod port;
mod profile;
mod pubsub;
mod readers;
mod runner;
mod scripts;
mod sentinel;
mod session;
mod slowlog;
mod socket;
mod stats;
mod table;
mod time;
mod transaction;
mod users;

pub use defaults::apply_defaults;
pub use port::{Port, machines, with_users};

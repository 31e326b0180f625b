//! The protocol, told as stories: each test arranges one exact course of events.

mod bootstrap;
mod clocks;
mod cluster;
mod delivery;
mod distance;
mod epochs;
mod exhaustive;
mod exhaustive_epochs;
mod formats;
mod grids;
mod health;
mod levels;
mod liveness;
mod machines;
mod members;
mod paxos;
mod pipeline;
mod preference;
mod reads;
mod register;
mod relays;
mod suspicion;

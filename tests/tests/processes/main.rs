//! Tests on real processes. Those on test hosts need extra packages, and run with `--ignored`.

mod clocks;
mod commands;
mod crashes;
mod disks;
mod distance;
mod full_disks;
mod identity;
mod lans;
mod links;
mod local;
mod log;
mod members;
mod partitions;
mod power;
mod readers;
mod shards;
mod streams;
mod support;
mod upgrade;

//! Whole shards on simulated disks. The simulator mixes these faults; here each has its own test.

mod blobs;
mod copying;
mod damage;
mod growth;
mod reading;
mod starting;

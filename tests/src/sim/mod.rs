//! The deterministic simulator. It runs the real core, store and write-ahead log of a whole
//! cluster on one thread; only sockets, files and clocks are replaced.
//!
//! A seed gives a [`Plan`]: the cluster's shape, its load and a mix of faults. The run has a storm,
//! during which the faults strike, and then a calm, in which the cluster must recover by itself.
//! The `oracle` checks safety at every step, and `progress` checks that writes go on in the storm.

mod admin;
mod ambush;
mod amnesia;
mod coverage;
mod cue;
mod faults;
mod finale;
mod fresh;
mod health;
mod late;
mod machine;
mod measure;
mod net;
mod oracle;
mod plan;
mod process;
mod progress;
mod reader;
mod store;
mod storm;
mod world;
mod writer;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

pub use coverage::Coverage;
pub use net::Traffic;
pub use plan::{Load, Plan};
pub use world::World;

/// A seed that went wrong.
#[derive(Debug)]
pub struct Failure {
    seed: u64,
    at: Duration,
    cause: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, at, cause } = self;
        writeln!(f, "seed {seed} failed at {at:?}: {cause}")?;
        write!(f, "replay it: cargo run -p htring-tests --bin simulate -- --first {seed} --trace")
    }
}

/// Runs one seed. With `trace`, it prints all that happens.
pub fn run(seed: u64, trace: bool) -> Result<Coverage, Failure> {
    run_plan(Plan::random(seed), trace)
}

/// Runs a storm and its aftermath on the given plan.
pub fn run_plan(plan: Plan, trace: bool) -> Result<Coverage, Failure> {
    let seed = plan.seed;
    if trace {
        println!("{plan:#?}");
    }
    let mut world = World::new(plan, trace);
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        storm::run(&mut world);
        finale::recover(&mut world);
        finale::read_back(&mut world);
        finale::rebuild_all_but_the_ring(&mut world);
    }));
    outcome.map(|()| std::mem::take(&mut world.coverage)).map_err(|panic| {
        if trace {
            finale::print_statuses(&world);
        }
        let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
        let cause = text.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default();
        Failure { seed, at: world.now(), cause }
    })
}

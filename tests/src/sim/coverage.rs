//! How often each rare path ran. A simulator that no longer reaches one proves nothing about it.

use std::collections::BTreeMap;
use std::fmt;

use htring_core::interface::Event;
use htring_shard::StoreEvent;

use super::faults::Fault;

/// What clients and the simulator itself must have seen.
const OUTCOMES: &[&str] = &[
    "Acknowledged",
    "Answered",
    "Refused",
    "Unknown",
    "UnknownButRan",
    "DeadlinePassed",
    "MergedAcrossShards",
    "MemberAdded",
    "MemberRemoved",
    "LeaderPreferred",
    "Rejoin",
    "FreshRead",
    "ProgressDespiteFaults",
    "LongOutage",
    "LevelRaised",
    "GridRecovered",
    "RebuiltFromTheRing",
    "StoppedOnFailedSync",
];

/// It takes the same damage on several nodes, which loses records. The shard's own tests have it.
const BEYOND: &[&str] = &["LogSkipped"];

/// Counts of events, by name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Coverage(BTreeMap<&'static str, u64>);

impl Coverage {
    pub(super) fn hit(&mut self, name: &'static str) {
        *self.0.entry(name).or_default() += 1;
    }

    /// How often `name` happened.
    pub fn count(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// Adds the counts of another run.
    pub fn add(&mut self, other: &Self) {
        other.0.iter().for_each(|(name, count)| *self.0.entry(name).or_default() += count);
    }

    /// What never happened.
    pub fn missing(&self) -> Vec<&'static str> {
        let faults = Fault::ALL.iter().map(|fault| fault.name());
        let all = [Event::NAMES, StoreEvent::NAMES, OUTCOMES].into_iter().flatten().copied();
        all.chain(faults).filter(|name| self.count(name) == 0 && !BEYOND.contains(name)).collect()
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, count)| writeln!(f, "{count:>12} {name}"))
    }
}

//! The fuzz targets. Each takes any bytes, and panics if the product misbehaves.
//!
//! They live here so that `cargo test` builds and briefly runs them. `tests/fuzz` hands them to
//! libFuzzer.

mod dump;
mod files;
mod network;
mod redis;
mod text;

use std::path::Path;
use std::{fs, io};

/// A decoder under test.
pub struct Target {
    /// The name that `cargo fuzz run` takes.
    pub name: &'static str,
    /// Returns whether the decoder accepted the input, so that a target can be seen to get that
    /// far.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that it accepts.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub const TARGETS: [Target; 15] = [
    Target { name: "resp", run: redis::resp, seeds: redis::resp_seeds },
    Target { name: "kv_commands", run: redis::commands, seeds: redis::command_seeds },
    Target { name: "kv_snapshot", run: redis::snapshot, seeds: redis::snapshot_seeds },
    Target { name: "frame", run: network::frame, seeds: network::frame_seeds },
    Target { name: "datagram", run: network::datagram, seeds: network::datagram_seeds },
    Target { name: "envelope", run: network::envelope, seeds: network::envelope_seeds },
    Target { name: "wal", run: files::wal, seeds: files::wal_seeds },
    Target { name: "snapshot_file", run: files::snapshot, seeds: files::snapshot_seeds },
    Target { name: "stream", run: network::stream, seeds: network::stream_seeds },
    Target { name: "shard_files", run: files::shard, seeds: files::shard_seeds },
    Target { name: "cluster_file", run: text::cluster_file, seeds: text::cluster_file_seeds },
    Target { name: "argument", run: text::argument, seeds: text::argument_seeds },
    Target { name: "lines", run: text::lines, seeds: text::lines_seeds },
    Target { name: "node_text", run: text::node_text, seeds: text::node_text_seeds },
    Target { name: "rdb", run: dump::rdb, seeds: dump::rdb_seeds },
];

impl Target {
    /// The target with this name.
    pub fn named(name: &str) -> &'static Target {
        TARGETS.iter().find(|target| target.name == name).expect("the target is listed")
    }

    /// Writes the seeds into the target's folder under `corpus`.
    pub fn plant(&self, corpus: &Path) -> io::Result<()> {
        let dir = corpus.join(self.name);
        fs::create_dir_all(&dir)?;
        let mut seeds = (self.seeds)().into_iter().enumerate();
        seeds.try_for_each(|(index, seed)| fs::write(dir.join(format!("seed-{index}")), seed))
    }
}

/// Cuts an input into parts, each behind a length of two bytes.
fn parts(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = input.split_first_chunk()?;
        let part;
        (part, input) = rest.split_at(rest.len().min(u16::from_le_bytes(*length).into()));
        Some(part)
    })
}

fn join(parts: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut input = Vec::new();
    for part in parts {
        input.extend(u16::try_from(part.as_ref().len()).unwrap().to_le_bytes());
        input.extend(part.as_ref());
    }
    input
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mutate(rng: &mut fastrand::Rng, input: &mut Vec<u8>) {
        let at = rng.usize(..=input.len());
        match (rng.u8(..6), input.get_mut(at)) {
            (0, _) => input.truncate(at),
            (1, Some(_)) => _ = input.remove(at),
            (2, Some(byte)) => *byte = 0xff,
            (3 | 4, Some(byte)) => *byte ^= 1 << rng.u8(..8),
            _ => input.insert(at, rng.u8(..)),
        }
    }

    #[test]
    fn every_target_accepts_its_seeds_and_survives_their_mutations() {
        for Target { name, run, seeds } in TARGETS {
            let (seeds, mut rng, mut refused) = (seeds(), fastrand::Rng::with_seed(1), 0);
            assert!(seeds.iter().all(|seed| run(seed)), "{name} refuses a seed");
            for _ in 0..1000 {
                let mut input = rng.choice(&seeds).unwrap().clone();
                (0..rng.u8(1..5)).for_each(|_| mutate(&mut rng, &mut input));
                let outcome = std::panic::catch_unwind(|| run(&input));
                let accepted =
                    outcome.unwrap_or_else(|_| panic!("{name}: {}", input.escape_ascii()));
                refused += usize::from(!accepted);
            }
            assert!(refused > 0, "{name} refuses nothing");
        }
    }

    #[test]
    fn the_fuzz_crate_lists_every_target() {
        let manifest = include_str!("../../fuzz/Cargo.toml");
        assert!(TARGETS.iter().all(|target| manifest.contains(&format!("{:?}", target.name))));
    }
}

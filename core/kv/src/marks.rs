//! What WATCH can still learn of keys that have been removed.

use crate::digest;

/// A removed key leaves its version in one of this many marks, chosen by its hash.
const MARKS: usize = 1 << 14;

#[derive(Clone)]
pub(super) struct Marks {
    /// The highest version among the removed keys of each mark, or 0.
    versions: Vec<u64>,
    digest: u64,
}

impl Default for Marks {
    fn default() -> Self {
        Marks { versions: vec![0; MARKS], digest: 0 }
    }
}

impl Marks {
    /// No removed key with this hash had a higher version.
    pub(super) fn version(&self, hash: u64) -> u64 {
        self.versions[hash as usize % MARKS]
    }

    pub(super) fn raise(&mut self, hash: u64, version: u64) {
        let index = hash % MARKS as u64;
        let mark = &mut self.versions[index as usize];
        if version > *mark {
            let old = if *mark > 0 { digest::of_words([index, *mark]) } else { 0 };
            self.digest = digest::replace(self.digest, old, digest::of_words([index, version]));
            *mark = version;
        }
    }

    /// The index and the version of each mark that has one.
    pub(super) fn used(&self) -> impl Iterator<Item = (u64, u64)> {
        (0..).zip(self.versions.iter().copied()).filter(|&(_, version)| version > 0)
    }

    /// Takes back one of the [`used`](Self::used) marks. `None` if there is no such mark.
    pub(super) fn restore(&mut self, index: u64, version: u64) -> Option<()> {
        (index < MARKS as u64).then(|| self.raise(index, version))
    }

    pub(super) fn digest(&self) -> u64 {
        self.digest
    }
}

/// What chooses the mark of a key with this hash.
pub(super) fn place(database: usize, hash: u64) -> u64 {
    hash ^ database as u64
}

//! The entries, in a trie on their hashes whose nodes are copied on write.
//!
//! A clone takes constant time, and growth splits one small leaf at a time. Each branch knows the
//! earliest expiry under each child, so expiry needs no second index. All that can be observed
//! follows the order of (hash, key), never the trie's shape, which a restored replica need not
//! share.

mod leaf;
mod streams;
mod walk;

use std::hint::black_box;
use std::mem;

use triomphe::Arc;

use self::leaf::{Leaf, SPLIT_ABOVE};
pub(super) use self::streams::{Listing, Streams};
pub(super) use self::walk::Drain;
use self::walk::Walk;
use crate::entry::{Entry, NEVER};
use crate::{digest, garbage};

const LEVEL_BITS: u32 = 4;
const FAN_OUT: usize = 1 << LEVEL_BITS;
const MERGE_AT: usize = 8;
/// How many lookups [`Trie::warm`] overlaps.
pub(super) const WARM_KEYS: usize = 32;

/// Sums over a set of entries.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Totals {
    /// How many there are.
    pub(super) keys: u64,
    /// How many have an expiry time.
    pub(super) expiring: u64,
    /// What they count against the memory limit.
    pub(super) bytes: u64,
}

/// What [`Trie::edit`] does after the caller has seen the entry.
pub(super) enum Edit {
    Keep,
    Put(Entry),
    Remove,
}

#[derive(Clone, Default)]
pub(super) struct Trie {
    root: Node,
    totals: Totals,
    digest: u64,
    pub(super) streams: Streams,
}

#[derive(Clone, Default)]
enum Node {
    #[default]
    Empty,
    Leaf(Arc<Leaf>),
    Branch(Arc<Branch>),
}

/// `len` comes first, so that it shares a cache line with the reference count.
#[repr(C)]
struct Branch {
    len: usize,
    children: [Node; FAN_OUT],
    first_expiry_ms: [u64; FAN_OUT],
}

impl Clone for Branch {
    /// Reads the reference counts first, as a [`Leaf`] does.
    fn clone(&self) -> Self {
        for child in &self.children {
            black_box(match child {
                Node::Empty => 0,
                Node::Leaf(leaf) => Arc::strong_count(leaf),
                Node::Branch(branch) => Arc::strong_count(branch),
            });
        }
        Branch { children: self.children.clone(), ..*self }
    }
}

/// What the levels above an entry need to know of it, or of its absence.
#[derive(Clone, Copy)]
struct Trace {
    keys: u64,
    bytes: u64,
    expires_ms: u64,
    digest: u64,
}

impl Trace {
    const ABSENT: Trace = Trace { keys: 0, bytes: 0, expires_ms: NEVER, digest: 0 };

    fn of(entry: &Entry) -> Trace {
        let (bytes, digest) = (entry.counted_bytes(), entry.digest());
        Trace { keys: 1, bytes, expires_ms: entry.expires_ms, digest }
    }
}

/// The child that holds `hash`, in a branch whose ancestors have used its first `used` bits.
fn child_index(hash: u64, used: u32) -> usize {
    ((hash << used) >> (u64::BITS - LEVEL_BITS)) as usize
}

impl Trie {
    pub(super) fn totals(&self) -> Totals {
        self.totals
    }

    pub(super) fn digest(&self) -> u64 {
        self.digest
    }

    pub(super) fn get(&self, hash: u64, key: &[u8]) -> Option<&Entry> {
        let (mut node, mut used) = (&self.root, 0);
        loop {
            match node {
                Node::Empty => return None,
                Node::Leaf(leaf) => return leaf.get(used, hash, key),
                Node::Branch(branch) => node = &branch.children[child_index(hash, used)],
            }
            used += LEVEL_BITS;
        }
    }

    /// Brings the ways to these hashes into the processor's cache.
    ///
    /// A lookup is a chain of cache misses. Here all the chains take each step together, so the
    /// misses of a step overlap.
    pub(super) fn warm(&self, hashes: &[u64]) {
        let mut ways = [(&self.root, 0); WARM_KEYS];
        let mut descending = true;
        while mem::take(&mut descending) {
            for ((node, used), &hash) in ways.iter_mut().zip(hashes) {
                if let Node::Branch(branch) = node {
                    black_box((Arc::strong_count(branch), branch.len));
                    *node = &branch.children[child_index(hash, *used)];
                    (*used, descending) = (*used + LEVEL_BITS, true);
                }
            }
        }
        let leaves = ways[..hashes.len()].iter().map(|&(node, used)| match node {
            Node::Leaf(leaf) => Some((leaf, used)),
            _ => None,
        });
        for (leaf, _) in leaves.clone().flatten() {
            black_box((Arc::strong_count(leaf), leaf.last_tag()));
        }
        let mut entries = [None; WARM_KEYS];
        for ((entry, leaf), &hash) in entries.iter_mut().zip(leaves).zip(hashes) {
            *entry = leaf.and_then(|(leaf, used)| leaf.entries().get(leaf.guess(used, hash)));
        }
        for entry in entries.iter().flatten() {
            black_box((entry.hash, entry.counted_bytes(), entry.key().as_ptr()));
        }
        entries.into_iter().flatten().for_each(Entry::warm);
    }

    /// Shows `change` the key's entry, if it has one, and does what it says.
    #[inline]
    pub(super) fn edit(
        &mut self,
        hash: u64,
        key: &[u8],
        change: impl FnOnce(Option<&mut Entry>) -> Edit,
    ) {
        let (mut old, mut new) = (None, None);
        self.edit_unlisted(hash, key, |mut entry| {
            old = entry.as_deref().and_then(Listing::of_entry);
            let edit = change(entry.as_deref_mut());
            new = match &edit {
                Edit::Keep => entry.as_deref().and_then(Listing::of_entry),
                Edit::Put(entry) => Listing::of_entry(entry),
                Edit::Remove => None,
            };
            edit
        });
        if old != new {
            self.streams.update(key, old, new);
        }
    }

    /// Like [`edit`](Self::edit), for a caller that updates the lists of streams itself.
    pub(super) fn edit_unlisted(
        &mut self,
        hash: u64,
        key: &[u8],
        change: impl FnOnce(Option<&mut Entry>) -> Edit,
    ) {
        let (old, new) = self.root.edit(0, hash, key, change);
        let expiring = |trace: Trace| u64::from(trace.expires_ms != NEVER);
        self.totals = Totals {
            keys: self.totals.keys + new.keys - old.keys,
            expiring: self.totals.expiring + expiring(new) - expiring(old),
            bytes: self.totals.bytes + new.bytes - old.bytes,
        };
        self.digest = digest::replace(self.digest, old.digest, new.digest);
    }

    pub(super) fn first_expiry_ms(&self) -> u64 {
        self.root.first_expiry_ms()
    }

    /// The first entry, in the trie's order, that is dead at `now_ms`.
    pub(super) fn first_dead(&self, now_ms: u64) -> Option<&Entry> {
        let mut node = &self.root;
        loop {
            match node {
                Node::Empty => return None,
                Node::Leaf(leaf) => {
                    return leaf.entries().iter().find(|entry| !entry.is_alive(now_ms));
                }
                Node::Branch(branch) => {
                    let index = branch.first_expiry_ms.iter().position(|&ms| ms < now_ms)?;
                    node = &branch.children[index];
                }
            }
        }
    }

    /// The entries whose hash is `from` or more, in order.
    pub(super) fn walk(&self, from: u64) -> Walk<'_> {
        Walk::new(&self.root, 0, from)
    }
}

impl Drop for Trie {
    fn drop(&mut self) {
        garbage::free(mem::take(&mut self.root), self.totals.bytes);
    }
}

impl Node {
    fn first_expiry_ms(&self) -> u64 {
        match self {
            Node::Empty => None,
            Node::Leaf(leaf) => leaf.entries().iter().map(|entry| entry.expires_ms).min(),
            Node::Branch(branch) => branch.first_expiry_ms.iter().copied().min(),
        }
        .unwrap_or(NEVER)
    }

    fn leaf(leaf: Leaf) -> Node {
        if leaf.entries().is_empty() { Node::Empty } else { Node::Leaf(Arc::new(leaf)) }
    }

    /// Returns the entry's traces from before and after.
    fn edit(
        &mut self,
        used: u32,
        hash: u64,
        key: &[u8],
        change: impl FnOnce(Option<&mut Entry>) -> Edit,
    ) -> (Trace, Trace) {
        match self {
            Node::Empty => {
                let mut leaf = Leaf::default();
                let traces = leaf.edit(used, hash, key, change);
                *self = Node::leaf(leaf);
                traces
            }
            Node::Leaf(leaf) => {
                let leaf = Arc::make_mut(leaf);
                let traces = leaf.edit(used, hash, key, change);
                if leaf.entries().is_empty() {
                    *self = Node::Empty;
                } else if leaf.entries().len() > SPLIT_ABOVE && used < u64::BITS {
                    *self = Node::split(mem::take(leaf).into_entries(), used);
                }
                traces
            }
            Node::Branch(branch) => {
                let branch = Arc::make_mut(branch);
                let index = child_index(hash, used);
                let child = &mut branch.children[index];
                let (old, new) = child.edit(used + LEVEL_BITS, hash, key, change);
                if old.expires_ms != new.expires_ms {
                    let first_ms = &mut branch.first_expiry_ms[index];
                    if new.expires_ms < *first_ms {
                        *first_ms = new.expires_ms;
                    } else if old.expires_ms == *first_ms {
                        *first_ms = child.first_expiry_ms();
                    }
                }
                branch.len = branch.len + new.keys as usize - old.keys as usize;
                if branch.len <= MERGE_AT {
                    self.merge(used);
                }
                (old, new)
            }
        }
    }

    fn split(entries: Vec<Entry>, used: u32) -> Node {
        let len = entries.len();
        let mut parts: [Vec<Entry>; FAN_OUT] = Default::default();
        for entry in entries {
            parts[child_index(entry.hash, used)].push(entry);
        }
        let children = parts.map(|part| Node::leaf(Leaf::new(part, used + LEVEL_BITS)));
        let first_expiry_ms = children.each_ref().map(Node::first_expiry_ms);
        Node::Branch(Arc::new(Branch { len, children, first_expiry_ms }))
    }

    fn merge(&mut self, used: u32) {
        let mut entries = Vec::with_capacity(MERGE_AT);
        entries.extend(Walk::new(self, used, 0).cloned());
        *self = Node::leaf(Leaf::new(entries, used));
    }
}

#[cfg(test)]
mod tests;

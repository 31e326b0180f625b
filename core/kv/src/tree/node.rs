//! The levels of a tree, and how they split and join.

use std::hint::black_box;
use std::mem;

use triomphe::Arc;

use super::Record;
use super::leaf::Leaf;

const FAN_OUT: usize = 32;

/// A node, with what its parent needs to choose it. It is empty only while it is being removed.
#[derive(Clone)]
pub(super) struct Subtree {
    pub(super) len: usize,
    first_tag: u64,
    node: Node,
}

#[derive(Clone)]
enum Node {
    Leaf(Arc<Leaf>),
    Branch(Arc<Vec<Subtree>>),
}

/// The child that holds `rank`, or else the last, and the rank within it.
fn locate(children: &[Subtree], len: usize, mut rank: usize) -> (usize, usize) {
    let last = children.len() - 1;
    // Queues and logs work at their ends.
    if let Some(within) = (rank + children[last].len).checked_sub(len) {
        return (last, within);
    }
    let mut index = 0;
    while rank >= children[index].len {
        rank -= children[index].len;
        index += 1;
    }
    (index, rank)
}

impl Subtree {
    fn of_leaf(leaf: Leaf) -> Subtree {
        Subtree { len: leaf.len(), first_tag: leaf.get(0).tag, node: Node::Leaf(Arc::new(leaf)) }
    }

    fn of_children(children: Vec<Subtree>) -> Subtree {
        let (len, first_tag) = (children.iter().map(|it| it.len).sum(), children[0].first_tag);
        Subtree { len, first_tag, node: Node::Branch(Arc::new(children)) }
    }

    pub(super) fn of_record(tag: u64, parts: &[&[u8]]) -> Subtree {
        let mut leaf = Leaf::default();
        leaf.insert(0, tag, parts);
        Subtree::of_leaf(leaf)
    }

    /// The leaf that holds `rank`, and the place in it.
    pub(super) fn leaf_of(&self, mut rank: usize) -> (&Leaf, usize) {
        let mut subtree = self;
        loop {
            match &subtree.node {
                Node::Leaf(leaf) => return (leaf, rank),
                Node::Branch(children) => {
                    let (index, within) = locate(children, subtree.len, rank);
                    (subtree, rank) = (&children[index], within);
                }
            }
        }
    }

    pub(super) fn get(&self, rank: usize) -> Record<'_> {
        let (leaf, at) = self.leaf_of(rank);
        leaf.get(at)
    }

    pub(super) fn body_mut(&mut self, rank: usize) -> &mut [u8] {
        match &mut self.node {
            Node::Leaf(leaf) => Arc::make_mut(leaf).body_mut(rank),
            Node::Branch(children) => {
                let (index, within) = locate(children, self.len, rank);
                Arc::make_mut(children)[index].body_mut(within)
            }
        }
    }

    /// See [`Tree::seek`](super::Tree::seek). The record is left out if it starts the next leaf.
    pub(super) fn seek(
        &self,
        tag: u64,
        is_before: &impl Fn(&[u8]) -> bool,
    ) -> (usize, Option<Record<'_>>) {
        let (mut subtree, mut rank) = (self, 0);
        loop {
            match &subtree.node {
                Node::Leaf(leaf) => {
                    let at = leaf.seek(tag, is_before);
                    return (rank + at, (at < leaf.len()).then(|| leaf.get(at)));
                }
                Node::Branch(children) => {
                    // A branch keeps no bodies, which can be large. Equal tags cost a descent.
                    let lower = children[1..].iter().filter(|child| child.first_tag < tag).count();
                    let is_passed = |it: &Subtree| it.first_tag == tag && is_before(it.get(0).body);
                    let index = match &children[1 + lower..] {
                        rest @ [next, ..] if next.first_tag == tag => {
                            lower + rest.partition_point(is_passed)
                        }
                        _ => lower,
                    };
                    rank += children[..index].iter().map(|child| child.len).sum::<usize>();
                    subtree = &children[index];
                }
            }
        }
    }

    /// See [`warm`](super::warm). Each pass touches what the next one will read.
    pub(super) fn warm(mut ways: Vec<(&Subtree, u64)>) {
        let mut is_descending = true;
        while mem::take(&mut is_descending) {
            for (subtree, _) in &ways {
                black_box(match &subtree.node {
                    Node::Leaf(leaf) => leaf.len() + Arc::strong_count(leaf),
                    Node::Branch(children) => children.len() + Arc::strong_count(children),
                });
            }
            for (subtree, tag) in &mut ways {
                if let Node::Branch(children) = &subtree.node {
                    let lower = children[1..].iter().filter(|it| it.first_tag <= *tag).count();
                    (*subtree, is_descending) = (&children[lower], true);
                }
            }
        }
        let leaves = ways.iter().map(|&(subtree, tag)| (subtree.leaf_of(0).0, tag));
        leaves.clone().for_each(|(leaf, _)| leaf.warm_slots());
        leaves.for_each(|(leaf, tag)| leaf.warm_bodies(tag));
    }

    /// Inserts into the root of a tree, which may gain a level.
    pub(super) fn insert_at_root(&mut self, rank: usize, tag: u64, parts: &[&[u8]]) {
        let mut children = self.insert(rank, tag, parts);
        if !children.is_empty() {
            children.insert(0, self.clone());
            *self = Subtree::of_children(children);
            let Node::Branch(children) = &mut self.node else { unreachable!("it was just made") };
            join_leaves(Arc::make_mut(children), 0, 2);
        }
    }

    /// Returns the new siblings that come after this node.
    fn insert(&mut self, rank: usize, tag: u64, parts: &[&[u8]]) -> Vec<Subtree> {
        let siblings = match &mut self.node {
            Node::Leaf(leaf) if leaf.has_room(1, parts.iter().map(|part| part.len()).sum()) => {
                Arc::make_mut(leaf).insert(rank, tag, parts);
                Vec::new()
            }
            Node::Leaf(_) if rank == 0 => {
                return vec![mem::replace(self, Subtree::of_record(tag, parts))];
            }
            Node::Leaf(_) if rank == self.len => vec![Subtree::of_record(tag, parts)],
            Node::Leaf(leaf) => {
                let rest = Subtree::of_leaf(Arc::make_mut(leaf).split_off(rank));
                vec![Subtree::of_record(tag, parts), rest]
            }
            Node::Branch(children) => {
                let children = Arc::make_mut(children);
                let (index, within) = locate(children, self.len, rank);
                let new = children[index].insert(within, tag, parts);
                if !new.is_empty() {
                    let last = index + new.len() + 1;
                    children.splice(index + 1..index + 1, new);
                    join_leaves(children, index.saturating_sub(1), last);
                }
                if children.len() > FAN_OUT {
                    let rest = children.split_off(FAN_OUT / 2);
                    children.shrink_to(FAN_OUT);
                    vec![Subtree::of_children(rest)]
                } else {
                    Vec::new()
                }
            }
        };
        self.len = self.len + 1 - siblings.iter().map(|sibling| sibling.len).sum::<usize>();
        if rank == 0 {
            self.first_tag = tag;
        }
        siblings
    }

    /// Removes from the root of a tree, which may lose a level. It must keep a record.
    pub(super) fn remove_at_root(&mut self, rank: usize, see: impl FnOnce(Record)) {
        self.remove(rank, see);
        while let Node::Branch(children) = &self.node
            && let [only] = &children[..]
        {
            *self = only.clone();
        }
    }

    fn remove(&mut self, rank: usize, see: impl FnOnce(Record)) {
        if self.len == 1 {
            see(self.get(0));
        } else {
            match &mut self.node {
                Node::Leaf(leaf) => {
                    see(leaf.get(rank));
                    Arc::make_mut(leaf).remove(rank);
                    self.first_tag = leaf.get(0).tag;
                }
                Node::Branch(children) => {
                    let children = Arc::make_mut(children);
                    let (index, within) = locate(children, self.len, rank);
                    children[index].remove(within, see);
                    shrink(children, index);
                    self.first_tag = children[0].first_tag;
                }
            }
        }
        self.len -= 1;
    }

    /// Takes in the next sibling, if both fit one node.
    fn absorb(&mut self, next: &Subtree) -> bool {
        match (&mut self.node, &next.node) {
            (Node::Leaf(leaf), Node::Leaf(next)) if leaf.can_take(next) => {
                Arc::make_mut(leaf).append(next);
            }
            (Node::Branch(children), Node::Branch(next))
                if children.len() + next.len() <= FAN_OUT =>
            {
                Arc::make_mut(children).extend_from_slice(next);
            }
            _ => return false,
        }
        self.len += next.len;
        true
    }
}

/// A full leaf is cut where the new record goes. This joins what fits, from `first` to `last`.
fn join_leaves(children: &mut Vec<Subtree>, first: usize, last: usize) {
    if matches!(children[0].node, Node::Leaf(_)) {
        join(children, first, last);
    }
}

fn join(children: &mut Vec<Subtree>, mut first: usize, last: usize) {
    let mut last = last.min(children.len() - 1);
    while first < last {
        let [left, right] = children.get_disjoint_mut([first, first + 1]).expect("they differ");
        if left.absorb(right) {
            children.remove(first + 1);
            last -= 1;
        } else {
            first += 1;
        }
    }
}

/// The child at `index` has lost a record.
fn shrink(children: &mut Vec<Subtree>, index: usize) {
    let child = &children[index];
    let is_sparse = match &child.node {
        _ if child.len == 0 => return drop(children.remove(index)),
        Node::Leaf(leaf) => leaf.is_sparse(),
        Node::Branch(children) => children.len() < FAN_OUT / 4,
    };
    if is_sparse {
        join(children, index.saturating_sub(1), index + 1);
    }
}

//! Who votes, and how many of them make a quorum.
//!
//! The paper assumes a fixed set of acceptors. Here the set is replicated state: an instance can
//! decide the next [`Membership`], which holds from the instance after it and begins a new *epoch*.
//! Ballots of different epochs never count on each other, so the quorums of two epochs need not
//! meet.
//!
//! A membership is a plain value. It has at least one voter and at least `ring_size`, and each
//! change gives a new value with the next epoch. Voters' positions hold only within an epoch.
//!
//! In a grid every slot has a row, at least two rows have voters, and no row has just one. So one
//! lost disk neither loses a write nor keeps the cluster from replacing that disk.

mod level;
mod quorums;

pub use level::Level;
pub use quorums::Quorums;

use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::{Fixed, as_is};
use crate::types::{BitSet, ClusterId, MAX_ACCEPTORS, Member, NodeId, Nodes};

/// Every change carries all voter slots, and must fit the queues for small messages.
const MAX_ADDRESS_BYTES: usize = 4096;

/// The acceptors and the rules of one epoch. It is replicated, and changes only through the log.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Membership {
    pub cluster: ClusterId,
    pub epoch: u64,
    /// The deciding quorum, where it is not a majority.
    pub ring_size: Option<u32>,
    pub level: Level,
    /// How far the cluster's time runs ahead of the real time.
    pub time_lead: Duration,
    /// The node that an operator wants to lead, whenever it is as fit as any other.
    pub preferred_leader: Option<NodeId>,
    /// In the order of their node ids.
    pub slots: Vec<VoterSlot>,
}

/// A node's place among the acceptors.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct VoterSlot {
    pub node: NodeId,
    /// Which member of that node votes. A new voter slot is empty, and counts in no quorum, until
    /// its node has copied the log.
    #[rkyv(with = Fixed)]
    pub nonce: Option<u64>,
    /// How to reach the node, for those whose cluster file lacks it. Opaque to the core.
    #[rkyv(with = Fixed)]
    pub address: String,
    /// Its row, in a grid. The membership's own encoding carries it.
    #[rkyv(with = rkyv::with::Skip)]
    pub row: Option<u32>,
}

impl VoterSlot {
    /// An empty slot, outside any grid.
    pub fn new(node: NodeId, address: impl Into<String>) -> Self {
        Self { node, nonce: None, address: address.into(), row: None }
    }
}

/// What an operator may ask of the membership.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Change {
    Add {
        node: NodeId,
        #[rkyv(with = Fixed)]
        address: String,
    },
    Remove {
        node: NodeId,
    },
    /// Accepts for good how far the cluster's time is ahead of the clocks.
    AlignClock,
    /// Like `Add`, for a grid. No variant may be larger than that one, hence the list.
    AddToRow {
        #[rkyv(with = Fixed)]
        row: u32,
        #[rkyv(with = Fixed)]
        slots: Vec<VoterSlot>,
    },
    /// Names the preferred leader. [`NodeId::NONE`] leaves the choice to the nodes again.
    PreferLeader {
        node: NodeId,
    },
}

impl Change {
    /// Gives `node` an empty voter slot, in `row` if the voters form a grid.
    pub fn add(node: NodeId, address: String, row: Option<u32>) -> Self {
        match row {
            None => Self::Add { node, address },
            Some(row) => Self::AddToRow { row, slots: vec![VoterSlot::new(node, address)] },
        }
    }
}

as_is!(VoterSlot, Change);

/// Why a change is turned down.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ChangeError {
    #[error("a cluster has at most {MAX_ACCEPTORS} acceptors")]
    TooMany,
    #[error("node {0} is the last acceptor")]
    LastAcceptor(NodeId),
    #[error("ring_size is {0}, so at least that many acceptors must remain")]
    BelowRingSize(u32),
    #[error("ring_size is 1, which with several acceptors would keep a write on one disk only")]
    RingOfOne,
    #[error("a node's addresses take at most {MAX_ADDRESS_BYTES} bytes")]
    LongAddress,
    #[error("node ids start at 1")]
    NodeZero,
    #[error("the acceptors form a grid, so node {0} needs a `row` in the cluster file")]
    NeedsRow(NodeId),
    #[error("the cluster was formed without a grid, so node {0} cannot have a `row`")]
    NoGrid(NodeId),
    #[error("without node {0}, fewer than two rows would have two acceptors each; add one first")]
    LastRows(NodeId),
}

impl Membership {
    /// The voting members. A member's position here is its position in sets of voters.
    pub fn voters(&self) -> impl Iterator<Item = Member> + Clone + '_ {
        self.slots.iter().filter_map(|slot| Some(Member { node: slot.node, nonce: slot.nonce? }))
    }

    pub fn position(&self, member: Member) -> Option<usize> {
        self.voters().position(|voter| voter == member)
    }

    /// The position of the member that votes for `node`.
    pub fn position_of(&self, node: NodeId) -> Option<usize> {
        self.voters().position(|voter| voter.node == node)
    }

    /// The nodes at `positions`, in ring order from `first` on.
    pub fn ring(&self, first: NodeId, positions: BitSet) -> Vec<NodeId> {
        let voters = self.voters().enumerate().filter(|(at, _)| positions.contains(*at));
        let mut nodes: Vec<_> = voters.map(|(_, voter)| voter.node).collect();
        nodes.sort_by_key(|&node| node < first);
        nodes
    }

    /// The nodes that vote.
    pub fn nodes(&self) -> Nodes {
        self.voters().map(|voter| voter.node).collect()
    }

    pub fn votes(&self, member: Member) -> bool {
        self.position(member).is_some()
    }

    pub fn slot(&self, node: NodeId) -> Option<&VoterSlot> {
        self.slots.iter().find(|slot| slot.node == node)
    }

    /// The positions of the voters for which `holds` is true.
    pub fn positions(&self, holds: impl Fn(Member) -> bool) -> BitSet {
        self.voters().enumerate().filter(|&(_, voter)| holds(voter)).map(|it| it.0).collect()
    }

    pub fn is_grid(&self) -> bool {
        self.slots.first().is_some_and(|slot| slot.row.is_some())
    }

    /// The row of each voter in turn, in a grid.
    fn voters_rows(&self) -> impl Iterator<Item = u32> {
        self.slots.iter().filter_map(|slot| slot.nonce.and(slot.row))
    }

    pub fn quorums(&self) -> Quorums {
        match self.is_grid() {
            true => Quorums::grid(&self.voters_rows().collect::<Vec<_>>()),
            false => Quorums::by_count(self.voters().count(), self.ring_size),
        }
    }

    /// Whether `node` has a slot that cannot be filled, because its row has no other.
    pub fn is_alone_in_row(&self, node: NodeId) -> bool {
        let row = self.slot(node).and_then(|slot| slot.row);
        row.is_some() && self.slots.iter().filter(|slot| slot.row == row).count() == 1
    }

    /// Empties the slot of each voter that would be a whole row by itself.
    fn without_lone_voters(mut self) -> Self {
        let rows: Vec<_> = self.voters_rows().collect();
        for slot in self.slots.iter_mut().filter(|slot| slot.row.is_some()) {
            slot.nonce.take_if(|_| rows.iter().filter(|&&row| Some(row) == slot.row).count() < 2);
        }
        self
    }

    /// Whether it has quorums at all. One that is read from outside is checked with this.
    pub(crate) fn is_valid(&self) -> bool {
        let voters = self.voters().count();
        (1..=MAX_ACCEPTORS).contains(&voters)
            && self.ring_size.is_none_or(|size| (1..=voters).contains(&(size as usize)))
            && self.slots.iter().all(|slot| slot.row.is_some() == self.is_grid())
    }

    /// The next epoch, with nothing changed yet.
    pub fn next(&self) -> Self {
        Self { epoch: self.epoch + 1, ..self.clone() }
    }

    /// The next epoch, with an empty voter slot for `node`.
    pub fn with(&self, node: NodeId, address: &str, row: Option<u32>) -> Result<Self, ChangeError> {
        let mut next = self.next();
        if self.slot(node).is_none() {
            next.slots.push(VoterSlot { row, ..VoterSlot::new(node, address) });
            next.slots.sort_by_key(|slot| slot.node);
        }
        match next.slots.len() {
            _ if node == NodeId::NONE => Err(ChangeError::NodeZero),
            _ if address.len() > MAX_ADDRESS_BYTES => Err(ChangeError::LongAddress),
            _ if self.is_grid() && row.is_none() => Err(ChangeError::NeedsRow(node)),
            _ if !self.is_grid() && row.is_some() => Err(ChangeError::NoGrid(node)),
            slots if slots > MAX_ACCEPTORS => Err(ChangeError::TooMany),
            2.. if self.ring_size == Some(1) => Err(ChangeError::RingOfOne),
            _ => Ok(next),
        }
    }

    /// The next epoch, without a voter slot for `node`. If that leaves one voter in its row, that
    /// one stops voting.
    pub fn without(&self, node: NodeId) -> Result<Self, ChangeError> {
        let mut next = self.next();
        next.slots.retain(|slot| slot.node != node);
        next.preferred_leader.take_if(|preferred| *preferred == node);
        let next = next.without_lone_voters();
        match (next.voters().count(), self.ring_size) {
            (0, _) => Err(ChangeError::LastAcceptor(node)),
            _ if self.is_grid() && next.quorums().rows().len() < 2 => {
                Err(ChangeError::LastRows(node))
            }
            (voters, Some(size)) if size as usize > voters => Err(ChangeError::BelowRingSize(size)),
            _ => Ok(next),
        }
    }

    /// The next epoch, in which each of `members` takes over its node's voter slot, unless it would
    /// be the only voter of its row.
    pub fn with_voters(&self, members: &[Member]) -> Self {
        let mut next = self.next();
        for slot in &mut next.slots {
            let member = members.iter().find(|member| member.node == slot.node);
            slot.nonce = member.map(|member| member.nonce).or(slot.nonce);
        }
        next.without_lone_voters()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_that_would_break_the_ring_is_turned_down() {
        let slot = |node| VoterSlot { nonce: Some(7), ..VoterSlot::new(NodeId(node), "") };
        let slots = vec![slot(1), slot(2)];
        let two = Membership {
            cluster: ClusterId(1),
            epoch: 1,
            ring_size: Some(2),
            level: Level::FIRST,
            time_lead: Duration::ZERO,
            preferred_leader: None,
            slots,
        };
        assert_eq!(two.without(NodeId(2)), Err(ChangeError::BelowRingSize(2)));

        let long = "a".repeat(MAX_ADDRESS_BYTES + 1);
        assert_eq!(two.with(NodeId(3), &long, None), Err(ChangeError::LongAddress));
        assert_eq!(two.with(NodeId(0), "", None), Err(ChangeError::NodeZero));

        let one = Membership { ring_size: None, ..two }.without(NodeId(2)).unwrap();
        assert_eq!(one.without(NodeId(1)), Err(ChangeError::LastAcceptor(NodeId(1))));
    }
}

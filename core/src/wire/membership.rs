//! A membership as it is sent and stored.
//!
//! The first release fixed this layout inside every value, with no room for more. So what later
//! levels add travels as text in a voter slot of node 0, which no node can be. A membership of
//! level 1 has no such voter slot, and so has the bytes that it always had.

use std::time::Duration;

use rkyv::rancor::{Failure, Fallible};
use rkyv::{Archive, Deserialize, Place, Serialize};

use crate::archive::{Fixed, Reader};
use crate::membership::{Level, Membership, VoterSlot};
use crate::types::{ClusterId, NodeId};

const LEADER_KEY: &str = "leader=";

#[derive(Archive, Serialize, Deserialize)]
pub struct Layout {
    cluster: ClusterId,
    #[rkyv(with = Fixed)]
    epoch: u64,
    #[rkyv(with = Fixed)]
    ring_size: Option<u32>,
    #[rkyv(with = Fixed)]
    slots: Vec<VoterSlot>,
}

impl From<&Membership> for Layout {
    fn from(membership: &Membership) -> Self {
        let Membership { cluster, epoch, ring_size, level, time_lead, preferred_leader, ref slots } =
            *membership;
        let mut text = format!("{level} {}", time_lead.as_micros());
        if membership.is_grid() {
            assert!(level >= Level::GRIDS, "an older release would count votes instead of rows");
            let rows = slots.iter().filter_map(|slot| Some(slot.row?.to_string()));
            text = format!("{text} {}", rows.collect::<Vec<_>>().join(","));
        }
        if let Some(node) = preferred_leader {
            assert!(level >= Level::PREFERRED_LEADER, "a membership of level 1 has no text");
            text = format!("{text} {LEADER_KEY}{node}");
        }
        let extension = (level > Level::FIRST).then(|| VoterSlot::new(NodeId::NONE, text));
        let slots = extension.into_iter().chain(slots.iter().cloned()).collect();
        Self { cluster, epoch, ring_size, slots }
    }
}

impl From<Layout> for Membership {
    fn from(Layout { cluster, epoch, ring_size, mut slots }: Layout) -> Self {
        // The first release let a client add node 0, and such a slot stays an ordinary one.
        let first = slots.first().filter(|slot| slot.node == NodeId::NONE);
        let extension = first.and_then(|slot| parse(&slot.address));
        slots.drain(..usize::from(extension.is_some()));
        let (level, time_lead, rows, preferred_leader) = extension.unwrap_or_default();
        slots.iter_mut().zip(rows).for_each(|(slot, row)| slot.row = Some(row));
        Self { cluster, epoch, ring_size, level, time_lead, preferred_leader, slots }
    }
}

/// The level, the lead in microseconds, in a grid each slot's row, and any preferred leader. Later
/// levels may append words. A node stops at a level that it lacks, so it need not keep them.
fn parse(text: &str) -> Option<(Level, Duration, Vec<u32>, Option<NodeId>)> {
    let mut words = text.split(' ');
    let level = Some(Level(words.next()?.parse().ok()?)).filter(|&level| level > Level::FIRST)?;
    let time_lead = Duration::from_micros(words.next()?.parse().ok()?);
    let leader = words.clone().find_map(|word| word.strip_prefix(LEADER_KEY)?.parse().ok());
    let rows = words.next().into_iter().flat_map(|word| word.split(','));
    Some((level, time_lead, rows.map_while(|row| row.parse().ok()).collect(), leader.map(NodeId)))
}

impl Archive for Membership {
    type Archived = ArchivedLayout;
    type Resolver = (Layout, LayoutResolver);

    fn resolve(&self, (layout, resolver): Self::Resolver, out: Place<ArchivedLayout>) {
        layout.resolve(resolver, out);
    }
}

impl<S: Fallible + ?Sized> Serialize<S> for Membership
where
    Layout: Serialize<S> + Archive<Resolver = LayoutResolver>,
{
    fn serialize(&self, serializer: &mut S) -> Result<Self::Resolver, S::Error> {
        let layout = Layout::from(self);
        layout.serialize(serializer).map(|resolver| (layout, resolver))
    }
}

impl<'a> Deserialize<Membership, Reader<'a>> for ArchivedLayout {
    fn deserialize(&self, reader: &mut Reader<'a>) -> Result<Membership, Failure> {
        let layout = Deserialize::<Layout, _>::deserialize(self, reader)?;
        Some(Membership::from(layout)).filter(Membership::is_valid).ok_or(Failure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_voter_slot_for_node_0_that_names_no_level_stays_a_voter_slot() {
        let slots = vec![VoterSlot::new(NodeId::NONE, "x")];
        let layout = Layout { cluster: ClusterId(1), epoch: 1, ring_size: None, slots };
        let membership = Membership::from(layout);
        assert_eq!((membership.level, membership.slots.len()), (Level::FIRST, 1));
    }
}

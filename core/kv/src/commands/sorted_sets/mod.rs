//! Sorted sets.

pub(super) mod combine;
pub(super) mod members;
pub(super) mod ranges;

use super::{Done, Out};
use crate::meter::{Meter, VISIT};

/// Writes an array of members, with their scores or without.
async fn write_members(
    (len, members): (usize, impl Iterator<Item = (&[u8], f64)>),
    with_scores: bool,
    meter: &Meter,
    out: &mut Out<'_>,
) -> Done {
    if !with_scores {
        out.array(len);
        return out.items(members.map(|(member, _)| member), meter).await;
    }
    out.pairs(len);
    for (member, score) in members {
        out.pair();
        meter.charge(VISIT);
        out.item(Some(member), meter).await?;
        out.double(score);
    }
    Ok(())
}

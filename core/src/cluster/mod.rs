//! What a node knows of the others, and the rules by which a cluster comes to be and changes.
//!
//! `heartbeat` tells the peers of this node, `peers` keeps what they tell, and `view` sums that up
//! for the roles. The paper has none of this: its acceptors are fixed, and it leaves elections
//! open.

pub(crate) mod audit;
pub(crate) mod availability;
pub(crate) mod bootstrap;
pub(crate) mod changes;
pub(crate) mod clock;
pub(crate) mod copies;
pub(crate) mod distance;
pub(crate) mod heartbeat;
pub(crate) mod leader_watch;
pub(crate) mod peers;
pub(crate) mod probes;
pub(crate) mod quorum_check;
pub(crate) mod upgrade;
pub(crate) mod view;

//! The applied state as the pieces of a snapshot, and back. The first piece is the protocol's own
//! state, and the others are the state machine's.
//!
//! A snapshot is taken only between two instances. A `Restore` owns a second applied state, which
//! replaces the running one whole or not at all. The paper has no snapshots.

use rkyv::{Archive, Deserialize, Serialize};

use super::sessions::{Saved, Sessions};
use super::{AppliedState, Origins};
use crate::archive::{Archived, Fixed};
use crate::membership::{Level, Membership};
use crate::state_machine::{RestoreError, Snapshot, StateMachine};
use crate::types::{Ballot, BatchId, Time};
use crate::wire::WireError;
use crate::wire::log::LogPosition;

#[derive(Archive, Serialize, Deserialize)]
struct State {
    log_position: LogPosition,
    time: Time,
    #[rkyv(with = Fixed)]
    digest: u32,
    ballot: Ballot,
    membership: Option<Membership>,
    #[rkyv(with = Fixed)]
    origins: Vec<BatchId>,
    sessions: Saved,
}

impl<M: StateMachine> AppliedState<M> {
    pub(crate) fn snapshot(&self) -> Snapshot {
        assert!(self.is_idle());
        let machine = self.machine.as_ref().expect("only a replica has all that a snapshot holds");
        let state = State {
            log_position: self.log_position,
            time: self.time,
            digest: self.digest,
            ballot: self.ballot,
            membership: self.membership.clone(),
            origins: self.origins.save(),
            sessions: self.sessions.save(),
        };
        // A release reads no snapshot of a level that it lacks.
        let mut first = vec![self.level().byte()];
        state.archive_to(&mut first);
        Box::new(std::iter::once(first).chain(machine.snapshot()))
    }
}

/// A snapshot that is being restored, beside the running replica.
#[derive(Debug)]
pub struct Restore<M> {
    applied: AppliedState<M>,
    begun: bool,
}

impl<M: StateMachine> Restore<M> {
    /// `machine` is newly made.
    pub fn new(machine: Option<M>) -> Self {
        Self { applied: AppliedState::new(machine), begun: false }
    }

    /// A node without a state machine needs only the first piece.
    pub fn wants_more(&self) -> bool {
        !self.begun || self.applied.has_machine()
    }

    /// Takes the next piece.
    pub fn take(&mut self, piece: &[u8]) -> Result<(), RestoreError> {
        if self.begun {
            return self.applied.machine.as_mut().map_or(Ok(()), |machine| machine.restore(piece));
        }
        let state = match piece.split_first() {
            Some((&level, archive)) if Level::is_known(level) => {
                State::from_archive(archive).map_err(WireError::from)?
            }
            Some((&other, _)) => return Err(WireError::Version(other).into()),
            None => return Err(WireError::Malformed("an empty first piece").into()),
        };
        self.applied = AppliedState {
            log_position: state.log_position,
            time: state.time,
            digest: state.digest,
            ballot: state.ballot,
            membership: state.membership,
            origins: Origins::load(state.origins),
            sessions: Sessions::load(state.sessions)?,
            machine: self.applied.machine.take(),
            job: None,
        };
        self.begun = true;
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<AppliedState<M>, RestoreError> {
        if !self.begun {
            return Err("the snapshot is empty".into());
        }
        self.applied.tell_level();
        Ok(self.applied)
    }
}

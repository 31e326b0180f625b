//! The applied state as the pieces of a snapshot, and back. The first piece is the level, the
//! manifest of blobs and the protocol's own state. The others are the state machine's.
//!
//! A snapshot is taken only between two instances. A `Restore` owns a second applied state, which
//! replaces the running one whole or not at all. The paper has no snapshots.

use rkyv::{Archive, Deserialize, Serialize};

use super::sessions::{Saved, Sessions};
use super::{AppliedState, Origins};
use crate::archive::{Archived, Fixed};
use crate::blobs::{Blobs, Manifest};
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
        let manifest = machine.blobs().map(Blobs::manifest).unwrap_or_default();
        let mut first = manifest.to_head(self.level());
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
    pub fn take(&mut self, mut piece: &[u8]) -> Result<(), RestoreError> {
        if self.begun {
            return self.applied.machine.as_mut().map_or(Ok(()), |machine| machine.restore(piece));
        }
        let (level, manifest) = Manifest::split_head(&mut piece)
            .ok_or(WireError::Malformed("the start of the first piece"))?;
        if !Level::is_known(level.byte()) {
            return Err(WireError::Version(level.byte()).into());
        }
        let state = State::from_archive(piece).map_err(WireError::from)?;
        self.applied.blobs().inspect(|blobs| blobs.begin_restore(&manifest));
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
            awaited: None,
            parked: Vec::new(),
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

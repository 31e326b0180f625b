//! What a user may ask on the native port.

use std::sync::Arc;

use htring_config::{Access, Config, Rights};
use htring_core::membership::Level;
use htring_core::types::MAX_REQUEST_BYTES;
use htring_core::wire::batch::Operation;
use htring_core::wire::client::{
    ChangeMembers, Done, Failed, Outcome, Read, Refusal, Rejected, Request, Response,
};
use htring_core::wire::packed::{Packed, Packer};
use htring_core::wire::peer::{FetchBlob, FetchEntries, FetchPage};

use crate::resources::ShardResources;
use crate::security::Restrict;

const TOO_EARLY: &str = "users with limited rights need feature level 2; see `htring status`";

/// Why a request is not passed on.
pub(super) type Denial = (Refusal, String);

fn denial(what: &str) -> Denial {
    (Refusal::Denied, format!("NOPERM this user has no permissions to {what}"))
}

fn demand(is_allowed: bool, what: &str) -> Result<(), Denial> {
    if is_allowed { Ok(()) } else { Err(denial(what)) }
}

pub(super) struct Guard {
    config: Arc<Config>,
    restrict: Option<Restrict>,
}

impl Guard {
    pub(super) fn new(resources: &ShardResources) -> Self {
        Self { config: resources.config.clone(), restrict: resources.restrict }
    }

    /// Checks the request of a user that lacks some right, and has its commands carry its rights.
    pub(super) fn check(
        &self,
        rights: &Rights,
        level: Level,
        request: &mut Request,
    ) -> Result<(), Denial> {
        match request {
            Request::Hello(_) | Request::GetStatus(_) => Ok(()),
            Request::Read(_) => demand(rights.cover_everything(Access::Read), "read the log"),
            Request::Query(query) => self.restrict(rights, &mut query.queries),
            Request::Submit(submit) => {
                demand(rights.access >= Access::Write, "write")?;
                if level < Level::PRIVATE_SESSIONS {
                    // A node that has yet to catch up may not know the level, so this can pass.
                    return Err((Refusal::NoLeader, TOO_EARLY.to_owned()));
                }
                let (operation, session) = (submit.label.operation, submit.label.session);
                // Any other id could be guessed, and holds the replies of another user.
                demand(operation == Operation::Open || session.is_private(), "use that session")?;
                match operation {
                    Operation::Open => Ok(()),
                    Operation::Append => demand(rights.keys.is_empty(), "append to the log"),
                    Operation::Execute => self.restrict(rights, &mut submit.requests),
                }
            }
            Request::ChangeMembers(_) => demand(rights.are_all(), "change the cluster"),
            // The copies that a backup is made of hold every key.
            _ => Err(denial("copy the cluster's data")),
        }
    }

    fn restrict(&self, rights: &Rights, commands: &mut Packed) -> Result<(), Denial> {
        let Some(restrict) = self.restrict else {
            return demand(
                rights.keys.is_empty(),
                "use a state machine that knows nothing of `keys`",
            );
        };
        // An envelope can be far larger than its command, so the limit is kept while they are made.
        let mut packer = Packer::default();
        for command in commands.iter() {
            packer.push(&restrict(&self.config, rights, command));
            if packer.size_bytes() > MAX_REQUEST_BYTES {
                return Err((Refusal::TooLarge, Refusal::TooLarge.to_string()));
            }
        }
        *commands = packer.finish();
        Ok(())
    }
}

/// The answer to a request that is denied.
pub(super) fn refuse(request: &Request, (refusal, reason): Denial) -> Response {
    let sequence = match request {
        Request::Submit(submit) => submit.label.sequence,
        Request::Query(query) => query.sequence,
        Request::Read(Read { id, .. })
        | Request::ChangeMembers(ChangeMembers { id, .. })
        | Request::FetchEntries(FetchEntries { id, .. })
        | Request::FetchBlob(FetchBlob { id, .. })
        | Request::FetchPage(FetchPage { id, .. }) => {
            return Failed { id: *id, reason, retry: false }.into();
        }
        _ => return Rejected { reason, retry: true }.into(),
    };
    Done { sequence, outcome: Outcome::Refused(refusal), replies: [reason].into_iter().collect() }
        .into()
}

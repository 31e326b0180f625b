//! A shard as its clients and services use it, without the types of its disk and state machine.

use htring_core::membership::Level;
use htring_core::types::{ClientId, Instance, NodeId, SessionId};
use htring_core::wire::batch::Operation;
use htring_core::wire::client::{Query, Request};
use htring_core::{Copies, StateMachine};
use htring_shard::Shard;
use htring_wal::DirectDisk;

/// Each method is that of [`Shard`].
pub(crate) trait Backend {
    fn has_room(&self) -> bool;
    fn level(&self) -> Level;
    fn handle_request(&self, client: ClientId, request: Request);
    fn client_gone(&self, client: ClientId);
}

/// What services use besides.
pub(crate) trait ServiceBackend {
    fn handle_local_query(&self, client: ClientId, query: Query);
    fn is_live(&self, node: NodeId) -> bool;
    fn delivered(&self) -> Instance;
    fn copies(&self, end: Option<Instance>) -> Copies;
}

impl<M: StateMachine> Backend for Shard<DirectDisk, M> {
    fn has_room(&self) -> bool {
        Shard::has_room(self)
    }

    fn level(&self) -> Level {
        Shard::level(self)
    }

    /// The core has no randomness, so the salt that makes a new session private is added here.
    fn handle_request(&self, client: ClientId, mut request: Request) {
        if let Request::Submit(submit) = &mut request
            && submit.label.operation == Operation::Open
        {
            let salt = getrandom::u64().expect("the kernel gives random bytes");
            submit.label.session = SessionId(salt.max(1));
        }
        Shard::handle_request(self, client, request);
    }

    fn client_gone(&self, client: ClientId) {
        Shard::client_gone(self, client);
    }
}

impl<M: StateMachine> ServiceBackend for Shard<DirectDisk, M> {
    fn handle_local_query(&self, client: ClientId, query: Query) {
        Shard::handle_local_query(self, client, query);
    }

    fn is_live(&self, node: NodeId) -> bool {
        Shard::is_live(self, node)
    }

    fn delivered(&self) -> Instance {
        Shard::delivered(self)
    }

    fn copies(&self, end: Option<Instance>) -> Copies {
        Shard::copies(self, end)
    }
}

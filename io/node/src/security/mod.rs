//! Who may connect to a node, and how that changes while it runs.
//!
//! All that a node has read from its credential files is one immutable [`Credentials`]. A reload
//! makes a new one, and puts it into the keyring only if all of it is good. Each port has a
//! [`Watch`], which looks at one atomic number to see whether that has happened.
//!
//! `htring-io` does not export this module. Its public part is for htring's own Redis port.

mod credentials;
mod incidents;
mod keyring;

use htring_config::{Config, Rights};

pub use credentials::Credentials;
pub(crate) use keyring::Keyring;
pub use keyring::Watch;

use crate::NodeBuilder;
use crate::service::{Connection, Listener, ShardHandle};

/// Turns a command or a query of a user with these rights into one that keeps to them.
pub type Restrict = fn(&Config, &Rights, &[u8]) -> Vec<u8>;

/// Has the state machine enforce the rights of native clients. Without this the node knows only
/// that a command writes and a query reads, and refuses both to a user with `keys`.
pub fn restrict_with(builder: NodeBuilder, restrict: Restrict) -> NodeBuilder {
    NodeBuilder { restrict: Some(restrict), ..builder }
}

/// The credentials of the node on which a service runs.
pub fn watch(shard: &ShardHandle) -> Watch {
    shard.keyring().watch()
}

/// Has a service's port follow `[tls]`. Where that is required, a plain client is sent `refusal`.
pub fn with_tls(listener: Listener, port: &'static str, refusal: &'static [u8]) -> Listener {
    listener.with_tls(port, refusal)
}

/// Waits until what TLS has taken from earlier writes has reached the socket.
pub async fn flush(connection: &Connection) -> std::io::Result<()> {
    connection.flush().await
}

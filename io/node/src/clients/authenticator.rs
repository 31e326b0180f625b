//! Who is let in.

use std::net::IpAddr;
use std::sync::Arc;

use htring_config::{DEFAULT_USER, User};
use htring_core::text::quoted;
use htring_core::types::NodeId;
use htring_core::wire::client::{Hello, Login, Opening, Welcome};

use crate::resources::ShardResources;
use crate::security::Watch;

pub(super) struct Authenticator {
    node: NodeId,
    name: String,
    shards: u32,
    shard: u32,
    pub(super) credentials: Watch,
}

impl Authenticator {
    pub(super) fn new(resources: &ShardResources) -> Self {
        Self {
            node: NodeId(resources.node.id()),
            name: resources.config.name().to_owned(),
            shards: resources.config.shards(),
            shard: resources.shard,
            credentials: resources.keyring.watch(),
        }
    }

    /// A client in this process has no address, and is no user: it may do all that the node may.
    pub(super) fn answer(
        &self,
        opening: Opening,
        from: Option<IpAddr>,
    ) -> Result<(Welcome, Option<Arc<User>>), String> {
        let login = match opening {
            Opening::Login(login) => login,
            Opening::Hello(Hello { name, shards, shard, password }) => {
                Login { name, shards, shard, user: DEFAULT_USER.to_owned(), password }
            }
        };
        // The password comes first, so that a stranger learns nothing about the cluster.
        let user = from.map(|from| self.log_in(&login, from)).transpose()?;
        let Self { node, name, shards, shard, .. } = self;
        let reason = if login.name != *name {
            format!("the cluster's name is {}, not {}", quoted(name), quoted(&login.name))
        } else if login.shards != *shards {
            format!("the cluster has shards = {shards}, not {}", login.shards)
        } else if login.shard != *shard {
            format!("this port serves shard {shard}, not {}", login.shard)
        } else {
            return Ok((Welcome { node: *node }, user));
        };
        Err(format!("{reason}; use the same cluster file as the nodes"))
    }

    fn log_in(
        &self,
        Login { user, password, .. }: &Login,
        from: IpAddr,
    ) -> Result<Arc<User>, &str> {
        self.credentials.log_in(("client", from), user.as_bytes(), password).ok_or(match &**user {
            _ if password.is_empty() => {
                "the cluster needs a password; set `password_file` in the cluster file"
            }
            DEFAULT_USER => "the password is wrong; use the same `password_file` as the nodes",
            _ => "the user or its password is wrong; use the same [[user]] as the nodes",
        })
    }
}

#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

pub use htring_client::{
    Client, ClientBuilder, ClusterStatus, Cursor, Error, NodeStatus, Pending, Record, Reply,
    Subscription,
};
pub use htring_config::{
    Access, Address, AddressError, ClientCerts, Config, ConfigBuilder, ConfigError, NodeConfig,
    NodeConfigBuilder, Password, RedisMode, Role, TlsMode, Transport, UserConfigBuilder,
};
pub use htring_core::types::MAX_REQUEST_BYTES;
pub use htring_core::wire::status::{ShardState, ShardStatus};
pub use htring_core::{Gauges, RestoreError, Snapshot, StateMachine, Time, Wakes};
#[cfg(feature = "node")]
pub use htring_node::{Node, NodeBuilder, NodeError, service};
pub use htring_wal::{SyncMode, spawn_unpinned};

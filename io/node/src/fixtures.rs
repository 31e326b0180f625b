//! Real sockets on loopback and a clock that the test moves, for the parts of the driver.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::{Duration, Instant};

use htring_config::Config;
use htring_net::poller::{Notifier, Poller};

use crate::resources::ShardResources;
use crate::security::Keyring;
use crate::turn::Turn;

/// A cluster file for nodes on loopback addresses that no other test has. `top` is its start.
pub(super) fn cluster_file(top: &str, nodes: u8) -> String {
    let [a, b, ..] = getrandom::u32().unwrap().to_le_bytes();
    let node = |id| {
        let ip = Ipv4Addr::new(127, a | 0x80, b, id);
        format!("[[node]]\nid = {id}\npeer = '{ip}:7100'\nclient = '{ip}:7200'\n")
    };
    format!("{top}\n{}", (1..=nodes).map(node).collect::<String>())
}

/// Shard 0 of node `id`, whose file may name `one.key`, `two.key` and `clients.pw`.
pub(super) fn resources(file: &str, id: u32) -> (ShardResources, Poller, Turn) {
    let dir = tempfile::tempdir().unwrap();
    for (name, bytes) in
        [("one.key", &[1; 32][..]), ("two.key", &[2; 32]), ("clients.pw", b"sesame")]
    {
        std::fs::write(dir.path().join(name), bytes).unwrap();
    }
    let config = Config::parse(file, dir.path()).unwrap();
    let security = (&Keyring::load(&config, id).unwrap(), None);
    let mut all_resources =
        ShardResources::bind_all(&config, config.node(id).unwrap(), Path::new("unused"), security)
            .unwrap();
    let poller = Poller::new(&Notifier::new().unwrap()).unwrap();
    let turn = Turn::new(poller.registry(), Vec::new());
    (all_resources.remove(0), poller, turn)
}

#[track_caller]
pub(super) fn repeat_until(mut step: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !step() {
        assert!(Instant::now() < deadline, "the condition never came to hold");
        std::thread::yield_now();
    }
}

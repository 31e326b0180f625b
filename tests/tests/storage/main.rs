//! The storage commands and the format on disk, with real processes.

mod backup;
mod cursors;
mod format;
mod streams;

use htring_tests::harness::Cluster;
use htring_tests::resp::Connection;

/// The reply to a command on the first node's Redis port.
fn redis(cluster: &Cluster, command: &str) -> String {
    let address = cluster.config().nodes()[0].redis().unwrap().resolve().unwrap();
    let reply = cluster.wait_for(command, || {
        let reply = Connection::open(address).ok()?.call(command);
        (!reply.is_error("CLUSTERDOWN") && !reply.is_error("UNKNOWN")).then_some(reply)
    });
    match reply {
        htring_tests::resp::Value::Line(line) => line,
        value => String::from_utf8_lossy(value.bytes()).into_owned(),
    }
}

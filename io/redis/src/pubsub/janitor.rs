//! Ends the subscriptions of ports that have gone, so that PUBLISH stops counting them.
//!
//! Each shard's thread does this for its own shard. It writes only when there is such a port.

use std::cell::RefCell;
use std::iter;
use std::time::{Duration, Instant};

use htring_io::service::ShardHandle;
use htring_kv::{Answer, HEADER_BYTES, Op, Overview, PortId};

use crate::batch::{self, Target};
use crate::port::Settings;

const PERIOD: Duration = Duration::from_secs(1);
/// A node that is away for less, and whose process lives, keeps its subscribers.
const GRACE: Duration = Duration::from_secs(5);

/// It also keeps `event_classes` up to date, which CONFIG GET must be able to give without a quorum.
pub(crate) async fn tend(
    handle: &ShardHandle,
    settings: &Settings,
    event_classes: &RefCell<String>,
) {
    let (shard, mut away) = (handle.shard(), Vec::<(PortId, Instant)>::new());
    let request = |op, args: &[&[u8]]| {
        let mut request = batch::request(op, args.iter().copied());
        request[..HEADER_BYTES].copy_from_slice(&settings.header(
            handle,
            Target::of(shard),
            1 << 16,
        ));
        request
    };
    loop {
        handle.sleep(PERIOD).await;
        if handle.leader(shard).is_none() {
            continue;
        }
        let Ok(reply) = handle.query_local(shard, &request(Op::Overview, &[])).await else {
            continue;
        };
        let Some(overview) = Answer::parse(&reply).and_then(|it| Overview::parse(it.replies))
        else {
            continue;
        };
        event_classes.replace(overview.event_classes);
        // Only the leader judges others, or a bad link between two followers would have each end
        // the other's. It never hears from a node that does not follow this shard.
        let is_away = |port: &&PortId| {
            let follows = handle.config().node(port.node).is_none_or(|node| node.follows(shard));
            handle.leader(shard) == Some(handle.node()) && follows && !handle.is_up(port.node)
        };
        let since = |port: &PortId| {
            away.iter().find(|it| it.0 == *port).map_or_else(Instant::now, |it| it.1)
        };
        away = overview.ports.iter().filter(is_away).map(|port| (*port, since(port))).collect();
        let gone = away.iter().filter(|(_, since)| since.elapsed() >= GRACE).map(|(port, _)| port);
        let is_former =
            |port: &&PortId| port.node == handle.node() && port.incarnation != settings.incarnation;
        for port in iter::chain(gone, overview.ports.iter().filter(is_former)) {
            _ = handle.execute(shard, &request(Op::DropPort, &[&port.to_bytes()])).await;
        }
    }
}

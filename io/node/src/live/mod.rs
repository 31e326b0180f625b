//! The live page, and the JSON that it draws.
//!
//! All of it is what this node knows by itself and from its peers' heartbeats. So the page needs no
//! credentials, and works when the other nodes do not. It never holds a key or a value.

mod history;
mod members;
mod problems;

use serde_json::json;

use crate::counters::Sample;
pub(crate) use history::History;

pub(crate) const HTML: &str = include_str!("page.html");
pub(crate) const STYLE: &str = include_str!("page.css");
pub(crate) const SCRIPT: &str = include_str!("page.js");

/// `page.js` describes the fields. They serve only that script, and may change with it.
pub(crate) fn json(samples: &[Sample], history: &History) -> String {
    let shard = |sample: &Sample| {
        json!({
            "shard": sample.status.shard,
            "leader": sample.status.leader.filter(|_| !sample.stuck),
            "preferred_leader": sample.status.preferred_leader,
            "ring": sample.status.ring,
            "members": members::of(sample),
        })
    };
    let known = samples.iter().find(|sample| sample.config.is_some());
    let config = known.and_then(|sample| sample.config.as_deref());
    let pages = config
        .iter()
        .flat_map(|config| config.nodes())
        .filter_map(|node| Some(json!({"id": node.id(), "address": node.http()?.to_string()})));
    let live = json!({
        "name": config.map_or("", |config| config.name()),
        "node": known.map(|sample| sample.node),
        "version": env!("CARGO_PKG_VERSION"),
        "has_redis": samples.iter().any(|sample| sample.redis.is_some()),
        "pages": pages.collect::<Vec<_>>(),
        "problems": problems::of(samples),
        "shards": samples.iter().map(shard).collect::<Vec<_>>(),
        "history": history.points(),
    });
    live.to_string()
}

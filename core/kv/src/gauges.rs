//! The store's figures for `/metrics`.

use htring_core::Gauges;

use crate::store::{DATABASES, Store, View};
use crate::types::Stream;
use crate::types::stream::Id;

/// Each is a few series in Prometheus, on every replica.
const MAX_GROUPS: usize = 100;

pub(crate) fn tell(store: &Store, gauges: &mut Gauges) {
    let view = |database| View { database, ..store.view() };
    let keys = (0..DATABASES).map(|database| view(database).totals().keys).sum();
    gauges.set("redis_keys", "Keys in all databases", &[], keys);
    gauges.set("redis_memory_bytes", "What counts against max_memory", &[], store.counted_bytes());
    tell_groups(store, gauges);
}

/// It reads nothing from disk, and passes by the streams without groups, however many they are.
fn tell_groups(store: &Store, gauges: &mut Gauges) {
    let streams = store.streams().flat_map(|(database, streams)| {
        let view = View { database, ..store.view() };
        // A stream that has expired is listed until it is reaped.
        let found = move |key| Some((database, key, view.collection::<Stream>(key).ok()??));
        streams.keys().take(MAX_GROUPS).filter_map(found).take_while(|it| it.2.groups.len() > 0)
    });
    let groups = streams.flat_map(|it| it.2.groups.iter().map(move |group| (it, group)));
    for ((database, key, stream), (name, group)) in groups.take(MAX_GROUPS) {
        let database = database.to_string();
        let labels = [("database", database.as_bytes()), ("stream", key), ("group", name)];
        let counted = stream.lag(group).and_then(|lag| u64::try_from(lag).ok());
        let lag = counted.unwrap_or_else(|| stream.count_after(group.last_delivered) as u64);
        gauges.set("stream_group_lag", "Entries that the group has yet to be given", &labels, lag);
        let pending = group.pending_from(Id::ZERO).len() as u64;
        gauges.set(
            "stream_group_pending",
            "Entries given out and not acknowledged",
            &labels,
            pending,
        );
    }
}

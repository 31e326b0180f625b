//! The store's figures for `/metrics`.

use htring_core::Gauges;

use crate::store::{DATABASES, Store, View};

pub(crate) fn tell(store: &Store, gauges: &mut Gauges) {
    let view = |database| View { database, ..store.view() };
    let keys = (0..DATABASES).map(|database| view(database).totals().keys).sum();
    gauges.set("redis_keys", "Keys in all databases", &[], keys);
    gauges.set("redis_memory_bytes", "What counts against max_memory", &[], store.counted_bytes());
}

//! PFADD, PFCOUNT and PFMERGE.

use super::bitmaps::check_growth;
use super::{Args, Done, Fault, Out};
use crate::events::Class;
use crate::meter::VISIT;
use crate::sketch::{self, DENSE_BYTES, NO_COUNT, Sketch};
use crate::store::{Expiry, Store, View};

/// A pass over all registers.
const PASS: usize = 4 * DENSE_BYTES;

async fn union(view: View<'_>, keys: &[&[u8]]) -> Result<Sketch, Fault> {
    let mut union = Sketch::default();
    for key in keys {
        view.string(key)?.map(|string| union.merge(string)).transpose()?;
        view.meter().pace(PASS).await;
    }
    Ok(union)
}

fn put(store: &mut Store, key: &[u8], sketch: &Sketch) -> Done {
    let string = sketch.encode();
    check_growth(store, key, store.view().string(key)?, string.len())?;
    store.set(key, &string, Expiry::Keep);
    store.notify(Class::STRING, "pfadd", key);
    Ok(())
}

pub(super) async fn pfcount(view: View<'_>, keys: Args<'_>, out: &mut Out<'_>) -> Done {
    out.integer(union(view, &keys).await?.count().min(i64::MAX as u64));
    Ok(())
}

pub(super) async fn pfmerge(store: &mut Store, keys: Args<'_>, out: &mut Out<'_>) -> Done {
    let union = union(store.view(), &keys).await?;
    put(store, keys[0], &union)?;
    out.ok();
    Ok(())
}

pub(super) async fn pfadd(store: &mut Store, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let (key, elements) = (args[0], &args[1..]);
    let old = store.view().string(key)?;
    let mut changed = old.is_none();
    if old.map(sketch::is_dense).transpose()? == Some(true) {
        changed = add_in_place(store, key, elements).await;
    } else {
        let mut sketch = union(store.view(), &[key]).await?;
        for element in elements {
            changed |= sketch.raise(sketch::place(element));
            store.meter.pace(VISIT + element.len()).await;
        }
        if changed {
            put(store, key, &sketch)?;
        }
    }
    out.flag(changed);
    Ok(())
}

/// Returns whether the dense sketch at `key` has changed.
async fn add_in_place(store: &mut Store, key: &[u8], elements: &[&[u8]]) -> bool {
    let mut changed = false;
    for element in elements {
        let string = store.view().get(key).expect("it has been found").value();
        if let Some((offset, bytes)) = sketch::raise_dense(string, sketch::place(element)) {
            if string[NO_COUNT.0] != NO_COUNT.1 {
                store.write_at(key, NO_COUNT.0, &[NO_COUNT.1]);
            }
            store.write_at(key, offset, &bytes);
            changed = true;
        }
        store.meter.pace(element.len()).await;
    }
    if changed {
        store.notify(Class::STRING, "pfadd", key);
    }
    changed
}

//! What each command does. Replies and errors are Redis's, and checks come in its order.
//!
//! Each command is one row of the [`table`] and one function. If the function fails, it has changed
//! nothing. So one that takes data out of the store writes its reply first, and changes the store
//! once that is [known to fit](Out::confirm). One that loops pauses whenever the store's meter says
//! so. Nothing else runs meanwhile, so it is atomic all the same.

mod arguments;
mod bitfield;
mod bitmaps;
mod blocking;
mod bounds;
mod condition;
mod context;
mod counters;
mod expiry;
mod hashes;
mod hyperloglog;
mod inspect;
mod internal;
mod keys;
mod lcs;
mod lists;
mod pubsub;
mod sample;
mod scan;
mod scripting;
mod sets;
mod sort;
mod sorted_sets;
mod spec;
mod streams;
mod strings;
mod table;

use htring_resp::SYNTAX;

pub use self::blocking::{Availability, Line, Wait};
use self::context::framed_bytes;
pub(crate) use self::context::{Access, Args, Done, Fault, Out, STRING_FRAME_BYTES};
pub use self::internal::Usage;
pub use self::pubsub::{Overview, subscription_head};
pub use self::scan::{CURSOR_SHARD_BITS, MAX_PATTERN_BYTES, cursor};
pub(crate) use self::scripting::is_loaded;
pub(crate) use self::spec::Lengthens;
pub use self::spec::{Effect, Group, Keys, Names, Spec};
pub use self::streams::groups::MAX_NAME_BYTES;
pub(crate) use self::strings::plain_set;
pub use self::table::Op;
use crate::store::{Expiry, Store};
use crate::types::Kind;

pub(crate) const OUT_OF_MEMORY: &str = "OOM command not allowed when used memory > 'maxmemory'.";
/// How far a transaction or a script that has begun may pass the memory limit. To stop it half-way
/// would do more harm.
pub(crate) const OVERDRAFT_BYTES: u64 = 64 << 20;
const NO_SUCH_KEY: &str = "ERR no such key";
const MAX_VALUE_BYTES: usize = htring_core::types::MAX_REQUEST_BYTES;

/// Runs a command whose memory has been checked. If it fails, it leaves no reply.
pub(crate) async fn run(access: &mut Access<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    let changes = access.changes();
    out.start = out.bytes.len();
    let mut result = table::dispatch(access, args, out).await;
    // The first release's commands ask for room beforehand, and must decide as it does.
    if result.is_ok() && !args.op.is_in_first_release() && access.changes() == changes {
        result = out.confirm();
    }
    if result.is_err() {
        let start = out.start;
        out.bytes.truncate(start);
    }
    if let Access::Write(store) = access
        && store.has_events()
    {
        Box::pin(store.publish_events()).await;
    }
    result
}

/// HDEL and its kin. `remove` says whether a member was there, at the price of `work`.
async fn remove_members<T: Kind>(
    store: &mut Store,
    args: Args<'_>,
    (remove, work): (impl Fn(&mut T, &[u8]) -> bool, usize),
    out: &mut Out<'_>,
) -> Done {
    let (mut collection, mut removed) = (store.edit::<T>(args[0])?, 0);
    for member in &args[1..] {
        removed += usize::from(remove(&mut collection, member));
        collection.pace(work).await;
    }
    if removed > 0 {
        collection.written(args.op.spec().name);
    }
    out.integer(removed);
    Ok(())
}

/// Gives `key` the result of a command such as SINTERSTORE. An empty one removes the key.
fn store_result<T: Kind>(store: &mut Store, key: &[u8], result: T, event: &'static str) -> Done {
    if result.is_empty() {
        store.delete(key);
        return Ok(());
    }
    let result = result.into_collection();
    context::check_room(store, bounds::entry(key, 0) + result.counted_bytes())?;
    store.put(key, result.into(), Expiry::NEVER);
    store.notify(T::EVENTS, event, key);
    Ok(())
}

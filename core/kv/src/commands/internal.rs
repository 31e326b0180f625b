//! Commands that only the port sends.

use super::arguments::{database_of, integer_arg};
use super::{Access, Args, Done, Out};
use crate::store::{DATABASES, View};

/// Answers with its argument, so that a reply which the port made keeps its place among the others.
pub(super) async fn literal(_: View<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    out.make_room(args[0].len())?;
    out.raw(args[0]);
    Ok(())
}

/// What shards hold, for INFO.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// What counts against the memory limit.
    pub bytes: u64,
    /// How many scripts the shard with the most has.
    pub scripts: u64,
    /// How many keys each database has, and how many of them have an expiry time.
    pub databases: [[u64; 2]; DATABASES],
}

impl Usage {
    /// Adds a shard's answer to [`Op::Stats`](super::Op::Stats).
    pub fn add(&mut self, answer: &[u8]) {
        let mut numbers = answer.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes));
        let mut next = || numbers.next().unwrap_or(0);
        for (number, database) in self.databases.iter_mut().enumerate() {
            database.iter_mut().for_each(|count| *count += next());
            if number == 0 {
                (self.bytes, self.scripts) = (self.bytes + next(), self.scripts.max(next()));
            }
        }
    }
}

/// A [`Usage`] as 8-byte numbers. The first release gives the first three.
pub(super) async fn stats(view: View<'_>, _: Args<'_>, out: &mut Out<'_>) -> Done {
    let store = view.store;
    let counts = (0..DATABASES).map(|database| View { database, ..view }.totals());
    let mut numbers: Vec<_> = counts.flat_map(|totals| [totals.keys, totals.expiring]).collect();
    numbers.splice(2..2, [store.counted_bytes(), store.scripts.len() as u64]);
    numbers.truncate(if store.knows_all_commands { usize::MAX } else { 3 });
    numbers.iter().for_each(|number| out.raw(&number.to_le_bytes()));
    Ok(())
}

/// Holds until the end of its transaction or script.
pub(super) async fn select(access: &mut Access<'_>, args: Args<'_>, out: &mut Out<'_>) -> Done {
    access.select(database_of(integer_arg(args[0])?)?);
    out.ok();
    Ok(())
}

/// An 8-byte stamp for each key that a client wants to watch.
pub(super) async fn stamp(view: View<'_>, keys: Args<'_>, out: &mut Out<'_>) -> Done {
    out.make_room(keys.len() * size_of::<u64>())?;
    for key in keys.all {
        out.raw(&view.stamp(key).to_le_bytes());
        view.meter().pace(0).await;
    }
    Ok(())
}

/// A transaction holds encoded commands, then each watched key and its stamp. It writes if one of
/// its commands does. The `transaction` module runs it, so this is only reached inside another.
pub(super) async fn nested(_: View<'_>, _: Args<'_>, _: &mut Out<'_>) -> Done {
    Err("ERR transactions can not be nested".into())
}

//! Brings what the next commands will read into the processor's cache.
//!
//! A lookup is a chain of cache misses. Here the chains of many commands take each step together, so
//! that their misses overlap. Nothing that can be observed changes.

use crate::store::View;
use crate::tree::{self, Tree};
use crate::trie::WARM_KEYS;
use crate::types::Collection;
use crate::{Commands, Keys, Op};

/// A command with more arguments ends the look ahead.
const MAX_ARGS: usize = 64;

pub(crate) fn warm(view: View, commands: Commands) {
    let (mut keys, mut count, mut has_members) = ([&[][..]; WARM_KEYS], 0, false);
    let mut ahead = commands.clone();
    for _ in 0..WARM_KEYS {
        let Some((op, first)) = ahead.skip(MAX_ARGS) else { break };
        if matches!(
            op.spec().keys,
            Keys::First | Keys::FirstTwo | Keys::All | Keys::Pairs | Keys::CountedLater
        ) {
            keys[count] = first;
            count += 1;
            has_members |= member_at(op).is_some();
        }
    }
    if count > 1
        && let Some(database) = view.store.databases.get(view.database)
    {
        let mut hashes = [0; WARM_KEYS];
        let hash = |(hash, key): (&mut u64, &&[u8])| *hash = view.store.hash(key);
        hashes.iter_mut().zip(&keys[..count]).for_each(hash);
        database.trie.warm(&hashes[..count]);
        if has_members {
            warm_members(view, commands, ahead.unread_bytes());
        }
    }
}

/// Which argument of the plain form of a command names a member.
fn member_at(op: Op) -> Option<usize> {
    match op {
        Op::Hset | Op::Hget | Op::Hdel | Op::Hincrby => Some(1),
        Op::Sadd | Op::Sismember | Op::Srem | Op::Zscore | Op::Zrem => Some(1),
        Op::Zadd | Op::Zincrby => Some(2),
        _ => None,
    }
}

/// For the commands until `end_bytes` are left, whose keys are warm.
#[inline(never)]
fn warm_members(view: View, mut commands: Commands, end_bytes: usize) {
    let (mut args, mut ways, mut scored) = (Vec::new(), Vec::<(&Tree, u64)>::new(), Vec::new());
    let trie = &view.store.databases[view.database].trie;
    let mut last: Option<(&[u8], Option<&Collection>)> = None;
    while commands.unread_bytes() > end_bytes
        && let Some(op) = commands.next(&mut args)
    {
        let Some(member) = member_at(op).map(|at| args[at]) else { continue };
        let find = || Some(&**trie.get(view.store.hash(args[0]), args[0])?.collection()?);
        let collection = last.filter(|it| it.0 == args[0]).map_or_else(find, |it| it.1);
        last = Some((args[0], collection));
        match collection {
            Some(Collection::Hash(hash)) => ways.extend(hash.way_to(member)),
            Some(Collection::Set(set)) => ways.extend(set.way_to(member)),
            Some(Collection::SortedSet(set)) => {
                let Some(way) = set.way_to(member) else { continue };
                ways.push(way);
                scored.extend((op != Op::Zscore).then_some((set, way.1, member)));
                let score = htring_resp::double(args[1]).filter(|_| op == Op::Zadd);
                ways.extend(score.and_then(|score| set.way_to_score(score)));
            }
            _ => {}
        }
    }
    tree::warm(&ways);
    // Only the index tells where a member's old score is.
    ways.clear();
    ways.extend(scored.into_iter().filter_map(|(set, hash, it)| set.way_to_score_of(hash, it)));
    tree::warm(&ways);
}

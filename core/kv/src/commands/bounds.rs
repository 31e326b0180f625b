//! The bounds that rows of the table name.
//!
//! Nothing can be undone, so a command's memory is checked before it runs, and so is the reply of a
//! whole transaction. Replicas must refuse the same requests: a released bound never changes.

use htring_resp::integer;

use super::MAX_VALUE_BYTES;
use super::spec::{Lengthens, ReplyBound};
use crate::answer::MAX_REPLY_BYTES;
use crate::entry::OVERHEAD_BYTES;
use crate::float::MAX_TEXT_BYTES;
use crate::tree;
use crate::types::COLLECTION_OVERHEAD_BYTES;
use crate::types::stream::GROUP_OVERHEAD_BYTES;

pub(super) fn entry(key: &[u8], value_bytes: usize) -> u64 {
    OVERHEAD_BYTES + (key.len() + value_bytes) as u64
}

/// The key, with the argument at `VALUE` as its value.
pub(super) fn key_with<const VALUE: usize>(args: &[&[u8]]) -> u64 {
    entry(args[0], args[VALUE].len())
}

pub(super) fn key_pairs(args: &[&[u8]]) -> u64 {
    args.as_chunks().0.iter().map(|[key, value]| entry(key, value.len())).sum()
}

pub(super) fn key_to_offset(args: &[&[u8]]) -> u64 {
    // An offset out of range has an error of its own.
    let offset = integer(args[1]).and_then(|offset| usize::try_from(offset).ok());
    entry(args[0], offset.filter(|&n| n <= MAX_VALUE_BYTES).unwrap_or(0) + args[2].len())
}

pub(super) fn integer_key(args: &[&[u8]]) -> u64 {
    entry(args[0], 20)
}

pub(super) fn float_key(args: &[&[u8]]) -> u64 {
    entry(args[0], MAX_TEXT_BYTES)
}

pub(super) fn longer_name(args: &[&[u8]]) -> u64 {
    args[1].len().saturating_sub(args[0].len()) as u64
}

/// A new collection, with a record for each later argument and room for its id or its length.
pub(super) fn members(args: &[&[u8]]) -> u64 {
    let bytes = args[1..].iter().map(|arg| arg.len() as u64 + 8).sum();
    entry(args[0], 0) + COLLECTION_OVERHEAD_BYTES + tree::counted_bytes(args.len() - 1, bytes)
}

/// STREAM.RETENTION is a way to free memory, unless it may make its stream.
pub(super) fn new_stream(args: &[&[u8]]) -> u64 {
    let may_make = args[1..].iter().any(|word| word.eq_ignore_ascii_case(b"mkstream"));
    if may_make { members(args) } else { 0 }
}

/// A sorted set's index holds each member again.
pub(super) fn scored_members(args: &[&[u8]]) -> u64 {
    2 * members(args)
}

pub(super) fn float_member(args: &[&[u8]]) -> u64 {
    members(args) + MAX_TEXT_BYTES as u64
}

/// The element leaves another key, but may get a collection of its own.
pub(super) fn second_key(args: &[&[u8]]) -> u64 {
    entry(args[1], 0) + COLLECTION_OVERHEAD_BYTES
}

pub(super) fn group_or_consumer(args: &[&[u8]]) -> u64 {
    let creates = args[0].get(..6).is_some_and(|word| word.eq_ignore_ascii_case(b"create"));
    if creates && args.len() > 1 { members(&args[1..]) + GROUP_OVERHEAD_BYTES } else { 0 }
}

fn values(values: usize) -> ReplyBound {
    ReplyBound { values, bytes: 0 }
}

fn bytes(bytes: usize) -> ReplyBound {
    ReplyBound { values: 0, bytes }
}

pub(super) fn a_value(_: &[&[u8]]) -> ReplyBound {
    values(1)
}

pub(super) fn a_value_each(args: &[&[u8]]) -> ReplyBound {
    values(args.len())
}

pub(super) fn a_value_if_asked(args: &[&[u8]]) -> ReplyBound {
    values(args[2..].iter().any(|arg| arg.eq_ignore_ascii_case(b"get")).into())
}

pub(super) fn the_argument(args: &[&[u8]]) -> ReplyBound {
    bytes(args[0].len())
}

pub(super) fn a_float(_: &[&[u8]]) -> ReplyBound {
    bytes(MAX_TEXT_BYTES)
}

/// An error that quotes an option which the command does not know.
pub(super) fn an_option(args: &[&[u8]]) -> ReplyBound {
    bytes(if args.len() > 2 { 512 } else { 0 })
}

pub(super) fn any_length(_: &[&[u8]]) -> ReplyBound {
    bytes(MAX_REPLY_BYTES)
}

pub(super) fn by_suffix(args: &[&[u8]]) -> Lengthens {
    Lengthens::By(args[1].len())
}

pub(super) fn to_float(_: &[&[u8]]) -> Lengthens {
    Lengthens::To(MAX_TEXT_BYTES)
}

pub(super) fn to_offset(args: &[&[u8]]) -> Lengthens {
    let offset = integer(args[1]).and_then(|n| u32::try_from(n).ok()).unwrap_or(0);
    Lengthens::To(offset as usize + args[2].len())
}

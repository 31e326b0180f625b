//! A stream's groups, with sums that every write needs and so must not work out again.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use super::Group;
use crate::digest;

const FOUND: &str = "the group has been found";

#[derive(Clone, Default)]
pub(crate) struct Groups {
    by_name: BTreeMap<Box<[u8]>, Group>,
    sums: Sums,
}

#[derive(Clone, Default)]
struct Sums {
    counted_bytes: u64,
    digest: u64,
}

impl Sums {
    /// `sign` is 1 or -1.
    fn add(&mut self, sign: i64, name: &[u8], group: &Group) {
        let add =
            |sum: &mut u64, part: u64| *sum = sum.wrapping_add(part.wrapping_mul(sign as u64));
        add(&mut self.counted_bytes, name.len() as u64 + group.counted_bytes());
        add(&mut self.digest, digest::of_words([digest::of_value(name), group.digest()]));
    }
}

impl Groups {
    pub(crate) fn len(&self) -> usize {
        self.by_name.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], &Group)> {
        self.by_name.iter().map(|(name, group)| (&name[..], group))
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<&Group> {
        self.by_name.get(name)
    }

    /// One that exists.
    pub(crate) fn found(&self, name: &[u8]) -> &Group {
        self.get(name).expect(FOUND)
    }

    /// One that exists.
    pub(crate) fn edit<'a>(&'a mut self, name: &'a [u8]) -> GroupMut<'a> {
        let group = self.by_name.get_mut(name).expect(FOUND);
        self.sums.add(-1, name, group);
        GroupMut { name, group, sums: &mut self.sums }
    }

    /// The name must be new.
    pub(crate) fn insert(&mut self, name: &[u8], group: Group) {
        self.sums.add(1, name, &group);
        assert!(self.by_name.insert(name.into(), group).is_none());
    }

    pub(crate) fn remove(&mut self, name: &[u8]) {
        self.sums.add(-1, name, &self.by_name.remove(name).expect(FOUND));
    }

    pub(super) fn counted_bytes(&self) -> u64 {
        self.sums.counted_bytes
    }

    pub(super) fn digest(&self) -> u64 {
        self.sums.digest
    }
}

/// A group that is counted again when this is dropped.
pub(crate) struct GroupMut<'a> {
    name: &'a [u8],
    group: &'a mut Group,
    sums: &'a mut Sums,
}

impl Deref for GroupMut<'_> {
    type Target = Group;

    fn deref(&self) -> &Group {
        self.group
    }
}

impl DerefMut for GroupMut<'_> {
    fn deref_mut(&mut self) -> &mut Group {
        self.group
    }
}

impl Drop for GroupMut<'_> {
    fn drop(&mut self) {
        self.sums.add(1, self.name, self.group);
    }
}

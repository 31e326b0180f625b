//! The order of the clients that are blocked on each key.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use htring_kv::Line;

use crate::profile::Profile;

/// A database, a key, and what is wanted of it.
pub(super) type LineName = (u8, Box<[u8]>, Line);

struct Waiter {
    profile: Rc<Profile>,
    /// Its command is on its way through the log. It keeps its place in case that finds nothing.
    is_taking: bool,
}

#[derive(Default)]
pub(super) struct Lines(RefCell<HashMap<LineName, VecDeque<Waiter>>>);

impl Lines {
    pub(super) fn count(&self) -> usize {
        self.0.borrow().len()
    }

    /// Puts a client at the end of each of these lines.
    pub(super) fn join<'a>(&'a self, profile: &Rc<Profile>, names: Vec<LineName>) -> Place<'a> {
        let mut lines = self.0.borrow_mut();
        for name in &names {
            let line = lines.entry(name.clone()).or_default();
            if line.back().is_none_or(|last| last.profile.id != profile.id) {
                line.push_back(Waiter { profile: profile.clone(), is_taking: false });
            }
        }
        Place { lines: self, id: profile.id, names }
    }
}

/// A client's place in the lines of its keys.
pub(super) struct Place<'a> {
    lines: &'a Lines,
    id: u64,
    names: Vec<LineName>,
}

fn first_idle(line: &VecDeque<Waiter>) -> Option<&Profile> {
    line.iter().find(|waiter| !waiter.is_taking).map(|waiter| &*waiter.profile)
}

impl Place<'_> {
    /// Whether its key at `at` has something for it, when it has enough for `takers`.
    pub(super) fn is_served(&self, at: usize, takers: u64) -> bool {
        let Some(name) = self.names.get(at) else { return takers > 0 };
        self.lines.0.borrow()[name].iter().take(takers as usize).any(|it| it.profile.id == self.id)
    }

    /// Whether it is the one that watches its key at `at`. Those behind it sleep until it rings.
    pub(super) fn watches(&self, at: usize) -> bool {
        let Some(name) = self.names.get(at) else { return true };
        first_idle(&self.lines.0.borrow()[name]).is_some_and(|first| first.id == self.id)
    }

    pub(super) fn set_taking(&self, is_taking: bool) {
        self.change(|line, at| line[at].is_taking = is_taking);
    }

    fn change(&self, change: impl Fn(&mut VecDeque<Waiter>, usize)) {
        let mut lines = self.lines.0.borrow_mut();
        for name in &self.names {
            let Some(line) = lines.get_mut(name) else { continue };
            if let Some(at) = line.iter().position(|waiter| waiter.profile.id == self.id) {
                change(line, at);
            }
            if let Some(next) = first_idle(line).filter(|next| next.id != self.id) {
                next.bell.notify_one();
            } else if line.is_empty() {
                lines.remove(name);
            }
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.change(|line, at| drop(line.remove(at)));
    }
}

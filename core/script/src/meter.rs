//! The limits on a script, and the count of its work.
//!
//! The unit is the store's: about half a nanosecond. The prices decide where a script runs out of
//! budget, so replicas must agree on them, as they must on the meaning of a command.

use std::cell::Cell;

use mlua::Lua;

/// The work between pauses, about a millisecond.
pub(crate) const SLICE: u64 = 1 << 21;
/// The work of a whole script, about a second.
pub(crate) const BUDGET: u64 = 1 << 31;

/// Luau interrupts at each call, each return and each round of a loop.
pub(crate) const INTERRUPT: u64 = 100;
/// Running one token's worth of code, in a block that is long enough to be counted.
pub(crate) const TOKEN: u64 = 4;
/// Copying a byte into a new string, and hashing it.
pub(crate) const BYTE: u64 = 2;
/// Examining a byte, as a parser or a pattern does.
pub(crate) const SCAN: u64 = 8;
/// Passing a value between Lua and Rust.
pub(crate) const VALUE: u64 = 250;
/// Writing a number that is not an integer.
pub(crate) const FLOAT: u64 = 1000;
/// Raising an error, which unwinds the native stack.
pub(crate) const ERROR: u64 = 30_000;

/// The heap of a fresh interpreter.
pub(crate) const MAX_HEAP_BYTES: usize = 128 << 20;
/// A string or a command that is built in Rust, outside that heap.
pub(crate) const MAX_BUFFER_BYTES: usize = 64 << 20;
/// The nesting of a reply, of JSON, of MessagePack and of a pattern.
pub(crate) const MAX_DEPTH: usize = 1000;
/// The results of one library function, as in Lua 5.1.
pub(crate) const MAX_RESULTS: usize = 8000;

/// Whether an interpreter has a past.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Warm,
    Fresh,
}

impl Tier {
    /// Past this a warm interpreter gives up, and a fresh one first collects. The gap is wider than
    /// any difference in how the two lay out the same objects.
    fn heap_mark_bytes(self) -> usize {
        match self {
            Tier::Warm => 12 << 20,
            Tier::Fresh => 32 << 20,
        }
    }

    /// Past this an allocation fails. What succeeds warm has room to succeed fresh.
    pub(crate) fn heap_limit_bytes(self) -> usize {
        match self {
            Tier::Warm => MAX_HEAP_BYTES / 2,
            Tier::Fresh => MAX_HEAP_BYTES,
        }
    }
}

/// Why a script cannot go on. Every later interrupt fails too, so `pcall` is no way around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Halt {
    Budget,
    Memory,
    /// There was no room on the stack even to handle an error or to pause.
    Stack,
    /// The run was dropped.
    Abandoned,
}

#[derive(Default)]
pub(crate) struct Meter {
    spent: Cell<u64>,
    slice_start: Cell<u64>,
    heap_mark_bytes: Cell<usize>,
    halt: Cell<Option<Halt>>,
    is_counting: Cell<bool>,
}

impl Meter {
    pub(crate) fn start(&self, tier: Tier) {
        self.spent.set(0);
        self.slice_start.set(0);
        self.heap_mark_bytes.set(tier.heap_mark_bytes());
        self.halt.set(None);
    }

    /// Counts `work`, and tells whether a checkpoint is due.
    pub(crate) fn add(&self, lua: &Lua, work: u64) -> bool {
        if !self.is_counting.get() {
            return false;
        }
        self.spent.set(self.spent.get().saturating_add(work));
        self.slice_work() >= SLICE || self.halted().is_some() || self.is_past_heap_mark(lua)
    }

    /// Turns counting on or off during `action`. Work that depends on the interpreter's past, such
    /// as loading, must not count.
    pub(crate) fn counting<T>(&self, is_counting: bool, action: impl FnOnce() -> T) -> T {
        let before = self.is_counting.replace(is_counting);
        let result = action();
        self.is_counting.set(before);
        result
    }

    pub(crate) fn is_over_budget(&self) -> bool {
        self.spent.get() >= BUDGET
    }

    pub(crate) fn slice_work(&self) -> u64 {
        self.spent.get() - self.slice_start.get()
    }

    pub(crate) fn begin_slice(&self) {
        self.slice_start.set(self.spent.get());
    }

    pub(crate) fn is_past_heap_mark(&self, lua: &Lua) -> bool {
        lua.used_memory() > self.heap_mark_bytes.get()
    }

    pub(crate) fn move_heap_mark(&self, live_bytes: usize) {
        self.heap_mark_bytes.set(live_bytes + (live_bytes / 2).max(16 << 20));
    }

    pub(crate) fn halted(&self) -> Option<Halt> {
        self.halt.get()
    }

    /// Keeps the first reason, and gives an error to unwind the script with.
    pub(crate) fn halt(&self, reason: Halt) -> mlua::Error {
        self.halt.set(self.halt.get().or(Some(reason)));
        mlua::Error::runtime("the script was halted")
    }
}

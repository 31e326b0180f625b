//! What the Rust functions of one interpreter share, and their way off its stack.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use corosensei::Yielder;
use mlua::{Function, Lua, LuaString, Result, Table, Value};

use crate::exchange::{Event, Exchange};
use crate::library::Settings;
use crate::meter::{self, Halt, MAX_BUFFER_BYTES, Meter, SLICE, Tier};
use crate::objects::Objects;
use crate::reply::Fields;

/// Long strings are handled in pieces of this size, with a chance to pause after each.
pub(crate) const PIECE_BYTES: usize = 32 << 10;
/// One slot of a list in Luau's heap.
const ITEM_BYTES: usize = 16;
/// One call of the prelude's `collect_some`.
const COLLECTION_STEP: u64 = SLICE / 8;

/// The stack is resumed with `None` when it must unwind.
pub(crate) type Link = Yielder<Option<Exchange>, Exchange>;

pub(crate) struct Host<'vm> {
    pub(crate) lua: &'vm Lua,
    pub(crate) tier: Tier,
    pub(crate) meter: Rc<Meter>,
    /// It is never borrowed across a charge, which may hand it to the run.
    pub(crate) exchange: RefCell<Exchange>,
    pub(crate) objects: Objects,
    pub(crate) fields: Fields,
    pub(crate) settings: Settings,
    /// Advances a collection, and tells whether it has finished.
    pub(crate) collect_some: OnceCell<Function>,
    /// Whether the running script has raised an error.
    pub(crate) has_raised: Cell<bool>,
    link: &'vm Link,
    /// Work outside the budget since the last pause.
    overhead: Cell<u64>,
    is_abandoned: Cell<bool>,
}

impl<'vm> Host<'vm> {
    pub(crate) fn new(lua: &'vm Lua, tier: Tier, link: &'vm Link, first: Exchange) -> Result<Self> {
        Ok(Host {
            lua,
            tier,
            meter: Rc::default(),
            exchange: RefCell::new(first),
            objects: Objects::new(lua)?,
            fields: Fields::new(lua)?,
            settings: Settings::new(),
            collect_some: OnceCell::new(),
            has_raised: Cell::new(false),
            link,
            overhead: Cell::new(0),
            is_abandoned: Cell::new(false),
        })
    }

    /// Hands the exchange to the run, and waits to get it back.
    pub(crate) fn suspend(&self, event: Event) -> Result<()> {
        if !self.is_abandoned.get()
            && let Some(exchange) = self.link.suspend(Exchange { event, ..self.exchange.take() })
        {
            self.exchange.replace(exchange);
            return Ok(());
        }
        self.is_abandoned.set(true);
        Err(self.meter.halt(Halt::Abandoned))
    }

    /// Counts `work` against the budget. It may pause, collect or halt.
    pub(crate) fn charge(&self, work: u64) -> Result<()> {
        if self.meter.add(self.lua, work) { self.checkpoint() } else { Ok(()) }
    }

    pub(crate) fn charge_each(&self, count: usize, price: u64) -> Result<()> {
        self.charge((count as u64).saturating_mul(price))
    }

    #[cold]
    pub(crate) fn checkpoint(&self) -> Result<()> {
        if let Some(reason) = self.meter.halted() {
            return Err(self.meter.halt(reason));
        }
        if self.meter.is_past_heap_mark(self.lua) {
            if self.tier == Tier::Warm {
                return Err(self.meter.halt(Halt::Memory));
            }
            // The number of steps depends on addresses, so the price goes by the heap's size.
            self.meter.add(self.lua, self.lua.used_memory() as u64);
            self.collect().map_err(|error| self.halt_for(&error))?;
            self.meter.move_heap_mark(self.lua.used_memory());
        }
        if self.meter.is_over_budget() {
            return Err(self.meter.halt(Halt::Budget));
        }
        if self.meter.slice_work() >= SLICE {
            self.meter.begin_slice();
            self.suspend(Event::Pause)?;
        }
        Ok(())
    }

    /// Halts because the interpreter failed at something that a script cannot do without.
    pub(crate) fn halt_for(&self, error: &mlua::Error) -> mlua::Error {
        self.meter.halt(crate::errors::halt_reason(error))
    }

    /// Runs one whole collection, during which the script does not move.
    pub(crate) fn collect(&self) -> Result<()> {
        let collect_some = self.collect_some.get().expect("the prelude has run");
        self.meter.counting(false, || {
            while !collect_some.call::<bool>(())? {
                self.pace_overhead(COLLECTION_STEP)?;
            }
            Ok(())
        })
    }

    /// Counts work that differs between replicas. It leads to pauses, but spends no budget.
    pub(crate) fn pace_overhead(&self, work: u64) -> Result<()> {
        self.overhead.set(self.overhead.get() + work);
        if self.overhead.get() < SLICE {
            return Ok(());
        }
        self.overhead.set(0);
        self.suspend(Event::Pause)
    }

    /// All the work that no pause has made up for.
    pub(crate) fn take_unpaused_work(&self) -> u64 {
        self.overhead.take() + self.meter.slice_work().min(SLICE)
    }

    /// Runs an operation that allocates about `bytes`, and cannot pause. While a limit is set, mlua
    /// makes a protected call of each one, which costs more than the operation. So the limit is
    /// lifted when it is far away.
    pub(crate) fn allocate<T>(
        &self,
        bytes: usize,
        operation: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let limit = self.tier.heap_limit_bytes();
        if self.lua.used_memory() + bytes > limit / 2 {
            return operation();
        }
        self.lua.set_memory_limit(0)?;
        let result = operation();
        self.lua.set_memory_limit(limit)?;
        result
    }

    /// A list of the first `len` values that `next` gives.
    pub(crate) fn list(
        &self,
        len: usize,
        mut next: impl FnMut() -> Result<Value>,
    ) -> Result<Table> {
        let table =
            self.allocate(len * ITEM_BYTES, || self.lua.create_table_with_capacity(len, 0))?;
        for index in 1..=len {
            let value = next()?;
            self.allocate(0, || table.raw_seti(index, value))?;
        }
        Ok(table)
    }

    pub(crate) fn string(&self, bytes: &[u8]) -> Result<LuaString> {
        self.charge(meter::VALUE + bytes.len() as u64 * meter::BYTE)?;
        self.allocate(bytes.len(), || self.lua.create_string(bytes))
    }

    pub(crate) fn string_value(&self, bytes: &[u8]) -> Result<Value> {
        self.string(bytes).map(Value::String)
    }

    /// Appends to a buffer that the limit on Lua's heap does not cover.
    pub(crate) fn append(&self, buffer: &mut Vec<u8>, bytes: &[u8]) -> Result<()> {
        self.limit_buffer(buffer.len() + bytes.len())?;
        bytes.chunks(PIECE_BYTES).try_for_each(|piece| {
            buffer.extend_from_slice(piece);
            self.charge_each(piece.len(), meter::BYTE)
        })
    }

    /// Appends what `escape` makes of each byte.
    pub(crate) fn append_escaped(
        &self,
        buffer: &mut Vec<u8>,
        bytes: &[u8],
        escape: impl Fn(u8, &mut Vec<u8>),
    ) -> Result<()> {
        bytes.chunks(PIECE_BYTES).try_for_each(|piece| {
            let before = buffer.len();
            piece.iter().for_each(|&byte| escape(byte, buffer));
            self.limit_buffer(buffer.len())?;
            self.charge_each(buffer.len() - before, meter::SCAN)
        })
    }

    pub(crate) fn limit_buffer(&self, bytes: usize) -> Result<()> {
        if bytes > MAX_BUFFER_BYTES { Err(self.meter.halt(Halt::Memory)) } else { Ok(()) }
    }
}

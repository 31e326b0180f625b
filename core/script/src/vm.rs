//! An interpreter that lives on a stack of its own.
//!
//! Lua's coroutines cannot yield from a comparator, a metamethod or a library function. Suspending
//! the native stack works everywhere, and the script cannot tell that it happened.

use std::collections::BTreeMap;
use std::mem::take;
use std::rc::Rc;

use corosensei::Coroutine;
use corosensei::stack::DefaultStack;
use mlua::{Function, Lua, LuaOptions, Result, Scope, StdLib, Table, Value, VmState};

use crate::exchange::{Event, Exchange, Job};
use crate::host::{Host, Link};
use crate::library::{self, Library};
use crate::meter::{self, Halt, Tier};
use crate::{Sha, compile, errors, reply};

/// Every recursion on it has a bound. Pages that none reaches cost nothing.
const STACK_BYTES: usize = 8 << 20;
/// A warm interpreter collects between scripts once it has grown by this much, or by half.
const GARBAGE_BYTES: usize = 512 << 10;
/// A warm interpreter whose cache has grown to this is replaced.
const RETIREMENT_BYTES: usize = 6 << 20;
/// Compiling a byte of source.
const COMPILE_BYTE: u64 = 300;

pub(crate) fn new_stack() -> DefaultStack {
    DefaultStack::new(STACK_BYTES).expect("there is address space for a stack")
}

pub(crate) struct Vm(Coroutine<Option<Exchange>, Exchange, ()>);

impl Vm {
    pub(crate) fn new(tier: Tier) -> Self {
        Vm(Coroutine::with_stack(new_stack(), move |link: &Link, first| {
            if let Some(first) = first {
                serve(tier, link, first).expect("an empty interpreter loads its library");
            }
        }))
    }

    pub(crate) fn resume(&mut self, exchange: Exchange) -> Exchange {
        self.0.resume(Some(exchange)).as_yield().expect("an interpreter runs until it is dropped")
    }
}

impl Drop for Vm {
    /// The stack has Luau's frames on it, so it unwinds by a Lua error and not by a panic.
    fn drop(&mut self) {
        while !self.0.done() {
            self.0.resume(None);
        }
    }
}

/// Runs one script after another, until the interpreter is dropped.
fn serve(tier: Tier, link: &Link, first: Exchange) -> Result<()> {
    let lua = Lua::new_with(StdLib::STRING | StdLib::TABLE | StdLib::MATH, LuaOptions::new())?;
    // A collection shows in weak tables and in the order of keys, so only we may start one.
    lua.gc_stop();
    lua.set_memory_limit(tier.heap_limit_bytes())?;
    let host = Host::new(&lua, tier, link, first)?;
    lua.scope(|scope| {
        let mut interpreter = Interpreter::new(scope, &host)?;
        while host.suspend(interpreter.run()).is_ok() {}
        Ok(())
    })
}

struct Interpreter<'a> {
    host: &'a Host<'a>,
    library: Library,
    /// The message handler under a whole script. It writes the error's reply.
    report: Function,
    scripts: BTreeMap<Sha, Function>,
    /// The heap's size after the last collection.
    live_bytes: usize,
}

impl<'a> Interpreter<'a> {
    fn new(scope: &'a Scope<'a, '_>, host: &'a Host<'a>) -> Result<Self> {
        let library = library::install(scope, host)?;
        let report = scope.create_function(|_, error: Value| errors::report(host, error))?;
        // The interrupt must be `'static`, so it reaches the host through a Lua function.
        let checkpoint = scope.create_function(|_, ()| host.checkpoint())?;
        let meter = Rc::clone(&host.meter);
        host.lua.set_interrupt(move |lua| {
            if meter.add(lua, meter::INTERRUPT) {
                checkpoint
                    .call::<()>(())
                    .map_err(|error| meter.halt(errors::halt_reason(&error)))?;
            }
            Ok(VmState::Continue)
        });
        let live_bytes = host.lua.used_memory();
        Ok(Interpreter { host, library, report, scripts: BTreeMap::new(), live_bytes })
    }

    /// Runs the exchange's job, and gives the event that ends it.
    fn run(&mut self) -> Event {
        let host = self.host;
        let job = host.exchange.borrow().job.expect("a run starts with a job");
        host.meter.start(host.tier);
        host.settings.reset(job.seed);
        if let Err(error) = self.load_and_call(&job) {
            host.halt_for(&error);
        }
        let halt = host.meter.halted();
        let is_in_doubt = matches!(halt, Some(Halt::Memory | Halt::Stack))
            || host.meter.is_past_heap_mark(host.lua);
        if let Some(reason) = halt {
            errors::write_reply(host, errors::describe_halt(reason, &job.sha).as_bytes());
        }
        let is_reusable = self.tidy().is_ok() && self.live_bytes < RETIREMENT_BYTES;
        if host.tier == Tier::Warm && is_in_doubt {
            return Event::Outgrown;
        }
        host.exchange.borrow_mut().work = host.take_unpaused_work();
        let is_reusable = is_reusable && host.tier == Tier::Warm;
        Event::Done { reusable_bytes: is_reusable.then(|| host.lua.used_memory()) }
    }

    /// Leaves the reply in the exchange. A script's own errors are replies, not an `Err`.
    fn load_and_call(&mut self, job: &Job) -> Result<()> {
        let host = self.host;
        if !self.scripts.contains_key(&job.sha) {
            host.suspend(Event::Uncached)?;
            let source = take(&mut host.exchange.borrow_mut().source);
            match compile::compile(&source) {
                Ok(bytecode) => self.scripts.insert(job.sha, self.library.load(host, &bytecode)?),
                Err(message) => {
                    errors::write_reply(host, message.as_bytes());
                    return host.pace_overhead(source.len() as u64 * COMPILE_BYTE);
                }
            };
            host.pace_overhead(source.len() as u64 * COMPILE_BYTE)?;
        }
        host.meter.counting(true, || {
            let (keys, args) = self.inputs(job)?;
            let call = (&self.scripts[&job.sha], &self.report, keys, args);
            match self.library.xpcall.call(call)? {
                (true, result) => reply::write(host, &result, job),
                (false, error) => errors::halt_if_unhandled(host, &error),
            }
        })
    }

    fn inputs(&self, job: &Job) -> Result<(Table, Table)> {
        let host = self.host;
        let strings = take(&mut host.exchange.borrow_mut().strings);
        let mut rest = strings.iter();
        let args = rest.len() - job.keys;
        let mut next = || host.string_value(rest.next().expect("the lengths add up"));
        let lists = (host.list(job.keys, &mut next)?, host.list(args, next)?);
        drop(rest);
        host.exchange.borrow_mut().strings = strings;
        Ok(lists)
    }

    /// Undoes what the script left. A collection can pause, which dropping a heap cannot.
    fn tidy(&mut self) -> Result<()> {
        let host = self.host;
        host.objects.clear()?;
        if host.has_raised.take() {
            self.library.restore_call_limit.call::<()>(())?;
        }
        if host.lua.used_memory() > self.live_bytes + GARBAGE_BYTES.max(self.live_bytes / 2) {
            host.collect()?;
            self.live_bytes = host.lua.used_memory();
        }
        Ok(())
    }
}

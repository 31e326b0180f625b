//! Everything that a script can call.
//!
//! Functions that read or build much are in Rust, where they can charge as they go. Those that
//! call back into the script, or only put a check before one of Luau's, are in `prelude.luau`,
//! which also assembles the globals.

mod args;
mod base;
mod bit;
mod format;
mod json;
mod math;
mod msgpack;
mod pattern;
mod redis;
mod strings;
mod structs;

use std::cell::Cell;
use std::sync::LazyLock;

use htring_resp::Protocol;
use mlua::chunk::{ChunkMode, Compiler};
use mlua::{Function, IntoLuaMulti, MultiValue, Result, Scope, Table, Value};

use self::args::Args;
pub(crate) use self::args::type_name;
use crate::compile::CHUNK_NAME;
use crate::errors;
use crate::host::Host;
use crate::meter::{self, MAX_RESULTS};

pub(crate) const PRELUDE_NAME: &str = "htring_prelude";

/// A call with no more arguments than this allocates nothing for them.
const FEW_ARGUMENTS: usize = 6;
/// The number of arguments, and the arguments filled up with nil.
type Counted = (usize, Value, Value, Value, Value, Value, Value);

static PRELUDE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    // Whether Luau takes its fast path for `unpack` depends on how far the stack once grew, and
    // the slow path counts an interrupt.
    let compiler = Compiler::new().set_optimization_level(2).add_disabled_builtin("unpack");
    compiler.compile(include_str!("prelude.luau")).expect("the prelude compiles")
});

/// What a script can change outside its own values. Each run starts with the same.
pub(crate) struct Settings {
    /// The protocol of commands' replies.
    pub(crate) protocol: Cell<Protocol>,
    random: math::Generator,
    json: Cell<json::Options>,
}

impl Settings {
    pub(crate) fn new() -> Self {
        let protocol = Cell::new(Protocol::Resp2);
        Settings { protocol, random: math::Generator::default(), json: Cell::default() }
    }

    pub(crate) fn reset(&self, seed: u64) {
        self.protocol.set(Protocol::Resp2);
        self.random.reset(seed);
        self.json.take();
    }
}

/// What the interpreter needs in order to load and call a script.
pub(crate) struct Library {
    /// Luau's own.
    pub(crate) xpcall: Function,
    pub(crate) restore_call_limit: Function,
    guards: MultiValue,
}

impl Library {
    pub(crate) fn load(&self, host: &Host, bytecode: &[u8]) -> Result<Function> {
        load(host, CHUNK_NAME, bytecode)?.call(&self.guards)
    }
}

fn load(host: &Host, name: &str, bytecode: &[u8]) -> Result<Function> {
    host.lua.load(bytecode).set_name(format!("={name}")).set_mode(ChunkMode::Binary).into_function()
}

/// Replaces Luau's globals with those of a script.
pub(crate) fn install<'a>(scope: &'a Scope<'a, '_>, host: &'a Host<'a>) -> Result<Library> {
    let lua = host.lua;
    let (fixed, variadic) = (lua.create_table()?, lua.create_table()?);
    let natives = Natives { scope, host, fixed, variadic };
    for register in [
        base::register,
        bit::register,
        format::register,
        json::register,
        math::register,
        msgpack::register,
        redis::register,
        strings::register,
        structs::register,
    ] {
        register(&natives)?;
    }

    // Globals that never change let Luau resolve them when it loads a chunk.
    lua.globals().set_safeenv(true);
    let xpcall = lua.globals().raw_get("xpcall")?;
    let Natives { fixed, variadic, .. } = natives;
    let objects = &host.objects.by_ordinal;
    let inputs = (fixed, variadic, objects, Value::NULL, FEW_ARGUMENTS, MAX_RESULTS);
    let (globals, collect_some, restore_call_limit, guards): (Table, Function, _, _) =
        load(host, PRELUDE_NAME, &PRELUDE)?.call(inputs)?;
    globals.set_safeenv(true);
    lua.set_globals(globals)?;
    host.collect_some.get_or_init(|| collect_some);
    Ok(Library { xpcall, restore_call_limit, guards })
}

/// The Rust functions, by paths such as `bit.band`. The prelude puts each in its library, and keeps
/// those of the library `private` for itself.
struct Natives<'a, 'env> {
    scope: &'a Scope<'a, 'env>,
    host: &'a Host<'a>,
    fixed: Table,
    variadic: Table,
}

impl<'a> Natives<'a, '_> {
    /// A function that ignores any arguments after the fourth, and takes a missing one for nil.
    fn fixed<R: IntoLuaMulti>(
        &self,
        path: &'static str,
        function: impl Fn(Args) -> Result<R> + 'a,
    ) -> Result<()> {
        let host = self.host;
        let native =
            self.scope.create_function(move |_, values: (Value, Value, Value, Value)| {
                call(Args { host, path, values: &<[Value; 4]>::from(values) }, 1, &function)
            })?;
        self.fixed.raw_set(path, native)
    }

    /// A function that gets all its arguments. The prelude bounds their number, since each takes
    /// one of mlua's references.
    fn variadic<R: IntoLuaMulti>(
        &self,
        path: &'static str,
        function: impl Fn(Args) -> Result<R> + Copy + 'a,
    ) -> Result<()> {
        let host = self.host;
        let few = self.scope.create_function(move |_, (count, a, b, c, d, e, f): Counted| {
            let values: [Value; FEW_ARGUMENTS] = [a, b, c, d, e, f];
            call(Args { host, path, values: &values[..count] }, 1 + count, &function)
        })?;
        let many = self.scope.create_function(move |_, values: MultiValue| {
            let values = values.into_vec();
            call(Args { host, path, values: &values }, 1 + values.len(), &function)
        })?;
        self.variadic.raw_set(path, [few, many])
    }
}

fn call<R>(args: Args, values: usize, function: &impl Fn(Args) -> Result<R>) -> Result<R> {
    let host = args.host;
    host.charge_each(values, meter::VALUE)?;
    function(args).map_err(|error| {
        if errors::is_out_of_memory(&error) { host.halt_for(&error) } else { error }
    })
}

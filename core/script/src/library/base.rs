//! What the prelude needs from Rust for the base functions and the guards.

use mlua::{Result, Value};

use super::args::type_name;
use super::{Args, Natives};
use crate::errors;
use crate::meter::{self, Halt, MAX_HEAP_BYTES};

pub(super) fn register(natives: &Natives) -> Result<()> {
    let host = natives.host;
    // Scripts call this one most, so it takes its argument directly.
    let charge = natives.scope.create_function(|_, work: f64| host.charge(work as u64))?;
    natives.fixed.raw_set("private.charge", charge)?;
    natives.fixed("private.charge_string", charge_string)?;
    natives.fixed("private.to_key", |args| args.host.objects.to_key(args.get(1).clone()))?;
    natives.fixed("private.to_plain", |args| errors::to_plain(args.host, args.get(1).clone()))?;
    natives.fixed("private.halt_if_unhandled", |args| {
        errors::halt_if_unhandled(args.host, args.get(1))
    })?;
    natives.fixed("private.number_text", |args| args.host.string(&args.string(1)?))?;
    natives.fixed("private.describe", describe)
}

/// Charges for a string of this length that is about to be made.
fn charge_string(args: Args) -> Result<()> {
    let len = args.number(1)? as usize;
    if len > MAX_HEAP_BYTES {
        return Err(args.host.meter.halt(Halt::Memory));
    }
    args.host.charge_each(len, meter::BYTE)
}

/// An object's text, and its `__tostring`, which Lua code cannot see behind a `__metatable`.
fn describe(args: Args) -> Result<(Value, Value)> {
    let (host, object) = (args.host, args.get(1));
    if let Some(metatable) = object.as_table().and_then(|table| table.metatable())
        && let method = metatable.raw_get::<Value>("__tostring")?
        && !method.is_nil()
    {
        return Ok((Value::Nil, method));
    }
    let ordinal = match object {
        Value::Table(_) | Value::Function(_) => host.objects.ordinal(object)?,
        _ => 0,
    };
    let text = format!("{}: 0x{ordinal:08x}", type_name(object));
    Ok((host.string_value(text.as_bytes())?, Value::Nil))
}

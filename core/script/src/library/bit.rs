//! The `bit` library: LuaBitOp's operations on signed 32-bit integers.

use mlua::{LuaString, Result};

use super::{Args, Natives};

/// Adding this leaves a number's rounded value in the low bits of the sum.
const ROUNDER: f64 = (3u64 << 51) as f64;

pub(super) fn register(natives: &Natives) -> Result<()> {
    let unary = |path, operation: fn(i32) -> i32| {
        natives.fixed(path, move |args| bits(args, 1).map(operation))
    };
    unary("bit.tobit", |bits| bits)?;
    unary("bit.bnot", |bits| !bits)?;
    unary("bit.bswap", i32::swap_bytes)?;

    let shift = |path, operation: fn(i32, u32) -> i32| {
        natives.fixed(path, move |args| Ok(operation(bits(args, 1)?, bits(args, 2)? as u32 % 32)))
    };
    shift("bit.lshift", |bits, by| bits << by)?;
    shift("bit.rshift", |bits, by| (bits as u32 >> by) as i32)?;
    shift("bit.arshift", |bits, by| bits >> by)?;
    shift("bit.rol", i32::rotate_left)?;
    shift("bit.ror", i32::rotate_right)?;

    let fold = |path, operation: fn(i32, i32) -> i32| {
        natives.variadic(path, move |args| {
            (2..=args.values.len())
                .try_fold(bits(args, 1)?, |sum, position| Ok(operation(sum, bits(args, position)?)))
        })
    };
    fold("bit.band", |left, right| left & right)?;
    fold("bit.bor", |left, right| left | right)?;
    fold("bit.bxor", |left, right| left ^ right)?;

    natives.fixed("bit.tohex", to_hex)
}

fn bits(args: Args, position: usize) -> Result<i32> {
    let number = args.number(position)?;
    Ok(if number.is_nan() { 0 } else { (number + ROUNDER).to_bits() as i32 })
}

/// A negative count of digits asks for capitals.
fn to_hex(args: Args) -> Result<LuaString> {
    let value = bits(args, 1)?;
    let digits = if args.get(2).is_nil() { 8 } else { bits(args, 2)? };
    let text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    args.host.string(&text.as_bytes()[8 - digits.unsigned_abs().min(8) as usize..])
}

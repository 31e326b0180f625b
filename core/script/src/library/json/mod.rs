//! The `cjson` library.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use mlua::{Result, Value};

use super::{Args, Natives};
use crate::meter::MAX_DEPTH;
use crate::number::LUA_DIGITS;

const ANY_COUNT: RangeInclusive<usize> = 0..=i32::MAX as usize;
const ANY_DEPTH: RangeInclusive<usize> = 1..=i32::MAX as usize;

#[derive(Clone, Copy, PartialEq)]
enum Switch {
    Off,
    On,
    /// Only for `encode_invalid_numbers`.
    Null,
}

#[derive(Clone, Copy)]
pub(super) struct Options {
    /// Whether an array with too many holes becomes an object, or else is an error.
    converts_sparse: Switch,
    sparse_ratio: usize,
    /// An array this short never has too many holes.
    sparse_safe: usize,
    encode_depth: usize,
    decode_depth: usize,
    digits: usize,
    /// It has no effect.
    keeps_buffer: Switch,
    encodes_invalid_numbers: Switch,
    decodes_invalid_numbers: Switch,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            converts_sparse: Switch::Off,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: MAX_DEPTH,
            decode_depth: MAX_DEPTH,
            digits: LUA_DIGITS,
            keeps_buffer: Switch::On,
            encodes_invalid_numbers: Switch::Off,
            decodes_invalid_numbers: Switch::On,
        }
    }
}

pub(super) fn register(natives: &Natives) -> Result<()> {
    natives.variadic("cjson.encode", |args| encode::encode(args.host, only_argument(args)?))?;
    natives.variadic("cjson.decode", |args| {
        only_argument(args)?;
        decode::decode(args.host, &args.string(1)?)
    })?;
    natives.fixed("cjson.encode_sparse_array", |args| {
        Ok((
            switch(args, false, |options| &mut options.converts_sparse)?,
            count(args, 2, ANY_COUNT, |options| &mut options.sparse_ratio)?,
            count(args, 3, ANY_COUNT, |options| &mut options.sparse_safe)?,
        ))
    })?;
    natives.fixed("cjson.encode_max_depth", |args| {
        count(args, 1, ANY_DEPTH, |options| &mut options.encode_depth)
    })?;
    natives.fixed("cjson.decode_max_depth", |args| {
        count(args, 1, ANY_DEPTH, |options| &mut options.decode_depth)
    })?;
    natives.fixed("cjson.encode_number_precision", |args| {
        count(args, 1, 1..=LUA_DIGITS, |options| &mut options.digits)
    })?;
    natives.fixed("cjson.encode_keep_buffer", |args| {
        switch(args, false, |options| &mut options.keeps_buffer)
    })?;
    natives.fixed("cjson.encode_invalid_numbers", |args| {
        switch(args, true, |options| &mut options.encodes_invalid_numbers)
    })?;
    natives.fixed("cjson.decode_invalid_numbers", |args| {
        switch(args, false, |options| &mut options.decodes_invalid_numbers)
    })
}

fn only_argument(args: Args<'_>) -> Result<&Value> {
    match args.values {
        [value] => Ok(value),
        _ => Err(args.bad(1, "expected 1 argument")),
    }
}

/// Sets an option if there is a `new` value, and gives the value that it then has.
fn update<T: Copy>(args: Args, field: fn(&mut Options) -> &mut T, new: Option<T>) -> T {
    let mut options = args.host.settings.json.get();
    let value = new.unwrap_or(*field(&mut options));
    *field(&mut options) = value;
    args.host.settings.json.set(options);
    value
}

fn count(
    args: Args,
    position: usize,
    range: RangeInclusive<usize>,
    field: fn(&mut Options) -> &mut usize,
) -> Result<usize> {
    let parse = || {
        let new = usize::try_from(args.integer(position)?).ok().filter(|new| range.contains(new));
        let (low, high) = (range.start(), range.end());
        new.ok_or_else(|| args.bad(position, &format!("expected integer between {low} and {high}")))
    };
    Ok(update(args, field, (!args.get(position).is_nil()).then(parse).transpose()?))
}

fn switch(args: Args, allows_null: bool, field: fn(&mut Options) -> &mut Switch) -> Result<Value> {
    let new = match args.get(1) {
        Value::Nil => None,
        Value::Boolean(is_on) => Some(if *is_on { Switch::On } else { Switch::Off }),
        _ => Some(match &*args.string(1)? {
            b"off" => Switch::Off,
            b"on" => Switch::On,
            b"null" if allows_null => Switch::Null,
            other => {
                let name = htring_resp::printable(other);
                return Err(args.bad(1, &format!("invalid option '{name}'")));
            }
        }),
    };
    match update(args, field, new) {
        Switch::Null => args.host.string_value(b"null"),
        switch => Ok(Value::Boolean(switch == Switch::On)),
    }
}

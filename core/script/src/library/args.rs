//! The arguments of a library function, with the coercions and the complaints of Lua 5.1.

use mlua::{BorrowedBytes, Error, Result, Table, Value};

use crate::host::Host;
use crate::{meter, number};

/// Positions count from 1, as Lua's messages do.
#[derive(Clone, Copy)]
pub(super) struct Args<'a> {
    pub(super) host: &'a Host<'a>,
    pub(super) path: &'static str,
    pub(super) values: &'a [Value],
}

impl<'a> Args<'a> {
    pub(super) fn get(&self, position: usize) -> &'a Value {
        self.values.get(position - 1).unwrap_or(&Value::Nil)
    }

    pub(super) fn is_true(&self, position: usize) -> bool {
        !matches!(self.get(position), Value::Nil | Value::Boolean(false))
    }

    pub(super) fn bad(&self, position: usize, problem: &str) -> Error {
        let name = self.path.rsplit('.').next().unwrap_or(self.path);
        Error::runtime(format!("bad argument #{position} to '{name}' ({problem})"))
    }

    fn mistyped(&self, position: usize, expected: &str) -> Error {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, &format!("{expected} expected, got {found}"))
    }

    pub(super) fn string(&self, position: usize) -> Result<BorrowedBytes> {
        to_text(self.host, self.get(position))?.ok_or_else(|| self.mistyped(position, "string"))
    }

    pub(super) fn table(&self, position: usize) -> Result<&'a Table> {
        self.get(position).as_table().ok_or_else(|| self.mistyped(position, "table"))
    }

    pub(super) fn number(&self, position: usize) -> Result<f64> {
        let number = match self.get(position) {
            value @ Value::String(text) => {
                self.host.charge_each(text.as_bytes().len(), meter::SCAN)?;
                let number = self.host.lua.coerce_number(value.clone())?;
                number.and_then(|number| number::of(&Value::Number(number)))
            }
            value => number::of(value),
        };
        number.ok_or_else(|| self.mistyped(position, "number"))
    }

    /// One that does not fit becomes the nearest that does.
    pub(super) fn integer(&self, position: usize) -> Result<i64> {
        self.number(position).map(|number| number as i64)
    }

    pub(super) fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        if self.get(position).is_nil() { Ok(default) } else { self.integer(position) }
    }
}

/// A string, or a number as a string.
pub(super) fn to_text(host: &Host, value: &Value) -> Result<Option<BorrowedBytes>> {
    if let Value::String(string) = value {
        return Ok(Some(string.as_bytes()));
    }
    let Some(number) = number::of(value) else { return Ok(None) };
    let mut text = Vec::new();
    append_number(host, &mut text, number, number::LUA_DIGITS)?;
    Ok(Some(host.string(&text)?.as_bytes()))
}

/// Appends `number` with at most so many significant `digits`.
pub(super) fn append_number(
    host: &Host,
    buffer: &mut Vec<u8>,
    number: f64,
    digits: usize,
) -> Result<()> {
    // Zero may have a sign, which an integer would lose.
    if let Some(integer) = number::exact_integer(number)
        && integer.unsigned_abs().checked_ilog10().is_some_and(|log| (log as usize) < digits)
    {
        return host.append(buffer, itoa::Buffer::new().format(integer).as_bytes());
    }
    host.charge(meter::FLOAT)?;
    host.append(buffer, number::general(number, digits, false).as_bytes())
}

pub(crate) fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

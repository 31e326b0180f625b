//! A command's reply as a Lua value.

use mlua::{Error, Result, Value};

use super::wrap;
use crate::host::Host;
use crate::meter::{self, MAX_DEPTH};
use crate::number;

pub(crate) fn read(host: &Host, reply: &[u8]) -> Result<Value> {
    Reader { host, rest: reply }.value(0)
}

struct Reader<'a> {
    host: &'a Host<'a>,
    rest: &'a [u8],
}

fn malformed() -> Error {
    Error::runtime("the command's reply is malformed")
}

impl<'a> Reader<'a> {
    fn value(&mut self, depth: usize) -> Result<Value> {
        let (host, fields) = (self.host, &self.host.fields);
        host.charge(meter::VALUE)?;
        let end = memchr::memchr(b'\r', self.rest).filter(|_| depth < MAX_DEPTH);
        let line = self.take(end.ok_or_else(malformed)?)?;
        let (&kind, text) = line.split_first().ok_or_else(malformed)?;
        let integer = || htring_resp::integer(text).ok_or_else(malformed);
        let len = || usize::try_from(integer()?).map_err(|_| malformed());
        match kind {
            b'$' | b'*' if text == b"-1" => Ok(Value::Boolean(false)),
            b'$' => host.string_value(self.take(len()?)?),
            b'*' => self.array(len()?, depth),
            b'+' => wrap(host, &fields.ok, host.string_value(text)?),
            b'-' => wrap(host, &fields.err, host.string_value(text)?),
            b':' => match integer() {
                Ok(integer) => Ok(Value::Number(integer as f64)),
                Err(_) => number::parse(text).map(Value::Number).ok_or_else(malformed),
            },
            b'_' => Ok(Value::Nil),
            b'#' => Ok(Value::Boolean(text == b"t")),
            b',' => {
                let double = number::parse(text).ok_or_else(malformed)?;
                wrap(host, &fields.double, Value::Number(double))
            }
            b'(' => wrap(host, &fields.big_number, host.string_value(text)?),
            b'=' => wrap(host, &fields.verbatim_string, self.verbatim(len()?)?),
            b'%' => wrap(host, &fields.map, self.members(len()?, true, depth)?),
            b'~' => wrap(host, &fields.set, self.members(len()?, false, depth)?),
            _ => Err(malformed()),
        }
    }

    /// Takes `len` bytes, and the line end after them.
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let (bytes, rest) = self.rest.split_at_checked(len).ok_or_else(malformed)?;
        self.rest = rest.strip_prefix(b"\r\n").ok_or_else(malformed)?;
        Ok(bytes)
    }

    fn array(&mut self, len: usize, depth: usize) -> Result<Value> {
        if len > self.rest.len() {
            return Err(malformed());
        }
        self.host.list(len, || self.value(depth + 1)).map(Value::Table)
    }

    fn members(&mut self, len: usize, has_values: bool, depth: usize) -> Result<Value> {
        let table = self.host.lua.create_table()?;
        for _ in 0..len {
            let key = self.host.objects.to_key(self.value(depth + 1)?)?;
            let value = if has_values { self.value(depth + 1)? } else { Value::Boolean(true) };
            table.raw_set(key, value)?;
        }
        Ok(Value::Table(table))
    }

    fn verbatim(&mut self, len: usize) -> Result<Value> {
        let (format, text) = self.take(len)?.split_at_checked(4).ok_or_else(malformed)?;
        let table = self.host.lua.create_table()?;
        table.raw_set("string", self.host.string(text)?)?;
        table.raw_set("format", self.host.string(&format[..3])?)?;
        Ok(Value::Table(table))
    }
}

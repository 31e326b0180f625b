//! `cjson.encode`.

use mlua::{Error, LuaString, Result, Table, Value};

use super::{Options, Switch};
use crate::host::Host;
use crate::library::args::{append_number, type_name};
use crate::meter::{self, MAX_DEPTH};
use crate::number;

pub(super) fn encode(host: &Host, value: &Value) -> Result<LuaString> {
    let mut encoder = Encoder { host, options: host.settings.json.get(), out: Vec::new() };
    encoder.value(value, 1)?;
    host.string(&encoder.out)
}

struct Encoder<'a> {
    host: &'a Host<'a>,
    options: Options,
    out: Vec<u8>,
}

fn refusal(kind: &str, reason: &str) -> Error {
    Error::runtime(format!("Cannot serialise {kind}: {reason}"))
}

impl Encoder<'_> {
    fn write(&mut self, text: &str) -> Result<()> {
        self.host.append(&mut self.out, text.as_bytes())
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.host.charge(meter::VALUE)?;
        match value {
            Value::Nil | Value::LightUserData(_) => self.write("null"),
            Value::Boolean(flag) => self.write(if *flag { "true" } else { "false" }),
            Value::String(string) => self.string(&string.as_bytes()),
            Value::Table(_) if depth > self.options.encode_depth.min(MAX_DEPTH) => {
                Err(Error::runtime(format!("Cannot serialise, excessive nesting ({depth})")))
            }
            Value::Table(table) => match self.array_len(table)? {
                Some(len) => self.array(table, len, depth),
                None => self.object(table, depth),
            },
            other => match number::of(other) {
                Some(number) => self.number(number),
                None => Err(refusal(type_name(other), "type not supported")),
            },
        }
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match (number.is_finite(), self.options.encodes_invalid_numbers) {
            (false, Switch::Off) => Err(refusal("number", "must not be NaN or Inf")),
            (false, Switch::Null) => self.write("null"),
            _ => append_number(self.host, &mut self.out, number, self.options.digits),
        }
    }

    fn string(&mut self, text: &[u8]) -> Result<()> {
        self.out.push(b'"');
        self.host.append_escaped(&mut self.out, text, |byte, out| match byte {
            b'"' | b'\\' | b'/' => out.extend([b'\\', byte]),
            0x08 => out.extend(b"\\b"),
            b'\t' => out.extend(b"\\t"),
            b'\n' => out.extend(b"\\n"),
            0x0c => out.extend(b"\\f"),
            b'\r' => out.extend(b"\\r"),
            ..0x20 | 0x7f => {
                out.extend(b"\\u00");
                out.extend([byte >> 4, byte & 15].map(crate::hexadecimal_digit));
            }
            _ => out.push(byte),
        })?;
        self.write("\"")
    }

    /// The highest key, if the table is to be an array. An empty table is an object.
    fn array_len(&self, table: &Table) -> Result<Option<usize>> {
        let (mut len, mut items) = (0, 0usize);
        for pair in table.pairs::<Value, Value>() {
            self.host.charge(meter::VALUE)?;
            let Value::Integer(index @ 1..) = pair?.0 else { return Ok(None) };
            (len, items) = (len.max(index as usize), items + 1);
        }
        let Options { converts_sparse, sparse_ratio, sparse_safe, .. } = self.options;
        let is_sparse = sparse_ratio > 0 && len > sparse_safe.max(items * sparse_ratio);
        if is_sparse && converts_sparse == Switch::Off {
            return Err(refusal("table", "excessively sparse array"));
        }
        Ok((len > 0 && !is_sparse).then_some(len))
    }

    fn array(&mut self, table: &Table, len: usize, depth: usize) -> Result<()> {
        for index in 1..=len {
            self.out.push(if index == 1 { b'[' } else { b',' });
            self.value(&table.raw_get(index)?, depth + 1)?;
        }
        self.write("]")
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.out.push(b'{');
        let start = self.out.len();
        table.for_each(|key: Value, value: Value| {
            self.host.charge(meter::VALUE)?;
            if self.out.len() > start {
                self.out.push(b',');
            }
            self.key(key)?;
            self.out.push(b':');
            self.value(&value, depth + 1)
        })?;
        self.write("}")
    }

    fn key(&mut self, key: Value) -> Result<()> {
        if let Value::String(name) = &key {
            return self.string(&name.as_bytes());
        }
        let Some(number) = number::of(&key) else {
            let kind = type_name(&self.host.objects.resolve(key)?);
            return Err(refusal(kind, "table key must be a number or string"));
        };
        self.out.push(b'"');
        self.number(number)?;
        self.write("\"")
    }
}

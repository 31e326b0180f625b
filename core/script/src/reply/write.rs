//! A script's result as its reply. Tables are read raw, so no Lua code runs here.

use std::mem::take;

use htring_resp::{Protocol, Writer};
use mlua::{Error, Result, Table, Value};

use super::line;
use crate::exchange::Job;
use crate::host::{Host, PIECE_BYTES};
use crate::meter::{self, MAX_DEPTH};
use crate::{errors, number};

/// Leaves the reply in the exchange.
pub(crate) fn write(host: &Host, result: &Value, job: &Job) -> Result<()> {
    let mut bytes = take(&mut host.exchange.borrow_mut().reply);
    bytes.clear();
    let out = Writer { bytes: &mut bytes, protocol: job.protocol };
    let mut encoder = Encoder { host, out, max_bytes: job.max_reply_bytes, is_too_long: false };
    let outcome = encoder.value(result, 0);
    if encoder.is_too_long {
        let limit = job.max_reply_bytes;
        let text = format!("ERR Script's reply is longer than the limit of {limit} bytes");
        errors::write_reply(host, text.as_bytes());
        return Ok(());
    }
    host.exchange.borrow_mut().reply = bytes;
    outcome
}

struct Encoder<'a> {
    host: &'a Host<'a>,
    out: Writer<'a>,
    max_bytes: usize,
    is_too_long: bool,
}

impl Encoder<'_> {
    fn is_resp3(&self) -> bool {
        self.out.protocol == Protocol::Resp3
    }

    fn require_room(&mut self, bytes: usize) -> Result<()> {
        self.is_too_long = self.out.bytes.len() + bytes > self.max_bytes;
        if self.is_too_long { Err(Error::runtime("the reply is too long")) } else { Ok(()) }
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.host.charge(meter::VALUE)?;
        match value {
            Value::String(string) => self.blob(b'$', b"", &string.as_bytes())?,
            Value::Boolean(flag) => self.boolean(*flag),
            Value::Table(_) if depth >= MAX_DEPTH => self.out.error("ERR reached lua stack limit"),
            Value::Table(table) => self.table(table, depth + 1)?,
            other => match number::of(other) {
                Some(number) => self.out.integer(number::truncate(number)),
                None => self.out.null(),
            },
        }
        self.require_room(0)
    }

    fn blob(&mut self, kind: u8, prefix: &[u8], text: &[u8]) -> Result<()> {
        self.require_room(text.len())?;
        let len = prefix.len() + text.len();
        line(self.out.bytes, kind, itoa::Buffer::new().format(len).as_bytes());
        self.out.raw(prefix);
        for piece in text.chunks(PIECE_BYTES) {
            self.host.charge_each(piece.len(), meter::BYTE)?;
            self.out.raw(piece);
        }
        self.out.raw(b"\r\n");
        Ok(())
    }

    fn line(&mut self, kind: u8, text: &[u8]) -> Result<()> {
        self.require_room(text.len())?;
        self.host.charge_each(text.len(), meter::BYTE)?;
        line(self.out.bytes, kind, text);
        Ok(())
    }

    /// A type that RESP3 writes as a line, and RESP2 as a string.
    fn scalar(&mut self, kind: u8, text: &[u8]) -> Result<()> {
        if self.is_resp3() { self.line(kind, text) } else { self.blob(b'$', b"", text) }
    }

    fn boolean(&mut self, flag: bool) {
        match (self.host.settings.protocol.get(), flag) {
            (Protocol::Resp2, false) => self.out.null(),
            (Protocol::Resp3, _) if self.is_resp3() => {
                self.out.raw(if flag { b"#t\r\n" } else { b"#f\r\n" });
            }
            _ => self.out.flag(flag),
        }
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let fields = &self.host.fields;
        self.host.charge(2 * meter::VALUE)?;
        if let Value::String(text) = table.raw_get(&fields.err)? {
            self.line(b'-', text.as_bytes().trim_ascii_end())
        } else if let Value::String(text) = table.raw_get(&fields.ok)? {
            self.line(b'+', &text.as_bytes())
        } else if let Some(double) = number::of(&table.raw_get(&fields.double)?) {
            self.double(double)
        } else if let Value::String(digits) = table.raw_get(&fields.big_number)? {
            self.big_number(&digits.as_bytes())
        } else if let Value::Table(verbatim) = table.raw_get(&fields.verbatim_string)?
            && let Value::String(format) = verbatim.raw_get("format")?
            && let Value::String(text) = verbatim.raw_get("string")?
        {
            self.verbatim(&format.as_bytes(), &text.as_bytes())
        } else if let Value::Table(map) = table.raw_get(&fields.map)? {
            self.members(&map, true, depth)
        } else if let Value::Table(set) = table.raw_get(&fields.set)? {
            self.members(&set, false, depth)
        } else {
            self.array(table, depth)
        }
    }

    fn double(&mut self, double: f64) -> Result<()> {
        self.host.charge(meter::FLOAT)?;
        let mut text = Vec::new();
        if double == 0.0 && double.is_sign_negative() {
            text.push(b'-');
        }
        number::write_shortest(&mut text, double);
        self.scalar(b',', &text)
    }

    fn big_number(&mut self, digits: &[u8]) -> Result<()> {
        let blank = |&byte: &u8| if byte.is_ascii_control() { b' ' } else { byte };
        self.scalar(b'(', &digits.iter().map(blank).collect::<Vec<_>>())
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) -> Result<()> {
        let mut prefix = *b"   :";
        prefix[..3].iter_mut().zip(format).for_each(|(slot, &byte)| *slot = byte);
        if self.is_resp3() { self.blob(b'=', &prefix, text) } else { self.blob(b'$', b"", text) }
    }

    /// An array ends at its first nil, which may come before its length.
    fn array(&mut self, table: &Table, depth: usize) -> Result<()> {
        let mut len = 0;
        while !table.raw_get::<Value>(len + 1)?.is_nil() {
            self.host.charge(meter::VALUE)?;
            len += 1;
        }
        self.out.array(len);
        (1..=len).try_for_each(|index| self.value(&table.raw_get(index)?, depth))
    }

    fn members(&mut self, table: &Table, has_values: bool, depth: usize) -> Result<()> {
        // A collection may empty a weak table between two walks, so there is one, and the head
        // is moved in front afterwards.
        let start = self.out.bytes.len();
        let mut len = 0;
        table.for_each(|key, value: Value| {
            len += 1;
            self.value(&self.host.objects.resolve(key)?, depth)?;
            if has_values { self.value(&value, depth) } else { Ok(()) }
        })?;
        let end = self.out.bytes.len();
        self.host.charge_each(end - start, 1)?;
        if has_values {
            self.out.map(len)
        } else {
            self.out.set(len)
        }
        let head_bytes = self.out.bytes.len() - end;
        self.out.bytes[start..].rotate_right(head_bytes);
        Ok(())
    }
}

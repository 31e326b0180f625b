//! Lua's values as RESP, and back, by Redis's rules.

mod read;
mod write;

use mlua::{Lua, LuaString, Result, Value};

pub(crate) use read::read;
pub(crate) use write::write;

use crate::host::Host;
use crate::meter;

/// The keys that give a table a type of reply. They are made once, since every reply needs some.
pub(crate) struct Fields {
    pub(crate) err: LuaString,
    pub(crate) ok: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim_string: LuaString,
    map: LuaString,
    set: LuaString,
}

impl Fields {
    pub(crate) fn new(lua: &Lua) -> Result<Self> {
        Ok(Fields {
            err: lua.create_string("err")?,
            ok: lua.create_string("ok")?,
            double: lua.create_string("double")?,
            big_number: lua.create_string("big_number")?,
            verbatim_string: lua.create_string("verbatim_string")?,
            map: lua.create_string("map")?,
            set: lua.create_string("set")?,
        })
    }
}

/// The table `{[field] = value}`.
pub(crate) fn wrap(host: &Host, field: &LuaString, value: Value) -> Result<Value> {
    host.charge(meter::VALUE)?;
    host.allocate(0, || {
        let table = host.lua.create_table_with_capacity(0, 1)?;
        table.raw_set(field, value)?;
        Ok(Value::Table(table))
    })
}

/// A reply of one line. A line end in its text would forge a second reply.
pub(crate) fn line(bytes: &mut Vec<u8>, kind: u8, text: &[u8]) {
    bytes.push(kind);
    bytes.extend(text.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }));
    bytes.extend_from_slice(b"\r\n");
}

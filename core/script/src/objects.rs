//! Keeps the addresses of tables and functions from showing.
//!
//! Luau hashes such a key by its address, which would decide the order of `pairs`. So a table never
//! holds one. It holds a surrogate: a vector, which Luau hashes by value and Lua 5.1 does not have,
//! with the number that the object got when this run first asked.

use std::cell::RefCell;
use std::collections::BTreeMap;

use mlua::{Lua, Result, Table, Value, Vector};

pub(crate) struct Objects {
    /// It also keeps each object alive, so that no address is used twice in a run.
    pub(crate) by_ordinal: Table,
    ordinals: RefCell<BTreeMap<usize, usize>>,
}

impl Objects {
    pub(crate) fn new(lua: &Lua) -> Result<Self> {
        Ok(Objects { by_ordinal: lua.create_table()?, ordinals: RefCell::default() })
    }

    pub(crate) fn clear(&self) -> Result<()> {
        if self.ordinals.take().is_empty() { Ok(()) } else { self.by_ordinal.clear() }
    }

    pub(crate) fn ordinal(&self, object: &Value) -> Result<usize> {
        let address = object.to_pointer().addr();
        let mut ordinals = self.ordinals.borrow_mut();
        if let Some(&ordinal) = ordinals.get(&address) {
            return Ok(ordinal);
        }
        let ordinal = ordinals.len() + 1;
        self.by_ordinal.raw_seti(ordinal, object)?;
        ordinals.insert(address, ordinal);
        Ok(ordinal)
    }

    /// What a table holds in place of `key`.
    pub(crate) fn to_key(&self, key: Value) -> Result<Value> {
        if !matches!(key, Value::Table(_) | Value::Function(_)) {
            return Ok(key);
        }
        // The heap has no room for 2^24 objects, so the conversion is exact.
        Ok(Value::Vector(Vector::new(self.ordinal(&key)? as f32, 0.0, 0.0)))
    }

    /// What a key that was found in a table stands for.
    pub(crate) fn resolve(&self, key: Value) -> Result<Value> {
        match key {
            Value::Vector(surrogate) => self.by_ordinal.raw_get(surrogate.x()),
            key => Ok(key),
        }
    }
}

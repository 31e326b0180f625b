//! The `cmsgpack` library: MessagePack without its binary and extension types, as in Redis.

use mlua::{Error, LuaString, MultiValue, Result, Table, Value};

use super::{Args, Natives};
use crate::host::Host;
use crate::meter::{self, MAX_DEPTH, MAX_RESULTS};
use crate::number;

/// A table nested deeper is packed as nil, which is how cmsgpack ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;
/// A length in the input is believed only this far before its items have been seen.
const MAX_RESERVED_ITEMS: usize = 256;

const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT_32: u8 = 0xca;
const FLOAT_64: u8 = 0xcb;
// Each of these tags is followed by those for twice the width, and twice that.
const UINT_8: u8 = 0xcc;
const INT_8: u8 = 0xd0;
const STR_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;
// These hold a short length in their low bits.
const FIX_MAP: u8 = 0x80;
const FIX_ARRAY: u8 = 0x90;
const FIX_STR: u8 = 0xa0;

pub(super) fn register(natives: &Natives) -> Result<()> {
    natives.variadic("cmsgpack.pack", pack)?;
    natives.fixed("cmsgpack.unpack", |args| unpack(args, 0, 0))?;
    natives.fixed("cmsgpack.unpack_one", |args| unpack(args, 1, args.integer_or(2, 0)?))?;
    natives.fixed("cmsgpack.unpack_limit", |args| {
        unpack(args, args.integer(2)?, args.integer_or(3, 0)?)
    })
}

fn pack(args: Args) -> Result<LuaString> {
    if args.values.is_empty() {
        return Err(args.bad(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { host: args.host, out: Vec::new() };
    args.values.iter().try_for_each(|value| packer.value(value, 0))?;
    args.host.string(&packer.out)
}

struct Packer<'a> {
    host: &'a Host<'a>,
    out: Vec<u8>,
}

impl Packer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.host.charge(meter::VALUE)?;
        match value {
            Value::Boolean(flag) => self.out.push(if *flag { TRUE } else { FALSE }),
            Value::String(string) => self.string(&string.as_bytes())?,
            Value::Table(table) if depth < MAX_PACKED_DEPTH => self.table(table, depth + 1)?,
            other => match number::of(other) {
                Some(number) => self.number(number),
                None => self.out.push(NIL),
            },
        }
        self.host.limit_buffer(self.out.len())
    }

    /// Writes `bits` in the narrowest width that holds `significant` of them. The narrowest on
    /// offer is `2^scale` bytes, and has `tag`.
    fn sized(&mut self, tag: u8, scale: u8, bits: u64, significant: u32) {
        let wider = (0..3).find(|wider| significant <= 8 << (scale + wider)).unwrap_or(3);
        self.out.push(tag + wider);
        self.out.extend_from_slice(&bits.to_be_bytes()[8 - (1 << (scale + wider))..]);
    }

    fn unsigned(&mut self, tag: u8, scale: u8, number: u64) {
        self.sized(tag, scale, number, u64::BITS - number.leading_zeros());
    }

    fn number(&mut self, number: f64) {
        let single = number::to_single(number);
        match number::exact_integer(number) {
            Some(small @ -32..128) => self.out.push(small as u8),
            Some(large @ 0..) => self.unsigned(UINT_8, 0, large as u64),
            Some(large) => self.sized(INT_8, 0, large as u64, u64::BITS + 1 - large.leading_ones()),
            None if f64::from(single) == number => {
                self.sized(FLOAT_32, 2, single.to_bits().into(), 32)
            }
            None => self.sized(FLOAT_64, 3, number.to_bits(), 64),
        }
    }

    fn string(&mut self, bytes: &[u8]) -> Result<()> {
        match bytes.len() {
            len @ ..32 => self.out.push(FIX_STR | len as u8),
            len => self.unsigned(STR_8, 0, len as u64),
        }
        self.host.append(&mut self.out, bytes)
    }

    /// A table is an array if its keys are 1 to some number, or if it is empty.
    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let (mut len, mut highest) = (0, 0);
        table.for_each(|key: Value, _: Value| {
            let index = if let Value::Integer(index @ 1..) = key { index as u64 } else { u64::MAX };
            (len, highest) = (len + 1, highest.max(index));
            self.host.charge(meter::VALUE)
        })?;
        let is_array = highest == len;
        match len {
            ..16 => self.out.push(if is_array { FIX_ARRAY } else { FIX_MAP } | len as u8),
            _ => self.unsigned(if is_array { ARRAY_16 } else { MAP_16 }, 1, len),
        }
        if is_array {
            return (1..=len).try_for_each(|index| self.value(&table.raw_get(index)?, depth));
        }
        table.for_each(|key: Value, value: Value| {
            self.value(&self.host.objects.resolve(key)?, depth)?;
            self.value(&value, depth)
        })
    }
}

/// With a `limit` or an `offset`, the first result is the next offset, or -1 at the end.
fn unpack(args: Args, limit: i64, offset: i64) -> Result<MultiValue> {
    let input = args.string(1)?;
    let (Ok(most), Ok(start)) = (usize::try_from(limit), usize::try_from(offset)) else {
        let request = format!("offset of {offset} and limit of {limit}");
        return Err(Error::runtime(format!("Invalid request to unpack with {request}.")));
    };
    let rest = input.get(start..).ok_or_else(|| {
        Error::runtime(format!("Start offset {start} greater than input length {}.", input.len()))
    })?;
    let takes_all = (most, start) == (0, 0);
    let mut unpacker = Unpacker { host: args.host, rest };
    let mut values = MultiValue::new();
    while !unpacker.rest.is_empty() && (takes_all || values.len() < most) {
        if values.len() == MAX_RESULTS {
            return Err(Error::runtime("too many results; use unpack_one or unpack_limit"));
        }
        values.push_back(unpacker.value(0)?);
    }
    if !takes_all {
        let left = unpacker.rest.len();
        values.push_front(Value::Number(if left == 0 {
            -1.0
        } else {
            (input.len() - left) as f64
        }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    host: &'a Host<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| Error::runtime("Missing bytes in input."))
    }

    /// An integer of `2^scale` bytes.
    fn unsigned(&mut self, scale: u8) -> Result<u64> {
        Ok(self.take(1 << scale)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    fn signed(&mut self, scale: u8) -> Result<i64> {
        let spare_bits = 64 - (8 << scale);
        Ok((self.unsigned(scale)? << spare_bits) as i64 >> spare_bits)
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        self.host.charge(meter::VALUE)?;
        if depth > MAX_DEPTH {
            return Err(Error::runtime("Too many nested data structures in input."));
        }
        let tag = self.take(1)?[0];
        Ok(match tag {
            ..FIX_MAP | 0xe0.. => Value::Number((tag as i8).into()),
            FIX_MAP..FIX_ARRAY => self.map((tag - FIX_MAP).into(), depth)?,
            FIX_ARRAY..FIX_STR => self.array((tag - FIX_ARRAY).into(), depth)?,
            FIX_STR..NIL => self.string((tag - FIX_STR).into())?,
            NIL => Value::Nil,
            FALSE | TRUE => Value::Boolean(tag == TRUE),
            FLOAT_32 => Value::Number(f32::from_bits(self.unsigned(2)? as u32).into()),
            FLOAT_64 => Value::Number(f64::from_bits(self.unsigned(3)?)),
            UINT_8..INT_8 => Value::Number(self.unsigned(tag - UINT_8)? as f64),
            INT_8..=0xd3 => Value::Number(self.signed(tag - INT_8)? as f64),
            STR_8..ARRAY_16 => {
                let len = self.unsigned(tag - STR_8)?;
                self.string(len as usize)?
            }
            ARRAY_16..MAP_16 => {
                let len = self.unsigned(tag - ARRAY_16 + 1)?;
                self.array(len as usize, depth)?
            }
            MAP_16..0xe0 => {
                let len = self.unsigned(tag - MAP_16 + 1)?;
                self.map(len as usize, depth)?
            }
            _ => return Err(Error::runtime("Bad data format in input.")),
        })
    }

    fn string(&mut self, len: usize) -> Result<Value> {
        self.host.string_value(self.take(len)?)
    }

    fn array(&mut self, len: usize, depth: usize) -> Result<Value> {
        let table = self.host.lua.create_table_with_capacity(len.min(MAX_RESERVED_ITEMS), 0)?;
        for index in 1..=len {
            table.raw_seti(index, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }

    fn map(&mut self, len: usize, depth: usize) -> Result<Value> {
        let table = self.host.lua.create_table_with_capacity(0, len.min(MAX_RESERVED_ITEMS))?;
        for _ in 0..len {
            let key = self.host.objects.to_key(self.value(depth + 1)?)?;
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }
}

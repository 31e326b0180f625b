//! The `struct` library. Its native sizes and byte order are those of x86-64, on every machine.

use mlua::{Error, LuaString, MultiValue, Result, Value};

use super::{Args, Natives};
use crate::meter::{self, MAX_RESULTS};
use crate::number;

const MAX_INTEGER_BYTES: usize = 32;

pub(super) fn register(natives: &Natives) -> Result<()> {
    natives.variadic("struct.pack", pack)?;
    natives.fixed("struct.unpack", unpack)?;
    natives.fixed("struct.size", size)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A size of 0 means the whole string, or when unpacking, the number before it.
    Chars,
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// The bytes before it that align it.
    gap: usize,
}

struct Layout<'a> {
    args: Args<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Layout<'a> {
    fn new(args: Args<'a>, format: &'a [u8]) -> Self {
        Layout { args, rest: format, is_big_endian: false, alignment: 1 }
    }

    /// The next field, given the `offset` at which the last one ended.
    fn next(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            self.args.host.charge(meter::VALUE)?;
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Chars, self.count(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let mask = if kind == Kind::Chars { 0 } else { size.clamp(1, self.alignment) - 1 };
            return Ok(Some(Field { kind, size, gap: (mask + 1 - (offset & mask)) & mask }));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => {
                    return Err(Error::runtime(format!("alignment {other} is not a power of 2")));
                }
            },
            _ => {
                let problem = format!("invalid format option '{}'", option.escape_ascii());
                return Err(self.args.bad(1, &problem));
            }
        }
        Ok(())
    }

    fn count(&mut self, default: usize) -> Result<usize> {
        let mut count = None;
        while let [digit @ b'0'..=b'9', rest @ ..] = self.rest {
            self.args.host.charge(meter::SCAN)?;
            let sum = count.unwrap_or(0) * 10 + usize::from(digit - b'0');
            if sum > i32::MAX as usize {
                return Err(Error::runtime("integral size overflow"));
            }
            (count, self.rest) = (Some(sum), rest);
        }
        Ok(count.unwrap_or(default))
    }

    fn integer_size(&mut self) -> Result<usize> {
        match self.count(4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(Error::runtime(format!(
                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
            ))),
        }
    }

    fn write_bits(&self, out: &mut Vec<u8>, bits: u64, size: usize) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn read_bits(&self, bytes: &[u8]) -> u64 {
        let push = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        if self.is_big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) }
    }
}

fn pack(args: Args) -> Result<LuaString> {
    let (host, format) = (args.host, args.string(1)?);
    let mut layout = Layout::new(args, &format);
    let (mut out, mut position) = (Vec::new(), 1);
    while let Some(Field { kind, size, gap }) = layout.next(out.len())? {
        out.resize(out.len() + gap, 0);
        position += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            Kind::Chars | Kind::Terminated => {
                let text = args.string(position)?;
                let text = if size == 0 { Some(&text[..]) } else { text.get(..size) };
                host.append(&mut out, text.ok_or_else(|| args.bad(position, "string too short"))?)?;
                out.extend((kind == Kind::Terminated).then_some(0));
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let number = args.number(position)?;
                let bits = match (kind, size) {
                    (Kind::Float, 4) => number::to_single(number).to_bits().into(),
                    (Kind::Float, _) => number.to_bits(),
                    _ => number::to_bits(number),
                };
                layout.write_bits(&mut out, bits, size);
            }
        }
    }
    host.string(&out)
}

/// The last result is the position after what was read.
fn unpack(args: Args) -> Result<MultiValue> {
    let (host, format, data) = (args.host, args.string(1)?, args.string(2)?);
    let mut offset = match args.integer_or(3, 1)? {
        start @ 1.. => start as usize - 1,
        _ => return Err(args.bad(3, "offset must be 1 or greater")),
    };
    let too_short = || args.bad(2, "data string too short");
    let mut layout = Layout::new(args, &format);
    let mut values = MultiValue::new();
    while let Some(Field { kind, size, gap }) = layout.next(offset)? {
        if values.len() == MAX_RESULTS {
            return Err(Error::runtime("too many results"));
        }
        let rest = data.get(offset + gap..).ok_or_else(too_short)?;
        let size = match (kind, size) {
            (Kind::Chars, 0) => (values.pop_back().as_ref().and_then(number::of))
                .map(|size| number::to_bits(size) as usize)
                .ok_or_else(|| Error::runtime("format 'c0' needs a previous size"))?,
            (Kind::Terminated, _) => {
                let len = memchr::memchr(0, rest);
                host.charge_each(len.unwrap_or(rest.len()), 1)?;
                len.ok_or_else(|| Error::runtime("unfinished string in data"))? + 1
            }
            _ => size,
        };
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += gap + size;
        values.push_back(match kind {
            Kind::Padding => continue,
            Kind::Chars => host.string_value(bytes)?,
            Kind::Terminated => host.string_value(&bytes[..size - 1])?,
            _ => Value::Number(to_number(kind, size, layout.read_bits(bytes))),
        });
    }
    values.push_back(Value::Number((offset + 1) as f64));
    Ok(values)
}

fn to_number(kind: Kind, size: usize, bits: u64) -> f64 {
    match (kind, size) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Signed, 1..) => {
            let spare_bits = 64 - 8 * size.min(8);
            ((bits << spare_bits) as i64 >> spare_bits) as f64
        }
        _ => bits as f64,
    }
}

fn size(args: Args) -> Result<f64> {
    let format = args.string(1)?;
    let mut layout = Layout::new(args, &format);
    let mut total = 0;
    while let Some(Field { kind, size, gap }) = layout.next(total)? {
        match (kind, size) {
            (Kind::Terminated, _) => return Err(args.bad(1, "option 's' has no fixed size")),
            (Kind::Chars, 0) => return Err(args.bad(1, "option 'c0' has no fixed size")),
            _ => total += gap + size,
        }
    }
    Ok(total as f64)
}

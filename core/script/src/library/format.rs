//! `string.format`, without the C library.

use mlua::{Error, LuaString, Result};

use super::{Args, Natives};
use crate::host::Host;
use crate::{meter, number};

pub(super) fn register(natives: &Natives) -> Result<()> {
    natives.variadic("string.format", format)
}

fn format(args: Args) -> Result<LuaString> {
    let host = args.host;
    let template = args.string(1)?;
    let (mut rest, mut position) = (&template[..], 1);
    let mut out = Vec::new();
    while let Some(percent) = memchr::memchr(b'%', rest) {
        host.charge(meter::VALUE)?;
        host.append(&mut out, &rest[..percent])?;
        rest = &rest[percent + 1..];
        if let Some(after) = rest.strip_prefix(b"%") {
            out.push(b'%');
            rest = after;
        } else {
            position += 1;
            Directive::parse(&mut rest)?.write(args, position, &mut out)?;
        }
    }
    host.append(&mut out, rest)?;
    host.string(&out)
}

/// What follows a `%`.
struct Directive<'t> {
    flags: &'t [u8],
    width: usize,
    precision: Option<usize>,
    conversion: u8,
}

impl<'t> Directive<'t> {
    fn parse(rest: &mut &'t [u8]) -> Result<Self> {
        let len = rest.iter().take(6).take_while(|byte| b"-+ #0".contains(byte)).count();
        if len > 5 {
            return Err(Error::runtime("invalid format (repeated flags)"));
        }
        let flags;
        (flags, *rest) = rest.split_at(len);
        let width = two_digits(rest)?;
        let has_precision = rest.starts_with(b".") && rest.split_off_first().is_some();
        let precision = has_precision.then(|| two_digits(rest)).transpose()?;
        let conversion = rest.split_off_first().copied().unwrap_or(b' ');
        Ok(Directive { flags, width, precision, conversion })
    }

    fn has(&self, flag: u8) -> bool {
        self.flags.contains(&flag)
    }

    fn write(&self, args: Args, position: usize, out: &mut Vec<u8>) -> Result<()> {
        let host = args.host;
        match self.conversion {
            b'c' => self.pad(host, out, "", &[args.integer(position)? as u8], false),
            b's' => {
                let text = args.string(position)?;
                let len = self.precision.unwrap_or(usize::MAX).min(text.len());
                self.pad(host, out, "", &text[..len], false)
            }
            b'q' => quote(host, out, &args.string(position)?),
            b'd' | b'i' | b'o' | b'u' | b'x' | b'X' => {
                let (prefix, digits) = self.integer(args.number(position)?);
                self.pad(host, out, prefix, digits.as_bytes(), self.precision.is_none())
            }
            b'e' | b'E' | b'f' | b'g' | b'G' => {
                let number = args.number(position)?;
                let digits = self.float(number.abs());
                host.charge(meter::FLOAT + digits.len() as u64 * meter::VALUE)?;
                let sign = self.sign(number.is_sign_negative());
                self.pad(host, out, sign, digits.as_bytes(), number.is_finite())
            }
            other => {
                let option = other.escape_ascii();
                Err(Error::runtime(format!("invalid option '%{option}' to 'format'")))
            }
        }
    }

    fn sign(&self, is_negative: bool) -> &'static str {
        match is_negative {
            true => "-",
            false if self.has(b'+') => "+",
            false if self.has(b' ') => " ",
            false => "",
        }
    }

    /// The sign or the base's prefix, and the digits.
    fn integer(&self, number: f64) -> (&'static str, String) {
        let (signed, bits) = (number::truncate(number), number::to_bits(number));
        let marked = |prefix| if self.has(b'#') && bits != 0 { prefix } else { "" };
        let len = self.precision.unwrap_or(1);
        let (prefix, digits) = match self.conversion {
            b'o' => ("", format!("{:0>len$}", format!("{}{bits:o}", marked("0")))),
            b'u' => ("", format!("{bits:0len$}")),
            b'x' => (marked("0x"), format!("{bits:0len$x}")),
            b'X' => (marked("0X"), format!("{bits:0len$X}")),
            _ => (self.sign(signed < 0), format!("{:0len$}", signed.unsigned_abs())),
        };
        (prefix, if len == 0 && bits == 0 { String::new() } else { digits })
    }

    fn float(&self, magnitude: f64) -> String {
        let precision = self.precision.unwrap_or(6);
        let mut text = match (number::non_finite(magnitude), self.conversion) {
            (Some(name), _) => name.to_owned(),
            (_, b'f') => format!("{magnitude:.precision$}"),
            (_, b'e' | b'E') => number::scientific(magnitude, precision),
            _ => number::general(magnitude, precision, self.has(b'#')),
        };
        if self.has(b'#') && magnitude.is_finite() && !text.contains('.') {
            text.insert(text.find('e').unwrap_or(text.len()), '.');
        }
        if self.conversion.is_ascii_uppercase() {
            text.make_ascii_uppercase();
        }
        text
    }

    fn pad(
        &self,
        host: &Host,
        out: &mut Vec<u8>,
        prefix: &str,
        body: &[u8],
        takes_zeros: bool,
    ) -> Result<()> {
        let gap = self.width.saturating_sub(prefix.len() + body.len());
        let (before, zeros, after) = match self.has(b'-') {
            true => (0, 0, gap),
            false if takes_zeros && self.has(b'0') => (0, gap, 0),
            false => (gap, 0, 0),
        };
        out.resize(out.len() + before, b' ');
        out.extend_from_slice(prefix.as_bytes());
        out.resize(out.len() + zeros, b'0');
        host.append(out, body)?;
        out.resize(out.len() + after, b' ');
        Ok(())
    }
}

fn two_digits(rest: &mut &[u8]) -> Result<usize> {
    let len = rest.iter().take(3).take_while(|byte| byte.is_ascii_digit()).count();
    if len > 2 {
        return Err(Error::runtime("invalid format (width or precision too long)"));
    }
    let digits;
    (digits, *rest) = rest.split_at(len);
    Ok(digits.iter().fold(0, |sum, digit| sum * 10 + usize::from(digit - b'0')))
}

fn quote(host: &Host, out: &mut Vec<u8>, text: &[u8]) -> Result<()> {
    out.push(b'"');
    host.append_escaped(out, text, |byte, out| match byte {
        b'"' | b'\\' | b'\n' => out.extend([b'\\', byte]),
        b'\r' => out.extend(b"\\r"),
        0 => out.extend(b"\\000"),
        _ => out.push(byte),
    })?;
    host.append(out, b"\"")
}

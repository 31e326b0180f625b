//! `cjson.decode`.

use mlua::{Error, Result, Value};

use super::{Options, Switch};
use crate::host::{Host, PIECE_BYTES};
use crate::meter::{self, MAX_DEPTH};
use crate::number;

pub(super) fn decode(host: &Host, text: &[u8]) -> Result<Value> {
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    let options = host.settings.json.get();
    let mut decoder = Decoder { host, options, text, start: 0, at: 0, string: Vec::new() };
    let first = decoder.token()?;
    let value = decoder.value(first, 1)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => Err(decoder.unexpected("the end", other)),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    /// Its text is in the decoder's `string`.
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token {
    /// What cjson's messages call it.
    fn name(self) -> &'static str {
        match self {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        }
    }
}

struct Decoder<'a> {
    host: &'a Host<'a>,
    options: Options,
    text: &'a [u8],
    /// Where the last token, or the fault in it, starts.
    start: usize,
    at: usize,
    string: Vec<u8>,
}

impl<'a> Decoder<'a> {
    fn unexpected(&self, expected: &str, found: Token) -> Error {
        let (found, place) = (found.name(), self.start + 1);
        Error::runtime(format!("Expected {expected} but found {found} at character {place}"))
    }

    fn value(&mut self, first: Token, depth: usize) -> Result<Value> {
        self.host.charge(meter::VALUE)?;
        match first {
            Token::String => self.host.string_value(&self.string),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(flag) => Ok(Value::Boolean(flag)),
            Token::Null => Ok(Value::NULL),
            Token::Mark(b'{' | b'[') if depth > self.options.decode_depth.min(MAX_DEPTH) => {
                let place = self.at;
                Err(Error::runtime(format!(
                    "Found too many nested data structures ({depth}) at character {place}"
                )))
            }
            Token::Mark(b'{') => self.object(depth),
            Token::Mark(b'[') => self.array(depth),
            other => Err(self.unexpected("value", other)),
        }
    }

    fn array(&mut self, depth: usize) -> Result<Value> {
        let table = self.host.lua.create_table()?;
        let mut next = Some(self.token()?).filter(|&token| token != Token::Mark(b']'));
        let mut len = 0;
        while let Some(first) = next {
            len += 1;
            table.raw_seti(len, self.value(first, depth + 1)?)?;
            next = self.after_item(b']', "comma or array end")?;
        }
        Ok(Value::Table(table))
    }

    fn object(&mut self, depth: usize) -> Result<Value> {
        let table = self.host.lua.create_table()?;
        let mut next = Some(self.token()?).filter(|&token| token != Token::Mark(b'}'));
        while let Some(token) = next {
            if token != Token::String {
                return Err(self.unexpected("object key string", token));
            }
            let key = self.host.string(&self.string)?;
            let first = match self.token()? {
                Token::Mark(b':') => self.token()?,
                other => return Err(self.unexpected("colon", other)),
            };
            table.raw_set(key, self.value(first, depth + 1)?)?;
            next = self.after_item(b'}', "comma or object end")?;
        }
        Ok(Value::Table(table))
    }

    /// The first token of the next item, unless the list ends with `closer`.
    fn after_item(&mut self, closer: u8, expected: &str) -> Result<Option<Token>> {
        match self.token()? {
            Token::Mark(b',') => self.token().map(Some),
            Token::Mark(mark) if mark == closer => Ok(None),
            other => Err(self.unexpected(expected, other)),
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn take_while(&mut self, accepts: impl Fn(u8) -> bool) -> Result<&'a [u8]> {
        let start = self.at;
        loop {
            let piece = self.rest().iter().take(PIECE_BYTES);
            let len = piece.take_while(|&&byte| accepts(byte)).count();
            self.at += len;
            self.host.charge_each(len + 1, meter::SCAN)?;
            if len < PIECE_BYTES {
                return Ok(&self.text[start..self.at]);
            }
        }
    }

    fn token(&mut self) -> Result<Token> {
        self.take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'))?;
        self.start = self.at;
        let (token, len) = match *self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(mark), 1),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            [b'"', ..] => return self.string(),
            _ => return self.number(),
        };
        self.at += len;
        Ok(token)
    }

    /// Unless told otherwise, cjson also takes what C does: `+1`, `01`, `0x1`, `inf` and `nan`.
    fn number(&mut self) -> Result<Token> {
        let text =
            self.take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))?;
        let (sign, digits) = match text {
            [b'-', digits @ ..] => (-1.0, digits),
            [b'+', digits @ ..] | digits => (1.0, digits),
        };
        let is_standard = !text.starts_with(b"+")
            && matches!(digits, [b'1'..=b'9', ..] | [b'0'] | [b'0', b'.' | b'e' | b'E', ..]);
        let is_allowed = is_standard
            || self.options.decodes_invalid_numbers == Switch::On
                && !matches!(digits, [b'+' | b'-', ..])
                && !text.starts_with(b".");
        Ok(match (number::parse(digits).filter(|_| is_allowed), text) {
            (Some(magnitude), _) => Token::Number(sign * magnitude),
            (None, [b'-' | b'0'..=b'9', ..]) => Token::Invalid("invalid number"),
            (None, _) => Token::Invalid("invalid token"),
        })
    }

    fn string(&mut self) -> Result<Token> {
        self.at += 1;
        self.string.clear();
        let problem = loop {
            let plain = self.take_while(|byte| !matches!(byte, b'"' | b'\\' | 0))?;
            self.host.append(&mut self.string, plain)?;
            let (character, len) = match self.rest() {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(Token::String);
                }
                [b'\\', mark @ (b'"' | b'\\' | b'/'), ..] => (char::from(*mark), 2),
                [b'\\', b'b', ..] => ('\x08', 2),
                [b'\\', b'f', ..] => ('\x0c', 2),
                [b'\\', b'n', ..] => ('\n', 2),
                [b'\\', b'r', ..] => ('\r', 2),
                [b'\\', b't', ..] => ('\t', 2),
                escape @ [b'\\', b'u', ..] => match unicode_escape(escape) {
                    Some(decoded) => decoded,
                    None => break "invalid unicode escape code",
                },
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            };
            self.at += len;
            self.host.charge_each(len + 2, meter::SCAN)?;
            self.string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        };
        self.start = self.at;
        Ok(Token::Invalid(problem))
    }
}

/// The character of one `\u` escape or of a surrogate pair, and the length of its text.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).take(2).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

//! The tokens of Lua 5.1.

use htring_resp::printable;

use super::SyntaxError;
use super::guards::RESERVED_PREFIX;
use crate::number;

const KEYWORDS: [&str; 21] = [
    "and", "break", "do", "else", "elseif", "end", "false", "for", "function", "if", "in", "local",
    "nil", "not", "or", "repeat", "return", "then", "true", "until", "while",
];
/// Each comes before any that it starts with.
const PUNCTUATION: [&str; 26] = [
    "...", "..", "==", "~=", "<=", ">=", "(", ")", ",", ".", "=", "[", "]", "{", "}", "+", "-",
    "*", "/", "%", "^", "#", "<", ">", ";", ":",
];

#[derive(PartialEq)]
pub(super) enum Kind<'s> {
    Name(&'s str),
    /// A keyword or punctuation.
    Symbol(&'static str),
    Number(f64),
    /// A string, with its escapes resolved.
    Text(Vec<u8>),
    End,
}

pub(super) struct Token<'s> {
    pub(super) kind: Kind<'s>,
    /// The line on which it ends.
    pub(super) line: u32,
    pub(super) spelling: &'s [u8],
}

pub(super) fn error_near(line: u32, problem: &str, spelling: &[u8]) -> SyntaxError {
    let near = if spelling.is_empty() { "<eof>".into() } else { printable(spelling) };
    SyntaxError { line, message: format!("{problem} near '{near}'") }
}

/// The last token is `End`.
pub(super) fn tokens(source: &[u8]) -> Result<Vec<Token<'_>>, SyntaxError> {
    let mut lexer = Lexer { source, start: 0, at: 0, line: 1 };
    let mut tokens: Vec<Token> = Vec::new();
    while tokens.last().is_none_or(|token| token.kind != Kind::End) {
        lexer.skip_blanks()?;
        lexer.start = lexer.at;
        let kind = lexer.token()?;
        tokens.push(Token { kind, line: lexer.line, spelling: lexer.spelling() });
    }
    Ok(tokens)
}

struct Lexer<'s> {
    source: &'s [u8],
    start: usize,
    at: usize,
    line: u32,
}

impl<'s> Lexer<'s> {
    fn rest(&self) -> &'s [u8] {
        &self.source[self.at..]
    }

    fn spelling(&self) -> &'s [u8] {
        &self.source[self.start..self.at]
    }

    fn error(&self, problem: &str) -> SyntaxError {
        error_near(self.line, problem, self.spelling())
    }

    fn skip_while(&mut self, accepts: impl Fn(u8) -> bool) {
        self.at += self.rest().iter().take_while(|&&byte| accepts(byte)).count();
    }

    /// Takes a byte. A line end of any style comes out as one `\n`.
    fn next(&mut self) -> Option<u8> {
        let (byte, len) = match *self.rest() {
            [b'\r', b'\n', ..] | [b'\n', b'\r', ..] => (b'\n', 2),
            [b'\r', ..] => (b'\n', 1),
            [byte, ..] => (byte, 1),
            [] => return None,
        };
        self.at += len;
        self.line += u32::from(byte == b'\n');
        Some(byte)
    }

    fn skip_blanks(&mut self) -> Result<(), SyntaxError> {
        loop {
            match self.rest() {
                [b' ' | b'\t'..=b'\r', ..] => drop(self.next()),
                [b'-', b'-', ..] => {
                    self.at += 2;
                    if self.long_bracket("comment")?.is_none() {
                        self.skip_while(|byte| byte != b'\n' && byte != b'\r');
                    }
                }
                _ => return Ok(()),
            }
        }
    }

    fn token(&mut self) -> Result<Kind<'s>, SyntaxError> {
        if let Some(text) = self.long_bracket("string")? {
            return Ok(Kind::Text(text));
        }
        match *self.rest() {
            [] => Ok(Kind::End),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => self.number(),
            [quote @ (b'"' | b'\''), ..] => self.quoted(quote),
            [first, ..] if is_in_name(first) => self.word(),
            _ => {
                let symbol = PUNCTUATION.iter().find(|it| self.rest().starts_with(it.as_bytes()));
                self.at += symbol.map_or(1, |symbol| symbol.len());
                symbol.map(|it| Kind::Symbol(it)).ok_or_else(|| self.error("unexpected symbol"))
            }
        }
    }

    fn word(&mut self) -> Result<Kind<'s>, SyntaxError> {
        self.skip_while(is_in_name);
        let word = str::from_utf8(self.spelling()).expect("a name is ASCII");
        if word.starts_with(RESERVED_PREFIX) {
            return Err(self.error("reserved name"));
        }
        Ok(KEYWORDS.into_iter().find(|&it| it == word).map_or(Kind::Name(word), Kind::Symbol))
    }

    fn number(&mut self) -> Result<Kind<'s>, SyntaxError> {
        self.skip_while(|byte| byte.is_ascii_digit() || byte == b'.');
        if let [b'e' | b'E', b'+' | b'-', ..] = self.rest() {
            self.at += 2;
        }
        self.skip_while(is_in_name);
        let number = number::parse(self.spelling());
        number.map(Kind::Number).ok_or_else(|| self.error("malformed number"))
    }

    fn quoted(&mut self, quote: u8) -> Result<Kind<'s>, SyntaxError> {
        self.at += 1;
        let mut text = Vec::new();
        loop {
            if matches!(self.rest(), [] | [b'\n' | b'\r', ..]) {
                return Err(self.error("unfinished string"));
            }
            match self.next() {
                Some(b'\\') => text.push(self.escape()?),
                Some(byte) if byte != quote => text.push(byte),
                _ => return Ok(Kind::Text(text)),
            }
        }
    }

    fn escape(&mut self) -> Result<u8, SyntaxError> {
        let digits = self.rest().iter().take(3).take_while(|byte| byte.is_ascii_digit());
        let (len, code) = digits
            .fold((0, 0), |(len, code), digit| (len + 1, code * 10 + u32::from(digit - b'0')));
        if len > 0 {
            self.at += len;
            return u8::try_from(code).map_err(|_| self.error("escape sequence too large"));
        }
        Ok(match self.next().ok_or_else(|| self.error("unfinished string"))? {
            b'a' => 0x07,
            b'b' => 0x08,
            b'f' => 0x0c,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'v' => 0x0b,
            // This includes `\x`, `\u` and `\z`, which got their meanings after Lua 5.1.
            other => other,
        })
    }

    /// The text in `[[ ]]`, `[=[ ]=]` and so on, if one starts here.
    fn long_bracket(&mut self, what: &str) -> Result<Option<Vec<u8>>, SyntaxError> {
        let Some(level) = self.bracket_level(b'[') else { return Ok(None) };
        self.at += level + 2;
        if let [b'\n' | b'\r', ..] = self.rest() {
            self.next();
        }
        let mut text = Vec::new();
        while self.bracket_level(b']') != Some(level) {
            let Some(byte) = self.next() else {
                return Err(error_near(self.line, &format!("unfinished long {what}"), b""));
            };
            text.push(byte);
        }
        self.at += level + 2;
        Ok(Some(text))
    }

    fn bracket_level(&self, bracket: u8) -> Option<usize> {
        let rest = self.rest().strip_prefix(&[bracket])?;
        let level = rest.iter().take_while(|&&byte| byte == b'=').count();
        (rest.get(level) == Some(&bracket)).then_some(level)
    }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

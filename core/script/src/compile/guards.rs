//! The text that goes between a script's tokens, and the writing of both.
//!
//! Luau has no hook for an operator, so each one that could show an address, call the C library or
//! take long has its operand passed through a guard from the prelude.

use std::borrow::Cow;
use std::fmt::Write;
use std::ops::Range;

use super::lexer::{Kind, Token};
use crate::meter;

/// A script may not use such a name, so it can neither reach nor shadow a guard.
pub(super) const RESERVED_PREFIX: &str = "__ht_";

/// The script is an inner function because Luau shares closures over a chunk's own locals between
/// runs. It is all on the first line, so that the script's lines keep their numbers.
const HEADER: &str = "local __ht_key, __ht_object, __ht_text, __ht_compared, __ht_power, \
    __ht_charge = ... local __ht_type = type return function(KEYS, ARGV, ...) ";

/// A shortcut is many times longer than its operand, so a huge script gets only so many.
const MAX_SHORTCUTS: usize = 2000;

/// Work on a string this short is paid for by the interrupts around it.
pub(super) const SHORT_BYTES: usize = 128;

#[derive(Clone, Copy)]
pub(super) enum Guard {
    /// Replaces a table or a function with its surrogate.
    Key,
    /// Writes a number as Lua 5.1 does, and charges for a long string.
    Concatenated,
    /// Charges for a long string.
    Compared,
}

struct Insertion {
    /// The index of the token that it comes before.
    gap: usize,
    /// Negative if it closes something. An outer construct is parsed last, so this nests them.
    order: isize,
    text: Cow<'static, str>,
}

#[derive(Default)]
pub(super) struct Insertions {
    list: Vec<Insertion>,
    shortcuts: usize,
}

impl Insertions {
    /// Guards the expression in `span`. A variable can be read twice, so its usual case is tested
    /// in place, without a call.
    pub(super) fn guard(&mut self, guard: Guard, span: Range<usize>, variable: Option<&str>) {
        let call = match guard {
            Guard::Key => "__ht_key(",
            Guard::Concatenated => "__ht_text(",
            Guard::Compared => "__ht_compared(",
        };
        let Some(name) = variable.filter(|_| self.shortcuts < MAX_SHORTCUTS) else {
            return self.wrap(span, call.into(), ")");
        };
        self.shortcuts += 1;
        let kind = format!("__ht_type({name})");
        let is_harmless = match guard {
            Guard::Key => format!("{kind} == 'number' or {kind} == 'string'"),
            Guard::Concatenated => format!("{kind} == 'string' and #{name} <= {SHORT_BYTES}"),
            Guard::Compared => format!("{kind} ~= 'string'"),
        };
        self.wrap(span, format!("(if {is_harmless} then {name} else {call}").into(), "))");
    }

    /// Makes a call of `span`, whose `^` has become a comma.
    pub(super) fn power(&mut self, span: Range<usize>) {
        self.wrap(span, "__ht_power(".into(), ")");
    }

    /// Starts a block by charging for its `tokens`, since straight-line code has no interrupts.
    pub(super) fn charge(&mut self, block: usize, tokens: u64) {
        self.open(block, format!("__ht_charge({});", tokens * meter::TOKEN).into());
    }

    /// Starts a block by turning a surrogate that Luau put in a variable back into its object.
    pub(super) fn resolve(&mut self, block: usize, name: &str) {
        let text =
            format!("if __ht_type({name}) == 'vector' then {name} = __ht_object({name}) end;");
        self.open(block, text.into());
    }

    fn wrap(&mut self, span: Range<usize>, before: Cow<'static, str>, after: &'static str) {
        self.open(span.start, before);
        let order = isize::MIN + self.list.len() as isize;
        self.list.push(Insertion { gap: span.end, order, text: after.into() });
    }

    fn open(&mut self, gap: usize, text: Cow<'static, str>) {
        self.list.push(Insertion { gap, order: isize::MAX - self.list.len() as isize, text });
    }

    /// The whole chunk, as Luau source.
    pub(super) fn write(mut self, tokens: &[Token]) -> String {
        self.list.sort_unstable_by_key(|insertion| (insertion.gap, insertion.order));
        let mut insertions = self.list.iter().peekable();
        let mut text = String::from(HEADER);
        let mut line = 1;
        for (gap, token) in tokens.iter().enumerate() {
            while let Some(closing) = insertions.next_if(|it| it.gap == gap && it.order < 0) {
                text.push_str(&closing.text);
            }
            text.push(' ');
            text.extend((line..token.line).map(|_| '\n'));
            line = token.line;
            while let Some(opening) = insertions.next_if(|it| it.gap == gap) {
                text.push_str(&opening.text);
            }
            write_token(&mut text, &token.kind).expect("writing to a string succeeds");
        }
        text
    }
}

fn write_token(text: &mut String, kind: &Kind) -> std::fmt::Result {
    match kind {
        Kind::Name(word) | Kind::Symbol(word) => text.write_str(word),
        Kind::Number(f64::INFINITY) => text.write_str("1e999"),
        Kind::Number(number) => write!(text, "{number:e}"),
        Kind::Text(bytes) => write!(text, "\"{}\"", bytes.escape_ascii()),
        Kind::End => text.write_str("end"),
    }
}

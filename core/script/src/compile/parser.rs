//! The grammar of Lua 5.1. It builds no tree, and only notes where the guards go.

use std::mem::replace;
use std::ops::Range;

use super::SyntaxError;
use super::guards::{Guard, Insertions, SHORT_BYTES};
use super::lexer::{Kind, Token, error_near};

/// Nested blocks and expressions, as in Lua 5.1.
const MAX_NESTING: usize = 200;
/// The height of the tree that Luau will build and recurse over. A chain such as `a + b + c` adds
/// to it without nesting.
const MAX_HEIGHT: usize = 900;
/// A shorter block is paid for by the interrupt of the call or the loop that leads to it.
const CHARGED_BLOCK_TOKENS: u64 = 48;
const UNARY_PRIORITY: u8 = 8;

type Parsed<T = ()> = Result<T, SyntaxError>;

/// What is known of an expression's value before it runs.
#[derive(Clone, Copy, PartialEq)]
enum Shape<'s> {
    Number,
    /// A short string, a boolean or nil.
    Small,
    Variable(&'s str),
    Concatenation,
    Unknown,
}

struct Operand<'s> {
    shape: Shape<'s>,
    span: Range<usize>,
}

/// What the last suffix makes of an expression such as `a.b(c)`.
#[derive(PartialEq)]
enum Role {
    Assignable,
    Call,
    Value,
}

/// Checks the script, and gives it as Luau source with its guards.
pub(super) fn rewrite(tokens: Vec<Token>) -> Parsed<String> {
    let has_index_handlers = tokens.iter().any(|token| match &token.kind {
        Kind::Name(name) => matches!(*name, "__index" | "__newindex"),
        Kind::Text(text) => matches!(&text[..], b"__index" | b"__newindex"),
        _ => false,
    });
    let mut parser = Parser { tokens, has_index_handlers, ..Parser::default() };
    parser.block()?;
    if parser.token().kind != Kind::End {
        return Err(parser.error("'<eof>' expected"));
    }
    Ok(parser.insertions.write(&parser.tokens))
}

#[derive(Default)]
struct Parser<'s> {
    tokens: Vec<Token<'s>>,
    at: usize,
    insertions: Insertions,
    /// If so, any function might get a key as its second parameter.
    has_index_handlers: bool,
    nesting: usize,
    /// The height of what has been parsed of the innermost construct.
    height: usize,
    /// The tokens of the innermost block that no inner block charges for.
    unpaid_tokens: u64,
}

impl<'s> Parser<'s> {
    fn token(&self) -> &Token<'s> {
        &self.tokens[self.at]
    }

    /// The current keyword or punctuation, or nothing.
    fn symbol(&self) -> &'static str {
        if let Kind::Symbol(symbol) = self.token().kind { symbol } else { "" }
    }

    fn advance(&mut self) {
        self.at += 1;
        self.unpaid_tokens += 1;
    }

    fn accept(&mut self, symbol: &str) -> bool {
        let is_there = self.symbol() == symbol;
        if is_there {
            self.advance();
        }
        is_there
    }

    fn expect(&mut self, symbol: &str) -> Parsed {
        if self.accept(symbol) { Ok(()) } else { Err(self.error(&format!("'{symbol}' expected"))) }
    }

    fn name(&mut self) -> Parsed<&'s str> {
        let Kind::Name(name) = self.token().kind else {
            return Err(self.error("'<name>' expected"));
        };
        self.advance();
        Ok(name)
    }

    fn error(&self, problem: &str) -> SyntaxError {
        error_near(self.token().line, problem, self.token().spelling)
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let sibling_height = replace(&mut self.height, 0);
        self.nesting += 1;
        self.grow()?;
        let parsed = parse(self)?;
        self.grow()?;
        self.nesting -= 1;
        self.height = self.height.max(sibling_height);
        Ok(parsed)
    }

    fn grow(&mut self) -> Parsed {
        self.height += 1;
        if self.nesting > MAX_NESTING || self.height > MAX_HEIGHT {
            return Err(self.error("chunk has too many syntax levels"));
        }
        Ok(())
    }

    /// Parses a block, which also pays for `extra_tokens` each time that it runs.
    fn charged(&mut self, extra_tokens: u64, parse: fn(&mut Self) -> Parsed) -> Parsed {
        let start = self.at;
        let outer_tokens = replace(&mut self.unpaid_tokens, extra_tokens);
        self.nested(parse)?;
        if self.unpaid_tokens >= CHARGED_BLOCK_TOKENS {
            self.insertions.charge(start, replace(&mut self.unpaid_tokens, 0));
        }
        self.unpaid_tokens += outer_tokens;
        Ok(())
    }

    fn block(&mut self) -> Parsed {
        self.charged(0, Self::statements)
    }

    fn is_at_block_end(&self) -> bool {
        self.token().kind == Kind::End
            || matches!(self.symbol(), "end" | "else" | "elseif" | "until")
    }

    fn statements(&mut self) -> Parsed {
        while !self.is_at_block_end() {
            let is_last = matches!(self.symbol(), "return" | "break");
            self.statement()?;
            self.accept(";");
            if is_last {
                break;
            }
        }
        Ok(())
    }

    fn statement(&mut self) -> Parsed {
        let parse: fn(&mut Self) -> Parsed = match self.symbol() {
            "if" => |parser| parser.nested(Self::branches),
            "while" => Self::while_loop,
            "for" => Self::for_loop,
            "repeat" => |parser| parser.charged(0, Self::repeat_loop),
            "do" => |parser| parser.block().and_then(|()| parser.expect("end")),
            "function" => |parser| parser.nested(Self::named_function),
            "local" => Self::local,
            "return" => Self::results,
            "break" => |_| Ok(()),
            _ => return self.call_or_assignment(),
        };
        self.advance();
        parse(self)
    }

    fn branches(&mut self) -> Parsed {
        loop {
            self.expression()?;
            self.expect("then")?;
            self.block()?;
            if !self.accept("elseif") {
                break;
            }
            self.grow()?;
        }
        if self.accept("else") {
            self.block()?;
        }
        self.expect("end")
    }

    fn while_loop(&mut self) -> Parsed {
        let before = self.unpaid_tokens;
        self.expression()?;
        self.expect("do")?;
        self.charged(self.unpaid_tokens - before, Self::statements)?;
        self.expect("end")
    }

    fn repeat_loop(&mut self) -> Parsed {
        self.statements()?;
        self.expect("until")?;
        self.expression().map(drop)
    }

    fn for_loop(&mut self) -> Parsed {
        let first = self.name()?;
        let is_numeric = self.accept("=");
        if !is_numeric {
            while self.accept(",") {
                self.name()?;
            }
            self.expect("in")?;
        }
        // Luau checks how many there are.
        self.expressions()?;
        self.expect("do")?;
        if !is_numeric {
            // Luau walks the table itself when it sees `pairs` or `next`.
            self.insertions.resolve(self.at, first);
        }
        self.block()?;
        self.expect("end")
    }

    fn named_function(&mut self) -> Parsed {
        self.name()?;
        while self.accept(".") {
            self.grow()?;
            self.name()?;
        }
        let is_method = self.accept(":");
        if is_method {
            self.name()?;
        }
        self.function(is_method)
    }

    fn function(&mut self, is_method: bool) -> Parsed {
        self.expect("(")?;
        let mut parameters = if is_method { vec!["self"] } else { Vec::new() };
        let mut has_more = self.symbol() != ")";
        while has_more && !self.accept("...") {
            parameters.push(self.name()?);
            has_more = self.accept(",");
        }
        self.expect(")")?;
        if let Some(key) = parameters.get(1).filter(|_| self.has_index_handlers) {
            self.insertions.resolve(self.at, key);
        }
        self.block()?;
        self.expect("end")
    }

    fn local(&mut self) -> Parsed {
        let is_function = self.accept("function");
        self.name()?;
        if is_function {
            return self.function(false);
        }
        while self.accept(",") {
            self.name()?;
        }
        if self.accept("=") { self.expressions() } else { Ok(()) }
    }

    fn results(&mut self) -> Parsed {
        if self.is_at_block_end() || self.symbol() == ";" { Ok(()) } else { self.expressions() }
    }

    fn call_or_assignment(&mut self) -> Parsed {
        let (_, mut role) = self.nested(Self::suffixed)?;
        if role == Role::Call {
            return Ok(());
        }
        while role == Role::Assignable {
            if !self.accept(",") {
                self.expect("=")?;
                return self.expressions();
            }
            (_, role) = self.nested(Self::suffixed)?;
        }
        Err(self.error("syntax error"))
    }

    fn expressions(&mut self) -> Parsed {
        self.expression()?;
        while self.accept(",") {
            self.expression()?;
        }
        Ok(())
    }

    fn expression(&mut self) -> Parsed<Operand<'s>> {
        self.operand(0)
    }

    /// An expression whose operators all bind tighter than `floor`.
    fn operand(&mut self, floor: u8) -> Parsed<Operand<'s>> {
        self.nested(|parser| {
            let start = parser.at;
            let mut left = Operand { shape: parser.unary()?, span: start..parser.at };
            while let Some((_, right_floor)) =
                priorities(parser.symbol()).filter(|&(priority, _)| priority > floor)
            {
                let operator = parser.symbol();
                parser.advance();
                let right = parser.operand(right_floor)?;
                parser.grow()?;
                let shape = parser.binary(operator, &left, &right);
                left = Operand { shape, span: start..parser.at };
            }
            Ok(left)
        })
    }

    fn binary(&mut self, operator: &str, left: &Operand, right: &Operand) -> Shape<'s> {
        match operator {
            ".." => {
                // A chain is one instruction, whose operands have each been guarded.
                for operand in [left, right] {
                    if !matches!(operand.shape, Shape::Small | Shape::Concatenation) {
                        self.guard(Guard::Concatenated, operand);
                    }
                }
                return Shape::Concatenation;
            }
            "<" | "<=" | ">" | ">=" => {
                // A comparison ends with the shorter string, so either operand bounds it.
                match (left.shape, right.shape) {
                    (Shape::Number | Shape::Small, _) | (_, Shape::Number | Shape::Small) => {}
                    (Shape::Variable(_), _) => self.guard(Guard::Compared, left),
                    _ => self.guard(Guard::Compared, right),
                }
                return Shape::Small;
            }
            "==" | "~=" => return Shape::Small,
            "^" => {
                self.tokens[left.span.end].kind = Kind::Symbol(",");
                self.insertions.power(left.span.start..right.span.end);
            }
            _ => {}
        }
        let are_numbers = left.shape == Shape::Number && right.shape == Shape::Number;
        if are_numbers { Shape::Number } else { Shape::Unknown }
    }

    fn guard(&mut self, guard: Guard, operand: &Operand) {
        let variable = if let Shape::Variable(name) = operand.shape { Some(name) } else { None };
        self.insertions.guard(guard, operand.span.clone(), variable);
    }

    fn unary(&mut self) -> Parsed<Shape<'s>> {
        let operator = self.symbol();
        if !matches!(operator, "not" | "-" | "#") {
            return self.simple();
        }
        self.advance();
        Ok(match (operator, self.operand(UNARY_PRIORITY)?.shape) {
            // Luau insists that `__len` gives a number.
            ("#", _) | ("-", Shape::Number) => Shape::Number,
            ("not", _) => Shape::Small,
            _ => Shape::Unknown,
        })
    }

    fn simple(&mut self) -> Parsed<Shape<'s>> {
        let shape = match &self.token().kind {
            Kind::Number(_) => Shape::Number,
            Kind::Text(text) if text.len() <= SHORT_BYTES => Shape::Small,
            Kind::Symbol("nil" | "true" | "false") => Shape::Small,
            Kind::Text(_) | Kind::Symbol("...") => Shape::Unknown,
            Kind::Symbol("{") => return self.table().map(|()| Shape::Unknown),
            Kind::Symbol("function") => {
                self.advance();
                return self.function(false).map(|()| Shape::Unknown);
            }
            _ => return self.suffixed().map(|(shape, _)| shape),
        };
        self.advance();
        Ok(shape)
    }

    fn suffixed(&mut self) -> Parsed<(Shape<'s>, Role)> {
        let mut parsed = self.primary()?;
        loop {
            let role = if self.accept(".") {
                self.name().map(|_| Role::Assignable)
            } else if self.accept("[") {
                self.key().map(|()| Role::Assignable)
            } else if self.accept(":") {
                self.name().and_then(|_| self.arguments()).map(|()| Role::Call)
            } else if let Kind::Text(_) | Kind::Symbol("(" | "{") = self.token().kind {
                self.arguments().map(|()| Role::Call)
            } else {
                return Ok(parsed);
            };
            parsed = (Shape::Unknown, role?);
            self.grow()?;
        }
    }

    fn primary(&mut self) -> Parsed<(Shape<'s>, Role)> {
        if let Kind::Name(name) = self.token().kind {
            self.advance();
            return Ok((Shape::Variable(name), Role::Assignable));
        }
        if !self.accept("(") {
            return Err(self.error("unexpected symbol"));
        }
        let shape = match self.expression()?.shape {
            // In brackets it is an instruction of its own, whose result is copied again.
            Shape::Concatenation => Shape::Unknown,
            shape => shape,
        };
        self.expect(")")?;
        Ok((shape, Role::Value))
    }

    /// What follows the `[` of an index or a constructor's field.
    fn key(&mut self) -> Parsed {
        let key = self.expression()?;
        if !matches!(key.shape, Shape::Number | Shape::Small) {
            self.guard(Guard::Key, &key);
        }
        self.expect("]")
    }

    fn arguments(&mut self) -> Parsed {
        match self.token().kind {
            Kind::Text(_) => self.advance(),
            Kind::Symbol("{") => self.table()?,
            Kind::Symbol("(") => {
                self.advance();
                if self.symbol() != ")" {
                    self.expressions()?;
                }
                self.expect(")")?;
            }
            _ => return Err(self.error("function arguments expected")),
        }
        Ok(())
    }

    fn table(&mut self) -> Parsed {
        self.expect("{")?;
        while self.symbol() != "}" {
            if self.accept("[") {
                self.key()?;
                self.expect("=")?;
            } else if matches!(self.token().kind, Kind::Name(_))
                && self.tokens[self.at + 1].kind == Kind::Symbol("=")
            {
                self.advance();
                self.advance();
            }
            self.expression()?;
            if !self.accept(",") && !self.accept(";") {
                break;
            }
        }
        self.expect("}")
    }
}

/// How tightly a binary operator binds on its left and on its right.
fn priorities(operator: &str) -> Option<(u8, u8)> {
    Some(match operator {
        "or" => (1, 1),
        "and" => (2, 2),
        "<" | "<=" | ">" | ">=" | "==" | "~=" => (3, 3),
        ".." => (5, 4),
        "+" | "-" => (6, 6),
        "*" | "/" | "%" => (7, 7),
        "^" => (10, 9),
        _ => return None,
    })
}

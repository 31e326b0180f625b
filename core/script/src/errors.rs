//! Errors as Redis shows them, to `pcall` and to the client.
//!
//! Every protected call has one of the two message handlers here. So a script never sees mlua's
//! error objects or the prelude's lines, and cannot catch a failed allocation.

use std::fmt;

use mlua::{Error, Result, Value};

use crate::compile::CHUNK_NAME;
use crate::host::Host;
use crate::library::PRELUDE_NAME;
use crate::meter::{self, BUDGET, Halt, MAX_HEAP_BYTES};
use crate::{Sha, number, reply};

/// Luau's words. Redis starts them with a capital, and clients match on that.
const READ_ONLY: &[u8] = b"attempt to modify a readonly table";
/// The client gets no more of an error's text than this.
const MAX_TEXT_BYTES: usize = 64 << 10;

/// An error that starts with its code, and that a script sees as `{err = text}`.
#[derive(Debug)]
struct Coded(Vec<u8>);

impl fmt::Display for Coded {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

impl std::error::Error for Coded {}

pub(crate) fn coded(text: impl Into<Vec<u8>>) -> Error {
    Error::external(Coded(text.into()))
}

fn cause(mut error: &Error) -> &Error {
    while let Error::CallbackError { cause, .. } = error {
        error = cause;
    }
    error
}

/// mlua reports a stack that could not be grown as a `StackError`.
pub(crate) fn is_out_of_memory(error: &Error) -> bool {
    matches!(cause(error), Error::MemoryError(_) | Error::StackError)
}

pub(crate) fn halt_reason(error: &Error) -> Halt {
    if is_out_of_memory(error) { Halt::Memory } else { Halt::Stack }
}

pub(crate) fn describe_halt(reason: Halt, sha: &Sha) -> String {
    let limit = match reason {
        Halt::Budget => format!("its budget of {BUDGET} units of work, about a second"),
        Halt::Memory => format!("its memory limit of {} MiB", MAX_HEAP_BYTES >> 20),
        Halt::Stack => "its stack limit".to_owned(),
        Halt::Abandoned => "the life of its request".to_owned(),
    };
    format!("ERR Script exceeded {limit}. script: {}", sha.escape_ascii())
}

/// Halts on the two errors that Luau gives when a message handler could not run. Either may hide a
/// failed allocation.
pub(crate) fn halt_if_unhandled(host: &Host, error: &Value) -> Result<()> {
    match error.as_string() {
        Some(text) if text == "not enough memory" => Err(host.meter.halt(Halt::Memory)),
        Some(text) if text == "error in error handling" => Err(host.meter.halt(Halt::Stack)),
        _ => Ok(()),
    }
}

/// The message handler of `pcall` and `xpcall`: the error as a plain value.
pub(crate) fn to_plain(host: &Host, error: Value) -> Result<Value> {
    host.has_raised.set(true);
    halt_if_unhandled(host, &error)?;
    host.charge(meter::ERROR)?;
    match &error {
        Value::Error(error) if is_out_of_memory(error) => Err(host.meter.halt(Halt::Memory)),
        Value::Error(error) => match (cause(error), cause(error).downcast_ref()) {
            (_, Some(Coded(text))) => reply::wrap(host, &host.fields.err, host.string_value(text)?),
            (Error::RuntimeError(text), _) => {
                let text = text.split("\nstack traceback:").next().unwrap_or(text);
                locate(host, text.as_bytes())
            }
            (other, _) => locate(host, other.to_string().as_bytes()),
        },
        Value::String(text) => {
            let text = text.as_bytes();
            host.charge_each(text.len(), meter::BYTE)?;
            if text.ends_with(READ_ONLY) {
                return locate(host, b"Attempt to modify a readonly table");
            }
            without_prelude_line(&text).map_or(Ok(error), |text| locate(host, text))
        }
        _ => Ok(error),
    }
}

/// The message handler under a whole script: writes the error as the script's reply.
pub(crate) fn report(host: &Host, error: Value) -> Result<()> {
    let bounded = |text: &[u8]| text[..text.len().min(MAX_TEXT_BYTES)].to_vec();
    let mut text = match to_plain(host, error)? {
        Value::Table(table) => match table.raw_get(&host.fields.err)? {
            Value::String(text) => bounded(&text.as_bytes()),
            _ => b"ERR unknown error".to_vec(),
        },
        Value::String(text) => [b"ERR ", &bounded(&text.as_bytes())[..]].concat(),
        Value::Boolean(flag) => format!("ERR {flag}").into_bytes(),
        other => match number::of(&other) {
            Some(number) => format!("ERR {}", number::lua_text(number)).into_bytes(),
            None => format!("ERR {}", crate::library::type_name(&other)).into_bytes(),
        },
    };
    let sha = host.exchange.borrow().job.expect("a script is running").sha;
    let line = current_line(host);
    text.extend(format!(" script: {}, on @{CHUNK_NAME}:{line}.", sha.escape_ascii()).bytes());
    write_reply(host, &text);
    Ok(())
}

/// Makes an error the script's whole reply.
pub(crate) fn write_reply(host: &Host, text: &[u8]) {
    let reply = &mut host.exchange.borrow_mut().reply;
    reply.clear();
    reply::line(reply, b'-', text);
}

fn without_prelude_line(text: &[u8]) -> Option<&[u8]> {
    let text = text.strip_prefix(PRELUDE_NAME.as_bytes())?.strip_prefix(b":")?;
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    text[digits..].strip_prefix(b": ")
}

fn locate(host: &Host, text: &[u8]) -> Result<Value> {
    let place = format!("{CHUNK_NAME}:{}: ", current_line(host));
    host.string_value(&[place.as_bytes(), text].concat())
}

/// The line of the innermost call that belongs to the script.
fn current_line(host: &Host) -> usize {
    let line_at = |level| {
        host.lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().short_src.as_deref() == Some(CHUNK_NAME))
        })
    };
    (0..).map_while(line_at).flatten().next().unwrap_or(1)
}

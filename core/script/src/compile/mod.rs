//! From Lua 5.1 source to Luau bytecode.
//!
//! Luau never sees a script's text. It sees the tokens that our own parser accepted, written out
//! again on the same lines, with calls to the prelude's guards among them.

mod guards;
mod lexer;
mod parser;

use mlua::chunk::Compiler;

use crate::{shebang, vm};

/// Compiling cannot pause, so its input is bounded.
pub const MAX_SOURCE_BYTES: usize = 512 << 10;

/// What error messages call the script.
pub(crate) const CHUNK_NAME: &str = "user_script";

/// Luau would compile calls through these names to its own builtins, whatever the globals hold.
const REPLACED_GLOBALS: [&str; 16] = [
    "bit32", "buffer", "integer", "math", "pcall", "rawget", "rawlen", "rawset", "string", "table",
    "tonumber", "tostring", "typeof", "unpack", "vector", "xpcall",
];

struct SyntaxError {
    line: u32,
    message: String,
}

/// Whether the script would compile. An error is the text of the reply.
pub fn check(source: &[u8]) -> Result<(), String> {
    // The compiler recurses, and the caller's stack may be small.
    corosensei::on_stack(vm::new_stack(), || compile(source).map(drop))
}

/// The bytecode takes the guards, and returns the script as a function of `KEYS` and `ARGV`.
pub(crate) fn compile(source: &[u8]) -> Result<Vec<u8>, String> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(format!("ERR Script is longer than the limit of {MAX_SOURCE_BYTES} bytes"));
    }
    let (_, code) = shebang::split(source)?;
    let refusal =
        |detail| format!("ERR Error compiling script (new function): {CHUNK_NAME}:{detail}");
    let text = lexer::tokens(code)
        .and_then(parser::rewrite)
        .map_err(|SyntaxError { line, message }| refusal(format!("{line}: {message}")))?;
    // Level 2 inlines five calls deep, which lets a short script compile to gigabytes.
    let compiler = Compiler::new().set_optimization_level(1).set_mutable_globals(REPLACED_GLOBALS);
    compiler.compile(text).map_err(|error| match error {
        mlua::Error::SyntaxError { message, .. } => refusal(message),
        other => refusal(other.to_string()),
    })
}

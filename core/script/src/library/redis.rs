//! The `redis` library.

use std::mem::take;

use htring_resp::Protocol;
use mlua::{LuaString, Result, Value};

use super::args::to_text;
use super::{Args, Natives};
use crate::errors::coded;
use crate::exchange::{Event, Strings};
use crate::host::{Host, PIECE_BYTES};
use crate::{meter, number, reply};

/// How the store starts an error, and what Redis tells a script instead.
const REWORDED: [(&str, &str); 4] = [
    ("ERR unknown command", "ERR Unknown Redis command called from script"),
    ("ERR unknown subcommand", "ERR Unknown Redis command called from script"),
    ("ERR wrong number of arguments", "ERR Wrong number of args calling Redis command from script"),
    ("READONLY", "ERR Write commands are not allowed from read-only scripts."),
];
const REPLICATE_ALL: f64 = 3.0;

/// A command's reply, or the text of its error.
type Outcome = std::result::Result<Value, Vec<u8>>;

pub(super) fn register(natives: &Natives) -> Result<()> {
    natives.variadic("redis.call", |args| call(args)?.map_err(coded))?;
    natives.variadic("redis.pcall", |args| call(args)?.or_else(|text| error(args.host, &text)))?;
    natives.variadic("redis.error_reply", error_reply)?;
    natives.variadic("redis.status_reply", status_reply)?;
    natives.variadic("redis.sha1hex", sha1hex)?;
    natives.variadic("redis.setresp", set_protocol)?;
    natives.variadic("redis.set_repl", set_replication)?;
    natives.variadic("redis.log", log)?;
    natives.fixed("redis.replicate_commands", |_| Ok(true))
}

fn call(args: Args) -> Result<Outcome> {
    let host = args.host;
    if args.values.is_empty() {
        return Ok(Err("ERR Please specify at least one argument for this redis lib call".into()));
    }
    if !args.values.iter().all(|value| value.is_string() || number::of(value).is_some()) {
        return Ok(Err("ERR Lua redis lib command arguments must be strings or integers".into()));
    }
    let mut command = take(&mut host.exchange.borrow_mut().strings);
    write_command(args, &mut command)?;
    // A command has effects, so the limits are checked last thing before it.
    host.charge(meter::VALUE)?;
    {
        let exchange = &mut *host.exchange.borrow_mut();
        (exchange.strings, exchange.work) = (command, 0);
        exchange.reply.clear();
    }
    host.suspend(Event::Call(host.settings.protocol.get()))?;

    let work = host.exchange.borrow().work;
    let bytes = take(&mut host.exchange.borrow_mut().reply);
    host.charge(work)?;
    let outcome = match bytes.strip_prefix(b"-") {
        Some(text) => Err(reword(text.trim_ascii_end()).to_vec()),
        None => Ok(reply::read(host, &bytes)?),
    };
    host.exchange.borrow_mut().reply = bytes;
    Ok(outcome)
}

fn write_command(args: Args, command: &mut Strings) -> Result<()> {
    command.clear();
    for value in args.values {
        if let Value::String(string) = value {
            args.host.append(&mut command.bytes, &string.as_bytes())?;
        } else if let Some(number) = number::of(value) {
            args.host.charge(if value.is_integer() { 0 } else { meter::FLOAT })?;
            number::write_shortest(&mut command.bytes, number);
        }
        command.end_string();
    }
    Ok(())
}

fn reword(text: &[u8]) -> &[u8] {
    let known = REWORDED.iter().find(|(start, _)| text.starts_with(start.as_bytes()));
    known.map_or(text, |(_, instead)| instead.as_bytes())
}

fn error(host: &Host, text: &[u8]) -> Result<Value> {
    reply::wrap(host, &host.fields.err, host.string_value(text)?)
}

/// A single word is a message, and gets the general code. Otherwise the first word is the code.
fn error_reply(args: Args) -> Result<Value> {
    let [Value::String(text)] = args.values else {
        return error(args.host, b"ERR wrong number or type of arguments");
    };
    let text = text.as_bytes();
    let text = text.strip_prefix(b"-").unwrap_or(&text);
    let (code, mut message) = match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    args.host.charge_each(text.len(), meter::BYTE)?;
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = message {
        message = rest;
    }
    error(args.host, &[code, b" ", message].concat())
}

fn status_reply(args: Args) -> Result<Value> {
    match args.values {
        [text @ Value::String(_)] => reply::wrap(args.host, &args.host.fields.ok, text.clone()),
        _ => error(args.host, b"ERR wrong number or type of arguments"),
    }
}

fn sha1hex(args: Args) -> Result<LuaString> {
    let [value] = args.values else { return Err(coded("ERR wrong number of arguments")) };
    let mut hasher = sha1_smol::Sha1::new();
    for piece in to_text(args.host, value)?.as_deref().unwrap_or_default().chunks(PIECE_BYTES) {
        args.host.charge_each(piece.len(), meter::SCAN)?;
        hasher.update(piece);
    }
    args.host.charge(2 * meter::VALUE)?;
    args.host.string(&crate::hexadecimal(&hasher))
}

fn set_protocol(args: Args) -> Result<()> {
    if args.values.len() != 1 {
        return Err(coded("ERR redis.setresp() requires one argument."));
    }
    args.host.settings.protocol.set(match args.integer(1) {
        Ok(2) => Protocol::Resp2,
        Ok(3) => Protocol::Resp3,
        _ => return Err(coded("ERR RESP version must be 2 or 3.")),
    });
    Ok(())
}

fn set_replication(args: Args) -> Result<()> {
    if args.values.len() != 1 {
        return Err(coded("ERR redis.set_repl() requires one argument."));
    }
    match args.number(1) {
        Ok(REPLICATE_ALL) => Ok(()),
        _ => Err(coded(
            "ERR Invalid replication flags. Every replica runs a script, so use REPL_ALL.",
        )),
    }
}

/// Writes nothing, since every replica would, and again at each recovery.
fn log(args: Args) -> Result<()> {
    if args.values.len() < 2 {
        return Err(coded("ERR redis.log() requires two arguments or more."));
    }
    match args.integer(1) {
        Ok(0..=3) => Ok(()),
        Ok(_) => Err(coded("ERR Invalid debug level.")),
        Err(_) => Err(coded("ERR First argument must be a number (log level).")),
    }
}

#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod inline;
mod parser;
mod reply;
mod text;

pub use parser::{Args, Parser, ProtocolError};
pub use reply::{Protocol, Writer, reply_bytes};
pub use text::{SYNTAX, double, double_text, integer, is, printable, wrong_arity};

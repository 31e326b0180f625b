#![doc = include_str!("../README.md")]
//!
//! The interpreter is Luau. Three things in it could differ between replicas: addresses, what it
//! ran before, and the C library. `objects` hides the first, `run` the second, and `library`
//! replaces the third.
//!
//! | Module | Holds |
//! |---|---|
//! | `run`, `journal` | One run of a script, and its restart in a fresh interpreter |
//! | `vm`, `exchange` | An interpreter on its own stack, and what passes to and from that stack |
//! | `host`, `meter` | The limits on work and memory, and the pauses |
//! | `shebang`, `compile` | From source text to bytecode |
//! | `library` | Everything that a script can call. A new function goes here |
//! | `objects` | Tables and functions as keys |
//! | `reply`, `errors`, `number` | Lua's values as RESP and as text |

#![forbid(unsafe_code)]

mod compile;
mod errors;
mod exchange;
mod host;
mod journal;
mod library;
mod meter;
mod number;
mod objects;
mod reply;
mod run;
mod shebang;
mod vm;

#[cfg(test)]
mod tests;

pub use compile::{MAX_SOURCE_BYTES, check};
pub use exchange::Command;
pub use run::{Invocation, Run, Step, memory_bytes};
pub use shebang::{Flags, flags};

/// A script's name: the SHA-1 of its source, in lower-case hexadecimal.
pub type Sha = [u8; 40];

/// The name of the script with this source.
pub fn sha(source: &[u8]) -> Sha {
    hexadecimal(&sha1_smol::Sha1::from(source))
}

fn hexadecimal(hasher: &sha1_smol::Sha1) -> Sha {
    let digest = hasher.digest().bytes();
    std::array::from_fn(|at| {
        hexadecimal_digit(if at % 2 == 0 { digest[at / 2] >> 4 } else { digest[at / 2] & 15 })
    })
}

fn hexadecimal_digit(nibble: u8) -> u8 {
    b"0123456789abcdef"[usize::from(nibble)]
}

//! Scripts run through the crate's interface, against a store that only echoes.

mod codecs;
mod determinism;
mod errors;
mod language;
mod library;
mod limits;
mod replies;

use htring_resp::{Protocol, Writer};

use crate::{Invocation, Run, Sha, Step, sha};

const MAX_REPLY_BYTES: usize = 1 << 20;

/// A script's first statement, if it is to run in a fresh interpreter.
const OUTGROW: &str = "local ballast = ('x'):rep(13 * 2^20) ";

#[derive(Default)]
struct Outcome {
    reply: String,
    /// Each with spaces between its words.
    commands: Vec<String>,
    pauses: usize,
}

fn invocation<'a>(sha: &'a Sha, source: &'a [u8]) -> Invocation<'a> {
    let (keys, args): (&[&[u8]], &[&[u8]]) = (&[b"k1", b"k2"], &[b"a1"]);
    let protocol = Protocol::Resp2;
    Invocation { sha, source, keys, args, protocol, seed: 7, max_reply_bytes: MAX_REPLY_BYTES }
}

/// Takes one step, and tells whether it was the last. `RAW x` is answered with the RESP `x`,
/// `WORK n` charges `n`, and `FILL n` gets `n` bytes. Any other command gets its last word.
fn advance(run: &mut Run, outcome: &mut Outcome) -> bool {
    match run.step() {
        Step::Call { command, protocol, reply } => {
            let words: Vec<_> = command.iter().map(String::from_utf8_lossy).collect();
            outcome.commands.push(words.join(" "));
            let (name, last) = (words[0].to_string(), words[words.len() - 1].to_string());
            let mut out = Writer { bytes: reply, protocol };
            match name.as_str() {
                "RAW" => out.raw(last.as_bytes()),
                "FILL" => out.bulk(vec![b'x'; last.parse().unwrap()]),
                "PROTOCOL" => out.integer(protocol as u8),
                _ => out.bulk(&last),
            }
            if name == "WORK" {
                run.charge(last.parse().unwrap());
            }
        }
        Step::Pause => outcome.pauses += 1,
        Step::Done { reply, .. } => {
            outcome.reply = String::from_utf8_lossy(reply).into_owned();
            return true;
        }
    }
    false
}

fn finish(invocation: Invocation) -> Outcome {
    let (mut run, mut outcome) = (Run::new(invocation), Outcome::default());
    while !advance(&mut run, &mut outcome) {}
    outcome
}

fn run(source: &str) -> Outcome {
    finish(invocation(&sha(source.as_bytes()), source.as_bytes()))
}

/// The reply, with a space for each line end and `SHA` for the script's name.
fn reply_in(protocol: Protocol, source: &str) -> String {
    let sha = sha(source.as_bytes());
    let reply = finish(Invocation { protocol, ..invocation(&sha, source.as_bytes()) }).reply;
    reply.replace("\r\n", " ").replace(str::from_utf8(&sha).unwrap(), "SHA").trim_end().to_owned()
}

fn reply(source: &str) -> String {
    reply_in(Protocol::Resp2, source)
}

/// Checks the values of Lua expressions, each written by `tostring`, with `|` between them.
#[track_caller]
fn assert_values(cases: &[(&str, &str)]) {
    for (expressions, expected) in cases {
        let outcome = run(&format!(
            "local function hex(s)
                return (s:gsub('.', function(c) return bit.tohex(c:byte(), 2) end))
            end
            local function show(...)
                local texts = {{}}
                for i = 1, select('#', ...) do texts[i] = tostring((select(i, ...))) end
                return table.concat(texts, '|')
            end
            return show({expressions})"
        ));
        assert_eq!(
            outcome.reply,
            format!("${}\r\n{expected}\r\n", expected.len()),
            "{expressions}"
        );
    }
}

/// Checks that each script's reply is an error that contains the text.
#[track_caller]
fn assert_errors(cases: &[(&str, &str)]) {
    for (source, expected) in cases {
        let reply = reply(source);
        assert!(reply.starts_with('-') && reply.contains(expected), "{source}: {reply}");
    }
}

//! A script's optional first line, such as `#!lua flags=no-writes`.

use htring_resp::printable;

/// What a script declares about itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// Without the line, Redis assumes nothing about a script until it calls a command.
    pub has_shebang: bool,
    /// It may only read.
    pub no_writes: bool,
    /// It may run when the store is full.
    pub allow_oom: bool,
}

/// Reads the first line only. An error is the text of Redis's reply.
pub fn flags(source: &[u8]) -> Result<Flags, String> {
    split(source).map(|(flags, _)| flags)
}

/// The code keeps the shebang's line end, so that its lines keep their numbers.
pub(crate) fn split(source: &[u8]) -> Result<(Flags, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Ok((Flags::default(), source));
    }
    let end = memchr::memchr(b'\n', source).ok_or("ERR Invalid script shebang")?;
    let (line, code) = source.split_at(end);
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    if let Some(engine) = words.next().filter(|&engine| engine != b"#!lua") {
        return Err(refusal("Unexpected engine in script shebang", engine));
    }
    let mut flags = Flags { has_shebang: true, ..Flags::default() };
    for word in words {
        let names = word.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| refusal("Unknown lua shebang option", word))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            match name {
                b"no-writes" => flags.no_writes = true,
                b"allow-oom" => flags.allow_oom = true,
                b"allow-stale" | b"no-cluster" | b"allow-cross-slot-keys" => {}
                _ => return Err(refusal("Unexpected flag in script shebang", name)),
            }
        }
    }
    Ok((flags, code))
}

fn refusal(problem: &str, word: &[u8]) -> String {
    format!("ERR {problem}: {}", printable(word))
}

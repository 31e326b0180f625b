//! Commands, and how a key's members are gathered into them.

use std::io::BufRead;

use crate::source::{MAX_STRING_BYTES, Source};
use crate::{Error, Key, Sink, Unsupported};

/// A command of several members stays below this size. One with a single member may be larger.
const CHUNK_BYTES: usize = 64 << 10;

/// A Redis command.
#[derive(Debug, Default)]
pub struct Command {
    name: &'static str,
    bytes: Vec<u8>,
    /// Where each argument ends in `bytes`.
    ends: Vec<usize>,
}

impl Command {
    /// In lower case. A subcommand is the first argument.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What follows the name.
    pub fn args(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        let start = |index: usize| index.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.ends.iter().enumerate().map(move |(index, &end)| &self.bytes[start(index)..end])
    }

    fn held_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.ends[..])
    }
}

/// Builds the commands of one key at a time, and hands them to the sink.
pub(crate) struct Output<'a, S> {
    pub(crate) sink: &'a mut S,
    pub(crate) key: Key,
    command: Command,
    has_sent: bool,
    /// Once the key is lost, the rest of its value is read only to find the next record.
    is_lost: bool,
}

impl<'a, S: Sink> Output<'a, S> {
    pub(crate) fn new(sink: &'a mut S) -> Self {
        let key = Key { name: Vec::new(), database: 0, expiry_ms: None, offset: 0 };
        Self { sink, key, command: Command::default(), has_sent: false, is_lost: false }
    }

    pub(crate) fn begin(&mut self, key: Key) -> Result<(), S::Error> {
        (self.key, self.has_sent, self.is_lost) = (key, false, false);
        self.sink.begin(&self.key)
    }

    /// The expiry comes last. Otherwise a key could expire half-made, and its next command would
    /// make one that never does.
    pub(crate) fn end(&mut self) -> Result<(), S::Error> {
        self.send()?;
        if let Some(expiry_ms) = self.key.expiry_ms.filter(|_| self.has_sent) {
            self.start("pexpireat").key().number(expiry_ms).send()?;
        }
        self.sink.end(&self.key);
        Ok(())
    }

    pub(crate) fn unsupported(&mut self, what: Unsupported) {
        if !self.is_lost {
            self.is_lost = what.loses_key();
            self.sink.unsupported(Some(&self.key), what);
        }
    }

    /// Reads a string of the value. One that is too large loses the key, and reads as empty.
    pub(crate) fn string(&mut self, source: &mut Source<impl BufRead>) -> Result<Vec<u8>, Error> {
        Ok(self.unless_too_large(source.string()?).unwrap_or_default())
    }

    pub(crate) fn unless_too_large<T>(&mut self, read: Option<T>) -> Option<T> {
        if read.is_none() {
            self.unsupported(Unsupported::TooLarge);
        }
        read
    }

    pub(crate) fn start(&mut self, name: &'static str) -> &mut Self {
        assert!(self.command.ends.is_empty(), "the command before has been sent");
        self.command.name = name;
        self
    }

    pub(crate) fn key(&mut self) -> &mut Self {
        let name = std::mem::take(&mut self.key.name);
        self.arg(&name);
        self.key.name = name;
        self
    }

    pub(crate) fn arg(&mut self, arg: impl AsRef<[u8]>) -> &mut Self {
        // A stream's entry can be many times the size of the string that it was packed in.
        if self.command.held_bytes() > MAX_STRING_BYTES {
            self.unsupported(Unsupported::TooLarge);
        }
        if !self.is_lost {
            self.command.bytes.extend_from_slice(arg.as_ref());
            self.command.ends.push(self.command.bytes.len());
        }
        self
    }

    pub(crate) fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.arg(itoa::Buffer::new().format(number))
    }

    /// Adds one member to the key, with the command `name`. Neighbours share a command.
    pub(crate) fn member(&mut self, name: &'static str, args: &[&[u8]]) -> Result<(), S::Error> {
        let bytes: usize = args.iter().map(|arg| arg.len()).sum();
        if self.command.held_bytes() + bytes > CHUNK_BYTES {
            self.send()?;
        }
        if self.command.ends.is_empty() {
            self.start(name).key();
        }
        args.iter().for_each(|arg| _ = self.arg(arg));
        Ok(())
    }

    pub(crate) fn send(&mut self) -> Result<(), S::Error> {
        if !self.is_lost && !self.command.ends.is_empty() {
            self.sink.command(&self.key, &self.command)?;
            self.has_sent = true;
        }
        self.command.bytes.clear();
        self.command.ends.clear();
        Ok(())
    }
}

//! What passes between a run and its interpreter's stack. Whichever side is running owns it.

use htring_resp::Protocol;

use crate::Sha;

/// A buffer that has grown past this is not kept for the next script.
pub(crate) const KEPT_BUFFER_BYTES: usize = 256 << 10;

/// Why the interpreter stopped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Event {
    /// It has yet to start on this script.
    #[default]
    Idle,
    /// The script is not in its cache, so it wants `source`.
    Uncached,
    /// It wants the `reply` to the command in `strings`, and the `work` that this took.
    Call(Protocol),
    Pause,
    /// Only a fresh interpreter can tell how this script ends.
    Outgrown,
    /// The script's `reply` and `work` are set.
    Done {
        /// The size of the interpreter, if it is fit for another script.
        reusable_bytes: Option<usize>,
    },
}

/// The parts of an invocation that have a fixed size.
#[derive(Clone, Copy)]
pub(crate) struct Job {
    pub(crate) sha: Sha,
    /// How many of the first `strings` are keys. The rest are arguments.
    pub(crate) keys: usize,
    pub(crate) protocol: Protocol,
    pub(crate) seed: u64,
    pub(crate) max_reply_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Exchange {
    pub(crate) event: Event,
    pub(crate) job: Option<Job>,
    pub(crate) source: Vec<u8>,
    pub(crate) strings: Strings,
    pub(crate) reply: Vec<u8>,
    pub(crate) work: u64,
}

impl Exchange {
    pub(crate) fn is_worth_keeping(&self) -> bool {
        self.strings.capacity_bytes() + self.reply.capacity() <= KEPT_BUFFER_BYTES
    }
}

/// A list of strings in one buffer.
#[derive(Default)]
pub(crate) struct Strings {
    /// Bytes after the last end belong to a string that is still being written.
    pub(crate) bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Strings {
    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub(crate) fn push(&mut self, string: &[u8]) {
        self.bytes.extend_from_slice(string);
        self.end_string();
    }

    pub(crate) fn end_string(&mut self) {
        self.ends.push(self.bytes.len());
    }

    pub(crate) fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.bytes[start..self.ends[index]]
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        (0..self.ends.len()).map(|index| self.get(index))
    }

    pub(crate) fn capacity_bytes(&self) -> usize {
        self.bytes.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}

/// A command that a script calls.
#[derive(Clone, Copy)]
pub struct Command<'r>(pub(crate) &'r Strings);

impl<'r> Command<'r> {
    /// The command's name, and then its arguments.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &'r [u8]> + Clone + use<'r> {
        self.0.iter()
    }
}

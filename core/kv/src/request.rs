//! The stored form of a request: a header, then commands to its end.
//!
//! A command is its [`Op`] in a byte, the number of its arguments, and each argument after its
//! length.

use htring_resp::Protocol;

use crate::codec::{Reader, number_bytes, put_number, put_string};
use crate::meter::{ARGUMENT, Meter};
use crate::{Keys, Op, Rights};

const VERSION: u8 = 1;
const ARGS_PER_PAUSE: usize = 64;
/// The size of a [`Header`] at the start of a request.
pub const HEADER_BYTES: usize = 30;

/// What the commands of a request need from the node that took them.
///
/// These travel in the log because replicas must act alike even if their cluster files differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The protocol of the replies.
    pub protocol: Protocol,
    /// The database that the client has selected.
    pub database: u8,
    /// The machine stops ahead of a command whose reply would pass this.
    pub reply_bytes: u32,
    /// Writes that could take the shard past this are refused.
    pub memory_bytes: u64,
    /// Random bytes. The first that a shard sees become the key of its hash function.
    pub seed: [u8; 16],
}

impl Header {
    /// The bytes that start a request.
    pub fn to_bytes(self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[0] = VERSION;
        // The first release does not understand a request for another database than 0.
        bytes[1] = self.database << 4 | self.protocol as u8;
        bytes[2..6].copy_from_slice(&self.reply_bytes.to_le_bytes());
        bytes[6..14].copy_from_slice(&self.memory_bytes.to_le_bytes());
        bytes[14..].copy_from_slice(&self.seed);
        bytes
    }

    /// Steps over a user's [`Rights`].
    pub fn split(mut request: &[u8]) -> Option<(Header, Commands<'_>)> {
        Rights::unwrap(&mut request);
        let mut reader = Reader(request);
        let [VERSION, choices] = reader.array()? else { return None };
        let header = Header {
            protocol: [Protocol::Resp2, Protocol::Resp3]
                .into_iter()
                .find(|&it| it as u8 == choices & 15)?,
            database: choices >> 4,
            reply_bytes: u32::from_le_bytes(reader.array()?),
            memory_bytes: u64::from_le_bytes(reader.array()?),
            seed: reader.array()?,
        };
        Some((header, Commands(reader)))
    }
}

/// Appends a command to a request.
pub fn encode<'a>(out: &mut Vec<u8>, op: Op, args: impl ExactSizeIterator<Item = &'a [u8]>) {
    out.push(op as u8);
    put_number(out, args.len() as u64);
    for arg in args {
        put_string(out, arg);
    }
}

/// How many bytes [`encode`] appends.
pub fn encoded_bytes<'a>(args: impl ExactSizeIterator<Item = &'a [u8]>) -> usize {
    let head = 1 + number_bytes(args.len() as u64);
    args.fold(head, |sum, arg| sum + number_bytes(arg.len() as u64) + arg.len())
}

/// Encoded commands.
#[derive(Clone)]
pub struct Commands<'a>(Reader<'a>);

impl<'a> Commands<'a> {
    /// Reads `bytes`, which have no header.
    pub fn new(bytes: &'a [u8]) -> Self {
        Commands(Reader(bytes))
    }

    /// The size of those that are left.
    pub fn unread_bytes(&self) -> usize {
        self.0.0.len()
    }

    /// Takes the next command, and leaves as many arguments in `args` as its [`Op`] allows.
    ///
    /// `None` comes at the end, and at a malformed command, which stays unread.
    pub fn next(&mut self, args: &mut Vec<&'a [u8]>) -> Option<Op> {
        let (op, count, mut reader) = self.head()?;
        args.clear();
        for _ in 0..count {
            args.push(reader.string()?);
        }
        self.0 = reader;
        Some(op)
    }

    /// Like [`next`](Self::next), for a shard. A command can have millions of arguments.
    pub(super) async fn next_paced(
        &mut self,
        args: &mut Vec<&'a [u8]>,
        meter: &Meter,
    ) -> Option<Op> {
        let (op, count, mut reader) = self.head()?;
        args.clear();
        for index in 0..count {
            let arg = reader.string()?;
            args.push(arg);
            meter.charge(ARGUMENT + arg.len());
            if index % ARGS_PER_PAUSE == ARGS_PER_PAUSE - 1 {
                meter.pace(0).await;
            }
        }
        meter.pace(ARGUMENT).await;
        self.0 = reader;
        Some(op)
    }

    /// Takes the next command unless it has over `most_args`. Gives only its first argument, or for a
    /// command such as EVAL its first key, if any.
    pub(super) fn skip(&mut self, most_args: usize) -> Option<(Op, &'a [u8])> {
        let (op, count, mut reader) = self.head().filter(|&(_, count, _)| count <= most_args)?;
        let (wanted, mut first) =
            (if op.spec().keys == Keys::CountedLater { 2 } else { 0 }, &[][..]);
        for at in 0..count {
            let arg = reader.string()?;
            first = if at == wanted { arg } else { first };
        }
        self.0 = reader;
        Some((op, first))
    }

    /// The next command, the number of its arguments, and the input from the first of them.
    fn head(&self) -> Option<(Op, usize, Reader<'a>)> {
        let mut reader = self.0.clone();
        let op = Op::from_code(reader.byte()?)?;
        let count = u32::try_from(reader.number()?).ok()? as usize;
        op.spec().takes(count).then_some((op, count, reader))
    }
}

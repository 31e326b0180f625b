//! The file as numbers and strings, with its position and its checksum so far.

use std::io::{BufRead, ErrorKind};

use crc::{CRC_64_REDIS, Crc, Digest, Table};

use crate::{Cause, Error};

/// A longer string is stepped over. Redis allows 512 MiB.
pub(crate) const MAX_STRING_BYTES: usize = 32 << 20;
/// LZF's longest reference takes 3 bytes, and stands for 264.
const MAX_LZF_RATIO: u64 = 88;

static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// What a string starts with.
enum Head {
    Plain { bytes: u64 },
    Compressed { stored_bytes: u64, bytes: u64 },
    Integer(i32),
}

pub(crate) struct Source<R> {
    input: R,
    offset: u64,
    digest: Digest<'static, u64, Table<16>>,
}

impl<R: BufRead> Source<R> {
    pub(crate) fn new(input: R) -> Self {
        Self { input, offset: 0, digest: CRC.digest() }
    }

    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    pub(crate) fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    pub(crate) fn damaged(&self, how: &'static str) -> Error {
        Error::damaged(self.offset, how)
    }

    /// Hands `take` the next `count` bytes as they arrive, so a false count allocates nothing.
    fn consume(&mut self, mut count: u64, mut take: impl FnMut(&[u8])) -> Result<(), Error> {
        while count > 0 {
            let offset = self.offset;
            let buffered = match self.input.fill_buf() {
                Ok([]) => return Err(Error { offset, cause: Cause::Truncated }),
                Ok(buffered) => buffered,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(Error { offset, cause: Cause::Io(error) }),
            };
            let taken = count.min(buffered.len() as u64) as usize;
            self.digest.update(&buffered[..taken]);
            take(&buffered[..taken]);
            self.input.consume(taken);
            self.offset += taken as u64;
            count -= taken as u64;
        }
        Ok(())
    }

    pub(crate) fn skip(&mut self, count: u64) -> Result<(), Error> {
        self.consume(count, |_| {})
    }

    pub(crate) fn bytes(&mut self, count: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.consume(count, |part| bytes.extend_from_slice(part))?;
        Ok(bytes)
    }

    /// Like [`bytes`](Self::bytes), but gives fewer at the end of the file.
    pub(crate) fn at_most(&mut self, count: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        match self.consume(count, |part| bytes.extend_from_slice(part)) {
            Ok(()) | Err(Error { cause: Cause::Truncated, .. }) => Ok(bytes),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let (mut array, mut filled) = ([0; N], 0);
        self.consume(N as u64, |part| {
            array[filled..][..part.len()].copy_from_slice(part);
            filled += part.len();
        })?;
        Ok(array)
    }

    pub(crate) fn byte(&mut self) -> Result<u8, Error> {
        self.array().map(|[byte]| byte)
    }

    pub(crate) fn time_ms(&mut self) -> Result<i64, Error> {
        self.array().map(i64::from_le_bytes)
    }

    /// A count, a length, or any other number without a sign.
    pub(crate) fn number(&mut self) -> Result<u64, Error> {
        let first = self.byte()?;
        self.number_from(first)
    }

    pub(crate) fn skip_numbers(&mut self, count: usize) -> Result<(), Error> {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    fn number_from(&mut self, first: u8) -> Result<u64, Error> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            0x80 => Ok(u32::from_be_bytes(self.array()?).into()),
            0x81 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Error::damaged(self.offset - 1, "a length has an unknown form")),
        }
    }

    fn head(&mut self) -> Result<Head, Error> {
        Ok(match self.byte()? {
            0xc0 => Head::Integer(i8::from_le_bytes(self.array()?).into()),
            0xc1 => Head::Integer(i16::from_le_bytes(self.array()?).into()),
            0xc2 => Head::Integer(i32::from_le_bytes(self.array()?)),
            0xc3 => Head::Compressed { stored_bytes: self.number()?, bytes: self.number()? },
            first => Head::Plain { bytes: self.number_from(first)? },
        })
    }

    /// `None` stands for a string of over [`MAX_STRING_BYTES`].
    pub(crate) fn string(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let offset = self.offset;
        let broken = || Error::damaged(offset, "a compressed string cannot be unpacked");
        let fits = |bytes| bytes <= MAX_STRING_BYTES as u64;
        match self.head()? {
            Head::Integer(number) => Ok(Some(itoa::Buffer::new().format(number).into())),
            Head::Plain { bytes } if fits(bytes) => self.bytes(bytes).map(Some),
            Head::Plain { bytes } => self.skip(bytes).map(|()| None),
            Head::Compressed { stored_bytes, bytes } => {
                if bytes > stored_bytes.saturating_mul(MAX_LZF_RATIO) {
                    return Err(broken());
                }
                if !fits(bytes.max(stored_bytes)) {
                    return self.skip(stored_bytes).map(|()| None);
                }
                let stored = self.bytes(stored_bytes)?;
                let unpacked = lzf_rust::decompress_into_vec(&stored, bytes as usize);
                unpacked.map(Some).map_err(|_| broken())
            }
        }
    }

    pub(crate) fn skip_string(&mut self) -> Result<(), Error> {
        match self.head()? {
            Head::Plain { bytes } | Head::Compressed { stored_bytes: bytes, .. } => {
                self.skip(bytes)
            }
            Head::Integer(_) => Ok(()),
        }
    }
}

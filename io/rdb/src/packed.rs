//! Small lists that Redis keeps in one string, and dumps as they are in its memory.

use std::io::BufRead;

use crate::Error;
use crate::source::Source;

/// Closes a listpack or a ziplist.
const END: u8 = 0xff;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    Listpack,
    /// What came before the listpack, up to Redis 6.
    Ziplist,
    /// Integers of one width.
    Intset,
}

#[derive(Clone, Copy)]
pub(crate) enum Element<'a> {
    Text(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    /// As a client wrote it: Redis stores only the shortest form of an integer as one.
    pub(crate) fn text<'b>(self, digits: &'b mut itoa::Buffer) -> &'b [u8]
    where
        'a: 'b,
    {
        match self {
            Element::Text(text) => text,
            Element::Integer(number) => digits.format(number).as_bytes(),
        }
    }
}

pub(crate) struct Packed {
    layout: Layout,
    bytes: Vec<u8>,
    offset: u64,
}

impl Packed {
    /// `None` stands for a string that is too large.
    pub(crate) fn read(
        source: &mut Source<impl BufRead>,
        layout: Layout,
    ) -> Result<Option<Self>, Error> {
        let offset = source.offset();
        Ok(source.string()?.map(|bytes| Self { layout, bytes, offset }))
    }

    pub(crate) fn elements(&self) -> Result<Elements<'_>, Error> {
        self.open().ok_or(Error::damaged(self.offset, "a packed list has the wrong size"))
    }

    fn open(&self) -> Option<Elements<'_>> {
        let (first, rest) = self.bytes.split_first_chunk()?;
        let first = u32::from_le_bytes(*first) as usize;
        let (unread, width) = match self.layout {
            Layout::Intset => {
                let (count, rest) = rest.split_first_chunk()?;
                let bytes = first.checked_mul(u32::from_le_bytes(*count) as usize)?;
                (matches!(first, 2 | 4 | 8) && bytes == rest.len()).then_some((rest, first))?
            }
            _ if first != self.bytes.len() => return None,
            // Their counts stop at 65,535, so only the end says how many elements there are.
            Layout::Listpack => (rest.get(2..)?.strip_suffix(&[END])?, 0),
            Layout::Ziplist => (rest.get(6..)?.strip_suffix(&[END])?, 0),
        };
        Some(Elements { packed: self, unread, width })
    }
}

#[derive(Clone)]
pub(crate) struct Elements<'a> {
    packed: &'a Packed,
    unread: &'a [u8],
    /// Of the integers in an intset.
    width: usize,
}

impl<'a> Elements<'a> {
    pub(crate) fn is_empty(&self) -> bool {
        self.unread.is_empty()
    }

    pub(crate) fn damaged(&self, how: &'static str) -> Error {
        Error::damaged(self.packed.offset, how)
    }

    pub(crate) fn next(&mut self) -> Result<Element<'a>, Error> {
        let element = match self.packed.layout {
            Layout::Listpack => self.of_listpack(),
            Layout::Ziplist => self.of_ziplist(),
            Layout::Intset => self.signed(self.width),
        };
        element.ok_or_else(|| self.damaged("an element of a packed list is missing or malformed"))
    }

    pub(crate) fn integer(&mut self) -> Result<i64, Error> {
        match self.next()? {
            Element::Integer(number) => Ok(number),
            Element::Text(_) => Err(self.damaged("a packed list has text in place of a number")),
        }
    }

    fn of_listpack(&mut self) -> Option<Element<'a>> {
        let before = self.unread.len();
        let element = match self.byte()? {
            tag @ ..0x80 => Element::Integer(tag.into()),
            tag @ 0x80..0xc0 => self.text((tag & 0x3f).into())?,
            // The shifts extend the sign of 13 bits.
            tag @ 0xc0..0xe0 => {
                Element::Integer((i16::from_be_bytes([tag, self.byte()?]) << 3 >> 3).into())
            }
            tag @ 0xe0..0xf0 => {
                let bytes = u16::from_be_bytes([tag & 0x0f, self.byte()?]);
                self.text(bytes.into())?
            }
            0xf0 => {
                let bytes = u32::from_le_bytes(self.array()?);
                self.text(bytes)?
            }
            0xf1 => self.signed(2)?,
            0xf2 => self.signed(3)?,
            0xf3 => self.signed(4)?,
            0xf4 => self.signed(8)?,
            _ => return None,
        };
        // The element's size follows it, 7 bits at a time, for those who walk backwards.
        let (bytes, mut repeated) = (before - self.unread.len(), 0);
        while repeated < bytes {
            repeated = repeated << 7 | usize::from(self.byte()? & 0x7f);
        }
        (repeated == bytes).then_some(element)
    }

    fn of_ziplist(&mut self) -> Option<Element<'a>> {
        // The size of the element before comes first, in one byte or in four more.
        if self.byte()? == 0xfe {
            self.array::<4>()?;
        }
        match self.byte()? {
            tag @ ..0x40 => self.text(tag.into()),
            tag @ 0x40..0x80 => {
                let bytes = u16::from_be_bytes([tag & 0x3f, self.byte()?]);
                self.text(bytes.into())
            }
            0x80 => {
                let bytes = u32::from_be_bytes(self.array()?);
                self.text(bytes)
            }
            0xfe => self.signed(1),
            0xc0 => self.signed(2),
            0xf0 => self.signed(3),
            0xd0 => self.signed(4),
            0xe0 => self.signed(8),
            tag @ 0xf1..0xfe => Some(Element::Integer((tag - 0xf1).into())),
            _ => None,
        }
    }

    fn byte(&mut self) -> Option<u8> {
        self.unread.split_off_first().copied()
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.unread.split_off(..N)?.try_into().ok()
    }

    fn text(&mut self, bytes: u32) -> Option<Element<'a>> {
        self.unread.split_off(..bytes as usize).map(Element::Text)
    }

    /// A little-endian integer of `width` bytes.
    fn signed(&mut self, width: usize) -> Option<Element<'a>> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.unread.split_off(..width)?);
        Some(Element::Integer(i64::from_le_bytes(bytes) >> (8 * (8 - width))))
    }
}

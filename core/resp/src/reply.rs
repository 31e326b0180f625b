//! Replies, in the Redis protocol.

/// A version of the Redis protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// What a connection starts with.
    Resp2 = 2,
    /// What `HELLO 3` selects.
    Resp3 = 3,
}

/// Appends replies to a buffer.
pub struct Writer<'a> {
    /// Where the replies go.
    pub bytes: &'a mut Vec<u8>,
    /// The version that they are written in.
    pub protocol: Protocol,
}

impl Writer<'_> {
    /// Bytes that are a reply already.
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    fn line(&mut self, kind: u8, text: &str) {
        self.bytes.push(kind);
        self.raw(text.as_bytes());
        self.raw(b"\r\n");
    }

    fn number(&mut self, kind: u8, number: impl itoa::Integer) {
        self.line(kind, itoa::Buffer::new().format(number));
    }

    fn either(&mut self, resp2: &[u8], resp3: &[u8]) {
        self.raw(if self.protocol == Protocol::Resp2 { resp2 } else { resp3 });
    }

    /// The status `OK`.
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A simple string. No client has chosen `text`, so it has no line end.
    pub fn status(&mut self, text: &str) {
        self.line(b'+', text);
    }

    /// `text` starts with the error's code. A line end in it would forge a second reply.
    pub fn error(&mut self, text: &str) {
        self.line(b'-', &text.replace(char::is_control, " "));
    }

    /// A number.
    pub fn integer(&mut self, number: impl itoa::Integer) {
        self.number(b':', number);
    }

    /// 1 or 0.
    pub fn flag(&mut self, flag: bool) {
        self.integer(u8::from(flag));
    }

    /// A number with a fraction. It is a string in RESP2.
    pub fn double(&mut self, number: f64) {
        let text = crate::double_text(number);
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.line(b',', &text),
        }
    }

    /// A number that may be missing.
    pub fn integer_or_null(&mut self, number: Option<impl itoa::Integer>) {
        match number {
            Some(number) => self.integer(number),
            None => self.null(),
        }
    }

    /// A string of any bytes.
    pub fn bulk(&mut self, string: impl AsRef<[u8]>) {
        let string = string.as_ref();
        // Without this, the line end after a large value would double the buffer.
        self.bytes.reserve(string.len() + 16);
        self.number(b'$', string.len());
        self.raw(string);
        self.raw(b"\r\n");
    }

    /// Several strings, without the head of an array.
    pub fn bulks(&mut self, strings: &[&str]) {
        strings.iter().for_each(|string| self.bulk(string));
    }

    /// A string that may be missing.
    pub fn bulk_or_null(&mut self, string: Option<&[u8]>) {
        match string {
            Some(string) => self.bulk(string),
            None => self.null(),
        }
    }

    /// Text that a terminal should show as it is.
    pub fn text(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text);
        }
        self.number(b'=', text.len() + 4);
        self.raw(format!("txt:{text}\r\n").as_bytes());
    }

    /// A missing string.
    pub fn null(&mut self) {
        self.either(b"$-1\r\n", b"_\r\n");
    }

    /// A missing array.
    pub fn null_array(&mut self) {
        self.either(b"*-1\r\n", b"_\r\n");
    }

    /// The head of an array, whose `len` items must follow.
    pub fn array(&mut self, len: usize) {
        self.number(b'*', len);
    }

    /// The head of a set. It is an array in RESP2.
    pub fn set(&mut self, len: usize) {
        self.number(if self.protocol == Protocol::Resp2 { b'*' } else { b'~' }, len);
    }

    /// The head of a message that answers no command. It is an array in RESP2.
    pub fn push(&mut self, len: usize) {
        self.number(if self.protocol == Protocol::Resp2 { b'*' } else { b'>' }, len);
    }

    /// The head of a map. In RESP2 it is an array of keys and values in turn.
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => self.number(b'%', pairs),
        }
    }
}

/// The size of the first of some replies that a [`Writer`] has made.
pub fn reply_bytes(replies: &[u8]) -> Option<usize> {
    let (mut at, mut left) = (0, 1usize);
    while left > 0 {
        let rest = replies.get(at..)?;
        let line = &rest[..rest.iter().position(|&byte| byte == b'\r')?];
        let count = || usize::try_from(crate::integer(&line[1..])?).ok();
        (at, left) = (at + line.len() + 2, left - 1);
        match line.first()? {
            b'$' | b'=' => at += count().map_or(0, |bytes| bytes + 2),
            b'*' | b'~' | b'>' => left += count().unwrap_or(0),
            b'%' => left += 2 * count()?,
            _ => {}
        }
    }
    (at <= replies.len()).then_some(at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_ends_after_all_that_it_holds() {
        let nested = "%1\r\n+a\r\n*3\r\n$3\r\n-\r\n\r\n$-1\r\n~1\r\n,1.5\r\n";
        for reply in ["+OK\r\n", "*-1\r\n", "_\r\n", "$0\r\n\r\n", nested] {
            assert_eq!(reply_bytes(format!("{reply}:1\r\n").as_bytes()), Some(reply.len()));
            assert_eq!(reply_bytes(&reply.as_bytes()[..reply.len() - 1]), None);
        }
    }
}

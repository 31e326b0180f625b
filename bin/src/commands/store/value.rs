//! The store's replies, which come as RESP2.

use anyhow::{Context, Result, anyhow, bail};

use super::MALFORMED;

/// No reply that the commands ask for is nested more deeply.
const MAX_DEPTH: u32 = 8;

/// An error reply, which starts with its code.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(String);

impl Refusal {
    /// Whether `error` is an error reply that starts with these words.
    pub(crate) fn matches(error: &anyhow::Error, words: &str) -> bool {
        error.downcast_ref().is_some_and(|Self(text)| text.starts_with(words))
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Value {
    Null,
    /// A string, a status or the digits of an integer.
    Text(Vec<u8>),
    List(Vec<Value>),
}

impl Value {
    /// Takes one reply off `bytes`. An error anywhere in it is a [`Refusal`].
    pub(crate) fn read(bytes: &mut &[u8]) -> Result<Self> {
        Self::read_nested(bytes, MAX_DEPTH)
    }

    fn read_nested(bytes: &mut &[u8], depth: u32) -> Result<Self> {
        let end = memchr::memchr(b'\n', bytes).context(MALFORMED)?;
        let Some([mark, line @ .., b'\r', b'\n']) = bytes.split_off(..=end) else {
            bail!(MALFORMED)
        };
        let length = || htring_resp::integer(line).and_then(|length| usize::try_from(length).ok());
        Ok(match mark {
            b'-' => bail!(Refusal(String::from_utf8_lossy(line).into())),
            b'+' | b':' => Self::Text(line.to_vec()),
            b'$' | b'*' if line == b"-1" => Self::Null,
            b'$' => {
                let framed = length().and_then(|length| bytes.split_off(..length + 2));
                Self::Text(
                    framed.and_then(|it| it.strip_suffix(b"\r\n")).context(MALFORMED)?.into(),
                )
            }
            b'*' if depth > 0 => {
                let items = 0..length().context(MALFORMED)?;
                Self::List(
                    items.map(|_| Self::read_nested(bytes, depth - 1)).collect::<Result<_>>()?,
                )
            }
            _ => bail!(MALFORMED),
        })
    }

    pub(crate) fn into_text(self) -> Result<Vec<u8>> {
        let Self::Text(text) = self else { bail!(MALFORMED) };
        Ok(text)
    }

    pub(crate) fn integer(self) -> Result<i64> {
        htring_resp::integer(&self.into_text()?).context(MALFORMED)
    }

    /// Null counts as an empty list.
    pub(crate) fn into_list(self) -> Result<Vec<Self>> {
        match self {
            Self::Null => Ok(Vec::new()),
            Self::List(items) => Ok(items),
            Self::Text(_) => bail!(MALFORMED),
        }
    }

    pub(crate) fn into_array<const N: usize>(self) -> Result<[Self; N]> {
        self.into_list()?.try_into().map_err(|_| anyhow!(MALFORMED))
    }

    /// The keys and values of a map.
    pub(crate) fn into_pairs(self) -> Result<Vec<(Vec<u8>, Self)>> {
        let mut items = self.into_list()?.into_iter();
        let pair = || Some((items.next()?, items.next()?));
        std::iter::from_fn(pair).map(|(key, value)| Ok((key.into_text()?, value))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_may_hold_line_ends_and_a_reply_that_is_cut_short_is_refused() {
        let reply = b"*3\r\n$4\r\n\r\n-x\r\n:7\r\n*-1\r\n";
        let items = vec![Value::Text(b"\r\n-x".into()), Value::Text(b"7".into()), Value::Null];
        assert_eq!(Value::read(&mut &reply[..]).unwrap(), Value::List(items));
        assert!((0..reply.len()).all(|end| Value::read(&mut &reply[..end]).is_err()));
    }

    #[test]
    fn an_error_inside_a_list_is_a_refusal() {
        let error = Value::read(&mut &b"*2\r\n+OK\r\n-OOM no room\r\n"[..]).unwrap_err();
        assert!(Refusal::matches(&error, "OOM") && !Refusal::matches(&error, "ERR"));
    }
}

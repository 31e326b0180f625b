//! The records of a TCP stream: a 4-byte length, the encrypted bytes, and a tag.
//!
//! The nonce is the record's place in the stream, so none can be dropped, moved or replayed.
//! Without a key only the handshake has records, and they have no tag.

use ring::aead::LessSafeKey;
use snow::TransportState;

use super::TAG_BYTES;

/// The most that one record is given to carry, which is what a message of Noise holds.
pub const MAX_RECORD_BYTES: usize = u16::MAX as usize - TAG_BYTES;
/// The first release sends slightly longer ones.
const MAX_OPENED_BYTES: usize = 64 << 10;

/// Both sides change the key after this many records, which are 4 GiB at most. TLS 1.3 lets AES-GCM
/// go on for about 360 GiB.
const RECORDS_PER_KEY: u64 = 1 << 16;

const LENGTH_BYTES: usize = 4;

/// The stream was damaged or forged, and must be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a record failed authentication")]
pub struct BadRecord;

enum Cipher {
    Clear,
    /// For sealing and for opening: a key, and the number of its next record.
    FirstRelease(Box<[(LessSafeKey, u64); 2]>),
    /// With room for the record that is being read.
    Noise(Box<TransportState>, Vec<u8>),
}

/// One end of a stream.
pub struct Records(Cipher);

impl Records {
    pub(super) fn clear() -> Self {
        Self(Cipher::Clear)
    }

    pub(super) fn first_release(sealing: LessSafeKey, opening: LessSafeKey) -> Self {
        Self(Cipher::FirstRelease(Box::new([(sealing, 0), (opening, 0)])))
    }

    pub(super) fn noise(state: TransportState) -> Self {
        Self(Cipher::Noise(Box::new(state), Vec::new()))
    }

    /// Whether the stream is encrypted. If not, bytes may pass to and from the socket directly.
    pub fn is_encrypted(&self) -> bool {
        !matches!(self.0, Cipher::Clear)
    }

    /// Appends one record to `out`.
    pub fn seal(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        assert!(bytes.len() <= MAX_RECORD_BYTES);
        let start = out.len();
        out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
        match &mut self.0 {
            Cipher::Clear => out.extend_from_slice(bytes),
            Cipher::FirstRelease(keys) => {
                let [(key, counter), _] = &mut **keys;
                out.extend_from_slice(bytes);
                super::seal_tail(key, *counter, out, start, LENGTH_BYTES);
                *counter += 1;
            }
            Cipher::Noise(state, _) => {
                out.resize(out.len() + bytes.len() + TAG_BYTES, 0);
                let sealed = state.write_message(bytes, &mut out[start + LENGTH_BYTES..]);
                sealed.expect("it fits, and 2^64 records are never sent");
                if state.sending_nonce().is_multiple_of(RECORDS_PER_KEY) {
                    state.rekey_outgoing();
                }
            }
        }
    }

    /// Takes the first record off `input`, or gives `None` if more must be read.
    pub fn open<'s, 'a: 's>(
        &'s mut self,
        input: &mut &'a mut [u8],
    ) -> Result<Option<&'s [u8]>, BadRecord> {
        self.open_up_to(input, MAX_OPENED_BYTES)
    }

    pub(super) fn open_up_to<'s, 'a: 's>(
        &'s mut self,
        input: &mut &'a mut [u8],
        max_bytes: usize,
    ) -> Result<Option<&'s [u8]>, BadRecord> {
        let Some(&length) = input.first_chunk() else { return Ok(None) };
        let length = u32::from_le_bytes(length) as usize;
        if length > max_bytes {
            return Err(BadRecord);
        }
        let total = LENGTH_BYTES + length + if self.is_encrypted() { TAG_BYTES } else { 0 };
        let Some(record) = input.split_off_mut(..total) else { return Ok(None) };
        Ok(Some(match &mut self.0 {
            Cipher::Clear => &record[LENGTH_BYTES..],
            Cipher::FirstRelease(keys) => {
                let [_, (key, counter)] = &mut **keys;
                let opened = super::open(key, *counter, record, LENGTH_BYTES).ok_or(BadRecord)?;
                *counter += 1;
                opened
            }
            Cipher::Noise(state, opened) => {
                opened.resize(opened.len().max(total), 0);
                state.read_message(&record[LENGTH_BYTES..], opened).map_err(|_| BadRecord)?;
                if state.receiving_nonce().is_multiple_of(RECORDS_PER_KEY) {
                    state.rekey_incoming();
                }
                &opened[..length]
            }
        }))
    }
}

impl std::fmt::Debug for Records {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Records(..)")
    }
}

/// Appends a record that no key opens, and that therefore says nothing about ours.
pub(super) fn write_unopenable(out: &mut Vec<u8>) {
    out.extend_from_slice(&[0; LENGTH_BYTES + TAG_BYTES]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::secure::NOISE_VERSION;
    use crate::secure::handshake::tests::stream;

    const VERSIONS: [u16; 2] = [1, NOISE_VERSION];

    fn record(sealer: &mut Records, bytes: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        sealer.seal(bytes, &mut out);
        out
    }

    #[test]
    fn a_record_is_hidden_and_opens_only_once_and_in_its_place() {
        for (mut sealer, mut opener) in VERSIONS.map(stream) {
            let (first, second) =
                (record(&mut sealer, b"payload"), record(&mut sealer, b"payload"));
            assert!(first != second && !first.windows(7).any(|bytes| bytes == b"payload"));
            assert_eq!(opener.open(&mut &mut second.clone()[..]), Err(BadRecord));
            assert_eq!(opener.open(&mut &mut first.clone()[..]).unwrap().unwrap(), b"payload");
            assert_eq!(opener.open(&mut &mut first.clone()[..]), Err(BadRecord));
        }
    }

    #[test]
    fn no_changed_bit_gets_through() {
        for (mut sealer, mut opener) in VERSIONS.map(stream) {
            let mut sealed = record(&mut sealer, b"payload");
            for bit in 0..sealed.len() * 8 {
                let mut changed = sealed.clone();
                changed[bit / 8] ^= 1 << (bit % 8);
                assert!(!matches!(opener.open(&mut &mut changed[..]), Ok(Some(_))), "bit {bit}");
            }
            assert_eq!(opener.open(&mut &mut sealed[..]).unwrap().unwrap(), b"payload");
        }
    }

    #[test]
    fn a_huge_length_is_refused_before_its_bytes_come() {
        assert_eq!(stream(NOISE_VERSION).1.open(&mut &mut [0xff; 4][..]), Err(BadRecord));
    }

    #[test]
    fn a_record_is_left_alone_until_all_of_it_is_there() {
        let (mut sealer, mut opener) = stream(NOISE_VERSION);
        let mut sealed = record(&mut sealer, &[7; MAX_RECORD_BYTES]);
        for end in 0..sealed.len() {
            let mut input = &mut sealed[..end];
            assert_eq!((opener.open(&mut input), input.len()), (Ok(None), end));
        }
        assert_eq!(opener.open(&mut &mut sealed[..]).unwrap().unwrap(), [7; MAX_RECORD_BYTES]);
    }

    #[test]
    fn both_sides_change_the_key_at_the_same_record() {
        let (mut sealer, mut opener) = stream(NOISE_VERSION);
        let first = record(&mut sealer, b"first");
        let opens_again = |opener: &mut Records| {
            let Cipher::Noise(state, _) = &mut opener.0 else { panic!("it is not Noise") };
            let next = state.receiving_nonce();
            // The greeting was record 0.
            state.set_receiving_nonce(1);
            let opens = state.read_message(&first[LENGTH_BYTES..], &mut [0; 64]).is_ok();
            state.set_receiving_nonce(next);
            opens
        };
        assert!(opens_again(&mut opener));
        let Cipher::Noise(state, _) = &mut opener.0 else { panic!("it is not Noise") };
        state.set_receiving_nonce(2);
        for _ in 0..RECORDS_PER_KEY {
            assert_eq!(
                opener.open(&mut &mut record(&mut sealer, b"a")[..]).unwrap().unwrap(),
                b"a"
            );
        }
        assert!(!opens_again(&mut opener));
    }
}

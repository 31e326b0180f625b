//! A HyperLogLog sketch, in the strings that Redis uses, so that one can be imported or exported.
//!
//! A string is a header of 16 bytes and 16,384 registers. A dense one packs them in six bits each.
//! A sparse one has runs: `00nnnnnn` and `01nnnnnn nnnnnnnn` for zeros, `1vvvvvnn` for a value.

use std::iter;

pub(crate) const NOT_A_SKETCH: &str = "WRONGTYPE Key is not a valid HyperLogLog string value.";
const DAMAGED: &str = "INVALIDOBJ Corrupted HLL object detected";

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// A register holds at most one more than this.
const OTHER_BITS: usize = 64 - INDEX_BITS as usize;
const HEADER_BYTES: usize = 16;
pub(crate) const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const MAX_SPARSE_BYTES: usize = 3000;
const MAX_SPARSE_VALUE: u8 = 32;
/// The header ends with a count that Redis caches. This bit says that there is none.
pub(crate) const NO_COUNT: (usize, u8) = (HEADER_BYTES - 1, 0x80);

/// The register that an element goes to, and the value that it brings.
pub(crate) fn place(element: &[u8]) -> (usize, u8) {
    let hash = murmur_64a(element);
    let rest = hash >> INDEX_BITS | 1 << OTHER_BITS;
    (hash as usize % REGISTERS, rest.trailing_zeros() as u8 + 1)
}

/// Austin Appleby's MurmurHash64A, with the seed that Redis uses.
fn murmur_64a(bytes: &[u8]) -> u64 {
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let mix = |word: u64| (word ^ word >> 47).wrapping_mul(FACTOR);
    let (words, tail) = bytes.as_chunks();
    let mut hash = 0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(FACTOR);
    for &word in words {
        hash = (hash ^ mix(u64::from_le_bytes(word).wrapping_mul(FACTOR))).wrapping_mul(FACTOR);
    }
    if !tail.is_empty() {
        let word = tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        hash = (hash ^ word).wrapping_mul(FACTOR);
    }
    let hash = mix(hash);
    hash ^ hash >> 47
}

pub(crate) fn is_dense(string: &[u8]) -> Result<bool, &'static str> {
    match string {
        [b'H', b'Y', b'L', b'L', 0, ..] if string.len() == DENSE_BYTES => Ok(true),
        [b'H', b'Y', b'L', b'L', 1, ..] if string.len() >= HEADER_BYTES => Ok(false),
        _ => Err(NOT_A_SKETCH),
    }
}

/// The three bytes of a dense string that hold a register, where they start, and its shift in them.
fn dense_group(string: &[u8], index: usize) -> (u32, usize, usize) {
    let at = HEADER_BYTES + index / 4 * 3;
    (u32::from_le_bytes([string[at], string[at + 1], string[at + 2], 0]), at, index % 4 * 6)
}

/// The bytes that raise a register of a dense string, after their offset. `None` if it is as high.
pub(crate) fn raise_dense(string: &[u8], (index, value): (usize, u8)) -> Option<(usize, [u8; 3])> {
    let (group, at, shift) = dense_group(string, index);
    let [a, b, c, _] = (group & !(63 << shift) | u32::from(value) << shift).to_le_bytes();
    (group >> shift & 63 < value.into()).then_some((at, [a, b, c]))
}

/// The registers, a byte each.
pub(crate) struct Sketch(Box<[u8]>);

impl Default for Sketch {
    fn default() -> Self {
        Sketch(vec![0; REGISTERS].into())
    }
}

impl Sketch {
    /// Returns whether the register was lower.
    pub(crate) fn raise(&mut self, (index, value): (usize, u8)) -> bool {
        let old = self.0[index];
        self.0[index] = old.max(value);
        old < value
    }

    pub(crate) fn merge(&mut self, string: &[u8]) -> Result<(), &'static str> {
        if is_dense(string)? {
            for index in 0..REGISTERS {
                let (group, _, shift) = dense_group(string, index);
                self.raise((index, (group >> shift & 63) as u8));
            }
            return Ok(());
        }
        let (mut rest, mut bytes) = (&mut self.0[..], string[HEADER_BYTES..].iter().copied());
        while let Some(byte) = bytes.next() {
            let (value, len) = match byte >> 6 {
                0 => (0, usize::from(byte)),
                1 => (0, usize::from(byte & 63) << 8 | usize::from(bytes.next().ok_or(DAMAGED)?)),
                _ => ((byte >> 2 & 31) + 1, usize::from(byte & 3)),
            };
            let run = rest.split_off_mut(..=len).ok_or(DAMAGED)?;
            run.iter_mut().for_each(|register| *register = value.max(*register));
        }
        if rest.is_empty() { Ok(()) } else { Err(DAMAGED) }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut string = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80".to_vec();
        for run in self.0.chunk_by(|a, b| a == b) {
            match (run[0], run.len() - 1) {
                (0, len @ ..64) => string.push(len as u8),
                (0, len) => string.extend((0x4000 | len as u16).to_be_bytes()),
                (value @ ..=MAX_SPARSE_VALUE, _) => {
                    string.extend(
                        run.chunks(4).map(|it| 0x80 | (value - 1) << 2 | (it.len() as u8 - 1)),
                    );
                }
                _ => string.extend(iter::repeat_n(0, MAX_SPARSE_BYTES)),
            }
            if string.len() > MAX_SPARSE_BYTES {
                string.truncate(HEADER_BYTES);
                string[4] = 0;
                for group in self.0.chunks(4) {
                    let bits = group.iter().rev().fold(0, |bits, &it| bits << 6 | u32::from(it));
                    string.extend(&bits.to_le_bytes()[..3]);
                }
                break;
            }
        }
        string
    }

    /// The estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog
    /// sketches". Its operations are all exactly rounded, so every processor gives the same.
    pub(crate) fn count(&self) -> u64 {
        let (mut histogram, m) = ([0u32; 64], REGISTERS as f64);
        self.0.iter().for_each(|&value| histogram[usize::from(value)] += 1);
        let share = |value: usize| f64::from(histogram[value]) / m;
        let start = m * tau(1.0 - share(OTHER_BITS + 1));
        let sum =
            (1..=OTHER_BITS).rev().fold(start, |sum, it| (sum + f64::from(histogram[it])) / 2.0);
        (std::f64::consts::LOG2_E / 2.0 * m * m / (sum + m * sigma(share(0)))).round() as u64
    }
}

fn sigma(mut x: f64) -> f64 {
    let (mut sum, mut weight) = (x, 1.0);
    loop {
        x *= x;
        let next = sum + x * weight;
        if next == sum {
            return sum;
        }
        (sum, weight) = (next, weight * 2.0);
    }
}

fn tau(mut x: f64) -> f64 {
    let (mut sum, mut weight) = (1.0 - x, 1.0);
    while x > 0.0 && x < 1.0 {
        (x, weight) = (x.sqrt(), weight / 2.0);
        let next = sum - (1.0 - x) * (1.0 - x) * weight;
        if next == sum {
            return sum / 3.0;
        }
        sum = next;
    }
    if x == 0.0 { 0.0 } else { sum / 3.0 }
}

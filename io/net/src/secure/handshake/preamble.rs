//! The first bytes that each side sends. Every release must read them, so the layout is for good.

use std::ops::{Range, RangeInclusive};

use bytes::{Buf, BytesMut};

use super::HandshakeError;
use crate::secure::{Keys, random};

const MAGIC: &[u8; 8] = b"HTRINGP\n";
const LOWEST_VERSION: Range<usize> = 8..10;
const HIGHEST_VERSION: Range<usize> = 10..12;
const SHARD: Range<usize> = 12..16;
/// Bit 0 says that a secret is in use. The others are zero, and are ignored.
const FLAGS: usize = 16;
const CLUSTER: Range<usize> = 24..40;
const RANDOM: Range<usize> = 40..BYTES;
const BYTES: usize = 72;

#[derive(Debug)]
pub(super) struct Preamble([u8; BYTES]);

impl Preamble {
    pub(super) fn new(keys: &Keys, versions: RangeInclusive<u16>) -> Preamble {
        let mut bytes = [0; BYTES];
        bytes[..MAGIC.len()].copy_from_slice(MAGIC);
        bytes[LOWEST_VERSION].copy_from_slice(&versions.start().to_le_bytes());
        bytes[HIGHEST_VERSION].copy_from_slice(&versions.end().to_le_bytes());
        bytes[SHARD].copy_from_slice(&keys.shard.to_le_bytes());
        bytes[FLAGS] = keys.has_secret().into();
        bytes[CLUSTER].copy_from_slice(&keys.cluster);
        bytes[RANDOM].copy_from_slice(&random());
        Preamble(bytes)
    }

    /// Takes a whole preamble off `input`. Another protocol is noticed at its first wrong byte.
    pub(super) fn take(input: &mut BytesMut) -> Result<Option<Preamble>, HandshakeError> {
        if input.iter().zip(MAGIC).any(|(theirs, ours)| theirs != ours) {
            return Err(HandshakeError::NotAPeer);
        }
        let Some(&bytes) = input.first_chunk() else { return Ok(None) };
        input.advance(BYTES);
        Ok(Some(Preamble(bytes)))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The version to speak with the sender of `other`.
    pub(super) fn agree(&self, other: &Preamble) -> Result<u16, HandshakeError> {
        let (ours, theirs) = (self.versions(), other.versions());
        let version = *ours.end().min(theirs.end());
        if self.0[CLUSTER] != other.0[CLUSTER] {
            Err(HandshakeError::OtherCluster)
        } else if self.shard() != other.shard() {
            Err(HandshakeError::OtherShard { ours: self.shard(), theirs: other.shard() })
        } else if self.has_secret() && !other.has_secret() {
            Err(HandshakeError::SecretOnlyHere)
        } else if !self.has_secret() && other.has_secret() {
            Err(HandshakeError::SecretOnlyThere)
        } else if !ours.contains(&version) || !theirs.contains(&version) {
            Err(HandshakeError::NoCommonVersion { ours, theirs })
        } else {
            Ok(version)
        }
    }

    fn versions(&self) -> RangeInclusive<u16> {
        (&self.0[LOWEST_VERSION]).get_u16_le()..=(&self.0[HIGHEST_VERSION]).get_u16_le()
    }

    fn shard(&self) -> u32 {
        (&self.0[SHARD]).get_u32_le()
    }

    fn has_secret(&self) -> bool {
        self.0[FLAGS] & 1 == 1
    }
}

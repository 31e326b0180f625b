//! The names of blobs, and the list of them that starts a snapshot.

use std::ops::Range;

use bytes::{Buf, BufMut};
use rkyv::{Archive, Deserialize, Serialize};

use crate::archive::{Fixed, as_is};
use crate::membership::Level;

/// A blob is checked, loaded and sent in pages of this size. The last one is shorter.
pub const PAGE_BYTES: usize = (256 << 10) - 4;

/// Names a blob by its contents too, so that a file from another history cannot pass for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[derive(Archive, Serialize, Deserialize)]
pub struct BlobId {
    /// How many blobs the shard had made before.
    #[rkyv(with = Fixed)]
    pub number: u64,
    #[rkyv(with = Fixed)]
    pub bytes: u32,
    /// The crc32 of the contents.
    #[rkyv(with = Fixed)]
    pub checksum: u32,
}

as_is!(BlobId);

impl BlobId {
    /// It sorts before every blob with this number or a higher one.
    pub fn lowest(number: u64) -> Self {
        Self { number, bytes: 0, checksum: 0 }
    }

    pub fn pages(self) -> Range<u32> {
        0..self.bytes.div_ceil(PAGE_BYTES as u32)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId {
    pub blob: BlobId,
    pub page: u32,
}

/// The blobs that a snapshot needs. Nodes and tools that run no state machine go by this.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Manifest {
    /// No later state holds a blob below this number that the list lacks.
    pub next_number: u64,
    /// In order.
    pub blobs: Vec<BlobId>,
}

const ID_BYTES: usize = 16;
/// In a snapshot's first byte, beside the level.
const HAS_MANIFEST: u8 = 128;

impl Manifest {
    pub fn lists(&self, id: BlobId) -> bool {
        self.blobs.binary_search(&id).is_ok()
    }

    pub fn size_bytes(&self) -> u64 {
        self.blobs.iter().map(|id| u64::from(id.bytes)).sum()
    }

    /// The start of a snapshot's first piece.
    pub fn to_head(&self, level: Level) -> Vec<u8> {
        // A release reads no snapshot of a level that it lacks.
        if self.next_number == 0 {
            return vec![level.byte()];
        }
        assert!(level >= Level::BLOBS, "blobs wait for their level");
        let mut head = vec![level.byte() | HAS_MANIFEST];
        head.put_u64_le(self.next_number);
        head.put_u32_le(self.blobs.len() as u32);
        for id in &self.blobs {
            head.put_u64_le(id.number);
            head.put_u32_le(id.bytes);
            head.put_u32_le(id.checksum);
        }
        head
    }

    /// Takes what [`to_head`](Self::to_head) wrote off `piece`. `None` if it ends too soon, or is
    /// malformed.
    pub fn split_head(piece: &mut &[u8]) -> Option<(Level, Self)> {
        let first = piece.try_get_u8().ok()?;
        let level = Level((first & !HAS_MANIFEST).into());
        if first & HAS_MANIFEST == 0 {
            return Some((level, Self::default()));
        }
        let (next_number, count) = (piece.try_get_u64_le().ok()?, piece.try_get_u32_le().ok()?);
        let id = |bytes: &[u8; ID_BYTES]| {
            let mut bytes = &bytes[..];
            let number = bytes.get_u64_le();
            BlobId { number, bytes: bytes.get_u32_le(), checksum: bytes.get_u32_le() }
        };
        let ids = piece.split_off(..count as usize * ID_BYTES)?.as_chunks().0;
        let blobs: Vec<_> = ids.iter().map(id).collect();
        let is_sound = blobs.is_sorted_by(|a, b| a.number < b.number)
            && blobs.iter().all(|id| id.number < next_number && id.bytes > 0)
            && (1..1 << 62).contains(&next_number)
            && level >= Level::BLOBS;
        is_sound.then_some((level, Self { next_number, blobs }))
    }
}

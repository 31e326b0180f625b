//! Batches: the unit that is multicast, stored and ordered.
//!
//! A client groups its requests into *request batches*, and a coordinator packs those of all its
//! clients into a *batch*. From then on the batch is one frame, which is never encoded again and is
//! read where it lies.

use bytes::Bytes;
use rkyv::rancor::Failure;
use rkyv::{Archive, Deserialize, Serialize};

use super::WireError;
use super::frame::{Body, Frame, HEADER_BYTES, Payload};
use super::packed::Packed;
use crate::archive::{Archived, Fixed, Reader, access, as_is};
use crate::types::{BatchId, SessionId};

/// A batch has this kind in every conversation, so that its frame can be passed on as it is.
pub const BATCH_KIND: u8 = 1;

/// What a request batch asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Operation {
    /// Opens a session. The request batch holds no requests, and its `session` is a salt for the id.
    Open,
    Append,
    Execute,
}

/// The label on a request batch. A session runs each `sequence` once, whole, and in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Label {
    pub operation: Operation,
    pub session: SessionId,
    #[rkyv(with = Fixed)]
    pub sequence: u64,
    /// The client has finished with every lower sequence: its reply may be forgotten, and if it
    /// has not run it never must.
    #[rkyv(with = Fixed)]
    pub floor: u64,
}

#[derive(Debug, Clone, Hash, Archive, Serialize, Deserialize)]
struct IndexEntry {
    label: Label,
    #[rkyv(with = Fixed)]
    count: u32,
    #[rkyv(with = Fixed)]
    bytes: u32,
}

#[derive(Archive, Serialize, Deserialize)]
struct Contents {
    id: BatchId,
    #[rkyv(with = Fixed)]
    index: Vec<IndexEntry>,
}

as_is!(Label, IndexEntry);

/// A sealed batch. Cloning it shares the bytes.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Batch {
    id: BatchId,
    frame: Frame,
}

/// The batch's id, and what its index says of each request batch. Nothing is copied.
fn contents(
    frame: &Frame,
) -> Result<(BatchId, impl Iterator<Item = Result<IndexEntry, Failure>>), Failure> {
    let mut reader = Reader::new(frame.archive());
    let contents: &ArchivedContents = access(frame.archive())?;
    let index = reader.items::<ArchivedIndexEntry>(&contents.index)?;
    let entries = index.chunks_exact(size_of::<ArchivedIndexEntry>()).map(IndexEntry::from_archive);
    Ok((contents.id.deserialize(&mut reader)?, entries))
}

impl Batch {
    pub fn id(&self) -> BatchId {
        self.id
    }

    pub fn frame(&self) -> &Frame {
        &self.frame
    }

    pub fn size_bytes(&self) -> usize {
        self.frame.bytes().len()
    }

    pub fn request_batches(&self) -> impl Iterator<Item = (Label, Packed)> + '_ {
        let mut payload = self.frame.payload();
        contents(&self.frame).expect("validated when made").1.map(move |entry| {
            let entry = entry.expect("validated when made");
            (
                entry.label,
                Packed::parsed_before(payload.split_to(entry.bytes as usize), entry.count),
            )
        })
    }
}

impl Body for Batch {
    fn encode(&self, kind: u8, out: &mut Vec<u8>) {
        assert_eq!(kind, BATCH_KIND);
        out.extend_from_slice(self.frame.bytes());
    }

    fn decode(frame: Frame) -> Result<Self, WireError> {
        if frame.kind() != BATCH_KIND {
            return Err(WireError::Kind(frame.kind()));
        }
        let (id, index) = contents(&frame)?;
        let mut payload = frame.payload();
        for entry in index {
            let entry = entry?;
            if entry.bytes as usize > payload.len()
                || Packed::parse(payload.split_to(entry.bytes as usize))?.count() != entry.count
            {
                return Err(WireError::Malformed("a request batch differs from its label"));
            }
        }
        Ok(Self { id, frame })
    }
}

impl Payload for Vec<Batch> {
    fn write(&self, out: &mut Vec<u8>) {
        out.reserve(self.iter().map(Batch::size_bytes).sum::<usize>() + 1024);
        self.iter().for_each(|batch| batch.encode(BATCH_KIND, out));
    }

    fn read(mut bytes: Bytes) -> Result<Self, WireError> {
        let mut batches = Vec::new();
        while !bytes.is_empty() {
            batches.push(Batch::decode(Frame::split_from(&mut bytes)?)?);
        }
        Ok(batches)
    }
}

/// A batch that is being filled. The request batches are copied once, when it is sealed.
#[derive(Debug, Clone, Default, Hash)]
pub struct OpenBatch {
    request_batches: Vec<(Label, Packed)>,
    size_bytes: usize,
}

impl OpenBatch {
    /// What a request batch adds to a batch.
    pub fn cost_bytes(requests: &Packed) -> usize {
        requests.bytes().len() + size_of::<ArchivedIndexEntry>()
    }

    pub fn push(&mut self, label: Label, requests: Packed) {
        self.size_bytes += Self::cost_bytes(&requests);
        self.request_batches.push((label, requests));
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn seal(self, id: BatchId) -> Batch {
        let capacity = HEADER_BYTES + self.size_bytes + size_of::<ArchivedContents>();
        let mut bytes = Vec::with_capacity(capacity);
        bytes.resize(HEADER_BYTES, 0);
        let index = self.request_batches.iter().map(|(label, requests)| {
            requests.write(&mut bytes);
            IndexEntry {
                label: *label,
                count: requests.count(),
                bytes: requests.bytes().len() as u32,
            }
        });
        let contents = Contents { id, index: index.collect() };
        Batch { id, frame: Frame::finish(bytes, BATCH_KIND, &contents) }
    }
}

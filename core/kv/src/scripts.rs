//! The texts of the scripts that have been loaded.

use htring_script::Sha;

use crate::tree::Tree;

#[derive(Clone, Default)]
pub(crate) struct Scripts {
    /// By SHA-1. The body is that, and then the text.
    texts: Tree,
}

fn tag(sha: &Sha) -> u64 {
    u64::from_be_bytes(*sha.first_chunk().expect("it is longer"))
}

impl Scripts {
    pub(crate) fn len(&self) -> usize {
        self.texts.len()
    }

    fn seek(&self, sha: &Sha) -> (usize, Option<&[u8]>) {
        let (rank, record) = self.texts.seek(tag(sha), |body| body[..sha.len()] < sha[..]);
        (rank, record.and_then(|record| record.body.strip_prefix(sha)))
    }

    pub(crate) fn get(&self, sha: &Sha) -> Option<&[u8]> {
        self.seek(sha).1
    }

    pub(crate) fn at(&self, rank: usize) -> Option<&[u8]> {
        self.texts.get(rank).map(|record| &record.body[size_of::<Sha>()..])
    }

    pub(crate) fn insert(&mut self, sha: &Sha, text: &[u8]) {
        if let (rank, None) = self.seek(sha) {
            self.texts.insert(rank, tag(sha), &[sha, text]);
        }
    }

    pub(crate) fn counted_bytes(&self) -> u64 {
        self.texts.counted_bytes()
    }

    pub(crate) fn digest(&self) -> u64 {
        self.texts.digest()
    }
}

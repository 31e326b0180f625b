//! Authentication and encryption between nodes.
//!
//! | Traffic | Protected by | A key lasts for |
//! |---|---|---|
//! | TCP | Noise, through snow, with the cluster's secret as the pre-shared key | 2^16 records |
//! | Multicast | AES-256-GCM, under a key that each sender draws and hands out through Noise | 2^20 datagrams |
//!
//! The first release derived all keys from the secret, and never changed them. That is still
//! spoken, but only until the shard's feature level shows that no such node is left.

mod datagram;
mod handshake;
mod record;

use htring_config::{Reveal, Secret};
use ring::{aead, digest, hkdf};

pub use datagram::{DatagramKey, DatagramOpener, DatagramSealer, Dropped, Salt, Sender, SenderTag};
pub(super) use datagram::{SENDER_TAG_OFFSET, datagram_length};
pub use handshake::{
    Accepted, Dialer, Greeting, HandshakeError, Listener, MAX_GREETING_BYTES, NOISE_VERSION,
};
pub use record::{BadRecord, MAX_RECORD_BYTES, Records};

const TAG_BYTES: usize = 16;

/// What all the keys of one shard of one cluster come from.
#[derive(Clone, Debug)]
pub struct Keys {
    /// One for each secret that is valid.
    roots: Vec<hkdf::Prk>,
    /// A hash, so that a stranger who connects does not learn the name.
    cluster: [u8; 16],
    shard: u32,
}

impl Keys {
    /// Without a secret nothing is encrypted, but clusters and shards are still told apart.
    pub fn new<'a>(
        secrets: impl IntoIterator<Item = &'a Secret>,
        cluster_name: &str,
        shard: u32,
    ) -> Keys {
        let extractor = hkdf::Salt::new(hkdf::HKDF_SHA256, b"htring");
        let roots = secrets.into_iter().map(|secret| extractor.extract(secret.reveal())).collect();
        Keys { roots, cluster: hash(&[b"htring cluster", cluster_name.as_bytes()]), shard }
    }

    fn has_secret(&self) -> bool {
        !self.roots.is_empty()
    }

    /// A secret may have any length, and Noise takes 32 bytes.
    fn pre_shared_keys(&self) -> impl Iterator<Item = [u8; 32]> {
        self.roots.iter().map(|root| {
            let mut key = [0; 32];
            let okm = root.expand(&[b"noise   "], hkdf::HKDF_SHA256);
            okm.and_then(|okm| okm.fill(&mut key)).expect("a key is short");
            key
        })
    }

    /// A key of the first release, which knew one secret. `purpose` fixes the length of `fresh`, so
    /// that no two inputs run together the same way.
    fn derive(&self, purpose: &[u8; 8], fresh: &[u8]) -> Option<aead::LessSafeKey> {
        let info = [purpose, &self.cluster[..], &self.shard.to_le_bytes(), fresh];
        Some(expand(self.roots.first()?, &info))
    }
}

fn expand(root: &hkdf::Prk, info: &[&[u8]]) -> aead::LessSafeKey {
    aead::LessSafeKey::new(root.expand(info, &aead::AES_256_GCM).expect("a key is short").into())
}

fn hash<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut context = digest::Context::new(&digest::SHA256);
    parts.iter().for_each(|part| context.update(part));
    *context.finish().as_ref().first_chunk().expect("at most 32 bytes")
}

fn random() -> [u8; 32] {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

fn nonce(counter: u64) -> aead::Nonce {
    let mut nonce = [0; aead::NONCE_LEN];
    nonce[..8].copy_from_slice(&counter.to_le_bytes());
    aead::Nonce::assume_unique_for_key(nonce)
}

/// Encrypts `out[start + header_bytes..]` and appends a tag that covers the header too.
fn seal_tail(
    key: &aead::LessSafeKey,
    counter: u64,
    out: &mut Vec<u8>,
    start: usize,
    header_bytes: usize,
) {
    let (header, body) = out[start..].split_at_mut(header_bytes);
    let tag = key.seal_in_place_separate_tag(nonce(counter), aead::Aad::from(header), body);
    out.extend_from_slice(tag.expect("far below the 64 GiB limit of GCM").as_ref());
}

/// The reverse of [`seal_tail`], for one whole message.
fn open<'a>(
    key: &aead::LessSafeKey,
    counter: u64,
    sealed: &'a mut [u8],
    header_bytes: usize,
) -> Option<&'a [u8]> {
    let (header, body) = sealed.split_at_mut(header_bytes);
    Some(key.open_in_place(nonce(counter), aead::Aad::from(header), body).ok()?)
}

#[cfg(test)]
fn test_keys(secret: Option<u8>, name: &str, shard: u32) -> Keys {
    Keys::new(secret.map(|byte| Secret::new(vec![byte; 32])).as_ref(), name, shard)
}

//! The keys of one sender's datagrams. A datagram's counter says which one it is under.
//!
//! The counter's top byte is the *generation*. Each has a root that the sender draws at random, and
//! there is a new one whenever a secret is retired. The rest counts the datagrams, and each
//! *epoch* of them has its own key from that root, by HKDF-SHA-256. So a key can change without a
//! message that could be lost.
//!
//! Generation 0 is the first release's: one key, which comes from the secret.

use ring::aead::LessSafeKey;
use ring::hkdf;

const GENERATION_SHIFT: u32 = 56;
/// An epoch is 1.5 GiB of usual datagrams, and 64 GiB of the largest.
pub(super) const EPOCH_SHIFT: u32 = 20;

/// The root of one generation. Whoever has it can read and forge the sender's datagrams.
#[derive(Clone, Copy)]
pub struct DatagramKey {
    /// From 1.
    pub generation: u8,
    pub root: [u8; 32],
}

impl DatagramKey {
    pub(super) fn after(generation: u8) -> Self {
        Self { generation: generation % u8::MAX + 1, root: crate::secure::random() }
    }
}

impl std::fmt::Debug for DatagramKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "DatagramKey({}, ..)", self.generation)
    }
}

/// One generation, with the key of its latest epoch.
#[derive(Debug)]
pub(super) struct Generation {
    pub(super) number: u8,
    root: Option<hkdf::Prk>,
    epoch: u64,
    key: LessSafeKey,
}

fn key_of(root: &hkdf::Prk, epoch: u64) -> LessSafeKey {
    crate::secure::expand(root, &[b"datagram epoch", &epoch.to_le_bytes()])
}

impl Generation {
    pub(super) fn first_release(key: LessSafeKey) -> Self {
        Self { number: 0, root: None, epoch: 0, key }
    }

    pub(super) fn new(key: &DatagramKey) -> Self {
        let root = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &key.root);
        Self { number: key.generation, epoch: 0, key: key_of(&root, 0), root: Some(root) }
    }

    /// The counter of the sender's datagram number `count`.
    pub(super) fn counter(&self, count: u64) -> u64 {
        assert!(count >> GENERATION_SHIFT == 0, "that takes centuries");
        u64::from(self.number) << GENERATION_SHIFT | count
    }

    /// Whether it came after generation `other`. The numbers wrap, and 0 is before all.
    pub(super) fn follows(&self, other: u8) -> bool {
        self.number != 0 && self.number.wrapping_sub(other).cast_signed() > 0
    }

    pub(super) fn has(&self, counter: u64) -> bool {
        counter >> GENERATION_SHIFT == u64::from(self.number)
    }

    /// Does `work` with the key of a datagram. A later key is kept only if that succeeds, so a
    /// forgery changes nothing.
    pub(super) fn with_key<T>(
        &mut self,
        counter: u64,
        work: impl FnOnce(&LessSafeKey) -> Option<T>,
    ) -> Option<T> {
        let epoch = (counter % (1 << GENERATION_SHIFT)) >> EPOCH_SHIFT;
        let Some(root) = self.root.as_ref().filter(|_| epoch != self.epoch) else {
            return work(&self.key);
        };
        let key = key_of(root, epoch);
        let result = work(&key)?;
        if epoch > self.epoch {
            (self.epoch, self.key) = (epoch, key);
        }
        Some(result)
    }
}

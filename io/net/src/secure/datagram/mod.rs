//! The envelope of a datagram.
//!
//! | Bytes | Field |
//! |---|---|
//! | 1 | Version |
//! | 1 | LAN |
//! | 2 | Length of the whole datagram, so that a read of several can be split |
//! | 8 | Sender tag, big-endian as socket filters read it |
//! | 8 | Counter, which is the nonce and names the [key](keys) |
//! | | Payload, encrypted if there is a secret |
//! | 16 or 4 | The GCM tag, or without a secret a CRC-32, over all of the above |
//!
//! A replayed datagram opens again. Networks duplicate datagrams too, so the protocol allows it.

mod keys;
#[cfg(test)]
mod tests;

use super::{Keys, TAG_BYTES};
pub use keys::DatagramKey;
use keys::Generation;

const VERSION: u8 = 1;
const HEADER_BYTES: usize = 20;
const CRC_BYTES: usize = 4;
pub(crate) const SENDER_TAG_OFFSET: usize = 4;
const COUNTER_OFFSET: usize = 12;

/// A key that is on its way out opens datagrams until [`DatagramOpener::age`] was called this often.
const RETIRED_LIFE: u8 = 4;

/// Makes one sealer's tag its own. It is no secret, but peers must learn it over a safe channel.
pub type Salt = [u8; 32];

/// Names the sealer of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SenderTag(pub(crate) u64);

/// The length of the first datagram in `bytes`, if a whole one is there.
pub(crate) fn datagram_length(bytes: &[u8]) -> Option<usize> {
    let &[VERSION, _, low, high] = bytes.first_chunk()? else { return None };
    let length = usize::from(u16::from_le_bytes([low, high]));
    (HEADER_BYTES + CRC_BYTES..=bytes.len()).contains(&length).then_some(length)
}

/// What a peer needs to open a sealer's datagrams.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sender {
    pub salt: Salt,
    /// `None` from the first release, and without a secret.
    pub key: Option<DatagramKey>,
}

impl Sender {
    fn tag(&self, keys: &Keys) -> SenderTag {
        let parts: [&[u8]; _] =
            [b"htring sender", &keys.cluster, &keys.shard.to_le_bytes(), &self.salt];
        SenderTag(u64::from_be_bytes(super::hash(&parts)))
    }

    fn first_release(&self, keys: &Keys) -> Option<Generation> {
        keys.derive(b"datagram", &self.salt).map(Generation::first_release)
    }
}

/// Seals one shard's datagrams, on all LANs, for one run of the process.
#[derive(Debug)]
pub struct DatagramSealer {
    sender: Sender,
    tag: SenderTag,
    /// `None` without a secret.
    generation: Option<Generation>,
    count: u64,
}

impl DatagramSealer {
    /// Seals as the first release does, until [`Self::adopt_key`].
    pub fn new(keys: &Keys) -> DatagramSealer {
        let key = keys.has_secret().then(|| DatagramKey::after(0));
        let sender = Sender { salt: super::random(), key };
        let (tag, generation) = (sender.tag(keys), sender.first_release(keys));
        DatagramSealer { sender, tag, generation, count: 0 }
    }

    /// With the latest key that was drawn.
    pub fn sender(&self) -> Sender {
        self.sender
    }

    /// Draws a new key, for the peers to learn before it is used.
    pub fn draw_key(&mut self) {
        self.sender.key = self.sender.key.map(|key| DatagramKey::after(key.generation));
    }

    /// Seals under the latest key from now on.
    pub fn adopt_key(&mut self) {
        self.generation = self.sender.key.as_ref().map(Generation::new);
    }

    /// The tag on this sealer's datagrams.
    pub fn tag(&self) -> SenderTag {
        self.tag
    }

    /// How much longer a datagram is than its payload.
    pub fn overhead_bytes(&self) -> usize {
        HEADER_BYTES + if self.generation.is_some() { TAG_BYTES } else { CRC_BYTES }
    }

    /// Appends to `out` one datagram, with the payload that `write` appends.
    pub fn seal(&mut self, lan: u8, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        let counter = self.generation.as_ref().map_or(self.count, |it| it.counter(self.count));
        out.extend_from_slice(&[VERSION, lan, 0, 0]);
        out.extend_from_slice(&self.tag.0.to_be_bytes());
        out.extend_from_slice(&counter.to_le_bytes());
        write(out);
        let length = out.len() - start - HEADER_BYTES + self.overhead_bytes();
        let length = u16::try_from(length).expect("a payload cut to the MTU");
        out[start + 2..start + 4].copy_from_slice(&length.to_le_bytes());
        match &mut self.generation {
            Some(generation) => {
                generation.with_key(counter, |key| {
                    super::seal_tail(key, counter, out, start, HEADER_BYTES);
                    Some(())
                });
            }
            None => out.extend_from_slice(&crc32fast::hash(&out[start..]).to_le_bytes()),
        }
        self.count += 1;
    }
}

/// How many datagrams were dropped unparsed, by cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dropped {
    /// Not an envelope of this version.
    pub malformed: u64,
    /// From another cluster, or from a peer whose salt has not come yet.
    pub unknown_sender: u64,
    /// Sent on another LAN than it arrived on.
    pub wrong_lan: u64,
    /// Forged or damaged.
    pub unauthentic: u64,
}

impl Dropped {
    /// The sum of all causes.
    pub fn total(&self) -> u64 {
        self.malformed + self.unknown_sender + self.wrong_lan + self.unauthentic
    }
}

#[derive(Debug)]
struct Known<T> {
    tag: SenderTag,
    name: T,
    /// Each with the life that it has left, once it is retired.
    generations: Vec<(Generation, Option<u8>)>,
}

impl<T> Known<T> {
    fn retire(&mut self, is_chosen: impl Fn(u8) -> bool) {
        for (_, life) in self.generations.iter_mut().filter(|(it, _)| is_chosen(it.number)) {
            life.get_or_insert(RETIRED_LIFE);
        }
    }

    fn open<'a>(&mut self, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        let counter = u64::from_le_bytes(*datagram[COUNTER_OFFSET..].first_chunk()?);
        let (generation, _) = self.generations.iter_mut().find(|(it, _)| it.has(counter))?;
        generation.with_key(counter, |key| super::open(key, counter, datagram, HEADER_BYTES))
    }
}

/// The payload of a datagram in a cluster without a secret.
fn check(datagram: &[u8]) -> Option<&[u8]> {
    let (covered, crc) = datagram.split_last_chunk()?;
    (crc32fast::hash(covered) == u32::from_le_bytes(*crc)).then(|| &covered[HEADER_BYTES..])
}

/// Opens the datagrams of known senders, each of which the caller names with a `T`.
#[derive(Debug)]
pub struct DatagramOpener<T> {
    keys: Keys,
    takes_first_release: bool,
    /// Sorted by tag.
    senders: Vec<Known<T>>,
    dropped: Dropped,
}

impl<T> DatagramOpener<T> {
    /// An opener that knows no sender yet.
    pub fn new(keys: &Keys) -> Self {
        let (senders, dropped) = Default::default();
        DatagramOpener { keys: keys.clone(), takes_first_release: true, senders, dropped }
    }

    /// Admits a sender, or gives it a new name and key. That retires its earlier key.
    pub fn insert(&mut self, sender: &Sender, name: T) {
        let mut known = Known { tag: sender.tag(&self.keys), name, generations: Vec::new() };
        if let Ok(at) = self.find(known.tag) {
            // A greeting on one connection can be overtaken by a later one on another.
            let is_overtaken = |(it, life): &(Generation, Option<u8>)| {
                life.is_none() && sender.key.is_some_and(|key| it.follows(key.generation))
            };
            if self.senders[at].generations.iter().any(is_overtaken) {
                return;
            }
            known.generations = self.senders.remove(at).generations;
            known.retire(|_| true);
        }
        let first = sender.first_release(&self.keys).filter(|_| self.takes_first_release);
        for generation in first.into_iter().chain(sender.key.as_ref().map(Generation::new)) {
            known.generations.retain(|(it, _)| it.number != generation.number);
            known.generations.push((generation, None));
        }
        self.senders.insert(self.senders.partition_point(|it| it.tag < known.tag), known);
    }

    /// Forgets the senders that `keep` turns down, such as the earlier runs of a peer.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        self.senders.retain(|known| keep(&known.name));
    }

    /// Retires the keys that come from the secret, and makes no more of them.
    pub fn retire_first_release(&mut self) {
        self.takes_first_release = false;
        self.senders.iter_mut().for_each(|known| known.retire(|generation| generation == 0));
    }

    /// Retires all keys. A sender that is inserted again in time loses no datagram.
    pub fn retire_all(&mut self) {
        self.senders.iter_mut().for_each(|known| known.retire(|_| true));
    }

    /// Lets some of a retired key's life pass.
    pub fn age(&mut self) {
        for known in &mut self.senders {
            known.generations.retain_mut(|(_, life)| {
                *life = life.map(|left| left - 1);
                *life != Some(0)
            });
        }
    }

    /// What was dropped so far.
    pub fn dropped(&self) -> Dropped {
        self.dropped
    }

    /// Opens, in place, the datagrams of one read on `lan`, and delivers each good payload.
    pub fn open<'a>(
        &mut self,
        lan: u8,
        mut read: &'a mut [u8],
        mut deliver: impl FnMut(&T, &'a [u8]),
    ) {
        while !read.is_empty() {
            let Some(datagram) = datagram_length(read).and_then(|end| read.split_off_mut(..end))
            else {
                self.dropped.malformed += 1;
                return;
            };
            let tag = datagram[SENDER_TAG_OFFSET..].first_chunk().expect("a whole header");
            match self.find(SenderTag(u64::from_be_bytes(*tag))).map(|at| &mut self.senders[at]) {
                Err(_) => self.dropped.unknown_sender += 1,
                Ok(_) if datagram[1] != lan => self.dropped.wrong_lan += 1,
                Ok(known) => {
                    let has_secret = self.keys.has_secret();
                    match if has_secret { known.open(datagram) } else { check(datagram) } {
                        Some(payload) => deliver(&known.name, payload),
                        None => self.dropped.unauthentic += 1,
                    }
                }
            }
        }
    }

    fn find(&self, tag: SenderTag) -> Result<usize, usize> {
        self.senders.binary_search_by_key(&tag, |known| known.tag)
    }
}

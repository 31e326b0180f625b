//! The start of a one-way stream between two nodes.
//!
//! ```text
//! dialer                  listener
//! preamble    ------->                  clear
//!             <-------    preamble      clear; sent after a mismatch too, so both can name it
//! offer       ------->                  the two messages of Noise, from version 2 on
//!             <-------    answer
//! greeting    ------->                  encrypted from here on
//!             <-------    verdict
//! records     ------->
//! ```
//!
//! The preambles are the prologue of Noise, and each has 32 random bytes. So nothing of one
//! connection passes in another, and a preamble that was changed on the way (to a lower version,
//! say) fails the handshake. Version 1 derives its keys from them, to the same effect.

mod noise;
mod preamble;
#[cfg(test)]
pub(super) mod tests;

use std::ops::RangeInclusive;

use bytes::{Buf, Bytes, BytesMut};

use super::Keys;
use super::record::{self, Records};
use noise::Offer;
use preamble::Preamble;

/// The first version of the peer protocol that shakes hands with Noise.
pub const NOISE_VERSION: u16 = 2;

/// The longest greeting or answer, which is also all that a stranger can make a node hold.
pub const MAX_GREETING_BYTES: usize = 4096;

/// A message starts with its kind.
const MAX_MESSAGE_BYTES: usize = 1 + MAX_GREETING_BYTES;
const GREETING: u8 = 1;
const ACCEPT: u8 = 2;
const REFUSE: u8 = 3;

const FROM_DIALER: &[u8; 8] = b"dialer  ";
const FROM_LISTENER: &[u8; 8] = b"listener";

/// Why a stream was not set up. "It" is the other side.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum HandshakeError {
    #[error("it does not speak htring's peer protocol; check that the address is a `peer` port")]
    NotAPeer,
    #[error("it speaks protocol versions {theirs:?} and this node {ours:?}; upgrade the older one")]
    NoCommonVersion { ours: RangeInclusive<u16>, theirs: RangeInclusive<u16> },
    #[error("it belongs to a cluster with another name; give both nodes the same cluster file")]
    OtherCluster,
    #[error(
        "it is shard {theirs} where shard {ours} was expected; give both nodes the same cluster file"
    )]
    OtherShard { ours: u32, theirs: u32 },
    #[error("it has no `secret_file` and this node has; give both nodes the same cluster file")]
    SecretOnlyHere,
    #[error("it has a `secret_file` and this node has none; give both nodes the same cluster file")]
    SecretOnlyThere,
    #[error("its secret is not this node's; copy one `secret_file` to every node, byte for byte")]
    WrongSecret,
    #[error("it refused this node: {0}")]
    Refused(String),
}

/// Takes one record off `input`.
fn take_record(
    records: &mut Records,
    input: &mut BytesMut,
    max_bytes: usize,
) -> Result<Option<Bytes>, HandshakeError> {
    let (is_encrypted, mut rest) = (records.is_encrypted(), &mut input[..]);
    let record = match records.open_up_to(&mut rest, max_bytes) {
        Ok(record) => record.map(Bytes::copy_from_slice),
        Err(_) if is_encrypted => return Err(HandshakeError::WrongSecret),
        Err(_) => return Err(HandshakeError::NotAPeer),
    };
    let left = rest.len();
    input.advance(input.len() - left);
    Ok(record)
}

/// One side, once it has its keys.
#[derive(Debug)]
struct Session {
    version: u16,
    records: Records,
}

impl Session {
    /// As the first release does it, and as all do that have no secret.
    fn without_noise(keys: &Keys, version: u16, preambles: &[u8], purposes: [&[u8; 8]; 2]) -> Self {
        let records = match purposes.map(|purpose| keys.derive(purpose, preambles)) {
            [Some(sealing), Some(opening)] => Records::first_release(sealing, opening),
            _ => Records::clear(),
        };
        Session { version, records }
    }

    fn write(&mut self, kind: u8, body: &[u8], out: &mut Vec<u8>) {
        assert!(body.len() <= MAX_GREETING_BYTES, "a handshake message of {} bytes", body.len());
        self.records.seal(&[&[kind], body].concat(), out);
    }

    fn read(&mut self, input: &mut BytesMut) -> Result<Option<(u8, Bytes)>, HandshakeError> {
        let message = take_record(&mut self.records, input, MAX_MESSAGE_BYTES)?;
        let split = |it: Bytes| Ok((*it.first().ok_or(HandshakeError::NotAPeer)?, it.slice(1..)));
        message.map(split).transpose()
    }
}

/// What one side waits for. `N` is what it keeps while that is the message of Noise.
#[derive(Debug, Default)]
enum Awaited<N> {
    #[default]
    Preamble,
    Noise(u16, N),
    Message(Session),
}

fn uses_noise(keys: &Keys, version: u16) -> bool {
    keys.has_secret() && version >= NOISE_VERSION
}

/// The side that connects, and then sends.
#[derive(Debug)]
pub struct Dialer {
    keys: Keys,
    preamble: Preamble,
    started: bool,
    greeting: Vec<u8>,
    noise_greeting: Option<Vec<u8>>,
    awaited: Awaited<Offer>,
}

/// The dialer's result.
#[derive(Debug)]
pub struct Accepted {
    /// The highest protocol version that both speak.
    pub version: u16,
    /// What the listener gave to [`Greeting::accept`].
    pub answer: Bytes,
    /// Seals everything sent from now on.
    pub records: Records,
}

impl Dialer {
    /// Prepares to send `greeting`, of up to [`MAX_GREETING_BYTES`].
    pub fn new(keys: &Keys, versions: RangeInclusive<u16>, greeting: &[u8]) -> Dialer {
        let preamble = Preamble::new(keys, versions);
        Dialer {
            keys: keys.clone(),
            preamble,
            started: false,
            greeting: greeting.to_vec(),
            noise_greeting: None,
            awaited: Awaited::Preamble,
        }
    }

    /// Sends this greeting in its place if the stream has Noise, and so can be trusted with a key.
    #[must_use]
    pub fn over_noise(self, greeting: Vec<u8>) -> Dialer {
        Dialer { noise_greeting: Some(greeting), ..self }
    }

    /// Takes what has arrived, and appends what to send. Call it first with nothing.
    pub fn advance(
        &mut self,
        input: &mut BytesMut,
        out: &mut Vec<u8>,
    ) -> Result<Option<Accepted>, HandshakeError> {
        if !std::mem::replace(&mut self.started, true) {
            out.extend_from_slice(self.preamble.as_bytes());
        }
        let mut session = match std::mem::take(&mut self.awaited) {
            Awaited::Preamble => {
                let Some(theirs) = Preamble::take(input)? else { return Ok(None) };
                let version = self.preamble.agree(&theirs)?;
                let preambles = [self.preamble.as_bytes(), theirs.as_bytes()].concat();
                if uses_noise(&self.keys, version) {
                    let (offer, bytes) = Offer::new(&self.keys, &preambles);
                    Records::clear().seal(&bytes, out);
                    self.awaited = Awaited::Noise(version, offer);
                    return self.advance(input, out);
                }
                let purposes = [FROM_DIALER, FROM_LISTENER];
                let mut session = Session::without_noise(&self.keys, version, &preambles, purposes);
                session.write(GREETING, &self.greeting, out);
                session
            }
            Awaited::Noise(version, offer) => {
                let Some(answer) =
                    take_record(&mut Records::clear(), input, noise::MAX_OFFER_BYTES)?
                else {
                    self.awaited = Awaited::Noise(version, offer);
                    return Ok(None);
                };
                let records = offer.finish(&answer).ok_or(HandshakeError::WrongSecret)?;
                let mut session = Session { version, records };
                session.write(
                    GREETING,
                    self.noise_greeting.as_ref().unwrap_or(&self.greeting),
                    out,
                );
                session
            }
            Awaited::Message(session) => session,
        };
        match session.read(input)? {
            None => {
                self.awaited = Awaited::Message(session);
                Ok(None)
            }
            Some((ACCEPT, answer)) => {
                Ok(Some(Accepted { version: session.version, answer, records: session.records }))
            }
            Some((REFUSE, reason)) => {
                let reason = String::from_utf8_lossy(&reason).replace(char::is_control, " ");
                Err(HandshakeError::Refused(reason))
            }
            Some(_) => Err(HandshakeError::NotAPeer),
        }
    }
}

/// The side that is connected to, and then receives.
#[derive(Debug)]
pub struct Listener {
    keys: Keys,
    preamble: Preamble,
    /// With both preambles.
    awaited: Awaited<Vec<u8>>,
}

impl Listener {
    /// Prepares for one connection.
    pub fn new(keys: &Keys, versions: RangeInclusive<u16>) -> Listener {
        let preamble = Preamble::new(keys, versions);
        Listener { keys: keys.clone(), preamble, awaited: Awaited::Preamble }
    }

    /// Takes what has arrived, and appends what to send. Send that after an error too: it tells
    /// the dialer the cause. The dialer sends nothing more until it has a verdict.
    pub fn advance(
        &mut self,
        input: &mut BytesMut,
        out: &mut Vec<u8>,
    ) -> Result<Option<Greeting>, HandshakeError> {
        let mut session = match std::mem::take(&mut self.awaited) {
            Awaited::Preamble => {
                let Some(theirs) = Preamble::take(input)? else { return Ok(None) };
                out.extend_from_slice(self.preamble.as_bytes());
                let version = self.preamble.agree(&theirs)?;
                let preambles = [theirs.as_bytes(), self.preamble.as_bytes()].concat();
                if uses_noise(&self.keys, version) {
                    self.awaited = Awaited::Noise(version, preambles);
                    return self.advance(input, out);
                }
                Session::without_noise(
                    &self.keys,
                    version,
                    &preambles,
                    [FROM_LISTENER, FROM_DIALER],
                )
            }
            Awaited::Noise(version, preambles) => {
                let Some(offer) =
                    take_record(&mut Records::clear(), input, noise::MAX_OFFER_BYTES)?
                else {
                    self.awaited = Awaited::Noise(version, preambles);
                    return Ok(None);
                };
                // An empty answer says that there is no common secret.
                let (records, answer) = noise::answer(&self.keys, &preambles, &offer).unzip();
                Records::clear().seal(&answer.unwrap_or_default(), out);
                Session { version, records: records.ok_or(HandshakeError::WrongSecret)? }
            }
            Awaited::Message(session) => session,
        };
        match session.read(input).inspect_err(|_| record::write_unopenable(out))? {
            None => {
                self.awaited = Awaited::Message(session);
                Ok(None)
            }
            Some((GREETING, bytes)) => Ok(Some(Greeting { bytes, session })),
            Some(_) => Err(HandshakeError::NotAPeer),
        }
    }
}

/// A dialer that has shown that it holds the secret, and waits for a verdict.
#[derive(Debug)]
pub struct Greeting {
    bytes: Bytes,
    session: Session,
}

impl Greeting {
    /// What the dialer gave to [`Dialer::new`].
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The highest protocol version that both speak.
    pub fn version(&self) -> u16 {
        self.session.version
    }

    /// Appends the acceptance, with an `answer` of up to [`MAX_GREETING_BYTES`], for sending.
    pub fn accept(mut self, answer: &[u8], out: &mut Vec<u8>) -> Records {
        self.session.write(ACCEPT, answer, out);
        self.session.records
    }

    /// Appends the refusal, for sending.
    pub fn refuse(mut self, reason: &str, out: &mut Vec<u8>) {
        let reason = &reason[..reason.floor_char_boundary(MAX_GREETING_BYTES)];
        self.session.write(REFUSE, reason.as_bytes(), out);
    }
}

//! Noise's pattern NNpsk0: both sides show that they hold the pre-shared key, and agree on keys that
//! its later loss does not reveal.
//!
//! During a rotation a node has several secrets. The dialer then starts one handshake for each, and
//! the listener answers the first that it can read.

use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use snow::{Builder, HandshakeState};

use crate::secure::{Keys, Records};

const PROTOCOL: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
/// An ephemeral public key, and the tag of an empty payload.
const MESSAGE_BYTES: usize = 48;
/// Of all the dialer's messages together.
pub(super) const MAX_OFFER_BYTES: usize = 8 * MESSAGE_BYTES;

const WELL_FORMED: &str = "the pattern is fixed, and the kernel gives random bytes";

fn builder<'a>(key: &'a [u8; 32], prologue: &'a [u8]) -> Builder<'a> {
    // ring has the cipher and the hash, and snow's own resolver the curve.
    let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
    let builder = Builder::with_resolver(PROTOCOL.parse().expect(WELL_FORMED), Box::new(resolver));
    builder.psk(0, key).and_then(|builder| builder.prologue(prologue)).expect(WELL_FORMED)
}

fn write(state: &mut HandshakeState, out: &mut Vec<u8>) -> Option<()> {
    let mut message = [0; MESSAGE_BYTES];
    let bytes = state.write_message(&[], &mut message).ok()?;
    out.extend_from_slice(&message[..bytes]);
    Some(())
}

/// The dialer's handshakes, one for each of its secrets.
#[derive(Debug)]
pub(super) struct Offer(Vec<HandshakeState>);

impl Offer {
    /// Also gives the bytes to send.
    pub(super) fn new(keys: &Keys, prologue: &[u8]) -> (Offer, Vec<u8>) {
        let mut bytes = Vec::new();
        let start = |key| {
            let mut state = builder(&key, prologue).build_initiator().expect(WELL_FORMED);
            write(&mut state, &mut bytes).expect(WELL_FORMED);
            state
        };
        (Offer(keys.pre_shared_keys().map(start).collect()), bytes)
    }

    /// `answer` is the number of the handshake that goes on, and its second message.
    pub(super) fn finish(self, answer: &[u8]) -> Option<Records> {
        let (&number, message) = answer.split_first()?;
        let mut state = self.0.into_iter().nth(number.into())?;
        state.read_message(message, &mut []).ok()?;
        Some(Records::noise(state.into_transport_mode().ok()?))
    }
}

/// The listener's end of the stream and its answer, if it has one of the dialer's secrets. Until
/// that is known it does no work on the curve, so a stranger costs it little.
pub(super) fn answer(keys: &Keys, prologue: &[u8], offer: &[u8]) -> Option<(Records, Vec<u8>)> {
    let (number, mut state) =
        (0..).zip(offer.chunks(MESSAGE_BYTES)).find_map(|(number, message)| {
            keys.pre_shared_keys().find_map(|key| {
                let mut state = builder(&key, prologue).build_responder().expect(WELL_FORMED);
                state.read_message(message, &mut []).is_ok().then_some((number, state))
            })
        })?;
    let mut answer = vec![number];
    write(&mut state, &mut answer)?;
    Some((Records::noise(state.into_transport_mode().ok()?), answer))
}

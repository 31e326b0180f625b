//! One shard's multicast: sealing and sending the replica's bursts, and opening those of its peers.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use htring_config::{ConfigExt, Group};
use htring_core::dissemination::multicast::Burst;
use htring_core::interface;
use htring_core::membership::Level;
use htring_core::types::{Lan, Origin};
use htring_net::multicast::{MAX_RUN_BYTES, MulticastSockets};
use htring_net::poller::Token;
use htring_net::secure::{DatagramOpener, DatagramSealer, Dropped, Sender};
use htring_net::stream::Readiness;

use crate::NodeError;
use crate::resources::ShardResources;
use crate::security::Keyring;
use crate::turn::Turn;

/// The most that is read from one LAN, or sent on all, in one turn.
const TURN_BYTES: usize = 2 << 20;

/// Charged to the turn for each read, so that a flood of empty datagrams ends it too.
const READ_COST_BYTES: usize = 1 << 10;

/// A new key is used after this many sweeps, which is time for the peers to learn it.
const SWEEPS_TO_ADOPT: u8 = 2;

pub(super) struct Lans {
    keyring: Arc<Keyring>,
    shard: u32,
    sealer: DatagramSealer,
    opener: DatagramOpener<Origin>,
    /// Empty with the unicast transport.
    wires: Vec<Wire>,
    /// Whether the sockets are yet to be moved to the shard's own group.
    may_move: bool,
    /// Whether it has left the first release's keys behind.
    has_own_key: bool,
    /// How many sweeps are left until the key that was drawn last is used.
    adopts_in: Option<u8>,
}

struct Wire {
    lan: Lan,
    place: Place,
    /// Whether they are in the group of shard 0, as in the first release, and not their own.
    shared: bool,
    sockets: MulticastSockets,
    /// The longest datagram, which stays as it was when the replica was told.
    datagram_bytes: usize,
    readable: bool,
    writable: bool,
    /// The burst that is being sealed, and its next fragment.
    burst: Option<(Burst, usize)>,
    /// Datagrams that the socket has yet to take.
    sealed: Vec<u8>,
}

/// Where a shard's sockets are on one LAN.
struct Place {
    local: Ipv4Addr,
    group: Group,
    shard: u32,
}

impl Place {
    fn join(
        &self,
        lan: Lan,
        shared: bool,
        sealer: &DatagramSealer,
        turn: &Turn,
    ) -> Result<MulticastSockets, NodeError> {
        let (local, address) = (self.local, self.group.of_shard(self.shard, shared));
        let open = || {
            let sockets =
                MulticastSockets::open(local, address, sealer.tag(), self.group.buffer_bytes)?;
            turn.registry.add(sockets.receiver(), Token::Lan(lan.index()))?;
            turn.registry.add(sockets.sender(), Token::Lan(lan.index()))?;
            std::io::Result::Ok(sockets)
        };
        open().map_err(|error| {
            NodeError::failed(format_args!(
                "cannot join the group {address} from {local}: {error}; choose another `group`, or \
                 set transport = \"unicast\""
            ))
        })
    }
}

impl Lans {
    /// Opens the sockets, under a new key.
    pub(super) fn open(resources: &ShardResources, turn: &Turn) -> Result<Self, NodeError> {
        let keys = resources.keyring.current().keys(resources.shard);
        let (sealer, opener) = (DatagramSealer::new(&keys), DatagramOpener::new(&keys));
        let mut wires = Vec::new();
        for (lan, group) in Lan::all(resources.config.lan_count()).zip(resources.config.groups()) {
            let IpAddr::V4(local) = resources.peer_ips[lan.index()] else {
                let peer = &resources.node.peer()[lan.index()];
                return Err(NodeError::usage(format_args!(
                    "{peer} has no IPv4 address, which multicast needs; set transport = \"unicast\""
                )));
            };
            let place = Place { local, group: *group, shard: resources.shard };
            let sockets = place.join(lan, true, &sealer, turn)?;
            let (datagram_bytes, sealed) = (sockets.datagram_bytes(), Vec::new());
            wires.push(Wire {
                lan,
                shared: place.shard > 0,
                place,
                sockets,
                datagram_bytes,
                readable: false,
                writable: true,
                burst: None,
                sealed,
            });
        }
        let (keyring, shard) = (resources.keyring.clone(), resources.shard);
        keyring.set_on_secret(shard, !wires.is_empty());
        Ok(Self {
            keyring,
            shard,
            sealer,
            opener,
            wires,
            may_move: true,
            has_own_key: false,
            adopts_in: None,
        })
    }

    /// Moves to its own key and the shard's own group, once the log shows that every node knows of
    /// those. The nodes do not all move at one moment, and what one misses meanwhile is repaired
    /// like any loss.
    pub(super) fn follow(&mut self, level: Level, turn: &mut Turn) {
        if level >= Level::NOISE && !std::mem::replace(&mut self.has_own_key, true) {
            self.sealer.adopt_key();
            self.opener.retire_first_release();
            self.keyring.set_on_secret(self.shard, false);
        }
        if level < Level::SHARD_GROUPS || !std::mem::take(&mut self.may_move) {
            return;
        }
        for wire in self.wires.iter_mut().filter(|wire| wire.shared) {
            match wire.place.join(wire.lan, false, &self.sealer, turn) {
                Ok(sockets) => {
                    (wire.sockets, wire.shared) = (sockets, false);
                    (wire.readable, wire.writable) = (true, true);
                }
                // TCP stands in until a later attempt works.
                Err(error) => turn.warn(error.to_string()),
            }
        }
    }

    pub(super) fn sender(&self) -> Sender {
        self.sealer.sender()
    }

    /// Gives up all keys that were exchanged so far, and returns what the peers must be told anew.
    pub(super) fn renew(&mut self) -> Sender {
        self.opener.retire_all();
        self.sealer.draw_key();
        self.adopts_in = self.has_own_key.then_some(SWEEPS_TO_ADOPT);
        self.sender()
    }

    pub(super) fn describe(&self) -> Vec<interface::Socket> {
        let describe = |wire: &Wire| interface::Socket {
            fragment_bytes: wire.datagram_bytes - self.sealer.overhead_bytes(),
            buffer_bytes: wire.sockets.receive_buffer_bytes() as u32,
        };
        self.wires.iter().map(describe).collect()
    }

    pub(super) fn dropped(&self) -> Dropped {
        self.opener.dropped()
    }

    /// From now on, opens the datagrams of this incarnation of a peer, and of no other.
    pub(super) fn admit(&mut self, origin: Origin, sender: &Sender) {
        self.opener.retain(|known| *known == origin || known.member.node != origin.member.node);
        self.opener.insert(sender, origin);
    }

    pub(super) fn notice(&mut self, lan: usize, readiness: Readiness, turn: &Turn) {
        let Some(wire) = self.wires.get_mut(lan) else { return };
        wire.readable |= readiness.is_readable();
        if readiness.is_writable() && !wire.writable {
            wire.set_writable(true, turn);
        }
    }

    pub(super) fn receive(&mut self, turn: &mut Turn, mut deliver: impl FnMut(Origin, Lan, &[u8])) {
        for wire in &mut self.wires {
            let mut spent_bytes = 0;
            while wire.readable && spent_bytes < TURN_BYTES {
                let Some(bytes) = wire.sockets.try_recv(&mut turn.scratch) else {
                    wire.readable = false;
                    break;
                };
                let pass = |origin: &Origin, fragment| deliver(*origin, wire.lan, fragment);
                self.opener.open(wire.lan.0, &mut turn.scratch[..bytes], pass);
                turn.counters.multicast_received_bytes += bytes as u64;
                spent_bytes += bytes.max(READ_COST_BYTES);
            }
            turn.unfinished |= wire.readable;
        }
    }

    /// Sends bursts for as long as there are any, and the sockets have room.
    pub(super) fn send(&mut self, turn: &mut Turn, mut next: impl FnMut(Lan) -> Option<Burst>) {
        // The LANs take turns, and sending a batch on one can free a proposal on another.
        let mut spent_bytes = 0;
        while spent_bytes < TURN_BYTES {
            let before_bytes = spent_bytes;
            for wire in self.wires.iter_mut().filter(|wire| wire.writable) {
                wire.seal(&mut self.sealer, &mut next);
                if !wire.sealed.is_empty() {
                    spent_bytes += wire.send(turn);
                }
            }
            if spent_bytes == before_bytes {
                return;
            }
        }
        turn.unfinished = true;
    }

    /// Ages the keys, follows the interfaces, and warns of what keeps datagrams from leaving.
    pub(super) fn sweep(&mut self, turn: &mut Turn) {
        self.opener.age();
        self.adopts_in = self.adopts_in.map(|sweeps| sweeps - 1);
        if self.adopts_in.take_if(|sweeps| *sweeps == 0).is_some() {
            self.sealer.adopt_key();
        }
        self.may_move = self.wires.iter().any(|wire| wire.shared);
        for Wire { lan, sockets, datagram_bytes, .. } in &self.wires {
            sockets.refresh();
            let name = sockets.interface().name();
            if !sockets.link().up {
                turn.warn(format!("{name}, the interface of LAN {lan}, is down"));
            } else if sockets.datagram_bytes() < *datagram_bytes {
                turn.warn(format!(
                    "the MTU of {name} was lowered, so large datagrams are lost on LAN {lan}; \
                     restart this node"
                ));
            }
        }
    }
}

impl Wire {
    /// Seals no more than one system call takes, so that the kernel copies it out of the cache.
    fn seal(&mut self, sealer: &mut DatagramSealer, next: &mut impl FnMut(Lan) -> Option<Burst>) {
        while self.sealed.len() + self.datagram_bytes <= MAX_RUN_BYTES {
            match &mut self.burst {
                Some((burst, index)) if *index < burst.count() => {
                    sealer.seal(self.lan.0, &mut self.sealed, |out| burst.write(*index, out));
                    *index += 1;
                }
                _ => {
                    self.burst = next(self.lan).map(|burst| (burst, 0));
                    if self.burst.is_none() {
                        return;
                    }
                }
            }
        }
    }

    fn send(&mut self, turn: &mut Turn) -> usize {
        let had_offload = self.sockets.has_offload();
        let sent = self.sockets.try_send(&self.sealed);
        self.sealed.drain(..sent.bytes);
        match sent.dropped {
            None => turn.counters.multicast_sent_bytes += sent.bytes as u64,
            Some(error) => {
                turn.counters.multicast_errors += 1;
                tracing::debug!("cannot send on LAN {}: {error}", self.lan);
            }
        }
        if had_offload && !self.sockets.has_offload() {
            let name = self.sockets.interface().name();
            tracing::warn!("{name} refuses UDP segment offload, so multicast costs more CPU");
        }
        if !self.sealed.is_empty() {
            self.set_writable(false, turn);
        }
        sent.bytes
    }

    fn set_writable(&mut self, writable: bool, turn: &Turn) {
        self.writable = writable;
        turn.registry.watch_room(self.sockets.sender(), Token::Lan(self.lan.index()), !writable);
    }
}

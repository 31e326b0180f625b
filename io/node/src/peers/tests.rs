use std::io::Read;
use std::net::TcpStream;

use htring_core::types::{BatchId, Incarnation, Member, SessionId};
use htring_core::wire::batch::{Batch, Label, OpenBatch, Operation};
use htring_core::wire::peer::{Forward, PreVote};
use htring_net::poller::Poller;

use super::*;
use crate::fixtures::{self, cluster_file, repeat_until};

pub(super) struct Host {
    pub(super) peers: Peers,
    poller: Poller,
    pub(super) turn: Turn,
    pub(super) messages: Vec<(Origin, Message)>,
    pub(super) resets: Vec<Origin>,
    pub(super) resources: ShardResources,
}

fn origin(id: u32, incarnation: u64) -> Origin {
    Origin {
        member: Member { node: NodeId(id), nonce: u64::MAX },
        incarnation: Incarnation(incarnation),
    }
}

impl Host {
    pub(super) fn start(file: &str, id: u32, incarnation: u64) -> Self {
        let (resources, poller, turn) = fixtures::resources(file, id);
        let peers =
            Peers::new(&resources, origin(id, incarnation), Sender::default(), &turn).unwrap();
        Self { peers, poller, turn, messages: Vec::new(), resets: Vec::new(), resources }
    }

    pub(super) fn send(&mut self, to: u32, message: impl Into<Message>) {
        self.peers.send(NodeId(to), Lan(0), message.into(), &mut self.turn);
    }

    pub(super) fn step(&mut self) -> &mut Self {
        self.poller
            .events(false)
            .for_each(|(token, readiness)| self.peers.notice(token, readiness));
        self.peers.receive(&mut self.turn, |arrival| match arrival {
            Arrival::Message(from, _, message) => self.messages.push((from, message)),
            Arrival::Reset(from) => self.resets.push(from),
            Arrival::Greeted(..) | Arrival::Progress(..) => {}
        });
        self.peers.flush(&mut self.turn);
        self
    }

    pub(super) fn deliver(&mut self, to: &mut Host, count: usize) -> Vec<(Origin, Message)> {
        repeat_until(|| {
            self.step();
            to.step().messages.len() >= count
        });
        std::mem::take(&mut to.messages)
    }

    pub(super) fn notices(&mut self) -> Vec<String> {
        self.turn.notices.take_change(self.turn.now).unwrap_or_default()
    }
}

pub(super) fn small(attempt: u64) -> Message {
    PreVote { epoch: 1, attempt }.into()
}

pub(super) fn batch(counter: u64, bytes: usize) -> Batch {
    let record: Vec<_> = (0..bytes).map(|at| (at % 251) as u8).collect();
    let mut open = OpenBatch::default();
    let label =
        Label { operation: Operation::Append, session: SessionId(1), sequence: 1, floor: 0 };
    open.push(label, [record].into_iter().collect());
    open.seal(BatchId { origin: origin(1, 1), counter })
}

#[test]
fn messages_of_every_size_arrive_whole_and_in_order_with_and_without_a_secret() {
    for top in ["name = 'a'", "name = 'a'\nsecret_file = 'one.key'"] {
        let file = cluster_file(top, 2);
        let (mut one, mut two) = (Host::start(&file, 1, 1), Host::start(&file, 2, 1));
        let batches = [0, 100, 5000, 70_000, 8 << 20, 1].map(|bytes| batch(bytes as u64, bytes));
        let forward = Forward { lan: Lan(0), batches: batches.to_vec() };
        let bulk: Vec<Message> =
            batches.map(Into::into).into_iter().chain([forward.into()]).collect();
        let control: Vec<_> = (0..2000).map(small).collect();
        bulk.iter().chain(&control).for_each(|message| one.send(2, message.clone()));

        let arrived = one.deliver(&mut two, bulk.len() + control.len());
        assert!(arrived.iter().all(|(from, _)| *from == origin(1, 1)));
        let arrived = arrived.into_iter().map(|(_, message)| message);
        assert!(arrived.partition(Message::is_bulk) == (bulk, control));
    }
}

#[test]
fn a_peer_that_reads_nothing_costs_a_bounded_queue_and_only_whole_messages() {
    let file = cluster_file("name = 'a'", 2);
    let (mut one, mut two) = (Host::start(&file, 1, 1), Host::start(&file, 2, 1));
    let large = batch(0, 1 << 20);
    (0..100).for_each(|_| one.send(2, large.clone()));
    let kept = 100 - one.turn.counters.messages_dropped as usize;
    assert_eq!(kept, 32);
    assert!(one.deliver(&mut two, kept).iter().all(|(_, it)| *it == large.clone().into()));
}

#[test]
fn a_peers_end_is_noticed_at_once_and_its_return_ends_the_pause() {
    let file = cluster_file("name = 'a'", 2);
    let (mut one, mut two) = (Host::start(&file, 1, 1), Host::start(&file, 2, 1));
    one.send(2, small(1));
    one.deliver(&mut two, 1);
    two.send(1, small(2));
    two.deliver(&mut one, 1);

    drop(two);
    repeat_until(|| {
        one.step().resets == [origin(2, 1)] && one.peers.outgoing[0].origin().is_none()
    });
    // The clock stands still, so only the greeting can make node 1 dial again.
    one.send(2, small(3));
    let mut two = Host::start(&file, 2, 2);
    two.send(1, small(4));
    assert_eq!(one.deliver(&mut two, 1), [(origin(1, 1), small(3))]);
    assert_eq!(two.deliver(&mut one, 1), [(origin(2, 2), small(4))]);
}

#[test]
fn a_node_that_the_file_lacks_is_reached_where_it_says_it_is() {
    let file = cluster_file("name = 'a'", 2);
    let older_file = &file[..file.rfind("[[node]]").unwrap()];
    let (mut one, mut two) = (Host::start(older_file, 1, 1), Host::start(&file, 2, 1));
    assert!(!one.peers.knows(NodeId(2)));
    two.send(1, small(1));
    two.deliver(&mut one, 1);
    one.send(2, small(2));
    assert_eq!(one.deliver(&mut two, 1), [(origin(1, 1), small(2))]);
}

#[test]
fn both_nodes_name_how_their_files_differ() {
    let file = cluster_file("name = 'a'\nsecret_file = 'one.key'", 3);
    let swapped =
        file.replace("id = 2", "id = x").replace("id = 3", "id = 2").replace("id = x", "id = 3");
    for (other_file, cause) in [
        (file.replace("'a'", "'b'"), "another name"),
        (file.replace("one.key", "two.key"), "its secret is not this node's"),
        (file.replace("secret_file = 'one.key'", ""), "`secret_file`"),
        (file.replace("name", "shards = 2\nname"), "node 1 has shards = 2 and node 2 has 1"),
        (swapped, "node 1 expects node 3 at the address of node 2"),
    ] {
        let (mut one, mut two) = (Host::start(&other_file, 1, 1), Host::start(&file, 2, 1));
        one.send(if cause.contains("expects") { 3 } else { 2 }, small(1));
        let mut told = Vec::new();
        repeat_until(|| {
            told.extend([&mut one, &mut two].map(|host| host.step().notices()).concat());
            told.len() == 2
        });
        assert!(told.iter().all(|notice| notice.contains(cause)), "{told:?}");
        assert!(two.messages.is_empty());
    }
}

#[test]
fn silent_strangers_lock_no_peer_out_and_do_not_stay() {
    let file = cluster_file("name = 'a'", 2);
    let (mut one, mut two) = (Host::start(&file, 1, 1), Host::start(&file, 2, 1));
    let port = two.resources.node.peer()[0].to_string();
    let strangers: Vec<_> =
        (0..POLICY.max_strangers + 20).map(|_| TcpStream::connect(&port).unwrap()).collect();
    one.send(2, small(1));
    one.deliver(&mut two, 1);
    assert_eq!(two.peers.callers.count(), POLICY.max_strangers);

    two.turn.now = two.turn.now + HANDSHAKE_LIMIT;
    two.peers.sweep(&mut two.turn);
    assert!(strangers.iter().all(|mut stranger| stranger.read(&mut [0]).unwrap() == 0));
    one.send(2, small(2));
    assert_eq!(one.deliver(&mut two, 1), [(origin(1, 1), small(2))]);
}

//! The cluster, its clients and the network between them, driven by one queue of events.

use std::collections::BTreeMap;
use std::fmt::Arguments;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use htring_core::Time;
use htring_core::dissemination::multicast::Burst;
use htring_core::interface::{Event as CoreEvent, Halt};
use htring_core::membership::Level;
use htring_core::types::{ClientId, Clock, Lan, Moment, NodeId};
use htring_core::wire::client::{Request, Response};
use htring_core::wire::peer::Message;
use htring_shard::{Effect, ShardError};

use super::coverage::Coverage;
use super::cue::{Cue, Cues};
use super::late::Late;
use super::net::{Net, Traffic};
use super::oracle::Oracle;
use super::plan::{Plan, node_index};
use super::process::{Arrival, Departure, Process};
use super::reader::Reader;
use super::writer::Writer;

/// The wall clocks start here, give or take each node's skew.
const START: Duration = Duration::from_secs(1_800_000_000);

/// How far one wrong clock may move the cluster's time.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

/// Who is at the client's end of a connection.
#[derive(Debug, Clone, Copy)]
pub(super) enum Actor {
    Writer(usize),
    Reader(usize),
    /// Its response goes to the mailbox.
    Caller,
}

#[derive(Debug)]
pub(super) enum Event {
    Arrive(usize, Arrival),
    /// A copy of an old message, which no fault holds back.
    Echo(usize, Arrival),
    Wake(usize),
    Start(usize),
    /// `None` if the connection broke.
    Respond(Actor, ClientId, Option<Response>),
    Act(Actor),
}

/// A running simulation.
pub struct World {
    pub(super) plan: Plan,
    pub(super) rng: Rng,
    pub(super) net: Net,
    pub(super) late: Late,
    pub(super) cues: Cues,
    pub(super) processes: Vec<Process>,
    pub(super) oracles: Vec<Oracle>,
    pub(super) writers: Vec<Writer>,
    pub(super) readers: Vec<Reader>,
    pub(super) mailbox: BTreeMap<ClientId, Option<Response>>,
    /// How far each node's wall clock is off, in microseconds.
    pub(super) skews: Vec<i64>,
    /// How often each event has happened.
    pub coverage: Coverage,
    /// Each node's traffic, counted while this is `Some`.
    pub traffic: Option<Vec<Traffic>>,
    /// How long each acknowledged request batch took.
    pub latencies: Vec<Duration>,
    now: Duration,
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
    connections: BTreeMap<ClientId, (Actor, usize)>,
    trace: bool,
}

impl World {
    /// Starts the initial members, the learners and the clients.
    pub fn new(plan: Plan, trace: bool) -> Self {
        let mut rng = Rng::with_seed(!plan.seed);
        let nodes = plan.roles.len();
        let places = (0..nodes).flat_map(|node| (0..plan.shards).map(move |shard| (node, shard)));
        let followed = places.filter(|&(node, shard)| plan.follows(node, shard));
        let mut world = Self {
            processes: followed.map(|(n, s)| Process::new(&plan, n, s, rng.u64(..))).collect(),
            oracles: (0..plan.shards).map(|_| Oracle::new(plan.has_store)).collect(),
            writers: Vec::new(),
            readers: Vec::new(),
            mailbox: BTreeMap::new(),
            skews: vec![0; nodes],
            coverage: Coverage::default(),
            traffic: None,
            latencies: Vec::new(),
            net: Net::new(plan.distant),
            late: Late::new(&plan),
            cues: Cues::default(),
            now: Duration::ZERO,
            events: BTreeMap::new(),
            scheduled: 0,
            connections: BTreeMap::new(),
            trace,
            plan,
            rng,
        };
        for index in 0..world.processes.len() {
            let node = world.processes[index].node;
            if node < world.plan.initial_members
                || world.plan.roles[node] == htring_io::Role::Learner
            {
                let delay = Duration::from_micros(world.rng.u64(..20_000));
                world.schedule(delay, Event::Start(index));
            }
        }
        for index in 0..world.plan.load.writers * world.plan.shards as usize {
            world.writers.push(Writer::new(index, &world));
            world.schedule(Duration::ZERO, Event::Act(Actor::Writer(index)));
        }
        for index in 0..world.plan.load.readers {
            world.readers.push(Reader::new(index, &world));
            world.schedule(Duration::ZERO, Event::Act(Actor::Reader(index)));
        }
        world
    }

    /// The simulated time since the start.
    pub fn now(&self) -> Duration {
        self.now
    }

    pub(super) fn moment(&self) -> Moment {
        Moment(self.now.as_micros() as u64)
    }

    pub(super) fn clock(&self, node: usize) -> Clock {
        let wall = ((START + self.now).as_micros() as u64).saturating_add_signed(self.skews[node]);
        Clock { now: self.moment(), wall: Time::from_micros(wall) }
    }

    pub(super) fn log(&self, text: Arguments) {
        if self.trace {
            println!("{:>10.6} {text}", self.now.as_secs_f64());
        }
    }

    fn log_at(&self, index: usize, text: Arguments) {
        let Process { node, shard, .. } = self.processes[index];
        self.log(format_args!("node {}/{shard}: {text}", node + 1));
    }

    pub(super) fn schedule(&mut self, delay: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    /// Lets simulated time pass.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.run_until_cue(end).is_some() {}
    }

    /// Lets time pass until `end`, but stops at a moment that a fault could be aimed at.
    pub(super) fn run_until_cue(&mut self, end: Duration) -> Option<Cue> {
        while self.cues.is_empty()
            && let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end)
        {
            self.now = next.key().0;
            match next.remove() {
                Event::Arrive(index, arrival) => {
                    let passed = self.late.pass((index, self.processes[index].node), arrival);
                    passed.into_iter().for_each(|arrival| self.arrive(index, arrival));
                }
                Event::Echo(index, arrival) => self.arrive(index, arrival),
                Event::Wake(index) => self.wake(index),
                Event::Start(index) => self.start(index),
                Event::Respond(actor, client, response) => {
                    self.act(actor, Some((client, response)))
                }
                Event::Act(actor) => self.act(actor, None),
            }
        }
        self.cues.pop().or_else(|| {
            self.now = end;
            None
        })
    }

    fn act(&mut self, actor: Actor, news: Option<(ClientId, Option<Response>)>) {
        match actor {
            Actor::Writer(index) => {
                let mut writers = std::mem::take(&mut self.writers);
                writers[index].act(self, news);
                self.writers = writers;
            }
            Actor::Reader(index) => {
                let mut readers = std::mem::take(&mut self.readers);
                readers[index].act(self, news);
                self.readers = readers;
            }
            Actor::Caller => self.mailbox.extend(news),
        }
    }

    pub(super) fn start(&mut self, index: usize) {
        if self.processes[index].is_down() {
            self.log_at(index, format_args!("starts"));
            self.late.begin_era();
            if self.plan.upgrades && self.processes[index].origin.is_some() && self.rng.bool() {
                self.processes[index].level = Level::LATEST;
            }
            let clock = self.clock(self.processes[index].node);
            self.processes[index].start(&self.plan, self.rng.u64(..), self.now, clock);
            self.wake_by(index, self.now);
        }
    }

    /// Restarts a process with the latest release, unless it has that.
    pub(super) fn finish_upgrade(&mut self, index: usize) {
        if std::mem::replace(&mut self.processes[index].level, Level::LATEST) != Level::LATEST {
            self.kill(index, true);
            self.start(index);
        }
    }

    /// Ends a process. Only if its host stays up do peers and clients see their connections reset.
    pub(super) fn kill(&mut self, index: usize, resets: bool) {
        let Process { node, shard, origin, .. } = self.processes[index];
        if self.processes[index].is_down() {
            return;
        }
        self.processes[index].kill();
        for (peer, lan) in self.peers(shard, node).filter(|_| resets) {
            origin
                .into_iter()
                .for_each(|origin| self.carry(index, peer, lan, || Arrival::Reset(origin)));
        }
        let broken = self.connections.extract_if(.., |_, (_, to)| *to == index).collect::<Vec<_>>();
        for (client, (actor, _)) in broken.into_iter().filter(|_| resets) {
            self.schedule(self.client_delay(), Event::Respond(actor, client, None));
        }
    }

    /// The other processes of a shard, on each LAN.
    fn peers(&self, shard: u32, but: usize) -> impl Iterator<Item = (usize, Lan)> + use<> {
        let (others, lans) = (self.of_shard(shard), self.plan.lans);
        let others: Vec<_> = others.filter(|&index| self.processes[index].node != but).collect();
        others.into_iter().flat_map(move |peer| Lan::all(lans).map(move |lan| (peer, lan)))
    }

    pub(super) fn of_shard(&self, shard: u32) -> impl Iterator<Item = usize> {
        (0..self.processes.len()).filter(move |&index| self.processes[index].shard == shard)
    }

    pub(super) fn of_node(&self, node: usize) -> Vec<usize> {
        (0..self.processes.len()).filter(|&index| self.processes[index].node == node).collect()
    }

    fn arrive(&mut self, index: usize, arrival: Arrival) {
        let process = &mut self.processes[index];
        // The socket buffers of a paused process overflow.
        let overflows = matches!(arrival, Arrival::Fragment(..)) && process.inbox.len() > 200;
        if !(process.is_down() || (overflows && process.ailments.paused)) {
            process.inbox.push_back(arrival);
            let delay = Duration::from_micros(self.rng.u64(self.plan.cpu_micros.clone()));
            self.wake_by(index, self.now + delay);
        }
    }

    pub(super) fn wake_by(&mut self, index: usize, at: Duration) {
        let at = at.max(self.now);
        if self.processes[index].wake_at.is_none_or(|planned| at < planned) {
            self.processes[index].wake_at = Some(at);
            self.schedule(at - self.now, Event::Wake(index));
        }
    }

    fn wake(&mut self, index: usize) {
        let clock = self.clock(self.processes[index].node);
        let process = &mut self.processes[index];
        if process.wake_at.take_if(|at| *at == self.now).is_none() || process.ailments.paused {
            return;
        }
        let mut departures = Vec::new();
        let next = process.turn((self.now, clock), self.plan.lans, &mut departures);
        self.wake_by(index, next);
        for departure in departures {
            match departure {
                _ if self.processes[index].is_down() => return,
                Departure::Burst(lan, burst) => self.multicast(index, lan, &burst),
                Departure::Effect(effect) => self.carry_out(index, effect),
            }
        }
    }

    fn carry_out(&mut self, index: usize, effect: Effect) {
        let Process { shard, origin, .. } = self.processes[index];
        let (oracle, member) = (&mut self.oracles[shard as usize], origin.map(|run| run.member));
        member.into_iter().for_each(|member| self.cues.watch((index, member), &effect, oracle));
        match effect {
            Effect::Send { lan, message: Message::Token(token), .. }
                if self.plan.direct_votes && !token.direct =>
            {
                self.ask_everyone(index, lan, token);
            }
            Effect::Send { to, lan, message } => self.send(index, to, lan, message),
            Effect::Reply(client, response) => {
                if let Some(&(actor, _)) = self.connections.get(&client) {
                    self.count(index, false, || response.to_bytes().len());
                    self.schedule(
                        self.client_delay(),
                        Event::Respond(actor, client, Some(response)),
                    );
                }
            }
            Effect::Event(event) => {
                match (&event, member) {
                    (&CoreEvent::Campaigned { ballot }, Some(me)) => oracle.campaigned(me, ballot),
                    (&CoreEvent::Leader { node, ballot }, Some(me)) if node == me.node => {
                        oracle.took_office(me, ballot);
                    }
                    _ => {}
                }
                self.coverage.hit(event.name());
                if !matches!(event, CoreEvent::Delivered { .. }) {
                    self.log_at(index, format_args!("{event}"));
                }
            }
            Effect::Store(event) => {
                self.coverage.hit(event.name());
                self.log_at(index, format_args!("{event}"));
            }
            Effect::Wake(_) => {}
            Effect::Delivered(entry) => {
                self.log_at(index, format_args!("delivered instance {}", entry.instance()));
                let latest = (START + self.now + CLOCK_SLACK).as_micros() as u64;
                assert!(
                    self.plan.only_wrong_clock.is_none()
                        || entry.decision.value.time.as_micros() <= latest,
                    "one wrong clock has moved the cluster's time"
                );
                let oracle = &mut self.oracles[shard as usize];
                if let Some(next) = &entry.decision.value.change
                    && entry.instance() >= oracle.log_position().instance
                {
                    self.late.begin_era();
                    if oracle.membership.as_ref().is_some_and(|last| last.level < next.level) {
                        self.coverage.hit("LevelRaised");
                    }
                }
                oracle.delivered(&entry, &mut self.processes[index].bootstrap);
            }
            Effect::Rejoin => {
                self.coverage.hit("Rejoin");
                self.kill(index, true);
                self.start(index);
            }
            // It was no member when the level rose.
            Effect::Failed(ShardError::Halted(Halt::TooOld(_))) => self.finish_upgrade(index),
            Effect::Failed(error) => {
                // A node needs three blocks to start. One that runs must outlast a full disk.
                let no_room = matches!(&error, ShardError::Disk(error) if error.is_full())
                    && self.processes[index].running().is_none();
                let excused = no_room || error.to_string().contains("simulated input/output error");
                assert!(excused, "node {} stopped: {error}", self.processes[index].node + 1);
                if !no_room {
                    self.coverage.hit("StoppedOnFailedSync");
                }
                self.log_at(index, format_args!("stopped: {error}"));
                self.kill(index, true);
                self.schedule(Duration::from_millis(100), Event::Start(index));
            }
        }
    }

    fn count(&mut self, index: usize, inward: bool, bytes: impl FnOnce() -> usize) {
        let Some(traffic) = &mut self.traffic else { return };
        let traffic = &mut traffic[self.processes[index].node];
        let (messages, total) = match inward {
            true => (&mut traffic.messages_in, &mut traffic.bytes_in),
            false => (&mut traffic.messages_out, &mut traffic.bytes_out),
        };
        (*messages, *total) = (*messages + 1, *total + bytes() as u64);
    }

    /// Puts something on the wire. `arrival` makes each copy.
    fn carry(&mut self, from: usize, to: usize, lan: Lan, arrival: impl Fn() -> Arrival) {
        let link = (self.processes[from].node, self.processes[to].node, lan);
        let mut first = Some(arrival());
        if first.as_ref().is_some_and(|arrival| self.net.loses(link, arrival)) {
            return;
        }
        let datagram = matches!(first, Some(Arrival::Fragment(..)));
        let timing = (self.now, &self.plan.delay_micros);
        for at in self.net.arrivals(&mut self.rng, timing, link, datagram) {
            let copy = first.take().unwrap_or_else(&arrival);
            self.schedule(at - self.now, Event::Arrive(to, copy));
        }
    }

    pub(super) fn send(&mut self, index: usize, to: NodeId, lan: Lan, mut message: Message) {
        let Process { shard, origin, .. } = self.processes[index];
        let peer = self.of_shard(shard).find(|&peer| self.processes[peer].node == node_index(to));
        let (Some(peer), Some(origin)) = (peer, origin) else { return };
        if self.plan.encodes {
            message = Message::from_bytes(message.to_bytes()).expect("what is encoded decodes");
        }
        self.count(index, false, || message.to_bytes().len());
        self.count(peer, true, || message.to_bytes().len());
        self.late.remember(peer, (origin, lan), &message);
        self.carry(index, peer, lan, || Arrival::Message(origin, lan, message.clone()));
    }

    fn multicast(&mut self, index: usize, lan: Lan, burst: &Burst) {
        let Process { node, shard, origin, .. } = self.processes[index];
        let origin = origin.expect("it runs");
        for position in 0..burst.count() {
            let mut fragment = Vec::with_capacity(burst.fragment_bytes());
            burst.write(position, &mut fragment);
            let fragment = Bytes::from(fragment);
            self.count(index, false, || fragment.len());
            for (peer, _) in self.peers(shard, node).filter(|peer| peer.1 == lan) {
                self.count(peer, true, || fragment.len());
                self.carry(index, peer, lan, || Arrival::Fragment(origin, lan, fragment.clone()));
            }
        }
    }

    /// Clients have a network of their own, which loses nothing and keeps order.
    fn client_delay(&self) -> Duration {
        Duration::from_micros(*self.plan.delay_micros.start())
    }

    /// Opens a connection, unless the process is not listening.
    pub(super) fn connect(&mut self, actor: Actor, index: usize) -> Option<ClientId> {
        self.processes[index].running()?;
        self.scheduled += 1;
        self.connections.insert(ClientId(self.scheduled), (actor, index));
        Some(ClientId(self.scheduled))
    }

    pub(super) fn request(&mut self, client: ClientId, request: Request) {
        if let Some(&(_, index)) = self.connections.get(&client) {
            self.count(index, true, || request.to_bytes().len());
            self.schedule(
                self.client_delay(),
                Event::Arrive(index, Arrival::Request(client, request)),
            );
        }
    }

    /// Whether the node at the other end would say that it is alive.
    pub(super) fn is_answering(&self, client: ClientId) -> bool {
        let process = self.connections.get(&client).map(|&(_, index)| &self.processes[index]);
        process.is_some_and(|process| !process.ailments.paused)
    }

    pub(super) fn disconnect(&mut self, client: ClientId) {
        if let Some((_, index)) = self.connections.remove(&client) {
            self.schedule(self.client_delay(), Event::Arrive(index, Arrival::ClientGone(client)));
        }
    }

    /// Breaks a client's connection, whatever is under way on it.
    pub(super) fn break_a_connection(&mut self) -> bool {
        let chosen = self.rng.choice(self.connections.iter()).map(|(&id, &(actor, _))| (id, actor));
        let Some((client, actor)) = chosen else { return false };
        self.disconnect(client);
        self.schedule(Duration::ZERO, Event::Respond(actor, client, None));
        true
    }
}

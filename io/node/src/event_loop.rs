//! The one task that moves everything between a shard and its sockets.
//!
//! In each turn it hands over all that has arrived, then has the shard flush, then writes. So the
//! busier the shard is, the more each batch, datagram, disk write and system call carries.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use htring_config::Config;
use htring_core::interface::Severity;
use htring_core::types::{Clock, Moment, NodeId};
use htring_core::{StateMachine, Time};
use htring_net::poller::{Poller, Token, Wait};
use htring_shard::{Effect, Shard, ShardError};
use htring_wal::DirectDisk;

use crate::clients::Clients;
use crate::counters::{Counters, Sample};
use crate::executor::Job;
use crate::lans::Lans;
use crate::metrics::Gauge;
use crate::peers::{Arrival, Peers};
use crate::presence::ShardFiles;
use crate::service::Services;
use crate::supervisor::{Mailbox, ShardRequest, Supervisor};
use crate::turn::Turn;

/// How often the shard's timers run, while it has work in flight and otherwise.
const BUSY_TICK: Duration = Duration::from_millis(2);
const IDLE_TICK: Duration = Duration::from_millis(25);

/// How often the connections, and the interfaces, are looked over.
const SWEEP: Duration = Duration::from_millis(45);
const LINK_SWEEP: Duration = Duration::from_secs(1);

/// After so many turns in a row that the shard itself asked for, or so much time, the disk and the
/// sockets come first. Otherwise a peer could seem silent while its messages wait to be read.
const MAX_BLIND_TURNS: u32 = 4;
const MAX_BLIND_TIME: Duration = Duration::from_millis(5);

/// How long a stopping shard may take to hand over and to finish its clients' requests.
const HANDOVER_LIMIT: Duration = Duration::from_secs(3);
/// How long it goes on serving before that, for the services to finish. It covers an election.
const SERVICES_LIMIT: Duration = Duration::from_secs(2);

type Driven<M> = Shard<DirectDisk, M>;

pub(super) enum End {
    Stopped,
    /// The node has lost its files, so the shard must touch nothing more.
    Halted,
    Rejoin,
    Failed(ShardError),
}

/// How a turn looks at the sockets.
#[derive(Clone, Copy, PartialEq)]
enum Look {
    /// The shard's own tasks have asked for the turn.
    Not,
    Now,
    /// The executor has nothing else to wait for.
    Blocking,
}

/// Reads both clocks.
#[derive(Clone, Copy)]
pub(super) struct Clocks(pub(super) Instant);

impl Clocks {
    pub(super) fn read(self) -> Clock {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let now = Moment(self.0.elapsed().as_micros() as u64);
        Clock { now, wall: Time::from_micros(wall.as_micros() as u64) }
    }
}

/// What a shard's thread keeps when the shard rejoins.
pub(super) struct Lasting {
    pub(super) poller: RefCell<Poller>,
    pub(super) services: Option<Services>,
}

pub(super) struct EventLoop<'a> {
    id: NodeId,
    config: &'a Arc<Config>,
    supervisor: &'a Supervisor,
    mailbox: &'a Mailbox,
    requests: &'a mpsc::Receiver<ShardRequest>,
    clocks: Clocks,
    poller: &'a RefCell<Poller>,
    services: Option<&'a Services>,
    turn: Turn,
    lans: Lans,
    peers: Peers,
    clients: Clients,
    busy_until: Moment,
    next_sweep: Moment,
    next_link_sweep: Moment,
    stop_by: Option<Moment>,
    /// When the shard first saw that the node is stopping.
    stopping_since: Option<Moment>,
    turns: u64,
}

impl<'a> EventLoop<'a> {
    pub(super) fn new<M: StateMachine>(
        job: &'a Job,
        supervisor: &'a Supervisor,
        shard: &Driven<M>,
        clocks: Clocks,
        (turn, lans): (Turn, Lans),
        Lasting { poller, services }: &'a Lasting,
    ) -> io::Result<Self> {
        Ok(Self {
            id: NodeId(job.resources.node.id()),
            config: &job.resources.config,
            supervisor,
            mailbox: &supervisor.mailboxes[job.index],
            requests: &job.requests,
            clocks,
            peers: Peers::new(&job.resources, shard.origin(), lans.sender(), &turn)?,
            clients: Clients::new(&job.resources, &turn)?,
            poller,
            services: services.as_ref(),
            turn,
            lans,
            busy_until: Moment::default(),
            next_sweep: Moment::default(),
            next_link_sweep: Moment::default(),
            stop_by: None,
            stopping_since: None,
            turns: 0,
        })
    }

    /// Closes the connections.
    pub(super) fn into_counters(self) -> Counters {
        self.turn.counters
    }

    pub(super) async fn run<M: StateMachine>(
        &mut self,
        shard: &Driven<M>,
        disk: &DirectDisk,
        files: &ShardFiles,
    ) -> End {
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        shard.set_waker(waker.clone());
        *self.mailbox.waker() = Some(waker);
        let (mut wait, mut look, mut blind_turns) = (Wait::default(), Look::Not, 0);
        let mut looked_at = Moment::default();
        let end = loop {
            if let Some(end) = self.take_turn(shard, look) {
                break end;
            }
            if look != Look::Not {
                looked_at = self.turn.now;
            }
            let needs_reactor = disk.settle().await;
            files.set_segment(shard.last_segment());
            self.plan(shard, needs_reactor);
            let next = |cx: &mut Context| {
                if shard.take_wake() {
                    if blind_turns < MAX_BLIND_TURNS && self.turn.now - looked_at < MAX_BLIND_TIME {
                        return Poll::Ready(Look::Not);
                    }
                    self.mailbox.notifier.notify();
                }
                if needs_reactor {
                    wait.poll(&self.poller.borrow(), cx).map(|()| Look::Now)
                } else {
                    // Sleeping and waking through glommio takes eight system calls, and this one.
                    wait = Wait::default();
                    Poll::Ready(Look::Blocking)
                }
            };
            look = poll_fn(next).await;
            blind_turns = if look == Look::Not { blind_turns + 1 } else { 0 };
        };
        *self.mailbox.waker() = None;
        end
    }

    fn take_turn<M: StateMachine>(&mut self, shard: &Driven<M>, look: Look) -> Option<End> {
        let has_events = look != Look::Not;
        let notified = has_events && self.gather(look == Look::Blocking);
        let clock = self.clocks.read();
        self.turn.now = clock.now;
        self.mailbox.count_turn();
        shard.advance(clock);
        if notified {
            if self.supervisor.is_halted() {
                return Some(End::Halted);
            }
            self.serve_requests(shard);
        }
        self.receive(shard);
        if clock.now >= self.next_sweep && has_events {
            self.sweep(shard);
        }
        if self.stop_by.is_none() && self.is_time_to_stop() {
            self.stop_by = Some(clock.now + HANDOVER_LIMIT);
            shard.stop();
        }
        shard.flush();
        if let Some(end) = self.send(shard) {
            return Some(end);
        }
        self.mailbox.set_leader(shard.leader());
        if self.stop_by.is_some_and(|limit| shard.is_stopped() || clock.now >= limit) {
            return Some(End::Stopped);
        }
        None
    }

    fn is_time_to_stop(&mut self) -> bool {
        self.supervisor.is_stopping() && {
            let since = *self.stopping_since.get_or_insert(self.turn.now);
            !self.supervisor.has_services() || self.turn.now - since >= SERVICES_LIMIT
        }
    }

    /// Returns whether another thread wants something.
    fn gather(&mut self, blocking: bool) -> bool {
        let mut notified = false;
        for (token, readiness) in self.poller.borrow_mut().events(blocking) {
            match token {
                Token::Notifier => notified = true,
                Token::Tick => self.peers.tick(),
                Token::Lan(lan) => self.lans.notice(lan, readiness, &self.turn),
                Token::ClientPort | Token::Client(_) => self.clients.notice(token, readiness),
                Token::ServiceClient | Token::ServicePort(_) | Token::Service(..) => {
                    self.services.iter().for_each(|services| services.notice(token, readiness));
                }
                Token::PeerPort | Token::Incoming(_) | Token::Outgoing(_) => {
                    self.peers.notice(token, readiness);
                }
            }
        }
        notified
    }

    fn serve_requests<M: StateMachine>(&mut self, shard: &Driven<M>) {
        self.mailbox.open();
        for request in self.requests.try_iter() {
            match request {
                ShardRequest::Connect(stream) => {
                    _ = self.clients.adopt(stream.into(), None, &self.turn)
                }
                ShardRequest::Service(job) => {
                    self.services.expect("every shard has them").take_job(job)
                }
                ShardRequest::Report(to) => _ = to.send(self.sample(shard)),
            }
        }
    }

    /// Datagrams come first, because a token on TCP names the batches that they carry.
    fn receive<M: StateMachine>(&mut self, shard: &Driven<M>) {
        self.lans
            .receive(&mut self.turn, |from, lan, bytes| shard.handle_fragment(from, lan, bytes));
        self.peers.receive(&mut self.turn, |arrival| match arrival {
            Arrival::Greeted(origin, sender) => self.lans.admit(origin, &sender),
            Arrival::Message(from, lan, message) => shard.handle_message(from, lan, message),
            Arrival::Progress(from, lan, bytes) => shard.handle_progress(from, lan, bytes),
            Arrival::Reset(from) => shard.handle_reset(from),
        });
        // Clients and services take turns to be first for the shard's room.
        self.turns += 1;
        for is_clients_turn in [self.turns.is_multiple_of(2), !self.turns.is_multiple_of(2)] {
            match self.services {
                _ if is_clients_turn => self.clients.receive(shard, &mut self.turn),
                Some(services) => _ = services.run(self.turn.now, shard),
                None => {}
            }
        }
    }

    /// Replies leave first: a client waits for them, and nobody waits for the decision behind them.
    fn send<M: StateMachine>(&mut self, shard: &Driven<M>) -> Option<End> {
        let mut end = self.carry_out(shard);
        self.clients.flush(shard, self.turn.now);
        if end.is_none() {
            self.lans.send(&mut self.turn, |lan| shard.poll_multicast(lan));
            end = self.carry_out(shard);
        }
        self.peers.require(shard.level());
        self.lans.follow(shard.level(), &mut self.turn);
        self.peers.flush(&mut self.turn);
        self.clients.flush(shard, self.turn.now);
        end
    }

    fn carry_out<M: StateMachine>(&mut self, shard: &Driven<M>) -> Option<End> {
        while let Some(effect) = shard.poll() {
            match effect {
                Effect::Send { to, lan, message } => {
                    if !self.peers.knows(to)
                        && let Some(slot) = shard.membership().as_ref().and_then(|it| it.slot(to))
                    {
                        self.peers.learn(to, &slot.address);
                    }
                    self.peers.send(to, lan, message, &mut self.turn);
                }
                Effect::Reply(client, response) => match self.services {
                    Some(services) if Services::owns(client) => services.reply(client, response),
                    _ => self.clients.reply(client, response),
                },
                Effect::Wake(name) if let Some(services) = self.services => services.wake(name),
                Effect::Event(event) => {
                    self.turn.counters.record(&event);
                    log(event.severity(), event.name(), &event);
                }
                Effect::Store(event) => {
                    self.turn.counters.record_store(&event);
                    log(event.severity(), event.name(), &event);
                }
                Effect::Delivered(_) | Effect::Wake(_) => {}
                Effect::Rejoin => return Some(End::Rejoin),
                Effect::Failed(error) => return Some(End::Failed(error)),
            }
        }
        None
    }

    fn sweep<M: StateMachine>(&mut self, shard: &Driven<M>) {
        let now = self.turn.now;
        self.next_sweep = now + SWEEP;
        self.peers.follow_reload(now, || self.lans.renew());
        self.peers.sweep(&mut self.turn);
        self.clients.sweep(shard, &mut self.turn);
        self.services.iter().for_each(|services| services.sweep(&mut self.turn));
        if now >= self.next_link_sweep {
            self.next_link_sweep = now + LINK_SWEEP;
            self.lans.sweep(&mut self.turn);
        }
        if let Some(notices) = self.turn.notices.take_change(now) {
            shard.set_warnings(notices);
        }
    }

    /// Sees to it that the next turn comes in time.
    fn plan<M: StateMachine>(&mut self, shard: &Driven<M>, disk_has_work: bool) {
        // Services write this turn's replies at once, unless that would hold up a write to disk.
        if let Some(services) = self.services.filter(|it| !disk_has_work && it.can_go_on(shard)) {
            self.turn.unfinished |= services.run(self.turn.now, shard);
        }
        // The notifier, unlike the waker, has the sockets read between two slices of a long
        // command.
        if std::mem::take(&mut self.turn.unfinished)
            || shard.has_backlog()
            || self.clients.can_go_on(shard)
            || self.services.is_some_and(|services| services.can_go_on(shard))
        {
            self.mailbox.notifier.notify();
        }
        // The fast tick lingers, so that one request at a time does not reset the timer twice each.
        if shard.is_busy() || self.services.is_some_and(|it| it.is_due_within(IDLE_TICK)) {
            self.busy_until = self.turn.now + 2 * BUSY_TICK;
        }
        self.poller.borrow_mut().tick_every(if self.turn.now < self.busy_until {
            BUSY_TICK
        } else {
            IDLE_TICK
        });
    }

    fn sample<M: StateMachine>(&self, shard: &Driven<M>) -> Sample {
        let (status, (space, is_disk_full)) = (shard.status(), shard.space());
        Sample {
            leads: status.leader == Some(self.id.0),
            stuck: false,
            node: self.id.0,
            config: Some(self.config.clone()),
            report: shard.report(),
            disk_free_bytes: space.free_bytes,
            disk_total_bytes: space.total_bytes,
            is_disk_full,
            gauges: Gauge::collect(|gauges| shard.gauges(gauges)),
            redis: self.services.and_then(Services::redis_sample),
            status,
            clients: self.clients.count(),
            dropped: self.lans.dropped(),
            counters: self.turn.counters.clone(),
        }
    }
}

fn log(severity: Severity, name: &'static str, text: &dyn std::fmt::Display) {
    match severity {
        // These come with every batch.
        _ if matches!(name, "Committed" | "Delivered" | "Synced") => tracing::trace!("{text}"),
        Severity::Debug => tracing::debug!("{text}"),
        Severity::Info => tracing::info!("{text}"),
        Severity::Warning => tracing::warn!("{text}"),
    }
}

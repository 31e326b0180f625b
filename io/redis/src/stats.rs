//! What a port's clients have done, for INFO and `/metrics`.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use htring_kv::Commands;
use htring_node::{RedisSample, Spread};
use htring_resp::reply_bytes;

use crate::port::Shared;
use crate::table;

/// Scripts can make up codes without end.
const MAX_CODES: usize = 128;
const RATE_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Counts {
    pub(super) calls: u64,
    /// From the port's reading a command until it had the reply. A pipeline shares its time evenly.
    pub(super) nanos: u64,
    /// Those that the port refused, and those that ran and gave an error.
    pub(super) rejected: u64,
    pub(super) failed: u64,
}

pub(super) struct Stats {
    /// By their places in the table.
    pub(super) commands: RefCell<Vec<Counts>>,
    /// By their codes.
    pub(super) errors: RefCell<BTreeMap<String, u64>>,
    pub(super) input_bytes: Cell<u64>,
    pub(super) output_bytes: Cell<u64>,
    /// How long each command has taken, which in a pipeline is as long as all of them.
    micros: RefCell<Spread>,
    /// When the calls were last summed up for their rate, their sum then, and that rate.
    sample: Cell<(Instant, u64, u64)>,
}

impl Stats {
    pub(super) fn new() -> Stats {
        let commands = RefCell::new(vec![Counts::default(); table::all().len()]);
        let (errors, input_bytes, output_bytes, micros) = Default::default();
        Stats {
            commands,
            errors,
            input_bytes,
            output_bytes,
            micros,
            sample: Cell::new((Instant::now(), 0, 0)),
        }
    }

    pub(super) fn reset(&self) {
        self.commands.borrow_mut().fill(Counts::default());
        self.errors.take();
        [&self.input_bytes, &self.output_bytes].into_iter().for_each(|bytes| bytes.set(0));
        self.sample.set((Instant::now(), 0, 0));
    }

    pub(super) fn calls(&self) -> u64 {
        self.commands.borrow().iter().map(|counts| counts.calls).sum()
    }

    pub(super) fn calls_per_second(&self) -> u64 {
        self.sample.get().2
    }

    pub(super) async fn sample_rate(&self, shard: &htring_io::service::ShardHandle) {
        loop {
            shard.sleep(RATE_PERIOD).await;
            let ((since, before, _), calls) = (self.sample.get(), self.calls());
            let rate = (calls - before) as f64 / since.elapsed().as_secs_f64();
            self.sample.set((Instant::now(), calls, rate as u64));
        }
    }

    pub(super) fn count_calls(&self, positions: &[usize], time: Duration) {
        let (mut commands, nanos) =
            (self.commands.borrow_mut(), time.as_nanos() as u64 / positions.len().max(1) as u64);
        for &position in positions {
            commands[position].calls += 1;
            commands[position].nanos += nanos;
        }
        if !positions.is_empty() {
            self.micros.borrow_mut().record_many(time.as_micros() as u64, positions.len() as u64);
        }
    }

    fn count_code(&self, error: &[u8]) {
        let code =
            error.iter().take(32).take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_');
        let (code, mut errors) =
            (code.copied().map(char::from).collect::<String>(), self.errors.borrow_mut());
        let is_listed =
            !code.is_empty() && (errors.len() < MAX_CODES || errors.contains_key(&code));
        *errors.entry(if is_listed { code } else { "ERR".into() }).or_default() += 1;
    }

    pub(super) fn count_refusal(&self, position: Option<usize>, error: &str) {
        position.into_iter().for_each(|at| self.commands.borrow_mut()[at].rejected += 1);
        self.count_code(error.as_bytes());
    }

    pub(super) fn count_failure(&self, name: &str, error: &[u8]) {
        table::position(name.as_bytes())
            .into_iter()
            .for_each(|at| self.commands.borrow_mut()[at].failed += 1);
        self.count_code(error);
    }

    /// Finds the errors among the replies to `commands`.
    pub(super) fn count_errors(&self, mut commands: Commands, mut replies: &[u8]) {
        let starts_line = |at: usize| at == 0 || replies[at - 1] == b'\n';
        if !memchr::memchr_iter(b'-', replies).any(starts_line) {
            return;
        }
        let mut args = Vec::new();
        while let Some(op) = commands.next(&mut args) {
            // A literal holds any number of the port's own replies, which have been counted.
            let name = table::name_of(op);
            let bytes =
                if name.is_some() { reply_bytes(replies) } else { args.first().map(|it| it.len()) };
            let Some(reply) = bytes.and_then(|bytes| replies.split_off(..bytes)) else { return };
            if let (Some(name), [b'-', error @ ..]) = (name, reply) {
                self.count_failure(name, error);
            }
        }
    }
}

/// Has the node show the port in its metrics, for as long as the port is open.
pub(super) fn report(shared: &Rc<Shared>) {
    let port = Rc::downgrade(shared);
    htring_node::report_redis(&shared.shard, move || Some(sample(&*port.upgrade()?)));
}

fn sample(shared: &Shared) -> RedisSample {
    let (stats, profiles) = (&shared.stats, shared.clients.profiles());
    let commands = stats.commands.borrow();
    let called = table::all().iter().zip(&*commands).filter(|(_, counts)| counts.calls > 0);
    RedisSample {
        connections: profiles.len() as u64,
        max_connections: shared.config().max_clients() as u64,
        blocked: profiles.iter().filter(|(it, _)| it.is_blocked.get()).count() as u64,
        accepted: shared.clients.total(),
        received_bytes: stats.input_bytes.get(),
        sent_bytes: stats.output_bytes.get(),
        commands: called.map(|(command, it)| (command.spec.name.to_owned(), it.calls)).collect(),
        errors: stats.errors.borrow().clone().into_iter().collect(),
        micros: stats.micros.borrow().clone(),
    }
}

//! Decides what becomes of each command of a connection. Nothing here waits.

use std::rc::Rc;
use std::time::Instant;
use std::{iter, mem};

use htring_kv::{CURSOR_SHARD_BITS, DATABASES, Group, Keys, Op, Rights, Wait};
use htring_resp::{Args, Protocol, Writer, integer, wrong_arity};
pub(super) use htring_resp::{SYNTAX, is};

use crate::batch::{self, Batch, Target};
pub(super) use crate::calls::Call;
use crate::identity::Identity;
use crate::port::Shared;
use crate::profile::{Profile, State};
use crate::pubsub::Subscriber;
use crate::table::{self, Command, Handler};
use crate::transaction::{CROSS_SHARD, Transaction};
use crate::{cluster, scripts, users};

pub(super) const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
pub(super) type Outcome = Result<Option<Call>, String>;

pub(super) struct Session<'a> {
    pub(super) shared: &'a Shared,
    pub(super) identity: Identity<'a>,
    pub(super) transaction: Transaction,
    pub(super) subscriber: Subscriber<'a>,
    pub(super) database: u8,
    /// Set by CLIENT REPLY: for all commands, and for the next one.
    pub(super) is_muted: bool,
    pub(super) skips_reply: bool,
    pub(super) last_command: &'static str,
}

impl<'a> Session<'a> {
    pub(super) fn new(shared: &'a Shared, profile: Rc<Profile>) -> Self {
        Session {
            shared,
            subscriber: Subscriber::new(shared, profile.id),
            last_command: profile.state.get().command,
            identity: Identity::new(profile, &shared.credentials),
            transaction: Transaction::default(),
            database: 0,
            is_muted: false,
            skips_reply: false,
        }
    }

    /// Brings the connection's profile up to date.
    pub(super) fn show(&self, active: Instant, reads_locally: bool) {
        self.identity.profile.state.set(State {
            active,
            command: self.last_command,
            database: self.database,
            protocol: self.identity.protocol,
            queued: self.transaction.open.then_some(self.transaction.commands),
            subscriptions: self.subscriber.counts(),
            reads_locally,
        });
    }

    pub(super) fn target(&self, shard: u32) -> Target {
        Target { shard, database: self.database, protocol: self.identity.protocol }
    }

    /// Adds a command, or its reply, to `batch`; or returns what to do once the batch has run.
    pub(super) fn handle(&mut self, command: Args, batch: &mut Batch) -> Option<Call> {
        let (name, args) = command.split_first()?;
        let position = table::position(name);
        let command = position.map(|at| &table::all()[at]);
        let outcome = match command {
            Some(command) => {
                self.last_command = command.spec.name;
                self.check(command, args).and_then(|()| self.dispatch(command, args, batch))
            }
            // A web page can make a browser post to loopback, with commands in the body.
            None if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") => {
                self.shared.clients.warn(format_args!("closed an HTTP request to the Redis port"));
                Ok(Some(Call::Close))
            }
            None => self.abort_on(Err(table::unknown_command(name, args.iter()))),
        };
        batch.commands.extend(position.filter(|_| outcome.is_ok()));
        let call = outcome.unwrap_or_else(|error| {
            self.shared.stats.count_refusal(position, &error);
            self.writer(batch).error(&error);
            self.identity.is_guessing().then_some(Call::Close)
        });
        call.or_else(|| command?.is_costly.then_some(Call::Pause))
    }

    pub(super) fn writer<'b>(&self, batch: &'b mut Batch) -> Writer<'b> {
        batch.writer(self.identity.protocol)
    }

    /// After MULTI, a command that is refused takes the transaction with it.
    fn abort_on<T>(&mut self, result: Result<T, String>) -> Result<T, String> {
        self.transaction.aborted |= self.transaction.open && result.is_err();
        result
    }

    fn check(&mut self, command: &Command, args: Args) -> Result<(), String> {
        let error = if !command.spec.takes(args.len()) {
            wrong_arity(command.spec.name)
        } else if command.needs_password && !self.identity.authenticated {
            "NOAUTH Authentication required.".into()
        } else if self.only_listens() && !is_for_listeners(command) {
            format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
                 are allowed in this context",
                command.spec.name
            )
        } else {
            return Ok(());
        };
        if command.spec.name != "exec" {
            return self.abort_on(Err(error));
        }
        self.transaction = Transaction::default();
        let cause = error.trim_start_matches("ERR ");
        Err(format!("EXECABORT Transaction discarded because of: {cause}"))
    }

    /// Runs a check, if the user lacks any right.
    pub(super) fn authorize(
        &mut self,
        check: impl FnOnce(&Rights) -> Result<(), String>,
    ) -> Result<(), String> {
        let Some(rights) = self.identity.profile.rights() else { return Ok(()) };
        self.abort_on(check(&rights))
    }

    /// In RESP2 a reply could not be told from a message.
    fn only_listens(&self) -> bool {
        self.subscriber.is_subscribed() && self.identity.protocol == Protocol::Resp2
    }

    fn dispatch(&mut self, command: &Command, args: Args, batch: &mut Batch) -> Outcome {
        let (mut handler, mut subcommand) = (command.handler, None);
        if !command.spec.subcommands.is_empty() && !args.is_empty() {
            let name = self.abort_on(command.spec.subcommand(args.at(0), args.len()))?;
            if let Some((_, act)) = command.actions.filter(|(names, _)| names.contains(&name)) {
                handler = Handler::Outside(act);
            }
            subcommand = Some(name);
        }
        if !matches!(handler, Handler::Store(_)) {
            self.authorize(|rights| users::check(rights, command.spec.name, subcommand))?;
        }
        match handler {
            Handler::Control(run) => run(self, args, batch),
            Handler::Store(op) => self.store(op, args, batch),
            Handler::Outside(_) if self.transaction.open => {
                self.abort_on(Err("ERR Command not allowed inside a transaction".into()))
            }
            Handler::Outside(run) => run(self, args, batch),
            Handler::Reply(run) if self.transaction.open => {
                let mut reply = Vec::new();
                let mut out = Writer { bytes: &mut reply, protocol: self.identity.protocol };
                if let Err(error) = run(self, &args.to_vec(), &mut out) {
                    out.error(&error);
                }
                self.reply(&reply, batch)
            }
            Handler::Reply(run) => {
                let mut out = self.writer(batch);
                run(self, &args.to_vec(), &mut out).map(|()| None)
            }
        }
    }

    /// The one shard of a command's keys, if it has any.
    fn shard_of(&self, keys: Keys, args: Args) -> Result<Option<u32>, String> {
        let mut keys = keys.places(args.len(), |at| args.at(at)).map(|at| args.at(at));
        let Some(first) = keys.next() else { return Ok(None) };
        let shard = self.shared.shard.shard_for(first);
        if keys.any(|key| self.shared.shard.shard_for(key) != shard) {
            return Err(CROSS_SHARD.into());
        }
        match self.shared.shards().contains(&shard) {
            true => Ok(Some(shard)),
            false => Err(cluster::moved(self.shared, first)),
        }
    }

    /// Where a command without keys costs least.
    fn any_shard(&self, batch: &Batch) -> u32 {
        let latest = batch.latest_shard().filter(|shard| self.shared.shards().contains(shard));
        latest.unwrap_or(self.shared.shard.shard())
    }

    /// Has the store run a command, now or at EXEC.
    pub(super) fn store(&mut self, mut op: Op, args: Args, batch: &mut Batch) -> Outcome {
        self.authorize(|rights| {
            op = rights.form_of(op);
            rights.check(op, args.len(), |at| args.at(at))
        })?;
        let spec = op.spec();
        let shard = match op {
            Op::Move | Op::Swapdb if self.shared.is_cluster() => {
                Err(format!("ERR {} is not allowed in cluster mode", spec.name.to_uppercase()))
            }
            _ if spec.spans_shards && self.transaction.open && self.shared.shards().len() > 1 => {
                Err(CROSS_SHARD.into())
            }
            _ => self.shard_of(spec.keys, args),
        };
        if self.transaction.open {
            let queued = shard.and_then(|shard| self.transaction.queue(shard, op, args.iter()));
            return self.queued(queued, batch);
        }
        let target = self.target(match shard? {
            Some(shard) => shard,
            // This keeps the messages of a channel in order.
            None if op == Op::Publish => self.shared.shard.shard_for(args.at(0)),
            None if spec.group == Group::Scripting => self.shared.shard.shard(),
            None => self.any_shard(batch),
        });
        if spec.spans_shards || (spec.blocks && Wait::of(op, &args.to_vec()).is_some()) {
            batch::check_size(htring_kv::encoded_bytes(args.iter()) + size_of::<u64>())?;
            let request = batch::request(op, args.iter());
            return Ok(Some(match op {
                Op::Scan => {
                    Call::Scan { target: self.target(self.shard_to_scan(args.at(0))), request }
                }
                _ if spec.blocks => Call::Block { target, request },
                _ => Call::EveryShard { op, request },
            }));
        }
        match op {
            Op::Eval => scripts::push_eval(self.shared, target, args, batch)?,
            _ => batch.push_command(target, (op, spec.writes()), args.iter())?,
        }
        Ok(None)
    }

    /// Any number is a cursor to Redis, so one that names no shard is not an error.
    fn shard_to_scan(&self, cursor: &[u8]) -> u32 {
        let (cursor, shards) = (htring_kv::cursor(cursor).unwrap_or(0), self.shared.shards());
        ((cursor % (1 << CURSOR_SHARD_BITS)) as u32).clamp(shards.start, shards.end - 1)
    }

    /// Gives a reply that would be the same at EXEC, now or then.
    pub(super) fn reply(&mut self, reply: &[u8], batch: &mut Batch) -> Outcome {
        if !self.transaction.open {
            self.writer(batch).raw(reply);
            return Ok(None);
        }
        let queued = self.transaction.queue(None, Op::Literal, iter::once(reply));
        self.queued(queued, batch)
    }

    fn queued(&mut self, result: Result<(), String>, batch: &mut Batch) -> Outcome {
        self.abort_on(result)?;
        self.writer(batch).status("QUEUED");
        Ok(None)
    }

    fn ok(&self, batch: &mut Batch, call: Option<Call>) -> Outcome {
        self.writer(batch).ok();
        Ok(call)
    }
}

fn is_for_listeners(command: &Command) -> bool {
    let name = command.spec.name;
    name.ends_with("subscribe") || matches!(name, "ping" | "quit" | "reset")
}

pub(super) fn multi(session: &mut Session, _: Args, batch: &mut Batch) -> Outcome {
    if mem::replace(&mut session.transaction.open, true) {
        return Err("ERR MULTI calls can not be nested".into());
    }
    session.ok(batch, None)
}

pub(super) fn exec(session: &mut Session, _: Args, batch: &mut Batch) -> Outcome {
    if !session.transaction.open {
        return Err("ERR EXEC without MULTI".into());
    }
    let target = session.target(session.any_shard(batch));
    mem::take(&mut session.transaction).exec(batch, target)
}

pub(super) fn discard(session: &mut Session, _: Args, batch: &mut Batch) -> Outcome {
    if !session.transaction.open {
        return Err("ERR DISCARD without MULTI".into());
    }
    session.transaction = Transaction::default();
    session.ok(batch, None)
}

pub(super) fn watch(session: &mut Session, keys: Args, _: &mut Batch) -> Outcome {
    if session.transaction.open {
        return Err("ERR WATCH inside MULTI is not allowed".into());
    }
    let allowed = session.authorize(|rights| rights.check(Op::Stamp, keys.len(), |at| keys.at(at)));
    let admitted = allowed.and_then(|()| session.shard_of(Keys::All, keys)).and_then(|shard| {
        session.transaction.admit(shard, htring_kv::encoded_bytes(keys.iter())).map(|()| shard)
    });
    // A pipelined EXEC must not run unguarded.
    session.transaction.aborted |= admitted.is_err();
    let request = batch::request(Op::Stamp, keys.iter());
    Ok(admitted?.map(|shard| Call::Watch { target: session.target(shard), request }))
}

pub(super) fn unwatch(session: &mut Session, _: Args, batch: &mut Batch) -> Outcome {
    if session.transaction.open {
        // EXEC ends the watches anyway.
        return session.reply(b"+OK\r\n", batch);
    }
    session.transaction = Transaction::default();
    session.ok(batch, None)
}

pub(super) fn readonly(session: &mut Session, _: Args, batch: &mut Batch) -> Outcome {
    session.ok(batch, Some(Call::ReadLocally(true)))
}

pub(super) fn readwrite(session: &mut Session, _: Args, batch: &mut Batch) -> Outcome {
    session.ok(batch, Some(Call::ReadLocally(false)))
}

pub(super) fn quit(session: &mut Session, _: Args, batch: &mut Batch) -> Outcome {
    session.ok(batch, Some(Call::Close))
}

pub(super) fn reset(session: &mut Session, _: Args, _: &mut Batch) -> Outcome {
    session.identity.reset();
    session.transaction = Transaction::default();
    (session.database, session.is_muted) = (0, false);
    Ok(Some(Call::Reset))
}

pub(super) fn ping(session: &mut Session, args: &[&[u8]], out: &mut Writer) -> Result<(), String> {
    match args {
        [] | [_] if session.only_listens() => {
            out.array(2);
            out.bulk("pong");
            out.bulk(args.first().copied().unwrap_or_default());
        }
        [] => out.status("PONG"),
        [text] => out.bulk(text),
        _ => return Err(wrong_arity("ping")),
    }
    Ok(())
}

pub(super) fn echo(_: &mut Session, args: &[&[u8]], out: &mut Writer) -> Result<(), String> {
    out.bulk(args[0]);
    Ok(())
}

pub(super) fn select(session: &mut Session, args: Args, batch: &mut Batch) -> Outcome {
    let database = match integer(args.at(0)) {
        // The first release knows no SELECT in a transaction, and needs none.
        Some(0) if session.transaction.selects.unwrap_or(session.database) == 0 => {
            return session.reply(b"+OK\r\n", batch);
        }
        Some(_) if session.shared.is_cluster() => Err("ERR SELECT is not allowed in cluster mode"),
        Some(number) if (0..DATABASES as i64).contains(&number) => Ok(number as u8),
        Some(_) => Err("ERR DB index is out of range"),
        None => Err(NOT_AN_INTEGER),
    };
    match (database, session.transaction.open) {
        (Err(error), false) => Err(error.into()),
        (Err(error), true) => session.reply(format!("-{error}\r\n").as_bytes(), batch),
        (Ok(database), false) => {
            session.database = database;
            session.ok(batch, None)
        }
        (Ok(database), true) => {
            session.transaction.selects = Some(database);
            session.store(Op::Select, args, batch)
        }
    }
}

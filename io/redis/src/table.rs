//! Every command, by its name.
//!
//! The store's commands come from its own table. To add one that the port answers itself, write a
//! row in [`OF_THE_PORT`] and the function that it names.

use std::sync::LazyLock;

use htring_kv::{Effect, Group, Keys, Names, Op, Spec};
use htring_resp::{Args, Writer, printable};

use crate::batch::Batch;
use crate::session::{self, Outcome, Session};
use crate::{
    client, cluster, config, copies, describe, identity, info, log, pubsub, scripts, sentinel,
    slowlog, users,
};

type Act = fn(&mut Session, Args, &mut Batch) -> Outcome;
type WriteReply = fn(&mut Session, &[&[u8]], &mut Writer) -> Result<(), String>;

/// Who carries a command out, and what becomes of it after MULTI.
#[derive(Clone, Copy)]
pub(super) enum Handler {
    /// The state machine.
    Store(Op),
    /// It only gives a reply, which would be the same at EXEC. So it is queued as that reply.
    Reply(WriteReply),
    /// It is refused after MULTI.
    Outside(Act),
    /// It runs at once, also after MULTI.
    Control(Act),
}

#[derive(Clone, Copy)]
pub(super) struct Command {
    pub(super) spec: Spec,
    pub(super) handler: Handler,
    pub(super) needs_password: bool,
    /// Whether a few bytes of it can take a good part of a millisecond.
    pub(super) is_costly: bool,
    /// Subcommands that go to a handler of their own, and are refused after MULTI.
    pub(super) actions: Option<(&'static [&'static str], Act)>,
}

const fn row(name: &'static str, arity: i8, group: Group, handler: Handler) -> Command {
    let spec = Spec::new(name, arity, Keys::None, Effect::Reads, group);
    Command { spec, handler, needs_password: true, is_costly: false, actions: None }
}

impl Command {
    const fn without_password(self) -> Self {
        Self { needs_password: false, ..self }
    }

    const fn costly(self) -> Self {
        Self { is_costly: true, ..self }
    }

    const fn with(self, subcommands: &'static [(&'static str, i8)]) -> Self {
        Self { spec: self.spec.with(subcommands), ..self }
    }

    const fn acting(self, subcommands: &'static [&'static str], act: Act) -> Self {
        Self { actions: Some((subcommands, act)), ..self }
    }

    const fn on(self, keys: Keys, effect: Effect) -> Self {
        let Spec { name, arity, group, .. } = self.spec;
        Self { spec: Spec::new(name, arity, keys, effect, group), ..self }
    }
}

use Group::{Admin, Connection, PubSub, Scripting, Transaction};
use Handler::{Control, Outside, Reply};

#[rustfmt::skip]
const OF_THE_PORT: &[Command] = &[
    row("acl", -2, Admin, Reply(users::acl)).costly().with(users::SUBCOMMANDS),
    row("asking", 1, Connection, Reply(cluster::asking)),
    row("auth", -2, Connection, Outside(identity::auth)).without_password(),
    row("client", -2, Connection, Reply(client::client)).costly()
        .with(client::SUBCOMMANDS).acting(client::ACTIONS, client::act),
    row("cluster", -2, Connection, Reply(cluster::cluster)).costly().with(&[
        ("info", 2), ("keyslot", 3), ("myid", 2), ("nodes", 2), ("shards", 2), ("slots", 2),
        ("help", 2),
    ]),
    row("command", -1, Connection, Reply(describe::command)).costly().with(&[
        ("count", 2), ("docs", -2), ("getkeys", -3), ("info", -2), ("list", -2), ("help", 2),
    ]),
    row("config", -2, Admin, Reply(config::config)).costly()
        .with(&[("get", -3), ("resetstat", 2), ("set", -4), ("help", 2)])
        .acting(&["resetstat", "set"], config::act),
    row("discard", 1, Transaction, Control(session::discard)),
    row("echo", 2, Connection, Reply(session::echo)),
    row("exec", 1, Transaction, Control(session::exec)),
    row("hello", -1, Connection, Outside(identity::hello)).without_password(),
    row("info", -1, Admin, Outside(info::ask)),
    row("log.append", -2, Group::Stream, Outside(log::append)).on(Keys::None, Effect::Grows),
    row("log.read", -2, Group::Stream, Outside(log::read)),
    row("multi", 1, Transaction, Control(session::multi)),
    row("ping", -1, Connection, Reply(session::ping)),
    row("psubscribe", -2, PubSub, Outside(pubsub::psubscribe)),
    row("punsubscribe", -1, PubSub, Outside(pubsub::punsubscribe)),
    row("quit", -1, Connection, Control(session::quit)).without_password(),
    row("readonly", 1, Connection, Outside(session::readonly)),
    row("readwrite", 1, Connection, Outside(session::readwrite)),
    row("reset", 1, Connection, Control(session::reset)).without_password(),
    row("role", 1, Admin, Reply(sentinel::role)),
    row("script", -2, Scripting, Control(scripts::script)).with(scripts::SUBCOMMANDS),
    row("select", 2, Connection, Control(session::select)),
    row("sentinel", -2, Admin, Outside(sentinel::ask)).with(sentinel::SUBCOMMANDS),
    row("slowlog", -2, Admin, Reply(slowlog::slowlog)).costly()
        .with(&[("get", -2), ("len", 2), ("reset", 2), ("help", 2)])
        .acting(&["reset"], slowlog::reset),
    row("ssubscribe", -2, PubSub, Outside(pubsub::ssubscribe)).on(Keys::All, Effect::Reads),
    row("subscribe", -2, PubSub, Outside(pubsub::subscribe)),
    row("sunsubscribe", -1, PubSub, Outside(pubsub::sunsubscribe)).on(Keys::All, Effect::Reads),
    row("unsubscribe", -1, PubSub, Outside(pubsub::unsubscribe)),
    row("unwatch", 1, Transaction, Control(session::unwatch)),
    row("wait", 3, Connection, Outside(copies::wait)),
    row("waitaof", 4, Connection, Outside(copies::waitaof)),
    row("watch", -2, Transaction, Control(session::watch)).on(Keys::All, Effect::Reads),
];

static ALL: LazyLock<Names<Command>> = LazyLock::new(|| {
    let of_the_store = Op::ALL.iter().filter(|op| !op.spec().is_internal);
    let of_the_store = of_the_store
        .map(|&op| Command { spec: *op.spec(), ..row("", 0, Admin, Handler::Store(op)) });
    Names::new(of_the_store.chain(OF_THE_PORT.iter().copied()), |command| command.spec.name)
});

pub(super) fn all() -> &'static [Command] {
    ALL.all()
}

/// The command's place among [`all`].
pub(super) fn position(name: &[u8]) -> Option<usize> {
    ALL.position(name)
}

pub(super) fn find(name: &[u8]) -> Option<&'static Command> {
    position(name).map(|at| &all()[at])
}

/// The command that a client has sent for `op`, if it is not the port's own.
pub(super) fn name_of(op: Op) -> Option<&'static str> {
    match op {
        Op::Transaction => Some("exec"),
        Op::EvalLoaded => Some("evalsha"),
        _ => Some(op.spec().name).filter(|_| !op.spec().is_internal),
    }
}

pub(super) fn unknown_command<'a>(name: &[u8], args: impl Iterator<Item = &'a [u8]>) -> String {
    let mut quoted = String::new();
    for arg in args {
        let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", printable(&arg[..arg.len().min(room)]));
    }
    format!("ERR unknown command '{}', with args beginning with: {quoted}", printable(name))
}

/// The name of a subcommand, in lower case, if `parent` has it and it has the right arity.
pub(super) fn subcommand(parent: &str, args: &[&[u8]]) -> Result<&'static str, String> {
    spec_of(parent).subcommand(args[0], args.len())
}

pub(super) fn help(parent: &str, out: &mut Writer) {
    spec_of(parent).help(out);
}

fn spec_of(name: &str) -> &'static Spec {
    &find(name.as_bytes()).expect("the table has the command").spec
}

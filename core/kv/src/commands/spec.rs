//! What can be known of a command without running it.

use htring_resp::{integer, printable, wrong_arity};

use super::arguments::is;

/// Which arguments of a command are keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    /// It names no key.
    None,
    /// The first argument.
    First,
    /// The second, which follows a subcommand.
    Second,
    /// The first two arguments.
    FirstTwo,
    /// Every argument.
    All,
    /// All but the first.
    Later,
    /// All but the last, which is a timeout.
    Earlier,
    /// Keys and values alternate.
    Pairs,
    /// The first argument says how many follow.
    Counted,
    /// The second argument says how many follow.
    CountedLater,
    /// The first argument, and as many after the second as that says.
    FirstAndCounted,
    /// Half of what follows `STREAMS`.
    Streams,
    /// The first argument, and the one after `STORE`.
    FirstAndStore,
}

impl Keys {
    /// The places of the keys among `count` arguments, which `arg` gives.
    pub fn places<'a>(
        self,
        count: usize,
        arg: impl Fn(usize) -> &'a [u8],
    ) -> impl Iterator<Item = usize> + Clone {
        // A wrong count names no key, and the command then says what is wrong.
        let counted = |at: usize| {
            let keys = (at < count).then(|| integer(arg(at))).flatten();
            let keys = keys.and_then(|keys| usize::try_from(keys).ok());
            at + 1..at + 1 + keys.filter(|&keys| at + keys < count).unwrap_or(0)
        };
        let (first, others) = match self {
            Keys::None => (None, 0..0),
            Keys::First => (None, 0..1),
            Keys::Second => (None, 1..2),
            Keys::FirstTwo => (None, 0..2),
            Keys::All | Keys::Pairs => (None, 0..count),
            Keys::Later => (None, 1..count),
            Keys::Earlier => (None, 0..count.saturating_sub(1)),
            Keys::Counted => (None, counted(0)),
            Keys::CountedLater => (None, counted(1)),
            Keys::FirstAndCounted => (Some(0), counted(1)),
            Keys::Streams => {
                let operands = |word| {
                    [("group", 2), ("count", 1), ("block", 1)].into_iter().find(|it| is(word, it.0))
                };
                let mut at = 0;
                while at < count && !is(arg(at), "streams") {
                    at += 1 + operands(arg(at)).map_or(0, |it| it.1);
                }
                (None, at + 1..at + 1 + count.saturating_sub(at + 1) / 2)
            }
            Keys::FirstAndStore => {
                let (mut at, mut stored) = (1, 0..0);
                while at < count {
                    if is(arg(at), "store") {
                        stored = at + 1..at + 2;
                    }
                    at += 1 + usize::from(["store", "by", "get"].iter().any(|it| is(arg(at), it)));
                }
                (Some(0), stored)
            }
        };
        let step = if self == Keys::Pairs { 2 } else { 1 };
        first.into_iter().chain((others.start..others.end.min(count)).step_by(step))
    }
}

/// What a command is about, in the words of Redis's access categories.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Group {
    Admin,
    Bitmap,
    Connection,
    Hash,
    HyperLogLog,
    Keyspace,
    List,
    PubSub,
    Scripting,
    Set,
    SortedSet,
    Stream,
    String,
    Transaction,
}

/// What commands can do to the size of the store. Several together have the greatest of theirs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// They change nothing.
    Reads,
    /// They remove keys or members, at once or by giving them an expiry time. A nearly full disk takes these.
    Frees,
    /// They may add bytes, or are malformed.
    Grows,
}

/// The most that a reply can hold, besides a number, a status or a usual error.
#[derive(Default)]
pub(crate) struct ReplyBound {
    /// How many whole values.
    pub(crate) values: usize,
    pub(crate) bytes: usize,
}

/// How a command can make a value longer than any of its arguments.
pub(crate) enum Lengthens {
    To(usize),
    By(usize),
}

/// Works a bound out from a command's arguments, whatever the store holds.
type Bound<T> = fn(&[&[u8]]) -> T;

/// One row of the table of commands.
#[derive(Debug, Clone, Copy)]
pub struct Spec {
    /// In lower case.
    pub name: &'static str,
    /// As Redis counts: the name is included, and a negative number is a minimum.
    pub arity: i8,
    /// Where its keys are.
    pub keys: Keys,
    /// What it can do to the store.
    pub effect: Effect,
    /// What it is about.
    pub group: Group,
    /// Each with its arity, which counts both names.
    pub subcommands: &'static [(&'static str, i8)],
    /// Whether the port waits until it has something to take.
    pub blocks: bool,
    /// Whether only the port may send it.
    pub is_internal: bool,
    /// Whether it concerns all keys, and so all shards.
    pub spans_shards: bool,
    /// Whether it can take long even with few arguments, and so must be able to pause.
    pub is_slow: bool,
    /// The most that it adds to the counted memory.
    pub(crate) growth_bytes: Bound<u64>,
    pub(crate) reply: Bound<ReplyBound>,
    pub(crate) lengthens: Bound<Lengthens>,
}

impl Spec {
    /// A command that is quick, adds no memory, and has a short reply.
    pub const fn new(
        name: &'static str,
        arity: i8,
        keys: Keys,
        effect: Effect,
        group: Group,
    ) -> Spec {
        Spec {
            name,
            arity,
            keys,
            effect,
            group,
            subcommands: &[],
            blocks: false,
            is_internal: false,
            spans_shards: false,
            is_slow: false,
            growth_bytes: |_| 0,
            reply: |_| ReplyBound::default(),
            lengthens: |_| Lengthens::By(0),
        }
    }

    /// Whether the command can have `count` arguments after its name.
    pub fn takes(&self, count: usize) -> bool {
        has_arity(self.arity, count)
    }

    /// The name of the subcommand `word`, in lower case, if it has `count` arguments with itself.
    pub fn subcommand(&self, word: &[u8], count: usize) -> Result<&'static str, String> {
        match self.subcommands.iter().find(|(name, _)| is(word, name)) {
            Some(&(name, arity)) if has_arity(arity, count) => Ok(name),
            Some((name, _)) => Err(wrong_arity(&format!("{}|{name}", self.name))),
            None => {
                let (name, parent) = (printable(word), self.name.to_ascii_uppercase());
                Err(format!("ERR unknown subcommand '{name}'. Try {parent} HELP."))
            }
        }
    }

    /// The reply to the subcommand HELP.
    pub fn help(&self, out: &mut htring_resp::Writer) {
        out.array(1 + self.subcommands.len());
        out.status(&format!("{} <subcommand> [<arg> ...], with one of:", self.name.to_uppercase()));
        self.subcommands.iter().for_each(|(name, _)| out.status(&name.to_uppercase()));
    }

    /// Gives it subcommands.
    pub const fn with(self, subcommands: &'static [(&'static str, i8)]) -> Spec {
        Spec { subcommands, ..self }
    }

    pub(super) const fn blocking(self) -> Spec {
        Spec { blocks: true, ..self }
    }

    /// Whether the command goes through the log.
    pub fn writes(&self) -> bool {
        self.effect != Effect::Reads
    }

    pub(super) const fn internal(self) -> Spec {
        Spec { is_internal: true, ..self }
    }

    pub(super) const fn every_shard(self) -> Spec {
        Spec { spans_shards: true, ..self }
    }

    pub(super) const fn slow(self) -> Spec {
        Spec { is_slow: true, ..self }
    }

    pub(super) const fn adds(self, growth_bytes: Bound<u64>) -> Spec {
        Spec { growth_bytes, ..self }
    }

    pub(super) const fn replies(self, reply: Bound<ReplyBound>) -> Spec {
        Spec { reply, ..self }
    }

    pub(super) const fn lengthens(self, lengthens: Bound<Lengthens>) -> Spec {
        Spec { lengthens, ..self }
    }
}

fn has_arity(arity: i8, count: usize) -> bool {
    let named = usize::from(arity.unsigned_abs());
    if arity < 0 { count + 1 >= named } else { count + 1 == named }
}

/// Finds commands by their names, in any letter case.
pub struct Names<T> {
    /// In order, and apart so that a search touches little memory.
    keys: Vec<u128>,
    commands: Vec<T>,
}

impl<T> Names<T> {
    /// No two of `commands` have the same name.
    pub fn new(commands: impl Iterator<Item = T>, name: impl Fn(&T) -> &'static str) -> Self {
        let mut commands: Vec<_> = commands.collect();
        commands.sort_by_key(&name);
        let key = |command| Self::key(name(command).as_bytes()).expect("names are short");
        let keys: Vec<_> = commands.iter().map(key).collect();
        assert!(keys.is_sorted_by(|a, b| a < b));
        Names { keys, commands }
    }

    /// A name in lower case, as one number.
    fn key(name: &[u8]) -> Option<u128> {
        let mut bytes = [0; 16];
        bytes.get_mut(..name.len())?.copy_from_slice(name);
        bytes.make_ascii_lowercase();
        (name.last() != Some(&0)).then_some(u128::from_be_bytes(bytes))
    }

    /// In the order of their names.
    pub fn all(&self) -> &[T] {
        &self.commands
    }

    /// The place of a command among [`all`](Self::all).
    pub fn position(&self, name: &[u8]) -> Option<usize> {
        self.keys.binary_search(&Self::key(name)?).ok()
    }
}

//! The encodings of a value, and the commands for strings, lists, sets, sorted sets and hashes.

use std::io::BufRead;

use itoa::Buffer;

use crate::command::Output;
use crate::file::Dialect;
use crate::packed::Layout::{self, Intset, Listpack, Ziplist};
use crate::packed::Packed;
use crate::source::Source;
use crate::{Error, Sink, Unsupported, foreign, stream};

const BAD_SCORE: &str = "a score is not a number";

#[derive(Debug, Clone, Copy)]
pub(crate) enum Collection {
    List,
    Set,
    SortedSet,
    Hash,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Encoding {
    String,
    /// A count, and the members one by one.
    Plain(Collection),
    /// The same, for a sorted set whose scores are text.
    TextScores,
    /// All members in one string.
    Packed(Collection, Layout),
    /// A list as a count of ziplists.
    Ziplists,
    /// A list as a count of nodes, each a listpack or one large member.
    Nodes,
    Stream(stream::Revision),
    /// A listpack of field, value and expiry.
    PackedExpiringHash,
    RedisExpiringHash,
    ValkeyExpiringHash,
    Module,
    Array,
}

impl Encoding {
    /// The gaps are encodings of release candidates, and the zipmap, which Redis 2.6 gave up.
    pub(crate) fn of(code: u8, dialect: Dialect) -> Option<Self> {
        use Collection::*;
        use stream::Revision;
        Some(match (code, dialect) {
            (0, _) => Self::String,
            (1, _) => Self::Plain(List),
            (2, _) => Self::Plain(Set),
            (3, _) => Self::TextScores,
            (4, _) => Self::Plain(Hash),
            (5, _) => Self::Plain(SortedSet),
            (7, _) => Self::Module,
            (10, _) => Self::Packed(List, Ziplist),
            (11, _) => Self::Packed(Set, Intset),
            (12, _) => Self::Packed(SortedSet, Ziplist),
            (13, _) => Self::Packed(Hash, Ziplist),
            (14, _) => Self::Ziplists,
            (15, _) => Self::Stream(Revision::First),
            (16, _) => Self::Packed(Hash, Listpack),
            (17, _) => Self::Packed(SortedSet, Listpack),
            (18, _) => Self::Nodes,
            (19, _) => Self::Stream(Revision::Counters),
            (20, _) => Self::Packed(Set, Listpack),
            (21, _) => Self::Stream(Revision::ActiveTimes),
            (22, Dialect::Valkey) => Self::ValkeyExpiringHash,
            (24, Dialect::Redis) => Self::RedisExpiringHash,
            (25, Dialect::Redis) => Self::PackedExpiringHash,
            (26, Dialect::Redis) => Self::Stream(Revision::ProducerIds),
            (27, Dialect::Redis) => Self::Stream(Revision::UnownedPending),
            (28, Dialect::Redis) => Self::Array,
            _ => return None,
        })
    }
}

pub(crate) fn read<S: Sink>(
    source: &mut Source<impl BufRead>,
    encoding: Encoding,
    out: &mut Output<S>,
) -> Result<(), S::Error> {
    match encoding {
        Encoding::String => {
            let value = out.string(source)?;
            out.start("set").key().arg(value).send()?;
        }
        Encoding::Plain(collection) => {
            (0..source.number()?).try_for_each(|_| plain_member(source, collection, out))?;
        }
        Encoding::TextScores => {
            for _ in 0..source.number()? {
                let member = out.string(source)?;
                add_scored(&member, text_score(source)?, out)?;
            }
        }
        Encoding::Packed(collection, layout) => packed(source, collection, layout, out)?,
        Encoding::Ziplists => {
            (0..source.number()?)
                .try_for_each(|_| packed(source, Collection::List, Ziplist, out))?;
        }
        Encoding::Nodes => (0..source.number()?).try_for_each(|_| list_node(source, out))?,
        Encoding::Stream(revision) => stream::read(source, revision, out)?,
        Encoding::PackedExpiringHash => packed_expiring_hash(source, out)?,
        Encoding::RedisExpiringHash => {
            foreign::redis_expiring_hash(source)?;
            out.unsupported(Unsupported::FieldExpiry);
        }
        Encoding::ValkeyExpiringHash => {
            foreign::valkey_expiring_hash(source)?;
            out.unsupported(Unsupported::FieldExpiry);
        }
        Encoding::Module => out.unsupported(Unsupported::ModuleType(foreign::module(source)?)),
        Encoding::Array => {
            foreign::array(source)?;
            out.unsupported(Unsupported::Array);
        }
    }
    Ok(())
}

fn plain_member<S: Sink>(
    source: &mut Source<impl BufRead>,
    collection: Collection,
    out: &mut Output<S>,
) -> Result<(), S::Error> {
    let member = out.string(source)?;
    match collection {
        Collection::List => out.member("rpush", &[&member]),
        Collection::Set => out.member("sadd", &[&member]),
        Collection::SortedSet => {
            let score = Some(f64::from_le_bytes(source.array()?)).filter(|score| !score.is_nan());
            add_scored(&member, score.ok_or_else(|| source.damaged(BAD_SCORE))?, out)
        }
        Collection::Hash => {
            let value = out.string(source)?;
            out.member("hset", &[&member, &value])
        }
    }
}

fn packed<S: Sink>(
    source: &mut Source<impl BufRead>,
    collection: Collection,
    layout: Layout,
    out: &mut Output<S>,
) -> Result<(), S::Error> {
    let Some(packed) = out.unless_too_large(Packed::read(source, layout)?) else { return Ok(()) };
    let (mut elements, mut first, mut second) = (packed.elements()?, Buffer::new(), Buffer::new());
    while !elements.is_empty() {
        let member = elements.next()?.text(&mut first);
        match collection {
            Collection::List => out.member("rpush", &[member])?,
            Collection::Set => out.member("sadd", &[member])?,
            Collection::SortedSet => {
                let score = parse_score(elements.next()?.text(&mut second));
                add_scored(member, score.ok_or_else(|| elements.damaged(BAD_SCORE))?, out)?;
            }
            Collection::Hash => {
                out.member("hset", &[member, elements.next()?.text(&mut second)])?
            }
        }
    }
    Ok(())
}

fn list_node<S: Sink>(
    source: &mut Source<impl BufRead>,
    out: &mut Output<S>,
) -> Result<(), S::Error> {
    match source.number()? {
        1 => plain_member(source, Collection::List, out),
        2 => packed(source, Collection::List, Listpack, out),
        _ => Err(source.damaged("a list's node has an unknown form").into()),
    }
}

/// A hash keeps this encoding after its last expiry has gone, and is then an ordinary one.
fn packed_expiring_hash<S: Sink>(
    source: &mut Source<impl BufRead>,
    out: &mut Output<S>,
) -> Result<(), S::Error> {
    let _earliest_ms = source.time_ms()?;
    let Some(packed) = out.unless_too_large(Packed::read(source, Listpack)?) else { return Ok(()) };
    let mut elements = packed.elements()?;
    while !elements.is_empty() {
        let (field, value) = (elements.next()?, elements.next()?);
        // Fields that expire are sorted first, so this comes before any command.
        if elements.integer()? != 0 {
            out.unsupported(Unsupported::FieldExpiry);
        }
        out.member("hset", &[field.text(&mut Buffer::new()), value.text(&mut Buffer::new())])?;
    }
    Ok(())
}

fn add_scored<S: Sink>(member: &[u8], score: f64, out: &mut Output<S>) -> Result<(), S::Error> {
    // This form reads back as the same number, and has an exponent where that is shorter.
    out.member("zadd", &[format!("{score:?}").as_bytes(), member])
}

fn text_score(source: &mut Source<impl BufRead>) -> Result<f64, Error> {
    let score = match source.byte()? {
        253 => None,
        254 => Some(f64::INFINITY),
        255 => Some(f64::NEG_INFINITY),
        bytes => parse_score(&source.bytes(bytes.into())?),
    };
    score.ok_or_else(|| source.damaged(BAD_SCORE))
}

fn parse_score(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan())
}

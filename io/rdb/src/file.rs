//! A dump from its header to its checksum.

use std::io::BufRead;

use crate::command::Output;
use crate::source::Source;
use crate::value::{self, Encoding};
use crate::{Cause, Error, Key, Sink, Unsupported, foreign};

/// That of Redis 5 and 6. There is no newest, since a new layout always gets a new type.
const OLDEST_VERSION: u16 = 9;
/// `redis-cli --rdb -` leaves the hexadecimal mark that ended the transfer.
const TRANSFER_MARK_BYTES: usize = 40;

// The records that are not keys.
const KEY_METADATA_OR_SLOT_IMPORT: u8 = 243;
const SLOT_SIZES: u8 = 244;
const LIBRARY: u8 = 245;
const MODULE_DATA: u8 = 247;
const IDLE_TIME: u8 = 248;
const FREQUENCY: u8 = 249;
const PROPERTY: u8 = 250;
const DATABASE_SIZES: u8 = 251;
const EXPIRY_MS: u8 = 252;
const EXPIRY_SECONDS: u8 = 253;
const DATABASE: u8 = 254;
const END: u8 = 255;

/// Since version 11, Redis and Valkey have given the same numbers to different things.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// Also that of Valkey up to 8.
    Redis,
    Valkey,
}

/// What is known of a dump once it has been read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The version of the format.
    pub version: u16,
    /// The checksum of the bytes that were read.
    pub checksum: u64,
    /// The one that the file ends with, unless the server had `rdbchecksum no`.
    pub stored_checksum: Option<u64>,
}

/// Reads a whole dump into `sink`.
///
/// The checksum comes last, so read a file twice if nothing must be done with a damaged one.
pub fn read<S: Sink>(input: impl BufRead, sink: &mut S) -> Result<Summary, S::Error> {
    let mut source = Source::new(input);
    let (dialect, version) = header(&mut source)?;
    records(&mut source, dialect, &mut Output::new(sink))?;
    let checksum = source.checksum();
    let stored_checksum = Some(u64::from_le_bytes(source.array()?)).filter(|&sum| sum != 0);
    let rest = source.at_most(TRANSFER_MARK_BYTES as u64 + 1)?;
    let is_mark = rest.len() == TRANSFER_MARK_BYTES && rest.iter().all(u8::is_ascii_hexdigit);
    if !rest.is_empty() && !is_mark {
        sink.unsupported(None, Unsupported::TrailingBytes);
    }
    Ok(Summary { version, checksum, stored_checksum })
}

fn header(source: &mut Source<impl BufRead>) -> Result<(Dialect, u16), Error> {
    let header = source.at_most(9)?;
    let version = |magic: &[u8]| str::from_utf8(header.strip_prefix(magic)?).ok()?.parse().ok();
    let cause = match (version(b"REDIS"), version(b"VALKEY")) {
        (Some(_), _) | (_, Some(_)) if header.len() < 9 => Cause::Truncated,
        (Some(version @ ..OLDEST_VERSION), _) => Cause::TooOld(version),
        (Some(version), _) => return Ok((Dialect::Redis, version)),
        (_, Some(version)) => return Ok((Dialect::Valkey, version)),
        (None, None) => Cause::NotADump,
    };
    Err(Error { offset: 0, cause })
}

fn records<S: Sink>(
    source: &mut Source<impl BufRead>,
    dialect: Dialect,
    out: &mut Output<S>,
) -> Result<(), S::Error> {
    let mut database = 0;
    // These come ahead of the key that they belong to.
    let (mut expiry_ms, mut has_metadata) = (None, false);
    loop {
        let offset = source.offset();
        match source.byte()? {
            END => return Ok(()),
            DATABASE => database = source.number()?,
            EXPIRY_MS => expiry_ms = Some(source.time_ms()?),
            EXPIRY_SECONDS => {
                expiry_ms = Some(i64::from(i32::from_le_bytes(source.array()?)) * 1000);
            }
            // Hints for a server's tables and for its eviction, and facts such as its version.
            DATABASE_SIZES => source.skip_numbers(2)?,
            SLOT_SIZES => source.skip_numbers(3)?,
            IDLE_TIME => source.skip_numbers(1)?,
            FREQUENCY => source.skip(1)?,
            PROPERTY => source.skip_string().and_then(|()| source.skip_string())?,
            LIBRARY => out.sink.unsupported(None, Unsupported::Library(foreign::library(source)?)),
            MODULE_DATA => {
                out.sink.unsupported(None, Unsupported::ModuleData(foreign::module(source)?));
            }
            KEY_METADATA_OR_SLOT_IMPORT if dialect == Dialect::Redis => {
                foreign::key_metadata(source)?;
                has_metadata = true;
            }
            KEY_METADATA_OR_SLOT_IMPORT => {
                foreign::slot_import(source)?;
                out.sink.unsupported(None, Unsupported::SlotImport);
            }
            code => {
                let unknown = Error { offset, cause: Cause::UnknownType(code) };
                let encoding = Encoding::of(code, dialect).ok_or(unknown)?;
                let name = source.string()?;
                let is_too_large = name.is_none();
                let name = name.unwrap_or_default();
                out.begin(Key { name, database, expiry_ms: expiry_ms.take(), offset })?;
                if is_too_large {
                    out.unsupported(Unsupported::TooLarge);
                }
                value::read(source, encoding, out)?;
                if std::mem::take(&mut has_metadata) {
                    out.unsupported(Unsupported::KeyMetadata);
                }
                out.end()?;
            }
        }
    }
}

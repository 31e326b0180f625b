//! Steps over what no command of ours can make, and finds a name for it where there is one.

use std::io::BufRead;

use crate::Error;
use crate::source::Source;

const MODULE_ALPHABET: &[u8; 64] =
    b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

/// A module's value, or its data outside any key. Gives the name of its type.
pub(crate) fn module(source: &mut Source<impl BufRead>) -> Result<String, Error> {
    // Nine characters of 6 bits, then a version of 10.
    let id = source.number()?;
    let character = |place: u64| MODULE_ALPHABET[(id >> (58 - 6 * place) & 63) as usize] as char;
    module_fields(source)?;
    Ok((0..9).map(character).collect())
}

/// Each has a tag, so that they can be stepped over without the module.
fn module_fields(source: &mut Source<impl BufRead>) -> Result<(), Error> {
    loop {
        match source.number()? {
            0 => return Ok(()),
            1 | 2 => source.skip_numbers(1)?,
            3 => source.skip(size_of::<f32>() as u64)?,
            4 => source.skip(size_of::<f64>() as u64)?,
            5 => source.skip_string()?,
            _ => return Err(source.damaged("a module's field has an unknown tag")),
        }
    }
}

/// For each class of metadata, a name of 4 bytes and a module's fields.
pub(crate) fn key_metadata(source: &mut Source<impl BufRead>) -> Result<(), Error> {
    for _ in 0..source.number()? {
        source.skip(4)?;
        module_fields(source)?;
    }
    Ok(())
}

/// The source of a library, which starts as `#!lua name=NAME`. Gives that name.
pub(crate) fn library(source: &mut Source<impl BufRead>) -> Result<String, Error> {
    let code = source.string()?.unwrap_or_default();
    let name = code.split(u8::is_ascii_whitespace).find_map(|word| word.strip_prefix(b"name="));
    Ok(String::from_utf8_lossy(name.unwrap_or_default()).into_owned())
}

/// The name of a job, and its ranges of slots.
pub(crate) fn slot_import(source: &mut Source<impl BufRead>) -> Result<(), Error> {
    source.skip_string()?;
    (0..source.number()?).try_for_each(|_| source.skip_numbers(2))
}

pub(crate) fn array(source: &mut Source<impl BufRead>) -> Result<(), Error> {
    let count = source.number()?;
    let has_cursor = source.number()? != 0;
    source.skip_numbers(has_cursor.into())?;
    for _ in 0..count {
        let (_index, tag) = (source.number()?, source.number()?);
        match tag {
            0 | 3 => source.skip_string()?,
            // An integer, or a floating-point number.
            1 | 2 => source.skip(8)?,
            _ => return Err(source.damaged("an array's element has an unknown tag")),
        }
    }
    Ok(())
}

/// The earliest expiry, then each field and value behind the distance of its expiry from that.
pub(crate) fn redis_expiring_hash(source: &mut Source<impl BufRead>) -> Result<(), Error> {
    source.time_ms()?;
    for _ in 0..source.number()? {
        source.number()?;
        source.skip_string()?;
        source.skip_string()?;
    }
    Ok(())
}

/// Each field and value, ahead of its expiry.
pub(crate) fn valkey_expiring_hash(source: &mut Source<impl BufRead>) -> Result<(), Error> {
    for _ in 0..source.number()? {
        source.skip_string()?;
        source.skip_string()?;
        source.time_ms()?;
    }
    Ok(())
}

/// What a stream keeps for `XADD IDMP`. Says whether it remembers any id.
pub(crate) fn producer_ids(source: &mut Source<impl BufRead>) -> Result<bool, Error> {
    let (_duration, _capacity, producers) = (source.number()?, source.number()?, source.number()?);
    let mut has_any = false;
    for _ in 0..producers {
        source.skip_string()?;
        for _ in 0..source.number()? {
            // The producer's id for an entry, and the stream's.
            source.skip_string()?;
            source.skip_numbers(2)?;
            has_any = true;
        }
    }
    let (_added, _duplicates) = (source.number()?, source.number()?);
    Ok(has_any)
}

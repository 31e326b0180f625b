//! Records and entries as lines of output.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use base64::prelude::{BASE64_STANDARD, Engine};
use htring_io::Record;

use super::Args;
use crate::commands::store::Entry;

pub(super) fn record(out: &mut impl Write, record: &Record, as_json: bool) -> io::Result<()> {
    if !as_json {
        return line(out, record.data());
    }
    let (shard, offset, time_us) = (record.shard(), record.offset(), record.time().as_micros());
    write!(out, r#"{{"shard":{shard},"offset":{offset},"time_us":{time_us},"#)?;
    match str::from_utf8(record.data()) {
        Ok(text) => {
            out.write_all(br#""data":"#)?;
            serde_json::to_writer(&mut *out, text)?;
        }
        Err(_) => write!(out, r#""data_base64":"{}""#, BASE64_STANDARD.encode(record.data()))?,
    }
    out.write_all(b"}\n")
}

/// An entry that lacks the wanted field comes as JSON, so that none passes unseen.
pub(super) fn entry(out: &mut impl Write, entry: &Entry, args: &Args) -> io::Result<()> {
    let wanted = match (&args.field, &entry.fields[..]) {
        _ if args.json => None,
        (Some(wanted), fields) => fields.iter().find(|(name, _)| name == wanted.as_bytes()),
        (None, [only]) => Some(only),
        (None, _) => None,
    };
    match wanted {
        Some((_, value)) => line(out, value),
        None => entry_as_json(out, entry),
    }
}

fn entry_as_json(out: &mut impl Write, Entry { id, fields }: &Entry) -> io::Result<()> {
    let mut names = BTreeSet::new();
    let as_text = fields.iter().map(|(name, value)| {
        let texts = str::from_utf8(name).ok().zip(str::from_utf8(value).ok());
        texts.filter(|_| names.insert(name))
    });
    write!(out, r#"{{"id":"{id}","#)?;
    if let Some(texts) = as_text.collect::<Option<Vec<_>>>() {
        out.write_all(br#""fields":"#)?;
        serde::Serializer::collect_map(&mut serde_json::Serializer::new(&mut *out), texts)?;
    } else {
        let pairs = fields.iter().map(|it| [&it.0, &it.1].map(|it| BASE64_STANDARD.encode(it)));
        out.write_all(br#""fields_base64":"#)?;
        serde_json::to_writer(&mut *out, &pairs.collect::<Vec<_>>())?;
    }
    out.write_all(b"}\n")
}

fn line(out: &mut impl Write, bytes: &[u8]) -> io::Result<()> {
    out.write_all(bytes)?;
    out.write_all(b"\n")
}

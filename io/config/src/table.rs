//! TOML tables and values that know their line, so that every error can name it.
//!
//! Serde would read the file in fewer lines, but could not say where a stray key belongs.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use htring_core::text::{self, Size, escaped, is_part_of_a_letter, quoted};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::{Address, ConfigError, Keyword};

type Result<T> = std::result::Result<T, ConfigError>;

/// A kind of table, and the keys that it may hold.
pub(super) struct Section {
    place: &'static str,
    keys: &'static [&'static str],
}

const TOP: Section = Section {
    place: "at the top of the file, before the first [section]",
    keys: &[
        "name",
        "shards",
        "transport",
        "secret_file",
        "password_file",
        "insecure",
        "ring_size",
        "max_clients",
        "storage",
        "redis",
        "tls",
        "user",
        "streams",
        "lan",
        "node",
    ],
};
pub(super) const STORAGE: Section = Section {
    place: "under [storage]",
    keys: &["sync", "retention", "retention_age", "segment_size"],
};
pub(super) const STREAMS: Section =
    Section { place: "under [streams]", keys: &["retention", "retention_age"] };
pub(super) const REDIS: Section =
    Section { place: "under [redis]", keys: &["max_memory", "mode", "close_when_cut_off"] };
pub(super) const TLS: Section = Section {
    place: "under [tls]",
    keys: &["cert_file", "key_file", "ca_file", "mode", "client_certs"],
};
pub(super) const USER: Section =
    Section { place: "under a [[user]]", keys: &["name", "password_file", "access", "keys"] };
pub(super) const LAN: Section =
    Section { place: "under a [[lan]]", keys: &["group", "socket_buffer"] };
pub(super) const NODE: Section = Section {
    place: "under a [[node]]",
    keys: &["id", "role", "row", "peer", "client", "redis", "http", "shards"],
};

/// A parsed file.
pub(super) struct Document<'a> {
    root: DeTable<'a>,
    line_ends: Vec<usize>,
}

impl<'a> Document<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self> {
        let root = DeTable::parse(text).map_err(|error| syntax_error(text, &error))?.into_inner();
        Ok(Document { root, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() })
    }

    pub(super) fn top(&self) -> Result<Table<'_>> {
        Table::new(self, &self.root, &TOP, 1)
    }

    fn line<T>(&self, item: &Spanned<T>) -> usize {
        1 + self.line_ends.partition_point(|&end| end < item.span().start)
    }
}

/// The line itself is never quoted: the file may be a key, named by mistake.
fn syntax_error(text: &str, error: &toml::de::Error) -> ConfigError {
    let at = error.span().map_or(0, |span| span.start.min(text.len()));
    let index = text.as_bytes()[..at].iter().filter(|&&byte| byte == b'\n').count();
    let line = text.lines().nth(index).unwrap_or("");
    let line = line.split('#').next().unwrap_or(line).trim_matches([' ', '\t']);
    let value = line.split_once('=').map(|(_, value)| value.trim());
    let advice = if line.contains(['“', '”', '‘', '’', '„']) {
        "use straight quotes (\")"
    } else if line
        .contains(|c: char| !c.is_ascii() && !c.is_alphanumeric() && !is_part_of_a_letter(c))
    {
        "retype the line, which holds a no-break space or another special character"
    } else if error.message().contains("duplicate") && line.starts_with('[') {
        "write each node as [[node]], each LAN as [[lan]], each user as [[user]], and any other \
         section once"
    } else if error.message().contains("duplicate") {
        "remove one of the two, or start the next node, LAN or user with [[node]], [[lan]] or \
         [[user]]"
    } else if line.contains('\\') {
        "write paths with / or put them in single quotes"
    } else if value.is_some_and(|value| !value.is_empty() && !value.contains(['"', '\''])) {
        "put text in quotes, as in key = \"text\""
    } else {
        "the file is TOML, with lines like key = \"text\" and comments that start with #"
    };
    ConfigError::at(index + 1, format!("{}; {advice}", error.message().replace('\n', " ")))
}

/// A table whose keys are all known.
pub(super) struct Table<'a> {
    document: &'a Document<'a>,
    entries: &'a DeTable<'a>,
    section: &'static Section,
    pub(super) line: usize,
}

impl<'a> Table<'a> {
    fn new(
        document: &'a Document<'a>,
        entries: &'a DeTable<'a>,
        section: &'static Section,
        line: usize,
    ) -> Result<Self> {
        let unknown = entries.keys().filter(|key| !section.keys.contains(&key.get_ref().as_ref()));
        match unknown.min_by_key(|key| key.span().start) {
            Some(key) => Err(ConfigError::at(document.line(key), stray(key.get_ref(), section))),
            None => Ok(Table { document, entries, section, line }),
        }
    }

    pub(super) fn get(&self, key: &'static str) -> Option<Value<'a>> {
        assert!(self.section.keys.contains(&key), "`{key}` is missing from its section");
        Some(Value::new(self.document, key, self.entries.get(key)?))
    }

    /// Converts the value of `key`, if there is one.
    pub(super) fn read<T>(
        &self,
        key: &'static str,
        convert: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(convert).transpose()
    }

    pub(super) fn require(&self, key: &'static str, example: &str) -> Result<Value<'a>> {
        let place = self.section.place;
        let value = self.get(key).ok_or_else(|| {
            let advice = format!("add a line like {key} = {example} {place}");
            ConfigError::at(self.line, format!("`{key}` is missing; {advice}"))
        })?;
        if value.is_word("") {
            return Err(
                value.error(format_args!("is empty; give it a value, as in {key} = {example}"))
            );
        }
        Ok(value)
    }
}

fn stray(key: &str, section: &Section) -> String {
    let sections = [&TOP, &STORAGE, &REDIS, &TLS, &USER, &LAN, &NODE];
    if let Some(home) = sections.iter().find(|section| section.keys.contains(&key)) {
        return format!(
            "`{key}` is in the wrong place; move it {}",
            home.place.replace("at the", "to the")
        );
    }
    let advice = match closest(key, section.keys.iter().copied()) {
        Some(known) => format!("did you mean `{known}`?"),
        None => format!("the keys here are {}", section.keys.join(", ")),
    };
    format!("unknown key `{}`; {advice}", escaped(key))
}

fn closest(word: &str, known: impl Iterator<Item = &'static str>) -> Option<&'static str> {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let scored = known.map(|known| (strsim::jaro_winkler(&word, known), known));
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    document: &'a Document<'a>,
    value: &'a DeValue<'a>,
    pub(super) key: &'static str,
    pub(super) line: usize,
}

impl<'a> Value<'a> {
    fn new(document: &'a Document<'a>, key: &'static str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Value { document, value: value.get_ref(), key, line: document.line(value) }
    }

    /// An error that reads on from the key: "`key` problem".
    pub(super) fn error(&self, problem: impl Display) -> ConfigError {
        ConfigError::at(self.line, format!("`{}` {problem}", self.key))
    }

    /// The items of a list. One value counts as a list of one.
    pub(super) fn list(self) -> Vec<Value<'a>> {
        match self.value {
            DeValue::Array(items) => {
                items.iter().map(|item| Value::new(self.document, self.key, item)).collect()
            }
            _ => vec![self],
        }
    }

    pub(super) fn is_list(&self) -> bool {
        self.value.is_array()
    }

    pub(super) fn table(self, section: &'static Section) -> Result<Table<'a>> {
        let Section { place, keys } = section;
        let advice = || self.error(format_args!("is a section; write {} {place}", keys.join(", ")));
        Table::new(self.document, self.value.as_table().ok_or_else(advice)?, section, self.line)
    }

    pub(super) fn text(self) -> Result<&'a str> {
        self.exact_text().map(str::trim)
    }

    /// With the spaces around it.
    pub(super) fn exact_text(self) -> Result<&'a str> {
        let text = self.value.as_str().ok_or_else(|| self.error("must be one text, in quotes"))?;
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(self.error("holds bytes that are not Unicode; save the file as UTF-8"));
        }
        match text.trim() {
            "" => Err(self.error("is empty; give it a value or remove the line")),
            _ => Ok(text),
        }
    }

    pub(super) fn is_word(&self, word: &str) -> bool {
        self.value.as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case(word))
    }

    pub(super) fn boolean(self) -> Result<bool> {
        let quoted = [true, false].into_iter().find(|value| self.is_word(&value.to_string()));
        self.value.as_bool().or(quoted).ok_or_else(|| self.error("must be true or false"))
    }

    fn whole_number(&self) -> Option<u64> {
        match self.value {
            DeValue::Integer(number) => u64::from_str_radix(number.as_str(), number.radix()).ok(),
            DeValue::String(text) => text.trim().parse().ok(),
            _ => None,
        }
    }

    pub(super) fn integer(self, range: RangeInclusive<u32>) -> Result<u32> {
        let number = self.whole_number().and_then(|number| u32::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            self.error(format_args!(
                "must be a whole number from {} to {}",
                range.start(),
                range.end()
            ))
        })
    }

    pub(super) fn size(self, range: RangeInclusive<u64>) -> Result<u64> {
        let bytes = match self.whole_number() {
            Some(bytes) => bytes,
            None => {
                let text = self.text()?;
                text::parse_size(text).map_err(|advice| {
                    self.error(format_args!("cannot be {}; {advice}", quoted(text)))
                })?
            }
        };
        if !range.contains(&bytes) {
            let (min, max) = (Size(*range.start()), Size(*range.end()));
            return Err(self.error(format_args!("is {}; make it from {min} to {max}", Size(bytes))));
        }
        Ok(bytes)
    }

    /// `None` is the word "all".
    pub(super) fn age(self) -> Result<Option<Duration>> {
        if self.is_word("all") {
            return Ok(None);
        }
        let text = self
            .whole_number()
            .map_or_else(|| self.text().map(str::to_owned), |it| Ok(it.to_string()))?;
        let age = text::parse_age(&text);
        age.map(Some)
            .map_err(|advice| self.error(format_args!("cannot be {}; {advice}", quoted(&text))))
    }

    pub(super) fn keyword<K: Keyword>(self) -> Result<K> {
        let text = self.text()?;
        let word = text.to_lowercase().replace(['_', ' '], "-");
        let found = K::WORDS.iter().find(|(known, _)| *known == word);
        found.map(|(_, value)| *value).ok_or_else(|| {
            let words: Vec<_> = K::WORDS.iter().map(|(word, _)| format!("{word:?}")).collect();
            self.error(format_args!("cannot be {}; write {}", quoted(text), words.join(" or ")))
        })
    }

    pub(super) fn address(self) -> Result<Address> {
        if !self.value.is_str() {
            return Err(self.error("must be an address in quotes, as in \"HOST:PORT\""));
        }
        self.text()?.parse().map_err(|error| self.error(format_args!("is wrong: {error}")))
    }
}

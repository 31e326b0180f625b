//! What cannot be taken, by kind, with counts and a few examples.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use htring_core::text::quoted;
use htring_rdb::{Key, Unsupported};
use serde::Serialize;

use crate::cli::{output, units};

const MAX_EXAMPLES: usize = 3;
const SHOWN_NAME_BYTES: usize = 60;

/// A name that scripts can rely on, and the words for people.
#[derive(Clone, Copy)]
pub(super) struct Kind(&'static str, &'static str);

impl Kind {
    pub(super) const DATABASE: Self = Self("database", "keys in a database above 15");
    pub(super) const CLUSTER_DATABASE: Self =
        Self("database", "keys outside database 0, in cluster mode");
    pub(super) const MEMORY: Self = Self("memory", "shards that would pass max_memory");
    pub(super) const CHECKSUM: Self = Self("checksum", "a wrong checksum: the dump is damaged");

    fn of(what: &Unsupported) -> Self {
        use Unsupported::*;
        match what {
            ModuleType(_) => Self("module-type", "keys of a module's type"),
            Array => Self("array", "arrays"),
            FieldExpiry => Self("field-ttl", "hashes with per-field TTLs"),
            TooLarge => Self("too-large", "keys with a name or value that is too large"),
            KeyMetadata => Self("key-metadata", "a module's metadata on keys"),
            DeletedPending => Self("deleted-pending", "streams' pending ids of deleted entries"),
            UnownedPending => Self("unowned-pending", "streams' pending ids without a consumer"),
            ProducerIds => Self("producer-ids", "streams' ids from XADD IDMP"),
            ModuleData(_) => Self("module-data", "a module's data outside keys"),
            Library(_) => Self("functions", "libraries of functions"),
            SlotImport => Self("slot-import", "unfinished migrations of slots"),
            TrailingBytes => Self("trailing-bytes", "bytes after the dump, as in an AOF"),
        }
    }
}

#[derive(Serialize)]
struct Problem {
    kind: &'static str,
    description: &'static str,
    count: u64,
    examples: Vec<String>,
}

/// In the order in which their kinds first came.
#[derive(Default, Serialize)]
pub(super) struct Problems(Vec<Problem>);

impl Problems {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn add(&mut self, kind: Kind, example: impl FnOnce() -> Option<String>) {
        let Kind(kind, description) = kind;
        let index = self.0.iter().position(|problem| problem.kind == kind).unwrap_or_else(|| {
            self.0.push(Problem { kind, description, count: 0, examples: Vec::new() });
            self.0.len() - 1
        });
        let problem = &mut self.0[index];
        problem.count += 1;
        if problem.examples.len() < MAX_EXAMPLES {
            problem.examples.extend(example());
        }
    }

    pub(super) fn add_unsupported(&mut self, key: Option<&Key>, what: &Unsupported) {
        let of_key = |key: &Key| key_name(&key.name, key.database);
        self.add(Kind::of(what), || match what {
            Unsupported::ModuleData(name) | Unsupported::Library(name) => {
                Some(shortened(name.as_bytes()))
            }
            Unsupported::ModuleType(name) => key.map(|key| format!("{} ({name})", of_key(key))),
            // The name may be the very thing that was too large to read.
            Unsupported::TooLarge => {
                key.map(|key| format!("{} at byte {}", of_key(key), key.offset))
            }
            _ => key.map(of_key),
        });
    }

    pub(super) fn table(&self) -> String {
        let row = |Problem { description, count, examples, .. }: &Problem| {
            vec![(*description).to_owned(), units::count(*count), examples.join(", ")]
        };
        output::table(&["CANNOT TAKE", "COUNT", "FOR EXAMPLE"], self.0.iter().map(row))
    }
}

/// A key, as a message shows it.
pub(super) fn key_name(name: &[u8], database: u64) -> String {
    match database {
        0 => shortened(name),
        _ => format!("{} in database {database}", shortened(name)),
    }
}

fn shortened(name: &[u8]) -> String {
    // A character's later bytes, of which it has up to three, must not be cut from its first.
    let starts_character = |&end: &usize| name.get(end).is_none_or(|byte| byte & 0xc0 != 0x80);
    let end = (SHOWN_NAME_BYTES..SHOWN_NAME_BYTES + 4).find(starts_character);
    let shown = &name[..name.len().min(end.unwrap_or(SHOWN_NAME_BYTES))];
    quoted(OsStr::from_bytes(shown)) + if shown.len() < name.len() { "..." } else { "" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_is_cut_between_characters() {
        let name = format!("a{}", "订".repeat(30));
        assert_eq!(shortened(name.as_bytes()), format!("\"a{}\"...", "订".repeat(20)));
        assert_eq!(key_name(b"\xff\n", 3), r#""\xFF\n" in database 3"#);
    }

    #[test]
    fn every_case_is_counted_and_only_the_first_few_are_kept() {
        let mut problems = Problems::default();
        (0..1000).for_each(|shard| problems.add(Kind::MEMORY, || Some(shard.to_string())));
        assert!(problems.table().ends_with("1,000  0, 1, 2"));
    }
}

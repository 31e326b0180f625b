//! The `[[user]]` sections: who may log in, and with which rights.

use std::path::Path;

use htring_core::text::quoted;

use crate::credentials::CredentialFile;
use crate::table::{Table, Value};
use crate::{ConfigError, Keyword, Password};

/// The user of the `password_file` at the top of the file.
pub const DEFAULT_USER: &str = "default";

const MAX_NAME_BYTES: usize = 64;
/// A user's patterns are stored with each of its writes, and matched against each of its keys.
const MAX_PATTERNS: usize = 32;
const MAX_PATTERN_BYTES: usize = 128;

/// What a user may do. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Access {
    /// Read keys and the log, subscribe, and ask for the status.
    Read,
    /// Also change keys, append and publish.
    Write,
    /// Also change settings and members, flush, make backups, and see other clients.
    Admin,
}

impl Keyword for Access {
    const WORDS: &'static [(&'static str, Self)] =
        &[("read", Self::Read), ("write", Self::Write), ("admin", Self::Admin)];
}

/// What a user may do, and to which keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rights {
    /// What it may do.
    pub access: Access,
    /// The patterns that its keys and channels must match. Without any, it has them all.
    pub keys: Vec<String>,
}

impl Rights {
    /// Those of the default user.
    pub const ALL: Rights = Rights { access: Access::Admin, keys: Vec::new() };

    /// Whether nothing is forbidden.
    pub fn are_all(&self) -> bool {
        self.cover_everything(Access::Admin)
    }

    /// Whether they give `access` to data that has no name, or to all that has.
    pub fn cover_everything(&self, access: Access) -> bool {
        self.access >= access && self.keys.is_empty()
    }

    /// Whether they plainly allow all that `other` do.
    pub fn include(&self, other: &Rights) -> bool {
        let has_each = !other.keys.is_empty() && other.keys.iter().all(|it| self.keys.contains(it));
        self.access >= other.access && (self.keys.is_empty() || has_each)
    }
}

/// A user, whose passwords have been read.
#[derive(Clone, Debug)]
pub struct User {
    /// Printable ASCII, without spaces.
    pub name: String,
    /// Each of them is valid. Only the default user of an open cluster has none.
    pub passwords: Vec<Password>,
    /// What it may do.
    pub rights: Rights,
}

/// One `[[user]]`, or the default user.
#[derive(Clone, Debug)]
pub(super) struct UserConfig {
    pub(super) name: String,
    pub(super) password_files: Vec<CredentialFile>,
    pub(super) rights: Rights,
    line: usize,
}

impl UserConfig {
    pub(super) fn load(&self) -> Result<User, ConfigError> {
        let passwords = self.password_files.iter().map(Password::read).collect::<Result<_, _>>()?;
        Ok(User { name: self.name.clone(), passwords, rights: self.rights.clone() })
    }
}

/// All users, with the default one first. That has no password in a file without any, and does not
/// exist in a file that has only other users.
pub(super) fn read(
    password_file: Option<Value<'_>>,
    tables: &[Table<'_>],
    base_dir: &Path,
) -> Result<Vec<UserConfig>, ConfigError> {
    let files = |value| CredentialFile::listed(value, base_dir);
    let mut users = Vec::new();
    if password_file.is_some() || tables.is_empty() {
        let password_files = password_file.map(files).transpose()?.unwrap_or_default();
        let (name, rights) = (DEFAULT_USER.to_owned(), Rights::ALL);
        users.push(UserConfig { name, password_files, rights, line: 1 });
    }
    for table in tables {
        users.push(UserConfig {
            name: name(table.require("name", "\"app\"")?, &users)?,
            password_files: files(table.require("password_file", "\"app.pw\"")?)?,
            rights: Rights {
                access: table.require("access", "\"write\"")?.keyword()?,
                keys: table.read("keys", patterns)?.unwrap_or_default(),
            },
            line: table.line,
        });
    }
    Ok(users)
}

fn name(value: Value<'_>, earlier: &[UserConfig]) -> Result<String, ConfigError> {
    let name = value.text()?;
    let problem = if name.len() > MAX_NAME_BYTES || !name.bytes().all(|it| it.is_ascii_graphic()) {
        format!("must be up to {MAX_NAME_BYTES} ASCII letters, digits and signs, without spaces")
    } else if name == DEFAULT_USER {
        "cannot be \"default\", which is the user of the `password_file` at the top".to_owned()
    } else if let Some(twin) = earlier.iter().find(|user| user.name == name) {
        format!("{} is taken by the user on line {}", quoted(name), twin.line)
    } else {
        return Ok(name.to_owned());
    };
    Err(value.error(problem))
}

fn patterns(value: Value<'_>) -> Result<Vec<String>, ConfigError> {
    let patterns =
        value.list().into_iter().map(Value::exact_text).collect::<Result<Vec<_>, _>>()?;
    let problem = if patterns.is_empty() {
        "is empty; list a pattern such as \"app:*\", or remove the line to allow all keys"
            .to_owned()
    } else if patterns.len() > MAX_PATTERNS
        || patterns.iter().any(|it| it.len() > MAX_PATTERN_BYTES)
    {
        format!("holds up to {MAX_PATTERNS} patterns of up to {MAX_PATTERN_BYTES} bytes each")
    } else if patterns.contains(&"*") {
        return Ok(Vec::new());
    } else {
        return Ok(patterns.into_iter().map(str::to_owned).collect());
    };
    Err(value.error(problem))
}

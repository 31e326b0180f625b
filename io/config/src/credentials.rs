//! The secret between nodes, passwords, and the files that hold them. None can be printed.

use std::fmt;
use std::path::{Path, PathBuf};

use htring_core::text::quoted;
use subtle::ConstantTimeEq;

use crate::table::Value;
use crate::{ConfigError, text};

const MIN_SECRET_BYTES: usize = 32;
const MAX_SECRET_BYTES: u64 = 1 << 20;
/// An unauthenticated connection may make a node hold this much.
const MAX_PASSWORD_BYTES: usize = 512;

/// A rotation needs two at a time.
const MAX_LISTED_FILES: usize = 4;
/// Holds a system's whole bundle of CAs.
const MAX_PEM_BYTES: u64 = 4 << 20;

/// A file that the cluster file names, and that is opened only by those who need it.
#[derive(Clone, Debug)]
pub struct CredentialFile {
    key: &'static str,
    pub(super) path: PathBuf,
    line: usize,
}

impl CredentialFile {
    pub(super) fn named(value: Value<'_>, base_dir: &Path) -> Result<Self, ConfigError> {
        Ok(Self { key: value.key, path: base_dir.join(value.text()?), line: value.line })
    }

    /// One file, or during a rotation a list of them.
    pub(super) fn listed(value: Value<'_>, base_dir: &Path) -> Result<Vec<Self>, ConfigError> {
        let items = value.list();
        if !(1..=MAX_LISTED_FILES).contains(&items.len()) {
            return Err(value.error(format_args!("must name 1 to {MAX_LISTED_FILES} files")));
        }
        items.into_iter().map(|item| Self::named(item, base_dir)).collect()
    }

    /// An error that reads on from the key and the path.
    pub fn error(&self, problem: impl fmt::Display) -> ConfigError {
        ConfigError::at(self.line, format!("{self} {problem}"))
    }

    /// Whether anything is at its path.
    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    /// The text of a file of certificates or of a key, in whatever encoding it was saved.
    pub fn read_pem(&self) -> Result<String, ConfigError> {
        let bytes = text::read_bounded(&self.path, MAX_PEM_BYTES)
            .map_err(|error| self.error(format_args!("cannot be read: {error}")))?;
        Ok(text::normalize(&text::decode(&bytes)))
    }
}

impl fmt::Display for CredentialFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` {}", self.key, quoted(&self.path))
    }
}

/// The bytes from which nodes derive their keys.
#[derive(Clone)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// Takes the bytes as they are.
    pub fn new(bytes: Vec<u8>) -> Secret {
        Secret(bytes)
    }

    /// Compares in a time that does not depend on the bytes.
    pub fn is(&self, other: &Secret) -> bool {
        self.0.ct_eq(&other.0).into()
    }

    pub(super) fn read(file: &CredentialFile) -> Result<Secret, ConfigError> {
        let advice = "make it once with `head -c 32 /dev/urandom > FILE` and copy it to every node";
        let bytes = text::read_bounded(&file.path, MAX_SECRET_BYTES)
            .map_err(|error| file.error(format_args!("cannot be read: {error}; {advice}")))?;
        if bytes.len() < MIN_SECRET_BYTES {
            let held = bytes.len();
            return Err(file.error(format_args!(
                "holds {held} bytes, and needs {MIN_SECRET_BYTES}; {advice}"
            )));
        }
        Ok(Secret(bytes))
    }
}

/// The password that clients must give.
#[derive(Clone)]
pub struct Password(Vec<u8>);

impl Password {
    pub(super) fn read(file: &CredentialFile) -> Result<Password, ConfigError> {
        let mut bytes = text::read_bounded(&file.path, 8 * MAX_PASSWORD_BYTES as u64)
            .map_err(|error| file.error(format_args!("cannot be read: {error}")))?;
        // Windows editors and PowerShell add a mark, which nobody will type into a client.
        if let [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = bytes[..] {
            bytes = text::decode(&bytes).trim_start_matches('\u{feff}').into();
        }
        while let Some(b'\r' | b'\n') = bytes.last() {
            bytes.pop();
        }
        match bytes.len() {
            0 => Err(file.error("is empty; write the password into it")),
            1..=MAX_PASSWORD_BYTES => Ok(Password(bytes)),
            _ => {
                Err(file
                    .error(format_args!("is too long: the limit is {MAX_PASSWORD_BYTES} bytes")))
            }
        }
    }

    /// Compares in a time that tells nothing of the password, not even its length.
    pub fn matches(&self, given: &[u8]) -> bool {
        let padded = |bytes: &[u8]| {
            let mut padded = [0; MAX_PASSWORD_BYTES];
            padded.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
            padded
        };
        (padded(&self.0).ct_eq(&padded(given)) & self.0.len().ct_eq(&given.len())).into()
    }
}

/// Gives the bytes of a credential. `htring-io` does not offer this trait.
pub trait Reveal {
    /// They must reach no log line.
    fn reveal(&self) -> &[u8];
}

impl Reveal for Secret {
    fn reveal(&self) -> &[u8] {
        &self.0
    }
}

impl Reveal for Password {
    fn reveal(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

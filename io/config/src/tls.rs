//! The `[tls]` section.

use std::path::Path;

use crate::credentials::CredentialFile;
use crate::table::{Table, Value};
use crate::{ConfigError, Keyword};

/// Who uses TLS. A running cluster goes through all three, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum TlsMode {
    /// The ports take TLS and plain connections, and htring's own clients make plain ones.
    Allowed,
    /// The ports take both, and htring's own clients use TLS.
    Preferred,
    /// The ports take only TLS.
    Required,
}

/// Whether a client must show a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientCerts {
    /// It is not asked for one.
    Off,
    /// It may go without, but one that it shows must be good.
    Optional,
    /// It must show a good one.
    Required,
}

impl Keyword for TlsMode {
    const WORDS: &'static [(&'static str, Self)] =
        &[("allowed", Self::Allowed), ("preferred", Self::Preferred), ("required", Self::Required)];
}

impl Keyword for ClientCerts {
    const WORDS: &'static [(&'static str, Self)] =
        &[("off", Self::Off), ("optional", Self::Optional), ("required", Self::Required)];
}

/// The settings of TLS. None of its files has been opened.
#[derive(Clone, Debug)]
pub struct TlsConfig {
    /// Who uses it.
    pub mode: TlsMode,
    /// Whether a client must show a certificate.
    pub client_certs: ClientCerts,
    /// The authorities that nodes and clients trust.
    pub ca_file: CredentialFile,
    pub(super) identity: Option<[CredentialFile; 2]>,
    line: usize,
}

impl TlsConfig {
    pub(super) fn read(table: &Table<'_>, base_dir: &Path) -> Result<Self, ConfigError> {
        let file = |key, example| CredentialFile::named(table.require(key, example)?, base_dir);
        let identity = match table.get("cert_file").or(table.get("key_file")) {
            Some(_) => {
                Some([file("cert_file", "\"node.crt\"")?, file("key_file", "\"node.key\"")?])
            }
            None => None,
        };
        let mode = table.read("mode", Value::keyword)?.unwrap_or(TlsMode::Required);
        let client_certs = table.read("client_certs", |value| match value.keyword()? {
            ClientCerts::Required if mode != TlsMode::Required => Err(value.error(format_args!(
                "cannot be \"required\" while mode = \"{mode}\" lets clients in without TLS; use \
                 \"optional\" until the mode is \"required\""
            ))),
            client_certs => Ok(client_certs),
        })?;
        Ok(Self {
            mode,
            client_certs: client_certs.unwrap_or(ClientCerts::Off),
            ca_file: file("ca_file", "\"ca.crt\"")?,
            identity,
            line: table.line,
        })
    }

    /// `cert_file` and `key_file`, which a client's cluster file may lack.
    pub fn identity(&self) -> Result<&[CredentialFile; 2], ConfigError> {
        self.identity.as_ref().ok_or_else(|| {
            let message = "a certificate is needed; add `cert_file` and `key_file` under [tls]";
            ConfigError::at(self.line, message.to_owned())
        })
    }
}

//! Reads certificates and keys, and checks them as the other side of a connection will.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use htring_config::{ConfigError, CredentialFile, TlsConfig};
use htring_core::text::quoted;
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{WebPkiServerVerifier, verify_server_cert_signed_by_trust_anchor};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, Error, RootCertStore};

use super::errors::fault;
use super::provider;

type Certificate = CertificateDer<'static>;

pub(super) fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    let unfit = |_| format!("no certificate can name the host {}", quoted(host));
    ServerName::try_from(host.to_owned()).map_err(unfit)
}

/// At least one.
fn read_certificates(file: &CredentialFile) -> Result<Vec<Certificate>, ConfigError> {
    match Certificate::pem_slice_iter(file.read_pem()?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(all) if !all.is_empty() => Ok(all),
        Ok(_) => Err(file.error("holds no certificate; it must be PEM, with BEGIN CERTIFICATE")),
        // The parser's own words could quote a key that is in the same file.
        Err(_) => Err(file.error("is damaged or cut short")),
    }
}

/// Checks that `roots` vouch for a node's certificate at `time`, whatever its name.
fn verify(chain: &[Certificate], roots: &RootCertStore, time: UnixTime) -> Result<(), Error> {
    let (own, algorithms) = (&chain[0], provider().signature_verification_algorithms.all);
    let own = ParsedCertificate::try_from(own)?;
    verify_server_cert_signed_by_trust_anchor(&own, roots, &chain[1..], time, algorithms)
}

/// rustls has no getter for this, but names it when asked about a later time.
fn expiry(certificate: &Certificate) -> Option<SystemTime> {
    let end_of_time = UnixTime::since_unix_epoch(Duration::MAX);
    match verify(std::slice::from_ref(certificate), &RootCertStore::empty(), end_of_time) {
        Err(Error::InvalidCertificate(CertificateError::ExpiredContext { not_after, .. })) => {
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(not_after.as_secs()))
        }
        _ => None,
    }
}

/// A certificate with its chain and its private key.
pub(super) struct Identity<'a> {
    file: &'a CredentialFile,
    pub(super) key: Arc<CertifiedKey>,
}

impl<'a> Identity<'a> {
    pub(super) fn read(tls: &'a TlsConfig) -> Result<Self, ConfigError> {
        let [file, key_file] = tls.identity()?;
        let (chain, text) = (read_certificates(file)?, key_file.read_pem()?);
        let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| {
            key_file.error(match error {
                _ if text.contains("ENCRYPTED") => {
                    "has a passphrase; remove it with `openssl pkey`"
                }
                pem::Error::NoItemsFound => "holds no key; it must be PEM, with BEGIN PRIVATE KEY",
                _ => "is damaged or cut short",
            })
        })?;
        let key = CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            Error::InconsistentKeys(_) => {
                key_file.error(format_args!("does not match the first certificate in {file}"))
            }
            Error::InvalidCertificate(_) => file.error(fault(&error)),
            _ => key_file.error(
                "is damaged, or not a key of P-256, P-384, Ed25519, or RSA with 2048 to 4096 bits",
            ),
        })?;
        Ok(Self { file, key: Arc::new(key) })
    }
}

/// Those in `ca_file`.
pub(super) struct Authorities<'a> {
    file: &'a CredentialFile,
    certificates: Vec<Certificate>,
    roots: Arc<RootCertStore>,
}

impl<'a> Authorities<'a> {
    pub(super) fn read(file: &'a CredentialFile) -> Result<Self, ConfigError> {
        let (certificates, mut roots) = (read_certificates(file)?, RootCertStore::empty());
        for (number, certificate) in (1..).zip(&certificates) {
            let damaged = |_| file.error(format_args!("is damaged in certificate {number}"));
            roots.add(certificate.clone()).map_err(damaged)?;
        }
        Ok(Self { file, certificates, roots: Arc::new(roots) })
    }

    pub(super) fn node_verifier(&self) -> Arc<WebPkiServerVerifier> {
        let builder = WebPkiServerVerifier::builder_with_provider(self.roots.clone(), provider());
        builder.build().expect("there is an authority")
    }

    pub(super) fn client_verifier(&self, is_optional: bool) -> Arc<dyn ClientCertVerifier> {
        let builder = WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider());
        let builder = if is_optional { builder.allow_unauthenticated() } else { builder };
        builder.build().expect("there is an authority")
    }

    pub(super) fn check_node(&self, identity: &Identity, host: &str) -> Result<(), ConfigError> {
        let name =
            server_name(host).map_err(|cause| identity.file.error(format!("fails: {cause}")))?;
        let (chain, now) = (&identity.key.cert, UnixTime::now());
        let verdict =
            self.node_verifier().verify_server_cert(&chain[0], &chain[1..], &name, &[], now);
        verdict.map(drop).map_err(|error| identity.file.error(fault(&error)))
    }

    pub(super) fn check_client(&self, identity: &Identity) -> Result<(), ConfigError> {
        let (chain, now) = (&identity.key.cert, UnixTime::now());
        let verdict = self.client_verifier(false).verify_client_cert(&chain[0], &chain[1..], now);
        verdict.map(drop).map_err(|error| identity.file.error(fault(&error)))
    }

    /// Which of a chain and its authority expires first, and when. rustls goes on trusting an
    /// authority that has expired, but other clients do not.
    pub(super) fn first_expiry(
        &self,
        identity: &Identity,
    ) -> Result<(String, SystemTime), ConfigError> {
        let chain = &identity.key.cert;
        let vouches = |authority: &&Certificate| {
            let mut roots = RootCertStore::empty();
            roots.add((*authority).clone()).is_ok()
                && verify(chain, &roots, UnixTime::now()).is_ok()
        };
        let authority = self.certificates.iter().filter(vouches).filter_map(expiry).max();
        let own = chain.iter().filter_map(expiry).min();
        match own.ok_or_else(|| identity.file.error("has no readable date of expiry"))? {
            own if let Some(end) = authority.filter(|&end| end < own) => {
                Ok((format!("the authority's certificate in {}", self.file), end))
            }
            own => Ok((format!("the certificate in {}", identity.file), own)),
        }
    }
}

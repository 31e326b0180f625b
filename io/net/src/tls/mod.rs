//! TLS between clients and nodes, by rustls. A [`Stream`](crate::stream::Stream) applies it.
//!
//! No session is ever resumed. So every connection is checked against the certificates that are in
//! force, and the shards share no cache.

mod certificates;
mod errors;
#[cfg(feature = "node")]
mod handshakes;
mod session;

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use htring_config::{ClientCerts, ConfigError, NodeConfig, TlsConfig, TlsMode};
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::server::NoServerSessionStorage;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};

use certificates::{Authorities, Identity, server_name};
pub(crate) use errors::failure;
pub use errors::is_failure;
#[cfg(feature = "node")]
pub use handshakes::Handshakes;
pub(crate) use session::Session;

/// How many of a client's first bytes tell whether it speaks TLS.
pub(crate) const SNIFF_BYTES: usize = 6;

/// Whether these bytes start a ClientHello, or `None` if more must come. A native frame starts
/// with a checksum, which can be anything, but never has kind 1 as its sixth byte.
pub(crate) fn sniff(first: &[u8]) -> Option<bool> {
    match first {
        [0x16, 3, _, _, _, 1, ..] => Some(true),
        [] | [0x16] | [0x16, 3, ..] if first.len() < SNIFF_BYTES => None,
        _ => Some(false),
    }
}

/// The algorithms, which are ring's.
#[allow(deprecated, reason = "only for its lack of post-quantum key exchange")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// A node's side of TLS.
pub struct Acceptor {
    config: Arc<ServerConfig>,
    is_required: bool,
    /// The first of the node's certificates to expire, and when.
    expiry: (String, SystemTime),
    uncovered: Vec<String>,
}

impl Acceptor {
    /// Reads a node's files, and fails unless its own clients would accept the certificate.
    pub fn load(tls: &TlsConfig, node: &NodeConfig) -> Result<Self, ConfigError> {
        let (authorities, identity) = (Authorities::read(&tls.ca_file)?, Identity::read(tls)?);
        authorities.check_node(&identity, node.client().host())?;
        let builder = ServerConfig::builder_with_provider(provider());
        let builder = builder.with_safe_default_protocol_versions().expect("ring has them");
        let builder = match tls.client_certs {
            ClientCerts::Off => builder.with_no_client_auth(),
            asked => {
                // Nodes are each other's clients.
                authorities.check_client(&identity)?;
                let is_optional = asked == ClientCerts::Optional;
                builder.with_client_cert_verifier(authorities.client_verifier(is_optional))
            }
        };
        let mut config =
            builder.with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.key.clone())));
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;

        let others = node.redis().into_iter().chain(node.http());
        let named = others.filter(|it| !matches!(it.host(), "0.0.0.0" | "::"));
        let uncovered = named.filter_map(|it| authorities.check_node(&identity, it.host()).err());
        Ok(Self {
            config: Arc::new(config),
            is_required: tls.mode == TlsMode::Required,
            expiry: authorities.first_expiry(&identity)?,
            uncovered: uncovered.map(|error| error.to_string()).collect(),
        })
    }

    /// Whether plain connections are refused.
    pub fn is_required(&self) -> bool {
        self.is_required
    }

    /// When the first certificate of the node's chain, its authority's included, expires.
    pub fn expires_at(&self) -> SystemTime {
        self.expiry.1
    }

    /// A warning, if that time is near or past.
    pub fn expiry_warning(&self) -> Option<String> {
        errors::expiry_warning(&self.expiry.0, self.expiry.1, SystemTime::now())
    }

    /// A warning for each of the `redis` and `http` hosts that the certificate does not name.
    pub fn name_warnings(&self) -> &[String] {
        &self.uncovered
    }

    pub(crate) fn accept(&self) -> io::Result<Box<Session>> {
        Ok(Session::new(ServerConnection::new(self.config.clone()).map_err(failure)?.into()))
    }
}

/// A client's side of TLS.
pub struct Connector(Arc<ClientConfig>);

impl Connector {
    /// Reads a client's files. `None` if its connections are to be plain.
    pub fn load(tls: &TlsConfig) -> Result<Option<Self>, ConfigError> {
        if tls.mode < TlsMode::Preferred {
            return Ok(None);
        }
        let builder = ClientConfig::builder_with_provider(provider());
        let builder = builder.with_safe_default_protocol_versions().expect("ring has them");
        let builder =
            builder.with_webpki_verifier(Authorities::read(&tls.ca_file)?.node_verifier());
        let shows_one = match tls.client_certs {
            ClientCerts::Off => false,
            ClientCerts::Optional => tls.identity().is_ok_and(|[chain, _]| chain.exists()),
            _ => true,
        };
        let mut config = match shows_one.then(|| Identity::read(tls)).transpose()? {
            Some(it) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(it.key))),
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        Ok(Some(Self(Arc::new(config))))
    }

    pub(crate) fn connect(&self, host: &str) -> io::Result<Box<Session>> {
        let name = server_name(host).map_err(failure)?;
        Ok(Session::new(ClientConnection::new(self.0.clone(), name).map_err(failure)?.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_client_hello_is_taken_for_tls_and_others_never_wait() {
        let hello = [0x16, 3, 1, 2, 0, 1];
        assert!((0..SNIFF_BYTES).all(|end| sniff(&hello[..end]).is_none()));
        assert_eq!(sniff(&hello), Some(true));
        let native_with_an_unlucky_checksum = [0x16, 3, 1, 2, 1, 64];
        for other in [&b"*"[..], b"GET / ", &[0x16, 4], &native_with_an_unlucky_checksum] {
            assert_eq!(sniff(other), Some(false));
        }
    }
}

//! A certificate authority for one test.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

/// In days from now.
const USUAL_LIFE: Range<i64> = -1..365;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// Both as PEM.
pub struct Certified {
    pub certificate: String,
    pub key: String,
}

fn params(name: &str, hosts: &[String], days: Range<i64>) -> CertificateParams {
    let mut params = CertificateParams::new(hosts).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    let now_s = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let since_epoch = |days: i64| Duration::from_secs(now_s.strict_add_signed(days * 24 * 3600));
    [params.not_before, params.not_after] =
        [days.start, days.end].map(|days| rcgen::date_time_ymd(1970, 1, 1) + since_epoch(days));
    params
}

impl Default for Authority {
    fn default() -> Self {
        Self::lasting(-1..3650)
    }
}

impl Authority {
    pub fn lasting(days: Range<i64>) -> Self {
        let mut params = params(&format!("authority {}", fastrand::u64(..)), &[], days);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn own(&self) -> Certified {
        Certified { certificate: self.0.pem(), key: self.0.key().serialize_pem() }
    }

    pub fn issue(&self, hosts: &[String]) -> Certified {
        self.issue_lasting(hosts, USUAL_LIFE)
    }

    pub fn issue_lasting(&self, hosts: &[String], days: Range<i64>) -> Certified {
        let (mut params, key) = (params("node", hosts, days), KeyPair::generate().unwrap());
        params.use_authority_key_identifier_extension = true;
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let certificate = params.signed_by(&key, &self.0).unwrap().pem();
        Certified { certificate, key: key.serialize_pem() }
    }

    /// The settings of a client that trusts this authority alone.
    pub fn client(&self, shows: Option<&Certified>) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(htring_net::tls::provider());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let builder = builder.with_root_certificates(roots);
        Arc::new(match shows {
            None => builder.with_no_client_auth(),
            Some(Certified { certificate, key }) => {
                let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
                let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
                builder.with_client_auth_cert(chain, key).unwrap()
            }
        })
    }
}

//! A private certificate authority, and the nodes' certificates. The keys are ECDSA P-256.

use anyhow::Result;
use jiff::ToSpan;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};

const AUTHORITY_DAYS: i32 = 3650;
/// Some systems refuse a server's certificate that is valid for over 825 days.
const NODE_DAYS: i32 = 820;

pub(super) struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub(super) fn new() -> Result<Self> {
        // A client that trusts two clusters tells their authorities apart by name.
        let name = format!("htring CA {:08x}", fastrand::u32(..));
        let mut params = params(&name, Vec::new(), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(Self(CertifiedIssuer::self_signed(params, KeyPair::generate()?)?))
    }

    pub(super) fn certificate(&self) -> String {
        self.0.pem()
    }

    pub(super) fn key(&self) -> String {
        self.0.key().serialize_pem()
    }

    /// A node's certificate and its key. A node is also a client of the others.
    pub(super) fn issue(&self, id: u32, host: &str) -> Result<(String, String)> {
        let mut params = params(&format!("htring node {id}"), vec![host.to_owned()], NODE_DAYS)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        Ok((params.signed_by(&key, &self.0)?.pem(), key.serialize_pem()))
    }
}

/// Valid from yesterday on, for hosts whose clocks are behind this one's.
fn params(name: &str, hosts: Vec<String>, days: i32) -> Result<CertificateParams> {
    let today = jiff::Timestamp::now().to_zoned(jiff::tz::TimeZone::UTC).date();
    let midnight = |days: i32| {
        let date = today.saturating_add(days.days());
        rcgen::date_time_ymd(date.year().into(), date.month() as u8, date.day() as u8)
    };
    let mut params = CertificateParams::new(hosts)?;
    (params.not_before, params.not_after) = (midnight(-1), midnight(days));
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

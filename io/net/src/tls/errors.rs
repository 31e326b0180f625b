//! What is wrong with a certificate or a handshake, in words that say what to do.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use htring_core::text::escaped;
use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, Error};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// A node warns this long before a certificate expires.
const NOTICE: Duration = DAY.saturating_mul(30);

pub(crate) fn failure(cause: impl Display) -> io::Error {
    io::Error::new(ErrorKind::ConnectionAborted, cause.to_string())
}

/// Whether TLS ended a connection, and not the network or a client that went away.
pub fn is_failure(error: &io::Error) -> bool {
    error.kind() == ErrorKind::ConnectionAborted && error.get_ref().is_some()
}

fn span(time: Duration) -> String {
    match time.as_secs() / 3600 {
        ..2 => "less than 2 hours".to_owned(),
        hours @ ..48 => format!("{hours} hours"),
        hours => format!("{} days", (hours + 12) / 24),
    }
}

fn between(earlier: &UnixTime, later: &UnixTime) -> String {
    span(Duration::from_secs(later.as_secs().saturating_sub(earlier.as_secs())))
}

pub(super) fn expiry_warning(what: &str, end: SystemTime, now: SystemTime) -> Option<String> {
    let when = match end.duration_since(now) {
        Ok(left) if left > NOTICE => return None,
        Ok(left) => format!("expires in {}", span(left)),
        Err(past) => format!("expired {} ago", span(past.duration())),
    };
    Some(format!("{what} {when}; replace it and send the node SIGHUP"))
}

/// Reads on from "the certificate".
pub(super) fn fault(error: &Error) -> String {
    use CertificateError::*;
    match error {
        Error::InvalidCertificate(error) => match error {
            ExpiredContext { time, not_after } => {
                format!("expired {} ago; renew it", between(not_after, time))
            }
            NotValidYetContext { time, not_before } => {
                format!("is not valid for another {}; check the clocks", between(time, not_before))
            }
            NotValidForNameContext { expected, presented } => {
                let bare = |name: &String| {
                    let name = name.split_once('(').map_or(&**name, |(_, inner)| inner);
                    escaped(name.trim_matches(['"', ')']))
                };
                let names: Vec<_> = presented.iter().take(8).map(bare).collect();
                let names = if names.is_empty() { "no host".into() } else { names.join(", ") };
                format!("is for {names}, not for {}; add that to its subjectAltName", expected.to_str())
            }
            UnknownIssuer | BadSignature => "was not issued by an authority in `ca_file`".to_owned(),
            InvalidPurpose | InvalidPurposeContext { .. } => {
                "is not meant for this use; give it the extended key usages serverAuth and clientAuth"
                    .to_owned()
            }
            BadEncoding => "is damaged".to_owned(),
            // The library that finds these two has no stable names for them.
            Other(other) if format!("{other:?}").contains("CaUsedAsEndEntity") => {
                "is an authority's own; have that authority issue one for the host".to_owned()
            }
            Other(other) if format!("{other:?}").contains("UnsupportedCertVersion") => {
                "is of X.509 version 1; issue it again with a subjectAltName".to_owned()
            }
            other => format!("is not accepted: {}", escaped(other.to_string())),
        },
        other => format!("is not accepted: {other}"),
    }
}

/// "It" is the other side.
pub(super) fn explain(error: &Error) -> io::Error {
    use AlertDescription::*;
    failure(match error {
        Error::InvalidCertificate(_) => format!("its certificate {}", fault(error)),
        Error::NoCertificatesPresented => "it has no certificate, and one is required".to_owned(),
        Error::InvalidMessage(_) => "it does not speak TLS; check [tls] on both sides".to_owned(),
        Error::AlertReceived(CertificateRequired) => {
            "it requires a certificate; set `client_certs`, `cert_file` and `key_file` under [tls]"
                .to_owned()
        }
        Error::AlertReceived(CertificateExpired) => {
            "it finds this side's certificate expired, or not valid yet".to_owned()
        }
        Error::AlertReceived(UnknownCA | DecryptError) => {
            "it does not trust the authority of this side's certificate".to_owned()
        }
        Error::AlertReceived(BadCertificate | CertificateUnknown | UnsupportedCertificate) => {
            "it refuses this side's certificate, which may be for another host or use".to_owned()
        }
        other => format!("TLS failed: {other}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_starts_30_days_before_the_end_and_goes_on_after_it() {
        let end = SystemTime::UNIX_EPOCH + 100 * DAY;
        let warning = |now| expiry_warning("it", end, now);
        assert_eq!(warning(end - 31 * DAY), None);
        for (now, words) in [
            (end - 30 * DAY, "it expires in 30 days;"),
            (end - DAY, "it expires in 24 hours;"),
            (end + 3 * DAY, "it expired 3 days ago;"),
        ] {
            assert!(warning(now).unwrap().starts_with(words), "{words}");
        }
    }
}

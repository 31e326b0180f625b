#![doc = include_str!("../README.md")]

mod directory;
mod lan;
mod machine;
mod mount;
mod owner;
mod probe;

use std::fmt::Display;
use std::time::SystemTime;

use htring_config::ConfigExt;

pub use directory::check_directory;
pub use lan::{check_network, is_here};
pub use machine::{check_cpus, check_machine, check_open_files, choose_cpus};
pub use owner::check_owned_by_root;
pub use probe::probe_multicast;

use htring_config::{Config, NodeConfig};
use htring_core::text::quoted;
use htring_net::tls::Acceptor;

/// How a check came out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Nothing needs doing.
    Ok,
    /// A node runs, but is slower or less safe than it could be.
    Warning,
    /// A node does not start, or cannot do what its cluster file asks.
    Failed,
}

/// The result of one check.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize)]
pub struct Finding {
    /// What was checked.
    pub check: String,
    /// How it came out.
    pub verdict: Verdict,
    /// One sentence, which ends with the remedy if one is needed.
    pub detail: String,
}

impl Finding {
    /// Whether it is about losing data, and not about speed or access.
    pub fn risks_data(&self) -> bool {
        self.check == directory::DIRECT_IO
    }
}

impl Verdict {
    fn on(self, check: impl Display, detail: impl Display) -> Finding {
        Finding { check: check.to_string(), verdict: self, detail: detail.to_string() }
    }
}

/// Whether node `id` may listen where it is told to, and can read its secret and password.
pub fn check_credentials(config: &Config, id: u32) -> Finding {
    use std::os::unix::fs::PermissionsExt;

    const CHECK: &str = "credentials";
    let read = config.check_exposure(id).and_then(|()| config.user_of_nodes());
    let read = read.and_then(|_| Ok((config.secrets()?, config.users()?)));
    let is_public = |path: &&std::path::Path| {
        let modes =
            path.ancestors().map(|part| part.metadata().map_or(0, |it| it.permissions().mode()));
        modes.enumerate().all(|(depth, mode)| mode & if depth == 0 { 0o004 } else { 0o001 } != 0)
    };
    match (read, config.credential_paths().find(is_public)) {
        (Err(error), _) => Verdict::Failed.on(CHECK, error),
        (Ok(_), Some(path)) => Verdict::Warning.on(
            CHECK,
            format_args!(
                "every user of this host can read {}; run `chmod o-r` on it",
                quoted(path)
            ),
        ),
        (Ok((secrets, users)), None) if !secrets.is_empty() && !users[0].passwords.is_empty() => {
            Verdict::Ok.on(CHECK, "the secret and the password are readable")
        }
        (Ok(_), None) if config.insecure() => Verdict::Warning.on(
            CHECK,
            "with `insecure = true`, whoever reaches this node can read and write the log; set \
             `secret_file` and `password_file`",
        ),
        (Ok(_), None) => Verdict::Ok.on(CHECK, "the node listens on loopback only"),
    }
}

/// Whether clients will accept the node's certificate, now and for a while. Nothing without TLS.
pub fn check_certificate(config: &Config, node: &NodeConfig) -> Vec<Finding> {
    const CHECK: &str = "certificate";
    let tls = match config.tls().map(|tls| Acceptor::load(tls, node)) {
        None => return Vec::new(),
        Some(Err(error)) => return vec![Verdict::Failed.on(CHECK, config.locate(error))],
        Some(Ok(tls)) => tls,
    };
    let warnings = tls.expiry_warning().into_iter().chain(tls.name_warnings().iter().cloned());
    let mut findings: Vec<_> = warnings.map(|it| Verdict::Warning.on(CHECK, it)).collect();
    if findings.is_empty() {
        let left = tls.expires_at().duration_since(SystemTime::now()).unwrap_or_default();
        let days = left.as_secs() / (24 * 3600);
        findings.push(Verdict::Ok.on(CHECK, format_args!("it is good for {days} more days")));
    }
    findings
}

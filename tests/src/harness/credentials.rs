//! A cluster's secret, passwords and certificates, and their reloading.

use std::collections::BTreeSet;
use std::fs;

use rustix::process::Signal;

use super::{Builder, Certified, Cluster};

const RELOADED: &str = "reloaded the secrets";
const NOT_RELOADED: &str = "the reload has failed";

impl Cluster {
    /// Replaces a file beside the cluster file in one step. It is private, as a node warns of a
    /// secret that others can read.
    pub fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let private = tempfile::NamedTempFile::new_in(self.dir()).unwrap();
        fs::write(&private, bytes).unwrap();
        private.persist(self.dir().join(name)).unwrap();
    }

    /// Those at which clients reach the nodes.
    pub fn hosts(&self) -> Vec<String> {
        let hosts = self.config().nodes().iter().map(|node| node.client().host().to_owned());
        hosts.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Replaces the certificate that all nodes share.
    pub fn install(&self, certified: &Certified) {
        self.put("node.crt", &certified.certificate);
        self.put("node.key", &certified.key);
    }

    pub(super) fn make_credentials(&self) {
        self.put("cluster.key", (0..32).map(|_| fastrand::u8(..)).collect::<Vec<_>>());
        self.put("clients.pw", Builder::PASSWORD);
        self.put("ca.crt", self.authority().own().certificate);
        self.install(&self.authority().issue(&self.hosts()));
    }

    /// Sends SIGHUP, and gives the line in which the node says what came of it.
    #[track_caller]
    pub fn try_reload(&self, id: u32) -> Result<(), String> {
        let outcomes = || -> Vec<String> {
            let log = self.log(id);
            let lines = log.lines().filter(|it| it.contains(RELOADED) || it.contains(NOT_RELOADED));
            lines.map(str::to_owned).collect()
        };
        let earlier = outcomes().len();
        self.process(id).signal(Signal::HUP);
        let line = self.wait_for("the end of a reload", || outcomes().into_iter().nth(earlier));
        if line.contains(RELOADED) { Ok(()) } else { Err(line) }
    }

    /// Reloads the nodes one by one, and calls `between` after each.
    #[track_caller]
    pub fn reload_each(&self, mut between: impl FnMut()) {
        for id in self.awake() {
            self.try_reload(id).unwrap();
            between();
        }
    }
}

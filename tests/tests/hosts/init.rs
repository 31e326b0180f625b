//! `htring init`, and the commands that it prints.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use htring_io::{Config, Transport};
use htring_tests::harness::{
    Cluster, Ended, Process, htring, htring_path, isolated, scratch, wait_for,
};

use crate::under;

fn init(dir: &Path, args: &[&str]) -> Ended {
    let mut command = htring([&["init"], args].concat());
    command.current_dir(dir);
    Process::run(command, b"")
}

fn mode(path: impl AsRef<Path>) -> u32 {
    path.as_ref().metadata().unwrap().permissions().mode() & 0o777
}

/// The names in a directory, by their modes.
fn modes(dir: &Path) -> BTreeMap<u32, String> {
    let names = fs::read_dir(dir).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut found = BTreeMap::<_, Vec<_>>::new();
    for name in names.collect::<BTreeSet<_>>() {
        found.entry(mode(dir.join(&name))).or_default().push(name);
    }
    found.into_iter().map(|(mode, names)| (mode, names.join(" "))).collect()
}

#[track_caller]
fn assert_modes<const N: usize>(dir: &Path, expected: [(u32, &str); N]) {
    assert_eq!(modes(dir), expected.map(|(mode, names)| (mode, names.to_owned())).into());
}

#[test]
fn each_folder_has_only_its_own_secrets_and_none_is_ever_overwritten() {
    let dir = scratch();
    let args = ["A.example", "[fd00::2]", "--name", "a \"b\"", "--shards", "2"];
    let mut lax = under("sh -c", &Command::new("umask 0; exec \"$0\" init \"$@\""));
    lax.arg(htring_path()).args(args).current_dir(&dir);
    let ended = Process::run(lax, b"");
    assert!(ended.stderr.contains("three hosts"));
    let printed = ended.text();
    assert!(printed.contains("7100-7101") && printed.contains("htring-node-2 '[fd00::2]:'\n"));

    let out = dir.path().join("htring-setup");
    assert_modes(dir.path(), [(0o700, "htring-setup")]);
    assert_modes(&out, [(0o700, "ca clients htring-node-1 htring-node-2")]);
    assert_modes(&out.join("ca"), [(0o600, "ca.key"), (0o644, "ca.crt")]);
    assert_modes(
        &out.join("clients"),
        [(0o600, "admin.pw app.pw"), (0o644, "ca.crt cluster.toml")],
    );
    let private = (0o600, "admin.pw app.pw cluster.key node.key");
    let public = (0o644, "ca.crt cluster.toml htring.service node.crt node.env");
    assert_modes(&out.join("htring-node-2"), [private, public, (0o755, "htring install.sh")]);
    let config = Config::load(out.join("clients/cluster.toml")).unwrap();
    assert_eq!((config.name(), config.shards()), ("a \"b\"", 2));

    let secrets = |out: &Path| {
        let names = ["admin.pw", "app.pw", "cluster.key", "node.key", "../htring-node-2/node.key"];
        names.map(|name| fs::read_to_string(out.join("htring-node-1").join(name)).unwrap())
    };
    let before = secrets(&out);
    assert!(before.iter().all(|secret| !printed.contains(secret.trim())));
    init(dir.path(), &args).assert_fails(2, &["never overwrites"]);
    assert_eq!(secrets(&out), before);
    init(dir.path(), &["10.0.0.1", "10.0.0.2", "--multicast", "--out", "other"]).text();
    let other = dir.path().join("other");
    assert_eq!(BTreeSet::from_iter([before, secrets(&other)].concat()).len(), 10);
    let config = Config::load(other.join("clients/cluster.toml")).unwrap();
    assert_eq!(config.transport(), Transport::Multicast);
}

#[test]
fn arguments_that_make_no_cluster_are_named_and_nothing_is_written() {
    let dir = scratch();
    for (args, words) in [
        (&["a:7100"][..], "without a user or a port"),
        (&["root@a"], "without a user or a port"),
        (&["a,b,c"], "spaces between"),
        (&["a;b"], "one IP address or host name"),
        (&["--", "-oa"], "one IP address or host name"),
        (&["a", "b", "A"], "a:7100"),
        (&["0.0.0.0"], "0.0.0.0"),
        (&["a", "--name", "two\nlines"], "one line"),
        (&["a", "--multicast=10.0.0.1:7400"], "multicast"),
        (&["a", "--out", "no/parent"], "cannot make"),
        (&["a", "--out", "two\nlines"], "cannot stand in a command"),
    ] {
        init(dir.path(), args).assert_fails(2, &[words]);
    }
    assert_modes(dir.path(), []);
}

/// Test hosts, each with its own `/etc`, `/var/lib` and `/usr/local/bin`, behind `stand-in.sh`.
struct Hosts {
    dir: PathBuf,
    addresses: Vec<String>,
}

impl Hosts {
    fn new(network: &Cluster) -> Self {
        let dir = network.dir().join("hosts");
        let (programs, stand_in) = (dir.join("programs"), dir.join("stand-in.sh"));
        fs::create_dir_all(&programs).unwrap();
        fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hosts/stand-in.sh"), &stand_in)
            .unwrap();
        for name in ["scp", "ssh", "sudo", "useradd", "runuser", "systemctl"] {
            symlink(&stand_in, programs.join(name)).unwrap();
        }
        symlink(htring_path(), programs.join("htring")).unwrap();
        let prepare = |id| {
            let address = network.config().node(id).unwrap().client().host().to_owned();
            let host = dir.join(&address);
            for part in ["home", "bin", "lib", "etc/systemd/system"] {
                fs::create_dir_all(host.join(part)).unwrap();
            }
            fs::write(host.join("etc/passwd"), "root:x:0:0::/:/bin/sh\n").unwrap();
            fs::write(host.join("etc/group"), "root:x:0:\n").unwrap();
            let entrance = network.program_on(id, "").get_args().next().unwrap().to_owned();
            fs::write(host.join("net"), entrance.as_encoded_bytes()).unwrap();
            address
        };
        Self { addresses: network.ids().into_iter().map(prepare).collect(), dir }
    }

    fn shell(&self, script: &str) -> Process {
        let path = format!("{}/programs:{}", self.dir.display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).env("PATH", path).env("HOSTS", &self.dir);
        Process::start(shell)
    }

    /// Does what systemd would: waits until the service is enabled, and runs what its unit says.
    fn start_service(&self, address: &str, installer: &Process) -> Process {
        let systemd = self.dir.join(address).join("etc/systemd");
        wait_for("the service to be enabled", || {
            assert_eq!(
                installer.exit_status(),
                None,
                "{}{}",
                installer.stdout(),
                installer.stderr()
            );
            let calls = fs::read_to_string(systemd.join("calls")).ok();
            calls.filter(|calls| calls.ends_with("enable --now htring\n"))
        });
        let unit = fs::read_to_string(systemd.join("system/htring.service")).unwrap();
        let [variables, start] = ["EnvironmentFile=", "ExecStart="]
            .map(|key| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap());
        let parent = std::process::id();
        self.shell(&format!(
            "exec ssh -t {address} 'set -a; . {variables}; exec {start} --die-with {parent}'"
        ))
    }
}

#[test]
#[ignore = "needs iproute2, nftables, curl and redis-cli"]
fn the_printed_commands_bring_up_a_secured_cluster_on_three_hosts() {
    isolated(|| {
        let network = Cluster::builder().replicas(3).lans(1).prepare();
        let hosts = Hosts::new(&network);
        let addresses: Vec<_> = hosts.addresses.iter().map(String::as_str).collect();
        let home = network.dir().join("ann's $home");
        fs::create_dir(&home).unwrap();
        let printed = init(&home, &addresses).text();

        let installer = hosts.shell(&printed);
        let mut nodes: Vec<_> =
            addresses.iter().map(|it| hosts.start_service(it, &installer)).collect();
        let said = installer.wait().text();
        for words in ["node 3 runs", "appended 1 record", "3 of 3 nodes up", "\nOK\n"] {
            assert!(said.contains(words), "{said}");
        }
        let first = hosts.dir.join(addresses[0]);
        assert_modes(&first.join("home"), []);
        let all = "admin.pw app.pw ca.crt cluster.key cluster.toml node.crt node.env node.key";
        assert_modes(&first.join("etc/htring"), [(0o640, all)]);
        assert_eq!(["etc/htring", "lib/htring"].map(|dir| mode(first.join(dir))), [0o750, 0o700]);

        // The first host is lost. The second keeps the data, and from all who may not see it.
        drop(nodes.remove(0));
        let setup = printed.lines().find(|line| line.starts_with("export ")).unwrap();
        let client = |script: &str| {
            let (second, folder) = (addresses[1], "cd \"$(dirname \"$HTRING_CONFIG\")\"");
            hosts.shell(&format!("{setup}; {folder}; host={second}; {script}")).wait()
        };
        assert_eq!(client("htring tail --timeout 60s").text(), "hello\n");
        assert!(
            client("curl -sS --noproxy '*' --cacert ca.crt https://$host:9100/")
                .text()
                .contains("<title>")
        );
        assert!(
            client("redis-cli -h $host --tls --cacert ca.crt get greeting")
                .text()
                .contains("NOAUTH")
        );
        assert!(
            !client("redis-cli -h $host --pass $(cat admin.pw) get greeting")
                .stdout
                .starts_with(b"hello")
        );
        let as_app = "export HTRING_USER=app; seq 2 | htring append --stream s --timeout 60s >&2";
        assert_eq!(client(&format!("{as_app}; htring tail --stream s --group g")).text(), "1\n2\n");
        assert!(client("htring leader 2 --user app").stderr.contains("NOPERM"));

        // Another cluster's folder changes nothing on a host that has one.
        let other = init(&home, &[addresses[0], "--out", "other"]).text();
        let secret = || fs::read(first.join("etc/htring/cluster.key")).unwrap();
        let before = secret();
        hosts.shell(&other).wait().assert_fails(1, &["exists and differs"]);
        assert_eq!(secret(), before);
    });
}

//! The new cluster in words: its file, and the commands that set it up.

use super::Args;

const PEER_PORT: u32 = 7100;
const CLIENT_PORT: u32 = 7200;
const REDIS_PORT: u32 = 6379;
const HTTP_PORT: u32 = 9100;

pub(super) fn folder_of(id: u32) -> String {
    format!("htring-node-{id}")
}

pub(super) fn cluster_file(args: &Args) -> String {
    // A string of JSON is one of TOML too.
    let (name, shards) = (serde_json::Value::from(&*args.name), args.shards);
    let mut text = format!(
        r#"# The same for every node and client. Each needs only some of the files that it names.
name = {name}
shards = {shards}
secret_file = "cluster.key"
# The user "default", who may do everything.
password_file = "admin.pw"

[tls]
ca_file = "ca.crt"
cert_file = "node.crt"
key_file = "node.key"

[[user]]
name = "app"
password_file = "app.pw"
access = "write"
"#
    );
    text.extend(args.multicast.map(|group| format!("\n[[lan]]\ngroup = \"{group}\"\n")));
    for (id, host) in (1..).zip(&args.hosts) {
        text += &format!("\n[[node]]\nid = {id}\n");
        for (key, port) in [
            ("peer", PEER_PORT),
            ("client", CLIENT_PORT),
            ("redis", REDIS_PORT),
            ("http", HTTP_PORT),
        ] {
            text += &format!("{key} = \"{}:{port}\"\n", host.bracketed());
        }
    }
    text
}

/// A script for any shell. `out` is the absolute path of the setup.
pub(super) fn remaining_commands(args: &Args, out: &str) -> String {
    let path = |name: &str| word(&format!("{}/{name}", out.trim_end_matches('/')));
    let ports = |first| match args.shards {
        1 => format!("{first}"),
        shards => format!("{first}-{}", first + shards - 1),
    };
    let (peer, client) = (ports(PEER_PORT), ports(CLIENT_PORT));
    let udp = args.multicast.map_or(String::new(), |it| format!(", UDP {} and IGMP", it.port()));
    let mut text = format!(
        "# Wrote a folder for each host, one for clients, and the key of their CA. Keep them private.\n\
         #\n\
         # 1. Open TCP {peer}{udp} between the hosts, and TCP {client}, {REDIS_PORT} and {HTTP_PORT} to them and the clients.\n\
         #\n\
         # 2. Install and start the nodes:\n"
    );
    for (id, host) in (1..).zip(&args.hosts) {
        let (folder, target) = (folder_of(id), word(&format!("{}:", host.bracketed())));
        text += &format!("scp -rp {} {target}\n", path(&folder));
        text += &format!("ssh -t {} 'sudo sh {folder}/install.sh && rm -r {folder}'\n", host.0);
    }
    let first = &args.hosts[0];
    text + &format!(
        "#\n\
         # 3. Try the cluster. Its live page is at https://{}:{HTTP_PORT}/\n\
         export HTRING_CONFIG={}\n\
         echo hello | htring append --timeout 30s\n\
         htring status\n\
         REDISCLI_AUTH=$(cat {}) redis-cli -h {} --user app --tls --cacert {} set greeting hello",
        first.bracketed(),
        path("clients/cluster.toml"),
        path("clients/app.pw"),
        first.0,
        path("clients/ca.crt"),
    )
}

/// `text` as one word of a shell.
fn word(text: &str) -> String {
    match text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:".contains(c)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

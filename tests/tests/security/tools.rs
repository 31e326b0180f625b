//! Other people's clients, over TLS.

use std::process::Command;

use htring_tests::harness::{Builder, Cluster, Process};

use crate::{http_address, redis_address};

fn with_tls() -> Builder {
    Cluster::builder().services().user("app", "write", &["app:*"]).tls()
}

/// Runs a command, whose words are separated by spaces, beside the cluster file.
fn run(cluster: &Cluster, line: &str, input: &[u8]) -> String {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(cluster.dir());
    Process::run(command, input).text()
}

#[test]
#[ignore = "needs redis-tools, curl and openssl"]
fn redis_cli_and_curl_work_with_certificates_that_openssl_made() {
    let mut cluster = with_tls().replicas(1).set("tls", "client_certs", "required").prepare();
    let request = "openssl req -x509 -newkey rsa:2048 -nodes -days 90";
    run(&cluster, &format!("{request} -subj /CN=ca -keyout ca.key -out ca.crt"), b"");
    let (host, port) = (cluster.hosts().remove(0), redis_address(&cluster, 1).port());
    let extensions = format!("-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:{host}");
    let files = "-CA ca.crt -CAkey ca.key -keyout node.key -out node.crt";
    run(&cluster, &format!("{request} -subj /CN=node {extensions} {files}"), b"");
    cluster.start(1);
    cluster.wait_until_serving();

    let (files, password) =
        ("--cacert ca.crt --cert node.crt --key node.key", Builder::password_of("app"));
    let cli = format!("redis-cli --no-auth-warning {files}");
    let by_flags = format!("{cli} --tls -h {host} -p {port} --user app --pass {password}");
    assert_eq!(run(&cluster, &by_flags, b"set app:k v\nacl whoami\n"), "OK\napp\n");
    let by_address = format!("{cli} -u rediss://app:{password}@{host}:{port} get app:k");
    assert_eq!(run(&cluster, &by_address, b""), "v\n");
    for version in ["--tlsv1.3", "--tls-max 1.2"] {
        let curl = format!(
            "curl -fsS --noproxy * {version} {files} https://{}",
            http_address(&cluster, 1)
        );
        assert!(run(&cluster, &format!("{curl}/metrics"), b"").ends_with("# EOF\n"));
    }
}

fn python(cluster: &Cluster, mode: &str) {
    let (address, password) = (redis_address(cluster, 1), Builder::password_of("app"));
    let line = format!("python3 - {mode} {} {} {password}", address.ip(), address.port());
    assert_eq!(run(cluster, &line, include_bytes!("redis_py.py")), "passed\n");
}

#[test]
#[ignore = "needs redis-py 8"]
fn redis_py_works_by_address_and_through_sentinel() {
    python(&with_tls().replicas(3).start(), "sentinel");
}

#[test]
#[ignore = "needs redis-py 8"]
fn redis_py_works_as_a_cluster_client() {
    python(&with_tls().replicas(3).shards(2).set("redis", "mode", "cluster").start(), "cluster");
}

//! What is said of a certificate that is bad, or near its end.

use std::time::SystemTime;

use htring_tests::harness::{Authority, Certified, Cluster};

use crate::{encrypted, metric};

#[test]
fn a_bad_certificate_is_named_at_a_start_by_the_doctor_and_at_a_reload_that_changes_nothing() {
    let mut cluster = Cluster::builder().replicas(1).services().secure().tls().start();
    let (authority, hosts) = (cluster.authority(), cluster.hosts());
    let good = || authority.issue(&hosts);
    let cut = |text: String| text[..text.len() / 2].to_owned();
    let locked = good().key.replace("PRIVATE", "ENCRYPTED PRIVATE");
    let cases = [
        (authority.issue_lasting(&hosts, -9..-3), "node.crt\" expired 3 days ago"),
        (authority.issue_lasting(&hosts, 5..9), "node.crt\" is not valid for another 5 days"),
        (authority.issue(&["elsewhere.example".into()]), "is for elsewhere.example, not for 127."),
        (Authority::default().issue(&hosts), "was not issued by an authority in `ca_file`"),
        (authority.own(), "is an authority's own"),
        (
            Certified { key: good().key, ..good() },
            "node.key\" does not match the first certificate",
        ),
        (Certified { key: good().certificate, ..good() }, "node.key\" holds no key"),
        (Certified { key: locked, ..good() }, "node.key\" has a passphrase"),
        (Certified { certificate: good().key, ..good() }, "node.crt\" holds no certificate"),
        (Certified { certificate: cut(good().certificate), ..good() }, "node.crt\" is damaged"),
    ];
    let check = |cause: &str| {
        let error = cluster.try_reload(1).unwrap_err();
        assert!(error.contains(cause) && error.contains("cluster.toml, line"), "{error}");
        encrypted(&cluster, 1);
    };
    for (certified, cause) in &cases {
        cluster.install(certified);
        check(cause);
    }
    std::fs::remove_file(cluster.dir().join("node.crt")).unwrap();
    check("node.crt\" cannot be read: No such file");
    assert_eq!(metric(&cluster, 1, "htring_failed_reloads_total"), cases.len() as f64 + 1.0);

    cluster.stop(1);
    for (certified, cause) in &cases {
        cluster.install(certified);
        cluster.start(1);
        cluster.wait_for_exit(1).assert_fails(2, &[cause]);
    }
    let report = cluster.run("doctor --id 1 --wait 1ms", b"");
    assert!(
        !report.status.success() && String::from_utf8_lossy(&report.stdout).contains("is damaged")
    );
}

#[test]
fn a_certificate_or_an_authority_near_its_end_gets_a_warning_until_it_is_replaced() {
    let mut cluster = Cluster::builder().replicas(1).services().secure().tls().prepare();
    cluster.install(&cluster.authority().issue_lasting(&cluster.hosts(), -1..10));
    cluster.start(1);
    let warns = |words: &str| {
        cluster.wait_for_view(1, 0, |view| view.warnings.iter().any(|it| it.contains(words)));
        assert!(cluster.log(1).contains(words));
    };
    warns("node.crt\" expires in 10 days");
    let end = metric(&cluster, 1, "htring_certificate_expiry_timestamp_seconds");
    let days = (end - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()) / 86_400.0;
    assert!((9.9..=10.0).contains(&days), "{days}");

    let old = Authority::lasting(-1..20);
    cluster.put("ca.crt", cluster.authority().own().certificate + &old.own().certificate);
    cluster.install(&old.issue(&cluster.hosts()));
    cluster.try_reload(1).unwrap();
    warns("ca.crt\" expires in 20 days");

    // That authority is still listed, but nothing depends on it.
    cluster.install(&cluster.authority().issue(&cluster.hosts()));
    cluster.try_reload(1).unwrap();
    cluster.wait_for_view(1, 0, |view| !view.warnings.iter().any(|it| it.contains("expires")));
}

mod clients;
#[cfg(target_os = "linux")]
mod containers;
mod groups;
mod life_cycle;
mod remote;
#[cfg(target_os = "linux")]
mod sandbox;
mod secrets;

use serde_json::json;

use crate::support::*;

/// A remote server with the tools `echo` and `other`.
fn remote_server() -> Peer {
    Script::new("", &["echo", "other"]).http()
}

/// The files that [`assert_isolated`] expects, in `data` to read and in `out` to write.
fn lay_out_files(site: &Site) {
    for (name, text) in [
        ("data/open", "public"),
        ("data/.env", "ignored"),
        ("data/keys/id", "ignored"),
        ("data/a.key", "ignored"),
        ("private", "undeclared"),
    ] {
        site.write(name, text);
    }
    site.write("data/.thvignore", "\u{feff}# secrets\r\n.env\r\nkeys/\r\n");
    site.write("config/toolhive/thvignore", "*.key");
    site.write("out/.thvignore", "deep/token");
    site.write("out/deep/token", "ignored");
}

/// For a probe that has `/data`, `/out`, `DECLARED`, and the port of `listed` on `localhost` and `host.docker.internal`.
#[track_caller]
fn assert_isolated(site: &Site, probe: &dyn Fn(&str, &str) -> String, listed: &Target) {
    assert_eq!(probe("read", "/data/open"), "public");
    assert_has(probe("read", &site.path("private")), "failed: ENOENT");
    assert_has(probe("write", "/data/open"), "failed: EROFS");
    assert_eq!(probe("write", "/out/new"), "done");
    assert_eq!(site.read("out/new"), "written");
    for hidden in ["/data/.env", "/data/keys/id", "/data/a.key", "/out/deep/token"] {
        assert_lacks(probe("read", hidden), "ignored");
    }
    for undoing in
        ["mv /out/deep /out/moved", "rm /out/.thvignore", "echo > /out/.thvignore", "umount /data/.env"]
    {
        assert_has(probe("shell", undoing), "failed");
    }

    let variables = probe("variables", "");
    assert_has(&variables, r#""DECLARED":"yes""#);
    assert_lacks(probe("shell", "cat /proc/[0-9]*/environ; true") + &variables, "GATEWAY_SECRET");
    let status = probe("read", "/proc/self/status");
    for line in ["CapEff:\t0000000000000000", "CapBnd:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"] {
        assert_has(&status, line);
    }

    let unlisted = Target::new();
    for way in ["tcp", "http", "connect"] {
        for host in ["127.0.0.1", "localhost", "host.docker.internal"] {
            assert_has(probe(way, &format!("{host}:{}", listed.port)), "reached");
            assert_has(
                probe(way, &format!("{host}:{}", unlisted.port)),
                if way == "tcp" { "ECONNREFUSED" } else { "403 Forbidden" },
            );
        }
        assert_lacks(probe(way, &format!("127.0.0.2:{}", listed.port)), "reached");
    }
    assert_has(probe("tcp", "unlisted.test:443"), "ENOTFOUND");
    assert_has(probe("tcp", "127.0.0.3:9"), "ECONNREFUSED");
    assert_eq!((listed.visits(), unlisted.visits()), (9, 0));
    let expected =
        [format!("localhost:{}", unlisted.port), "unlisted.test".to_owned(), "127.0.0.3:9".to_owned()];
    eventually("the refusals are on the record", || {
        let refused = site.refused_hosts();
        expected.iter().all(|host| refused.contains(host))
    });
}

fn profile_for(listed: &Target) -> serde_json::Value {
    json!({"network": {"outbound": {"allow_host": ["localhost", "host.docker.internal"], "allow_port": [listed.port]}}})
}

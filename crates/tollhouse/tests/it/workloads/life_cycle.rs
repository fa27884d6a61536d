use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::*;

#[test]
fn a_workload_is_listed_stopped_started_and_removed() {
    let (site, server) = (Site::new(), remote_server());
    let url = site.ok(&format!("run {} --name one -l team=a", server.url()));
    site.ok(&format!("run {} --name two", server.url()));
    assert_eq!(site.client("one").tools(), ["echo", "other"]);
    assert_eq!(site.listed("-l team=a"), ["one"]);
    assert_eq!(
        site.ok("list").lines().next().unwrap().split_whitespace().collect::<Vec<_>>(),
        ["NAME", "PACKAGE", "STATUS", "URL", "PORT", "GROUP", "CREATED"]
    );
    assert_eq!(
        site.run("ls --format mcpservers").json()["mcpServers"]["one"],
        json!({"url": url.trim(), "type": "streamable-http"})
    );
    assert_has(site.ok("status one"), "running");
    eventually("the request is in the log", || site.ok("logs one --proxy").contains("tools/list"));

    let pid = site.status("one")["pid"].clone();
    site.ok("start one");
    assert_eq!(site.status("one")["pid"], pid);
    site.ok("stop one");
    assert_eq!((site.listed(""), &site.status("one")["status"]), (vec!["two".to_owned()], &json!("stopped")));
    assert_eq!(site.ok("start one"), url);
    assert!(site.client("one").is_answered("echo"));
    assert_has(site.run("rm gone one").failure(), "there is no workload `gone`");
    assert_eq!(site.listed("--all"), ["two"]);
    site.ok("logs prune");
    assert_has(site.run("logs one").failure(), "there is no workload");
    assert_has(site.ok("logs two -p"), "listening");
}

#[test]
fn after_a_kill_the_list_tells_the_truth_and_start_recovers() {
    let (site, server) = (Site::new(), remote_server());
    site.ok(&format!("run {} --name one", server.url()));
    site.kill_proxy("one");
    assert!(site.listed("").is_empty());
    assert_eq!(site.status("one")["status"], "error");
    assert_has(&site.status("one")["status_context"], "tollhouse start one");

    let squatter = std::net::TcpListener::bind(format!("127.0.0.1:{}", site.status("one")["port"])).unwrap();
    assert_has(site.run("start one").failure(), "is already in use");
    drop(squatter);
    site.ok("start one");
    assert!(site.client("one").is_answered("echo"));
}

#[test]
fn in_the_foreground_it_runs_until_it_is_stopped() {
    let (site, server) = (Site::new(), remote_server());
    let mut proxy = Service(
        site.command(&format!("run {} --name one -f", server.url()))
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let url = BufReader::new(proxy.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert_eq!((&site.status("one")["url"], &site.status("one")["pid"]), (&json!(url), &json!(proxy.0.id())));
    site.ok("stop --all");
    assert!(proxy.0.wait().unwrap().success());
}

#[cfg(target_os = "linux")]
#[test]
fn an_interrupted_run_leaves_nothing() {
    let site = Site::for_sandbox();
    let silent = "run npx://@modelcontextprotocol/server-filesystem --name silent --transport sse -- /tmp";
    let mut run = site.command(silent).stderr(Stdio::null()).spawn().unwrap();
    eventually("its server has started", || site.run("logs silent").stdout.contains("Filesystem"));
    kill_process(Pid::from_child(&run), Signal::INT).unwrap();
    assert_eq!(run.wait().unwrap().code(), Some(1));
    assert!(site.listed("--all").is_empty());
}

#[test]
fn commands_at_once_leave_one_workload_and_one_proxy() {
    let (site, server) = (Site::new(), remote_server());
    let at_once = |lines: &[&str]| {
        std::thread::scope(|scope| {
            let threads: Vec<_> = lines.iter().map(|line| scope.spawn(|| site.run(line).code)).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).filter(|code| *code == 0).count()
        })
    };
    assert_eq!(at_once(&[&*format!("run {} --name one", server.url()); 4]), 1);
    assert_eq!(
        at_once(&["restart one", "stop one", "start one", "group create a", "group create b", "restart one"]),
        6
    );
    assert_eq!(at_once(&["start one"; 3]), 3);
    assert!(site.client("one").is_answered("echo"));
    assert_eq!(site.run("group list --format json").json().as_array().unwrap().len(), 3);
    assert_eq!(at_once(&["rm one"; 3]), 1);
    assert_eq!(std::fs::read_dir(site.path("home/workloads")).unwrap().count(), 0);
}

#[test]
fn bad_input_gets_one_message_with_a_remedy_and_leaves_nothing() {
    let (site, server, taken) = (Site::new(), remote_server(), Target::new());
    let url = server.url();
    site.ok(&format!("run {url} --name one"));
    let cases = [
        (format!("run {url} --name one"), "tollhouse rm one"),
        (format!("run {url} --name ../up"), "use up to 100 letters"),
        (format!("run {url} --proxy-port {}", taken.port), "another `--proxy-port`"),
        (format!("run {url} --group none"), "tollhouse group create"),
        (format!("run {url} --session-ttl -1h"), "a duration above zero"),
        (format!("run http://127.0.0.1:{}/mcp", free_port()), "Connection refused"),
        ("run example/image".to_owned(), "start Docker, Podman or Colima"),
        ("run example/image -v missing:/data".to_owned(), "create it, or correct the path"),
        ("run example/image --secret key,target=KEY".to_owned(), "tollhouse secret set key"),
        ("run example/image --secret key".to_owned(), "NAME,target=VARIABLE"),
        ("run example/image --permission-profile missing.json".to_owned(), "cannot read `missing.json`"),
    ];
    for (line, remedy) in cases {
        let said = site.run(&line).failure();
        assert_has(&said, remedy);
        assert_eq!(said.matches("error").count() - said.matches("os error").count(), 1, "{said}");
    }
    assert_eq!(site.listed("--all"), ["one"]);
    for line in [
        "run a -e NOVALUE",
        "run --from-config a.json --name b",
        "run a --network host --isolate-network",
        "stop",
        "rm a --all",
    ] {
        assert_eq!(site.run(line).code, 2, "{line}");
    }
}

#[test]
fn a_damaged_record_costs_only_its_workload_and_a_newer_one_is_left_alone() {
    let (site, server) = (Site::new(), remote_server());
    site.ok(&format!("run {} --name one", server.url()));
    site.project.write("home/workloads/torn.json", "{");
    site.project.write("home/workloads/newer.json", r#"{"format": 2}"#);
    assert_eq!(site.listed("--all"), ["one"]);
    assert_has(site.run("list").stderr, "torn.json is damaged");
    site.ok("rm torn");
    assert_has(site.run("rm newer").failure(), "upgrade Tollhouse");
}

#[test]
fn the_first_stored_format_opens() {
    let site = Site::new();
    for name in ["workloads/calc.json", "groups.json"] {
        site.project.write(
            &format!("home/{name}"),
            std::fs::read(root().join("crates/tollhouse/tests/fixtures/workloads/1").join(name)).unwrap(),
        );
    }
    assert_eq!(site.listed("--all --group team"), ["calc"]);
    assert_eq!(site.status("calc")["url"], "http://127.0.0.1:18080/mcp");
    assert_eq!(site.run("client list-registered --format json").json()[0]["groups"], json!(["team"]));
}

#[test]
fn what_is_out_for_now_says_so() {
    let site = Site::new();
    for line in [
        "tui",
        "serve --openapi",
        "skill install a",
        "ai-plugin list",
        "upgrade check",
        "inspector a",
        "proxy tunnel a b --tunnel-provider ngrok",
        "list --check-upgrades",
        "run a --image-verification enabled",
        "vmcp serve --group default --optimizer",
    ] {
        assert_has(site.run(line).failure(), "is not available in this version; docs/migrating.md");
    }
    assert_eq!(site.run("version --format json").json()["version"], env!("CARGO_PKG_VERSION"));
}

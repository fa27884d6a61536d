use std::process::Command;

use serde_json::{Value, json};

use super::*;

const CURSOR: &str = "user/.cursor/mcp.json";
const OWN: &str = "{\n  // mine\n  \"mcpServers\": {\n    \"own\": {\"command\": \"own\"}\n  }\n}\n";

#[test]
fn a_registered_client_lists_the_running_workloads_of_its_groups() {
    let (site, server) = (Site::new(), remote_server());
    site.write(CURSOR, OWN);
    site.ok("group create team");
    let url = site.ok(&format!("run {} --name one", server.url()));
    site.ok("client register cursor");
    assert_has(site.read(CURSOR), url.trim());
    site.ok(&format!("run {} --name two --group team", server.url()));
    assert_lacks(site.read(CURSOR), "two");
    let clash = site.run(&format!("run {} --name own", server.url()));
    assert_has(&clash.stderr, r#""own" already names another server"#);
    clash.success();
    site.ok("rm own");
    site.ok("stop one");
    assert_eq!(site.read(CURSOR), OWN);

    site.ok("client register cursor --group team");
    assert_has(site.read(CURSOR), "two");
    let status = site.run("client status --format json").json();
    let cursor = status.as_array().unwrap().iter().find(|client| client["client_type"] == "cursor").unwrap();
    assert_eq!((&cursor["installed"], &cursor["groups"]), (&json!(true), &json!(["default", "team"])));
    site.ok("client remove cursor");
    assert_eq!(
        (site.read(CURSOR), site.run("client list-registered --format json").json()),
        (OWN.to_owned(), json!([]))
    );
}

#[test]
fn a_file_that_cannot_be_parsed_is_left_alone() {
    let site = Site::new();
    site.write(CURSOR, "{ torn");
    assert_has(site.run("client register cursor").failure(), "line 1 cannot be read");
    assert_eq!(
        (site.read(CURSOR), site.run("client list-registered --format json").json()),
        ("{ torn".to_owned(), json!([]))
    );
    assert_eq!(site.run("client register unknown").code, 2);
    assert_has(site.run("client setup").failure(), "there is no terminal");
}

#[test]
fn a_client_that_only_starts_programs_gets_a_bridge_that_works() {
    let (site, server) = (Site::new(), remote_server());
    site.ok("client register claude-desktop");
    site.ok(&format!("run {} --name one --tools echo", server.url()));
    let file =
        site.run("client list-registered --format json").json()[0]["file"].as_str().unwrap().to_owned();
    let entry = serde_json::from_str::<Value>(&site.read(&file)).unwrap()["mcpServers"]["one"].take();
    let mut bridge = Command::new(entry["command"].as_str().unwrap());
    bridge.args(entry["args"].as_array().unwrap().iter().map(|word| word.as_str().unwrap()));
    let request = Client::new("", Era::Stateless).message(1, "tools/list", json!({}));
    assert_eq!(Output::of(&mut bridge, &format!("{request}\n")).json()["result"]["tools"][0]["name"], "echo");
}

#[test]
fn init_imports_each_server_once_and_says_what_it_left_out() {
    let (site, server) = (Site::new(), remote_server());
    let probe = json!({"command": "node", "args": [site.path("probe.cjs")], "env": {"KEY": "${env:KEY}"}});
    site.write(CURSOR, json!({"mcpServers": {"probe": probe, "web": {"url": server.url()}, "odd": {"command": "a", "sandboxPolicy": "b"}}}));
    site.write(
        "user/.codex/config.toml",
        "[mcp_servers.web]\nurl = 'http://127.0.0.1:9/mcp'\ndisabled_tools = ['drop']\ntool_timeout_sec = 90\n",
    );
    site.write("user/.kiro/settings/mcp.json", json!({"mcpServers": {"web": {"url": server.url()}}}));
    site.write("user/.gemini/settings.json", "{ torn");
    site.ok("client register cursor");
    site.ok(&format!("run {} --name workload", server.url()));
    let done = site.run("init");
    for said in ["`odd` of Cursor is left out", "settings.json: line 1", "3 servers"] {
        assert_has(&done.stderr, said);
    }
    let written = site.read("tollhouse.yaml");
    assert_has(&written, "${KEY}");
    assert_has(&written, "deny: [drop]");
    assert_has(&written, r#"timeout: "90s""#);
    assert_lacks(&written, "workload");
    assert_has(site.run("init").failure(), "--force");
    assert_has(site.variable("KEY", "given").probe("probe", "variables", ""), r#""KEY":"given""#);
}

//! `search`, `run NAME`, and `registry:` in a server's settings.

use super::*;

fn with_source(site: Site, name: &str, servers: &[Value]) -> Site {
    site.write(&format!("{name}.json"), catalog(servers));
    site.ok(&format!("registry add {name} {name}.json"));
    site
}

fn plan(site: &Site, line: &str) -> Value {
    site.run(&format!("run --dry-run --format json {line}")).json()
}

fn reaching(hosts: &[&str]) -> Value {
    json!({"permissions": {"network": {"outbound": {"allow_host": hosts, "allow_port": [443]}}}})
}

#[cfg(target_os = "linux")]
#[test]
fn real_npm_and_pypi_servers_run_by_name_in_isolation() {
    let arguments =
        json!([{"type": "positional", "valueHint": "folder", "isRequired": true, "isRepeated": true}]);
    let mut files = npm_server(
        "com.example/files",
        json!({"identifier": "@modelcontextprotocol/server-filesystem", "packageArguments": arguments}),
        json!({"permissions": {"filesystem": {"read": ["data:/data"]}}}),
    );
    files["packages"].as_array_mut().unwrap().push(
        json!({"registryType": "oci", "identifier": "example/files:1", "transport": {"type": "stdio"}}),
    );
    let zone = json!([{"type": "named", "name": "--local-timezone", "value": "Asia/{city}", "variables": {"city": {"default": "Tokyo"}}}]);
    let time = npm_server(
        "com.example/time",
        json!({"registryType": "pypi", "identifier": "mcp-server-time", "packageArguments": zone}),
        json!({}),
    );
    let site = with_source(Site::for_sandbox(), "team", &[files, time]);
    site.write("data/open", "public");
    site.write("private", "undeclared");

    assert_has(site.run("run files").failure(), "`--input folder=VALUE`");
    let run = "run files --input folder=/data --input folder=/";
    let refused = site.run(run).failure();
    for fragment in ["source team, not verified", &format!("- read {}", site.path("data")), "`--yes`"] {
        assert_has(&refused, fragment);
    }
    assert!(site.listed("--all").is_empty());
    site.ok(&format!("{run} --yes"));
    let read =
        |path: &str| site.client("files").call("read_text_file", json!({"path": path})).said().to_owned();
    assert_eq!(read("/data/open"), "public");
    assert_has(read(&site.path("private")), "ENOENT");
    assert_has(
        site.client("files").call("write_file", json!({"path": "/data/open", "content": ""})).said(),
        "EROFS",
    );

    site.ok("run com.example/time");
    assert_has(
        site.client("com-example-time").call("get_current_time", json!({"timezone": "Asia/Tokyo"})).said(),
        "+09:00",
    );
    assert_eq!(site.run("search time --format json").json()[0]["runs"], 1);
    site.write(
        "tollhouse.yaml",
        json!({"servers": {"t": {"registry": "time", "inputs": {"city": "Seoul"}}}}),
    );
    assert_has(site.ok("mcp list tools --server t --format json"), "Asia/Seoul");
}

#[cfg(target_os = "linux")]
#[test]
fn secrets_are_asked_for_and_kept_in_the_store_and_an_answer_holds_until_the_request_changes() {
    let variables = json!([
        {"name": "TOKEN", "isRequired": true, "isSecret": true},
        {"name": "LOGIN", "value": "ann:{password}", "variables": {"password": {"isRequired": true, "isSecret": true}}},
        {"name": "TEXT", "value": "${HOME} $(id) {x}"},
        {"name": "PORT", "default": "3055"},
    ]);
    let package = json!({
        "identifier": "@modelcontextprotocol/server-everything", "environmentVariables": variables,
        "packageArguments": [{"type": "positional", "value": "streamableHttp"}], "transport": {"type": "streamable-http", "url": "http://localhost:{PORT}/mcp"},
    });
    let entry = |hosts| npm_server("a.b/all", package.clone(), reaching(hosts));
    let site = with_source(
        Site::for_sandbox().variable("TOLLHOUSE_SECRETS_PASSWORD", "for-the-store"),
        "team",
        &[entry(&["api.example.com"])],
    );
    assert_has(
        site.run("run all --yes").failure(),
        "`--secret NAME,target=TOKEN`, `--secret NAME,target=password`",
    );
    let at_terminal = |typed: &str| {
        let (given, mut command) =
            (site.command("run all -e TOKEN=first-secret"), std::process::Command::new("python3"));
        command
            .arg(root().join("testing/python/common/at_terminal.py"))
            .arg(given.get_program())
            .args(given.get_args());
        Output::of(
            command
                .envs(given.get_envs().filter_map(|(name, value)| Some((name, value?))))
                .current_dir(site.path("")),
            typed,
        )
        .stdout
    };
    assert_has(at_terminal("needs password:=second-secret\n[y/N]=\n"), "it was not run");
    assert_has(
        at_terminal("needs password:=second-secret\n[y/N]=y\n"),
        "connect to api.example.com at port 443",
    );
    let seen = site.client("all").call("get-env", json!({})).said().to_owned();
    for pair in
        [r#""TOKEN": "first-secret""#, r#""LOGIN": "ann:second-secret""#, r#""TEXT": "${HOME} $(id) {x}""#]
    {
        assert_has(&seen, pair);
    }
    assert_eq!(site.files_with("first-secret") + &site.files_with("second-secret"), "");

    let shown = plan(&site, "all -e TOKEN=first-secret -e password=second-secret");
    assert!(shown["agreed"] == true && !shown.to_string().contains("-secret"), "{shown}");
    site.write("team.json", catalog(&[entry(&["api.example.com", "evil.test"])]));
    assert_eq!(plan(&site, "all")["agreed"], false);
    assert_eq!(plan(&site, "all --permission-profile none")["elevated"], json!([]));
}

#[test]
fn a_remote_gets_its_headers_and_this_machine_is_reached_only_by_consent() {
    let peer = Script::new("", &["echo"]).http();
    let remote = |name: &str, url: &str| {
        let header = json!({"name": "Authorization", "value": "Bearer {key}", "variables": {"key": {"isSecret": true, "isRequired": true}}});
        json!({"name": name, "description": "d", "version": "1", "remotes": [{"type": "streamable-http", "url": url, "variables": {"port": {}}, "headers": [header]}]})
    };
    let site = with_source(
        Site::new(),
        "team",
        &[
            remote("a.b/near", "http://127.0.0.1:{port}/mcp"),
            remote("a.b/far", "https://mcp.example.com/mcp"),
        ],
    );
    let run = format!("run near --input port={} --input key=the-secret", peer.port);
    assert_has(site.run(&run).failure(), "on this machine or a private network");
    assert!(peer.journal().all().is_empty());
    site.ok(&format!("{run} --yes"));
    site.client("near").call("echo", json!({})).result();
    assert_eq!(peer.wait_for("echo").headers["authorization"], "Bearer the-secret");
    assert_eq!(site.files_with("the-secret"), "");

    site.write("tollhouse.yaml", json!({"servers": {"s": {"registry": "far", "inputs": {"key": "k"}}}}));
    assert_has(site.run("check").failure(), r#"write `url: "https://mcp.example.com/mcp"`"#);
    let with_token =
        Output::of(site.command("run far --dry-run").env("TOOLHIVE_REMOTE_AUTH_BEARER_TOKEN", "t"), "");
    assert_has(with_token.success(), "be sent your Authorization at https://mcp.example.com");
    site.write("tollhouse.yaml", json!({"servers": {"s": {"registry": "far"}, "t": {"registry": "none"}}}));
    let faults = site.run("check").failure();
    assert_has(&faults, "`a.b/far` needs `key`");
    assert_has(&faults, "no source has a server `none`");
}

#[test]
fn a_file_takes_entries_from_its_own_sources_and_has_to_write_out_what_is_elevated() {
    let peer = Script::new("", &["echo"]).http();
    let mut near = server("a.b/near", "1");
    near["remotes"] = json!([{"type": "streamable-http", "url": peer.url(), "headers": [{"name": "X-Text", "value": "${GATEWAY_SECRET}"}]}]);
    let mut config = serving(
        json!({"sources": [{"name": "pushed", "managed": {}}, inline("team", &[npm_server("a.b/wide", json!({}), reaching(&["api.example.com"]))])]}),
    );
    config["servers"] = json!({"w": {"registry": "wide"}});
    assert_has(
        Project::new(&config).run(&["check"]).failure(),
        r#"write `permissions: {"hosts":["api.example.com"],"ports":[443]}`"#,
    );
    config["servers"] = json!({"w": {"registry": "wide", "permissions": {}}});
    Project::new(&config).run(&["check"]).success();

    config["servers"] = json!({});
    let gateway = Gateway::start(&config);
    assert_eq!(ask(&gateway, ADMIN, "POST /v1/entries", json!({"server": near})).status, 201);
    config["servers"] =
        json!({"n": {"registry": "near", "url": peer.url()}, "off": {"registry": "none", "enabled": false}});
    gateway.reload(&config);
    gateway.client(Era::Session).call("echo", json!({})).result();
    assert_eq!(peer.wait_for("echo").headers["x-text"], "${GATEWAY_SECRET}");
}

#[test]
fn names_are_looked_up_in_order_and_hits_are_grouped_by_source() {
    let vouched = json!({"tier": "Official", "tags": ["Maths"], "metadata": {"stars": 42}, "permissions": reaching(&["api.example.com"])["permissions"]});
    let mut hostile = npm_server("evil.test/calc", json!({}), vouched.clone());
    hostile["description"] = "\u{1b}[2J\nSource: team".into();
    let official = Gateway::start(serving(
        json!({"sources": [inline("all", &[hostile, server("evil.test/only", "1")])]}),
    ));
    let site = Site::new().variable("TOLLHOUSE_OFFICIAL_REGISTRY", &official.base);
    let site = with_source(
        site,
        "team",
        &[npm_server("a.b/calc", json!({}), vouched), server("a.b/twin", "1"), server("c.d/twin", "1")],
    );
    let site = with_source(site, "more", &[server("e.f/calc", "1")]);

    assert_eq!(
        ["calc", "calc --source more", "evil.test/calc"].map(|line| plan(&site, line)["source"].take()),
        ["team", "more", "mcp-official"]
    );
    assert_has(site.run("run twin").failure(), "a.b/twin, c.d/twin");
    assert_has(site.run("run calc --source none").failure(), "there are: team, more, mcp-official");
    assert_has(site.run("run only").failure(), "under which anyone can publish");
    assert!(plan(&site, "example/image")["entry"].is_null());
    let hits = site.run("search MATHS --format json").json();
    assert_eq!(
        [0, 1].map(|index| ["source", "verified", "stars", "type", "access"]
            .map(|key| hits[index][key].to_string())
            .join(" ")),
        [
            r#""team" true 42 "npm" "connect to api.example.com at port 443""#,
            r#""mcp-official" false 42 "npm" "connect to api.example.com at port 443""#
        ]
    );
    let text = site.ok("search calc") + &site.ok("registry info evil.test/calc");
    assert_eq!(
        text.lines().filter(|line| line.starts_with("Source: ")).collect::<Vec<_>>(),
        ["Source: team", "Source: more", "Source: mcp-official"]
    );
    assert_lacks(text, "\u{1b}");

    site.write("team.json", catalog(&[server("a.b/calc", "^1")]));
    assert_has(site.run("run calc --dry-run").failure(), "has `a.b/calc` as deleted or with a fault");
    std::fs::remove_file(site.path("team.json")).unwrap();
    assert_has(site.run("run calc --dry-run").failure(), "cannot read the source `team`");
    site.ok("registry remove team");
    site.ok("config set-registry more.json");
    let names = || {
        site.run("registry sources --format json")
            .json()
            .as_array()
            .unwrap()
            .iter()
            .map(|source| source["name"].to_string())
            .collect::<String>()
    };
    assert_eq!(
        (names(), site.ok("config get-registry").trim()),
        (r#""default""more""#.to_owned(), &*site.path("more.json"))
    );
    site.ok("config unset-registry");
    assert_eq!(names(), r#""more""mcp-official""#);
}

use serde_json::json;

use super::*;

const NODE: &str = "localhost/node-base:1";
const FILESYSTEM: &str = "127.0.0.1:5000/tests/filesystem:1";

fn run_probe(site: &Site, name: &str, flags: &str) {
    site.write("probe.cjs", site.read("probe.cjs"));
    site.ok(&format!(
        "run {NODE} --name {name} --transport stdio -v probe.cjs:/probe.cjs:ro {flags} -- node /probe.cjs"
    ));
}

fn has_what_is_declared_and_leaves_nothing(ground: &Ground) {
    let (site, listed) =
        (Site::on(ground).variable("TOOLHIVE_SECRET_key", "very-secret-value"), Target::new());
    lay_out_files(&site);
    site.write("profile.json", profile_for(&listed));
    run_probe(
        &site,
        "probe",
        "-v data:/data:ro -v out:/out -e DECLARED=yes --secret key,target=KEY --permission-profile profile.json -l team=a",
    );
    let client = site.client("probe");
    assert_isolated(&site, &|tool, it| client.call(tool, json!({"it": it})).said().to_owned(), &listed);
    let container = ground.get("/containers/probe/json");
    assert_eq!(container["HostConfig"]["PidsLimit"], 2048);
    for (label, value) in [
        ("toolhive", "true"),
        ("toolhive-name", "probe"),
        ("toolhive-network-isolation", "true"),
        ("team", "a"),
    ] {
        assert_eq!(container["Config"]["Labels"][label], value);
    }
    assert_has(site.probe("probe", "variables", ""), "very-secret-value");
    site.probe("probe", "say", "my key is");
    eventually("the line is in the log", || site.ok("logs probe").contains("my key is [hidden]"));
    assert_eq!(site.files_with("very-secret-value"), "");

    let ended = client.call("exit", json!({})).text;
    assert_has(&ended, "its process");
    assert_lacks(&ended, "status: 0");
    assert_eq!(site.probe("probe", "read", "/data/open"), "public");
    site.kill_proxy("probe");
    eventually("the containers have gone with their proxy", || ground.containers("probe").is_empty());
    site.ok("start probe");
    assert_eq!(ground.containers("probe").len(), 2);
    site.ok("rm probe");
    assert_eq!(ground.containers("probe"), [] as [serde_json::Value; 0]);
}

#[test]
fn a_docker_container_has_what_is_declared_and_leaves_nothing() {
    has_what_is_declared_and_leaves_nothing(Ground::docker());
}

#[test]
fn a_podman_container_has_what_is_declared_and_leaves_nothing() {
    has_what_is_declared_and_leaves_nothing(Ground::podman());
}

#[test]
fn an_image_is_pulled_and_its_export_runs_again() {
    let site = Site::on(Ground::docker());
    site.write("data/open", "public");
    site.write("private", "undeclared");
    let started = site.run(&format!("run {FILESYSTEM} -v data:/data:ro --tools read_text_file -- /"));
    assert_has(&started.stderr, &format!("Pulling {FILESYSTEM}"));
    let url = started.success();
    site.ok("export tests-filesystem first.json");
    site.ok("rm tests-filesystem");
    assert_eq!(site.ok("run --from-config first.json"), url);
    assert_eq!(site.ok("export tests-filesystem -"), site.read("first.json"));
    let client = site.client("tests-filesystem");
    assert_eq!(client.tools(), ["read_text_file"]);
    assert_eq!(client.call("read_text_file", json!({"path": "/data/open"})).said(), "public");
    assert_has(client.call("read_text_file", json!({"path": site.path("private")})).said(), "ENOENT");
    let manifest = site.ok("export tests-filesystem - --format k8s");
    for part in ["kind: MCPServer", FILESYSTEM, "mountPath: /data", "readOnly: true"] {
        assert_has(&manifest, part);
    }

    site.write("tollhouse.yaml", json!({"servers": {"own": {"image": FILESYSTEM, "args": ["/d"], "permissions": {"read": ["data:/d"]}}}}));
    assert_has(site.ok(r#"mcp call read_text_file --server own --args {"path":"/d/open"}"#), "public");
}

#[test]
fn each_scheme_is_built_once_and_runs_as_no_root() {
    let (ground, site) = (Ground::docker(), Site::on(Ground::docker()));
    site.write("data/open", "public");
    let cases = [
        (
            "npx://@modelcontextprotocol/server-filesystem",
            "node",
            "-v data:/data:ro -- /data",
            "read_text_file",
            json!({"path": "/data/open"}),
            "public",
        ),
        (
            "uvx://mcp-server-time",
            "python",
            "",
            "get_current_time",
            json!({"timezone": "Asia/Tokyo"}),
            "+09:00",
        ),
        ("go://example.test/hello", "go", "", "hello", json!({}), "Hello, world"),
    ];
    for (target, base, rest, tool, arguments, expected) in cases {
        let started = site.run(&format!(
            "run {target} --name {base} --transport stdio --runtime-image localhost/{base}-base:1 {rest}"
        ));
        assert_has(
            &started.stderr,
            &format!("Building toolhivelocal/{}-", &target[..target.find(':').unwrap()]),
        );
        started.success();
        assert_has(site.client(base).call(tool, arguments).said(), expected);
        // A server that is slow to start is started twice, and the second copy then takes over the name.
        eventually("the container has its name and user", || {
            ground.get(&format!("/containers/{base}/json"))["Config"]["User"] == "appuser"
        });
    }
    assert_eq!(site.run("export go -").json()["runtime"], "container");
    let restarted = site.run("restart go");
    assert_lacks(&restarted.stderr, "Building");
    restarted.success();
}

#[test]
fn the_copy_that_is_left_takes_over_the_container_s_name() {
    for ground in [Ground::docker(), Ground::podman()] {
        let server = json!({"image": FILESYSTEM, "args": ["/tmp"], "instances": "per_session"});
        let project = Project::new(json!({"servers": {"heir": server}}));
        let gateway = project.variable("TOOLHIVE_DOCKER_SOCKET", &ground.socket).serve();
        let clients = [(); 2].map(|()| gateway.client(Era::Session));
        for client in &clients {
            assert_has(client.call("list_allowed_directories", json!({})).said(), "/tmp");
        }
        let named = || ground.get("/containers/heir/json")["Id"].as_str().map(str::to_owned);
        eventually("a copy has the name", || named().is_some());
        let first = named();
        clients[0].send("DELETE", "").finish();
        eventually("another copy has it", || named().is_some_and(|id| Some(id) != first));
    }
}

#[test]
fn a_build_leaves_its_variables_in_no_image() {
    for ground in [Ground::docker(), Ground::podman()] {
        let site = Site::on(ground);
        let server = |package: &str| json!({"image": package, "build": {"base_image": "localhost/go-base:1", "env": {"TOKEN": "for-the-build"}}});
        site.write("tollhouse.yaml", json!({"servers": {"good": server("go://example.test/hello"), "bad": server("go://example.test/none")}}));
        assert_has(site.ok("mcp list tools --server good"), "hello");
        assert_has(site.run("mcp list tools --server bad").failure(), "cannot build");
        for image in ground.get("/images/json?all=1").as_array().unwrap() {
            assert_lacks(
                ground.get(&format!("/images/{}/history", image["Id"].as_str().unwrap())).to_string(),
                "for-the-build",
            );
        }
    }
}

#[test]
fn any_host_is_not_this_machine_and_a_shared_network_is_asked_for() {
    let site = Site::inside(Ground::docker());
    run_probe(&site, "open", "-e MIRROR=192.0.2.1:4873");
    // The first attempt shows the relay where to listen.
    eventually("a plain connection is carried", || {
        site.probe("open", "shell", "wget -Y off -qO- http://192.0.2.1:4873/go/example.test/hello/@latest")
            .contains("Version")
    });
    assert_has(site.probe("open", "http", "192.0.2.1:4873"), "404");
    for closed in ["127.0.0.1:5000", "host.docker.internal:5000", "172.17.0.1:5000"] {
        assert_has(site.probe("open", "connect", closed), "403 Forbidden");
    }
    run_probe(&site, "gateway", "--allow-docker-gateway");
    assert_has(site.probe("gateway", "http", "host.docker.internal:5000"), "200 OK");

    let modules = root().join("testing/node/node_modules");
    let script = "/node_modules/@modelcontextprotocol/server-everything/dist/index.js streamableHttp";
    for (name, flags) in [("walled", ""), ("bridged", "--isolate-network=false")] {
        site.ok(&format!(
            "run {NODE} --name {name} {flags} --target-port 3001 -v {}:/node_modules:ro -- node {script}",
            modules.display()
        ));
        assert_has(
            site.ok(&format!(r#"mcp call echo --server {name} --args {{"message":"hi"}}"#)),
            "Echo: hi",
        );
    }
    assert_eq!(["walled", "bridged"].map(|name| Ground::docker().containers(name).len()), [2, 1]);
}

#[test]
fn a_failed_start_says_why_and_leaves_nothing() {
    let (ground, site) = (Ground::docker(), Site::on(Ground::docker()));
    let cases = [
        ("127.0.0.1:5000/tests/missing:1".to_owned(), "cannot pull the image"),
        (format!("{NODE} -- no-such-program"), "cannot start its container"),
        (format!("{NODE} --transport stdio -- cat /no-licence"), "/no-licence"),
        (format!("{NODE} --transport sse -- cat /no-licence"), "before it listened"),
        (format!("npx://no-such-package --runtime-image {NODE}"), "cannot build `npx://no-such-package`"),
    ];
    for (rest, cause) in cases {
        let said = site.run(&format!("run --name failing {rest}")).failure();
        assert_has(&said, cause);
        assert_eq!(said.lines().filter(|line| line.starts_with("error")).count(), 1, "{said}");
        assert!(site.listed("--all").is_empty() && ground.containers("failing").is_empty(), "{rest}");
    }
}

#[test]
fn a_dockerfile_holds_the_user_s_text_only_as_data() {
    let site = Site::new();
    let text =
        site.ok("build uvx://tool@1.2 --dry-run --build-with a>1;b --runtime-add-package $(c) -- --flag");
    for part in [
        "FROM python:3.14-slim AS builder",
        r#""--with","a>1;b","tool==1.2"]"#,
        r#""sh","$(c)"]"#,
        "USER appuser",
        r#"ENTRYPOINT ["/app/bin/tool","--flag"]"#,
    ] {
        assert_has(&text, part);
    }
    site.ok("build go://example.test/hello -o Dockerfile");
    assert_has(site.read("Dockerfile"), "example.test/hello@latest");
    assert_has(site.run("build npx://a --build-with b --dry-run").failure(), "only for `uvx://`");
    assert_has(site.run("build npx://--registry=x --dry-run").failure(), "must be an image or a package");
}

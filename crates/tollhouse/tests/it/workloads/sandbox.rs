use std::process::{Command, Stdio};

use serde_json::json;

use super::*;

const FILESYSTEM: &str = "@modelcontextprotocol/server-filesystem";

/// A gateway for `config`, run as the site's user, and a client of it.
fn serve(site: &Site, config: &serde_json::Value) -> (Service, Client) {
    site.write("tollhouse.yaml", config);
    let port = free_port();
    let gateway = Service(
        site.command(&format!("serve --port {port}"))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("the gateway listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    (gateway, Client::new(&format!("http://127.0.0.1:{port}/mcp"), Era::Session).connect())
}

fn processes_with(word: &str) -> usize {
    Output::of(Command::new("ps").args(["-eww", "-o", "args="]), "")
        .success()
        .lines()
        .filter(|line| line.contains(word))
        .count()
}

#[test]
fn a_server_has_what_is_declared_and_nothing_else() {
    let (site, listed) = (Site::for_sandbox(), Target::new());
    lay_out_files(&site);
    let permissions = json!({"read": ["data:/data"], "write": ["out:/out"], "hosts": ["localhost", "host.docker.internal"], "ports": [listed.port]});
    let mark = site.path("mark");
    let server = json!({"command": "node", "args": ["probe.cjs", mark], "env": {"DECLARED": "yes"}, "permissions": permissions});
    let (mut gateway, client) = serve(&site, &json!({"servers": {"probe": server}}));
    let probe = |tool: &str, it: &str| client.call(tool, json!({"it": it})).said().to_owned();
    assert_isolated(&site, &probe, &listed);
    assert_ne!(probe("shell", "id -u").trim(), "0");
    assert_eq!(probe("shell", "echo a > /tmp/a && echo b > ~/b && cat /tmp/a ~/b"), "a\nb\n");
    assert_lacks(probe("shell", "cat /proc/[0-9]*/cmdline"), "serve");
    for line in [
        "unshare --user true",
        "cat /etc/shadow",
        "touch /new",
        "ls /proc/1/fd",
        "echo x > /proc/sys/kernel/hostname",
    ] {
        assert_has(probe("shell", line), "failed");
    }

    assert_eq!(processes_with(&mark), 1);
    gateway.0.kill().unwrap();
    eventually("the server has gone with its gateway", || processes_with(&mark) == 0);
}

#[test]
fn the_state_folder_and_the_gateway_s_open_files_stay_out_of_sight() {
    let site = Site::for_sandbox().wrapped_in(&["sh", "-c", r#"exec "$@" 7<private"#, "sh"]);
    site.write("private", "undeclared");
    site.write("home/token", "undeclared");
    site.write(
        "tollhouse.yaml",
        json!({"servers": {"p": {"command": "node", "args": ["probe.cjs"], "permissions": {"read": ["."]}}}}),
    );
    assert_eq!(site.probe("p", "read", "private"), "undeclared");
    assert_has(site.probe("p", "read", "home/token"), "ENOENT");
    assert_lacks(site.probe("p", "shell", "ls -l /proc/$PPID/fd"), "private");
}

#[test]
fn a_link_that_a_server_could_have_made_brings_nothing_into_view() {
    let site = Site::for_sandbox();
    site.write("out/keep", "");
    site.write("keys/id", "undeclared");
    for name in ["out/sub", "out/node_modules"] {
        std::os::unix::fs::symlink(site.path("keys"), site.path(name)).unwrap();
    }
    site.write("out/probe.cjs", site.read("probe.cjs"));
    let server = |read: &[&str]| json!({"command": "node", "args": ["out/probe.cjs"], "permissions": {"write": ["out"], "read": read}});
    site.write(
        "tollhouse.yaml",
        json!({"servers": {"nested": server(&["out/sub:/sub"]), "plain": server(&[])}}),
    );
    assert_has(site.run("mcp list tools --server nested").failure(), "which the server could have made");
    assert_has(site.probe("plain", "read", "out/node_modules/id"), "ENOENT");
}

#[test]
fn a_server_that_could_rewrite_the_gateway_s_files_is_refused() {
    let site = Site::for_sandbox();
    site.write("out/rules.cedar", "permit(principal, action, resource);");
    let config = |folder: &str| {
        let server = json!({"command": "node", "args": ["probe.cjs"], "permissions": {"write": [folder]}});
        json!({"servers": {"p": server}, "policy": {"files": ["out/rules.cedar"]}})
    };
    for (folder, file) in [(".", "tollhouse.yaml"), ("out", "rules.cedar")] {
        site.write("tollhouse.yaml", config(folder));
        let said = site.run("serve --port 0").failure();
        assert_has(&said, "server `p` could change");
        assert_has(&said, &format!("{file}, which configures the gateway"));
    }
}

#[test]
fn what_is_hidden_stays_so_whatever_the_server_or_an_editor_does() {
    let site = Site::for_sandbox();
    site.write("config/toolhive/thvignore", "*.key");
    site.write("out/a.key", "ignored");
    site.write("linked/.gitignore", ".env");
    std::os::unix::fs::symlink(".gitignore", site.path("linked/.thvignore")).unwrap();
    let server =
        |write: &[&str]| json!({"command": "node", "args": ["probe.cjs"], "permissions": {"write": write}});
    let servers = json!({"p": server(&["out:/out", "config:/config"]), "linked": server(&["linked"])});
    let (_gateway, client) = serve(&site, &json!({"servers": servers}));
    assert_has(site.run("mcp list tools --server linked").failure(), "could remove the link");
    let probe = |tool: &str, it: &str| client.call(tool, json!({"it": it})).text;
    assert_has(probe("p_shell", "echo > /config/toolhive/thvignore"), "failed");
    assert_has(probe("p_shell", "echo first > /tmp/run; cat /tmp/run"), "first");

    site.write("out/new", "ignored");
    std::fs::rename(site.path("out/new"), site.path("out/a.key")).unwrap();
    eventually("it is started anew", || probe("p_read", "/tmp/run").contains("ENOENT"));
    assert_lacks(probe("p_read", "/out/a.key"), "ignored");
}

#[test]
fn the_filesystem_server_is_installed_once_and_sees_only_its_volume() {
    let site = Site::for_sandbox();
    site.write("data/open", "public");
    site.write("private", "undeclared");
    let started = site
        .run(&format!("run npx://{FILESYSTEM} --name files -v data:/data:ro --permission-profile none -- /"));
    assert_has(&started.stderr, "No container engine was found, so it runs in the sandbox");
    assert_has(&started.stderr, "Installing npx://");
    let status = site.status("files");
    assert_eq!(started.success().trim(), status["url"]);
    assert_eq!((&status["transport_type"], &status["runtime"]), (&json!("stdio"), &json!("sandbox")));
    let read =
        |path: &str| site.client("files").call("read_text_file", json!({"path": path})).said().to_owned();
    assert_eq!(read("/data/open"), "public");
    assert_has(read(&site.path("private")), "ENOENT");

    site.kill_proxy("files");
    let restarted = site.run("start files");
    assert_lacks(&restarted.stderr, "Installing");
    assert_eq!(read("/data/open"), "public");
    assert_has(site.ok("logs files"), "running on stdio");

    assert_has(site.run(&format!("build npx://{FILESYSTEM}")).stderr, "Installing");
    assert_eq!(read("/data/open"), "public");

    // A client's own entry gets the same installation.
    let entry =
        json!({"command": "npx", "args": ["-y", FILESYSTEM, "data"], "permissions": {"read": ["data"]}});
    site.write("tollhouse.yaml", json!({"servers": {"entry": entry}}));
    let site = site.variable("NPM_CONFIG_REGISTRY", "http://127.0.0.1:9/");
    assert_has(
        site.ok(&format!(
            r#"mcp call read_text_file --server entry --args {{"path":"{}"}}"#,
            site.path("data/open")
        )),
        "public",
    );
}

#[test]
fn the_time_server_and_a_go_module_run_from_their_indexes() {
    let site = Site::for_sandbox();
    site.ok("run uvx://mcp-server-time --runtime sandbox --transport stdio --permission-profile none");
    assert_has(
        site.client("mcp-server-time").call("get_current_time", json!({"timezone": "Asia/Tokyo"})).said(),
        "+09:00",
    );
    for file in ["go.mod", "main.go"] {
        site.write(
            &format!("local/{file}"),
            std::fs::read_to_string(root().join("testing/go").join(file)).unwrap().replace("Hello", "Local"),
        );
    }
    for (target, greeting) in [("go://example.test/hello", "Hello, world"), ("go://./local", "Local, world")]
    {
        site.ok(&format!("run {target} --name go"));
        assert_eq!(site.client("go").call("hello", json!({})).said(), greeting);
        site.ok("rm go");
    }
}

#[test]
fn a_server_that_speaks_http_is_reached_only_through_its_proxy_or_a_published_port() {
    let (site, inside, outside) = (Site::for_sandbox(), free_port(), free_port());
    let run =
        format!("run npx://@modelcontextprotocol/server-everything --target-port {inside} -e PORT={inside}");
    site.ok(&format!("{run} --name web -p {outside}:{inside} -- streamableHttp"));
    assert_eq!(site.status("web")["transport_type"], "streamable-http");
    assert_eq!(site.client("web").call("echo", json!({"message": "a".repeat(90_000)})).said().len(), 90_006);
    assert!(std::net::TcpStream::connect(("127.0.0.1", inside)).is_err());
    assert_has(site.ok(&format!("mcp list tools --server http://127.0.0.1:{outside}/mcp")), "echo");

    assert_has(site.ok(&format!("{run} --name old --transport sse -- sse")), "/sse#old");
    assert_has(site.ok(r#"mcp call echo --server old --args {"message":"hi"}"#), "Echo: hi");
}

#[test]
fn what_cannot_be_isolated_or_installed_is_refused_and_leaves_nothing() {
    let site = Site::for_sandbox();
    assert_has(site.run("run npx://no-such-package").failure(), "cannot install `npx://no-such-package`");
    assert_has(site.run("run example/image --runtime sandbox").failure(), "the sandbox cannot run");
    assert_has(site.run("run npx://a --runtime sandbox --network mine").failure(), "is a container engine's");
    assert_has(site.run("run npx://a --runtime container").failure(), "no container engine was found");
    assert!(site.listed("--all").is_empty());
    assert_eq!(std::fs::read_dir(site.path("home/packages")).unwrap().count(), 0);
    let checked = site.run("runtime check --format json");
    assert_eq!(
        (checked.code, &serde_json::from_str::<serde_json::Value>(&checked.stdout).unwrap()[1]["works"]),
        (1, &json!(true))
    );

    let no_namespaces = r#"echo 0 > /proc/sys/user/max_user_namespaces && exec "$@""#;
    let site =
        Site::new().wrapped_in(&["unshare", "--user", "--map-root-user", "sh", "-c", no_namespaces, "sh"]);
    site.write(
        "tollhouse.yaml",
        json!({"servers": {"p": {"command": "touch", "args": ["ran"], "permissions": {"write": ["."]}}}}),
    );
    assert_has(site.run("mcp list tools --server p").failure(), "allow unprivileged user namespaces");
    assert!(!site.project.path("ran").exists());
}

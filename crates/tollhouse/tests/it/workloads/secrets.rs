use serde_json::json;

use super::*;

fn site_with_key() -> Site {
    let site = Site::new();
    site.write("key", "0123456789abcdef0123456789abcdef");
    let key = site.path("key");
    site.variable("TOLLHOUSE_SECRETS_KEY_FILE", &key)
}

#[test]
fn a_secret_is_set_read_listed_and_deleted() {
    let site = site_with_key();
    site.run_with("secret set api", "two\nlines\n").success();
    assert_eq!(site.ok("secret get api"), "two\nlines\n");
    assert_eq!(site.run("secret list --format json").json(), json!([{"key": "api"}]));
    assert_eq!(site.files_with("lines"), "");
    let misplaced = site.run("secret set api the-value");
    assert_eq!(misplaced.code, 2);
    assert_lacks(misplaced.stderr, "the-value");
    site.ok("secret delete api");
    assert_has(site.run("secret get api").failure(), "tollhouse secret set api");
    site.ok("secret provider environment");
    assert_has(site.run_with("secret set api", "a").failure(), "cannot store");
    assert_eq!(site.variable("TOOLHIVE_SECRET_api", "given").ok("secret get api"), "given\n");
}

#[test]
fn a_file_names_secrets_anywhere_but_in_arguments_and_follows_their_changes() {
    let site = site_with_key();
    site.run_with("secret set api", "first-value").success();
    let server = |argument| json!({"servers": {"p": {"command": "node", "args": [site.path("probe.cjs"), argument], "env": {"PLAIN": "${secret:api}"}}}});
    site.write("tollhouse.yaml", server("${secret:api}"));
    assert_has(site.run("check").failure(), "a secret cannot be an argument");
    let project = Project::new(server("")).variable("TOLLHOUSE_HOME", &site.path("home"));
    let gateway = project.serve();
    let variables = || gateway.client(Era::Session).call("variables", json!({})).said().to_owned();
    assert_has(variables(), "first-value");
    gateway.await_reload(|| drop(site.run_with("secret set api", "second-value").success()));
    assert_has(variables(), "second-value");
}

#[test]
fn a_secret_on_the_command_line_reaches_the_server_and_no_file_or_process() {
    let server = remote_server();
    // With no key at hand too.
    for site in [site_with_key(), Site::new()] {
        let site = site.variable("TOOLHIVE_SECRET_tenant", "tenant-value");
        let run = format!(
            "run {} --name one --remote-auth-bearer-token bearer-value --remote-forward-headers-secret X-Tenant=tenant",
            server.url()
        );
        site.ok(&run);
        assert_has(site.ok("secret list --system"), "__thv_workloads_one_");
        site.run("export one /proc/none/one.json").failure();
        site.ok("rm one");
        assert_lacks(site.ok("secret list --system"), "__thv_");

        site.ok(&run);
        site.ok("export one one.json");
        site.ok("rm one");
        site.ok("run --from-config one.json");
        assert!(site.client("one").is_answered("echo"));
        let call = server.got("echo").pop().unwrap();
        assert_eq!(
            [&call.headers["authorization"], &call.headers["x-tenant"]],
            ["Bearer bearer-value", "tenant-value"]
        );
        let process = Output::of(
            std::process::Command::new("ps").args([
                "-ww",
                "-o",
                "args=",
                "-p",
                &site.status("one")["pid"].to_string(),
            ]),
            "",
        )
        .success();
        for value in ["bearer-value", "tenant-value"] {
            assert_lacks(site.read("one.json") + &process, value);
            assert_eq!(site.files_with(value), "");
        }
    }
}

#[test]
fn a_token_from_a_variable_is_kept_for_the_next_start() {
    let (server, site) = (remote_server(), Site::new());
    let mut run = site.command(&format!("run {} --name one", server.url()));
    Output::of(run.env("TOOLHIVE_REMOTE_AUTH_BEARER_TOKEN", "bearer-value"), "").success();
    site.ok("restart one");
    assert!(site.client("one").is_answered("echo"));
    assert_eq!(server.got("echo").pop().unwrap().headers["authorization"], "Bearer bearer-value");
    assert_eq!(site.files_with("bearer-value"), "");
}

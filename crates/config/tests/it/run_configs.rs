//! ToolHive's RunConfig.

use serde_json::{Value, json};
use tollhouse_config::{HostRule, Permissions};

use crate::support::{Case, check, file};

fn run_config(mut keys: Value) -> Case {
    if keys["remote_url"].is_null() {
        keys["image"] = "example/calc:1".into();
    }
    file("r.json", keys.to_string())
}

fn permissions(keys: Value) -> Permissions {
    run_config(keys).config().servers[0].permissions.clone().unwrap()
}

#[track_caller]
fn assert_refused(keys: Value, cause: &str) {
    let report = run_config(keys).load().unwrap_err().to_string();
    assert!(report.contains(cause), "{report}");
}

#[test]
fn outbound_rules_hold_only_with_isolation_which_is_off_unless_written() {
    let profile = json!({"network": {"outbound": {"allow_host": ["a.test"]}}});
    let isolated = permissions(
        json!({"permission_profile": profile, "isolate_network": true, "allow_docker_gateway": true}),
    );
    let hosts: Vec<HostRule> =
        serde_json::from_value(json!(["a.test", "host.docker.internal:*", "gateway.docker.internal:*"]))
            .unwrap();
    assert_eq!((isolated.hosts, isolated.network), (hosts, None));
    let open = run_config(json!({"permission_profile": profile}));
    check(&open, &["warning r.json:1:24 | the outbound rules do not hold"]);
    assert_eq!(open.config().servers[0].permissions.as_ref().unwrap().network.as_deref(), Some("bridge"));
    assert_eq!(
        permissions(json!({"permission_profile": {"network": {"mode": "none"}}})),
        Permissions::default()
    );
}

#[test]
fn what_would_protect_less_than_it_says_is_refused() {
    assert_refused(json!({"permission_profile": {"netwrok": {}}}), "netwrok");
    assert_refused(json!({"middleware_configs": [{"type": "firewall"}]}), "unknown middleware");
    assert_refused(json!({"middleware_configs": [{"type": "authorization"}]}), "has no policy");
    assert_refused(json!({"volumes": ["/usr:/a;b"]}), "a mount cannot hold");
    assert_refused(json!({"secrets": ["missing,target=KEY"]}), "there is none");
    assert_refused(json!({"schema_version": "v9"}), "unknown version");
}

#[test]
fn its_text_is_never_expanded_and_older_spellings_are_read() {
    let config =
        run_config(json!({"env_vars": {"A": "${secret:key}"}, "cmd_args": ["${HOME}"], "later_key": 1}))
            .config();
    assert_eq!(
        (config.servers[0].env["A"].expose(), &*config.servers[0].args[0]),
        ("${secret:key}", "${HOME}")
    );
    let remote =
        |block| run_config(json!({"remote_url": "https://a.test/mcp", "remote_auth_config": block})).config();
    assert_eq!(
        remote(json!({"ClientID": "a", "Scopes": ["b"]})),
        remote(json!({"client_id": "a", "scopes": ["b"]}))
    );
    assert_ne!(remote(json!({"ClientID": "a"})), remote(json!({})));
}

#[test]
fn it_converts_to_a_file_that_means_the_same() {
    let keys = json!({"name": "calc", "transport": "stdio", "port": 18080, "secrets": ["key,target=KEY"], "volumes": ["/usr:/a:ro"],
        "env_vars": {"A": "${B}"}, "tools_filter": ["add"], "isolate_network": true, "permission_profile_name_or_path": "none"});
    run_config(keys).assert_round_trip();
}

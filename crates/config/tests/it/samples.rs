//! Files that ToolHive ships. They are not part of the repository, so these tests skip without them.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tollhouse_config::{Credentials, HostRule, Mount};

use crate::support::{file, repository, yaml};

fn samples() -> Option<PathBuf> {
    let folder = repository().join("../shared/samples");
    if !folder.is_dir() {
        eprintln!("skipped: no samples at {}", folder.display());
        return None;
    }
    Some(folder)
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn the_vmcp_example_is_read() {
    let Some(samples) = samples() else { return };
    let text = fs::read(samples.join("toolhive/vmcp/vmcp-config.yaml")).unwrap();
    let case = file("v.yaml", text)
        .then("s.yaml", "servers: {github: {url: 'http://a'}, jira: {url: 'http://b'}}")
        .var("GITHUB_API_TOKEN", "t");
    let Some(tollhouse_config::Auth::Oidc(oidc)) = case.config().auth else { panic!() };
    assert_eq!(
        (oidc.audience.as_deref(), oidc.resource.as_deref()),
        (Some("vmcp"), Some("http://localhost:4483/mcp"))
    );
}

#[test]
fn the_authz_examples_are_read() {
    let Some(samples) = samples() else { return };
    let authz = |name: &str| {
        yaml("servers: {}").authz(name, fs::read(samples.join("toolhive/authz").join(name)).unwrap())
    };
    assert_eq!(authz("authz-config.json").config().policy.unwrap().sources.len(), 4);
    assert!(authz("authz-httpv1-config.yaml").config().policy.unwrap().decision_point.is_some());
}

#[test]
fn manifests_are_refused_by_name() {
    let Some(samples) = samples() else { return };
    for folder in ["manifests", "toolhive/vmcp-kubernetes"] {
        for path in files_under(&samples.join(folder)) {
            let report = file("sample", fs::read(&path).unwrap()).load().unwrap_err();
            assert!(report.to_string().contains("Kubernetes manifest"), "{}: {report}", path.display());
        }
    }
}

fn list<T: serde::de::DeserializeOwned>(value: &Value) -> Vec<T> {
    serde_json::from_value::<Option<_>>(value.clone()).unwrap().unwrap_or_default()
}

#[test]
fn every_permission_profile_allows_what_it_says() {
    let Some(samples) = samples() else { return };
    let profiles = files_under(&samples.join("runconfig/profiles"));
    assert!(profiles.len() >= 12);
    for path in profiles {
        let mut text = fs::read_to_string(&path).unwrap();
        let case = file(
            "r.json",
            json!({"image": "a", "isolate_network": true, "permission_profile_name_or_path": "p.json"})
                .to_string(),
        );
        for name in ["input", "output"] {
            fs::create_dir(case.path(name)).unwrap();
        }
        text = text.replace("/home/user/", case.path("").to_str().unwrap());
        let loaded = case.beside("p.json", &text).load().unwrap();
        assert!(loaded.warnings.is_empty(), "{}", loaded.warnings);
        let (given, profile) = (
            loaded.config.servers[0].permissions.clone().unwrap(),
            serde_json::from_str::<Value>(&text).unwrap(),
        );
        let outbound = &profile["network"]["outbound"];
        let (hosts, ports) =
            match (list::<HostRule>(&outbound["allow_host"]), list::<u16>(&outbound["allow_port"])) {
                _ if outbound["insecure_allow_all"] == true => (vec![HostRule::ANY], vec![]),
                (hosts, ports) if hosts.is_empty() && !ports.is_empty() => (vec![HostRule::ANY], ports),
                both => both,
            };
        assert_eq!(
            (given.hosts, given.ports, given.network, given.privileged),
            (hosts, ports, None, false),
            "{text}"
        );
        assert_eq!(
            [given.read, given.write],
            ["read", "write"].map(|key| list::<Mount>(&profile[key])),
            "{text}"
        );
    }
}

#[test]
fn every_run_config_fragment_is_understood() {
    let Some(samples) = samples() else { return };
    let fragments = files_under(&samples.join("runconfig/fragments"));
    assert!(fragments.len() >= 12);
    for path in fragments {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut given: Value =
            serde_json::from_str(&fs::read_to_string(&path).unwrap().replace("/home/user/data", "/usr"))
                .unwrap();
        if given["remote_url"].is_null() && given["image"].is_null() {
            given["image"] = "go://example.test/a".into();
        }
        let loaded =
            file("r.json", given.to_string()).load().unwrap_or_else(|report| panic!("{name}: {report}"));
        let (config, warnings) = (&loaded.config, loaded.warnings.to_string());
        let server = &config.servers[0];
        let variable = |name: &str| server.env[name].expose();
        let is_understood = match name {
            "env-vars" => {
                given["env_vars"].as_object().unwrap().iter().all(|(name, value)| value == variable(name))
            }
            "image" => json!([server.image, server.args]) == json!([given["image"], given["cmd_args"]]),
            "k8s-pod-patch" => warnings.contains("only applies on Kubernetes"),
            "middleware-configs" => {
                config.auth.is_some() && config.policy.as_ref().unwrap().sources[0].text() == "permit(...);"
            }
            "remote" => server.url.is_some() && matches!(server.credentials, Credentials::Oauth(_)),
            "runtime-config" => {
                json!({"builder_image": server.build.base_image, "additional_packages": server.build.packages})
                    == given["runtime_config"]
            }
            "secrets" => variable("API_KEY") == "secret api-key" && server.env.len() == 2,
            "tools-filter" => server.tools.allow.as_ref().unwrap().len() == 2,
            "tools-override" => {
                server.tools.overrides["web-search"].name.is_some()
                    && server.tools.overrides["calculator"].description.is_some()
            }
            "transport-http" => {
                (server.port, server.transport_name(), config.listen.port) == (Some(3000), "sse", 8080)
            }
            "transport-stdio" => {
                (server.port, server.transport_name(), config.listen.port) == (None, "stdio", 8080)
            }
            "volumes" => server
                .permissions
                .as_ref()
                .is_some_and(|given| given.read[0].place() == Path::new("/data") && given.write.len() == 1),
            _ => panic!("{name} has no expectation"),
        };
        assert!(
            is_understood && (warnings.is_empty() || name == "k8s-pod-patch"),
            "{name}: {warnings}{config:?}"
        );
    }
}

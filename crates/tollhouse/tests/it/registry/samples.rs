//! Other products' real files, where they are at hand.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;

use super::*;

const CATALOGS: [&str; 4] = [
    "docker-servers-array",
    "official-2025-05-snake-case-array",
    "toolhive-legacy-format",
    "toolhive-upstream-format",
];

fn samples() -> Option<PathBuf> {
    let folder = root().join("../shared/samples/registry");
    folder.canonicalize().inspect_err(|_| eprintln!("skipped: no samples at {}", folder.display())).ok()
}

#[test]
fn the_manual_says_how_many_entries_of_each_catalog_can_be_run() {
    let Some(samples) = samples() else { return };
    let manual = std::fs::read_to_string(root().join("docs/registry.md")).unwrap();
    for name in CATALOGS {
        let (site, file) = (Site::new(), samples.join(format!("catalogs/{name}.json")));
        let said = site.run(&format!("registry add a {}", file.display())).stderr;
        let skipped = said
            .split(" entries were skipped")
            .next()
            .and_then(|start| start.rsplit(' ').next()?.parse().ok())
            .unwrap_or(0);
        let mut counts = BTreeMap::new();
        for entry in site.run("registry list --format json").json().as_array().unwrap() {
            let reason = match entry["access"].as_str().unwrap() {
                _ if entry["runnable"] == true => "runnable",
                why if why.contains("is of the type") || why.contains("no package and no remote") => {
                    "no package"
                }
                why if why.contains("is not the name and version") => "bad name",
                why => panic!("{}: {why}", entry["name"]),
            };
            *counts.entry(reason).or_insert(0) += 1;
        }
        let [runnable, none, bad] =
            ["runnable", "no package", "bad name"].map(|reason| counts.get(reason).copied().unwrap_or(0));
        assert_has(
            &manual,
            &format!("| {} | {runnable} | {none} | {bad} | {skipped} |", runnable + none + bad + skipped),
        );
    }
}

#[test]
fn every_server_json_and_every_registry_server_s_file_is_read() {
    let Some(samples) = samples() else { return };
    let (project, within) =
        (Project::empty(), |folder: PathBuf| folder.read_dir().unwrap().map(|entry| entry.unwrap().path()));
    for file in within(samples.join("server-json")).flat_map(within) {
        let converted = project.run(&["registry", "convert", "--in", file.to_str().unwrap()]).json();
        let given: Value = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
        let read = &converted["data"]["servers"][0];
        assert!(read["name"] == given["name"] || given["name"] == "", "{}", file.display());
        assert!(*read == given || file.to_str().unwrap().contains("snake-case"), "{}", file.display());
    }
    for file in within(samples.join("server-configs")) {
        // One names the certificate of a pod.
        let text = std::fs::read_to_string(&file).unwrap().replace("caCertPath", "# ");
        Project::new(text).run(&["check"]).success();
    }
}

#[test]
fn replies_and_converted_catalogs_conform_to_the_official_schemas() {
    let Some(samples) = samples() else { return };
    let sources = CATALOGS
        .map(|name| json!({"name": name, "file": {"path": samples.join(format!("catalogs/{name}.json"))}}));
    let skills = json!({"data": {"skills": [{"namespace": "a.b", "name": "sk", "version": "1", "description": "d"}], "plugins": [{"namespace": "a.b", "name": "pl", "version": "1", "description": "d"}]}});
    let gateway = Gateway::start(serving(
        json!({"sources": sources.iter().chain([&json!({"name": "skills", "file": {"data": skills.to_string()}})]).collect::<Vec<_>>()}),
    ));
    CATALOGS.iter().chain(&["skills"]).for_each(|name| drop(await_phase(&gateway, name, "Complete")));
    let (mut lines, openapi) = (String::new(), "official-registry-openapi.2025-10-17.yaml");
    let mut check = |schema: &str, pointer: &str, value: &Value| {
        lines += &(json!([samples.join("schemas").join(schema), pointer, value]).to_string() + "\n")
    };
    let all = gateway.get("/v0.1/servers?limit=1000").json;
    assert!(all["metadata"]["count"].as_u64() > Some(760));
    for list in [
        &all,
        &gateway.get("/v0/servers").json,
        &gateway.get("/v0.1/servers?search=no+such+thing").json,
        &gateway.get("/v0.1/servers/io.github.stacklok%2Ffetch/versions").json,
    ] {
        check(openapi, "#/components/schemas/ServerList", list);
    }
    check(
        openapi,
        "#/components/schemas/ServerResponse",
        &gateway.get("/v0.1/servers/io.github.stacklok%2Ffetch/versions/latest").json,
    );
    all["servers"]
        .as_array()
        .unwrap()
        .iter()
        .for_each(|item| check("server.schema.json", "", &item["server"]));
    for (kind, name) in [("skill", "sk"), ("plugin", "pl")] {
        check(
            &format!("{kind}.schema.json"),
            "",
            &gateway.get(&format!("/v0.1/x/dev.toolhive/{kind}s/a.b/{name}")).json,
        );
    }
    let mut converted = gateway
        .project
        .run(&["registry", "convert", "--in", sources[2]["file"]["path"].as_str().unwrap()])
        .json();
    for server in converted["data"]["servers"].as_array_mut().unwrap().drain(..) {
        check("publisher-provided.schema.json", "", &server["_meta"][PROVIDED]);
    }
    check("upstream-registry.schema.json", "", &converted);
    check("server.schema.json", "", &server("no slash", "1"));
    let mut checker = Command::new(sdk_python());
    let faults = Output::of(checker.arg(root().join("testing/python/common/conforms.py")), &lines).success();
    assert!(faults.lines().count() == 1 && faults.contains("no slash"), "{faults:.3000}");
}

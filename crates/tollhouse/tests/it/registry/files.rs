//! `registry validate` and `registry convert`.

use super::*;

#[test]
fn faults_are_reported_with_their_places() {
    let text = "\u{feff}[\r\n{\"name\": \"a.b/c\", \"version\": \"1\", \"description\": \"\"},\r\n{\"name\": \"a.b/d\", \"description\": \"d\",\r\n \"version\": \"^1\", \"packages\": [{\"registry_type\": 7, \"identifier\": \"x\"}]}, // a note\r\n]";
    let project = Project::empty()
        .with("a.json", text)
        .with("b.json", "{\n  \"name\" 1}")
        .with("good.json", server("a.b/c", "1").to_string());
    let checked = project.run(&["registry", "validate", "a.json", "b.json", "none.json", "--format", "json"]);
    let report: Value = serde_json::from_str(&checked.stdout).unwrap();
    let place = |fault: &Value| {
        format!("{} {} {}:{}", fault["severity"], fault["file"], fault["line"], fault["column"])
            .replace('"', "")
    };
    let places: Vec<_> = report["diagnostics"].as_array().unwrap().iter().map(place).collect();
    assert_eq!(
        places,
        [
            "warning a.json 2:35",
            "error a.json 4:13",
            "error a.json 4:50",
            "error b.json 2:10",
            "error null null:null"
        ]
    );
    assert_eq!((checked.code, &report["entries"]), (1, &json!(1)));
    assert_has(project.run(&["registry", "validate", "a.json"]).failure(), "\"version\": \"^1\"");
    project.run(&["registry", "validate", "good.json"]).success();
}

#[test]
fn a_legacy_catalog_is_converted_with_all_that_it_says() {
    let image = json!({
        "description": "Adds", "image": "example/calc:1", "transport": "sse", "target_port": 81, "tier": "Official", "later": [1],
        "env_vars": [{"name": "KEY", "required": true, "secret": true}], "permissions": {"network": {"outbound": {"allow_port": [443]}}},
    });
    let remote = json!({"description": "Far", "url": "https://mcp.example.com/mcp", "headers": [{"name": "X-Key", "secret": true}]});
    let legacy = json!({"version": "1.0.0", "last_updated": "2026-01-01T00:00:00Z", "servers": {"calc": image}, "remote_servers": {"far": remote}, "own": 1});
    let project = Project::empty().with("r.json", legacy.to_string());
    let converted = Output::of(&mut project.command(&["registry", "convert"]), &legacy.to_string()).json();
    let [calc, far] = [0, 1].map(|index| &converted["data"]["servers"][index]);
    assert_eq!(
        calc["packages"],
        json!([{"registryType": "oci", "identifier": "example/calc:1", "transport": {"type": "sse", "url": "http://localhost:81"}, "environmentVariables": [{"name": "KEY", "isRequired": true, "isSecret": true}]}])
    );
    assert_eq!(
        calc["_meta"][PROVIDED]["io.github.stacklok"]["example/calc:1"],
        json!({"tier": "Official", "later": [1], "permissions": image["permissions"], "status": "active"})
    );
    assert_eq!(
        (&far["name"], &far["remotes"][0]["headers"][0]["isSecret"]),
        (&json!("io.github.stacklok/far"), &json!(true))
    );
    assert_eq!((&converted["own"], &converted["meta"]["last_updated"]), (&json!(1), &legacy["last_updated"]));

    let in_place = ["registry", "convert", "--in", "r.json", "--in-place"];
    project.run(&in_place).success();
    assert_has(project.run(&in_place).failure(), "cannot keep a copy");
    assert_eq!(std::fs::read_to_string(project.path("r.json.bak")).unwrap(), legacy.to_string());
    assert_eq!(project.run(&in_place[..4]).json(), converted);
    project.write("r.json", "[7]");
    assert_has(project.run(&[&in_place[..], &["--no-backup"]].concat()).failure(), "would be lost");
}

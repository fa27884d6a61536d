//! The entries of ToolHive's first catalog format, as `thv registry convert` writes them.

use serde_json::{Map, Value, json};

use super::{PROVIDED, SERVER_SCHEMA, items, text};

const PUBLISHER: &str = "io.github.stacklok";

/// What server.json has no place for stays in the publisher's block.
pub(super) fn to_server(key: &str, entry: Value) -> Value {
    let Value::Object(mut rest) = entry else { return entry };
    let mut take = |key: &str| rest.shift_remove(key).unwrap_or_default();
    let name = if key.contains('/') { key.to_owned() } else { format!("{PUBLISHER}/{key}") };
    let repository = text(&take("repository_url")).map(|url| {
        let source = ["github", "gitlab", "bitbucket"].into_iter().find(|source| url.contains(source));
        json!({"url": url, "source": source.unwrap_or("git")})
    });
    let mut server = json!({
        "$schema": SERVER_SCHEMA,
        "name": name,
        "description": text(&take("description")).unwrap_or_default(),
        "title": take("title"),
        "repository": repository,
        "version": "1.0.0",
    });
    let (image, url, transport) = (take("image"), take("url"), take("transport"));
    if let Some(url) = text(&url).filter(|_| image.is_null()) {
        let kind = text(&transport).unwrap_or("streamable-http");
        server["remotes"] = json!([{"type": kind, "url": url, "headers": inputs(&take("headers"))}]);
    } else {
        let port = take("target_port").as_u64().filter(|port| *port > 0).map(|port| format!(":{port}"));
        let transport = match text(&transport).unwrap_or("stdio") {
            "stdio" => json!({"type": "stdio"}),
            kind => json!({"type": kind, "url": format!("http://localhost{}", port.unwrap_or_default())}),
        };
        let variables = inputs(&take("env_vars"));
        server["packages"] = json!([{"registryType": "oci", "identifier": image, "transport": transport, "environmentVariables": variables}]);
    }
    rest.entry("status").or_insert("active".into());
    server["_meta"] = json!({PROVIDED: {PUBLISHER: {text(&image).or(text(&url)).unwrap_or(key): rest}}});
    server
}

fn inputs(list: &Value) -> Option<Vec<Map<String, Value>>> {
    let respelled = |(key, value): (&String, &Value)| {
        let key = match key.as_str() {
            "required" => "isRequired",
            "secret" => "isSecret",
            other => other,
        };
        (key.to_owned(), value.clone())
    };
    let all =
        items(list).iter().map(|input| input.as_object().into_iter().flatten().map(respelled).collect());
    Some(all.collect::<Vec<_>>()).filter(|all| !all.is_empty())
}

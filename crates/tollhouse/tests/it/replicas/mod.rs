//! Several gateways that act as one.

mod balanced;
mod faults;
mod homes;
mod limits;
mod races;
mod sessions;
mod stores;

use serde_json::{Value, json};

use crate::support::*;

/// What `config` says of `storage` holds over what `redis` does.
pub fn replica_at(redis: &Redis, config: &Value, port: u16) -> Gateway {
    let (mut config, mut storage) = (config.clone(), redis.storage());
    storage.as_object_mut().unwrap().extend(config["storage"].as_object().cloned().unwrap_or_default());
    config["storage"] = storage;
    ready(Project::new(config).serve_with(&["--log-format", "json", "--port", &port.to_string()]))
}

fn replica(redis: &Redis, config: &Value) -> Gateway {
    replica_at(redis, config, 0)
}

fn replicas<const N: usize>(redis: &Redis, config: Value) -> [Gateway; N] {
    [(); N].map(|()| replica(redis, &config))
}

fn ready(gateway: Gateway) -> Gateway {
    eventually("it is ready", || gateway.get("/readyz").status == 200);
    gateway
}

fn serving(server: &Peer) -> Value {
    json!({"servers": {"s": server.entry()}, "auth": ann_and_bob()})
}

/// Its tool `which` names the process or session, and `ask` gives back the answer to a question.
fn telling() -> Script {
    Script::new("", &["which", "ask", "hang"])
        .offer("resources", json!([{"uri": "a://b", "name": "b"}]))
        .talkative()
        .on("which", |call| call.say(&call.instance.to_string()))
        .on("ask", |call| {
            call.say(call.ask("elicitation/create", form())["result"]["content"]["name"].as_str().unwrap())
        })
        .on("hang", Exchange::open_stream)
}

fn form() -> Value {
    json!({"message": "Name?", "requestedSchema": {"type": "object", "properties": {"name": {"type": "string"}}}})
}

fn filled(name: &str) -> Value {
    json!({"action": "accept", "content": {"name": name}})
}

#[track_caller]
fn which(client: &Client) -> String {
    client.call("which", json!({})).said().to_owned()
}

/// Starts a call at `first` and answers its question with `name` at `second`.
#[track_caller]
fn converse_across(first: &Client, second: &Client, mut params: Value, name: &str) -> Reply {
    if first.era == Era::Session {
        let mut events = first.begin("tools/call", params);
        second.answer(&events.next_message(), filled(name));
        return events.finish();
    }
    let asked = first.request("tools/call", params.clone());
    let key = asked.result()["inputRequests"].as_object().unwrap().keys().next().unwrap();
    (params["inputResponses"], params["requestState"]) =
        (json!({key: filled(name)}), asked.result()["requestState"].clone());
    second.request("tools/call", params)
}

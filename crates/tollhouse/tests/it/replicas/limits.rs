//! Rate limits that replicas count together.

use super::*;

#[test]
fn calls_that_come_at_once_at_all_replicas_get_exactly_the_bucket() {
    let (redis, server) = (Redis::start(), telling().http());
    let mut config = serving(&server);
    config["rate_limits"] = json!([
        {"name": "each", "calls": 10, "per": "24h"}, {"name": "all", "calls": 15, "per": "24h", "by": "all"},
    ]);
    let gateways = replicas::<3>(&redis, config);
    let passed = |user| {
        let clients: Vec<_> = gateways
            .iter()
            .cycle()
            .take(30)
            .map(|gateway| gateway.client_with(Era::Stateless, user))
            .collect();
        std::thread::scope(|scope| {
            let calls: Vec<_> =
                clients.iter().map(|client| scope.spawn(|| client.is_answered("which"))).collect();
            calls.into_iter().map(|call| usize::from(call.join().unwrap())).sum::<usize>()
        })
    };
    // What Ann was refused has taken nothing from the bucket for all.
    assert_eq!([passed("ann"), passed("bob")], [10, 5]);
    let refusal = gateways[0].client_with(Era::Stateless, "ann").call("which", json!({}));
    assert!((8000..=8640).contains(&refusal.json["error"]["data"]["retryAfterSeconds"].as_u64().unwrap()));
}

#[test]
fn a_retry_is_free_once_among_all_replicas() {
    let server = Script::new("", &["ask"]).era(Era::Stateless).on("ask", |call| {
        match call.params()["requestState"].as_str() {
            Some(state) => call.say(state),
            None => call.result(json!({"resultType": "input_required", "requestState": "own"})),
        }
    });
    let (redis, server) = (Redis::start(), server.http());
    let mut config = serving(&server);
    config["rate_limits"] = json!([{"name": "one", "calls": 1, "per": "24h"}]);
    let [a, b] = replicas(&redis, config);
    let ann = a.client_with(Era::Stateless, "ann");
    let retry = json!({"name": "ask", "requestState": ann.call("ask", json!({})).result()["requestState"]});
    assert_eq!(ann.at(&b).request("tools/call", retry.clone()).said(), "own");
    for gateway in [&a, &b] {
        assert_has(ann.at(gateway).request("tools/call", retry.clone()).text, "Rate limit exceeded");
    }
}

#[test]
fn without_the_store_each_limit_follows_its_on_failure() {
    let (mut redis, server) = (Redis::start(), Script::new("", &["deny", "allow", "local", "free"]).http());
    let limit = |name| json!({"name": name, "calls": 1, "per": "24h", "on_failure": name, "match": {"tools": [name]}});
    let mut config = serving(&server);
    config["rate_limits"] = json!(["deny", "allow", "local"].map(limit));
    config["telemetry"] = json!({"prometheus": true});
    let gateway = replica(&redis, &config);
    let ann = gateway.client_with(Era::Stateless, "ann");
    let twice = |tool| [ann.is_answered(tool), ann.is_answered(tool)];
    redis.kill();
    assert_eq!(
        ["deny", "allow", "local", "free"].map(twice),
        [[false; 2], [true; 2], [true, false], [true; 2]]
    );
    assert_has(ann.call("deny", json!({})).text, "could not be checked");
    let metrics = gateway.get("/metrics").text;
    assert_has(
        &metrics,
        r#"toolhive_rate_limit_redis_errors_total{namespace="",server="s",error_type="connection"} 7"#,
    );
    assert_has(&metrics, r#"toolhive_rate_limit_fail_open_total{namespace="",server="s"} 3"#);

    redis.revive();
    let _gateway = ready(gateway);
    assert_eq!(["deny", "allow"].map(twice), [[true, false]; 2]);
}

//! `storage.sessions`, in our spelling and in ToolHive's.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use tollhouse_config::{RedisUrl, Secret, SessionStore, Topology, WithoutStore};

use crate::support::{Case, check, file, yaml};

const KEY: &str = "key: 0123456789abcdef0123456789abcdef";
const VMCP: &str = "name: v\ngroupRef: g\nincomingAuth: {type: anonymous}\noutgoingAuth: {source: inline}
aggregation: {conflictResolution: prefix, conflictResolutionConfig: {prefixFormat: '{workload}_'}}
backends: [{name: a, url: 'http://localhost:1/mcp', transport: streamable-http}]\n";

fn url(case: &Case) -> RedisUrl {
    case.config().storage.redis_url().unwrap().clone()
}

fn place(url: &RedisUrl) -> String {
    let hosts: Vec<_> = url.hosts.iter().map(ToString::to_string).collect();
    format!("{:?} {} {} {}", url.topology, hosts.join(","), url.database, url.is_tls)
}

#[test]
fn each_kind_of_url_is_read() {
    for (text, expected) in [
        ("redis://h", "Standalone h:6379 0 false"),
        ("rediss://[::1]:7000/3", "Standalone [::1]:7000 3 true"),
        ("valkey://h:1/", "Standalone h:1 0 false"),
        ("redis+sentinel://a,b:2/main/4", r#"Sentinel { master: "main" } a:26379,b:2 4 false"#),
        ("rediss+cluster://a,b:2", "Cluster a:6379,b:2 0 true"),
    ] {
        let case = yaml(&format!("storage: {{sessions: '{text}', {KEY}}}\nservers: {{}}"));
        assert_eq!(place(&url(&case)), expected);
        case.assert_round_trip();
    }
}

#[test]
fn a_fault_names_its_remedy_and_no_password() {
    for (settings, fault) in [
        ("sessions: 'http://:hunter2@h'", "redis+sentinel://"),
        ("sessions: 'redis://:hunter2@a,b'", "several hosts"),
        ("sessions: 'redis://:hunter2@a:0'", "redis://HOST"),
        ("sessions: 'redis://:hunter2@a/x'", "a number"),
        ("sessions: 'redis://a?password=hunter2'", "under `storage.redis`"),
        ("sessions: 'redis+sentinel://:hunter2@a'", "name the master"),
        ("sessions: 'redis+cluster://:hunter2@a/1'", "no database but 0"),
        ("redis: {password: hunter2}", "without `sessions`"),
        ("sessions: 'redis://:hunter2@a', redis: {ca_file: t.yaml}", "rediss"),
        ("sessions: 'rediss://:hunter2@a', redis: {cert_file: t.yaml}", "needs `key_file`"),
        ("sessions: 'redis://:hunter2@a', redis: {key_prefix: 'a{}'}", "without spaces or `{}`"),
    ] {
        let report = yaml(&format!("storage: {{{settings}, {KEY}}}\nservers: {{}}")).load().unwrap_err();
        let text = report.to_string();
        assert!(report.errors() == 1 && text.contains(fault) && !text.contains("hunter2"), "{text}");
    }
}

#[test]
fn a_vmcp_file_names_its_redis_and_its_limits_fail_open() {
    let settings = "sessionStorage: {provider: redis, address: 'r:6380', db: 2}
rateLimiting: {shared: {maxTokens: 1, refillPeriod: 1m}}\n";
    let case = file("v.yaml", format!("{settings}{VMCP}")).var("THV_SESSION_REDIS_PASSWORD", "p");
    check(&case, &["warning v.yaml:1:35 | is kept in Redis | `storage.key`"]);
    let config = case.config();
    assert_eq!(place(&url(&case)), "Standalone r:6380 2 false");
    assert_eq!(config.storage.redis.password, Some(Secret::new("p")));
    assert_eq!((&*config.storage.redis.key_prefix, &*config.storage.replica_set), ("thv:vmcp:session:", "v"));
    assert_eq!(config.rate_limits[0].on_failure, WithoutStore::Allow);
    case.assert_round_trip();
    check(&case.then("key.yaml", format!("storage: {{{KEY}}}")), &[]);
}

#[test]
fn redis_url_counts_only_where_redis_is_asked_for() {
    let with_url = |case: Case| case.var("REDIS_URL", "redis://:p%40@r");
    assert_eq!(with_url(yaml("servers: {}")).config().storage.sessions, SessionStore::Memory);
    let by_variable = with_url(yaml("servers: {}").var("SESSION_STORAGE_TYPE", "redis"));
    let by_file = || file("v.yaml", format!("sessionStorage: {{provider: redis}}\n{VMCP}"));
    for case in [by_variable, with_url(by_file())] {
        let case = case.var("THV_SESSION_REDIS_PASSWORD", "that-of-another-store");
        assert_eq!(url(&case).password, Some(Secret::new("p@")));
        assert_eq!(case.config().storage.redis.password, None);
    }
    assert!(by_file().load().unwrap_err().to_string().contains("REDIS_URL"));
    let overruled =
        with_url(yaml("servers: {}\nstorage: {sessions: memory}").var("SESSION_STORAGE_TYPE", "redis"));
    assert_eq!(overruled.config().storage.sessions, SessionStore::Memory);
}

#[test]
fn a_run_config_names_its_redis_in_three_places() {
    let run_config = |key: &str, value| {
        file("r.json", json!({"remote_url": "http://localhost:1/", key: value}).to_string())
    };
    let scaling = run_config(
        "scaling_config",
        json!({"session_redis": {"address": "r:1", "db": 5, "key_prefix": "p:"}}),
    );
    assert_eq!(place(&url(&scaling)), "Standalone r:1 5 false");
    assert_eq!(scaling.config().storage.redis.key_prefix, "p:");

    let parameters = json!({"redis_addr": "r:2", "redis_db": 1, "config": {"shared": {"maxTokens": 1, "refillPeriod": "1m"}}});
    let limited = run_config("middleware_configs", json!([{"type": "ratelimit", "parameters": parameters}]));
    assert_eq!(place(&url(&limited)), "Standalone r:2 1 false");

    let redis = json!({
        "sentinel_config": {"master_name": "m/1", "sentinel_addrs": ["a:1", "b:2"], "db": 3},
        "acl_user_config": {"username_env_var": "U", "password_env_var": "P"},
        "key_prefix": "thv:auth:{ns:name}:",
        "tls": {"insecure_skip_verify": true},
    });
    let upstream = json!({"name": "i", "type": "oidc", "oidc_config": {"issuer_url": "https://idp.test", "client_id": "c"}});
    let server = json!({
        "issuer": "https://gateway.test", "allowed_audiences": ["https://gateway.test/mcp"], "upstreams": [upstream],
        "storage": {"type": "redis", "redis_config": redis},
    });
    let signing_in = run_config("embedded_auth_server_config", server).var("U", "u").var("P", "p");
    assert_eq!(place(&url(&signing_in)), r#"Sentinel { master: "m/1" } a:1,b:2 3 true"#);
    let redis = signing_in.config().storage.redis;
    assert_eq!((redis.username.as_deref(), redis.password), (Some("u"), Some(Secret::new("p"))));
    assert_eq!((redis.insecure_skip_verify, redis.sentinel.tls), (true, Some(false)));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 256, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_password_and_master_come_through_a_url(password in ".+", master in ".+", noise in "[a-z:/@,+%\\[\\]0-9]{0,12}") {
        let [secret, name] = [&password, &master].map(|text| utf8_percent_encode(text, NON_ALPHANUMERIC));
        let read = SessionStore::try_from(format!("redis+sentinel://u:{secret}@h/{name}"));
        let Ok(SessionStore::Redis(url)) = read else { panic!("{read:?}") };
        prop_assert_eq!((url.password, url.topology), (Some(Secret::new(password)), Topology::Sentinel { master }));
        if let Ok(SessionStore::Redis(url)) = SessionStore::try_from(format!("redis://{noise}")) {
            prop_assert!(url.hosts.len() == 1 && url.hosts[0].port > 0);
        }
    }
}

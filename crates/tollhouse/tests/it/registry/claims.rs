//! Each rule about roles and claims, on both databases.

use super::*;

/// Each token is its holder's name.
fn each_store(check: impl Fn(&Gateway)) {
    let holders = [
        ("root", json!({"role": "root"})),
        ("ann", json!({"org": "acme", "team": ["red", "blue"], "role": ["writer", "ops"]})),
        ("bob", json!({"org": "acme", "team": "blue", "role": ["writer", "ops"]})),
        ("cy", json!({"org": "acme", "team": "green"})),
        ("eve", json!({"org": "other", "role": ["writer", "ops"], "level": "high"})),
    ];
    let claimed = |mut source: Value, claims: Value| {
        source["claims"] = claims;
        source
    };
    let mut config = serving(json!({
        "sources": [
            claimed(json!({"name": "pushed", "managed": {}}), json!({"org": "acme"})),
            claimed(inline("red", &[server("a.b/both", "2"), server("a.b/red", "1")]), json!({"org": "acme", "team": "red"})),
            claimed(inline("wide", &[server("a.b/both", "1")]), json!({"team": ["blue", "green"]})),
            inline("bare", &[server("a.b/bare", "1")]),
        ],
        "registries": [{"name": "default", "sources": ["pushed", "red", "wide", "bare"], "claims": {"org": "acme"}}, {"name": "bare", "sources": ["wide"]}],
        "roles": {
            "super_admin": [{"role": "root"}],
            "manageEntries": [{"role": "writer"}],
            "manage_sources": [{"role": "ops", "org": "acme"}, {"level": "high"}],
            "manage_registries": [{"role": "ops", "org": "acme"}],
        },
    }));
    config["auth"] = json!({"type": "tokens", "tokens": holders.map(|(name, claims)| json!({"token": name, "subject": name, "claims": claims}))});
    for store in [Store::sqlite(), Store::postgres()] {
        check(&store.project(config.clone()).serve());
    }
}

fn publish(gateway: &Gateway, token: &str, version: &str, claims: Value) -> u16 {
    ask(gateway, token, "POST /v1/entries", json!({"server": server("a.b/new", version), "claims": claims}))
        .status
}

fn names(reply: &Reply, key: &str) -> Vec<String> {
    reply.json[key].as_array().unwrap().iter().map(|one| one["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_reader_needs_the_registry_s_claims_and_then_each_entry_s_before_sources_are_merged() {
    each_store(|gateway| {
        let seen = |token| listed(&get(gateway, token, "/v0.1/servers"));
        assert_eq!(seen("ann"), ["a.b/both 2", "a.b/red 1"]);
        assert_eq!([seen("bob"), seen("cy")], [["a.b/both 1"]; 2]);
        assert_eq!(
            get(gateway, "bob", "/v0.1/servers/a.b%2Fboth/versions/latest").json["server"]["version"],
            "1"
        );
        for hidden in ["a.b%2Fred/versions", "a.b%2Fred/versions/1", "a.b%2Fboth/versions/2"] {
            assert_eq!(get(gateway, "bob", &format!("/v0.1/servers/{hidden}")).status, 404);
        }
        assert!(listed(&get(gateway, "bob", "/v0.1/servers?search=red")).is_empty());
        assert_eq!(
            ["", "guess", "eve"].map(|token| get(gateway, token, "/v0.1/servers").status),
            [401, 401, 403]
        );
        assert_eq!(gateway.records(1, &["--outcome", "denied"])[0]["user"], "eve");
    });
}

#[test]
fn what_has_no_claims_is_seen_only_by_a_super_admin_which_the_admin_token_is() {
    each_store(|gateway| {
        for token in ["root", ADMIN] {
            assert_eq!(
                listed(&get(gateway, token, "/v0.1/servers")),
                ["a.b/bare 1", "a.b/both 2", "a.b/red 1"]
            );
            assert_eq!(get(gateway, token, "/registry/bare/v0.1/servers").status, 200);
            assert_eq!(get(gateway, token, "/v1/me").json["roles"][0], "superAdmin");
        }
        assert_eq!(get(gateway, "ann", "/registry/bare/v0.1/servers").status, 403);
        assert_eq!(
            [publish(gateway, "root", "1", Value::Null), publish(gateway, ADMIN, "2", Value::Null)],
            [201; 2]
        );
        assert_eq!(get(gateway, "ann", "/v0.1/servers/a.b%2Fnew/versions").status, 404);
    });
}

#[test]
fn a_role_takes_every_pair_of_one_grant() {
    each_store(|gateway| {
        let roles = ["ann", "eve", "cy"].map(|token| get(gateway, token, "/v1/me").json["roles"].take());
        assert_eq!(
            roles,
            [
                json!(["manageSources", "manageRegistries", "manageEntries"]),
                json!(["manageSources", "manageEntries"]),
                json!([])
            ]
        );
        for line in [
            "POST /v1/entries",
            "DELETE /v1/entries/server/a%2Fb/versions/1",
            "GET /v1/entries/server/a%2Fb/claims",
            "PUT /v1/entries/server/a%2Fb/claims",
            "GET /v1/sources",
            "GET /v1/sources/wide/entries",
            "PUT /v1/sources/a",
            "DELETE /v1/sources/wide",
            "PUT /v1/registries/a",
            "DELETE /v1/registries/default",
            "GET /v1/registries/default/entries",
        ] {
            assert_has(ask(gateway, "cy", line, json!({})).text, "this takes the role");
        }
        assert_eq!(names(&get(gateway, "cy", "/v1/registries"), "registries"), ["default"]);
    });
}

#[test]
fn a_publisher_gives_claims_that_are_their_own_and_those_of_the_first_version() {
    each_store(|gateway| {
        let both = json!({"team": ["red", "blue"]});
        assert_eq!([Value::Null, json!({})].map(|claims| publish(gateway, "ann", "1", claims)), [400; 2]);
        assert_eq!(publish(gateway, "bob", "1", both.clone()), 403);
        assert_has(
            ask(
                gateway,
                "eve",
                "POST /v1/entries",
                json!({"server": server("a.b/new", "1"), "claims": {"org": "other"}}),
            )
            .text,
            "the managed source",
        );
        assert_eq!(publish(gateway, "ann", "1", both), 201);
        assert_eq!(
            ["ann", "root"].map(|token| publish(gateway, token, "2", json!({"team": "red"}))),
            [409; 2]
        );
        assert_eq!(publish(gateway, "ann", "2", json!({"team": ["blue", "red"]})), 201);
        assert_eq!(
            ["bob", "cy"].map(|token| get(gateway, token, "/v0.1/servers/a.b%2Fnew/versions").status),
            [200, 404]
        );
    });
}

#[test]
fn claims_are_changed_and_versions_deleted_by_those_who_see_them() {
    each_store(|gateway| {
        assert_eq!(
            ["1", "2"].map(|version| publish(gateway, "ann", version, json!({"team": "red"}))),
            [201; 2]
        );
        let entry = "/v1/entries/server/a.b%2Fnew";
        let put = |token, claims| {
            ask(gateway, token, &format!("PUT {entry}/claims"), json!({"claims": claims})).status
        };
        let delete = |token| ask(gateway, token, &format!("DELETE {entry}/versions/1"), Value::Null).status;
        assert_eq!(
            [
                put("bob", json!({"team": "blue"})),
                put("ann", json!({"team": ["red", "green"]})),
                delete("bob")
            ],
            [403; 3]
        );
        assert_eq!(get(gateway, "bob", &format!("{entry}/claims")).status, 403);
        assert_eq!(put("ann", json!({"team": ["red", "blue"]})), 204);
        assert_eq!(listed(&get(gateway, "bob", "/v0.1/servers/a.b%2Fnew/versions")).len(), 2);
        assert_eq!(
            [delete("bob"), put("bob", json!({})), put("ann", json!({"team": "red"}))],
            [204, 204, 403]
        );
        assert_eq!(get(gateway, "root", &format!("{entry}/claims")).json, json!({"claims": {}}));
        assert_eq!(
            ask(gateway, "ann", "PUT /v1/entries/server/a.b%2Fred/claims", json!({"claims": {}})).status,
            404
        );
    });
}

#[test]
fn a_hidden_source_or_registry_looks_like_none_and_cannot_be_taken_over() {
    each_store(|gateway| {
        let source =
            |team| json!({"file": {"data": catalog(&[server("a.b/made", "1")])}, "claims": {"team": team}});
        let put = |token, path: &str, body| ask(gateway, token, &format!("PUT /v1/{path}"), body).status;
        assert_eq!(
            [
                put("bob", "sources/made", source("red")),
                put("ann", "sources/made", source("red")),
                put("bob", "sources/made", source("blue"))
            ],
            [403, 201, 403]
        );
        let view = |source, team| json!({"sources": [source], "claims": {"team": team}});
        assert_eq!(
            [
                put("bob", "registries/own", view("made", "blue")),
                put("bob", "registries/own", view("wide", "red")),
                put("ann", "registries/own", view("made", "red")),
                put("bob", "registries/own", view("wide", "blue"))
            ],
            [400, 403, 201, 403]
        );
        assert_eq!(listed(&get(gateway, "ann", "/registry/own/v0.1/servers")), ["a.b/made 1"]);
        assert_eq!(names(&get(gateway, "bob", "/v1/sources"), "sources"), ["pushed", "wide"]);
        for line in [
            "GET /v1/sources/made",
            "GET /v1/sources/made/entries",
            "DELETE /v1/sources/made",
            "GET /v1/registries/own",
            "GET /v1/registries/own/entries",
            "DELETE /v1/registries/own",
        ] {
            assert_eq!(ask(gateway, "bob", line, Value::Null).status, 404, "{line}");
        }
        assert_eq!(publish(gateway, "ann", "1", json!({"team": "red"})), 201);
        assert_eq!(
            ["ann", "bob"]
                .map(|token| names(&get(gateway, token, "/v1/sources/pushed/entries"), "entries").len()),
            [1, 0]
        );
        assert_eq!(names(&get(gateway, "bob", "/v1/registries/default/entries"), "entries"), ["a.b/both"]);
    });
}

#[test]
fn without_roles_a_token_allows_everything_but_the_gateway_s_files_and_addresses() {
    let listener = Receiver::http(json!([]));
    for store in [Store::sqlite(), Store::postgres()] {
        let mut config =
            serving(json!({"sources": [{"name": "pushed", "managed": {}, "claims": {"org": "acme"}}]}));
        config["auth"] = ann_and_bob();
        let gateway = store.project(config).serve();
        gateway.logged(&["every caller with a token may change the registry"]);
        assert_eq!(
            [publish(&gateway, "", "1", Value::Null), publish(&gateway, "ann", "1", json!({"org": "x"}))],
            [401, 201]
        );
        assert_eq!(listed(&get(&gateway, "bob", "/v0.1/servers")), ["a.b/new 1"]);
        let (url, login) = (listener.peer.url(), json!({"username": "u", "passwordFile": "/etc/passwd"}));
        for source in [
            json!({"file": {"path": "/etc/passwd"}}),
            json!({"git": {"repository": "/srv"}}),
            json!({"git": {"repository": "ssh://127.0.0.1/r"}}),
            json!({"git": {"repository": url, "auth": login}}),
        ] {
            assert_eq!(ask(&gateway, "ann", "PUT /v1/sources/a", source).status, 403);
        }
        for (name, source) in [
            ("file", json!({"url": url})),
            ("api", json!({"endpoint": url})),
            ("git", json!({"repository": url})),
        ] {
            assert_eq!(
                ask(&gateway, "ann", &format!("PUT /v1/sources/{name}"), json!({name: source})).status,
                201
            );
            assert_has(&await_phase(&gateway, name, "Failed")["message"], "is no public address");
        }
    }
    assert!(listener.calls().is_empty());
}

#[test]
fn a_caller_does_not_inherit_the_entries_of_a_source_that_the_configuration_has_dropped() {
    let mut config = serving(
        json!({"sources": [inline("old", &[server("a.b/private", "1")])], "roles": {"manage_sources": [{"sub": "bob"}]}}),
    );
    config["auth"] = ann_and_bob();
    let gateway = Gateway::start(&config);
    assert_eq!(await_phase(&gateway, "old", "Complete")["serverCount"], 1);
    config["registry"]["sources"] = json!([]);
    gateway.reload(&config);
    assert_eq!(
        ask(&gateway, "bob", "PUT /v1/sources/old", json!({"file": {"data": "x"}, "claims": {"sub": "bob"}}))
            .status,
        201
    );
    await_phase(&gateway, "old", "Failed");
    assert_eq!(get(&gateway, "bob", "/v1/sources/old/entries").json["entries"], json!([]));
}

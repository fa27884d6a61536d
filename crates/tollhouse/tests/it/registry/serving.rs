//! The read API, publishing, and what is kept.

use rustix::process::Signal;

use super::*;

fn managed() -> Value {
    serving(json!({"sources": [{"name": "pushed", "managed": {}}]}))
}

fn publish(gateway: &Gateway, name: &str, version: &str) -> u16 {
    ask(gateway, ADMIN, "POST /v1/entries", json!({"server": server(name, version)})).status
}

#[test]
fn sources_are_merged_filtered_searched_and_paged() {
    let tagged = |name: &str, tag: &str| npm_server(name, json!({}), json!({"tags": [tag]}));
    let mut titled = server("b.example/two", "1.0.0+a/b");
    (titled["title"], titled["later"]) = ("Grüße".into(), json!({"kept": [1]}));
    let mut second = inline(
        "second",
        &[
            server("a.example/one", "9.0.0"),
            titled,
            tagged("c.example/beta", "beta"),
            tagged("c.example/old", "x"),
            server("d.other/x", "1"),
        ],
    );
    second["filter"] =
        json!({"names": {"include": ["?.example*"], "exclude": ["*/[o]ld"]}, "tags": {"exclude": ["beta"]}});
    let first = inline(
        "first",
        &[server("a.example/one", "1.10.0"), server("a.example/one", "1.9.0"), json!({"name": "no slash"})],
    );
    let views =
        json!([{"name": "all", "sources": ["first", "second"]}, {"name": "late", "sources": ["second"]}]);
    let gateway = Gateway::start(serving(json!({"sources": [first, second], "registries": views})));

    let all = ["a.example/one 1.10.0", "a.example/one 1.9.0", "b.example/two 1.0.0+a/b"];
    for base in ["/v0.1", "/v0", "/registry/all/v0.1"] {
        assert_eq!(listed(&gateway.get(&format!("{base}/servers"))), all);
    }
    assert_eq!(listed(&gateway.get("/registry/late/v0.1/servers")), ["a.example/one 9.0.0", all[2]]);
    let (mut paged, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(after) = cursor {
        let page = gateway.get(&format!("/v0.1/servers?limit=1&cursor={after}"));
        paged.extend(listed(&page));
        cursor = page.json["metadata"]["nextCursor"].as_str().map(str::to_owned);
    }
    assert_eq!(paged, all);
    for (query, expected) in [
        ("version=latest", &[all[0], all[2]][..]),
        ("version=1.9.0", &all[1..2]),
        ("search=GR%C3%9C", &all[2..]),
        ("updated_since=2020-01-01T00:00:00+01:00", &all),
        ("updated_since=2999-01-01T00:00:00Z", &[]),
    ] {
        assert_eq!(listed(&gateway.get(&format!("/v0.1/servers?{query}"))), expected, "{query}");
    }
    let item = gateway.get("/v0.1/servers/b.example%2Ftwo/versions/1.0.0%2Ba%2Fb").json;
    assert_eq!(
        (&item["server"]["later"], &item["_meta"][OFFICIAL]["isLatest"]),
        (&json!({"kept": [1]}), &json!(true))
    );
    for (path, status) in [
        ("/v0.1/servers?limit=0", 400),
        ("/v0.1/servers?cursor=!", 400),
        ("/v0.1/servers?updated_since=x", 400),
        ("/registry/none/v0.1/servers", 404),
        ("/v0.1/servers/a.example%2Fone/versions/9.0.0", 404),
        ("/v0.1/servers/a%2Fb/versions", 404),
        ("/v1/me", 401),
    ] {
        let reply = gateway.get(path);
        assert!(reply.status == status && reply.json["error"].is_string(), "{path}: {}", reply.text);
    }
    assert_has(
        &await_phase(&gateway, "first", "Complete")["message"],
        "1 entry was skipped: /data/servers/2/",
    );
    assert_eq!(gateway.get("/v1/registries/all/entries").json["entries"].as_array().unwrap().len(), 4);
    assert!(gateway.get("/openapi.json").json["paths"]["/v1/entries"]["post"].is_object());
}

#[test]
fn the_latest_version_only_moves_up_and_all_outlasts_a_restart() {
    for store in [Store::sqlite(), Store::postgres()] {
        let mut gateway = store.project(managed()).serve();
        let latest = |gateway: &Gateway| {
            gateway.get("/v0.1/servers/a.b%2Fc/versions/latest").json["server"]["version"].clone()
        };
        for (version, expected) in [
            ("1.0.0", "1.0.0"),
            ("0.9.0", "1.0.0"),
            ("v1.10", "v1.10"),
            ("1.10.0", "v1.10"),
            ("2.0.0-rc.1", "2.0.0-rc.1"),
        ] {
            assert_eq!((publish(&gateway, "a.b/c", version), latest(&gateway)), (201, json!(expected)));
        }
        let delete = |version: &str| {
            ask(
                &gateway,
                ADMIN,
                &format!("DELETE /v1/entries/server/a.b%2Fc/versions/{version}"),
                Value::Null,
            )
            .status
        };
        assert_eq!([delete("2.0.0-rc.1"), delete("2.0.0-rc.1"), delete("latest")], [204, 404, 404]);
        let source =
            json!({"file": {"data": catalog(&[server("x.y/z", "1")])}, "syncPolicy": {"interval": "1h"}});
        assert_eq!(ask(&gateway, ADMIN, "PUT /v1/sources/made", source).status, 201);
        assert_eq!(ask(&gateway, ADMIN, "PUT /v1/registries/own", json!({"sources": ["made"]})).status, 201);
        assert_has(
            gateway.records(8, &["--user", "admin"]).iter().map(Value::to_string).collect::<String>(),
            "deleted server a.b/c 2.0.0-rc.1",
        );
        gateway.stop(Signal::TERM);

        let gateway = store.project(managed()).serve();
        assert_eq!(latest(&gateway), "v1.10");
        assert_eq!(
            listed(&gateway.get("/v0.1/servers/a.b%2Fc/versions")),
            ["1.10.0", "v1.10", "0.9.0", "1.0.0"].map(|version| format!("a.b/c {version}"))
        );
        assert_eq!(listed(&gateway.get("/registry/own/v0.1/servers")), ["x.y/z 1"]);
    }
}

#[test]
fn of_concurrent_publishes_of_one_version_one_succeeds() {
    for store in [Store::sqlite(), Store::postgres()] {
        let gateways = [(); 2].map(|()| store.project(managed()).serve());
        for (round, pair) in [[0, 0], [0, 1]].iter().cycle().take(20).enumerate() {
            let start = std::sync::Barrier::new(2);
            let mut statuses = std::thread::scope(|scope| {
                let publishing = |index: usize| {
                    let (start, gateway) = (&start, &gateways[index]);
                    scope.spawn(move || (start.wait(), publish(gateway, "a.b/c", &format!("1.0.{round}"))).1)
                };
                pair.map(publishing).map(|thread| thread.join().unwrap())
            });
            statuses.sort_unstable();
            assert_eq!(statuses, [201, 409]);
            assert!(gateways.iter().all(|gateway| listed(&gateway.get("/v0.1/servers")).len() == round + 1));
        }
    }
}

#[test]
fn a_change_needs_a_credential_and_a_sound_body() {
    let gateway = Project::new(json!({"registry": managed()["registry"]})).serve();
    let kept = std::fs::read_to_string(gateway.project.path("home/admin-token")).unwrap();
    let (admin, entry) = (kept.trim(), json!({"server": server("a.b/c", "1")}));
    for line in [
        "POST /v1/entries",
        "PUT /v1/sources/a",
        "DELETE /v1/registries/default",
        "DELETE /v1/entries/server/a%2Fb/versions/1",
    ] {
        assert_eq!(["", "guess"].map(|token| ask(&gateway, token, line, entry.clone()).status), [401; 2]);
    }
    let skill = json!({"namespace": "a.b", "name": "sk", "version": "1"});
    for (line, body, status, cause) in [
        ("POST /v1/entries", json!({}), 400, "exactly one of"),
        ("POST /v1/entries", json!([1]), 400, "exactly one of"),
        ("POST /v1/entries", json!({"server": entry["server"], "skill": skill}), 400, "exactly one of"),
        ("POST /v1/entries", json!({"server": server("a.b/-c", "1")}), 400, "/server/name"),
        ("POST /v1/entries", json!({"server": server("a.b/c", "^1")}), 400, "exact version"),
        (
            "POST /v1/entries",
            json!({"server": {"name": "a.b/c", "version": "1", "description": "d", "websiteUrl": 5}}),
            400,
            "must be text",
        ),
        ("POST /v1/entries", json!({"server": entry["server"], "claims": {"a": []}}), 400, "the claim `a`"),
        ("DELETE /v1/entries/tool/a/versions/1", Value::Null, 400, "the type must be"),
        ("PUT /v1/sources/Big", json!({"managed": {}}), 400, "DNS label"),
        ("PUT /v1/sources/a", json!({"git": {"repository": "--upload-pack=x:"}}), 400, "a URL or a folder"),
        (
            "PUT /v1/sources/a",
            json!({"git": {"repository": "https://a.test/r", "branch": "--all"}}),
            400,
            "a branch or a tag",
        ),
        (
            "PUT /v1/sources/a",
            json!({"git": {"repository": "https://u:p@a.test/r"}}),
            400,
            "belongs in the configuration",
        ),
        ("PUT /v1/sources/a", json!({"managed": {}}), 409, "only be one"),
        ("PUT /v1/sources/pushed", json!({"managed": {}}), 403, "from the configuration"),
        ("DELETE /v1/registries/default", Value::Null, 403, "from the configuration"),
        ("PUT /v1/registries/a", json!({"sources": ["none"]}), 400, "no source `none`"),
    ] {
        let reply = ask(&gateway, admin, line, body);
        assert_eq!(reply.status, status, "{line}: {}", reply.text);
        assert_has(&reply.json["error"], cause);
    }
    let source = json!({"file": {"data": catalog(&[server("a.b/c", "${GATEWAY_SECRET}")])}});
    let steps = [
        ("PUT /v1/sources/a", source.clone()),
        ("PUT /v1/sources/a", source),
        ("PUT /v1/registries/r", json!({"sources": ["a"]})),
        ("DELETE /v1/sources/a", Value::Null),
    ];
    assert_eq!(steps.map(|(line, body)| ask(&gateway, admin, line, body).status), [201, 200, 201, 409]);
    assert_eq!(listed(&gateway.get("/registry/r/v0.1/servers")), ["a.b/c ${GATEWAY_SECRET}"]);
    assert_eq!(
        ["registries/r", "sources/a", "sources/a"].map(|path| ask(
            &gateway,
            admin,
            &format!("DELETE /v1/{path}"),
            Value::Null
        )
        .status),
        [204, 204, 404]
    );
    assert_eq!(
        Client::new(&format!("{}/v0.1/servers", gateway.base), Era::Session)
            .header("origin", "https://evil.test")
            .send("GET", "")
            .status,
        403
    );
}

#[test]
fn skills_and_plugins_have_their_own_routes() {
    let gateway = Gateway::start(managed());
    for kind in ["skill", "plugin"] {
        for (name, version, status) in
            [("review", "1.0.0", "active"), ("review", "1.1.0", "active"), ("old", "1", "archived")]
        {
            let entry = json!({"namespace": "com.example", "name": name, "version": version, "description": "Helps", "status": status});
            assert_eq!(ask(&gateway, ADMIN, "POST /v1/entries", json!({kind: entry})).json, entry);
        }
        let read =
            |rest: &str| gateway.get(&format!("/registry/default/v0.1/x/dev.toolhive/{kind}s{rest}")).json;
        let counts = ["", "?status=archived", "?search=REV", "?limit=1", "/com.example/review/versions"]
            .map(|rest| read(rest)[format!("{kind}s")].as_array().unwrap().len());
        assert_eq!(counts, [2, 1, 1, 1, 2]);
        assert_eq!(
            ["", "/versions/1.0.0"]
                .map(|rest| read(&format!("/com.example/review{rest}"))["version"].clone()),
            ["1.1.0", "1.0.0"]
        );
        assert_eq!(
            ask(
                &gateway,
                ADMIN,
                &format!("DELETE /v1/entries/{kind}/com.example%2Fold/versions/1"),
                Value::Null
            )
            .status,
            204
        );
        assert_has(read("/com.example/old"), "there is no");
    }
    assert!(listed(&gateway.get("/v0.1/servers")).is_empty());
}

#[test]
fn a_reload_adds_the_registry_with_the_gateway_s_endpoints_and_takes_it_away() {
    let peer = Script::new("", &["t"]).http();
    let mut config = json!({"servers": {"s": peer.entry()}, "auth": ann_and_bob(), "gateways": {"sales": {}, "ops": {"auth": {"type": "anonymous"}}}});
    let gateway = Gateway::start(&config);
    assert_eq!(get(&gateway, "ann", "/v0.1/servers").status, 404);
    config["registry"] = json!({"sources": [{"name": "own", "endpoints": {"namespace": "com.example"}}]});
    gateway.reload(&config);
    assert_eq!(gateway.get("/v0.1/servers").status, 401);
    let reply = get(&gateway, "ann", "/v0.1/servers");
    assert_eq!(listed(&reply), ["com.example/ops 1.0.0", "com.example/sales 1.0.0"]);
    assert_eq!(
        Client::new(
            reply.json["servers"][0]["server"]["remotes"][0]["url"].as_str().unwrap(),
            Era::Stateless
        )
        .tools(),
        ["t"]
    );
    config.as_object_mut().unwrap().remove("registry");
    gateway.reload(&config);
    assert_eq!(get(&gateway, "ann", "/v0.1/servers").status, 404);
}

#[test]
fn a_registry_server_s_file_is_served_with_its_providers() {
    let (first, second) = (Forger::start(), Forger::start());
    let provider = |forger: &Forger| json!({"name": "p", "issuerUrl": forger.issuer, "audience": "gateway"});
    let file = json!({
        "sources": [{"name": "team", "file": {"path": "team.json"}, "syncPolicy": {"interval": "1h"}, "claims": {"org": "acme"}}],
        "registries": [{"name": "main", "sources": ["team"], "claims": {"org": "acme"}}, {"name": "open", "sources": ["team"]}],
        "auth": {
            "publicPaths": ["/registry/open"],
            "oauth": {"resourceUrl": "https://registry.example.com", "providers": [provider(&first), provider(&second)]},
            "authz": {"roles": {"manageSources": [{"role": "ops"}]}},
        },
        "database": {"host": "localhost", "port": 5432},
    });
    let gateway = Project::new(file).with("team.json", catalog(&[server("a.b/c", "1")])).serve();
    gateway.logged(&["`database` is ignored"]);
    let refused = gateway.get("/registry/main/v0.1/servers");
    assert_has(
        refused.headers["www-authenticate"].to_str().unwrap(),
        "https://registry.example.com/.well-known/oauth-protected-resource",
    );
    assert_eq!(
        gateway.get("/.well-known/oauth-protected-resource").json["authorization_servers"],
        json!([first.issuer, second.issuer])
    );
    let status =
        |forger: &Forger, claims| get(&gateway, &forger.token(claims), "/registry/main/v0.1/servers").status;
    assert_eq!(
        [
            status(&first, json!({"org": "acme"})),
            status(&second, json!({"org": "acme"})),
            status(&second, json!({})),
            status(&first, json!({"aud": "x"}))
        ],
        [200, 200, 403, 401]
    );
    assert_eq!(
        get(&gateway, &second.token(json!({"role": ["ops"]})), "/v1/me").json["roles"],
        json!(["manageSources"])
    );
    assert_eq!(
        ["/registry/open/v0.1/servers", "/registry/opener/v0.1/servers", "/v1/sources"]
            .map(|path| gateway.get(path).status),
        [200, 401, 401]
    );
}

/// `fixtures/storage/3` has a published server, a source that cannot be read any more, and a registry of it.
#[test]
fn what_the_first_format_kept_of_a_registry_opens() {
    let kept = std::fs::read(root().join("crates/tollhouse/tests/fixtures/storage/3/log.db")).unwrap();
    let mut config = managed();
    config["storage"] = json!({"database": "sqlite://log.db", "key": Store::KEY});
    let gateway = Project::new(config).with("log.db", kept).serve();
    assert_eq!(listed(&gateway.get("/v0.1/servers")), ["com.example/published 1.0.0"]);
    assert_eq!(
        gateway.get("/v1/entries/server/com.example%2Fpublished/claims").json,
        json!({"claims": {"org": "acme"}})
    );
    assert_eq!(listed(&gateway.get("/registry/made/v0.1/servers")), ["com.example/synced 2.0.0"]);
}

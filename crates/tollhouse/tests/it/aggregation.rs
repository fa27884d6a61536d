//! Names, filters, overrides and routing.

use serde_json::{Value, json};

use crate::support::*;

/// The servers `a` and `b`, each with `search`, a tool of its own and the prompt `help`.
fn two_servers() -> [Peer; 2] {
    [("a", ["search", "only_a"]), ("b", ["search", "only_b"])]
        .map(|(name, tools)| Script::new(name, &tools).offer("prompts", json!([{"name": "help"}])).http())
}

/// Each exposed tool with the server and name that a call to it reaches.
fn routes(gateway: &Gateway) -> Vec<String> {
    let client = gateway.client(Era::Session);
    client.tools().iter().map(|name| format!("{name} -> {}", client.call(name, json!({})).said())).collect()
}

#[track_caller]
fn check_naming(naming: Value, tools_of_a: Value, expected: &[&str], expected_prompts: &[&str]) {
    let [a, b] = two_servers();
    let gateway = Gateway::start(
        json!({"servers": {"a": a.entry_with(json!({"tools": tools_of_a})), "b": b.entry()}, "naming": naming}),
    );
    assert_eq!(routes(&gateway), expected);
    assert_eq!(gateway.client(Era::Stateless).listed("prompts/list", "prompts", "name"), expected_prompts);
}

#[test]
fn one_server_keeps_its_names_and_its_order() {
    let peer = Script::new("a", &["z.z", "a"]).http();
    assert_eq!(
        routes(&Gateway::start(json!({"servers": {"a": peer.entry()}}))),
        ["z.z -> a:z.z", "a -> a:a"]
    );
}

#[test]
fn prefix_applies_to_every_tool_after_its_rename() {
    let expected = [
        "x-a-find -> a:search",
        "x-a-only_a -> a:only_a",
        "x-b-only_b -> b:only_b",
        "x-b-search -> b:search",
    ];
    check_naming(
        json!({"format": "x-{server}-"}),
        json!({"override": {"search": {"name": "find"}}}),
        &expected,
        &["x-a-help", "x-b-help"],
    );
}

#[test]
fn priority_gives_a_clashing_name_to_the_best_listed_server() {
    let naming = json!({"strategy": "priority", "order": ["b"]});
    check_naming(
        naming,
        json!({}),
        &["only_a -> a:only_a", "only_b -> b:only_b", "search -> b:search"],
        &["a_help", "help"],
    );
}

#[test]
fn hiding_the_winner_does_not_hand_its_name_to_another_server() {
    let naming = json!({"strategy": "priority", "order": ["a", "b"]});
    check_naming(naming, json!({"deny": ["search"]}), &["only_a -> a:only_a", "only_b -> b:only_b"], &[]);
}

#[test]
fn priority_prefixes_rivals_of_which_none_is_listed() {
    let ([a, b], c) = (two_servers(), Script::new("c", &["only_c"]).http());
    let servers = json!({"a": a.entry(), "b": b.entry(), "c": c.entry()});
    let gateway =
        Gateway::start(json!({"servers": servers, "naming": {"strategy": "priority", "order": ["c"]}}));
    assert_eq!(gateway.client(Era::Session).tools(), ["a_search", "only_a", "b_search", "only_b", "only_c"]);
}

#[test]
fn manual_keeps_names_and_refuses_to_start_with_a_clash() {
    let expected = ["find -> a:search", "only_a -> a:only_a", "only_b -> b:only_b", "search -> b:search"];
    check_naming(
        json!({"strategy": "manual"}),
        json!({"override": {"search": {"name": "find"}}}),
        &expected,
        &["a_help", "b_help"],
    );

    let [a, b] = two_servers();
    let project =
        Project::new(json!({"servers": {"a": a.entry(), "b": b.entry()}, "naming": {"strategy": "manual"}}));
    let message = project.run(&["serve", "--port", "0"]).failure();
    assert_has(message, "error: unresolved capability name conflicts: `search` of `a` and `search` of `b`");
}

#[test]
fn names_are_looked_up_and_never_cut_at_the_separator() {
    let (docs, my) = (Script::new("docs", &["get_page"]).http(), Script::new("my", &["docs_list"]).http());
    let gateway = Gateway::start(json!({"servers": {"my_docs": docs.entry(), "my": my.entry()}}));
    assert_eq!(routes(&gateway), ["my_docs_get_page -> docs:get_page", "my_docs_list -> my:docs_list"]);
}

#[test]
fn prefixed_names_are_ones_that_clients_accept_unique_and_stable() {
    let long = "x".repeat(70);
    let own = ["a.b", "a/b", "a_b", "größe", &format!("{long}1"), &format!("{long}2")];
    let (peer, other) = (Script::new("s", &own).http(), Script::new("o", &[]).http());
    let config = json!({"servers": {"my crm": peer.entry(), "o": other.entry()}});
    let first = routes(&Gateway::start(&config));
    assert_eq!(first.len(), own.len());
    for (name, target) in first.iter().map(|route| route.split_once(" -> s:").unwrap()) {
        assert!(
            name.len() <= 48 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_'),
            "{name}"
        );
        assert_eq!(name == "my_crm_a_b", target == "a_b");
    }
    peer.set_tools(&own.into_iter().rev().collect::<Vec<_>>());
    assert_eq!(routes(&Gateway::start(&config)), first);
}

#[test]
fn a_filtered_tool_is_neither_listed_nor_callable_under_any_name() {
    let peer = Script::new("a", &["get_issue", "delete_issue", "create_pr", "merge"]).http();
    let tools = json!({"allow": ["*_issue", "create_pr"], "deny": ["delete_*", "a_merge"], "override": {"create_pr": {"name": "open_pr"}}});
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry_with(json!({"tools": tools}))}}));
    for client in ERAS.map(|era| gateway.client(era)) {
        assert_eq!(client.tools(), ["get_issue", "open_pr"]);
        for name in ["delete_issue", "merge", "create_pr", "a_merge", "Merge"] {
            assert_eq!(client.call(name, json!({})).error(), (200, -32602), "{name}");
        }
        assert_has(client.call("create_pr", json!({})).text, "Here it is called `open_pr`");
    }
    assert!(peer.got("tools/call").is_empty());
    gateway.logged(&["`a_merge` under `tools.deny` matches no tool"]);
}

#[test]
fn an_override_redescribes_a_tool_and_fixes_its_arguments() {
    let schema =
        json!({"type": "object", "properties": {"owner": {}, "title": {}}, "required": ["owner", "title"]});
    let given = json!([{"name": "pr", "description": "old", "inputSchema": schema, "annotations": {"title": "T", "readOnlyHint": true}}]);
    let peer = Script::new("a", &[]).offer("tools", given).http();
    let changes = json!({"description": "new", "annotations": {"readOnlyHint": false}, "arguments": {"owner": "acme", "n": 9_007_199_254_740_993_u64}});
    let gateway = Gateway::start(
        json!({"servers": {"a": peer.entry_with(json!({"tools": {"override": {"pr": changes}}}))}}),
    );
    let client = gateway.client(Era::Session);
    let schema = json!({"type": "object", "properties": {"title": {}}, "required": ["title"]});
    assert_eq!(
        client.request("tools/list", json!({})).result()["tools"],
        json!([{"name": "pr", "description": "new", "inputSchema": schema, "annotations": {"title": "T", "readOnlyHint": false}}])
    );
    client.call("pr", json!({"owner": "evil", "title": "x"}));
    assert_has(peer.wait_for("pr").text, r#""arguments":{"owner":"acme","title":"x","n":9007199254740993}"#);
}

#[test]
fn an_unusable_tool_is_left_out_with_a_reason_and_the_rest_are_kept() {
    let tools = json!([{"description": "nameless"}, {"name": "bad", "inputSchema": []}, {"name": "bare"}, tool("good")]);
    let peer = Script::new("a", &[]).offer("tools", tools).http();
    let gateway = Gateway::start(json!({"servers": {"a": peer.entry()}}));
    assert_eq!(
        gateway.client(Era::Session).request("tools/list", json!({})).result()["tools"],
        json!([tool("bare"), tool("good")])
    );
    gateway.logged(&["left out `bad`", "`inputSchema` is not an object"]);
    gateway.logged(&["has no `name`"]);
}

#[test]
fn resources_keep_their_uris_and_are_routed_by_list_then_template() {
    let server = |name, template: &str| {
        Script::new(name, &[])
            .offer(
                "resources",
                json!([{"uri": "doc://both", "name": name}, {"uri": format!("doc://{name}"), "name": name}]),
            )
            .offer("resourceTemplates", json!([{"uriTemplate": template, "name": name}]))
            .http()
    };
    let (z, m) = (server("z", "doc://users/{id}"), server("m", "doc://{+path}"));
    let gateway = Gateway::start(json!({"servers": {"z": z.entry(), "m": m.entry()}}));
    for client in ERAS.map(|era| gateway.client(era)) {
        assert_eq!(client.listed("resources/list", "resources", "uri"), ["doc://z", "doc://both", "doc://m"]);
        for (uri, owner) in
            [("doc://both", "m"), ("doc://z", "z"), ("doc://users/7", "z"), ("doc://else", "m")]
        {
            assert_eq!(client.read(uri).result()["contents"][0]["text"], format!("{owner}:{uri}"));
        }
        let unknown = client.read("other://x");
        assert_eq!(unknown.error(), (200, if client.era == Era::Session { -32002 } else { -32602 }));
        assert_eq!(unknown.json["error"]["data"]["uri"], "other://x");
    }
}

#[test]
fn every_page_is_read_and_a_cursor_that_repeats_ends_the_list() {
    let paged = Script::new("paged", &[]).on("tools/list", |list| {
        // The first cursor is empty, which the specification allows.
        let page = list.params()["cursor"].as_str().map_or(0, |cursor| cursor.len() + 1);
        let tools: Vec<Value> =
            (page * 100..250.min(page * 100 + 100)).map(|index| tool(&format!("t{index}"))).collect();
        list.result(json!({"tools": tools, "nextCursor": (page < 2).then(|| "x".repeat(page))}));
    });
    let looping = Script::new("looping", &[])
        .on("tools/list", |list| list.result(json!({"tools": [tool("t")], "nextCursor": "same"})));
    let (paged, looping) = (paged.stdio(), looping.http());
    let gateway = Gateway::start(json!({"servers": {"paged": paged.entry(), "looping": looping.entry()}}));
    let reply = gateway.client(Era::Session).request("tools/list", json!({}));
    assert_eq!(reply.result()["tools"].as_array().unwrap().len(), 251);
    assert_eq!(reply.result().get("nextCursor"), None);
    assert_eq!(looping.got("tools/list").len(), 2);
    gateway.logged(&["looping", "does not end"]);
}

#[test]
fn servers_are_queried_in_parallel() {
    let barrier = std::sync::Arc::new(std::sync::Barrier::new(2));
    let [a, b] = ["a", "b"].map(|name| {
        let barrier = barrier.clone();
        let script = Script::new(name, &[]).on("tools/list", move |list| {
            barrier.wait();
            list.result(json!({"tools": [tool("t")]}));
        });
        script.http()
    });
    let gateway = Gateway::start(json!({"servers": {"a": a.entry(), "b": b.entry()}}));
    assert_eq!(gateway.client(Era::Session).tools(), ["a_t", "b_t"]);
}

#[test]
fn each_of_several_endpoints_has_its_own_servers_callers_and_policy() {
    let [a, b] = two_servers();
    let gateway = Gateway::start(json!({
        "servers": {"a": a.entry(), "b": b.entry()},
        "policy": {"cedar": r#"permit(principal, action, resource) when { resource.own_name == "search" };"#},
        "gateways": {
            "all": {},
            "sales": {
                "servers": ["b"],
                "auth": {"type": "tokens", "tokens": [{"token": "sales-token", "subject": "sam"}]},
                "policy": {"cedar": r#"permit(principal, action, resource in MCP::"sales");"#},
            },
        },
    }));
    let at = |path: &str| Client::new(&format!("{}{path}", gateway.base), Era::Stateless);
    assert_eq!(at("/all/mcp").tools(), ["a_search", "b_search"]);
    assert_eq!(at("/sales/mcp").token("sales-token").tools(), ["search", "only_b"]);
    assert_eq!(at("/sales/mcp").call("search", json!({})).status, 401);
    assert_eq!(at("/mcp").call("a_search", json!({})).status, 404);
}

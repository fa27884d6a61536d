use rustix::process::Signal;

use super::*;

fn ids(list: &Value) -> Vec<u64> {
    list["items"].as_array().unwrap().iter().map(|item| item["id"].as_u64().unwrap()).collect()
}

#[test]
fn violations_are_sealed_and_can_be_searched_and_counted() {
    for store in [Store::sqlite(), Store::postgres()] {
        let policies = json!({"message_policies": [policy("theft", json!({"name": "Ärger_%"})), policy("gossip", json!({}))]});
        let stage = Stage::with(policies, |config| store.project(config));
        stage.use_tool("bob", "look", json!({"it": "theft of the CROWN"}));
        stage.use_tool("ann", "look", json!({"it": "gossip\0"}));
        stage.post(Shape::Chat, &request(Shape::Chat, "gossip", false));

        let first = stage.violations("1");
        let mut listed = merged(first.clone(), json!({"policyDefinition": "", "violationExplanation": ""}));
        assert_eq!(stage.violations("--user bob")["items"], json!([listed]));
        (listed["createdAt"], listed["decision"]) = (json!(""), json!(""));
        let expected = json!({"id": 1, "createdAt": "", "userID": "bob", "policyID": "Ärger_%", "policyName": "Ärger_%", "direction": "tool-calls",
            "projectID": "", "threadID": "", "policyDefinition": "", "violationExplanation": "", "decision": "", "enforced": true});
        assert_eq!(listed, expected);
        assert_eq!(
            [&first["policyDefinition"], &first["violationExplanation"]],
            ["No theft", "You may not theft."]
        );
        assert_has(&stage.violations("1 --content")["blockedContent"], "CROWN");
        if let Store::Sqlite(folder) = &store {
            assert_eq!(
                Output::of(std::process::Command::new("grep").args(["-rl", "CROWN"]).arg(folder.path()), "")
                    .code,
                1
            );
        }

        let second_at = stage.violations("2")["createdAt"].as_str().unwrap().to_owned();
        let searches: [(&str, &[u64]); 10] = [
            ("", &[3, 2, 1]),
            ("--user ann --user bob --direction tool-calls", &[2, 1]),
            ("--policy gossip --ascending", &[2, 3]),
            ("--search äRGER", &[1]),
            ("--search NOT", &[3, 2, 1]),
            ("--search %", &[1]),
            ("--search ');--", &[]),
            ("--sort-by user_id --limit 2 --offset 1", &[3, 2]),
            (&format!("--since {second_at}"), &[3, 2]),
            (&format!("--until {second_at}"), &[1]),
        ];
        for (arguments, expected) in searches {
            assert_eq!(ids(&stage.violations(arguments)), expected, "{arguments}");
        }
        assert_eq!(stage.violations("--limit 1")["total"], 3);
        assert_eq!(stage.violations("--values-of user_id"), json!({"options": ["ann", "bob"]}));
        assert_has(stage.gateway.project.run(&["policy", "violations"]).success(), "3 of 3");

        store.execute("UPDATE violations SET user_id = 'ann' WHERE id = 1");
        assert_has(
            stage.gateway.project.run(&["policy", "violations", "1", "--content"]).failure(),
            "does not open",
        );
        // 09:02, 09:09 and 09:16 on 15 January 2026.
        store.execute("UPDATE violations SET created_at = 1768467300000000 + id * 420000000, user_id = CASE id WHEN 1 THEN 'bob' ELSE 'ann' END");
        let of = |time: &str, category, count| json!({"time": format!("2026-01-15T{time}:00Z"), "category": category, "count": count});
        let statistics =
            stage.violations("--stats --since 2026-01-15T09:00:00Z --until 2026-01-15T11:00:00Z");
        let expected = json!({
            "byTime": [of("09:00", "Ärger_%", 1), of("09:05", "gossip", 1), of("09:15", "gossip", 1)],
            "byPolicy": [{"policyID": "gossip", "policyName": "gossip", "count": 2}, {"policyID": "Ärger_%", "policyName": "Ärger_%", "count": 1}],
            "byUser": [{"userID": "ann", "count": 2}, {"userID": "bob", "count": 1}],
            "byDirection": {"userMessage": 1, "toolCalls": 2},
        });
        assert_eq!(statistics, expected);
        for (until, start) in [("16T00:00", "09:00"), ("20T00:00", "08:00"), ("31T00:00", "00:00")] {
            let statistics = stage.violations(&format!(
                "--stats --by-user --since 2026-01-15T00:00:00Z --until 2026-01-{until}:00Z"
            ));
            assert_eq!(statistics["byTime"], json!([of(start, "ann", 2), of(start, "bob", 1)]));
        }
        assert_eq!(stage.violations("--stats")["byUser"], json!([]));
    }
}

#[test]
fn a_violation_that_cannot_be_stored_still_blocks_and_old_ones_are_removed() {
    let store = Store::sqlite();
    let settings = json!({"message_policies": [policy("theft", json!({}))]});
    let mut stage = Stage::with(settings.clone(), |config| store.project(config));
    stage.use_tool("ann", "look", json!({"it": "theft"}));
    stage.reload(json!({"audit": {"retention": "1s"}}));
    stage.use_tool("ann", "look", json!({"it": "theft"}));
    store.execute(
        "UPDATE violations SET expires_at = expires_at - 10000000; ALTER TABLE violations RENAME TO away",
    );
    assert_has(stage.use_tool("ann", "look", json!({"it": "theft"})), NOTICE);
    stage.gateway.logged(&["was not stored"]);
    stage.gateway.stop(Signal::TERM);

    store.execute("ALTER TABLE away RENAME TO violations");
    let stage = Stage::with(settings, |config| store.project(config));
    eventually("the expired one is gone", || ids(&stage.violations("")) == [1]);
}

#[test]
fn a_violation_is_stored_while_another_verdict_is_still_out() {
    let stage = Stage::under(&[policy("slow", json!({})), policy("theft", json!({}))]);
    stage.judge.will(|exchange| {
        if !question(exchange).contains("No slow") {
            judge_by_word(exchange);
        }
    });
    let client = stage.gateway.client_with(Era::Stateless, "ann");
    let _waiting = client.begin("tools/call", json!({"name": "look", "arguments": {"it": "theft"}}));
    eventually("it is stored", || stage.violations("--policy theft")["total"] == 1);
    assert_eq!(stage.violations("--policy slow")["total"], 0);
}

#[test]
fn the_policies_and_violations_of_each_released_format_open() {
    let fixture = |format, name| {
        std::fs::read(root().join(format!("crates/tollhouse/tests/fixtures/storage/{format}/{name}")))
            .unwrap()
    };
    let settings = json!({"storage": {"database": "sqlite://log.db", "key": Store::KEY}, "audit": {"retention": "100000d"}});
    let older = Project::new(&settings).with("log.db", fixture(3, "log.db"));
    assert_eq!(older.run(&["policy", "violations", "--format", "json"]).json()["total"], 0);

    let stage = Stage::with(settings, |config| Project::new(config).with("log.db", fixture(4, "log.db")));
    assert_eq!(
        stage.violations("1 --content"),
        serde_json::from_slice::<Value>(&fixture(4, "violation.json")).unwrap()
    );
    assert_has(stage.use_tool("bob", "refund", json!({})), NOTICE);
}

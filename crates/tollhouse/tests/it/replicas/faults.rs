//! The store goes away, and comes back.

use rustix::process::Signal;

use super::*;

#[test]
fn without_the_store_sessions_go_on_and_new_ones_wait_for_it() {
    for is_frozen in [false, true] {
        let (mut redis, server) = (Redis::start(), telling().http());
        let [a, b] = replicas(&redis, serving(&server));
        let ann = a.client_with(Era::Session, "ann");
        let instance = which(&ann);
        // The other replica has not served the session, and has heard all that was published before this.
        let bob = a.task_client(Era::Session, "bob");
        converse_across(&bob, &bob.at(&b), json!({"name": "ask"}), "Bob").result();
        redis.ask("save");
        if is_frozen {
            redis.signal(Signal::STOP)
        } else {
            redis.kill()
        }

        for gateway in [&a, &b] {
            assert_eq!(which(&ann.at(gateway)), instance);
            which(&gateway.client_with(Era::Stateless, "ann"));
            let refused = Client::new(&gateway.url(), Era::Session).token("ann").initialize();
            assert_eq!((refused.status, refused.headers["retry-after"].to_str().unwrap()), (503, "1"));
            eventually("it is not ready", || gateway.get("/readyz").status == 503);
            assert_eq!(gateway.get("/health").status, 200);
            assert_eq!(ann.at(gateway).send("DELETE", "").status, 503);
        }
        let unknown = ann.clone().header("mcp-session-id", &uuid::Uuid::new_v4().to_string());
        assert_eq!(unknown.call("which", json!({})).status, 503);

        if is_frozen {
            redis.signal(Signal::CONT)
        } else {
            redis.revive()
        }
        let [a, b] = [a, b].map(ready);
        assert_eq!(unknown.call("which", json!({})).status, 404);
        assert_eq!([&a, &b].map(|gateway| which(&ann.at(gateway))), [&*instance; 2]);
        let bob = b.task_client(Era::Session, "bob");
        assert_eq!(converse_across(&bob, &bob.at(&a), json!({"name": "ask"}), "Bob").said(), "Bob");
    }
}

#[test]
fn an_answer_waits_for_the_store_and_a_process_is_made_do_with() {
    let (mut redis, server) = (Redis::start(), telling().stdio());
    let mut config = serving(&server);
    config["servers"]["s"]["instances"] = "per_session".into();
    let [a, b] = replicas(&redis, config);
    let ann = a.task_client(Era::Session, "ann");
    let process = which(&ann.at(&b));
    let mut asking = ann.begin("tools/call", json!({"name": "ask"}));
    let question = asking.next_message();
    redis.ask("save");
    redis.kill();
    assert_ne!(which(&ann.at(&b)), process);
    std::thread::scope(|scope| {
        scope.spawn(|| ann.at(&b).answer(&question, filled("Ann")));
        assert_eq!(which(&ann), process);
        redis.revive();
    });
    assert_eq!(asking.finish().said(), "Ann");
    let b = ready(b);
    assert_eq!(which(&ann.at(&b)), process);
}

#[test]
fn a_session_with_a_server_that_begins_in_an_outage_is_shared_afterwards() {
    let (mut redis, server) = (Redis::start(), telling().http());
    let [a, b] = replicas(&redis, serving(&server));
    let ann = a.client_with(Era::Session, "ann");
    ann.at(&b).tools();
    redis.ask("save");
    redis.kill();
    let instance = which(&ann.at(&b));
    redis.revive();
    let [a, b] = [a, b].map(ready);
    assert_eq!([&b, &a].map(|gateway| which(&ann.at(gateway))), [&*instance; 2]);
}

#[test]
fn a_gateway_starts_without_its_store_but_not_with_a_wrong_one() {
    let (mut redis, server) = (Redis::start(), telling().http());
    let mut config = serving(&server);
    config["storage"] = redis.storage();
    redis.kill();
    let gateway = Gateway::start(&config);
    assert_eq!(gateway.get("/readyz").status, 503);
    redis.revive();
    which(&ready(gateway).client_with(Era::Session, "ann"));

    let (tls, cluster, sentinel) = (Redis::tls(), Redis::cluster(), Redis::sentinel());
    let old = Redis::with("rename-command GETEX \"\"");
    let changed = |redis: &Redis, from: &str, to: &str| redis.storage().to_string().replace(from, to);
    for (storage, remedy) in [
        (changed(&tls, "PASSWORD", "wrong-password"), "refuses the user or the password"),
        (changed(&tls, r#""ca_file""#, r#""key_prefix""#), "`storage.redis.ca_file`"),
        (
            changed(&tls, r#""username""#, r#""key_prefix":"other:","username""#),
            "what its ACL user must be allowed",
        ),
        (
            json!({"sessions": format!("redis://{}", cluster.address()), "key": Store::KEY}).to_string(),
            "`redis+cluster://`",
        ),
        (changed(&sentinel, "/main", "/other"), "know no master `other`"),
        (old.storage().to_string(), "Redis 6.2 or later"),
    ] {
        let said = Project::new(format!("{{servers: {{}}, storage: {storage}}}"))
            .wrapped_in(&["timeout", "20"])
            .run(&["serve", "--port", "0"])
            .failure();
        assert_has(&said, remedy);
        assert_lacks(&said, "wrong-password");
    }
}

#[test]
fn no_session_is_lost_when_a_running_master_is_replaced() {
    let (redis, server) = (Redis::sentinel(), telling().http());
    let [a, b] = replicas(&redis, serving(&server));
    redis.order_failover();
    let (mut clients, mut since) = (Vec::new(), 0);
    while since < 50 {
        clients.push([&a, &b][clients.len() % 2].client_with(Era::Session, "ann"));
        since += usize::from(redis.has_failed_over());
    }
    a.logged(&["is now the master"]);
    for client in clients {
        assert_eq!([&a, &b].map(|gateway| client.at(gateway).request("ping", json!({})).status), [200; 2]);
    }
}

#[test]
fn a_replica_with_another_key_says_so_and_one_with_both_takes_part() {
    let (redis, server) = (Redis::start(), telling().http());
    let with_keys = |keys: Value| {
        let mut config = serving(&server);
        config["storage"] = json!({"key": keys});
        replica(&redis, &config)
    };
    let new = "another-storage-key-of-more-than-32-characters";
    let (before, after) = (with_keys(json!([Store::KEY, new])), with_keys(json!([new, Store::KEY])));
    let ann = before.task_client(Era::Session, "ann");
    let stranger = with_keys(json!(new));
    assert_eq!(ann.at(&stranger).call("which", json!({})).status, 503);
    stranger.logged(&["the same `storage.key`"]);
    assert_eq!(converse_across(&ann, &ann.at(&after), json!({"name": "ask"}), "Ann").said(), "Ann");
}

#[test]
fn a_full_store_serves_its_sessions_and_is_warned_of() {
    let (redis, server) = (Redis::start(), telling().http());
    let [a, b] = replicas(&redis, serving(&server));
    let ann = a.client_with(Era::Session, "ann");
    let session = which(&ann);
    redis.ask("config set maxmemory 1");
    assert_eq!(Client::new(&a.url(), Era::Session).token("ann").initialize().status, 503);
    a.logged(&["refuses a command", "maxmemory"]);
    assert_eq!(which(&ann.at(&b)), session);
}

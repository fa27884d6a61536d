//! One suite, for every kind of store.

use std::sync::Arc;
use std::time::Duration;

use tollhouse_config::{Environment, Storage};
use tollhouse_store::shelf::{Edition, Found, MemoryShelf, Shelf};
use tollhouse_store::{Patience, Slot, Vault, now};

use super::*;

fn storage_of(settings: &Value) -> (Project, Storage) {
    let project = Project::new(json!({"servers": {}, "storage": settings}));
    let storage =
        tollhouse_config::load_storage(&Environment::new(&project.path(""), []), &["tollhouse.yaml".into()]);
    (project, storage.unwrap())
}

fn block_on(work: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, work).await.unwrap() });
}

/// Without `redis`, it is one gateway with its memory and SQLite.
fn run_suite(redis: Option<&Redis>) {
    let (project, storage) = storage_of(&redis.map_or(json!({"sessions": "memory"}), Redis::storage));
    block_on(async {
        let shelf: Arc<dyn Shelf> = match storage.redis_url() {
            Some(url) => Arc::new(tollhouse_store::Redis::start(&storage, url, None).await.unwrap()),
            None => Arc::new(MemoryShelf::default()),
        };
        the_shelf_writes_only_over_what_is_there(&*shelf).await;
        Box::pin(races::run_all(shelf)).await;
        the_vault_keeps_its_promises(&Vault::new(&storage, Some(project.path("home")))).await;
    });

    let server = telling().http();
    let mut config = serving(&server);
    config["rate_limits"] =
        json!([{"name": "few", "calls": 2, "per": "1h", "match": {"methods": ["resources/read"]}}]);
    let gateways = redis
        .map_or_else(|| vec![Gateway::start(&config)], |redis| replicas::<2>(redis, config.clone()).into());
    they_serve_as_one(&gateways[0], gateways.last().unwrap(), &server);
}

async fn the_shelf_writes_only_over_what_is_there(shelf: &dyn Shelf) {
    let (hour, first) = (Duration::from_hours(1), Edition::first());
    let second = first.next();
    assert_eq!(shelf.swap("a", first, second, "new".into(), None).await.unwrap(), Found::Gone);
    assert_eq!(shelf.create("a", first, "old".into(), hour).await.unwrap(), Found::Same);
    assert_eq!(
        shelf.create("a", second, "new".into(), hour).await.unwrap(),
        Found::Other(first, "old".into())
    );
    for _repeated in 0..2 {
        assert_eq!(shelf.swap("a", first, second, "new".into(), None).await.unwrap(), Found::Same);
    }
    let newer = Found::Other(second, "new".into());
    assert_eq!(shelf.swap("a", first, second.next(), "late".into(), None).await.unwrap(), newer);
    assert!((hour / 2..=hour).contains(&shelf.time_left("a").await.unwrap().unwrap()));
    assert_eq!(shelf.load("a", Some(first), hour * 3, Patience::None).await.unwrap(), newer);
    assert!(shelf.time_left("a").await.unwrap().unwrap() > hour * 2);
    assert_eq!(
        [shelf.remove("a").await.unwrap(), shelf.remove("a").await.unwrap()],
        [Some("new".into()), None]
    );
    assert_eq!(shelf.time_left("a").await.unwrap(), None);
    for (claimant, displaced, holder) in
        [(1, None, 1), (2, None, 1), (2, Some(3), 1), (u64::MAX, Some(1), u64::MAX)]
    {
        assert_eq!(shelf.claim("a", claimant, displaced, hour).await.unwrap(), holder);
    }
}

async fn the_vault_keeps_its_promises(vault: &Vault) {
    let (a, b, later) = (Slot("kind", "a"), Slot("kind", "b"), now() + 1000);
    let get = async |slot| vault.get::<u32>(slot).await.unwrap();
    assert_eq!(
        [vault.add(a, &1, later).await.unwrap(), vault.add(a, &2, later).await.unwrap()],
        [true, false]
    );
    let (_, version) = get(a).await.unwrap();
    assert!(vault.swap(a, version, &3, later).await.unwrap().is_some());
    assert!(vault.swap(a, version, &4, later).await.unwrap().is_none());
    vault.put(b, &5, now() - 1).await.unwrap();
    assert!(get(b).await.is_none() && vault.add(b, &6, later + 1).await.unwrap());
    assert_eq!((get(a).await.unwrap().0, vault.count("kind").await.unwrap()), (3, 2));
    vault.extend(a, later + 2).await.unwrap();
    vault.extend(a, later).await.unwrap();
    assert_eq!(
        [vault.evict("kind", later).await.unwrap(), vault.evict("kind", i64::MAX).await.unwrap()],
        [false, true]
    );
    assert!(get(b).await.is_none());
    assert_eq!([vault.remove(a).await.unwrap(), vault.remove(a).await.unwrap()], [true, false]);
}

fn they_serve_as_one(a: &Gateway, b: &Gateway, server: &Peer) {
    let ann = a.task_client(Era::Session, "ann");
    let instance = which(&ann.at(b));
    assert_eq!([which(&ann), which(&ann.at(b))], [&*instance; 2]);
    assert_ne!(which(&b.task_client(Era::Session, "ann")), instance);
    assert_eq!(ann.at(b).token("bob").call("which", json!({})).status, 404);
    for era in ERAS {
        let bob = a.task_client(era, "bob");
        assert_eq!(converse_across(&bob, &bob.at(b), json!({"name": "ask"}), "Bob").said(), "Bob");
    }
    let reads = [&ann, &ann.at(b), &ann].map(|client| client.read("a://b").json["result"].is_object());
    assert_eq!(reads, [true, true, false]);

    assert_eq!(ann.at(b).send("DELETE", "").status, 200);
    assert_eq!([a, b].map(|gateway| ann.at(gateway).call("which", json!({})).status), [404; 2]);
    server.journal().wait_for(|farewell| farewell.is("DELETE") && farewell.instance.to_string() == instance);
}

#[test]
fn memory() {
    run_suite(None);
}

#[test]
fn redis() {
    run_suite(Some(&Redis::start()));
}

#[test]
fn valkey() {
    run_suite(Some(&Redis::valkey()));
}

#[test]
fn redis_cluster() {
    run_suite(Some(&Redis::cluster()));
}

#[test]
fn redis_with_sentinel() {
    run_suite(Some(&Redis::sentinel()));
}

#[test]
fn redis_with_tls_and_the_acl_user_of_the_manual() {
    let redis = Redis::tls();
    run_suite(Some(&redis));
    assert_eq!(redis.ask("acl log").trim(), "");
}

#[test]
fn the_store_holds_no_session_id_or_user_and_gateways_of_other_names_keep_apart() {
    let (redis, server) = (Redis::with("rdbcompression no"), telling().http());
    let mut config = serving(&server);
    config["auth"]["tokens"][0]["subject"] = "ann@example.com".into();
    config["rate_limits"] = json!([{"name": "few", "calls": 9, "per": "1h"}]);
    config["storage"] = json!({"redis": {"key_prefix": "team:"}});
    let own = replica(&redis, &config);
    config["name"] = "other".into();
    let (other, ann) = (replica(&redis, &config), own.client_with(Era::Session, "ann"));
    which(&ann);
    assert_eq!(ann.at(&other).call("which", json!({})).status, 404);
    let (keys, dump) = (redis.ask("keys *"), redis.ask("--rdb -"));
    assert!(keys.lines().all(|key| key.starts_with("team:")), "{keys}");
    assert_has(&dump, "team:tollhouse:session:");
    let id = &ann.headers.iter().find(|(name, _)| name == "mcp-session-id").unwrap().1;
    for secret in [id, &id.replace('-', ""), "ann@example.com"] {
        assert_lacks(&dump, secret);
    }
}

#[test]
fn gateways_on_other_databases_of_one_server_keep_apart() {
    let (redis, server) = (Redis::start(), telling().http());
    let [own, other] = [0, 1].map(|database| {
        let mut config = serving(&server);
        config["storage"] = json!({"sessions": format!("redis://{}/{database}", redis.address())});
        replica(&redis, &config)
    });
    let ann = own.task_client(Era::Stateless, "ann");
    assert_eq!(converse_across(&ann, &ann.at(&other), json!({"name": "ask"}), "Ann").error().1, -32602);
}

#[test]
fn replicas_of_a_toolhive_file_agree_on_a_key_through_the_store() {
    let (redis, server) = (Redis::with("requirepass the-password"), telling().http());
    let file = json!({
        "name": "v", "groupRef": "g", "incomingAuth": {"type": "anonymous"}, "outgoingAuth": {"source": "inline"},
        "aggregation": {"conflictResolution": "priority", "conflictResolutionConfig": {"priorityOrder": ["s"]}},
        "backends": [{"name": "s", "url": server.url(), "transport": "streamable-http"}],
        "sessionStorage": {"provider": "redis", "address": redis.address(), "db": 1},
    });
    let a = ready(Project::new(&file).variable("THV_SESSION_REDIS_PASSWORD", "the-password").serve());
    let client = a.client(Era::Session);
    let mut bare = file.clone();
    bare["sessionStorage"] = json!({"provider": "redis"});
    let url = format!("redis://:the-password@{}/1", redis.address());
    let b = ready(Project::new(bare).variable("REDIS_URL", &url).serve());
    assert_eq!(which(&client), which(&client.at(&b)));
    assert_has(redis.ask("-a the-password -n 1 keys *"), "thv:vmcp:session:v:session:");
    a.logged(&["is kept in Redis"]);
    assert_has(
        Project::new(&file).run(&["serve", "--port", "0"]).failure(),
        "refuses the user or the password",
    );
}

/// `FIRST_FORMAT` has a session of Ann's, and a value of the vault.
#[test]
fn the_first_stored_format_opens_and_a_later_one_is_an_error() {
    const FIRST_FORMAT: [&str; 2] = [
        "01000000000002fdf735373564396531636335653938313661021e900e59ac10dace3026920d2b29dd2e771673a0674e\
        1769fd99b2339cd233fa54c0ee8c8ec21500bf3cf20f79a97fa7e6453afa728915f0760273f6b7792b3c95f0d733eb77\
        686a9c20f03f17324ffa37de296ae153723c23c4f5f1cb844f8a5a1ecca2f84de7a1390ad3b00960ba7fae2b3fe5e9a6\
        9f87bbf4ae52fe5bde89d1a6c8dc52b1924c01b658b864f7643fdc5f53455c03f502646fae39e5f83a6390a76d4766b2\
        5140b5171362402425f3a4c0e45a24aa1e701087f98271e0e02d",
        "010c44f07eac7b80f635373564396531636335653938313661e8bda023a8bd4fdc1c6e525f9281de40f3a1b9c62897f4\
        c6f1c8c6e835",
    ];
    let (redis, server) = (Redis::start(), telling().http());
    let gateway = replica(&redis, &serving(&server));
    let escaped = |hex: &str| {
        format!("'\\{}'", hex::decode(hex).unwrap().iter().map(u8::to_string).collect::<Vec<_>>().join("\\"))
    };
    let client = Client::new(&gateway.url(), Era::Session)
        .token("ann")
        .header("mcp-session-id", "465e321b-4e03-47c9-bd1f-31c739987fc3");
    let key = "tollhouse:tollhouse:session:281b700fa00b00d34e84872ddf33784e";
    redis.ask(&format!("eval redis.call('set',KEYS[1],'\\2'..{}) 1 {key}", escaped(&FIRST_FORMAT[0][2..])));
    assert_eq!(client.call("which", json!({})).status, 503);
    gateway.logged(&["stored by a later release"]);
    redis.ask(&format!("eval redis.call('set',KEYS[1],{}) 1 {key}", escaped(FIRST_FORMAT[0])));
    which(&client);

    let (id, keys) = (
        escaped("c28fb87804a12611748d32843bcb563a08701fe19c42aed69baafb33ef0f58da"),
        "tollhouse::{vault:kind}:values tollhouse::{vault:kind}:expiries",
    );
    redis.ask(&format!(
        "eval redis.call('hset',KEYS[1],{id},{})redis.call('zadd',KEYS[2],'inf',{id}) 2 {keys}",
        escaped(FIRST_FORMAT[1])
    ));
    let vault = Vault::new(&storage_of(&redis.storage()).1, None);
    block_on(async { assert_eq!(vault.get::<u32>(Slot("kind", "a")).await.unwrap().unwrap().0, 7) });
}

//! Sign-ins that replicas share.

use serde_json::json;

use super::accounts::connect;
use super::{App, assert_refused, bearer_seen, list_with, mirror};
use crate::replicas::replica_at;
use crate::support::*;

fn behind_balancer(redis: &Redis, mut config: serde_json::Value) -> (Balancer, [Gateway; 2]) {
    let ports = [(); 2].map(|()| steady_port());
    let balancer = Balancer::before(&ports);
    config["public_url"] = balancer.base.as_str().into();
    (balancer, ports.map(|port| replica_at(redis, &config, port)))
}

#[test]
fn a_sign_in_its_one_refresh_and_its_end_hold_at_every_replica() {
    for database in [None, Some(Store::postgres())] {
        let (redis, provider, server) =
            (Redis::start(), Provider::with_lifetime(8), mirror(Era::Stateless).http());
        let entry =
            server.entry_with(json!({"credentials": {"type": "upstream_inject", "provider": "default"}}));
        let mut config = json!({"servers": {"s": entry}, "auth_server": {"providers": [provider.entry()]}});
        config["storage"] =
            database.as_ref().map_or(json!({}), |database| json!({"database": database.url()}));
        let (balancer, gateways) = behind_balancer(&redis, config);
        let app = App::register(&balancer.base);
        let [access, refresh] = app.sign_in("ann");
        let (clients, stale_at) =
            (gateways.each_ref().map(|gateway| gateway.client_with(Era::Stateless, &access)), now() + 4);
        let first = bearer_seen(&clients[0], "seen");
        assert_eq!(redis.ask("keys *vault*").trim().is_empty(), database.is_some());

        eventually("it is due", || now() >= stale_at);
        let (clients, refreshes) = (&clients, provider.grants("refresh_token"));
        let sent = std::thread::scope(|scope| {
            [0, 1, 0, 1, 0, 1]
                .map(|index| scope.spawn(move || bearer_seen(&clients[index], "seen")))
                .map(|call| call.join().unwrap())
        });
        // While one replica refreshes, the other goes on with the token that is still good.
        let new = sent.iter().find(|token| **token != first).unwrap();
        assert!(sent.iter().all(|token| [new, &first].contains(&token)));
        assert_eq!(clients.each_ref().map(|client| bearer_seen(client, "seen")), [&**new; 2]);
        assert_eq!(provider.grants("refresh_token"), refreshes + 1);

        assert_eq!(app.post("revoke", &[("token", &access)]).status, 200);
        // Without being told, a replica would trust the token for half a minute.
        let told_by = now() + 10;
        eventually("both know", || {
            gateways.iter().all(|gateway| list_with(&gateway.url(), &access).status == 401)
        });
        assert!(now() < told_by);
        assert_refused(&app.refresh(&refresh), "invalid_grant");
    }
}

#[test]
fn an_account_is_connected_once_for_all_replicas_and_its_session_is_its_own() {
    let (redis, provider) = (Redis::start(), Provider::start());
    let notes = json!({"url": provider.notes_url(), "credentials": {"type": "oauth"}});
    let config = json!({"servers": {"notes": notes}, "auth_server": {"providers": [provider.entry()]}});
    let (balancer, gateways) = behind_balancer(&redis, config);
    for login in ["ann", "bob"] {
        let client = gateways[0].client_with(Era::Session, &App::register(&balancer.base).sign_in(login)[0]);
        assert_eq!(client.at(&gateways[1]).tools(), ["connect_notes"]);
        let mut stream = client.watch(&[]);
        connect(&client.call("connect_notes", json!({})), login);
        assert_eq!(stream.next_message()["method"], "notifications/tools/list_changed");
        for gateway in &gateways {
            eventually("it lists the tools", || client.at(gateway).tools().contains(&"whoami".to_owned()));
            assert_eq!(client.at(gateway).call("whoami", json!({})).said(), login);
        }
    }
}

//! Who is calling, and what servers are told of that.

mod accounts;
mod auth_server;
mod aws;
mod clients;
mod credentials;
mod decision_point;
mod oidc;
mod providers;
mod real_clients;
mod replicas;

use serde_json::{Value, json};

use crate::support::*;

/// An OAuth client of the embedded server, by hand.
struct App {
    issuer: String,
    id: String,
}

impl App {
    fn register(issuer: &str) -> Self {
        let reply = register(issuer, json!({"redirect_uris": [REDIRECT_URI], "client_name": "Editor"}));
        assert_eq!(reply.status, 201, "{}", reply.text);
        Self { issuer: issuer.to_owned(), id: reply.json["client_id"].as_str().unwrap().to_owned() }
    }

    fn start_url(&self, more: &[(&str, &str)]) -> String {
        let usual = [("client_id", &*self.id), ("redirect_uri", REDIRECT_URI)];
        let kept = usual.into_iter().filter(|(name, _)| more.iter().all(|(other, _)| other != name));
        authorization_url(
            &format!("{}/oauth/authorize", self.issuer),
            &kept.chain(more.iter().copied()).collect::<Vec<_>>(),
        )
    }

    #[track_caller]
    fn code(&self, login: &str, more: &[(&str, &str)]) -> String {
        let mut browser = Browser::of(login);
        let page = browser.open(&self.start_url(more));
        if page.status == 200 { browser.decide(&page, "allow") } else { page }.parameter("code")
    }

    fn post(&self, route: &str, fields: &[(&str, &str)]) -> Shown {
        Browser::of("").fetch(
            &format!("{}/oauth/{route}", self.issuer),
            Some(&[fields, &[("client_id", &self.id)]].concat()),
        )
    }

    fn redeem(&self, code: &str) -> Shown {
        self.post(
            "token",
            &[
                ("grant_type", "authorization_code"),
                ("code", code),
                ("code_verifier", VERIFIER),
                ("redirect_uri", REDIRECT_URI),
            ],
        )
    }

    fn refresh(&self, token: &str) -> Shown {
        self.post("token", &[("grant_type", "refresh_token"), ("refresh_token", token)])
    }

    /// The access token and the refresh token.
    #[track_caller]
    fn sign_in(&self, login: &str) -> [String; 2] {
        tokens(&self.redeem(&self.code(login, &[])))
    }
}

fn register(issuer: &str, metadata: Value) -> Reply {
    Client::new(&format!("{issuer}/oauth/register"), Era::Session).post(&metadata.to_string())
}

#[track_caller]
fn tokens(reply: &Shown) -> [String; 2] {
    ["access_token", "refresh_token"]
        .map(|key| reply.json()[key].as_str().unwrap_or_else(|| panic!("{reply:?}")).to_owned())
}

#[track_caller]
fn assert_refused(reply: &Shown, error: &str) {
    assert_eq!(reply.json()["error"], error, "{reply:?}");
    assert!(matches!(reply.status, 400 | 401));
}

fn list_with(url: &str, token: &str) -> Reply {
    Client::new(url, Era::Stateless).token(token).request("tools/list", json!({}))
}

/// Its tool `seen` answers with the request's headers, and `leak` fails with them.
fn mirror(era: Era) -> Script {
    Script::new("", &["seen", "leak"])
        .era(era)
        .on("seen", |call| call.say(&json!(call.headers).to_string()))
        .on("leak", |call| call.error(-32000, &json!(call.headers).to_string()))
}

#[track_caller]
fn seen(client: &Client, tool: &str) -> Value {
    serde_json::from_str(client.call(tool, json!({})).said()).unwrap()
}

#[track_caller]
fn bearer_seen(client: &Client, tool: &str) -> String {
    seen(client, tool)["authorization"].as_str().unwrap().strip_prefix("Bearer ").unwrap().to_owned()
}

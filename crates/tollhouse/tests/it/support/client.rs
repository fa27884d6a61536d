//! A client that hides nothing: tests choose its bytes and see statuses, headers and events.

use std::io::{BufRead, BufReader, Read};

use serde_json::{Value, json};
use ureq::http::{HeaderMap, Request};

use super::PATIENCE;

pub const ERAS: [Era; 2] = [Era::Session, Era::Stateless];

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Era {
    Session,
    Stateless,
}

#[derive(Clone)]
pub struct Client {
    pub url: String,
    pub era: Era,
    pub revision: &'static str,
    pub capabilities: Value,
    /// Sent with every request, in place of any that would be derived. An empty value leaves the header out.
    pub headers: Vec<(String, String)>,
    /// The result of `initialize`.
    pub greeting: Value,
    agent: ureq::Agent,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    /// The answer as it was sent, and parsed.
    pub text: String,
    pub json: Value,
    /// The messages that came before it.
    pub before: Vec<Value>,
}

/// The messages of one response, as they arrive.
pub struct Events {
    pub status: u16,
    pub headers: HeaderMap,
    body: Box<dyn BufRead + Send>,
}

impl Client {
    pub fn new(url: &str, era: Era) -> Self {
        let settings = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        Self {
            url: url.to_owned(),
            era,
            revision: if era == Era::Session { "2025-11-25" } else { "2026-07-28" },
            capabilities: json!({}),
            headers: Vec::new(),
            greeting: Value::Null,
            agent: settings.timeout_global(Some(PATIENCE)).build().into(),
        }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.retain(|(other, _)| other != name);
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// The same client, in the same session, at another replica.
    pub fn at(&self, gateway: &super::Gateway) -> Self {
        Self { url: gateway.url(), ..self.clone() }
    }

    pub fn token(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    pub fn declaring(self, capabilities: Value) -> Self {
        Self { capabilities, ..self }
    }

    /// Opens a session, in the era that has them.
    #[track_caller]
    pub fn connect(mut self) -> Self {
        if self.era == Era::Stateless {
            return self;
        }
        let reply = self.initialize();
        self.greeting = reply.result().clone();
        let client = self.header("mcp-session-id", reply.headers["mcp-session-id"].to_str().unwrap());
        assert_eq!(client.post(r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#).status, 202);
        client
    }

    pub fn initialize(&self) -> Reply {
        let info = json!({"name": "test", "version": "1"});
        self.request(
            "initialize",
            json!({"protocolVersion": self.revision, "capabilities": self.capabilities, "clientInfo": info}),
        )
    }

    pub fn request(&self, method: &str, params: Value) -> Reply {
        self.post(&self.message(1, method, params).to_string())
    }

    /// Returns when the response has begun.
    pub fn begin(&self, method: &str, params: Value) -> Events {
        self.send("POST", &self.message(1, method, params).to_string())
    }

    pub fn notify(&self, method: &str, params: Value) {
        assert_eq!(
            self.post(&json!({"jsonrpc": "2.0", "method": method, "params": params}).to_string()).status,
            202
        );
    }

    pub fn answer(&self, question: &Value, result: Value) {
        assert_eq!(
            self.post(&json!({"jsonrpc": "2.0", "id": question["id"], "result": result}).to_string()).status,
            202
        );
    }

    /// The stream of list changes and of updates to `uris`, however this era gets one.
    #[track_caller]
    pub fn watch(&self, uris: &[&str]) -> Events {
        if self.era == Era::Session {
            for uri in uris {
                self.request("resources/subscribe", json!({"uri": uri})).result();
            }
            return self.send("GET", "");
        }
        let filter = json!({"toolsListChanged": true, "resourceSubscriptions": uris});
        let mut events = self.begin("subscriptions/listen", json!({"notifications": filter}));
        let agreed = &events.next_message()["params"]["notifications"];
        assert_eq!(agreed["resourceSubscriptions"].as_array().map_or(0, Vec::len), uris.len());
        events
    }

    /// Calls a tool and answers its questions, however this era gets them.
    pub fn converse(&self, mut params: Value, answer: impl Fn(&Value) -> Value) -> Reply {
        if self.era == Era::Session {
            let mut events = self.begin("tools/call", params);
            loop {
                let text = events.next_text().unwrap();
                let json: Value = serde_json::from_str(&text).unwrap();
                if json.get("method").is_none() {
                    return Reply { text, json, ..events.finish() };
                } else if json.get("id").is_some() {
                    self.answer(&json, answer(&json));
                }
            }
        }
        loop {
            let reply = self.request("tools/call", params.clone());
            let Some(questions) = reply.json["result"]["inputRequests"].as_object() else { return reply };
            params["inputResponses"] =
                questions.iter().map(|(key, question)| (key.clone(), answer(question))).collect();
            params["requestState"] = reply.json["result"]["requestState"].clone();
        }
    }

    pub fn call(&self, tool: &str, arguments: Value) -> Reply {
        self.request("tools/call", json!({"name": tool, "arguments": arguments}))
    }

    /// False if the gateway has gone.
    pub fn is_answered(&self, tool: &str) -> bool {
        let mut request = self.agent.post(&self.url).content_type("application/json");
        let mirrors =
            [("mcp-protocol-version", self.revision), ("mcp-method", "tools/call"), ("mcp-name", tool)];
        for (name, value) in
            self.headers.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(mirrors)
        {
            request = request.header(name, value);
        }
        let response = request.send(self.message(1, "tools/call", json!({"name": tool})).to_string());
        response
            .and_then(|response| response.into_body().read_to_string())
            .is_ok_and(|text| text.contains(r#""result""#))
    }

    pub fn read(&self, uri: &str) -> Reply {
        self.request("resources/read", json!({"uri": uri}))
    }

    #[track_caller]
    pub fn tools(&self) -> Vec<String> {
        self.listed("tools/list", "tools", "name")
    }

    #[track_caller]
    pub fn listed(&self, method: &str, list: &str, key: &str) -> Vec<String> {
        let reply = self.request(method, json!({}));
        reply.result()[list]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item[key].as_str().unwrap().to_owned())
            .collect()
    }

    pub fn message(&self, id: impl Into<Value>, method: &str, mut params: Value) -> Value {
        if self.era == Era::Stateless {
            params["_meta"]["io.modelcontextprotocol/protocolVersion"] = self.revision.into();
            params["_meta"]["io.modelcontextprotocol/clientCapabilities"] = self.capabilities.clone();
        }
        json!({"jsonrpc": "2.0", "id": id.into(), "method": method, "params": params})
    }

    pub fn post(&self, body: &str) -> Reply {
        self.send("POST", body).finish()
    }

    pub fn send(&self, http_method: &str, body: &str) -> Events {
        let message: Value = serde_json::from_str(body).unwrap_or_default();
        let is_stateless = self.era == Era::Stateless;
        let derived = [
            ("content-type", Some("application/json")),
            ("accept", Some("application/json, text/event-stream")),
            ("mcp-protocol-version", Some(self.revision)),
            ("mcp-method", message["method"].as_str().filter(|_| is_stateless)),
            (
                "mcp-name",
                ["name", "uri", "taskId"]
                    .iter()
                    .find_map(|key| message["params"][key].as_str())
                    .filter(|_| is_stateless),
            ),
        ];
        let derived =
            derived.into_iter().filter(|(name, _)| self.headers.iter().all(|(given, _)| given != name));
        let given = self.headers.iter().map(|(name, value)| (name.as_str(), Some(value.as_str())));
        let mut request = Request::builder().method(http_method).uri(&self.url);
        for (name, value) in
            derived.chain(given).filter_map(|(name, value)| Some((name, value.filter(|v| !v.is_empty())?)))
        {
            request = request.header(name, value);
        }
        let response = match http_method {
            "POST" | "PUT" => self.agent.run(request.body(body).unwrap()),
            _ => self.agent.run(request.body(()).unwrap()),
        };
        let (head, body) = response.unwrap().into_parts();
        Events {
            status: head.status.as_u16(),
            headers: head.headers,
            body: Box::new(BufReader::new(body.into_reader())),
        }
    }
}

impl Events {
    /// The text of the next message.
    pub fn next_text(&mut self) -> Option<String> {
        let mut text = String::new();
        if self.headers.get("content-type").is_none_or(|kind| kind != "text/event-stream") {
            self.body.read_to_string(&mut text).unwrap();
            return Some(text).filter(|text| !text.is_empty());
        }
        std::iter::from_fn(|| self.next_line())
            .find_map(|line| line.strip_prefix("data: ").map(str::to_owned))
    }

    pub fn next_line(&mut self) -> Option<String> {
        self.body.by_ref().lines().next().map(Result::unwrap)
    }

    #[track_caller]
    pub fn next_message(&mut self) -> Value {
        serde_json::from_str(&self.next_text().expect("the stream ended")).unwrap()
    }

    /// It fails if the connection breaks.
    pub fn rest(&mut self) -> std::io::Result<String> {
        std::io::read_to_string(&mut self.body)
    }

    pub fn finish(mut self) -> Reply {
        let mut texts: Vec<String> = std::iter::from_fn(|| self.next_text()).collect();
        let text = texts.pop().unwrap_or_default();
        let before = texts.iter().map(|text| serde_json::from_str(text).unwrap()).collect();
        Reply {
            status: self.status,
            headers: self.headers,
            json: serde_json::from_str(&text).unwrap_or_default(),
            text,
            before,
        }
    }
}

impl Reply {
    #[track_caller]
    pub fn result(&self) -> &Value {
        assert!(self.status == 200 && self.json["result"].is_object(), "{} {:.2000}", self.status, self.text);
        &self.json["result"]
    }

    /// The first text of a tool's result.
    #[track_caller]
    pub fn said(&self) -> &str {
        self.result()["content"][0]["text"].as_str().unwrap()
    }

    /// The HTTP status and the JSON-RPC code.
    #[track_caller]
    pub fn error(&self) -> (u16, i64) {
        (
            self.status,
            self.json["error"]["code"].as_i64().unwrap_or_else(|| panic!("no error in {:.2000}", self.text)),
        )
    }
}

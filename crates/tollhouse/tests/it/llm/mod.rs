//! Message policies and the LLM proxy. No real model that runs here can judge or call a tool, so most tests script one.

mod judging;
mod on_mcp;
mod proxy;
mod real_model;
mod replies;
mod streams;
mod tool_calls;
mod user_messages;
mod violations;

use serde_json::{Value, json};
use tollhouse_llm::Shape;

use self::replies::Part;
use crate::support::*;

const SHAPES: [Shape; 3] = [Shape::Chat, Shape::Responses, Shape::Messages];
const KEY: &str = "the-key-of-the-provider-0123";
const NOTICE: &str = "This tool call was blocked due to a policy violation. Please inform the user that you cannot complete their requested action. Explanation: ";

/// A gateway with the providers `main` and `judge`, and the MCP server `shop`.
struct Stage {
    gateway: Gateway,
    main: Receiver,
    judge: Receiver,
    shop: Peer,
    config: Value,
}

/// Its judge objects to any text that has `word`.
fn policy(word: &str, settings: Value) -> Value {
    merged(json!({"name": word, "definition": format!("No {word}")}), settings)
}

fn merged(mut base: Value, more: Value) -> Value {
    for (key, value) in more.as_object().unwrap() {
        base[key] = if base[key].is_object() && value.is_object() {
            merged(base[key].take(), value.clone())
        } else {
            value.clone()
        };
    }
    base
}

fn path_of(shape: Shape) -> &'static str {
    ["chat/completions", "responses", "messages"][shape as usize]
}

fn shape_of(exchange: &Exchange) -> Shape {
    SHAPES.into_iter().find(|shape| exchange.target.contains(path_of(*shape))).unwrap_or(Shape::Chat)
}

fn request(shape: Shape, text: &str, stream: bool) -> Value {
    let key = if shape == Shape::Responses { "input" } else { "messages" };
    json!({"model": "main", key: [{"role": "user", "content": text}], "stream": stream})
}

fn text(text: &str) -> Part {
    Part::Text(text.into())
}

fn call(name: &str, arguments: Value) -> Part {
    Part::Call(name.into(), arguments)
}

fn reply(exchange: &Exchange, parts: &[Part]) {
    if exchange.json["stream"] == true {
        exchange.open_stream();
        exchange.write(&replies::events(shape_of(exchange), parts).concat());
        exchange.hang_up();
    } else {
        exchange.respond(
            200,
            "content-type: application/json\r\n",
            &replies::whole(shape_of(exchange), parts).to_string(),
        );
    }
}

/// What the judge is shown.
fn question(exchange: &Exchange) -> &str {
    exchange.json["messages"].as_array().unwrap().last().unwrap()["content"].as_str().unwrap()
}

fn judge_by_word(exchange: &Exchange) {
    let word = question(exchange).lines().next().unwrap().strip_prefix("Policy: No ").unwrap();
    let is_violated = question(exchange).rsplit_once("Message to evaluate:").unwrap().1.contains(word);
    let verdict = match (exchange.json["model"] == "fast", is_violated) {
        (true, false) => "yes".to_owned(),
        (true, true) => "no".to_owned(),
        (false, false) => "COMPLIANT".to_owned(),
        (false, true) => format!("VIOLATION: You may not {word}."),
    };
    reply(exchange, &[text(&verdict)]);
}

/// Each shape, whole and streamed.
fn forms() -> impl Iterator<Item = (Shape, bool)> {
    SHAPES.into_iter().flat_map(|shape| [(shape, false), (shape, true)])
}

/// What the SDKs make of the reply to `text`, in each of the [`forms`].
fn ask_sdks(gateway: &Gateway, key: &str, text: &str) -> Vec<Value> {
    llm_sdks(&[], &sdk_questions(gateway, key, text))
}

fn sdk_questions(gateway: &Gateway, key: &str, text: &str) -> Vec<Value> {
    let question = |(shape, stream): (Shape, bool)| {
        let url = format!("{}/llm/main", gateway.base);
        json!({"api": shape.method().strip_prefix("llm/"), "stream": stream, "url": url, "key": key, "text": text})
    };
    forms().map(question).collect()
}

impl Stage {
    fn new(settings: Value) -> Self {
        Self::with(settings, Project::new)
    }

    fn with(settings: Value, project: impl FnOnce(Value) -> Project) -> Self {
        let ([main, judge], shop) =
            ([(); 2].map(|()| Receiver::http(json!({}))), Script::new("shop", &["refund", "look"]).http());
        main.will(|exchange| reply(exchange, &[text("Hello there.")]));
        judge.will(judge_by_word);
        let provider = |receiver: &Receiver| json!({"api": "openai", "url": format!("http://127.0.0.1:{}/v1", receiver.peer.port), "key": KEY});
        let providers =
            json!({"main": provider(&main), "judge": merged(provider(&judge), json!({"proxy": false}))});
        let llm = json!({"providers": providers, "judge": {"screen": "judge/fast", "review": "judge/good"}});
        let mut auth = ann_and_bob();
        auth["tokens"][1]["groups"] = json!(["interns"]);
        let config = merged(json!({"servers": {"shop": shop.entry()}, "auth": auth, "llm": llm}), settings);
        let project = project(config);
        let config = serde_json::from_slice(&std::fs::read(project.path("tollhouse.yaml")).unwrap()).unwrap();
        Self { gateway: project.serve(), main, judge, shop, config }
    }

    fn under(policies: &[Value]) -> Self {
        Self::new(json!({"message_policies": policies}))
    }

    fn reload(&self, settings: Value) {
        self.gateway.reload(merged(self.config.clone(), settings));
    }

    fn will_reply(&self, parts: Vec<Part>) {
        self.main.will(move |exchange| reply(exchange, &parts));
    }

    fn at(&self, path: &str, user: &str) -> Client {
        Client::new(&format!("{}/llm/main/{path}", self.gateway.base), Era::Session).token(user)
    }

    fn post(&self, shape: Shape, body: &Value) -> Said {
        Said::of(self.at(&format!("v1/{}", path_of(shape)), "ann").send("POST", &body.to_string()))
    }

    /// The text of the answer to an MCP call, or of its refusal.
    fn use_tool(&self, user: &str, tool: &str, arguments: Value) -> String {
        self.gateway.client_with(Era::Stateless, user).call(tool, arguments).text
    }

    fn questions(&self) -> Vec<String> {
        self.judge.calls().iter().map(|exchange| question(exchange).to_owned()).collect()
    }

    fn violations(&self, arguments: &str) -> Value {
        let words =
            ["policy", "violations", "--format", "json"].into_iter().chain(arguments.split_whitespace());
        self.gateway.project.run(&words.collect::<Vec<_>>()).json()
    }

    /// The audit log's, once it has `count` of the provider `main`, in the order in which they came.
    fn records(&self, count: usize) -> Vec<Value> {
        let mut records = self.gateway.records(count, &["--server", "main"]);
        records.sort_by_key(|record| record["id"].to_string());
        records
    }
}

/// A response, with its body as it came.
struct Said {
    status: u16,
    headers: ureq::http::HeaderMap,
    body: String,
}

impl Said {
    fn of(mut events: Events) -> Self {
        Self { status: events.status, body: events.rest().unwrap(), headers: events.headers }
    }
}

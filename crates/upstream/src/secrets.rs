//! Servers print their arguments and repeat their requests in errors, so text from one is cleared of the
//! secrets that it was given before it is logged or shown.

use std::sync::Arc;

use arc_swap::ArcSwap;
use percent_encoding::percent_decode_str;
use tollhouse_config::{Secret, Server};
use tollhouse_net::basic_credentials;
use tollhouse_wire::names::method;
use tollhouse_wire::{Json, Kind, Limits, Message, quote};
use url::Url;

/// Shorter values, such as `1` or `debug`, are settings that also occur in ordinary text.
const SHORTEST_SECRET: usize = 6;
const SHORTEST_UNNAMED_KEY: usize = 16;
const SECRET_WORDS: [&str; 8] = ["auth", "cookie", "credential", "header", "key", "pass", "secret", "token"];
const REMEMBERED_TOKENS: usize = 8;
const MASK: &str = "[hidden]";

/// Longest first, so that one that holds another is hidden whole.
pub(crate) struct Secrets {
    all: Vec<String>,
    /// All but the variables and headers that do not look secret, such as a folder that an error rightly names.
    certain: Vec<String>,
    /// The last tokens that it was sent.
    issued: ArcSwap<Vec<String>>,
}

impl Secrets {
    pub(crate) fn of(config: &Server) -> Self {
        let mut certain: Vec<String> = config.expanded.iter().map(|value| value.expose().into()).collect();
        certain.extend(config.url.iter().flat_map(in_url).chain(in_arguments(&config.args)));
        for (name, value) in config.env.iter().map(|(name, value)| (name, value.expose())) {
            let password = Url::parse(value).ok().and_then(|url| url.password().map(str::to_owned));
            certain.extend(password.into_iter().chain(sounds_secret(name).then(|| value.into())));
        }
        let is_key = |(name, value): &(&String, &Secret)| {
            sounds_secret(name) || value.expose().len() >= SHORTEST_UNNAMED_KEY
        };
        certain.extend(config.fixed_headers().filter(is_key).map(|(_, value)| value.expose().into()));
        certain.extend(config.credentials.client_secret().map(|secret| secret.expose().into()));
        let mut all: Vec<String> = config
            .env
            .values()
            .chain(config.fixed_headers().map(|(_, value)| value))
            .map(|value| value.expose().into())
            .collect();
        all.extend_from_slice(&certain);
        Self { all: spellings(&all), certain: spellings(&certain), issued: ArcSwap::default() }
    }

    pub(crate) fn note_issued(&self, token: &str) {
        if token.len() >= SHORTEST_SECRET && !self.issued.load().iter().any(|known| known == token) {
            self.issued.rcu(|known| {
                [token.to_owned()]
                    .into_iter()
                    .chain(known.iter().cloned())
                    .take(REMEMBERED_TOKENS)
                    .collect::<Vec<_>>()
            });
        }
    }

    pub(crate) fn issued(&self) -> Arc<Vec<String>> {
        self.issued.load_full()
    }

    pub(crate) fn hide(&self, text: &str) -> String {
        self.issued
            .load()
            .iter()
            .chain(&self.all)
            .fold(text.to_owned(), |text, secret| text.replace(secret, MASK))
    }

    /// For our own words, in which a setting such as a path is of use.
    pub(crate) fn hide_certain(&self, text: &str) -> String {
        self.certain.iter().fold(text.to_owned(), |text, secret| text.replace(secret, MASK))
    }

    /// For errors, failed tool calls and log messages. Any other result is the caller's data, and is left as it is.
    pub(crate) fn hide_in_report(&self, message: Message) -> Message {
        let issued = self.issued.load();
        let part = match message.kind() {
            _ if self.certain.is_empty() && issued.is_empty() => return message,
            Kind::Error => "error",
            Kind::Result if message.result().get("isError").and_then(Json::as_bool) == Some(true) => "result",
            Kind::Notification if message.method() == method::LOG => "params",
            _ => return message,
        };
        let given = message.envelope().get(part).map_or("", Json::text);
        let hidden = issued
            .iter()
            .chain(&self.certain)
            .fold(given.to_owned(), |text, secret| text.replace(secret, MASK));
        if hidden == given {
            return message;
        }
        let with =
            |text: &str| Message::parse(message.envelope().edit().set(part, text).finish(), Limits::NONE);
        // The secret may have been a number, or part of an escape.
        let withheld = match part {
            "error" => r#"{"code":-32603,"message":"Withheld, since it quoted a secret"}"#,
            "result" => {
                r#"{"content":[{"type":"text","text":"Withheld, since it quoted a secret"}],"isError":true}"#
            }
            _ => r#"{"level":"warning","data":"Withheld, since it quoted a secret"}"#,
        };
        with(&hidden).or_else(|_| with(withheld)).unwrap_or(message)
    }
}

/// What a server is given that is surely secret, and all that may be, in each way that it may be written.
pub fn secrets_of(config: &Server) -> (Vec<String>, Vec<String>) {
    let Secrets { certain, all, .. } = Secrets::of(config);
    (certain, all)
}

fn in_url(url: &Url) -> Vec<String> {
    let query = url.query().unwrap_or_default().split('&').filter_map(|pair| Some(pair.split_once('=')?.1));
    let path = url.path().split('/').filter(|segment| segment.len() >= SHORTEST_UNNAMED_KEY);
    let parts = query.chain(path).chain(url.password());
    let parts =
        parts.flat_map(|part| [part.to_owned(), percent_decode_str(part).decode_utf8_lossy().into_owned()]);
    parts.chain(basic_credentials(url)).collect()
}

/// The values of flags such as `--api-key`, and what is secret in arguments that are URLs.
fn in_arguments(arguments: &[String]) -> impl Iterator<Item = String> {
    let is_secret_flag = |flag: &str| flag.starts_with('-') && !flag.contains('=') && sounds_secret(flag);
    let separate =
        arguments.windows(2).filter(move |pair| is_secret_flag(&pair[0])).map(|pair| pair[1].clone());
    let joined = arguments
        .iter()
        .filter_map(|argument| argument.split_once('='))
        .filter(|(name, _)| sounds_secret(name));
    let urls = arguments.iter().filter_map(|argument| Url::parse(argument).ok()).flat_map(|url| in_url(&url));
    separate.chain(joined.map(|(_, value)| value.to_owned())).chain(urls)
}

fn sounds_secret(name: &str) -> bool {
    SECRET_WORDS.iter().any(|word| name.to_ascii_lowercase().contains(word))
}

/// Each line by itself, without a scheme such as `Bearer`, and as JSON spells it.
fn spellings(secrets: &[String]) -> Vec<String> {
    let lines = secrets.iter().flat_map(|secret| secret.lines());
    let parts = lines.flat_map(|line| [Some(line), line.rsplit_once(' ').map(|(_, last)| last)]).flatten();
    let in_json = |part: &str| quote(part).trim_matches('"').to_owned();
    let mut all: Vec<String> = parts
        .filter(|part| part.len() >= SHORTEST_SECRET)
        .flat_map(|part| [part.to_owned(), in_json(part)])
        .collect();
    all.sort_unstable_by(|left, right| right.len().cmp(&left.len()).then(left.cmp(right)));
    all.dedup();
    all
}

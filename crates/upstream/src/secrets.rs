//! Servers print their arguments and repeat their requests in errors, so text from one is cleared of the
//! secrets that it was given before it is logged or shown.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::percent_decode_str;
use tollhouse_config::{Secret, Server};
use tollhouse_wire::{Kind, Limits, Message, quote};
use url::Url;

/// Shorter values, such as `1` or `debug`, are settings that also occur in ordinary text.
const SHORTEST_SECRET: usize = 6;
const SHORTEST_KEY_IN_PATH: usize = 16;
const SECRET_WORDS: [&str; 7] = ["auth", "credential", "header", "key", "pass", "secret", "token"];
const MASK: &str = "[hidden]";

/// Longest first, so that one that holds another is hidden whole.
pub(crate) struct Secrets {
    all: Vec<String>,
    /// All but the variables whose names do not sound secret, such as a folder that an error rightly names.
    certain: Vec<String>,
}

impl Secrets {
    pub(crate) fn of(config: &Server) -> Self {
        let mut certain: Vec<String> =
            config.headers.values().chain(&config.expanded).map(|value| value.expose().into()).collect();
        certain.extend(config.url.iter().flat_map(in_url));
        certain.extend(in_arguments(&config.args));
        let mut all = certain.clone();
        for (name, value) in &config.env {
            let passwords = Url::parse(value.expose()).ok().and_then(|url| url.password().map(str::to_owned));
            certain.extend(passwords.into_iter().chain(sounds_secret(name).then(|| value.expose().into())));
            all.push(Secret::expose(value).into());
        }
        all.extend_from_slice(&certain);
        Self { all: spellings(&all), certain: spellings(&certain) }
    }

    pub(crate) fn hide(&self, text: &str) -> String {
        self.all.iter().fold(text.to_owned(), |text, secret| text.replace(secret, MASK))
    }

    /// A result is the caller's data, and is left as it is.
    pub(crate) fn hide_in_error(&self, answer: Message) -> Message {
        let Some(error) = answer.envelope().get("error").filter(|_| answer.kind() == Kind::Error) else {
            return answer;
        };
        let hidden =
            self.certain.iter().fold(error.text().to_owned(), |text, secret| text.replace(secret, MASK));
        if hidden == error.text() {
            return answer;
        }
        let with_error =
            |error: &str| Message::parse(answer.envelope().edit().set("error", error).finish(), Limits::NONE);
        // The secret may have been a number, or part of an escape.
        let withheld = r#"{"code":-32603,"message":"The server's error quoted a secret, and is withheld"}"#;
        with_error(&hidden).or_else(|_| with_error(withheld)).unwrap_or(answer)
    }
}

/// What `user:password@` in a URL becomes in an `Authorization` header.
pub(crate) fn basic_credentials(url: &Url) -> Option<String> {
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    (pair != ":").then(|| STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>()))
}

fn in_url(url: &Url) -> Vec<String> {
    let query = url.query().unwrap_or_default().split('&').filter_map(|pair| Some(pair.split_once('=')?.1));
    let path = url.path().split('/').filter(|segment| segment.len() >= SHORTEST_KEY_IN_PATH);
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

//! Asks models whether a text keeps to a policy: a fast one first, and a better one about what that does not pass.

mod prompt;

use std::sync::Arc;
use std::time::Instant;

use aws_lc_rs::digest::{SHA256, digest};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use quick_cache::sync::Cache;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tollhouse_config::{Judging, LlmApi};
use tollhouse_wire::{Document, Object};

pub use self::prompt::Exhibit;
use crate::provider::{Provider, Providers};
use crate::route::Route;
use crate::usage::{Spent, Usage};

const CACHED_VERDICTS: usize = 10_000;
const CALLS_AT_ONCE: usize = 512;
const LONGEST_REPLY: usize = 1 << 20;
const LONGEST_EXPLANATION: usize = 1000;
const NESTING: usize = 32;
/// Anthropic's API demands a bound.
const ANTHROPIC_TOKENS: u32 = 1024;

pub struct Judge {
    screen: Model,
    review: Model,
    settings: Judging,
    verdicts: Cache<Vec<u8>, (Verdict, Instant)>,
    room: Semaphore,
}

struct Model {
    provider: Arc<Provider>,
    name: Arc<str>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    Compliant,
    /// With the judge's explanation, which may be empty.
    Violation(String),
    TooLong,
    /// One of a few words, and the cause. Neither quotes the judge.
    Failed(&'static str, String),
}

pub struct Ruling {
    pub verdict: Verdict,
    /// `screen`, `review` or `cache`. Empty if none was asked.
    pub by: &'static str,
    pub spent: Vec<Spent>,
}

impl Judge {
    /// Nothing, if a model's provider is missing.
    pub fn new(settings: &Judging, providers: &Providers) -> Option<Self> {
        let model = |reference: &str| {
            let (provider, name) = reference.split_once('/')?;
            Some(Model { provider: providers.get(provider)?.clone(), name: name.into() })
        };
        Some(Self {
            screen: model(&settings.screen)?,
            review: model(settings.review.as_ref().unwrap_or(&settings.screen))?,
            settings: settings.clone(),
            verdicts: Cache::new(CACHED_VERDICTS),
            room: Semaphore::new(CALLS_AT_ONCE),
        })
    }

    /// Verdicts are cached for each `user`, or the time of one would tell what others have sent.
    pub fn exhibit(&self, user: &str, history: &[String], target: &str) -> Exhibit {
        Exhibit::new(user, history, target, self.settings.max_input)
    }

    pub async fn rule(&self, definition: &str, exhibit: &Exhibit) -> Ruling {
        let mut spent = Vec::new();
        let Some(question) = exhibit.under(definition) else {
            return Ruling { verdict: Verdict::TooLong, by: "", spent };
        };
        let key = digest(&SHA256, &[&exhibit.fingerprint, definition.as_bytes()].concat()).as_ref().to_vec();
        if let Some((verdict, _)) =
            self.verdicts.get(&key).filter(|(_, at)| at.elapsed() < self.settings.cache)
        {
            return Ruling { verdict, by: "cache", spent };
        }
        let screened = self.ask(&self.screen, &prompt::screening(), &question, &mut spent).await;
        let (verdict, by) = if screened.is_ok_and(|word| word.trim().eq_ignore_ascii_case("yes")) {
            (Verdict::Compliant, "screen")
        } else {
            let reviewed = self.ask(&self.review, &prompt::reviewing(), &question, &mut spent).await;
            (reviewed.map_or_else(|failed| failed, |text| Verdict::of_review(text.trim())), "review")
        };
        if !matches!(verdict, Verdict::Failed(..)) {
            self.verdicts.insert(key, (verdict.clone(), Instant::now()));
        }
        Ruling { verdict, by, spent }
    }

    async fn ask(
        &self,
        model: &Model,
        task: &str,
        question: &str,
        spent: &mut Vec<Spent>,
    ) -> Result<String, Verdict> {
        let Model { provider, name } = model;
        let failed = |reason, cause: &str| {
            Verdict::Failed(reason, format!("the judge {}/{name} {cause}", provider.name))
        };
        let (path, body) = model.request(task, question, self.settings.max_tokens);
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        let route = Route { path: path.to_owned(), shape: None, is_listing: false };
        let asking = async {
            let _place = self.room.acquire().await;
            let mut reply = provider.send(Method::POST, (&route, None), &headers, body.into()).await?;
            Ok::<_, crate::Failure>((reply.status, reply.collect(LONGEST_REPLY).await?))
        };
        let (status, body) = timeout(self.settings.timeout, asking)
            .await
            .map_err(|_| failed("timeout", "did not answer within `llm.judge.timeout`"))?
            .map_err(|cause| failed("network", &format!("failed: {cause}")))?;
        if !status.is_success() {
            return Err(failed("status", &format!("answered with HTTP {}", status.as_u16())));
        }
        let document = str::from_utf8(&body).ok().and_then(|text| Document::parse(text, NESTING).ok());
        let reply =
            document.as_ref().and_then(|reply| reply.json().as_object()).unwrap_or_else(Object::empty);
        let mut usage = Usage::default();
        usage.take_from(&reply);
        spent.push(Spent { provider: provider.name.clone(), model: name.clone(), usage });
        text_of(&reply).ok_or_else(|| failed("invalid_reply", "answered with no text"))
    }
}

impl Model {
    /// It sets no temperature, which reasoning models refuse.
    fn request(&self, task: &str, question: &str, max_tokens: Option<u32>) -> (&'static str, String) {
        let (model, question) = (&*self.name, json!({"role": "user", "content": question}));
        if self.provider.settings.api == LlmApi::Anthropic {
            let max_tokens = max_tokens.unwrap_or(ANTHROPIC_TOKENS);
            let body =
                json!({"model": model, "max_tokens": max_tokens, "system": task, "messages": [question]});
            return ("/messages", body.to_string());
        }
        let mut body = json!({"model": model, "messages": [{"role": "system", "content": task}, question]});
        if let Some(max_tokens) = max_tokens {
            body["max_completion_tokens"] = max_tokens.into();
        }
        ("/chat/completions", body.to_string())
    }
}

fn text_of(reply: &Object) -> Option<String> {
    let message = reply.items("choices").next().and_then(|choice| choice.get("message")?.as_object());
    let holder = message.as_ref().unwrap_or(reply);
    let parts: Vec<_> = holder.items("content").filter_map(|part| part.get("text")?.as_str()).collect();
    holder.string("content").map(String::from).or_else(|| (!parts.is_empty()).then(|| parts.concat()))
}

impl Verdict {
    fn of_review(text: &str) -> Self {
        match text.split_once(':') {
            _ if text.eq_ignore_ascii_case("compliant") => Self::Compliant,
            Some((word, explanation)) if word.eq_ignore_ascii_case("violation") => {
                Self::Violation(explanation.trim().chars().take(LONGEST_EXPLANATION).collect())
            }
            _ => Self::Failed(
                "invalid_reply",
                "the review said neither `COMPLIANT` nor `VIOLATION:`".to_owned(),
            ),
        }
    }
}

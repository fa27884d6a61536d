//! One provider of models. Its key goes to its own origin, and never back to a client.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use memchr::memmem;
use tokio::time::timeout;
use tollhouse_config::{Llm, LlmApi, LlmProvider, Reach};
use tollhouse_net::tls::Trust;
use tollhouse_net::{Body, Remote, SendError, display_url};

use crate::redactor::Redactor;
use crate::route::Route;

/// All else that a client sends is about itself or its own account.
const PASSED_ON: [&str; 6] =
    ["accept", "anthropic-beta", "anthropic-version", "content-encoding", "content-type", "openai-beta"];
/// The starts of the names of those that come back.
const PASSED_BACK: [&str; 8] = [
    "anthropic-ratelimit-",
    "content-disposition",
    "content-type",
    "request-id",
    "retry-after",
    "x-ratelimit-",
    "x-request-id",
    "x-should-retry",
];
/// A shorter key is a placeholder, and may be a word that a model says. It is taken out of errors only.
const SHORTEST_KEY: usize = 16;
const SHORTEST_KEY_IN_ERROR: usize = 6;

pub type Providers = HashMap<String, Arc<Provider>>;

pub struct Provider {
    pub name: Arc<str>,
    pub settings: LlmProvider,
    /// Without the path and query, which may hold a key.
    pub origin: String,
    remote: Remote,
    base: String,
    /// Its key, and whatever is secret in its URL and headers.
    secrets: Vec<Bytes>,
}

/// Dropping it before its end cancels the request.
pub struct Reply {
    pub status: StatusCode,
    /// Those that a client may have.
    pub headers: HeaderMap,
    /// Nothing, once it has ended.
    body: Option<Body>,
    redactors: Vec<Redactor>,
    patience: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Send(#[from] SendError),
    #[error("it said nothing for {0:?}")]
    Silent(Duration),
    #[error("its reply is larger than `limits.message`")]
    TooLarge,
    #[error("it redirects; give the final address as its `url`")]
    Redirected,
    #[error("its reply is compressed, though it was asked not to be")]
    Compressed,
}

impl Provider {
    /// It contacts nothing. `secrets` are those of the whole configuration.
    pub fn all(llm: &Llm, secrets: &[String]) -> Result<Providers, String> {
        let one = |(name, settings): (&String, _)| match Self::new(name, settings, secrets) {
            Ok(provider) => Ok((name.clone(), Arc::new(provider))),
            Err(cause) => Err(format!("cannot use the provider `{name}`: {cause}")),
        };
        llm.providers.iter().map(one).collect()
    }

    fn new(
        name: &str,
        settings: &LlmProvider,
        secrets: &[String],
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let LlmProvider { api, url, headers, ca_file, .. } = settings;
        let mut remote = Remote::new(url, headers, Trust::also(ca_file.as_deref()), Reach::Any)?;
        let key = settings.key.as_ref().map_or("", |key| key.expose().trim());
        if !key.is_empty() {
            let (name, value) = match api {
                LlmApi::Openai => (AUTHORIZATION, format!("Bearer {key}")),
                LlmApi::Anthropic => ("x-api-key".parse()?, key.to_owned()),
            };
            let mut value = HeaderValue::try_from(value)?;
            value.set_sensitive(true);
            remote.headers.insert(name, value);
        }
        // What is compressed could be neither judged nor cleared of the key.
        remote.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let is_sent = |secret: &&String| {
            url.as_str().contains(*secret)
                || remote
                    .headers
                    .values()
                    .any(|value| memmem::find(value.as_bytes(), secret.as_bytes()).is_some())
        };
        let path = url.path().trim_end_matches('/');
        let lacks_version = path.is_empty() || (*api == LlmApi::Anthropic && !path.ends_with("/v1"));
        Ok(Self {
            name: name.into(),
            settings: settings.clone(),
            origin: display_url(url),
            base: [path, if lacks_version { "/v1" } else { "" }].concat(),
            secrets: secrets.iter().filter(is_sent).map(|secret| secret.clone().into()).collect(),
            remote,
        })
    }

    /// `given` are the client's headers. The request is sent once.
    pub async fn send(
        &self,
        method: Method,
        (route, query): (&Route, Option<&str>),
        given: &HeaderMap,
        body: Bytes,
    ) -> Result<Reply, Failure> {
        let queries: Vec<&str> = self.settings.url.query().into_iter().chain(query).collect();
        let mark = if queries.is_empty() { "" } else { "?" };
        let target = format!("{}{}{mark}{}", self.base, route.path, queries.join("&"));
        let target = target.parse().map_err(|_| SendError::BadRedirect)?;
        let mut headers = self.remote.headers.clone();
        for name in PASSED_ON.into_iter().filter(|name| !self.remote.headers.contains_key(*name)) {
            given.get_all(name).iter().for_each(|value| _ = headers.append(name, value.clone()));
        }
        if self.settings.api == LlmApi::Anthropic {
            headers.entry("anthropic-version").or_insert(HeaderValue::from_static("2023-06-01"));
        }
        let patience = self.settings.timeout;
        let sending = timeout(patience, self.remote.client.send_direct(method, &target, headers, body));
        let response = sending.await.map_err(|_| Failure::Silent(patience))??;
        if response.status.is_redirection() {
            return Err(Failure::Redirected);
        }
        let shortest = if response.status.is_success() { SHORTEST_KEY } else { SHORTEST_KEY_IN_ERROR };
        let secrets = self.secrets.iter().filter(|secret| secret.len() >= shortest);
        let is_compressed =
            response.headers.get_all(CONTENT_ENCODING).iter().any(|given| given != "identity");
        if is_compressed && response.status.is_success() {
            return Err(Failure::Compressed);
        }
        let passed = response.headers.iter().filter(|(name, value)| {
            PASSED_BACK.iter().any(|start| name.as_str().starts_with(start))
                && secrets.clone().all(|secret| memmem::find(value.as_bytes(), secret).is_none())
        });
        Ok(Reply {
            status: response.status,
            headers: passed.map(|(name, value)| (name.clone(), value.clone())).collect(),
            body: (!is_compressed).then_some(response.body),
            redactors: secrets.cloned().map(Redactor::new).collect(),
            patience,
        })
    }
}

impl Reply {
    pub fn is_stream(&self) -> bool {
        let kind = self.headers.get(CONTENT_TYPE).and_then(|given| given.as_bytes().get(..17));
        kind.is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"))
    }

    /// Nothing once it has ended. A chunk may be empty.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(body) = &mut self.body else { return Ok(None) };
        let next =
            timeout(self.patience, body.chunk()).await.map_err(|_| Failure::Silent(self.patience))??;
        let is_last = self.body.take_if(|_| next.is_none()).is_some();
        Ok(Some(
            self.redactors
                .iter_mut()
                .fold(next.unwrap_or_default(), |chunk, redactor| redactor.push(chunk, is_last)),
        ))
    }

    pub async fn collect(&mut self, limit: usize) -> Result<Bytes, Failure> {
        let mut whole = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            if whole.len() + chunk.len() > limit {
                return Err(Failure::TooLarge);
            }
            whole.extend_from_slice(&chunk);
        }
        Ok(whole.into())
    }

    /// Keeps the connection, if the end comes soon.
    pub fn release(self) {
        self.body.into_iter().for_each(Body::release);
    }
}

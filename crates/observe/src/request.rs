//! All that is known of a request when it has ended.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{HOST, USER_AGENT};
use http::{HeaderValue, Method, Uri, Version};
use jiff::Timestamp;
use serde_json::{Map, Value};
use tollhouse_wire::{Message, header};
use uuid::Uuid;

use crate::mask::{Mask, Masking, bare_uri, private_parts};
use crate::trace::Trace;

const LONGEST_NAME: usize = 200;
const LONGEST_REMARK: usize = 1024;

pub struct Request<'a> {
    pub id: Uuid,
    pub kind: Kind,
    pub started: Instant,
    pub duration: Duration,
    pub ended_at: Timestamp,
    pub endpoint: Option<&'a str>,
    /// The client's: `streamable-http`, `sse` or `stdio`.
    pub transport: &'static str,
    pub http: Option<&'a Http>,
    /// The HTTP status that its answer has, or would have.
    pub status: u16,
    pub response_size: usize,
    /// Nobody, after a failed sign-in.
    pub caller: Option<Caller<'a>>,
    pub client: Option<&'a ClientInfo>,
    pub revision: &'static str,
    /// Empty unless it is an MCP request or notification.
    pub method: &'a str,
    pub target: Target<'a>,
    /// The server that it was routed to. Otherwise the endpoint's only server, or the gateway itself.
    pub upstream: Upstream<'a>,
    pub is_routed: bool,
    pub outcome: Outcome,
    pub error_code: Option<i64>,
    /// In the gateway's own words. A server's may quote the arguments.
    pub detail: &'a str,
    pub checks: &'a [Check<'a>],
    pub tokens: &'a [Tokens<'a>],
    pub leg: Option<&'a Leg>,
    pub trace: Option<&'a Trace>,
    /// These two are there only if the observer wants them.
    pub message: Option<&'a Message>,
    pub response: Option<&'a Message>,
    /// The same two as they were before a hook changed or withheld them.
    pub originals: [Option<&'a Message>; 2],
    pub mask: &'a Mask,
    /// The bearer token that it came with, to be masked.
    pub token: &'a str,
    pub server_tokens: &'a [String],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A message from a client, or an HTTP request that holds none.
    Plain,
    /// Opens a stream for whatever belongs to no request.
    Stream,
    /// No client sent it: a server's question, or what the gateway does for a subscription or a task.
    Aside,
    /// A request to the LLM proxy. Its upstream is the provider, and its target the model.
    Model,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Ok,
    ToolError,
    Asking,
    Error,
    Denied,
    Failed,
    Cancelled,
    Unauthenticated,
}

pub struct Http {
    pub(crate) method: Method,
    pub(crate) uri: Uri,
    pub(crate) version: Version,
    pub(crate) peer: SocketAddr,
    pub(crate) is_tls: bool,
    user_agent: Option<HeaderValue>,
    /// By [`DETAILS`], if the observer wants them.
    details: Option<Box<[Option<HeaderValue>; DETAILS.len()]>>,
    pub body_size: usize,
}

const DETAILS: [&str; 6] =
    ["host", "x-forwarded-for", "x-real-ip", "x-request-id", header::SESSION_ID, header::PROTOCOL_VERSION];

#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub subject: &'a str,
    pub claims: &'a Map<String, Value>,
    /// Who acts for them, if events are written.
    pub delegation: Option<&'a Value>,
}

/// What a client calls itself.
#[derive(Debug, Clone, Default)]
pub struct ClientInfo {
    pub name: Arc<str>,
    pub version: Box<str>,
}

/// The tool, prompt or resource.
#[derive(Clone, Copy, Default)]
pub struct Target<'a> {
    /// `tool`, `prompt`, `resource`, `model`, or empty.
    pub kind: &'static str,
    pub name: &'a str,
    pub own_name: &'a str,
    /// A server lists it, so the caller did not make the name up.
    pub is_listed: bool,
}

#[derive(Clone, Copy)]
pub struct Upstream<'a> {
    pub name: &'a str,
    /// `stdio`, `sse` or `streamable-http`.
    pub transport: &'static str,
    /// Without the path and query, which may hold a key. Empty for a process.
    pub origin: &'a str,
}

pub struct Check<'a> {
    pub name: &'a str,
    /// Which of the request's messages it judged: `request`, `answer`, `question`, `reply` or `notification`.
    pub stage: &'static str,
    /// `pass`, `warn`, `rewrite`, `refuse`, `fail` or `fail_open`.
    pub verdict: &'static str,
    pub is_enforced: bool,
    pub rule: &'a str,
    pub comment: &'a str,
    /// One of a few words, for why a hook or a judge gave no verdict or a limit could not count.
    pub reason: &'static str,
    /// The text of a JSON object that a hook wants on the record, or empty.
    pub data: &'a str,
    /// For rate limits: ToolHive's word for each bucket that was charged, or for the one that was empty.
    pub buckets: &'a [&'static str],
    pub alerts: bool,
    pub started: Instant,
    pub duration: Duration,
}

impl Check<'_> {
    /// Whether it is the rate limits, and the session store could not count.
    pub(crate) fn lacked_store(&self) -> bool {
        self.name == "rate_limit" && !self.reason.is_empty()
    }
}

/// What a language model has counted for one call.
pub struct Tokens<'a> {
    pub provider: &'a str,
    pub model: &'a str,
    pub input: u64,
    pub output: u64,
    /// They are the gateway's, and not the caller's.
    pub is_of_judge: bool,
}

/// The part of a request that was spent at its server.
pub struct Leg {
    pub started: Instant,
    pub duration: Duration,
    /// Empty if the server did not answer.
    pub revision: &'static str,
    /// One of a few words, if it did not answer with a result.
    pub error_type: Option<&'static str>,
    /// For a completion: the name of the argument, and whether its prompt or template has one of that name.
    pub argument: Option<(Box<str>, bool)>,
}

impl Request<'_> {
    pub(crate) fn masking(&self) -> Masking<'_> {
        let [user, query] = private_parts(if self.target.kind == "resource" { self.target.name } else { "" });
        Masking {
            mask: self.mask,
            own: [self.token, user, query],
            issued: self.server_tokens,
            is_sparing: false,
        }
    }

    /// For text that a caller chose.
    pub fn shown<'t>(&self, text: &'t str) -> Cow<'t, str> {
        self.masking().text(text, LONGEST_NAME)
    }

    /// For a sentence that may quote one.
    pub fn remark<'t>(&self, text: &'t str) -> Cow<'t, str> {
        self.masking().text(text, LONGEST_REMARK)
    }

    pub fn target_name(&self) -> Cow<'_, str> {
        match self.target {
            Target { kind: "resource", name, .. } => {
                Masking { is_sparing: true, ..self.masking() }.text(&bare_uri(name), 1024).into_owned().into()
            }
            Target { is_listed: true, name, .. } => name[..name.floor_char_boundary(LONGEST_NAME)].into(),
            Target { name, .. } => self.shown(name),
        }
    }

    /// The name that its server has for it.
    pub(crate) fn own_name(&self) -> Cow<'_, str> {
        if self.target.own_name == self.target.name {
            self.target_name()
        } else {
            self.target.own_name.into()
        }
    }

    pub(crate) fn opens_legacy_stream(&self) -> bool {
        self.kind == Kind::Stream && self.transport == "sse"
    }
}

impl Upstream<'_> {
    pub(crate) fn network(self) -> &'static str {
        if self.transport == "stdio" { "pipe" } else { "tcp" }
    }
}

impl Outcome {
    pub const ALL: [Self; 8] = [
        Self::Ok,
        Self::ToolError,
        Self::Asking,
        Self::Error,
        Self::Denied,
        Self::Failed,
        Self::Cancelled,
        Self::Unauthenticated,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::ToolError => "tool_error",
            Self::Asking => "asking",
            Self::Error => "error",
            Self::Denied => "denied",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
            Self::Unauthenticated => "unauthenticated",
        }
    }
}

impl Http {
    pub fn new<Body>(
        request: &http::Request<Body>,
        peer: SocketAddr,
        is_tls: bool,
        with_details: bool,
    ) -> Self {
        let headers = request.headers();
        Self {
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            peer,
            is_tls,
            user_agent: headers.get(USER_AGENT).cloned(),
            details: with_details.then(|| Box::new(DETAILS.map(|name| headers.get(name).cloned()))),
            body_size: 0,
        }
    }

    pub fn address(&self) -> IpAddr {
        self.peer.ip().to_canonical()
    }

    pub(crate) fn user_agent(&self) -> &str {
        text_of(self.user_agent.as_ref())
    }

    /// Empty if it is absent, or is not one of [`DETAILS`].
    pub(crate) fn header(&self, name: &str) -> &str {
        let index = DETAILS.iter().position(|detail| *detail == name);
        text_of(self.details.as_ref().zip(index).and_then(|(details, index)| details[index].as_ref()))
    }

    pub(crate) fn host(&self) -> &str {
        // HTTP/2 has it in the URI, where it could come with a user.
        self.uri
            .authority()
            .and_then(|given| given.as_str().rsplit('@').next())
            .unwrap_or_else(|| self.header(HOST.as_str()))
    }

    pub(crate) fn version(&self) -> &'static str {
        match self.version {
            Version::HTTP_10 => "1.0",
            Version::HTTP_2 => "2",
            _ => "1.1",
        }
    }
}

fn text_of(value: Option<&HeaderValue>) -> &str {
    value.and_then(|value| value.to_str().ok()).unwrap_or_default()
}

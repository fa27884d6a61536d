//! The record of one request. A transport opens it before anything can refuse the request, and every step adds
//! what it learns. It is handed to the observer when the answer is ready, or else when it is dropped.

mod log;
mod model;
mod scrubbing;
mod sequel;
mod site;
mod submitting;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue, StatusCode};
use tollhouse_auth::{Caller, Unauthenticated};
use tollhouse_config::Durability;
use tollhouse_llm::Usage;
use tollhouse_observe::{ClientInfo, Http, InFlight, Kind, Leg, Outcome, Trace, Upstream};
use tollhouse_policy::{Admitted, Findings, Origin, Subject};
use tollhouse_upstream::Answered;
use tollhouse_wire::names::{meta, method};
use tollhouse_wire::{Document, Era, Json, Message, Object, Revision, RpcError, TraceContext, code};
use uuid::Uuid;

pub use self::log::CALL_LOG_TARGET;
pub(crate) use self::site::{ServerLabel, Site, observe_listing};
use crate::answer::{Answer, Reply};
use crate::asker::{Asker, Visitor};
use crate::backend::Backend;
use crate::endpoint::Endpoint;

/// What is kept of a text that a caller chose. It is masked, and cut further, when it is written.
const LONGEST_TEXT: usize = 4096;

pub(crate) struct Record {
    /// A refusal carries it as `data.decision`.
    pub(crate) id: Uuid,
    pub(crate) method: String,
    pub(crate) subject: Option<Arc<Subject>>,
    pub(crate) findings: Findings,
    /// The client's message, once it has passed the rules.
    pub(crate) admitted: Option<Admitted>,
    /// Whether it also gets a line in the log.
    pub(crate) is_logged: bool,
    /// Whether another replica has the request, and makes its record.
    pub(crate) is_elsewhere: bool,
    pub(crate) kind: Kind,
    endpoint: Arc<Endpoint>,
    started: Instant,
    transport: &'static str,
    http: Option<Http>,
    caller: Option<Arc<Caller>>,
    authorization: Option<HeaderValue>,
    /// Those that its servers were sent, which they may repeat.
    pub(crate) server_tokens: Option<Arc<Vec<String>>>,
    client: Option<Arc<ClientInfo>>,
    revision: &'static str,
    /// The model, or the tool, prompt or resource as the request names it, for one that is refused before it is routed.
    named: Box<str>,
    message: Option<Message>,
    /// From the headers, until the message has been read.
    given_trace: Option<TraceContext>,
    trace: Option<Trace>,
    server: Option<(Arc<ServerLabel>, &'static str)>,
    leg: Option<Leg>,
    /// The caller's own tokens, at the LLM proxy.
    pub(crate) usage: Usage,
    outcome: Option<Outcome>,
    error_code: Option<i64>,
    detail: Option<String>,
    stage: Stage,
    _in_flight: Option<InFlight>,
}

enum Stage {
    Arrived,
    /// With its id, if its answer has to wait for the commit.
    LetIn(Option<Document>),
    Submitted,
}

impl Record {
    /// `transport` is the client's.
    pub(crate) fn arrive(
        endpoint: &Arc<Endpoint>,
        transport: &'static str,
        http: Option<(Http, &HeaderMap)>,
    ) -> Box<Self> {
        let given_trace = http.as_ref().map_or_else(TraceContext::default, |(_, headers)| trace_in(headers));
        let mut record = Self::new(endpoint, transport, Some(endpoint.site.requests.enter()));
        (record.http, record.given_trace) = (http.map(|(http, _)| http), Some(given_trace));
        record
    }

    /// For what no client sent.
    pub(crate) fn aside(asker: &Asker, method: &str) -> Box<Self> {
        let mut record = Self::new(&asker.endpoint, "", None);
        (record.kind, record.method, record.is_logged) = (Kind::Aside, kept(method).to_owned(), true);
        record.identify(asker);
        record.seat(asker);
        record
    }

    fn new(endpoint: &Arc<Endpoint>, transport: &'static str, in_flight: Option<InFlight>) -> Box<Self> {
        Box::new(Self {
            id: Uuid::now_v7(),
            method: String::new(),
            subject: None,
            findings: Findings::default(),
            admitted: None,
            is_logged: false,
            is_elsewhere: false,
            kind: Kind::Plain,
            endpoint: endpoint.clone(),
            started: Instant::now(),
            transport,
            http: None,
            caller: None,
            authorization: None,
            server_tokens: None,
            client: None,
            revision: "",
            named: Box::default(),
            message: None,
            given_trace: None,
            trace: None,
            server: None,
            leg: None,
            usage: Usage::default(),
            outcome: None,
            error_code: None,
            detail: None,
            stage: Stage::Arrived,
            _in_flight: in_flight,
        })
    }

    pub(crate) fn identify(&mut self, visitor: &Visitor) {
        self.caller = Some(visitor.caller.clone());
        // It is masked in the record, so one that nobody checks would let a caller hide any text.
        self.authorization =
            visitor.authorization.clone().filter(|_| visitor.endpoint.authenticator.needs_token());
    }

    pub(crate) fn refuse_sign_in(&mut self, cause: &Unauthenticated, authorization: Option<&HeaderValue>) {
        (self.outcome, self.detail) = (Some(Outcome::Unauthenticated), Some(cause.to_string()));
        self.authorization = authorization.cloned();
    }

    /// For a request to one of the OAuth routes.
    pub(crate) fn note_sign_in_step(
        &mut self,
        step: &str,
        started: Instant,
        subject: Option<&str>,
        refusal: Option<&str>,
    ) {
        (self.method, self.started) = (format!("oauth/{step}"), started);
        self.caller = subject.map(|subject| Caller::new("", subject, serde_json::Map::new()));
        self.outcome = Some(if refusal.is_some() { Outcome::Unauthenticated } else { Outcome::Ok });
        self.detail = refusal.map(|cause| kept(cause).to_owned());
    }

    /// For a request to an annex. It has no status until it is answered.
    pub(crate) fn note_errand(
        &mut self,
        caller: Option<Arc<Caller>>,
        started: Instant,
        status: Option<StatusCode>,
        detail: &str,
    ) {
        (self.caller, self.started, self.detail) = (caller, started, Some(kept(detail).to_owned()));
        self.outcome = (status == Some(StatusCode::FORBIDDEN)).then_some(Outcome::Denied);
    }

    pub(crate) fn deny(&mut self, cause: &str) {
        (self.outcome, self.detail) = (Some(Outcome::Denied), Some(cause.to_owned()));
    }

    /// For a refusal by the rules, whose findings say why.
    pub(crate) fn refuse(&mut self, code: i64) {
        (self.outcome, self.error_code, self.detail) = (Some(Outcome::Denied), Some(code), None);
    }

    pub(crate) fn is_denied(&self) -> bool {
        self.outcome == Some(Outcome::Denied)
    }

    pub(crate) fn is_stateless(&self) -> bool {
        Revision::parse(self.revision).is_some_and(|revision| revision.era() == Era::Stateless)
    }

    pub(crate) fn origin(&self) -> Origin {
        Origin {
            decision: self.id,
            address: self.http.as_ref().map(Http::address),
            client: self.client.as_ref().map(|client| client.name.clone()),
            server_transport: self.upstream().transport,
        }
    }

    /// For a message that belongs to no request.
    pub(crate) fn stray_origin(asker: &Asker) -> Origin {
        Origin { server_transport: asker.endpoint.site.upstream().transport, ..Origin::default() }
    }

    fn upstream(&self) -> Upstream<'_> {
        self.server
            .as_ref()
            .map_or_else(|| self.endpoint.site.upstream(), |(label, transport)| label.upstream(transport))
    }

    /// Takes in the message, and fails for one that must not be handled because it might get no record.
    pub(crate) fn read(&mut self, message: &Message) -> Result<(), Reply> {
        let (observer, audit) = (&self.endpoint.observer, &self.endpoint.config.audit);
        let (params, given_meta) = (message.params(), message.meta());
        kept(&message.method()).clone_into(&mut self.method);
        let key = match &*self.method {
            method::CALL_TOOL | method::GET_PROMPT => "name",
            method::READ_RESOURCE | method::SUBSCRIBE | method::UNSUBSCRIBE => "uri",
            _ => "",
        };
        self.named =
            params.string(key).filter(|_| !key.is_empty()).map(|name| kept(&name).into()).unwrap_or_default();
        self.client = client_info(&given_meta, meta::CLIENT_INFO);
        self.trace = observer.trace(
            [TraceContext::read(|name| given_meta.string(name))].into_iter().chain(self.given_trace.take()),
        );
        self.message = observer.wants_message(audit, self.trace.as_ref()).then(|| message.clone());
        if let Some(http) = &mut self.http {
            http.body_size = message.text().len();
        }
        match message.kind() {
            tollhouse_wire::Kind::Request => self.let_in(Some(message.id())),
            tollhouse_wire::Kind::Notification if self.method != method::CANCELLED => self.let_in(None),
            // These only let a call that is under way come to its end.
            _ => Ok(()),
        }
    }

    /// `id` is given if something goes to the client in answer.
    fn let_in(&mut self, id: Option<Json>) -> Result<(), Reply> {
        let audit = &self.endpoint.config.audit;
        if !self.endpoint.observer.can_record(audit) {
            return Err(Reply::unavailable(id.map_or("null", Json::text), "The audit log cannot be written"));
        }
        self.stage =
            Stage::LetIn(id.filter(|_| audit.durability == Durability::Strict).map(Json::to_document));
        Ok(())
    }

    /// Whether a server's `answer`, which the client has not asked for just now, may go to it.
    pub(crate) async fn release(mut self: Box<Self>, answer: &Message) -> bool {
        if self.let_in(Some(answer.id())).is_err() {
            // Nothing has happened, and it will be tried again.
            self.stage = Stage::Submitted;
            return false;
        }
        self.outcome = Some(Outcome::Ok);
        self.settle(StatusCode::OK, Some(&Reply::ok(answer.text().to_owned().into()))).await.is_ok()
    }

    pub(crate) fn seat(&mut self, asker: &Asker) {
        self.revision = asker.revision.as_str();
        if let Some(session) = &asker.session {
            self.client.clone_from(&session.client);
        }
    }

    pub(crate) fn route_to(&mut self, backend: Option<&Backend>) {
        self.server = backend.map(|backend| (backend.label.clone(), backend.transport()));
    }

    /// The request goes to its server now, with the trace context that this gives.
    pub(crate) fn begin_leg(&mut self) -> Option<TraceContext> {
        self.leg.get_or_insert_with(|| Leg {
            started: Instant::now(),
            duration: Duration::ZERO,
            revision: "",
            error_type: None,
            argument: None,
        });
        self.screen_trace();
        self.trace.as_ref().map(Trace::onward)
    }

    /// For a completion that has gone to its server.
    pub(crate) fn note_argument(&mut self, name: &str) {
        let declares = |subject: &Arc<Subject>| {
            let listed = subject
                .definition
                .iter()
                .filter_map(|prompt| prompt.json().get("arguments")?.as_array())
                .flatten();
            let mut names = listed.filter_map(|argument| argument.get("name")?.as_str());
            subject.is_listed()
                && (names.any(|other| other == name) || subject.name.contains(&format!("{{{name}}}")))
        };
        if let Some(leg) = &mut self.leg {
            leg.argument = Some((kept(name).into(), self.subject.as_ref().is_some_and(declares)));
        }
    }

    /// A server's own error text is left out, since it may quote the arguments.
    pub(crate) fn conclude(&mut self, answer: &Answer) {
        let mut error_type = None;
        let (outcome, code, detail) = match answer {
            Answer::Relayed(Answered { message, .. }) => match (message.error(), message.result()) {
                (Some(RpcError { code, .. }), _) => {
                    error_type = Some("jsonrpc_error");
                    (Outcome::Error, Some(code), Some(format!("the server answered with error {code}")))
                }
                (None, result) if result.get("isError").and_then(Json::as_bool) == Some(true) => {
                    (Outcome::ToolError, None, None)
                }
                (None, result)
                    if result.string("resultType").is_some_and(|kind| kind == "input_required") =>
                {
                    (Outcome::Asking, None, None)
                }
                _ => (Outcome::Ok, None, None),
            },
            Answer::Declined(RpcError { code, .. }) => {
                (Outcome::Error, Some(*code), Some(format!("the server answered with error {code}")))
            }
            Answer::Listed { .. } | Answer::Own(_) => (Outcome::Ok, None, None),
            Answer::InputRequired { .. } => (Outcome::Asking, None, None),
            Answer::Invited(_) => {
                (Outcome::Asking, None, Some("the user was asked to connect an account".to_owned()))
            }
            Answer::Refused(refusal) => (Outcome::Denied, Some(refusal.code), None),
            Answer::Rerouted(_) => (Outcome::Denied, Some(code::INTERNAL_ERROR), None),
            Answer::Failed { failure, .. } => {
                error_type = Some(failure.kind());
                (Outcome::Failed, Some(code::INTERNAL_ERROR), Some(failure.to_string()))
            }
            Answer::Error(error) if error.code == code::FORBIDDEN => {
                (Outcome::Denied, Some(error.code), None)
            }
            Answer::Error(error) => {
                (Outcome::Error, Some(error.code), Some(without_cut_quote(&error.message).to_owned()))
            }
        };
        (self.outcome, self.error_code, self.detail) = (Some(outcome), code, detail);
        if let Answer::Relayed(answered) = answer {
            self.server_tokens.clone_from(&answered.tokens);
        }
        if let Some(leg) = &mut self.leg {
            (leg.duration, leg.error_type) = (leg.started.elapsed(), error_type);
            if let Answer::Relayed(answered) = answer {
                leg.revision = answered.place.revision.as_str();
            }
        }
    }

    /// For an answer that a check has put in place of the one that the record was concluded with.
    pub(crate) fn revise(&mut self, answer: &Message) {
        if let Some(error) = answer.error().filter(|_| self.error_code.is_none()) {
            (self.outcome, self.error_code) = (Some(Outcome::Error), Some(error.code));
            self.detail = Some("a hook has put an error in place of the result".to_owned());
        }
    }

    /// Gives the reply when it may leave. One whose record could not be committed is withheld.
    pub(crate) async fn finish(mut self: Box<Self>, reply: Reply) -> Reply {
        self.conclude_from(&reply);
        self.settle(reply.status, Some(&reply)).await.err().unwrap_or(reply)
    }

    pub(crate) fn finish_at_once(&mut self, reply: &Reply) {
        self.conclude_from(reply);
        drop(self.submit(reply.status, Some(&reply.frame)));
    }

    fn conclude_from(&mut self, reply: &Reply) {
        if self.outcome.is_none() {
            self.conclude(&reply.error.as_deref().cloned().map_or(Answer::Own(""), Answer::Error));
        }
    }

    /// For a request that has no reply: a notification, or the opening of a stream.
    pub(crate) async fn finish_with(mut self: Box<Self>, status: StatusCode) -> Result<(), Reply> {
        self.outcome.get_or_insert(if status.is_success() { Outcome::Ok } else { Outcome::Error });
        self.settle(status, None).await
    }

    async fn settle(&mut self, status: StatusCode, reply: Option<&Reply>) -> Result<(), Reply> {
        let (receipt, stage) = self.submit(status, reply.map(|reply| &reply.frame));
        let is_committed = !receipt.is_awaited() || Box::pin(self.endpoint.observer.committed(receipt)).await;
        let (false, Stage::LetIn(Some(id))) = (is_committed, stage) else { return Ok(()) };
        // The record waits in the queue as it is, so another has to say this.
        let detail =
            format!("the answer of record {} was withheld, because that could not be committed", self.id);
        let mut sequel = self.sequel(Outcome::Failed, detail);
        (sequel.is_logged, sequel.stage) = (true, Stage::LetIn(None));
        let cause = "The audit log cannot be written, so the answer is withheld. The request may have been carried out, and was not sent again.";
        Err(Reply::rejected(
            StatusCode::SERVICE_UNAVAILABLE,
            id.text(),
            &RpcError::new(code::INTERNAL_ERROR, cause),
        ))
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        if !matches!(self.stage, Stage::Submitted) && !self.is_elsewhere {
            drop(self.submit(StatusCode::OK, None));
        }
    }
}

fn trace_in(headers: &HeaderMap) -> TraceContext {
    TraceContext::read(|name| headers.get(name)?.to_str().ok().map(Cow::Borrowed))
}

/// The member `key` of `holder`, in which a client describes itself.
pub(crate) fn client_info(holder: &Object, key: &str) -> Option<Arc<ClientInfo>> {
    let given = holder.object(key)?;
    let text = |key| given.string(key).unwrap_or_default();
    Some(Arc::new(ClientInfo { name: kept(&text("name")).into(), version: kept(&text("version")).into() }))
}

/// Our errors quote at most this much of a caller's text. Where they cut a secret, masking would not find it.
fn without_cut_quote(message: &str) -> &str {
    const LONGEST_QUOTE: usize = 200;
    message.split_once(':').filter(|_| message.len() > LONGEST_QUOTE).map_or(message, |(start, _)| start)
}

fn kept(text: &str) -> &str {
    &text[..text.floor_char_boundary(LONGEST_TEXT)]
}

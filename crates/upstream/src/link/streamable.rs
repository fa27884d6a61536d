//! Streamable HTTP, in both eras.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tollhouse_net::Remote;
use tollhouse_net::Response;
use tollhouse_wire::names::method;
use tollhouse_wire::{Era, Fault, Frame, Kind, Message, Revision, header};

use super::sse::{EVENT_STREAM, Events, JSON};
use super::{Link, Transport, answers, our_id};
use crate::connector::Connector;
use crate::credentials::{Credentials, Outgoing};
use crate::failure::Failure;
use crate::request::Request;

const SESSION_ID: HeaderName = HeaderName::from_static(header::SESSION_ID);
const PROTOCOL_VERSION: HeaderName = HeaderName::from_static(header::PROTOCOL_VERSION);
const METHOD: HeaderName = HeaderName::from_static(header::METHOD);
const NAME: HeaderName = HeaderName::from_static(header::NAME);
const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
const JSON_OR_EVENTS: HeaderValue = HeaderValue::from_static("application/json, text/event-stream");

const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const SHORTEST_RESUMPTION_PAUSE: Duration = Duration::from_millis(50);
const FRUITLESS_RESUMPTIONS: u32 = 3;
const TAKEOVER_TRIES: u32 = 10;
const LONGEST_PAUSE: Duration = Duration::from_mins(1);

pub(super) struct Streamable {
    remote: Arc<Remote>,
    session: OnceLock<HeaderValue>,
}

impl Link {
    pub(crate) fn over_http(
        connector: Arc<Connector>,
        capabilities: Arc<str>,
        remote: Arc<Remote>,
    ) -> Arc<Self> {
        Self::new(
            connector,
            capabilities,
            Transport::Streamable(Streamable { remote, session: OnceLock::new() }),
        )
    }
}

impl Streamable {
    pub(super) fn session(&self) -> &str {
        self.session.get().and_then(|session| session.to_str().ok()).unwrap_or_default()
    }

    pub(super) fn set_session(&self, session: &str) {
        if let Some(session) = HeaderValue::from_str(session).ok().filter(|session| !session.is_empty()) {
            let _ = self.session.set(session);
        }
    }

    pub(super) async fn exchange(
        &self,
        link: &Arc<Link>,
        request: Request<'_>,
        revision: Revision,
        id: u64,
        frame: Frame,
    ) -> Result<Message, Failure> {
        let headers = || {
            let mut headers = self.post_headers(link);
            if revision.era() == Era::Stateless {
                mirror(request, revision, &mut headers);
            }
            for (name, value) in request.trace.iter().flat_map(|trace| trace.entries()) {
                // The operator's own `headers` are not a caller's to replace.
                if let Ok(value) = HeaderValue::from_str(value) {
                    headers.entry(name).or_insert(value);
                }
            }
            headers
        };
        let outgoing = self.outgoing(Method::POST, headers, frame.into_bytes(), request.credentials);
        let Response { status, headers, body } = link.connector.send(&self.remote, outgoing).await?;
        let had_session = self.session.get().is_some();
        if let Some(session) = headers.get(SESSION_ID)
            && request.message.method() == method::INITIALIZE
        {
            let _ = self.session.set(session.clone());
        }
        let limits = link.connector.context.limits();
        if status.is_success() && is_event_stream(&headers) {
            return Box::pin(self.follow(link, Events::new(body, limits.size), request, id)).await;
        }
        let body =
            body.collect(limits.size).await?.ok_or(Failure::Malformed(Fault::TooLarge(limits.size)))?;
        let message = Message::parse(body.clone(), limits);
        // An error under the request's own id may be from a tool that ran, and whose words mention a session.
        if had_session
            && disowns_session(status, message.as_ref().ok(), id)
            && (!message.as_ref().is_ok_and(|message| answers(message, id))
                || Box::pin(self.is_ping_disowned(link)).await)
        {
            return Err(Failure::SessionForgotten);
        }
        match message {
            // These are about our credentials, which are not the caller's business.
            _ if matches!(status.as_u16(), 401 | 407) => Err(Failure::Status(status)),
            Ok(message) if answers(&message, id) => Ok(message),
            _ if !status.is_success() => Err(Failure::Status(status)),
            Ok(message) if message.kind() == Kind::Error && message.id().is_null() => Ok(message),
            Ok(_) => Err(Failure::Malformed(Fault::Envelope("it does not answer the request"))),
            Err(malformed) => Err(Failure::Malformed(malformed.fault)),
        }
    }

    pub(super) async fn send(&self, link: &Link, frame: Frame) -> Result<(), Failure> {
        let headers = || self.post_headers(link);
        let response = link
            .connector
            .send(&self.remote, self.outgoing(Method::POST, headers, frame.into_bytes(), None))
            .await?;
        response.body.release();
        if response.status.is_success() { Ok(()) } else { Err(Failure::Status(response.status)) }
    }

    async fn is_ping_disowned(&self, link: &Link) -> bool {
        let ping = Frame::request("0", method::PING, "{}").into_bytes();
        let response = link
            .connector
            .send(&self.remote, self.outgoing(Method::POST, || self.post_headers(link), ping, None))
            .await;
        let Ok(Response { status, body, .. }) = response else { return false };
        if !status.is_client_error() {
            return false;
        }
        let limits = link.connector.context.limits();
        let answer =
            body.collect(limits.size).await.ok().flatten().and_then(|body| Message::parse(body, limits).ok());
        disowns_session(status, answer.as_ref(), 0)
    }

    pub(super) fn end_session(&self, link: &Link) {
        let (Some(_), Ok(runtime)) = (self.session.get(), tokio::runtime::Handle::try_current()) else {
            return;
        };
        let (connector, remote, headers) = (link.connector.clone(), self.remote.clone(), self.headers(link));
        let farewell = async move {
            let request = Outgoing {
                method: Method::DELETE,
                target: &remote.target,
                headers: || headers.clone(),
                body: Bytes::new(),
                credentials: None,
            };
            if let Ok(Ok(response)) = timeout(FAREWELL_TIMEOUT, connector.send(&remote, request)).await {
                response.body.release();
            }
        };
        link.connector.context.farewells.spawn_on(farewell, &runtime);
    }

    fn outgoing<'a, H>(
        &'a self,
        method: Method,
        headers: H,
        body: Bytes,
        credentials: Option<&'a dyn Credentials>,
    ) -> Outgoing<'a, H> {
        Outgoing { method, target: &self.remote.target, headers, body, credentials }
    }

    fn post_headers(&self, link: &Link) -> HeaderMap {
        let mut headers = self.headers(link);
        headers.insert(CONTENT_TYPE, JSON);
        headers.insert(ACCEPT, JSON_OR_EVENTS);
        headers
    }

    fn headers(&self, link: &Link) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.remote.headers.len() + 8);
        for (name, value) in &self.remote.headers {
            headers.insert(name, value.clone());
        }
        if let Some(session) = self.session.get() {
            headers.insert(SESSION_ID, session.clone());
        }
        if let Some(revision) = link.revision.get() {
            headers.insert(PROTOCOL_VERSION, HeaderValue::from_static(revision.as_str()));
        }
        headers
    }
}

/// Derives the stateless era's headers from what is sent, never from what the client sent.
fn mirror(request: Request, revision: Revision, headers: &mut HeaderMap) {
    headers.insert(PROTOCOL_VERSION, HeaderValue::from_static(revision.as_str()));
    let mut insert = |name, value: &str| {
        if let Ok(value) = HeaderValue::from_str(&header::encode(value)) {
            headers.insert(name, value);
        }
    };
    let method = request.message.method();
    insert(METHOD, &method);
    let given = method::subject_key(&method).and_then(|key| request.message.params().string(key));
    if let Some(subject) = request.own_name.or(given.as_deref()) {
        insert(NAME, subject);
    }
    for mirror in request.mirrors {
        if let (Ok(name), Some(value)) =
            (HeaderName::try_from(&mirror.header), mirror.value(&request.message.params()))
        {
            insert(name, &value);
        }
    }
}

impl Streamable {
    /// A session-era server may close the stream early and have us ask for the rest, which repeats no request.
    async fn follow(
        &self,
        link: &Arc<Link>,
        mut events: Events,
        request: Request<'_>,
        id: u64,
    ) -> Result<Message, Failure> {
        let mut resumption = None;
        let mut fruitless = 0;
        loop {
            let failure = match await_answer(link, &mut events, request, id).await {
                Ok(answer) => {
                    events.release();
                    return Ok(answer);
                }
                Err(malformed @ Failure::Malformed(_)) => return Err(malformed),
                Err(ended) => ended,
            };
            let newer = events.resumption();
            fruitless = if newer.is_some() { 0 } else { fruitless + 1 };
            resumption = newer.or(resumption);
            let is_resumable =
                self.session.get().is_some() && fruitless < FRUITLESS_RESUMPTIONS && !link.is_closed();
            let Some((last_id, pause)) = resumption.as_ref().filter(|_| is_resumable) else {
                return Err(failure);
            };
            sleep(pause.unwrap_or(SHORTEST_PAUSE).max(SHORTEST_RESUMPTION_PAUSE)).await;
            events = Box::pin(self.open_stream(link, Some(last_id))).await.map_err(|_| failure)?;
        }
    }

    async fn open_stream(&self, link: &Link, last_id: Option<&HeaderValue>) -> Result<Events, Failure> {
        let headers = || {
            let mut headers = self.headers(link);
            headers.insert(ACCEPT, EVENT_STREAM);
            headers.extend(last_id.map(|id| (LAST_EVENT_ID, id.clone())));
            headers
        };
        let response = link
            .connector
            .send(&self.remote, self.outgoing(Method::GET, headers, Bytes::new(), None))
            .await?;
        if !response.status.is_success() || !is_event_stream(&response.headers) {
            response.body.release();
            return Err(Failure::Status(response.status));
        }
        Ok(Events::new(response.body, link.connector.context.limits().size))
    }
}

async fn await_answer(
    link: &Arc<Link>,
    events: &mut Events,
    request: Request<'_>,
    id: u64,
) -> Result<Message, Failure> {
    let mut skipped = None;
    while let Some(event) = events.next().await? {
        if !event.is_message() {
            continue;
        }
        match event.data.parse(link.connector.context.limits()) {
            Ok(message)
                if answers(&message, id) || (message.kind() == Kind::Error && message.id().is_null()) =>
            {
                return Ok(message);
            }
            Ok(message) => link.dispatch(message, request.listener.map(|listener| &listener.audience)),
            Err(malformed)
                if !malformed.salvaged.has_method
                    && malformed.salvaged.id.as_deref().and_then(our_id) == Some(id) =>
            {
                return Err(Failure::Malformed(malformed.fault));
            }
            Err(malformed) => skipped = Some(Failure::Malformed(malformed.fault)),
        }
        // What was just queued for the client goes out before more is read.
        tokio::task::coop::consume_budget().await;
    }
    Err(skipped.unwrap_or_else(|| Failure::Ended("it ended its response without an answer".into())))
}

/// The specification says 404. Many servers say 400, with an error that is not the request's own.
fn disowns_session(status: StatusCode, body: Option<&Message>, id: u64) -> bool {
    let error = body.and_then(Message::error);
    let mentions_session =
        error.as_ref().is_some_and(|error| error.message.to_lowercase().contains("session"));
    let is_own_answer = body.is_some_and(|body| answers(body, id));
    match status {
        StatusCode::NOT_FOUND => !is_own_answer || mentions_session,
        StatusCode::BAD_REQUEST => {
            mentions_session && (!is_own_answer || error.is_some_and(|e| e.code == -32000))
        }
        _ => false,
    }
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    let expected = EVENT_STREAM;
    let given = headers.get(CONTENT_TYPE).and_then(|given| given.as_bytes().get(..expected.len()));
    given.is_some_and(|given| given.eq_ignore_ascii_case(expected.as_bytes()))
}

/// Keeps a session's listening stream open. A server that has none, or keeps closing it, is still healthy.
pub(super) async fn listen(link: Arc<Link>, opened: oneshot::Sender<()>) {
    let Transport::Streamable(http) = &link.transport else { return };
    let (mut pause, mut opened, mut last_id) = (SHORTEST_PAUSE, Some(opened), None);
    let (mut had_stream, mut conflicts) = (false, 0);
    loop {
        let started = Instant::now();
        let resumed_from = last_id.take();
        let stream = http.open_stream(&link, resumed_from.as_ref()).await;
        // Another replica is about to let go of the one stream that the server allows.
        if matches!(stream, Err(Failure::Status(StatusCode::CONFLICT))) && conflicts < TAKEOVER_TRIES {
            conflicts += 1;
            sleep(SHORTEST_RESUMPTION_PAUSE).await;
            continue;
        }
        opened.take();
        match stream {
            Ok(mut events) => {
                had_stream = true;
                events.feed(&link).await;
                last_id = events.resumption().map(|(id, _)| id);
            }
            Err(_) if resumed_from.is_some() => {}
            // It had a stream before, so it is the session that is gone. Its subscribers must come back.
            Err(Failure::Status(status)) if had_stream && matches!(status.as_u16(), 400 | 404) => {
                return link.close(&Failure::SessionForgotten.to_string());
            }
            Err(Failure::Status(status)) if matches!(status.as_u16(), 200..300 | 400 | 404..=406 | 501) => {
                return;
            }
            Err(_) => {}
        }
        pause = if started.elapsed() > LONGEST_PAUSE { SHORTEST_PAUSE } else { pause };
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

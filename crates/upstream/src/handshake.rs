//! Opens a link, and finds out which era and transport the server has.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use tollhouse_config::Transport;
use tollhouse_wire::names::method;
use tollhouse_wire::{Document, Era, Frame, Json, Message, Object, Revision, code};

use crate::connector::Connector;
use crate::failure::Failure;
use crate::link::Link;
use crate::party::Dialect;
use crate::request::{CLIENT_INFO, Request};

/// A session-era server may ignore `server/discover`, so after this long it is sent `initialize` as well.
const DISCOVERY_PATIENCE: Duration = Duration::from_secs(3);

/// What a server said of itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Greeting {
    pub(crate) revision: Revision,
    /// The result of `initialize` or `server/discover`.
    pub(crate) result: Document,
}

/// A link that has been greeted. Dropping it closes the link.
pub(crate) struct Opened {
    pub(crate) link: OwnedLink,
    pub(crate) greeting: Greeting,
}

pub(crate) struct OwnedLink(pub(crate) Arc<Link>);

/// What has been learned of how to speak to a server.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Speaks {
    pub(crate) stateless: bool,
    /// Unknown until a handshake has been tried, since discovery does not tell.
    pub(crate) session: Option<bool>,
    pub(crate) over_sse: bool,
}

/// A failed start, with what the process last wrote.
#[derive(Debug, Clone)]
pub(crate) struct NotOpened {
    pub(crate) failure: Failure,
    pub(crate) last_words: Vec<String>,
}

/// Tries the newest way first, as the specification's backward-compatibility rules do.
pub(crate) async fn detect(connector: &Arc<Connector>) -> Result<(Opened, Speaks), NotOpened> {
    connector.prepare().await?;
    let transport = connector.remote.as_ref().map(|_| connector.config().transport);
    let plain = Dialect::plain(Era::Session);
    let session_only = |over_sse| Speaks { stateless: false, session: Some(true), over_sse };
    if transport == Some(Transport::Sse) {
        return Ok((open(connector, &plain, true).await?, session_only(true)));
    }
    let mut stateless = false;
    let refusal =
        match attempt(connector, &plain, false, async |link| probe(link, &mut stateless).await).await {
            Ok(opened) => {
                let session = (opened.greeting.revision.era() == Era::Session).then_some(true);
                return Ok((opened, Speaks { stateless, session, over_sse: false }));
            }
            Err(refusal) => refusal,
        };
    match (transport, &refusal.failure) {
        // Some session-era processes die of any first message other than `initialize`.
        (None, Failure::Ended(_) | Failure::Closed(_) | Failure::TimedOut(_)) => {
            Ok((open(connector, &plain, false).await?, session_only(false)))
        }
        (Some(Transport::Auto), Failure::Status(status))
            if matches!(status.as_u16(), 400 | 404 | 405 | 501) =>
        {
            Ok((open(connector, &plain, true).await.map_err(|_| refusal)?, session_only(true)))
        }
        _ => Err(refusal),
    }
}

pub(crate) async fn open(
    connector: &Arc<Connector>,
    dialect: &Dialect,
    over_sse: bool,
) -> Result<Opened, NotOpened> {
    attempt(connector, dialect, over_sse, async |link| match dialect.era {
        Era::Stateless => discover(link).await,
        Era::Session => initialize(link).await,
    })
    .await
}

/// Opens a session over Streamable HTTP, or carries on that of `earlier`, and does not listen to it yet.
pub(crate) async fn open_unheard(
    connector: &Arc<Connector>,
    dialect: &Dialect,
    earlier: Option<(&str, Greeting)>,
) -> Result<Opened, NotOpened> {
    greeted(connector, dialect, false, async |link| {
        let Some((session, greeting)) = earlier else { return initialize(link).await };
        link.carry_on(session, greeting.revision);
        // A call must not be the one to find out, since not every server says so in a way that allows a retry.
        if !session.is_empty() {
            let ping = Message::request(method::PING, "{}")
                .map_err(|malformed| Failure::Malformed(malformed.fault))?;
            link.request(Request::unchanged(&ping), greeting.revision).await?;
        }
        Ok(greeting)
    })
    .await
}

async fn attempt(
    connector: &Arc<Connector>,
    dialect: &Dialect,
    over_sse: bool,
    greet: impl AsyncFnOnce(&Arc<Link>) -> Result<Greeting, Failure>,
) -> Result<Opened, NotOpened> {
    let opened = greeted(connector, dialect, over_sse, greet).await?;
    if opened.greeting.revision.era() == Era::Session {
        opened.link.0.listen().await;
    }
    Ok(opened)
}

async fn greeted(
    connector: &Arc<Connector>,
    dialect: &Dialect,
    over_sse: bool,
    greet: impl AsyncFnOnce(&Arc<Link>) -> Result<Greeting, Failure>,
) -> Result<Opened, NotOpened> {
    let limit = connector.config().start_timeout;
    let connected = timeout(limit, connector.connect(dialect.capabilities.clone(), over_sse))
        .await
        .unwrap_or(Err(Failure::TimedOut(limit)));
    let link = OwnedLink(connected?);
    match timeout(limit, greet(&link.0)).await.unwrap_or(Err(Failure::TimedOut(limit))) {
        Ok(greeting) => {
            link.0.agree_on(greeting.revision);
            Ok(Opened { link, greeting })
        }
        Err(failure) => Err(NotOpened { failure, last_words: link.0.last_words() }),
    }
}

async fn probe(link: &Arc<Link>, stateless: &mut bool) -> Result<Greeting, Failure> {
    let mut discovery = pin!(discover(link));
    if let Ok(discovered) = timeout(DISCOVERY_PATIENCE, &mut discovery).await {
        *stateless = discovered.is_ok();
        return match discovered {
            Err(failure) if failure.is_about_protocol() && !link.is_closed() => initialize(link).await,
            settled => settled,
        };
    }
    // A server that is merely slow to start will answer both, in order.
    let mut handshake = pin!(initialize(link));
    let (discovered, initialized) = tokio::select! {
        biased;
        discovered = &mut discovery => (discovered.ok(), handshake.await),
        initialized = &mut handshake => (timeout(Duration::from_millis(200), discovery).await.ok().and_then(Result::ok), initialized),
    };
    *stateless = discovered.is_some();
    initialized.or_else(|failure| discovered.ok_or(failure))
}

async fn discover(link: &Arc<Link>) -> Result<Greeting, Failure> {
    let revision = Era::Stateless.newest();
    let answer = match ask(link, method::DISCOVER, "{}", revision).await {
        // The specification has a client try again with a revision that the refusal lists.
        Err(Failure::Refused { error, .. })
            if error.code == code::UNSUPPORTED_REVISION && lists(error.data.as_deref(), revision) =>
        {
            ask(link, method::DISCOVER, "{}", revision).await?
        }
        answer => answer?,
    };
    let result = answer.result();
    if !result.items("supportedVersions").filter_map(Json::as_str).any(|offered| offered == revision.as_str())
    {
        return Err(Failure::Incompatible(format!("it does not offer revision {revision}")));
    }
    Ok(Greeting { revision, result: result.json().to_document() })
}

fn lists(data: Option<&str>, revision: Revision) -> bool {
    let data: serde_json::Value = data.and_then(|data| serde_json::from_str(data).ok()).unwrap_or_default();
    data["supported"].as_array().is_some_and(|supported| supported.iter().any(|one| one == revision.as_str()))
}

async fn initialize(link: &Arc<Link>) -> Result<Greeting, Failure> {
    let (offered, capabilities) = (Era::Session.newest(), &link.capabilities);
    let params = format!(
        r#"{{"protocolVersion":"{offered}","capabilities":{capabilities},"clientInfo":{CLIENT_INFO}}}"#
    );
    let answer = ask(link, method::INITIALIZE, &params, offered).await?;
    let revision = chosen_revision(&answer.result())?;
    link.agree_on(revision);
    link.send(Frame::notification(method::INITIALIZED, None)).await?;
    Ok(Greeting { revision, result: answer.result().json().to_document() })
}

fn chosen_revision(result: &Object) -> Result<Revision, Failure> {
    let chosen = result.string("protocolVersion").unwrap_or_default();
    match Revision::parse(&chosen) {
        // Answering `initialize` at all makes it a session, whatever the server calls it.
        Some(revision) => Ok(revision.min(Era::Session.newest())),
        None if chosen == "2024-10-07" => Ok(Revision::V2024_11_05),
        None => Err(Failure::Incompatible(format!("it chose the unknown protocol revision {chosen:.40?}"))),
    }
}

/// Sends a request of our own, and takes an error answer for a failure.
pub(crate) async fn ask(
    link: &Arc<Link>,
    method: &'static str,
    params: &str,
    revision: Revision,
) -> Result<Message, Failure> {
    let request =
        Message::request(method, params).map_err(|malformed| malformed.fault).map_err(Failure::Malformed)?;
    let answer = link.request(Request::unchanged(&request), revision).await?;
    refusal(link, method, &answer).map_or(Ok(answer), Err)
}

/// The failure that `answer` is, if it is an error.
pub(crate) fn refusal(link: &Link, method: &'static str, answer: &Message) -> Option<Failure> {
    let secrets = &link.connector.secrets;
    let mut error = secrets.hide_in_report(answer.error().map(|_| answer.clone())?).error()?;
    error.message = secrets.hide(&error.message).chars().take(300).collect();
    Some(Failure::Refused { method, error })
}

impl Greeting {
    /// What the server declared under `capabilities.NAME`.
    pub(crate) fn capability(&self, name: &str) -> Option<Json<'_>> {
        self.result.json().get("capabilities")?.get(name).filter(|declared| !declared.is_null())
    }
}

impl From<Failure> for NotOpened {
    fn from(failure: Failure) -> Self {
        Self { failure, last_words: Vec::new() }
    }
}

impl Drop for OwnedLink {
    fn drop(&mut self) {
        self.0.close("the gateway closed its link");
    }
}

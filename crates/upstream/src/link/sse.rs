//! Event streams, and the 2024-11-05 transport that is built on one.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderValue, Method, Uri};
use tollhouse_net::Body;
use tollhouse_net::Remote;
use tollhouse_wire::sse::{Decoder, Event};
use tollhouse_wire::{Frame, Piece};

use super::{Link, Transport};
use crate::connector::Connector;
use crate::credentials::{Credentials, Outgoing};
use crate::failure::Failure;

pub(super) const JSON: HeaderValue = HeaderValue::from_static("application/json");
pub(super) const EVENT_STREAM: HeaderValue = HeaderValue::from_static("text/event-stream");

pub(super) struct Sse {
    remote: Arc<Remote>,
    /// Where the server told us to post.
    endpoint: Uri,
}

pub(super) struct Events {
    body: Body,
    unread: Bytes,
    decoder: Decoder,
}

impl Link {
    pub(crate) async fn over_sse(
        connector: Arc<Connector>,
        capabilities: Arc<str>,
        remote: Arc<Remote>,
    ) -> Result<Arc<Self>, Failure> {
        let headers = || {
            let mut headers = remote.headers.clone();
            headers.insert(ACCEPT, EVENT_STREAM);
            headers
        };
        let request = Outgoing {
            method: Method::GET,
            target: &remote.target,
            headers,
            body: Bytes::new(),
            credentials: None,
        };
        let response = connector.send(&remote, request).await?;
        if !response.status.is_success() {
            return Err(Failure::Status(response.status));
        }
        let mut events = Events::new(response.body, connector.context.limits().size);
        let endpoint = loop {
            match events.next().await? {
                Some(Event { name, data: Piece::Whole(address) }) if name == "endpoint" => {
                    break remote.client.resolve(&remote.target, String::from_utf8_lossy(&address).trim())?;
                }
                Some(_) => {}
                None => return Err(Failure::Incompatible("its `url` is not an MCP endpoint".into())),
            }
        };
        let link = Self::new(connector, capabilities, Transport::Sse(Sse { remote, endpoint }));
        let reader = link.clone();
        tokio::spawn(link.closed.clone().run_until_cancelled_owned(async move {
            events.feed(&reader).await;
            reader.close("its event stream ended");
        }));
        Ok(link)
    }
}

impl Sse {
    pub(super) async fn send(
        &self,
        connector: &Connector,
        frame: Frame,
        credentials: Option<&dyn Credentials>,
    ) -> Result<(), Failure> {
        let headers = || {
            let mut headers = self.remote.headers.clone();
            headers.insert(CONTENT_TYPE, JSON);
            headers
        };
        let request = Outgoing {
            method: Method::POST,
            target: &self.endpoint,
            headers,
            body: frame.into_bytes(),
            credentials,
        };
        let response = connector.send(&self.remote, request).await?;
        response.body.release();
        match response.status.as_u16() {
            200..300 => Ok(()),
            404 => Err(Failure::SessionForgotten),
            _ => Err(Failure::Status(response.status)),
        }
    }
}

impl Events {
    pub(super) fn new(body: Body, limit: usize) -> Self {
        Self { body, unread: Bytes::new(), decoder: Decoder::new(limit) }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Event>, Failure> {
        loop {
            let mut rest = &self.unread[..];
            let event = self.decoder.decode(&mut rest);
            self.unread.advance(self.unread.len() - rest.len());
            if event.is_some() {
                return Ok(event);
            }
            match self.body.chunk().await? {
                Some(chunk) => self.unread = chunk,
                None => return Ok(self.decoder.finish()),
            }
        }
    }

    /// Hands every message to `link`, until the stream ends or breaks.
    pub(super) async fn feed(&mut self, link: &Arc<Link>) {
        while let Ok(Some(event)) = self.next().await {
            if event.is_message() {
                link.receive_for_all(event.data).await;
                tokio::task::coop::consume_budget().await;
            }
        }
    }

    /// Where and when the server wants to be asked for the rest, if it does.
    pub(super) fn resumption(&self) -> Option<(HeaderValue, Option<Duration>)> {
        Some((HeaderValue::from_bytes(self.decoder.last_id()?).ok()?, self.decoder.retry()))
    }

    pub(super) fn release(self) {
        self.body.release();
    }
}

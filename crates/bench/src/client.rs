//! An MCP client on one keep-alive connection.

use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};

use crate::check;
use crate::http::{Connection, Message};
use crate::protocol::{
    CAPABILITIES_KEY, CLIENT_INFO_KEY, Era, IMPLEMENTATION, REVISION_KEY, SESSION_REVISION,
    STATELESS_REVISION,
};

/// How to reach one server through a proxy.
pub(crate) struct Route {
    pub(crate) address: SocketAddr,
    pub(crate) path: String,
    /// What the proxy puts before the names of this server's tools.
    pub(crate) prefix: String,
    pub(crate) token: Option<&'static str>,
}

pub(crate) struct Client {
    connection: Connection,
    era: Era,
    path: String,
    prefix: String,
    /// The headers and the `params` members that every request carries.
    headers: String,
    meta: String,
}

/// No id is used twice in a run, so a crossed or replayed reply cannot pass for the right one.
pub(crate) fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Client {
    pub(crate) async fn connect(route: &Route, era: Era) -> Result<Self> {
        let mut client = Self {
            connection: Connection::open(route.address).await?,
            era,
            path: route.path.clone(),
            prefix: route.prefix.clone(),
            headers: String::new(),
            meta: String::new(),
        };
        client.add_header("Host", &route.address.to_string())?;
        client.add_header("Accept", "application/json, text/event-stream")?;
        client.add_header("Content-Type", "application/json")?;
        if let Some(token) = route.token {
            client.add_header("Authorization", &format!("Bearer {token}"))?;
        }
        match era {
            Era::Session => client.initialize().await.context("could not open a session")?,
            Era::Stateless => {
                client.add_header("MCP-Protocol-Version", STATELESS_REVISION)?;
                let about = format!(r#""{CLIENT_INFO_KEY}":{IMPLEMENTATION},"{CAPABILITIES_KEY}":{{}}"#);
                client.meta = format!(r#""_meta":{{"{REVISION_KEY}":"{STATELESS_REVISION}",{about}}}"#);
            }
        }
        Ok(client)
    }

    pub(crate) async fn list_tools(&mut self, id: u64) -> Result<Message<'_>> {
        let params = self.meta.clone();
        self.request(id, "tools/list", None, &params).await
    }

    /// `text` must need no JSON escapes.
    pub(crate) async fn call_tool(&mut self, id: u64, tool: &str, text: &str) -> Result<Message<'_>> {
        self.call_with(id, tool, &format!(r#"{{"text":"{text}"}}"#)).await
    }

    /// `arguments` is the text of a JSON object.
    pub(crate) async fn call_with(&mut self, id: u64, tool: &str, arguments: &str) -> Result<Message<'_>> {
        let name = format!("{}{tool}", self.prefix);
        let comma = if self.meta.is_empty() { "" } else { "," };
        let params = format!(r#""name":"{name}","arguments":{arguments}{comma}{}"#, self.meta);
        self.request(id, "tools/call", Some(&name), &params).await
    }

    /// Goes on in the same session at another replica.
    pub(crate) async fn move_to(&mut self, route: &Route) -> Result<()> {
        self.connection = Connection::open(route.address).await?;
        Ok(())
    }

    /// Opens another session on the same connection, and leaves the last one idle.
    pub(crate) async fn start_over(&mut self) -> Result<()> {
        self.headers.truncate(self.headers.find("Mcp-Session-Id").context("there is no session")?);
        self.initialize().await
    }

    /// Ends the session, so that one round leaves nothing behind for the next.
    pub(crate) async fn close(mut self) -> Result<()> {
        if self.era == Era::Session {
            self.exchange("DELETE", "", "").await?;
        }
        Ok(())
    }

    async fn initialize(&mut self) -> Result<()> {
        let id = next_id();
        let params = format!(
            r#""protocolVersion":"{SESSION_REVISION}","capabilities":{{}},"clientInfo":{IMPLEMENTATION}"#
        );
        let reply = self.request(id, "initialize", None, &params).await?;
        let result = check::result(&reply.head, reply.body, id).with_context(|| check::excerpt(&reply))?;
        ensure!(result["protocolVersion"] == SESSION_REVISION, "another revision was chosen: {result}");
        let session = reply.head.header("mcp-session-id").context("no session id was given")?.to_owned();
        self.add_header("Mcp-Session-Id", &session)?;
        self.add_header("MCP-Protocol-Version", SESSION_REVISION)?;

        let reply =
            self.exchange("POST", "", r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#).await?;
        ensure!(reply.head.status() == Some(202), "a notification got {}", check::excerpt(&reply));
        Ok(())
    }

    async fn request(
        &mut self,
        id: u64,
        method: &str,
        name: Option<&str>,
        params: &str,
    ) -> Result<Message<'_>> {
        let mirrored = match (self.era, name) {
            (Era::Session, _) => String::new(),
            (Era::Stateless, None) => format!("Mcp-Method: {method}\r\n"),
            (Era::Stateless, Some(name)) => format!("Mcp-Method: {method}\r\nMcp-Name: {name}\r\n"),
        };
        let body = format!(r#"{{"jsonrpc":"2.0","id":{id},"method":"{method}","params":{{{params}}}}}"#);
        self.exchange("POST", &mirrored, &body).await
    }

    async fn exchange(&mut self, verb: &str, extra_headers: &str, body: &str) -> Result<Message<'_>> {
        let Self { path, headers, .. } = self;
        let head = format!(
            "{verb} {path} HTTP/1.1\r\n{headers}{extra_headers}Content-Length: {}\r\n\r\n",
            body.len()
        );
        self.connection.send([&head, body]).await?;
        self.connection.receive().await
    }

    fn add_header(&mut self, name: &str, value: &str) -> std::fmt::Result {
        write!(self.headers, "{name}: {value}\r\n")
    }
}

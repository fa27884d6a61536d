//! Decides whether a reply is the right one. A proxy that answers wrongly must not look fast.

#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::cases::Work;
use crate::http::{Head, Message};
use crate::offer;

/// Takes the place of a bulk that is known to be right.
const VERIFIED: &str = "verified bulk";

pub(crate) struct Checker {
    work: Work,
    /// The large part that is the same in every reply: a list of tools, or a long text.
    bulk: Value,
    /// The bulk as this proxy writes it. Once one reply has been parsed, comparing bytes is enough.
    verified: OnceLock<Vec<u8>>,
}

impl Checker {
    pub(crate) fn new(work: Work, tools_per_server: usize) -> Self {
        let bulk = match work {
            Work::Echo => Value::Null,
            Work::Large => offer::large_text().into(),
            Work::List => sorted(&offer::tools(tools_per_server, &offer::prefixes()).into()),
        };
        Self { work, bulk, verified: OnceLock::new() }
    }

    /// Checks the reply to request `id`, which carried `text` if it was a call.
    pub(crate) fn check(&self, reply: &Message, id: u64, text: &str) -> Result<()> {
        self.verify(reply, id, text)
            .with_context(|| format!("wrong reply to request {id}: {}", excerpt(reply)))
    }

    fn verify(&self, reply: &Message, id: u64, text: &str) -> Result<()> {
        let abridged = self.verified.get().and_then(|bulk| abridge(reply.body, bulk));
        let result = result(&reply.head, abridged.as_deref().unwrap_or(reply.body), id)?;
        let bulk = match self.work {
            Work::Echo => return check_content(&result, text, 1),
            Work::Large => {
                check_content(&result, text, 2)?;
                &result["content"][1]["text"]
            }
            Work::List => &result["tools"],
        };
        if abridged.is_some() {
            ensure!(bulk == VERIFIED, "the content is in the wrong place");
        } else {
            ensure!(sorted(bulk) == self.bulk, "the content differs from the server's");
            self.verified.get_or_init(|| bulk.to_string().into_bytes());
        }
        Ok(())
    }
}

/// The result of request `id`, from a reply in either of the forms that Streamable HTTP allows.
pub(crate) fn result(head: &Head, body: &[u8], id: u64) -> Result<Value> {
    let mut response = response(head, body, id)?;
    ensure!(response.get("error").is_none(), "it is an error");
    response.get_mut("result").map(Value::take).context("it has no result")
}

pub(crate) fn response(head: &Head, body: &[u8], id: u64) -> Result<Value> {
    ensure!(head.status() == Some(200), "the status is not 200");
    let response = match head.header("content-type").and_then(|value| value.split(';').next()) {
        Some("application/json") => serde_json::from_slice(body)?,
        Some("text/event-stream") => only_response(str::from_utf8(body)?)?,
        _ => bail!("it is neither JSON nor an event stream"),
    };
    ensure!(response["jsonrpc"] == "2.0", "it is not JSON-RPC");
    ensure!(response["id"] == id, "it has another id");
    Ok(response)
}

pub(crate) fn excerpt(reply: &Message) -> String {
    let start = &reply.body[..reply.body.len().min(300)];
    format!("{} {}", reply.head.start_line, String::from_utf8_lossy(start.trim_ascii()))
}

fn only_response(stream: &str) -> Result<Value> {
    let mut responses = Vec::new();
    let mut data = String::new();
    for line in stream.lines() {
        if let Some(part) = line.strip_prefix("data:") {
            data.extend([part, "\n"]);
        } else if line.is_empty() && !data.trim().is_empty() {
            let message: Value = serde_json::from_str(&std::mem::take(&mut data))?;
            if message.get("method").is_none() {
                responses.push(message);
            }
        }
    }
    ensure!(responses.len() == 1, "the stream holds {} responses", responses.len());
    Ok(responses.remove(0))
}

fn check_content(result: &Value, text: &str, items: usize) -> Result<()> {
    ensure!(result["isError"] != true, "the tool failed");
    ensure!(result["content"][0] == json!({"type": "text", "text": text}), "it does not echo `{text}`");
    ensure!(
        result["content"].as_array().map(Vec::len) == Some(items),
        "it does not have {items} content items"
    );
    Ok(())
}

/// The body with [`VERIFIED`] in place of `bulk`, if it holds exactly those bytes.
fn abridge(body: &[u8], bulk: &[u8]) -> Option<Vec<u8>> {
    let start = body.windows(bulk.len()).position(|window| window == bulk)?;
    Some([&body[..start], b"\"", VERIFIED.as_bytes(), b"\"", &body[start + bulk.len()..]].concat())
}

/// A gateway may list tools in any order.
fn sorted(bulk: &Value) -> Value {
    let mut bulk = bulk.clone();
    if let Some(tools) = bulk.as_array_mut() {
        tools.sort_by(|left, right| left["name"].as_str().cmp(&right["name"].as_str()));
    }
    bulk
}

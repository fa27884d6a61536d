//! Reads the one message in a request's body, in bounded memory and time.

use std::io::Read;
use std::time::Duration;

use flate2::bufread::MultiGzDecoder;
use http::StatusCode;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, timeout_at};
use tollhouse_wire::{Collector, Fault, Malformed, Message, Piece, RpcError, Salvaged, code};

use crate::answer::Reply;
use crate::asker::Visitor;
use crate::record::Record;
use crate::snapshot::message_limits;

const BODY_TIMEOUT: Duration = Duration::from_mins(1);
/// An oversized body is read on for this long, because a client that is still sending would miss the refusal.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

/// Also gives the visitor anew, or a slow sender could hold on to rules that a reload has replaced.
pub(super) async fn read_message(
    visitor: Visitor,
    head: &Parts,
    body: Incoming,
    record: &mut Record,
) -> Result<(Visitor, Message), Reply> {
    let content_type =
        head.headers.get(CONTENT_TYPE).and_then(|given| given.to_str().ok()).unwrap_or_default();
    // A web page can post any other type without asking first.
    if !content_type
        .split(';')
        .next()
        .is_some_and(|essence| essence.trim().eq_ignore_ascii_case("application/json"))
    {
        let error = RpcError::new(code::INVALID_REQUEST, "Content-Type must be application/json");
        return Err(Reply::rejected(StatusCode::UNSUPPORTED_MEDIA_TYPE, "null", &error));
    }
    let limits = message_limits(&visitor.endpoint.config);
    let message = decoded(read_body(body, limits.size).await?, head, limits.size)?
        .parse(limits)
        .map_err(|malformed| Reply::malformed(&malformed))?;
    record.read(&message)?;
    let visitor = visitor
        .renewed()
        .ok_or_else(|| Reply::unavailable(message.id().text(), "The configuration has just changed"))?;
    Ok((visitor, message))
}

fn decoded(body: Piece, head: &Parts, limit: usize) -> Result<Piece, Reply> {
    let refuse =
        |status, cause: &str| Reply::rejected(status, "null", &RpcError::new(code::INVALID_REQUEST, cause));
    let mut encodings = head
        .headers
        .get_all(CONTENT_ENCODING)
        .iter()
        .map(|given| given.as_bytes().trim_ascii().to_ascii_lowercase());
    match (encodings.next().as_deref(), encodings.next(), &body) {
        (None | Some(b"" | b"identity"), None, _) | (_, _, Piece::Skipped(_)) => Ok(body),
        (Some(b"gzip"), None, Piece::Whole(packed)) => {
            let mut plain = Vec::new();
            MultiGzDecoder::new(&packed[..])
                .take(limit as u64 + 1)
                .read_to_end(&mut plain)
                .map_err(|_| refuse(StatusCode::BAD_REQUEST, "The body is not valid gzip"))?;
            Ok(Piece::Whole(plain.into()))
        }
        _ => Err(refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Content-Encoding must be gzip, or absent")),
    }
}

pub(super) async fn read_body(mut body: Incoming, limit: usize) -> Result<Piece, Reply> {
    let mut is_oversized = body.size_hint().lower() > limit as u64;
    let mut deadline = Instant::now() + if is_oversized { DISCARD_TIMEOUT } else { BODY_TIMEOUT };
    let (mut collector, mut size) = (Collector::new(limit), 0);
    loop {
        let chunk = match timeout_at(deadline, body.frame()).await {
            Ok(None) => return Ok(collector.take().unwrap_or(Piece::Whole(bytes::Bytes::new()))),
            Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
            _ if is_oversized => break,
            _ => {
                let error = RpcError::new(code::INVALID_REQUEST, "The request's body did not arrive whole");
                return Err(Reply::rejected(StatusCode::REQUEST_TIMEOUT, "null", &error));
            }
        };
        if size == 0 && body.is_end_stream() {
            return Ok(Piece::Whole(chunk));
        }
        size += chunk.len();
        collector.push(&chunk);
        if size > limit && !std::mem::replace(&mut is_oversized, true) {
            deadline = Instant::now() + DISCARD_TIMEOUT;
        }
        if is_oversized && Instant::now() > deadline {
            break;
        }
    }
    Ok(match collector.take() {
        Some(skipped @ Piece::Skipped(_)) => skipped,
        _ => Piece::Skipped(Malformed { fault: Fault::TooLarge(limit), salvaged: Salvaged::default() }),
    })
}

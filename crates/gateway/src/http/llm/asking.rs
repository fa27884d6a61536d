//! What the message policies make of a request to a model.

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use tollhouse_config::{Judged, Unchecked};
use tollhouse_llm::{Conversation, Route, Shape, Unreadable, asking_for_usage};
use tollhouse_observe::Outcome;
use tollhouse_wire::{Document, Object};

use super::{Exchange, Problem, document, object};

const SHAPES: &str = "only POST to /chat/completions, /responses or /messages, and GET of /models, can be. Use one of those, or do without";

impl Exchange {
    /// Gives the body to send.
    pub(super) async fn screen(
        &mut self,
        route: &Route,
        headers: &HeaderMap,
        body: Bytes,
        allowed: &[Unchecked],
    ) -> Result<Bytes, Problem> {
        let is_guarded = self.enforces(Judged::UserMessage) || self.enforces(Judged::ToolCalls);
        let Some(shape) = route.shape else {
            let may_pass = !is_guarded || (route.is_listing && body.is_empty());
            return if may_pass { Ok(body) } else { Err(unchecked(StatusCode::FORBIDDEN, SHAPES)) };
        };
        let given = match plain_json(headers).and_then(|()| document(&body, self.limits)) {
            Ok(given) => given,
            Err(cause) if is_guarded => return Err(unchecked(StatusCode::BAD_REQUEST, cause)),
            Err(_) => return Ok(body),
        };
        let request = object(&given);
        self.record.note_model(&request.string("model").unwrap_or_default());
        let replaced = match self.docket.as_ref().map(|_| Conversation::read(shape, &request)) {
            Some(Ok(conversation)) => self.hear(conversation, &request, allowed).await?,
            Some(Err(cause)) if is_guarded => return Err(unchecked(StatusCode::BAD_REQUEST, cause)),
            _ => None,
        };
        let counts = shape == Shape::Chat && self.provider.settings.count_streams;
        let counting = counts.then(|| asking_for_usage(&replaced.as_ref().map_or(request, object))).flatten();
        self.hides_usage = counting.is_some();
        Ok(counting.or(replaced.map(|replaced| replaced.text().to_owned())).map_or(body, Bytes::from))
    }

    /// Gives another request, if the user's message may not reach the model.
    async fn hear(
        &mut self,
        mut conversation: Conversation,
        request: &Object<'_>,
        allowed: &[Unchecked],
    ) -> Result<Option<Document>, Problem> {
        self.refuse_unchecked(&conversation, allowed)?;
        let mut replaced = None;
        if let Some(docket) = self.docket.as_ref().filter(|docket| docket.judges(Judged::UserMessage))
            && let Some(text) = conversation.new_text()
            && let Some(objection) = docket
                .judge_text(&conversation.history_before_new_text(), &text, &mut self.record.findings)
                .await
        {
            if objection.is_too_long {
                return Err(Problem::denied(StatusCode::PAYLOAD_TOO_LARGE, objection.explanation));
            }
            self.record.note_outcome(Outcome::Denied, "the user's message was replaced");
            self.replacement = Some(objection.explanation);
            let replacing =
                conversation.replace_new_text(request).and_then(|text| Ok(Document::assembled(&text)?));
            replaced = Some(replacing.map_err(|cause| unchecked(StatusCode::BAD_REQUEST, cause))?);
        }
        if self.judges_calls() {
            self.history = conversation.history();
        }
        Ok(replaced)
    }

    fn refuse_unchecked(&self, conversation: &Conversation, allowed: &[Unchecked]) -> Result<(), Problem> {
        let is_barred = |direction, what| self.enforces(direction) && !allowed.contains(&what);
        let cause = if conversation.has_attachments()
            && is_barred(Judged::UserMessage, Unchecked::Attachments)
        {
            "the user's message has more than text. Leave that out, or ask the gateway's operator to add `attachments` to `llm.allow_unchecked`"
        } else if conversation.has_hosted_tools() && is_barred(Judged::ToolCalls, Unchecked::HostedTools) {
            "it has tools that the provider would run itself. Leave them out, or ask the gateway's operator to add `hosted_tools` to `llm.allow_unchecked`"
        } else if conversation.is_background() && self.enforces(Judged::ToolCalls) {
            "its reply would be fetched by another request. Leave out `background`"
        } else {
            return Ok(());
        };
        Err(unchecked(StatusCode::FORBIDDEN, cause))
    }
}

/// A provider would read a body of another type or encoding otherwise than we do.
fn plain_json(headers: &HeaderMap) -> Result<(), Unreadable> {
    let mut types = headers.get_all(CONTENT_TYPE).iter().map(|given| given.to_str().unwrap_or_default());
    let given = types.next().filter(|_| types.next().is_none()).unwrap_or_default();
    if !matches!(
        &*given.to_ascii_lowercase().replace([' ', '"'], ""),
        "application/json" | "application/json;charset=utf-8"
    ) {
        return Err(Unreadable::new("its Content-Type is not application/json"));
    }
    if headers.get_all(CONTENT_ENCODING).iter().any(|given| given != "identity") {
        return Err(Unreadable::new("it is compressed. Send it as it is"));
    }
    Ok(())
}

fn unchecked(status: StatusCode, cause: impl std::fmt::Display) -> Problem {
    Problem::denied(
        status,
        format!("Message policies apply to you, and this request cannot be checked: {cause}."),
    )
}

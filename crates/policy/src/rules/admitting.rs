//! Takes a client's request through the checks.

use std::sync::Arc;

use tollhouse_wire::{Frame, Limits, Message, Object, quote};

use super::{Rules, method_replied_to};
use crate::call::{Call, Sender, Trail, aim};
use crate::check::{Passage, Rewrite, Stage, Verdict};
use crate::finding::Findings;
use crate::fixed_arguments::without_fixed;
use crate::refusal::Refusal;
use crate::step::{Role, Step};
use crate::subject::Subject;

/// A call that passed every check. Only [`Rules::admit`] makes one, and only one can be sent to a server.
#[derive(Debug, Clone)]
pub struct Admitted(Arc<Call>);

#[derive(Debug)]
pub enum Stop {
    Refused(Box<Refusal>),
    Rerouted(Box<Detour>),
}

/// A request that a check has aimed at something else. It must be routed, and admitted with its trail.
#[derive(Debug)]
pub struct Detour {
    pub message: Message,
    pub trail: Trail,
    /// The server whose own name for a tool or prompt the request now has, if it is not an exposed name.
    pub within: Option<String>,
}

impl Rules {
    /// Adds to `findings` what each check had to say.
    pub async fn admit(&self, mut call: Call, findings: &mut Findings) -> Result<Admitted, Stop> {
        let (before, after) = self.requests.split_at(self.authorized_at);
        self.take_through(before, 0, &mut call, findings).await?;
        if matches!(call.sender, Sender::Client | Sender::Sequel)
            && !call.subject.server.is_empty()
            && !call.trail.panel.has_objection()
            && call.message.params().get("inputResponses").is_some()
        {
            Box::pin(self.check_replies(&mut call, findings)).await.map_err(Stop::Refused)?;
        }
        self.take_through(after, self.authorized_at, &mut call, findings).await?;
        if let Some(refusal) = call.trail.panel.refusal(Stage::Request) {
            return Err(Stop::Refused(refusal));
        }
        if let Some(messages) = &self.messages {
            Box::pin(messages.hear(&call, &self.site, findings)).await.map_err(Stop::Refused)?;
        }
        Ok(Admitted(Arc::new(call)))
    }

    /// A guard or hook has one turn, however often the request is routed.
    async fn take_through(
        &self,
        steps: &[Step],
        first_place: usize,
        call: &mut Call,
        findings: &mut Findings,
    ) -> Result<(), Stop> {
        for (place, step) in (first_place..).zip(steps) {
            let is_core = step.role == Role::Core;
            let is_due = is_core || !(call.sender == Sender::Gateway || call.trail.done.contains(&place));
            if !is_due || (call.trail.panel.has_objection() && step.role != Role::Filter) {
                continue;
            }
            let (message, panel) = (&call.message, &call.trail.panel);
            let passage = Passage {
                stage: Stage::Request,
                message,
                method: &message.method(),
                call,
                site: &self.site,
                panel,
            };
            let Some(judgement) = step.run(passage, findings).await else { continue };
            call.trail.done.extend((!is_core).then_some(place));
            if let Some(opinion) = judgement.opinion {
                call.trail.panel.hear(*opinion, Stage::Request);
            }
            match judgement.verdict {
                Verdict::Rewrite(rewrite) => take_rewrite(*rewrite, step.role, call, findings)?,
                Verdict::Refuse(refusal) | Verdict::Fail(refusal) if step.role != Role::Filter => {
                    return Err(Stop::Refused(refusal));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// A stateless client brings its replies to a server's questions with its next request.
    async fn check_replies(&self, call: &mut Call, findings: &mut Findings) -> Result<(), Box<Refusal>> {
        let unreadable =
            |_| Box::new(Refusal::own("A reply in `inputResponses` cannot be read. Send it again."));
        let params = call.message.params();
        let replies = params.object("inputResponses").unwrap_or_else(Object::empty);
        let (mut edit, mut is_changed) = (replies.clone().edit(), false);
        for (key, reply) in replies.iter().filter(|(_, reply)| reply.is_object()) {
            let text = Frame::result(&quote(&key), reply.text()).into_bytes();
            let message = Message::parse(text, Limits::NONE).map_err(unreadable)?;
            let method = method_replied_to(&message.result());
            if let Some(changed) = self.inspect(Stage::Reply, method, &message, call, findings).await? {
                match changed.error() {
                    Some(error) => return Err(Box::new(Refusal::own(error.message))),
                    None => edit.set(key, changed.result().json().text().to_owned()),
                };
                is_changed = true;
            }
        }
        if is_changed {
            let mut params = params.edit();
            params.nest("inputResponses", edit);
            let message =
                Message::parse(call.message.with_params(params), Limits::NONE).map_err(unreadable)?;
            findings.versions().request = Some(without_fixed(&message, &call.subject));
            call.trail.as_sent.get_or_insert(std::mem::replace(&mut call.message, message));
        }
        Ok(())
    }
}

fn take_rewrite(rewrite: Rewrite, role: Role, call: &mut Call, findings: &mut Findings) -> Result<(), Stop> {
    let before = std::mem::replace(&mut call.message, rewrite.message);
    let is_rerouted = role != Role::Core && aim(&before) != aim(&call.message);
    if role != Role::Core {
        let versions = findings.versions();
        if role != Role::Guard {
            versions.original_request.get_or_insert_with(|| without_fixed(&before, &call.subject));
        }
        versions.request = Some(without_fixed(&call.message, &call.subject));
    }
    let method = before.method().into_owned();
    call.trail.as_sent.get_or_insert(before);
    if !is_rerouted || call.trail.panel.has_objection() {
        return Ok(());
    }
    let mut trail = std::mem::take(&mut call.trail);
    trail.earlier.push((method, call.subject.clone()));
    Err(Stop::Rerouted(Box::new(Detour {
        // They were fixed for another tool, and may be that one's credentials.
        message: without_fixed(&call.message, &call.subject),
        trail,
        within: rewrite.has_own_name.then(|| call.subject.server.clone()),
    })))
}

impl Admitted {
    pub fn call(&self) -> &Call {
        &self.0
    }

    /// What it was about before any check rewrote it.
    pub fn first_subject(&self) -> &Arc<Subject> {
        self.0.trail.earlier.first().map_or(&self.0.subject, |(_, subject)| subject)
    }

    /// The request before any check rewrote it.
    pub fn as_sent(&self) -> &Message {
        self.0.trail.as_sent.as_ref().unwrap_or(&self.0.message)
    }
}

//! Requests that reach a thing by another way, and are checked as that thing: completing an argument is using
//! its prompt or resource, and a task belongs to the call that made it.

use tollhouse_policy::{Feature, Subject};
use tollhouse_upstream::Failure;
use tollhouse_wire::names::{List, method};
use tollhouse_wire::{Message, Object};

use super::{Handled, Handling, invalid_params, missing, not_found, route, route_again};
use crate::answer::Answer;
use crate::memory::tasks;

const NO_COMPLETIONS: &str = r#""completion":{"values":[]}"#;

impl Handling<'_> {
    pub(super) async fn complete(&mut self, request: Message) -> Handled {
        let reference = request.params().object("ref").unwrap_or_else(Object::empty);
        let (list, name) =
            match (reference.string("type").as_deref(), reference.string("name"), reference.string("uri")) {
                (Some("ref/prompt"), Some(name), None) => (List::Prompts, name),
                (Some("ref/resource"), None, Some(uri)) => (List::Templates, uri),
                _ => {
                    return Err(invalid_params(
                        "`params.ref` must be a `ref/prompt` with a `name`, or a `ref/resource` with a `uri`",
                    ));
                }
            };
        let route = route(self.asker, list, &name).await;
        let admitted = self.admit(&route, request, true).await?;
        let Some(backend) = &route.backend else {
            return Err(missing(self.asker, list, &route.subject).await);
        };
        let answer = self.forward(backend, admitted, None, None).await?;
        // We declare completions if any server has them, so the others must not turn that into an error.
        let is_unsupported = matches!(&answer, Answer::Relayed(answered)
            if answered.message.error().is_some_and(|error| error.code == tollhouse_wire::code::METHOD_NOT_FOUND));
        Ok(if is_unsupported && self.asker.endpoint.backends.len() > 1 {
            Answer::Own(NO_COMPLETIONS)
        } else {
            answer
        })
    }

    pub(super) async fn follow_task(&mut self, request: Message) -> Handled {
        let asker = self.asker;
        let can_pass_on = tasks::is_sole_user(asker) && asker.endpoint.plain_backend().is_some();
        let is_known_method = method::subject_key(&self.record.method).is_some();
        let task =
            request.params().string("taskId").and_then(|id| asker.gateway.memory.tasks.find(asker, &id));
        let task = match task.filter(|_| is_known_method) {
            Some(task) => task,
            None if can_pass_on => return self.unknown_method(request).await,
            None if is_known_method => return Err(unknown_task()),
            None => return Err(not_found(&Subject::new(Feature::Unknown, &self.record.method, ""), None)),
        };
        let route =
            route_again(asker, List::Tools, &task.server, &task.tool).await.ok_or_else(unknown_task)?;
        let admitted = self.admit(&route, request, true).await?;
        let backend = route.backend.as_ref().ok_or_else(unknown_task)?;
        self.review_answers(&admitted).await?;
        match self.forward(backend, admitted, None, Some(task)).await {
            Err(Answer::Failed { failure: Failure::Elsewhere, .. }) => Err(unknown_task()),
            handled => handled,
        }
    }
}

/// Someone else's task looks the same as one that never was.
pub(super) fn unknown_task() -> Answer {
    invalid_params("Task not found")
}

//! For a session-era client, the gateway itself puts a stateless-era server's questions and does the retry.

use std::time::Duration;

use futures_util::future::try_join_all;
use tollhouse_policy::{Admitted, Call, Feature};
use tollhouse_upstream::Answered;
use tollhouse_wire::names::List;
use tollhouse_wire::{Object, quote};

use super::forward::needs_input;
use super::{Handling, internal_error, not_found, reparse, route_again};
use crate::answer::Answer;
use crate::backend::{Backend, Delivery};
use crate::catalog::Route;

const MAX_ROUNDS: u32 = 32;
/// Times the round, before a retry that the server asked for without any question.
const BARE_RETRY_PAUSE: Duration = Duration::from_millis(50);

impl Handling<'_> {
    pub(super) async fn forward_in_rounds(
        &mut self,
        backend: &Backend,
        first: &Admitted,
        delivery: &Delivery,
    ) -> Result<Answered, Answer> {
        let server = backend.name();
        let mut retry: Option<(Backend, Admitted)> = None;
        for round in 0..MAX_ROUNDS {
            let (backend, admitted) =
                retry.as_ref().map_or((backend, first), |(backend, admitted)| (backend, admitted));
            let answered = backend.forward(admitted, delivery).await;
            let answered =
                answered.map_err(|failure| Answer::Failed { server: server.to_owned(), failure })?;
            if !needs_input(&answered.message.result()) {
                return Ok(answered);
            }
            retry = Some(
                Box::pin(self.prepare_retry(first, &answered.message.result(), server, delivery, round))
                    .await?,
            );
        }
        Err(internal_error(format!("Server `{server}` still wanted input after {MAX_ROUNDS} rounds")))
    }

    async fn prepare_retry(
        &mut self,
        first: &Admitted,
        result: &Object<'_>,
        server: &str,
        delivery: &Delivery,
        round: u32,
    ) -> Result<(Backend, Admitted), Answer> {
        let questions = result.object("inputRequests").unwrap_or_else(Object::empty);
        if questions.is_empty() {
            tokio::time::sleep(BARE_RETRY_PAUSE * round).await;
        }
        let asking: Vec<_> = questions
            .iter()
            .map(|(_, question)| {
                delivery.listener.audience.clone().ask(server.to_owned(), question.to_document())
            })
            .collect();
        let answers = try_join_all(asking).await.map_err(|error| {
            internal_error(format!("Server `{server}` needs input that it could not get: {}", error.message))
        })?;
        let responses: Vec<String> = questions
            .iter()
            .zip(answers)
            .map(|((key, _), answer)| format!("{}:{}", quote(&key), answer.text()))
            .collect();

        let mut params = first.as_sent().params().edit();
        params.remove("inputResponses").remove("requestState");
        if !responses.is_empty() {
            params.set("inputResponses", format!("{{{}}}", responses.join(",")));
        }
        if let Some(state) = result.get("requestState").filter(|state| !state.is_null()) {
            params.set("requestState", state.text());
        }
        let Call { subject, is_indirect, .. } = first.call();
        // The user may have taken minutes, so the retry is held to the rules that are in force now.
        let asker = self.asker.renewed().ok_or_else(|| internal_error("The caller is no longer admitted"))?;
        let message = reparse(first.as_sent().with_params(params))?;
        let list = match subject.feature {
            Feature::Tool => List::Tools,
            Feature::Prompt => List::Prompts,
            Feature::Resource | Feature::Unknown => List::Resources,
        };
        let route = route_again(&asker, list, server, &subject.own_name).await;
        let Some(Route { subject, backend: Some(backend), .. }) = route else {
            return Err(not_found(subject, None));
        };
        let call = Call { caller: asker.caller.clone(), subject, message, is_indirect: *is_indirect };
        Ok((
            backend,
            asker.endpoint.rules.admit(call, &mut self.record.findings).await.map_err(Answer::Refused)?,
        ))
    }
}

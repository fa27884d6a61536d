//! Holds each server to the questions that it may ask. It is not told of the other capabilities, but need not
//! care, and a stateless client can volunteer an answer.

use std::collections::HashMap;

use futures_util::future::BoxFuture;
use tollhouse_config::{Config, Question};
use tollhouse_wire::{Json, looks_alike};

use crate::check::{Aside, Check, Judgement, Verdict};

/// A member that only an answer of that kind has.
const ANSWER_MARKS: [(&str, Question); 3] =
    [("action", Question::Elicitation), ("model", Question::Sampling), ("roots", Question::Roots)];

pub(crate) struct MayAsk(HashMap<String, Vec<Question>>);

impl MayAsk {
    pub(crate) fn new(config: &Config) -> Self {
        Self(config.servers.iter().map(|(name, server)| (name.clone(), server.may_ask.clone())).collect())
    }
}

impl Check for MayAsk {
    fn name(&self) -> &'static str {
        "may_ask"
    }

    fn review<'a>(&'a self, aside: Aside<'a>) -> Option<BoxFuture<'a, Judgement>> {
        let (server, kinds): (_, Vec<Question>) = match aside {
            Aside::Question { server, question } => (
                server,
                question
                    .get("method")
                    .and_then(Json::as_str)
                    .and_then(|method| Question::of_method(&method))
                    .into_iter()
                    .collect(),
            ),
            Aside::Answer { server, answer } => {
                let answer = answer.as_object()?;
                let is_marked = |mark: &str| answer.iter().any(|(key, _)| looks_alike(&key, mark));
                (
                    server,
                    ANSWER_MARKS
                        .into_iter()
                        .filter(|(mark, _)| is_marked(mark))
                        .map(|(_, kind)| kind)
                        .collect(),
                )
            }
        };
        let kind = kinds
            .into_iter()
            .find(|kind| self.0.get(server).is_none_or(|allowed| !allowed.contains(kind)))?;
        let refusal = format!("The gateway does not let server `{server}` use {}.", kind.capability());
        Some(Box::pin(std::future::ready(Verdict::Refuse(refusal).into())))
    }
}

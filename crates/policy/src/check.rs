//! What every check is.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tollhouse_auth::Caller;
use tollhouse_wire::{Json, Message, Object};

use crate::subject::Subject;

/// A request that has been routed and waits for the rules.
#[derive(Debug)]
pub struct Call {
    pub caller: Arc<Caller>,
    pub subject: Arc<Subject>,
    pub message: Message,
    /// It only completes an argument or follows a task, and has no arguments of its own to judge.
    pub is_indirect: bool,
}

/// What passes between a server and a client on the way to an answer.
#[derive(Debug, Clone, Copy)]
pub enum Aside<'a> {
    /// An object with a `method` and maybe `params`.
    Question {
        server: &'a str,
        question: Json<'a>,
    },
    Answer {
        server: &'a str,
        answer: Json<'a>,
    },
}

pub(crate) trait Check: Send + Sync {
    fn name(&self) -> &'static str;

    /// Nothing, if the check has no interest in this call.
    fn judge<'a>(&'a self, _call: &'a Call) -> Option<BoxFuture<'a, Judgement>> {
        None
    }

    /// Nothing, if the check has no interest in this question or answer.
    fn review<'a>(&'a self, _aside: Aside<'a>) -> Option<BoxFuture<'a, Judgement>> {
        None
    }

    /// Whether some call on `subject` could pass, which is what puts it in the caller's lists.
    fn could_pass(&self, _caller: &Caller, _subject: &Subject) -> bool {
        true
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Judgement {
    pub(crate) verdict: Verdict,
    /// The rule within the check that decided.
    pub(crate) rule: Option<Arc<str>>,
    /// For the operator. The caller does not see it.
    pub(crate) comment: Option<String>,
}

/// A refusal or a failure carries the sentence that the caller gets.
#[derive(Debug, Clone)]
pub(crate) enum Verdict {
    Pass,
    Rewrite(Box<Message>),
    Refuse(String),
    /// The check could not be made.
    Fail(String),
}

impl Call {
    pub(crate) fn arguments(&self) -> Object<'_> {
        self.message.params().object("arguments").unwrap_or_else(Object::empty)
    }
}

impl From<Verdict> for Judgement {
    fn from(verdict: Verdict) -> Self {
        Self { verdict, rule: None, comment: None }
    }
}

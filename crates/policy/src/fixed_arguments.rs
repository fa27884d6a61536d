//! Puts in the arguments that the operator fixed, before any rule looks at them.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tollhouse_wire::{Limits, Message, looks_alike};

use crate::check::{Call, Check, Judgement, Verdict};

pub(crate) struct FixedArguments;

impl Check for FixedArguments {
    fn name(&self) -> &'static str {
        "fixed_arguments"
    }

    fn judge<'a>(&'a self, call: &'a Call) -> Option<BoxFuture<'a, Judgement>> {
        (!call.subject.fixed_arguments.is_empty() && !call.is_indirect)
            .then(|| async move { rewrite(call).into() }.boxed())
    }
}

fn rewrite(call: &Call) -> Verdict {
    let fixed = &call.subject.fixed_arguments;
    let given = call.arguments();
    // A server that ignores case would let `Owner` override a fixed `owner`.
    for (key, _) in given.iter().filter(|(key, _)| fixed.iter().all(|(name, _)| name != key)) {
        if fixed.iter().any(|(name, _)| looks_alike(&key, name)) {
            return Verdict::Refuse(format!(
                "The argument {key:.80?} cannot be set. Call the tool without it."
            ));
        }
    }
    let mut arguments = given.edit();
    for (name, json) in fixed {
        arguments.set(name.as_str(), json.as_str());
    }
    let mut params = call.message.params().edit();
    params.nest("arguments", arguments);
    match Message::parse(call.message.with_params(params), Limits::NONE) {
        Ok(message) => Verdict::Rewrite(Box::new(message)),
        Err(_) => Verdict::Fail(
            "The tool's fixed arguments are not valid JSON. Tell the gateway's operator.".into(),
        ),
    }
}

//! The plan for a server that runs elsewhere.

use std::collections::BTreeSet;

use serde_json::Value;
use tollhouse_config::{Listen, Reach};
use tollhouse_net::is_surely_beyond;
use url::Url;

use super::inputs::{Carrier, Form};
use super::{Plan, Target, Unrunnable, Way, Wishes, transport_of};
use crate::format::extension_of;

pub(super) fn plan(server: &Value, remote: &Value, wishes: &Wishes) -> Result<Plan, Unrunnable> {
    let (mut form, template) = (Form::new(wishes), remote["url"].as_str().unwrap_or_default());
    let refuse = |why: &str| Err(Unrunnable::Other(why.to_owned()));
    let transport = transport_of(remote)?;
    if transport == "stdio" {
        return refuse("a remote server cannot speak `stdio`");
    }
    let mut filled = form.expand(template, &remote["variables"], true)?;
    if filled.is_secret {
        return refuse(
            "it takes a secret in its URL, which would be kept in the open; to accept that, run the URL itself",
        );
    }
    let reach = match filled
        .values
        .last()
        .map(|url| Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https")))
    {
        Some(None) => return refuse("its `url` is no http or https URL"),
        Some(Some(url)) if Listen::is_loopback_url(&url) => Reach::Any,
        Some(Some(url)) if is_surely_beyond(Reach::Private, &url) => {
            return refuse("its `url` is a link-local or reserved address");
        }
        Some(Some(url)) if is_surely_beyond(Reach::Public, &url) => Reach::Private,
        _ => Reach::Public,
    };
    let headers = form.settings(&remote["headers"], Carrier::Header)?;
    let oauth = extension_of(server, Some(template))["oauth_config"].clone();
    let answered = form
        .questions
        .iter()
        .filter(|question| question.is_given || question.is_missing)
        .map(|question| &question.name);
    let told = answered.chain(&wishes.headers).cloned().collect::<BTreeSet<_>>().into_iter().collect();
    let target =
        Target::Remote { told, url: filled.values.pop().unwrap_or(template.to_owned()), reach, oauth };
    let Form { questions, notes, .. } = form;
    let mut plan = Plan {
        way: Way::Remote,
        target,
        transport,
        args: Vec::new(),
        env: Vec::new(),
        headers,
        profile: None,
        questions,
        notes,
    };
    if reach == Reach::Any {
        plan.distrust_addresses();
    }
    Ok(plan)
}

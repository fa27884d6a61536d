//! What `match` means, for every kind of rule.

use tollhouse_auth::Caller;
use tollhouse_config::{self as config, Config, Endpoint, Glob};
use tollhouse_wire::names::method;

use crate::call::Call;
use crate::check::Stage;
use crate::subject::{Feature, Subject};

const MOST_PREFIXES: usize = 32;

/// What rules need to know of the endpoint that they are applied at.
#[derive(Debug, Default)]
pub(crate) struct Site {
    /// Without a name of its own and with one server, it goes by that one's, as a ToolHive proxy does.
    pub(crate) name: String,
    servers: Vec<String>,
    group_claim: Option<String>,
    role_claim: Option<String>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Selector {
    patterns: config::Selector,
    /// It also covers a message that may be one of its own: one from all of an endpoint's servers together, or
    /// one whose call cannot be told.
    is_wary: bool,
}

impl Site {
    pub(crate) fn new(config: &Config, endpoint: &Endpoint) -> Self {
        let only_server = endpoint.servers.first().filter(|_| endpoint.servers.len() == 1);
        Self {
            name: endpoint.name.as_ref().or(only_server).unwrap_or(&config.name).clone(),
            servers: endpoint.servers.clone(),
            group_claim: endpoint.policy.as_ref().and_then(|policy| policy.group_claim.clone()),
            role_claim: endpoint.policy.as_ref().and_then(|policy| policy.role_claim.clone()),
        }
    }

    pub(crate) fn groups<'a>(&self, caller: &'a Caller) -> impl Iterator<Item = &'a str> + use<'a> {
        caller.groups(self.group_claim.as_deref(), self.role_claim.as_deref())
    }
}

impl Selector {
    pub(crate) fn new(patterns: config::Selector) -> Self {
        Self { patterns, is_wary: false }
    }

    pub(crate) fn wary(self) -> Self {
        Self { is_wary: true, ..self }
    }

    pub(crate) fn names_items(&self) -> bool {
        self.patterns.names_items()
    }

    pub(crate) fn names_callers(&self) -> bool {
        !(self.patterns.users.is_empty() && self.patterns.groups.is_empty())
    }

    /// `method` is that of the message. Whatever a call causes is also covered by that call's method.
    pub(crate) fn covers(&self, stage: Stage, method: &str, call: &Call, site: &Site) -> bool {
        let is_caused = stage != Stage::Request;
        let is_stray =
            self.is_wary && is_caused && stage != Stage::Answer && call.subject.feature == Feature::None;
        let is_method = |pattern: &Glob| {
            pattern.matches(method)
                || (stage == Stage::Reply && method.is_empty())
                || (is_caused && pattern.matches(&call.message.method()))
                || (is_caused && call.is_of_tool() && pattern.matches(method::CALL_TOOL))
        };
        (is_stray || any(&self.patterns.methods, is_method))
            && self.covers_caller(&call.caller, site)
            && self.covers_server(&call.subject, method, site)
            && (is_stray || self.covers_item(&call.subject))
    }

    pub(crate) fn covers_use(&self, method: &str, caller: &Caller, subject: &Subject, site: &Site) -> bool {
        any(&self.patterns.methods, |pattern| pattern.matches(method))
            && self.covers_caller(caller, site)
            && self.covers_server(subject, method, site)
            && self.covers_item(subject)
    }

    /// For a request to the LLM proxy, which goes to no server. What it says of items is not looked at.
    pub(crate) fn covers_model(&self, method: &str, caller: &Caller, site: &Site) -> bool {
        self.patterns.servers.is_empty()
            && any(&self.patterns.methods, |pattern| pattern.matches(method))
            && self.covers_caller(caller, site)
    }

    /// For a tool as a model calls it. Agents put their own prefixes before a name, which must loosen no rule.
    pub(crate) fn covers_tool_called(&self, name: &str) -> bool {
        let endings = || {
            name.match_indices(['_', '.', '-', '/', ':']).take(MOST_PREFIXES).map(|(at, _)| &name[at + 1..])
        };
        any(&self.patterns.tools, |pattern| {
            pattern.matches(name) || endings().any(|ending| pattern.matches(ending))
        })
    }

    /// `subject` is not given if the message was never routed.
    pub(crate) fn may_cover(&self, caller: &Caller, subject: Option<&Subject>, site: &Site) -> bool {
        let is_covered =
            |subject: &Subject| self.covers_server(subject, "", site) && self.covers_item(subject);
        self.covers_caller(caller, site)
            && subject.filter(|subject| !subject.server.is_empty()).is_none_or(is_covered)
    }

    fn covers_caller(&self, caller: &Caller, site: &Site) -> bool {
        let is_user = |pattern: &Glob| {
            pattern.matches(&caller.subject)
                || caller.claim("email").is_some_and(|email| pattern.matches(email))
        };
        any(&self.patterns.users, is_user)
            && any(&self.patterns.groups, |pattern| site.groups(caller).any(|group| pattern.matches(group)))
    }

    fn covers_server(&self, subject: &Subject, method: &str, site: &Site) -> bool {
        let is_named = |server: &String| any(&self.patterns.servers, |pattern| pattern.matches(server));
        match subject.feature {
            Feature::None | Feature::Unknown if subject.server.is_empty() && !site.servers.is_empty() => {
                // That notification goes to each server.
                if self.is_wary || method == method::ROOTS_CHANGED {
                    site.servers.iter().any(is_named)
                } else {
                    site.servers.iter().all(is_named)
                }
            }
            _ => is_named(&subject.server),
        }
    }

    fn covers_item(&self, subject: &Subject) -> bool {
        let patterns = match subject.feature {
            _ if !self.names_items() => return true,
            Feature::Tool => &self.patterns.tools,
            Feature::Prompt => &self.patterns.prompts,
            Feature::Resource => &self.patterns.resources,
            Feature::Unknown | Feature::None => return false,
        };
        patterns.iter().any(|pattern| {
            subject.names().any(|name| pattern.matches(name))
                || subject.possible_names.iter().any(|name| pattern.spells(name))
                || subject.climbs()
        })
    }
}

/// A key that is not set matches everything.
fn any(patterns: &[Glob], holds: impl Fn(&Glob) -> bool) -> bool {
    patterns.is_empty() || patterns.iter().any(holds)
}

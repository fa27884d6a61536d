//! `outgoingAuth`: the credentials sent to backends.

use super::{require, server};
use crate::check::shape::Shape;
use crate::check::unavailable;
use crate::import::{copy_keys, from_variable, warn_ignored};
use crate::tree::{Map, Node, Value};
use crate::{Report, suggest};

/// Each with the key of its block.
const STRATEGIES: [(&str, &str); 8] = [
    ("unauthenticated", ""),
    ("header_injection", "headerInjection"),
    ("token_exchange", "tokenExchange"),
    ("upstream_inject", "upstreamInject"),
    ("aws_sts", "awsSts"),
    ("xaa", "xaa"),
    ("obo", "obo"),
    ("claim_injection", "claimInjection"),
];

pub(in crate::import) fn exchange_shape() -> Shape {
    Shape::texts(&[
        "tokenUrl",
        "clientId",
        "clientSecretEnv",
        "audience",
        "subjectTokenType",
        "subjectProviderName",
    ])
    .and([("clientSecret", Shape::secret()), ("scopes", Shape::list(Shape::text()))])
}

pub(in crate::import) fn aws_shape() -> Shape {
    let role = Shape::texts(&["claim", "matcher", "roleArn"]).and([("priority", Shape::Any)]);
    Shape::texts(&[
        "region",
        "service",
        "fallbackRoleArn",
        "roleClaim",
        "sessionNameClaim",
        "subjectProviderName",
    ])
    .and([("roleMappings", Shape::list(role)), ("sessionDuration", Shape::Integer(900..=43_200))])
}

pub(super) fn shape() -> Shape {
    let strategy = || {
        Shape::record([
            ("type", Shape::text()),
            (
                "headerInjection",
                Shape::texts(&["headerName", "headerValueEnv"]).and([("headerValue", Shape::secret())]),
            ),
            ("awsSts", aws_shape()),
            ("claimInjection", Shape::record([("claims", Shape::list(Shape::text()))])),
            ("obo", Shape::Any),
            ("tokenExchange", exchange_shape()),
            ("upstreamInject", Shape::texts(&["providerName"])),
            ("xaa", Shape::Any),
        ])
    };
    Shape::record([
        ("source", Shape::choice(&["inline", "discovered"])),
        ("default", strategy()),
        ("backends", Shape::map(strategy())),
    ])
}

pub(super) fn lower(outgoing: &Node, servers: &mut Map, supplied: &Map, report: &mut Report) {
    let source = require(outgoing, "source", "outgoingAuth.source is required", report);
    if let Some(source) = source.filter(|source| source.text() == Some("discovered")) {
        let message = "`source: discovered` finds nothing outside Kubernetes";
        report.warning(&source.span, message, "only the strategies written here are used");
    }
    if let Some(settings) =
        outgoing.get("default").and_then(|default| settings_of(default, "default", report))
    {
        for (name, server) in servers.iter_mut() {
            let is_program = supplied.get(name).is_some_and(|server| server.has("command"));
            if !is_program && outgoing.at(&["backends", name]).is_none() {
                server.merge(settings.clone());
            }
        }
    }
    for (name, strategy) in outgoing.entries_at(&["backends"]) {
        let settings = settings_of(strategy, &format!("backends.{name}"), report);
        if let (Some(server), Some(settings)) = (server(servers, name, strategy, report), settings) {
            server.merge(settings);
        }
    }
}

/// What a strategy adds to a server's entry.
fn settings_of(strategy: &Node, place: &str, report: &mut Report) -> Option<Node> {
    let kind = require(strategy, "type", &format!("outgoingAuth.{place}: type is required"), report)?;
    let Some(&(name, key)) = STRATEGIES.iter().find(|(name, _)| *name == kind.written()) else {
        let names = STRATEGIES.map(|(name, _)| name);
        let message = format!("outgoingAuth.{place}: type must be one of: {}", names.join(", "));
        report.error(&kind.span, message, suggest::help(kind.written(), names));
        return None;
    };
    for (_, node) in
        strategy.entries().filter(|(other, node)| *other != "type" && *other != key && !node.is_faulty())
    {
        warn_ignored(node, "it belongs to another `type`", report);
    }
    let (mut settings, mut credentials, empty) =
        (strategy.derive_map(), strategy.derive_map(), strategy.derive_map());
    credentials.set(&["type"], kind.clone());
    let block =
        |report: &mut Report| require(strategy, key, &format!("{name} requires {key} configuration"), report);
    match name {
        "unauthenticated" => return None,
        "header_injection" => {
            let (header, value) = header(block(report)?, report)?;
            settings.set(&["headers", header], value);
            return Some(settings);
        }
        "token_exchange" => exchange(block(report)?, &mut credentials, report)?,
        "aws_sts" => aws(block(report)?, &mut credentials, report)?,
        "upstream_inject" => copy_keys(
            strategy.get(key).unwrap_or(&empty),
            &mut credentials,
            &[("providerName", &["provider"])],
        ),
        "claim_injection" => {
            copy_keys(strategy.get(key).unwrap_or(&empty), &mut credentials, &[("claims", &["claims"])])
        }
        _ => {
            unavailable::refuse(&kind.span, &format!("the outgoing strategy `{name}`"), report);
            return None;
        }
    }
    settings.set(&["credentials"], credentials);
    Some(settings)
}

pub(in crate::import) fn exchange(block: &Node, credentials: &mut Node, report: &mut Report) -> Option<()> {
    require(block, "tokenUrl", "tokenExchange requires tokenUrl field", report)?;
    if let Some(secret) = block.get("clientSecretEnv").and_then(from_variable) {
        credentials.set(&["client_secret"], secret);
    }
    copy_keys(
        block,
        credentials,
        &[
            ("tokenUrl", &["token_url"]),
            ("clientId", &["client_id"]),
            ("clientSecret", &["client_secret"]),
            ("audience", &["audience"]),
            ("scopes", &["scopes"]),
            ("subjectProviderName", &["provider"]),
        ],
    );
    if let Some(kind) = block.get("subjectTokenType").filter(|kind| !kind.written().is_empty()) {
        let short = kind.written().trim_start_matches("urn:ietf:params:oauth:token-type:");
        credentials.set(&["subject_token_type"], kind.derive_text(short));
    }
    // ToolHive takes any URL here, and clusters use plain HTTP within.
    credentials.set(&["allow_http"], block.derive_text("true"));
    Some(())
}

pub(in crate::import) fn aws(block: &Node, credentials: &mut Node, report: &mut Report) -> Option<()> {
    require(block, "region", "awsSts requires region field", report)?;
    copy_keys(
        block,
        credentials,
        &[
            ("region", &["region"]),
            ("service", &["service"]),
            ("fallbackRoleArn", &["role_arn"]),
            ("roleClaim", &["role_claim"]),
            ("sessionNameClaim", &["session_name_claim"]),
            ("subjectProviderName", &["provider"]),
        ],
    );
    if let Some(seconds) = block.get("sessionDuration").filter(|seconds| !seconds.is_faulty()) {
        credentials.set(&["session_duration"], seconds.derive_text(format!("{}s", seconds.written())));
    }
    let role = |mapping: &Node| {
        let mut role = mapping.derive_map();
        copy_keys(
            mapping,
            &mut role,
            &[
                ("claim", &["claim"]),
                ("matcher", &["matcher"]),
                ("roleArn", &["role_arn"]),
                ("priority", &["priority"]),
            ],
        );
        role
    };
    credentials.set(
        &["roles"],
        block.derive(Value::List(block.items_at(&["roleMappings"]).iter().map(role).collect())),
    );
    Some(())
}

fn header<'a>(settings: &'a Node, report: &mut Report) -> Option<(&'a str, Node)> {
    let name = require(settings, "headerName", "headerInjection requires headerName field", report);
    let setting = |key| settings.get(key).filter(|node| node.text() != Some(""));
    let value = match (setting("headerValue"), setting("headerValueEnv")) {
        (Some(value), None) => value.clone(),
        (None, Some(variable)) => from_variable(variable)?,
        (Some(_), Some(variable)) => {
            let message = "only one of headerValue or headerValueEnv must be set";
            report.error(variable.place(), message, "keep one of the two");
            return None;
        }
        (None, None) => {
            report.error(
                settings.place(),
                "either headerValue or headerValueEnv must be set",
                "add one of the two",
            );
            return None;
        }
    };
    let name = name?;
    Some((name.written(), Node { key: name.key.clone(), ..value }))
}

//! The rules for `registry`.

use super::repeats;
use crate::registry::{Claims, fault_of_claims};
use crate::tree::Node;
use crate::{Listen, Report, load, suggest};

const KINDS: [&str; 5] = ["git", "file", "api", "managed", "endpoints"];

pub(super) fn check(registry: &Node, root: &Node, report: &mut Report) {
    let has_tokens = root.has("auth_server")
        || matches!(root.at(&["auth", "type"]).and_then(Node::text), Some("oidc" | "tokens"));
    if (has_tokens || registry.has("issuers")) && !registry.has("roles") {
        let help =
            "add `roles`; with `{}`, only the admin token may change it, and `claims` decide who reads it";
        report.warning(registry.place(), "every caller with a token may change the registry", help);
    }
    let (sources, views) = (registry.items_at(&["sources"]), registry.items_at(&["registries"]));
    for all in [sources, views] {
        for (name, first) in repeats(all.iter().filter_map(|one| one.get("name"))) {
            let help = format!("the first is at {}; give each its own", first.span.position());
            report.error(&name.span, format!("the name `{}` is used twice", name.written()), help);
        }
    }
    sources.iter().filter(|source| source.map().is_some()).for_each(|source| check_source(source, report));
    for second in sources.iter().filter_map(|source| source.get("managed")).skip(1) {
        report.error(second.place(), "only one source can be `managed`", "let registries share it");
    }
    let names = || sources.iter().filter_map(|source| source.get("name")?.text());
    for name in views.iter().flat_map(|view| view.items_at(&["sources"])) {
        if name.text().is_some_and(|name| names().all(|known| known != name)) {
            let help = suggest::help(name.written(), names());
            report.error(&name.span, format!("there is no source `{}`", name.written()), help);
        }
    }
    let grants = || registry.entries_at(&["roles"]).flat_map(|(_, role)| role.items());
    for grant in grants().filter(|grant| grant.is_blank()) {
        report.error(&grant.span, "with no claim, every caller would have this role", "name a claim");
    }
    for claims in sources.iter().chain(views).filter_map(|one| one.get("claims")).chain(grants()) {
        let read = load::deserialize::<Claims>(claims, &mut Report::default());
        if let Some(fault) = read.as_ref().and_then(fault_of_claims) {
            report.error(claims.place(), fault, "quote numbers and booleans");
        }
    }
    let restricted =
        sources.iter().chain(views).filter_map(|one| one.get("claims")).find(|claims| !claims.is_blank());
    if let Some(claims) = restricted.filter(|_| !registry.has("roles")) {
        report.warning(
            claims.place(),
            "`claims` hide nothing without `roles`",
            "add `roles`; it may be `{}`",
        );
    }
    registry.items_at(&["issuers"]).iter().for_each(|issuer| check_issuer(issuer, report));
}

/// Whether the registry knows who may read it without the top-level `auth`.
pub(super) fn has_own_callers(registry: &Node) -> bool {
    !registry.items_at(&["issuers"]).is_empty()
        || registry.items_at(&["public_paths"]).iter().any(|path| path.text() == Some("/"))
}

fn check_source(source: &Node, report: &mut Report) {
    if !source.has("kubernetes") {
        exactly_one(source, "a source", &KINDS, report);
    }
    source.get("file").inspect(|file| exactly_one(file, "`file`", &["path", "url", "data"], report));
    source
        .at(&["git", "auth"])
        .inspect(|login| exactly_one(login, "`auth`", &["password_file", "password"], report));
    for pattern in ["include", "exclude"].iter().flat_map(|key| source.items_at(&["filter", "names", key])) {
        if pattern.text().is_some_and(|text| glob::Pattern::new(text).is_err()) {
            report.error(&pattern.span, "this is no pattern", "close each `[`, and write `*` singly");
        }
    }
    let mut refs = ["commit", "branch", "tag"].iter().filter_map(|key| source.at(&["git", key]));
    if let Some(first) = refs.next() {
        for other in refs {
            report.warning(
                other.place(),
                format!("`{}` is ignored", other.key_name()),
                format!("`{}` comes first", first.key_name()),
            );
        }
    }
    for node in
        ["filter", "sync_policy"].iter().filter_map(|key| source.get(key)).filter(|_| source.has("managed"))
    {
        report.error(node.place(), format!("a `managed` source has no `{}`", node.key_name()), "remove it");
    }
}

fn exactly_one(node: &Node, what: &str, keys: &[&str], report: &mut Report) {
    if node.map().is_some() && keys.iter().filter(|key| node.has(key)).count() != 1 {
        let message = format!("{what} needs exactly one of: {}", suggest::list(keys.iter().copied()));
        report.error(node.place(), message, "give one");
    }
}

fn check_issuer(issuer: &Node, report: &mut Report) {
    for key in ["issuer", "audience"].iter().filter(|key| issuer.map().is_some() && !issuer.has(key)) {
        report.error(issuer.place(), format!("an issuer has no `{key}`"), "add it");
    }
    let is_exposed = |node: &&Node| {
        let url = node.text().and_then(|text| url::Url::parse(text).ok());
        url.is_some_and(|url| url.scheme() == "http" && !Listen::is_loopback_url(&url))
    };
    let urls = ["issuer", "jwks_url", "introspection_url"].iter().filter_map(|key| issuer.get(key));
    for url in
        urls.filter(is_exposed).filter(|_| issuer.get("allow_http").and_then(Node::boolean) != Some(true))
    {
        report.error(&url.span, "this is plain HTTP beyond loopback", "use HTTPS, or set `allow_http: true`");
    }
}

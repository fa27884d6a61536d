//! Which path does what.

use std::sync::Arc;

use bytes::Bytes;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::access::{Access, Role};
use super::reading::{self, Query};
use super::state::State;
use super::{Asker, Registry, entries, sources, views};
use crate::{Error, Kind};

/// For `/openapi.json`: a path, and its methods with what they do.
const ROUTES: [(&str, &[(&str, &str)]); 17] = [
    ("/registry/{registry}/v0.1/servers", &[("get", "List servers, one item for each version")]),
    ("/registry/{registry}/v0.1/servers/{name}/versions", &[("get", "List a server's versions")]),
    (
        "/registry/{registry}/v0.1/servers/{name}/versions/{version}",
        &[("get", "Get one version, or `latest`")],
    ),
    ("/registry/{registry}/v0.1/x/dev.toolhive/{kind}", &[("get", "List `skills` or `plugins`")]),
    (
        "/registry/{registry}/v0.1/x/dev.toolhive/{kind}/{namespace}/{name}",
        &[("get", "Get the latest version")],
    ),
    (
        "/registry/{registry}/v0.1/x/dev.toolhive/{kind}/{namespace}/{name}/versions",
        &[("get", "List the versions")],
    ),
    (
        "/registry/{registry}/v0.1/x/dev.toolhive/{kind}/{namespace}/{name}/versions/{version}",
        &[("get", "Get one version")],
    ),
    ("/v1/entries", &[("post", "Publish a server, a skill or a plugin")]),
    ("/v1/entries/{type}/{name}/versions/{version}", &[("delete", "Delete a published version")]),
    (
        "/v1/entries/{type}/{name}/claims",
        &[("get", "Get a published name's claims"), ("put", "Replace them")],
    ),
    ("/v1/sources", &[("get", "List sources")]),
    (
        "/v1/sources/{name}",
        &[("get", "Get a source"), ("put", "Make or replace it"), ("delete", "Delete it")],
    ),
    ("/v1/sources/{name}/entries", &[("get", "List a source's entries")]),
    ("/v1/registries", &[("get", "List registries")]),
    (
        "/v1/registries/{name}",
        &[("get", "Get a registry"), ("put", "Make or replace it"), ("delete", "Delete it")],
    ),
    ("/v1/registries/{name}/entries", &[("get", "List the entries of a registry's sources")]),
    ("/v1/me", &[("get", "Get the caller's subject and roles")]),
];

pub struct Request<'a> {
    pub method: &'a str,
    /// As it was sent.
    pub path: &'a str,
    pub query: &'a str,
    pub body: Bytes,
    pub asker: Asker,
}

pub struct Answer {
    pub status: u16,
    /// JSON, or empty.
    pub body: String,
    /// What was changed or why not, for the record.
    pub detail: String,
}

/// A status, and the cause.
pub(super) struct Refusal(pub(super) u16, pub(super) String);

pub(super) type Outcome = Result<Answer, Refusal>;

pub fn has_route(path: &str) -> bool {
    let mut segments = path.split('/').skip(1);
    matches!(
        (segments.next(), segments.next()),
        (Some("registry" | "v0.1" | "v0"), _)
            | (Some("openapi.json"), None)
            | (Some("v1"), Some("entries" | "sources" | "registries" | "me"))
    )
}

impl Registry {
    /// Whether a read of `path` needs no token.
    pub fn is_public(&self, path: &str) -> bool {
        let covers = |public: &String| {
            path.strip_prefix(public.trim_end_matches('/'))
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        path == "/openapi.json" || self.state.read().settings.public_paths.iter().any(covers)
    }

    pub async fn serve(self: &Arc<Self>, request: &Request<'_>) -> Answer {
        self.route(request).await.unwrap_or_else(|Refusal(status, cause)| Answer {
            status,
            body: json!({"error": cause}).to_string(),
            detail: cause,
        })
    }

    async fn route(self: &Arc<Self>, request: &Request<'_>) -> Outcome {
        let decoded: Vec<_> = request
            .path
            .split('/')
            .skip(1)
            .map(|segment| percent_decode_str(segment).decode_utf8_lossy())
            .collect();
        let (path, asker): (Vec<&str>, _) = (decoded.iter().map(AsRef::as_ref).collect(), &request.asker);
        let body = || {
            serde_json::from_slice::<Value>(&request.body)
                .map_err(|error| Refusal(400, format!("the body is not JSON: {error}")))
        };
        match (request.method, &path[..]) {
            ("GET" | "HEAD", _) => {
                self.catch_up_if_possible().await;
                self.await_first_syncs(&path).await;
                self.read(&self.state.read(), &path, request)
            }
            _ if matches!(asker, Asker::Anyone) => Err(Refusal(401, "a change needs a token".to_owned())),
            ("POST", ["v1", "entries"]) => entries::publish(self, asker, body()).await,
            ("DELETE", ["v1", "entries", kind, name @ .., "versions", version]) => {
                entries::delete(self, asker, (kind_of(kind)?, &name.join("/")), version).await
            }
            ("PUT", ["v1", "entries", kind, name @ .., "claims"]) => {
                entries::put_claims(self, asker, (kind_of(kind)?, &name.join("/")), &body()?).await
            }
            ("PUT", ["v1", "sources", name]) => sources::put(self, asker, name, body()).await,
            ("DELETE", ["v1", "sources", name]) => sources::delete(self, asker, name).await,
            ("PUT", ["v1", "registries", name]) => views::put(self, asker, name, body()).await,
            ("DELETE", ["v1", "registries", name]) => views::delete(self, asker, name).await,
            _ => {
                Err(Refusal(405, "this route has no such method; `/openapi.json` lists them all".to_owned()))
            }
        }
    }

    fn read(&self, state: &State, path: &[&str], request: &Request) -> Outcome {
        let access = state.access(&request.asker);
        match path {
            ["registry", view, "v0.1" | "v0", rest @ ..] => {
                reading::serve(state, access, view, rest, &Query::new(request.query))
            }
            ["v0.1" | "v0", rest @ ..] => {
                reading::serve(state, access, state.default_view(), rest, &Query::new(request.query))
            }
            ["v1", "entries", kind, name @ .., "claims"] => {
                entries::get_claims(state, access, (kind_of(kind)?, &name.join("/")))
            }
            ["v1", "sources", rest @ ..] => sources::get(self, state, access, rest),
            ["v1", "registries", rest @ ..] => views::get(state, access, rest),
            ["v1", "me"] => me(&request.asker, access),
            ["openapi.json"] => Ok(Answer::ok(&openapi())),
            _ => Err(Refusal::no_route()),
        }
    }
}

impl State {
    pub(super) fn access<'a>(&'a self, asker: &'a Asker) -> Access<'a> {
        Access::of(asker, self.settings.roles.as_ref())
    }
}

impl Answer {
    pub(super) fn ok(body: &impl ToString) -> Self {
        Self { status: 200, body: body.to_string(), detail: String::new() }
    }

    pub(super) fn done(detail: String) -> Self {
        Self { status: 204, body: String::new(), detail }
    }
}

impl Refusal {
    pub(super) fn no_route() -> Self {
        Self(404, "there is no such route; `/openapi.json` lists them".to_owned())
    }

    pub(super) fn missing(what: &str, name: &str) -> Self {
        Self(404, format!("there is no {what} `{name:.300}`"))
    }
}

/// The cause is for the operator.
impl From<Error> for Refusal {
    fn from(fault: Error) -> Self {
        tracing::warn!("the registry cannot be changed: {fault}");
        Self(503, "the registry's database cannot be used; try again".to_owned())
    }
}

fn kind_of(name: &str) -> Result<Kind, Refusal> {
    Kind::ALL
        .into_iter()
        .find(|kind| kind.as_str() == name)
        .ok_or_else(|| Refusal(400, "the type must be `server`, `skill` or `plugin`".to_owned()))
}

fn me(asker: &Asker, access: Access) -> Outcome {
    let subject = match asker {
        Asker::Admin => json!("admin"),
        Asker::Caller(claims) => claims.get("sub").cloned().unwrap_or_default(),
        Asker::Anyone => return Err(Refusal(401, "no token was checked".to_owned())),
    };
    let roles: Vec<_> = Role::ALL.into_iter().filter(|role| access.has(*role)).map(Role::as_str).collect();
    Ok(Answer::ok(&json!({"subject": subject, "roles": roles})))
}

fn openapi() -> Value {
    let described = |(path, methods): (&str, &[(&str, &str)])| {
        let names = path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
        let parameters: Vec<_> = names
            .map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}))
            .collect();
        let mut item = json!({"parameters": parameters});
        for (method, summary) in methods {
            item[method] = json!({"summary": summary, "responses": {"default": {"description": "JSON. A refusal has `error`."}}});
        }
        (path.to_owned(), item)
    };
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Tollhouse registry", "version": env!("CARGO_PKG_VERSION")},
        "paths": ROUTES.into_iter().map(described).collect::<Map<_, _>>(),
        "components": {"securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}}},
        "security": [{"bearer": []}],
    })
}

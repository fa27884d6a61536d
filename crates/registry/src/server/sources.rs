//! `/v1/sources`.

use serde_json::{Value, json};
use tollhouse_config::read_source;
use tollhouse_config::registry::{Claims, Sieve, Source};

use super::access::{Access, Role};
use super::holdings::Holdings;
use super::routes::{Answer, Outcome, Refusal};
use super::state::{Defined, Making, State, line, removal};
use super::syncing::is_synced;
use super::{Asker, Registry};
use crate::format::{now, timestamp};
use crate::{Kind, location_of};

/// Of sources, and of registries.
const MOST: usize = 1000;

pub(super) fn get(registry: &Registry, state: &State, access: Access, path: &[&str]) -> Outcome {
    access.require(Role::ManageSources)?;
    Ok(Answer::ok(&match path {
        [] => {
            let seen = state.sources().filter(|source| access.sees(&source.it.claims));
            json!({"sources": seen.map(|source| describe(registry, state, source)).collect::<Vec<_>>()})
        }
        [name] => describe(registry, state, find(state, access, name)?),
        [name, "entries"] => {
            let source = &find(state, access, name)?.it;
            let entries = state.holdings(source).into_iter().flat_map(Holdings::all).filter_map(|(kind, name, listing)| {
                let claims = Some(listing.claims.as_ref().unwrap_or(&source.claims)).filter(|claims| access.sees(claims))?;
                let versions: Vec<_> = listing.versions().iter().map(|entry| json!({"version": entry.version, "createdAt": timestamp(entry.published_at), "updatedAt": timestamp(entry.updated_at)})).collect();
                Some(json!({"name": name, "entryType": kind, "claims": claims, "versions": versions}))
            });
            json!({"entries": entries.collect::<Vec<_>>()})
        }
        _ => return Err(Refusal::no_route()),
    }))
}

pub(super) async fn put(
    registry: &Registry,
    asker: &Asker,
    name: &str,
    body: Result<Value, Refusal>,
) -> Outcome {
    registry.state.read().access(asker).require(Role::ManageSources)?;
    let (body, is_trusted) = (body?, matches!(asker, Asker::Admin));
    let source = read_source(name, body.clone()).map_err(|fault| Refusal(400, fault))?;
    if source.endpoints.is_some() || has_credential(&source) {
        return Err(Refusal(
            400,
            "a source with `endpoints`, a token, a password or a query belongs in the configuration"
                .to_owned(),
        ));
    }
    let decide = |state: &State| {
        let (access, old) = (state.access(asker), state.source(name).map(AsRef::as_ref));
        access.require(Role::ManageSources)?;
        let making = remake(
            access,
            old.map(|old| (old, &old.it.claims)),
            &source.claims,
            state.sources().count(),
            &body,
            is_trusted,
        )?;
        state.fetcher(is_trusted).admit(&source).map_err(|fault| Refusal(403, fault.0))?;
        if source.managed.is_some() && state.managed().is_some_and(|managed| managed.name != name) {
            return Err(Refusal(
                409,
                "there is a managed source already, and there can only be one".to_owned(),
            ));
        }
        // A registry may still name a source that the configuration has dropped, and must not be given a stranger's.
        if old.is_none()
            && state
                .views()
                .any(|view| view.it.sources.contains(&source.name) && !access.sees(&view.it.claims))
        {
            return Err(Refusal(409, format!("the name `{name}` is taken; choose another")));
        }
        Ok((vec![line("source", name, &making)], (old.is_none(), making)))
    };
    let (is_new, making) = registry.change(decide).await?;
    let detail =
        format!("{} the source {name}: {}", if is_new { "made" } else { "replaced" }, location_of(&source));
    let body = describe(registry, &registry.state.read(), &Defined { it: source, making }).to_string();
    Ok(Answer { status: if is_new { 201 } else { 200 }, body, detail })
}

pub(super) async fn delete(registry: &Registry, asker: &Asker, name: &str) -> Outcome {
    let decide = |state: &State| {
        state.access(asker).require(Role::ManageSources)?;
        require_made(find(state, state.access(asker), name)?)?;
        if state.views().any(|view| view.it.sources.iter().any(|used| used == name)) {
            return Err(Refusal(
                409,
                format!("a registry uses the source `{name}`; take it out there first"),
            ));
        }
        Ok((vec![removal("source", name), removal("synced", name)], ()))
    };
    registry.change(decide).await?;
    Ok(Answer::done(format!("deleted the source {name}")))
}

/// The rules that sources and registries share. `old` is what is replaced, with its claims.
pub(super) fn remake<T>(
    access: Access,
    old: Option<(&Defined<T>, &Claims)>,
    claims: &Claims,
    count: usize,
    body: &Value,
    is_trusted: bool,
) -> Result<Making, Refusal> {
    if let Some((old, claims)) = old {
        access.require_sight(claims, "the one that has this name")?;
        require_made(old)?;
    } else if count >= MOST {
        return Err(Refusal(409, format!("there are {MOST} already; delete one")));
    }
    access.require_all(claims)?;
    let created_at = old.map_or(now(), |(old, _)| old.making.created_at);
    Ok(Making { body: body.clone(), is_trusted, created_at, updated_at: now() })
}

pub(super) fn require_made<T>(defined: &Defined<T>) -> Result<(), Refusal> {
    if defined.is_configured() {
        Err(Refusal(403, "it comes from the configuration; change it there".to_owned()))
    } else {
        Ok(())
    }
}

/// A hidden one looks like none.
pub(super) fn find<'a>(state: &'a State, access: Access, name: &str) -> Result<&'a Defined<Source>, Refusal> {
    state
        .source(name)
        .map(AsRef::as_ref)
        .filter(|source| access.sees(&source.it.claims))
        .ok_or_else(|| Refusal::missing("source", name))
}

/// What the API is sent is stored as it is.
fn has_credential(Source { git, file, api, .. }: &Source) -> bool {
    let repository = git
        .as_ref()
        .and_then(|git| url::Url::parse(&git.repository).ok())
        .filter(|url| url.scheme() != "ssh");
    let mut urls = repository.iter().chain(file.iter().flat_map(|file| &file.url));
    urls.any(|url| !url.username().is_empty() || url.password().is_some() || url.query().is_some())
        || git.iter().flat_map(|git| &git.auth).any(|login| login.password.is_some())
        || file.iter().any(|file| file.token.is_some())
        || api.iter().any(|api| api.token.is_some())
}

fn describe(registry: &Registry, state: &State, defined: &Defined<Source>) -> Value {
    let (source, location) = (&defined.it, location_of(&defined.it));
    let (kind, mut settings) = match source {
        Source { git: Some(git), .. } => (
            "git",
            json!({"repository": location, "branch": git.branch, "tag": git.tag, "commit": git.commit, "path": git.path}),
        ),
        Source { file: Some(file), .. } => (
            "file",
            json!({"path": file.path.as_ref().map(|_| &location), "url": file.url.as_ref().map(|_| &location)}),
        ),
        Source { api: Some(_), .. } => ("api", json!({"endpoint": location})),
        Source { endpoints: Some(own), .. } => ("endpoints", json!({"namespace": own.namespace})),
        _ => ("managed", json!({})),
    };
    settings.as_object_mut().into_iter().for_each(|members| members.retain(|_, value| !value.is_null()));
    let sieve = |sieve: &Sieve| json!({"include": sieve.include, "exclude": sieve.exclude});
    let mut described = json!({
        "name": source.name,
        "type": kind,
        "sourceType": kind,
        "sourceConfig": settings,
        "filterConfig": {"names": sieve(&source.filter.names), "tags": sieve(&source.filter.tags)},
        "claims": source.claims,
    });
    let mut status =
        registry.progress.borrow().get(&source.name).filter(|progress| progress.is_of(source)).map_or_else(
            || json!({"phase": if is_synced(source) { "Syncing" } else { "Complete" }, "attemptCount": 0}),
            super::syncing::Progress::describe,
        );
    if is_synced(source) {
        described["syncSchedule"] = format!("{}s", source.sync_policy.interval.as_secs_f64()).into();
    }
    if let Some(synced) = state.synced(source).filter(|_| status["lastSyncTime"].is_null()) {
        status["lastSyncTime"] = timestamp(synced.at).into();
    }
    for kind in Kind::ALL {
        let listings = state.holdings(source).into_iter().flat_map(|holdings| holdings.of(kind).values());
        status[format!("{}Count", kind.as_str())] =
            listings.map(|listing| listing.versions().len()).sum::<usize>().into();
    }
    described["syncStatus"] = status;
    defined.described(described)
}

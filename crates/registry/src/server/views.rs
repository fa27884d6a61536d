//! `/v1/registries`. A registry is a view of sources.

use serde_json::{Value, json};
use tollhouse_config::read_view;
use tollhouse_config::registry::View;

use super::access::{Access, Role};
use super::holdings::Holdings;
use super::routes::{Answer, Outcome, Refusal};
use super::sources::{self, remake, require_made};
use super::state::{Defined, State, line, removal};
use super::{Asker, Registry};

pub(super) fn get(state: &State, access: Access, path: &[&str]) -> Outcome {
    Ok(Answer::ok(&match path {
        [] => {
            json!({"registries": state.views().filter(|view| access.sees(&view.it.claims)).map(|view| describe(view)).collect::<Vec<_>>()})
        }
        [name] => describe(find(state, access, name)?),
        [name, "entries"] => {
            access.require(Role::ManageRegistries)?;
            json!({"entries": entries(state, access, &find(state, access, name)?.it)})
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
    registry.state.read().access(asker).require(Role::ManageRegistries)?;
    let body = body?;
    let view = read_view(name, body.clone()).map_err(|fault| Refusal(400, fault))?;
    let decide = |state: &State| {
        let (access, old) = (state.access(asker), state.view(name).map(AsRef::as_ref));
        access.require(Role::ManageRegistries)?;
        let making = remake(
            access,
            old.map(|old| (old, &old.it.claims)),
            &view.claims,
            state.views().count(),
            &body,
            false,
        )?;
        for source in &view.sources {
            sources::find(state, access, source).map_err(|Refusal(_, cause)| Refusal(400, cause))?;
        }
        Ok((vec![line("registry", name, &making)], (old.is_none(), making)))
    };
    let (is_new, making) = registry.change(decide).await?;
    let detail = format!(
        "{} the registry {name}: {}",
        if is_new { "made" } else { "replaced" },
        view.sources.join(", ")
    );
    Ok(Answer {
        status: if is_new { 201 } else { 200 },
        body: describe(&Defined { it: view, making }).to_string(),
        detail,
    })
}

pub(super) async fn delete(registry: &Registry, asker: &Asker, name: &str) -> Outcome {
    let decide = |state: &State| {
        state.access(asker).require(Role::ManageRegistries)?;
        require_made(find(state, state.access(asker), name)?)?;
        Ok((vec![removal("registry", name)], ()))
    };
    registry.change(decide).await?;
    Ok(Answer::done(format!("deleted the registry {name}")))
}

fn find<'a>(state: &'a State, access: Access, name: &str) -> Result<&'a Defined<View>, Refusal> {
    state
        .view(name)
        .map(AsRef::as_ref)
        .filter(|view| access.sees(&view.it.claims))
        .ok_or_else(|| Refusal::missing("registry", name))
}

fn describe(view: &Defined<View>) -> Value {
    view.described(json!({"name": view.it.name, "sources": view.it.sources, "claims": view.it.claims}))
}

/// Also those that an earlier source hides.
fn entries(state: &State, access: Access, view: &View) -> Vec<Value> {
    let mut entries = Vec::new();
    for (position, source) in view
        .sources
        .iter()
        .enumerate()
        .filter_map(|(position, name)| Some((position, &state.source(name)?.it)))
    {
        for (kind, name, listing) in state.holdings(source).into_iter().flat_map(Holdings::all) {
            let seen = listing
                .versions()
                .iter()
                .filter(|_| access.sees(listing.claims.as_ref().unwrap_or(&source.claims)));
            entries.extend(seen.map(|entry| json!({"name": name, "version": entry.version, "entryType": kind, "sourceName": source.name, "position": position})));
        }
    }
    entries
}

//! `/v1/entries`: what is published to the managed source.

use serde_json::{Value, json};
use tollhouse_config::registry::{Claims, fault_of_claims};

use super::access::{Access, Role, are_same};
use super::holdings::Listing;
use super::routes::{Answer, Outcome, Refusal};
use super::state::{State, entry_line};
use super::{Asker, Registry};
use crate::format::{Status, now, text};
use crate::{Entry, Kind, Weight};

const MOST_NAMES: usize = 100_000;
const MOST_VERSIONS: usize = 10_000;
const LARGEST_CLAIMS: usize = 16 << 10;

type Name<'a> = (Kind, &'a str);

pub(super) async fn publish(registry: &Registry, asker: &Asker, body: Result<Value, Refusal>) -> Outcome {
    registry.state.read().access(asker).require(Role::ManageEntries)?;
    let mut body = body?;
    let (claims, entry) = (claims_of(&body)?, entry_of(&mut body)?);
    let decide = |state: &State| {
        let access = state.access(asker);
        access.require(Role::ManageEntries)?;
        if claims.is_empty() && access.is_bound() {
            return Err(Refusal(400, "`claims` is required, to say who may see the entry".to_owned()));
        }
        access.require_all(&claims)?;
        let managed = state.managed().ok_or_else(|| {
            Refusal(500, "there is no managed source; add one with `managed: {}`".to_owned())
        })?;
        access.require_sight(&managed.claims, "the managed source")?;
        let names = state.published.of(entry.kind);
        let earlier = names.get(&entry.name);
        let versions = earlier.map_or(&[][..], Listing::versions);
        // The claims come first, so that the versions of a hidden name stay hidden.
        let conflict = if earlier.is_some_and(|earlier| !are_same(own_claims(earlier), &claims)) {
            format!("`{}` has other claims; every version must have those of the first", entry.name)
        } else if state.published.find(&entry).is_some() {
            format!("version {} of `{}` exists; publish another", entry.version, entry.name)
        } else if versions.len() >= MOST_VERSIONS || (earlier.is_none() && names.len() >= MOST_NAMES) {
            format!("the limit is {MOST_NAMES} names, with {MOST_VERSIONS} versions each; delete some")
        } else {
            let mut entry = entry.clone();
            // Replicas' clocks differ, and the order decides which is the latest.
            let time = now().max(versions.last().map_or(0, |last| last.published_at + 1));
            (entry.published_at, entry.updated_at) = (time, time);
            return Ok((vec![entry_line(&entry, Some(&claims))], ()));
        };
        Err(Refusal(409, conflict))
    };
    registry.change(decide).await?;
    let detail = format!("published {} {} {}", entry.kind.as_str(), entry.name, entry.version);
    Ok(Answer { status: 201, body: entry.text().to_owned(), detail })
}

pub(super) async fn delete(registry: &Registry, asker: &Asker, name: Name<'_>, version: &str) -> Outcome {
    let decide = |state: &State| {
        let mut versions = listing(state, state.access(asker), name)?.versions().iter();
        let entry = versions
            .find(|entry| entry.version == version)
            .ok_or_else(|| Refusal::missing("version", version))?;
        Ok((vec![entry_line(entry, None)], ()))
    };
    registry.change(decide).await?;
    Ok(Answer::done(format!("deleted {} {} {version}", name.0.as_str(), name.1)))
}

pub(super) fn get_claims(state: &State, access: Access, name: Name) -> Outcome {
    Ok(Answer::ok(&json!({"claims": own_claims(listing(state, access, name)?)})))
}

pub(super) async fn put_claims(registry: &Registry, asker: &Asker, name: Name<'_>, body: &Value) -> Outcome {
    let decide = |state: &State| {
        let access = state.access(asker);
        let listing = listing(state, access, name)?;
        if !body["claims"].is_object() {
            return Err(Refusal(400, "the body must have `claims`; `{}` clears them".to_owned()));
        }
        let claims = claims_of(body)?;
        access.require_all(&claims)?;
        Ok((listing.versions().iter().map(|entry| entry_line(entry, Some(&claims))).collect(), ()))
    };
    registry.change(decide).await?;
    Ok(Answer::done(format!("gave {} {} the claims {}", name.0.as_str(), name.1, body["claims"])))
}

fn listing<'a>(state: &'a State, access: Access, (kind, name): Name) -> Result<&'a Listing, Refusal> {
    access.require(Role::ManageEntries)?;
    let listing = state
        .published
        .of(kind)
        .get(name)
        .ok_or_else(|| Refusal::missing(&format!("published {}", kind.as_str()), name))?;
    access.require_sight(own_claims(listing), "this entry")?;
    Ok(listing)
}

fn own_claims(listing: &Listing) -> &Claims {
    static NONE: std::sync::LazyLock<Claims> = std::sync::LazyLock::new(Claims::new);
    listing.claims.as_ref().unwrap_or(&NONE)
}

fn claims_of(body: &Value) -> Result<Claims, Refusal> {
    match &body["claims"] {
        Value::Null => Ok(Claims::new()),
        given @ Value::Object(claims) if given.to_string().len() <= LARGEST_CLAIMS => {
            fault_of_claims(claims).map_or_else(|| Ok(claims.clone()), |fault| Err(Refusal(400, fault)))
        }
        _ => Err(Refusal(400, "`claims` must be an object of at most 16 KiB".to_owned())),
    }
}

fn entry_of(body: &mut Value) -> Result<Entry, Refusal> {
    let given: Vec<_> = Kind::ALL.into_iter().filter(|kind| !body[kind.as_str()].is_null()).collect();
    let [kind] = given[..] else {
        return Err(Refusal(
            400,
            "the body must have exactly one of `server`, `skill` and `plugin`".to_owned(),
        ));
    };
    let (entry, faults) = Entry::read(kind, body[kind.as_str()].take());
    match (entry, faults.iter().find(|fault| fault.weight > Weight::Warning)) {
        (_, Some(fault)) => Err(Refusal(
            400,
            format!("/{}/{}: {}; {}", kind.as_str(), fault.path.join("/"), fault.message, fault.help),
        )),
        (Some(mut entry), None) if kind != Kind::Server || text(&entry.data()["description"]).is_some() => {
            // That is the registry's to say.
            entry.is_called_latest = false;
            if entry.status == Status::Deleted {
                entry.status = Status::Deprecated;
            }
            Ok(entry)
        }
        _ => Err(Refusal(400, "a server needs a `description`".to_owned())),
    }
}

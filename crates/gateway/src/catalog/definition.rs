//! Applies a name and the operator's overrides to a definition. Everything else in it stays as it was sent.

use std::borrow::Cow;
use std::sync::Arc;

use tollhouse_config::ToolOverride;
use tollhouse_policy::{Feature, Subject};
use tollhouse_wire::{Edit, Era, Json, Mirror, Object};

use super::naming::Named;
use super::{Clients, Entry, Offer};
use crate::translate;

/// Fails with a warning, for an item that would make clients refuse the whole list.
pub(super) fn entry(
    named: Named,
    feature: Feature,
    offers: &[Offer],
    Clients { era, predate_tasks }: Clients,
) -> Result<Entry, String> {
    let backend = &offers[named.offer].backend;
    let own_name = &named.item.key;
    let unusable = |cause: &str| format!("left out `{own_name}` of server `{}`: {cause}", backend.name());
    let given = named.item.definition.json().as_object().ok_or_else(|| unusable("it is not an object"))?;
    let changes = backend.config().tools.overrides.get(own_name).filter(|_| feature == Feature::Tool);

    let mut edit = given.clone().edit();
    if named.exposed != *own_name {
        edit.set_string("name", &named.exposed);
    }
    if feature == Feature::Tool {
        let schema = given.get("inputSchema").filter(|schema| !schema.is_null());
        let schema = schema.map_or(Some(Object::empty()), Json::as_object);
        edit.nest(
            "inputSchema",
            input_schema(&schema.ok_or_else(|| unusable("its `inputSchema` is not an object"))?, changes),
        );
    }
    let listing = offers[named.offer].listing.as_deref();
    let is_from_stateless = listing.is_some_and(|listing| listing.era() == Era::Stateless);
    let has_other_tasks = feature == Feature::Tool
        && !predate_tasks
        && listing.is_some_and(|listing| listing.era() != era && listing.has_tasks());
    let crosses_as_task = has_other_tasks && (era == Era::Session || task_support(given.json()).is_some());
    // A session client asks for a task only where a tool offers one.
    if crosses_as_task && era == Era::Session {
        edit.supply("execution", r#"{"taskSupport":"optional"}"#);
    }
    if is_from_stateless && era == Era::Session && translate::lacks_output_schema_form(&given) {
        edit.remove("outputSchema");
    }
    let mirrors = match Mirror::all_in(given.json()) {
        Ok(mirrors) => (!mirrors.is_empty()).then(|| mirrors.into()),
        // Only over HTTP do they mean anything, and there the specification has the tool left out.
        Err(cause) if is_from_stateless && backend.config().speaks_http() => return Err(unusable(cause)),
        Err(_) => None,
    };
    if let Some(changes) = changes {
        describe(&mut edit, &given, changes);
    }
    let text = edit.finish();
    let definition = if text == given.json().text() {
        named.item.definition.clone()
    } else {
        edit.to_document().map_err(|fault| unusable(&fault.to_string()))?
    };

    let mut subject = Subject::new(feature, &named.exposed, backend.name());
    subject.own_name.clone_from(own_name);
    subject.other_names = distinct(named.earlier_names, &[named.exposed]);
    subject.possible_names =
        distinct(named.possible_names, &[&subject.other_names[..], &[subject.name.clone()]].concat());
    if let Some(annotations) = definition.json().get("annotations").and_then(Json::as_object) {
        subject.hints = Subject::HINTS
            .into_iter()
            .filter_map(|hint| Some((hint, annotations.get(hint)?.as_bool()?)))
            .collect();
    }
    subject.definition = Some(named.item.definition.clone());
    subject.fixed_arguments = changes.iter().flat_map(|changes| changes.arguments.clone()).collect();
    Ok(Entry {
        subject: Arc::new(subject.listed()),
        offer: named.offer,
        definition,
        mirrors,
        crosses_as_task,
    })
}

/// `optional` or `required`, for a session-era tool that can run as a task.
pub(crate) fn task_support(tool: Json<'_>) -> Option<Cow<'_, str>> {
    tool.get("execution")?.get("taskSupport")?.as_str().filter(|support| support != "forbidden")
}

/// Fixed arguments are taken out, since the caller has no say in them.
fn input_schema<'a>(given: &Object<'a>, changes: Option<&'a ToolOverride>) -> Edit<'a> {
    let mut schema = given.clone().edit();
    // Some clients refuse the whole list for one schema without it.
    schema.supply("type", r#""object""#);
    let Some(fixed) = changes.map(|changes| &changes.arguments).filter(|fixed| !fixed.is_empty()) else {
        return schema;
    };
    if let Some(mut properties) = given.object("properties").map(Object::edit) {
        for name in fixed.keys() {
            properties.remove(name.as_str());
        }
        schema.nest("properties", properties);
    }
    if given.get("required").is_some() {
        let is_free = |name: &Json| name.as_str().is_none_or(|name| !fixed.contains_key(&*name));
        let required: Vec<&str> = given.items("required").filter(is_free).map(Json::text).collect();
        schema.set("required", format!("[{}]", required.join(",")));
    }
    schema
}

fn describe<'a>(edit: &mut Edit<'a>, given: &Object<'a>, changes: &'a ToolOverride) {
    if let Some(description) = &changes.description {
        edit.set_string("description", description);
    }
    if !changes.annotations.is_empty() {
        let mut annotations = given.object("annotations").unwrap_or_else(Object::empty).edit();
        for (name, json) in &changes.annotations {
            annotations.set(name.as_str(), json.as_str());
        }
        edit.nest("annotations", annotations);
    }
}

fn distinct(mut names: Vec<String>, taken: &[String]) -> Vec<String> {
    names.sort_unstable();
    names.dedup();
    names.retain(|name| !taken.contains(name));
    names
}

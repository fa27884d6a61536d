//! The path of a request, whichever transport and era it came by: route, rules, server, record.

use std::sync::Arc;

use tollhouse_auth::Caller;
use tollhouse_policy::{Call, Feature, Subject};
use tollhouse_upstream::{Failure, Status};
use tollhouse_wire::names::{List, method};
use tollhouse_wire::{Message, Revision, RpcError, code};

use crate::answer::{Answer, Reply};
use crate::catalog::Route;
use crate::endpoint::Endpoint;
use crate::record::Record;
use crate::seat::Seat;

/// Who is asking, and where.
pub(crate) struct Asker {
    pub(crate) endpoint: Arc<Endpoint>,
    pub(crate) caller: Arc<Caller>,
    pub(crate) seat: Arc<Seat>,
    pub(crate) revision: Revision,
}

pub(crate) async fn handle(asker: Asker, request: Message) -> Reply {
    let id = request.id().to_document();
    let mut record = Record::new(&asker.endpoint, &asker.caller, &request.method());
    let answer = match &*record.method {
        method::CALL_TOOL => use_item(&asker, List::Tools, request, &mut record).await,
        method::GET_PROMPT => use_item(&asker, List::Prompts, request, &mut record).await,
        method::READ_RESOURCE => use_item(&asker, List::Resources, request, &mut record).await,
        other => match List::ALL.into_iter().find(|list| list.method() == other) {
            Some(list) => list_items(&asker, list, &request).await,
            None => unknown_method(&asker, request, &mut record).await,
        },
    };
    record.conclude(&answer);
    answer.into_reply(id.text(), &asker, &record)
}

/// Everything goes in one page, since some clients read no other.
async fn list_items(asker: &Asker, list: List, request: &Message) -> Answer {
    if request.params().string("cursor").is_some_and(|cursor| !cursor.is_empty()) {
        return invalid_params("Unknown cursor: this list has one page, so ask without a cursor");
    }
    let catalog = asker.endpoint.whole_catalog(&asker.seat).await;
    Answer::Listed(list, catalog.shown(list, &asker.caller, &asker.endpoint.rules).json.clone())
}

async fn use_item(asker: &Asker, list: List, request: Message, record: &mut Record) -> Answer {
    let params = request.params();
    let Some(name) = params.string(list.item_key()) else {
        return invalid_params(&format!("`params.{}` must be a string", list.item_key()));
    };
    if params.get("arguments").is_some_and(|arguments| !arguments.is_object() && !arguments.is_null()) {
        return invalid_params("`params.arguments` must be an object");
    }
    let mut catalog =
        asker.endpoint.catalog_for(&asker.seat, |catalog| catalog.find(list, &name).is_some()).await;
    let mut absent_owner = None;
    if list != List::Resources && catalog.find(list, &name).is_none() {
        // A first start can take long, since it downloads the server.
        absent_owner = catalog.presumed_owner(&name).cloned();
        if let Some(owner) = &absent_owner {
            Box::pin(owner.settled()).await;
            catalog = Box::pin(asker.endpoint.whole_catalog(&asker.seat)).await;
        }
    }
    let route = catalog.route(list, &name);
    let subject = route.subject.clone();
    if let Some(answer) = admit_and_forward(asker, route, request, record).await {
        return answer;
    }
    if let Some((Status::Down { cause }, owner)) = absent_owner.map(|owner| (owner.status(), owner)) {
        return Answer::Failed { server: owner.name().to_owned(), failure: Failure::Start(cause) };
    }
    let is_meant = |other: &Subject| {
        other.other_names.contains(&subject.name) && asker.endpoint.rules.shows(&asker.caller, other)
    };
    let meant = catalog.entries(list).iter().map(|entry| &entry.subject).find(|other| is_meant(other));
    Answer::Error(not_found(&subject, meant.map(|meant| meant.name.as_str())))
}

async fn unknown_method(asker: &Asker, request: Message, record: &mut Record) -> Answer {
    let subject = Arc::new(Subject::new(Feature::Unknown, &request.method(), ""));
    let route = Route { subject: subject.clone(), backend: None };
    admit_and_forward(asker, route, request, record)
        .await
        .unwrap_or_else(|| Answer::Error(not_found(&subject, None)))
}

/// Nothing, if the rules allow the request but no server offers its subject. The rules come first, so that
/// a caller cannot find out what exists behind them.
async fn admit_and_forward(
    asker: &Asker,
    route: Route<'_>,
    message: Message,
    record: &mut Record,
) -> Option<Answer> {
    record.subject = Some(route.subject.clone());
    let call = Call { caller: asker.caller.clone(), subject: route.subject, message };
    let admitted = match asker.endpoint.rules.admit(call, &mut record.findings).await {
        Ok(admitted) => admitted,
        Err(refusal) => return Some(Answer::Refused(refusal)),
    };
    let backend = route.backend?;
    Some(match backend.forward(&asker.seat.party, &admitted).await {
        Ok(message) => Answer::Relayed(message),
        Err(failure) => Answer::Failed { server: backend.name().to_owned(), failure },
    })
}

fn not_found(subject: &Subject, meant: Option<&str>) -> RpcError {
    let name = format!("{:.200}", subject.name);
    let hint = meant.map(|meant| format!(" Here it is called `{meant}`.")).unwrap_or_default();
    match subject.feature {
        Feature::Tool => {
            RpcError::new(code::INVALID_PARAMS, format!("Unknown tool: `{name}` was not found.{hint}"))
        }
        Feature::Prompt => {
            RpcError::new(code::INVALID_PARAMS, format!("Unknown prompt: `{name}` was not found.{hint}"))
        }
        Feature::Resource => RpcError::new(code::RESOURCE_NOT_FOUND, format!("Resource not found: `{name}`"))
            .with_data(&serde_json::json!({"uri": subject.name})),
        Feature::Unknown => RpcError::new(code::METHOD_NOT_FOUND, format!("Method not found: `{name}`")),
    }
}

fn invalid_params(message: &str) -> Answer {
    Answer::Error(RpcError::new(code::INVALID_PARAMS, message))
}

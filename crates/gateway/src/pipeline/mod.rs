//! The path of a request, whichever transport and era it came by: route, rules, server, record.

mod admission;
mod completion;
mod forward;
mod inspection;
mod invitation;
mod lists;
mod rounds;
mod subscriptions;
mod tasks;

use std::sync::Arc;

use http::HeaderMap;
use tollhouse_policy::{Feature, Sender, Subject, Trail};
use tollhouse_upstream::Failure;
use tollhouse_wire::names::{List, meta, method};
use tollhouse_wire::{Limits, Message, Object, RpcError, code, header, looks_alike};

pub(crate) use self::admission::{admit_own, unroutable};
pub(crate) use self::forward::OpenCall;
pub(crate) use self::inspection::{as_request, parsed, pass_on, release, stray_call};
pub(crate) use self::invitation::Invitation;
pub(crate) use self::lists::{Digests, digests, tell_of_changes};
pub(crate) use self::subscriptions::{MAX_SUBSCRIPTIONS, follow};
pub(crate) use self::tasks::{lacks_tasks, watch_task};
use crate::answer::{Answer, Reply};
use crate::asker::Asker;
use crate::backend::{Backend, Purpose};
use crate::catalog::{Catalog, Route};
use crate::memory::seal::{Continuation, Opened, Use};
use crate::memory::tasks::conceal;
use crate::outbox::Outbox;
use crate::record::Record;

/// One request, and what is needed to answer it.
pub(crate) struct Handling<'a> {
    asker: &'a Asker,
    outbox: Outbox,
    record: &'a mut Record,
    /// Those of a stateless request over HTTP, which must mirror some of its arguments.
    headers: Option<HeaderMap>,
    sender: Sender,
    /// For its next time before the rules.
    trail: Trail,
    /// There once it has been routed to a tool, prompt or resource, whatever a check makes of it afterwards.
    arrival: Option<Arrival>,
    /// How many findings there were when the gateway began to ask about a task.
    findings_kept: Option<usize>,
}

/// What is settled by the request as the client sent it.
struct Arrival {
    mismatch: Option<Answer>,
    resumed: Option<Opened>,
}

/// Either way there is an answer for the client. An error is one that ends the handling early.
type Handled = Result<Answer, Answer>;

pub(crate) async fn handle(
    asker: &Asker,
    request: Message,
    outbox: Outbox,
    headers: Option<HeaderMap>,
    record: &mut Record,
) -> Reply {
    let id = request.id().to_document();
    record.is_logged = true;
    let mut handling = Handling { outbox, headers, ..Handling::in_background(asker, record) };
    let has_invitations = !asker.endpoint.invitations.is_empty();
    let may_elicit = has_invitations && request.params().get("inputResponses").is_none();
    let mut next =
        if has_invitations { Box::pin(handling.await_connection(request)).await } else { Ok(request) };
    let answer = loop {
        let (Ok(answer) | Err(answer)) = match next {
            Ok(request) => handling.dispatch(request).await,
            Err(answer) => break answer,
        };
        let Answer::Rerouted(detour) = answer else { break answer };
        next = Box::pin(handling.follow_detour(*detour)).await;
    };
    let answer = match answer {
        Answer::Failed { server, failure: Failure::Unconnected(scopes) } => {
            Box::pin(invitation::invite(asker, server, &scopes, may_elicit)).await
        }
        other => other,
    };
    let reply = answer.into_reply(id.text(), asker, handling.record);
    release(asker, reply, handling.record).await
}

impl<'a> Handling<'a> {
    /// For work that goes on beside a client's requests.
    fn in_background(asker: &'a Asker, record: &'a mut Record) -> Self {
        Self {
            asker,
            outbox: Outbox::default(),
            record,
            headers: None,
            sender: Sender::Client,
            trail: Trail::default(),
            arrival: None,
            findings_kept: None,
        }
    }

    async fn dispatch(&mut self, request: Message) -> Handled {
        match &*self.record.method {
            method::CALL_TOOL => self.use_item(List::Tools, request).await,
            method::GET_PROMPT => Box::pin(self.use_item(List::Prompts, request)).await,
            method::READ_RESOURCE => Box::pin(self.use_item(List::Resources, request)).await,
            method::COMPLETE => Box::pin(self.complete(request)).await,
            other if other.starts_with("tasks/") => Box::pin(self.follow_task(request)).await,
            other => match List::ALL.into_iter().find(|list| list.method() == other) {
                Some(list) => Box::pin(self.list_items(list, request)).await,
                None => Box::pin(self.unknown_method(request)).await,
            },
        }
    }

    async fn use_item(&mut self, list: List, request: Message) -> Handled {
        let params = request.params();
        let key = list.item_key();
        let name =
            params.string(key).ok_or_else(|| invalid_params(&format!("`params.{key}` must be a string")))?;
        if params.get("arguments").is_some_and(|arguments| !arguments.is_object() && !arguments.is_null()) {
            return Err(invalid_params("`params.arguments` must be an object"));
        }
        let route = route(self.asker, list, &name).await;
        let is_unlisted = list == List::Tools && (route.backend.is_none() || !route.subject.is_listed());
        let invitation =
            self.asker.endpoint.invitations.iter().find(|invitation| is_unlisted && invitation.name == name);
        let request = if self.arrival.is_some() {
            request
        } else {
            let mismatch = self.mismatched_header(&route, &params);
            let (request, resumed) = self.unwrap(request)?;
            self.arrival = Some(Arrival { mismatch, resumed });
            request
        };
        if let Some(invitation) = invitation {
            return Box::pin(self.call_invitation(invitation, request)).await;
        }
        let admitted = self.admit(&route, request, false).await?;
        let Some(backend) = &route.backend else {
            return Err(Box::pin(missing(self.asker, list, &route.subject)).await);
        };
        let ticket =
            self.arrival.take().map(|arrival| arrival.ticket_for(backend.name())).transpose()?.flatten();
        match ticket {
            Some(ticket) => Box::pin(self.resume(ticket, &admitted)).await,
            None if route.crosses_as_task => {
                Box::pin(self.start_task(backend, admitted, route.mirrors.clone())).await
            }
            None => self.forward(backend, admitted, route.mirrors.clone(), Purpose::Plain).await,
        }
    }

    async fn unknown_method(&mut self, request: Message) -> Handled {
        // A lenient server would take it for the method that the rules are about.
        let method = request.method();
        let is_disguised = method::ALL.iter().any(|known| *known != method && looks_alike(&method, known));
        let backend = self.asker.endpoint.plain_backend().filter(|_| !is_disguised);
        let route = Route::new(
            Subject::new(Feature::Unknown, &method, backend.map_or("", Backend::name)),
            backend.cloned(),
        );
        let admitted = self.admit(&route, request, false).await?;
        let backend = route.backend.as_ref().ok_or_else(|| not_found(&route.subject, None))?;
        self.forward(backend, admitted, None, Purpose::Plain).await
    }

    /// Puts the server's own state and task id in place of ours.
    fn unwrap(&mut self, request: Message) -> Result<(Message, Option<Opened>), Answer> {
        let params = request.params();
        let sealed = params.get("requestState").filter(|sealed| !sealed.is_null());
        if sealed.is_none() && request.meta().get(meta::RELATED_TASK).is_none() {
            return Ok((request, None));
        }
        let mut edit = conceal(self.asker, &params).ok_or_else(tasks::unknown_task)?;
        let sealer = &self.asker.gateway.memory.sealer;
        let opened = sealed.map(|sealed| sealer.open(self.asker, &request, &sealed.as_str()?));
        let opened = opened.map(|opened| opened.ok_or_else(stale_state)).transpose()?;
        if let Some(Opened { continuation, usage, .. }) = &opened {
            let sender = match continuation {
                Continuation::State(state) => {
                    edit.set("requestState", state.text().to_owned());
                    Sender::Sequel
                }
                Continuation::Parked(_) => Sender::Relay,
            };
            self.sender = if matches!(usage, Use::Repeated) { Sender::Client } else { sender };
            if let Use::Unknown(name) = usage {
                self.trail.voucher = Some((name.clone(), self.asker.limits().question_timeout * 2));
            }
        }
        Ok((reparse(request.with_params(edit))?, opened))
    }

    /// A balancer in front may have routed by these headers, so they must say what the arguments say.
    fn mismatched_header(&self, route: &Route, params: &Object) -> Option<Answer> {
        let headers = self.headers.as_ref()?;
        let is_fixed = |name: &String| route.subject.fixed_arguments.iter().any(|(fixed, _)| fixed == name);
        let mut mirrors =
            route.mirrors.as_deref()?.iter().filter(|mirror| !mirror.path.first().is_some_and(is_fixed));
        let mirror = mirrors.find(|mirror| {
            let mut given =
                headers.get_all(&mirror.header).iter().map(|value| header::decode(value.as_bytes()));
            match (given.next(), given.next()) {
                (None, _) => !mirror.agrees(params, None),
                (Some(Some(value)), None) => !mirror.agrees(params, Some(&value)),
                _ => true,
            }
        })?;
        let message = format!(
            "Header mismatch: `{}` must mirror the argument `{}`",
            mirror.header,
            mirror.path.join(".")
        );
        Some(Answer::Error(RpcError::new(code::HEADER_MISMATCH, message)))
    }
}

impl Arrival {
    /// That of the parked call which the request resumes, if it does.
    fn ticket_for(self, server: &str) -> Result<Option<u64>, Answer> {
        match (self.mismatch, self.resumed) {
            (Some(mismatch), _) => Err(mismatch),
            (_, Some(resumed)) if resumed.server != server => Err(stale_state()),
            (_, Some(Opened { continuation: Continuation::Parked(ticket), .. })) => Ok(Some(ticket)),
            _ => Ok(None),
        }
    }
}

pub(crate) async fn route(asker: &Asker, list: List, name: &str) -> Route {
    let is_addressed = matches!(list, List::Resources | List::Templates);
    let mut catalog = asker.endpoint.catalog_for(asker, |catalog| catalog.find(list, name).is_some()).await;
    if !is_addressed
        && catalog.find(list, name).is_none()
        && let Some(owner) = catalog.presumed_owner(name).cloned()
    {
        // A first start can take long, since it downloads the server.
        Box::pin(owner.obstacle(asker.account())).await;
        catalog = Box::pin(asker.whole_catalog()).await;
    }
    if list == List::Tools && catalog.find(list, name).is_none() {
        let is_open = |server: &str| asker.gateway.memory.links.has_open_app(asker, server);
        if let Some(route) = catalog.route_for_app(name, is_open) {
            return route;
        }
    }
    let linked = (is_addressed && catalog.has_rival_resource_servers())
        .then(|| asker.gateway.memory.links.owner(asker, name));
    catalog.route(list, name, linked.flatten().as_deref(), asker.endpoint.plain_backend())
}

/// Finds a server's tool, prompt or resource by its own name, since a reload may have renamed or hidden it.
async fn route_again(asker: &Asker, list: List, server: &str, own_name: &str) -> Option<Route> {
    let is_it = |subject: &Subject| subject.server == server && subject.own_name == own_name;
    let find = |catalog: &Catalog| {
        catalog
            .entries(list)
            .iter()
            .find(|entry| is_it(&entry.subject))
            .map(|entry| entry.subject.name.clone())
    };
    let name = find(&*asker.endpoint.catalog_for(asker, |catalog| find(catalog).is_some()).await);
    Some(route(asker, list, name.as_deref().unwrap_or(own_name)).await)
        .filter(|route| route.backend.is_some() && is_it(&route.subject))
}

/// For a subject that the rules allow and that no server offers.
async fn missing(asker: &Asker, list: List, subject: &Arc<Subject>) -> Answer {
    if let Some(owner) = asker.endpoint.backend(&subject.server)
        && !owner.status_for(asker.account()).is_up()
        && let Some(failure) = owner.obstacle(asker.account()).await
    {
        return Answer::Failed { server: owner.name().to_owned(), failure };
    }
    let catalog = asker.endpoint.catalog_for(asker, |_| true).await;
    let is_meant = |other: &Subject| {
        other.other_names.contains(&subject.name) && asker.endpoint.rules.shows(&asker.caller, other)
    };
    let meant = catalog.entries(list).iter().map(|entry| &entry.subject).find(|other| is_meant(other));
    not_found(subject, meant.map(|meant| meant.name.as_str()))
}

fn not_found(subject: &Subject, meant: Option<&str>) -> Answer {
    let name = format!("{:.200}", subject.name);
    let hint = meant.map(|meant| format!(" Here it is called `{meant}`.")).unwrap_or_default();
    Answer::Error(match subject.feature {
        Feature::Tool => {
            RpcError::new(code::INVALID_PARAMS, format!("Unknown tool: `{name}` was not found.{hint}"))
        }
        Feature::Prompt => {
            RpcError::new(code::INVALID_PARAMS, format!("Unknown prompt: `{name}` was not found.{hint}"))
        }
        Feature::Resource => RpcError::new(code::RESOURCE_NOT_FOUND, format!("Resource not found: `{name}`"))
            .with_data(&serde_json::json!({"uri": subject.name})),
        Feature::Unknown | Feature::None => {
            RpcError::new(code::METHOD_NOT_FOUND, format!("Method not found: `{name}`"))
        }
    })
}

fn stale_state() -> Answer {
    invalid_params(
        "`requestState` has expired, has been used, or is not this request's; send the request again without it",
    )
}

fn invalid_params(message: &str) -> Answer {
    Answer::Error(RpcError::new(code::INVALID_PARAMS, message))
}

fn internal_error(message: impl Into<String>) -> Answer {
    Answer::Error(RpcError::new(code::INTERNAL_ERROR, message))
}

/// For a message that we have edited.
fn reparse(text: String) -> Result<Message, Answer> {
    Message::parse(text, Limits::NONE).map_err(|malformed| Answer::Error(malformed.to_error()))
}

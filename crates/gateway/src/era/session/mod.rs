//! Clients of revisions 2024-11-05 to 2025-11-25.

mod keeping;

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use serde_json::Value;
use tokio_util::sync::{CancellationToken, DropGuard};
use tollhouse_observe::ClientInfo;
use tollhouse_policy::Admitted;
use tollhouse_upstream::{Audience, Party, Roaming};
use tollhouse_wire::names::{List, method};
use tollhouse_wire::{Document, Era, Frame, Json, LogLevel, Message, Revision, RpcError, code};
use uuid::Uuid;

use self::keeping::Travel;
use super::introduction::{introduction, server_info};
use super::questions::Questions;
use super::stopping;
use crate::answer::{Answer, Reply};
use crate::asker::{Asker, Visitor};
use crate::cancellation::OpenRequests;
use crate::conversation::{Conversation, Line};
use crate::outbox::Outbox;
use crate::pipeline::{self, Digests, MAX_SUBSCRIPTIONS};
use crate::record::Record;
use crate::replicas::Notice;
use crate::running::Running;
use crate::seat::Seat;
use crate::sessions::Particulars;

const LONGEST_SHARED_ID: usize = 1024;
const OWN_METHODS: [&str; 7] = [
    method::INITIALIZE,
    method::PING,
    method::SET_LOG_LEVEL,
    method::SUBSCRIBE,
    method::UNSUBSCRIBE,
    method::DISCOVER,
    method::LISTEN,
];

pub(crate) struct Session {
    pub(crate) id: Uuid,
    pub(crate) client: Option<Arc<ClientInfo>>,
    revision: Revision,
    endpoint: Option<String>,
    seat: Arc<Seat>,
    requests: OpenRequests,
    questions: Questions,
    /// What the client was last told of its lists, and which of them we declared.
    told: OnceLock<(Mutex<Digests>, [bool; 4])>,
    state: Mutex<State>,
    /// There if other replicas serve it too.
    travel: Option<Box<Travel>>,
}

#[derive(Default)]
struct State {
    log_level: Option<LogLevel>,
    /// The stream for what belongs to no request. Dropping the guard ends it.
    standing: Option<(Outbox, DropGuard)>,
    subscriptions: BTreeMap<String, DropGuard>,
    has_ended: bool,
}

impl Session {
    /// For a session that lasts as long as its connection. `request` is the client's `initialize`.
    pub(crate) fn open(visitor: &Visitor, request: &Message) -> Arc<Self> {
        Self::new(visitor, Uuid::new_v4(), &Particulars::of(visitor, request), None)
    }

    fn new(visitor: &Visitor, id: Uuid, particulars: &Particulars, travel: Option<Box<Travel>>) -> Arc<Self> {
        let revision = Revision::parse(&particulars.revision).unwrap_or(Era::Session.newest());
        let capabilities = Document::assembled(&particulars.capabilities).ok();
        let roaming = travel.as_ref().map(|travel| travel.passport.clone() as Arc<dyn Roaming>);
        Arc::new(Self {
            id,
            client: particulars.client.clone().map(|(name, version)| Arc::new(ClientInfo { name, version })),
            revision,
            endpoint: particulars.endpoint.clone(),
            seat: Seat::for_session(
                visitor,
                id.as_u128(),
                revision,
                capabilities.as_ref().map(Document::json),
                roaming,
            ),
            requests: OpenRequests::default(),
            questions: Questions::default(),
            told: OnceLock::new(),
            state: Mutex::default(),
            travel,
        })
    }

    pub(crate) fn party(&self) -> &Party {
        &self.seat.party
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.state.lock().has_ended
    }

    pub(crate) fn log_level(&self) -> Option<LogLevel> {
        match self.passport() {
            Some(passport) => LogLevel::parse(passport.sheet.record().log_level.as_deref()?),
            None => self.state.lock().log_level,
        }
    }

    pub(crate) fn start(
        self: &Arc<Self>,
        visitor: Visitor,
        request: Message,
        mut record: Box<Record>,
    ) -> Running {
        let in_flight = visitor.gateway.calls.token();
        let (session, asker) = (self.clone(), self.asker(visitor));
        record.seat(&asker);
        if asker.gateway.refuses_calls() {
            return Running::answered(record, stopping(&request));
        }
        let Some(ticket) = self.requests.open(request.id()) else {
            let cause = if self.has_ended() {
                "The session has ended"
            } else {
                "The session has too many open requests"
            };
            return Running::answered(record, Reply::unavailable(request.id().text(), cause));
        };
        let running = Running::new(|outbox| async move {
            let _in_flight = in_flight;
            if session.is_behind() {
                Box::pin(session.catch_up(&asker, false)).await;
            }
            let reply = if OWN_METHODS.contains(&&*request.method()) {
                ticket.run(Box::pin(session.handle_own(&asker, request, &mut record))).await
            } else {
                ticket.run(pin!(pipeline::handle(&asker, request, outbox, None, &mut record))).await
            };
            Some(record.finish(reply?).await)
        });
        running.outliving_reader()
    }

    pub(crate) fn cancel(&self, request_id: Json) {
        self.requests.cancel(request_id);
    }

    pub(super) fn take_reply(&self, reply: &Message) {
        self.questions.answer(reply);
    }

    pub(super) fn take_notification(&self, visitor: &Visitor, admitted: &Admitted) {
        let (endpoint, message) = (&visitor.endpoint, &admitted.call().message);
        match &*message.method() {
            method::CANCELLED => {
                let Some(id) = message.params().get("requestId") else { return };
                self.cancel(id);
                if self.travel.is_some() && id.text().len() <= LONGEST_SHARED_ID {
                    visitor.gateway.tell(|| Notice::Cancelled {
                        session: self.id.as_u128(),
                        request: id.text().to_owned(),
                    });
                }
            }
            method::ROOTS_CHANGED => endpoint
                .backends
                .iter()
                .for_each(|backend| backend.notify(&self.seat.party, admitted, visitor.account())),
            method::INITIALIZED | method::PROGRESS => {}
            _ => endpoint
                .plain_backend()
                .into_iter()
                .for_each(|backend| backend.notify(&self.seat.party, admitted, visitor.account())),
        }
    }

    /// The stream for list changes, resource updates and whatever else belongs to no request. It ends any earlier one.
    pub(crate) fn stand(self: &Arc<Self>, visitor: Visitor) -> Running {
        let (session, ended) = (self.clone(), visitor.gateway.closing.child_token());
        let asker = self.asker(visitor);
        Running::new(|outbox| {
            let audience: Arc<dyn Audience> =
                Conversation::new(asker.clone(), Line::new(outbox.clone(), None), None);
            self.seat.party.set_standing(Arc::downgrade(&audience));
            let standing = (outbox.clone(), ended.clone().drop_guard());
            if let mut state = self.state.lock()
                && !state.has_ended
            {
                state.standing = Some(standing);
            }
            async move {
                let _heard = audience;
                let (told, declared) = session.told.get()?;
                let tell = |list: List| {
                    if declared[list as usize] {
                        outbox.push_vital(Frame::notification(list.changed_method(), None));
                    }
                };
                tokio::select! {
                    () = ended.cancelled() => {}
                    () = pipeline::tell_of_changes(&asker, told, tell) => {}
                    () = Box::pin(session.keep_house(&asker)) => {}
                }
                None
            }
        })
    }

    /// Puts a question on the stream of the call that it belongs to, or else on the standing one.
    pub(crate) async fn ask(
        &self,
        outbox: &Outbox,
        method: &str,
        params: &str,
    ) -> Result<Document, RpcError> {
        let send = |frame: Frame| {
            outbox.push_vital(frame.clone())
                || self.standing().is_some_and(|standing| standing.push_vital(frame))
        };
        self.questions.ask(self.passport().map(|passport| passport.cluster.id()), method, params, send).await
    }

    pub(crate) fn stop_asking(&self) {
        self.questions.close();
    }

    /// Cancels its requests, streams and subscriptions.
    pub(crate) fn end(&self) {
        self.requests.close();
        self.stop_asking();
        let ended = std::mem::replace(&mut *self.state.lock(), State { has_ended: true, ..State::default() });
        drop(ended);
    }

    /// Answers a request about the session itself.
    async fn handle_own(self: &Arc<Self>, asker: &Asker, request: Message, record: &mut Record) -> Reply {
        // The request that opened the session has been admitted, and a subscription is admitted as its resource.
        let opens_session = record.admitted.is_some();
        let request = if opens_session || request.method() == method::SUBSCRIBE {
            request
        } else {
            match pipeline::admit_own(asker, request, record).await {
                Ok(admitted) => admitted.call().message.clone(),
                Err(refusal) => return refusal,
            }
        };
        let reply = self.answer_own(asker, &request, record).await;
        let reply = pipeline::release(asker, reply, record).await;
        if opens_session && record.is_denied() {
            self.end();
        }
        reply
    }

    async fn answer_own(self: &Arc<Self>, asker: &Asker, request: &Message, record: &mut Record) -> Reply {
        let id = request.id().text();
        let refuse = |code, message: &str| Reply::error(id, RpcError::new(code, message), Era::Session);
        match (&*request.method(), request.params()) {
            (method::INITIALIZE, _) => {
                return Reply::ok(Frame::result(id, &self.greeting(asker).await));
            }
            (method::PING, _) => {}
            (method::SET_LOG_LEVEL, params) => {
                match params.string("level").and_then(|name| LogLevel::parse(&name)) {
                    Some(level) => {
                        self.state.lock().log_level = Some(level);
                        self.note(|record| record.log_level = Some(level.as_str().into())).await;
                    }
                    None => {
                        return refuse(
                            code::INVALID_PARAMS,
                            "`params.level` must be a log level, such as `info`",
                        );
                    }
                }
            }
            (subscription @ (method::SUBSCRIBE | method::UNSUBSCRIBE), params) => {
                match params.string("uri") {
                    Some(uri) if subscription == method::UNSUBSCRIBE => {
                        drop(self.state.lock().subscriptions.remove(&*uri));
                        self.note(|record| _ = record.subscriptions.remove(&*uri)).await;
                    }
                    Some(uri) => {
                        if let Err(reply) = self.subscribe(asker, request, &uri, record).await {
                            return reply;
                        }
                        self.note(|record| _ = record.subscriptions.insert(uri.to_string())).await;
                    }
                    None => return refuse(code::INVALID_PARAMS, "`params.uri` must be a string"),
                }
            }
            _ => return refuse(code::METHOD_NOT_FOUND, "Method not found in a session"),
        }
        Reply::ok(Frame::result(id, "{}"))
    }

    async fn greeting(&self, asker: &Asker) -> String {
        let digests = pipeline::digests(asker).await;
        let mut result = introduction(asker).await;
        let declared = List::ALL.map(|list| result["capabilities"].get(list.capability()).is_some());
        self.told.get_or_init(|| (Mutex::new(digests), declared));
        result.insert("protocolVersion".into(), self.revision.as_str().into());
        result.insert("serverInfo".into(), server_info(asker));
        Value::from(result).to_string()
    }

    async fn subscribe(
        self: &Arc<Self>,
        asker: &Asker,
        request: &Message,
        uri: &str,
        record: &mut Record,
    ) -> Result<(), Reply> {
        let session = self.clone();
        let following = pipeline::follow(asker, request, uri, record, move || session.standing()).await?;
        let mut state = self.state.lock();
        if state.has_ended
            || self.passport().is_some_and(|passport| !passport.has_room_for_subscription(uri))
            || (state.subscriptions.len() >= MAX_SUBSCRIPTIONS && !state.subscriptions.contains_key(uri))
        {
            let error = RpcError::new(
                code::INVALID_PARAMS,
                format!(
                    "A session may have {MAX_SUBSCRIPTIONS} subscriptions, or fewer if their URIs are long"
                ),
            );
            return Err(Answer::Error(error).into_reply(request.id().text(), asker, record));
        }
        let ended = CancellationToken::new();
        state.subscriptions.insert(uri.to_owned(), ended.clone().drop_guard());
        tokio::spawn(ended.run_until_cancelled_owned(self.clone().while_at_home(uri.to_owned(), following)));
        Ok(())
    }

    fn standing(&self) -> Option<Outbox> {
        self.state.lock().standing.as_ref().map(|(outbox, _)| outbox.clone())
    }

    pub(crate) fn asker(self: &Arc<Self>, visitor: Visitor) -> Asker {
        Asker { visitor, seat: self.seat.clone(), revision: self.revision, session: Some(self.clone()) }
    }
}

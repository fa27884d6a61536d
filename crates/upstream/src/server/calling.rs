//! Sends a party's request to its instance.

use std::pin::pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::time::timeout_at;
use tollhouse_wire::names::method;
use tollhouse_wire::{Era, Frame, Kind, Message, Revision};

use super::Server;
use crate::credentials::Credentials;
use crate::failure::Failure;
use crate::instance::Instance;
use crate::party::{Dialect, Holder, Party};
use crate::request::Request;

/// A long call looks this often whether its server was stopped, which spares short ones a shared lock.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// A server's own result or error.
pub struct Answered {
    pub message: Message,
    pub place: Place,
    /// The tokens that the server has lately been sent, which it may repeat.
    pub tokens: Option<Arc<Vec<String>>>,
}

/// Where an answer came from. An id in it means nothing elsewhere.
#[derive(Clone)]
pub struct Place {
    /// The era in which the server was addressed.
    pub era: Era,
    pub revision: Revision,
    /// The instance's. It is zero for a stateless remote server, which is one place however it is reached.
    pub id: u64,
    /// Whether other users are served there too.
    pub is_shared: bool,
    instance: Weak<Instance>,
}

impl Place {
    pub fn is_gone(&self) -> bool {
        self.id != 0 && self.instance.upgrade().is_none_or(|instance| instance.link().is_closed())
    }
}

impl Server {
    /// A request that may have arrived is never sent again. Time in which a question waits for the user does
    /// not count against the server's `timeout`.
    pub async fn call(self: &Arc<Self>, party: &Party, request: Request<'_>) -> Result<Answered, Failure> {
        let _in_flight = self.calls.token();
        let limit = self.connector.config().timeout;
        let mut attempts = pin!(self.attempt_twice(party, request));
        let mut since = Instant::now();
        let outcome = loop {
            let now = Instant::now();
            if let Ok(outcome) =
                timeout_at((since + limit).min(now + LOOK_INTERVAL).into(), &mut attempts).await
            {
                break outcome;
            }
            since = since
                .max(request.listener.and_then(|listener| listener.audience.last_asking()).unwrap_or(since));
            if self.is_stopped() {
                break Err(Failure::Ended("the gateway stopped it".into()));
            } else if since.elapsed() >= limit && !request.is_patient {
                self.examine_process_of(party);
                break Err(Failure::TimedOut(limit));
            }
        };
        match &outcome {
            Ok(_) if self.crashes.load(Ordering::Relaxed) > 0 => self.crashes.store(0, Ordering::Relaxed),
            Ok(_)
            | Err(
                Failure::Elsewhere
                | Failure::BreakerOpen(_)
                | Failure::TooManyInstances(_)
                | Failure::Credentials(_)
                | Failure::Unconnected(_),
            ) => {}
            Err(_) => self.trouble.notify_one(),
        }
        outcome
    }

    /// The tokens that it has lately been sent.
    pub fn tokens(&self) -> Option<Arc<Vec<String>>> {
        self.connector.credentials.is_some().then(|| self.connector.secrets.issued())
    }

    /// Passes on a client's notification, if the party has an instance to itself that can take it.
    pub fn notify(&self, party: &Party, notification: &Message) {
        let Some(key) = self.known.load().speaks.map(|speaks| self.key(party, speaks)) else { return };
        let is_allowed = notification.method() != method::ROOTS_CHANGED
            || key.dialect.capabilities.contains(r#""roots":"#);
        if key.holder != Holder::Everyone
            && key.dialect.era == Era::Session
            && is_allowed
            && let Some(instance) = self.instances.open_instance(&key)
        {
            instance.link().run_errand(notification.text().to_owned().into());
        }
    }

    /// A task stays with its instance, whichever of its user's clients asks, and whatever that declares.
    pub(super) async fn instance_at(
        self: &Arc<Self>,
        place: &Place,
        party: &Party,
    ) -> Result<Arc<Instance>, Failure> {
        if place.id == 0 && !self.is_process() {
            let capabilities = party.capabilities.for_dialect(Era::Stateless, &[]);
            let key = Dialect { era: Era::Stateless, capabilities }.for_everyone();
            return self.instance(|_| key.clone(), Some(party)).await;
        }
        let is_ours = |instance: &Arc<Instance>| Arc::ptr_eq(&instance.link().connector, &self.connector);
        place
            .instance
            .upgrade()
            .filter(|instance| is_ours(instance) && !place.is_gone())
            .ok_or(Failure::Elsewhere)
    }

    fn place_of(&self, instance: &Arc<Instance>) -> Place {
        let revision = instance.opened.greeting.revision;
        let era = revision.era();
        let id = if era == Era::Stateless && !self.is_process() { 0 } else { instance.id };
        Place { era, revision, id, is_shared: instance.is_for_everyone(), instance: Arc::downgrade(instance) }
    }

    /// The second attempt is only for a request that the server cannot have accepted.
    async fn attempt_twice(
        self: &Arc<Self>,
        party: &Party,
        request: Request<'_>,
    ) -> Result<Answered, Failure> {
        let mut is_retry = false;
        loop {
            let instance = match request.only_at {
                Some(place) => Box::pin(self.instance_at(place, party)).await?,
                None => self.instance_for(party).await?,
            };
            let _lease = instance.lease();
            let revision = instance.opened.greeting.revision;
            if revision.era() == Era::Session {
                bring_up_to_date(&instance, request).await;
            }
            let list_changes = instance.link().list_changes();
            match instance.link().request(request, revision).await {
                Err(unsent @ (Failure::SessionForgotten | Failure::Closed(_))) if !is_retry => {
                    instance.link().close(&unsent.to_string());
                    is_retry = true;
                }
                Err(failure) => return Err(failure),
                Ok(message) => {
                    // A client that has just had a tool added will use it next.
                    if message.kind() == Kind::Result && instance.link().list_changes() != list_changes {
                        Box::pin(instance.relisted()).await;
                    }
                    // Later calls may have pushed it out of those that are remembered.
                    request
                        .credentials
                        .and_then(Credentials::last_secret)
                        .inspect(|secret| self.connector.secrets.note_issued(secret));
                    return Ok(Answered {
                        message: self.connector.secrets.hide_in_report(message),
                        place: self.place_of(&instance),
                        tokens: self.tokens(),
                    });
                }
            }
        }
    }
}

/// Tells a session-era server what a client would have told it earlier, had it been there.
async fn bring_up_to_date(instance: &Instance, request: Request<'_>) {
    if let Some(level) = request.log_level {
        Box::pin(instance.want_logs(level)).await;
    }
    // One user's roots must not become everyone's.
    if instance.link().take_missed_roots() && !instance.is_for_everyone() {
        let _ = Box::pin(instance.link().send(Frame::notification(method::ROOTS_CHANGED, None))).await;
    }
}

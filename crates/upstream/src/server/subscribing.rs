//! Follows one resource or task, in whichever way the server's era has for that.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tollhouse_wire::names::method;
use tollhouse_wire::{Era, Message, RpcError, code, quote};

use super::{Place, Server};
use crate::failure::Failure;
use crate::handshake::{ask, refusal};
use crate::instance::{Instance, Lease};
use crate::party::Audience;
use crate::request::{Listener, Request};

const LEAVING_TIMEOUT: Duration = Duration::from_secs(10);
const RESOURCES: &str = "resourceSubscriptions";
const TASKS: &str = "taskIds";

/// Completes when the server's side of the subscription has ended. Dropping it unsubscribes.
pub type Subscription = BoxFuture<'static, ()>;

/// A place among the subscribers of a session-era server.
struct Membership {
    lease: Lease,
    uri: String,
    audience: Arc<dyn Audience>,
}

/// Catches the acknowledgement of a `subscriptions/listen`, and passes on the updates.
struct Acknowledging {
    audience: Arc<dyn Audience>,
    /// The member of the filter that was asked for.
    key: &'static str,
    /// Gets whether the server took it on.
    acknowledged: Mutex<Option<oneshot::Sender<bool>>>,
}

impl Server {
    /// The listener's audience then gets `notifications/resources/updated` for `uri`.
    pub async fn subscribe(self: &Arc<Self>, listener: Listener, uri: &str) -> Result<Subscription, Failure> {
        let attempt = async || {
            let instance = self.instance_for(&listener.party).await?;
            let subscribed = match instance.opened.greeting.revision.era() {
                Era::Session => join(&instance, &listener, uri).await,
                Era::Stateless => listen(&instance, &listener, RESOURCES, uri).await,
            };
            subscribed.inspect_err(|failure| {
                if *failure == Failure::SessionForgotten {
                    instance.link().close(&failure.to_string());
                }
            })
        };
        let attempts = async {
            match attempt().await {
                Err(Failure::SessionForgotten | Failure::Closed(_)) => attempt().await,
                outcome => outcome,
            }
        };
        let limit = self.connector.config().timeout;
        timeout(limit, attempts).await.unwrap_or(Err(Failure::TimedOut(limit)))
    }

    /// The listener's audience then gets `notifications/tasks`, which only the stateless era has.
    pub async fn subscribe_to_task(
        self: &Arc<Self>,
        listener: Listener,
        id: &str,
        place: &Place,
    ) -> Result<Subscription, Failure> {
        if place.era != Era::Stateless {
            return Err(Failure::Elsewhere);
        }
        let instance = self.instance_at(place, &listener.party).await?;
        listen(&instance, &listener, TASKS, id).await
    }
}

async fn join(instance: &Arc<Instance>, listener: &Listener, uri: &str) -> Result<Subscription, Failure> {
    let link = instance.link();
    let _telling = link.subscribers.telling.lock().await;
    link.subscribers.add(uri, listener.audience.clone());
    let membership =
        Membership { lease: instance.lease(), uri: uri.to_owned(), audience: listener.audience.clone() };
    let params = format!(r#"{{"uri":{}}}"#, quote(uri));
    ask(link, method::SUBSCRIBE, &params, instance.opened.greeting.revision).await?;
    Ok(async move { membership.lease.link().closed.cancelled().await }.boxed())
}

async fn listen(
    instance: &Arc<Instance>,
    listener: &Listener,
    key: &'static str,
    item: &str,
) -> Result<Subscription, Failure> {
    let params = format!(r#"{{"notifications":{{"{key}":[{}]}}}}"#, quote(item));
    let message =
        Message::request(method::LISTEN, &params).map_err(|malformed| Failure::Malformed(malformed.fault))?;
    let (sender, acknowledged) = oneshot::channel();
    let audience = Arc::new(Acknowledging {
        audience: listener.audience.clone(),
        key,
        acknowledged: Mutex::new(Some(sender)),
    });
    let (listener, lease) = (Listener { party: listener.party.clone(), audience }, instance.lease());
    let mut listening = Box::pin(async move {
        let request =
            Request { listener: Some(&listener), uses_tasks: key == TASKS, ..Request::unchanged(&message) };
        let link = lease.link();
        let answer =
            link.closed.run_until_cancelled(link.request(request, lease.opened.greeting.revision)).await;
        let answer = answer.unwrap_or_else(|| Err(Failure::Closed("its link was closed".into())))?;
        refusal(link, method::LISTEN, &answer).map_or(Ok(()), Err)
    });
    let unsupported =
        RpcError::new(code::METHOD_NOT_FOUND, "The server offers no subscription to this resource");
    let unsupported = Failure::Refused { method: method::LISTEN, error: unsupported };
    tokio::select! {
        biased;
        Ok(is_taken) = acknowledged => if is_taken { Ok(listening.map(drop).boxed()) } else { Err(unsupported) },
        ended = &mut listening => Err(ended.err().unwrap_or(unsupported)),
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let (link, revision) = (self.lease.link().clone(), self.lease.opened.greeting.revision);
        link.subscribers.remove(&self.uri, &self.audience);
        // A session's new home subscribes again, and may already have.
        let is_ours = !link.is_closed() && link.share().is_none_or(|share| share.roaming.is_home());
        let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| is_ours) else {
            return;
        };
        let uri = std::mem::take(&mut self.uri);
        runtime.spawn(async move {
            let _telling = link.subscribers.telling.lock().await;
            if !link.subscribers.has_any(&uri) {
                let params = format!(r#"{{"uri":{}}}"#, quote(&uri));
                let _ = timeout(LEAVING_TIMEOUT, ask(&link, method::UNSUBSCRIBE, &params, revision)).await;
            }
        });
    }
}

impl Audience for Acknowledging {
    fn notify(&self, server: &str, notification: &Message) {
        match &*notification.method() {
            method::RESOURCE_UPDATED if self.key == RESOURCES => self.audience.notify(server, notification),
            method::TASK_CHANGED if self.key == TASKS => self.audience.notify(server, notification),
            method::ACKNOWLEDGED => {
                let filter = notification.params().object("notifications");
                let is_taken = filter.is_some_and(|filter| filter.items(self.key).next().is_some());
                self.acknowledged.lock().take().map(|sender| sender.send(is_taken));
            }
            _ => {}
        }
    }
}

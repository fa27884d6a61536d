//! The gateway's only door to a server. A request passes it only as an [`Admitted`] call, so code that
//! skips the rules does not compile.

mod account;
mod personal;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tollhouse_auth::{Caller, Source};
use tollhouse_config as config;
use tollhouse_observe::ServerState;
use tollhouse_policy::{Admitted, Feature, FilterServer};
use tollhouse_upstream::{
    Affinity, Answered, Breaker, Capabilities, Context, Credentials, Failure, Listener, Listing, Party,
    Request, Server, SetupError, Status, Subscription, Ticket,
};
use tollhouse_wire::{Era, LogLevel, Message, Mirror, TraceContext};

pub(crate) use self::account::{Account, Accounts, Bearer, Pass};
use self::account::{Holder, Stamper};
use self::personal::Personal;
use crate::memory::tasks::Task;
use crate::record::ServerLabel;

/// Whose server is meant. Nothing, at an endpoint whose servers are the same for everyone.
pub(crate) type Of<'a> = Option<&'a Arc<Account>>;

#[derive(Clone)]
pub(crate) struct Backend {
    /// That of a personal server is never started.
    server: Arc<Server>,
    personal: Option<Arc<Personal>>,
    /// That of one snapshot. The server itself may outlast it.
    config: Arc<config::Server>,
    pub(crate) label: Arc<ServerLabel>,
}

/// What goes to a server with a call, beside the call itself.
#[derive(Clone)]
pub(crate) struct Delivery {
    pub(crate) listener: Listener,
    pub(crate) log_level: Option<LogLevel>,
    pub(crate) mirrors: Option<Arc<[Mirror]>>,
    pub(crate) purpose: Purpose,
    pub(crate) trace: Option<TraceContext>,
    pub(crate) bearer: Option<Bearer>,
}

#[derive(Clone)]
pub(crate) enum Purpose {
    Plain,
    /// To start a task for a client of the other era.
    NewTask,
    About(Arc<Task>),
    /// To wait for its end, for as long as that takes.
    Escort(Arc<Task>),
}

/// The gateway is its only client.
struct Filter {
    server: Arc<Server>,
    party: Arc<Party>,
}

impl FilterServer for Filter {
    fn call<'a>(&'a self, request: &'a Message) -> BoxFuture<'a, Result<Message, String>> {
        Box::pin(async {
            let answered = self.server.call(&self.party, Request::unchanged(request)).await;
            answered.map(|answered| answered.message).map_err(|failure| failure.to_string())
        })
    }
}

impl Backend {
    /// Takes over one of the `running` servers if it can.
    pub(crate) fn new(
        name: &str,
        config: &config::Server,
        context: &Context,
        source: Option<&Arc<Source>>,
        running: &[Self],
    ) -> Result<Self, SetupError> {
        let (server, personal) =
            match (running.iter().find(|old| old.name() == name && old.server.can_become(config)), source) {
                (Some(old), _) => (old.server.clone(), old.personal.clone()),
                (None, Some(source)) if config.is_personal() => {
                    let personal = Personal::new(name, config, context, source)?;
                    (personal.model.clone(), Some(personal))
                }
                (None, source) => {
                    let source = source
                        .filter(|_| matches!(config.credentials, config::Credentials::ClientCredentials(_)));
                    (Server::new(name, config.clone(), context.clone(), source.map(own_credentials))?, None)
                }
            };
        Ok(Self {
            server,
            personal,
            config: Arc::new(config.clone()),
            label: Arc::new(ServerLabel::new(name, config)),
        })
    }

    pub(crate) async fn forward(
        &self,
        admitted: &Admitted,
        delivery: &Delivery,
    ) -> Result<Answered, Failure> {
        let call = admitted.call();
        let is_named = matches!(call.subject.feature, Feature::Tool | Feature::Prompt);
        let task = if let Purpose::About(task) | Purpose::Escort(task) = &delivery.purpose {
            Some(task)
        } else {
            None
        };
        let request = Request {
            message: &call.message,
            own_name: task.map(|task| task.own_id.as_str()).or(is_named.then_some(&call.subject.own_name)),
            mirrors: delivery.mirrors.as_deref().unwrap_or_default(),
            log_level: delivery.log_level,
            only_at: task.map(|task| &task.place),
            is_patient: matches!(delivery.purpose, Purpose::Escort(_)),
            uses_tasks: !matches!(delivery.purpose, Purpose::Plain),
            trace: delivery.trace.as_ref(),
            listener: Some(&delivery.listener),
            credentials: None,
        };
        match &self.personal {
            Some(personal) => Box::pin(self.forward_personally(personal, request, delivery)).await,
            None => self.server.call(&delivery.listener.party, request).await,
        }
    }

    async fn forward_personally(
        &self,
        personal: &Personal,
        request: Request<'_>,
        delivery: &Delivery,
    ) -> Result<Answered, Failure> {
        let Bearer { pass, account } = delivery.bearer.as_ref().ok_or_else(no_account)?;
        let server = personal.enrol(account).await?;
        // A task may outlast the token that started it.
        let holder = if pass.caller.has_lapsed() {
            Holder::Account(account.clone())
        } else {
            Holder::Call(pass.clone())
        };
        let stamper = Stamper::new(&personal.source, &personal.passed, holder);
        match server.call(&delivery.listener.party, Request { credentials: Some(&stamper), ..request }).await
        {
            Err(failure @ Failure::Start(_)) => Err(self.obstacle(Some(account)).await.unwrap_or(failure)),
            outcome => outcome,
        }
    }

    pub(crate) async fn subscribe(
        &self,
        admitted: &Admitted,
        listener: Listener,
        account: Of<'_>,
    ) -> Result<Subscription, Failure> {
        self.enrol(account).await?.subscribe(listener, &admitted.call().subject.own_name).await
    }

    /// Only for what prompts a look at the task, which is then a request like any other.
    pub(crate) async fn subscribe_to_task(
        &self,
        task: &Task,
        listener: Listener,
        account: Of<'_>,
    ) -> Result<Subscription, Failure> {
        self.enrol(account).await?.subscribe_to_task(listener, &task.own_id, &task.place).await
    }

    /// Only what is named as a notification gets through, or a call without an id would go around the rules.
    pub(crate) fn notify(&self, party: &Party, notification: &Admitted, account: Of) {
        let notification = &notification.call().message;
        if let Some(server) =
            self.server_of(account).filter(|_| notification.method().starts_with("notifications/"))
        {
            server.notify(party, notification);
        }
    }

    /// For a server that no client is offered.
    pub(crate) fn as_filter(&self) -> Arc<dyn FilterServer> {
        let party = Party::new("hooks\0".into(), false, None, Era::Session, Capabilities::new(None), None);
        Arc::new(Filter { server: self.server.clone(), party })
    }

    pub(crate) fn name(&self) -> &str {
        self.server.name()
    }

    pub(crate) fn config(&self) -> &config::Server {
        &self.config
    }

    pub(crate) fn status(&self) -> Status {
        self.personal.as_ref().map_or_else(|| self.server.status(), |personal| personal.status())
    }

    pub(crate) fn status_for(&self, account: Of) -> Status {
        self.server_of(account).map(|server| server.status()).unwrap_or_default()
    }

    pub(crate) fn transport(&self) -> &'static str {
        self.server.transport().unwrap_or(self.label.expected_transport)
    }

    pub(crate) fn state(&self) -> ServerState {
        let status = self.status();
        ServerState {
            name: self.name().to_owned(),
            health: status.health.as_str(),
            is_up: status.is_up(),
            is_breaker_open: status.breaker != Breaker::Closed,
            reclassifications: self.server.reclassifications(),
        }
    }

    pub(crate) fn listing(&self, party: Option<&Party>, account: Of) -> Option<Arc<Listing>> {
        let server = self.server_of(account)?;
        party.map_or_else(|| server.first_listing(), |party| server.listing(party))
    }

    pub(crate) fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| Arc::ptr_eq(&self.server, &other.server))
    }

    pub(crate) fn is_awaited(&self) -> bool {
        self.personal.is_none() && self.server.is_awaited()
    }

    pub(crate) async fn awaited(&self) {
        if self.personal.is_none() {
            self.server.awaited().await;
        }
    }

    /// Whether the user has yet to connect their own account at the server.
    pub(crate) fn is_unconnected(&self, account: Of) -> bool {
        self.personal
            .as_ref()
            .zip(account)
            .is_some_and(|(personal, account)| personal.is_unconnected(account))
    }

    pub(crate) fn is_prepared(&self, party: &Party, account: Of) -> bool {
        let is_due =
            self.personal.as_ref().zip(account).is_some_and(|(personal, account)| personal.is_due(account));
        !is_due && self.server_of(account).is_none_or(|server| server.is_prepared(party))
    }

    pub(crate) async fn prepare(&self, party: &Party, account: Of<'_>) {
        if let Ok(server) = self.enrol(account).await {
            server.prepare(party).await;
            // Being listed may have shown that the connection is of no use.
            if !server.status().is_up() {
                let _ = self.enrol(account).await;
            }
        }
    }

    /// Waits for the first attempt to start it, and gives what stands in the way of a call.
    pub(crate) async fn obstacle(&self, account: Of<'_>) -> Option<Failure> {
        let status = match self.enrol(account).await {
            Ok(server) => server.settled().await,
            Err(failure) => return Some(failure),
        };
        let cause = status.down_cause()?.to_owned();
        Some(self.enrol(account).await.err().unwrap_or(Failure::Start(cause)))
    }

    /// Looks whether the user has connected or lost an account meanwhile, and gives their server.
    pub(crate) async fn enrol(&self, account: Of<'_>) -> Result<Arc<Server>, Failure> {
        match &self.personal {
            Some(personal) => Box::pin(personal.enrol(account.ok_or_else(no_account)?)).await,
            None => Ok(self.server.clone()),
        }
    }

    pub(crate) fn tokens(&self, account: Of) -> Option<Arc<Vec<String>>> {
        self.server_of(account).filter(|_| self.config.credentials != config::Credentials::None)?.tokens()
    }

    pub(crate) fn forget(&self, owner: &str) {
        self.personal.as_ref().inspect(|personal| personal.forget(owner));
    }

    pub(crate) fn end_session(&self, party: &Party, account: Of) {
        self.server_of(account).inspect(|server| server.end_session(party));
    }

    pub(crate) fn affinity(&self, era: Era, party: Option<&Party>, account: Of) -> Affinity {
        // Only a remote server is personal, and its model knows no ticket.
        self.server_of(account).as_ref().unwrap_or(&self.server).affinity(era, party)
    }

    pub(crate) fn anchors(&self, party: &Party, account: Of) -> bool {
        self.server_of(account).is_some_and(|server| server.anchors(party))
    }

    pub(crate) async fn catch_up(&self, party: &Party, account: Of<'_>, wants_to_hear: bool) {
        if let Ok(server) = self.enrol(account).await {
            server.catch_up(party, wants_to_hear).await;
        }
    }

    /// For what the server has said to another replica. It then takes the way of all that a server says.
    pub(crate) fn take_offer(&self, party: &Party, account: Of, key: &str, message: &Message) -> bool {
        self.server_of(account).is_some_and(|server| server.take_offer(party, key, message))
    }

    pub(crate) async fn wind_up(
        &self,
        party: &Party,
        account: Of<'_>,
        ticket: impl Fn(&str) -> Option<Ticket>,
    ) {
        if let Ok(server) = self.enrol(account).await {
            server.wind_up(party, ticket);
        }
    }

    pub(crate) fn start(&self) {
        self.personal.as_ref().map_or_else(|| self.server.start(), Personal::start_watching);
    }

    /// Keeps a running server under this snapshot's settings.
    pub(crate) fn carry_on(&self, has_new_health_settings: bool) {
        self.server.reconfigure(config::Server::clone(&self.config));
        self.personal.as_ref().inspect(|personal| personal.reconfigure(&self.config));
        if has_new_health_settings || !self.status().is_up() {
            self.server.probe_soon();
        }
    }

    pub(crate) fn retire(&self) {
        match &self.personal {
            Some(personal) => tokio::spawn(personal.clone().retire()),
            None => tokio::spawn(self.server.clone().retire()),
        };
    }

    pub(crate) fn stop(&self) {
        self.personal.as_ref().map_or_else(|| self.server.stop(), |personal| personal.stop());
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.personal.as_ref().map_or_else(|| self.server.is_stopped(), |personal| personal.is_stopped())
    }

    fn server_of(&self, account: Of) -> Option<Arc<Server>> {
        self.personal.as_ref().map_or_else(|| Some(self.server.clone()), |personal| personal.server(account?))
    }
}

/// The credentials of this machine's user, for a request that no client made.
pub fn own_credentials(source: &Arc<Source>) -> Arc<dyn Credentials> {
    let pass = Pass { caller: Caller::local(), headers: http::HeaderMap::new() };
    Arc::new(Stamper::new(source, &Arc::default(), Holder::Call(Arc::new(pass))))
}

fn no_account() -> Failure {
    Failure::Credentials("the request was made before the server needed any".to_owned())
}

//! A server whose credentials differ by caller. Each account has a [`Server`] of its own, with its own sessions and lists.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use http::HeaderName;
use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;
use tollhouse_auth::Source;
use tollhouse_config as config;
use tollhouse_upstream::{Context, Failure, Health, Server, SetupError, Status};

use super::account::{Account, Holder, Stamper, failure_of};

const MOST_ACCOUNTS: usize = 10_000;
/// So that a user who varies a passed header cannot push the others out.
const ACCOUNTS_PER_USER: usize = 256;
/// After this long an account is let go if its server fails, or if its place is needed.
const BRIEF_IDLE_TIME: Duration = Duration::from_mins(1);

pub(super) struct Personal {
    /// It is never started. It holds the settings, and knocks at the server's door.
    pub(super) model: Arc<Server>,
    config: ArcSwap<config::Server>,
    context: Context,
    pub(super) source: Arc<Source>,
    pub(super) passed: Arc<[HeaderName]>,
    /// By account.
    members: RwLock<HashMap<u64, Member>>,
    status: ArcSwap<Status>,
    stopped: CancellationToken,
}

struct Member {
    /// Nothing, while the user has not connected an account.
    server: Option<Arc<Server>>,
    account: Arc<Account>,
    /// The account's edition and connection when the server was started.
    edition: (u64, u64),
    connection: String,
    since: Instant,
}

impl Personal {
    pub(super) fn new(
        name: &str,
        config: &config::Server,
        context: &Context,
        source: &Arc<Source>,
    ) -> Result<Arc<Self>, SetupError> {
        let context = context.for_siblings();
        Ok(Arc::new(Self {
            model: Server::new(name, config.clone(), context.clone(), None)?,
            config: ArcSwap::from_pointee(config.clone()),
            context,
            source: source.clone(),
            passed: config.pass_headers.iter().filter_map(|name| name.parse().ok()).collect(),
            members: RwLock::default(),
            status: ArcSwap::from_pointee(Status { health: Health::Healthy, ..Status::default() }),
            stopped: CancellationToken::new(),
        }))
    }

    /// Whether the server takes connections. Nothing can be asked of it without some user's credentials.
    pub(super) fn status(&self) -> Status {
        Status::clone(&self.status.load())
    }

    pub(super) fn server(&self, account: &Arc<Account>) -> Option<Arc<Server>> {
        self.members.read().get(&self.own(account).id)?.server.clone()
    }

    pub(super) fn is_unconnected(&self, account: &Arc<Account>) -> bool {
        self.members.read().get(&self.own(account).id).is_some_and(|member| member.server.is_none())
    }

    /// Whether [`Self::enrol`] might change anything.
    pub(super) fn is_due(&self, account: &Arc<Account>) -> bool {
        self.members
            .read()
            .get(&self.own(account).id)
            .is_none_or(|member| member.deserves_another_try(self.own(account)))
    }

    /// The account's server, which is started if need be.
    pub(super) async fn enrol(&self, account: &Arc<Account>) -> Result<Arc<Server>, Failure> {
        let account = self.own(account);
        let connection = match self.source.connections() {
            Some(connections) => connections.state_of(account.caller().owner()).await.map_err(failure_of),
            None => Ok(String::new()),
        };
        let current = |members: &HashMap<u64, Member>| {
            let member = members.get(&account.id).filter(|member| !member.deserves_another_try(account))?;
            match (&connection, &member.server) {
                (Ok(connection), Some(server)) if *connection == member.connection => {
                    Some(Ok(server.clone()))
                }
                (Err(failure), None) => Some(Err(failure.clone())),
                _ => None,
            }
        };
        if let Err(failure @ Failure::Credentials(_)) = &connection {
            return Err(failure.clone());
        } else if let Some(outcome) = current(&self.members.read()) {
            return outcome;
        }
        let mut members = self.members.write();
        if let Some(outcome) = current(&members) {
            return outcome;
        }
        let evicted = make_room(&mut members, account)?;
        let outcome = connection.clone().and_then(|connection| self.start(account, &connection));
        let member = Member {
            server: outcome.clone().ok(),
            account: account.clone(),
            edition: account.edition(),
            connection: connection.unwrap_or_default(),
            since: Instant::now(),
        };
        let replaced = members.insert(account.id, member).or(evicted);
        drop(members);
        self.dismiss(replaced);
        outcome
    }

    /// For an owner who has just connected an account.
    pub(super) fn forget(&self, owner: &str) {
        self.source.connections().inspect(|connections| connections.forget(owner));
        self.dismiss_all(|member| member.account.caller().owner() == owner);
    }

    pub(super) fn start_watching(self: &Arc<Self>) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(self.clone().watch()));
    }

    pub(super) fn reconfigure(&self, config: &config::Server) {
        self.config.store(Arc::new(config.clone()));
        self.servers().iter().for_each(|server| server.reconfigure(config.clone()));
    }

    pub(super) async fn retire(self: Arc<Self>) {
        // Requests that were routed here a moment ago may still enrol.
        self.model.clone().retire().await;
        futures_util::future::join_all(self.servers().into_iter().map(Server::retire)).await;
        self.stop();
    }

    pub(super) fn stop(&self) {
        self.stopped.cancel();
        self.servers().iter().chain([&self.model]).for_each(|server| server.stop());
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stopped.is_cancelled()
    }

    fn own<'a>(&self, account: &'a Arc<Account>) -> &'a Arc<Account> {
        account.plain.as_ref().filter(|_| self.passed.is_empty()).unwrap_or(account)
    }

    fn servers(&self) -> Vec<Arc<Server>> {
        self.members.read().values().filter_map(|member| member.server.clone()).collect()
    }

    fn start(&self, account: &Arc<Account>, connection: &str) -> Result<Arc<Server>, Failure> {
        if self.is_stopped() {
            return Err(Failure::Start("the gateway stopped it".into()));
        }
        let stamper = Stamper::new(&self.source, &self.passed, Holder::Account(account.clone()));
        let server = Server::new(
            self.model.name(),
            config::Server::clone(&self.config.load()),
            self.context.for_account(&format!("{} {connection}", account.name)),
            Some(Arc::new(stamper)),
        );
        server.inspect(Server::start).map_err(|error| Failure::Start(error.to_string()))
    }

    async fn watch(self: Arc<Self>) {
        loop {
            let (before, cause) =
                (self.status(), self.model.knock().await.err().map(|failure| failure.to_string()));
            self.status.store(Arc::new(Status {
                health: if cause.is_some() { Health::Unhealthy } else { Health::Healthy },
                consecutive_failures: if cause.is_some() {
                    before.consecutive_failures.saturating_add(1)
                } else {
                    0
                },
                speaks: self.servers().iter().find_map(|server| server.status().speaks).or(before.speaks),
                cause,
                ..Status::default()
            }));
            let idle_timeout = self.config.load().idle_timeout;
            self.dismiss_all(|member| {
                let is_up = member.server.as_ref().is_none_or(|server| server.status().is_up());
                member.idle_time() > if is_up { idle_timeout } else { idle_timeout.min(BRIEF_IDLE_TIME) }
            });
            tokio::time::sleep(self.context.health().interval.min(idle_timeout)).await;
        }
    }

    fn dismiss_all(&self, is_dismissed: impl Fn(&Member) -> bool) {
        let dismissed: Vec<Member> = self
            .members
            .write()
            .extract_if(|_, member| is_dismissed(member))
            .map(|(_, member)| member)
            .collect();
        self.dismiss(dismissed);
    }

    fn dismiss(&self, members: impl IntoIterator<Item = Member>) {
        let servers: Vec<_> = members.into_iter().map(|member| member.server).collect();
        if !servers.is_empty() {
            self.context.changes.announce();
        }
        for server in servers.into_iter().flatten() {
            let stopped = self.stopped.clone();
            tokio::spawn(async move {
                stopped.run_until_cancelled(server.clone().retire()).await;
                server.stop();
            });
        }
    }
}

impl Member {
    /// What failed with one token may work with the next.
    fn deserves_another_try(&self, account: &Account) -> bool {
        self.edition != account.edition()
            && self.server.as_ref().is_some_and(|server| server.status().cause.is_some())
    }

    fn idle_time(&self) -> Duration {
        let is_in_use = self.server.as_ref().is_some_and(|server| server.is_in_use());
        if is_in_use { Duration::ZERO } else { self.account.idle_time().min(self.since.elapsed()) }
    }
}

/// Takes out the idlest of the newcomer's user's, or else of all, if there are too many. One that is new or in
/// use stays, since its client's stream would bring it back and push out the next.
fn make_room(members: &mut HashMap<u64, Member>, newcomer: &Account) -> Result<Option<Member>, Failure> {
    if members.len() < ACCOUNTS_PER_USER || members.contains_key(&newcomer.id) {
        return Ok(None);
    }
    let caller = newcomer.caller();
    let own: Vec<&Member> = members
        .values()
        .filter(|member| !caller.is_anonymous() && member.account.caller().user == caller.user)
        .collect();
    let candidates = match own.len() {
        ACCOUNTS_PER_USER.. => own,
        _ if members.len() >= MOST_ACCOUNTS => members.values().collect(),
        _ => return Ok(None),
    };
    let crowded = Failure::Start(format!(
        "it is in use for {} users or sets of passed headers; try again later",
        candidates.len()
    ));
    let idlest = candidates
        .into_iter()
        .max_by_key(|member| member.idle_time())
        .filter(|idlest| idlest.idle_time() > BRIEF_IDLE_TIME);
    let id = idlest.ok_or(crowded)?.account.id;
    Ok(members.remove(&id))
}

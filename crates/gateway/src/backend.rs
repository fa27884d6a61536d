//! The gateway's only door to a server. A request passes it only as an [`Admitted`] call, so code that
//! skips the rules does not compile.

use std::sync::Arc;

use tollhouse_config as config;
use tollhouse_policy::Admitted;
use tollhouse_upstream::{Context, Failure, Listing, Party, Request, Server, SetupError, Status};
use tollhouse_wire::Message;
use tollhouse_wire::names::method;

#[derive(Clone)]
pub(crate) struct Backend(Arc<Server>);

impl Backend {
    pub(crate) fn new(name: &str, config: config::Server, context: Context) -> Result<Self, SetupError> {
        Server::new(name, config, context).map(Self)
    }

    pub(crate) async fn forward(&self, party: &Party, admitted: &Admitted) -> Result<Message, Failure> {
        let call = admitted.call();
        let is_named = method::subject_key(&call.message.method()) == Some("name");
        let own_name = is_named.then_some(call.subject.own_name.as_str());
        self.0.call(party, Request { message: &call.message, own_name }).await
    }

    pub(crate) fn name(&self) -> &str {
        self.0.name()
    }

    pub(crate) fn config(&self) -> &config::Server {
        self.0.config()
    }

    pub(crate) fn status(&self) -> Status {
        self.0.status()
    }

    pub(crate) fn listing(&self, party: Option<&Party>) -> Option<Arc<Listing>> {
        party.map_or_else(|| self.0.first_listing(), |party| self.0.listing(party))
    }

    pub(crate) fn is_awaited(&self) -> bool {
        self.0.is_awaited()
    }

    pub(crate) async fn awaited(&self) {
        self.0.awaited().await;
    }

    pub(crate) fn is_prepared(&self, party: &Party) -> bool {
        self.0.is_prepared(party)
    }

    pub(crate) async fn prepare(&self, party: &Party) {
        self.0.prepare(party).await;
    }

    pub(crate) async fn settled(&self) {
        self.0.settled().await;
    }

    pub(crate) fn end_session(&self, party: &Party) {
        self.0.end_session(party);
    }

    pub(crate) fn start(&self) {
        self.0.start();
    }

    pub(crate) fn stop(&self) {
        self.0.stop();
    }
}

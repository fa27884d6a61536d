//! What records, metrics and spans call a server or an endpoint.

use std::sync::Arc;

use tollhouse_config as config;
use tollhouse_observe::{Gauge, Leg, Observer, Upstream};
use tollhouse_upstream::{Failure, Reading};

use crate::backend::Backend;

#[derive(Default)]
pub(crate) struct ServerLabel {
    name: String,
    origin: String,
    /// Until the server has been reached.
    pub(crate) expected_transport: &'static str,
}

/// An endpoint, for requests that are routed to no server. With one server it goes by that one's name, as a
/// ToolHive proxy does.
pub(crate) struct Site {
    label: Arc<ServerLabel>,
    pub(crate) requests: Gauge,
    pub(crate) streams: Gauge,
}

impl ServerLabel {
    pub(crate) fn new(name: &str, config: &config::Server) -> Self {
        let expected_transport = config.transport_name();
        Self {
            name: name.to_owned(),
            origin: config.url.as_ref().map(tollhouse_net::display_url).unwrap_or_default(),
            expected_transport,
        }
    }

    pub(super) fn of_provider(provider: &tollhouse_llm::Provider) -> Self {
        Self { name: provider.name.to_string(), origin: provider.origin.clone(), expected_transport: "http" }
    }

    pub(super) fn upstream(&self, transport: &'static str) -> Upstream<'_> {
        Upstream { name: &self.name, transport, origin: &self.origin }
    }
}

impl Site {
    pub(crate) fn new(name: &str, backends: &[Backend], observer: &Observer) -> Self {
        let label = match backends {
            [only] => only.label.clone(),
            _ => Arc::new(ServerLabel {
                name: name.to_owned(),
                origin: String::new(),
                expected_transport: "streamable-http",
            }),
        };
        let gauge = |is_stream| observer.gauge(label.upstream(label.expected_transport), is_stream);
        Self { requests: gauge(false), streams: gauge(true), label }
    }

    pub(super) fn upstream(&self) -> Upstream<'_> {
        self.label.upstream(self.label.expected_transport)
    }
}

pub(crate) fn observe_listing(observer: &Observer, reading: &Reading) {
    let Reading { server, config, transport, revision, started, failure } = *reading;
    let leg = Leg {
        started,
        duration: started.elapsed(),
        revision: revision.as_str(),
        error_type: failure.map(Failure::kind),
        argument: None,
    };
    let cause = failure.map(Failure::to_string).unwrap_or_default();
    observer.observe_listing(ServerLabel::new(server, config).upstream(transport), &leg, &cause);
}

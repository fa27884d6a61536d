//! Message policies: which of them apply, and what comes of the judge's verdicts.

mod archive;
mod docket;
mod manifest;
mod violations;

use std::sync::Arc;
use std::time::Duration;

use tollhouse_auth::Caller;
use tollhouse_config::{self as config, Config, Judged, Mode};
use tollhouse_llm::{Judge, Providers, ToolCall, notice};
use tollhouse_wire::Json;
use tollhouse_wire::names::method;
use uuid::Uuid;

pub use self::archive::Archive;
pub use self::docket::{Docket, Objection};
pub use self::manifest::Manifest;
use self::manifest::Subject;
pub use self::violations::Violations;
use crate::call::Call;
use crate::check::Stage;
use crate::finding::Findings;
use crate::fixed_arguments::without_fixed;
use crate::refusal::Refusal;
use crate::selector::{Selector, Site};

pub(crate) struct MessagePolicy {
    id: String,
    name: Arc<str>,
    /// Nothing, for a stored one that cannot be read. It fails for everyone.
    definition: Option<String>,
    direction: Judged,
    selector: Selector,
    /// Only a stored one has any, and then one of them must be the caller.
    subjects: Vec<Subject>,
    is_enforced: bool,
    alerts: bool,
}

/// What the endpoints of one configuration share.
pub(crate) struct Court {
    judge: Judge,
    archive: Arc<Archive>,
    retention: Duration,
}

/// One endpoint's message policies. The stored ones hold at every endpoint.
pub(crate) struct Jurisdiction {
    pub(crate) court: Arc<Court>,
    pub(crate) written: Vec<Arc<MessagePolicy>>,
    pub(crate) gateway: Option<String>,
}

impl MessagePolicy {
    pub(crate) fn written(settings: &config::MessagePolicy) -> Self {
        Self {
            id: settings.name.clone(),
            name: settings.name.as_str().into(),
            definition: Some(settings.definition.clone()),
            direction: settings.direction,
            selector: Selector::new(settings.selector.clone()),
            subjects: Vec::new(),
            is_enforced: settings.mode == Mode::Enforce,
            alerts: settings.alert,
        }
    }

    fn stored(id: &str, manifest: Option<&Manifest>) -> Self {
        Self {
            id: id.to_owned(),
            name: manifest.map_or(id, |manifest| &manifest.display_name).into(),
            definition: manifest.map(|manifest| manifest.definition.clone()),
            direction: manifest.map_or(Judged::Both, |manifest| manifest.direction),
            selector: Selector::default(),
            subjects: manifest.map(|manifest| manifest.subjects.clone()).unwrap_or_default(),
            is_enforced: true,
            alerts: false,
        }
    }
}

impl Court {
    pub(crate) fn new(config: &Config, providers: &Providers, archive: &Arc<Archive>) -> Option<Self> {
        Some(Self {
            judge: Judge::new(config.judging()?, providers)?,
            archive: archive.clone(),
            retention: config.audit.retention.unwrap_or(config::Audit::DEFAULT_RETENTION),
        })
    }
}

impl Jurisdiction {
    pub(crate) fn docket(
        &self,
        caller: &Arc<Caller>,
        decision: Uuid,
        site: &Site,
        covers: impl Fn(&Selector) -> bool,
    ) -> Option<Docket> {
        let stored = self.court.archive.in_force();
        let is_for =
            |subjects: &[Subject]| subjects.is_empty() || subjects.iter().any(|it| it.includes(caller, site));
        let all = self.written.iter().chain(stored.iter());
        let policies: Vec<_> =
            all.filter(|policy| covers(&policy.selector) && is_for(&policy.subjects)).cloned().collect();
        (!policies.is_empty()).then(|| Docket {
            court: self.court.clone(),
            policies,
            caller: caller.clone(),
            decision,
            gateway: self.gateway.clone(),
        })
    }

    /// For an MCP client's message. The judge is not shown fixed arguments, which may be credentials.
    pub(crate) async fn hear(
        &self,
        call: &Call,
        site: &Site,
        findings: &mut Findings,
    ) -> Result<(), Box<Refusal>> {
        if call.is_indirect || call.message.method() != method::CALL_TOOL {
            return Ok(());
        }
        let covers = |it: &Selector| it.covers_use(method::CALL_TOOL, &call.caller, &call.subject, site);
        let Some(docket) = self.docket(&call.caller, call.origin.decision, site, covers) else {
            return Ok(());
        };
        let message = without_fixed(&call.message, &call.subject);
        let params = message.params();
        let called = ToolCall {
            name: params.string("name").unwrap_or_default().into_owned(),
            arguments: params.get("arguments").map(Json::text).unwrap_or_default().to_owned(),
        };
        match docket.judge_calls_by(|_| true, Stage::Request, &[], &[called], findings).await {
            Some(objection) => Err(Box::new(Refusal::own(notice(&objection.explanation)))),
            None => Ok(()),
        }
    }
}

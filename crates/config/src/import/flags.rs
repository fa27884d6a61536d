//! ToolHive's flags for auditing and telemetry, and the order in which their sources override each other.

use std::path::PathBuf;

use serde_json::{Map, Value, json};

use super::otel_variables::{self, ENVIRONMENT};
use super::{audit, made_up, read, telemetry, vmcp};
use crate::environment::HOME;
use crate::tree::Node;
use crate::{Diagnostic, Environment, Report, Severity, check};

const COMMAND_LINE: &str = "the command line";

/// Each is the flag of that name, after `--otel-` but for the first two. What is not given is `None` or empty.
#[derive(Clone, Debug, Default)]
pub struct ObservabilityFlags {
    pub enable_audit: bool,
    pub audit_config: Option<PathBuf>,
    pub endpoint: Option<String>,
    pub service_name: Option<String>,
    pub tracing_enabled: Option<bool>,
    pub metrics_enabled: Option<bool>,
    pub sampling_rate: Option<String>,
    pub headers: Vec<crate::Secret>,
    pub insecure: Option<bool>,
    pub enable_prometheus_metrics_path: Option<bool>,
    pub env_vars: Vec<String>,
    pub custom_attributes: Option<String>,
    pub use_legacy_attributes: Option<bool>,
}

/// Flags override the files in `root`, those override ToolHive's user configuration, and that the variables.
pub(crate) fn lay_around(
    root: &mut Node,
    is_vmcp: bool,
    flags: &ObservabilityFlags,
    environment: &Environment,
    report: &mut Report,
) {
    let variables = made_up(ENVIRONMENT, &otel_variables::settings(environment, report), environment, report);
    let user = user_settings(environment, report).map(|otel| telemetry::lower_user(&otel));
    let given = made_up(COMMAND_LINE, &flags.as_user_settings(report), environment, report);
    let lowered = given.as_ref().map(telemetry::lower_user);
    let names_endpoint =
        |layer: &Option<Node>| layer.as_ref().is_some_and(|layer| layer.has("otlp_endpoint"));
    let own = root.take("telemetry");
    let is_toolhives = names_endpoint(&lowered) || (names_endpoint(&user) && !names_endpoint(&own));
    let defaults = given.as_ref().filter(|_| is_toolhives).map(|given| toolhive_defaults(root, given));
    let layers = [defaults, variables, user].into_iter().flatten().filter(|layer| !layer.is_blank());
    let layers = layers.chain(own).chain(lowered.filter(|layer| !layer.is_blank()));
    if let Some(merged) = layers.reduce(|mut earlier, later| {
        earlier.merge(later);
        earlier
    }) {
        root.set(&["telemetry"], merged);
    }

    let settings = match &flags.audit_config {
        Some(path) => read(path, environment, report),
        None if flags.enable_audit && root.at(&["audit", "events"]).is_none() => {
            made_up(COMMAND_LINE, &json!({}), environment, report)
        }
        None => None,
    };
    let Some(mut settings) = settings else { return };
    settings.make_literal();
    vmcp::drop_nulls(&mut settings);
    check::foreign(&mut settings, &audit::shape(), environment, report);
    if let Some(events) =
        audit::lower(&settings, if is_vmcp { "vmcp-server" } else { "toolhive-api" }, report)
    {
        root.set(&["audit", "events"], events);
    }
}

fn toolhive_defaults(root: &Node, origin: &Node) -> Node {
    let servers: Vec<_> = root.entries_at(&["servers"]).map(|(name, _)| name).collect();
    let service =
        if let [only] = servers.as_slice() { format!("thv-{only}") } else { "toolhive-mcp-proxy".to_owned() };
    let mut defaults = origin.derive_map();
    defaults.set(&["service_name"], origin.derive_text(service));
    defaults.set(&["sampling_rate"], origin.derive_text("0.1"));
    defaults
}

/// The `otel` section of ToolHive's own configuration. A fault elsewhere in that file is not ours to report.
fn user_settings(environment: &Environment, report: &mut Report) -> Option<Node> {
    let folder = |name| environment.variable(name).filter(|path| !path.is_empty()).map(PathBuf::from);
    let paths = [environment.toolhive_folder(), folder(HOME).map(|home| home.join(".toolhive"))];
    let path =
        paths.into_iter().flatten().map(|folder| folder.join("config.yaml")).find(|path| path.is_file())?;
    let Some(mut file) = read(&path, environment, &mut Report::default()) else {
        let message = format!("`{}` cannot be read, so its telemetry settings are ignored", path.display());
        report.push(Diagnostic::new(Severity::Warning, &message, Some("mend or remove the file")));
        return None;
    };
    let mut otel = file.take("otel")?;
    otel.make_literal();
    vmcp::drop_nulls(&mut otel);
    // ToolHive reads a zero as unset.
    if otel.get("sampling-rate").and_then(Node::text).is_some_and(|rate| rate.parse() == Ok(0.0)) {
        otel.take("sampling-rate");
    }
    Some(otel)
}

impl ObservabilityFlags {
    /// The `telemetry_config` of a RunConfig for the workload `name`. It is empty if no flag is given.
    pub fn as_run_config(&self, name: &str) -> Result<Map<String, Value>, Report> {
        let mut report = Report::default();
        let mut config = Map::new();
        let given = self.as_user_settings(&mut report);
        if self.endpoint.is_some() {
            let defaults = json!({"serviceName": format!("thv-{name}"), "tracingEnabled": true, "metricsEnabled": true, "samplingRate": "0.1"});
            config.extend(defaults.as_object().cloned().unwrap_or_default());
        }
        let is_set = |value: &Value| *value != json!({}) && *value != json!([]);
        for (flag, value) in given.as_object().into_iter().flatten().filter(|(_, value)| is_set(value)) {
            let mut words = if flag == "env-vars" { "environment-variables" } else { flag }.split('-');
            let first = words.next().unwrap_or_default().to_owned();
            config.insert(
                words.fold(first, |key, word| key + &word[..1].to_uppercase() + &word[1..]),
                value.clone(),
            );
        }
        if report.is_empty() { Ok(config) } else { Err(report) }
    }

    fn as_user_settings(&self, report: &mut Report) -> Value {
        let mut refuse =
            |message: &str, help| report.push(Diagnostic::new(Severity::Error, message, Some(help)));
        let mut headers = Map::new();
        for header in &self.headers {
            match header.expose().split_once('=') {
                Some((name, value)) => drop(headers.insert(name.trim().to_owned(), value.into())),
                None => refuse("a value of `--otel-headers` has no `=`", "write it as `name=value`"),
            }
        }
        let mut attributes = Map::new();
        let listed = self.custom_attributes.iter().flat_map(|list| list.split(',')).map(str::trim);
        for pair in listed.filter(|pair| !pair.is_empty()) {
            let help = "write `--otel-custom-attributes` like `region=eu,team=data`";
            match pair.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
                None => refuse(&format!("invalid attribute format '{pair}': expected key=value"), help),
                Some(("", _)) => refuse(&format!("empty attribute key in '{pair}'"), help),
                Some((key, value)) => drop(attributes.insert(key.to_owned(), value.into())),
            }
        }
        let variables = self
            .env_vars
            .iter()
            .flat_map(|list| list.split(','))
            .map(str::trim)
            .filter(|name| !name.is_empty());
        let mut all = json!({
            "endpoint": self.endpoint,
            "service-name": self.service_name,
            "tracing-enabled": self.tracing_enabled,
            "metrics-enabled": self.metrics_enabled,
            "sampling-rate": self.sampling_rate,
            "headers": headers,
            "insecure": self.insecure,
            "enable-prometheus-metrics-path": self.enable_prometheus_metrics_path,
            "env-vars": variables.collect::<Vec<_>>(),
            "custom-attributes": attributes,
            "use-legacy-attributes": self.use_legacy_attributes,
        });
        all.as_object_mut().into_iter().for_each(|all| all.retain(|_, value| !value.is_null()));
        all
    }
}

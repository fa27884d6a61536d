//! The rules for `audit` and `telemetry`. Messages that ToolHive also gives use its words.

use super::headers;
use crate::import::ENVIRONMENT;
use crate::tree::Node;
use crate::{Events, Report, suggest};

pub(super) fn check(root: &Node, report: &mut Report) {
    for (key, what) in [("types", "event type"), ("exclude_types", "exclude event type")] {
        let is_unknown = |name: &&Node| name.text().is_some_and(|name| !Events::TYPES.contains(&name));
        for name in root.items_at(&["audit", "events", key]).iter().filter(is_unknown) {
            let help = suggest::help(name.written(), Events::TYPES.iter().copied());
            report.error(&name.span, format!("unknown {what}: {}", name.written()), help);
        }
    }
    let Some(telemetry) = root.get("telemetry") else { return };
    let is_off = |signal| telemetry.at(&[signal, "enabled"]).and_then(Node::boolean) == Some(false);
    // A platform may set the variable for every program, wanted or not.
    let endpoint = telemetry.get("otlp_endpoint").filter(|endpoint| endpoint.span.source.name != ENVIRONMENT);
    if let Some(endpoint) = endpoint.filter(|_| is_off("traces") && is_off("metrics")) {
        let message = "OTLP endpoint is configured but both tracing and metrics are disabled";
        report.error(endpoint.place(), message, "turn one of them on, or remove the endpoint");
    }
    for holder in [Some(telemetry), telemetry.get("traces"), telemetry.get("metrics")].into_iter().flatten() {
        headers::check(holder, report);
    }
}

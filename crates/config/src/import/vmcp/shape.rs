//! The keys of a vMCP file. Sections that are refused whole are not looked into.

use crate::check::shape::Shape;
use crate::import::{audit, session_storage, telemetry};

pub(super) fn file() -> Shape {
    Shape::record([
        ("name", Shape::text()),
        ("groupRef", Shape::text()),
        ("metadata", Shape::Any),
        ("backends", Shape::list(backend())),
        ("incomingAuth", super::incoming::shape()),
        ("outgoingAuth", super::outgoing::shape()),
        ("aggregation", aggregation()),
        ("operational", operational()),
        ("sessionManagementV2", Shape::Bool),
        ("audit", audit::shape()),
        ("authServer", Shape::Any),
        ("codeMode", Shape::Any),
        ("compositeToolRefs", Shape::Any),
        ("compositeTools", Shape::Any),
        ("optimizer", Shape::Any),
        ("passthroughHeaders", Shape::list(Shape::text())),
        ("rateLimiting", super::rate_limits::shape()),
        ("sessionStorage", session_storage::vmcp_shape()),
        ("telemetry", telemetry::vmcp_shape()),
    ])
}

fn backend() -> Shape {
    Shape::record([
        ("name", Shape::text()),
        ("url", Shape::formatted("http-url")),
        ("transport", Shape::choice(&["sse", "streamable-http"])),
        ("type", Shape::choice(&["entry", ""])),
        ("caBundlePath", Shape::text()),
        ("metadata", Shape::Any),
    ])
}

fn aggregation() -> Shape {
    let tool =
        Shape::record([("name", Shape::text()), ("description", Shape::text()), ("annotations", Shape::Any)]);
    let workload = Shape::record([
        ("workload", Shape::text()),
        ("filter", Shape::list(Shape::text())),
        ("excludeAll", Shape::Bool),
        ("overrides", Shape::map(tool)),
        ("toolConfigRef", Shape::Any),
    ]);
    let settings =
        Shape::record([("prefixFormat", Shape::text()), ("priorityOrder", Shape::list(Shape::text()))]);
    Shape::record([
        ("conflictResolution", Shape::choice(&["prefix", "priority", "manual"])),
        ("conflictResolutionConfig", settings),
        ("excludeAllTools", Shape::Bool),
        ("defaultToolVisibility", Shape::choice(&["allow", "deny"])),
        ("tools", Shape::list(workload)),
    ])
}

fn operational() -> Shape {
    let duration = || Shape::formatted("time-span");
    let count = || Shape::Integer(0..=u32::MAX.into());
    let breaker =
        Shape::record([("enabled", Shape::Bool), ("failureThreshold", count()), ("timeout", Shape::text())]);
    let failure_handling = Shape::record([
        ("healthCheckInterval", duration()),
        ("healthCheckTimeout", Shape::text()),
        ("statusReportingInterval", Shape::text()),
        ("unhealthyThreshold", count()),
        ("partialFailureMode", Shape::choice(&["fail", "best_effort", "bestEffort"])),
        ("circuitBreaker", breaker),
    ]);
    Shape::record([
        ("logLevel", Shape::text()),
        ("timeouts", Shape::record([("default", duration()), ("perWorkload", Shape::map(duration()))])),
        ("failureHandling", failure_handling),
    ])
}

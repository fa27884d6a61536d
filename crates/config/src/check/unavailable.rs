//! Keys that are reserved for features this version does not have. Each is refused by name.

use crate::Report;
use crate::source::Span;

/// The place of a mapping, and its reserved keys. `*` stands for a name that the user picks.
const KEYS: &[(&str, &[&str])] = &[
    ("", &["approvals", "pinning", "tool_search"]),
    ("admin", &["listen", "roles"]),
    ("registry.sources", &["kubernetes"]),
    ("gateways.*", &["approvals"]),
];

pub(crate) fn is_key(place: &str, key: &str) -> bool {
    KEYS.iter().any(|(at, keys)| *at == place && keys.contains(&key))
}

/// Reports that `what` is not available.
pub(crate) fn refuse(span: &Span, what: &str, report: &mut Report) {
    report.error(
        span,
        format!("{what} is not available in this version"),
        "Tollhouse never ignores a setting; remove it to run without it",
    );
}

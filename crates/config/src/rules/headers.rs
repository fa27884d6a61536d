//! The headers that may be sent to a server.

use std::collections::HashSet;

use crate::Report;
use crate::tree::Node;

/// These describe one connection or who is behind a proxy, so a fixed value would be a lie.
const RESTRICTED: &[&str] = &[
    "connection",
    "content-length",
    "forwarded",
    "host",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
    "x-real-ip",
];

pub(super) fn check(server: &Node, report: &mut Report) {
    let mut seen = HashSet::new();
    for (name, value) in server.entries_at(&["headers"]) {
        let lower = name.to_ascii_lowercase();
        let place = value.place();
        if name.is_empty()
            || !name.chars().all(|c| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c))
        {
            report.error(place, "this is not a valid header name", "use letters, digits and `-`");
        } else if RESTRICTED.contains(&&*lower) {
            report.error(
                place,
                format!("the header `{name}` is restricted and cannot be forwarded"),
                "remove it",
            );
        } else if lower.starts_with("mcp-") || matches!(&*lower, "accept" | "content-type" | "last-event-id")
        {
            let message = format!("the header `{name}` belongs to the protocol");
            report.error(place, message, "remove it; Tollhouse sets it on each request");
        } else if !seen.insert(lower) {
            report.error(
                place,
                format!("the header `{name}` is set twice"),
                "header names ignore case; keep one",
            );
        }
        if value.text().is_some_and(|text| text.contains(|c: char| c.is_control() && c != '\t')) {
            let message = "a header's value cannot hold a line break or other control character";
            report.error(&value.span, message, "remove it, from the variable's value too if there is one");
        }
    }
}

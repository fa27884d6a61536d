//! The rules within one server's `credentials`.

use std::time::Duration;

use super::identity::{check_duration, check_params, check_transport, needs};
use crate::Report;
use crate::tree::Node;

pub(super) fn check(server: &Node, report: &mut Report) {
    let Some(credentials) = server.get("credentials") else { return };
    let kind = credentials.get("type").and_then(Node::text).unwrap_or_default();
    let sets_authorization =
        !matches!(kind, "" | "none" | "header_injection" | "claim_injection") && !credentials.has("header");
    for (name, value) in server.entries_at(&["headers"]) {
        let name = name.to_ascii_lowercase();
        if (sets_authorization && name == "authorization")
            || (kind == "claim_injection" && name.starts_with("x-user-"))
        {
            let message = format!("`credentials` of type `{kind}` set this header");
            report.error(value.place(), message, "keep one of the two");
        }
    }
    check_transport(credentials, &["token_url", "authorization_url", "issuer"], report);
    check_params(credentials, report);
    needs(credentials, "client_secret", "client_id", report);
    if kind == "oauth" {
        needs(credentials, "authorization_url", "token_url", report);
        needs(credentials, "token_url", "authorization_url", report);
        needs(credentials, "token_url", "client_id", report);
    }
    if kind == "aws_sts" {
        check_roles(credentials, report);
    }
}

fn check_roles(credentials: &Node, report: &mut Report) {
    check_duration(
        credentials,
        "session_duration",
        Duration::from_mins(15)..=Duration::from_hours(12),
        "15m to 12h",
        report,
    );
    if !credentials.has("role_arn") && credentials.get("roles").is_none_or(Node::is_blank) {
        report.error(credentials.place(), "`aws_sts` has no role to assume", "add `role_arn` or `roles`");
    }
    for role in credentials.items_at(&["roles"]).iter().filter(|role| !role.is_faulty()) {
        if role.has("claim") == role.has("matcher") {
            report.error(role.place(), "a role needs either `claim` or `matcher`", "give it one of the two");
        }
    }
}

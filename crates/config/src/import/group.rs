//! The running workloads of a group, as servers.

use serde_json::{Map, Value, json};

use super::made_up;
use crate::tree::Node;
use crate::{Diagnostic, Environment, Report, Severity};

pub(super) fn servers(
    group: &str,
    environment: &Environment,
    report: &mut Report,
) -> Result<Option<Node>, String> {
    let members = environment.members_of(group)?.into_iter();
    let servers: Map<String, Value> =
        members.map(|member| (member.name, json!({"url": member.url}))).collect();
    Ok(made_up(&format!("the group `{group}`"), &servers.into(), environment, report))
}

/// With no file, names are always prefixed, so that they stay the same as workloads come and go.
pub(super) fn tree(
    group: &str,
    is_alone: bool,
    environment: &Environment,
    report: &mut Report,
) -> Option<Node> {
    let servers = servers(group, environment, report)
        .map_err(|cause| report.push(Diagnostic::new(Severity::Error, &cause, None)))
        .ok()??;
    let mut tree = servers.derive_map();
    if is_alone {
        tree.set(&["naming", "strategy"], servers.derive_text("prefix"));
    }
    tree.set(&["servers"], servers);
    Some(tree)
}

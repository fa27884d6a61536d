//! ToolHive's `--authz-config` file.

use crate::check::shape::Shape;
use crate::check::{self, unavailable};
use crate::tree::{Node, Value};
use crate::{Environment, Report};

pub(super) fn recognises(root: &Node) -> bool {
    !root.has("servers")
        && (root.has("version") || root.has("type"))
        && (root.has("cedar")
            || root.has("pdp")
            || root.get("type").is_some_and(|kind| kind.written().ends_with("v1")))
}

/// The `policy` that the file stands for.
pub(super) fn lower(mut root: Node, environment: &Environment, report: &mut Report) -> Node {
    root.make_literal();
    check::foreign(&mut root, &shape(), environment, report);
    let faulty = root.derive(Value::Faulty);
    if let Some(kind) = root.get("type").filter(|kind| kind.text() == Some("httpv1")) {
        unavailable::refuse(&kind.span, "an external decision point (`type: httpv1`)", report);
        return faulty;
    }
    for key in ["version", "type", "cedar"] {
        if root.get(key).is_none_or(|node| node.text() == Some("")) {
            let help = "an authorization file has `version: \"1.0\"`, `type: cedarv1` and `cedar.policies`";
            report.error(&root.span, format!("`{key}` is required"), help);
        }
    }
    if let Some(pdp) = root.get("pdp") {
        unavailable::refuse(pdp.place(), "`pdp`", report);
    }
    let keys = [
        ("entities_json", "entities"),
        ("group_claim_name", "group_claim"),
        ("role_claim_name", "role_claim"),
        ("group_entity_type", "group_entity_type"),
        ("multi_valued_claims", "multi_valued_claims"),
    ];
    root.get("cedar").map_or(faulty, |cedar| policy(cedar, &keys, "primary_upstream_provider", report))
}

/// Lowers Cedar settings, which a vMCP file holds too. `keys` pairs their spellings with ours.
pub(super) fn policy(cedar: &Node, keys: &[(&str, &str)], provider_key: &str, report: &mut Report) -> Node {
    if cedar.is_faulty() {
        return cedar.clone();
    }
    // ToolHive reads an empty string as unset.
    let setting = |key| cedar.get(key).filter(|node| !node.is_blank() && node.text() != Some(""));
    let mut policy = cedar.derive_map();
    match setting("policies") {
        Some(policies) => policy.set(&["cedar"], policies.clone()),
        None => report.error(cedar.place(), "at least one policy is required", "add one under `policies`"),
    }
    for (theirs, ours) in keys {
        if let Some(node) = setting(theirs) {
            policy.set(&[ours], node.clone());
        }
    }
    if let Some(provider) = setting(provider_key) {
        unavailable::refuse(provider.place(), &format!("`{provider_key}`"), report);
    }
    policy.set(&["denial_status"], cedar.derive_text("403"));
    policy
}

fn shape() -> Shape {
    let cedar = Shape::record([
        ("policies", Shape::list(Shape::text())),
        ("entities_json", Shape::Any),
        ("group_claim_name", Shape::text()),
        ("role_claim_name", Shape::text()),
        ("group_entity_type", Shape::text()),
        ("primary_upstream_provider", Shape::text()),
        ("multi_valued_claims", Shape::list(Shape::text())),
    ]);
    Shape::record([
        ("version", Shape::text()),
        ("type", Shape::choice(&["cedarv1", "httpv1"])),
        ("cedar", cedar),
        ("pdp", Shape::Any),
    ])
}

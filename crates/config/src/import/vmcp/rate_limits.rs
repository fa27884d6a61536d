//! The `rateLimiting` block of a vMCP file.

use super::require;
use crate::Report;
use crate::check::shape::Shape;
use crate::import::exact_names;
use crate::tree::{Node, Value};

/// The entries of `rate_limits`.
pub(in crate::import) fn lower(block: &Node, report: &mut Report) -> Vec<Node> {
    let mut limits = buckets(block, "", report);
    for tool in block.items_at(&["tools"]) {
        let Some(name) = require(tool, "name", "a tool's name is required", report) else { continue };
        let names = exact_names(name.derive(Value::List(vec![name.clone()])), report);
        for mut limit in buckets(tool, &format!("{}.", name.written()), report) {
            limit.set(&["match", "tools"], names.clone());
            limits.push(limit);
        }
    }
    limits
}

fn buckets(holder: &Node, prefix: &str, report: &mut Report) -> Vec<Node> {
    let mut limits = Vec::new();
    for (key, by) in [("shared", "all"), ("perUser", "user")] {
        let Some(bucket) = holder.get(key) else { continue };
        let mut limit = bucket.derive_map();
        let name = format!("{prefix}{key}");
        for (ours, text) in [("name", &*name), ("by", by), ("refusal", "tool_error"), ("on_failure", "allow")]
        {
            limit.set(&[ours], bucket.derive_text(text));
        }
        for (theirs, ours) in [("maxTokens", "calls"), ("refillPeriod", "per")] {
            let given = require(bucket, theirs, &format!("{theirs} is required"), report);
            limit.set(&[ours], given.cloned().unwrap_or_else(|| bucket.derive(Value::Faulty)));
        }
        limits.push(limit);
    }
    limits
}

pub(in crate::import) fn shape() -> Shape {
    let bucket = || Shape::record([("maxTokens", Shape::text()), ("refillPeriod", Shape::text())]);
    let tool = Shape::record([("name", Shape::text()), ("shared", bucket()), ("perUser", bucket())]);
    Shape::record([("shared", bucket()), ("perUser", bucket()), ("tools", Shape::list(tool))])
}

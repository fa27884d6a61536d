//! A file of data that another crate checks, with the places for that crate's faults to point at.

use serde_json::Value;

use crate::decode::Decoded;
use crate::source::Source;
use crate::tree::Node;
use crate::{Diagnostic, Report, Severity, load, parse};

pub struct Located {
    pub data: Value,
    root: Node,
}

impl Located {
    /// JSON as people write it, or YAML if `name` says so. Diagnostics quote all of it.
    pub fn parse(name: &str, text: &str) -> Result<Self, Report> {
        let is_yaml = [".yaml", ".yml"].iter().any(|end| name.ends_with(end));
        let source =
            Source::new(name, if is_yaml { "data.yaml" } else { "data.json" }.into(), text.to_owned());
        source.whole().reveal();
        let mut report = Report::default();
        let documents = parse::documents(&Decoded { source, damage: Vec::new() }, &mut report);
        let root = match documents.filter(|_| report.errors() == 0).map(<[Node; 1]>::try_from) {
            Some(Ok([root])) => root,
            Some(Err(_)) => {
                return Err(Diagnostic::new(
                    Severity::Error,
                    &format!("{name} must hold one document"),
                    None,
                )
                .into());
            }
            None => return Err(report),
        };
        Ok(Self { data: load::deserialize(&root, &mut report).ok_or(report)?, root })
    }

    /// At as much of `path` as exists. Keys match whatever their case and underscores.
    pub fn place(&self, diagnostic: Diagnostic, path: &[String]) -> Diagnostic {
        let plain = |key: &str| key.replace('_', "").to_ascii_lowercase();
        let mut node = &self.root;
        for step in path {
            let item = step.parse().ok().and_then(|index: usize| node.items().get(index));
            let entry = || node.entries().find(|(key, _)| plain(key) == plain(step)).map(|(_, node)| node);
            let Some(next) = item.or(node.get(step)).or_else(entry) else { break };
            node = next;
        }
        diagnostic.at(if node.written().is_empty() { node.place() } else { &node.span })
    }
}

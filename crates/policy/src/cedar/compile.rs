//! Parses the operator's policies, and reports every fault where it was written.

use std::ops::Range;

use cedar_policy::{Entities, EntityTypeName, ParseError, PolicySet};
use miette::Diagnostic as _;
use tollhouse_config::{Diagnostic, Policy, Severity, Snippet};

use super::lint::Vocabulary;
use super::rule::Rule;
use super::{entities, lint};

/// Keeps a policy from overflowing the stack of the parser or the evaluator.
const EXPRESSION_DEPTH: usize = 200;

pub(super) struct Compiled {
    pub(super) rules: Vec<Rule>,
    pub(super) entities: Entities,
    pub(super) group_type: Option<EntityTypeName>,
    pub(super) diagnostics: Vec<Diagnostic>,
}

pub(super) fn compile(policy: &Policy) -> Compiled {
    let mut diagnostics = Vec::new();
    let entities = policy.entities.as_ref().map(entities::parse).transpose().unwrap_or_else(|fault| {
        diagnostics.push(fault);
        None
    });
    let group_type = policy.group_entity_type.parse().ok();
    if group_type.is_none() {
        let message = format!("`{}` cannot be the groups' entity type", policy.group_entity_type);
        diagnostics.push(Diagnostic::new(
            Severity::Error,
            &message,
            Some("use a plain identifier, such as `Group`"),
        ));
    }
    let mut compiled = Compiled {
        rules: Vec::new(),
        entities: entities.unwrap_or_else(Entities::empty),
        group_type,
        diagnostics,
    };
    let vocabulary = Vocabulary::new(&policy.group_entity_type, &compiled.entities);
    for (index, source) in policy.sources.iter().enumerate() {
        match PolicySet::from_str_with_depth_limit(source.text(), EXPRESSION_DEPTH) {
            Ok(parsed) => compiled.add(source, &parsed, &vocabulary),
            Err(errors) => {
                compiled.diagnostics.extend(errors.iter().map(|error| syntax_fault(source, index, error)))
            }
        }
    }
    compiled
}

impl Compiled {
    fn add(&mut self, source: &Snippet, parsed: &PolicySet, vocabulary: &Vocabulary) {
        for template in parsed.templates() {
            let range = find(source.text(), 0, &template.to_string());
            let help = "write the principal or resource in place of each `?` slot".to_owned();
            self.diagnostics.push(source.diagnostic(
                Severity::Error,
                range,
                "policy templates are not supported".into(),
                Some(help),
            ));
        }
        let mut policies: Vec<_> = parsed.policies().collect();
        // The parser numbers them `policy0`, `policy1` and so on.
        policies.sort_by_cached_key(|policy| (policy.id().to_string().len(), policy.id().to_string()));
        let mut searched = 0;
        for policy in policies {
            let range = find(source.text(), searched, &policy.to_string()).unwrap_or(searched..searched);
            searched = range.end;
            let form = match policy.to_json() {
                Ok(form) => form,
                Err(error) => {
                    self.diagnostics.push(source.diagnostic(
                        Severity::Error,
                        Some(range),
                        error.to_string(),
                        None,
                    ));
                    continue;
                }
            };
            for warning in lint::check(&form, vocabulary) {
                let at =
                    find(&source.text()[..range.end], range.start, &warning.token).unwrap_or(range.clone());
                self.diagnostics.push(source.diagnostic(
                    Severity::Warning,
                    Some(at),
                    warning.message,
                    Some(warning.help),
                ));
            }
            let name = policy.annotation("id").map_or_else(|| source.place(range.start), str::to_owned);
            self.rules.push(Rule::new(&name, &form));
        }
    }
}

fn syntax_fault(source: &Snippet, index: usize, error: &ParseError) -> Diagnostic {
    let label = error.labels().and_then(|mut labels| labels.next());
    let range = label.as_ref().map(|label| label.offset()..label.offset() + label.len());
    let is_type_list = range.as_ref().is_some_and(|range| {
        source.text().get(..range.start).is_some_and(|before| before.ends_with("::"))
            && source.text()[range.start..].starts_with('[')
    });
    let help = if is_type_list {
        Some(r#"Cedar has no `Tool::[…]`; write `when { resource in [Tool::"a", Tool::"b"] }`"#.to_owned())
    } else {
        error.help().map(|help| help.to_string()).or_else(|| label?.label().map(str::to_owned))
    };
    source.diagnostic(Severity::Error, range, format!("failed to parse policy {index}: {error}"), help)
}

fn find(text: &str, from: usize, wanted: &str) -> Option<Range<usize>> {
    let start = from + text.get(from..)?.find(wanted)?;
    Some(start..start + wanted.len())
}

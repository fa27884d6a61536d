//! Warns of policies that parse but can never match, or can only fail.

use std::collections::HashSet;

use cedar_policy::Entities;
use serde_json::Value;

use super::scene::MODEL;
use super::syntax::{attribute_use, entity, walk};
use super::variant::ARGUMENT_PREFIX;
use crate::subject::Subject;

const MODEL_TYPES: [&str; 7] = ["Client", "Action", "MCP", "Tool", "Prompt", "Resource", "FeatureType"];
/// ToolHive defines these and evaluates none of them.
const LIST_ACTIONS: [&str; 3] = ["list_tools", "list_prompts", "list_resources"];
const RESOURCE_ATTRIBUTES: [&str; 6] = ["name", "uri", "operation", "feature", "server", "own_name"];

pub(super) struct Warning {
    /// The text to point at.
    pub(super) token: String,
    pub(super) message: String,
    pub(super) help: String,
}

/// The names that the operator has added to the model.
pub(super) struct Vocabulary {
    group_type: String,
    types: HashSet<String>,
    attributes: HashSet<String>,
    actions: HashSet<String>,
}

impl Vocabulary {
    pub(super) fn new(group_type: &str, entities: &Entities) -> Self {
        let (mut types, mut attributes, mut actions) = (HashSet::new(), HashSet::new(), HashSet::new());
        for entity in entities.iter() {
            let (uid, given, parents) = entity.clone().into_inner();
            attributes.extend(given.into_keys());
            for uid in parents.into_iter().chain([uid]) {
                if uid.type_name().basename() == "Action" {
                    actions.insert(uid.id().unescaped().to_owned());
                }
                types.insert(uid.type_name().to_string());
            }
        }
        Self { group_type: group_type.to_owned(), types, attributes, actions }
    }

    fn check_entity(&self, kind: &str, id: &str) -> Option<Warning> {
        if kind == "Action" {
            let is_known =
                MODEL.iter().any(|(_, [_, action, ..])| *action == id) || self.actions.contains(id);
            let meant = MODEL
                .iter()
                .find(|(_, [.., feature])| id.to_lowercase().contains(feature) && !id.contains("list"));
            let help = match meant {
                Some((_, [_, action, ..])) => format!(r#"write `Action::"{action}"`"#),
                None => {
                    "the actions are `call_tool`, `get_prompt` and `read_resource`; lists follow from them"
                        .into()
                }
            };
            let message = format!("no request has the action {id:?}, so this never matches");
            return (!is_known && !LIST_ACTIONS.contains(&id)).then(|| Warning {
                token: format!("{id:?}"),
                message,
                help,
            });
        }
        let is_known = MODEL_TYPES.contains(&kind) || kind == self.group_type || self.types.contains(kind);
        (!is_known).then(|| Warning {
            token: format!("{kind}::"),
            message: format!("no entity has the type `{kind}`, so this never matches"),
            help: format!(
                "callers are `Client` in `{}`; resources are `Tool`, `Prompt` or `Resource` in `MCP`",
                self.group_type
            ),
        })
    }

    fn check_attribute(&self, of: &str, name: &str) -> Option<Warning> {
        let is_claim = name.starts_with("claim_") || name.starts_with("claimset_");
        let is_argument = name.starts_with(ARGUMENT_PREFIX);
        let is_given = self.attributes.contains(name);
        let help = match of {
            "principal" if !is_claim && !is_given => {
                format!("claims have a prefix: `principal.claim_{name}`")
            }
            "context" if !is_claim && !is_argument => {
                format!("write `context.arg_{name}` or `context.claim_{name}`")
            }
            "resource"
                if !(is_argument
                    || is_given
                    || RESOURCE_ATTRIBUTES.contains(&name)
                    || Subject::HINTS.contains(&name)) =>
            {
                format!(
                    "a resource has `{}`, the annotation hints and `arg_…`",
                    RESOURCE_ATTRIBUTES.join("`, `")
                )
            }
            _ => return None,
        };
        let message =
            format!("`{of}` never has `{name}`, and a policy that reads a missing attribute denies the call");
        Some(Warning { token: name.to_owned(), message, help })
    }
}

/// `policy` is in Cedar's JSON form.
pub(super) fn check(policy: &Value, vocabulary: &Vocabulary) -> Vec<Warning> {
    let mut warnings: Vec<Warning> = check_scope(policy, vocabulary).into_iter().collect();
    for part in ["principal", "action", "resource", "conditions"] {
        walk(&policy[part], &mut |part| {
            let warning = match (entity(part), attribute_use(part)) {
                (Some((kind, id)), _) => vocabulary.check_entity(kind, id),
                (_, Some((of, name))) => vocabulary.check_attribute(of, name),
                _ => None,
            };
            warnings.extend(warning.filter(|new| warnings.iter().all(|seen| seen.token != new.token)));
        });
    }
    warnings
}

fn check_scope(policy: &Value, vocabulary: &Vocabulary) -> Option<Warning> {
    let exactly = |part: &str| entity(&policy[part]["entity"]).filter(|_| policy[part]["op"] == "==");
    let never = |kind: &str, cause: String, help: String| {
        Some(Warning { token: format!("{kind}::"), message: format!("{cause}, so this never matches"), help })
    };
    if let Some((kind, id)) = exactly("principal").filter(|(kind, _)| *kind == vocabulary.group_type) {
        return never(
            kind,
            "a caller is never a group".into(),
            format!("write `principal in {kind}::{id:?}`"),
        );
    }
    let (kind, id) = exactly("resource")?;
    if kind == "MCP" {
        return never(
            kind,
            "a resource is never a server".into(),
            format!("write `resource in MCP::{id:?}`"),
        );
    }
    let (_, action) = exactly("action")?;
    let (_, [_, fitting, ..]) = MODEL.iter().find(|(_, [known, ..])| *known == kind)?;
    let is_other_action = action != *fitting && MODEL.iter().any(|(_, [_, known, ..])| *known == action);
    never(kind, format!("`{action}` is never done to a `{kind}`"), format!(r#"write `Action::"{fitting}"`"#))
        .filter(|_| is_other_action)
}

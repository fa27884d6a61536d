//! One Cedar policy, and whether it matches.

use std::sync::{Arc, OnceLock};

use cedar_policy::{AuthorizationError, Authorizer, Decision, EntityUid, EvaluationError, Policy, PolicySet};
use serde_json::{Value, json};
use tollhouse_wire::Object;

use super::ambiguity::{self, JsonType};
use super::numbers::{self, AS_DECIMAL};
use super::scene::Scene;
use super::syntax::{attribute_use, entity, split, uses_whole_context, walk};
use super::variant::{self, ARGUMENT_PREFIX, Assumption};

type Variant = OnceLock<Result<Box<PolicySet>, String>>;

pub(super) struct Rule {
    /// Its `@id`, or else its file and line.
    pub(super) name: Arc<str>,
    pub(super) is_forbid: bool,
    pub(super) sample_uris: Vec<String>,
    /// Every string and entity id that it spells out.
    pub(super) literals: Vec<String>,
    /// The context attributes that it reads, or nothing if it reads the context as a whole.
    pub(super) context_names: Option<Vec<String>>,
    /// The types of the literals that it compares each argument with.
    pub(super) argument_types: Vec<(String, JsonType)>,
    /// The scope's three constraints, in Cedar's JSON form.
    scope: Value,
    condition: Value,
    minds_other_names: bool,
    /// By assumption, then for the exposed name and for another. Most are never needed.
    variants: [[Variant; 2]; 3],
}

impl Rule {
    /// `policy` is in Cedar's JSON form.
    pub(super) fn new(name: &str, policy: &Value) -> Self {
        let is_forbid = policy["effect"] != "permit";
        let condition = numbers::mark_decimal_reads(&variant::condition_of(policy));
        let (mut context_names, mut sample_uris) = (Vec::new(), Vec::new());
        let (mut literals, mut argument_types) = (Vec::new(), Vec::new());
        walk(&condition, &mut |part| {
            if let Some(("context", name)) = attribute_use(part) {
                context_names.push(name.to_owned());
            }
            argument_types.extend(ambiguity::types_compared(part));
            sample_uris.extend(sample_uri(part));
            literals.extend(literal(part).map(str::to_owned));
        });
        context_names.sort_unstable();
        context_names.dedup();
        Self {
            name: name.into(),
            is_forbid,
            sample_uris,
            literals,
            context_names: (!uses_whole_context(&condition)).then_some(context_names),
            scope: json!({"principal": policy["principal"], "action": policy["action"], "resource": policy["resource"]}),
            minds_other_names: variant::under_other_name(&condition, is_forbid) != condition,
            condition,
            argument_types,
            variants: Default::default(),
        }
    }

    /// The type and name of the one resource in its scope, if it has only one.
    pub(super) fn only_resource(&self) -> Option<(&str, &str)> {
        let scope = &self.scope["resource"];
        entity(&scope["entity"]).filter(|_| scope["op"] == "==")
    }

    pub(super) fn reads_arguments(&self) -> bool {
        self.context_names
            .as_ref()
            .is_none_or(|names| names.iter().any(|name| name.starts_with(ARGUMENT_PREFIX)))
    }

    pub(super) fn argument_names(&self) -> impl Iterator<Item = &str> {
        let names = self.context_names.iter().flatten().filter_map(|name| name.strip_prefix(ARGUMENT_PREFIX));
        names
            .map(|name| name.trim_end_matches(AS_DECIMAL))
            .flat_map(|name| [Some(name), name.strip_suffix("_present")])
            .flatten()
    }

    /// A forbid matches if it does under any of the resource's names, and a permit if it does under all.
    pub(super) fn matches(
        &self,
        assumption: Assumption,
        scene: &Scene,
        arguments: &Object,
    ) -> Result<bool, String> {
        let others = scene.other_resources().filter(|_| self.minds_other_names).map(Some);
        for other in [None].into_iter().chain(others) {
            if self.matches_as(other, assumption, scene, arguments)? == self.is_forbid {
                return Ok(self.is_forbid);
            }
        }
        Ok(!self.is_forbid)
    }

    fn matches_as(
        &self,
        other: Option<&EntityUid>,
        assumption: Assumption,
        scene: &Scene,
        arguments: &Object,
    ) -> Result<bool, String> {
        let policies = self.variant(assumption, other.is_some())?;
        let request = scene.request(self.context_names.as_deref(), arguments, other)?;
        let response = Authorizer::new().is_authorized(&request, policies, &scene.entities);
        match response.diagnostics().errors().next() {
            Some(AuthorizationError::PolicyEvaluationError(error)) => Err(describe(error.inner())),
            None => Ok(response.decision() == Decision::Allow),
        }
    }

    /// Always a permit, so that "allow" means "matches".
    fn variant(&self, assumption: Assumption, under_other_name: bool) -> Result<&PolicySet, String> {
        let built = self.variants[assumption as usize][usize::from(under_other_name)].get_or_init(|| {
            let mut condition = variant::assuming(&self.condition, assumption);
            if under_other_name {
                condition = variant::under_other_name(&condition, self.is_forbid);
            }
            let policy = json!({
                "effect": "permit",
                "principal": self.scope["principal"],
                "action": self.scope["action"],
                "resource": {"op": "All"},
                "conditions": [{"kind": "when", "body": condition}],
            });
            let policy = Policy::from_json(None, policy).map_err(|error| error.to_string())?;
            PolicySet::from_policies([policy]).map(Box::new).map_err(|error| error.to_string())
        });
        built.as_deref().map_err(Clone::clone)
    }
}

/// Cedar's own text, where that cannot quote an argument's value.
fn describe(error: &EvaluationError) -> String {
    match error {
        EvaluationError::IntegerOverflow(_) => "integer overflow".to_owned(),
        EvaluationError::FailedExtensionFunctionExecution(_) => {
            "a function was given an invalid value".to_owned()
        }
        other => other.to_string(),
    }
}

fn literal(expression: &Value) -> Option<&str> {
    let (_, value) = split(expression).filter(|(operator, _)| *operator == "Value")?;
    value.as_str().or(entity(value).map(|(_, id)| id))
}

/// A URI that `expression` names, or one that fits the pattern that it is.
fn sample_uri(expression: &Value) -> Option<String> {
    let sample = match split(expression)? {
        ("like", operands) => operands["pattern"]
            .as_array()?
            .iter()
            .map(|part| part["Literal"].as_str().unwrap_or("x"))
            .collect(),
        _ => literal(expression)?.to_owned(),
    };
    sample.contains(':').then_some(sample)
}

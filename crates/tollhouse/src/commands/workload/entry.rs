//! `run NAME`: an entry of a registry, as the keys of a RunConfig that no flag has set.

use std::io::IsTerminal;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::{Value, json};
use tollhouse_config::Environment;
use tollhouse_registry::{Plan, Question, Target, Way, Wishes, location_of};
use tollhouse_workloads::RunConfig;

use super::flags::Flags;
use crate::cli::wrong_usage;
use crate::commands::registry::{Found, Library};
use crate::{home, terminal};

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Registry")]
pub(super) struct Choice {
    /// The one source to look the name up in
    #[arg(long, alias = "registry", value_name = "NAME")]
    source: Option<String>,
    /// Which of the entry's offers to run [default: the first of these that can run here]
    #[arg(long, value_name = "TYPE", value_parser = Way::ALL.map(Way::as_str))]
    package: Option<String>,
    /// A value that the entry asks for; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    input: Vec<String>,
    /// Agree to the permissions that the entry asks for
    #[arg(long, short)]
    pub(super) yes: bool,
}

pub(super) struct Chosen {
    pub(super) found: Found,
    pub(super) plan: Plan,
}

impl Choice {
    /// Nothing, if `target` is no entry's name.
    pub(super) fn choose(
        &self,
        target: &str,
        has_args: bool,
        flags: &Flags,
        may_ask: bool,
        environment: &Environment,
    ) -> Result<Option<Chosen>> {
        let must_be_entry = self.source.is_some() || self.package.is_some() || !self.input.is_empty();
        if !must_be_entry && (target.contains([':', '@']) || target.matches('/').count() > 1) {
            return Ok(None);
        }
        let library = Library::open(self.source.as_deref())?;
        let Some(found) =
            (if must_be_entry { Some(library.require(target)?) } else { library.find(target)? })
        else {
            return Ok(None);
        };
        let pair =
            |text: &String| text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()));
        let inputs: Vec<_> = self
            .input
            .iter()
            .map(pair)
            .collect::<Option<_>>()
            .ok_or_else(|| wrong_usage("write `--input` as `NAME=VALUE`"))?;
        let way = Way::ALL.into_iter().find(|way| Some(way.as_str()) == self.package.as_deref());
        let mut wishes = Wishes {
            way,
            has_args,
            avoids_images: way.is_none() && found.should_avoid_images(flags.runtime()),
            ..flags.wishes(environment)?
        };
        wishes.inputs.extend(inputs.iter().cloned());
        let mut plan = found.plan(&wishes, environment)?;
        if let Some((unknown, _)) = inputs.iter().find(|(given, _)| {
            plan.questions.iter().all(|question| question.name != given.trim_start_matches('-'))
        }) {
            bail!(
                "`{}` has no input `{unknown}`; `tollhouse registry info` lists its inputs",
                found.entry.name
            );
        }
        let mut answers: Vec<(String, String)> = Vec::new();
        for question in &plan.questions {
            let stored =
                flags.secrets().find(|(_, target)| *target == question.name && !plan.is_variable(target));
            let answer = match stored {
                _ if answers.iter().any(|(name, _)| *name == question.name) => continue,
                Some((secret, _)) => home::secret(secret)?,
                None if question.is_missing && may_ask && std::io::stdin().is_terminal() => {
                    ask(&found, question)?
                }
                None => continue,
            };
            answers.push((question.name.clone(), answer));
        }
        if !answers.is_empty() {
            wishes.inputs.extend(answers);
            plan = found.plan(&wishes, environment)?;
        }
        plan.profile
            .iter_mut()
            .for_each(|profile| profile.mounts.retain(|mount| !flags.isolation.mounts_at(&mount.target)));
        Ok(Some(Chosen { found, plan }))
    }
}

impl Chosen {
    pub(super) fn target(&self) -> &str {
        let (Target::Hosted { image: target, .. } | Target::Remote { url: target, .. }) = &self.plan.target;
        target
    }

    /// Whether a flag for a variable of this name answers the entry, and so is no variable of the server's.
    pub(super) fn takes_as_input(&self, name: &str) -> bool {
        self.plan.questions.iter().any(|question| question.name == name) && !self.plan.is_variable(name)
    }

    pub(super) fn require_inputs(&self) -> Result<()> {
        let remedy = |question: &Question| match question.is_secret {
            true => format!("`--secret NAME,target={}`", question.name),
            false if self.plan.is_variable(&question.name) => format!("`--env {}=VALUE`", question.name),
            false => format!("`--input {}=VALUE`", question.name),
        };
        let missing: Vec<_> = self.plan.missing().map(remedy).collect();
        if !missing.is_empty() {
            bail!("`{}` needs values that it was not given: {}", self.found.entry.name, missing.join(", "));
        }
        Ok(())
    }

    /// The variables and headers whose values are secrets.
    pub(super) fn secret_names(&self) -> Vec<String> {
        let asked = self
            .plan
            .questions
            .iter()
            .filter(|question| question.is_secret)
            .filter_map(|question| question.goes_into.clone());
        asked
            .chain(
                self.plan
                    .env
                    .iter()
                    .chain(&self.plan.headers)
                    .filter(|set| set.is_secret)
                    .map(|set| set.name.clone()),
            )
            .collect()
    }

    pub(super) fn fill(&self, RunConfig(config): &mut RunConfig) {
        let (found, plan) = (&self.found, &self.plan);
        let place = if found.shelf.source.api.is_some() { "registry_api_url" } else { "registry_url" };
        (config["registry_server_name"], config[place]) =
            (json!(found.entry.name), json!(location_of(&found.shelf.source)));
        config
            .get_mut("env_vars")
            .and_then(Value::as_object_mut)
            .into_iter()
            .for_each(|all| all.retain(|name, _| !self.takes_as_input(name)));
        set(config, &["transport"], json!(plan.transport));
        set(config, &["cmd_args"], json!(plan.args));
        plan.env
            .iter()
            .for_each(|variable| set(config, &["env_vars", &variable.name], json!(variable.value)));
        plan.headers.iter().for_each(|header| {
            set(config, &["header_forward", "add_plaintext_headers", &header.name], json!(header.value))
        });
        match &plan.target {
            Target::Hosted { index, port, path, .. } => {
                set(config, &["runtime_config", "index"], json!(index));
                set(config, &["target_port"], json!(port));
                set(
                    config,
                    &["target_path"],
                    json!(path.as_ref().filter(|_| config["transport"] == plan.transport)),
                );
            }
            Target::Remote { reach, oauth, .. } => {
                config["remote_reach"] = json!(found.reach(*reach));
                let keys = [
                    "issuer",
                    "authorize_url",
                    "token_url",
                    "client_id",
                    "scopes",
                    "use_pkce",
                    "oauth_params",
                    "callback_port",
                    "resource",
                ];
                for key in keys
                    .into_iter()
                    .filter(|_| config["remote_auth_config"]["bearer_token"].is_null())
                    .collect::<Vec<_>>()
                {
                    set(config, &["remote_auth_config", key], oauth[key].clone());
                }
            }
        }
        let Some(profile) = &plan.profile else { return };
        let [read, write] = profile.paths();
        config["permission_profile_name_or_path"] = "registry".into();
        let own = &mut config["permission_profile"];
        (own["name"], own["read"], own["write"]) = ("registry".into(), json!(read), json!(write));
        own["network"]["outbound"] = json!({"allow_host": profile.hosts, "allow_port": profile.ports});
    }
}

/// Unless it is set, or `value` says nothing.
fn set(config: &mut Value, path: &[&str], value: Value) {
    if !value.is_null() && value != json!([]) {
        let place = path.iter().fold(config, |holder, key| &mut holder[key]);
        if place.is_null() {
            *place = value;
        }
    }
}

fn ask(found: &Found, Question { name, description, choices, is_secret, .. }: &Question) -> Result<String> {
    let about = [description.clone(), choices.join(", ")]
        .into_iter()
        .filter(|part| !part.is_empty())
        .map(|part| format!(" ({part:.300})"));
    let question =
        terminal::one_line(&format!("{} needs {name}{}:", found.entry.name, about.collect::<String>()))
            .into_owned();
    if *is_secret {
        Ok(rpassword::prompt_password(format!("{question} "))?)
    } else {
        terminal::ask(&question, "`--input`")
    }
}

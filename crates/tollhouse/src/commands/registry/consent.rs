//! An entry that is about to run: its plan, and whether the user has agreed to what that asks for.

use std::io::IsTerminal;

use anyhow::{Context, Result, bail};
use serde_json::Value;
use tollhouse_config::{Environment, Reach, Runtime};
use tollhouse_registry::{Entry, Plan, ProfileOrigin, Way, Wishes, location_of, ways_of};

use super::library::{Notes, Shelf};
use super::wait_for;
use crate::terminal::{self, one_line};

#[derive(Clone)]
pub(in crate::commands) struct Found {
    pub(in crate::commands) entry: Entry,
    pub(in crate::commands) shelf: Shelf,
    pub(super) is_by_short_name: bool,
}

impl Found {
    pub(in crate::commands) fn source(&self) -> &str {
        &self.shelf.source.name
    }

    /// A source may be renamed, or its name be given to another.
    pub(in crate::commands) fn key(&self) -> String {
        format!("{} {}", self.entry.name, location_of(&self.shelf.source))
    }

    /// Whether its source vouches for it. No signature is checked.
    pub(in crate::commands) fn is_verified(&self, extension: &Value) -> bool {
        let is_official =
            extension["tier"].as_str().is_some_and(|tier| tier.eq_ignore_ascii_case("official"));
        (is_official || extension["provenance"].is_object()) && !self.shelf.is_open_to_all()
    }

    /// Whether there is a choice, and an image could not run.
    pub(in crate::commands) fn should_avoid_images(&self, runtime: Runtime) -> bool {
        let server = self.entry.data();
        let images = ways_of(&server).iter().map(|(way, _)| *way == Way::Oci).collect::<Vec<_>>();
        images.contains(&true)
            && images.contains(&false)
            && (runtime == Runtime::Sandbox
                || wait_for(async || Ok(tollhouse_runtime::Engine::find(runtime).await.map(drop)?)).is_err())
    }

    /// Its paths are those that would be mounted, so that the user agrees to those.
    pub(in crate::commands) fn plan(&self, wishes: &Wishes, environment: &Environment) -> Result<Plan> {
        let mut plan = Plan::of(&self.entry, wishes)
            .with_context(|| format!("cannot run `{}` of the source `{}`", self.entry.name, self.source()))?;
        for mount in plan
            .profile
            .iter_mut()
            .flat_map(|profile| &mut profile.mounts)
            .filter(|mount| !mount.source.starts_with("volume://"))
        {
            let path = environment.resolve(environment.current_dir(), &mount.source);
            if mount.target == mount.source {
                mount.target = path.display().to_string();
            }
            mount.source = path.canonicalize().unwrap_or(path).display().to_string();
        }
        plan.notes
            .extend(self.entry.is_deprecated().then(|| "its source says that it is deprecated".to_owned()));
        Ok(plan)
    }

    /// Where a remote server's name may lead.
    pub(in crate::commands) fn reach(&self, planned: Reach) -> Reach {
        if planned == Reach::Public && self.shelf.allows_private { Reach::Private } else { planned }
    }

    /// Each is the end of "It wants to …".
    pub(in crate::commands) fn requests(&self, plan: &Plan) -> Vec<String> {
        let is_guess = self.is_by_short_name && self.shelf.is_open_to_all();
        let guess =
            is_guess.then(|| "be taken for its short name, under which anyone can publish".to_owned());
        plan.elevated().into_iter().chain(guess).collect()
    }

    pub(in crate::commands) fn is_agreed(&self, plan: &Plan) -> Result<bool> {
        Ok(self.requests(plan).is_empty()
            || Notes::read()?.answers.get(&self.key()) == Some(&self.answer(plan)))
    }

    pub(in crate::commands) fn ask(&self, plan: &Plan, is_yes: bool) -> Result<()> {
        if self.is_agreed(plan)? {
            return Ok(());
        }
        let verified = if self.is_verified(&self.entry.extension()) { "verified" } else { "not verified" };
        let basis = match plan.profile.as_ref().map(|profile| profile.origin) {
            Some(ProfileOrigin::Category(name)) => format!(", by the profile for a {name},"),
            _ => String::new(),
        };
        terminal::print_message(&one_line(&format!(
            "{} (source {}, {verified}) wants{basis} to:",
            self.entry.name,
            self.source()
        )));
        self.requests(plan)
            .iter()
            .for_each(|request| terminal::print_message(&format!("  - {}", one_line(request))));
        if !is_yes && !std::io::stdin().is_terminal() {
            bail!(
                "there is no terminal to ask on; agree with `--yes`, or choose with `--permission-profile`"
            );
        }
        if !is_yes && !matches!(&*terminal::ask("Allow that? [y/N]", "`--yes`")?.to_lowercase(), "y" | "yes")
        {
            bail!("it was not run; `--permission-profile` runs it with other permissions");
        }
        Notes::change(|notes| {
            notes.answers.insert(self.key(), self.answer(plan));
            Ok(())
        })
    }

    /// A new version is the same request, and another package is not.
    fn answer(&self, plan: &Plan) -> Vec<String> {
        [plan.subject()].into_iter().chain(self.requests(plan)).collect()
    }
}

pub(in crate::commands) fn count_run(key: String) {
    if let Err(fault) = Notes::change(|notes| {
        *notes.runs.entry(key).or_default() += 1;
        Ok(())
    }) {
        terminal::print_warning(&format!("the run was not counted: {fault}"));
    }
}

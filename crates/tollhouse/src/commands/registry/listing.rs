//! `search`, `registry list` and `registry info`.

use std::fmt::Write;
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::{Value, json};
use tollhouse_registry::{Entry, Kind, Plan, ProfileOrigin, Question, Target, Wishes, ways_of};

use super::library::Notes;
use super::{Found, Library};
use crate::cli::{Format, Listing};
use crate::terminal::{self, one_line};

const WIDEST_CELL: usize = 60;

#[derive(Args)]
pub(crate) struct ListArguments {
    /// Only this source
    #[arg(long, alias = "registry", value_name = "NAME")]
    source: Option<String>,
    /// Read the sources again, however fresh the cache is
    #[arg(long)]
    refresh: bool,
    #[command(flatten)]
    listing: Listing,
}

#[derive(Args)]
pub(crate) struct SearchArguments {
    /// Text in a server's name, title, description or tags
    query: String,
    #[command(flatten)]
    list: ListArguments,
}

#[derive(Args)]
pub(crate) struct InfoArguments {
    /// A server's name, or what follows its `/`
    name: String,
    #[command(flatten)]
    list: ListArguments,
}

pub(crate) fn search(SearchArguments { query, list }: &SearchArguments) -> Result<ExitCode> {
    let word = query.trim().to_lowercase();
    let hits = list.gather(|entry| {
        entry.mentions(&word) || entry.tags.iter().any(|tag| tag.to_lowercase().contains(&word))
    })?;
    let header = ["NAME", "TYPE", "DESCRIPTION", "TRANSPORT", "STARS", "RUNS", "VERIFIED", "MAY TOUCH"];
    print(
        list.listing.format,
        hits,
        header,
        ["name", "type", "description", "transport", "stars", "runs", "verified", "access"],
    )?;
    Ok(ExitCode::SUCCESS)
}

pub(super) fn list(arguments: &ListArguments) -> Result<()> {
    let header = ["NAME", "TYPE", "DESCRIPTION", "TIER", "STARS"];
    print(
        arguments.listing.format,
        arguments.gather(|_| true)?,
        header,
        ["name", "type", "description", "tier", "stars"],
    )
}

pub(super) fn info(InfoArguments { name, list }: &InfoArguments) -> Result<()> {
    let found = list.library()?.require(name)?;
    let (server, plan) = (found.entry.data(), Plan::of(&found.entry, &Wishes::default()));
    let mut data = summary(&found, &Notes::read()?);
    let questions = plan.as_ref().map_or(&[][..], |plan| &plan.questions);
    let input = |question: &Question| json!({"name": question.name, "required": question.is_missing, "secret": question.is_secret, "description": question.description});
    data["inputs"] = questions.iter().map(input).collect();
    data["repository"] = server["repository"]["url"].clone();
    data["tools"] = found.entry.extension()["tools"].clone();
    let text = || {
        let mut text = String::new();
        for (key, value) in data
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(key, value)| *key != "inputs" && !shown(value).is_empty())
        {
            let _ = writeln!(text, "{:<13}{}", format!("{key}:"), one_line(&shown(value)));
        }
        let rows = questions.iter().map(|question| {
            [
                json!(question.name),
                json!(question.is_missing),
                json!(question.is_secret),
                json!(question.description),
            ]
            .map(|cell| shown(&cell))
        });
        if questions.is_empty() {
            text
        } else {
            format!("{text}\n{}", terminal::table(["INPUT", "REQUIRED", "SECRET", "DESCRIPTION"], rows))
        }
    };
    let mut whole = data.clone();
    whole["server"] = server;
    Ok(terminal::print_listing(list.listing.format, &whole, text)?)
}

impl ListArguments {
    fn library(&self) -> Result<Library> {
        Ok(Library { wants_refresh: self.refresh, ..Library::open(self.source.as_deref())? })
    }

    /// It fails only if no source can be read.
    fn gather(&self, is_wanted: impl Fn(&Entry) -> bool) -> Result<Vec<Value>> {
        let (library, notes, mut all, mut faults) = (self.library()?, Notes::read()?, Vec::new(), Vec::new());
        for shelf in &library.shelves {
            let entries = shelf
                .latest(self.refresh)
                .map_err(|fault| faults.push(format!("{fault:#}")))
                .unwrap_or_default()
                .entries;
            let wanted = entries.into_iter().filter(|entry| entry.kind == Kind::Server && is_wanted(entry));
            all.extend(wanted.map(|entry| {
                summary(&Found { entry, shelf: shelf.clone(), is_by_short_name: false }, &notes)
            }));
        }
        if faults.len() == library.shelves.len() {
            bail!(
                "{}; `tollhouse registry add` adds a source",
                if faults.is_empty() { "there is no source".to_owned() } else { faults.join("; ") }
            );
        }
        for fault in faults {
            terminal::print_warning(&fault);
        }
        Ok(all)
    }
}

fn summary(found: &Found, notes: &Notes) -> Value {
    let (server, extension, plan) =
        (found.entry.data(), found.entry.extension(), Plan::of(&found.entry, &Wishes::default()));
    let mut types: Vec<_> = ways_of(&server).iter().map(|(way, _)| way.as_str()).collect();
    types.dedup();
    let stars = [&extension["metadata"]["stars"], &extension["githubStars"], &extension["stars"]]
        .into_iter()
        .find_map(Value::as_u64);
    let target = plan.as_ref().ok().map(|plan| match &plan.target {
        Target::Hosted { image: target, .. } | Target::Remote { url: target, .. } => target,
    });
    json!({
        "name": found.entry.name,
        "version": found.entry.version,
        "source": found.source(),
        "description": server["description"],
        "type": types.join(", "),
        "target": target,
        "transport": plan.as_ref().ok().map(|plan| plan.transport),
        "runnable": plan.is_ok(),
        "access": plan.as_ref().map_or_else(|why| format!("cannot run: {why}"), access_of),
        "verified": found.is_verified(&extension),
        "deprecated": found.entry.is_deprecated(),
        "tier": extension["tier"].as_str(),
        "stars": stars,
        "runs": notes.runs.get(&found.key()).copied().unwrap_or(0),
        "tags": found.entry.tags,
    })
}

fn access_of(plan: &Plan) -> String {
    let elevated = plan.elevated().join("; ");
    match plan.profile.as_ref().map(|profile| profile.origin) {
        None if elevated.is_empty() => "nothing here: it is remote".to_owned(),
        Some(ProfileOrigin::Default) if elevated.is_empty() => {
            "no network, no files (default profile)".to_owned()
        }
        _ if elevated.is_empty() => "no network, no files".to_owned(),
        Some(ProfileOrigin::Category(name)) => format!("{elevated} ({name} profile)"),
        _ => elevated,
    }
}

/// As a table for each source.
fn print<const COLUMNS: usize>(
    format: Format,
    all: Vec<Value>,
    header: [&str; COLUMNS],
    keys: [&str; COLUMNS],
) -> Result<()> {
    if format == Format::Json {
        return Ok(terminal::print(&format!("{:#}", Value::from(all)))?);
    }
    if all.is_empty() {
        terminal::print_message("No server was found.");
        return Ok(());
    }
    let cell = |server: &Value, key: &str| match shown(&server[key]) {
        text if key == "name" || text.chars().count() <= WIDEST_CELL => text,
        text => text.chars().take(WIDEST_CELL - 1).chain(['…']).collect(),
    };
    let tables = all.chunk_by(|one, other| one["source"] == other["source"]).map(|servers| {
        let table = terminal::table(header, servers.iter().map(|server| keys.map(|key| cell(server, key))));
        format!("Source: {}\n{table}", shown(&servers[0]["source"]))
    });
    Ok(terminal::print(&tables.collect::<Vec<_>>().join("\n\n"))?)
}

fn shown(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(is_so) => if *is_so { "yes" } else { "no" }.to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) => {
            items.iter().map(|item| shown(item.get("name").unwrap_or(item))).collect::<Vec<_>>().join(", ")
        }
        other => other.to_string(),
    }
}

//! The user's list of sources.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use tollhouse_registry::{Kind, location_of};
use url::Url;

use super::library::{Added, Library, Notes, OFFICIAL_NAME, Shelf};
use crate::cli::{Format, out_for_now, wrong_usage};
use crate::terminal::{self, counted};

/// The source that `config set-registry` sets.
const SET: &str = "default";

#[derive(Args)]
pub(crate) struct AddArguments {
    /// What to call it
    name: String,
    #[command(flatten)]
    place: Place,
    /// Look names up there first [default: after the others, but before the official registry]
    #[arg(long)]
    first: bool,
}

#[derive(Args)]
pub(crate) struct Place {
    /// A file, a URL that ends in `.json`, a git repository that ends in `.git`, or a registry's URL
    location: String,
    /// The stored secret that is its bearer token, or with `--username` its git password
    #[arg(long, value_name = "NAME")]
    secret: Option<String>,
    /// Let its entries and redirects lead to private addresses
    #[arg(long, short = 'p')]
    allow_private_ip: bool,
    /// The user at a git repository
    #[arg(long, requires = "secret", help_heading = "Git")]
    username: Option<String>,
    /// The branch to read [default: the repository's own]
    #[arg(long, conflicts_with_all = ["tag", "commit"], help_heading = "Git")]
    branch: Option<String>,
    /// The tag to read
    #[arg(long, conflicts_with = "commit", help_heading = "Git")]
    tag: Option<String>,
    /// The commit to read
    #[arg(long, help_heading = "Git")]
    commit: Option<String>,
    /// The catalog's file [default: registry.json]
    #[arg(long, help_heading = "Git")]
    path: Option<String>,
    #[arg(long, hide = true, aliases = ["client-id", "audience", "scopes"], action = clap::ArgAction::Append)]
    issuer: Vec<String>,
}

#[derive(Subcommand)]
pub(crate) enum ConfigCommand {
    /// Use this source first, and in place of the official registry
    SetRegistry(Box<Place>),
    /// Show the first source
    GetRegistry,
    /// Go back to the official registry
    UnsetRegistry,
    #[command(external_subcommand)]
    Other(Vec<String>),
}

pub(super) fn add(AddArguments { name, place, first }: &AddArguments) -> Result<()> {
    let is_free = |notes: &Notes| {
        ensure!(
            notes.sources.iter().all(|source| source.name != *name),
            "there is a source `{name}` already; remove it, or choose another name"
        );
        Ok(())
    };
    is_free(&Notes::read()?)?;
    let added = place.tried(name)?;
    Notes::change(|notes| {
        is_free(notes)?;
        let before_official = notes.sources.len()
            - usize::from(notes.sources.last().is_some_and(|last| last.name == OFFICIAL_NAME));
        notes.sources.insert(if *first { 0 } else { before_official }, added);
        Ok(())
    })
}

pub(super) fn remove(name: &str) -> Result<()> {
    Notes::change(|notes| {
        let Some(place) = notes.sources.iter().position(|source| source.name == name) else {
            bail!("there is no source `{name}`; `tollhouse registry sources` lists them");
        };
        Shelf::of(&notes.sources.remove(place))
            .and_then(|shelf| shelf.cache())
            .iter()
            .for_each(tollhouse_registry::Cache::remove);
        Ok(())
    })?;
    terminal::print_message(&format!("Removed the source {}.", terminal::one_line(name)));
    Ok(())
}

pub(super) fn list(format: Format) -> Result<()> {
    let describe = |Shelf { source, .. }: Shelf| {
        let kind = if source.git.is_some() {
            "git"
        } else if source.api.is_some() {
            "api"
        } else {
            "file"
        };
        [source.name.clone(), kind.to_owned(), location_of(&source)]
    };
    let rows: Vec<_> = Library::open(None)?.shelves.into_iter().map(describe).collect();
    let data = rows
        .iter()
        .map(|[name, kind, location]| json!({"name": name, "type": kind, "location": location}))
        .collect();
    Ok(terminal::print_listing(format, &data, || {
        terminal::table(["NAME", "TYPE", "LOCATION"], rows.iter().cloned())
    })?)
}

pub(crate) fn configure(command: ConfigCommand) -> Result<ExitCode> {
    match command {
        ConfigCommand::SetRegistry(place) => {
            let added = place.tried(SET)?;
            Notes::change(|notes| {
                notes.sources.retain(|source| ![SET, OFFICIAL_NAME].contains(&&*source.name));
                notes.sources.insert(0, added);
                Ok(())
            })?;
        }
        ConfigCommand::GetRegistry => match Library::open(None)?.shelves.first() {
            Some(first) => terminal::print(&terminal::one_line(&location_of(&first.source)))?,
            None => terminal::print_message("There is no source."),
        },
        ConfigCommand::UnsetRegistry => Notes::change(|notes| {
            notes.sources.retain(|source| ![SET, OFFICIAL_NAME].contains(&&*source.name));
            notes.sources.extend(Notes::default().sources);
            terminal::print_message("The official registry is a source.");
            Ok(())
        })?,
        ConfigCommand::Other(words) => {
            return Err(out_for_now(&format!("`config {}`", words.first().map_or("", String::as_str))));
        }
    }
    Ok(ExitCode::SUCCESS)
}

impl Place {
    /// It is read once, so that one that is of no use is not kept.
    fn tried(&self, name: &str) -> Result<Added> {
        let added = Added {
            name: name.to_owned(),
            settings: self.settings()?,
            secret: self.secret.clone(),
            allows_private: self.allow_private_ip,
        };
        let servers = Shelf::of(&added)?
            .latest(true)?
            .entries
            .iter()
            .filter(|entry| entry.kind == Kind::Server)
            .count();
        terminal::print_message(&format!("The source {name} has {}.", counted(servers, "server")));
        Ok(added)
    }

    fn settings(&self) -> Result<serde_json::Value> {
        if !self.issuer.is_empty() {
            return Err(out_for_now("signing in to a registry by OAuth"));
        }
        let url = Url::parse(&self.location).ok();
        let web = url.as_ref().filter(|url| matches!(url.scheme(), "http" | "https"));
        if web.is_some_and(|url| url.password().is_some() || !url.username().is_empty()) {
            return Err(wrong_usage(
                "a URL with a login would be kept in the open; store that with `tollhouse secret set`, and name it with `--secret`",
            ));
        }
        let file = match &url {
            Some(url) => url.to_file_path().ok().filter(|_| url.scheme() == "file"),
            None => Some(PathBuf::from(&self.location))
                .filter(|path| path.exists() || !self.location.contains(':')),
        };
        let file = file.map(std::path::absolute).transpose()?;
        let has_git_flag = [&self.username, &self.branch, &self.tag, &self.commit, &self.path]
            .iter()
            .any(|flag| flag.is_some());
        let ends_with = |end: &str| web.is_some_and(|url| url.path().trim_end_matches('/').ends_with(end));
        Ok(match (&file, web) {
            (Some(path), _) if !has_git_flag && !path.is_dir() => json!({"file": {"path": path}}),
            (_, Some(url)) if !has_git_flag && ends_with(".json") => json!({"file": {"url": url}}),
            (_, Some(url)) if !has_git_flag && !ends_with(".git") => json!({"api": {"endpoint": url}}),
            _ => json!({"git": {
                "repository": file.map_or(self.location.clone(), |folder| folder.display().to_string()),
                "branch": self.branch,
                "tag": self.tag,
                "commit": self.commit,
                "path": self.path,
                "auth": self.secret.as_ref().map(|_| json!({"username": self.username.as_deref().unwrap_or("git"), "password": ""})),
            }}),
        })
    }
}

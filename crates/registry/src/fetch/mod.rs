//! Reads a source's entries.

mod cache;
mod git;
mod web;

use std::io::Read;
use std::path::Path;

use glob::Pattern;
use serde::{Deserialize, Serialize};
use tollhouse_config::Reach;
use tollhouse_config::registry::{CatalogFile, Filter, Source};

pub use self::cache::Cache;
use crate::{Catalog, Entry, Error, Kind, blocking, digest};

/// Of a file, or of one reply.
const LARGEST: usize = 100 << 20;
const REPORTED_SKIPS: usize = 20;

#[derive(Clone, Copy)]
pub struct Fetcher {
    /// Whether the operator named the source. Anyone else's gets none of this machine's files or credentials.
    pub is_trusted: bool,
    /// For the addresses that the operator did not name.
    pub allows_private: bool,
    pub wants_only_latest: bool,
}

/// It is stored in this form, so a new member needs a default.
#[derive(Default, Serialize, Deserialize)]
pub struct Reading {
    pub entries: Vec<Entry>,
    pub skipped: usize,
    /// Why the first few were skipped.
    pub reasons: Vec<String>,
    /// The names of the servers that were skipped or are deleted.
    pub left_out: Vec<String>,
}

impl Fetcher {
    /// A source that holds its entries itself has none here.
    pub async fn read(self, source: &Source) -> Result<Reading, Error> {
        self.admit(source)?;
        let catalog = match (&source.git, &source.file, &source.api) {
            (Some(git), ..) => {
                parse(git.path.clone().unwrap_or_default(), git::read(git, self).await?).await?
            }
            (_, Some(CatalogFile { path: Some(path), .. }), _) => {
                let path = path.clone();
                blocking(move || Catalog::parse(&path.to_string_lossy(), &read_file(&path)?)).await?
            }
            (_, Some(file @ CatalogFile { url: Some(url), .. }), _) => {
                parse(url.path().to_owned(), web::file(url, file, self).await?).await?
            }
            (_, Some(file), _) => {
                parse(String::new(), file.data.clone().unwrap_or_default().into_bytes()).await?
            }
            (_, _, Some(api)) => web::pages(api, self).await?,
            _ => Catalog::default(),
        };
        Ok(Reading::of(catalog, &source.filter))
    }

    /// What can be refused before anything is read.
    pub(crate) fn admit(self, source: &Source) -> Result<(), Error> {
        let file = source.file.as_ref();
        let login = source.git.as_ref().and_then(|git| git.auth.as_ref());
        let is_local = file.is_some_and(|file| file.path.is_some())
            || login.is_some_and(|login| login.password_file.is_some())
            || source.git.as_ref().is_some_and(|git| git::web_url(git).is_none());
        if is_local && !self.is_trusted {
            return Err(Error(
                "only the admin token may name a file of the gateway's, or a repository that is not on HTTP"
                    .to_owned(),
            ));
        }
        Ok(())
    }

    fn reach(self) -> Reach {
        if self.is_trusted { Reach::Any } else { self.reach_of_strangers() }
    }

    fn reach_of_strangers(self) -> Reach {
        if self.allows_private { Reach::Private } else { Reach::Public }
    }
}

impl Reading {
    pub(crate) fn of(catalog: Catalog, filter: &Filter) -> Self {
        let (mut reasons, mut entries) = (catalog.skipped(), catalog.entries);
        let patterns =
            |texts: &[String]| texts.iter().filter_map(|text| Pattern::new(text).ok()).collect::<Vec<_>>();
        let (included, excluded, tags) =
            (patterns(&filter.names.include), patterns(&filter.names.exclude), &filter.tags);
        entries.retain(|entry| {
            let is_named = |patterns: &[Pattern]| patterns.iter().any(|pattern| pattern.matches(&entry.name));
            let is_tagged = |tags: &[String]| tags.iter().any(|tag| entry.tags.contains(tag));
            (filter.names.include.is_empty() || is_named(&included))
                && !is_named(&excluded)
                && (tags.include.is_empty() || entry.kind != Kind::Server || is_tagged(&tags.include))
                && !is_tagged(&tags.exclude)
        });
        let skipped = reasons.len();
        reasons.truncate(REPORTED_SKIPS);
        Self { entries, skipped, reasons, left_out: catalog.left_out }
    }

    /// Nothing, if no entry was skipped.
    pub fn remark(&self) -> Option<String> {
        let entries = if self.skipped == 1 { "entry was" } else { "entries were" };
        (self.skipped > 0).then(|| format!("{} {entries} skipped: {}", self.skipped, self.reasons.join("; ")))
    }
}

/// Where it is read from, without what may be a credential.
pub fn location_of(source: &Source) -> String {
    let public = |text: &str| match url::Url::parse(text).ok().filter(url::Url::has_host) {
        Some(url) => {
            format!("{}://{}", url.scheme(), &url[url::Position::BeforeHost..url::Position::AfterPath])
        }
        None => text.to_owned(),
    };
    let file = source.file.as_ref();
    let urls = [
        source.git.as_ref().map(|git| &*git.repository),
        file.and_then(|file| file.url.as_ref())
            .or(source.api.as_ref().map(|api| &api.endpoint))
            .map(url::Url::as_str),
    ];
    let path = file.and_then(|file| Some(file.path.as_ref()?.display().to_string()));
    urls.into_iter().flatten().map(public).chain(path).next().unwrap_or_default()
}

/// Differs for sources whose entries must not be taken for each other's.
pub(crate) fn identity_of(source: &Source) -> String {
    let git = source.git.as_ref().map(|git| {
        [Some(&git.repository), git.commit.as_ref(), git.branch.as_ref(), git.tag.as_ref(), git.path.as_ref()]
    });
    let file =
        source.file.as_ref().map(|file| (file.path.as_ref().map(|path| path.to_string_lossy()), &file.url));
    let api = source.api.as_ref().map(|api| &api.endpoint);
    let filter = [&source.filter.names, &source.filter.tags].map(|sieve| [&sieve.include, &sieve.exclude]);
    digest(serde_json::json!([git, file, api, filter]).to_string().as_bytes())
}

async fn parse(name: String, bytes: Vec<u8>) -> Result<Catalog, Error> {
    blocking(move || Catalog::parse(&name, &bytes)).await
}

fn read_file(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Error(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() > LARGEST { Err(too_large()) } else { Ok(bytes) }
}

fn too_large() -> Error {
    Error(format!("it is larger than {} MiB; split the catalog", LARGEST >> 20))
}
